"""The model's expectation of each moment function, by numerical integration and without simulation.

With t = (age - 24) / 10, earnings in thousands of dollars are::

    Y = (1 - nu) exp(g(t) + alpha + beta t + z + eps)
    z = rho z[-1] + eta

g is the age profile, and alpha and beta are a person's own level and growth rate, which are jointly normal.
The shocks eta and eps are mixtures of normals, and z has the standard deviation `sd_z0` at age 24. The share
of the year without work, nu, is zero unless a nonemployment spell occurs. In a spell, it is an exponential
draw with the rate `lam`, capped at one.

A moment function looks at one person in up to three years, and is a product of one factor for each. With
earnings Y, centred log earnings y and a frequency w, the factor is of one of three kinds:

    ANY:       1
    ZERO:      1{Y = 0}
    POSITIVE:  1{Y > 0} exp(i w y)

Its expectation is thus a point of the joint characteristic function of log earnings, restricted to a pattern
of years with and without earnings. `moment_set` chooses the functions, and `data` takes their sample means,
which are points of the empirical characteristic function.

By independence the expectation is a product of two parts. That of the age profile, alpha, beta and eps has a
closed form. That of the persistent component z does not, because nonemployment depends on z. It is
integrated on a grid, and goes from one year to another by Fourier transform. Unlike a simulated mean, the
result is smooth in the parameters that move probabilities.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from hetinc.models.gkos.process import (
    Mixture,
    Parameters,
    mean_profile,
    normalised_age,
    persistent_shock,
    spell_probability,
    transitory_shock,
)

ANY, ZERO, POSITIVE = range(3)
MAX_LAM = 5.0  # the upper bound on lam in a fit
_SERIES_TERMS = 30  # enough for `_part_year_characteristic` up to MAX_LAM
_GRID_HALF_WIDTH = 6.5  # in standard deviations of z, at the age where that is largest
_POINTS_PER_AGE_NODE = 16  # so that a finer grid for z also refines the interpolation over age


class MomentFunctions(NamedTuple):
    """Moment functions of the form in this module's docstring, each applied to several spans of years.

    Attributes:
        offsets: each span's years, counted from its first. (0, 5) is a pair of years that are five apart.
        kinds: the kind of each function's factor in each year: ANY, ZERO or POSITIVE.
        frequencies: the w of each factor, which is zero unless its kind is POSITIVE.
    """

    offsets: Int[np.ndarray, "spans years"]
    kinds: Int[np.ndarray, "functions years"]
    frequencies: Float[np.ndarray, "spans functions years"]


class _Grid(NamedTuple):
    """An evenly spaced grid for z, in the order of `np.fft.fftfreq`: zero, positive, then negative points.

    Attributes:
        frequencies: those of the discrete Fourier transform on this grid.
        probabilities: the marginal distribution of z over the points, at each age.
    """

    z: Float[Array, " points"]
    frequencies: Float[Array, " points"]
    probabilities: Float[Array, "ages points"]


def expectations(
    p: Parameters, groups: list[MomentFunctions], centre: ArrayLike, points: int
) -> list[Complex[Array, "spans functions ages"]]:
    """The expectation of each moment function, for each span and each age at which the span can start.

    The integral over z is smooth in age, so it is computed at a few ages and interpolated between them.

    Args:
        groups: sets of functions. Those of one set look at the same number of years.
        centre: what is subtracted from log earnings in thousands to give y.
        points: the size of the grid for z.

    Returns:
        An array for each group. It is zero at the ages from which a span would outlast working life.
    """
    grid = _grid_for_z(p, points)
    age_nodes = points // _POINTS_PER_AGE_NODE
    by_group = []
    for functions in groups:
        by_span = [_age_interpolation(p.ages - span[-1], p.ages, age_nodes) for span in functions.offsets]
        start_ages = np.stack([nodes for nodes, _ in by_span])
        interpolation = np.stack([matrix for _, matrix in by_span])
        longest_lag = int(np.diff(functions.offsets, prepend=0).max())
        integrate_span: Callable = partial(_integral_over_z, p, grid, functions.kinds, longest_lag)
        at_nodes = jax.vmap(integrate_span)(
            functions.offsets, functions.frequencies, start_ages, grid.probabilities[start_ages]
        )
        by_group.append(at_nodes @ interpolation * _closed_form_part(p, functions, centre))
    return by_group


def _age_interpolation(
    starts: int, ages: int, size: int
) -> tuple[Int[np.ndarray, " size"], Float[np.ndarray, "size ages"]]:
    """Polynomial interpolation over the first `starts` of all `ages`, from `size` nodes.

    Returns:
        The age indices nearest to the Chebyshev nodes, some of which may coincide, and the matrix that takes
        values at those nodes to values at every age. Its columns from `starts` on are zero.
    """
    nodes = np.round((starts - 1) * (1 - np.cos(np.linspace(0, np.pi, size))) / 2).astype(int)
    degree = len(set(nodes)) - 1
    basis = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, starts), degree)
    matrix = (basis @ np.linalg.pinv(basis[nodes])).T
    return nodes, np.pad(matrix, ((0, 0), (0, ages - starts)))


def _grid_for_z(p: Parameters, points: int) -> _Grid:
    """A grid for z, with its distribution at each age, found by inverting its characteristic function.

    If phi is the characteristic function of eta, then after n shocks

        E exp(i w z) = exp(-(sd_z0 rho^n w)^2 / 2) phi(w) phi(rho w) ... phi(rho^(n-1) w).
    """
    eta = persistent_shock(p)
    rho_powers = jnp.cumprod(jnp.append(1.0, jnp.full(p.ages, p.rho)))
    variance = (rho_powers[1:] * p.sd_z0) ** 2 + eta.variance * jnp.cumsum(rho_powers[:-1] ** 2)
    # The variance is monotone in age, so it is largest at one end.
    largest_sd = jnp.sqrt(jnp.maximum(variance[0], variance[-1]))
    step = 2 * _GRID_HALF_WIDTH * largest_sd / points
    cycles = jnp.asarray(np.fft.fftfreq(points))
    z = step * points * cycles
    frequencies = 2 * np.pi * cycles / step

    def running_product(product: Array, factor: Array) -> tuple[Array, Array]:
        product = product * factor
        return product, product

    of_each_shock = eta.characteristic_function(jnp.outer(rho_powers[:-1], frequencies))
    _, of_all_shocks = jax.lax.scan(running_product, jnp.ones(points, complex), of_each_shock)
    of_initial_z = jnp.exp(-((p.sd_z0 * jnp.outer(rho_powers[1:], frequencies)) ** 2) / 2)
    probabilities = jnp.fft.fft(of_all_shocks * of_initial_z).real / points
    return _Grid(z, frequencies, probabilities)


def _integral_over_z(
    p: Parameters,
    grid: _Grid,
    kinds: Int[np.ndarray, "functions years"],
    longest_lag: int,
    offsets: Int[Array, " years"],
    frequencies: Float[Array, "functions years"],
    start_ages: Int[Array, " nodes"],
    start_probabilities: Float[Array, "nodes points"],
) -> Complex[Array, "functions nodes"]:
    """The part of each expectation that involves z and nonemployment, for one span and a few starting ages.

    It is the expectation of the product, over the span's years, of exp(i w z) f(z). Here f(z) is the mean,
    given z, of what nonemployment contributes: 1 for ANY, 1{nu = 1} for ZERO, and 1{nu < 1} (1 - nu)^(i w)
    for POSITIVE.

    The recursion runs from the last year back to the first. Given a year's z, the expected product from that
    year on is kept as amplitude(z) exp(i total_frequency z). Only the amplitude is on the grid, and it is
    smooth, so a high frequency needs no finer grid. To step back k years, the amplitude is expanded in a
    Fourier series, and each term has the conditional expectation

        E[exp(i u z') | z] = exp(i u rho^k z) phi(u) phi(rho u) ... phi(rho^(k-1) u),

    where phi is the characteristic function of eta. Last, the first year's z is integrated out with
    `start_probabilities`, its distribution at each of the age indices `start_ages`.
    """
    z = grid.z
    eta = persistent_shock(p)
    without_spell = jnp.where(kinds == ZERO, 0.0, 1.0)
    with_spell = jnp.select(
        [kinds == ZERO, kinds == POSITIVE],
        [jnp.exp(-p.lam), _part_year_characteristic(p.lam, frequencies)],
        1.0,
    )

    def nonemployment_factor(year: int) -> Complex[Array, "functions nodes points"]:
        """f(z) in one of the span's years."""
        probability = spell_probability(p, normalised_age(start_ages + offsets[year])[:, None], z[None])
        effect_of_spell = (with_spell - without_spell)[:, year, None, None]
        return effect_of_spell * probability[None] + without_spell[:, year, None, None]

    amplitude = nonemployment_factor(-1)
    total_frequency = frequencies[:, -1]
    for year in reversed(range(kinds.shape[1] - 1)):
        lag = offsets[year + 1] - offsets[year]
        term_frequencies = total_frequency[:, None] + grid.frequencies[None]
        rho_to_lag, of_shocks = _accumulated_shocks(eta, p.rho, term_frequencies, lag, longest_lag)
        coefficients = jnp.fft.fft(amplitude) * of_shocks[:, None]
        fourier_basis = jnp.exp(1j * rho_to_lag * jnp.outer(grid.frequencies, z)) / len(z)
        amplitude = nonemployment_factor(year) * (coefficients @ fourier_basis)
        total_frequency = frequencies[:, year] + rho_to_lag * total_frequency
    oscillation = jnp.exp(1j * jnp.outer(total_frequency, z))
    return jnp.sum(amplitude * start_probabilities[None] * oscillation[:, None], axis=-1)


def _accumulated_shocks(
    eta: Mixture, rho: float | Array, frequencies: Array, lag: Array, longest_lag: int
) -> tuple[Array, Array]:
    """rho^lag, and the characteristic function at `frequencies` of what `lag` years of shocks add to z.

    Spans with different lags share one vectorised loop, so it takes `longest_lag` steps, and those beyond
    `lag` change nothing.
    """

    def add_shock(state: tuple[Array, Array], within_lag: Array) -> tuple[tuple[Array, Array], None]:
        rho_power, product = state
        of_shock = eta.characteristic_function(rho_power * frequencies)
        rho_power = jnp.where(within_lag, rho_power * rho, rho_power)
        product = jnp.where(within_lag, product * of_shock, product)
        return (rho_power, product), None

    initial = (jnp.ones(()), jnp.ones(frequencies.shape, complex))
    return jax.lax.scan(add_shock, initial, jnp.arange(longest_lag) < lag)[0]


def _part_year_characteristic(lam: float | Array, frequency: Array) -> Array:
    """E[1{nu < 1} (1 - nu)^(i w)] given a spell, at each frequency w.

    Expanding the exponential density of nu in powers of 1 - nu gives the series

        exp(-lam) * sum over k >= 0 of (lam^(k+1) / k!) / (k + 1 + i w).
    """
    k = np.arange(_SERIES_TERMS)
    numerators = jnp.cumprod(jnp.append(lam, lam / k[1:]))
    denominators = jnp.add(*jnp.broadcast_arrays(k + 1, 1j * frequency[..., None]))
    return jnp.exp(-lam) * (1 / denominators) @ numerators


def _closed_form_part(
    p: Parameters, functions: MomentFunctions, centre: ArrayLike
) -> Complex[Array, "spans functions ages"]:
    """The part of each expectation that involves the age profile g(t), alpha, beta and eps.

    With sums and products over the span's years, it is

        prod(E exp(i w eps)) exp(i sum(w (g(t) - centre)) - Var(alpha sum(w) + beta sum(w t)) / 2).
    """
    t = normalised_age(functions.offsets[:, :, None] + np.arange(p.ages)[None, None])
    w = functions.frequencies
    alpha_loading = p.sd_alpha * w.sum(axis=-1, keepdims=True)
    beta_loading = p.sd_beta * (w @ t)
    variance = alpha_loading**2 + beta_loading**2 + 2 * p.corr_alpha_beta * alpha_loading * beta_loading
    transitory = transitory_shock(p).characteristic_function(w).prod(axis=-1, keepdims=True)
    mean = w @ (mean_profile(p, t) - centre)
    return transitory * jnp.exp(1j * mean - variance / 2)
