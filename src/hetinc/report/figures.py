"""Drawing a result's figures with Matplotlib.

All but one are drawn from *curves*: a table with a row for each point, as `results.curves.curve` makes it.
Its columns are the `panel` (one plot of the figure), the `series` (one line of a plot), the name of the
horizontal `axis`, the position `at` on that axis, the `value` and its `std_error`. A panel is drawn by
`line_plots`, or by `dot_plots` if its points have labels in place of an axis. The other figure is the heat
map of the estimates' sensitivity to the moments.
"""

import math
from collections.abc import Mapping

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from hetinc.errors import require_known
from hetinc.report.dot_plots import DotPlots
from hetinc.report.figure_style import DOTS_PER_INCH, SETTINGS, SeriesStyle, StyledFigure, png
from hetinc.report.line_plots import LinePlots
from hetinc.report.moment_labels import ROW_LABEL, figure_data
from hetinc.report.text import sentence
from hetinc.results.record import SENSITIVITY_TITLE, Record

# Lengths are in inches.
_MIN_WIDTH = 6
_TITLE_HEIGHT = 0.33
_LEGEND_HEIGHT = 0.35  # with one row
_LEGEND_ROW_HEIGHT = 0.2
_MAX_LEGEND_COLUMNS = 6
_MAX_HEAT_MAP_ROWS = 60


def plot(result: Record, title: str) -> Figure:
    """Draw the figure of a result that has this title.

    Raises:
        InputError: if the result has no such figure. The message names those that it has.
    """
    # These are the curves of each figure, or the heat map's table, by title.
    frames = figure_data(result)
    require_known("figure", title, frames)
    return _figure(title, frames[title])


def picture(title: str, frame: pd.DataFrame) -> bytes:
    """Draw one entry of `figure_data`, and return the contents of its PNG file."""
    return png(_figure(title, frame))


@matplotlib.rc_context(SETTINGS)
def draw(curves: pd.DataFrame, title: str) -> Figure:
    """Draw curves as one figure: a plot for each panel and axis, with 95% intervals where there are errors.

    Args:
        curves: a row for each point, as this module's docstring describes. A panel whose points have a
            `ROW_LABEL` is drawn as a dot plot, beneath any line plots.
        title: the figure's heading.
    """
    line_panels = []
    dot_panels = []
    for _, panel in curves.groupby(["panel", "axis"], sort=False):
        if ROW_LABEL in panel and panel[ROW_LABEL].notna().all():
            dot_panels.append(panel)
        else:
            line_panels.append(panel)
    lines = LinePlots(line_panels)
    dots = DotPlots(dot_panels)
    styles = {str(series): SeriesStyle(number) for number, series in enumerate(curves["series"].unique())}

    # From the bottom up, the figure holds the legend, the dot plots, the line plots and the title.
    width = max(lines.width, dots.width, _MIN_WIDTH)
    legend_columns = _legend_columns(styles, width)
    extra_legend_height = _LEGEND_ROW_HEIGHT * (math.ceil(len(styles) / legend_columns) - 1)
    height = _TITLE_HEIGHT + lines.height + dots.height + _LEGEND_HEIGHT + extra_legend_height
    figure = StyledFigure(figsize=(width, height), dpi=DOTS_PER_INCH)
    has_legend = len(styles) > 1
    above_legend = _LEGEND_HEIGHT + extra_legend_height if has_legend else 0.0  # or the plots take its room
    above_dots = above_legend + dots.height

    legend_entries: dict[str, Artist] = {}
    legend_entries |= lines.draw(figure, styles, bottom=above_dots, top=height - _TITLE_HEIGHT)
    legend_entries |= dots.draw(figure, styles, top=above_dots)

    heading = sentence(title)
    if curves["std_error"].notna().any():
        heading += ", with 95% intervals"
    figure.suptitle(heading, y=1 - 0.08 / height)
    if has_legend:
        figure.legend(
            legend_entries.values(),
            legend_entries.keys(),
            loc="lower center",
            ncols=legend_columns,
            frameon=False,
            handlelength=3,
        )
    return figure


def _figure(title: str, frame: pd.DataFrame) -> Figure:
    """The figure of one entry of `figure_data`."""
    return _sensitivity_heat_map(frame) if title == SENSITIVITY_TITLE else draw(frame, title)


def _legend_columns(styles: Mapping[str, SeriesStyle], figure_width: float) -> int:
    """How many entries of the legend fit side by side."""
    characters_per_inch = 14
    entry_characters = max(map(len, styles)) + 8  # the sample of the line is as wide as eight
    fitting = int(figure_width * characters_per_inch / entry_characters)
    return min(max(fitting, 1), _MAX_LEGEND_COLUMNS)


@matplotlib.rc_context(SETTINGS)
def _sensitivity_heat_map(shifts: pd.DataFrame) -> Figure:
    """A heat map of how far each estimate (a row) moves when the moments of one kind (a column) rise.

    Only the first rows of a long table are drawn. Models list their main parameters first.
    """
    heading = sentence(SENSITIVITY_TITLE)
    if len(shifts) > _MAX_HEAT_MAP_ROWS:
        heading += f": the first {_MAX_HEAT_MAP_ROWS} of {len(shifts)} estimates"
    values = shifts.to_numpy(dtype=float)[:_MAX_HEAT_MAP_ROWS]
    rows, columns = values.shape
    width = min(max(0.6 * columns + 3.4, _MIN_WIDTH), 30)
    height = max(0.24 * rows + 2.2, 3.8)
    figure = StyledFigure(figsize=(width, height), dpi=DOTS_PER_INCH, layout="constrained")
    axes = figure.add_subplot()

    # White is zero. The scale reaches at least 0.1, so that negligible shifts do not get strong colours.
    largest = np.abs(values[np.isfinite(values)]).max(initial=0.1)
    image = axes.imshow(values, cmap="RdBu_r", vmin=-largest, vmax=largest, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        if abs(value) >= 0.05:  # a smaller one would be written as 0.0
            colour = "white" if abs(value) > 0.6 * largest else "black"  # white on the darker cells
            label = f"{value:.1f}"
            axes.text(column, row, label, color=colour, ha="center", va="center", size=8, in_layout=False)
    axes.set_xticks(range(columns), shifts.columns, rotation=40, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(rows), shifts.index[:rows])
    axes.set_xlabel("every moment of this kind rises by its standard error")
    figure.colorbar(image, label="shift of the estimate, in its standard errors", aspect=40)
    figure.suptitle(heading)
    return figure
