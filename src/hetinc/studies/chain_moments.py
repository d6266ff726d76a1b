"""How accurate a Markov chain is: its exact moments, beside those of lives simulated from its process.

Log income does not exist in a year without income. So every moment, apart from the share of such years, is
conditional on positive income, at both ends in the case of growth. `chains` reports the comparison.

In the chain, income at the age numbered t is `exp(fixed[t, type] + states[t, state]) * transitory[t, draw]`.
The type is drawn once, the state follows `transitions`, and the draw is new in each period, with
probabilities that may depend on the state. `marginals` has the probability of each state at each age.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from hetinc.lifecycle import IncomeChain

_POWERS = range(5)  # 0 to 4, which is enough for kurtosis
_GROWTH_HORIZONS = (1, 5, 15)  # in years. Each is rounded up to the chain's period, and cut to its span.
_MIN_VARIANCE = 1e-30  # keeps skewness and kurtosis finite where income never changes

# Row n is E[x^n 1{x exists}] at each age. So row 0 is the probability that x exists.
RawMoments = Float[np.ndarray, "5 ages"]


class _Tolerance(NamedTuple):
    """The chain misses a moment if it is off by more than `absolute + relative * abs(the moment)`."""

    absolute: float
    relative: float


_SHARE_TOLERANCE = _Tolerance(0.002, 0.05)
_MEAN_TOLERANCE = _Tolerance(0.03, 0.0)
_VARIANCE_TOLERANCE = _Tolerance(1e-4, 0.05)
_STD_TOLERANCE = _Tolerance(1e-3, 0.03)
_SKEWNESS_TOLERANCE = _Tolerance(0.1, 0.1)
_KURTOSIS_TOLERANCE = _Tolerance(0.0, 0.15)


class ChainAccuracy(NamedTuple):
    """What `compare_with_process` returns.

    Attributes:
        report: a row for each moment, with the columns `process` and `chain`.
        missed: the names of the rows in which the two differ by more than the tolerance.
    """

    report: pd.DataFrame
    missed: list[str]


class _Moment(NamedTuple):
    """The value of one moment, and how near a chain should come to it."""

    value: float
    tolerance: _Tolerance


class _LogIncome(NamedTuple):
    """The distribution of log income, as far as the report needs it.

    Attributes:
        levels: the raw moments of log income at each age.
        growth: takes a lag in periods, and gives those of growth over that lag, from each starting age.
    """

    levels: RawMoments
    growth: Callable[[int], RawMoments]


class _CentralMoments(NamedTuple):
    """The mean of x at each age, and its second to fourth moments about that mean, given that x exists."""

    mean: Float[np.ndarray, " ages"]
    second: Float[np.ndarray, " ages"]
    third: Float[np.ndarray, " ages"]
    fourth: Float[np.ndarray, " ages"]


def compare_with_process(
    chain: IncomeChain, log_incomes: Float[np.ndarray, "households ages"]
) -> ChainAccuracy:
    """Set a chain's moments beside those of its process, and find the ones that it misses.

    Args:
        chain: the approximation. Its moments are computed exactly.
        log_incomes: lives simulated from the process at the chain's ages, with -inf in a year without income.
    """
    chain = jax.tree.map(np.asarray, chain)
    of_process = _reported_moments(_simulated_log_income(log_incomes), chain.ages, chain.period)
    of_chain = _reported_moments(_exact_log_income(chain), chain.ages, chain.period)

    missed = []
    for name, (target, tolerance) in of_process.items():
        allowed = tolerance.absolute + tolerance.relative * abs(target)
        if not abs(of_chain[name].value - target) <= allowed:  # a NaN is a miss too
            missed.append(name)
    report = pd.DataFrame(
        {
            "process": {name: moment.value for name, moment in of_process.items()},
            "chain": {name: moment.value for name, moment in of_chain.items()},
        }
    )
    return ChainAccuracy(report.rename_axis("moment"), missed)


def _reported_moments(log_income: _LogIncome, ages: np.ndarray, period: int) -> dict[str, _Moment]:
    """The moments of the report, under the names of its rows, which saved chains and results hold.

    The central moments of growth are averaged over starting ages before their ratios are taken.
    """
    levels = _central_moments(log_income.levels)
    share_with_income = log_income.levels[0]
    moments = {
        "share with no income": _Moment(1 - share_with_income.mean(), _SHARE_TOLERANCE),
        "mean of log income": _Moment(levels.mean.mean(), _MEAN_TOLERANCE),
    }
    for t in (0, len(ages) // 2, -1):  # the first, the middle and the last age
        moments[f"variance of log income at {ages[t]}"] = _Moment(levels.second[t], _VARIANCE_TOLERANCE)

    lags = {min(math.ceil(years / period), len(ages) - 1) for years in _GROWTH_HORIZONS}
    for lag in sorted(lags):
        growth = _central_moments(log_income.growth(lag))
        variance = max(growth.second.mean(), _MIN_VARIANCE)
        name = f"{lag * period}-year growth"
        moments[f"deviation of {name}"] = _Moment(variance**0.5, _STD_TOLERANCE)
        moments[f"skewness of {name}"] = _Moment(growth.third.mean() / variance**1.5, _SKEWNESS_TOLERANCE)
        moments[f"kurtosis of {name}"] = _Moment(growth.fourth.mean() / variance**2, _KURTOSIS_TOLERANCE)
    return moments


def _central_moments(raw: RawMoments) -> _CentralMoments:
    """Condition on x existing, and centre by E[(x - m)^n] = sum over k of C(n, k) E[x^k] (-m)^(n - k)."""
    conditional = raw / raw[0]
    mean = conditional[1]

    def about_mean(n: int) -> np.ndarray:
        terms = [math.comb(n, k) * conditional[k] * (-mean) ** (n - k) for k in range(n + 1)]
        return np.sum(terms, axis=0)

    return _CentralMoments(mean, about_mean(2), about_mean(3), about_mean(4))


def _simulated_log_income(log_incomes: Float[np.ndarray, "households ages"]) -> _LogIncome:
    """The sample moments of simulated lives."""
    log_incomes = np.where(np.isfinite(log_incomes), log_incomes, np.nan)

    def growth(lag: int) -> RawMoments:
        return _sample_raw_moments(log_incomes[:, lag:] - log_incomes[:, :-lag])

    return _LogIncome(_sample_raw_moments(log_incomes), growth)


def _sample_raw_moments(values: Float[np.ndarray, "households ages"]) -> RawMoments:
    """The mean over households of each power of `values`, in which a NaN counts as zero."""
    power = np.isfinite(values)  # x^0, where x exists
    values = np.nan_to_num(values)
    means = []
    for _ in _POWERS:
        means.append(power.mean(axis=0))
        power = power * values
    return np.array(means)


def _exact_log_income(chain: IncomeChain) -> _LogIncome:
    """The moments of a chain, by summing over its types, states and transitory draws.

    Let y be log income now and y' that `lag` periods later. Given the type and the present state, the two
    are independent, so E[y^a y'^b] is the mean over types and states of E[y^a given them] E[y'^b given them].
    The binomial theorem then gives::

        E[(y' - y)^n] = sum over k of C(n, k) (-1)^k E[y^k y'^(n - k)]

    In the subscripts of `einsum`, t is the age, k the type, i the state, and n, a and b are powers.
    """
    state_probabilities = np.asarray(chain.marginals)
    has_income = np.asarray(chain.transitory > 0)
    log_transitory = np.log(np.where(has_income, chain.transitory, 1.0))
    # Both by age, type, state and draw. A draw with no income gets no probability, and so drops out.
    logs = chain.fixed[:, :, None, None] + chain.states[:, None, :, None] + log_transitory[:, None, None]
    draw_probabilities = (chain.draw_chances * has_income[:, None])[:, None]
    # E[y^n given the type and the state], by power, age, type and state.
    conditional = np.array([np.sum(draw_probabilities * logs**n, axis=-1) for n in _POWERS])

    def growth(lag: int) -> RawMoments:
        # Each pass takes the expectation of the later powers from one period further back.
        expected_later = conditional
        for step in range(lag):
            transitions = chain.transitions[: len(state_probabilities) - 1 - step]
            expected_later = expected_later[:, 1:] @ np.swapaxes(transitions, 1, 2)
        products = np.einsum(
            "k,ti,atki,btki->abt",
            chain.type_chances,
            state_probabilities[:-lag],
            conditional[:, :-lag],
            expected_later,
        )

        def of_difference(n: int) -> np.ndarray:
            terms = [math.comb(n, k) * (-1) ** k * products[k, n - k] for k in range(n + 1)]
            return np.sum(terms, axis=0)

        return np.array([of_difference(n) for n in _POWERS])

    levels = np.einsum("k,ti,ntki->nt", chain.type_chances, state_probabilities, conditional)
    return _LogIncome(levels, growth)
