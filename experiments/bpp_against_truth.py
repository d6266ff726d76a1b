"""How far BPP's phi and psi fall from the true pass-through, on data from four economies.

Income is pre-tax earnings without measurement error. Consumption has some.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from harness import Experiment

import hetinc
from hetinc.lifecycle import buffer_stock, pass_through
from hetinc.report.figures import draw
from hetinc.results.curves import curve

experiment = Experiment(__doc__)
HOUSEHOLDS = 20_000 if experiment.quick else 400_000
AGENTS = HOUSEHOLDS // 2
WAVES, BAND = 8, 5
WORKING, RETIRED = 35, 20


def hsv():
    truth = hetinc.hsv.Parameters(v_mu_y=0.0)
    panel = hetinc.hsv.simulate_panel(truth, households=HOUSEHOLDS, waves=WAVES)
    return panel.assign(log_income="log_earnings"), hetinc.hsv.insurance(truth, shocks_to="earnings")


def kaplan():
    truth = hetinc.kaplan.Parameters(v_mu_y=0.0)
    grids = hetinc.kaplan.Grids(**{"assets": 16, "phi": 1, "fixed": 1} if experiment.quick else {})
    panel = hetinc.kaplan.simulate_panel(truth, households=HOUSEHOLDS, waves=WAVES, grids=grids)
    insurance = partial(hetinc.kaplan.insurance, shocks_to="earnings", agents=AGENTS, grids=grids)
    return panel.assign(log_income="log_earnings"), jax.jit(insurance)(truth)


def savers(p, key):
    """Income rises by 2% a year, and the pension is 60% of the last year's."""
    working = np.arange(1, WORKING + RETIRED) < WORKING
    economy = buffer_stock.Parameters(
        growth=np.r_[np.full(WORKING - 1, 1.02), 0.6, np.ones(RETIRED - 1)],
        sigma_permanent=0.1 * working,
        sigma_transitory=0.2 * working,
        ages=WORKING + RETIRED,
    )
    economy, (life, survey) = replace(economy, borrowing_limit=p["limit"]), jax.random.split(key)
    shocks = buffer_stock.draw(life, AGENTS, economy)
    lives = buffer_stock.simulate(economy, buffer_stock.solve(economy), shocks)
    columns = {name: x[:, :WORKING] for name, x in lives._asdict().items()}
    return columns | {"error": 0.1 * jax.random.normal(survey, (AGENTS, WORKING))}


def buffer(limit):
    model = hetinc.Model(
        [hetinc.Parameter("limit", limit)],
        simulate=savers,
        match=["mean(log_consumption)"],
        ages=range(25, 25 + WORKING),
    )
    panel = model.simulate_panel(households=HOUSEHOLDS, waves=WAVES)
    lives = jax.jit(savers)({"limit": limit}, jax.random.key(1))
    logs = jnp.log(lives["consumption"])
    truth = [pass_through(logs, lives[f"{kind}_shock"]) for kind in ("permanent", "transitory")]
    return panel.assign(log_consumption="log_consumption + error"), truth


def bpp(panel):
    """Every economy's transitory shocks last a year."""
    result = hetinc.bpp.fit(panel, stationary=True, ma=0)
    assert result.converged
    return result.to_frame().loc[["phi", "psi"], ["estimate", "std_error"]]


ECONOMIES = {
    "HSV": hsv,
    "Kaplan": kaplan,
    "buffer stock, no borrowing": partial(buffer, 0.0),
    "buffer stock, natural limit": partial(buffer, 1e6),
}
tables, curves = {}, []
for economy, make in ECONOMIES.items():
    panel, truth = make()
    truth, entry = np.array(truth), int(panel["age"].min())
    tables[economy] = bpp(panel).assign(truth=truth.mean(axis=1))
    ages = entry + 1 + np.arange(truth.shape[1])
    firsts = np.arange(entry, ages[-1] - BAND + 2, BAND)
    firsts = firsts[[0, -1]] if experiment.quick else firsts
    bands = np.array([bpp(panel.keep(f"{first} <= age <= {first + BAND}")) for first in firsts])
    for i, name in enumerate(["phi", "psi"]):
        title = f"{name}: {economy}"
        curves += [
            curve(title, "truth", "age", ages, truth[i]),
            curve(title, "BPP", "age", firsts + (BAND + 1) / 2, *bands[:, i].T),
        ]

table = pd.concat(tables, names=["economy", "name"])[["truth", "estimate", "std_error"]]
table["bias"] = table["estimate"] - table["truth"]
print(table.round(3).to_string())
table.to_csv(experiment.folder / "table.csv")
figure = draw(pd.concat(curves, ignore_index=True), "BPP's estimates and the true pass-through")
figure.savefig(experiment.folder / "figure.png")
experiment.record(households=HOUSEHOLDS, table=table.reset_index().to_dict("records"))
