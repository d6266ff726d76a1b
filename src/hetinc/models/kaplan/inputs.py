"""The function that the estimator sees: from parameters to the matched moments, with the calibration inside.

`statistics` gives the moments followed by the calibrated values, and also their Jacobian. `Inputs` is all
that it needs besides the parameters.

The discount factor `beta` is calibrated to a target for wealth at retirement, and the mean disutility of work
`mean_phi` to one for mean log hours. *Profiles* are the model's moments by year of experience, and *true*
ones have no measurement error. The variances of that error in log earnings, hours and consumption are
`v_mu_y`, `v_mu_h` and `v_mu_c`.
"""

from dataclasses import dataclass
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hetinc.estimation.objectives.objective import StagedStatistics
from hetinc.estimation.problems.calibration import TOLERANCE_BEFORE_NEWTON, WithOutputs, array_library
from hetinc.estimation.problems.parameters import with_fields
from hetinc.models.kaplan.calibration import Held, LogValues, Targets, WealthAndHoursCalibration, calibrate
from hetinc.models.kaplan.model import Profiles, compiled_true_profiles, with_measurement_error
from hetinc.models.kaplan.parameters import OBSERVED_YEARS, Grids, Parameters, as_float_arrays
from hetinc.models.kaplan.simulation import Shocks
from hetinc.models.kaplan.solver import Precision, compiled_solve
from hetinc.numerics.fusion import traced
from hetinc.runtime.programs import program

# The program for derivatives is compiled to allow for all of these, so that presets can share it.
_USUALLY_FREE = ("gamma", "sigma", "cv_phi", "borrowing_limit", "v_mu_y", "chi", "lazy")
# The steps of forward differences in the calibrated parameters, as a share of each value.
CALIBRATED_STEPS = {"beta": 1e-4, "mean_phi": 2e-3}


class Inputs(eqx.Module):
    """What the model's statistics depend on, besides the parameters.

    Attributes:
        targets: the statistics to which `beta` and `mean_phi` are calibrated.
        base: the weight of each observed period in the average from which mean log consumption is measured.
        shocks: the histories of simulated agents, or None to use the whole distribution.
        grids: the number of points for each state variable.
        moments: the fields of `Profiles` that are matched.
        calibrated: those of `beta` and `mean_phi` that are calibrated.
        precision: the floating-point type of the policies and the agents.
    """

    targets: Targets
    base: Float[ArrayLike, " observed"]
    shocks: Shocks | None
    grids: Grids = eqx.field(static=True)
    moments: tuple[str, ...] = eqx.field(static=True)
    calibrated: tuple[str, ...] = eqx.field(static=True)
    precision: Precision = eqx.field(static=True)


def stacked_moments(
    profiles: Profiles, names: tuple[str, ...], consumption_weights: Float[ArrayLike, " observed"]
) -> np.ndarray:
    """Put the named profiles end to end, for experience 3 to 38, as the data's moments are.

    The level of consumption is not matched, so `mean_c` is measured from its average over experience, taken
    with `consumption_weights`. Profiles that are JAX arrays give a JAX array.
    """
    xp = array_library(profiles.mean_c)
    average_consumption = profiles.mean_c[:OBSERVED_YEARS] @ xp.asarray(consumption_weights)
    profiles = profiles._replace(mean_c=profiles.mean_c - average_consumption)
    return xp.concatenate([getattr(profiles, name)[:OBSERVED_YEARS] for name in names])


@program
def _values(parameters: Parameters, inputs: Inputs) -> Float[Array, " outputs"]:
    """Calibrate the model, and give the matched moments followed by the calibrated values."""
    p, profiles = calibrate(
        parameters,
        inputs.targets,
        names=inputs.calibrated,
        grids=inputs.grids,
        shocks=inputs.shocks,
        precision=inputs.precision,
    )
    calibrated_values = jnp.array([getattr(p, name) for name in inputs.calibrated])
    return jnp.concatenate([stacked_moments(profiles, inputs.moments, inputs.base), calibrated_values])


