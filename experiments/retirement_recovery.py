"""Does the gallery's retirement model recover its parameters, with intervals that cover as they should?

The panels are not the model's own: NumPy simulates them from the choices of `hetinc.lifecycle.retirement`,
which has a finer grid. They are unbalanced and weighted, and log consumption has heavy-tailed errors.
"""

import logging
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import Experiment
from scipy.stats import binom, norm

import hetinc
from hetinc.lifecycle import retirement

EXAMPLE = Path(__file__).parents[1] / "docs/examples/retirement.py"
HOUSEHOLDS, AGES, WAVES = 3_000, np.arange(20, 45), 12


def simulated_panel(solution: retirement.Solution, wage_sd: float, seed: int) -> hetinc.Panel:
    generator = np.random.default_rng(seed)
    nodes, weights = np.polynomial.legendre.leggauss(5)
    assets, paid = np.zeros(HOUSEHOLDS), np.ones(HOUSEHOLDS, bool)
    years = []
    for period, age in enumerate(AGES):
        shock = generator.choice(norm.ppf((nodes + 1) / 2), HOUSEHOLDS, p=weights / 2)
        pay = paid * np.exp(0.75 + 0.04 * age - 0.0002 * age**2 + wage_sd * shock)
        cash = 1.05 * assets + pay
        work = paid & (generator.random(HOUSEHOLDS) < np.asarray(solution.work_probability(period, cash)))
        annuity = np.sum(1.05 ** -np.arange(len(AGES) - period))
        consumption = np.where(work, solution.consumption(period, cash), cash / annuity)
        measured = consumption * np.exp(0.1 * generator.standard_t(4, HOUSEHOLDS))
        columns = {"a": assets, "pay": pay, "paid": 1 * paid, "work": 1 * work, "consumption": measured}
        years.append(pd.DataFrame({"id": np.arange(HOUSEHOLDS), "age": age, **columns}))
        assets, paid = cash - consumption, work

    rows = pd.concat(years)
    born = generator.integers(1 - len(AGES), WAVES, HOUSEHOLDS)
    leaves = generator.geometric(0.08, HOUSEHOLDS)
    wave = born[rows["id"]] + rows["age"] - AGES[0]
    seen = (wave >= 0) & (wave < np.minimum(np.maximum(born, 0) + leaves, WAVES)[rows["id"]])
    rows = rows.assign(year=2000 + wave, weight=generator.lognormal(0, 0.4, HOUSEHOLDS)[rows["id"]])
    return hetinc.Panel(rows[seen & (generator.random(len(rows)) < 0.9)])


experiment = Experiment(__doc__)
logging.getLogger("hetinc").setLevel(logging.ERROR)
example: dict[str, Any] = {}
exec(EXAMPLE.read_text().partition("panel = model.simulate_panel")[0], example)
truth = pd.Series(example["truth"])
solution = retirement.solve(retirement.Parameters(**truth))

replications = 2 if experiment.quick else 100
fits = [
    example["model"].fit(simulated_panel(solution, truth["wage_sd"], seed)) for seed in range(replications)
]
converged = [fit for fit in fits if fit.converged]
frames = pd.concat([fit.to_frame() for fit in converged])
true = truth[frames.index].to_numpy()
by_name = frames.assign(covered=(frames["lower"] <= true) & (true <= frames["upper"])).groupby(level=0)
table = pd.DataFrame(
    {
        "truth": truth,
        "median": by_name["estimate"].median(),
        "spread": by_name["estimate"].std(),
        "median error": by_name["std_error"].median(),
        "coverage": by_name["covered"].mean(),
    }
)
rejected = float(np.mean([fit.tests["overidentification"].p_value < 0.05 for fit in converged]))
print(table.round(4), f"Converged: {len(converged)} of {len(fits)}. Rejected at 5%: {rejected:.1%}", sep="\n")
experiment.record(table=table.to_dict(), converged=len(converged), rejected=rejected)
too_low = table["coverage"].min() < binom.ppf(0.001, len(converged), 0.95) / len(converged)
sys.exit("Intervals cover too seldom, or fits fail." if too_low or len(converged) < 0.95 * len(fits) else 0)
