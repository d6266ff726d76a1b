"""Checks and repairs of a covariance of moments that another program computed.

Such a matrix may hold correlations, may be in another order than its table, and is often rounded, which can
make it singular. `models.moment_reading` reads it, and passes it through `checked_covariance`.

The table is the user's file with a row for each moment, which has its value and perhaps its standard error.
The `steps` of a matrix are the units of its entries' last digits, such as 0.001 for 0.123.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hetinc.errors import InputError
from hetinc.messages import Count, Message

Matrix = Float[np.ndarray, "moments moments"]
StdErrors = Float[np.ndarray, " moments"]

_MOST_DIGITS = 9  # a matrix with more significant digits than these counts as exact
_RELATIVE_AGREEMENT = 0.05  # how far a table's standard errors may be from the matrix's, beyond any rounding

_SCALED_CORRELATIONS = Message(
    "moment-correlations-scaled",
    "The matrix holds the moments' correlations, so it was scaled by their standard errors.",
)
_ROUNDED = Message(
    "moment-covariance-rounded",
    "The covariance of the moments is rounded to too few digits to be inverted. So there is no test of "
    "fit, optimal weights are not to be trusted, and the standard errors are rough. Export it with all "
    "its digits.",
)


@dataclass(frozen=True)
class CheckedCovariance:
    """A user's covariance of moments, once it is checked.

    Attributes:
        matrix: the covariance to use.
        rounded: whether it is rounded too coarsely to be inverted.
        notes, warnings: what was done to it, and what may be wrong with it.
    """

    matrix: Matrix
    rounded: bool
    notes: list[Message]
    warnings: list[Message]


def checked_covariance(matrix: Matrix, std_errors: StdErrors | None) -> CheckedCovariance:
    """Check a user's covariance of moments, and repair it where that is safe.

    A matrix of correlations is scaled by the standard errors. If rounding alone could account for the
    smallest eigenvalue, the matrix counts as rounded, and any negative eigenvalue is set to zero.

    Args:
        matrix: the covariance, or the correlations, of the moments that have a value.
        std_errors: the table's standard errors of those moments, or None if it has none.

    Raises:
        InputError: if the matrix cannot be a covariance, or holds correlations with nothing to scale them by.
    """
    if not np.isfinite(matrix).all() or (np.diag(matrix) < 0).any():
        raise InputError("The covariance of the moments must be finite, with no negative variance.")
    steps = rounding_steps(matrix)
    notes = []
    if len(matrix) > 1 and np.allclose(np.diag(matrix), 1.0, rtol=0, atol=1e-6):
        to_covariances = _scale_for_correlations(std_errors)
        matrix = matrix * to_covariances
        steps = steps * to_covariances
        notes.append(_SCALED_CORRELATIONS)

    warnings = [] if std_errors is None else _disagreement_warnings(matrix, steps, std_errors)
    variances = np.diag(matrix)
    if steps.any() and (variances == 0).any():
        raise InputError(
            f"The covariance is rounded so far that {np.sum(variances == 0):,} moments have a variance of "
            "zero. Export it with all its digits."
        )
    sd = np.sqrt(np.where(variances > 0, variances, 1.0))
    scale = np.outer(sd, sd)
    correlation = matrix / scale
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-6):
        raise InputError("The covariance of the moments is not symmetric.")

    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    rounding_noise = _noise_in_eigenvalues(steps / scale)
    if rounding_noise == 0 or abs(eigenvalues[0]) > rounding_noise:
        return CheckedCovariance(matrix, rounded=False, notes=notes, warnings=warnings)

    # Drop the negative eigenvalues, and then rescale, so that each moment keeps its variance.
    clipped = (eigenvectors * eigenvalues.clip(min=0)) @ eigenvectors.T
    clipped_sd = np.sqrt(np.diag(clipped))
    repaired = clipped / np.outer(clipped_sd, clipped_sd) * scale
    symmetric = (repaired + repaired.T) / 2
    return CheckedCovariance(symmetric, rounded=True, notes=notes, warnings=[*warnings, _ROUNDED])


def _scale_for_correlations(std_errors: StdErrors | None) -> Matrix:
    """Return the products of standard errors that turn correlations into covariances. All must be known."""
    if std_errors is None:
        raise InputError(
            "The covariance has ones on its diagonal, so it is a matrix of correlations. Give the "
            "covariance itself, or add the column std_error to the table."
        )
    if not np.isfinite(std_errors).all():
        raise InputError("A matrix of correlations needs a std_error for every moment with a value.")
    return np.outer(std_errors, std_errors)


def rounding_steps(numbers: np.ndarray) -> np.ndarray:
    """Detect how some numbers were rounded, and return the unit of each one's last digit.

    Two ways of rounding are tried: to a fixed number of decimals, and to a fixed number of significant
    digits. If both fit, the coarser step counts. So 0.123 and 0.045 both have the step 0.001.

    Returns:
        An array of the same shape. It is all zero if the numbers are not rounded. A number that is zero
        counts as exact, since it mostly stands for the covariance of independent samples.
    """
    nonzero = numbers != 0
    steps = np.zeros(numbers.shape)
    if not nonzero.any():
        return steps
    magnitudes = np.abs(numbers[nonzero])
    exponents = np.floor(np.log10(magnitudes) + 1e-12)
    # Fixed decimals count digits from the largest number's first, and significant digits from each one's own.
    for first_digit in (exponents.max(), exponents):
        for digits in range(1, _MOST_DIGITS + 1):
            step = 10.0 ** (first_digit - digits + 1)
            multiples = magnitudes / step
            if np.allclose(multiples, np.round(multiples), rtol=1e-13, atol=0):
                steps[nonzero] = np.maximum(steps[nonzero], step)
                break
    return steps


def _noise_in_eigenvalues(steps: Matrix) -> float:
    """Return how far rounding its entries to these steps may move an eigenvalue of a correlation matrix.

    A rounding error is uniform, with a variance of step^2 / 12. By Wigner's semicircle law, a symmetric
    matrix of such errors has a norm of about twice the square root of a row's summed variances.
    """
    if not np.triu(steps, k=1).any():  # a diagonal matrix can be inverted however it was rounded
        return 0.0
    variance_by_row = np.sum(steps**2 / 12, axis=1)
    return float(2 * np.sqrt(variance_by_row.max()))


def _disagreement_warnings(matrix: Matrix, steps: Matrix, std_errors: StdErrors) -> list[Message]:
    """Warn if the matrix implies other standard errors than the table's, as when their orders differ."""
    known = np.isfinite(std_errors)
    in_table = std_errors[known]
    in_matrix = np.sqrt(np.diag(matrix))[known]
    rounding_of_matrix = np.sqrt(np.diag(matrix) + np.diag(steps))[known] - in_matrix
    tolerance = _RELATIVE_AGREEMENT * in_matrix + rounding_steps(in_table) + rounding_of_matrix
    differing = np.sum(np.abs(in_table - in_matrix) > tolerance)
    if not differing:
        return []
    warning = Message(
        "moment-errors-disagree",
        "The standard errors in the table differ from the covariance's for {differing:,} of {moments:,} "
        "moments. The covariance is used: check that it belongs to this table, and has the order of its "
        "rows.",
        differing=Count(differing),
        moments=Count(len(in_table)),
    )
    return [warning]
