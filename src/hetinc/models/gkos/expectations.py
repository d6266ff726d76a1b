"""Expectations over the process, integrated and not sampled, so that probabilities have derivatives too.

A probe looks at a person in a few years. In each it asks for nothing (a factor of 1), for zero earnings (1 if
so, or else 0), or for positive earnings (exp(i w log Y) if so, or else 0). The expectation of that product
splits into the characteristic functions of eps and of (alpha, beta), and an integral over z, through which
nonemployment ties the years together. That integral runs on a grid, and steps between years in frequencies.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from hetinc.models.gkos.process import (
    Parameters,
    decades,
    mean_profile,
    persistent_shock,
    spell_chance,
    transitory_shock,
)

ANY, ZERO, POSITIVE = range(3)
MAX_LAM = 5.0
_SERIES_TERMS = 30  # enough up to MAX_LAM
_HALF_WIDTH = 6.5  # of the grid, in the largest deviation that z has at any age
_POINTS_AN_AGE = 16


class Probes(NamedTuple):
    """The same questions, put over several spans of years.

    Attributes:
        offsets: the years after the first at which each span looks.
        kinds: ANY, ZERO or POSITIVE, in each of those years. frequencies: w, which is zero unless POSITIVE.
    """

    offsets: Int[np.ndarray, "spans years"]
    kinds: Int[np.ndarray, "probes years"]
    frequencies: Float[np.ndarray, "spans probes years"]


def expectations(
    p: Parameters, groups: list[Probes], centre: ArrayLike, points: int
) -> list[Complex[Array, "spans probes ages"]]:
    """Each probe's expectation by the age at which it starts, with log Y measured from `centre`.

    The integral over z is smooth in age, so it is taken at one age for every 16 `points`, and interpolated.
    """
    z, frequencies, density = _marginals(p, points)
    found = []
    for probes in groups:
        starts = [_nodes(p.ages - span[-1], p.ages, points // _POINTS_AN_AGE) for span in probes.offsets]
        nodes, spread = (np.stack(part) for part in zip(*starts, strict=True))
        longest = int(np.diff(probes.offsets, prepend=0).max())
        integral: Callable = partial(_over_z, p, z, frequencies, probes.kinds, longest)
        over_z = jax.vmap(integral)(probes.offsets, probes.frequencies, nodes, density[nodes])
        found.append(over_z @ spread * _apart_from_z(p, probes, centre))
    return found


def _nodes(starts: int, ages: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The ages nearest to Chebyshev's nodes, and the polynomial from them to each of the first `starts`."""
    nodes = np.round((starts - 1) * (1 - np.cos(np.linspace(0, np.pi, size))) / 2).astype(int)
    basis = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, starts), len(set(nodes)) - 1)
    return nodes, np.pad((basis @ np.linalg.pinv(basis[nodes])).T, ((0, 0), (0, ages - starts)))


def _marginals(p: Parameters, points: int) -> tuple[Array, Array, Float[Array, "ages points"]]:
    """A grid for z, the frequencies that it resolves, and the chance of each point at each age."""
    eta, decay = persistent_shock(p), jnp.cumprod(jnp.append(1.0, jnp.full(p.ages, p.rho)))
    variance = (decay[1:] * p.sd_z0) ** 2 + eta.variance * jnp.cumsum(decay[:-1] ** 2)
    step = 2 * _HALF_WIDTH * jnp.sqrt(jnp.maximum(variance[0], variance[-1])) / points
    cycles = jnp.asarray(np.fft.fftfreq(points))
    z, frequencies = step * points * cycles, 2 * np.pi * cycles / step
    shocks = jax.lax.scan(
        lambda product, factor: (product * factor,) * 2,
        jnp.ones(points, complex),
        eta.characteristic(jnp.outer(decay[:-1], frequencies)),
    )[1]
    characteristic = shocks * jnp.exp(-((p.sd_z0 * jnp.outer(decay[1:], frequencies)) ** 2) / 2)
    return z, frequencies, jnp.fft.fft(characteristic).real / points


def _over_z(
    p: Parameters,
    z: Array,
    grid_frequencies: Array,
    kinds: np.ndarray,
    longest: int,
    offsets: Int[Array, " years"],
    frequencies: Float[Array, "probes years"],
    starts: Int[Array, " nodes"],
    density: Float[Array, "nodes points"],
) -> Complex[Array, "probes nodes"]:
    """E of the product of exp(i w z) and of nonemployment's factors, from the last year back to the first.

    Given z, the rest of the product has the mean `envelope(z) * exp(i carrier z)`. The envelope is smooth.
    """
    eta = persistent_shock(p)
    at_work = jnp.where(kinds == ZERO, 0.0, 1.0)
    in_spell = jnp.select(
        [kinds == ZERO, kinds == POSITIVE], [jnp.exp(-p.lam), _part_year(p.lam, frequencies)], 1.0
    )

    def factor(year: int) -> Array:
        chance = spell_chance(p, decades(starts + offsets[year])[:, None], z[None])
        return (in_spell - at_work)[:, year, None, None] * chance[None] + at_work[:, year, None, None]

    envelope, carrier = factor(-1), frequencies[:, -1]
    for year in reversed(range(kinds.shape[1] - 1)):
        lag = offsets[year + 1] - offsets[year]

        def add_shock(state: tuple[Array, Array], due: Array, carrier: Array = carrier) -> tuple:
            decay, product = state
            shock = eta.characteristic(decay * (carrier[:, None] + grid_frequencies[None]))
            return (jnp.where(due, decay * p.rho, decay), jnp.where(due, product * shock, product)), None

        start = jnp.ones(()), jnp.ones((len(kinds), len(z)), complex)
        decay, shocks = jax.lax.scan(add_shock, start, jnp.arange(longest) < lag)[0]
        waves = jnp.exp(1j * decay * jnp.outer(grid_frequencies, z)) / len(z)
        envelope = factor(year) * ((jnp.fft.fft(envelope) * shocks[:, None]) @ waves)
        carrier = frequencies[:, year] + decay * carrier
    return jnp.sum(envelope * density[None] * jnp.exp(1j * jnp.outer(carrier, z))[:, None], axis=-1)


def _part_year(lam: float | Array, frequency: Array) -> Array:
    """E (1 - nu)^(i frequency) in a spell, counting zero for one that lasts the year: a series in lam."""
    order = np.arange(_SERIES_TERMS)
    powers = jnp.cumprod(jnp.append(lam, lam / order[1:]))
    return jnp.exp(-lam) * (1 / jnp.add(*jnp.broadcast_arrays(order + 1, 1j * frequency[..., None]))) @ powers


def _apart_from_z(p: Parameters, probes: Probes, centre: ArrayLike) -> Array:
    t = decades(probes.offsets[:, :, None] + np.arange(p.ages)[None, None])
    w = probes.frequencies
    level, slope = p.sd_alpha * w.sum(axis=-1, keepdims=True), p.sd_beta * (w @ t)
    variance = level**2 + slope**2 + 2 * p.corr_alpha_beta * level * slope
    transitory = transitory_shock(p).characteristic(w).prod(axis=-1, keepdims=True)
    return transitory * jnp.exp(1j * (w @ (mean_profile(p, t) - centre)) - variance / 2)
