"""Carry the sampling error of the first stage into the covariance of the fit's moments.

A first-stage estimate moves the model's moments directly, and also by moving the calibrated `beta` and
`mean_phi`. With e for the error of the data's moments, d for that of the first stage and D for the total
derivative, the gap between the data and the model has the error e - D d. This module finds D, and also the
derivatives in assumed values that `postestimation` reports.

The first stage is what is estimated from the panel before the model is solved: wages, unemployment, initial
wealth and the targets of the calibration. The discount factor `beta` is calibrated to a target for wealth at
retirement, and the mean disutility of work `mean_phi` to one for mean log hours. A *gap from a target* is the
model's statistic less that target.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from hetinc.estimation.inference.two_step import two_step_covariance
from hetinc.estimation.problems.parameters import with_fields
from hetinc.models.kaplan.data import DataMoments
from hetinc.models.kaplan.economy import Economy
from hetinc.models.kaplan.first_stage import Fields, FirstStage
from hetinc.models.kaplan.inputs import CALIBRATED_STEPS, Inputs, moments_and_gaps_of
from hetinc.models.kaplan.model import Profiles, compiled_true_profiles, with_measurement_error
from hetinc.models.kaplan.parameters import (
    NEAREST_OBSERVED_PERIOD,
    OBSERVED_YEARS,
    Parameters,
    as_float_arrays,
)
from hetinc.models.kaplan.solver import compiled_solve
from hetinc.numerics.tasks import in_threads

# The matched moments, followed by one entry for each calibrated parameter.
Outputs = Float[np.ndarray, " moments+calibrated"]

# The steps of the forward differences.
_FIRST_STAGE_STEP = 0.05  # as a share of each estimate's standard error
_ASSUMPTION_STEP = 2e-4  # absolute


class FiniteDifferences:
    """Derivatives of the calibrated model around one point, by forward differences.

    Automatic differentiation would need another program, for some thirty directions, and that takes longer
    to compile than the differences take to run. They always use the whole distribution, in float64.

    Args:
        parameters: the point, with `beta` and `mean_phi` already calibrated.

    Attributes:
        profiles, economy: the model's moments, with measurement error, and its economy at that point.
        working_bytes: roughly the memory that one derivative needs.
    """

    def __init__(self, parameters: Parameters, inputs: Inputs) -> None:
        self._parameters = as_float_arrays(parameters)
        self._inputs = inputs
        self._solution = compiled_solve(self._parameters, grids=inputs.grids)
        self.working_bytes = 4 * self._solution.log_consumption.nbytes
        self.profiles = self._profiles_after({})
        self.economy = jax.device_get(self._solution.economy)
        self._baseline = self._moments_and_gaps({})

        columns = []
        for name in inputs.calibrated:
            value = getattr(self._parameters, name)
            step = value * CALIBRATED_STEPS[name]
            columns.append(self._difference({name: value + step}) / step)
        self._jacobian_in_calibrated = np.reshape(columns, (len(columns), len(self._baseline))).T

    def derivative(self, changes: Fields, step: float) -> Outputs:
        """Differentiate the matched moments and the calibrated values, with the targets still met.

        Write m for the moments, g for the gaps from the targets, k for the calibrated values and x for what
        moves. By the implicit function theorem,

            dk/dx = -(g_k)^-1 g_x,    dm/dx = m_x + m_k dk/dx.

        Args:
            changes: the new values of the fields of `Parameters` or `Targets` that x moves.
            step: the change in x that gives those values.

        Returns:
            dm/dx followed by dk/dx.
        """
        moment_count = len(self._baseline) - len(self._inputs.calibrated)
        moments_in_x, gaps_in_x = np.split(self._difference(changes) / step, [moment_count])
        moments_in_calibrated, gaps_in_calibrated = np.split(self._jacobian_in_calibrated, [moment_count])
        calibrated_in_x = -np.linalg.solve(gaps_in_calibrated, gaps_in_x)
        return np.r_[moments_in_x + moments_in_calibrated @ calibrated_in_x, calibrated_in_x]

    def derivative_in(self, name: str) -> Outputs:
        """Give the `derivative` in one scalar field of `Parameters`."""
        return self.derivative({name: getattr(self._parameters, name) + _ASSUMPTION_STEP}, _ASSUMPTION_STEP)

    def derivative_in_wage_growth(self) -> Outputs:
        """Give the `derivative` in the slope of mean log wages, as a linear trend up to experience 38."""
        steeper = self._parameters.wage_profile + _ASSUMPTION_STEP * NEAREST_OBSERVED_PERIOD
        return self.derivative({"wage_profile": steeper}, _ASSUMPTION_STEP)

    def _difference(self, changes: Fields) -> Outputs:
        """How far the `changes` move the moments and the gaps, with no new calibration."""
        return self._moments_and_gaps(changes) - self._baseline

    def _moments_and_gaps(self, changes: Fields) -> Outputs:
        """The matched moments, and then the gaps from the calibration's targets, after some `changes`."""
        inputs = self._inputs
        to_targets: dict[str, Any] = {
            name: value for name, value in changes.items() if name in inputs.targets._fields
        }
        to_parameters = {name: value for name, value in changes.items() if name not in to_targets}
        profiles = self._profiles_after(to_parameters) if to_parameters else self.profiles
        return moments_and_gaps_of(profiles, replace(inputs, targets=inputs.targets._replace(**to_targets)))

    def _profiles_after(self, changes: Fields) -> Profiles:
        """The profiles, with measurement error, after some `changes` to the parameters."""
        p = as_float_arrays(with_fields(self._parameters, changes))
        if all(name.startswith("a0_") for name in changes):  # initial wealth changes no policy function
            economy = self._solution.economy._replace(parameters=jax.device_put(p))
            solution = self._solution._replace(economy=economy)
        else:
            solution = compiled_solve(p, grids=self._inputs.grids)
        return with_measurement_error(jax.device_get(compiled_true_profiles(solution, None)), p)


