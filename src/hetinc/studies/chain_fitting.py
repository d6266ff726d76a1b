"""Fitting a small stationary chain to the annual moments of a process.

Log income in the chain is the sum of a *slow* part and a *fast* part, each with a few states. Both move in
continuous time, at *rates* per period, so the transition matrix is the exponential of a generator and is
valid for any period. A *draft* is a first such chain, which `chain_processes` takes from the process. Few
states cannot keep its moments, so the draft is then adjusted, as little as will bring them back.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Scalar

from hetinc.lifecycle.chains import PERIODS_A_YEAR, StationaryChain
from hetinc.models.growth_statistics import Statistic
from hetinc.numerics import Quadrature
from hetinc.numerics.markov import stationary_distribution
from hetinc.runtime.programs import brief_program
from hetinc.studies.chain_sums import annual_statistics, floored

NO_WORK = -20.0  # the fast part in a year without work, before any floor
_BINS_WHILE_FITTING = 1024
_BINS_FOR_REPORT = 16_384
# Shares are step functions of the states, so their edges are smoothed, and less in each round of the search.
_BLURS = (0.35, 0.12, 0.05)
_NO_BLUR = 1e-9
_STEPS_A_ROUND = 60
_SQUARINGS = 26  # in a matrix exponential
_LIFETIMES_OF_DIFFERENCES = 6  # after so many, the slowest rate of decay is nearly all that is left
_LEAST_RATE = 1e-9  # between any two states, so that the stationary distribution is unique
_LARGEST_ADJUSTMENT = 8.0  # in the units below
# The size of each kind of adjustment that costs as much as missing one moment by its tolerance.
_SPREAD_UNIT = 0.5
_SPEED_UNIT = 1.0
_SHIFT_UNIT = 0.25  # in standard deviations of log income
_TILT_UNIT = 0.5


class Draft(NamedTuple):
    """A chain of two parts. The diagonals of the rates are ignored.

    Attributes:
        slow, fast: the states of each part, in logs.
        slow_rates: the rates of moving between the slow states.
        fast_rates: those between the fast states, in each slow state.
        newborn: the joint distribution of the two at birth.
    """

    slow: Float[np.ndarray, " slow"]
    fast: Float[np.ndarray, " fast"]
    slow_rates: Float[np.ndarray, "slow slow"]
    fast_rates: Float[np.ndarray, "slow fast fast"]
    newborn: Float[np.ndarray, "slow fast"]


class Targets(eqx.Module):
    """What a chain should match, and the terms on which it does.

    Attributes:
        statistics: the moments. The arrays have one more entry, which is the share of years without work.
        values: their values in the process.
        tolerances: the gap in each that counts as one unit of misfit. It is infinite for one not matched.
        period: `"year"` or `"quarter"`.
        death: the yearly probability of death.
        floor: the least income, as a share of the mean.
        least_rate: the rate per period at which every difference between states should fade, or zero.
        keeps_form: whether the fit may only rescale each part's states and rates, and not move single ones.
    """

    statistics: tuple[Statistic, ...] = eqx.field(static=True)
    values: Float[np.ndarray, " moments"]
    tolerances: Float[np.ndarray, " moments"]
    period: str = eqx.field(static=True)
    death: Float[np.ndarray, ""]
    floor: Float[np.ndarray, ""]
    least_rate: Float[np.ndarray, ""] = eqx.field(default_factory=lambda: np.zeros(()))
    keeps_form: bool = eqx.field(default=False, static=True)

    @property
    def scales(self) -> Float[Array, " moments"]:
        """What a gap is relative to: the moment itself, but at least 1 for skewness, which may be zero."""
        least = [1.0 if statistic.kind == "skew" else 1e-3 for statistic in self.statistics]
        return jnp.maximum(jnp.abs(self.values), np.array([*least, 1e-3]))


class _Adjustment(NamedTuple):
    """Changes to a draft: to each part's log spread and speed, to its states, and to its log rates."""

    spread: Float[ArrayLike, " 2"]
    speed: Float[ArrayLike, " 2"]
    slow_shift: Float[ArrayLike, " slow"]
    fast_shift: Float[ArrayLike, " fast"]
    slow_tilt: Float[ArrayLike, "slow slow"]
    fast_tilt: Float[ArrayLike, "fast fast"]


