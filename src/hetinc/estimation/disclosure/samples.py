"""What may be said of a sample, and drawn from it, outside the server that holds the data.

`withholding` deals with the moments themselves. This module cleans what goes with them into a result or a
file of moments: the sample's provenance, its messages, and the points of figures.

The provenance is a dict of the sample's source and size, the `steps` that prepared it, as text, and the table
`selection` of the rows that each step dropped. `min_cell` is the user's lowest count that may be shown, or
None for no such limit.
"""

from typing import Any

import pandas as pd

from hetinc.estimation.problems.settings import Sample
from hetinc.messages import without_ids, without_small_counts


def releasable_provenance(sample: Sample, min_cell: int | None) -> dict[str, Any]:
    """Return a sample's provenance in a form that may be saved.

    An id that a step singles out, as in `id != 5021`, is replaced by `<withheld>`. With `min_cell`, the table
    of sample selection shrinks to the final number of rows, since a step may have dropped only a few.
    """
    record = dict(sample.provenance())
    id_names = getattr(sample, "id_names", ("id",))
    record["steps"] = [without_ids(step, id_names) for step in record["steps"]]
    record["selection"] = [row | {"step": without_ids(row["step"], id_names)} for row in record["selection"]]
    if min_cell:
        record["selection"] = [{"step": "Final sample", "dropped": 0, "remaining": record["rows"]}]
    return record


def releasable_summary(sample: Sample, min_cell: int | None) -> dict[str, Any]:
    """Return what a file of moments keeps of a sample: its record, and its messages with no small count."""
    return {
        "record": releasable_provenance(sample, min_cell),
        "notes": without_small_counts(sample.notes, min_cell),
        "warnings": without_small_counts(sample.warnings, min_cell),
    }


def without_thin_points(
    curves: dict[str, pd.DataFrame], min_cell: int
) -> tuple[dict[str, pd.DataFrame], int]:
    """Remove from a result's figures the points that rest on fewer than `min_cell` observations.

    Args:
        curves: the data of each figure, by title. Only those with a column `count` are changed.
        min_cell: the lowest count that may be shown.

    Returns:
        The curves without those points and without the column `count`, and the number of points removed.
    """
    kept = {}
    removed = 0
    for title, frame in curves.items():
        if "count" in frame:
            thin = frame["count"] < min_cell
            removed += int(thin.sum())
            frame = frame[~thin].drop(columns="count").reset_index(drop=True)
        kept[title] = frame
    return kept, removed
