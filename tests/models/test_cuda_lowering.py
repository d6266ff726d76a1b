"""Every model lowers for CUDA, which needs no GPU, and calls nothing back on the host."""

import re

import equinox as eqx
import jax
import numpy as np
import pytest

from hetinc.estimation.search.optimisers import advance, initial_search, optimiser_named
from hetinc.models import MODELS, model_named

# Kaplan's agents are a route of their own, in either precision.
CASES = [*((name, {}) for name in MODELS), ("kaplan", {"agents": 1_000, "precision": "float32"})]


def calls_on_cuda(function, *arguments):
    """The names of the external routines that the function calls, once it is lowered for CUDA."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves):
        return jax.tree.leaves(function(*eqx.combine(jax.tree.unflatten(structure, leaves), rest)))

    # Export refuses host callbacks, and any call to a library that it does not know to be stable.
    exported = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves)
    assert exported.platforms == ("cuda",)
    return set(re.findall(r"custom_call @([\w.]+)", exported.mlir_module()))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), CASES)
def test_a_fit_lowers_for_cuda_with_no_call_to_the_host(name, options):
    model = model_named(name)
    problem = model.problem(model.simulate_panel(households=1_500, waves=11), **options)
    search = initial_search(problem.objective, problem.space.start)
    assert jax.jit(problem.objective).eval_shape(search.x).shape == ()
    calls = calls_on_cuda(lambda f, x: jax.value_and_grad(f)(x), problem.objective, search.x)
    if not problem.slow:
        calls |= calls_on_cuda(advance, optimiser_named("gauss-newton"), problem.objective, search, 10)
    assert not [call for call in calls if "callback" in call or "lapack" in call]


def test_a_host_callback_would_be_found():
    with pytest.raises((ValueError, NotImplementedError), match=r"callback|backend cpu is different"):
        calls_on_cuda(lambda x: jax.pure_callback(np.sin, x, x), np.ones(2))
