"""Figures, all drawn from the one tidy shape of `estimation.curves`."""

import io
from typing import Any

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#E69F00", "#CC79A7", "#56B4E9")
_DASHES = ("-", "--", "-.", ":")


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure without pyplot."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def draw(curves: pd.DataFrame, title: str) -> Figure:
    """A plot for each panel and axis, a line for each series, and 95% bands where there are errors."""
    panels = list(curves.groupby(["panel", "axis"], sort=False))
    columns = min(len(panels), 4 if len(panels) > 9 else 3)
    rows = -(-len(panels) // columns)
    figure = _Figure(figsize=(3.4 * columns + 0.6, 2.4 * rows + 0.8), dpi=110, layout="constrained")
    styles = {series: i for i, series in enumerate(curves["series"].unique())}
    handles: dict[object, Artist] = {}
    for position, ((name, axis), panel) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, position)
        _plot(axes, panel, styles)
        axes.set_title(name, fontsize=10, parse_math=False)
        axes.set_xlabel(axis, fontsize=9, parse_math=False)
        handles |= {line.get_label(): line for line in axes.lines}
    bands = " (bands: 95% intervals)" if curves["std_error"].notna().any() else ""
    figure.suptitle(title[:1].upper() + title[1:] + bands, parse_math=False)
    if len(styles) > 1:
        below: Any = "outside lower center"  # valid, but missing from Matplotlib's type stubs
        figure.legend(handles=list(handles.values()), loc=below, ncols=5, frameon=False)
    return figure


def _plot(axes: Axes, panel: pd.DataFrame, styles: dict[str, int]) -> None:
    for series, line in panel.groupby("series", sort=False):
        colour, dash = COLOURS[styles[series] % len(COLOURS)], _DASHES[styles[series] % len(_DASHES)]
        at, value, margin = line["at"], line["value"], 1.96 * line["std_error"]
        axes.plot(at, value, dash, color=colour, label=series, marker="." if len(line) < 20 else "", lw=1.4)
        axes.fill_between(at, value - margin, value + margin, color=colour, alpha=0.13, lw=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_locator(MaxNLocator(4))
    axes.ticklabel_format(useOffset=False)
