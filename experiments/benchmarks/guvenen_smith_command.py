"""Guvenen-Smith with default options on 2,235 households: the compiled search, and the whole command.

The unit is the Numba peer's search alone, compiled, from two random starts. The command also starts Python,
reads the file, fits two more parameters, makes standard errors and tests, and writes the report.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks.guvenen_smith import FULL, QUICK, peer_fits
from commands import cold_warm_and_fewer, simulated
from race import race

import hetinc
from hetinc.estimation.search.minimise import minimise
from hetinc.estimation.search.optimisers import CONVERGED


def our_search(households: int) -> Callable[[], dict]:
    problem = hetinc.guvenen_smith.problem(simulated("guvenen-smith", households))

    def work() -> dict:
        search = minimise(problem)
        assert search.status == CONVERGED
        return {"objective": float(search.local.value), "steps": int(search.steps)}

    return work


def run(quick: bool) -> list[dict[str, Any]]:
    households = QUICK if quick else FULL
    raced = race(
        "", partial(our_search, households), partial(peer_fits, households), target=3, turns=2, quick=quick
    )
    unit = raced["peer"]
    search = {
        "work": f"the default search, {households:,} households",
        "seconds": raced["ours"],
        "unit": unit,
    }
    search |= {"cost": raced["ours"] / unit, "at most": 0.33, "findings": raced["findings"]}
    return [*cold_warm_and_fewer("guvenen-smith", households, unit, (2, 1), quick), search]
