"""Which moments a fit matches. `data` computes them in a panel, and `model` computes them in the process.

The moments are shares of zeros, and means of cos(w x) and sin(w x): the real and imaginary parts of the
characteristic function of x at the frequency w. In their labels, x is one of

    y:     centred log earnings
    dy:    the change in y between two years
    blip:  a year's y less the mean of y in the waves before and after it

Low frequencies measure means and variances, since E cos(w x) is near 1 - w^2 E[x^2] / 2. High ones measure
the peak of small changes. Sines and cosines are bounded, so no outlier or heavy tail can dominate a moment.

Each moment is a conditional mean: the expectation of one moment function (see `expectations`) divided by
that of another, the indicator of the people on whom it conditions.

A moment function looks at a "span": one, two or three years of a person's life, given as offsets from a
starting age. It is a product of one factor for each year, of one of three "kinds": 1 for ANY, an indicator of
no earnings for ZERO, and an indicator of positive earnings times exp(i w y) for POSITIVE. So the frequencies
(-w, w) in two years give exp(i w dy).
"""

from functools import cache
from typing import NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from hetinc.models.gkos.expectations import ANY, POSITIVE, ZERO, MomentFunctions
from hetinc.models.gkos.process import FIRST_AGE

LAGS = (1, 2, 3, 5, 10, 20)
# The number of starting ages that are pooled in one moment.
_AGE_BAND_OF_LEVELS = 4
_AGE_BAND_OF_CHANGES = 12
LOWEST_FREQUENCY = 0.4  # its cosines measure variances, apart from the far tails
_LEVEL_FREQUENCIES = (LOWEST_FREQUENCY, 1.5)
_GROWTH_FREQUENCIES = (LOWEST_FREQUENCY, 2.0, 5.0, 10.0, 18.0)  # at a lag of one year
_SECOND_DIFFERENCE_FREQUENCIES = (1.5, 4.0, 10.0)
_FREQUENCY_DECAY = 0.6  # the highest frequency of growth is divided by the lag to this power


class _Function(NamedTuple):
    """One moment function: the kind of its factor (ANY, ZERO or POSITIVE) and its frequency in each year."""

    kinds: tuple[int, ...]
    frequencies: tuple[float, ...]


class _Statistic(NamedTuple):
    """The mean of a part of `function`, among people whose years are of the kinds in `condition`.

    It takes the imaginary part if `is_sine`, and otherwise the real part. It gives a moment in each age band.
    """

    name: str
    is_sine: bool
    function: _Function
    condition: tuple[int, ...]


class MomentSet(eqx.Module):
    """What the model needs to know of a panel to compute the same moments. It is a problem's `inputs`.

    Attributes:
        shares: for each of `moment_groups`, the share that each starting age has in its age band, by span.
        centre: what is subtracted from log earnings in thousands to give y.
        lags: the numbers of years between the two observations of a pair.
        points: the size of the grid for the persistent component z.
    """

    shares: list[Float[np.ndarray, "spans ages bands"]]
    centre: Float[np.ndarray, ""]
    lags: tuple[int, ...] = eqx.field(static=True)
    points: int = eqx.field(static=True)


class MomentGroup(NamedTuple):
    """The moments that look at the same number of years, ordered by span, then statistic, then age band.

    Attributes:
        functions: the distinct moment functions that the group needs.
        numerator: for each statistic, the index in `functions` of the one whose mean it takes.
        denominator: the index of the indicator of the people on whom the statistic conditions.
        is_sine: whether the statistic takes the imaginary part, and not the real one.
        bands: 1 where a starting age is in an age band, and otherwise 0.
        labels: each moment's name, lag and youngest starting age, and whether it involves zero earnings.
    """

    functions: MomentFunctions
    numerator: Int[np.ndarray, " statistics"]
    denominator: Int[np.ndarray, " statistics"]
    is_sine: Bool[np.ndarray, " statistics"]
    bands: Float[np.ndarray, "ages bands"]
    labels: pd.DataFrame


@cache
def moment_groups(lags: tuple[int, ...], ages: int) -> list[MomentGroup]:
    """The moments of single years, of pairs of years at each of `lags`, and of three evenly spaced years.

    The three years are the shortest lag apart. That group is absent if a life of `ages` years is too short.
    """
    groups = [
        _group({(0,): _level_statistics()}, _AGE_BAND_OF_LEVELS, ages),
        _group({(0, lag): _pair_statistics(lag) for lag in lags}, _AGE_BAND_OF_CHANGES, ages),
    ]
    shortest = lags[0]
    if 2 * shortest < ages:
        span = (0, shortest, 2 * shortest)
        groups.append(_group({span: _second_difference_statistics()}, _AGE_BAND_OF_CHANGES, ages))
    return groups


def _level_statistics() -> list[_Statistic]:
    """The share of people without earnings, and the characteristic function of y among the others."""
    statistics = [_Statistic("share with no earnings", False, _indicator((ZERO,)), (ANY,))]
    for w in _LEVEL_FREQUENCIES:
        statistics += _cosine_and_sine(f"{w:g} y", (POSITIVE,), (w,))
    return statistics


