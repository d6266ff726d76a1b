"""What a fit adds: the rest of Table I, Table II, life-cycle profiles, and risk against heterogeneity."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from hetinc.estimation.result import Result
from hetinc.models.guvenen_smith.data import Observed
from hetinc.models.guvenen_smith.design import CONSUMPTION, INCOME
from hetinc.models.guvenen_smith.economy import Beliefs, log_income_variance, persistent_covariance
from hetinc.models.guvenen_smith.parameters import AGES, EXPERIENCE, FIRST_AGE, Parameters
from hetinc.models.guvenen_smith.simulation import Shocks, consumption_at, draw, measure, simulate_by_age
from hetinc.models.guvenen_smith.solver import Solution, compiled_solve
from hetinc.results.curves import curve

_AGENTS, _OFF_GRID = 20_000, 0.03
_POLICY_AGES, _CASH = np.array([30, 45, 60]), np.linspace(0.0, 6.0, 61)
_OUTLOOKS = {"expects slow growth": -1.0, "average": 0.0, "expects fast growth": 1.0}


def inequality(parameters: Parameters) -> dict[str, Float[Array, " ages"]]:
    """The variance of log income above the floor at each age, split by what is known on entering work."""
    p = parameters
    risk = jnp.diag(persistent_covariance(p)) + (p.lam * p.sigma_beta * EXPERIENCE) ** 2 + p.sigma_eps**2
    return {"risk": risk, "known heterogeneity": log_income_variance(p) - risk}


@eqx.filter_jit
def _profiles(solution: Solution, shocks: Shocks) -> dict[str, Array]:
    parameters, lives = solution.economy.parameters, simulate_by_age(solution, shocks)
    logs = jnp.stack(measure(parameters, lives, shocks))
    return {
        "means": logs.mean(2),
        "variances": logs.var(2),
        "constrained": lives.constrained.mean(1, dtype=float),
        "off grid": lives.off_grid.mean(dtype=float),
        "limit": solution.economy.years.limit / solution.economy.mean_income,
        "policy": _policy(solution)[_POLICY_AGES - FIRST_AGE],
        **inequality(parameters),
    }


def _policy(solution: Solution) -> Float[Array, "ages outlooks cash"]:
    """Consumption against cash on hand, both over mean income, for beliefs a deviation apart."""
    slope = jnp.outer(
        solution.economy.years.slope_spread, jnp.array([*_OUTLOOKS.values()]).repeat(len(_CASH))
    )
    unit, zero = solution.economy.mean_income, jnp.zeros_like(slope)
    spent = consumption_at(solution, Beliefs(zero, slope, zero), unit * np.tile(_CASH, (1, len(_OUTLOOKS))))
    return spent.reshape(len(AGES), len(_OUTLOOKS), -1) / unit


def review(data: Observed, result: Result) -> Result:
    inputs = result.problem.inputs
    solution = compiled_solve(result.parameters, inputs.grids)
    # NumPy draws these sooner than JAX compiles a generator for their shapes.
    shapes, generator = jax.eval_shape(lambda: draw(jax.random.key(0), _AGENTS)), np.random.default_rng(0)
    shocks = {name: generator.standard_normal(like.shape) for name, like in shapes.items()}
    model = jax.device_get(_profiles(solution, shocks))
    tables, curves = {"auxiliary model": _table_two(result)}, {"life cycle": _life_cycle(data, model)}
    if not inputs.design.income_only:
        borrowing = {
            "largest share constrained": model["constrained"].max(),
            "at age": AGES[model["constrained"].argmax()],
            **{f"limit over mean income at {age}": model["limit"][age - FIRST_AGE] for age in (25, 55)},
        }
        tables["borrowing"] = pd.Series(borrowing, name="value").to_frame()
        split = [
            curve("variance of log income", name, "age", AGES, model[name])
            for name in ("risk", "known heterogeneity")
        ]
        policies = [
            curve(f"consumption at {age}", outlook, "cash on hand, over mean income", _CASH, values)
            for age, rows in zip(_POLICY_AGES, model["policy"], strict=True)
            for outlook, values in zip(_OUTLOOKS, rows, strict=True)
        ]
        curves["risk and heterogeneity"] = pd.concat(split, ignore_index=True)
        curves["policy functions"] = pd.concat(policies, ignore_index=True)
    off_grid = (
        f"{model['off grid']:.1%} of simulated years lie off the grids, where the policy is extrapolated."
    )
    return result.adding(
        tables=tables, curves=curves, warnings=[off_grid] * int(model["off grid"] > _OFF_GRID)
    )


def _table_two(result: Result) -> pd.DataFrame:
    """The fit of the auxiliary model, with consumption's equation in the paper's form, without y[t]."""
    fit, moments = result.moments, result.problem.moments
    starts = np.flatnonzero(fit["term"] == "y[t]") - len(INCOME)

    def printed(values: np.ndarray) -> np.ndarray:
        values = values.copy()
        for start in starts:
            shared, last = start + len(INCOME), start + len(CONSUMPTION)
            *coefficients, deviation = values[shared] * values[start - len(INCOME) - 1 : start]
            values[start:shared] += coefficients
            values[last] = np.sqrt(values[last] ** 2 + deviation**2)
            values[shared] = deviation / values[last]
        return values

    slopes = np.array([printed(moments.values + 1e-20j * row).imag / 1e-20 for row in np.eye(len(fit))])
    table = fit[["moment", "term"]].replace({"y[t]": "correlation with income's residual"})
    table = table.assign(
        data=printed(moments.values),
        model=printed(fit["model"].to_numpy()),
        std_error=np.sqrt(np.diag(slopes.T @ moments.covariance @ slopes)),
    )
    return table.assign(t=(table["model"] - table["data"]) / table["std_error"]).set_index(["moment", "term"])


def _life_cycle(data: Observed, model: dict[str, np.ndarray]) -> pd.DataFrame:
    """Means and variances by age. The model's means are shifted to the data's average."""
    pieces = []
    for i, name in enumerate(["income", "consumption"]):
        kept = np.flatnonzero(np.count_nonzero(data.seen[i], axis=1) > 1)
        if not kept.size:
            continue
        values, weights, ages = data.sample[i][kept].T, data.seen[i][kept].T, data.first_age + kept
        mean = np.average(values, axis=0, weights=weights)
        shift = np.mean(mean - model["means"][i, ages - FIRST_AGE])
        pieces += [
            curve(f"mean log {name}", "data", "age", ages, mean),
            curve(f"mean log {name}", "model", "age", AGES, model["means"][i] + shift),
            curve(
                f"variance of log {name}", "data", "age", ages, np.average((values - mean) ** 2, 0, weights)
            ),
            curve(f"variance of log {name}", "model", "age", AGES, model["variances"][i]),
        ]
    return pd.concat(pieces, ignore_index=True)
