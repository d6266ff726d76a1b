"""Replications from counts of households are those from resampled rows."""

import jax
import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc import bpp, rules
from hetinc.data.reweighting import draws_of
from hetinc.models.bpp.reweighted import ReweightedCovariances
from hetinc.runtime import devices
from hetinc.studies import resampling
from hetinc.studies.running import replications, reweighted

HOUSEHOLDS = 400


@pytest.fixture(scope="module")
def rows():
    """Unbalanced and heavy-tailed, with weights, a rare category, and a last year that few have."""
    rng = np.random.default_rng(0)
    rows = bpp.simulate_panel(households=HOUSEHOLDS, waves=7, seed=1).frame
    who = pd.factorize(rows["id"])[0]
    rows["age"] = rows["year"] - rng.integers(1925, 1955, HOUSEHOLDS)[who]
    rows["log_income"] += 0.1 * rng.standard_t(3, len(rows)) + 0.02 * rows["age"]
    rows["log_consumption"] = rows["log_consumption"].mask(rng.random(len(rows)) < 0.1)
    rows = rows.assign(w=rng.exponential(size=len(rows)) * (who != 9), group=who % 3 + 5 * (who == 20))
    return rows[(rng.random(len(rows)) < 0.85) & ((rows["year"] < 1984) | (who < 19))]


def given_growth(rows):
    panel = hetinc.Panel(rows)
    growth = {f"dlog_{role}": panel.growth(f"log_{role}") for role in ("income", "consumption")}
    return hetinc.Panel(panel.frame[["id", "year"]].assign(**growth))


PANELS = {
    "default": hetinc.Panel,
    "weighted": lambda rows: hetinc.Panel(rows, {"weight": "w"}),
    "selected": lambda rows: rules.age_range(hetinc.Panel(rows)).keep("group != 1 and year < 1984"),
    "own first stage": lambda rows: hetinc.Panel(rows).residualise("log_income ~ C(group) * age + C(year)"),
    "biennial": lambda rows: hetinc.Panel(rows[rows["year"] % 2 == 0]),
    "growth": given_growth,
}


@pytest.mark.parametrize("kind", PANELS)
def test_the_moments_of_counts_are_those_of_the_resampled_rows(rows, kind):
    panel = PANELS[kind](rows)
    problem = bpp.problem(panel)
    measure = ReweightedCovariances.of(problem)
    draws = draws_of(panel, None)
    moments_and_pattern = jax.jit(lambda counts: (*measure(counts), measure.pattern(counts)))
    _, _, usual = moments_and_pattern(np.ones(measure.shape[0]))
    compared = 0
    for seed in range(6):
        counts = np.zeros(measure.shape[0])
        counts[: len(draws.members)] = draws.counts(seed)
        values, variances, pattern = map(np.asarray, moments_and_pattern(counts))
        if (pattern == usual).all():
            compared += 1
            again = bpp.problem(panel.resample(seed))
            used = again.moments.used
            assert again.space.names == problem.space.names
            np.testing.assert_allclose(values, again.moments.values, rtol=0, atol=1e-11)
            np.testing.assert_allclose(variances[used], again.moments.std_errors[used] ** 2, rtol=1e-9)
    assert compared >= 2


@pytest.mark.parametrize(
    "step",
    [
        lambda panel: panel.keep(lambda rows: rows["log_income"] > np.quantile(rows["log_income"], 0.01)),
        lambda panel: rules.income_outliers(panel, lowest=0),
        lambda panel: panel.residualise("log_income ~ C(group):poly(age, 2)"),
        lambda panel: panel.residualise("log_income ~ age").keep("log_income < 1"),
        lambda panel: panel.residualise("log_income ~ age").residualise("log_income ~ C(year)"),
        lambda panel: panel.residualise("log_income ~ age").residualise("log_consumption ~ log_income"),
    ],
)
def test_a_step_that_looks_at_other_households_needs_the_rows(rows, step):
    assert ReweightedCovariances.of(bpp.problem(step(hetinc.Panel(rows)))) is None


@pytest.fixture
def one_by_one(monkeypatch):
    """The number of replications that are fitted from rows, in a list."""
    count = [0]
    fit_alone = replications._fit_alone

    def counted(*arguments):
        count[0] += 1
        return fit_alone(*arguments)

    monkeypatch.setattr(resampling, "MIN_REPLICATIONS_TO_REWEIGHT", 2)
    monkeypatch.setattr(reweighted, "_CPU_BLOCK", 4)
    monkeypatch.setattr(reweighted, "_ACCELERATOR_BLOCK", 12)
    monkeypatch.setattr(replications, "_fit_alone", counted)
    return count


@pytest.mark.parametrize("schedule", ["cpu", pytest.param("accelerator", marks=pytest.mark.slow)])
def test_reweighting_and_resampling_give_interchangeable_replications(rows, one_by_one, tmp_path, schedule):
    result = bpp.fit(hetinc.Panel(rows), stationary=True)
    options = {"seed": 3, "strata": "group"}
    with devices.schedule(schedule):
        quick = hetinc.bootstrap(result, 11, **options, checkpoint=tmp_path).tables["replications"]
    assert 0 < one_by_one[0] < 6  # those in which too few households have the last year
    for name in ("000002.json", "000007.json"):
        (tmp_path / name).unlink()
    for checkpoint in (None, tmp_path):
        slow = hetinc.bootstrap(result, 11, **options, memory=0, checkpoint=checkpoint).tables["replications"]
        pd.testing.assert_frame_equal(quick, slow, rtol=0, atol=1e-8)
    assert quick.notna().all(axis=None)


def test_a_shortcut_that_measures_wrongly_is_not_taken(rows, one_by_one, monkeypatch):
    result = bpp.fit(hetinc.Panel(rows), stationary=True)
    monkeypatch.setattr(reweighted.BootstrapDraws, "counts", lambda draws, seed: np.ones(len(draws.members)))
    hetinc.bootstrap(result, 3)
    assert one_by_one == [3]
