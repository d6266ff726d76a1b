"""Table A.4: recover the benchmark from 2,235 households over 12 years, from footnote 45's random starts."""

import argparse
import sys
import time

import numpy as np
import pandas as pd
from harness import Experiment

from hetinc.models import guvenen_smith as gs

# The range of each start, and the standard error that Table A.4 prints.
PAPER = {
    "sigma_alpha": (0.2, 0.4, 0.025),
    "sigma_beta": (0.01, 0.03, 0.00176),
    "corr_alpha_beta": (-0.6, 0.35, 0.148),
    "rho": (0.55, 0.95, 0.025),
    "sigma_eta": (0.15, 0.25, 0.005),
    "sigma_eps": (0.002, 0.2, 0.023),
    "lam": (0.001, 0.75, 0.084),
    "delta": (0.92, 0.99, 0.002),
    "psi": (0.3, 0.99, 0.096),
    "sigma_y": (0.11, 0.3, 0.007),
    "sigma_c": (0.32, 0.39, 0.002),
    "sigma_c0": (0.38, 0.48, 0.009),
}
parser = argparse.ArgumentParser()
parser.add_argument("--replications", type=int, default=30)
experiment = Experiment(__doc__, parser)
rough = {"panels": 1, "fill": "mean", "income_only": True} if experiment.quick else {}
runs = []
for seed in range(1 if experiment.quick else experiment.arguments.replications):
    rng = np.random.default_rng(seed)
    start = {name: rng.uniform(lower, upper) for name, (lower, upper, _) in PAPER.items()}
    panel, began = gs.simulate_panel(households=2235, seed=seed), time.perf_counter()
    result = gs.fit(panel, start=start, seed=seed, **rough)
    outcome = {"converged": result.converged, "steps": result.steps, "seconds": time.perf_counter() - began}
    runs.append(outcome | {name: result.estimates[name] for name in PAPER})
    print(*(f"{name} {value:.4g}" for name, value in runs[-1].items()), sep=", ", flush=True)

estimates = pd.DataFrame(runs)[list(PAPER)]
table = pd.DataFrame(
    {
        "true": {name: getattr(gs.Parameters, name) for name in PAPER},
        "mean": estimates.mean(),
        "spread": estimates.std(),
        "paper's spread": {name: row[2] for name, row in PAPER.items()},
    }
)
print(table.round(4))
experiment.record(runs=runs, table=table.to_dict())
converged = sum(run["converged"] for run in runs)
sys.exit(0 if converged >= 0.95 * len(runs) else "Fewer than 95% of the fits converged.")
