"""A whole default fit of GKOS's benchmark to 50,000 lives, with compiling, from a start 30% off.

The target is 600 seconds and 4,000 MB. There is no peer: the authors' own fit takes days on a cluster.
"""

import logging
import time
from typing import Any

import numpy as np
import pandas as pd
from harness import peak_megabytes
from race import process, timed

import hetinc
from hetinc.models.gkos.presets import printed_estimates


def whole_fit(lives: int) -> dict[str, Any]:
    logging.disable()
    truth = pd.Series(printed_estimates("model6"))
    # Up and down in turn. rho comes first and goes down, since 1.25 is outside its range.
    start = truth * np.resize([0.7, 1.3], len(truth))
    panel = hetinc.gkos.simulate_panel(households=lives, seed=1)
    before = time.process_time()
    seconds, result = timed(lambda: hetinc.gkos.fit(panel, start=start.to_dict()))
    table = result.to_frame().assign(truth=truth).eval("gap = (estimate - truth) / std_error")
    return {
        "work": f"GKOS, a whole fit to {lives:,} lives",
        "ours": seconds,
        "CPU seconds": time.process_time() - before,
        "our MB": peak_megabytes(),
        "steps": result.steps,
        "converged": result.converged,
        "largest gap in errors": table["gap"].abs().max(),
        "findings": table[["truth", "estimate", "std_error", "status"]].to_dict("index"),
    }


def run(quick: bool) -> list[dict[str, Any]]:
    with process() as pool:
        return [pool.submit(whole_fit, 2_000 if quick else 50_000).result()]
