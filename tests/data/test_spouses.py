"""A second earner's roles in a panel."""

import numpy as np
import pandas as pd
import pytest

from hetinc import InputError, Panel
from hetinc.models.bps.data import prepare

ROWS = pd.DataFrame({"id": 1, "year": [2001, 2003], "her_age": [30, 32], "her_pay": [30e3, 0], "wage": 20})


def test_two_of_a_spouses_amounts_give_the_third_and_are_deflated():
    panel = Panel(ROWS.assign(spouse_hours=[1500, 0]), {"spouse_earnings": "her_pay"})
    np.testing.assert_allclose(panel["log_spouse_wage"], [np.log(20), np.nan])
    np.testing.assert_allclose(panel.deflate({2001: 50, 2003: 100})["spouse_wage"], [40, np.nan])


def test_a_spouses_columns_that_the_user_does_not_name_are_carried_like_any_other():
    rows = ROWS.assign(spouse_wage=10, spouse_hours=100, spouse_age=999, Spouse_Earnings="none")
    panel = Panel(rows).deflate({2001: 50, 2003: 100})
    assert panel.frame.loc[0, ["wage", *rows.columns[-4:]]].tolist() == [40, 10, 100, 999, "none"]


def test_a_spouse_ages_in_an_added_row():
    rows = pd.concat([ROWS, ROWS.assign(id=2, year=[2002, 2003])]).assign(earnings=1e4)
    assert Panel(rows, {"spouse_age": "her_age"}).fill_zeros("earnings")["spouse_age"][1] == 31


def test_a_named_column_wins_over_another_form_in_the_file():
    panel = Panel(ROWS.assign(log_spouse_earnings=1.0), {"spouse_earnings": "her_pay"})
    assert panel["log_spouse_earnings"][0] == pytest.approx(np.log(30e3))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: Panel(rows.assign(spouse_age=999)), "is not from 0 to 125"),
        (lambda rows: Panel(rows.assign(spouse_hours="few")), "spouse_hours"),
        (lambda rows: Panel(rows).deflate({2001: 50, 2003: 100}), "deflated, but not spouse_earnings"),
    ],
)
def test_the_model_of_two_earners_checks_the_spouses_columns(change, message):
    rows = ROWS.assign(age=30, hours=2_000, consumption=3e4, spouse_earnings=2e4, spouse_hours=1_000)
    with pytest.raises(InputError, match=message):
        prepare(change(rows))
