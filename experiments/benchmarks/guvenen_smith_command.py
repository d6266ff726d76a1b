"""Guvenen-Smith's whole command and its bootstraps, with default options, on 2,235 households.

Each row is the median over three files from the peer's simulator, with different truths. The unit is the
Numba peer's search alone, compiled, from two random starts. The command also starts Python, reads the file,
fits two more parameters, makes standard errors, tests and two intervals, and writes the report.
"""

import tempfile
from pathlib import Path
from typing import Any

from benchmarks.guvenen_smith import FULL, QUICK, peer_fits, peer_rows
from commands import Targets, command_and_bootstrap
from peers import guvenen_smith as peer
from race import process

TRUTHS = [
    peer.PAPER,
    peer.Values(0.33, 0.015, -0.3, 0.82, 0.17, 0.5, 0.958, 0.7, 0.18, 0.3, 0.4),
    peer.Values(0.25, 0.021, 0.0, 0.68, 0.21, 0.25, 0.945, 0.93, 0.12, 0.38, 0.45),
]
TARGETS = Targets(cold=2.5, warm=0.9, replication=0.3, k_step=0.1)


def write_files_and_time_peer(files: list[Path], households: int) -> float:
    for number, file in enumerate(files):
        peer_rows(TRUTHS[number], 7 + number, households).to_csv(file, index=False)
    return peer_fits(households)()["seconds"]


def run(quick: bool) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"truth-{number}.csv") for number in range(1 if quick else len(TRUTHS))]
        with process() as pool:
            unit = pool.submit(write_files_and_time_peer, files, QUICK if quick else FULL).result()
        return command_and_bootstrap("guvenen-smith", files, unit, TARGETS, quick)
