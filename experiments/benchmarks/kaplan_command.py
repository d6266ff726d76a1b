"""The whole command and its bootstraps, for Kaplan's Table 2 (1) on 5,469 households.

The unit is the Numba peer's search alone, compiled. The command also starts Python, reads the file, fits the
first stage and three more parameters, makes standard errors and tests, and writes the report.
"""

from typing import Any

from benchmarks.kaplan import peer_fit
from commands import Targets, command_and_bootstrap, terminal
from race import process, timed

TARGETS = Targets(cold=1, warm=0.4, replication=0.15, k_step=0.05)


def peer_seconds() -> float:
    return timed(peer_fit())[0]


def run(quick: bool) -> list[dict[str, Any]]:
    with process() as pool:
        unit = pool.submit(peer_seconds).result()
    with terminal() as user:
        return command_and_bootstrap("kaplan", [user.sample("kaplan")], unit, TARGETS, quick)
