"""How far the headline figures rest on values that the model assumes and does not estimate.

There are two ways to find the estimates under another assumed value. `refit_under_assumptions` fits the model
again, and `first_order_estimates` is a first-order approximation for a model that is too slow for that.
`with_sensitivity` reports the outcome of either.

The headline figures are the few estimates that answer the model's question. An assumed value is a scalar
field of the model's parameters. The problem's `assumptions` give, for each such field's name, a function from
its assumed value to other plausible ones. That function may be a `KeyAssumption`, which every fit reports.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hetinc.estimation.problems.parameters import with_fields
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.result import Result, moment_optimum, optimum_of
from hetinc.estimation.search.minimise import minimise
from hetinc.estimation.search.optimisers import CONVERGED
from hetinc.messages import Message
from hetinc.runtime.plain import fields_of

TITLE = "sensitivity to assumed values"  # of the table

# From an assumed field's name and another value for it, to all the estimates under that value.
Refits = Mapping[tuple[str, float], Mapping[str, float]]


@dataclass(frozen=True, eq=False)
class KeyAssumption:
    """An assumption whose effect is reported even where it is small, and on which a first stage may rest.

    Attributes:
        factors: the multiples of the assumed value at which to fit again.
        figures: the estimates to report at each, in place of the headline figures.
        fields: from another assumed value to the first stage's fields of the parameters under it, by name.
    """

    factors: Sequence[float]
    figures: Sequence[str]
    fields: Callable[[float], Mapping[str, Any]]

    def __call__(self, value: float) -> list[float]:
        """The other values at which to fit."""
        return [factor * value for factor in self.factors]


def refit_under_assumptions(result: Result, optimiser: str) -> Refits:
    """Fit the model again at each other value in the problem's `assumptions`, starting from the estimate.

    An assumption is skipped if this fit estimates that field, and a value if its search does not converge.
    Such a value of a `KeyAssumption` gets NaN for every estimate instead.
    """
    optimum = optimum_of(result)
    problem = optimum.problem.changed(space=optimum.space, warm_up=None)
    estimated_fields = {parameter.field for parameter in problem.space.parameters if not parameter.fixed}
    refits = {}
    for name, other_values in problem.reporting.assumptions.items():
        if name in estimated_fields:
            continue
        for value in other_values(_assumed_value(result, name)):
            changed = _assuming(problem, name, value)
            search = minimise(changed, optimiser)
            if search.status == CONVERGED:
                refits[name, value] = type(optimum).of(changed, search).named().values
            elif isinstance(other_values, KeyAssumption):
                refits[name, value] = dict.fromkeys(result.estimates, np.nan)
    return refits


def first_order_estimates(result: Result, statistics: Float[np.ndarray, " outputs"]) -> dict[str, float]:
    """Approximate the estimates under another assumption to first order, without fitting again.

    If the assumption raises the model's moments by dm, the estimates move as if the data's had fallen by dm.
    That is by -(G'WG)^-1 G'W dm, for the Jacobian G and the weights W.

    Args:
        result: a fit by minimum distance.
        statistics: the model's moments under the other assumption, at the result's estimate.
    """
    optimum = moment_optimum(result)
    change = statistics[: len(optimum.fitted)] - optimum.fitted
    change = np.where(optimum.problem.moments.used, change, 0.0)
    # `response` gives the derivative of each estimate in the data's moments.
    shifts = optimum.response(result._gradients) @ change
    return {
        name: value - shift for (name, value), shift in zip(result.estimates.items(), shifts, strict=True)
    }


def with_sensitivity(result: Result, refits: Refits) -> Result:
    """Report each assumption under which some headline figure moves by more than its standard error.

    Returns:
        The result with a note on each such assumption, and one table of the headline figures at each of their
        values. Nothing is added if no assumption matters that much, but a `KeyAssumption` is always in the
        table.
    """
    notes = []
    tables = []
    for assumed in dict.fromkeys(name for name, _ in refits):
        assumption = result.problem.reporting.assumptions.get(assumed)
        is_key = isinstance(assumption, KeyAssumption)
        figures = assumption.figures if is_key else result.headline
        names = [name for name in figures if np.isfinite(result.std_errors[name])]
        estimates = pd.Series(result.estimates)[names]
        std_errors = pd.Series(result.std_errors)[names]
        assumed_value = _assumed_value(result, assumed)
        by_value = {
            value: pd.Series(refit)[names] for (name, value), refit in refits.items() if name == assumed
        }
        by_value[assumed_value] = estimates
        table = pd.DataFrame(by_value).T.sort_index()  # a row for each value, and a column for each figure

        largest_change = (table - estimates).abs().max() / std_errors
        sensitive = largest_change.index[largest_change > 1].tolist()
        if sensitive or is_key:
            tables.append(table.set_axis([f"{assumed} = {value:g}" for value in table.index]))
        if not sensitive:
            continue
        notes.append(
            Message(
                "assumption-matters",
                "{name} is assumed to be {value:g}, and that matters by more than the standard errors "
                "show. At {values}, {effects}.",
                name=assumed,
                value=assumed_value,
                values=_in_words(table.index),
                effects="; ".join(f"{name} is {_in_words(table[name])}" for name in sensitive),
            )
        )
    if not tables:
        return result
    return result.adding(notes=notes, tables={TITLE: pd.concat(tables).rename_axis("assumed")})


def _assumed_value(result: Result, name: str) -> float:
    """The value that a scalar field of the model's parameters has in this fit."""
    return float(fields_of(result.parameters)[name])


def _assuming(problem: BaseProblem, name: str, value: float) -> BaseProblem:
    """The problem with another value for one field, which is a fixed parameter or only in the template.

    The template holds the fields that are never estimated, and so are not among the space's names. A fixed
    parameter loses its bounds, which the new value may lie outside.
    """
    space = problem.space
    if name in space.names:
        unbounded = space.bound({name: (-np.inf, np.inf)})
        return problem.changed(space=unbounded.fix({name: value}))
    fields: dict[str, Any] = {name: value}
    assumption = problem.reporting.assumptions[name]
    if isinstance(assumption, KeyAssumption):
        fields |= assumption.fields(value)
    template = with_fields(space.template, fields)
    return problem.changed(space=replace(space, template=template))


def _in_words(values: Iterable[float]) -> str:
    """Two or more numbers as a sentence lists them: "0, 0.1 and 0.2"."""
    *others, last = (f"{value:.4g}" for value in values)
    return f"{', '.join(others)} and {last}"
