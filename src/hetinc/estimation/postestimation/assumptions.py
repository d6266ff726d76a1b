"""How far the headline figures rest on values that the model assumes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from hetinc.estimation.problems.parameters import with_fields
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.result import Result, moment_optimum, optimum_of
from hetinc.estimation.search.minimise import minimise
from hetinc.estimation.search.optimisers import CONVERGED
from hetinc.runtime.plain import fields_of

TITLE = "sensitivity to assumed values"
Refits = Mapping[tuple[str, float], Mapping[str, float]]  # by the assumption's name and its other value


def refitted(result: Result, optimiser: str) -> Refits:
    """The estimates under each of the problem's `assumptions` that the fit holds, where it converges."""
    optimum, refits = optimum_of(result), {}
    problem, space = optimum.problem, optimum.space
    estimated = {p.field for p in space.parameters if not p.fixed}
    for name, others in problem.reporting.assumptions.items():
        for value in [] if name in estimated else others(float(fields_of(result.parameters)[name])):
            other = _assuming(problem.changed(space=space, warm_up=None), name, value)
            if (search := minimise(other, optimiser)).status == CONVERGED:
                refits[name, value] = type(optimum).of(other, search).named()[0]
    return refits


def shifted(result: Result, statistics: np.ndarray) -> dict[str, float]:
    """The estimates, to first order, if another assumption gave these `statistics` at today's optimum."""
    optimum = moment_optimum(result)
    change = np.where(optimum.problem.moments.used, statistics[: len(optimum.fitted)] - optimum.fitted, 0.0)
    shifts = optimum.response(result._gradients) @ change
    return {
        name: value - shift for (name, value), shift in zip(result.estimates.items(), shifts, strict=True)
    }


def with_sensitivity(result: Result, refits: Refits) -> Result:
    """Add a table of the headline figures under other assumptions, if any moves by more than its error."""
    names = [name for name in result.headline if np.isfinite(result.std_errors[name])]
    here, errors = (pd.Series(values)[names] for values in (result.estimates, result.std_errors))
    tables, notes = [], []
    for assumed in dict.fromkeys(name for name, _ in refits):
        own = float(fields_of(result.parameters)[assumed])
        rows = {value: refit for (name, value), refit in refits.items() if name == assumed} | {own: here}
        table = pd.DataFrame({value: pd.Series(row)[names] for value, row in rows.items()}).T.sort_index()
        moves = (table - here).abs().max() / errors
        if moved := moves.index[moves > 1].tolist():
            spans = "; ".join(f"{name} is {_listed(table[name])}" for name in moved)
            notes.append(
                f"{assumed} is assumed to be {own:g}, and that matters by more than the standard errors "
                f"show. At {_listed(table.index)}, {spans}."
            )
            tables.append(table.rename(lambda value, assumed=assumed: f"{assumed} = {value:g}"))
    return result.adding(
        notes=notes, tables={TITLE: pd.concat(tables).rename_axis("assumed")} if tables else {}
    )


def _assuming(problem: BaseProblem, name: str, value: float) -> BaseProblem:
    space = problem.space
    if name in space.names:
        return problem.changed(space=space.bound({name: (-np.inf, np.inf)}).fix({name: value}))
    return problem.changed(space=replace(space, template=with_fields(space.template, {name: value})))


def _listed(values: pd.Series | pd.Index) -> str:
    *first, last = (f"{value:.4g}" for value in values)
    return f"{', '.join(first)} and {last}"
