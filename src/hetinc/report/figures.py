"""Figures, all drawn from the one tidy shape of `results.curves`."""

import io
import math
import textwrap
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from hetinc.errors import require_known
from hetinc.report.text import sentence
from hetinc.results.record import SENSITIVITY, Record, drawable

# Okabe and Ito's palette, which people with any common colour blindness can tell apart. Dashes and markers
# say the same in black and white.
COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
_MARKERS = ("o", "s", "^", "D", "v", "X")
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "figure.titlesize": 12,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.constrained_layout.h_pad": 0.08,
    # Labels may be a user's text, which is neither mathematics nor LaTeX.
    "text.parse_math": False,
    "text.usetex": False,
    # Journals refuse Matplotlib's default, Type 3 fonts.
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
}
_Z_95, _MOST_MARKERS, _MOST_ROWS = 1.96, 20, 60
_LINE = 0.2  # inches, in a legend


class _Figure(Figure):
    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Fonts are embedded and ticks are made only now, so the style must hold again."""
        with matplotlib.rc_context(_STYLE):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure without pyplot."""
        return png(self)


def plot(result: Record, title: str) -> Figure:
    frames = drawable(result)
    require_known("figure", title, frames)
    return _figure(title, frames[title])


def picture(title: str, frame: pd.DataFrame) -> bytes:
    return png(_figure(title, frame))


def _figure(title: str, frame: pd.DataFrame) -> Figure:
    return _sensitivity(frame) if title == SENSITIVITY else draw(frame, title)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


@matplotlib.rc_context(_STYLE)
def draw(curves: pd.DataFrame, title: str) -> Figure:
    """A plot for each panel and axis, a line for each series, and 95% bands where there are errors."""
    panels = list(curves.groupby(["panel", "axis"], sort=False))
    rows = math.ceil(len(panels) / (2 if len(panels) == 4 else 4))
    columns = math.ceil(len(panels) / rows)
    size = (max(3.3 * columns + 0.4, 6), max(2.4 * rows + 0.8, 3.8))
    styles = {series: i for i, series in enumerate(curves["series"].unique())}
    across = min(max(int(size[0] * 14 / (max(len(str(name)) for name in styles) + 8)), 1), 6)
    further = (len(styles) - 1) // across  # rows of the legend
    figure = _Figure(figsize=(size[0], size[1] + _LINE * further), dpi=110)
    handles: dict[str, Artist] = {}
    for position, ((name, axis), panel) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, position)
        handles |= _lines(axes, panel, styles)
        axes.set_title(textwrap.fill(str(name), 34 if columns > 1 else 60))
        axes.set_xlabel(str(axis))
    heading = sentence(title) + (", with 95% intervals" if curves["std_error"].notna().any() else "")
    figure.suptitle(heading, y=1 - 0.08 / figure.get_figheight())
    if len(styles) > 1:
        figure.legend(
            handles.values(), handles, loc="lower center", ncols=across, frameon=False, handlelength=3
        )
    _arrange(figure, rows, columns, legend=0.35 + _LINE * further if len(styles) > 1 else 0.0)
    return figure


def _arrange(figure: Figure, rows: int, columns: int, legend: float) -> None:
    """Set the margins, in inches, from the labels' text.

    Matplotlib's own layout finds them by drawing every label several times over, which takes longer than
    the figure itself, and longer than most fits.
    """
    labels, lines = set(), 1
    for axes in figure.axes:
        formatter = axes.yaxis.get_major_formatter()
        labels |= {*formatter.format_ticks(list(axes.yaxis.get_majorticklocs()))}
        scaled = bool(formatter.get_offset())  # such as 1e-5, which stands above the axis
        axes.set_title(axes.get_title(), y=1.0, pad=15 if scaled else 6)
        lines = max(lines, 1 + axes.get_title().count("\n") + scaled)
        axes.yaxis.set_label_coords(0, 0.5)  # or each is placed by measuring the ticks
        axes.xaxis.set_label_coords(0.5, 0, offset_copy(axes.transAxes, figure, y=-0.29))
    left, right = 0.18 + 0.08 * max(map(len, labels)), 0.2
    above, below = 0.1 + 0.17 * lines, 0.52
    width, height = figure.get_size_inches()
    top, bottom = height - 0.33 - above, legend + below
    each_width = (width - left - right - (columns - 1) * (left + 0.05)) / columns
    each_height = max((top - bottom - (rows - 1) * (above + below)) / rows, 0.5)
    figure.subplots_adjust(
        left=left / width,
        right=1 - right / width,
        bottom=bottom / height,
        top=top / height,
        wspace=(left + 0.05) / each_width,
        hspace=(above + below) / each_height,
    )


