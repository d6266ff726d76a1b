"""Tables 3 and 4 of Blundell, Pistaferri and Saporta-Eksten (2016), from their prepared and their raw file.

The raw file is then fitted with hetinc's defaults, and with the correction for selection. Last comes another
sample of PSID couples. At full size on the real files, the script fails if a preset misses by over 0.005.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from bps_taxes import progressivity
from harness import Experiment, survey_file

import hetinc
from hetinc.io.specification import Specification
from hetinc.models.bps.presets import COLUMNS, ELASTICITIES

SHOWN = [*ELASTICITIES, "pass_through_1", "pass_through_2", "share_labour_1", "share_partner_1", "mean_pi"]
FLAGS = {
    **{f"he_{name}": f"empst == {code}" for code, name in enumerate(("works", "seeks", "retired"), 1)},
    **{f"she_{name}": f"wempst == {code}" for code, name in enumerate(("works", "seeks", "retired"), 1)},
    "dependants": "where(missing(outkid), 0, outkid == 1)",
    "other_earners": "tyoth > 0",
    "city": "smsa in [1, 2]",
}

# The paper's regressors.
PLACE = "C(state) + C(year) * (C(city) + C(change_city))"
HIS = "C(yb) + C(year) * (C(educ) + C(his_race))"
HERS = "C(wyb) + C(year) * (C(weduc) + C(her_race))"
FAMILY = (
    "C(fsize) + C(kids) + C(change_fsize) + C(change_kids) + C(year) * (he_works + he_seeks + he_retired)"
)
ALL = " + ".join([PLACE, HIS, HERS, FAMILY, *(f"{name} + change_{name}" for name in FLAGS if name != "city")])
PAPER = {
    "first_stage": dict.fromkeys(("consumption", "earnings", "spouse_earnings"), ALL)
    | {"wage": f"{PLACE} + {HIS}", "spouse_wage": f"{PLACE} + {HERS}"},
    "earnings_profile": "(C(educ) + C(race)) * poly(age, 3) + C(yb)",
    "spouse_earnings_profile": "(C(weduc) + C(wrace)) * poly(spouse_age, 3) + C(her_cohort)",
}
WORK = f"{HERS} + C(state) + C(kids) + C(year) * (mort1_dum + mort2_dum)"  # mortgages are in no first stage


def raw_panel() -> hetinc.Panel:
    """The raw file, with steps that the bootstrap would repeat. Its logs are already real and trimmed."""
    columns = {"id": "person", "weight": None, "spouse_age": "agew", "spouse_hours": "hourw"}
    columns |= {
        "log_earnings": "log_y",
        "log_wage": "log_w",
        "log_spouse_wage": "log_ww",
        "log_consumption": "log_c",
    }
    years = {year - 1900: year for year in range(1998, 2009, 2)}
    panel = hetinc.read_panel(survey_file("bps_raw.dta"), columns=columns, years=years)
    poverty_lines = pd.read_stata(survey_file("poverty_lines.dta"))

    def taxes(panel: hetinc.Panel) -> pd.DataFrame:
        couples = panel.frame[["year", "fsize", "kids"]].assign(earnings=panel["ly"] + panel["wly"])
        return progressivity(couples, poverty_lines)

    changes = {f"change_{x}": lambda panel, x=x: panel.growth(x, 2) for x in (*FLAGS, "fsize", "kids")}
    return panel.assign(
        spouse_earnings="where(wife_employed, exp(log_yw), 0)",
        his_share="ly / (ly + wly)",  # before any trimming
        q=lambda panel: panel.lag("his_share", 2),
        wealth="tot_assets3 * price",  # the paper's assets are nominal
        his_race="where(missing(race), 3, race)",
        her_race="where(missing(wrace), 3, wrace)",
        her_cohort="min(max(floor((wyb - 36) / 5), 0), 9)",
        mu=lambda panel: taxes(panel)["mu"],
        chi=lambda panel: taxes(panel)["chi"],
        **FLAGS,
        **changes,
    )


def main() -> None:
    experiment = Experiment(__doc__)
    specification = Specification.read(Path(__file__).with_suffix(".toml"))
    prepared, raw = specification.sample("panel", survey_file("bps_panel.csv.gz")), raw_panel()
    fits, gaps = {}, {}
    for preset in list(COLUMNS)[: 1 if experiment.quick else None]:
        for source, panel, options in (("prepared", prepared, {}), ("raw", raw, PAPER)):
            result = fits[f"{preset}, {source}"] = hetinc.bps.fit(panel, preset=preset, **options)
            found = [result.estimates[name] for name in ELASTICITIES]
            gaps[f"{preset}, {source}"] = np.abs(np.subtract(found, COLUMNS[preset].printed)).max()
    if not experiment.quick:
        fits["defaults, raw"] = hetinc.bps.fit(raw, **PAPER)
        fits["selection, raw"] = hetinc.bps.fit(raw, **PAPER, selection=WORK)
        other = Specification.read(Path(__file__).with_name("bps_couples.toml"))
        couples = other.sample("panel", survey_file("psid_couples_biennial.dta"))
        fits["other couples"] = hetinc.bps.fit(couples, **other.model)
    fits["table4-1, prepared"].save(experiment.folder)

    frames = pd.concat({title: result.to_frame() for title, result in fits.items()}, axis=1)
    estimates, errors = (frames.xs(name, axis=1, level=1) for name in ("estimate", "std_error"))
    table_4 = estimates.loc[SHOWN].map("{:.3f}".format) + errors.loc[SHOWN].map(" ({:.3f})".format)
    table_3 = estimates.filter(regex="_(tran|perm)", axis=0).filter(regex="table4-[14]").dropna(how="all")
    print(table_4.T.to_string(), table_3.round(4).to_string(na_rep=""), pd.Series(gaps).round(4), sep="\n\n")
    experiment.record(table_4=table_4.to_dict(), table_3=table_3.to_dict(), largest_gaps=gaps)
    if not experiment.simulated and max(gaps.values()) > 0.005:
        sys.exit("A preset misses the printed Table 4 by more than 0.005.")


if __name__ == "__main__":
    main()
