"""Guvenen and Smith's Table I from the raw PSID and CEX, and what its gaps from the printed one come from."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd
from guvenen_smith_recovery import QUICK
from harness import Experiment, survey_file

import hetinc
from hetinc import guvenen_smith as gs
from hetinc.io.specification import Specification

CAUSES = {
    "wealth 1.08": {"wealth_ratio": 1.08},
    "labour income": {"wealth_over": "labour"},
    "age held": {"hold_age": True},
    "year effects": {"effects": "year", "hold_age": True},
    "mean fill": {"fill": "mean"},
}
# The paper's demand for food, less the region.
DEMAND = {
    "form": "guvenen-smith",
    "controls": "log(price_food) + log(price_fuel) + C(education) + C(min(children, 3)) + size + white",
}
COLUMNS = {name: {"preset": name} for name in gs.PRESETS[1:]} | {
    "III (1)": {"fix": {"risk_aversion": 1}},
    "III (2)": {"fix": {"risk_aversion": 3}},
    "III (3)": {"fix": {"risk_aversion": 1, "delta": 0.94}, "wealth_weight": 1},
    "III (4)": {"fix": {"risk_aversion": 1, "delta": 0.94}, "wealth_weight": 0},
    "III (5)": {"fix": {"risk_aversion": 1}, "wealth_weight": 0},
    "III (6)": {"fix": {"risk_aversion": 1, "delta": 0.953}, "wealth_weight": 0},
}


def behind_delta(fit: hetinc.Result) -> dict[str, float]:
    """The two figures of the data that all but set the discount factor."""
    profile = fit.parameters.profile
    wealth = fit.moments.loc[fit.moments["moment"] == "wealth over income", "data"]
    return {"rise of the profile, 25 to 55": profile[30] - profile[0], "wealth ratio": wealth.mean()}


parser = argparse.ArgumentParser()
parser.add_argument("--columns", action="store_true", help="fit the rest of Tables I and III too")
experiment = Experiment(__doc__, parser)
specification = Specification.read(Path(__file__).with_suffix(".toml"))
specification = replace(specification, folder=survey_file("prices.csv").parent)
panel, survey = specification.samples(survey_file("psid_heads.csv.gz"), survey_file("cex_households.dta"), {})

variants = {"benchmark": {}} | CAUSES | {"demand": {}} | (COLUMNS if experiment.arguments.columns else {})
fits = {}
for title, options in ({"benchmark": QUICK} if experiment.quick else variants).items():
    imputed = hetinc.impute(panel, survey, **specification.imputation | (DEMAND if title == "demand" else {}))
    fits[title] = fit = gs.fit(imputed, **specification.model | options)
    fit.save(experiment.folder / title)
    print(f"{title}: converged {fit.converged} after {fit.steps} steps", flush=True)

benchmark = fits["benchmark"]
print(benchmark, hetinc.table(fits), sep="\n")
fields = ("converged", "steps", "estimates", "std_errors", "status")
records = {
    title: {name: getattr(fit, name) for name in fields} | behind_delta(fit) for title, fit in fits.items()
}
print(pd.DataFrame({title: behind_delta(fit) for title, fit in fits.items()}).round(3).to_string())
experiment.record(**records)
if not all(fit.converged for fit in fits.values()):
    sys.exit("A fit did not converge.")
if not (experiment.quick or experiment.simulated or 0.7 < benchmark.estimates["rho"] < 0.9):
    sys.exit("rho is not between 0.7 and 0.9.")
