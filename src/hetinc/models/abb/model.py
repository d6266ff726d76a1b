"""What given parameters imply: eta as a Markov chain, its persistence and skewness, and simulated lives.

Eta is the persistent component of log income, eps the transitory one, and zeta the fixed effect. The "rank"
of a value is the share of its distribution that lies below it. Nothing here uses data: the likelihood is in
`filtering.py`.

`parameters.initial`, `.persistent` and `.transitory` give the distributions of eta in a household's first
wave, of eta given its last value, and of eps. Their method `quantile` takes the logit of a rank.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hetinc.models.abb.parameters import Parameters
from hetinc.numerics.markov import MarkovChain
from hetinc.numerics.sizes import require_size

RANKS = np.arange(1, 12) / 12  # at which persistence is reported, for both past eta and the shock
POINTS = 80  # the default number of cells in the grid of eta
MAX_POINTS = 400
_MIN_POINTS = 20
_RANKING_POINTS = 40  # cells enough to find the quantiles of eta
# In units of `Parameters.scale`: where the grid ends, and where its cells begin to widen.
_GRID_END = 6.0
_GRID_CORE = 1.2


class Cohorts(NamedTuple):
    """The age structure of a population, which determines the distribution in which eta is ranked.

    Attributes:
        age: the ages, in runs that are one wave apart.
        entering: the share of the households at each age that are in their first wave. These draw eta from
            its initial distribution, and the others carry it on from the age before.
        share: each age's share of the population. The shares sum to one.
    """

    age: Float[ArrayLike, " ages"]
    entering: Float[ArrayLike, " ages"]
    share: Float[ArrayLike, " ages"]


class Surfaces(NamedTuple):
    """The persistence, dispersion and skewness of the persistent component eta, at the mean age.

    Q(u | eta) is the quantile at rank u of this wave's eta, given the last wave's. Every axis runs over the
    11 ranks 1/12, 2/12, ..., 11/12.

    Attributes:
        eta: the last wave's eta at each rank of its distribution.
        persistence: the derivative of Q(u | eta) in eta. A row is a rank of past eta, and a column a rank u.
        dispersion: Q(11/12) - Q(1/12), at each rank of past eta.
        skewness: (Q(11/12) + Q(1/12) - 2 Q(1/2)) / dispersion, at each rank of past eta. This Kelley-type
            measure lies between -1 and 1.
    """

    eta: Float[Array | np.ndarray, "11"]
    persistence: Float[Array | np.ndarray, "11 11"]
    dispersion: Float[Array | np.ndarray, "11"]
    skewness: Float[Array | np.ndarray, "11"]


class Lives(NamedTuple):
    """Simulated residual log income, with a row for each household and a column for each age of its life.

    Attributes:
        persistent: the persistent component eta, plus the household's fixed effect zeta if there is one.
        transitory: the transitory component eps.
    """

    persistent: Float[Array, "households ages"]
    transitory: Float[Array, "households ages"]


def grid(points: int = POINTS) -> np.ndarray:
    """The `points + 1` edges of the cells into which eta is divided, in units of `Parameters.scale`.

    They are the sinh of evenly spaced numbers, so cells are narrow near zero and wide in the tails.
    """
    require_size("points", points, _MIN_POINTS, MAX_POINTS)
    return _GRID_CORE * np.sinh(np.arcsinh(_GRID_END / _GRID_CORE) * np.linspace(-1, 1, points + 1))


def cell_centres(edges: Array) -> Array:
    """The midpoint of each cell of the grid."""
    return (edges[1:] + edges[:-1]) / 2


def cell_probabilities(
    parameters: Parameters, age: ArrayLike, edges: Array
) -> tuple[Float[Array, " points"], Float[Array, "points points"]]:
    """The initial distribution and the transition matrix of eta at one `age`, on the grid with these `edges`.

    Each probability is a difference of the CDF at two edges. The outer cells take all that lies beyond them.

    Returns:
        The probability of each cell in a household's first wave, and a matrix whose entry (i, j) is the
        probability of cell j when the last wave's eta was at the centre of cell i.
    """
    initial = parameters.initial(age)
    transition = parameters.persistent(cell_centres(edges)[:, None], age)
    initial_cdf = initial.cdf(edges[1:-1])
    transition_cdf = transition.cdf(edges[None, 1:-1])
    return jnp.diff(initial_cdf, prepend=0.0, append=1.0), jnp.diff(transition_cdf, prepend=0.0, append=1.0)


def solve(parameters: Parameters, points: int = POINTS) -> MarkovChain:
    """Discretise the persistent component eta as a Markov chain whose transition matrix depends on age.

    As in Tauchen's method, the states are the centres of cells, and a transition probability is the
    conditional probability of landing in a cell. The cells span six times `parameters.scale` on each side of
    zero. The chain leaves out the transitory component, the age profile and the fixed effect.

    Args:
        parameters: the income process.
        points: the number of states, from 20 to 400.

    Returns:
        A `MarkovChain` over `parameters.ages`. Its `states` have the shape (ages, points), its `transitions`
        the shape (ages - 1, points, points) with a row for the current state, and `initial` holds the
        probabilities at the first age.

    Example:
        >>> hetinc.abb.solve(hetinc.abb.Parameters(), points=20).transitions.shape
        (18, 20, 20)
    """
    edges = parameters.scale * jnp.asarray(grid(points))
    ages = parameters.ages
    initial, transitions = jax.vmap(lambda age: cell_probabilities(parameters, age, edges))(ages)
    return MarkovChain(jnp.tile(cell_centres(edges), (len(ages), 1)), transitions[1:], initial[0])


def moments(parameters: Parameters, cohorts: Cohorts | None = None) -> Surfaces:
    """Compute the persistence, dispersion and skewness of the persistent component, by rank.

    Let Q(u | eta) be the quantile at rank u of this wave's eta, given the last wave's. Then::

        persistence(eta, u) = dQ(u | eta) / d eta

    In an AR(1) this is the autoregressive coefficient, whatever eta and u are. It is evaluated at the mean
    age, and at the ranks 1/12 to 11/12 of both u and past eta. The distribution of past eta is found by
    iterating a Markov chain over age and pooling the ages.

    Args:
        parameters: the income process.
        cohorts: the population in which past eta is ranked. A fit uses the ages of its sample. The default is
            one cohort that enters at the first age, with equal weight on each of `parameters.ages`.

    Returns:
        `Surfaces`, whose `persistence` is 11 by 11, with a row for each rank of past eta and a column for
        each rank of the shock. Its `eta`, `dispersion` and `skewness` have an entry for each rank of past
        eta.

    Example:
        >>> surfaces = hetinc.abb.moments(hetinc.abb.Parameters())
        >>> bool(surfaces.persistence[0, -1] < surfaces.persistence[0, 0])
        True
    """
    if cohorts is None:
        ages = parameters.ages
        cohorts = Cohorts(ages, 1.0 * (ages == ages[0]), np.full(len(ages), 1 / len(ages)))
    edges = parameters.scale * jnp.asarray(grid(_RANKING_POINTS))

    def next_age(probabilities: Array, cohort: Cohorts) -> tuple[Array, Array]:
        """The distribution of eta at this age, and its contribution to the pooled distribution."""
        initial, transitions = cell_probabilities(parameters, cohort.age, edges)
        entering = jnp.asarray(cohort.entering)
        probabilities = entering * initial + (1 - entering) * (probabilities @ transitions)
        return probabilities, jnp.asarray(cohort.share) * probabilities

    _, by_age = jax.lax.scan(next_age, jnp.zeros(_RANKING_POINTS), cohorts)
    eta = jnp.interp(RANKS, jnp.cumsum(by_age.sum(axis=0)), edges[1:])

    def conditional_quantiles(eta: Array) -> Array:
        law = parameters.persistent(eta[:, None], parameters.mean_age)
        return law.quantile(scipy.special.logit(RANKS)[None])

    quantiles, persistence = jax.jvp(conditional_quantiles, (eta,), (jnp.ones_like(eta),))
    low, median, high = quantiles[:, ::5].T  # at the ranks 1/12, 6/12 and 11/12
    dispersion = high - low
    skewness = (high + low - 2 * median) / dispersion
    return Surfaces(eta, persistence, dispersion, skewness)


def simulate(parameters: Parameters, key: PRNGKeyArray, households: int) -> Lives:
    """Simulate the persistent and transitory components of log income over whole lives.

    Every household starts at the first age. Its log income is the sum of the two components and
    `parameters.mean_log_income(parameters.ages)`.

    Args:
        parameters: the income process.
        key: a JAX random key. The same key with `sd_fixed` set to zero gives the same eta and eps, without
            the fixed effect.
        households: the number of lives.

    Returns:
        `Lives`, whose `persistent` (which includes any fixed effect) and `transitory` have the shape
        (households, ages).
    """
    ages = parameters.ages
    entering = np.broadcast_to((ages == ages[0])[:, None], (len(ages), households))
    persistent, transitory = draw(parameters, key, ages, entering)
    return Lives(persistent.T, transitory.T)


def draw(parameters: Parameters, key: PRNGKeyArray, ages: ArrayLike, entering: ArrayLike) -> Array:
    """Draw the components of income by evaluating their quantile functions at standard logistic draws.

    Args:
        parameters: the income process.
        key: a JAX random key.
        ages: the age at each step.
        entering: booleans of shape (ages, lanes). A lane is a column that holds one household after another.
            Where this is true, a new household takes the lane, with a new fixed effect and an initial eta.

    Returns:
        An array of shape (2, ages, lanes), which holds zeta + eta and then eps.
    """

    def wave(before: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        zeta, eta = before
        age, is_new, new_zeta, (persistent_shock, transitory_shock) = now
        initial = parameters.initial(age)
        transition = parameters.persistent(eta, age)
        eta = jnp.where(is_new, initial.quantile(persistent_shock), transition.quantile(persistent_shock))
        zeta = jnp.where(is_new, new_zeta, zeta)
        eps = parameters.transitory(age).quantile(transitory_shock)
        return (zeta, eta), jnp.stack([zeta + eta, eps])

    steps, lanes = np.shape(entering)
    shocks = jax.random.logistic(key, (steps, 2, lanes))
    effects = jnp.asarray(parameters.sd_fixed) * jax.random.normal(jax.random.fold_in(key, 1), (steps, lanes))
    by_age = (jnp.asarray(ages), jnp.asarray(entering), effects, shocks)
    _, components = jax.lax.scan(wave, (jnp.zeros(lanes), jnp.zeros(lanes)), by_age)
    return components.swapaxes(0, 1)
