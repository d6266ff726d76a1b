"""How often does the check of long-run risk warn of a right process, and of a wrong one? What does it cost?

The panels are those of designs/long_run.py. A full run fails if a right process is warned of too often.
"""

import logging
import time

import numpy as np
import pandas as pd
from designs.long_run import RIGHT, WRONG, Case
from harness import Experiment

import hetinc
from hetinc.models.long_run import TITLE, long_run_warnings

MOST_FALSE_ALARMS = 0.07


def alarms(case: Case, samples: int) -> dict[str, float]:
    """The shares of fits that converge, that have a significant gap of any size, and that are warned of."""
    found = []
    for seed in range(samples):
        result = hetinc.estimate(case.problem(case.draw(np.random.default_rng(seed))))
        found.append(
            {
                "converged": result.converged,
                "significant": result.tables[TITLE]["z"].abs().max() > 3,
                "warned": bool(long_run_warnings(result)),
            }
        )
    return {"samples": samples, **pd.DataFrame(found).mean()}


def cost(households: int) -> dict[str, float]:
    """Processor seconds of a default `income_process` fit that is already compiled, and of its check."""
    panel = hetinc.income_process.simulate_panel(households=households)
    hetinc.income_process.fit(panel)
    start = time.process_time()
    result = hetinc.income_process.fit(panel)
    fitted = time.process_time()
    result.problem.review(result)
    return {"fit": fitted - start, "check": time.process_time() - fitted}


experiment = Experiment(__doc__)
logging.disable()
cases = {"income_process": RIGHT["income_process"]} if experiment.quick else RIGHT | WRONG
rates = {}
for name, case in cases.items():
    rates[name] = alarms(case, 2 if experiment.quick else case.samples)
    print(name, rates[name], flush=True)
seconds = {households: cost(households) for households in ([3_000] if experiment.quick else [3_000, 200_000])}
print(pd.DataFrame(rates).T.round(3), pd.DataFrame(seconds).T.round(2), sep="\n\n")
experiment.record(rates=rates, cost=seconds)
if not experiment.quick and any(rates[name]["warned"] > MOST_FALSE_ALARMS for name in RIGHT):
    raise SystemExit("A right process is warned of too often.")
