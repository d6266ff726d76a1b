"""The stationary form of each income process: its annual moments, and drafts of small chains for it.

A draft is a chain of a slow and a fast part, which `chain_fitting` adjusts. Fixed differences between
households join the slow part, since a chain that never mixes them has no single stationary distribution.
Whatever changes with age is held at its value in mid-life. With `death`, newborns replace the dead, and
moments of changes are those of survivors, as in a panel.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float

from hetinc.errors import InputError
from hetinc.lifecycle.chains import PERIODS_A_YEAR, LongRun, long_run_chain, normal_nodes
from hetinc.messages import Message
from hetinc.models import abb, gkos, income_process, kmv
from hetinc.models.gkos import process as gkos_process
from hetinc.models.gkos.chain import transitory_outcomes
from hetinc.models.growth_statistics import Statistic, eight_statistics
from hetinc.models.income_process.model import covariance_parts
from hetinc.models.kmv.histories import histories
from hetinc.models.kmv.model import MomentSet
from hetinc.models.kmv.synthetic import simulated
from hetinc.models.synthetic import require_variances
from hetinc.numerics import Quadrature, gauss_hermite
from hetinc.runtime.programs import brief_program
from hetinc.studies.chain_fitting import NO_WORK, Draft, Targets
from hetinc.studies.chain_lumping import lumped, lumped_rates, rate_for
from hetinc.studies.chain_sums import annual_statistics, floored

# Tolerances, as relative gaps: for variances, for the other moments that a fit matches, and for the rest.
_TIGHT, _USUAL, _LOOSE = 0.01, 0.015, 0.05
_VARIANCES = tuple(Statistic("var", span) for span in (0, 1, 5, 10))
_KURTOSES = tuple(Statistic("kurt", span) for span in (0, 1, 5))
_SKEWNESSES = tuple(Statistic("skew", span) for span in (0, 1))
_KMV_POINTS = 8192
_KMV_SAMPLE = (20_000, 12)  # the households and periods that are simulated for a draft
_BRISK_RATE = 0.002  # per period. At this rate of mixing, 10,000 iterations find a distribution.
_NEARLY_INDEPENDENT = 0.1  # a yearly autocorrelation
_FINE_STATES = 151
_FINE_BINS = 4096
_TYPES = 5
_ABB_DRAWS = 21
_LIFETIMES = 30  # mean lifetimes, beyond which a population with death has no one that counts
_SETTLED = 1.05  # a long-run variance that still grows by more than this factor has no limit
_MORE_THAN_IN_LIFE = 1.5
_RARE = 1e-6  # a probability of a year without work that counts as none

_NEEDS_DEATH = (
    "so inequality grows for ever, and there is no stationary chain without death and rebirth. Give the "
    "yearly probability of death, as in --death 0.05, under which people have worked 20 years on average."
)
_MID_LIFE = Message("chain-at-mid-life", "Risk that changes with age is held at its value in mid-life.")
_FIXED_EFFECT = Message(
    "chain-mixes-types",
    "Fixed differences between households are part of the chain's persistent states, so they fade slowly.",
)
_GROWTH_RATES = Message(
    "chain-without-growth-rates",
    "Households' own growth rates have no stationary form. The chain keeps the differences that they make by "
    "mid-life, and so does the column 'process'. Long changes vary less in both than in the fitted process.",
)


class Options(NamedTuple):
    """The period of the chain, the yearly probability of death, and the floor as a share of mean income."""

    period: str
    death: float
    floor: float


class StationaryForm(NamedTuple):
    """A process with no age. `draft` takes the numbers of slow and of fast states."""

    targets: Targets
    draft: Callable[[int, int], Draft]
    notes: Sequence[Message] = ()
    warnings: Sequence[Message] = ()


class _FineChain(NamedTuple):
    """A yearly process in detail: log income is a normal fixed effect, plus a persistent state, plus a draw.

    The nodes and weights of `draws` have the shape (states, draws).
    """

    sd_fixed: Float[Array, ""]
    persistent: LongRun
    draws: Quadrature


def logit_of_rank(rule: Quadrature) -> Array:
    """log(Phi(x) / (1 - Phi(x))) at each node x, which is how ABB's quantile functions take a rank."""
    return log_ndtr(rule.nodes) - log_ndtr(-rule.nodes)


