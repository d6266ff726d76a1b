"""Guvenen-Smith's accuracy: default against fine grids, solver against solver, borrowing, and gradients."""

import dataclasses
import sys

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from guvenen_smith_recovery import QUICK
from harness import Experiment

from hetinc.estimation.objectives.objective import Coordinates
from hetinc.models import guvenen_smith as gs
from hetinc.models.guvenen_smith.presets import preset_named

experiment = Experiment(__doc__)
shocks = gs.draw(jax.random.key(0), 5000, years=31)
benchmark = jax.tree.map(np.asarray, gs.Parameters())


@eqx.filter_jit
def simulated(parameters, shocks, grids, method):
    solution = gs.solve(parameters, grids=grids, method=method)
    return solution.economy, gs.simulate(solution, shocks)


def gap(*settings):
    first, second = (np.log(simulated(benchmark, shocks, *setting)[1].consumption) for setting in settings)
    return float(np.abs(first - second).mean())


def borrowing(preset):
    """The foot of Table I, at a column's printed estimates."""
    parameters = jax.tree.map(np.asarray, gs.Parameters(**preset_named(preset).values))
    economy, lives = jax.device_get(simulated(parameters, shocks, default, "egm"))
    limits = economy.years.limit / economy.mean_income
    return {"most constrained": lives.constrained.mean(0).max(), "at 25": limits[0], "at 55": limits[30]}


default, fine = gs.Grids(), gs.Grids(alpha=9, slope=25, persistent=15, cash=96, nodes=9)
errors = {"fine grid": gap((default, "egm"), (fine, "egm"))}
errors["value iteration"] = gap((default, "egm"), (default, "vfi"))
failed = max(errors.values()) > 0.005
limits = {preset: borrowing(preset) for preset in gs.PRESETS if preset != "income-only"}
print(pd.DataFrame(limits).T.round(3))

# The constraint binds for up to 13% of these households. Risk aversion is free, so its derivative counts too.
options = QUICK if experiment.quick else {"panels": 1}
problem = gs.problem(gs.simulate_panel(households=2235), free=["risk_aversion"], **options)
objective, names = problem.objective, [p.name for p in problem.space.free]


@eqx.filter_jit
def both(objective, free):
    in_own_units = dataclasses.replace(objective, box=Coordinates(objective.box.lower, objective.box.upper))
    return jax.value_and_grad(in_own_units)(free)


x = problem.space.start
differences = np.array(
    [(both(objective, x + h)[0] - both(objective, x - h)[0]) / 2e-7 for h in 1e-7 * np.eye(len(x))]
)
errors["gradient"] = float(np.abs(both(objective, x)[1] / differences - 1).max())

lower, upper = objective.box.lower.copy(), objective.box.upper.copy()
lower[names.index("mu_c")], upper[names.index("mu_c")] = -1, 1
box = np.random.default_rng(0).uniform(lower, upper, (20 if experiment.quick else 200, len(x)))
points = [np.asarray(objective.box.to_free(point)) for point in box]
for zeros in (["lam"], ["sigma_beta"], ["lam", "sigma_beta", "corr_alpha_beta", "sigma_eps"]):
    points.append(np.where(np.isin(names, zeros), 0.0, x))
errors["points not finite"] = sum(not np.isfinite(both(objective, point)[1]).all() for point in points)
print(errors)
failed |= errors["gradient"] > 0.01 or errors["points not finite"] > 0

experiment.record(**errors, borrowing=limits)
sys.exit("An accuracy target is missed." if failed else 0)
