"""999 bootstrap fits of BPP's own panel: their spread beside the sandwich, and their cost by each route."""

import sys
import time

import pandas as pd
from harness import Experiment, processes, survey_file

import hetinc
from hetinc.studies.running.reweighted import MIN_REPLICATIONS_TO_REWEIGHT


def main() -> None:
    experiment = Experiment(__doc__)
    replications = MIN_REPLICATIONS_TO_REWEIGHT if experiment.quick else 999
    result = hetinc.bpp.fit(hetinc.read_panel(survey_file("bpp_growth.csv")), preset="bpp2008")
    runs, costs = {}, {}
    with processes(2) as pool:
        routes = {"one by one": {"memory": 0}, "from counts, the default": {}}
        if not experiment.quick:
            routes |= {"batched": {"memory": 1}, "two processes": {"executor": pool}}
        for route, options in routes.items():
            start = time.perf_counter()
            runs[route] = hetinc.bootstrap(result, replications, **options).tables
            seconds = time.perf_counter() - start
            gaps = runs[route]["replications"] - runs["one by one"]["replications"]
            costs[route] = {"seconds": seconds, "largest gap": gaps.abs().max(axis=None)}

    spread = runs["one by one"]["bootstrap"]
    spread["ratio"] = spread["bootstrap_error"] / spread["sandwich_error"]
    print(spread.round(4).to_string(), pd.DataFrame(costs).T, sep="\n")
    experiment.record(replications=replications, routes=costs, spread=spread.to_dict("index"))
    if not all(cost["largest gap"] <= 1e-8 for cost in costs.values()):
        sys.exit("The replications depend on how they were run.")


if __name__ == "__main__":
    main()
