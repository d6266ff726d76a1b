"""Steps that take their derivatives from another sample's fit, on a model that is exactly quadratic."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import hetinc
from hetinc.estimation.objectives.objective import StagedStatistics
from hetinc.estimation.search.newton import Expansion, steps_without_jacobians

POINT = np.array([1.0, 2.0])


def quadratic(p, shift):
    a, b = p["a"], p["b"]
    return jnp.array([a + b, a * b, a**2 - b, b**2]) + shift


def linearised(p, shift, names):
    return quadratic(p, shift), jax.jacfwd(quadratic)(p, shift)


STATISTICS = StagedStatistics(quadratic, linearised)


def objective_of(data, shift):
    space = hetinc.ParameterSpace([hetinc.Parameter("a", 1.0), hetinc.Parameter("b", 2.0, 0.0, 2.1)])
    moments = hetinc.Moments(pd.DataFrame({"moment": range(4)}), np.array(data), np.eye(4))
    return hetinc.Problem(STATISTICS, space, moments, np.array(shift), tolerance=1e-14).objective


@pytest.fixture(scope="module")
def expansion():
    original = objective_of([3.0, 2.0, -1.0, 4.0], 0.0)
    tangent = Expansion.first_order(POINT, *map(np.asarray, original.linearise(POINT)))
    return tangent.to_second_order(original, std_errors=np.array([0.3, 0.3]))


def test_the_expansion_of_a_quadratic_is_exact(expansion):
    there = expansion.moved_to(np.array([-0.5, 0.7]))
    np.testing.assert_allclose(there.outputs, [0.2, -0.35, -0.45, 0.49])
    np.testing.assert_allclose(there.jacobian, [[1, 1], [0.7, -0.5], [-1, -1], [0, 1.4]], atol=1e-12)


@pytest.mark.parametrize("data", [[3.3, 2.1, -0.6, 3.7], [3.4, 2.2, -1.5, 5.5]], ids=["inside", "on a bound"])
def test_one_step_finds_the_optimum_of_a_shifted_model(expansion, data):
    def gaps(x):
        return np.asarray(quadratic({"a": x[0], "b": x[1]}, 0.2)) - data

    best = scipy.optimize.least_squares(gaps, POINT, bounds=([-9, 0], [9, 2.1]), ftol=1e-14, xtol=1e-14)
    search = steps_without_jacobians(objective_of(data, 0.2), expansion, STATISTICS, 1)
    np.testing.assert_allclose(search.x, best.x, atol=1e-6)
    assert search.local.value == pytest.approx(2 * best.cost)


def test_a_model_that_is_never_finite_gives_no_value(expansion):
    search = steps_without_jacobians(objective_of([3.0, 2.0, -1.0, 4.0], np.nan), expansion, STATISTICS, 2)
    assert np.isinf(search.local.value)
