"""Guvenen-Smith on BPP's PSID households, aged 30 to 55, with imputed consumption."""

import sys

import pandas as pd
from harness import DATA, Experiment

from hetinc.data.panel import Panel
from hetinc.models import guvenen_smith

experiment = Experiment(__doc__)
quick = {"panels": 1, "fill": "mean", "grids": {"slope": 5, "persistent": 5, "cash": 16, "nodes": 3}}
panel = Panel(pd.read_csv(DATA / "bpp_levels.csv"))
result = guvenen_smith.fit(panel, **(quick if experiment.quick else {}))
print(result.to_frame().round(4), result.tables["Borrowing"], *result.warnings, sep="\n")
experiment.record(
    converged=result.converged, steps=result.steps, estimates=result.estimates, status=result.status
)
if not (result.converged and 0.7 < result.estimates["rho"] < 0.9):
    sys.exit("The fit did not converge with rho between 0.7 and 0.9.")
