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


def test_the_cubic_is_exact_for_cubics_and_goes_on_along_its_tangent():
    points, x = jnp.array([0.0, 0.5, 2]), jnp.array([-1, 0.2, 1.3, 3])
    curve = nx.interpolate_cubic(x, points, points**3 + points, 3 * points**2 + 1)
    np.testing.assert_allclose(curve, [-1, 0.208, 1.3**3 + 1.3, 23])


def test_quadrature_gives_known_moments():
    nodes, weights = nx.gauss_hermite(4)
    np.testing.assert_allclose([weights @ nodes**k for k in (1, 2, 4, 6)], [0, 1, 3, 15], atol=1e-12)
    (x, y), weights = nx.product_rule(nx.gauss_hermite(3), nx.gauss_hermite(9))
    assert weights @ (x**2 * np.exp(y)) == pytest.approx(np.exp(0.5))


def test_tauchen_has_the_variance_and_persistence_of_its_process():
    states, transitions, law = nx.tauchen(61, 0.8, 0.3, width=4)
    np.testing.assert_allclose(law @ transitions, law, atol=1e-12)
    assert law @ states**2 == pytest.approx(0.25, rel=0.01)
    assert (law * states) @ transitions @ states == pytest.approx(0.2, rel=0.01)


@pytest.mark.parametrize("rho", [0.7, 1.0])
def test_rouwenhorst_is_exact_at_every_age(rho):
    sigma = np.array([0.1, 0.3, 0.2])
    states, transitions, law = nx.rouwenhorst(5, rho, sigma, initial_sigma=0.4)
    variance = 0.16
    for age in range(3):
        np.testing.assert_allclose(transitions[age] @ states[age + 1], rho * states[age], atol=1e-12)
        law, variance = law @ transitions[age], rho**2 * variance + sigma[age] ** 2
        assert law @ states[age + 1] ** 2 == pytest.approx(variance)


@pytest.mark.parametrize("sign", [1, -1])
def test_bisection_has_implicit_derivatives_of_any_order(sign):
    def cube_root(a):
        return nx.bisect(lambda x: sign * (x**3 - a), 0.0, 5.0).value

    assert cube_root(8.0) == pytest.approx(2)
    assert jax.grad(cube_root)(8.0) == pytest.approx(1 / 12)
    assert jax.grad(jax.grad(cube_root))(8.0) == pytest.approx(-1 / 144)


def test_roots_report_failure():
    root = nx.bisect(lambda x: x - jnp.array([0.5, 2.0, jnp.nan]), 0.0, 1.0)
    np.testing.assert_allclose(root.value, [0.5, 1, np.nan])
    assert root.converged.tolist() == [True, False, False]
    assert not nx.newton(lambda x: x**2 + 1, 0.3).converged


def test_newton_solves_a_system_and_survives_overshooting():
    def solve(a):
        return nx.newton(lambda x: jnp.array([x[0] * x[1] - a, jnp.arctan(x[0] - x[1])]), jnp.array([5.0, 1]))

    assert solve(4.0).converged
    np.testing.assert_allclose(solve(4.0).value, [2, 2])
    np.testing.assert_allclose(jax.jacrev(lambda a: solve(a).value)(4.0), [0.25, 0.25])


def test_a_maximum_on_a_bound_moves_with_the_bound():
    def best(peak, upper):
        return nx.maximise(lambda x: -((x - peak**2) ** 2), 0.0, upper)

    np.testing.assert_allclose(jax.grad(best, (0, 1))(0.5, 1.0), [1, 0])
    np.testing.assert_allclose(jax.grad(best, (0, 1))(2.0, 1.0), [0, 1])


def test_smooth_quantiles_tend_to_the_weighted_quantile_and_shift_with_the_data():
    rng = np.random.default_rng(2)
    x, weights = rng.lognormal(size=2000), rng.integers(0, 4, 2000)
    holed = jnp.where(weights > 0, x, jnp.nan)

    def quantile(shift):
        return nx.smooth_quantile(holed + shift, 0.3, bandwidth=0.002, weights=weights)

    assert quantile(0.0) == pytest.approx(np.quantile(np.repeat(x, weights), 0.3), abs=0.003)
    assert jax.grad(quantile)(0.0) == pytest.approx(1)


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
