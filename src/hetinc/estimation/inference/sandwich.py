"""Large-sample inference for minimum distance, from the Jacobian of the moments."""

import logging
from typing import NamedTuple, Self

import numpy as np

from hetinc.estimation.objectives.weights import weigh
from hetinc.results.uncertainty import NULL_TOLERANCE, ChiSquared, Uncertainty

RANK_TOLERANCE = 1e-7  # on singular values of the Jacobian, once its columns have length one
_FEW_RESTRICTIONS, _HOUSEHOLDS_FOR_EACH = 3, 2_000
_LEAST_CURVATURE = 0.2  # of the objective in any direction, as a share of what it would be with no misfit


def whitened(jacobian: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A square root of `G'WG` with columns of length one (or zero), and the scale that makes it so."""
    basis, triangle = np.linalg.qr(jacobian)  # squaring G itself would lose half the digits of its rank
    roots, vectors = np.linalg.eigh(basis.T @ weigh(weights, basis))
    root = (vectors * np.sqrt(np.where(roots > 1e-15 * roots[-1], roots, 0.0))).T @ triangle
    lengths = np.linalg.norm(root, axis=0)
    moves = lengths > 1e-11 * lengths.max()
    scale = 1 / np.where(moves, lengths, lengths.max() or 1.0)
    return root * scale * moves, scale


class Linearisation(NamedTuple):
    """How the optimum moves with the data: `inverse @ inverse.T` is `(G'WG)^-1`, where that exists."""

    inverse: np.ndarray
    null_space: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(
        cls, jacobian: np.ndarray, weights: np.ndarray, on_bound: np.ndarray, held: np.ndarray | bool
    ) -> Self:
        """Parameters on a bound move with the rest, unless they are `held`.

        Even then, one that only sits at the end of a ridge moves: holding it would pass the rest of the
        ridge off as determined.
        """
        root, scale = whitened(jacobian, weights)
        flat = on_bound & ~root.any(axis=0)  # such as a standard deviation at zero
        _, singular, directions = np.linalg.svd(np.r_[root, np.diag(1.0 * flat)])
        null_space = directions[singular < RANK_TOLERANCE * max(singular[0], 1.0)].T
        moving = ~(on_bound & held) | (np.linalg.norm(null_space, axis=1) > NULL_TOLERANCE)
        moving &= root.any(axis=0)  # or rounding leaves a flat parameter a variance of 1e-35, and no interval
        inverse = np.linalg.pinv(root * moving, rcond=RANK_TOLERANCE) * (scale * moving)[:, None]
        return cls(inverse, null_space, scale)

    def bread(self, bend: np.ndarray) -> tuple[np.ndarray, bool]:
        """The inverse of `G'WG - bend`, and whether that was so nearly flat that it had to be held up."""
        roots, vectors = np.linalg.eigh(np.eye(len(bend)) - self.inverse.T @ bend @ self.inverse)
        half = self.inverse @ vectors / np.sqrt(np.maximum(roots, _LEAST_CURVATURE))
        return half @ half.T, bool(roots[0] < _LEAST_CURVATURE)


def sandwich(
    jacobian: np.ndarray, weights: np.ndarray, covariance: np.ndarray, on_bound: np.ndarray
) -> tuple[Uncertainty, np.ndarray]:
    """The classical sandwich, and the sensitivity `(G'WG)^-1 G'W` of the estimates to the moments.

    A parameter on its bound is as uncertain as if it were free, so it does not shrink the others' errors.
    """
    linear = Linearisation.of(jacobian, weights, on_bound, held=False)
    sensitivity = linear.inverse @ linear.inverse.T @ weigh(weights, jacobian).T
    return Uncertainty(sensitivity @ covariance @ sensitivity.T, linear.null_space, linear.scale), sensitivity


def wald(values: np.ndarray, covariance: np.ndarray, households: int | None = None) -> ChiSquared:
    """Test that `values` are zero. Redundant restrictions do not count as degrees of freedom."""
    spread = np.sqrt(np.maximum(np.diag(covariance), np.finfo(float).tiny ** 0.5))
    roots, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    kept = roots > 1e-10 * roots[-1]
    if households and kept.sum() > _FEW_RESTRICTIONS and households < _HOUSEHOLDS_FOR_EACH * kept.sum():
        logging.getLogger("hetinc").warning(
            f"A Wald test of {kept.sum()} restrictions on {households:,} households can reject two or three "
            "times too often when shocks are heavy-tailed. Test fewer at once, or ask for a smaller p-value."
        )
    return ChiSquared(
        float(np.sum((vectors.T @ (values / spread))[kept] ** 2 / roots[kept])), int(kept.sum())
    )
