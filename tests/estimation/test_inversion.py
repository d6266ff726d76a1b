"""Intervals from an inverted test, against those that a change of variable gives."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc import Moments, Parameter, ParameterSpace, Problem, estimate
from hetinc.estimation.inversion import with_inverted_test

X = np.random.default_rng(0).normal(size=(6, 2))


def bent(p, power):
    return X @ jnp.array([p["a"] ** power, p["b"]])


@pytest.mark.parametrize(("power", "level"), [(1.0, 0.95), (8.0, 0.95), (8.0, 0.5)])
def test_the_interval_is_that_of_the_power_in_which_the_moments_are_linear(power, level, tmp_path):
    moments = Moments(pd.DataFrame({"moment": list("uvwxyz")}), X @ [0.6, 1.0], np.diag(np.arange(1, 7) / 20))
    space = ParameterSpace([Parameter("a", 0.9, 0.0, 2.0), Parameter("b", 0.0)])
    result = estimate(Problem(bent, space, moments, np.array(power), weights="identity"))
    tested = with_inverted_test(result, "a", np.linspace(0, 2, 401), lambda a: X[:, 0] * (a**power - 0.6))
    row = np.linalg.pinv(X)[0]
    margin = {0.95: 1.96, 0.5: 0.6745}[level] * np.sqrt(row @ moments.covariance @ row)
    interval = hetinc.load(tested.save(tmp_path)).to_frame(level).loc["a", ["lower", "upper"]]
    np.testing.assert_allclose(
        interval.to_numpy(float), np.maximum(0.6 + margin * np.r_[-1, 1], 0) ** (1 / power), atol=2e-3
    )
