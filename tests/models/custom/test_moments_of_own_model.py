"""Conditions, quantiles, groups of ages, tables, calibration and first stages, against closed forms."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import hetinc
from hetinc import InputError, Parameter
from hetinc.estimation.problems.calibration import broyden
from hetinc.lifecycle import Population

AGES = range(30, 36)
YEARS = np.arange(len(AGES))
PARAMETERS = [Parameter("level", 0.5, -5, 5), Parameter("growth", 0.0, -1, 1)]


def survey(seed=0, households=1_500):
    """Unbalanced and weighted. Log wealth is 1 + 0.1 years + N(0, 1), mostly fixed within a household."""
    generator = np.random.default_rng(seed)
    shape = households, len(AGES)
    fixed = generator.normal(size=(households, 1))
    x = 1 + 0.1 * YEARS + 0.8 * fixed + 0.6 * generator.normal(size=shape)
    work = generator.random(shape) < 0.7
    columns = {
        "id": np.arange(households)[:, None],
        "year": 2000 + YEARS,
        "age": 30 + YEARS,
        "weight": generator.uniform(0.3, 3, (households, 1)),
        "x": x,
        "wealth": np.exp(x),
        "work": 1.0 * work,
        "z": np.where(work, x, -9.0),
    }
    seen = generator.random(shape) < 0.9 - 0.1 * YEARS
    return hetinc.Panel(pd.DataFrame({name: np.broadcast_to(v, shape)[seen] for name, v in columns.items()}))


def closed_form(p):
    """The moments of `survey` by age, shifted by the first stage if there is one."""
    mean = p["level"] + p["growth"] * YEARS + p.get("shift", 0.0)
    return {"mean(x)": mean, "mean(z | work)": mean, "median(wealth)": jnp.exp(mean)}


def lives(p, key):
    """Simulated agents with the moments of `closed_form`."""
    first, second = jax.random.split(key)
    x = p["level"] + p["growth"] * YEARS + jax.random.normal(first, (4_000, 1))
    work = jax.random.uniform(second, x.shape) < 0.7
    return {
        "x": x,
        "wealth": jnp.exp(x),
        "work": work,
        "z": jnp.where(work, x, -9.0),
        "pay": work * jnp.exp(x),
    }


EXACT = hetinc.Model(PARAMETERS, moments=closed_form, match=["mean(x)"], ages=AGES)
SIMULATED = replace(EXACT, moments=None, simulate=lives)


def data_moments(panel, *match, **changes):
    """The panel's data moments for these names."""
    return replace(SIMULATED, match=match, **changes).problem(panel).moments


def test_pooled_conditional_moments_agree_with_numpy():
    panel = survey()
    rows = panel.frame.query("work == 1 and age >= 33")
    moments = data_moments(
        panel, "mean(z | work)", "cov(z, wealth | work)", "quantile(z, 0.75 | work)", age_groups=3
    )
    mean, covariance, quantile = moments.values[1::2]
    assert mean == pytest.approx(np.average(rows["z"], weights=rows["weight"]))
    assert covariance == pytest.approx(np.cov(rows["z"], rows["wealth"], aweights=rows["weight"])[0, 1])
    plain = np.quantile(rows["z"], 0.75, weights=rows["weight"], method="inverted_cdf")
    assert abs(quantile - plain) < moments.std_errors[-1] / 2
    assert moments.labels.iloc[-1].tolist() == ["quantile(z, 0.75 | work)", 34, 33, 35]

    column, weights = (jnp.asarray(rows[name].to_numpy())[None] for name in ("z", "weight"))
    assert quantile == pytest.approx(Population({"z": column}, (weights,)).quantile("z", 0.75)[0])


def test_a_condition_may_name_a_value():
    panel = survey()
    problem = replace(
        SIMULATED, match=["mean(z | work == 0)", "mean(z | work==1)", "mean(z | work)"]
    ).problem(panel)
    for values in problem.moments.values, problem.statistics({"level": 1.0, "growth": 0.1}, problem.inputs):
        out_of_work, named, plain = np.reshape(values, (3, -1))
        np.testing.assert_allclose(out_of_work, -9)
        np.testing.assert_allclose(named, plain)


def test_the_standard_error_of_a_cauchy_median_matches_the_textbook_formula():
    draws = np.random.default_rng(0).standard_cauchy(40_000)
    panel = hetinc.Panel(pd.DataFrame({"year": 2000, "age": 30, "x": draws}))
    error = data_moments(panel, "median(x)").std_errors[0]
    assert error == pytest.approx(np.pi / 2 / np.sqrt(len(draws)), rel=0.06)


@pytest.mark.slow
def test_the_estimated_covariance_of_the_moments_matches_that_across_samples():
    match = "mean(z | work)", "var(z | work)", "median(wealth)"
    samples = [data_moments(survey(seed, 300), *match, age_groups=6) for seed in range(600)]
    across = np.cov([moments.values for moments in samples], rowvar=False)
    stated = np.mean([moments.covariance for moments in samples], axis=0)
    scale = np.sqrt(np.outer(np.diag(across), np.diag(across)))
    np.testing.assert_allclose(stated / scale, across / scale, atol=0.2)


