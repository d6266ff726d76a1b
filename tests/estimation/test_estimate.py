"""Minimum distance on a linear model, where generalised least squares gives every answer."""

import dataclasses
import inspect

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

from hetinc import InputError, Moments, Parameter, ParameterSpace, Problem, Result, cell_moments, estimate
from hetinc.options import docstring_entries

RNG = np.random.default_rng(0)
X = RNG.normal(size=(12, 3))
ROOT = 0.1 * np.eye(12) + 0.02 * RNG.normal(size=(12, 12))
V = ROOT @ ROOT.T  # the covariance of the moments
TRUTH = np.array([1.0, -2.0, 0.5])
Y = X @ TRUTH + ROOT @ RNG.normal(size=12)
LABELS = pd.DataFrame({"moment": "m", "year": range(12)})
SPACE = ParameterSpace([Parameter(name, 0.1) for name in "abc"])


def linear(p, x):
    return x @ jnp.array([p["a"], p["b"], p["c"]])


def problem(x=X, y=Y, space=SPACE, **options):
    return Problem(linear, space, Moments(LABELS, y, V), x, **options)


def by_hand(x, w):
    """The weighted least-squares estimate, and its sandwich covariance."""
    sensitivity = np.linalg.solve(x.T @ w @ x, x.T @ w)
    return sensitivity @ Y, sensitivity @ V @ sensitivity.T


def names_warned_of(result, code):
    return [warning.data["names"] for warning in result.warnings if warning.code == code]


DIAGONAL = np.diag(1 / np.diag(V))


@pytest.fixture(
    scope="module",
    params=[("identity", np.eye(12)), ("diagonal", DIAGONAL), ("optimal", np.linalg.inv(V)), (V, V)],
    ids=["identity", "diagonal", "optimal", "own"],
)
def fit_and_weights(request):
    weights, matrix = request.param
    return estimate(problem(weights=weights)), matrix


def test_estimates_and_their_covariance_are_those_of_weighted_least_squares(fit_and_weights):
    result, matrix = fit_and_weights
    values, covariance = by_hand(X, matrix)
    np.testing.assert_allclose(list(result.estimates.values()), values, atol=1e-5)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-8)


def test_the_overidentification_test_is_the_j_test_whatever_the_weights(fit_and_weights):
    result, _ = fit_and_weights
    efficient, _ = by_hand(X, np.linalg.inv(V))
    gap = Y - X @ efficient
    test = result.tests["overidentification"]
    assert (test.statistic, test.degrees) == (pytest.approx(gap @ np.linalg.solve(V, gap)), 9)
    assert test.p_value == pytest.approx(scipy.stats.chi2.sf(test.statistic, 9))


@pytest.fixture(scope="module", params=["gauss-newton", "lbfgs", "adam"])
def b_on_its_bound(request):
    return estimate(problem(space=SPACE.bound({"b": (0, 5)})), optimiser=request.param)


def test_a_parameter_that_ends_on_its_bound_is_reported_as_such(b_on_its_bound):
    result = b_on_its_bound
    assert (result.converged, result.estimates["b"], result.status["b"]) == (True, 0, "on bound")
    assert np.isnan(result.std_errors["b"])
    assert names_warned_of(result, "on-bound") == [["b"]]


