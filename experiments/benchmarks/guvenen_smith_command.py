"""Guvenen-Smith with default options on 2,235 households: the compiled search, and the whole command.

The unit is the Numba peer's search alone, compiled, from two random starts. The command also starts Python,
reads the file, fits two more parameters, makes standard errors and tests, and writes the report.
"""

from collections.abc import Callable
from typing import Any

from benchmarks.guvenen_smith import HOUSEHOLDS, peer_fits
from commands import SAMPLES, cold_warm_and_fewer, simulated
from race import race

import hetinc
from hetinc.estimation.optimisers import CONVERGED
from hetinc.estimation.search import minimise


def our_search() -> Callable[[], dict]:
    problem = hetinc.guvenen_smith.problem(simulated("guvenen-smith", SAMPLES["guvenen-smith"][0]))

    def work() -> dict:
        search = minimise(problem)
        assert search.status == CONVERGED
        return {"objective": float(search.local.value), "steps": int(search.steps)}

    return work


def run(quick: bool) -> list[dict[str, Any]]:
    raced = race("", our_search, peer_fits, target=3, turns=2, quick=quick)
    unit = raced["peer"]
    search = {
        "work": f"the default search, {HOUSEHOLDS:,} households",
        "seconds": raced["ours"],
        "unit": unit,
    }
    search |= {"cost": raced["ours"] / unit, "at most": 0.33, "findings": raced["findings"]}
    return [*cold_warm_and_fewer("guvenen-smith", unit, (2, 1), quick), search]
