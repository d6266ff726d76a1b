"""How the sampling error of a first stage reaches the second, as in Newey and McFadden (1994).

A first stage is anything that is estimated beforehand and then taken as given, such as an income process.
Write e for the error of the data's moments, d for that of the first stage, and D for the derivative of the
model's moments in the first stage. The gap between the data and the model then has the error e - D d.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from jaxtyping import Float

from hetinc.results.uncertainty import Uncertainty


def two_step_covariance(
    joint: Float[np.ndarray, "moments+first moments+first"], jacobian: Float[np.ndarray, "outputs first"]
) -> Float[np.ndarray, "outputs outputs"]:
    """The covariance of the gaps between the data's moments and the model's, followed by any other outputs.

    The gaps have the error e - D d, where e is that of the data's moments and d that of the first stage. Any
    other output of the model has the error D d for its own row of D. An example is a calibrated value, which
    is a parameter that the model solves for itself to meet a target.

    Args:
        joint: the covariance of e followed by d.
        jacobian: D, the derivative in the first stage of the model's moments, followed by its other outputs.
    """
    moments = len(joint) - jacobian.shape[1]
    on_moments = np.eye(len(jacobian), moments)
    on_first_stage = np.r_[-jacobian[:moments], jacobian[moments:]]
    loadings = np.c_[on_moments, on_first_stage]
    return loadings @ joint @ loadings.T


@dataclass(frozen=True, eq=False)
class FirstStageError:
    """The sampling error of all that was measured before a fit, as a vector z with covariance I.

    Attributes:
        covariance: of the gaps between the data's moments and the model's, the first stage's error included.
        with_gaps: the covariance of those gaps with z.
        loadings: the derivative in z of each field of the parameters that moves, calibrated ones included.
        warnings: on any error that could not be measured.
    """

    covariance: Float[np.ndarray, "moments moments"]
    with_gaps: Float[np.ndarray, "moments z"]
    loadings: dict[str, Float[np.ndarray, "... z"]]
    warnings: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        """The length of z."""
        return self.with_gaps.shape[1]

    def joined_to(self, free: Uncertainty, sensitivity: Float[np.ndarray, "free moments"]) -> Uncertainty:
        """The joint uncertainty of the free parameters followed by z.

        Args:
            free: that of the free parameters alone.
            sensitivity: their derivative in the gaps, through which they are correlated with z.

        Returns:
            Their joint covariance. z has a scale of one, and adds nothing to the `null_space`, which has the
            directions that the data do not identify.
        """
        cross = sensitivity @ self.with_gaps
        return Uncertainty(
            covariance=np.block([[free.covariance, cross], [cross.T, np.eye(self.size)]]),
            null_space=scipy.linalg.block_diag(free.null_space, np.zeros((self.size, 0))),
            scale=np.r_[free.scale, np.ones(self.size)],
        )
