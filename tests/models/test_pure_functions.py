"""The documented functions of the closed-form models: called plainly, and under jit, grad and vmap."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hetinc import bpp, hsv, income_process
from hetinc.estimation.problems.parameters import with_fields

KEY = jax.random.key(0)
STATE = hsv.State(age=3, year=1, alpha=0.1, kappa=np.array([-0.2, 0.2]))
SHORT = income_process.Parameters(ages=5)
# For each case: the parameters, the field whose derivative is checked, and functions of the parameters.
CASES = {
    "bpp": (
        bpp.Parameters(),
        "v_perm",
        [
            bpp.moments,
            bpp.solve,
            partial(bpp.simulate, key=KEY, households=2),
            lambda p: bpp.self_insurance(p.v_perm, 20),
        ],
    ),
    "hsv": (
        hsv.Parameters(),
        "sigma",
        [
            *(hsv.moments, hsv.solve, hsv.pass_through, hsv.bond_price, hsv.risk_free_rate),
            *(partial(function, state=STATE) for function in (hsv.allocate, hsv.transfer, hsv.wealth)),
            partial(hsv.arrow_price, omega=0.1),
            partial(hsv.household_shifts, adults=2, scale=1.5, family="uninsurable"),
            partial(hsv.simulate, key=KEY, entry=np.array([-3, 0]), years=3),
        ],
    ),
    "hsv's counterfactuals": (
        hsv.Parameters(),
        "v_omega",
        [
            *(hsv.welfare, partial(hsv.mpc, agents=50), hsv.insurance, hsv.revenue),
            partial(hsv.consumption_equivalent, hsv.Parameters()),
        ],
    ),
    "income_process": (
        SHORT,
        "v_eta",
        [
            income_process.moments,
            lambda p: income_process.solve(p).persistent,
            partial(income_process.simulate, key=KEY, entry=np.zeros(2, int)),
        ],
    ),
}


@pytest.mark.parametrize(
    "case", ["bpp", *(pytest.param(case, marks=pytest.mark.slow) for case in [*CASES][1:])]
)
def test_plain_calls_agree_with_jit_vmap_and_grad(case):
    parameters, name, functions = CASES[case]

    def sums_of_squares(parameters):
        """One number for each function, which depends on all of its output."""
        outputs = [jax.tree.leaves(function(parameters)) for function in functions]
        return jnp.array([sum(jnp.sum(jnp.square(leaf)) for leaf in leaves) for leaves in outputs])

    plain = np.asarray(sums_of_squares(parameters))
    np.testing.assert_allclose(sums_of_squares(jax.tree.map(np.asarray, parameters)), plain, rtol=1e-12)

    def total_and_parts(parameters):
        parts = sums_of_squares(parameters)
        return parts @ (1 / (1 + plain)), parts

    # All fields are traced and differentiated, and the three points give a central difference in one.
    value = getattr(parameters, name)
    points = [with_fields(parameters, {name: value * factor}) for factor in (1, 1 + 1e-5, 1 - 1e-5)]
    stacked = jax.tree.map(lambda *leaves: np.array(leaves, float), *points)
    with_total = jax.grad(total_and_parts, has_aux=True)
    gradients, values = jax.device_get(jax.jit(jax.vmap(with_total))(stacked))
    np.testing.assert_allclose(values[0], plain, rtol=1e-9, atol=1e-20)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))
    difference = (values[1] - values[2]) @ (1 / (1 + plain)) / (2e-5 * value)
    assert getattr(gradients, name)[0] == pytest.approx(difference, rel=1e-5)


@pytest.mark.parametrize("method", ["minimum-distance", "likelihood"])
def test_an_objective_called_plainly_agrees_with_jit_vmap_and_grad(method):
    problem = bpp.problem(bpp.simulate_panel(households=200, waves=4), method=method, stationary=True)
    objective = problem.objective
    point = problem.space.start
    step = 1e-6 * np.eye(len(point))[0]
    both = jax.jit(jax.vmap(jax.value_and_grad(objective)))
    values, gradients = jax.device_get(both(np.array([point, point + step, point - step])))
    assert float(objective(point)) == pytest.approx(values[0])
    assert gradients[0, 0] == pytest.approx((values[1] - values[2]) / 2e-6, rel=1e-5)
