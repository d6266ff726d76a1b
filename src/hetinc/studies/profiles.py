"""The profile of the objective: its least value when one or two parameters are held at given values.

A standard error describes the objective only near its minimum. A profile shows its shape farther away, and
so reveals flat stretches, asymmetry and other minima. `running` does the fit at each point.

A problem is a model with its data, ready to be fitted, and its `space` lists the parameters with their bounds
and starting values. A result is "fresh" if it comes straight from a fit and not from a file, and so still
holds its problem.
"""

import itertools
import logging
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from hetinc.errors import InputError, require_known
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.result import Result, converged_optimum
from hetinc.messages import Message
from hetinc.numerics.sizes import require_size
from hetinc.results.curves import curve
from hetinc.results.record import FIXED
from hetinc.runtime.programs import program
from hetinc.studies.running.cluster import Workers
from hetinc.studies.running.outcomes import FitOutcome, objectives, table_of
from hetinc.studies.running.replications import Runner

MAX_POINTS = 300  # for each parameter
_STD_ERRORS_EACH_SIDE = 3  # how far the default grid reaches from the estimate
_objective_at = program(lambda objective, point: objective(point))


def profile(
    result: Result,
    over: str | Sequence[str] | Mapping[str, Sequence[float]],
    *,
    points: int = 9,
    executor: Workers | None = None,
    checkpoint: str | Path | None = None,
    memory: float | None = None,
) -> Result:
    """Hold one or two parameters at each point of a grid, and estimate the others again.

    With Q the objective, a the parameters that are held and b the other free ones::

        profile(a) = min over b of Q(a, b)
        rise(a)    = profile(a) - Q at the estimate

    The data's moments, the weights and any first stage stay as they were in the fit. In a fit by moments,
    the rise is chi-squared only under optimal weights.

    Args:
        result: a converged fit, by moments or by likelihood, fresh from the fit.
        over: one name, or two; or a dict from each name to the values at which to hold it. A parameter with
            no standard error, such as a fixed one, needs its values. Two names give every pair of values.
        points: for a name without values, how many to spread evenly over three standard errors on each side
            of its estimate, within its bounds.
        executor, checkpoint, memory: as for `hetinc.bootstrap`.

    Returns:
        A copy of the result with a table and a figure, both called `"profile of NAME"` or
        `"profile of A and B"`. The table has a row for each point: the values held, the least `objective`,
        its `rise`, and the other estimates. A warning is added if a point is clearly better than the fit.

    Example:
        >>> panel = hetinc.bpp.simulate_panel(households=1_500, waves=5)
        >>> result = hetinc.profile(hetinc.bpp.fit(panel, stationary=True), {"phi": [0.3, 0.5, 0.7]})
        >>> result.tables["profile of phi"]["phi"].tolist()
        [0.3, 0.5, 0.7]
    """
    require_size("points", points, 2, MAX_POINTS)
    runner = Runner(executor, checkpoint, memory).with_step_limit_of(result)
    optimum = converged_optimum(result)
    problem = optimum.problem
    axes = _axes(result, over, points)
    names = list(axes)
    grid = pd.DataFrame(itertools.product(*axes.values()), columns=names)

    # `bare` drops the samples and keeps the objective. `optimum.space` starts the search at the estimate.
    starting_at_estimate = problem.bare().changed(space=optimum.space)
    make_problem = partial(_problem_at_point, starting_at_estimate, grid.to_dict("records"))

    def identity() -> dict[str, Any]:
        # The grid is rounded, since one that is built from the estimate differs a little between machines.
        rounded_grid = [[name, *map("{:.5e}".format, values)] for name, values in axes.items()]
        return problem.identity() | {"grid": rounded_grid}

    if make_problem(0).space.free:
        outcomes, warnings = runner.run(make_problem, len(grid), identity, "profile points")
    else:
        outcomes = [_outcome_without_search(make_problem(number)) for number in range(len(grid))]
        warnings = []

    minimised = objectives(outcomes)
    estimates = table_of(outcomes, "estimates")
    others = [name for name in estimates if result.status[name] != FIXED and name not in names]
    table = grid.assign(objective=minimised, rise=minimised - result.objective).join(estimates[others])
    if _goes_below_fit(result, table, names):
        warning = Message(
            "profile-below-fit",
            "The profile of {names} goes below the fit's objective, which is no global minimum.",
            names=names,
        )
        logging.getLogger("hetinc").warning("%s: %s", result.model, warning)
        warnings.append(warning)
    title = f"profile of {' and '.join(names)}"
    return result.adding(warnings=warnings, tables={title: table}, curves={title: _curves(table, names)})


