"""Directions in which several parameters can move together with little or no effect on the moments.

Such a direction is a ridge of the objective: the data determine a combination of the parameters well, and
each of them badly. `diagnostics.diagnose` adds the table and the notes that are made here to a result.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg
from jaxtyping import Bool, Float

from hetinc.estimation.problems.parameters import ParameterSpace
from hetinc.estimation.result import Result
from hetinc.messages import Message
from hetinc.results.uncertainty import Uncertainty

_WEAK_INFLATION = 5.0  # a direction with this inflation or more counts as weak, and earns a note
_MAX_WEAK_DIRECTIONS = 5
_MIN_SHARE_LISTED = 0.05  # a parameter with a smaller share in a direction is left out of the table
_MIN_EIGENVALUE = 1e-15  # keeps the inverse of a nearly singular correlation matrix finite

# The derivative of each free parameter in the coordinates in which a result keeps its `Uncertainty`.
Gradients = Float[np.ndarray, "free coordinates"]


class _Direction(NamedTuple):
    """A joint change in the free parameters.

    Attributes:
        step: the change in each parameter, in its own units.
        share: each parameter's share in the squared length of the change, once the parameters are put on a
            common scale. The shares add up to one.
        inflation: how many times farther the parameters can move together than each could alone. It is
            infinite if no moment changes in this direction.
    """

    step: Float[np.ndarray, " free"]
    share: Float[np.ndarray, " free"]
    inflation: float


def weak_directions(result: Result, space: ParameterSpace) -> pd.DataFrame:
    """Tabulate the directions in which no moment changes, and then the weakest of the others.

    Args:
        result: a fit that matches moments.
        space: the parameters of its problem.

    Returns:
        A table indexed by the number of the `direction`, from 1. It has a row for each parameter that takes
        a notable part in it, the largest share first, with its `name`, `step` and `share`, and the
        direction's `inflation`. `_Direction` defines those. The first step of each direction is positive.
    """
    free = np.flatnonzero([parameter.free for parameter in space.parameters])
    names = np.array(space.names)[free]
    gradients = result._gradients[free]
    uncertainty = result._uncertainty
    directions = [
        *_unidentified_directions(uncertainty, gradients),
        *_weakest_identified_directions(uncertainty, gradients),
    ]

    rows = []
    for number, (step, share, inflation) in enumerate(directions, start=1):
        by_share = np.argsort(-share, kind="stable")
        # The second limit keeps the leading parameters of a direction that is spread over very many.
        least_share = min(_MIN_SHARE_LISTED, share.max() / 2)
        listed = by_share[share[by_share] >= least_share]
        sign = np.sign(step[listed[0]])
        rows += [(number, names[i], step[i] * sign, share[i], inflation) for i in listed]
    columns = ["direction", "name", "step", "share", "inflation"]
    return pd.DataFrame(rows, columns=columns).set_index("direction")


def weak_direction_notes(table: pd.DataFrame) -> list[Message]:
    """A note for each direction in a table of `weak_directions` that is weak or not identified."""
    notes = []
    for _, rows in table.groupby("direction"):
        names = rows["name"].tolist()
        steps = rows["step"].tolist()
        inflation = rows["inflation"].iloc[0]
        if np.isinf(inflation):
            notes.append(
                Message(
                    "unidentified-direction",
                    "No moment changes along this direction: {names}, in steps of {steps:+.3g}.",
                    names=names,
                    steps=steps,
                )
            )
        elif inflation >= _WEAK_INFLATION:
            notes.append(
                Message(
                    "weak-direction",
                    "A weak direction: {names}, in steps of {steps:+.3g}. Together they can move "
                    "{inflation:.0f} times as far as each alone.",
                    names=names,
                    steps=steps,
                    inflation=inflation,
                )
            )
    return notes


def _unidentified_directions(uncertainty: Uncertainty, gradients: Gradients) -> Iterator[_Direction]:
    """A basis of the null space of the moments' Jacobian, chosen to be easy to read.

    Each direction has a parameter of its own, its pivot, which moves by one in that direction and stays
    still in the others. A QR decomposition with column pivoting picks the pivots.

    The columns of `uncertainty.null_space` span that space in rescaled coordinates, in which a step in any
    parameter has about the same effect on the objective. `uncertainty.scale` and then `gradients` take a
    direction back to the parameters' own units.
    """
    null_space = uncertainty.null_space
    if not null_space.size:
        return
    _, _, columns_by_importance = scipy.linalg.qr(null_space.T, pivoting=True)
    pivots = columns_by_importance[: null_space.shape[1]]
    basis = np.linalg.solve(null_space[pivots].T, null_space.T)
    for pivot, direction in zip(pivots, basis, strict=True):
        step = gradients @ (direction * uncertainty.scale)
        share = direction**2 / np.sum(direction**2)
        yield _Direction(step / (step[pivot] or 1.0), share, np.inf)


def _weakest_identified_directions(uncertainty: Uncertainty, gradients: Gradients) -> Iterator[_Direction]:
    """The longest principal axis of the estimates' covariance, and any further ones that are weak.

    Let V be the covariance of the parameters that have a standard error. If all the others were known,
    parameter i would have the conditional standard error c_i = (V^-1)_ii^(-1/2). For an eigenvalue e of the
    matrix V_ij / (c_i c_j), with the eigenvector v::

        inflation = sqrt(e),    step_i = sqrt(e) v_i c_i,    share_i = v_i^2

    That step is one standard error long. Uncorrelated estimates have an inflation of 1.
    """
    has_error: Bool[np.ndarray, " free"] = np.isfinite(uncertainty.std_errors(gradients))
    if has_error.sum() < 2:
        return
    covariance = gradients[has_error] @ uncertainty.covariance @ gradients[has_error].T
    conditional_errors = _conditional_std_errors(covariance)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(conditional_errors, conditional_errors))

    largest_first = np.arange(len(eigenvalues))[::-1]
    for rank, axis in enumerate(largest_first[:_MAX_WEAK_DIRECTIONS]):
        if rank > 0 and eigenvalues[axis] < _WEAK_INFLATION**2:
            break
        inflation = float(np.sqrt(eigenvalues[axis]))
        step = np.zeros(len(has_error))
        step[has_error] = inflation * eigenvectors[:, axis] * conditional_errors
        share = np.zeros(len(has_error))
        share[has_error] = eigenvectors[:, axis] ** 2
        yield _Direction(step, share, inflation)


def _conditional_std_errors(covariance: Float[np.ndarray, "n n"]) -> Float[np.ndarray, " n"]:
    """Each estimate's standard error if all the others were known, which is (V^-1)_ii^(-1/2).

    It is computed from the correlation matrix, so that the parameters' units do not affect the rounding.
    """
    std_errors = np.sqrt(np.diag(covariance))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(std_errors, std_errors))
    diagonal_of_inverse = eigenvectors**2 @ (1 / np.maximum(eigenvalues, _MIN_EIGENVALUE))
    return std_errors / np.sqrt(diagonal_of_inverse)
