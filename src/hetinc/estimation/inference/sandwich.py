"""The sandwich formula of GMM and the Wald test, as matrix algebra that needs no problem.

G is the Jacobian of the model's moments in the free parameters, W the weighting matrix (or its diagonal, as a
vector), and S the moments' covariance. G'WG may be singular, since some parameters may not be identified.
Every inverse here is then a pseudo-inverse, and the directions that are not identified are reported.
"""

import logging
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from hetinc.estimation.objectives.weights import weigh
from hetinc.results.uncertainty import NULL_TOLERANCE, ChiSquared, Uncertainty

RANK_TOLERANCE = 1e-7  # on singular values of the Jacobian, once its columns have length one
NO_EFFECT = 1e-11  # a column that is shorter than this share of the longest is taken to be zero
_LEAST_CURVATURE = 0.2  # of the objective in any direction, as a share of what it would be with no misfit

# A Wald test is trusted with up to so many restrictions, or with so many households for each.
_FEW_RESTRICTIONS = 3
_HOUSEHOLDS_PER_RESTRICTION = 2_000


class ScaledRoot(NamedTuple):
    """A square root of G'WG in units that do not depend on those of the parameters.

    Attributes:
        root: R, with R'R = D G'WG D for D = diag(scale). A column has length one, or is zero for a parameter
            that moves no moment.
        scale: one over the square root of the diagonal of G'WG. A parameter that moves no moment gets the
            least scale of the others.
    """

    root: Float[np.ndarray, "_ free"]
    scale: Float[np.ndarray, " free"]


class Bread(NamedTuple):
    """The inverse of half the objective's Hessian, and whether that was so flat that it had to be floored."""

    matrix: Float[np.ndarray, "free free"]
    nearly_flat: bool


class Sandwich(NamedTuple):
    """The classical covariance of the estimates, and their derivative in the data's moments."""

    uncertainty: Uncertainty
    sensitivity: Float[np.ndarray, "free moments"]


def scaled_root(jacobian: Float[np.ndarray, "moments free"], weights: np.ndarray) -> ScaledRoot:
    """Find a square root of G'WG without forming that product, which would lose half the digits of G.

    With the QR factorisation G = QT, the root is (Q'WQ)^(1/2) T. Its columns are then scaled to length one.
    """
    basis, triangle = np.linalg.qr(jacobian)
    eigenvalues, eigenvectors = np.linalg.eigh(basis.T @ weigh(weights, basis))
    eigenvalues = np.where(eigenvalues > 1e-15 * eigenvalues[-1], eigenvalues, 0.0)  # the rest is rounding
    root = (eigenvectors * np.sqrt(eigenvalues)).T @ triangle

    lengths = np.linalg.norm(root, axis=0)
    has_effect = lengths > NO_EFFECT * lengths.max()
    scale = 1 / np.where(has_effect, lengths, lengths.max() or 1.0)
    return ScaledRoot(root * scale * has_effect, scale)


