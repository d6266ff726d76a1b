"""Intervals from an inverted test, against those that a change of variable gives."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special

import hetinc
from hetinc import Moments, Parameter, ParameterSpace, Problem, estimate
from hetinc.estimation.postestimation.inversion import (
    _weak_if_wide,
    with_inverted_score_test,
    with_inverted_test,
)

X = np.random.default_rng(0).normal(size=(6, 2))


def power_of_a(p, power):
    return X @ jnp.array([p["a"] ** power, p["b"]])


@pytest.mark.parametrize(("power", "level"), [(1.0, 0.95), (8.0, 0.95), (8.0, 0.5)])
def test_the_interval_is_that_of_the_power_in_which_the_moments_are_linear(power, level, tmp_path):
    moments = Moments(pd.DataFrame({"moment": list("uvwxyz")}), X @ [0.6, 1.0], np.diag(np.arange(1, 7) / 20))
    space = ParameterSpace([Parameter("a", 0.9, 0.0, 2.0), Parameter("b", 0.0)])
    result = estimate(Problem(power_of_a, space, moments, np.array(power), weights="identity"))
    tested = with_inverted_test(result, "a", np.linspace(0, 2, 401), lambda a: X[:, 0] * (a**power - 0.6))
    row = np.linalg.pinv(X)[0]
    margin = {0.95: 1.96, 0.5: 0.6745}[level] * np.sqrt(row @ moments.covariance @ row)
    interval = hetinc.load(tested.save(tmp_path)).to_frame(level).loc["a", ["lower", "upper"]]
    np.testing.assert_allclose(
        interval.to_numpy(float), np.maximum(0.6 + margin * np.r_[-1, 1], 0) ** (1 / power), atol=2e-3
    )


class Powers(NamedTuple):
    """`LinearCoordinates` that raise each parameter to a power."""

    powers: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def from_search(self, point):
        return point**self.powers

    def derivative(self, point):
        return np.diag(self.powers * point ** (self.powers - 1))

    def to_search(self, coordinates):
        return coordinates ** (1 / self.powers)


def score_tested(statistics, inputs, values, covariance, *, power=1.0, bounds=(0.0, 2.0), weak_above=None):
    """A fit of `a` and of `b`, which has bounds of 0.5 and 5, without and with the inverted test of `a`."""
    moments = Moments(pd.DataFrame({"moment": list("uvwxyz")}), values, covariance)
    space = ParameterSpace(
        [Parameter("a", 0.9, *bounds, weak_above=weak_above), Parameter("b", 1.0, 0.5, 5.0)]
    )
    result = estimate(Problem(statistics, space, moments, inputs, weights="identity", errors="classical"))
    coordinates = Powers(np.r_[power, 1], np.r_[bounds[0] ** power, 0.5], np.r_[bounds[1] ** power, 5.0])
    return result, with_inverted_score_test(result, "a", coordinates)


def interval_of(result, level=0.95):
    return result.to_frame(level).loc["a", ["lower", "upper"]].to_numpy(float)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.99])
@pytest.mark.parametrize("noise", [0.001, 0.05, 0.5])
def test_the_score_test_is_exact_in_coordinates_in_which_the_moments_are_linear(noise, level, tmp_path):
    covariance = noise * np.diag(np.arange(1.0, 7))
    _, tested = score_tested(power_of_a, np.array(2.0), X @ [0.6, 1.0], covariance, power=2.0)
    row = np.linalg.pinv(X)[0]
    margin = scipy.special.ndtri((1 + level) / 2) * np.sqrt(row @ covariance @ row)
    expected = np.sqrt(np.clip(0.6 + margin * np.r_[-1, 1], 0, 4))
    np.testing.assert_allclose(interval_of(hetinc.load(tested.save(tmp_path)), level), expected, atol=2e-3)


def log_of_a(p, _):
    return X @ jnp.array([jnp.log(p["a"]), p["b"]])


@pytest.fixture(scope="module")
def growing_error():
    """The standard error of `a` grows in proportion to `a`, since that of log(a) is 0.4 everywhere."""
    row = np.linalg.pinv(X)[0]
    covariance = np.eye(6) * 0.4**2 / (row @ row)
    return score_tested(log_of_a, None, X @ [0.0, 1.0], covariance, bounds=(0.01, 9), weak_above=0.5)


def test_the_interval_follows_a_standard_error_that_grows_away_from_the_estimate(growing_error):
    wald, tested = growing_error
    lower, upper = interval_of(tested)
    assert upper == pytest.approx(np.exp(1.96 * 0.4), rel=0.03)
    assert lower == pytest.approx(interval_of(wald)[0], abs=2e-3)  # there the Wald test is the more cautious


def weakly_determined(result):
    """The names in each warning of that kind."""
    return [warning.data["names"] for warning in result.warnings if warning.code == "weakly-determined"]


def test_a_wide_inverted_interval_makes_the_parameter_weak(growing_error):
    wald, tested = growing_error
    assert [wald.status["a"], tested.status["a"]] == ["estimated", "weak"]
    assert not any("a" in names for names in weakly_determined(wald))
    assert ["a" in names for names in weakly_determined(tested)] == [True]


def test_an_outdated_warning_on_weak_parameters_is_replaced_whatever_its_wording(growing_error):
    wald, tested = growing_error
    earlier = hetinc.Message("weakly-determined", "In other words, {names} is weak.", names=["b"])
    widened = replace(wald, tables=tested.tables, status=wald.status | {"b": "weak"}, warnings=(earlier,))
    assert weakly_determined(_weak_if_wide(widened, "a")) == [["a", "b"]]


def test_a_side_on_which_the_score_never_rejects_reaches_the_bound():
    """The bound of `b` binds. The score test frees it, and then asks for an `a` beyond its range."""
    collinear = np.c_[X[:, 0], 0.1 * X[:, 1] - X[:, 0]]

    def linear(p, _):
        return collinear @ jnp.array([p["a"], p["b"]])

    values = collinear @ [-0.5, -1.0]
    row = np.linalg.pinv(collinear)[0]
    _, tested = score_tested(linear, None, values, np.eye(6) * 0.1**2 / (row @ row))
    assert tested.status["b"] == "on bound"
    assert tested.estimates["a"] > 0.5
    assert interval_of(tested)[0] == 0
