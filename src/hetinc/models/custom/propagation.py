"""How the errors of the first stage and of the calibration's targets reach the model's moments."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, PyTree

from hetinc.estimation.inference.two_step import FirstStageError, two_step_covariance
from hetinc.estimation.problems.calibration import with_derivatives
from hetinc.estimation.problems.problem import Problem
from hetinc.models.custom.first_stage import UserFirstStage
from hetinc.models.custom.noise import simulation_noise
from hetinc.models.custom.statistics import Inputs, statistics
from hetinc.runtime.programs import brief_program

_NO_VARIANCE = 1e-10  # of the largest eigenvalue of the correlations
_ROUNDING = 1e-12  # a standard error below this share of its value is none
_KNOWN = "Standard errors and tests take the first stage as known, and may be far off, because {}. Bootstrap."


@dataclass(frozen=True, eq=False)
class Propagation:
    """Called on the estimate, it gives the `FirstStageError`.

    Attributes:
        covariance: that of the moments that were measured in the data.
        loadings: from those moments to the statistics that are compared, followed by the targets.
        simulated: whether to count the noise of simulation.
    """

    inputs: Inputs
    covariance: Float[np.ndarray, "measured measured"]
    loadings: Float[np.ndarray, "statistics+targets measured"]
    stage: UserFirstStage | None
    simulated: bool

    def __call__(self, parameters: PyTree) -> FirstStageError:
        if self.stage is None:
            return self._error(parameters, self.covariance, {})
        if (errors := self.stage.errors) is None:
            cause = "it fails, or changes its shape, when a fifth of the households are left out"
        else:
            error = self._error(parameters, errors.T @ errors, self.stage.values)
            if np.isfinite(error.covariance).all():
                return error
            cause = "the model's derivatives in it are not finite"
        return replace(self._error(parameters, self.covariance, {}), warnings=(_KNOWN.format(cause),))

    def _error(self, parameters: PyTree, joint: np.ndarray, stage: dict[str, np.ndarray]) -> FirstStageError:
        """`joint` is the covariance of the measured moments, followed by the values of the first `stage`."""
        inputs = self.inputs
        calibrated = inputs.form.calibrated
        outputs = len(self.loadings)
        size = outputs - len(calibrated)
        loadings = scipy.linalg.block_diag(self.loadings, np.eye(len(joint) - len(self.covariance)))
        joint = loadings @ joint @ loadings.T
        if self.simulated:
            joint[:outputs, :outputs] += simulation_noise(parameters, inputs)

        # The targets and the first stage have errors `root @ z`, where z has the identity for its covariance.
        values = np.concatenate([np.asarray(inputs.aims.values), *map(np.ravel, stage.values())])
        root, inverse_root = _roots(joint[size:, size:], values)
        standardise = scipy.linalg.block_diag(np.eye(size), inverse_root)
        joint = standardise @ joint @ standardise.T
        directions = root.shape[1]
        of_targets, *of_stage = np.split(
            root, np.cumsum([len(calibrated), *map(np.size, stage.values())])[:-1]
        )
        fields = {
            name: moves.reshape(*value.shape, directions)
            for (name, value), moves in zip(stage.items(), of_stage, strict=True)
            if moves.any()
        }

        jacobian = np.zeros((outputs, 0))
        if directions:
            jacobian = np.asarray(_jacobian(parameters, inputs, fields, of_targets))
        covariance = two_step_covariance(joint, np.r_[jacobian[:size], np.eye(directions)])
        fields |= dict(zip(calibrated, jacobian[size:], strict=True))
        return FirstStageError(covariance[:size, :size], covariance[:size, size:], fields)


def without_simulation_noise(problem: Problem) -> Problem:
    """A `Model`'s problem whose `covariance` holds all of the data's error, and nothing else."""
    if not isinstance(problem.inference.first_stage, Propagation):
        return problem.changed(covariance=None)
    propagation = replace(problem.inference.first_stage, simulated=False)
    return problem.changed(first_stage=None, covariance=lambda parameters: propagation(parameters).covariance)


def _roots(covariance: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


@brief_program
def _jacobian(
    parameters: PyTree, inputs: Inputs, fields: dict[str, Array], of_targets: Float[Array, "targets z"]
) -> Float[Array, "outputs z"]:
    """Of the statistics and the calibrated values, where z moves these `fields` and the targets."""

    def outputs(z: Array) -> Array:
        moved = {name: parameters[name] + loading @ z for name, loading in fields.items()}
        aims = inputs.aims._replace(values=inputs.aims.values + of_targets @ z)
        return statistics(parameters | moved, replace(inputs, aims=aims))

    origin = jnp.zeros(of_targets.shape[1])
    if inputs.form.calibrated:  # whose own derivative already takes a few tangents at a time
        return jax.jacfwd(outputs)(origin)
    return with_derivatives(outputs, origin)[1].T
