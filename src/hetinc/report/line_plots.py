"""A grid of line plots, for the panels of a figure whose points lie along an axis such as the year or age.

A *panel* is one plot, given as a table with a row for each point. The columns are the plot's title (`panel`),
the point's line (`series`), the name of the horizontal `axis`, the position `at` on it, the `value` and its
`std_error`.
"""

import math
import textwrap
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from hetinc.report.figure_style import Z_95, SeriesStyle

_MAX_COLUMNS = 4
_MAX_POINTS_ALL_MARKED = 19  # a longer line gets only about six markers

# Lengths are in inches. A panel's include its title and labels.
_PANEL_WIDTH = 3.3
_PANEL_HEIGHT = 2.4
_MIN_HEIGHT = 3.12
_RIGHT_MARGIN = 0.2
_BELOW_AXES = 0.52  # for the ticks' labels and the name of the axis
_TITLE_LINE_HEIGHT = 0.17
_DIGIT_WIDTH = 0.08


class LinePlots:
    """The line plots of one figure: the room that they need, and how to draw them.

    Args:
        panels: the curves of each plot. There may be none.

    Attributes:
        width, height: the room that the grid needs, in inches.
    """

    def __init__(self, panels: list[pd.DataFrame]) -> None:
        self._panels = panels
        self.width = 0.0
        self.height = 0.0
        if panels:
            self._rows = (
                2 if len(panels) == 4 else math.ceil(len(panels) / _MAX_COLUMNS)
            )  # four make a square
            self._columns = math.ceil(len(panels) / self._rows)
            self.width = _PANEL_WIDTH * self._columns + 0.4
            self.height = max(_PANEL_HEIGHT * self._rows + 0.12, _MIN_HEIGHT)

    def draw(
        self, figure: Figure, styles: Mapping[str, SeriesStyle], *, bottom: float, top: float
    ) -> dict[str, Artist]:
        """Draw the plots between two heights, in inches from the figure's foot. Return each series' line."""
        legend_entries: dict[str, Artist] = {}
        if not self._panels:
            return legend_entries
        title_characters = 34 if self._columns > 1 else 60
        all_axes = []
        for position, panel in enumerate(self._panels, start=1):
            axes = figure.add_subplot(self._rows, self._columns, position)
            for series, line in panel.groupby("series", sort=False):
                legend_entries[str(series)] = _draw_line(axes, line, styles[str(series)])
            at_whole_numbers = bool((panel["at"] % 1 == 0).all())
            axes.xaxis.set_major_locator(
                MaxNLocator(5, integer=at_whole_numbers, steps=[1, 2, 4, 5, 10], min_n_ticks=1)
            )
            axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], min_n_ticks=3))
            axes.set_title(textwrap.fill(str(panel["panel"].iloc[0]), title_characters))
            axes.set_xlabel(str(panel["axis"].iloc[0]))
            all_axes.append(axes)
        self._set_margins(figure, all_axes, bottom, top)
        return legend_entries

    def _set_margins(self, figure: Figure, all_axes: list[Axes], bottom: float, top: float) -> None:
        """Space the plots so that their titles and labels fit, going by the number of characters in those.

        Matplotlib's own layout measures every label by drawing it several times over. That takes longer than
        the figure itself, and longer than most fits.
        """
        longest_tick_label = 0
        title_lines = 1
        for axes in all_axes:
            formatter = axes.yaxis.get_major_formatter()
            tick_labels = formatter.format_ticks(list(axes.yaxis.get_majorticklocs()))
            longest_tick_label = max([longest_tick_label, *map(len, tick_labels)])
            has_multiplier = bool(formatter.get_offset())  # such as 1e-5, which takes a line above the axis
            title_lines = max(title_lines, 1 + axes.get_title().count("\n") + int(has_multiplier))
            # Fixed places spare Matplotlib from measuring the ticks to find them.
            axes.set_title(axes.get_title(), y=1.0, pad=15 if has_multiplier else 6)
            axes.yaxis.set_label_coords(0, 0.5)
            axes.xaxis.set_label_coords(0.5, 0, offset_copy(axes.transAxes, figure, y=-0.29))

        left_of_axes = 0.18 + _DIGIT_WIDTH * longest_tick_label
        above_axes = 0.1 + _TITLE_LINE_HEIGHT * title_lines
        column_gap = left_of_axes + 0.05
        row_gap = above_axes + _BELOW_AXES
        figure_width, figure_height = figure.get_size_inches()
        grid_width = figure_width - left_of_axes - _RIGHT_MARGIN
        grid_height = top - bottom - row_gap
        axes_width = (grid_width - (self._columns - 1) * column_gap) / self._columns
        axes_height = max((grid_height - (self._rows - 1) * row_gap) / self._rows, 0.5)
        # Matplotlib wants margins as shares of the figure, and gaps as shares of one plot.
        figure.subplots_adjust(
            left=left_of_axes / figure_width,
            right=1 - _RIGHT_MARGIN / figure_width,
            bottom=(bottom + _BELOW_AXES) / figure_height,
            top=(top - above_axes) / figure_height,
            wspace=column_gap / axes_width,
            hspace=row_gap / axes_height,
        )


class _Points(NamedTuple):
    """The points of one line. Matplotlib breaks the line at any that is NaN."""

    at: Float[np.ndarray, " points"]
    value: Float[np.ndarray, " points"]
    std_error: Float[np.ndarray, " points"]


def _draw_line(axes: Axes, line: pd.DataFrame, style: SeriesStyle) -> Artist:
    """Draw one series, with a band for its pointwise 95% interval, and return the line."""
    at, value, std_error = _points_with_gaps(line)
    marker_spacing = 1 if len(line) <= _MAX_POINTS_ALL_MARKED else len(line) // 6
    # Each series starts its markers at a different point, so that they do not hide each other.
    is_marked = (np.arange(len(at)) + style.number) % marker_spacing == 0
    [drawn] = axes.plot(
        at,
        value,
        color=style.colour,
        linestyle=style.dashes,
        linewidth=1.4,
        marker=style.marker,
        markersize=3,
        markevery=is_marked | _is_isolated(value),
    )

    lower = value - Z_95 * std_error
    upper = value + Z_95 * std_error
    if np.isfinite(std_error).any():
        axes.fill_between(at, lower, upper, color=style.colour, alpha=0.13, linewidth=0)
    isolated = _is_isolated(std_error)
    if isolated.any():  # a band through one point would have no width, so it gets a bar
        axes.vlines(
            at[isolated], lower[isolated], upper[isolated], color=style.colour, alpha=0.25, linewidth=4
        )
    return drawn


def _points_with_gaps(line: pd.DataFrame) -> _Points:
    """A line's points, with a NaN wherever the years skip waves, so that no missing wave is drawn as known.

    A step counts as a skip if it is longer than two years, and longer than the line's median step.
    """
    points = _Points(*(line[name].to_numpy(dtype=float) for name in _Points._fields))
    steps = np.diff(points.at)
    if line["axis"].iloc[0] != "year" or len(steps) == 0:
        return points
    after_skips = 1 + np.flatnonzero(steps > max(2, np.median(steps)))
    return _Points(*(np.insert(values, after_skips, np.nan) for values in points))


def _is_isolated(values: Float[np.ndarray, " points"]) -> Bool[np.ndarray, " points"]:
    """Whether each value is finite while neither of its neighbours is, so that no line reaches it."""
    is_finite = np.isfinite(values)
    padded = np.pad(is_finite, 1)
    previous_is_finite = padded[:-2]
    next_is_finite = padded[2:]
    return is_finite & ~previous_is_finite & ~next_is_finite
