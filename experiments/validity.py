"""The size and power of the tests, and the coverage of 95% intervals, on untidy panels with default options.

Each model has a design in designs/. Its samples have heavy tails, and either the empty cells of the real
files or a rotating panel's. An alarm is a warning from any test of the model. At full size, the script
fails if a rate is outside its limits.
"""

import argparse
import importlib
import logging
import pkgutil
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats
from designs.untidy import PATTERNS, Design, Pattern
from harness import Experiment, processes

import hetinc
from hetinc.estimation.postestimation.specification_tests import HAUSMAN_TEST, SCORE_TEST
from hetinc.results.uncertainty import TEST_LEVEL, TEST_OF_FIT, WARNING_LEVEL

SIZE = (0.02, 0.10)
COVERAGE = (0.91, 0.99)  # a little too much is conservative, and no failure
FALSE_ALARMS = (0.0, 0.07)
TESTS_OF_THE_MODEL = {"overidentification": TEST_OF_FIT, "score": SCORE_TEST, "Hausman": HAUSMAN_TEST}
_MANY = 400  # with fewer samples than this, the limits widen to the Monte Carlo error
_SAMPLES_FOR_EACH_WRONG = 8
MODELS = [
    name
    for _, name, _ in pkgutil.iter_modules([Path(__file__).with_name("designs")])
    if name not in ("untidy", "long_run")
]


def design_of(model: str) -> Design:
    return importlib.import_module(f"designs.{model}").DESIGN


def fitted(model: str, wrong: bool, number: int) -> hetinc.Result:
    logging.getLogger("hetinc").setLevel(logging.ERROR)
    design, pattern = design_of(model), pattern_of(number)
    return design.fit(**design.draw(np.random.default_rng([wrong, number]), pattern, wrong))


def pattern_of(number: int) -> Pattern:
    return PATTERNS[number // 2 % len(PATTERNS)]


def pair(model: str, wrong: bool, number: int) -> list[dict]:
    """What two samples of one pattern show, each with the test that they are alike."""
    truth, results = design_of(model).truth, [fitted(model, wrong, 2 * number + i) for i in (0, 1)]
    known = [name for name in truth if all(np.isfinite(result.std_errors[name]) for result in results)]
    alike = hetinc.equality_test(dict(zip("ab", results, strict=True)), known).p_value if known else np.nan
    rows = []
    for result in results:
        table = result.to_frame().loc[list(truth)]
        row = {"pattern": pattern_of(2 * number), "wrong": wrong, "converged": result.converged}
        for name, title in TESTS_OF_THE_MODEL.items():
            row[f"p {name}"] = result.tests[title].p_value if title in result.tests else np.nan
        row["p Wald"] = result.wald({name: truth[name] for name in known}).p_value if known else np.nan
        row["p equality"], row["kurtosis"] = alike, kurtosis(result.problem.samples["panel"])
        for name, value in truth.items():
            row[f"covers {name}"] = result.converged and table["lower"][name] <= value <= table["upper"][name]
            row |= {name: table["estimate"][name], f"error of {name}": table["std_error"][name]}
            row[f"status of {name}"] = table["status"][name]
        rows.append(row)
    return rows


def kurtosis(panel: hetinc.Panel) -> float:
    growth = panel.growth("log_income" if "log_income" in panel else "log_wage", np.diff(panel.years).min())
    return scipy.stats.kurtosis(growth[np.isfinite(growth)], fisher=False)


def rates(samples: pd.DataFrame) -> pd.Series:
    true, wrong = samples[~samples["wrong"]], samples[samples["wrong"]]
    tests = [name[2:] for name in samples if name.startswith("p ") and samples[name].notna().any()]
    of_the_model = [name for name in tests if name in TESTS_OF_THE_MODEL]

    def rejected(group: pd.DataFrame, test: str) -> float:
        return (group[f"p {test}"].dropna() < TEST_LEVEL).mean()

    def warned(group: pd.DataFrame) -> float:
        return (group[[f"p {test}" for test in of_the_model]] < WARNING_LEVEL).any(axis=1).mean()

    return pd.Series(
        {
            "samples": len(true),
            **true[["kurtosis", "converged"]].mean(),
            **{f"size of {test}": rejected(true, test) for test in tests},
            **{f"power of {test}": rejected(wrong, test) for test in of_the_model},
            "false alarms": warned(true),
            "true alarms": warned(wrong),
            **true.filter(like="covers ").mean(),
        }
    )


def limits_of(rate: str) -> tuple[float, float] | None:
    if rate.removeprefix("size of ") in TESTS_OF_THE_MODEL:
        return SIZE
    if rate.startswith("covers "):
        return COVERAGE
    return FALSE_ALARMS if rate == "false alarms" else None


def misses(found: pd.Series) -> list[str]:
    count, missed = int(found["samples"]), []
    for name, rate in found.dropna().items():
        if limits := limits_of(name):
            least, most = limits
            if count < _MANY:
                low, high = scipy.stats.binom.interval(0.95, count, [least, most])
                least, most = low[0] / count, high[1] / count
            missed += [] if least <= rate <= most else [f"{name} is {rate:.3f}"]
    return missed


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument(
        "--only", nargs="+", choices=MODELS, help="the default, if quick, is the closed forms"
    )
    parser.add_argument("--samples", type=int, help="of the true model, over both patterns")
    experiment = Experiment(__doc__, parser)
    arguments, records, missed = experiment.arguments, {}, []
    models = arguments.only or [m for m in MODELS if not experiment.quick or design_of(m).samples >= _MANY]
    with processes(arguments.processes) as pool:
        for model in models:
            count, rows = arguments.samples or (4 if experiment.quick else design_of(model).samples), []
            for wrong, samples in ((False, count), (True, max(count // _SAMPLES_FOR_EACH_WRONG, 2))):
                for two in (pool.map if pool else map)(partial(pair, model, wrong), range(-(-samples // 2))):
                    rows += two
                    pd.DataFrame(rows).to_csv(experiment.folder / f"{model}.csv", index=False)
            groups = {"both": pd.DataFrame(rows)} | dict(iter(pd.DataFrame(rows).groupby("pattern")))
            table = pd.DataFrame({name: rates(group) for name, group in groups.items()})
            print(f"\n{model} (power: {design_of(model).wrong})\n{table.round(3)}", flush=True)
            records[model] = table.to_dict()
            missed += [f"{model}: {miss}" for miss in misses(table["both"])]
    experiment.record(**records)
    if missed and not experiment.quick:
        sys.exit("Outside the limits: " + "; ".join(missed))


if __name__ == "__main__":
    main()
