"""Guvenen-Smith's accuracy: default against fine grids, one solver against the other, and gradients."""

import sys

import equinox as eqx
import jax
import numpy as np
from harness import Experiment

from hetinc.models import guvenen_smith as gs

experiment = Experiment(__doc__)
shocks = gs.draw(jax.random.key(0), 5000, years=31)
benchmark = jax.tree.map(np.asarray, gs.Parameters())


@eqx.filter_jit
def log_consumption(parameters, shocks, grids, method):
    return jax.numpy.log(gs.simulate(gs.solve(parameters, grids=grids, method=method), shocks).consumption)


def gap(first, second):
    return float(
        np.abs(
            log_consumption(benchmark, shocks, *first) - log_consumption(benchmark, shocks, *second)
        ).mean()
    )


default, fine = gs.Grids(), gs.Grids(alpha=9, slope=25, persistent=15, cash=96, nodes=9)
errors = {"fine grid": gap((default, "egm"), (fine, "egm"))}
print(errors, flush=True)
errors["value iteration"] = gap((default, "egm"), (default, "vfi"))
print(errors, flush=True)
failed = max(errors.values()) > 0.005

if not experiment.quick:
    problem = gs.problem(gs.simulate_panel(households=1000), panels=1)
    objective, rng = problem.objective, np.random.default_rng(0)
    both = eqx.filter_jit(lambda objective, x: jax.value_and_grad(objective)(x))
    x = objective.box.from_free(problem.space.start)
    steps = 1e-7 * np.eye(len(x))
    differences = np.array([(both(objective, x + h)[0] - both(objective, x - h)[0]) / 2e-7 for h in steps])
    errors["gradient"] = float(np.abs(both(objective, x)[1] / differences - 1).max())
    print(errors, flush=True)
    lower, upper = objective.box.lower.copy(), objective.box.upper.copy()
    lower[-1], upper[-1] = -1, 1  # mu_c
    points = rng.uniform(lower, upper, (200, len(x)))
    errors["points not finite"] = sum(not np.isfinite(both(objective, point)[1]).all() for point in points)
    print(errors)
    failed |= errors["gradient"] > 0.01 or errors["points not finite"] > 0

experiment.record(**errors)
sys.exit("An accuracy target is missed." if failed else 0)
