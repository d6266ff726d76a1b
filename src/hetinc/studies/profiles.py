"""The objective along one or two parameters, with the others estimated again at each point."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hetinc.errors import InputError, require_known
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.result import Result, converged_optimum
from hetinc.numerics.sizes import require_size
from hetinc.results.curves import curve
from hetinc.results.record import FIXED
from hetinc.studies.running.cluster import Workers
from hetinc.studies.running.replications import Record, Runner, column_table, logger, objectives

MAX_POINTS = 300
_REACH = 3  # standard errors on each side of the estimate
_value_at = eqx.filter_jit(lambda objective, point: objective(point))


def profile(
    result: Result,
    over: str | Sequence[str] | Mapping[str, Sequence[float]],
    *,
    points: int = 9,
    executor: Workers | None = None,
    checkpoint: str | Path | None = None,
    memory: float | None = None,
) -> Result:
    """The result with a table and a figure, both called `"profile of NAME"` or `"profile of A and B"`.

    The table has the grid, the least `objective` at each point, its `rise` above the fit's, and the other
    estimates. The data's moments, the weights and any first stage stay as they were in the fit.

    Args:
        over: one or two names, or names and their values. A fixed parameter needs its values.
        points: for a name with no values, how many to spread over three standard errors on each side.
        executor, checkpoint, memory: see `bootstrap`.
    """
    require_size("points", points, 2, MAX_POINTS)
    runner, optimum = Runner(executor, checkpoint, memory).like(result), converged_optimum(result)
    listed = [over] if isinstance(over, str) else over
    asked: Mapping[str, Any] = listed if isinstance(listed, Mapping) else dict.fromkeys(listed)
    if len(asked) not in (1, 2):
        raise InputError(f"A profile runs over one or two parameters, not {len(asked)}.")
    axes = {name: _axis(result, name, values, points) for name, values in asked.items()}
    grid = pd.DataFrame(itertools.product(*axes.values()), columns=list(axes))

    problem, space = optimum.problem, optimum.space
    bare = problem.bare().changed(space=space)
    make = partial(_held, bare, grid.to_dict("records"))
    warnings: list[str] = []
    if make(0).space.free:
        own = {"grid": [[name, *map("{:.5e}".format, values)] for name, values in axes.items()]}
        records, warnings = runner.run(make, len(grid), lambda: problem.identity() | own, "profile points")
    else:
        records = [_evaluated(make(number)) for number in range(len(grid))]

    least, estimates = objectives(records), column_table(records, "estimates")
    others = [name for name in estimates if result.status[name] != FIXED and name not in axes]
    table = grid.assign(objective=least, rise=least - result.objective).join(estimates[others])
    title = f"profile of {' and '.join(axes)}"
    # Kinks may stop a search short by the root of the tolerance, in the units that `Objective` defines.
    unit = problem.objective.unit_at(result.objective)
    if table["rise"].min() < -2 * np.sqrt(problem.search.tolerance) * unit and all(
        result.status[name] != FIXED for name in axes
    ):
        warnings.append(f"The {title} goes below the fit's objective, which is no global minimum.")
        logger.warning("%s: %s", result.model, warnings[-1])
    return result.adding(warnings=warnings, tables={title: table}, curves={title: _curves(table, list(axes))})


def _axis(result: Result, name: str, values: Any, points: int) -> list[float]:
    parameters = {p.name: p for p in result.problem.space.parameters}
    require_known("parameter", name, parameters)
    lower, upper = parameters[name].lower, parameters[name].upper
    if values is None:
        centre, reach = result.estimates[name], _REACH * result.std_errors[name]
        if not np.isfinite(reach):
            raise InputError(
                f"{name} is {result.status[name]}, so no standard error sets its range. Give its values."
            )
        return np.linspace(max(centre - reach, lower), min(centre + reach, upper), points).tolist()
    given = np.asarray(values)
    if given.ndim != 1 or given.dtype.kind not in "fiu" or not 1 <= len(given) <= MAX_POINTS:
        raise InputError(f"The values of {name} must be a list of 1 to {MAX_POINTS} numbers, not {values!r}.")
    if not (np.isfinite(given) & (lower <= given) & (given <= upper)).all():
        raise InputError(f"The values of {name} must be within its range, {lower:g} to {upper:g}.")
    return np.unique(given).astype(float).tolist()


def _held(problem: BaseProblem, grid: list[dict[str, float]], number: int) -> BaseProblem:
    return problem.changed(space=problem.space.fix(grid[number]))


def _evaluated(problem: BaseProblem) -> Record:
    return {"failure": None, "objective": float(_value_at(problem.objective, jnp.zeros(0)))}


def _curves(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    lines = {"profile": table}
    if len(names) == 2:
        lines = {f"{names[1]} = {value:.4g}": rows for value, rows in table.groupby(names[1])}
    return pd.concat(
        [curve("rise in the objective", k, names[0], v[names[0]], v["rise"]) for k, v in lines.items()],
        ignore_index=True,
    )
