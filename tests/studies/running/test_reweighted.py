"""Replications from counts of households are those from resampled rows."""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc import bpp, hsv, income_process, rules
from hetinc.data.reweighting import draws_of
from hetinc.models.income_process import data as income_data
from hetinc.models.income_process import reweighted as income_reweighted
from hetinc.numerics.sizes import padded_size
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


@pytest.fixture(scope="module")
def workers():
    """Unbalanced, heavy-tailed and weighted, with empty cells, and ages that sometimes repeat or skip."""
    rng = np.random.default_rng(1)
    rows = hsv.simulate_panel(households=500, waves=5, seed=2).frame
    rows["log_wage"] += 0.1 * rng.standard_t(3, len(rows))
    rows["age"] = np.clip(rows["age"] + (rng.random(len(rows)) < 0.1), 25, 54)
    for name in ("log_hours", "log_consumption"):
        rows[name] = rows[name].mask(rng.random(len(rows)) < 0.1)
    rows["weight"] = rng.exponential(size=len(rows)) * (rng.random(len(rows)) < 0.99)
    return rows[rng.random(len(rows)) < 0.85]


@pytest.fixture(scope="module")
def survey():
    """A weighted cross-section, which lacks the panel's first year."""
    rows = hsv.simulate_panel(households=400, waves=5, seed=3).frame.drop(columns=["id", "log_hours"])
    rows["weight"] = np.random.default_rng(2).exponential(size=len(rows))
    return hetinc.Panel(rows[rows["year"] > rows["year"].min()])


@eqx.filter_jit
def measured_with_pattern(measure, objective, counts, weights):
    return reweighted._resampled_objective(objective, measure(counts), weights), measure.pattern(counts)


def assert_counts_give_the_objective_of_rows(problem, seeds=5):
    """Compare the moments, weights, inputs and tolerance of each regular resample with those of its rows."""
    recipe = problem.recipe
    measure = problem.reweighted()
    draws = [draws_of(sample, None) for sample in (recipe.panel, recipe.survey) if sample is not None]
    blocks = [reweighted._block_of_counts(own, list(range(seeds)), seeds + 1) for own in draws]
    weights = reweighted._name_of_weights(problem)

    def from_counts(row):
        return measured_with_pattern(measure, problem.objective, [1.0 * b[row] for b in blocks], weights)

    _, usual = from_counts(-1)  # the spare row counts every household once
    compared = 0
    for seed in range(seeds):
        (objective, is_exact), pattern = from_counts(seed)
        if not (is_exact and np.array_equal(pattern, usual)):
            continue
        compared += 1
        again = recipe.on(recipe.panel.resample(seed), recipe.survey and recipe.survey.resample(seed))
        assert again.space.names == problem.space.names
        np.testing.assert_allclose(objective.target, again.objective.target, rtol=0, atol=1e-11)
        np.testing.assert_allclose(objective.weights, again.objective.weights, rtol=1e-8)
        np.testing.assert_allclose(objective.unit, again.objective.unit, rtol=1e-9)
        if problem.model == "hsv":
            assert eqx.tree_equal(jax.device_get(objective.inputs), again.inputs, rtol=0, atol=1e-12)
        if problem.model == "income-process":
            expected = shares_by_term(again.inputs)
            gaps = shares_by_term(objective.inputs).sub(expected, fill_value=0)
            assert gaps.abs().max() < 1e-12 < expected.abs().max()
    assert compared >= 2


def shares_by_term(layout):
    """The layout of counts keeps, with no share, the terms that a resample lacks."""
    term = [np.asarray(key) for key in (layout.moment, layout.cohort, layout.first, layout.second)]
    return pd.Series(np.asarray(layout.share)).groupby(term).sum()


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "kind", ["default", "weighted", *map(slow, ["selected", "own first stage", "biennial", "growth"])]
)
def test_bpp_from_counts_is_bpp_from_resampled_rows(rows, kind):
    assert_counts_give_the_objective_of_rows(bpp.problem(PANELS[kind](rows)), seeds=6)


