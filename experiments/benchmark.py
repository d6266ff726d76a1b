"""Time hetinc and each peer in turn, in one run. A ratio above one means that hetinc is faster."""

import argparse
import importlib
from pathlib import Path

import pandas as pd
from harness import Experiment

cases = sorted(path.stem for path in (Path(__file__).parent / "benchmarks").glob("*.py"))
parser = argparse.ArgumentParser()
parser.add_argument("--only", choices=cases, action="append", help="run just this case")
experiment = Experiment(__doc__, parser)
rows = [
    row
    for case in experiment.arguments.only or cases
    for row in importlib.import_module(f"benchmarks.{case}").run(experiment.quick)
]
print(pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format))
experiment.record(rows=rows)
