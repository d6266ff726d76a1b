"""Labelling the moments that have no natural axis, so that the figure "fit" can show them as a dot plot.

Most moments run by year or by age, and a line through them means something. Others do not, such as the
coefficients of a regression. A result's curves merely number those 1, 2, 3 and so on, and their labels are in
`result.moments`. This module joins the two, for new results and for saved ones alike.

*Curves* are a table with a row for each point of a figure. The columns are the title of its plot (`panel`),
its `series`, the name of the horizontal `axis`, the position `at` on it, the `value` and its `std_error`. In
the figure "fit", each panel shows one kind of moment, and has that kind as its title.
"""

import numpy as np
import pandas as pd

from hetinc.results.record import Record, drawable

ROW_LABEL = "row_label"  # a column of curves. A panel that has it is drawn as a dot plot, with these labels.
# Every other column of `result.moments` tells apart the moments of one kind.
_NOT_LABELS = ("moment", "data", "std_error", "model", "count")
# Moments share one scale only if their standard errors are within this factor, so that every interval shows.
_MAX_RATIO_OF_ERRORS = 10


def figure_data(result: Record) -> dict[str, pd.DataFrame]:
    """The data behind each of a result's figures, by title, with unordered moments labelled."""
    frames = drawable(result)
    if "fit" in frames and "moment" in result.moments:
        frames["fit"] = _with_row_labels(frames["fit"], result.moments)
    return frames


def _with_row_labels(curves: pd.DataFrame, moments: pd.DataFrame) -> pd.DataFrame:
    """The curves of the fit, with `ROW_LABEL` filled in for each panel whose moments are only numbered."""
    panels = []
    single_moments = []
    for (kind, _), panel in curves.groupby(["panel", "axis"], sort=False):
        of_this_kind = moments[moments["moment"].astype(str) == kind]
        if not _is_only_numbered(panel, of_this_kind):
            panels.append(panel)
            continue
        label_at = dict(enumerate(_labels(of_this_kind), start=1))
        labelled = panel.assign(**{ROW_LABEL: panel["at"].map(label_at)})
        if len(of_this_kind) == 1:
            single_moments.append(labelled)
        else:
            panels.append(labelled)
    return pd.concat([*panels, *_in_one_panel_if_alike(single_moments)], ignore_index=True)


def _is_only_numbered(panel: pd.DataFrame, moments: pd.DataFrame) -> bool:
    """Whether a panel shows exactly these moments, at 1, 2, 3 and so on, and not along an axis of theirs."""
    axis = panel["axis"].iloc[0]
    if axis in moments and pd.api.types.is_numeric_dtype(moments[axis]):
        return False
    data = panel[panel["series"] == "data"]
    positions = np.arange(1, len(moments) + 1)
    return (
        len(moments) > 0
        and np.array_equal(data["at"], positions)
        and np.allclose(data["value"], moments["data"], equal_nan=True)
    )


def _labels(moments: pd.DataFrame) -> list[str]:
    """A label for each moment of one kind, such as "y[t-1]" or "lag 2". Failing any, it is its number."""
    label_columns = [name for name in moments if name not in _NOT_LABELS]
    labels = []
    for position in range(len(moments)):
        values = {name: moments[name].iloc[position] for name in label_columns}
        parts = [_in_words(name, value) for name, value in values.items() if not pd.isna(value)]
        if not parts and len(moments) > 1:
            parts = [str(position + 1)]
        labels.append(", ".join(parts))
    return labels


def _in_words(column: str, value: object) -> str:
    """One label of a moment. Text speaks for itself, and a number needs its column's name before it."""
    if isinstance(value, str):
        return value
    return f"{column} {value:g}" if isinstance(value, float) else f"{column} {value}"


def _in_one_panel_if_alike(panels: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Panels of one moment each, merged into one if they can share a scale, as autocovariances by lag can.

    Each moment's label then starts with the title that its panel had.
    """
    if len(panels) < 2:
        return panels
    errors = np.array([panel["std_error"].max() for panel in panels])
    are_alike = errors.max() <= _MAX_RATIO_OF_ERRORS * errors.min()  # False if any error is unknown
    if not are_alike:
        return panels
    merged = []
    for position, panel in enumerate(panels, start=1):
        title = panel["panel"].iloc[0]
        own_label = panel[ROW_LABEL].iloc[0]
        label = f"{title}, {own_label}" if own_label else title
        merged.append(panel.assign(panel="", at=float(position), **{ROW_LABEL: label}))
    return merged
