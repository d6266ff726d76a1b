"""The numerical parts take NumPy arrays and Python floats, plainly and under every transformation."""

import jax
import numpy as np
import pytest

from hetinc import lifecycle, numerics
from hetinc.numerics.sizes import padded_size
from hetinc.numerics.tasks import mean_of_tasks
from hetinc.runtime.devices import schedule

POINTS = np.array([0.1, 0.5, 1.0, 3.0])
VALUES = np.sqrt(POINTS)
CRRA = lifecycle.CRRA(2.0)
GRID = numerics.Grid(0.0, 3.0, 4, bend=0.5)


def task(shared, i):
    x, coefficients = shared
    return coefficients[i] * x**2


CALLS = {
    "locate": lambda x: numerics.locate(POINTS, x).weight,
    "Grid": lambda x: GRID.locate(x).weight,
    "interpolate": lambda x: numerics.interpolate(x, POINTS, VALUES),
    "interpolate_cubic": lambda x: numerics.interpolate_cubic(x, POINTS, VALUES, 0.5 / VALUES),
    "multilinear": lambda x: numerics.multilinear(np.outer(POINTS, VALUES), [GRID.locate(x)] * 2),
    "tauchen": lambda x: numerics.tauchen(3, x, 0.2).transitions[0, 0],
    "rouwenhorst": lambda x: numerics.rouwenhorst(3, x, VALUES, initial_sigma=0.3).transitions[1, 0, 0],
    "bisect": lambda x: numerics.bisect(lambda y: y**3 - x, 0.0, 2.0).value,
    "maximise": lambda x: numerics.maximise(lambda y: x * y - y**4, 0.0, 2.0),
    "newton": lambda x: numerics.newton(lambda y: y**3 - x, 1.0).value,
    "smooth_indicator": lambda x: numerics.smooth_indicator(x, 0.5),
    "smooth_quantile": lambda x: numerics.smooth_quantile(POINTS, x, bandwidth=0.3, weights=VALUES),
    "egm_step": lambda x: lifecycle.egm_step(CRRA, POINTS, 1 / VALUES)(x),
    "vfi_step": lambda x: lifecycle.vfi_step(CRRA, POINTS, lambda s: x * CRRA.utility(1 + s))(2.0),
    "backward_induction": lambda x: lifecycle.backward_induction(lambda v, a: a + x * v, 1.0, POINTS)[0],
    "simulate_agents": lambda x: lifecycle.simulate_agents(
        lambda state, age, shock: (x * state + age * shock, state), VALUES, POINTS, np.eye(4)
    ).sum(),
    "mean_of_tasks": lambda x: mean_of_tasks(task, (x, POINTS), 3, 4, 1.0),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_plain_call_agrees_with_one_under_jit_vmap_and_grad(name):
    call, step = CALLS[name], 1e-5
    at = np.array([0.7, 0.7 - step, 0.7 + step])
    values, derivatives = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(call)))(at))
    assert float(call(0.7)) == pytest.approx(values[0], rel=1e-9)
    assert derivatives[0] == pytest.approx((values[2] - values[1]) / (2 * step), rel=1e-5)


@pytest.fixture(
    scope="module", params=["rouwenhorst", "bisect", "maximise", "smooth_quantile", "mean_of_tasks"]
)
def value_and_derivative(request):
    return jax.jit(jax.value_and_grad(CALLS[request.param]))


def test_an_accelerators_schedule_gives_the_same_answer(value_and_derivative):
    with schedule("accelerator"):
        found = value_and_derivative(0.7)
    np.testing.assert_allclose(found, value_and_derivative(0.7), rtol=1e-9)


def test_an_accelerators_schedule_never_waits_for_the_host(value_and_derivative):
    with schedule("accelerator"):
        program = str(jax.make_jaxpr(value_and_derivative)(0.7))
    assert "cond[" not in program
    assert "while[" not in program


def test_only_the_tasks_in_use_count():
    assert float(CALLS["mean_of_tasks"](2.0)) == pytest.approx(4 * POINTS[:3].mean())


def test_padding_adds_under_an_eighth():
    sizes = np.arange(1, 5_000)
    padded = np.array([padded_size(size) for size in sizes])
    assert ((sizes <= padded) & (padded < 1.125 * sizes + 1e-9)).all()


def test_padding_leaves_eight_sizes_in_a_doubling():
    assert len({padded_size(size) for size in range(2_049, 4_097)}) == 8
