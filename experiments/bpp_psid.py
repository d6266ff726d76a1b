"""BPP's own panels under each preset and with time aggregation."""

import pandas as pd
from harness import Experiment, survey_file

import hetinc

experiment = Experiment(__doc__)
FITS = {
    "as published": {"preset": "bpp2008-as-published"},
    "as written": {"preset": "bpp2008"},
    "with robust errors": {"preset": "bpp2008", "errors": "robust"},
    "snapshot": {"preset": "bpp2008", "time_aggregation": "snapshot"},
    "sum": {"preset": "bpp2008", "time_aggregation": "sum"},
}
samples = ["growth"] if experiment.quick else ["growth", "growth_no_college", "growth_college"]
results = {
    (sample, name): hetinc.bpp.fit(hetinc.read_panel(survey_file(f"bpp_{sample}.csv")), **options)
    for sample in samples
    for name, options in FITS.items()
}
table = pd.concat(
    {key: result.to_frame().loc[["phi", "psi"], ["estimate", "std_error"]] for key, result in results.items()}
)
print(table.unstack().round(4))
table.to_csv(experiment.folder / "estimates.csv")
experiment.record(estimates=table.reset_index(names=["sample", "fit", "name"]).to_dict("records"))
