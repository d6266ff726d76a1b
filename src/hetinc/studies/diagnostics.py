"""What determines each estimate, and what the data leave open, from the exact Jacobian at the optimum."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.linalg

from hetinc.estimation.inference.minimum_distance import MomentOptimum
from hetinc.estimation.inference.optimum import linearised
from hetinc.estimation.problems.parameters import ParameterMap
from hetinc.estimation.result import Result, converged_optimum, moment_optimum
from hetinc.results.record import SENSITIVITY

_INFLUENTIAL = 3  # moments listed for each estimate
_WEAK = 5.0  # the inflation from which a direction earns a note
_MOST_DIRECTIONS = 5
_LEAST_SHARE = 0.05


def sensitivity(result: Result) -> pd.DataFrame:
    """The derivative of each estimate (columns) in each moment of the data (the rows of `result.moments`).

    This is `(G'WG)^-1 G'W` of Andrews, Gentzkow and Shapiro, for the names that have a standard error.
    """
    converged_optimum(result)
    optimum, known = moment_optimum(result), _with_errors(result)
    derivatives = optimum.response(result._gradients[known])[:, optimum.problem.moments.used]
    return pd.DataFrame(derivatives.T, columns=np.array(list(result.estimates))[known])


def diagnose(result: Result, *, fixed: bool = True) -> Result:
    """The result with these tables, and a note on each weak direction.

    - `"sensitivity to moments"`: each estimate's shift, in its standard errors, when all moments of one
      kind rise by one of theirs. `"influential moments"`: the single moments that shift it most.
    - `"sensitivity to fixed parameters"`: the derivative of each estimate in each fixed value.
    - `"weak directions"`: parameters that can move together at little cost. `step` is such a move, of one
      standard error, and `inflation` is how many times longer it is than if each moved alone.

    Args:
        fixed: whether to differentiate in the fixed parameters, which compiles the model once more.
    """
    optimum, derivatives = moment_optimum(result), sensitivity(result)
    errors = pd.Series(result.std_errors)[derivatives.columns]
    shifts = derivatives.mul(result.moments["std_error"], axis=0) / errors
    weak = _weak_directions(result, optimum)
    tables = {
        SENSITIVITY: shifts.groupby(result.moments["moment"].to_numpy(), sort=False).sum().T,
        "influential moments": _influential(
            shifts, optimum.problem.moments.labels[optimum.problem.moments.used]
        ),
    }
    notes = [_about(rows) for _, rows in weak.groupby("direction") if rows["inflation"].iloc[0] >= _WEAK]
    held = [p.name for p in optimum.problem.space.parameters if p.fixed]
    if fixed and held:
        table = pd.DataFrame(_in_fixed(optimum, result._gradients, held), list(result.estimates), held)
        tables["sensitivity to fixed parameters"] = table.loc[derivatives.columns]
        notes.append("Derivatives in fixed parameters leave the moments and any first stage as they are.")
    tables = {title: table.rename_axis("name") for title, table in tables.items()} | {"weak directions": weak}
    return result.adding(notes=notes, tables={title: table for title, table in tables.items() if len(table)})


def _with_errors(result: Result) -> np.ndarray:
    return np.isfinite(list(result.std_errors.values()))


def _influential(shifts: pd.DataFrame, labels: pd.DataFrame) -> pd.DataFrame:
    def described(row: int) -> str:
        label = labels.iloc[row].dropna()
        shown = {key: f"{value:g}" if isinstance(value, float) else value for key, value in label.items()}
        return ", ".join([str(shown.pop("moment")), *(f"{key} {value}" for key, value in shown.items())])

    rows = [
        (name, described(row), column[row])
        for name, column in shifts.items()
        for row in column.abs().nlargest(_INFLUENTIAL).index
    ]
    return pd.DataFrame(rows, columns=["name", "moment", "shift"]).set_index("name")


def _in_fixed(optimum: MomentOptimum, gradients: np.ndarray, held: list[str]) -> np.ndarray:
    """Of every name: a fixed value moves it directly, and moves the model's moments, so the optimum too."""
    problem, size, origin = optimum.problem, len(optimum.fitted), optimum.around.origin
    swapped = problem.space.fix({p.name: p.start for p in problem.space.free}).release(held)
    loadings, arguments = swapped.unpack.loadings, (problem.inputs,)
    outputs = linearised(problem.statistics, ParameterMap(origin, loadings), len(held), arguments)[1]
    if not np.isfinite(outputs).all() and len(held) > 1:
        # One infinite derivative, as of a square root at zero, spoils all that are taken with it.
        return np.hstack([_in_fixed(optimum, gradients, [name]) for name in held])
    outputs = np.where(np.isfinite(outputs), outputs, np.nan)
    direct = [swapped.expansion[1], outputs[size:]]
    if problem.reporting.derived is not None:
        loadings = loadings | dict(zip(problem.search.calibrated, outputs[size:], strict=True))
        direct.append(
            linearised(problem.reporting.derived, ParameterMap(origin, loadings), len(held), arguments)[1]
        )
    return np.concatenate(direct) - optimum.response(gradients) @ outputs[:size]


