"""The false alarms and the power of Kaplan's warning about trends over time, on the samples of validity.py.

The warning needs a significant trend, which takes no fit, so the share of clean samples with one bounds its
false alarms. Its power needs fits: those are of the first samples with the cells of the real files.
"""

import logging
import sys

import numpy as np
import pandas as pd
from designs.kaplan import DESIGN
from harness import Experiment
from kaplan_psid import samples
from validity import pattern_of

from hetinc import Panel
from hetinc.models.kaplan.data import prepare_samples
from hetinc.models.kaplan.presets import published
from hetinc.models.kaplan.trends import SHIFTS_TABLE, Trends, time_trends

# What the PSID and the CEX show for 1981-92, a year.
TRENDS = {"log_hours": 0.0035, "log_wage": -0.0046, "log_consumption": -0.0039}
MOST_FALSE_ALARMS = 0.07


def trending(sample: Panel) -> Panel:
    rows = sample.frame
    elapsed = rows["year"] - rows["year"].mean()
    return Panel(rows.assign(**{x: rows[x] + trend * elapsed for x, trend in TRENDS.items() if x in rows}))


def trends_in(panel: Panel, survey: Panel) -> Trends:
    return time_trends(prepare_samples(panel, survey), published(None).moments)


def study(number: int, with_fit: bool) -> dict:
    data = DESIGN.draw(np.random.default_rng([False, number]), pattern_of(number), False)
    panel, survey = trending(data["panel"]), trending(data["survey"])
    row = {
        "pattern": pattern_of(number),
        "clean: a significant trend": trends_in(data["panel"], data["survey"]).significant.any(),
        "trending: a significant trend": trends_in(panel, survey).significant.any(),
        "trending: warned": np.nan,
    }
    if with_fit:
        shifts = DESIGN.fit(panel, survey=survey, grids=data["grids"]).tables.get(SHIFTS_TABLE)
        row["trending: warned"] = float(shifts is not None and shifts["decisive"].any())
    return row


def main() -> None:
    experiment = Experiment(__doc__)
    logging.getLogger("hetinc").setLevel(logging.ERROR)
    count = 1 if experiment.quick else DESIGN.samples
    fitted = [] if experiment.quick else [n for n in range(count) if pattern_of(n) == "psid"][:12]
    rows = []
    for number in range(count):
        rows.append(study(number, number in fitted))
        pd.DataFrame(rows).to_csv(experiment.folder / "samples.csv", index=False)

    found = pd.DataFrame(rows).set_index("pattern")
    rates = found.groupby("pattern").mean().T.assign(both=found.mean(), samples=found.count())
    real = trends_in(*samples()).to_frame()
    print(rates.round(3), real.round(4), sep="\n")
    experiment.record(rates=rates.to_dict(), real=real.to_dict())
    if not experiment.quick and rates["both"]["clean: a significant trend"] > MOST_FALSE_ALARMS:
        sys.exit("Too many clean samples have a significant trend.")


if __name__ == "__main__":
    main()
