"""Sensitivity, weak directions, profiles and multistart, against closed forms and fits repeated by hand."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc import InputError, Parameter

X = np.linspace(1, 2, 12)
ERROR = 0.01


def problem_of(statistics, parameters, values, inputs=X, **options):
    labels = pd.DataFrame({"moment": np.repeat(["young", "old"], 6), "age": np.arange(12)})
    moments = hetinc.Moments(labels, np.asarray(values), ERROR**2 * np.eye(12))
    return hetinc.Problem(statistics, hetinc.ParameterSpace(parameters), moments, inputs, **options)


def linear(p, design):
    return design @ jnp.array([p["a"], p["b"], p["c"]])


def linear_fit(design, seed=0):
    values = design.sum(axis=1) + ERROR * np.random.default_rng(seed).standard_normal(12)
    parameters = [Parameter(name, 0.5) for name in "abc"]
    return hetinc.estimate(problem_of(linear, parameters, values, design, tolerance=1e-14))


def power(p, x):
    return p["a"] * x ** p["b"] + p["k"] * jnp.sin(3 * x) + jnp.sqrt(p["z"]) * x


def total(p, _):
    return {"total": p["a"] + p["k"]}


def power_fit(values, k=0.3):
    parameters = [Parameter("a", 1.0), Parameter("b", 1.0), Parameter("k", k, fixed=True)]
    parameters.append(Parameter("z", 0.0, 0.0, fixed=True))
    return hetinc.estimate(problem_of(power, parameters, values, derived=total, tolerance=1e-14))


POWER = 2 * X**0.5 + 0.3 * np.sin(3 * X)
DESIGN = np.c_[np.ones(12), X, np.cos(20 * X)]


@pytest.mark.parametrize("seed", range(4))
def test_sensitivity_is_the_least_squares_operator(seed):
    design = np.random.default_rng(seed).standard_normal((12, 3))
    np.testing.assert_allclose(hetinc.sensitivity(linear_fit(design)), np.linalg.pinv(design).T, atol=1e-10)


STEP = 1e-5
NAMES = ["a", "b", "total"]


@pytest.fixture(scope="module")
def diagnosed():
    return hetinc.diagnose(power_fit(POWER))


def finite_difference(result, after_step):
    return (pd.Series(after_step.estimates) - pd.Series(result.estimates))[NAMES] / STEP


def test_sensitivity_to_moments_is_what_a_second_fit_finds(diagnosed):
    old_moments_raised = power_fit(POWER + STEP * (np.arange(12) >= 6))
    std_errors = pd.Series(diagnosed.std_errors)[NAMES]
    expected = finite_difference(diagnosed, old_moments_raised) * ERROR / std_errors
    np.testing.assert_allclose(diagnosed.tables["sensitivity to moments"]["old"], expected, rtol=1e-3)


def test_sensitivity_to_a_fixed_parameter_is_what_a_second_fit_finds(diagnosed):
    expected = finite_difference(diagnosed, power_fit(POWER, k=0.3 + STEP))
    np.testing.assert_allclose(diagnosed.tables["sensitivity to fixed parameters"]["k"], expected, rtol=1e-3)


def test_sensitivity_is_nan_where_the_model_has_no_finite_derivative(diagnosed):
    """The model takes the square root of z, which is fixed at zero."""
    assert diagnosed.tables["sensitivity to fixed parameters"]["z"].isna().all()


def test_the_most_influential_moment_is_listed_first(diagnosed):
    strongest = hetinc.sensitivity(diagnosed)["b"].abs().idxmax()
    assert diagnosed.tables["influential moments"].loc["b", "moment"].iloc[0].endswith(f"age {strongest}")


def test_a_ridge_is_named_by_its_parameters(tmp_path):
    design = np.c_[X, -2 * X + 0.02 * np.sin(9 * X), np.cos(20 * X)]
    result = hetinc.load(hetinc.diagnose(linear_fit(design)).save(tmp_path))
    ridge = result.tables["weak directions"].set_index("name")
    assert set(ridge.index) == {"a", "b"}
    assert ridge.step["a"] / ridge.step["b"] == pytest.approx(2, rel=0.01)
    assert abs(ridge.step["a"]) == pytest.approx(result.std_errors["a"], rel=0.01)
    unit = design / np.linalg.norm(design, axis=0)
    assert ridge.inflation["a"] == pytest.approx(1 / np.linalg.svd(unit)[1][-1])
    [note] = [note for note in result.notes if note.code == "weak-direction"]
    assert note.data["names"] == list(ridge.index)


def test_a_flat_direction_is_told_from_a_weak_one():
    result = hetinc.diagnose(linear_fit(np.c_[X, 3 * X, np.cos(20 * X)]))
    assert result.notes[-1].code == "unidentified-direction"
    flat = result.tables["weak directions"].set_index("name")
    assert flat.inflation.to_dict() == {"a": np.inf, "b": np.inf}
    assert flat.step["a"] / flat.step["b"] == pytest.approx(-3)


@pytest.mark.parametrize("names", [["b"], ["b", "a"]])
def test_a_linear_models_profile_is_its_wald_statistic(names):
    result = linear_fit(DESIGN)
    title = f"profile of {' and '.join(names)}"
    profiled = hetinc.profile(result, names, points=3)
    table = profiled.tables[title]
    wald = [result.wald(point).statistic for point in table[names].to_dict("records")]
    np.testing.assert_allclose(table["rise"], wald, atol=1e-6)
    assert len(table) == len(profiled.curves[title]) == 3 ** len(names)
    assert not profiled.warnings


def wavy(p, x):
    return jnp.sin(p["w"] * x)


@pytest.fixture(scope="module")
def trapped():
    return hetinc.estimate(problem_of(wavy, [Parameter("w", 7.5, 0.5, 12.0)], np.sin(3 * X)))


def test_multistart_finds_the_optima_that_a_grid_shows(trapped):
    grid = np.linspace(0.5, 12, 20_001)
    height = np.sum((np.sin(np.outer(grid, X)) - np.sin(3 * X)) ** 2, axis=1)
    padded = np.r_[np.inf, height, np.inf]
    minima = grid[(height < padded[:-2]) & (height < padded[2:])]
    best = hetinc.multistart(trapped, 32)
    optima = best.tables["optima"]
    assert trapped.estimates["w"] > 6
    assert best.estimates["w"] == pytest.approx(3) == optima["w"][1]
    np.testing.assert_allclose(np.sort(optima["w"]), minima, atol=5e-3)
    assert optima["starts"].sum() == 33
    assert best.warnings[-1].code == "several-optima"
    assert best.warnings[-1].data["optima"] == len(minima)


def test_starts_within_a_fits_own_basin_leave_it_as_it_is(trapped):
    kept = hetinc.multistart(trapped, 4, ranges={"w": (7.2, 7.8)})
    assert kept.estimates == trapped.estimates
    assert kept.tables["optima"]["starts"].tolist() == [5]
    assert kept.warnings == trapped.warnings


def test_a_profile_warns_of_a_better_point(trapped):
    profiled = hetinc.profile(trapped, {"w": [3.0, 5.0]})
    brute = [0.0, np.sum((np.sin(5 * X) - np.sin(3 * X)) ** 2) / ERROR**2]
    np.testing.assert_allclose(profiled.tables["profile of w"]["objective"], brute, atol=1e-9)
    assert profiled.warnings[-1].code == "profile-below-fit"


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (lambda result: hetinc.profile(result, "ww"), "Did you mean 'w'"),
        (lambda result: hetinc.profile(result, {"w": [13]}), "within its range"),
        (lambda result: hetinc.profile(result, {"w": "low"}), "list of 1 to"),
        (lambda result: hetinc.profile(result, []), "one or two"),
        (lambda result: hetinc.multistart(result, 0), "number of starts"),
        (lambda result: hetinc.multistart(result, ranges={"w": (3, 1)}), "lower and a higher"),
        (lambda result: hetinc.multistart(result, memory=-1), "gigabytes"),
        (lambda result: hetinc.multistart(result, executor=4), "executor must be"),
        (lambda result: hetinc.diagnose(replace(result, converged=False)), "did not converge"),
    ],
)
def test_mistakes_are_refused(trapped, study, message):
    with pytest.raises(InputError, match=message):
        study(trapped)
