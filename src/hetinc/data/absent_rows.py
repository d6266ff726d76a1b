"""Make the rows that `Panel.fill_zeros` adds, for the waves in which a household has none.

A household's history runs from its first row to its last. An absent wave is either a hole inside the history
or beyond one of its two edges. `gaps` has the warnings that suggest filling them.

A wave is a year in which the panel has any row. A step is a recorded change to a panel, such as a selection
of rows. `panel._origin.frame` holds the file's rows before any step, and `panel._frame` the current ones.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from hetinc.data import roles
from hetinc.data.storage import PanelStorage
from hetinc.runtime.memory import require_memory

# A column describes the household, as sex does, if this share of its successive rows agree.
_MIN_SHARE_UNCHANGED = 0.9


class Absences(NamedTuple):
    """The household-years that have no row.

    Attributes:
        source: the position of the row that stands in for each: the household's latest earlier row, or its
            first row if there is none.
        wave: the position of each one's year in `panel.years`.
    """

    source: Int[np.ndarray, " absences"]
    wave: Int[np.ndarray, " absences"]


def absent_rows(panel: PanelStorage, edges: bool) -> pd.DataFrame:
    """Make a row, with no amounts in it, for each wave in which the file has none for a household.

    Ages and experience move with the year. The weight and the columns that seldom change are copied from the
    household's row before, or from its first. Columns that depend on the year alone, such as a price level,
    come from that year. All others are empty.

    Args:
        panel: a panel with an `id`.
        edges: as for `find_absences`.

    Returns:
        The new rows. Each has the index of the row that it was copied from, by which the bootstrap finds its
        household.
    """
    frame = panel._frame
    absences = find_absences(panel, edges)
    rows = frame.take(absences.source)
    new_year = panel.years[absences.wave]
    years_elapsed = new_year - rows["year"].to_numpy()
    same_household = np.diff(panel.household) == 0

    known = roles.available(panel.named)
    columns = {"year": new_year}
    for name in frame.columns.drop(["id", "year", "weight"], errors="ignore"):
        if name in known and name in roles.CLOCKS:
            columns[name] = rows[name].to_numpy() + years_elapsed
        elif name in known:  # an amount that models use, such as income or its log
            columns[name] = np.full(len(rows), np.nan)
        elif frame[name].groupby(panel["year"]).nunique().max() <= 1:  # it depends on the year alone
            columns[name] = frame[name].groupby(panel["year"]).first().to_numpy()[absences.wave]
        elif not _seldom_changes(frame[name], same_household):
            columns[name] = rows[name].where(np.zeros(len(rows), dtype=bool)).to_numpy()  # empty, of any type
    return rows.assign(**columns)


def find_absences(panel: PanelStorage, edges: bool) -> Absences:
    """Find the waves of the panel in which the file has no row for a household.

    A row that a step has dropped was in the file, so it is not a year without work and does not count.

    Args:
        panel: a panel with an `id`.
        edges: whether to include the waves before a household's first row and after its last. If the panel
            has ages, only waves at which the household's age would be within their range are included.
    """
    years = panel.years
    require_memory(
        16 * panel.households * len(years) * len(panel.columns),
        "Filling in the absent rows",
        "Keep only the columns that you need.",
    )
    # These are tables of households by waves, and hold positions of rows, or -1 for none.
    own_row = np.full((panel.households, len(years)), -1)
    own_row[panel.household, np.searchsorted(years, panel["year"])] = np.arange(len(panel))
    latest_row = np.maximum.accumulate(own_row, axis=1)
    first_row = np.where(own_row >= 0, own_row, len(panel)).min(axis=1, keepdims=True)
    last_row = latest_row[:, -1:]
    source = np.where(latest_row >= 0, latest_row, first_row)

    absent = own_row < 0
    absent[_cells_of_the_file(panel, panel["id"][first_row[:, 0]])] = False

    wanted = (latest_row >= 0) & (latest_row < last_row)  # inside the history
    if edges and "age" in panel and np.isfinite(panel["age"]).any():
        ages = panel["age"]
        age_in_wave = ages[source] + years - panel["year"][source]
        out_of_range = (age_in_wave < np.nanmin(ages)) | (age_in_wave > np.nanmax(ages))
        wanted |= ~out_of_range
    elif edges:
        wanted[:] = True

    to_fill = absent & wanted
    _, wave = np.nonzero(to_fill)
    return Absences(source[to_fill], wave)


def _cells_of_the_file(panel: PanelStorage, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the household and wave of each row before the steps, if the panel still has both.

    `ids` has the id of each of the panel's households.
    """
    origin = panel._origin.frame
    household = pd.Index(ids).get_indexer(pd.Index(origin["id"]))
    wave = pd.Index(panel.years).get_indexer(pd.Index(origin["year"]))
    still_here = (household >= 0) & (wave >= 0)
    return household[still_here], wave[still_here]


def _seldom_changes(column: pd.Series, same_household: Bool[np.ndarray, " rows-1"]) -> bool:
    """Whether a column is nearly always the same in two successive rows of one household."""
    unchanged = np.diff(pd.factorize(column)[0])[same_household] == 0
    return bool(unchanged.sum() >= _MIN_SHARE_UNCHANGED * same_household.sum())
