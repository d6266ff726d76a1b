"""The pure functions under JAX's transformations, and under an accelerator's schedule."""

import re
from dataclasses import replace
from functools import partial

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


@pytest.fixture(scope="module")
def problem():
    panel = gs.simulate_panel(households=2235, seed=3).keep("id <= 300")
    return gs.problem(panel, panels=2, grids=SIZES, fix={"sigma_eps": 0.05}, precision="float32")


@pytest.mark.parametrize("name", CALLS)
def test_a_function_takes_python_floats_and_traces_under_jit_vmap_and_grad(name):
    def mean(rho):
        return CALLS[name](replace(gs.Parameters(), rho=rho)).mean()

    assert jax.eval_shape(jax.vmap(jax.grad(mean)), np.array([0.7, 0.8])).shape == (2,)
    assert np.isfinite(mean(0.7))


def test_both_schedules_give_the_same_jacobian_and_the_gradient_agrees(problem):
    objective = problem.objective
    point = objective.box.from_free(problem.space.start)
    expected = objective.local(point)
    with schedule("accelerator"):
        found = objective.local(point)
    np.testing.assert_allclose(found.outputs, expected.outputs, atol=1e-5)
    sizes = np.linalg.norm(expected.jacobian, axis=0)
    assert (np.linalg.norm(found.jacobian - expected.jacobian, axis=0) < 1e-3 * sizes).all()
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(objective)))(point[None])
    np.testing.assert_allclose(values[0], expected.value, rtol=1e-4)
    np.testing.assert_allclose(gradients[0], 2 * expected.gradient, rtol=1e-2)


def test_on_an_accelerator_nothing_branches_or_waits_and_no_product_is_in_float32(problem):
    with schedule("accelerator"):
        traced = jax.jit(lambda x: problem.objective.linearise(x)).trace(problem.space.start)
        lowered = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "while[" not in str(traced.jaxpr)
    assert not re.search(r"stablehlo\.(case|if)\b", lowered)
    assert "xf32>" in lowered
    assert not re.search(r"dot_general.*f32>", lowered)
