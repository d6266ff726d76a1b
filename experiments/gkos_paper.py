"""Nonemployment in simulated lives, beside Guvenen, Karahan, Ozkan and Song's Section 6.3 and Table V."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
from harness import Experiment

import hetinc
from hetinc.models.gkos.nonemployment import risk_by_recent_earnings
from hetinc.models.gkos.process import normalised_age, spell_probability

# By percentiles of recent earnings and by age. The text's ages are those of the year before.
RATES = {
    "model6": {("all", "25-35"): 0.069, ("all", "36-45"): 0.061, ("all", "46-55"): 0.055}
    | {("1-10", "all"): 0.176, ("41-60", "all"): 0.054, ("91-100", "all"): 0.004},
    "model2": {("1-10", "all"): 0.182, ("41-60", "all"): 0.058, ("91-100", "all"): 0.008},
}

simulate = jax.jit(hetinc.gkos.simulate, static_argnums=2)


def simulated(preset: str, lives: int, seed: int) -> pd.DataFrame:
    """Each spell is counted by its chance given z. As drawn, the top tenth has too few to count."""
    parameters = hetinc.gkos.published(preset)
    found = simulate(parameters, jax.random.key(seed), lives)
    spells = np.asarray(
        spell_probability(parameters, normalised_age(np.arange(parameters.ages))[None], found.persistent)
    )
    return risk_by_recent_earnings(np.asarray(found.earnings), spells, np.ones_like(spells), 1_500.0)


experiment = Experiment(__doc__)
lives, batches = (10_000, 1) if experiment.quick else (250_000, 4)
risk = {"model2": simulated("model2", lives, 0)}
risk["model6"] = sum(simulated("model6", lives, seed) for seed in range(batches)) / batches
rates = pd.concat(
    {
        preset: pd.DataFrame({"printed": printed, "simulated": risk[preset]["rate"][list(printed)]})
        for preset, printed in RATES.items()
    }
)
again = pd.read_csv(Path(__file__).with_name("gkos_table5.csv"), comment="#").rename(
    columns={"probability": "printed"}
)
again["simulated"] = [
    risk["model6"].loc[(row.re_percentiles, row.ages), f"again after {row.horizon}"]
    for row in again.itertuples()
]
gap = (again["simulated"] - again["printed"]).abs().max()
print(rates.round(4), again.round(3), f"Largest gap in Table V: {gap:.3f}", sep="\n\n")
experiment.record(rates=rates.reset_index().to_dict("records"), table5=again.to_dict("records"), gap=gap)
