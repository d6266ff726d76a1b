"""Which moments are matched. Each is the mean of one probe over the people whom another picks out.

They are sines and cosines of log earnings y and of its changes: points of their characteristic functions.
Slow waves measure means and variances, and fast ones the peak of small changes. All are bounded, so that
no outlier and no heavy tail can dominate them.
"""

from functools import cache
from typing import NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from hetinc.models.gkos.expectations import ANY, POSITIVE, ZERO, Probes
from hetinc.models.gkos.process import FIRST_AGE

LAGS = (1, 2, 3, 5, 10, 20)
_BAND_OF_LEVELS, _BAND_OF_CHANGES = 4, 12  # years of age that share a moment
SLOWEST = 0.4  # its cosines measure variances, all but their far tails
_LEVELS = (SLOWEST, 1.5)
_CHANGES = (SLOWEST, 2.0, 5.0, 10.0, 18.0)  # over one year; they slow as the lag lengthens
_BLIPS = (1.5, 4.0, 10.0)
_SLOWING = 0.6

Question = tuple[tuple[int, ...], tuple[float, ...]]  # a kind and a frequency for each year


class Row(NamedTuple):
    name: str
    sine: bool
    question: Question
    among: tuple[int, ...]


class MomentSet(eqx.Module):
    """The moments of one panel.

    Attributes:
        shares: for each group of `tables`, the weight that each starting age has in its band, by span.
        centre: the log earnings, in thousands, from which y is measured.
        lags: the years between the observations of a pair.
        points: the size of the grid for z.
    """

    shares: list[Float[np.ndarray, "spans ages bands"]]
    centre: Float[np.ndarray, ""]
    lags: tuple[int, ...] = eqx.field(static=True)
    points: int = eqx.field(static=True)


class MomentGroup(NamedTuple):
    """Moments that look at the same number of years. They run by span, then by row, then by band of age.

    Attributes:
        probe, among: each row's probe, and the probe with no frequencies that picks its people out.
        sine: whether the row takes the imaginary part, and not the real one.
        bands: whether each starting age is in each band.
    """

    probes: Probes
    probe: np.ndarray
    among: np.ndarray
    sine: np.ndarray
    bands: Float[np.ndarray, "ages bands"]
    labels: pd.DataFrame


@cache
def tables(lags: tuple[int, ...], ages: int) -> list[MomentGroup]:
    """Single years, pairs of years at each of `lags`, and three in a row at the shortest."""
    found = [
        _table({(0,): _single_years()}, _BAND_OF_LEVELS, ages),
        _table({(0, lag): _pairs(lag) for lag in lags}, _BAND_OF_CHANGES, ages),
    ]
    shortest = lags[0]
    if 2 * shortest < ages:
        found.append(_table({(0, shortest, 2 * shortest): _blips()}, _BAND_OF_CHANGES, ages))
    return found


def _single_years() -> list[Row]:
    rows = [Row("share with no earnings", False, ((ZERO,), (0.0,)), (ANY,))]
    return rows + [row for w in _LEVELS for row in _waves(f"{w:g} y", (POSITIVE,), (w,))]


def _pairs(lag: int) -> list[Row]:
    later, both = f"{lag} year{'s' * (lag > 1)}", (POSITIVE, POSITIVE)
    speeds = [float(f"{w / lag ** (_SLOWING * i / (len(_CHANGES) - 1)):.2g}") for i, w in enumerate(_CHANGES)]
    middle = speeds[len(speeds) // 2]
    return [
        Row(f"no earnings twice, {later} apart", False, ((ZERO, ZERO), (0.0, 0.0)), (ANY, ANY)),
        *_waves("y", (POSITIVE, ZERO), (1.0, 0.0), f", {later} before no earnings"),
        *_waves("y", (ZERO, POSITIVE), (0.0, 1.0), f", {later} after no earnings"),
        *(row for w in speeds for row in _waves(f"{w:g} dy", both, (-w, w), f" over {later}")),
        *_waves(f"{middle:g} dy + y", both, (1 - middle, middle), f" over {later}"),
        *_waves(f"{middle:g} dy - y", both, (-1 - middle, middle), f" over {later}"),
    ]


def _blips() -> list[Row]:
    """A year less the mean of its neighbours shows the skewness of eps, which cancels from any one change."""
    return [row for w in _BLIPS for row in _waves(f"{w:g} blip", (POSITIVE,) * 3, (-w / 2, w, -w / 2))]


def _waves(angle: str, kinds: tuple[int, ...], frequencies: tuple[float, ...], when: str = "") -> list[Row]:
    return [
        Row(f"{part}({angle}){when}", part == "sin", (kinds, frequencies), kinds) for part in ("cos", "sin")
    ]


def _table(spans: dict[tuple[int, ...], list[Row]], width: int, ages: int) -> MomentGroup:
    def asked(rows: list[Row]) -> list[Question]:
        return [row.question for row in rows] + [(row.among, (0.0,) * len(row.among)) for row in rows]

    rows = next(iter(spans.values()))
    distinct = list(dict.fromkeys(asked(rows)))
    first = [asked(rows).index(question) for question in distinct]
    frequencies = np.array([[asked(own)[i][1] for i in first] for own in spans.values()])
    probes = Probes(np.array(list(spans)), np.array([kinds for kinds, _ in distinct]), frequencies)
    probe, among = np.reshape([distinct.index(question) for question in asked(rows)], (2, -1))
    youngest = np.arange(0, ages, width)
    labels = pd.DataFrame(
        [
            (row.name, offsets[-1], FIRST_AGE + age, ZERO in row.question[0])
            for offsets, own in spans.items()
            for row in own
            for age in youngest
        ],
        columns=["moment", "lag", "age", "zeros"],
    )
    bands = 1.0 * (np.arange(ages)[:, None] // width == np.arange(len(youngest)))
    return MomentGroup(probes, probe, among, np.array([row.sine for row in rows]), bands, labels)