def _pair_statistics(lag: int) -> list[_Statistic]:
    """Statistics of two years `lag` apart: nonemployment, growth, and growth with the first level."""
    years = "1 year" if lag == 1 else f"{lag} years"
    both_zero = _indicator((ZERO, ZERO))
    statistics = [_Statistic(f"no earnings twice, {years} apart", False, both_zero, (ANY, ANY))]
    statistics += _cosine_and_sine("y", (POSITIVE, ZERO), (1.0, 0.0), f", {years} before no earnings")
    statistics += _cosine_and_sine("y", (ZERO, POSITIVE), (0.0, 1.0), f", {years} after no earnings")

    both = (POSITIVE, POSITIVE)
    frequencies = _growth_frequencies(lag)
    for w in frequencies:
        statistics += _cosine_and_sine(f"{w:g} dy", both, (-w, w), f" over {years}")
    middle = frequencies[len(frequencies) // 2]
    statistics += _cosine_and_sine(f"{middle:g} dy + y", both, (1 - middle, middle), f" over {years}")
    statistics += _cosine_and_sine(f"{middle:g} dy - y", both, (-1 - middle, middle), f" over {years}")
    return statistics


def _growth_frequencies(lag: int) -> list[float]:
    """The frequencies for growth over `lag` years, rounded to two significant digits.

    Growth is more dispersed over a longer lag, so its characteristic function dies out sooner. The
    frequencies therefore fall with the lag: the highest falls most, and the lowest not at all.
    """
    frequencies = []
    for position, at_one_year in enumerate(_GROWTH_FREQUENCIES):
        exponent = _FREQUENCY_DECAY * position / (len(_GROWTH_FREQUENCIES) - 1)
        frequencies.append(float(f"{at_one_year / lag**exponent:.2g}"))
    return frequencies


def _second_difference_statistics() -> list[_Statistic]:
    """The characteristic function of a year's y less the mean of its two neighbours.

    It reveals the skewness of the transitory shock, which cancels from any first difference.
    """
    statistics = []
    for w in _SECOND_DIFFERENCE_FREQUENCIES:
        statistics += _cosine_and_sine(f"{w:g} blip", (POSITIVE,) * 3, (-w / 2, w, -w / 2))
    return statistics


def _cosine_and_sine(
    argument: str, kinds: tuple[int, ...], frequencies: tuple[float, ...], suffix: str = ""
) -> list[_Statistic]:
    """The real and imaginary parts of a point of a characteristic function, given years of these `kinds`."""
    function = _Function(kinds, frequencies)
    return [
        _Statistic(f"cos({argument}){suffix}", False, function, kinds),
        _Statistic(f"sin({argument}){suffix}", True, function, kinds),
    ]


def _indicator(kinds: tuple[int, ...]) -> _Function:
    """The moment function that is 1 if a person's years are of these kinds, and otherwise 0."""
    return _Function(kinds, (0.0,) * len(kinds))


def _numerators_then_denominators(statistics: list[_Statistic]) -> list[_Function]:
    """Each statistic's own moment function, followed by the indicator of each one's condition."""
    numerators = [statistic.function for statistic in statistics]
    denominators = [_indicator(statistic.condition) for statistic in statistics]
    return numerators + denominators


def _group(by_span: dict[tuple[int, ...], list[_Statistic]], band_width: int, ages: int) -> MomentGroup:
    """Lay out each span's statistics as arrays, so that a function that several share is computed once.

    The spans' lists must agree in all but names and frequencies, since the first sets the layout for all.
    """
    template = next(iter(by_span.values()))
    needed = _numerators_then_denominators(template)
    distinct = list(dict.fromkeys(needed))
    first_uses = [needed.index(function) for function in distinct]
    numerator, denominator = np.reshape([distinct.index(function) for function in needed], (2, -1))

    youngest_in_band = np.arange(0, ages, band_width)
    frequencies = []
    labels = []
    for offsets, statistics in by_span.items():
        in_span = _numerators_then_denominators(statistics)
        frequencies.append([in_span[position].frequencies for position in first_uses])
        for statistic in statistics:
            has_zeros = ZERO in statistic.function.kinds
            labels += [(statistic.name, offsets[-1], FIRST_AGE + age, has_zeros) for age in youngest_in_band]

    kinds = np.array([function.kinds for function in distinct])
    band_of_age = np.arange(ages) // band_width
    return MomentGroup(
        functions=MomentFunctions(np.array(list(by_span)), kinds, np.array(frequencies)),
        numerator=numerator,
        denominator=denominator,
        is_sine=np.array([statistic.is_sine for statistic in template]),
        bands=1.0 * (band_of_age[:, None] == np.arange(len(youngest_in_band))),
        labels=pd.DataFrame(labels, columns=["moment", "lag", "age", "zeros"]),
    )
