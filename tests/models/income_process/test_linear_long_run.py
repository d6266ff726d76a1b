"""The long-run risk of a linear process is judged by second moments, whatever the shocks' distribution."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats

import hetinc
from hetinc.models import income_process
from hetinc.models.long_run import RANK_CORRELATION, SPREAD, TITLE

AGES = 12
NORMAL_SPREAD = 2 * scipy.stats.norm.ppf(0.9)
TRUTH = {"rho": 0.7, "v_eta": 0.04, "v_eps": 0.03}


def sample(jump=1.0, households=4_000):
    """One cohort, with a tenth of its rows lost. A tenth of shocks have `jump` times the others' variance."""
    rng = np.random.default_rng(0)
    shape = 2, households, AGES
    variance = np.where(rng.random(shape) < 0.1, jump, 1.0) / (0.9 + 0.1 * jump)
    eta, eps = np.sqrt(variance) * rng.standard_normal(shape)
    income = scipy.signal.lfilter([1], [1, -TRUTH["rho"]], np.sqrt(TRUTH["v_eta"]) * eta)
    income += np.sqrt(TRUTH["v_eps"]) * eps + 0.3 * rng.standard_normal((households, 1))
    household, age = np.nonzero(rng.random(income.shape) < 0.9)
    columns = {"id": household, "year": 2000 + age, "age": 25 + age, "log_income": income[household, age]}
    return pd.DataFrame(columns)


def test_with_normal_data_the_model_has_the_closed_forms_of_a_normal_process():
    result = income_process.fit(hetinc.Panel(sample()), fix={"rho": 0.95})
    covariance = np.asarray(income_process.moments(result.parameters))
    table = result.tables[TITLE]["model"]
    for years in table[SPREAD].index:
        variance = (np.diag(covariance)[years:].mean() + np.diag(covariance)[:-years].mean()) / 2
        lagged = np.diag(covariance, years).mean()
        assert table[SPREAD, years] == pytest.approx(
            NORMAL_SPREAD * np.sqrt(2 * (variance - lagged)), rel=0.02
        )
        spearman = 6 / np.pi * np.arcsin(lagged / variance / 2)
        assert table[RANK_CORRELATION, years] == pytest.approx(spearman, abs=0.02)


@pytest.mark.parametrize("method", ["minimum-distance", pytest.param("likelihood", marks=pytest.mark.slow)])
def test_heavy_tails_alone_open_no_gap_between_model_and_data(method):
    rows = sample(jump=40.0)
    table = income_process.fit(hetinc.Panel(rows), method=method).tables[TITLE]
    growth = rows.pivot(index="id", columns="year", values="log_income").diff(axis=1).stack()
    assert table.loc[(SPREAD, 1), "data"] < 0.8 * NORMAL_SPREAD * growth.std()
    assert table["z"].abs().max() < 3


@pytest.mark.slow
def test_a_random_walk_fitted_to_shocks_that_fade_is_told_to_try_an_ar1():
    result = income_process.fit(hetinc.Panel(sample(jump=40.0)), growth=True, persistent="random-walk")
    assert result.tables[TITLE].xs(10, level="years")["clear_gap"].all()
    assert any('persistent="ar1"' in warning for warning in result.warnings)


@pytest.mark.slow
def test_given_growth_is_summed_over_unbroken_runs_only():
    levels = sample().pivot(index="id", columns="year", values="log_income")
    rows = levels.diff(axis=1).stack().dropna().rename("dlog_income").reset_index()
    table = income_process.fit(hetinc.Panel(rows.eval("age = year - 1975"))).tables[TITLE]
    summed = levels.diff(axis=1).T.rolling(5).sum().stack().dropna()
    assert table.loc[(SPREAD, 5), "data"] == pytest.approx(np.ptp(summed.quantile([0.1, 0.9])))
    assert RANK_CORRELATION not in table.index
    assert not table["clear_gap"].any()


@pytest.mark.slow
def test_variances_by_year_reach_the_pairs_of_their_own_years():
    values = {"v_eps[1978]": 0.5, "v_eta[1983]": 0.2}
    panel = income_process.simulate_panel(households=8_000, values=values, waves=6)
    table = income_process.fit(panel, year_effects=True).tables[TITLE]
    np.testing.assert_allclose(table["model"], table["data"], atol=0.03)


def test_a_fit_to_moments_alone_has_a_note_in_place_of_the_long_run_table():
    result = income_process.fit(hetinc.measure_moments("income-process", hetinc.Panel(sample())))
    assert TITLE not in result.tables
    assert any(note.code == "income-process-long-run-needs-panel" for note in result.notes)
