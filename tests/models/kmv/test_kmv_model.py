"""The jump-drift process against closed forms, a simulation in small time steps, and finite differences."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

from hetinc import InputError, kmv
from hetinc.models.growth_statistics import Statistic, eight_statistics
from hetinc.models.kmv.histories import histories
from hetinc.models.kmv.model import MomentSet
from hetinc.models.kmv.process import stretch_earnings

PUBLISHED = kmv.Parameters()
moments = jax.jit(kmv.moments)


def eight_of(y):
    """The eight moments of a matrix of log earnings, by households and six years."""
    short, long = y[:, 1] - y[:, 0], y[:, 5] - y[:, 0]
    kurtoses = [np.mean((x - x.mean()) ** 4) / x.var() ** 2 for x in (short, long)]
    shares = [np.mean(np.abs(short) < width) for width in (0.1, 0.2, 0.5)]
    return np.array([y[:, 0].var(), short.var(), long.var(), *kurtoses, *shares])


def test_the_histories_fill_each_year_and_have_one_shape_for_every_seed():
    one, other = histories(128, 0), histories(128, 1)
    assert jax.tree.map(np.shape, one) == jax.tree.map(np.shape, other)
    for year in (one.first, one.second):
        np.testing.assert_allclose(np.bincount(year.history, year.length), 4)
    stretches = np.bincount(one.first.history) + np.bincount(one.second.history)
    np.testing.assert_array_equal(stretches, one.jumps.sum(axis=0) + 2)


@pytest.mark.parametrize(("decay", "z"), [(0.761, 4.0), (5.0, 5.0), (5.0, -5.0)])
def test_earnings_between_jumps_are_the_integral_of_the_flow(decay, z):
    exact, _ = scipy.integrate.quad(lambda t: np.exp(z * np.exp(-decay * t) + np.exp(-0.009 * t)), 0, 3)
    found = stretch_earnings(replace(PUBLISHED, beta_1=decay), np.array([[z], [1.0]]), np.array([3.0]))
    assert found[0] == pytest.approx(exact, rel=0.01)


def test_the_grid_in_continuous_time_has_the_closed_form_variance_and_autocorrelation():
    grid = jax.device_get(jax.jit(lambda p: kmv.solve(p, size=199))(PUBLISHED))
    for states, rates, variance, rate in zip(*grid, [0.1512, 0.6555], [0.841, 0.016], strict=True):
        (stationary,) = scipy.linalg.null_space(rates.T).T
        stationary /= stationary.sum()
        assert stationary @ states**2 == pytest.approx(variance, rel=0.03)
        np.testing.assert_allclose(rates @ states, -rate * states, atol=1e-9)


@pytest.mark.parametrize("values", [{"sigma_1": -1.0}, {"lambda_2": 0.0}, {"lambda_1": 1e9}])
def test_impossible_values_are_refused(values):
    with pytest.raises(InputError, match=next(iter(values))):
        kmv.simulate_panel(households=10, values=values)


@pytest.mark.slow
def test_the_moments_are_the_limit_of_a_simulation_in_small_time_steps():
    """An independent NumPy simulation of 400,000 households gave these, with 16 steps a quarter.

    Its one-year variance was 0.243 with 4 steps and 0.216 with 16, so the limit of small steps is 0.207.
    """
    simulated = [0.741, 0.207, 0.525, 16.7, 12.2, 0.554, 0.668, 0.849]
    np.testing.assert_allclose(moments(PUBLISHED), simulated, rtol=0.025)
    assert np.isnan(moments(replace(PUBLISHED, lambda_1=2.0))).all()


@pytest.mark.slow
def test_the_moments_agree_with_a_simulation_from_jump_to_jump():
    fast = kmv.Parameters(0.25, 4.0, 2.4, 0.014, 0.002, 0.9)
    y = np.asarray(jax.jit(kmv.simulate, static_argnums=(2, 3))(fast, jax.random.key(0), 100_000, 6))
    gaps = np.asarray(moments(fast)) / eight_of(y) - 1
    np.testing.assert_array_less(np.abs(gaps), [0.02, 0.04, 0.03, 0.08, 0.06, 0.025, 0.02, 0.01])


@pytest.mark.slow
def test_derivatives_match_differences_and_a_closed_form():
    """With tiny jumps, y is the mean of z over a year, whose variance is known in every parameter."""
    design = MomentSet((*eight_statistics(), Statistic("var", 2)), histories())
    values = jax.jit(lambda x, design: kmv.moments(kmv.Parameters(*x), design))
    jacobian = jax.jit(jax.jacfwd(values))
    x = np.array([0.080, 0.761, 1.74, 0.007, 0.009, 1.53])
    differences = [values(x + step, design) - values(x - step, design) for step in np.diag(1e-5 * x)]
    np.testing.assert_allclose(
        jacobian(x, design) * x, np.transpose(differences) / 2e-5, rtol=1e-5, atol=1e-7
    )

    def variance_of_change(x):
        arrival, decay, sd = x.reshape(2, 3).T
        k = 4 * (arrival + decay)
        variance = arrival * sd**2 / (arrival + 2 * decay)
        return np.sum(2 * variance * (2 * (k - 1 + np.exp(-k)) - (1 - np.exp(-k)) ** 2) / k**2)

    x[[2, 5]] *= 1e-3
    exact = [
        (variance_of_change(x + step) - variance_of_change(x - step)) / 2e-5 for step in np.diag(1e-5 * x)
    ]
    assert values(x, design)[1] == pytest.approx(variance_of_change(x), rel=0.01)
    np.testing.assert_allclose(
        jacobian(x, design)[1] * x, exact, rtol=0.03, atol=1e-3 * variance_of_change(x)
    )