def _values_and_derivatives(
    parameters: Parameters, inputs: Inputs, names: tuple[str, ...]
) -> tuple[Any, dict[str, Any]]:
    """Give `_values`, and their derivative in each of the parameters in `names`.

    The answer is in JAX arrays if it comes from one compiled program, and in NumPy if it comes in stages.
    """
    # Under `jit`, `grad` or `vmap` the values are not known, so no search can run from Python.
    if traced((parameters, inputs)) or not inputs.calibrated:
        return _derivatives_in_one_program(parameters, inputs, names)
    return _derivatives_in_stages(parameters, inputs, names)


@dataclass(frozen=True, eq=False)
class _ValuesFromOneSolution:
    """`_values` from a single solution of the model, for a caller that has good guesses of the calibration.

    It solves the model at those guesses. A Newton step then takes the calibrated values to the targets, and
    the moments follow to first order.

    Attributes:
        jacobian: of the matched moments and then the gaps from the targets, in the logs of the calibrated
            values. It is measured once, at some point nearby.
    """

    jacobian: Float[np.ndarray, "outputs names"]

    @classmethod
    def near(cls, parameters: Parameters, inputs: Inputs) -> Self:
        """Measure the Jacobian at calibrated `parameters`, by forward differences."""
        at_point = _moments_and_gaps(parameters, inputs)
        columns = []
        for name in inputs.calibrated:
            step = CALIBRATED_STEPS[name]
            moved = with_fields(parameters, {name: getattr(parameters, name) * np.exp(step)})
            columns.append((_moments_and_gaps(moved, inputs) - at_point) / step)
        return cls(np.reshape(columns, (len(columns), len(at_point))).T)

    def __call__(self, parameters: Parameters, inputs: Inputs) -> Any:
        moment_count = len(self.jacobian) - len(inputs.calibrated)
        moments, gaps = np.split(_moments_and_gaps(parameters, inputs), [moment_count])
        moments_jacobian, gaps_jacobian = np.split(self.jacobian, [moment_count])
        step = -np.linalg.solve(gaps_jacobian, gaps)
        guesses = np.array([getattr(parameters, name) for name in inputs.calibrated])
        return np.r_[moments + moments_jacobian @ step, guesses * np.exp(step)]


statistics = StagedStatistics(
    _values, _values_and_derivatives, _ValuesFromOneSolution.near, nearly_quadratic=True
)


def _moments_and_gaps(parameters: Parameters, inputs: Inputs) -> Float[np.ndarray, " outputs"]:
    """Solve the model with no calibration, and give the matched moments and the gaps from the targets."""
    p = as_float_arrays(parameters)
    solution = compiled_solve(p, grids=inputs.grids, precision=inputs.precision)
    profiles = with_measurement_error(jax.device_get(compiled_true_profiles(solution, inputs.shocks)), p)
    return moments_and_gaps_of(profiles, inputs)


def moments_and_gaps_of(profiles: Profiles, inputs: Inputs) -> Float[np.ndarray, " outputs"]:
    """The matched moments in these profiles, and then their gaps from the calibration's targets."""
    gaps = inputs.targets.gaps(profiles, inputs.calibrated)
    return np.r_[stacked_moments(profiles, inputs.moments, inputs.base), gaps]


@program
def _derivatives_in_one_program(
    parameters: Parameters, inputs: Inputs, names: tuple[str, ...]
) -> tuple[Array, dict[str, Array]]:
    """Differentiate `_values` in forward mode, with the calibration's search inside the compiled program."""

    def values_twice(fields: dict[str, Array]) -> tuple[Array, Array]:
        values = _values(with_fields(parameters, fields), inputs)
        return values, values  # one to differentiate, and one to return as it is

    fields = {name: getattr(parameters, name) for name in names}
    derivatives, values = jax.jacfwd(values_twice, has_aux=True)(fields)
    return values, derivatives


