"""The numerical building blocks, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from hetinc import numerics as nx
from hetinc.errors import InputError


@pytest.mark.parametrize("bend", [None, 0.3])
def test_a_grid_finds_the_cells_that_a_search_finds(bend):
    grid = nx.Grid(-1.0, 7.0, 13, bend=bend)
    x = np.random.default_rng(0).uniform(-3, 9, 500)
    expected = np.clip(np.searchsorted(grid.points, x) - 1, 0, 11)
    for cell in (grid.locate(x), nx.locate(grid.points, x)):
        np.testing.assert_array_equal(cell.left, expected)
        np.testing.assert_allclose(grid.points[expected] + cell.weight * np.diff(grid.points)[expected], x)
        np.testing.assert_array_equal(cell.outside, (x < -1) | (x > 7))


def test_extrapolation_is_what_was_asked_for():
    points, values, x = jnp.array([0.0, 1, 3]), jnp.array([0.0, 2, 3]), jnp.array([-1.0, 2, 5])
    np.testing.assert_allclose(nx.interpolate(x, points, values), [-2, 2.5, 4])
    np.testing.assert_allclose(nx.interpolate(x, points, values, extrapolate="flat"), [0, 2.5, 3])
    np.testing.assert_allclose(nx.interpolate(x, points, values, extrapolate="nan"), [np.nan, 2.5, np.nan])


def test_linear_extrapolation_keeps_the_last_segments_derivative():
    points = jnp.array([0.0, 1, 3])
    values = jnp.array([0.0, 2, 3])
    assert jax.grad(nx.interpolate)(5.0, points, values) == pytest.approx(0.5)


def test_multilinear_agrees_with_scipy():
    rng = np.random.default_rng(1)
    grids = [nx.Grid(0, 1, 3), nx.Grid(-1, 1, 4), nx.Grid(0, 2, 5, bend=0.5)]
    table, x = rng.normal(size=(3, 4, 5, 2)), rng.uniform(-1.5, 2.5, (50, 3))
    scipy = RegularGridInterpolator(
        [np.array(g.points) for g in grids], table, bounds_error=False, fill_value=None
    )
    cells = [grid.locate(column) for grid, column in zip(grids, x.T, strict=True)]
    np.testing.assert_allclose(nx.multilinear(jnp.asarray(table), cells), scipy(x), atol=1e-10)


def spline_through_a_cubic(x):
    points = jnp.array([0.0, 0.5, 2])
    return nx.interpolate_cubic(jnp.array(x), points, points**3 + points, 3 * points**2 + 1)


def test_cubic_interpolation_is_exact_for_a_cubic():
    np.testing.assert_allclose(spline_through_a_cubic([0.2, 1.3]), [0.208, 1.3**3 + 1.3])


def test_cubic_interpolation_extrapolates_along_its_tangents():
    np.testing.assert_allclose(spline_through_a_cubic([-1.0, 3.0]), [-1, 23])


def test_gauss_hermite_gives_the_normals_moments():
    nodes, weights = nx.gauss_hermite(4)
    np.testing.assert_allclose([weights @ nodes**k for k in (1, 2, 4, 6)], [0, 1, 3, 15], atol=1e-12)


def test_a_product_rule_gives_a_joint_moment():
    (x, y), weights = nx.product_rule(nx.gauss_hermite(3), nx.gauss_hermite(9))
    assert weights @ (x**2 * np.exp(y)) == pytest.approx(np.exp(0.5))


def test_tauchen_has_the_stationary_moments_of_its_process():
    states, transitions, distribution = nx.tauchen(61, 0.8, 0.3, width=4)
    np.testing.assert_allclose(distribution @ transitions, distribution, atol=1e-12)
    assert distribution @ states**2 == pytest.approx(0.25, rel=0.01)
    assert (distribution * states) @ transitions @ states == pytest.approx(0.2, rel=0.01)


@pytest.mark.parametrize("rho", [0.7, 1.0])
def test_rouwenhorst_is_exact_at_every_age(rho):
    sigma = np.array([0.1, 0.3, 0.2])
    states, transitions, distribution = nx.rouwenhorst(5, rho, sigma, initial_sigma=0.4)
    variance = 0.16
    for age in range(3):
        np.testing.assert_allclose(transitions[age] @ states[age + 1], rho * states[age], atol=1e-12)
        distribution = distribution @ transitions[age]
        variance = rho**2 * variance + sigma[age] ** 2
        assert distribution @ states[age + 1] ** 2 == pytest.approx(variance)


@pytest.mark.parametrize("sign", [1, -1])
def test_bisection_has_implicit_derivatives_of_any_order(sign):
    def cube_root(a):
        return nx.bisect(lambda x: sign * (x**3 - a), 0.0, 5.0).value

    assert cube_root(8.0) == pytest.approx(2)
    assert jax.grad(cube_root)(8.0) == pytest.approx(1 / 12)
    assert jax.grad(jax.grad(cube_root))(8.0) == pytest.approx(-1 / 144)


def test_bisection_reports_failure_element_by_element():
    root = nx.bisect(lambda x: x - jnp.array([0.5, 2.0, jnp.nan]), 0.0, 1.0)
    np.testing.assert_allclose(root.value, [0.5, 1, np.nan])
    assert root.converged.tolist() == [True, False, False]


def test_newton_reports_failure_where_there_is_no_root():
    assert not nx.newton(lambda x: x**2 + 1, 0.3).converged


def root_of_a_system(a):
    """A full Newton step on the arctangent overshoots from this start."""
    return nx.newton(lambda x: jnp.array([x[0] * x[1] - a, jnp.arctan(x[0] - x[1])]), jnp.array([5.0, 1]))


def test_newton_solves_a_system_on_which_a_full_step_overshoots():
    root = root_of_a_system(4.0)
    assert root.converged
    np.testing.assert_allclose(root.value, [2, 2])


def test_newton_has_implicit_derivatives():
    np.testing.assert_allclose(jax.jacrev(lambda a: root_of_a_system(a).value)(4.0), [0.25, 0.25])


def test_a_maximum_on_a_bound_moves_with_the_bound():
    def best(peak, upper):
        return nx.maximise(lambda x: -((x - peak**2) ** 2), 0.0, upper)

    np.testing.assert_allclose(jax.grad(best, (0, 1))(0.5, 1.0), [1, 0])
    np.testing.assert_allclose(jax.grad(best, (0, 1))(2.0, 1.0), [0, 1])


@pytest.fixture(scope="module")
def weighted_sample():
    rng = np.random.default_rng(2)
    return rng.lognormal(size=2000), rng.integers(0, 4, 2000)


def smooth_30th_percentile(shift, x, weights):
    nan_if_unweighted = jnp.where(weights > 0, x, jnp.nan)
    return nx.smooth_quantile(nan_if_unweighted + shift, 0.3, bandwidth=0.002, weights=weights)


def test_a_smooth_quantile_tends_to_the_weighted_quantile(weighted_sample):
    x, weights = weighted_sample
    expected = np.quantile(np.repeat(x, weights), 0.3)
    assert smooth_30th_percentile(0.0, x, weights) == pytest.approx(expected, abs=0.003)


def test_a_smooth_quantile_shifts_one_for_one_with_the_data(weighted_sample):
    assert jax.grad(smooth_30th_percentile)(0.0, *weighted_sample) == pytest.approx(1)


@pytest.mark.parametrize(
    "build",
    [
        lambda: nx.Grid(0, 1, 1),
        lambda: nx.Grid(1, 0, 5),
        lambda: nx.Grid(0, 1, 10**9),
        lambda: nx.Grid(0, 1, 5, bend=0),
        lambda: nx.gauss_hermite(2.5),
        lambda: nx.tauchen(10**6, 0.5, 1),
        lambda: nx.interpolate(0.5, jnp.arange(3.0), jnp.arange(4.0)),
    ],
)
def test_bad_sizes_are_refused(build):
    with pytest.raises(InputError):
        build()
