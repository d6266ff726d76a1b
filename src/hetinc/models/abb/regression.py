"""The persistence of income itself, by quantile regression on the last wave's income.

It needs no model, so `postestimation.py` applies it both to the data and to panels simulated from the fit.

`RANKS` are the 11 probabilities 1/12, 2/12, ..., 11/12.
"""

import numpy as np
import scipy.optimize

from hetinc.data.ranks import quantiles
from hetinc.models.abb.model import RANKS

_FEW_ROWS = 10_000  # a regression on no more is quick enough as it is


def income_persistence(
    past: np.ndarray, now: np.ndarray, weight: np.ndarray, household: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivative of each conditional quantile of income in the last wave's income.

    At each rank u in `RANKS`, this runs a quantile regression of `now` on a cubic in `past`. The cubic's
    derivative is then evaluated at the quantiles of `past` of those same ranks.

    Args:
        past, now: residual log income in the earlier and the later wave of each pair.
        weight: each pair's weight.
        household: each pair's household, numbered from zero, by which standard errors are clustered.

    Returns:
        The derivatives and their standard errors. Each is 11 by 11, with a row for each rank of `past` and a
        column for each u, the rank of the shock.
    """
    scale = past.std()
    powers = np.vander(past / scale, 4, increasing=True)
    evaluation_points = quantiles(past, weight, RANKS) / scale
    # The derivatives in `past` of the linear, quadratic and cubic terms.
    derivatives = np.vander(evaluation_points, 3, increasing=True) * [1, 2, 3] / scale
    weight = weight / weight.mean()
    persistence = []
    errors = []
    for rank in RANKS:
        coefficients = _quantile_regression(powers, now, weight, rank)
        residual = now - powers @ coefficients
        influence = _influence(powers, residual, weight, rank)[:, 1:] @ derivatives.T
        persistence.append(derivatives @ coefficients[1:])
        errors.append([np.linalg.norm(np.bincount(household, column)) for column in influence.T])
    return np.transpose(persistence), np.transpose(errors)


def _quantile_regression(x: np.ndarray, y: np.ndarray, weight: np.ndarray, rank: float) -> np.ndarray:
    """The coefficients of a weighted quantile regression at `rank`, or NaN if the solver fails.

    A row far from the fitted line matters only by the side on which it lies. So, as in Portnoy and Koenker
    (1997), a fit to a subsample guesses the sides, and only the rows near the line are left to the solver. If
    all the guesses prove right, the solution is exact. If not, twice as many rows are left to it.
    """
    if len(y) <= _FEW_ROWS:
        return _solve_dual(x, y, weight, rank, np.zeros(x.shape[1]))
    size = int(len(y) ** (2 / 3))
    some = np.random.default_rng(0).permutation(len(y))[:size]
    coefficients = _solve_dual(x[some], y[some], weight[some], rank, np.zeros(x.shape[1]))
    # The error of a fitted value is in proportion to the root of its row's leverage.
    root_leverage = np.linalg.norm(np.linalg.qr(x).Q, axis=1)
    while size < len(y) and np.isfinite(coefficients).all():
        residual = y - x @ coefficients
        near = np.argpartition(np.abs(residual) / root_leverage, size)[:size]
        guessed = weight * (rank - (residual < 0))
        guessed[near] = 0.0
        solution = _solve_dual(x[near], y[near], weight[near], rank, guessed @ x)
        if np.isfinite(solution).all():
            coefficients = solution
            if (guessed * (y - x @ solution) >= 0).all():
                return solution
        size *= 2
    return _solve_dual(x, y, weight, rank, np.zeros(x.shape[1]))


def _solve_dual(
    x: np.ndarray, y: np.ndarray, weight: np.ndarray, rank: float, others: np.ndarray
) -> np.ndarray:
    """The coefficients, or NaN if there are none. They are the Lagrange multipliers of a linear program::

        maximise y'd subject to x'd + others = 0 and (rank - 1) weight <= d <= rank weight

    `others` is x'd over the rows that are left out, each with its d on the bound that its side implies.
    """
    bounds = np.outer(weight, [rank - 1, rank])
    program = {"A_eq": x.T, "b_eq": -others, "bounds": bounds, "options": {"presolve": False}}
    solved = scipy.optimize.linprog(-y, method="highs-ipm", **program)
    return -solved.eqlin.marginals if solved.success else np.full(x.shape[1], np.nan)


def _influence(x: np.ndarray, residual: np.ndarray, weight: np.ndarray, rank: float) -> np.ndarray:
    """Each row's influence function for the coefficients of a quantile regression.

    It is H^-1 x w (rank - 1[residual < 0]), where H is the sum of w f x x' and w is the weight. The
    residual's density at zero, f, comes from Powell's (1991) estimator with a normal kernel.
    """
    # The bandwidth is half the distance between two quantiles of the residuals, on either side of `rank`.
    # Their ranks close in at the rate n^(-1/3), and always stay inside (0, 1).
    rank_window = min(rank, 1 - rank, 0.8 * len(residual) ** (-1 / 3)) * 0.9
    bandwidth = max(np.ptp(np.quantile(residual, [rank - rank_window, rank + rank_window])) / 2, 1e-9)
    density = weight * np.exp(-((residual / bandwidth) ** 2) / 2) / (bandwidth * np.sqrt(2 * np.pi))
    scores = x * (weight * (rank - (residual < 0)))[:, None]
    hessian = x.T * density @ x + 1e-12 * np.eye(x.shape[1])  # the ridge keeps it invertible
    return scores @ np.linalg.inv(hessian)
