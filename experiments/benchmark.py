"""Time hetinc and each peer in turn, in one run.

A `ratio` above one means that hetinc is faster. A `cost` is hetinc's time in units of the peer's.
"""

import argparse
import importlib
from pathlib import Path

import pandas as pd
from harness import Experiment

QUICK_CASES = ["buffer_stock", "compiling", "minimum_distance"]  # the rest take a minute each to set up


def main() -> None:
    cases = sorted(path.stem for path in (Path(__file__).parent / "benchmarks").glob("*.py"))
    parser = argparse.ArgumentParser()
    parser.add_argument(
        "--only", choices=cases, action="append", help="run just the cases whose names begin so"
    )
    experiment, results, tables = Experiment(__doc__, parser), {}, []
    chosen = tuple(experiment.arguments.only or (QUICK_CASES if experiment.quick else cases))
    for case in (case for case in cases if case.startswith(chosen)):
        results[case] = importlib.import_module(f"benchmarks.{case}").run(experiment.quick)
        table = pd.DataFrame(results[case]).drop(columns="findings", errors="ignore").fillna(float("nan"))
        if experiment.quick:  # the targets are for the full sizes
            table = table.drop(columns=["target", "at most"], errors="ignore")
        tables.append(table.to_string(index=False, float_format="{:.4g}".format, na_rep=""))
        print(tables[-1], end="\n\n", flush=True)
    (experiment.folder / "table.txt").write_text("\n\n".join(tables) + "\n")
    experiment.record(**results)


if __name__ == "__main__":
    main()
