"""What may be said of a sample, and of a fit to it, outside the server that holds the data."""

from typing import Any

import pandas as pd

from hetinc.estimation.problems.settings import Sample
from hetinc.messages import without_ids, without_small_counts


def record_of(sample: Sample, min_cell: int | None) -> dict[str, Any]:
    """Its provenance, with no id that a step singles out, and under `min_cell` no table of small counts."""
    record = dict(sample.provenance())
    names = getattr(sample, "id_names", ("id",))
    record["steps"] = [without_ids(step, names) for step in record["steps"]]
    record["selection"] = [row | {"step": without_ids(row["step"], names)} for row in record["selection"]]
    if min_cell:
        record["selection"] = [{"step": "Final sample", "dropped": 0, "remaining": record["rows"]}]
    return record


def disclosed(sample: Sample, min_cell: int | None) -> dict[str, Any]:
    """What a file of moments keeps of a sample."""
    return {
        "record": record_of(sample, min_cell),
        "notes": without_small_counts(sample.notes, min_cell),
        "warnings": without_small_counts(sample.warnings, min_cell),
    }


def without_thin_points(curves: dict[str, pd.DataFrame], least: int) -> tuple[dict[str, pd.DataFrame], int]:
    """The curves less each point whose `count` is below `least`, and the number of those points."""
    kept, dropped = {}, 0
    for title, frame in curves.items():
        if "count" in frame:
            thin = frame["count"] < least
            dropped += int(thin.sum())
            frame = frame[~thin].drop(columns="count").reset_index(drop=True)
        kept[title] = frame
    return kept, dropped
