"""What may be said of a sample, and of a fit to it, outside the server that holds the data."""

import re
from typing import Any

import pandas as pd

from hetinc.estimation.problem import Sample
from hetinc.messages import example_of, with_example, without_ids

_COUNT = re.compile(
    r"(?<=: )\d[\d,]*(?=\.$)|\b\d[\d,]*(?= (?:of the file's )?(?:rows?|households?|cells?|values?)\b)"
)


def record_of(sample: Sample, min_cell: int | None) -> dict[str, Any]:
    """Its provenance, with no id that a step singles out, and under `min_cell` no table of small counts."""
    record = dict(sample.provenance())
    names = getattr(sample, "id_names", ("id",))
    record["steps"] = [without_ids(step, names) for step in record["steps"]]
    record["selection"] = [row | {"step": without_ids(row["step"], names)} for row in record["selection"]]
    if min_cell:
        record["selection"] = [{"step": "Final sample", "dropped": 0, "remaining": record["rows"]}]
    return record


def without_small_counts(messages: tuple[str, ...], min_cell: int | None) -> tuple[str, ...]:
    """The messages, with "fewer than `min_cell`" for any such count of rows or households."""

    def masked(match: re.Match[str]) -> str:
        is_small = 0 < int(match[0].replace(",", "")) < (min_cell or 0)
        return f"fewer than {min_cell:,}" if is_small else match[0]

    return tuple(with_example(_COUNT.sub(masked, text), example_of(text)) for text in messages)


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
