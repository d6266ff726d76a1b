"""A second earner's roles in a panel."""

import numpy as np
import pandas as pd
import pytest

from hetinc import InputError, Panel

ROWS = pd.DataFrame({"id": 1, "year": [2001, 2003], "her_age": [30, 32], "her_pay": [30e3, 0], "wage": 20})


def test_two_of_a_spouses_amounts_give_the_third_and_are_deflated():
    panel = Panel(ROWS.assign(spouse_hours=[1500, 0]), {"spouse_earnings": "her_pay"})
    np.testing.assert_allclose(panel["log_spouse_wage"], [np.log(20), np.nan])
    np.testing.assert_allclose(panel.deflate({2001: 50, 2003: 100})["spouse_wage"], [40, np.nan])


def test_a_spouses_wage_alone_is_deflated_only_on_request():
    panel = Panel(ROWS.assign(spouse_wage=10)).deflate({2001: 50, 2003: 100})
    assert (panel["wage"][0], panel["spouse_wage"][0]) == (40, 10)


def test_a_spouse_ages_in_an_added_row_and_cannot_have_an_impossible_age():
    rows = pd.concat([ROWS, ROWS.assign(id=2, year=[2002, 2003])]).assign(earnings=1e4)
    assert Panel(rows, {"spouse_age": "her_age"}).fill_zeros("earnings")["spouse_age"][1] == 31
    with pytest.raises(InputError, match="is not from 0 to 125"):
        Panel(ROWS.assign(spouse_age=999))