def _derivatives_in_stages(
    parameters: Parameters, inputs: Inputs, names: tuple[str, ...]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Give the same answer as `_derivatives_in_one_program`, with less to compile.

    First the calibration is solved roughly, from Python. Then one compiled pass takes an exact Newton step
    and differentiates the true profiles. Measurement error is added last, by hand.
    """
    p, targets = as_float_arrays((parameters, inputs.targets))
    calibration = WealthAndHoursCalibration(inputs.calibrated, inputs.grids, inputs.precision)
    rough_log_values = _calibrate_roughly(calibration, Held(p, targets), inputs.shocks)

    # To households, v_mu_h is the same as v_mu_y, and v_mu_c is nothing. Neither needs a pass of its own.
    acts_through = {name: "v_mu_y" if name == "v_mu_h" else name for name in names}
    differentiated = [name for name in dict.fromkeys(acts_through.values()) if name != "v_mu_c"]
    fields = tuple(dict.fromkeys([*_USUALLY_FREE, *differentiated]))
    directions = np.eye(len(fields))[[fields.index(name) for name in differentiated]]
    # `behavioural_parameters` adds v_mu_h to v_mu_y, and sets v_mu_h and v_mu_c to zero.
    held = Held(as_float_arrays(calibration.behavioural_parameters(p)), targets)
    (log_values, profiles), directional_derivatives = jax.device_get(
        _directional_derivatives(calibration, rough_log_values, held, inputs.shocks, fields, directions)
    )
    calibrated_values = np.exp(log_values)

    def outputs(true: Profiles, errors: Parameters, calibrated: np.ndarray) -> np.ndarray:
        measured = with_measurement_error(true, errors)
        return np.r_[stacked_moments(measured, inputs.moments, inputs.base), calibrated]

    def derivative_in(name: str) -> np.ndarray:
        # `outputs` is linear, so its derivative is its value at the derivatives of its arguments.
        selector = np.array([acts_through[name] == other for other in differentiated], float)
        d_log_values, d_profiles = jax.tree.map(lambda rows: selector @ rows, directional_derivatives)
        d_errors = with_fields(p, {error: float(error == name) for error in ("v_mu_h", "v_mu_c")})
        return outputs(d_profiles, d_errors, calibrated_values * d_log_values)

    return outputs(profiles, p, calibrated_values), {name: derivative_in(name) for name in names}


def _calibrate_roughly(
    calibration: WealthAndHoursCalibration, held: Held, shocks: Shocks | None
) -> Float[np.ndarray, " names"]:
    """Find the logs of the calibrated values, closely enough for one Newton step to finish the job.

    The loop runs in Python, and calls two compiled programs that postestimation needs anyway.
    """

    def gaps_and_profiles(log_values: LogValues) -> WithOutputs:
        p = as_float_arrays(calibration.with_log_values(held.parameters, log_values))
        solution = compiled_solve(p, grids=calibration.grids, precision=calibration.precision)
        profiles = jax.device_get(compiled_true_profiles(solution, shocks))
        return held.targets.gaps(profiles, calibration.names), profiles

    start = np.log([getattr(held.parameters, name) for name in calibration.names])
    log_values, _ = calibration.search(gaps_and_profiles, start, held, shocks, TOLERANCE_BEFORE_NEWTON)
    return log_values


@program
def _directional_derivatives(
    calibration: WealthAndHoursCalibration,
    log_values: Array,
    held: Held,
    shocks: Shocks | None,
    fields: tuple[str, ...],
    directions: Float[Array, "directions fields"],
) -> tuple[WithOutputs, WithOutputs]:
    """Finish the calibration with a Newton step from `log_values`, and differentiate its answer.

    Args:
        fields: the parameters that may move.
        directions: a row for each derivative, with the change in each field. They are data and not part of
            the program, so presets that free the same number of parameters share one program.

    Returns:
        The logs of the calibrated values and the true profiles. Then their derivatives, with the directions
        along a new first axis.
    """
    p = held.parameters

    def moved(distances: Float[Array, " directions"]) -> Held:
        steps = zip(fields, distances @ directions, strict=True)
        return Held(with_fields(p, {name: getattr(p, name) + step for name, step in steps}), held.targets)

    return calibration.linearised(log_values, moved, jnp.zeros(len(directions)), shocks)
