"""Kaplan (2012) from the raw PSID and CEX files through both stages, beside the published estimates."""

import numpy as np
import pandas as pd
from harness import DATA, Experiment

from hetinc.data.panel import Panel
from hetinc.data.reading import read_panel
from hetinc.models import kaplan
from hetinc.models.kaplan.presets import published

PRICES = pd.read_csv(DATA / "prices.csv").set_index("year")["cpi"]
MINIMUM_WAGE = {1980: 3.10, **dict.fromkeys(range(1981, 1990), 3.35), 1990: 3.80, 1991: 4.25, 1992: 4.25}
PSID_BRACKETS = dict(enumerate([4, 8, 10, 12, 12, 14, 16, 17], start=1))
CEX_BRACKETS = {1: 8, 2: 10, 3: 12, 4: 14, 5: 16, 6: 17, 7: 0}


def selected(panel: Panel, spouse_earnings: str) -> Panel:
    """The rules of Appendix A. The wealth of those near retirement is kept for beta's target."""
    return (
        panel.assign(experience="age - education - 6")
        .assign(minimum=lambda rows: pd.Series(rows["year"]).map(MINIMUM_WAGE).to_numpy())
        .keep("20 <= age <= 60")
        .keep("experience >= 3")
        .keep(f"{spouse_earnings} < earnings / 2", "one primary earner")
        .keep("520 <= hours <= 5200")
        .keep("earnings / hours >= minimum / 2", "half the minimum wage")
        .deflate(PRICES)
    )


def psid() -> Panel:
    def years_of_school(rows: Panel) -> np.ndarray:
        code = pd.Series(rows["educ"])
        return np.where(rows["year"] < 1990, code.map(PSID_BRACKETS), code.where(code < 99))

    rows = pd.read_csv(DATA / "psid_heads.csv.gz").drop(columns="self")
    panel = Panel(rows, columns={"id": "person", "earnings": "ly", "weight": None})
    panel = panel.keep("seo == 0").keep("sex == 1").assign(education=years_of_school)
    return selected(
        panel.assign(weeks_unemployed="unemp_hours / 40", race="1 * (race > 1) + 1 * (race > 2)"), "wly"
    )


def cex() -> Panel:
    survey = read_panel(DATA / "cex_households.dta", columns={"consumption": "ndur", "earnings": "wageh"})
    survey = survey.keep("complete == 1").assign(
        education=lambda rows: pd.Series(rows["educh"]).map(CEX_BRACKETS).to_numpy(float),
        hours="hourh * weekh",
        spouse=lambda rows: np.nan_to_num(rows["wagew"]),
    )
    return selected(survey, "spouse").equivalise("oecd-modified", adults="ncomp - kid", children="kid")


def main() -> None:
    experiment = Experiment(__doc__)
    presets = (
        ["table2-1"] if experiment.quick else ["table1-1", "table1-3", "table2-1", "table2-2", "table2-3"]
    )
    small = kaplan.Grids(assets=16, fixed=3, persistent=5, transitory=3)
    panel, survey, columns = psid(), cex(), {}
    print(panel, survey, sep="\n")
    for preset in presets:
        result = kaplan.fit(
            panel, survey=survey, preset=preset, grids=small if experiment.quick else kaplan.Grids()
        )
        result.save(experiment.folder / preset)
        ours = result.to_frame()[["estimate", "std_error", "status"]]
        table = ours.assign(published=pd.Series(published(preset).values))
        tests = {name: test.p_value for name, test in result.tests.items()}
        print(f"\n{preset}, converged: {result.converged}", table.round(3), tests, sep="\n")
        columns[preset] = {"converged": result.converged, "p_values": tests, **table.to_dict("index")}

    # The defaults of kaplan.Parameters for what the paper only draws.
    stage, p = result.tables["first stage"], result.parameters
    decades = np.arange(36) / 10
    names = ("wage_profile", "v_eps_profile", "incidence")
    quartics = {
        name: np.polynomial.polynomial.polyfit(decades, getattr(p, name)[:36], 4).tolist() for name in names
    }
    print(stage.round(3), quartics, sep="\n")
    measured = result.moments.pivot(index="experience", columns="moment", values="data")
    print(measured.iloc[::5].round(3).to_string())
    composition = kaplan.within_between(panel, ["education", "race", "marit"])
    print(composition.iloc[::7].round(3), kaplan.hours_margins(panel).iloc[::7].round(3), sep="\n")
    experiment.record(columns=columns, first_stage=stage.to_dict("records"), quartics=quartics)


if __name__ == "__main__":
    main()
