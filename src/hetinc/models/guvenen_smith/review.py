"""What a fit adds: the rest of Table I, Table II, life-cycle profiles, and risk against heterogeneity."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from hetinc.estimation.curves import curve
from hetinc.estimation.result import Result
from hetinc.models.guvenen_smith.data import Observed
from hetinc.models.guvenen_smith.economy import log_income_variance, persistent_covariance
from hetinc.models.guvenen_smith.parameters import EXPERIENCE, FIRST_AGE, Grids, Parameters
from hetinc.models.guvenen_smith.simulation import draw, measure, simulate
from hetinc.models.guvenen_smith.solver import solve

AGES = FIRST_AGE - 1 + EXPERIENCE
_AGENTS, _OFF_GRID = 20_000, 0.03


def inequality(parameters: Parameters) -> dict[str, Float[Array, " ages"]]:
    """The variance of log income above the floor at each age, split by what is known on entering work."""
    p = parameters
    risk = jnp.diag(persistent_covariance(p)) + (p.lam * p.sigma_beta * EXPERIENCE) ** 2 + p.sigma_eps**2
    return {"risk": risk, "known heterogeneity": log_income_variance(p) - risk}


@eqx.filter_jit
def _profiles(parameters: Parameters, grids: Grids) -> dict[str, Array]:
    shocks, solution = draw(jax.random.key(0), _AGENTS), solve(parameters, grids=grids)
    lives = simulate(solution, shocks)
    logs = jnp.stack(measure(parameters, lives, shocks))
    return {
        "means": logs.mean(1),
        "variances": logs.var(1),
        "constrained": lives.constrained.mean(0, dtype=float),
        "off grid": lives.off_grid.mean(dtype=float),
        "limit": solution.economy.years.limit / solution.economy.mean_income,
        **inequality(parameters),
    }


def review(data: Observed, result: Result) -> Result:
    inputs = result.problem.inputs
    model = jax.device_get(_profiles(jax.tree.map(np.asarray, result.parameters), inputs.grids))
    split = [
        curve("Variance of log income", name, "age", AGES, model[name])
        for name in ("risk", "known heterogeneity")
    ]
    fit = result.moments.set_index(["moment", "term"])[["data", "model", "std_error"]]
    tables = {"Auxiliary model": fit.assign(t=(fit["model"] - fit["data"]) / fit["std_error"])}
    if not inputs.design.income_only:
        borrowing = {
            "largest share constrained": model["constrained"].max(),
            "at age": AGES[model["constrained"].argmax()],
            **{f"limit over mean income at {age}": model["limit"][age - FIRST_AGE] for age in (25, 55)},
        }
        tables["Borrowing"] = pd.Series(borrowing, name="value").to_frame()
    curves = {"Life cycle": _life_cycle(data, model)}
    if not inputs.design.income_only:
        curves["Risk and heterogeneity"] = pd.concat(split, ignore_index=True)
    off_grid = (
        f"{model['off grid']:.1%} of simulated years lie off the grids, where the policy is extrapolated."
    )
    return result.adding(
        tables=tables, curves=curves, warnings=[off_grid] * int(model["off grid"] > _OFF_GRID)
    )


def _life_cycle(data: Observed, model: dict[str, np.ndarray]) -> pd.DataFrame:
    """Means and variances by age. The model's means are shifted to the data's average."""
    pieces = []
    for i, name in enumerate(["income", "consumption"]):
        kept = np.flatnonzero(np.count_nonzero(data.seen[i], axis=0) > 1)
        if not kept.size:
            continue
        values, weights, ages = data.sample[i][:, kept], data.seen[i][:, kept], data.first_age + kept
        mean = np.average(values, axis=0, weights=weights)
        shift = np.mean(mean - model["means"][i, ages - FIRST_AGE])
        pieces += [
            curve(f"Mean log {name}", "data", "age", ages, mean),
            curve(f"Mean log {name}", "model", "age", AGES, model["means"][i] + shift),
            curve(
                f"Variance of log {name}", "data", "age", ages, np.average((values - mean) ** 2, 0, weights)
            ),
            curve(f"Variance of log {name}", "model", "age", AGES, model["variances"][i]),
        ]
    return pd.concat(pieces, ignore_index=True)