def _weak_directions(result: Result, optimum: MomentOptimum) -> pd.DataFrame:
    """The directions that change no moment, then the weakest of the rest: always one, and any others weak."""
    space = optimum.problem.space
    free = np.flatnonzero([p.free for p in space.parameters])
    names, gradients = np.array(space.names)[free], result._gradients[free]
    rows, known = [], np.isfinite(result._uncertainty.std_errors(gradients))  # a ridge may end on a bound
    directions = [*_flat(result, gradients), *_soft(result, gradients, known)]
    for number, (step, share, inflation) in enumerate(directions, start=1):
        order = np.argsort(-share, kind="stable")
        order = order[share[order] >= min(_LEAST_SHARE, share.max() / 2)]
        rows += [(number, names[i], step[i] * np.sign(step[order[0]]), share[i], inflation) for i in order]
    columns = ["direction", "name", "step", "share", "inflation"]
    return pd.DataFrame(rows, columns=columns).set_index("direction")


Direction = tuple[np.ndarray, np.ndarray, float]


def _flat(result: Result, gradients: np.ndarray) -> Iterator[Direction]:
    """The null space, turned so that each direction has a parameter to itself, which moves by one."""
    null_space, scale = result._uncertainty.null_space, result._uncertainty.scale
    if null_space.size:
        pivots = scipy.linalg.qr(null_space.T, pivoting=True)[2][: null_space.shape[1]]
        for pivot, direction in zip(pivots, np.linalg.solve(null_space[pivots].T, null_space.T), strict=True):
            step = gradients @ (direction * scale)
            yield step / (step[pivot] or 1.0), direction**2 / np.sum(direction**2), np.inf


def _soft(result: Result, gradients: np.ndarray, known: np.ndarray) -> Iterator[Direction]:
    """Principal axes of the estimates' covariance, each in units of its error given all the others."""
    if known.sum() < 2:
        return
    covariance = gradients[known] @ result._uncertainty.covariance @ gradients[known].T
    errors = np.sqrt(np.diag(covariance))
    roots, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    alone = errors / np.sqrt(vectors**2 @ (1 / np.maximum(roots, 1e-15)))
    roots, vectors = np.linalg.eigh(covariance / np.outer(alone, alone))
    for rank, (root, vector) in enumerate(zip(roots[::-1][:_MOST_DIRECTIONS], vectors.T[::-1], strict=False)):
        if rank == 0 or root >= _WEAK**2:
            step, share = np.zeros((2, len(known)))
            step[known], share[known] = np.sqrt(root) * vector * alone, vector**2
            yield step, share, float(np.sqrt(root))


def _about(direction: pd.DataFrame) -> str:
    move = ", ".join(f"{row.name} {row.step:+.3g}" for row in direction.itertuples())
    inflation = direction["inflation"].iloc[0]
    if np.isinf(inflation):
        return f"No moment changes along: {move}."
    return f"A weak direction: {move}. Together they can move {inflation:.0f} times as far as each alone."