class _Joined(NamedTuple):
    """The two parts as one chain, with the generator of survivors and that of the whole population."""

    log_income: Float[Array, " states"]
    of_survivors: Float[Array, "states states"]
    of_population: Float[Array, "states states"]
    stationary: Float[Array, " states"]


def fitted_chain(draft: Draft, targets: Targets) -> tuple[StationaryChain, Float[np.ndarray, " moments"]]:
    """Adjust a draft to its targets, and return the chain with its moments.

    The search minimises the sum of the squared gaps, each over its tolerance, and of the squared adjustments.
    The second sum picks one of the many chains that would match so few moments: the nearest to the draft.
    """
    x = np.zeros(sum(part.size for part in jax.tree.leaves(_no_adjustment(draft))))
    has_shares = any(statistic.kind == "share" for statistic in targets.statistics)
    for blur in _BLURS if has_shares else _BLURS[:1]:
        x = scipy.optimize.minimize(
            lambda x, blur: jax.device_get(_misfit_and_gradient(x, draft, targets, blur)),
            x,
            args=(np.asarray(blur),),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(-_LARGEST_ADJUSTMENT, _LARGEST_ADJUSTMENT),
            options={"maxiter": _STEPS_A_ROUND, "maxcor": 30, "ftol": 1e-6},
        ).x
    joined, moments = jax.device_get(_joined_and_moments(x, draft, targets))
    return _as_chain(joined, targets), moments


def _no_adjustment(draft: Draft) -> _Adjustment:
    slow, fast = draft.newborn.shape
    return _Adjustment(*map(np.zeros, [2, 2, slow, fast, (slow, slow), (fast, fast)]))


def _joined(x: Array, draft: Draft, targets: Targets) -> _Joined:
    """Apply the adjustments in the vector `x`. The state (i, j) of the two parts is number i * fast + j."""
    change = ravel_pytree(_no_adjustment(draft))[1](x)
    spread = jnp.exp(_SPREAD_UNIT * change.spread)
    speed = jnp.exp(_SPEED_UNIT * change.speed)
    shift = 0.0 if targets.keeps_form else _SHIFT_UNIT * jnp.sqrt(targets.values[0])
    tilt = 0.0 if targets.keeps_form else _TILT_UNIT
    slow = spread[0] * draft.slow + shift * change.slow_shift
    fast = jnp.where(draft.fast == NO_WORK, NO_WORK, spread[1] * draft.fast + shift * change.fast_shift)
    slow_rates = speed[0] * draft.slow_rates * jnp.exp(tilt * change.slow_tilt)
    fast_rates = speed[1] * draft.fast_rates * jnp.exp(tilt * change.fast_tilt)[None]

    stay = np.eye(draft.newborn.size)
    rates = jnp.kron(slow_rates, np.eye(len(fast))) + jax.scipy.linalg.block_diag(*fast_rates) + _LEAST_RATE
    rates *= 1 - stay
    of_survivors = rates - jnp.diag(rates.sum(axis=1))
    death_rate = -jnp.log1p(-targets.death) / PERIODS_A_YEAR[targets.period]
    of_population = of_survivors + death_rate * (draft.newborn.reshape(1, -1) - stay)
    stationary = stationary_distribution(stay + of_population)
    log_income = floored((slow[:, None] + fast[None]).ravel(), stationary, targets.floor)
    return _Joined(log_income, of_survivors, of_population, stationary)