def _axes(
    result: Result, over: str | Sequence[str] | Mapping[str, Sequence[float]], points: int
) -> dict[str, list[float]]:
    """The values at which to hold each parameter, from any form of the argument `over`."""
    asked: Mapping[str, Sequence[float] | None]
    if isinstance(over, str):
        asked = {over: None}
    elif isinstance(over, Mapping):
        asked = over
    else:
        asked = dict.fromkeys(over)
    if len(asked) not in (1, 2):
        raise InputError(f"A profile runs over one or two parameters, not {len(asked)}.")
    return {name: _axis(result, name, values, points) for name, values in asked.items()}


def _axis(result: Result, name: str, values: Sequence[float] | None, points: int) -> list[float]:
    """One parameter's values in rising order: the user's, once checked, or else `points` even ones."""
    parameters = {p.name: p for p in result.problem.space.parameters}
    require_known("parameter", name, parameters)
    lower = parameters[name].lower
    upper = parameters[name].upper

    if values is None:
        estimate = result.estimates[name]
        reach = _STD_ERRORS_EACH_SIDE * result.std_errors[name]
        if not np.isfinite(reach):
            raise InputError(
                f"{name} is {result.status[name]}, so no standard error sets its range. Give its values."
            )
        return np.linspace(max(estimate - reach, lower), min(estimate + reach, upper), points).tolist()

    given = np.asarray(values)
    is_list_of_numbers = given.ndim == 1 and given.dtype.kind in "fiu"  # floats or integers
    if not is_list_of_numbers or not 1 <= len(given) <= MAX_POINTS:
        raise InputError(f"The values of {name} must be a list of 1 to {MAX_POINTS} numbers, not {values!r}.")
    if not (np.isfinite(given) & (lower <= given) & (given <= upper)).all():
        raise InputError(f"The values of {name} must be within its range, {lower:g} to {upper:g}.")
    return np.unique(given).astype(float).tolist()


def _problem_at_point(problem: BaseProblem, grid: list[dict[str, float]], number: int) -> BaseProblem:
    """The problem with the profiled parameters fixed at point `number` of the grid."""
    return problem.changed(space=problem.space.fix(grid[number]))


def _outcome_without_search(problem: BaseProblem) -> FitOutcome:
    """The objective of a problem that has no free parameter left."""
    no_free_values = jnp.zeros(0)
    return {"failure": None, "objective": float(_objective_at(problem.objective, no_free_values))}


def _goes_below_fit(result: Result, table: pd.DataFrame, names: list[str]) -> bool:
    """Whether a point of the profile shows that the fit missed the global minimum."""
    if any(result.status[name] == FIXED for name in names):
        return False  # the fit was not free to choose such a point
    # Kinks in the objective can stop a search short by about the square root of its tolerance. That is in
    # units of what sampling error adds to the objective for each degree of freedom.
    unit = result.problem.objective.unit_at(result.objective)
    allowance = 2 * np.sqrt(result.problem.search.tolerance) * unit
    return bool(table["rise"].min() < -allowance)


def _curves(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The rise against the first parameter, with a line for each value of the second if there is one."""
    first = names[0]
    rows_by_line = {"profile": table}
    if len(names) == 2:
        second = names[1]
        rows_by_line = {f"{second} = {value:.4g}": rows for value, rows in table.groupby(second)}
    lines = [
        curve("rise in the objective", label, first, rows[first], rows["rise"])
        for label, rows in rows_by_line.items()
    ]
    return pd.concat(lines, ignore_index=True)