def kmv_form(p: kmv.Parameters, options: Options, fitted: Sequence[Statistic] = ()) -> StationaryForm:
    """The jump-drift process, which is stationary as it is. `fitted` are the moments of its fit, if any.

    A draft lumps each component's simulated mean over a period. Newborns are like everyone else.
    """
    _refuse_floor("kmv", options)
    matched = (*eight_statistics(), *fitted)
    statistics = tuple(dict.fromkeys([*matched, *_VARIANCES, *_KURTOSES, *_SKEWNESSES]))
    values = _kmv_moments(_as_arrays(p), MomentSet(statistics, histories(_KMV_POINTS)))
    if np.isnan(values).any():
        raise InputError("A chain of kmv needs lambda_1 of at most 0.8, and lambda_2 of at most 0.2.")
    tolerances = [_USUAL if statistic in matched else _LOOSE for statistic in statistics]

    quarters = PERIODS_A_YEAR["quarter"] // PERIODS_A_YEAR[options.period]
    slow_alone = simulated(replace(p, sigma_1=0.0), 0, *_KMV_SAMPLE, quarters=quarters)
    fast_alone = simulated(replace(p, sigma_2=0.0), 0, *_KMV_SAMPLE, quarters=quarters)
    today = np.arange(slow_alone.size).reshape(_KMV_SAMPLE)[:, :-1].ravel()

    def part(sample: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lumps = lumped(sample.ravel(), np.ones(sample.size), size)
        rates = lumped_rates(sample.ravel(), lumps, today, today + 1, np.ones(len(today)))
        return lumps.means, rates, lumps.probabilities

    def draft(slow_size: int, fast_size: int) -> Draft:
        slow, slow_rates, slow_probabilities = part(slow_alone, slow_size)
        fast, fast_rates, fast_probabilities = part(fast_alone, fast_size)
        newborn = np.outer(slow_probabilities, fast_probabilities)
        return Draft(slow, fast, slow_rates, np.tile(fast_rates, (len(slow), 1, 1)), newborn)

    # A persistent jump forgets the past, so differences fade at least as fast as such jumps come.
    least_rate = np.asarray(np.clip(float(p.lambda_2) * quarters, _BRISK_RATE / 20, _BRISK_RATE))
    targets = _targets(statistics, values, tolerances, options)
    return StationaryForm(replace(targets, least_rate=least_rate), draft)


def linear_form(p: income_process.Parameters, options: Options) -> StationaryForm:
    """The linear process with normal shocks, whose variances are averaged over ages and years.

    Without death, the slow part is Rouwenhorst's chain, and only the two parts' variances and
    autocorrelations are fitted. The fast part is on Gauss-Hermite nodes, unless it lasts.
    """
    _refuse_floor("income-process", options)
    require_variances(p, ["v_alpha", "v_beta", "v_z0", "v_eta", "v_eps"])
    rho = float(p.rho)
    if not options.death and abs(rho) >= 1:
        raise InputError(f"rho is {rho:.4g}, {_NEEDS_DEATH}")
    if (1 - options.death) * rho**8 >= 1:  # fourth moments need half of this, and the rest lets them converge
        raise InputError(f"rho is {rho:.4g}, which needs a probability of death above {1 - rho**-8:.2g}.")
    notes = [_FIXED_EFFECT] if p.v_alpha or p.v_beta else []
    warnings = [_GROWTH_RATES] if p.v_beta else []

    middle = (p.ages + 1) / 2
    v_fixed = p.v_alpha + 2 * middle * p.cov_alpha_beta + middle**2 * p.v_beta
    p = replace(p, v_alpha=v_fixed, v_beta=0.0, cov_alpha_beta=0.0, eta_age=np.zeros(4), eps_age=np.zeros(4))
    p = replace(p, v_eta=np.mean(p.v_eta), v_eps=np.mean(p.v_eps))
    life = _linear_parts(p, np.arange(p.ages), 0)
    if options.death:
        age = np.arange(int(_LIFETIMES / options.death))
    else:  # everyone is as if of one age, with the stationary variance
        age = np.arange(1)
        p = replace(p, v_z0=float(np.mean(p.v_eta)) / (1 - rho**2))
    population = (1 - options.death) ** age / np.sum((1 - options.death) ** age)
    longer = replace(p, ages=len(age) + _VARIANCES[-1].span)
    same_year = _linear_parts(longer, age, 0)

    def value(statistic: Statistic) -> float:
        """At each age the distribution is normal, so the population's is a mixture of normals."""
        variance = same_year.total()
        if span := statistic.span:
            variance = variance + _linear_parts(longer, age + span, 0).total()
            variance -= 2 * _linear_parts(longer, age, span).total()
        mean = population @ variance
        return mean if statistic.kind == "var" else 3 * population @ variance**2 / max(mean, 1e-30) ** 2

    statistics = (*_VARIANCES, *_KURTOSES)
    tolerances = [_TIGHT if s.kind == "var" else _LOOSE if options.death else np.inf for s in statistics]
    targets = _targets(statistics, [value(s) for s in statistics], tolerances, options)
    v_slow = v_fixed + population @ same_year.persistent
    warnings += _beyond_life(v_slow, v_fixed + life.persistent.mean())

    periods = PERIODS_A_YEAR[options.period]
    v_fast = same_year.transitory[0]
    next_year = _linear_parts(longer, age, 1)
    fast_autocorrelation = next_year.transitory[0] / v_fast if v_fast else 0.0
    # Where the draft is the process itself, its fast part is left as good as independent over time.
    is_exact = periods == 1 and not v_fixed and not options.death
    fast_rate = rate_for(fast_autocorrelation, 1e-6) if is_exact else rate_for(fast_autocorrelation)
    fine = jax.device_get(_fine_linear(_as_arrays(p), np.asarray(options.death))) if options.death else None

    def draft(slow_size: int, fast_size: int) -> Draft:
        if not v_fast:
            slow_size, fast_size = slow_size * fast_size, 1
        if fine is None:
            autocorrelation = (v_fixed + next_year.persistent[0]) / v_slow if v_slow else 0.0
            slow, slow_rates, newborn = _rouwenhorst_part(slow_size, v_slow, rate_for(autocorrelation))
        else:
            slow, slow_rates, newborn, _ = _slow_part(fine, slow_size)
        if fast_autocorrelation > _NEARLY_INDEPENDENT:  # rare new draws would give its changes heavy tails
            nodes, rates, weights = _rouwenhorst_part(fast_size, 1.0, fast_rate)
        else:
            nodes, weights = map(np.asarray, gauss_hermite(fast_size))
            rates = fast_rate * weights
        fast_rates = np.broadcast_to(rates, (len(slow), fast_size, fast_size))
        # The mean of several independent draws varies less than one does.
        fast = np.sqrt(periods * v_fast) * nodes
        return Draft(slow, fast, slow_rates / periods, fast_rates, np.outer(newborn, weights))

    return StationaryForm(replace(targets, keeps_form=not options.death), draft, notes, warnings)


def abb_form(p: abb.Parameters, options: Options) -> StationaryForm:
    """The nonlinear process of Arellano, Blundell and Bonhomme, if it moves once a year."""
    _refuse_quarters("abb", options)
    if p.period != 1:
        raise InputError(
            f"This abb process moves every {p.period} years and says nothing of the years between, so it has "
            "no stationary yearly chain. Its chain by age has its own period. For a yearly or quarterly one "
            "from such a panel, fit kmv or income-process."
        )
    fine = jax.device_get(_fine_abb(_as_arrays(p), np.asarray(options.death)))
    return _fine_form(fine, options, len(p.ages))


def gkos_form(p: gkos.Parameters, options: Options) -> StationaryForm:
    """The process of Guvenen, Karahan, Ozkan and Song, whose years without work need a floor."""
    _refuse_quarters("gkos", options)
    if not options.death and abs(float(p.rho)) >= 1:
        raise InputError(f"rho is {float(p.rho):.4g}, {_NEEDS_DEATH}")
    fine = jax.device_get(_fine_gkos(_as_arrays(p), np.asarray(options.death)))
    form = _fine_form(fine, options, p.ages)
    return form._replace(warnings=[_GROWTH_RATES, *form.warnings]) if p.sd_beta else form


def _fine_form(fine: _FineChain, options: Options, ages: int) -> StationaryForm:
    """Take the targets from a fine chain, and lump it for the drafts."""
    chain, stationary, growth = fine.persistent
    if not growth < _SETTLED:
        if options.death:
            raise InputError("The process is so explosive that it needs a higher probability of death.")
        raise InputError(f"The persistent component does not revert to a mean, {_NEEDS_DEATH}")
    outcomes = np.asarray(fine.draws.nodes[0])
    probabilities = np.asarray(fine.draws.weights)
    without_work = float(stationary @ probabilities @ (outcomes == NO_WORK))
    if without_work > _RARE and not options.floor:
        raise InputError(
            f"{without_work:.1%} of years have no earnings, and a solver needs income above zero. Give the "
            "least income as a share of the mean, as in --floor 0.1."
        )
    if without_work <= _RARE:
        without_work = 0.0
        outcomes = np.where(outcomes == NO_WORK, 0.0, outcomes)

    statistics = (*_VARIANCES, *_KURTOSES, *_SKEWNESSES)
    values = _fine_statistics(statistics, fine, outcomes, np.asarray(options.floor))
    tolerances = [_TIGHT if statistic.kind == "var" else _USUAL for statistic in statistics]
    targets = _targets(statistics, values, tolerances, options, without_work)

    def draft(slow_size: int, fast_size: int) -> Draft:
        slow, slow_rates, newborn, state_given_slow = _slow_part(fine, slow_size)
        # Outcomes far below the floor are all alike, and should not take up states.
        lowest = np.log(options.floor) - 1 if options.floor else -np.inf
        raised = np.where(outcomes == NO_WORK, NO_WORK, np.maximum(outcomes, lowest))
        lumps = lumped(raised, np.asarray(stationary @ probabilities), fast_size)
        fast = np.where(lumps.means < NO_WORK / 2, NO_WORK, lumps.means)
        fast_given_slow = state_given_slow @ probabilities @ np.eye(len(fast))[lumps.state]
        fast_rates = np.repeat(rate_for(0.0) * fast_given_slow[:, None], len(fast), axis=1)
        return Draft(slow, fast, slow_rates, fast_rates, newborn[:, None] * fast_given_slow)

    def variance(distribution: np.ndarray) -> float:
        return fine.sd_fixed**2 + distribution @ (chain.states - distribution @ chain.states) ** 2

    by_age = [np.asarray(chain.initial)]
    for _ in range(ages - 1):
        by_age.append(by_age[-1] @ chain.transitions)
    warnings = _beyond_life(variance(np.asarray(stationary)), variance(np.mean(by_age, axis=0)))
    return StationaryForm(targets, draft, [_MID_LIFE, *[_FIXED_EFFECT] * bool(fine.sd_fixed)], warnings)


def _slow_part(fine: _FineChain, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Lump the sum of the fixed effect and the persistent state.

    Returns:
        The slow states, their yearly rates, their probabilities at birth, and in each of them the
        distribution of the fine chain's persistent state.
    """
    chain, stationary, _ = fine.persistent
    types = jax.device_get(gauss_hermite(_TYPES))
    values = np.add.outer(fine.sd_fixed * types.nodes, chain.states).ravel()
    weights = np.kron(types.weights, stationary)
    lumps = lumped(values, weights, size)
    flows = weights[:, None] * np.kron(np.eye(_TYPES), chain.transitions)
    today, tomorrow = np.nonzero(flows)
    rates = lumped_rates(values, lumps, today, tomorrow, flows[today, tomorrow])
    newborn = np.bincount(lumps.state, np.kron(types.weights, chain.initial))
    joint = (np.eye(len(newborn))[:, lumps.state] * weights).reshape(len(newborn), _TYPES, -1).sum(axis=1)
    return lumps.means, rates, newborn, joint / joint.sum(axis=1, keepdims=True)


def _rouwenhorst_part(size: int, variance: float, rate: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states, rates and probabilities of Rouwenhorst's chain, with the autocorrelation exp(-rate).

    The state counts how many of `size - 1` switches are on, and each flips at half of `rate`.
    """
    on = np.arange(1, size)
    rates = rate / 2 * (np.diag(on[::-1], 1) + np.diag(on, -1))
    binomial = np.polynomial.polynomial.polypow([0.5, 0.5], size - 1)
    return np.sqrt(variance * (size - 1)) * np.linspace(-1, 1, size), rates, binomial


def _targets(
    statistics: Sequence[Statistic],
    values: Any,
    tolerances: Sequence[float],
    options: Options,
    without_work: float = 0.0,
) -> Targets:
    """Gather the targets, of which the first must be the variance of log income."""
    if not (np.isfinite(values).all() and values[0] > 1e-8):
        raise InputError("These parameters give income no variance, or none that is finite.")
    return Targets(
        tuple(statistics),
        np.append(values, without_work),
        np.append(tolerances, _USUAL),
        options.period,
        np.asarray(options.death),
        np.asarray(options.floor),
    )


def _beyond_life(stationary: float, in_life: float) -> list[Message]:
    """A warning if the persistent variance is far larger in the long run than over a working life."""
    if stationary <= _MORE_THAN_IN_LIFE * in_life:
        return []
    return [
        Message(
            "chain-variance-beyond-life",
            "Persistent income has a variance of {stationary:.3g} in the long run, but of {in_life:.3g} over "
            "a working life. So the chain has more inequality than the data had. A probability of death, or "
            "a higher one, would bring it down.",
            stationary=stationary,
            in_life=in_life,
        )
    ]


def _refuse_floor(model: str, options: Options) -> None:
    if options.floor:
        raise InputError(f"{model} has no years without work, so it takes no floor.")


def _refuse_quarters(model: str, options: Options) -> None:
    if options.period == "quarter":
        raise InputError(f"{model} has no quarterly form. For a quarterly chain, fit kmv or income-process.")


def _as_arrays(parameters: Any) -> Any:
    """As arrays, the parameters are arguments of a compiled program. Python's floats would be constants."""
    return jax.tree.map(partial(np.asarray, dtype=float), parameters)


def _linear_parts(p: income_process.Parameters, age: np.ndarray, lag: int) -> Any:
    """The parts of the covariance of income at each `age` with income `lag` years later."""
    return jax.device_get(_covariance_parts(_as_arrays(p), np.zeros(1, int), 0, age, age + lag))


_covariance_parts = brief_program(covariance_parts)
_kmv_moments = brief_program(kmv.moments)


@brief_program
def _fine_linear(p: income_process.Parameters, death: Array) -> _FineChain:
    """The fixed effect and the persistent component of a linear process. It needs no draws."""
    normal = normal_nodes()
    shocks = jnp.sqrt(p.v_eta) * normal.nodes
    first = Quadrature(jnp.sqrt(p.rho**2 * p.v_z0 + p.v_eta) * normal.nodes, normal.weights)
    persistent = long_run_chain(
        first, lambda z: Quadrature(p.rho * z + shocks, normal.weights), death, _FINE_STATES
    )
    return _FineChain(jnp.sqrt(p.v_alpha), persistent, normal)


@brief_program
def _fine_abb(p: abb.Parameters, death: Array) -> _FineChain:
    age = p.ages[len(p.ages) // 2]
    normal = normal_nodes()

    def following(eta: Array) -> Quadrature:
        return Quadrature(p.persistent(eta, age).quantile(logit_of_rank(normal)), normal.weights)

    first = Quadrature(p.initial(p.ages[0]).quantile(logit_of_rank(normal)), normal.weights)
    rule = gauss_hermite(_ABB_DRAWS)
    draws = Quadrature(p.transitory(age).quantile(logit_of_rank(rule)), rule.weights)
    by_state = Quadrature(*(jnp.tile(part, (_FINE_STATES, 1)) for part in draws))
    return _FineChain(
        jnp.asarray(p.sd_fixed), long_run_chain(first, following, death, _FINE_STATES), by_state
    )


@brief_program
def _fine_gkos(p: gkos.Parameters, death: Array) -> _FineChain:
    t = gkos_process.normalised_age(p.ages // 2)
    normal = normal_nodes()

    def following(z: Array) -> Quadrature:
        eta = gkos_process.persistent_shock(p, t, z).quadrature(normal, normal)
        return Quadrature(p.rho * z + eta.nodes, eta.weights)

    persistent = long_run_chain(
        Quadrature(p.sd_z0 * normal.nodes, normal.weights), following, death, _FINE_STATES
    )
    factors, probabilities = transitory_outcomes(p, t[None], persistent.chain.states[None])
    logs = jnp.where(factors > 0, jnp.log(factors), NO_WORK)
    # The loadings of alpha + beta t on two independent normal draws.
    alpha, beta = gkos_process.level_and_slope(p, *jnp.eye(2))
    draws = Quadrature(jnp.tile(logs, (_FINE_STATES, 1)), probabilities[0])
    return _FineChain(jnp.linalg.norm(alpha + beta * t), persistent, draws)


@brief_program
def _fine_statistics(
    statistics: Sequence[Statistic], fine: _FineChain, outcomes: Array, floor: Array
) -> Array:
    """The moments of a fine chain, in which each pair of a type and a persistent state is one state."""
    chain, stationary, _ = fine.persistent
    types = gauss_hermite(_TYPES)
    slow = (fine.sd_fixed * types.nodes[:, None] + chain.states[None]).ravel()
    population = jnp.kron(types.weights, stationary)
    probabilities = jnp.tile(fine.draws.weights, (_TYPES, 1))
    log_income = floored(slow[:, None] + outcomes[None], population[:, None] * probabilities, floor)
    transitions = jnp.kron(jnp.eye(_TYPES), chain.transitions)
    draws = Quadrature(log_income, probabilities)
    return annual_statistics(statistics, draws, transitions, population, periods=1, size=_FINE_BINS, blur=1.0)
