"""Without a fixed effect, ABB takes permanent differences between households for risk."""

import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc.models import abb
from hetinc.models.long_run import TITLE, long_run_warnings

pytestmark = pytest.mark.slow


def fitted(fixed_sd):
    rng = np.random.default_rng(0)
    eta = 0.15 * rng.standard_t(5, (1_000, 14))
    for wave in range(1, 14):
        eta[:, wave] += 0.6 * eta[:, wave - 1]
    income = eta[:, 6:] + 0.1 * rng.standard_t(5, (1_000, 8)) + fixed_sd * rng.standard_normal((1_000, 1))
    household, wave = np.nonzero(rng.random(income.shape) < 0.85)
    columns = {"id": household, "year": 2000 + 2 * wave, "age": 30 + 2 * (wave + household % 4)}
    panel = hetinc.Panel(pd.DataFrame(columns).assign(log_income=income[household, wave]))
    return hetinc.estimate(abb.problem(panel, degree=1, age_degree=0, points=40).for_estimates())


def test_a_process_with_no_fixed_effect_has_the_long_run_risk_of_its_data():
    table = fitted(0.0).tables[TITLE]
    assert table["z"].abs().max() < 3


def test_a_missing_fixed_effect_gets_a_warning():
    result = fitted(0.55)
    [warning] = long_run_warnings(result)
    assert "fixed_effect=True" in warning
    assert warning in result.warnings
