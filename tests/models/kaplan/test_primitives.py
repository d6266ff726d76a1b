"""The documented functions, called plainly and transformed, and on each device's schedule."""

import re
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hetinc.estimation.problems.parameters import with_fields
from hetinc.lifecycle.lotteries import assign_to_grid
from hetinc.models import kaplan
from hetinc.models.kaplan.asset_grid import invert_on_grid
from hetinc.models.kaplan.economy import transitory_variance
from hetinc.numerics import Grid
from hetinc.runtime.devices import schedule

pytestmark = pytest.mark.slow
TINY = kaplan.Grids(assets=12, phi=1, fixed=1, persistent=3, transitory=2)
P = kaplan.Parameters()
GRID = Grid(0.0, 10.0, 9, bend=0.3)
quickly = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def lives(p):
    return kaplan.simulate(kaplan.solve(p, grids=TINY), kaplan.draw(jax.random.key(0), 50, p, grids=TINY))


FUNCTIONS = {
    "solve, draw and simulate": lambda p: lives(p).log_hours.mean(),
    "moments": lambda p: kaplan.moments(p, grids=TINY).var_c[20],
    "calibrate": lambda p: kaplan.calibrate(p, kaplan.Targets(), grids=TINY)[0].beta,
    "welfare": lambda p: kaplan.welfare(p, grids=TINY),
    "revenue": lambda p: kaplan.revenue(p, grids=TINY),
    "consumption_equivalent": lambda p: kaplan.consumption_equivalent(p, replace(p, v_eta=0.01), grids=TINY),
    "mpc": lambda p: kaplan.mpc(p, agents=200, grids=TINY).mean(),
    "insurance": lambda p: kaplan.insurance(p, agents=200, grids=TINY)[0].mean(),
    "optimal_progressivity": lambda p: kaplan.optimal_progressivity(p, grids=TINY).tau_2,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_traces_under_jit_grad_and_vmap(name):
    """With Python floats and NumPy arrays for the other fields."""
    p = replace(P, wage_profile=np.asarray(P.wage_profile), survival=np.asarray(P.survival))
    transformed = jax.vmap(jax.grad(lambda gamma: FUNCTIONS[name](replace(p, gamma=gamma))))
    assert jax.eval_shape(transformed, np.array([2.0, 3.0])).shape == (2,)


@pytest.mark.parametrize("name", ["solve, draw and simulate", "calibrate"])
def test_a_plain_call_agrees_with_a_transformed_one(name):
    gammas = P.gamma + np.array([0, -1e-4, 1e-4])
    both = jax.vmap(jax.value_and_grad(lambda gamma: FUNCTIONS[name](replace(P, gamma=gamma))))
    values, gradients = jax.device_get(quickly(both)(gammas))
    assert float(FUNCTIONS[name](P)) == pytest.approx(values[0], rel=1e-7)
    assert gradients[0] == pytest.approx((values[2] - values[1]) / 2e-4, rel=0.02)


def calibrated(x):
    p, profiles = kaplan.calibrate(with_fields(P, {"sigma": x[0], "borrowing_limit": x[1]}), grids=TINY)
    return jnp.concatenate([*profiles[:7], p.beta[None]])


def test_both_schedules_give_the_same_moments_and_jacobian():
    found = []
    for name in ("cpu", "accelerator"):
        with schedule(name):
            found.append(
                quickly(jax.jacfwd(lambda x: (calibrated(x),) * 2, has_aux=True))(np.array([2, -0.3]))
            )
    for one, other in zip(*found, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-8)


@pytest.fixture(scope="module")
def accelerator_program():
    """The text of the Jacobian of the moments in float32, lowered for a GPU."""

    def single(gamma):
        shocks = kaplan.draw(jax.random.key(0), 50, P, grids=TINY)
        p = replace(P, gamma=gamma)
        return [kaplan.moments(p, grids=TINY, shocks=s, precision="float32") for s in (None, shocks)]

    with schedule("accelerator"):
        return jax.jit(jax.jacfwd(single)).trace(2.0).lower(lowering_platforms=("cuda",)).as_text()


def test_an_accelerator_multiplies_matrices_in_full_precision(accelerator_program):
    products = re.findall(r"dot_general.*xf32>$", accelerator_program, re.MULTILINE)
    assert products
    assert all("HIGHEST" in product for product in products)


def test_an_accelerator_gets_no_branch(accelerator_program):
    assert not re.search(r"stablehlo\.(case|if)\b", accelerator_program)


@pytest.mark.parametrize("name", ["cpu", "accelerator"])
def test_inverting_on_the_asset_grid_matches_numpy(name):
    points = np.asarray(GRID.points)
    values = np.sort(np.random.default_rng(0).uniform(-2, 12, (9, 2, 20)), axis=0)
    values[-1] = 12
    with schedule(name):
        inverses = jax.jit(partial(invert_on_grid, GRID))(values)
    expected = np.apply_along_axis(lambda x: np.interp(points, x, points), 0, values)
    np.testing.assert_allclose(inverses, expected)


@pytest.mark.parametrize("name", ["cpu", "accelerator"])
def test_moving_households_onto_the_asset_grid_keeps_their_mass_mean_and_variance(name):
    points = np.asarray(GRID.points)
    generator = np.random.default_rng(0)
    mass = generator.random((50, 4))
    wealth = 10 * generator.random((50, 4))
    with schedule(name):
        on_grid = jax.jit(partial(assign_to_grid, GRID, kinds=4))(mass, wealth, np.arange(4))
    for power in range(3):
        np.testing.assert_allclose(points**power @ on_grid, np.sum(mass * wealth**power, axis=0))


def test_true_transitory_risk_is_a_smooth_positive_part_of_what_measurement_error_leaves():
    p = replace(P, v_mu_h=0.0, v_eps_profile=np.linspace(0.4, 2, 38))
    errors = np.linspace(0, 0.16, 1601)
    true = np.asarray(jax.vmap(lambda v: transitory_variance(replace(p, v_mu_y=v)))(errors))
    measured = p.v_eps * p.v_eps_profile
    derivative = np.diff(true, axis=0) / 1e-4
    small = errors[:, None] <= 0.8 * measured
    np.testing.assert_allclose(true[small], (measured - errors[:, None])[small])
    assert (true > 0).all()
    assert (derivative < 0).all()
    assert np.abs(np.diff(derivative, axis=0)).max() < 0.02  # a kink would be a jump of 1


def test_no_measured_transitory_variance_leaves_no_true_one():
    assert (transitory_variance(replace(P, v_eps=0.0)) < 1e-12).all()
