"""The statistics that `measures` computes, arranged as tables and figures, and written as text and files.

Growth is the change in log income net of age effects. *Arc growth* is the change in relative income over its
mean at the two dates, and so exists when one income is zero. A *cell* is one group of observations at one
horizon. It is indexed by its kind (`by`), its `horizon`, and its place among the cells of that kind (`at`),
such as the year. `curve(plot, series, axis, at, value, std_error)` gives the points of one line of a figure,
as a table.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from hetinc.errors import require_known
from hetinc.messages import Message, with_code
from hetinc.report import escaping, layouts
from hetinc.report.text import WIDTH, sentence
from hetinc.results.curves import curve
from hetinc.runtime.files import user_path
from hetinc.studies.dynamics.measures import AGE_BAND, ARC, BINS_PER_STD, STATISTICS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# How figures and LaTeX tables name each statistic, and how figures name what growth is grouped by.
_PLOT_TITLES = {
    "sd": "standard deviation",
    "p90_p10": "P90 - P10",
    "kelley": "Kelley skewness",
    "crow_siddiqui": "Crow-Siddiqui kurtosis (normal: 2.91)",
}
_LATEX_HEADINGS = {
    "sd": "standard deviation",
    "p90_p10": "P90 - P10",
    "kelley": "Kelley",
    "crow_siddiqui": "Crow-Siddiqui",
}
_AXIS_LABELS = {
    "year": "year",
    "age": f"age, in bands of {AGE_BAND} from",
    "rank": "rank of permanent income",
}

_DENSITY = "density of growth"
_MOBILITY = "rank mobility"
_TOO_LONG_TO_PRINT = {_DENSITY, *(f"{ARC}growth by {by}" for by in _AXIS_LABELS)}
# The list of the files that a report wrote. It is not a fit's list, so neither removes the other's files.
_FILE_LIST = ".hetinc-dynamics-files.json"


class _TableLayout(NamedTuple):
    """What one table holds.

    Attributes:
        by: the kind of `measures.Cell` that makes its rows.
        group: the name of the second level of its index, or None if it has one row for each horizon.
        statistics: its columns, each of which is followed by its standard error.
    """

    by: str
    group: str | None
    statistics: Sequence[str]


_TABLES = {
    "growth": _TableLayout("all", None, STATISTICS),
    **{f"growth by {by}": _TableLayout(by, by, STATISTICS) for by in _AXIS_LABELS},
    f"{ARC}growth": _TableLayout(f"{ARC}all", None, STATISTICS),
    **{f"{ARC}growth by {by}": _TableLayout(ARC + by, by, STATISTICS) for by in _AXIS_LABELS},
    _DENSITY: _TableLayout("density", "growth", ["density"]),
    _MOBILITY: _TableLayout("mobility", "rank", ["later_rank"]),
    "rank-rank slope": _TableLayout("slope", None, ["rank_slope"]),
}


@dataclass(frozen=True, eq=False, repr=False)
class Dynamics:
    """The statistics that `hetinc.income_dynamics` computes for a panel. Print it to see the main ones.

    Attributes:
        tables: by title. Each is indexed by the horizon in years and then by the group, and has the `count`
            of observations. Each statistic `X` has its bootstrap standard error in `X_error`.
        curves: the numbers behind each figure that `plot` can draw, by title.
        notes: what was done to the data, and what was left out.
        warnings: likely faults in the data.
    """

    tables: dict[str, pd.DataFrame]
    curves: dict[str, pd.DataFrame]
    notes: tuple[Message, ...]
    warnings: tuple[Message, ...]

    def plot(self, title: str = "density of growth") -> "Figure":
        """Draw the figure with this title, which is a key of `curves`, and return it as Matplotlib's."""
        from hetinc.report.figures import draw

        require_known("figure", title, self.curves)
        return draw(self.curves[title], title)

    def report(self, folder: str | Path) -> None:
        """Write summary.txt, each table as CSV and (but for the density) LaTeX, and each figure as PNG.

        As for a fit, the folder is locked meanwhile, and a file of your own that is in the way is set aside.
        """
        from hetinc.report.figures import png
        from hetinc.report.folder import write_files

        texts = {"summary.txt": self._summary(examples=False) + "\n"}
        for title, table in self.tables.items():
            name = title.replace(" ", "-")
            texts[f"{name}.csv"] = escaping.for_excel(escaping.csv(table))
            if title != _DENSITY:
                texts[f"{name}.tex"] = _as_latex(table) + "\n"
        files = {name: text.encode() for name, text in texts.items()}
        for title in self.curves:
            files[f"{title.replace(' ', '-')}.png"] = png(self.plot(title))
        write_files(files, user_path(folder) / _FILE_LIST)

    def __repr__(self) -> str:
        return self._summary(examples=True)

    def _summary(self, *, examples: bool) -> str:
        """The main tables, the notes and the warnings. `examples` from the data must never be saved."""
        sections = [
            f"{sentence(title)}\n{_formatted(table).to_string(index=False)}"
            for title, table in self.tables.items()
            if title not in _TOO_LONG_TO_PRINT
        ]
        if self.notes:
            sections.append(_bulleted("Notes", self.notes))
        if self.warnings:
            warnings = [with_code(warning, example=examples) for warning in self.warnings]
            sections.append(_bulleted("WARNINGS", warnings))
        return "\n\n".join(sections)


