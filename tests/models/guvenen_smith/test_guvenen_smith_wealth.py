"""Wealth over labour income, or over total income."""

import numpy as np
import pandas as pd
import pytest

from hetinc import InputError, Panel
from hetinc.models import guvenen_smith as gs
from hetinc.models.guvenen_smith.wealth import measured_wealth_ratio

ROWS = pd.DataFrame({"id": [1, 2, 3], "year": 1984, "income": [80.0, 50.0, 10.0], "wealth": [400, -100, 0]})


def test_asset_income_comes_from_its_share_where_that_is_given():
    panel = Panel(ROWS.assign(asset_share=[0.2, 0.5, np.nan]))
    np.testing.assert_allclose(measured_wealth_ratio(panel, "total", 0.9), [4, -1, np.nan])


def test_the_ratio_to_labour_income_ignores_the_asset_share():
    panel = Panel(ROWS.assign(asset_share=[0.2, 0.5, np.nan]))
    np.testing.assert_allclose(measured_wealth_ratio(panel, "labour", 0.9), [5, -2, 0])


def test_without_a_share_asset_income_is_the_bonds_interest_on_positive_wealth():
    np.testing.assert_allclose(measured_wealth_ratio(Panel(ROWS), "total", 0.95), [4, -2, 0])


@pytest.mark.parametrize(("share", "message"), [([20, 5, 0], "as a fraction"), (np.nan, "is empty")])
def test_shares_that_cannot_be_right_are_refused(share, message):
    with pytest.raises(InputError, match=message):
        measured_wealth_ratio(Panel(ROWS.assign(asset_share=share)), "total", 0.95)


@pytest.mark.slow
def test_the_model_divides_by_total_income_as_the_data_do():
    """The median of x / (1 + 0.05 x) is that function of the median of x, in the data and in the model."""
    panel = gs.simulate_panel(households=600, values={"sigma_y": 0.01})
    medians = {}
    for over in ("labour", "total"):
        problem = gs.problem(panel, panels=1, wealth_over=over, bandwidth=0.01)
        row = np.flatnonzero(problem.moments.labels["moment"] == "wealth over income")[0]
        model = gs.moments(gs.Parameters(sigma_y=0.01, delta=0.97), problem.inputs)
        medians[over] = np.r_[problem.moments.values[row], model[row]]
    np.testing.assert_allclose(
        medians["total"], medians["labour"] / (1 + 0.05 * medians["labour"]), rtol=2e-3
    )
