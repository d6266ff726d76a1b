"""Which years to take growth between, in annual, biennial and mixed panels."""

from collections.abc import Sequence

import numpy as np

from hetinc.data.panel import Panel

MAX_SPAN = 5


def growth_spans(panel: Panel, name: str) -> dict[int, int]:
    """For each year in which `name` has growth, the years that the growth spans.

    The span is the survey's own: the shortest that a fair share of households have. A household that
    skips a wave has no growth across it. A hole in the survey longer than its usual spacing, and longer
    than two years, is not bridged either.
    """
    calendar = np.arange(panel.years[0], panel.years[-1] + 1)
    seen = np.isfinite(panel.wide(name, calendar))
    spans = {}
    for end in range(1, len(calendar)):
        pairs = np.array([np.sum(seen[:, end] & seen[:, end - s]) for s in range(1, min(end, MAX_SPAN) + 1)])
        if pairs.any():
            spans[int(calendar[end])] = 1 + int(np.argmax(pairs >= 0.2 * pairs.max()))
    longest = max(2.0, float(np.median([*spans.values()] or [0])))
    return {year: span for year, span in spans.items() if span <= longest}


def span_by_row(panel: Panel, spans: dict[int, int]) -> np.ndarray:
    """`spans` for each row, to pass to `Panel.growth`; zero, which gives no growth, in other years."""
    first = panel.years[0]
    return np.array([spans.get(year, 0) for year in range(first, panel.years[-1] + 1)])[panel["year"] - first]


def listed(years: Sequence[int] | np.ndarray) -> str:
    """Years as text, with runs shortened: `1979-1986, 1990`."""
    runs = np.split(np.asarray(years), np.flatnonzero(np.diff(years) != 1) + 1)
    return ", ".join(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)
