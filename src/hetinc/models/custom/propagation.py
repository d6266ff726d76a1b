"""Carry the sampling errors of the first stage and of the calibration's targets into the standard errors.

Both are measured in the same data as the matched moments, and both move the model's moments m. Write their
errors as R z, where z has the identity for its covariance. To first order, the gap between the data moments d
and the model's then has the error::

    (error of d) - (dm/dz) z

`Propagation` gives the covariance of that gap, which replaces that of d in the standard errors and tests.

The *first stage* is a user's function of the panel that estimates some parameters before the fit. A *target*
is a moment that a calibrated parameter must match exactly, and `inputs.aims.values` holds the targets'
values. The *statistics* are the moments that the fit compares.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, PyTree

from hetinc.estimation.inference.two_step import FirstStageError, root_and_inverse, two_step_covariance
from hetinc.estimation.problems.calibration import with_derivatives
from hetinc.estimation.problems.problem import Problem
from hetinc.messages import Message
from hetinc.models.custom.first_stage import UserFirstStage
from hetinc.models.custom.noise import simulation_noise
from hetinc.models.custom.statistics import Inputs, statistics
from hetinc.runtime.programs import brief_program

_JACKKNIFE_FAILED = Message(
    "first-stage-jackknife-failed",
    "Standard errors and tests take the first stage as known, and may be far off, because it fails, or "
    "changes its shape, when a fifth of the households are left out. Bootstrap.",
)
_DERIVATIVES_NOT_FINITE = Message(
    "first-stage-derivatives-not-finite",
    "Standard errors and tests take the first stage as known, and may be far off, because the model's "
    "derivatives in it are not finite. Bootstrap.",
)


@dataclass(frozen=True, eq=False)
class Propagation:
    """A function from the estimate to the `FirstStageError` of the targets and the first stage.

    That result holds the covariance of the gaps, their covariance with z, and the derivative in z of each
    parameter that z moves.

    Attributes:
        inputs: those of the model's `statistics`.
        covariance: that of the moments that were measured in the data, targets included.
        loadings: the linear map from those moments to the statistics that are compared, and then the targets.
        stage: the user's first stage, if there is one.
        simulated: whether to add the noise of simulation.
    """

    inputs: Inputs
    covariance: Float[np.ndarray, "measured measured"]
    loadings: Float[np.ndarray, "statistics+targets measured"]
    stage: UserFirstStage | None
    simulated: bool

    def __call__(self, parameters: PyTree) -> FirstStageError:
        """The error at `parameters`. A first stage whose error cannot be measured is taken as known."""
        if self.stage is None:
            return self._error(parameters, self.covariance, {})
        # This is a matrix E such that E'E is the covariance of the moments and the first stage's values.
        jackknife = self.stage.errors
        if jackknife is None:
            warning = _JACKKNIFE_FAILED
        else:
            error = self._error(parameters, jackknife.T @ jackknife, self.stage.values)
            if np.isfinite(error.covariance).all():
                return error
            warning = _DERIVATIVES_NOT_FINITE
        return replace(self._error(parameters, self.covariance, {}), warnings=(warning,))

    def _error(
        self, parameters: PyTree, joint: np.ndarray, stage_values: dict[str, np.ndarray]
    ) -> FirstStageError:
        """Apply the module's formula.

        Args:
            joint: the covariance of the measured moments, followed by the first stage's values.
            stage_values: those values by name. It is empty if they are taken as known.
        """
        inputs = self.inputs
        calibrated = inputs.form.calibrated
        outputs = len(self.loadings)
        n_statistics = outputs - len(calibrated)
        loadings = scipy.linalg.block_diag(self.loadings, np.eye(len(joint) - len(self.covariance)))
        # From here on, `joint` is of the statistics, then the targets, then the first stage.
        joint = loadings @ joint @ loadings.T
        if self.simulated:
            joint[:outputs, :outputs] += simulation_noise(parameters, inputs)

        # The targets and the first stage have errors `root @ z`, where z has the identity for its covariance.
        values = np.concatenate([np.asarray(inputs.aims.values), *map(np.ravel, stage_values.values())])
        root, inverse_root = root_and_inverse(joint[n_statistics:, n_statistics:], values)
        standardise = scipy.linalg.block_diag(np.eye(n_statistics), inverse_root)
        joint = standardise @ joint @ standardise.T
        directions = root.shape[1]

        # Split the rows of `root` into the targets' and those of each entry of the first stage.
        ends = np.cumsum([len(calibrated), *map(np.size, stage_values.values())])
        target_loadings, *stage_loadings = np.split(root, ends[:-1])
        parameter_loadings = {}
        for (name, value), rows in zip(stage_values.items(), stage_loadings, strict=True):
            if rows.any():
                parameter_loadings[name] = rows.reshape(*value.shape, directions)

        jacobian = np.zeros((outputs, 0))
        if directions:
            jacobian = np.asarray(_jacobian(parameters, inputs, parameter_loadings, target_loadings))
        # This is the covariance of the gaps, (error of d) - (dm/dz) z, followed by z itself.
        covariance = two_step_covariance(joint, np.r_[jacobian[:n_statistics], np.eye(directions)])
        parameter_loadings |= dict(zip(calibrated, jacobian[n_statistics:], strict=True))
        return FirstStageError(
            covariance[:n_statistics, :n_statistics],
            covariance[:n_statistics, n_statistics:],
            parameter_loadings,
        )


def without_simulation_noise(problem: Problem) -> Problem:
    """A `Model`'s problem whose `covariance` holds all the data's sampling error, and no simulation noise.

    That suits the planning of a survey, since more agents can make the noise as small as one likes.
    """
    if not isinstance(problem.inference.first_stage, Propagation):
        return problem.changed(covariance=None)
    propagation = replace(problem.inference.first_stage, simulated=False)
    return problem.changed(first_stage=None, covariance=lambda parameters: propagation(parameters).covariance)


@brief_program
def _jacobian(
    parameters: PyTree,
    inputs: Inputs,
    parameter_loadings: dict[str, Array],
    target_loadings: Float[Array, "targets z"],
) -> Float[Array, "outputs z"]:
    """The derivative of the statistics and the calibrated values with respect to z, at z = 0.

    The loadings say how z moves the first stage's entries of the parameters, and the targets' values.
    """

    def outputs(z: Array) -> Array:
        moved = {name: parameters[name] + loading @ z for name, loading in parameter_loadings.items()}
        aims = inputs.aims._replace(values=inputs.aims.values + target_loadings @ z)
        return statistics(parameters | moved, replace(inputs, aims=aims))

    origin = jnp.zeros(target_loadings.shape[1])
    if inputs.form.calibrated:  # whose own derivative already takes a few tangents at a time
        return jax.jacfwd(outputs)(origin)
    # The same Jacobian, computed a few directions at a time.
    return with_derivatives(outputs, origin)[1].T
