import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

from hetinc.errors import InputError
from hetinc.estimation.estimate import estimate
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.problems.indirect import (
    AuxiliaryEstimates,
    cross_products,
    indirect_problem,
    regression_from_products,
)
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace
from hetinc.estimation.problems.problem import Problem

HOUSEHOLDS = 2000
PANELS = 5


def moving_average(theta, sigma, shocks):
    return sigma * (shocks[:, 1:] + theta * shocks[:, :-1])


def autoregression(y, weights):
    """The auxiliary model: the last of three observations on the two before it."""
    products = cross_products(y.T * jnp.sqrt(weights)[None])
    return AuxiliaryEstimates([regression_from_products(products, weights.sum())], jnp.zeros(0))


def binding(p, shocks):
    def one(draws):
        return autoregression(moving_average(p["theta"], p["sigma"], draws), jnp.ones(HOUSEHOLDS)).vector()

    return jax.vmap(one)(shocks).mean(0)


def problem(y, **options):
    return indirect_problem(
        binding,
        ParameterSpace([Parameter("theta", 0.0, -0.9, 0.9), Parameter("sigma", 1.0, 0.1, 5.0)]),
        np.random.default_rng(1).normal(size=(PANELS, HOUSEHOLDS, 4)),
        auxiliary=autoregression,
        data=y,
        households=HOUSEHOLDS,
        labels=pd.DataFrame({"moment": ["lag 2", "lag 1", "residual sd"]}),
        panels=PANELS,
        **options,
    )


Y = moving_average(0.4, 2.0, np.random.default_rng(0).normal(size=(HOUSEHOLDS, 4)))


@pytest.mark.parametrize("objective", ["gaussian", "wald"])
def test_an_autoregression_recovers_a_moving_average(objective):
    result = estimate(problem(Y, objective=objective))
    assert result.converged
    for name, truth in {"theta": 0.4, "sigma": 2.0}.items():
        assert abs(result.estimates[name] - truth) < 3 * result.std_errors[name] < 0.15


@pytest.fixture(scope="module")
def gaussian_problem():
    return problem(Y)


LAGS = Y[:, :2]
RESIDUALS = Y[:, 2] - LAGS @ np.linalg.lstsq(LAGS, Y[:, 2])[0]


def test_the_covariance_of_the_coefficients_is_the_heteroskedasticity_robust_one(gaussian_problem):
    influence = (LAGS * RESIDUALS[:, None]) @ np.linalg.inv(LAGS.T @ LAGS)
    np.testing.assert_allclose(gaussian_problem.moments.covariance[:2, :2], influence.T @ influence)


def test_the_gaussian_distance_is_the_log_likelihood_lost_per_observation(gaussian_problem):
    coefficients = np.array([0.1, 0.2])
    sd = 1.5
    best_log_likelihood = -np.log(np.mean(RESIDUALS**2)) / 2 - 0.5
    other_log_likelihood = -np.log(sd) - np.mean((Y[:, 2] - LAGS @ coefficients) ** 2) / (2 * sd**2)
    distance = gaussian_problem.distance(np.r_[coefficients, sd])
    assert float(distance) == pytest.approx(best_log_likelihood - other_log_likelihood)


def test_the_weighting_matrix_is_half_the_hessian_of_the_gaussian_distance(gaussian_problem):
    hessian = jax.jit(jax.hessian(lambda values: gaussian_problem.distance(values)))
    at_data = hessian(gaussian_problem.moments.values)
    np.testing.assert_allclose(at_data / 2, gaussian_problem.weights, atol=1e-10)


def out_of_reach(p, _):
    """Three moments, of which the last is at most 2."""
    return jnp.array([p["a"], p["b"], jnp.cos(p["a"]) + jnp.cos(p["b"])])


def test_a_heavy_moment_that_cannot_be_met_does_not_keep_the_search_circling():
    data = np.array([1.0, 0.5, 2.2])
    weights = np.array([1.0, 1.0, 100.0])
    moments = Moments(pd.DataFrame({"moment": list("abc")}), data, np.eye(3) / 100)

    def distance(values):
        return weights @ (values - data) ** 2

    least = scipy.optimize.minimize(lambda x: distance(np.r_[x, np.cos(x).sum()]), np.zeros(2)).fun
    for a, b in np.random.default_rng(0).uniform(-2, 2, (10, 2)):
        space = ParameterSpace([Parameter("a", a, -3, 3), Parameter("b", b, -3, 3)])
        result = estimate(
            Problem(out_of_reach, space, moments, weights=weights, distance=distance, tolerance=1e-4)
        )
        assert result.converged
        assert result.objective == pytest.approx(least, abs=1e-3)


def test_collinear_regressors_are_refused():
    with pytest.raises(InputError, match="collinear"):
        problem(Y[:, [0, 0, 2]])
