"""Large-sample inference for minimum distance, from the Jacobian of the moments."""

import numpy as np

from hetinc.estimation.weights import weigh
from hetinc.results.uncertainty import NULL_TOLERANCE, ChiSquared, Uncertainty

_RANK_TOLERANCE = 1e-7  # on singular values of the Jacobian, once its columns have length one


def whitened(jacobian: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A square root of `G'WG` with columns of length one (or zero), and the scale that makes it so."""
    basis, triangle = np.linalg.qr(jacobian)  # squaring G itself would lose half the digits of its rank
    roots, vectors = np.linalg.eigh(basis.T @ weigh(weights, basis))
    root = (vectors * np.sqrt(np.where(roots > 1e-15 * roots[-1], roots, 0.0))).T @ triangle
    lengths = np.linalg.norm(root, axis=0)
    moves = lengths > 1e-11 * lengths.max()
    scale = 1 / np.where(moves, lengths, lengths.max() or 1.0)
    return root * scale * moves, scale


def sandwich(
    jacobian: np.ndarray, weights: np.ndarray, covariance: np.ndarray, on_bound: np.ndarray
) -> tuple[Uncertainty, np.ndarray]:
    """The sandwich covariance, and the sensitivity `(G'WG)^-1 G'W` of the estimates to the moments.

    A parameter on its bound is held there, unless it only sits at the end of a ridge: holding it would
    then pass the rest of the ridge off as determined.
    """
    root, scale = whitened(jacobian, weights)
    flat = on_bound & ~root.any(axis=0)  # such as a standard deviation at zero
    _, singular, directions = np.linalg.svd(np.r_[root, np.diag(1.0 * flat)])
    null_space = directions[singular < _RANK_TOLERANCE * max(singular[0], 1.0)].T
    moving = ~on_bound | (np.linalg.norm(null_space, axis=1) > NULL_TOLERANCE)
    inverse = np.linalg.pinv(root * moving, rcond=_RANK_TOLERANCE) * (scale * moving)[:, None]
    sensitivity = inverse @ inverse.T @ weigh(weights, jacobian).T
    return Uncertainty(sensitivity @ covariance @ sensitivity.T, null_space, scale), sensitivity


def overidentification(
    gap: np.ndarray, jacobian: np.ndarray, covariance: np.ndarray, households: int | None
) -> ChiSquared | None:
    """Newey's (1985) test, valid under any weights: it uses only the part of `gap` that no parameter moves.

    Dividing by `1 + statistic / households` gives the test of the uncentred covariance, which is the same
    in large samples and rejects a true model less often when moments are many. There is no test without
    spare moments, or with fewer than two households for each.
    """
    varies = np.diag(covariance) > 0
    spread = np.sqrt(np.diag(covariance)[varies])
    columns = jacobian[varies] / spread[:, None]
    lengths = np.linalg.norm(columns, axis=0)
    basis, singular, _ = np.linalg.svd(columns / np.where(lengths > 1e-11 * lengths.max(), lengths, np.inf))
    spare = basis[:, np.sum(singular > _RANK_TOLERANCE * singular[0]) :]
    if spare.shape[1] == 0 or (households is not None and households < 2 * spare.shape[1]):
        return None
    correlation = covariance[np.ix_(varies, varies)] / np.outer(spread, spread)
    test = wald(spare.T @ (gap[varies] / spread), spare.T @ correlation @ spare)
    return ChiSquared(test.statistic / (1 + test.statistic / (households or np.inf)), test.degrees)


def wald(values: np.ndarray, covariance: np.ndarray) -> ChiSquared:
    """Test that `values` are zero. Redundant restrictions do not count as degrees of freedom."""
    spread = np.sqrt(np.maximum(np.diag(covariance), np.finfo(float).tiny ** 0.5))
    roots, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    kept = roots > 1e-10 * roots[-1]
    return ChiSquared(
        float(np.sum((vectors.T @ (values / spread))[kept] ** 2 / roots[kept])), int(kept.sum())
    )
