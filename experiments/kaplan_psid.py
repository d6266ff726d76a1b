"""Every column of Kaplan's Tables 1, 2, 5 and 6 on the raw PSID and CEX, beside the published estimates."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Experiment, survey_file

from hetinc import Panel, Result, kaplan
from hetinc.io.specification import Specification
from hetinc.models.kaplan.presets import published

INSIDE = ["gamma", "sigma", "chi", "beta"]
# What Table 2 (1) owes to each way in which these files' first stage differs from the paper's.
VARIANTS = {
    "the paper's wealth target": {"retirement_wealth": 3.52},
    "the paper's wage process": {"fix": {"rho": 0.958, "v_alpha": 0.065, "v_eta": 0.017, "v_eps": 0.081}},
}
# Its search creeps among the kinks of a loose borrowing limit.
MAY_NOT_CONVERGE = {"table6-4"}


def samples() -> tuple[Panel, Panel]:
    specification = Specification.read(Path(__file__).with_suffix(".toml"))
    specification = replace(specification, folder=survey_file("prices.csv").parent)
    files = {"panel": "psid_heads.csv.gz", "survey": "cex_households.dta"}
    panel, survey = (specification.sample(name, survey_file(file)) for name, file in files.items())
    return panel, survey


def compared(title: str, preset: str, result: Result) -> dict:
    table = result.to_frame()[["estimate", "std_error", "status"]].query("status != 'fixed'")
    table = table.assign(published=pd.Series(published(preset).values))
    rows = result.moments
    misfit = (((rows["data"] - rows["model"]) / rows["std_error"]) ** 2).groupby(rows["moment"]).sum()
    found = {
        "converged": result.converged,
        "steps": result.steps,
        "p_values": {name: test.p_value for name, test in result.tests.items()},
        "squared gaps": misfit.round().to_dict(),
    }
    print(f"\n{title}: {found}", table.round(3).to_string(), sep="\n", flush=True)
    return found | table.to_dict("index")


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", nargs="+", choices=kaplan.PRESETS, help="these columns, with no variants")
    experiment = Experiment(__doc__, parser)
    small = kaplan.Grids(assets=16, phi=2, fixed=3, persistent=5, transitory=3)
    grids = small if experiment.quick else kaplan.Grids()
    chosen = experiment.arguments.only or (["table2-1"] if experiment.quick else None)
    fits = {preset: (preset, {}) for preset in chosen or kaplan.PRESETS}
    (panel, survey), columns, results = samples(), {}, {}
    fits |= {} if chosen else {f"table2-1 with {name}": ("table2-1", x) for name, x in VARIANTS.items()}
    print(panel, survey, sep="\n")
    for title, (preset, options) in fits.items():
        results[title] = kaplan.fit(panel, survey=survey, preset=preset, grids=grids, max_steps=40, **options)
        results[title].save(experiment.folder / title.replace(" ", "-").replace("'", ""))
        columns[title] = compared(title, preset, results[title])

    main_fit = results.get("table2-1") or next(iter(results.values()))
    # The defaults of kaplan.Parameters for what the paper only draws.
    stage, p, decades = main_fit.tables["first stage"], main_fit.parameters, np.arange(36) / 10
    quartics = {
        name: np.polynomial.polynomial.polyfit(decades, getattr(p, name)[:36], 4).tolist()
        for name in ("wage_profile", "v_eps_profile", "incidence")
    }
    composition = kaplan.within_between(panel, ["education", "race", "marit"])
    print(stage.round(3), quartics, composition.iloc[::7].round(3), sep="\n")
    experiment.record(columns=columns, first_stage=stage.to_dict("records"), quartics=quartics)
    if failed := [
        title for title, result in results.items() if not (result.converged or title in MAY_NOT_CONVERGE)
    ]:
        sys.exit(f"Did not converge: {', '.join(failed)}.")
    if (
        "table2-1" in results
        and not experiment.simulated
        and "on bound" in {main_fit.status[name] for name in INSIDE}
    ):
        sys.exit(f"In the paper's main fit, one of {', '.join(INSIDE)} is on a bound.")


if __name__ == "__main__":
    main()
