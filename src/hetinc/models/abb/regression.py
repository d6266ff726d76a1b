"""The persistence of income itself, by quantile regression on the last wave's. It needs no model."""

import numpy as np
import scipy.optimize

from hetinc.data.ranks import quantiles
from hetinc.models.abb.model import RANKS


def income_persistence(
    past: np.ndarray, now: np.ndarray, weight: np.ndarray, household: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivative of a cubic in `past`, by its rank and then the shock's, with clustered errors."""
    scale = past.std()
    powers = np.vander(past / scale, 4, increasing=True)
    derivatives = np.vander(quantiles(past, weight, RANKS) / scale, 3, increasing=True) * [1, 2, 3] / scale
    weight, surface, errors = weight / weight.mean(), [], []
    for rank in RANKS:
        coefficients = _quantile_regression(powers, now, weight, rank)
        influence = _influence(powers, now - powers @ coefficients, weight, rank)[:, 1:] @ derivatives.T
        surface.append(derivatives @ coefficients[1:])
        errors.append([np.linalg.norm(np.bincount(household, column)) for column in influence.T])
    return np.transpose(surface), np.transpose(errors)


def _quantile_regression(x: np.ndarray, y: np.ndarray, weight: np.ndarray, rank: float) -> np.ndarray:
    """Exact, as the multipliers of the dual linear program."""
    bounds = np.outer(weight, [rank - 1, rank])
    program = {"A_eq": x.T, "b_eq": np.zeros(x.shape[1]), "bounds": bounds, "options": {"presolve": False}}
    solved = scipy.optimize.linprog(-y, method="highs-ipm", **program)
    return -solved.eqlin.marginals if solved.success else np.full(x.shape[1], np.nan)


def _influence(x: np.ndarray, residual: np.ndarray, weight: np.ndarray, rank: float) -> np.ndarray:
    """Each row's share in the coefficients' error, with Powell's kernel for the density at the quantile."""
    reach = min(rank, 1 - rank, 0.8 * len(residual) ** (-1 / 3)) * 0.9
    width = max(np.ptp(np.quantile(residual, [rank - reach, rank + reach])) / 2, 1e-9)
    density = weight * np.exp(-((residual / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
    return (x * (weight * (rank - (residual < 0)))[:, None]) @ np.linalg.inv(
        x.T * density @ x + 1e-12 * np.eye(4)
    )
