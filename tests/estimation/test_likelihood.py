from dataclasses import dataclass
from functools import cached_property

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import hetinc
from hetinc.estimation.inference.likelihood import BaseLikelihood, Curvatures, Deviance, relative
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace

RNG = np.random.default_rng(0)
X = RNG.normal(size=500)
COUNTS = RNG.poisson(np.exp(0.3 + 0.5 * X + 0.5 * RNG.normal(size=500))).astype(float)  # overdispersed


class PoissonDeviance(Deviance):
    def terms(self, point):
        p = self.parameters(point)
        mean = p["a"] + (p["b"] + p["twin"]) * X
        return COUNTS * mean - jnp.exp(mean)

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
        return PoissonDeviance(*self._frame())

    def curvatures(self, point):
        hessian, scores = jax.device_get(derivatives(self.objective, point))
        return Curvatures(hessian / 2, scores.T * self.inputs**2 @ scores)


@eqx.filter_jit
def derivatives(deviance, point):
    return jax.hessian(deviance)(point), jax.jacfwd(deviance.terms)(point)


def fit(*, b=(-np.inf, np.inf), twin=False, weight=1.0):
    parameters = [Parameter("a", 0.0), Parameter("b", 0.0, *b), Parameter("twin", 0.0, fixed=not twin)]
    return hetinc.estimate(Poisson(ParameterSpace(parameters), relative(weight * np.ones(len(X)))))


def test_a_misspecified_poisson_has_the_robust_errors_of_statsmodels():
    ours, theirs = fit(), sm.Poisson(COUNTS, sm.add_constant(X)).fit(disp=False, cov_type="HC0")
    frame = ours.to_frame().loc[["a", "b"]]
    assert ours.converged
    np.testing.assert_allclose(frame["estimate"], theirs.params, atol=1e-4)
    np.testing.assert_allclose(frame["std_error"], theirs.bse, rtol=1e-4)
    figures = ours.tables["likelihood"]["value"]
    assert figures["AIC"] == pytest.approx(ours.objective + 4)
    assert figures["TIC"] > figures["AIC"]


def test_weights_act_as_copies_and_have_no_scale():
    weight = RNG.integers(0, 3, 500)
    weighted, scaled = fit(weight=1.0 * weight), fit(weight=1e3 * weight)
    copied = sm.Poisson(COUNTS.repeat(weight), sm.add_constant(X.repeat(weight)))
    groups = {"groups": np.arange(500).repeat(weight), "use_correction": False}
    theirs = copied.fit(disp=False, cov_type="cluster", cov_kwds=groups)
    assert weighted.estimates["b"] == pytest.approx(theirs.params[1], abs=1e-4)
    assert weighted.std_errors["b"] == pytest.approx(theirs.bse[1], rel=1e-4)
    assert scaled.objective == pytest.approx(weighted.objective)


def test_a_bound_and_a_ridge_are_told():
    assert fit(b=(-1.0, 0.2)).status["b"] == "on bound"
    ridge = fit(twin=True)
    assert ridge.status == {"a": "estimated", "b": "not identified", "twin": "not identified"}
    assert ridge.std_errors["a"] == pytest.approx(fit().std_errors["a"], rel=1e-3)