class LocalModel(NamedTuple):
    """The model at one value of the parameters, with what inference and postestimation need there.

    Attributes:
        covariance: of the data's moments less the model's, followed by the calibrated values. The estimated
            parameters are held still in it.
        profiles: the model's moments, with measurement error.
        economy: the model on its grids.
        assumption_derivatives: the derivative of the matched moments in each assumed parameter, by name.
        wage_growth_derivative: their derivative in the growth of mean log wages a year.
    """

    covariance: np.ndarray
    profiles: Profiles
    economy: Economy
    assumption_derivatives: dict[str, np.ndarray]
    wage_growth_derivative: np.ndarray


@dataclass(frozen=True, eq=False)
class ErrorPropagation:
    """Computes the `LocalModel` of one estimation problem, and keeps it for each point that is asked for.

    Attributes:
        data_moments, first_stage, inputs: those of the problem.
        fixed: the fields that the user holds. They have no sampling error, even if the first stage has an
            estimate of them.
        assumed: the parameters held at an assumed value, in which derivatives are wanted.
    """

    data_moments: DataMoments
    first_stage: FirstStage
    inputs: Inputs
    fixed: frozenset[str]
    assumed: tuple[str, ...]
    _cache: dict[bytes, LocalModel] = field(default_factory=dict)

    def covariance(self, parameters: Parameters) -> Float[np.ndarray, "moments moments"]:
        """Give the covariance of the data's moments less the model's, allowing for the first stage."""
        moment_count = OBSERVED_YEARS * len(self.inputs.moments)
        return self.at(parameters).covariance[:moment_count, :moment_count]

    def at(self, parameters: Parameters) -> LocalModel:
        """Give the `LocalModel` at calibrated `parameters`. The first call solves the model many times."""
        key = b"".join(leaf.tobytes() for leaf in jax.tree.leaves(as_float_arrays(parameters)))
        if key not in self._cache:
            self._cache[key] = self._local_model(FiniteDifferences(parameters, self.inputs))
        return self._cache[key]

    def _local_model(self, differences: FiniteDifferences) -> LocalModel:
        """Differentiate the model in each value of the first stage, and form the two-step covariance."""
        stage = self.first_stage
        values = stage.values
        estimated = stage.fields
        joint_covariance = self.data_moments.covariance(
            self.inputs.moments, [block.estimate for block in stage.blocks]
        )
        moment_count = len(joint_covariance) - len(values)

        def derivative_along(step: np.ndarray) -> Outputs:
            """`step` moves one value of the first stage. It is zero if that value has no sampling error."""
            changes = {
                name: value
                for name, value in stage.fields_at(values + step).items()
                if name not in self.fixed and np.any(value != estimated[name])
            }
            return differences.derivative(changes, step.sum() or 1.0)

        std_errors = np.sqrt(np.diag(joint_covariance)[moment_count:])
        steps = np.diag(_FIRST_STAGE_STEP * std_errors)
        jacobian = np.column_stack(in_threads(derivative_along, steps, differences.working_bytes))
        in_assumed = in_threads(differences.derivative_in, self.assumed, differences.working_bytes)
        return LocalModel(
            # That of e - D d for the moments, followed by D d for the calibrated values.
            covariance=two_step_covariance(joint_covariance, jacobian),
            profiles=differences.profiles,
            economy=differences.economy,
            assumption_derivatives={
                name: outputs[:moment_count] for name, outputs in zip(self.assumed, in_assumed, strict=True)
            },
            wage_growth_derivative=differences.derivative_in_wage_growth()[:moment_count],
        )
