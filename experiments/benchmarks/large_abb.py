"""The whole command for ABB on ten times the authors' households. The unit is the same on their own 792.

Both runs are cold. The large file holds households drawn from the small one, with a little noise in income
and consumption. It exists only while this runs.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from commands import row, terminal
from harness import survey_file

NOISE = 0.03  # a standard deviation, in log points
QUICK_FLAGS = ("--preset", "linear", "--option", "age_degree=0", "--option", "points=20")


def write_resampled(rows: pd.DataFrame, households: int, file: Path) -> None:
    random = np.random.default_rng(0)
    drawn = pd.DataFrame({"source": random.choice(rows["id"].unique(), households)}).reset_index(names="id")
    large = drawn.merge(rows.rename(columns={"id": "source"})).drop(columns="source")
    for name in large.columns.intersection(["log_income", "log_consumption"]):
        large[name] += random.normal(0, NOISE, len(large))
    large.to_csv(file, index=False)


def run(quick: bool) -> list[dict[str, Any]]:
    file = survey_file("abb_panel.csv")
    rows = pd.read_csv(file)
    households = rows["id"].nunique()
    many = households * (2 if quick else 10)
    flags = QUICK_FLAGS if quick else ()
    with terminal() as user:
        small = user.fit("abb", file, *flags)
    with terminal() as user:
        write_resampled(rows, many, user.folder / "large.csv")
        large = user.fit("abb", user.folder / "large.csv", *flags)
    return [
        row(f"hetinc fit abb, cold, {households:,} households", small, small.seconds, None),
        row(f"the same on {many:,}", large, small.seconds, 3),
    ]
