"""Which moments and which fixed parameters determine each estimate.

Everything here comes from the exact Jacobian of the moments at the optimum, so nothing is fitted again, and
a fit by likelihood, which matches no moments, has no such diagnostics. `weak_directions` finds what the
moments leave poorly determined.

A result is "fresh" if it comes straight from a fit and not from a file, and so still holds its problem. The
first stage is the regression that removes predictable effects from the data before the moments are measured.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float

from hetinc.estimation.inference.minimum_distance import MomentOptimum
from hetinc.estimation.inference.optimum import linearised
from hetinc.estimation.problems.parameters import ParameterMap
from hetinc.estimation.result import Result, converged_optimum, moment_optimum
from hetinc.messages import Message
from hetinc.results.record import SENSITIVITY_TITLE
from hetinc.studies.weak_directions import weak_direction_notes, weak_directions

_INFLUENTIAL_MOMENTS_LISTED = 3  # for each estimate
_FIRST_STAGE_HELD = Message(
    "sensitivity-holds-first-stage",
    "Derivatives in fixed parameters leave the moments and any first stage as they are.",
)


def sensitivity(result: Result) -> pd.DataFrame:
    """Compute the derivative of each estimate with respect to each moment of the data.

    This is the sensitivity matrix of Andrews, Gentzkow and Shapiro (2017). With G the Jacobian of the
    model's moments in the free parameters, and W the weight matrix::

        d estimates / d data moments = (G'WG)^-1 G'W

    The formula leaves out terms that are proportional to the gap between the model and the data. It holds
    the weights, any first stage, and any parameter on its bound where they are.

    Args:
        result: a converged fit that matches moments, fresh from the fit.

    Returns:
        The transpose of that matrix. It has a row for each row of `result.moments`, and a column for each
        estimate that has a standard error, figures derived from the parameters included.

    Raises:
        InputError: if the fit is by likelihood (as every fit of `abb` is), did not converge, or was loaded.
    """
    converged_optimum(result)  # which refuses any other fit
    optimum = moment_optimum(result)
    has_error = np.isfinite(list(result.std_errors.values()))
    # `response` applies the chain rule: each figure's gradient in the free parameters, times (G'WG)^-1 G'W.
    derivatives = optimum.response(result._gradients[has_error])[:, optimum.problem.moments.used]
    names = np.array(list(result.estimates))[has_error]
    return pd.DataFrame(derivatives.T, columns=names)


def diagnose(result: Result, *, fixed: bool = True) -> Result:
    """Show which moments determine each estimate, and which parameters the data cannot tell apart.

    The result gains the following tables, apart from any that would be empty. The first two rescale the
    matrix of `hetinc.sensitivity`.

    - `"sensitivity to moments"`: by how many of its standard errors each estimate shifts when all the
      moments of one kind rise, each by one of its own standard errors.
    - `"influential moments"`: for each estimate, the three single moments that shift it most, in the same
      units.
    - `"sensitivity to fixed parameters"`: the derivative of each estimate with respect to the value of each
      fixed parameter. It is NaN where the model has no finite derivative.
    - `"weak directions"`: combinations of parameters that can change together with little effect on the
      moments. `step` is each parameter's change in such a move of one standard error, and `share` is its
      part in that move. `inflation` is how many times farther the parameters can move together than each
      could alone. It is infinite where no moment changes at all, and then the step's length is arbitrary.

    Args:
        result: a converged fit that matches moments, fresh from the fit.
        fixed: whether to differentiate with respect to the fixed parameters, which compiles the model once
            more.

    Returns:
        A copy of the result with those tables, and a note on each direction whose inflation is 5 or more.

    Raises:
        InputError: if the fit is by likelihood (as every fit of `abb` is), did not converge, or was loaded.

    Example:
        >>> panel = hetinc.bpp.simulate_panel(households=1_500, waves=5)
        >>> result = hetinc.diagnose(hetinc.bpp.fit(panel, stationary=True))
        >>> list(result.tables["weak directions"].columns)
        ['name', 'step', 'share', 'inflation']
    """
    optimum = moment_optimum(result)
    problem = optimum.problem
    derivatives = sensitivity(result)
    names = derivatives.columns

    # The shift in each estimate, in its standard errors, when a moment rises by one of its own.
    std_errors = pd.Series(result.std_errors)[names]
    shifts = derivatives.mul(result.moments["std_error"], axis=0) / std_errors
    shifts_by_kind = shifts.groupby(result.moments["moment"].to_numpy(), sort=False).sum()
    tables = {
        SENSITIVITY_TITLE: shifts_by_kind.T.rename_axis("name"),
        "influential moments": _influential_moments(shifts, problem.moments.labels[problem.moments.used]),
    }
    directions = weak_directions(result, problem.space)
    notes = weak_direction_notes(directions)

    fixed_names = [parameter.name for parameter in problem.space.parameters if parameter.fixed]
    if fixed and fixed_names:
        in_fixed = _derivatives_in_fixed(optimum, result._gradients, fixed_names)
        table = pd.DataFrame(in_fixed, index=list(result.estimates), columns=fixed_names)
        tables["sensitivity to fixed parameters"] = table.loc[names].rename_axis("name")
        notes.append(_FIRST_STAGE_HELD)

    tables["weak directions"] = directions
    return result.adding(notes=notes, tables={title: table for title, table in tables.items() if len(table)})


def _influential_moments(shifts: pd.DataFrame, labels: pd.DataFrame) -> pd.DataFrame:
    """List, for each estimate (a column of `shifts`), the few moments (its rows) that shift it most."""
    rows = []
    for name, column in shifts.items():
        for moment in column.abs().nlargest(_INFLUENTIAL_MOMENTS_LISTED).index:
            rows.append((name, _moment_in_words(labels.iloc[moment]), column[moment]))
    return pd.DataFrame(rows, columns=["name", "moment", "shift"]).set_index("name")


def _moment_in_words(label: pd.Series) -> str:
    """One moment's row of labels as text, such as "var(y), age 30"."""
    words = [str(label["moment"])]
    for key, value in label.drop("moment").dropna().items():
        words.append(f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}")
    return ", ".join(words)


def _derivatives_in_fixed(
    optimum: MomentOptimum, gradients: Float[np.ndarray, "estimates coordinates"], fixed_names: list[str]
) -> Float[np.ndarray, "estimates fixed"]:
    """The total derivative of every reported figure with respect to some fixed parameters.

    A fixed parameter k moves a figure f directly, if f is a function of k. It also moves the model's
    moments m, which has the same effect on the estimates as the opposite move in the data's moments::

        df/dk = (direct derivative of f in k) - (df / d data moments) (dm/dk)

    Args:
        optimum: the fit, linearised.
        gradients: the derivatives of the figures in `result.estimates` with respect to the free parameters.
        fixed_names: the fixed parameters to differentiate in.
    """
    problem = optimum.problem
    moment_count = len(optimum.fitted)
    estimated_parameters = optimum.around.origin

    # Swap the roles: hold the free parameters, and let the fixed ones vary around their values.
    swapped = problem.space.fix({p.name: p.start for p in problem.space.free}).release(fixed_names)
    # A `ParameterMap` is the function x -> estimated parameters + loadings @ x, where x holds the changes in
    # the fixed parameters. `linearised` differentiates the model through it, at x = 0.
    loadings = swapped.unpack.loadings
    varying_fixed = ParameterMap(estimated_parameters, loadings)
    _, jacobian, _ = linearised(problem.statistics, varying_fixed, len(fixed_names), (problem.inputs,))
    if not np.isfinite(jacobian).all() and len(fixed_names) > 1:
        # One infinite derivative, as of a square root at zero, spoils all that are taken with it.
        return np.hstack([_derivatives_in_fixed(optimum, gradients, [name]) for name in fixed_names])
    jacobian = np.where(np.isfinite(jacobian), jacobian, np.nan)
    of_moments = jacobian[:moment_count]
    of_calibrated = jacobian[moment_count:]  # the values that the model solves for follow its moments

    # The direct derivatives, in the order of `result.estimates`: parameters, calibrated and derived values.
    _, of_parameters = swapped.expansion
    direct = [of_parameters, of_calibrated]
    if problem.reporting.derived is not None:
        loadings = loadings | dict(zip(problem.search.calibrated, of_calibrated, strict=True))
        varying_fixed = ParameterMap(estimated_parameters, loadings)
        _, of_derived, _ = linearised(
            problem.reporting.derived, varying_fixed, len(fixed_names), (problem.inputs,)
        )
        direct.append(of_derived)
    return np.concatenate(direct) - optimum.response(gradients) @ of_moments
