"""The process on a grid, its persistence and skewness by rank, and simulated lives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hetinc.models.abb.parameters import Parameters
from hetinc.numerics.markov import MarkovChain
from hetinc.numerics.sizes import require_size

RANKS = np.arange(1, 12) / 12
POINTS, MAX_POINTS = 80, 400
_RANKING_POINTS = 40  # enough for the quantiles of eta
_REACH, _CORE = 6.0, 1.2  # in units of `scale`: the grid's ends, and where its cells begin to widen


class Cohorts(NamedTuple):
    """The households among whom eta is ranked, at each of some ages that are a wave apart.

    Attributes:
        entering: the share of those at each age who are in their first wave.
        share: each age's share of all households and waves.
    """

    age: Float[ArrayLike, " ages"]
    entering: Float[ArrayLike, " ages"]
    share: Float[ArrayLike, " ages"]


class Surfaces(NamedTuple):
    """At the mean age, and at ranks 1/12 to 11/12.

    Attributes:
        eta: the last wave's eta at each rank.
        persistence: the derivative of this wave's eta in that, by its rank and then the shock's.
        dispersion, skewness: Q(11/12) - Q(1/12) of this wave's eta, and its Kelley-type skewness.
    """

    eta: Float[Any, "11"]
    persistence: Float[Any, "11 11"]
    dispersion: Float[Any, "11"]
    skewness: Float[Any, "11"]


class Lives(NamedTuple):
    """The two parts of residual log income, at each of `Parameters.ages`.

    Attributes:
        persistent: eta plus the household's fixed effect zeta, if the process has one.
        transitory: eps.
    """

    persistent: Float[Array, "households ages"]
    transitory: Float[Array, "households ages"]


def grid(points: int = POINTS) -> np.ndarray:
    """The edges of the cells of eta, in units of `scale`."""
    require_size("points", points, 20, MAX_POINTS)
    return _CORE * np.sinh(np.arcsinh(_REACH / _CORE) * np.linspace(-1, 1, points + 1))


def centres(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def cell_probabilities(
    parameters: Parameters, age: ArrayLike, edges: Array
) -> tuple[Float[Array, " points"], Float[Array, "points points"]]:
    """The chance of each cell at `age`: in a first wave, and from each cell of the wave before.

    The two outer cells take all that lies beyond them.
    """
    laws = parameters.initial(age), parameters.persistent(centres(edges)[:, None], age)
    first, later = laws[0].cdf(edges[1:-1]), laws[1].cdf(edges[None, 1:-1])
    return jnp.diff(first, prepend=0.0, append=1.0), jnp.diff(later, prepend=0.0, append=1.0)


def solve(parameters: Parameters, points: int = POINTS) -> MarkovChain:
    """Eta as a Markov chain over `parameters.ages`, on a grid like the likelihood's.

    The chain leaves out the fixed effect, which is independent of it.
    """
    edges, ages = parameters.scale * jnp.asarray(grid(points)), parameters.ages
    initial, transitions = jax.vmap(lambda age: cell_probabilities(parameters, age, edges))(ages)
    return MarkovChain(jnp.tile(centres(edges), (len(ages), 1)), transitions[1:], initial[0])


def moments(parameters: Parameters, cohorts: Cohorts | None = None) -> Surfaces:
    """Persistence, dispersion and skewness by rank among `cohorts`: by default, one over all its ages."""
    if cohorts is None:
        ages = parameters.ages
        cohorts = Cohorts(ages, 1.0 * (ages == ages[0]), np.full(len(ages), 1 / len(ages)))
    edges = parameters.scale * jnp.asarray(grid(_RANKING_POINTS))

    def older(mass: Array, cohort: Any) -> tuple[Array, Array]:
        initial, transitions = cell_probabilities(parameters, cohort.age, edges)
        mass = cohort.entering * initial + (1 - cohort.entering) * (mass @ transitions)
        return mass, cohort.share * mass

    pooled = jax.lax.scan(older, jnp.zeros(_RANKING_POINTS), cohorts)[1].sum(axis=0)
    eta = jnp.interp(RANKS, jnp.cumsum(pooled), edges[1:])

    def quantiles(eta: Array) -> Array:
        law = parameters.persistent(eta[:, None], parameters.mean_age)
        return law.quantile(scipy.special.logit(RANKS)[None])

    values, persistence = jax.jvp(quantiles, (eta,), (jnp.ones_like(eta),))
    low, middle, high = values[:, ::5].T
    return Surfaces(eta, persistence, high - low, (high + low - 2 * middle) / (high - low))


def simulate(parameters: Parameters, key: PRNGKeyArray, households: int) -> Lives:
    """Whole lives. Log income is their two parts plus `parameters.mean_log_income(parameters.ages)`.

    The same key with `sd_fixed` set to zero gives the same eta and eps, without the fixed effect.
    """
    ages = parameters.ages
    entering = np.broadcast_to((ages == ages[0])[:, None], (len(ages), households))
    persistent, transitory = draw(parameters, key, ages, entering)
    return Lives(persistent.T, transitory.T)


def draw(parameters: Parameters, key: PRNGKeyArray, ages: ArrayLike, entering: ArrayLike) -> Array:
    """Zeta + eta, and eps, each by age and lane. A new household takes over a lane where `entering` holds."""

    def wave(before: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        zeta, eta = before
        age, new, effect, (shock, transitory_shock) = now
        first, later = parameters.initial(age), parameters.persistent(eta, age)
        eta = jnp.where(new, first.quantile(shock), later.quantile(shock))
        zeta = jnp.where(new, effect, zeta)
        eps = parameters.transitory(age).quantile(transitory_shock)
        return (zeta, eta), jnp.stack([zeta + eta, eps])

    size, lanes = np.shape(entering)
    shocks = jax.random.logistic(key, (size, 2, lanes))
    effects = jnp.asarray(parameters.sd_fixed) * jax.random.normal(jax.random.fold_in(key, 1), (size, lanes))
    waves = jnp.asarray(ages), jnp.asarray(entering), effects, shocks
    return jax.lax.scan(wave, (jnp.zeros(lanes), jnp.zeros(lanes)), waves)[1].swapaxes(0, 1)
