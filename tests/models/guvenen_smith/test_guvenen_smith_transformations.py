"""The pure functions under JAX's transformations, and under an accelerator's schedule."""

import re
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from hetinc import guvenen_smith as gs
from hetinc.runtime.devices import schedule

pytestmark = pytest.mark.slow
SIZES = {"alpha": 2, "slope": 3, "persistent": 3, "cash": 12, "nodes": 2}
FEW = {"agents": 100, "grids": gs.Grids(**SIZES)}
SHOCKS = {name: np.asarray(x) for name, x in gs.draw(jax.random.key(0), 100).items()}
CALLS = {
    "inequality": lambda p: gs.inequality(p)["risk"],
    "linear_quadratic": lambda p: gs.linear_quadratic(p).response,
    "simulate": lambda p: gs.simulate(gs.solve(p, grids=FEW["grids"]), SHOCKS).consumption,
    "welfare": partial(gs.welfare, **FEW),
    "consumption_equivalent": partial(gs.consumption_equivalent, gs.Parameters(), **FEW),
    "mpc": partial(gs.mpc, **FEW),
    "insurance": lambda p: gs.insurance(p, **FEW)[0],
}


def mean_at_rho(name, rho):
    return CALLS[name](replace(gs.Parameters(), rho=rho)).mean()


@pytest.fixture(scope="module")
def problem():
    panel = gs.simulate_panel(households=2235, seed=3).keep("id <= 300")
    return gs.problem(panel, panels=2, grids=SIZES, fix={"sigma_eps": 0.05}, precision="float32")


@pytest.mark.parametrize("name", CALLS)
def test_a_function_traces_under_vmap_and_grad(name):
    derivative = jax.vmap(jax.grad(partial(mean_at_rho, name)))
    assert jax.eval_shape(derivative, np.array([0.7, 0.8])).shape == (2,)


@pytest.mark.parametrize("name", CALLS)
def test_a_function_takes_python_floats(name):
    assert np.isfinite(mean_at_rho(name, 0.7))


@pytest.fixture(scope="module")
def start(problem):
    """The starting values, in the search's coordinates."""
    return problem.objective.box.from_free(problem.space.start)


@pytest.fixture(scope="module")
def expected(problem, start):
    """The objective's value and derivatives at the start, under a CPU's schedule."""
    return problem.objective.local(start)


def test_an_accelerators_schedule_gives_the_same_moments_and_jacobian(problem, start, expected):
    with schedule("accelerator"):
        found = problem.objective.local(start)
    np.testing.assert_allclose(found.outputs, expected.outputs, atol=1e-5)
    sizes = np.linalg.norm(expected.jacobian, axis=0)
    assert (np.linalg.norm(found.jacobian - expected.jacobian, axis=0) < 1e-3 * sizes).all()


def test_reverse_mode_differentiation_agrees_with_the_staged_jacobian(problem, start, expected):
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(problem.objective)))(start[None])
    np.testing.assert_allclose(values[0], expected.value, rtol=1e-4)
    np.testing.assert_allclose(gradients[0], 2 * expected.gradient, rtol=1e-2)


@pytest.fixture(scope="module")
def for_a_gpu(problem):
    """The Jacobian's program under an accelerator's schedule, as traced and as lowered for CUDA."""
    with schedule("accelerator"):
        traced = jax.jit(lambda x: problem.objective.linearise(x)).trace(problem.space.start)
        lowered = traced.lower(lowering_platforms=("cuda",)).as_text()
    return SimpleNamespace(jaxpr=str(traced.jaxpr), lowered=lowered)


def test_on_an_accelerator_no_branch_or_loop_test_makes_the_host_wait(for_a_gpu):
    assert "while[" not in for_a_gpu.jaxpr
    assert not re.search(r"stablehlo\.(case|if)\b", for_a_gpu.lowered)


def test_a_float32_simulation_has_no_matrix_product_in_float32(for_a_gpu):
    assert "xf32>" in for_a_gpu.lowered
    assert not re.search(r"dot_general.*f32>", for_a_gpu.lowered)
