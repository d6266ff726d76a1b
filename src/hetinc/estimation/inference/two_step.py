"""How the sampling error of a first stage reaches the second, as in Newey and McFadden (1994).

A first stage is anything that is estimated beforehand and then taken as given, such as an income process.
Write e for the error of the data's moments, d for that of the first stage, and D for the derivative of the
model's moments in the first stage. The gap between the data and the model then has the error e - D d.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
from jaxtyping import Float, PyTree

from hetinc.data.influence import Estimate, FirstStageEstimate, joint_covariance
from hetinc.estimation.problems.parameters import with_fields
from hetinc.results.uncertainty import Uncertainty

_NO_VARIANCE = 1e-10  # an eigenvalue of the correlations below this share of the largest counts as zero
_ROUNDING = 1e-12  # a standard error below this share of its value counts as zero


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
        figures: the derivative in z of each derived figure that it moves while the free parameters stay put.
    """

    covariance: Float[np.ndarray, "moments moments"]
    with_gaps: Float[np.ndarray, "moments z"]
    loadings: dict[str, Float[np.ndarray, "... z"]]
    warnings: tuple[str, ...] = ()
    figures: dict[str, Float[np.ndarray, " z"]] = field(default_factory=dict)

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


def error_through_fields(
    parameters: PyTree,
    stage: FirstStageEstimate,
    outputs: Callable[[PyTree], Float[np.ndarray, " outputs"]],
    direct: Estimate,
    figures: Sequence[str],
) -> FirstStageError:
    """Carry the error of a first stage that sets fields of the parameters, and has influence functions.

    Args:
        parameters: the model's parameters at the estimate.
        stage: the first stage, from the same households as the moments.
        outputs: from parameters to the gaps between the data's moments and the model's, followed by the
            derived figures. It is differentiated by finite differences, so it must be smooth.
        direct: those outputs, with the error that they would have if the first stage's fields were known.
        figures: the names of the derived figures, in order.
    """
    first = stage.estimate
    in_first = first.derivative_of(lambda values: outputs(with_fields(parameters, stage.fields(values))))
    joint = joint_covariance([direct.resting_on(first, in_first), first])

    # The figures and the first stage have the errors `root @ z`.
    moments = len(direct.values) - len(figures)
    values = np.r_[direct.values[moments:], first.values]
    root, inverse_root = root_and_inverse(joint[moments:, moments:], values)
    of_figures, of_first = np.split(root, [len(figures)])

    loadings = {}
    for name, value in stage.fields(first.values).items():
        in_values = first.derivative_of(lambda x, name=name: np.ravel(stage.fields(x)[name]))  # type: ignore[misc]
        loadings[name] = (in_values @ of_first).reshape(*np.shape(value), -1)
    return FirstStageError(
        covariance=joint[:moments, :moments],
        with_gaps=joint[:moments, moments:] @ inverse_root.T,
        loadings=loadings,
        figures=dict(zip(figures, of_figures, strict=True)),
    )


def root_and_inverse(covariance: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A matrix R with R R' = covariance and no more columns than its rank, and its left inverse.

    A fitted polynomial has an entry for each age, but only as many errors as coefficients.
    """
    std_errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    varies = std_errors > _ROUNDING * np.abs(values)
    scale = varies / np.where(varies, std_errors, 1)
    eigenvalues, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    kept = eigenvalues > _NO_VARIANCE * max(eigenvalues.max(initial=0), 1)
    lengths = np.sqrt(eigenvalues[kept])
    root = (varies * std_errors)[:, None] * vectors[:, kept] * lengths
    return root, (scale[:, None] * vectors[:, kept] / lengths).T
