"""Maximum likelihood on a Poisson regression, which statsmodels can also fit."""

from dataclasses import dataclass
from functools import cached_property

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import hetinc
from hetinc.estimation.inference.likelihood import (
    BaseLikelihood,
    Deviance,
    SandwichMatrices,
    normalised_weights,
)
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace

RNG = np.random.default_rng(0)
X = RNG.normal(size=500)
COUNTS = RNG.poisson(np.exp(0.3 + 0.5 * X + 0.5 * RNG.normal(size=500))).astype(float)  # overdispersed
COPIES = RNG.integers(0, 3, 500)


class PoissonDeviance(Deviance):
    def terms(self, point):
        """Each observation's log density, up to a constant."""
        p = self.parameters(point)
        log_mean = p["a"] + (p["b"] + p["twin"]) * X
        return COUNTS * log_mean - jnp.exp(log_mean)

    def __call__(self, point):
        return -2 * self.inputs @ self.terms(point)

    def local(self, point):
        scores = jax.jacfwd(self.terms)(point)
        return self.near(-self(point) / 2, self.inputs @ scores, scores.T * self.inputs @ scores)


@dataclass(frozen=True, eq=False)
class Poisson(BaseLikelihood):
    """Its inputs are the weights."""

    space: ParameterSpace
    inputs: np.ndarray
    households = len(X)

    @cached_property
    def objective(self):
        return PoissonDeviance(*self._objective_fields())

    def sandwich_matrices(self, point):
        hessian, scores = jax.device_get(derivatives(self.objective, point))
        return SandwichMatrices(hessian / 2, scores.T * self.inputs**2 @ scores)


@eqx.filter_jit
def derivatives(deviance, point):
    return jax.hessian(deviance)(point), jax.jacfwd(deviance.terms)(point)


def fit(*, b=(-np.inf, np.inf), twin=False, weight=1.0):
    """`b` has the bounds of the slope, and `twin` frees a second slope on the same regressor."""
    parameters = [Parameter("a", 0.0), Parameter("b", 0.0, *b), Parameter("twin", 0.0, fixed=not twin)]
    return hetinc.estimate(Poisson(ParameterSpace(parameters), normalised_weights(weight * np.ones(len(X)))))


@pytest.fixture(scope="module")
def unweighted():
    return fit()


def test_a_misspecified_poisson_matches_the_robust_fit_of_statsmodels(unweighted):
    theirs = sm.Poisson(COUNTS, sm.add_constant(X)).fit(disp=False, cov_type="HC0")
    frame = unweighted.to_frame().loc[["a", "b"]]
    assert unweighted.converged
    np.testing.assert_allclose(frame["estimate"], theirs.params, atol=1e-4)
    np.testing.assert_allclose(frame["std_error"], theirs.bse, rtol=1e-4)


def test_aic_adds_two_for_each_free_parameter(unweighted):
    assert unweighted.tables["likelihood"]["value"]["AIC"] == pytest.approx(unweighted.objective + 4)


def test_tic_penalises_more_than_aic_when_counts_are_overdispersed(unweighted):
    figures = unweighted.tables["likelihood"]["value"]
    assert figures["TIC"] > figures["AIC"]


def test_a_weight_acts_as_that_many_copies_of_one_household():
    weighted = fit(weight=1.0 * COPIES)
    copied = sm.Poisson(COUNTS.repeat(COPIES), sm.add_constant(X.repeat(COPIES)))
    groups = {"groups": np.arange(500).repeat(COPIES), "use_correction": False}
    theirs = copied.fit(disp=False, cov_type="cluster", cov_kwds=groups)
    assert weighted.estimates["b"] == pytest.approx(theirs.params[1], abs=1e-4)
    assert weighted.std_errors["b"] == pytest.approx(theirs.bse[1], rel=1e-4)


def test_the_scale_of_the_weights_does_not_change_the_likelihood():
    assert fit(weight=1e3 * COPIES).objective == pytest.approx(fit(weight=1.0 * COPIES).objective)


def test_a_parameter_that_ends_on_its_bound_is_reported_as_such():
    assert fit(b=(-1.0, 0.2)).status["b"] == "on bound"


def test_collinear_parameters_are_reported_as_not_identified():
    assert fit(twin=True).status == {"a": "estimated", "b": "not identified", "twin": "not identified"}


def test_collinear_parameters_do_not_disturb_the_standard_error_of_another(unweighted):
    assert fit(twin=True).std_errors["a"] == pytest.approx(unweighted.std_errors["a"], rel=1e-3)
