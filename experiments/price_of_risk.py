"""From the biennial PSID to the welfare cost of income risk under a Gaussian process, ABB's and GKOS's.

ABB's is fitted with and without a fixed effect. All are fitted to the core sample at ages 25 to 60, with no
heterogeneous slopes. They are priced for a household that decides every two years, around the data's mean
income by age.
"""

import pandas as pd
from harness import Experiment, survey_file

import hetinc

experiment = Experiment(__doc__)
rows = pd.read_csv(survey_file("psid_all_ages_biennial.csv.gz")).query("src == 1")[
    ["id", "year", "age", "income"]
]
# Interview dates move, so ages are counted from the year of birth. Every model then has the same rows.
born = (rows["year"] - rows["age"]).groupby(rows["id"]).transform("median").round()
panel = hetinc.Panel(rows.assign(age=rows["year"] - born)).keep("25 <= age <= 60")
if experiment.quick:
    fits = {
        "abb": hetinc.abb.fit(panel.keep("id % 4 == 1"), preset="linear", age_degree=0, points=30),
        "gkos": hetinc.gkos.fit(panel, preset="model1", first_stage="C(year)", lags=[2, 6], points=64),
    }
else:
    fits = {
        "abb": hetinc.abb.fit(panel),
        "abb, fixed effect": hetinc.abb.fit(panel, fixed_effect=True),
        "gkos": hetinc.gkos.fit(panel, preset="model5", first_stage="C(year)"),
    }

priced = {}
for name, result in fits.items():
    priced[name] = hetinc.price(result, panel, period=2, states=21 if experiment.quick else 51)
    priced[name].save(experiment.folder / name)
    print(priced[name], end="\n\n", flush=True)

columns = {"Gaussian": ("abb", "Gaussian")} | {name: (name, fit.model) for name, fit in fits.items()}
tables = {
    title: pd.DataFrame({name: priced[fit].tables[title][column] for name, (fit, column) in columns.items()})
    for title in ("price of risk", "standard errors of the price")
}
gaussian = hetinc.income_process.fit(panel, free=["v_z0"])
long_run = {name: fit.tables["long-run risk"] for name, fit in ({"Gaussian": gaussian} | fits).items()}
models = pd.DataFrame({name: table["model"] for name, table in long_run.items()})
tables["long-run risk"] = long_run["abb"][["data", "std_error"]].join(models).reset_index()
for title, table in tables.items():
    print(f"{title}\n{table.round(3).to_string()}\n")
experiment.record(**{title: table.to_dict() for title, table in tables.items()})
