"""A grid of dot plots, for the panels of a figure whose points have labels and no natural order.

A dot plot has a row for each label, and the values along the horizontal axis. No line joins the rows, since
nothing lies between two coefficients of a regression. `moment_labels` supplies the labels.

A *panel* is one plot, given as a table with a row for each point. The columns are the plot's title (`panel`),
the point's `series`, the number of its row (`at`), its `value` and its `std_error`.
"""

import math
import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator

from hetinc.report.figure_style import FONT_SIZE, Z_95, SeriesStyle
from hetinc.report.moment_labels import ROW_LABEL

_MAX_COLUMNS = 2
_MAX_LABELLED_ROWS = 60  # a plot with more is no taller, and labels only every second or third row, say
_SERIES_SPACING = 0.34  # between the series within a row, as a share of its height
_TITLE_CHARACTERS = 42

# Lengths are in inches.
_AXES_WIDTH = 3.5
_ROW_HEIGHT = 0.24
_TITLE_LINE_HEIGHT = 0.17
_BELOW_AXES = 0.42  # for the ticks' labels, and any multiplier such as 1e-5
_BESIDE_AXES = 0.25  # on each side, apart from the rows' labels
_POINTS_PER_INCH = 72


class DotPlots:
    """The dot plots of one figure: the room that they need, and how to draw them.

    A plot's height follows from its number of rows, so that rows are equally far apart in all of them.

    Args:
        panels: the curves of each plot, with a `ROW_LABEL` for each point. There may be none.

    Attributes:
        width, height: the room that the grid needs, in inches.
    """

    def __init__(self, panels: list[pd.DataFrame]) -> None:
        columns = min(len(panels), _MAX_COLUMNS)
        self._grid_rows = [
            panels[start : start + _MAX_COLUMNS] for start in range(0, len(panels), _MAX_COLUMNS)
        ]
        self._label_widths = [max(map(_label_width, panels[column::columns])) for column in range(columns)]
        self.width = sum(self._label_widths) + columns * (_AXES_WIDTH + 2 * _BESIDE_AXES)
        self.height = sum(map(_grid_row_height, self._grid_rows))

    def draw(self, figure: Figure, styles: Mapping[str, SeriesStyle], *, top: float) -> dict[str, Artist]:
        """Draw the plots down from a height, in inches from the figure's foot. Return each series' dots."""
        legend_entries: dict[str, Artist] = {}
        figure_width, figure_height = figure.get_size_inches()
        for panels in self._grid_rows:
            axes_top = top - _title_height(panels)
            left = (figure_width - self.width) / 2
            for panel, label_width in zip(panels, self._label_widths, strict=False):
                axes_left = left + _BESIDE_AXES + label_width
                axes_height = _axes_height(panel)
                axes = figure.add_axes(
                    (
                        axes_left / figure_width,
                        (axes_top - axes_height) / figure_height,
                        _AXES_WIDTH / figure_width,
                        axes_height / figure_height,
                    )
                )
                legend_entries |= _draw_panel(axes, panel, styles)
                left = axes_left + _AXES_WIDTH + _BESIDE_AXES
            top -= _grid_row_height(panels)
        return legend_entries


def _draw_panel(axes: Axes, panel: pd.DataFrame, styles: Mapping[str, SeriesStyle]) -> dict[str, Artist]:
    """Draw one dot plot, whose row 1 is at the top. Return each series' dots."""
    legend_entries: dict[str, Artist] = {}
    series_count = panel["series"].nunique()
    for position, (series, points) in enumerate(panel.groupby("series", sort=False)):
        style = styles[str(series)]
        # Series stand one above another within the row, so that a close fit does not hide the data.
        height = points["at"].to_numpy() + _SERIES_SPACING * (position - (series_count - 1) / 2)
        value = points["value"].to_numpy()
        margin = Z_95 * points["std_error"].to_numpy()
        if np.isfinite(margin).any():
            axes.hlines(height, value - margin, value + margin, color=style.colour, linewidth=1.1)
        [legend_entries[str(series)]] = axes.plot(
            value, height, color=style.colour, linestyle="none", marker=style.marker, markersize=3.5
        )

    labels = _row_labels(panel)
    labelled = labels.iloc[:: math.ceil(len(labels) / _MAX_LABELLED_ROWS)]
    axes.set_yticks(labelled.index, labelled.tolist())
    axes.set_ylim(len(labels) + 0.5, 0.5)
    axes.tick_params(axis="y", length=0)
    if len(labels) <= _MAX_LABELLED_ROWS:  # stripes lead the eye from a label to its dots
        for row in labels.index[::2]:
            axes.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
    lowest, highest = axes.get_xlim()
    if lowest < 0 < highest:
        axes.axvline(0, color="0.7", linewidth=0.7, zorder=1)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3))
    axes.set_title(_title(panel), y=1.0, pad=6)
    return legend_entries


def _row_labels(panel: pd.DataFrame) -> pd.Series:
    """The label of each row, indexed by the row's number."""
    return panel.groupby("at")[ROW_LABEL].first()


def _label_width(panel: pd.DataFrame) -> float:
    """The width of a plot's longest label, in inches."""
    font = FontProperties(size=FONT_SIZE)
    longest = max(_row_labels(panel), key=len)
    points, _, _ = text_to_path.get_text_width_height_descent(longest, font, ismath=False)
    return 1.1 * points / _POINTS_PER_INCH  # a shorter label may have wider letters


def _title(panel: pd.DataFrame) -> str:
    return textwrap.fill(str(panel["panel"].iloc[0]), _TITLE_CHARACTERS)


def _axes_height(panel: pd.DataFrame) -> float:
    return _ROW_HEIGHT * min(panel["at"].nunique(), _MAX_LABELLED_ROWS)


def _title_height(panels: list[pd.DataFrame]) -> float:
    """The room above plots that stand side by side, for the tallest of their titles."""
    lines = max(len(_title(panel).splitlines()) for panel in panels)
    return 0.12 + _TITLE_LINE_HEIGHT * lines


def _grid_row_height(panels: list[pd.DataFrame]) -> float:
    """The whole height of plots that stand side by side."""
    return _title_height(panels) + max(map(_axes_height, panels)) + _BELOW_AXES