def test_a_quantile_on_a_mass_point_is_left_out():
    panel = survey().assign(wealth=lambda p: np.where((p["age"] == 30) & (p["x"] < 1.5), 0, p["wealth"]))
    problem = replace(EXACT, match=["median(wealth)"]).problem(panel)
    assert problem.moments.used.tolist() == [False] + [True] * 5
    assert problem.warnings[0].code == "quantile-on-mass-point"
    assert problem.warnings[0].data == {"cells": 1, "first": "median(wealth) at age 30"}


def test_simulated_quantiles_conditions_and_logs_of_zero_recover_the_truth():
    panel = survey().assign(pay="work * wealth")
    model = replace(SIMULATED, match=["median(wealth)", "mean(log_pay | work)", "var(log_pay)"], age_groups=2)
    result = model.fit(panel)
    for name, value in {"level": 1.0, "growth": 0.1}.items():
        assert abs(result.estimates[name] - value) < 3 * result.std_errors[name] < value / 2
    assert result.tests["overidentification"].p_value > 0.01


TABLE_VALUES = np.array([1.0, 1.3, 1.2])


@pytest.fixture(scope="module")
def fit_without_errors():
    """The fit to a table that has weights, no standard errors and loosely spelt headers."""
    table = pd.DataFrame({"first_age": [30, 32, 34], "Last age": [31, 33, 35], "value": TABLE_VALUES})
    return EXACT.fit(table.assign(moment="Mean(x)", Weights=TABLE_VALUES**-2))


def test_a_table_with_weights_is_fitted_by_weighted_least_squares(fit_without_errors):
    growth, level = np.polyfit([0.5, 2.5, 4.5], TABLE_VALUES, 1, w=1 / TABLE_VALUES)
    assert fit_without_errors.estimates == pytest.approx({"level": level, "growth": growth}, rel=1e-4)


def test_a_table_without_standard_errors_gives_no_inference(fit_without_errors):
    assert np.isnan(list(fit_without_errors.std_errors.values())).all()
    assert not fit_without_errors.tests
    assert any("no errors and no tests" in note for note in fit_without_errors.notes)


def test_a_tables_errors_reach_estimates_through_a_target():
    table = pd.DataFrame({"age": [30, 35], "value": [1.0, 1.5], "std_error": [0.3, 0.4]})
    result = replace(EXACT, calibrate={"level": ("mean(x)", range(30, 31))}).fit(table)
    assert result.estimates == pytest.approx({"level": 1.0, "growth": 0.1}, rel=1e-3)
    assert result.std_errors == pytest.approx({"level": 0.3, "growth": 0.5 / 5})
    assert result.covariance["level"]["growth"] == pytest.approx(-(0.3**2) / 5)
    assert result.tables["errors at worst"]["at_worst"].to_dict() == pytest.approx(
        {"level": 0.3, "growth": 0.14}
    )


def test_a_calibrated_fit_has_the_errors_of_the_same_fit_uncalibrated():
    """Two moments and two parameters, so it does not matter which is called a target."""
    panel = survey()
    whole = replace(EXACT, age_groups=3).fit(panel, errors="classical")
    model = replace(EXACT, age_groups=3, calibrate={"level": ("mean(x)", range(30, 33))})
    result = model.fit(panel, errors="classical")
    assert result.estimates == pytest.approx(whole.estimates, rel=1e-4)
    assert result.std_errors == pytest.approx(whole.std_errors)
    assert result.delta(closed_form)[1]["mean(x)"] == pytest.approx(whole.delta(closed_form)[1]["mean(x)"])
    assert hetinc.diagnose(result).tables["sensitivity to moments"].notna().all(axis=None)


def test_a_target_may_be_a_number():
    panel = survey()
    result = replace(EXACT, calibrate={"level": ("median(wealth)", range(30, 31), 3.0)}).fit(panel)
    assert result.estimates["level"] == pytest.approx(np.log(3))


def test_the_error_names_a_target_that_is_out_of_reach():
    panel = survey()
    with pytest.raises(InputError, match=r"calibration may have failed: level, between -5 and 5.* to -1,"):
        replace(EXACT, calibrate={"level": ("median(wealth)", range(30, 31), -1.0)}).fit(panel)


def test_broyden_steps_back_from_where_the_model_is_not_finite():
    def at(x):
        return np.array([np.log(x[0]) + 3, x[0] + x[1] ** 3 - 1]), x.sum()

    found, _ = broyden(at, np.array([1.0, 1.5]), blank=0.0, longest=np.full(2, 5.0), tolerance=1e-10)
    np.testing.assert_allclose(found, [np.exp(-3), (1 - np.exp(-3)) ** (1 / 3)])


def mean_of_x(panel):
    return {"shift": np.average(panel["x"], weights=panel.weight)}


