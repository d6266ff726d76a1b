"""Which years to take growth between, in annual, biennial and mixed panels."""

import numpy as np

from hetinc.data.faults import listed
from hetinc.data.storage import PanelStorage

MAX_SPAN = 10
FAIR_SHARE = 0.2


def growth_spans(panel: PanelStorage, name: str) -> dict[int, int]:
    """For each year in which `name` has growth, the years that the growth spans.

    The span is the survey's own: the shortest that a fair share of households have. A household that
    skips a wave has no growth across it. Nor is a hole of over two years bridged between two runs of
    annual or biennial waves.
    """
    first, known = panel.years[0], np.isfinite(panel.numbers(name))
    seen = np.zeros((panel.years[-1] - first + 1, panel.households), dtype=bool)
    seen[panel["year"] - first, panel.household] = known
    spans = {}
    for end in range(1, len(seen)):
        reach = range(1, min(end, MAX_SPAN) + 1)
        pairs = np.array([np.count_nonzero(seen[end] & seen[end - span]) for span in reach])
        if pairs.any():
            spans[int(first + end)] = 1 + int(np.argmax(pairs >= FAIR_SHARE * pairs.max()))
    if not spans or np.median([*spans.values()]) > 2:
        return spans
    short = {year: year - span for year, span in spans.items() if span <= 2}
    joined = {*short, *short.values()}
    holes = {year for year, span in spans.items() if span > 2 and {year, year - span} <= joined}
    return {year: span for year, span in spans.items() if year not in holes}


def span_by_row(panel: PanelStorage, spans: dict[int, int]) -> np.ndarray:
    """`spans` for each row, to pass to `Panel.growth`; zero, which gives no growth, in other years."""
    first = panel.years[0]
    return np.array([spans.get(year, 0) for year in range(first, panel.years[-1] + 1)])[panel["year"] - first]


def given_span(panel: PanelStorage, name: str) -> int:
    """The years that a `dlog_` column is taken to span: the shortest gap between the file's waves."""
    return int(min(_gaps(panel, _years_with(panel, name)), default=1))


def doubtful_span(panel: PanelStorage, name: str) -> list[str]:
    """A `dlog_` column does not say what it spans, so warn where `given_span` may not hold for every row."""
    years, span = _years_with(panel, name), given_span(panel, name)
    taken = f"Each is taken as growth over {span} year(s): give levels if that is wrong."
    if (_gaps(panel, years) > span).any() or min(np.diff(years), default=span) > span:
        return [
            f"The years of {name} ({listed(years)}) are unevenly spaced or skip waves, and its values do "
            f"not say what they span. {taken}"
        ]
    # Differences of successive rows leave each household's first row empty, and no other.
    known, follows = np.isfinite(panel[name]), np.r_[False, np.diff(panel.household) == 0]
    skipped = known & follows & (np.r_[0, np.diff(panel["year"])] > span)
    if skipped.any() and not known[~follows].any():
        return [f"Values of {name} that follow a wave which the household missed: {skipped.sum():,}. {taken}"]
    return []


def _years_with(panel: PanelStorage, name: str) -> np.ndarray:
    return np.unique(panel["year"][np.isfinite(panel.numbers(name))])


def _gaps(panel: PanelStorage, years: np.ndarray) -> np.ndarray:
    """Since the wave before each year, even if a step has dropped that wave. The first is like the second."""
    waves = panel.waves
    return np.diff(waves)[np.maximum(np.searchsorted(waves, years), 1) - 1] if len(waves) > 1 else years[:0]
