"""HSV on the raw PSID and CEX files, by hsv_psid.toml, beside an independent fit of the same sample."""

from pathlib import Path

import pandas as pd
from harness import Experiment, survey_file

import hetinc
from hetinc.io.specification import Specification

INDEPENDENT = {"gamma": 3.4, "sigma": 7.5, "v_phi": 0.040, "v_zeta": 0.014, "v_mu_c": 0.045, "v_mu_y": 0.0}
INDEPENDENT |= {"mean_v_omega": 0.0046, "mean_v_eta": 0.0075}

experiment = Experiment(__doc__)
specification = Specification.read(Path(__file__).with_suffix(".toml"))
panel = specification.sample("panel", survey_file("psid_heads.csv.gz"))
result = hetinc.hsv.fit(panel, survey=specification.sample("survey", survey_file("cex_households.dta")))
result.save(experiment.folder)
table = result.to_frame().loc[list(INDEPENDENT), ["estimate", "std_error", "status"]]
table = table.assign(independent=pd.Series(INDEPENDENT))
print(result, table.round(4), sep="\n\n")
experiment.record(comparison=table.to_dict("index"))
