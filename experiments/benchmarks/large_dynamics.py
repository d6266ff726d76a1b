"""`hetinc dynamics` on 100,000 households, with its standard errors. Costs are in CPU seconds.

The unit is the same command at an earlier commit, which sorts all the data in each bootstrap replication. It
is taken from the clone's git history, and the comparison is skipped if that lacks it.
"""

import io
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from commands import Cost, Terminal, row, terminal
from race import process

SORTING_COMMIT = "dbbc42d"
YEARS = 6
TARGET = 0.2


def write_panel(households: int, file: Path) -> None:
    """A random walk plus noise, with Student's t shocks, 4% of incomes zero and 15% of rows missing."""
    random = np.random.default_rng(0)
    shape = households, YEARS
    age = random.integers(25, 52, (households, 1)) + np.arange(YEARS)
    persistent, transitory = 0.1 * random.standard_t(3, (2, *shape)).clip(-40, 40)
    logs = random.normal(10, 0.6, (households, 1)) + 0.02 * age + persistent.cumsum(axis=1) + transitory
    income = np.exp(logs).round() * (random.random(shape) > 0.04)
    household, wave = np.indices(shape).reshape(2, -1)
    rows = pd.DataFrame({"id": household, "year": 2000 + wave, "age": age.ravel(), "income": income.ravel()})
    rows[random.random(len(rows)) > 0.15].to_csv(file, index=False)


def extract_source(commit: str, folder: Path) -> bool:
    """Write that commit's `src` into the folder, and say whether the history has it."""
    command = ["git", "archive", "--format=zip", commit, "src"]
    try:
        archive = subprocess.run(command, cwd=Path(__file__).parents[2], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
    return True


def describe(user: Terminal, file: Path, *flags: str) -> tuple[Cost, str]:
    """The cost of the command, and the tables that it prints."""
    user.python("-c", "import hetinc.io.specification, hetinc.studies.dynamics.study")  # bytecode
    cost, status, printed = user.python("-m", "hetinc", "dynamics", file, *flags)
    if status:
        raise RuntimeError(f"hetinc dynamics ended with status {status}:\n{printed[-2000:]}")
    return cost, printed


def run(quick: bool) -> list[dict[str, Any]]:
    households, flags = (2_000, ["--replications", "5"]) if quick else (100_000, [])
    work = f"hetinc dynamics, {households:,} households"
    with terminal() as user:
        file = user.folder / "panel.csv"
        with process() as pool:  # a child's peak memory is never counted below its parent's
            pool.submit(write_panel, households, file).result()
        now, tables = describe(user, file, *flags)
        if not extract_source(SORTING_COMMIT, user.folder):
            print(f"SKIPPED the comparison: the git history has no commit {SORTING_COMMIT}.", file=sys.stderr)
            return [row(f"{work} (comparison skipped)", now, float("nan"), TARGET)]
        earlier = Terminal(user.folder, {"PYTHONPATH": str(user.folder / "src")})
        before, earlier_tables = describe(earlier, file, *flags)
    unit = before.cpu_seconds
    return [
        row(f"{work}, at {SORTING_COMMIT}", before, unit, None) | {"cost": 1.0},
        row(work, now, unit, TARGET, same_tables=tables == earlier_tables) | {"cost": now.cpu_seconds / unit},
    ]
