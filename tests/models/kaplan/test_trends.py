"""Trends over time, which year effects remove and cohort effects keep."""

import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc import Panel, kaplan
from hetinc.messages import as_message
from hetinc.models.kaplan.data import MEANS, prepare_samples
from hetinc.models.kaplan.trends import SHIFTS_TABLE, time_trends

SMALL = kaplan.Grids(assets=16, phi=2, fixed=3, persistent=5, transitory=3)


def sample(seed, trend=0.0, households=700):
    """An unbalanced panel with heavy tails. Hours rise by `trend` a year, and wages fall by twice that."""
    rng = np.random.default_rng(seed)
    year = 1981 + np.arange(8)
    experience = year - rng.integers(1945, 1984, (households, 1))
    own = 0.2 * rng.standard_t(5, (3, households, 1))
    hours, wage, spent = own + 0.2 * rng.standard_t(5, (3, *experience.shape))
    columns = {
        "id": np.arange(households)[:, None],
        "year": year,
        "experience": experience,
        "log_hours": 7.6 + hours + trend * (year - 1985),
        "log_wage": 0.02 * experience + wage - 2 * trend * (year - 1985),
        "log_consumption": 0.01 * experience + spent,
    }
    rows = pd.DataFrame({name: np.broadcast_to(x, experience.shape).ravel() for name, x in columns.items()})
    return rows[(rng.random(len(rows)) < 0.7) & rows["experience"].between(3, 38)]


def trends_in(rows):
    return time_trends(prepare_samples(Panel(rows), None), MEANS)


@pytest.fixture(scope="module")
def without_trend():
    return trends_in(sample(0))


@pytest.fixture(scope="module")
def with_trend():
    return trends_in(sample(0, trend=0.02))


def test_a_trend_added_to_the_data_is_recovered_exactly(without_trend, with_trend):
    assert with_trend.names == ("mean_c", "mean_h", "mean_w")
    np.testing.assert_allclose(with_trend.values - without_trend.values, [0, 0.02, -0.04], atol=1e-9)


def test_only_the_added_trends_are_significant(without_trend, with_trend):
    assert without_trend.significant.tolist() == [False, False, False]
    assert with_trend.significant.tolist() == [False, True, True]


@pytest.mark.slow
def test_the_errors_of_the_trends_are_those_that_repeated_samples_show():
    draws = [trends_in(sample(seed)) for seed in range(50)]
    z = np.array([trends.values / trends.std_errors for trends in draws])
    assert np.sqrt(np.mean(z**2)) == pytest.approx(1, abs=0.15)


def test_a_single_year_has_no_trends():
    assert trends_in(sample(0, households=4000).query("year == 1985")) is None


@pytest.fixture(scope="module")
def fits():
    """Of a panel with no trend, and of one with trends under each kind of effects."""
    clean = kaplan.simulate_panel(households=5469, waves=11, seed=0, grids=SMALL)
    rows = clean.frame
    elapsed = rows["year"] - rows["year"].mean()
    trending = Panel(
        rows.assign(
            log_hours=rows["log_hours"] + 0.002 * elapsed, log_wage=rows["log_wage"] - 0.004 * elapsed
        )
    )
    return {
        "clean": kaplan.fit(clean, grids=SMALL),
        "year": kaplan.fit(trending, grids=SMALL),
        "cohort": kaplan.fit(trending, grids=SMALL, effects="cohort"),
    }


@pytest.mark.slow
@pytest.mark.parametrize(("name", "warned"), [("clean", False), ("year", True), ("cohort", True)])
def test_a_fit_warns_only_of_trends_that_are_there(fits, name, warned):
    codes = [as_message(warning).code for warning in fits[name].warnings]
    assert ("kaplan-time-trends" in codes) == warned


@pytest.mark.slow
def test_the_shifts_predict_the_fit_under_the_other_effects(fits, tmp_path):
    """The true change lies between the tangents at its two ends, or near them."""
    forwards = hetinc.load(fits["year"].save(tmp_path)).tables[SHIFTS_TABLE]["shift"]["gamma"]
    backwards = fits["cohort"].tables[SHIFTS_TABLE]["shift"]["gamma"]
    change = fits["cohort"].estimates["gamma"] - fits["year"].estimates["gamma"]
    assert (forwards - backwards) / 2 == pytest.approx(change, rel=0.25)
