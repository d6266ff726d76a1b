"""The statistics as tables and curves, and as text and files."""

import textwrap
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.special

from hetinc.errors import require_known
from hetinc.messages import on_terminal
from hetinc.report import escaping, layouts
from hetinc.report.text import WIDTH, sentence
from hetinc.results.curves import curve
from hetinc.runtime.files import user_path
from hetinc.studies.dynamics.measures import AGE_BAND, ARC, STATISTICS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMES = ("standard deviation", "P90 - P10", "Kelley skewness", "Crow-Siddiqui kurtosis (normal: 2.91)")
_LIST = ".hetinc-dynamics-files.json"  # its own, so that it and a fit never remove each other's files
_DENSITY = "density of growth"
_HEADINGS = ("deviation", "P90 - P10", "Kelley", "Crow-Siddiqui")
_AXES = {"year": "year", "age": f"age, in bands of {AGE_BAND} from", "rank": "rank of permanent income"}
_TOO_LONG_TO_PRINT = {_DENSITY, *(f"{ARC}growth by {by}" for by in _AXES)}


@dataclass(frozen=True, eq=False, repr=False)
class Dynamics:
    """GRID's statistics for one panel; print it to see the main ones.

    Attributes:
        tables: by title, indexed by the horizon in years and then the group. Each figure `X` has its
            bootstrap standard error in `X_error`.
        curves: by title, for `plot`.
    """

    tables: dict[str, pd.DataFrame]
    curves: dict[str, pd.DataFrame]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def plot(self, title: str = "density of growth") -> "Figure":
        """Draw one of `curves`."""
        from hetinc.report.figures import draw

        require_known("figure", title, self.curves)
        return draw(self.curves[title], title)

    def report(self, folder: str | Path) -> None:
        """Write summary.txt, each table as CSV and LaTeX, and each figure as PNG.

        As for a fit, the folder is locked meanwhile, and a file of your own that is in the way is set aside.
        """
        from hetinc.report.figures import png
        from hetinc.report.folder import write_files

        texts = {"summary.txt": self._summary() + "\n"}
        for title, table in self.tables.items():
            name = title.replace(" ", "-")
            texts[f"{name}.csv"] = escaping.for_excel(escaping.csv(table))
            if title != _DENSITY:
                texts[f"{name}.tex"] = _latex(table) + "\n"
        files = {name: text.encode() for name, text in texts.items()}
        files |= {f"{title.replace(' ', '-')}.png": png(self.plot(title)) for title in self.curves}
        write_files(files, user_path(folder) / _LIST)

    def __repr__(self) -> str:
        return replace(self, warnings=tuple(map(on_terminal, self.warnings)))._summary()

    def _summary(self) -> str:
        shown = {title: table for title, table in self.tables.items() if title not in _TOO_LONG_TO_PRINT}
        sections = [f"{sentence(title)}\n{_text(table)}" for title, table in shown.items()]
        for title, items in (("Notes", self.notes), ("WARNINGS", self.warnings)):
            lines = [textwrap.fill(f"- {item}", WIDTH, subsequent_indent="  ") for item in items]
            sections += ["\n".join([title, *lines])] * bool(lines)
        return "\n\n".join(sections)


def _text(table: pd.DataFrame) -> str:
    return _cells(table).to_string(index=False)


def _latex(table: pd.DataFrame) -> str:
    cells = _cells(table).rename(columns=dict(zip(STATISTICS, _HEADINGS, strict=True)))
    head = [sentence(name.replace("_", " ")) for name in cells]
    return layouts.latex(
        layouts.TextTable(head, cells.to_numpy().tolist(), [], "", "Bootstrap errors in parentheses.")
    )


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    """Each figure with its error in brackets."""
    shown = table[["count"]].copy()
    for name in table.columns[1::2]:
        errors = table[f"{name}_error"].map(" ({:.3f})".format).replace(" (nan)", "")
        shown[name] = table[name].map("{:z.3f}".format).replace("nan", "-") + errors
    return shown.reset_index().map(lambda cell: f"{cell:g}" if isinstance(cell, float) else str(cell))


def tables_of(values: pd.DataFrame, errors: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """From the cells of `measure`. A kind of cell that the panel lacks has no table."""
    kinds = {
        "growth": ("all", None, STATISTICS),
        **{f"growth by {by}": (by, by, STATISTICS) for by in _AXES},
        f"{ARC}growth": (f"{ARC}all", None, STATISTICS),
        **{f"{ARC}growth by {by}": (ARC + by, by, STATISTICS) for by in _AXES},
        _DENSITY: ("density", "growth", ["density"]),
        "rank mobility": ("mobility", "rank", ["later_rank"]),
        "rank-rank slope": ("slope", None, ["rank_slope"]),
    }
    tables = {}
    for title, (by, label, names) in kinds.items():
        if by in values.index.get_level_values("by"):
            table = values.loc[by][["count"]].astype(int)
            for name in names:
                table[name], table[f"{name}_error"] = values[name].loc[by], errors[name].loc[by]
            tables[title] = table.rename_axis(["horizon", label]) if label else table.droplevel("at")
    if (density := tables.get(_DENSITY)) is not None:
        horizon, growth = (density.index.get_level_values(level) for level in (0, 1))
        mean, sd = values.loc["all"].droplevel("at").loc[horizon, ["mean", "sd"]].to_numpy().T
        below = scipy.special.ndtr(-np.abs(growth.to_numpy() - mean) / sd + np.array([[-0.1], [0.1]]))
        density["normal"] = (below[1] - below[0]) / (sd / 5)
    return tables


def curves_of(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    lines: dict[str, list[pd.DataFrame]] = {}
    for title, table in tables.items():
        if table.index.nlevels == 1:
            continue
        for horizon, rows in table.groupby(level="horizon"):
            over, at = f"over {horizon} year{'s' * (horizon != 1)}", rows.index.get_level_values(1).to_numpy()
            if title == _DENSITY:
                where, error = f"log density, {over}", rows["density_error"] / rows["density"]
                new = [
                    curve(where, "data", "growth", at, np.log(rows["density"]), error),
                    curve(where, "normal", "growth", at, np.log(rows["normal"])),
                ]
            elif title == "rank mobility":
                later = rows["later_rank"], rows["later_rank_error"]
                new = [curve("mean later rank", over, _AXES["rank"], at, *later)]
            else:
                new = [
                    curve(name, over, _AXES[str(table.index.names[1])], at, rows[key], rows[f"{key}_error"])
                    for name, key in zip(_NAMES, STATISTICS, strict=True)
                ]
            lines.setdefault(title, []).extend(new)
    return {title: pd.concat(pieces, ignore_index=True) for title, pieces in lines.items()}
