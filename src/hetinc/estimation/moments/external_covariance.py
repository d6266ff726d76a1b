"""A covariance of moments that came from elsewhere, and may be rounded, or be one of correlations."""

from dataclasses import dataclass

import numpy as np

from hetinc.errors import InputError

_MOST_DIGITS = 9  # a matrix with more significant digits than these counts as exact
_AGREEMENT = 0.05  # how far a table's standard errors may be from the matrix's, apart from their rounding


@dataclass(frozen=True)
class GivenCovariance:
    """The matrix to use, whether it is too `rounded` to be inverted, and what to tell the user."""

    matrix: np.ndarray
    rounded: bool
    notes: list[str]
    warnings: list[str]


def checked_covariance(matrix: np.ndarray, std_errors: np.ndarray | None) -> GivenCovariance:
    """Check the covariance of the moments that have a value, against their `std_errors` if these are known.

    A matrix of correlations is scaled by the standard errors. One that rounding has left with negative
    eigenvalues gets zeros in their place.
    """
    if not np.isfinite(matrix).all() or (np.diag(matrix) < 0).any():
        raise InputError("The covariance of the moments must be finite, with no negative variance.")
    steps = rounding_steps(matrix)
    notes = []
    if len(matrix) > 1 and np.allclose(np.diag(matrix), 1.0, rtol=0, atol=1e-6):
        if std_errors is None:
            raise InputError(
                "The covariance has ones on its diagonal, so it is a matrix of correlations. Give the "
                "covariance itself, or add the column std_error to the table."
            )
        if not np.isfinite(std_errors).all():
            raise InputError("A matrix of correlations needs a std_error for every moment with a value.")
        matrix = matrix * np.outer(std_errors, std_errors)
        steps = steps * np.outer(std_errors, std_errors)
        notes.append("The matrix holds the moments' correlations, so it was scaled by their standard errors.")

    warnings = [] if std_errors is None else _about_disagreement(matrix, steps, std_errors)
    variances = np.diag(matrix)
    if steps.any() and (variances == 0).any():
        raise InputError(
            f"The covariance is rounded so far that {np.sum(variances == 0):,} moments have a variance of "
            "zero. Export it with all its digits."
        )
    deviations = np.sqrt(np.where(variances > 0, variances, 1.0))
    scale = np.outer(deviations, deviations)
    if not np.allclose(matrix / scale, matrix.T / scale, rtol=0, atol=1e-6):
        raise InputError("The covariance of the moments is not symmetric.")
    eigenvalues, vectors = np.linalg.eigh(matrix / scale)
    noise = _noise_in_eigenvalues(steps / scale)
    if noise == 0 or abs(eigenvalues[0]) > noise:
        return GivenCovariance(matrix, False, notes, warnings)

    repaired = (vectors * eigenvalues.clip(min=0)) @ vectors.T
    lengths = np.sqrt(np.diag(repaired))
    repaired = repaired / np.outer(lengths, lengths) * scale
    warnings.append(
        "The covariance of the moments is rounded to too few digits to be inverted. So there is no test of "
        "fit, optimal weights are not to be trusted, and the standard errors are rough. Export it with all "
        "its digits."
    )
    return GivenCovariance((repaired + repaired.T) / 2, True, notes, warnings)


def rounding_steps(numbers: np.ndarray) -> np.ndarray:
    """The unit of each number's last digit, if all have few decimals or few significant digits; else zero.

    Zeros count as exact, since they mostly stand for independent samples.
    """
    nonzero = numbers != 0
    steps = np.zeros(numbers.shape)
    if not nonzero.any():
        return steps
    sizes = np.abs(numbers[nonzero])
    exponents = np.floor(np.log10(sizes) + 1e-12)
    for leading in (exponents.max(), exponents):  # a fixed number of decimals, and of significant digits
        for digits in range(1, _MOST_DIGITS + 1):
            step = 10.0 ** (leading - digits + 1)
            if np.allclose(sizes / step, np.round(sizes / step), rtol=1e-13, atol=0):
                steps[nonzero] = np.maximum(steps[nonzero], step)
                break
    return steps


def _noise_in_eigenvalues(steps: np.ndarray) -> float:
    """How far rounding to these steps may move an eigenvalue of a correlation matrix.

    A rounding error is uniform, with a variance of step^2 / 12. A symmetric matrix of such errors has a
    norm of about twice the root of a row's summed variances (Wigner's semicircle).
    """
    if not np.triu(steps, k=1).any():  # a diagonal matrix can be inverted however it was rounded
        return 0.0
    return float(2 * np.sqrt(np.sum(steps**2 / 12, axis=1).max()))


def _about_disagreement(matrix: np.ndarray, steps: np.ndarray, std_errors: np.ndarray) -> list[str]:
    """A warning if the matrix's diagonal is not the table's squared standard errors, as in another order."""
    known = np.isfinite(std_errors)
    in_table = std_errors[known]
    in_matrix = np.sqrt(np.diag(matrix))[known]
    rounding_of_matrix = np.sqrt(np.diag(matrix) + np.diag(steps))[known] - in_matrix
    slack = _AGREEMENT * in_matrix + rounding_steps(in_table) + rounding_of_matrix
    differing = int(np.sum(np.abs(in_table - in_matrix) > slack))
    if not differing:
        return []
    return [
        f"The standard errors in the table differ from the covariance's for {differing:,} of "
        f"{len(in_table):,} moments. The covariance is used: check that it belongs to this table, and has "
        "the order of its rows."
    ]
