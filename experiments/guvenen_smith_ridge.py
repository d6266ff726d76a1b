"""Section 6.3: with risk aversion free too, it and delta lie along a ridge."""

import sys

from guvenen_smith_recovery import QUICK
from harness import Experiment

import hetinc
from hetinc import guvenen_smith as gs

experiment = Experiment(__doc__)
panel = gs.simulate_panel(households=2235)
result = gs.fit(panel, free=["risk_aversion"], **(QUICK if experiment.quick else {}))
result = hetinc.diagnose(result, fixed=False)
directions = result.tables["weak directions"]
names = ["delta", "risk_aversion"]
ridges = [rows for _, rows in directions.groupby(level=0) if set(names) <= set(rows["name"])]
print(result.to_frame().loc[names], *ridges, *result.warnings, sep="\n")
if not experiment.quick:
    result = hetinc.profile(result, {"risk_aversion": [1, 2, 3, 4]})
    print(result.tables["profile of risk_aversion"].to_string(float_format="{:.4g}".format))
    result.report(experiment.folder)
experiment.record(estimates=result.estimates, std_errors=result.std_errors)
sys.exit(0 if result.converged and ridges else "No weak direction joins delta and risk aversion.")
