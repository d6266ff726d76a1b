"""Kaplan on simulated data: accuracy, the paper's finding, recovery from far off, and reforms."""

import sys
import time

import jax
import numpy as np
import pandas as pd
from harness import Experiment, peak_megabytes

import hetinc
from hetinc.data.panel import Panel
from hetinc.models import kaplan
from hetinc.models.kaplan.accuracy import optimality_errors
from hetinc.models.kaplan.model import true_profiles
from hetinc.models.kaplan.parameters import as_float_arrays
from hetinc.models.kaplan.presets import published
from hetinc.models.kaplan.solver import compiled_solve

TRUTH = published("table2-1").values
START = {"gamma": 1.3, "sigma": 0.7, "chi": 1.3, "borrowing_limit": 0.7, "cv_phi": 1.3}
REFORMS = {
    "no persistent shocks": {"v_eta": 0.0},
    "no unemployment": {"unemployment": 0.0},
    "no borrowing": {"borrowing_limit": 0.0},
    "a tenth more pension": lambda p: {"replacement_rate": 1.1 * p.replacement_rate},
}


def accuracy(preset: str) -> dict[str, float]:
    p, key = as_float_arrays(kaplan.Parameters(**published(preset).values)), jax.random.key(0)
    solution, draw = compiled_solve(p, grids=kaplan.Grids()), jax.jit(kaplan.draw, static_argnums=1)
    few = draw(key, 2_000, p)
    errors = jax.device_get(
        jax.jit(optimality_errors)(solution, few, jax.jit(kaplan.simulate)(solution, few))
    )
    exact, simulated = (jax.jit(true_profiles)(solution, shocks) for shocks in (None, draw(key, 200_000, p)))
    return {
        "largest budget error": np.abs(errors.budget).max(),
        "mean labour error": np.abs(errors.labour[~errors.at_hours_cap]).mean(),
        "mean Euler error": np.abs(errors.euler[~errors.at_borrowing_limit]).mean(),
        "largest gap to 200,000 agents": np.abs(np.subtract(exact[:7], simulated[:7])).max(),
        "fall in var(log hours) over 15 years": float(1 - exact.var_h[15] / exact.var_h[0]),
    }


def main() -> None:
    experiment = Experiment(__doc__)
    grids = (
        kaplan.Grids(assets=16, phi=2, fixed=3, persistent=5, transitory=3)
        if experiment.quick
        else kaplan.Grids()
    )
    # The paper has 46,369 rows of 5,469 men in the PSID, and 21,742 households in the CEX.
    panel = kaplan.simulate_panel(households=5_469, waves=11, seed=1, grids=grids)
    surveyed = kaplan.simulate_panel(households=22_950, waves=1, seed=2, grids=grids)
    options = {"survey": Panel(surveyed.frame.drop(columns="id")), "grids": grids}
    options["start"] = {name: factor * TRUTH[name] for name, factor in START.items()}

    compiling: list[float] = []
    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * event.endswith("backend_compile_duration"))
    )
    start = time.perf_counter()
    result = kaplan.fit(panel, **options)
    cost = {"fit seconds": time.perf_counter() - start, "of which in the compiler": sum(compiling)}
    cost["peak GB"] = peak_megabytes() / 1e3

    table = result.to_frame()[["estimate", "std_error"]].assign(truth=pd.Series(TRUTH))
    table["errors from truth"] = (table.estimate - table.truth) / table.std_error
    print(
        table.round(4).to_string(), cost, result.steps, result.tests["overidentification"].p_value, sep="\n"
    )
    checks = {} if experiment.quick else {preset: accuracy(preset) for preset in ("table2-1", "table1-1")}
    print(pd.DataFrame(checks))
    gains = {}
    if not experiment.quick:
        result = hetinc.counterfactuals(result, REFORMS)
        print(result.tables["welfare of reforms"].round(4), result.tables["slopes of welfare"], sep="\n")
        gains = result.tables["welfare of reforms"].to_dict("index")
        result.report(experiment.folder)
    experiment.record(estimates=table.to_dict("index"), cost=cost, accuracy=checks, gains=gains)
    if not result.converged or table.loc[["gamma", "sigma", "chi"], "errors from truth"].abs().max() > 3:
        sys.exit("The fit did not converge, or ended over three standard errors from the truth.")


if __name__ == "__main__":
    main()