def tables_of(values: pd.DataFrame, std_errors: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Arrange the cells of `measure_cells` as the tables of a `Dynamics`.

    Args:
        values: the statistics of each cell. A kind of cell that has no row here gets no table.
        std_errors: their standard errors, with the same rows and columns.
    """
    tables = {}
    for title, layout in _TABLES.items():
        if layout.by not in values.index.get_level_values("by"):
            continue
        table = values.loc[layout.by][["count"]].astype(int)
        for name in layout.statistics:
            table[name] = values[name].loc[layout.by]
            table[f"{name}_error"] = std_errors[name].loc[layout.by]
        if layout.group is None:
            tables[title] = table.droplevel("at")
        else:
            tables[title] = table.rename_axis(["horizon", layout.group])
    if _DENSITY in tables:
        overall = values.loc["all"].droplevel("at")
        tables[_DENSITY]["normal"] = _normal_density(tables[_DENSITY].index, overall)
    return tables


def curves_of(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The curves of a `Dynamics`: a figure for each table that has groups, with lines for each horizon."""
    curves = {}
    for title, table in tables.items():
        if table.index.nlevels == 1:
            continue
        lines = []
        for horizon, rows in table.groupby(level="horizon"):
            lines += _lines(title, horizon, rows)
        curves[title] = pd.concat(lines, ignore_index=True)
    return curves


def _normal_density(bins: pd.Index, overall: pd.DataFrame) -> np.ndarray:
    """The mean density in each bin of a normal that has the mean and the standard deviation of growth.

    Args:
        bins: the horizon and the middle (`growth`) of each bin.
        overall: the `mean` and the `sd` of growth, by horizon.
    """
    horizon = bins.get_level_values("horizon")
    mean = overall.loc[horizon, "mean"].to_numpy()
    std = overall.loc[horizon, "sd"].to_numpy()
    # By symmetry each bin is moved to the lower tail, where the distribution function keeps its precision.
    z = -np.abs(bins.get_level_values("growth").to_numpy() - mean) / std
    half_width = 0.5 / BINS_PER_STD
    probability = scipy.special.ndtr(z + half_width) - scipy.special.ndtr(z - half_width)
    return probability / (std / BINS_PER_STD)


def _lines(title: str, horizon: int, rows: pd.DataFrame) -> list[pd.DataFrame]:
    """The lines that the `rows` of one horizon add to the figure of the table called `title`."""
    over = "over 1 year" if horizon == 1 else f"over {horizon} years"
    group = str(rows.index.names[1])
    at = rows.index.get_level_values(group).to_numpy()
    if title == _DENSITY:
        plot_title = f"log density, {over}"
        error_of_log = rows["density_error"] / rows["density"]  # by the delta method
        return [
            curve(plot_title, "data", "growth", at, np.log(rows["density"]), error_of_log),
            curve(plot_title, "normal", "growth", at, np.log(rows["normal"])),
        ]
    plot_titles = {"later_rank": "mean later rank"} if title == _MOBILITY else _PLOT_TITLES
    return [
        curve(plot_title, over, _AXIS_LABELS[group], at, rows[name], rows[f"{name}_error"])
        for name, plot_title in plot_titles.items()
    ]


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    """The table with text in every cell, its index as columns, and each error beside its statistic."""
    shown = table[["count"]].copy()
    for name in table.columns:
        if f"{name}_error" in table:
            shown[name] = list(map(_value_with_error, table[name], table[f"{name}_error"]))
    return shown.reset_index().map(lambda cell: f"{cell:g}" if isinstance(cell, float) else str(cell))


def _value_with_error(value: float, std_error: float) -> str:
    """Such as "0.412 (0.008)", with a dash for a missing value and nothing for a missing error."""
    text = "-" if np.isnan(value) else f"{value:z.3f}"
    return text if np.isnan(std_error) else f"{text} ({std_error:.3f})"


def _as_latex(table: pd.DataFrame) -> str:
    """The table as LaTeX, with headings in words."""
    cells = _formatted(table).rename(columns=_LATEX_HEADINGS)
    headings = [sentence(name.replace("_", " ")) for name in cells]
    return layouts.latex(
        layouts.TextTable(headings, cells.to_numpy().tolist(), [], "", "Bootstrap errors in parentheses.")
    )


def _bulleted(title: str, items: Sequence[str]) -> str:
    """A titled list, wrapped to the width of a summary. A warning's code is never split at a hyphen."""
    lines = [
        textwrap.fill(f"- {item}", WIDTH, subsequent_indent="  ", break_on_hyphens=False) for item in items
    ]
    return "\n".join([title, *lines])
