"""Memory and time for a register: a million households over 15 years, against a tenth as many.

Each panel is simulated to a file, then read and fitted in a fresh process, whose peak memory is that of the
whole job. A small fit comes first there, so that compiling does not flatter the ratio of times.
"""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from harness import Experiment, peak_megabytes

import hetinc
from hetinc.io.writing import write_panel

WAVES, MOST_GB, MOST_RATIO = 15, 4, 12
NAMES = {"bpp": ["phi", "psi"], "hsv": ["gamma", "sigma"]}
# HSV's cohorts enter and leave, so it takes more households to fill 15 rows for each of those asked for.
DRAWN = {"bpp": 1, "hsv": 44 / 30}


def simulate(model: str, households: int, file: Path) -> None:
    households = round(households * DRAWN[model])
    write_panel(getattr(hetinc, model).simulate_panel(households=households, waves=WAVES, seed=1), file)


def fit(model: str, file: Path) -> dict[str, Any]:
    module = getattr(hetinc, model)
    module.fit(module.simulate_panel(households=2_000, waves=WAVES))
    start = time.process_time()
    panel = hetinc.read_panel(file)
    read = time.process_time()
    result = module.fit(panel)
    return {
        "households": panel.households,
        "rows": len(panel),
        "peak_gb": peak_megabytes() / 1e3,
        "read_cpu_seconds": read - start,
        "fit_cpu_seconds": time.process_time() - read,
        "converged": bool(result.converged),
        **{name: result.estimates[name] for name in NAMES[model]},
    }


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--format", choices=["parquet", "dta", "csv"], default="parquet")
    experiment = Experiment(__doc__, parser)
    sizes = (2_000, 20_000) if experiment.quick else (100_000, 1_000_000)
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / f"register.{experiment.arguments.format}"
        for model in ["bpp"] if experiment.quick else NAMES:
            runs = {}
            for households in sizes:
                apart(simulate, model, households, file)
                runs[households] = apart(fit, model, file)
                print(model, f"{households:,}", {name: round(x, 4) for name, x in runs[households].items()})
            small, large = runs.values()
            ratio = large["fit_cpu_seconds"] / small["fit_cpu_seconds"]
            print(f"{model}: {large['peak_gb']:.2f} GB (of {MOST_GB}), time x {ratio:.1f} (of {MOST_RATIO})")
            results[model] = {"runs": runs, "time_ratio": ratio}
    experiment.record(format=experiment.arguments.format, **results)


if __name__ == "__main__":
    main()
