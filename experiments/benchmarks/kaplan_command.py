"""The whole command for Kaplan's Table 2 (1) on 5,469 households.

The unit is the Numba peer's search alone, compiled. The command also starts Python, reads the file, fits the
first stage and three more parameters, makes standard errors and tests, and writes the report.
"""

from typing import Any

from benchmarks.kaplan import peer_fit
from commands import SAMPLES, cold_warm_and_fewer
from race import process, timed


def peer_seconds() -> float:
    return timed(peer_fit())[0]


def run(quick: bool) -> list[dict[str, Any]]:
    with process() as pool:
        unit = pool.submit(peer_seconds).result()
    return cold_warm_and_fewer("kaplan", SAMPLES["kaplan"][0], unit, (1.2, 0.4), quick)
