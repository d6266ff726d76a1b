"""Repeated fits of the jump-drift process to unbalanced panels: how often the intervals cover the truth.

Each panel has 5,000 households in overlapping cohorts and 15 yearly waves, with a fifth of its rows lost. The
truth is Kaplan, Moll and Violante's estimates.
"""

import argparse
import logging

import numpy as np
import pandas as pd
from harness import Experiment

import hetinc

parser = argparse.ArgumentParser()
parser.add_argument("--samples", type=int, default=100)
parser.add_argument("--points", type=int, help="the size of the quadrature, if not the fit's default")
experiment = Experiment(__doc__, parser)
logging.disable()
samples, points = (
    (1, 128) if experiment.quick else (experiment.arguments.samples, experiment.arguments.points)
)
truth, fits = pd.Series(vars(hetinc.kmv.Parameters())), []
for seed in range(samples):
    rows = hetinc.kmv.simulate_panel(households=5_000, seed=seed).frame
    panel = hetinc.Panel(rows[np.random.default_rng(seed).random(len(rows)) > 0.2])
    fits.append(hetinc.kmv.fit(panel, points=points, seed=seed))
    print(
        f"Sample {seed}: converged: {fits[-1].converged}",
        fits[-1].to_frame()["estimate"][:6].round(4).tolist(),
        flush=True,
    )

frames = pd.concat([fit.to_frame().loc[truth.index] for fit in fits]).rename_axis("name")
frames["covers"] = (frames["lower"] <= frames.index.map(truth)) & (frames.index.map(truth) <= frames["upper"])
frames["flagged"] = frames["status"] != "estimated"
by_name = frames.groupby("name", sort=False)
table = pd.DataFrame(
    {
        "truth": truth,
        "median": by_name["estimate"].median(),
        "spread": by_name["estimate"].std(),
        "median error": by_name["std_error"].median(),
        "covered": by_name["covers"].mean(),
        "flagged": by_name["flagged"].mean(),
    }
)
summary = {
    "converged": np.mean([fit.converged for fit in fits]),
    "coverage": frames["covers"].mean(),
    "warned of other fits": np.mean(["other fits" in fit.tables for fit in fits]),
    "rejected at 5%": np.mean([fit.tests["overidentification"].p_value < 0.05 for fit in fits]),
}
print(table.round(4), pd.Series(summary).round(3), sep="\n\n")
experiment.record(parameters=table.to_dict("index"), **summary)