@matplotlib.rc_context(_STYLE)
def _sensitivity(shifts: pd.DataFrame) -> Figure:
    """A heat map, with a row for each estimate. Models list their main parameters first."""
    cut = f": the first {_MOST_ROWS} of {len(shifts)} estimates" if len(shifts) > _MOST_ROWS else ""
    values = shifts.to_numpy(dtype=float)[:_MOST_ROWS]
    rows, columns = values.shape
    size = (min(max(0.6 * columns + 3.4, 6), 30), max(0.24 * rows + 2.2, 3.8))
    figure = _Figure(figsize=size, dpi=110, layout="constrained")
    axes = figure.add_subplot()
    largest = np.abs(values[np.isfinite(values)]).max(initial=0.1)
    image = axes.imshow(values, cmap="RdBu_r", vmin=-largest, vmax=largest, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        if abs(value) >= 0.05:
            colour = "white" if abs(value) > 0.6 * largest else "black"
            label = f"{value:.1f}"
            axes.text(column, row, label, color=colour, ha="center", va="center", size=8, in_layout=False)
    axes.set_xticks(range(columns), shifts.columns, rotation=40, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(rows), shifts.index[:rows])
    axes.set_xlabel("every moment of this kind rises by its standard error")
    figure.colorbar(image, label="shift of the estimate, in its standard errors", aspect=40)
    figure.suptitle(sentence(SENSITIVITY) + cut)
    return figure


def _lines(axes: Axes, panel: pd.DataFrame, styles: dict[Any, int]) -> dict[str, Artist]:
    handles: dict[str, Artist] = {}
    for series, line in panel.groupby("series", sort=False):
        at, value, error = _with_gaps(line)
        style, margin = styles[series], _Z_95 * error
        colour = COLOURS[style % len(COLOURS)]
        spacing = 1 if len(line) < _MOST_MARKERS else len(line) // 6
        [handles[str(series)]] = axes.plot(
            at,
            value,
            color=colour,
            linestyle=_DASHES[style % len(_DASHES)],
            linewidth=1.4,
            marker=_MARKERS[style % len(_MARKERS)],
            markersize=3,
            markevery=((np.arange(len(at)) + style) % spacing == 0) | _alone(value),
        )
        if np.isfinite(margin).any():
            axes.fill_between(at, value - margin, value + margin, color=colour, alpha=0.13, linewidth=0)
        if (alone := _alone(margin)).any():  # a band through one point would have no width
            low, high = (value - margin)[alone], (value + margin)[alone]
            axes.vlines(at[alone], low, high, color=colour, alpha=0.25, linewidth=4)
    whole = bool((panel["at"] % 1 == 0).all())
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=whole, steps=[1, 2, 4, 5, 10], min_n_ticks=1))
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    return handles


def _with_gaps(line: pd.DataFrame) -> np.ndarray:
    """`at`, `value` and `std_error`, broken where the years skip waves, so that none is drawn as known."""
    points = np.array([line[name] for name in ("at", "value", "std_error")], dtype=float).T
    steps = np.diff(points[:, 0])
    if line["axis"].iloc[0] == "year" and len(steps):
        points = np.insert(points, 1 + np.flatnonzero(steps > max(2, np.median(steps))), np.nan, axis=0)
    return points.T


def _alone(values: np.ndarray) -> np.ndarray:
    known = np.pad(np.isfinite(values), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]
