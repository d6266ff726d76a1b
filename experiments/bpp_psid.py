"""BPP's own panels under each preset and with time aggregation, and the bootstrap beside the sandwich."""

import time

import pandas as pd
from harness import DATA, Experiment

import hetinc

experiment = Experiment(__doc__)
FITS = {
    "as published": {"preset": "bpp2008-as-published"},
    "as written": {"preset": "bpp2008"},
    "snapshot": {"preset": "bpp2008", "time_aggregation": "snapshot"},
    "sum": {"preset": "bpp2008", "time_aggregation": "sum"},
}
samples = ["growth"] if experiment.quick else ["growth", "growth_no_college", "growth_college"]
results = {
    (sample, name): hetinc.bpp.fit(hetinc.read_panel(DATA / f"bpp_{sample}.csv"), **options)
    for sample in samples
    for name, options in FITS.items()
}
table = pd.concat(
    {key: result.to_frame().loc[["phi", "psi"], ["estimate", "std_error"]] for key, result in results.items()}
)
print(table.unstack().round(4))

start, replications = time.perf_counter(), 5 if experiment.quick else 999
spread = (
    hetinc.bootstrap(results["growth", "as written"], replications).tables["bootstrap"].loc[["phi", "psi"]]
)
seconds = time.perf_counter() - start
print(spread.round(4), f"{replications} replications in {seconds:.0f} s", sep="\n")
table.to_csv(experiment.folder / "estimates.csv")
experiment.record(bootstrap=spread.to_dict("index"), replications=replications, bootstrap_seconds=seconds)
