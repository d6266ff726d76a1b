"""What a survey of the PSID's size determines: repeated fits of GKOS's benchmark to unbalanced panels.

Each has 5,000 households in overlapping cohorts and 9 waves two years apart, with a fifth of its rows lost.
"""

import logging

import numpy as np
import pandas as pd
from harness import Experiment

import hetinc
from hetinc.models.gkos.presets import printed_estimates

experiment = Experiment(__doc__)
logging.disable()
preset, samples, points = ("model2", 2, 64) if experiment.quick else ("model6", 20, 128)
truth, fits = pd.Series(printed_estimates(preset)), []
for seed in range(samples):
    rows = hetinc.gkos.simulate_panel(households=5_000, seed=seed, preset=preset, waves=9, spacing=2).frame
    panel = hetinc.Panel(rows[np.random.default_rng(seed).random(len(rows)) > 0.2])
    fits.append(hetinc.gkos.fit(panel, preset=preset, points=points))
    print(f"Sample {seed}: {fits[-1].steps} steps, converged: {fits[-1].converged}", flush=True)

frames = pd.concat([fit.to_frame() for fit in fits if fit.converged])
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
).loc[truth.index]
summary = {
    "converged": np.mean([fit.converged for fit in fits]),
    "coverage": frames["covers"].mean(),
    "coverage where not flagged": frames["covers"][~frames["flagged"]].mean(),
    "rejected at 5%": np.mean([fit.tests["overidentification"].p_value < 0.05 for fit in fits if fit.tests]),
}
print(table.round(3), pd.Series(summary).round(3), sep="\n\n")
experiment.record(parameters=table.to_dict("index"), **summary)