def test_standard_errors_allow_for_a_first_stage_that_is_correlated_with_the_moments():
    """The level is then the mean among workers less that of all, whose errors mostly cancel."""
    panel = survey()
    model = replace(EXACT, match=["mean(z | work)"], age_groups=6, first_stage=mean_of_x)
    result = model.fit(panel, fix={"growth": 0.0})

    def influence(rows):
        weight = panel.weight * rows / (panel.weight @ rows)
        return np.bincount(panel.household, weight * (panel["x"] - weight @ panel["x"]))

    of_all = influence(np.ones(len(panel)))
    expected = np.linalg.norm(influence(panel["work"]) - of_all)
    assert result.std_errors["level"] == pytest.approx(expected, rel=0.15)
    assert expected < result.moments["std_error"][0] / 2
    assert result.delta(lambda p: p["shift"])[1] == pytest.approx(np.linalg.norm(of_all), rel=0.15)
    again = pickle.loads(pickle.dumps(result.problem.bare()))
    assert again.first_stage(result.parameters).size == 1


def test_a_first_stage_that_needs_every_household_is_taken_as_known_with_a_warning():
    panel = survey(households=200)
    model = replace(EXACT, first_stage=lambda some: {"shift": np.mean(some["x"] - panel["x"])})
    assert "first-stage-jackknife-failed" in [warning.code for warning in model.fit(panel).warnings]


@pytest.mark.slow
def test_intervals_cover_with_quantiles_conditions_and_calibration():
    model = replace(EXACT, match=["median(wealth)"], calibrate={"level": "mean(z | work)"})
    study = hetinc.monte_carlo(
        lambda seed: model.problem(survey(seed, 600)), {"level": 1, "growth": 0.1}, 150
    )
    np.testing.assert_allclose(study["mean_std_error"], study["spread"], rtol=0.15)
    assert (study["coverage"] > 0.95 - norm.ppf(0.995) * np.sqrt(0.05 * 0.95 / 150)).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"match": ["quantile(x, 75)"]}, "between 0 and 1"),
        ({"match": ["mean(x | work > 0)"]}, "Cannot read"),
        ({"match": ["mean(x | wealth)"]}, "must be 0 or 1"),
        ({"match": ["median(work)"]}, "mass point"),
        ({"match": ["median(wealth)"], "age_groups": 2}, "group of ages"),
        ({"age_groups": 0}, "age_groups"),
        ({"agents": 100}, "has a household"),
        ({"inputs": {"level": 1.0}}, "both a parameter and an input"),
        ({"inputs": {"shift": "high"}}, "numbers and arrays"),
        ({"calibrate": {"levle": "mean(x)"}}, "Did you mean 'level'"),
        ({"calibrate": {"level": 3.0}}, "must be a moment"),
        ({"calibrate": {"level": ("mean(x)", range(20, 31))}}, "consecutive ages from 30"),
    ],
)
def test_a_mistake_in_the_model_raises_an_error_that_names_it(changes, message):
    with pytest.raises(InputError, match=message):
        replace(EXACT, **changes).fit(survey(households=200))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"age": [30, 31], "x": [1, 2]}, "table of moments"),
        ({"value": [1, 2]}, "no ages"),
        ({"age": [30, 30], "value": [1, 2]}, "several rows"),
        ({"age": [30, 31.5], "value": [1, 2]}, "whole age"),
        ({"age": [50, 51], "value": [1, 2]}, "no value of mean"),
        ({"age": [30, 31], "value": [1, 2], "weight": [1, -1]}, "finite weight"),
    ],
)
def test_a_mistake_in_a_table_raises_an_error_that_names_it(columns, message):
    with pytest.raises(InputError, match=message):
        EXACT.fit(pd.DataFrame(columns))


@pytest.mark.slow
def test_learning_the_misfits_curvature_reaches_the_same_optimum_in_fewer_steps():
    """Brown and Dennis's function, whose least value is 85822.2 (More, Garbow and Hillstrom 1981)."""
    t = np.arange(1, 21) / 5

    def brown_dennis(p, _):
        return (p["a"] + t * p["b"] - np.exp(t)) ** 2 + (p["c"] + p["d"] * np.sin(t) - np.cos(t)) ** 2

    space = hetinc.ParameterSpace([Parameter(*item) for item in zip("abcd", [25, 5, -5, -1], strict=True)])
    moments = hetinc.Moments(pd.DataFrame({"moment": ["zero"] * 20}), np.zeros(20), np.eye(20))
    problem = hetinc.Problem(brown_dennis, space, moments, errors="classical")
    plain, learning = (hetinc.estimate(replace(problem, learns_curvature=flag)) for flag in (False, True))
    assert learning.converged
    assert learning.objective == pytest.approx(85822.2, rel=1e-6)
    assert learning.steps < plain.steps / 2


def test_zeros_earn_a_warning_only_where_a_moment_needs_their_log():
    panel = survey().assign(pay="work * wealth")
    for moment, expected in {"mean(log_pay | work)": False, "mean(log_pay)": True}.items():
        warnings = replace(SIMULATED, match=[moment]).problem(panel).samples["panel"].warnings
        assert any(warning.code == "values-without-log" for warning in warnings) == expected