def _moments(joined: _Joined, draft: Draft, targets: Targets, bins: int, blur: ArrayLike) -> Array:
    """The chain's counterparts of `targets.values`."""
    one_draw = Quadrature(joined.log_income[:, None], jnp.ones((len(joined.log_income), 1)))
    statistics = annual_statistics(
        targets.statistics,
        one_draw,
        _exponential(joined.of_survivors),
        joined.stationary,
        periods=PERIODS_A_YEAR[targets.period],
        size=bins,
        blur=blur,
    )
    by_fast_state = joined.stationary.reshape(draft.newborn.shape).sum(axis=0)
    return jnp.append(statistics, by_fast_state @ (draft.fast == NO_WORK).astype(float))


def _slowness(joined: _Joined, targets: Targets) -> Scalar:
    """How far the chain's slowest rate is below `least_rate`, in hundredths of that rate.

    No annual moment sees the difference, but a solver that iterates on a distribution does. After t periods,
    the trace of the transition matrix is 1 plus the sum of exp(-rate t) over the chain's rates of decay.
    """
    is_wanted = targets.least_rate > 0
    periods = _LIFETIMES_OF_DIFFERENCES / jnp.where(is_wanted, targets.least_rate, 1.0)
    left = jnp.trace(_exponential(periods * joined.of_population)) - 1
    shortfall = 1 + jnp.log(jnp.maximum(left, 1e-6)) / _LIFETIMES_OF_DIFFERENCES
    return 100 * is_wanted * jnp.maximum(shortfall, 0.0)


@brief_program
def _misfit_and_gradient(x: Array, draft: Draft, targets: Targets, blur: Array) -> tuple[Scalar, Array]:
    def misfit(x: Array) -> Scalar:
        joined = _joined(x, draft, targets)
        moments = _moments(joined, draft, targets, _BINS_WHILE_FITTING, blur)
        gaps = (moments - targets.values) / targets.scales / targets.tolerances
        # Beyond a few tolerances the cost grows linearly, so that one hopeless moment cannot spoil the rest.
        return jnp.sum(18 * (jnp.sqrt(1 + (gaps / 3) ** 2) - 1)) + x @ x + _slowness(joined, targets) ** 2

    return jax.value_and_grad(misfit)(x)


@brief_program
def _joined_and_moments(x: Array, draft: Draft, targets: Targets) -> tuple[_Joined, Array]:
    joined = _joined(x, draft, targets)
    return joined, _moments(joined, draft, targets, _BINS_FOR_REPORT, _NO_BLUR)


def _exponential(generator: Float[Array, "states states"]) -> Float[Array, "states states"]:
    """The matrix exponential, by squaring that of a short step. JAX's own takes far longer to compile."""
    step = generator / 2**_SQUARINGS
    short = jnp.eye(len(step)) + step + step @ step / 2
    transitions, _ = jax.lax.scan(lambda matrix, _: (matrix @ matrix, None), short, length=_SQUARINGS)
    return transitions


def _as_chain(joined: _Joined, targets: Targets) -> StationaryChain:
    """Sort the states by income, scale it to a mean of 1, and clear the probabilities of rounding error."""

    def probabilities(weights: np.ndarray) -> np.ndarray:
        weights = np.maximum(weights, 0.0)
        return weights / weights.sum(axis=-1, keepdims=True)

    order = np.argsort(joined.log_income, kind="stable")
    generator = np.asarray(joined.of_population)[np.ix_(order, order)]
    transitions = probabilities(scipy.linalg.expm(generator))
    stationary = probabilities(np.asarray(joined.stationary)[order])
    death = float(1 - (1 - targets.death) ** (1 / PERIODS_A_YEAR[targets.period]))
    newborn = stationary
    if death:  # they are born within the period, and may have moved by its end
        of_survivors = scipy.linalg.expm(np.asarray(joined.of_survivors)[np.ix_(order, order)])
        newborn = probabilities(transitions[0] - (1 - death) * of_survivors[0])
    income = np.exp(np.asarray(joined.log_income)[order])
    return StationaryChain(
        income / (stationary @ income), transitions, stationary, generator, newborn, targets.period, death
    )
