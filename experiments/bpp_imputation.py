"""The CEX's demand for food in both papers' forms, and phi and psi from the raw PSID by imputation."""

from dataclasses import replace
from pathlib import Path

from harness import Experiment, survey_file

import hetinc
from hetinc.io.specification import Specification

experiment = Experiment(__doc__)
specification = replace(
    Specification.read(Path(__file__).with_suffix(".toml")), folder=survey_file("prices.csv").parent
)
survey = specification.sample("survey", survey_file("cex_households.dta"))
elasticities = {}
for form in ("bpp", "guvenen-smith"):
    demand = hetinc.food_demand(survey, form=form, where="complete == 1")
    elasticities[form] = demand.coefficients.loc[["log consumption", "log(price_food)"]].to_dict("index")
    print(
        form, demand.observations, elasticities[form], demand.first_stage.min(), demand.validation, sep="\n"
    )

panel = hetinc.impute(
    specification.sample("panel", survey_file("psid_heads.csv.gz")), survey, **specification.imputation
)
result = hetinc.bpp.fit(panel, **specification.model)
result.save(experiment.folder)
print(result)
without = hetinc.bpp.fit(panel, first_stage=specification.model["first_stage"].replace(" + C(empst)", ""))
print(hetinc.table({"with employment status": result, "without": without}, names=["phi", "psi"]))
experiment.record(
    elasticities=elasticities,
    estimates=result.estimates,
    std_errors=result.std_errors,
    without=without.estimates,
)
