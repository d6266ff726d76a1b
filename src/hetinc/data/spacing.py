"""Decide between which years growth is taken, in annual, biennial and mixed panels.

The span of a growth rate is the number of years that it covers. When the user gives levels, `growth_spans`
chooses a span for each year. When the user gives growth itself, as a `dlog_` column, `given_span` infers its
span from the file's waves.
"""

import numpy as np
from jaxtyping import Int

from hetinc.data.locations import year_ranges
from hetinc.data.storage import PanelStorage
from hetinc.messages import Count, Message

MAX_SPAN = 10  # years
MIN_SHARE_FOR_SPAN = 0.2  # a span is used if it has this share of the households that the commonest span has
_LONGEST_USUAL_SPAN = 2  # that of a biennial survey


def growth_spans(panel: PanelStorage, name: str) -> dict[int, int]:
    """Choose, for each year, over how many years the growth of the column `name` is taken.

    The span is the survey's own, and the same for all households, so a household that skips a wave has no
    growth across it. For each possible span, count the households that have values at both its ends. The
    year's span is the shortest whose count is at least `MIN_SHARE_FOR_SPAN` of the largest count.

    A break of over two years between two runs of annual or biennial waves is not bridged. Consumption in
    Blundell, Pistaferri and Preston (2008) has such a break, since the PSID did not ask about food in two
    successive waves.

    Returns:
        The span by the year in which it ends. For waves in 1995, 1996 and 1998 that is `{1996: 1, 1998: 2}`.
    """
    first_year = panel.years[0]
    seen = np.zeros((panel.years[-1] - first_year + 1, panel.households), dtype=bool)
    seen[panel["year"] - first_year, panel.household] = np.isfinite(panel.numbers(name))
    spans = {}
    for end in range(1, len(seen)):
        possible_spans = range(1, min(end, MAX_SPAN) + 1)
        counts = np.array([np.count_nonzero(seen[end] & seen[end - span]) for span in possible_spans])
        if counts.any():
            is_common = counts >= MIN_SHARE_FOR_SPAN * counts.max()
            spans[int(first_year + end)] = possible_spans[int(np.argmax(is_common))]
    return _without_breaks(spans)


def _without_breaks(spans: dict[int, int]) -> dict[int, int]:
    """In a mostly annual or biennial panel, drop each longer span that has a short one at both its ends."""
    if not spans or np.median(list(spans.values())) > _LONGEST_USUAL_SPAN:
        return spans
    years_in_runs = set()
    for year, span in spans.items():
        if span <= _LONGEST_USUAL_SPAN:
            years_in_runs |= {year - span, year}
    kept = {}
    for year, span in spans.items():
        is_break = span > _LONGEST_USUAL_SPAN and {year - span, year} <= years_in_runs
        if not is_break:
            kept[year] = span
    return kept


def span_by_row(panel: PanelStorage, spans: dict[int, int]) -> Int[np.ndarray, " rows"]:
    """Give each row the span of its year, for `Panel.growth`. Other years get zero, which gives no growth."""
    first_year = panel.years[0]
    span_by_year = np.array([spans.get(year, 0) for year in range(first_year, panel.years[-1] + 1)])
    return span_by_year[panel["year"] - first_year]


def given_span(panel: PanelStorage, name: str) -> int:
    """Infer how many years the user's `dlog_` column spans, which the column itself does not say.

    It is the shortest time since the file's previous wave, among the years in which the column has values.
    """
    return int(min(_years_since_last_wave(panel, _years_with(panel, name)), default=1))


def span_warnings(panel: PanelStorage, name: str) -> list[Message]:
    """Warn if some values of a `dlog_` column may span more years than `given_span` takes them to."""
    years = _years_with(panel, name)
    span = given_span(panel, name)
    waves_are_uneven = (_years_since_last_wave(panel, years) > span).any()
    column_skips_waves = min(np.diff(years), default=span) > span
    if waves_are_uneven or column_skips_waves:
        warning = Message(
            "growth-over-uneven-spans",
            "The years of {column} ({years}) are unevenly spaced or skip waves, and its values do not say "
            "what they span. Each is taken as growth over {span} year(s): give levels if that is wrong.",
            column=name,
            years=year_ranges(years),
            span=span,
        )
        return [warning]

    known = np.isfinite(panel[name])
    is_first_row = np.r_[True, np.diff(panel.household) != 0]
    after_missed_wave = known & ~is_first_row & (np.r_[0, np.diff(panel["year"])] > span)
    # If every household's first row is empty, the user probably differenced successive rows, whatever their
    # years. Otherwise the growth was computed elsewhere, and the rows that lacked it were left out.
    if after_missed_wave.any() and not known[is_first_row].any():
        warning = Message(
            "growth-across-missed-wave",
            "Values of {column} that follow a wave which the household missed: {values:,}. "
            "Each is taken as growth over {span} year(s): give levels if that is wrong.",
            column=name,
            values=Count(after_missed_wave.sum()),
            span=span,
        )
        return [warning]
    return []


def _years_with(panel: PanelStorage, name: str) -> np.ndarray:
    """Find the years in which the column has any value."""
    return np.unique(panel["year"][np.isfinite(panel.numbers(name))])


def _years_since_last_wave(panel: PanelStorage, years: np.ndarray) -> np.ndarray:
    """For each of `years`, give the time since the file's previous wave, even if a step dropped that wave.

    The first wave has none before it, and is treated like the second. A file of one wave gives no values.
    """
    waves = panel.waves
    if len(waves) == 1:
        return years[:0]
    position = np.maximum(np.searchsorted(waves, years), 1)
    return waves[position] - waves[position - 1]
