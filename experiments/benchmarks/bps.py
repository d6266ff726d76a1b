"""The search for the two-earner model's six elasticities, against SciPy's least_squares on `peers/bps.py`.

Both sides have the paper's couples, and the same first stages, start and weights. SciPy has its default
tolerances and finite differences.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
from harness import survey_file
from race import race

from hetinc import Problem, bps
from hetinc.estimation.search.minimise import minimise
from hetinc.io.specification import Specification


def psid_problem() -> Problem:
    specification = Specification.read(Path(__file__).parents[1] / "bps_psid.toml")
    return bps.problem(specification.sample("panel", survey_file("bps_panel.csv.gz")), **specification.model)


def ours() -> Callable[[], dict]:
    problem = psid_problem()
    return lambda: {"objective": float(minimise(problem).local.value)}


def peer() -> Callable[[], dict]:
    from peers.bps import numpy_moments

    problem = psid_problem()
    moments, roots = numpy_moments(problem), np.sqrt(problem.weights)

    def work() -> dict:
        fit = scipy.optimize.least_squares(
            lambda x: (moments(x) - problem.moments.values) * roots, problem.space.start
        )
        return {"objective": 2 * fit.cost}

    return work


def run(quick: bool) -> list[dict[str, Any]]:
    row = race("BPS, compiled fit", ours, peer, target=20, turns=3, quick=quick)
    found = row["findings"]
    assert found["ours"]["objective"] <= found["peer"]["objective"] * (1 + 1e-8), "the peer ended lower"
    return [row]
