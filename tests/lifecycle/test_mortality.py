"""Survival against the published life table, and annuity prices against a closed form."""

import numpy as np
import pytest

from hetinc.errors import InputError
from hetinc.lifecycle.mortality import annuity_prices, survival_curve


def test_survival_gives_the_life_tables_survivors():
    survival = survival_curve(60, 51)
    np.testing.assert_allclose(81_528 * survival[[5, 20, 34]], [74_121, 36_461, 3_811], atol=1.5)


def test_survival_gives_the_life_tables_life_expectancy():
    assert survival_curve(60, 51).sum() - 0.5 == pytest.approx(18.45, abs=0.01)


def test_a_constant_hazard_prices_annuities_as_a_geometric_series():
    prices = annuity_prices(0.8 * 0.9 ** np.arange(300), 1.02)
    assert prices.sum() == pytest.approx(1 / (1 - 0.9 / 1.02))


def test_ages_beyond_the_table_are_refused():
    with pytest.raises(InputError, match="years of survival"):
        survival_curve(100, 30)