def test_beside_a_binding_bound_the_other_parameters_are_those_of_the_restricted_model(b_on_its_bound):
    values, covariance = by_hand(X[:, [0, 2]], DIAGONAL)
    np.testing.assert_allclose([b_on_its_bound.estimates[name] for name in "ac"], values, atol=1e-4)
    np.testing.assert_allclose(b_on_its_bound.covariance, covariance, rtol=1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_bounded_solutions_match_scipy(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(12, 3)) + 2 * rng.normal(size=(12, 1))
    lower = rng.uniform(-1, 0, 3)
    space = SPACE.bound({name: (low, low + 1.2) for name, low in zip("abc", lower, strict=True)})
    result = estimate(problem(x, space=space, weights="identity"))
    expected = scipy.optimize.lsq_linear(x, Y, (lower, lower + 1.2), method="bvls").x
    np.testing.assert_allclose(list(result.estimates.values()), expected, atol=1e-4)


@pytest.fixture(scope="module")
def collinear():
    """`b` and `c` multiply the same column, so only their sum is identified."""
    return estimate(problem(X[:, [0, 1, 1]]))


def test_collinear_parameters_are_reported_as_not_identified(collinear):
    assert names_warned_of(collinear, "not-identified") == [["b", "c"]]
    assert np.isnan([collinear.estimates["b"], collinear.std_errors["c"]]).all()


def test_collinear_parameters_do_not_disturb_the_standard_error_of_another(collinear):
    _, covariance = by_hand(X[:, :2], DIAGONAL)
    assert collinear.std_errors["a"] == pytest.approx(covariance[0, 0] ** 0.5)


def test_the_delta_method_estimates_the_sum_of_collinear_parameters(collinear):
    values, covariance = by_hand(X[:, :2], DIAGONAL)
    expected = (values[1], covariance[1, 1] ** 0.5)
    assert collinear.delta(lambda p: p["b"] + p["c"]) == pytest.approx(expected, rel=1e-4)


def test_a_wald_test_refuses_a_parameter_that_is_not_identified(collinear):
    with pytest.raises(InputError, match="not identified"):
        collinear.wald({"b": 0})


def test_a_tie_a_fixed_value_and_a_missing_moment_give_the_restricted_regression():
    result = estimate(
        problem(y=np.r_[Y[:-1], np.nan], space=SPACE.tie({"c": "a"}).fix({"b": -2}), weights="identity")
    )
    x = (X[:, 0] + X[:, 2])[:-1]
    y = (Y + 2 * X[:, 1])[:-1]
    assert result.estimates == pytest.approx({"a": x @ y / (x @ x), "b": -2, "c": x @ y / (x @ x)}, abs=1e-4)
    assert result.std_errors["c"] == result.std_errors["a"]


def test_the_delta_method_gives_a_ratio_its_textbook_standard_error():
    (a, b, _), covariance = by_hand(X, DIAGONAL)
    gradient = np.array([1 / b, -a / b**2, 0])
    expected = (a / b, (gradient @ covariance @ gradient) ** 0.5)
    assert estimate(problem()).delta(lambda p: p["a"] / p["b"]) == pytest.approx(expected, rel=1e-4)


def test_the_wald_statistic_is_the_textbook_quadratic_form():
    (a, b, c), covariance = by_hand(X, DIAGONAL)
    contrast = np.array([[1, 0, -1], [0, 1, 0]])
    gap = np.array([a - c, b + 2])
    expected = gap @ np.linalg.solve(contrast @ covariance @ contrast.T, gap)
    assert estimate(problem()).wald({"a": "c", "b": -2}).statistic == pytest.approx(expected, rel=1e-3)


def logarithm(p, _):
    return jnp.full(12, jnp.log(p["a"]))


def logarithm_from(start):
    """From a = 1, the first full step lands on a = -5, where the model is NaN."""
    moments = Moments(LABELS, np.full(12, -6.0), V)
    return Problem(logarithm, ParameterSpace([Parameter("a", start)]), moments)


def test_a_search_recovers_from_a_step_into_nan():
    assert estimate(logarithm_from(1.0)).estimates["a"] == pytest.approx(np.exp(-6), rel=1e-4)


def test_a_search_that_runs_out_of_steps_is_reported_as_not_converged():
    stopped = estimate(logarithm_from(1.0), max_steps=2)
    assert not stopped.converged
    assert stopped.warnings[0].code == "not-converged"


def test_a_start_at_which_the_model_is_not_finite_is_refused():
    with pytest.raises(InputError, match="not finite at the starting values"):
        estimate(logarithm_from(-1.0))


def test_cell_moments_match_a_calculation_by_hand_that_clusters_by_household():
    rng = np.random.default_rng(1)
    household = np.repeat(np.arange(300), 4)
    cell = rng.integers(0, 2, 1200)
    weight = rng.uniform(1, 2, 1200)
    x, y = rng.normal(size=(2, 1200)) + rng.normal(size=300)[household]
    cells = pd.DataFrame({"age": [30, 40]})
    moments = cell_moments(
        {"x": x, "y": y}, [("x",), ("x", "y")], cells=cells, cell=cell, household=household, weight=weight
    )
    shares = [weight * (cell == k) / weight[cell == k].sum() for k in (0, 1)]
    expected = [share @ x for share in shares] + [np.cov(x, y, aweights=share)[0, 1] for share in shares]
    np.testing.assert_allclose(moments.values, expected)
    influence = np.array([np.bincount(household, share * (x - share @ x)) for share in shares])
    np.testing.assert_allclose(moments.covariance[:2, :2], influence @ influence.T)


def test_a_slow_fit_resumes_from_its_checkpoint(tmp_path):
    whole = estimate(problem(slow=True))
    assert not estimate(problem(slow=True), max_steps=1, checkpoint=tmp_path).converged
    resumed = estimate(problem(slow=True), checkpoint=tmp_path)
    assert (resumed.estimates, resumed.steps) == (whole.estimates, whole.steps)
    assert estimate(problem(slow=True), max_steps=1, checkpoint=tmp_path).converged


def test_a_checkpoint_of_other_data_is_refused(tmp_path):
    estimate(problem(slow=True), checkpoint=tmp_path)
    with pytest.raises(InputError, match="differs in: moments, data"):
        estimate(problem(y=Y + 1, slow=True), checkpoint=tmp_path)


def documented_names(value, *sections):
    entries = [entry for section in sections for entry in docstring_entries(value, section)]
    return {name for entry in entries for name in entry.split(", ")}


def test_the_docstring_of_problem_describes_every_argument_and_setting():
    assert documented_names(Problem, "Args", "Keyword Args") == set(inspect.signature(Problem).parameters)


def test_the_docstring_of_result_describes_every_public_field():
    public = {field.name for field in dataclasses.fields(Result) if not field.name.startswith("_")}
    assert documented_names(Result, "Attributes") == public