WORKERS = {
    "annual": hetinc.Panel,
    "biennial": lambda rows: hetinc.Panel(rows[rows["year"] % 2 == rows["year"].min() % 2]),
    "no consumption": lambda rows: hetinc.Panel(rows.drop(columns=["log_consumption", "weight"])),
    "no ages": lambda rows: hetinc.Panel(rows.drop(columns="age")),
    "given growth": lambda rows: hetinc.Panel(
        hetinc.Panel(rows)
        .frame[["id", "year", "age"]]
        .assign(dlog_wage=hetinc.Panel(rows).growth("log_wage"))
    ),
}


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("annual", {}),
        slow("annual", {"preset": "kaplan2012-yearly"}),
        slow("biennial", {"growth": True, "year_effects": True, "weights": "diagonal"}),
        slow("no ages", {"weights": "diagonal", "max_lag": 2}),
        slow("given growth", {"weights": "identity"}),
    ],
)
def test_an_income_process_from_counts_is_that_from_resampled_rows(workers, kind, options, monkeypatch):
    monkeypatch.setattr(income_data, "_ROWS_IN_BATCH", 500)  # so that there are several batches
    problem = income_process.problem(WORKERS[kind](workers), variable="wage", **options)
    assert_counts_give_the_objective_of_rows(problem, seeds=3)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("annual", {}),
        slow("biennial", {"weights": "diagonal", "bracket": 7, "entry_age": 22}),
        slow("no consumption", {"weights": np.linspace(1, 2, 90), "bracket": 10}),
    ],
)
def test_hsv_from_counts_is_hsv_from_resampled_rows(workers, kind, options):
    assert_counts_give_the_objective_of_rows(hsv.problem(WORKERS[kind](workers), **options), seeds=3)


@pytest.mark.slow
@pytest.mark.parametrize("build", [hsv.problem, partial(income_process.problem, variable="wage")])
@pytest.mark.parametrize("change", [{"age": 24}, {"age": 55}, {"year": 1}])
def test_a_resample_without_the_only_household_of_an_extreme_age_or_year_is_irregular(workers, build, change):
    if "year" in change:  # counted from the last wave
        change = {"year": workers["year"].max() + change["year"]}
    loner = workers.tail(1).assign(id=workers["id"].max() + 1, weight=1.0, **change)
    panel = hetinc.Panel(pd.concat([workers, loner]))
    pattern = eqx.filter_jit(build(panel).reweighted().pattern)
    everyone = np.ones(padded_size(panel.households))
    without_first, without_loner = everyone.copy(), everyone.copy()
    without_first[0] = 0
    without_loner[panel.households - 1] = 0
    assert np.array_equal(pattern([without_first]), pattern([everyone]))
    assert not np.array_equal(pattern([without_loner]), pattern([everyone]))


def test_pairs_of_rows_that_would_fill_the_memory_are_not_listed(workers, monkeypatch):
    problem = income_process.problem(hetinc.Panel(workers), variable="wage")
    monkeypatch.setattr(income_reweighted, "memory", lambda: 100_000)
    assert problem.reweighted() is None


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
    assert bpp.problem(step(hetinc.Panel(rows))).reweighted() is None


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
@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("model", ["income process", "hsv with a survey"])
def test_other_models_get_the_replications_of_resampled_rows(workers, survey, one_by_one, model):
    panel = hetinc.Panel(workers)
    if model == "income process":
        problem = income_process.problem(panel, variable="wage")
    else:
        problem = hsv.problem(panel, survey=survey, stationary=True)
    result = hetinc.estimate(problem.changed(review=None, assumptions={}, errors="classical"))
    from_counts = hetinc.bootstrap(result, 5, seed=1).tables["replications"]
    assert one_by_one == [0]
    from_rows = hetinc.bootstrap(result, 5, seed=1, memory=0).tables["replications"]
    pd.testing.assert_frame_equal(from_counts, from_rows, rtol=1e-8, atol=1e-8)
    assert from_counts.notna().all(axis=None)


def test_a_recipe_that_gives_the_model_other_rows_is_left_to_rows(rows):
    @hetinc.recipe
    def first_half(panel):
        return bpp.problem(hetinc.Panel(panel.frame.head(len(panel) // 2)), stationary=True)

    assert reweighted.ReweightedBootstrap.of(first_half(hetinc.Panel(rows)), None, int) is None


def test_a_full_weighting_matrix_is_left_to_rows(workers):
    problem = hsv.problem(hetinc.Panel(workers), weights="paper")
    assert reweighted.ReweightedBootstrap.of(problem, None, int) is None


def test_a_shortcut_that_weights_wrongly_is_not_taken(rows, one_by_one):
    problem = bpp.problem(hetinc.Panel(rows), stationary=True)
    # The fit has diagonal weights, and the replications from rows get identity weights.
    problem = problem.changed(
        recipe=replace(problem.recipe, options={"stationary": True, "weights": "identity"})
    )
    hetinc.bootstrap(hetinc.estimate(problem), 3)
    assert one_by_one == [3]


def test_a_shortcut_that_measures_wrongly_is_not_taken(rows, one_by_one, monkeypatch):
    result = bpp.fit(hetinc.Panel(rows), stationary=True)
    monkeypatch.setattr(reweighted.BootstrapDraws, "counts", lambda draws, seed: np.ones(len(draws.members)))
    hetinc.bootstrap(result, 3)
    assert one_by_one == [3]
