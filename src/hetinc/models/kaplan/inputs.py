"""The function that the estimator sees."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from hetinc.estimation.objectives.objective import Staged
from hetinc.estimation.problems.calibration import TOLERANCE_BEFORE_NEWTON, Found, library_of
from hetinc.estimation.problems.parameters import with_fields
from hetinc.models.kaplan.calibration import Held, Targets, WealthAndHours, calibrate
from hetinc.models.kaplan.model import Profiles, compiled_profiles, with_errors
from hetinc.models.kaplan.parameters import OBSERVED_YEARS, Grids, Parameters
from hetinc.models.kaplan.simulation import Shocks
from hetinc.models.kaplan.solver import Precision
from hetinc.models.kaplan.synthetic import as_arrays, compiled_solve
from hetinc.numerics.fusion import traced
from hetinc.runtime.programs import program

_USUALLY_FREE = ("gamma", "sigma", "cv_phi", "borrowing_limit", "v_mu_y", "chi", "lazy")


class Inputs(eqx.Module):
    """`base` weighs the levels of experience in the mean from which consumption is measured."""

    targets: Targets
    base: ArrayLike
    shocks: Shocks | None
    grids: Grids = eqx.field(static=True)
    moments: tuple[str, ...] = eqx.field(static=True)
    calibrated: tuple[str, ...] = eqx.field(static=True)
    precision: Precision = eqx.field(static=True)


@program
def _values(parameters: Parameters, inputs: Inputs) -> Array:
    """The matched moments once the model is calibrated, and then the calibrated values."""
    p, profiles = calibrate(
        parameters,
        inputs.targets,
        names=inputs.calibrated,
        grids=inputs.grids,
        shocks=inputs.shocks,
        precision=inputs.precision,
    )
    calibrated = jnp.array([getattr(p, name) for name in inputs.calibrated])
    return jnp.concatenate([stacked(profiles, inputs.moments, inputs.base), calibrated])


def _linearised(parameters: Parameters, inputs: Inputs, names: tuple[str, ...]) -> tuple[Any, dict[str, Any]]:
    """Those values, and their derivative in each named field.

    On the host, the calibration's search borrows the programs that the review needs anyway.
    """
    if traced((parameters, inputs)) or not inputs.calibrated:
        return _in_one_program(parameters, inputs, names)
    p, targets = as_arrays((parameters, inputs.targets))
    model = WealthAndHours(inputs.calibrated, inputs.grids, inputs.precision)

    def at(logs: np.ndarray) -> Found:
        solution = compiled_solve(
            as_arrays(model.with_logs(p, logs)), grids=model.grids, precision=model.precision
        )
        profiles = jax.device_get(compiled_profiles(solution, inputs.shocks))
        return targets.gaps(profiles, model.names), profiles

    start = np.log([getattr(p, name) for name in model.names])
    logs = model.search(at, start, (p, targets), inputs.shocks, TOLERANCE_BEFORE_NEWTON)[0]
    felt = {name: "v_mu_y" if name == "v_mu_h" else name for name in names}
    moving = [name for name in dict.fromkeys(felt.values()) if name != "v_mu_c"]
    fields = tuple(dict.fromkeys([*_USUALLY_FREE, *moving]))
    directions = np.eye(len(fields))[[fields.index(name) for name in moving]]
    held = as_arrays(model.as_felt(p)), targets
    (logs, profiles), along = jax.device_get(_along(model, logs, held, inputs.shocks, fields, directions))

    def outputs(true: Profiles, errors: Any, calibrated: np.ndarray) -> np.ndarray:
        return np.r_[stacked(with_errors(true, errors), inputs.moments, inputs.base), calibrated]

    def derivative(name: str) -> np.ndarray:
        row = np.array([felt[name] == other for other in moving], float)
        of_logs, of_profiles = jax.tree.map(lambda dx: row @ dx, along)
        errors = with_fields(p, {error: float(error == name) for error in ("v_mu_h", "v_mu_c")})
        return outputs(of_profiles, errors, np.exp(logs) * of_logs)

    return outputs(profiles, p, np.exp(logs)), {name: derivative(name) for name in names}


@program
def _along(
    model: WealthAndHours,
    logs: Array,
    held: Held,
    shocks: Shocks | None,
    fields: tuple[str, ...],
    directions: Array,
) -> tuple[Found, Found]:
    """The `directions` are data, so presets that free as many parameters share one program."""

    def moved(point: Array) -> Held:
        steps = zip(fields, point @ directions, strict=True)
        return with_fields(held[0], {name: getattr(held[0], name) + step for name, step in steps}), held[1]

    return model.linearised(logs, moved, jnp.zeros(len(directions)), shocks)


@program
def _in_one_program(
    parameters: Parameters, inputs: Inputs, names: tuple[str, ...]
) -> tuple[Any, dict[str, Any]]:
    def twice(fields: dict[str, Array]) -> tuple[Array, Array]:
        return (_values(with_fields(parameters, fields), inputs),) * 2

    derivatives, values = jax.jacfwd(twice, has_aux=True)({name: getattr(parameters, name) for name in names})
    return values, derivatives


statistics = Staged(_values, _linearised)


def stacked(profiles: Profiles, names: tuple[str, ...], base: Any) -> Any:
    """Profiles end to end, as the data's moments are, in NumPy or JAX as they came."""
    xp = library_of(profiles.mean_c)
    profiles = profiles._replace(mean_c=profiles.mean_c - profiles.mean_c[:OBSERVED_YEARS] @ xp.asarray(base))
    return xp.concatenate([getattr(profiles, name)[:OBSERVED_YEARS] for name in names])