class Linearisation(NamedTuple):
    """The inverse of G'WG as far as it exists, and the directions in which it does not.

    Attributes:
        inverse_root: K, with K K' = (G'WG)^-1. Its row is zero for a parameter that is held, or that moves no
            moment.
        null_space: a column for each direction in which no moment moves, in units of `scale`.
        scale: one over the square root of the diagonal of G'WG.
    """

    inverse_root: Float[np.ndarray, "free _"]
    null_space: Float[np.ndarray, "free directions"]
    scale: Float[np.ndarray, " free"]

    @classmethod
    def of(
        cls,
        jacobian: Float[np.ndarray, "moments free"],
        weights: np.ndarray,
        on_bound: Bool[np.ndarray, " free"],
        held: Bool[np.ndarray, " free"] | bool,
    ) -> Self:
        """Invert G'WG over the parameters that may move.

        Args:
            on_bound: which parameters are on a bound.
            held: which of those to treat as fixed, or one answer for all. Even so, one that is not identified
                moves. It only happens to be at the end of a flat ridge, and holding it would make the other
                parameters of that ridge look identified.
        """
        root, scale = scaled_root(jacobian, weights)
        has_effect = root.any(axis=0)

        # A standard deviation at zero has no first-order effect, but its bound pins it down. A further row
        # for each such parameter keeps it out of the null space.
        flat_on_bound = on_bound & ~has_effect
        _, singular_values, directions = np.linalg.svd(np.r_[root, np.diag(1.0 * flat_on_bound)])
        null_space = directions[singular_values < RANK_TOLERANCE * max(singular_values[0], 1.0)].T
        not_identified = np.linalg.norm(null_space, axis=1) > NULL_TOLERANCE

        # Without `has_effect`, rounding would leave a flat parameter a variance of 1e-35, and no interval.
        moving = (~(on_bound & held) | not_identified) & has_effect
        inverse_root = np.linalg.pinv(root * moving, rcond=RANK_TOLERANCE) * (scale * moving)[:, None]
        return cls(inverse_root, null_space, scale)

    def bread(self, misfit_curvature: Float[np.ndarray, "free free"]) -> Bread:
        """Invert G'WG - C, where C is the curvature that comes from misfit, as K (I - K'CK)^-1 K'.

        C is the sum of the Hessians of the model's moments, each times its entry of W (data - model). So
        G'WG - C is half the Hessian of the objective.

        The eigenvalues of I - K'CK are floored at 0.2, so that a noisy C cannot make the errors explode.
        """
        root = self.inverse_root
        relative_curvature = np.eye(len(misfit_curvature)) - root.T @ misfit_curvature @ root
        eigenvalues, eigenvectors = np.linalg.eigh(relative_curvature)
        half = root @ eigenvectors / np.sqrt(np.maximum(eigenvalues, _LEAST_CURVATURE))
        return Bread(half @ half.T, nearly_flat=bool(eigenvalues[0] < _LEAST_CURVATURE))


def sandwich(
    jacobian: Float[np.ndarray, "moments free"],
    weights: np.ndarray,
    covariance: Float[np.ndarray, "moments moments"],
    on_bound: Bool[np.ndarray, " free"],
) -> Sandwich:
    """The classical sandwich of GMM, from the Jacobian G, the weights W and the moments' covariance S::

        sensitivity = (G'WG)^-1 G'W
        covariance of the estimates = sensitivity S sensitivity'

    A parameter that is `on_bound` is as uncertain as if it were free, so it does not shrink others' errors.
    """
    linearisation = Linearisation.of(jacobian, weights, on_bound, held=False)
    root = linearisation.inverse_root
    sensitivity = root @ root.T @ weigh(weights, jacobian).T
    of_estimates = sensitivity @ covariance @ sensitivity.T
    return Sandwich(Uncertainty(of_estimates, linearisation.null_space, linearisation.scale), sensitivity)


def wald(
    values: Float[np.ndarray, " restrictions"],
    covariance: Float[np.ndarray, "restrictions restrictions"],
    households: int | None = None,
) -> ChiSquared:
    """The Wald test that estimates r with covariance V are all zero, whose statistic is r' V^-1 r.

    If V is singular, its pseudo-inverse is used, and redundant restrictions add no degree of freedom.

    Args:
        households: the sample's size. If it is given and is small for so many restrictions, a warning is
            logged.
    """
    least_variance = np.finfo(float).tiny ** 0.5  # so that the product of two does not underflow
    std_errors = np.sqrt(np.maximum(np.diag(covariance), least_variance))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(std_errors, std_errors))
    independent = eigenvalues > 1e-10 * eigenvalues[-1]
    degrees = int(independent.sum())
    if households and degrees > _FEW_RESTRICTIONS and households < _HOUSEHOLDS_PER_RESTRICTION * degrees:
        logging.getLogger("hetinc").warning(
            f"A Wald test of {degrees} restrictions on {households:,} households can reject two or three "
            "times too often when shocks are heavy-tailed. Test fewer at once, or ask for a smaller p-value."
        )
    components = eigenvectors.T @ (values / std_errors)
    statistic = np.sum(components[independent] ** 2 / eigenvalues[independent])
    return ChiSquared(float(statistic), degrees)
