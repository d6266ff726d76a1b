"""How the first stage and the assumed values reach the model's moments, directly and by the calibration."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from hetinc.estimation.inference.two_step import two_step_covariance
from hetinc.estimation.problems.parameters import with_fields
from hetinc.models.kaplan.data import DataMoments
from hetinc.models.kaplan.economy import Economy
from hetinc.models.kaplan.first_stage import FirstStage
from hetinc.models.kaplan.inputs import Inputs, stacked
from hetinc.models.kaplan.model import Profiles, compiled_profiles, with_errors
from hetinc.models.kaplan.parameters import FLAT_AT_THE_END, OBSERVED_YEARS, Parameters
from hetinc.models.kaplan.synthetic import as_arrays, compiled_solve
from hetinc.numerics.tasks import in_threads

_NUDGE = 0.05  # of a standard error
_STEPS = {"beta": 1e-4, "mean_phi": 2e-3}  # relative
_ASSUMPTION_STEP = 2e-4


class Nearby:
    """The model around some parameters.

    Derivatives are differences: a second program for some thirty of them costs more to compile than to run.
    """

    def __init__(self, parameters: Parameters, inputs: Inputs) -> None:
        self._p, self._inputs = as_arrays(parameters), inputs
        self._solution = compiled_solve(self._p, grids=inputs.grids)
        self.bytes = 4 * self._solution.log_consumption.nbytes  # of one solution and its working arrays
        self.profiles, self.economy = self._profiles({}), jax.device_get(self._solution.economy)
        self._here = self._outputs({})
        steps = {name: getattr(self._p, name) * _STEPS[name] for name in inputs.calibrated}
        levers = [self._change({name: getattr(self._p, name) + x}) / x for name, x in steps.items()]
        self._levers = np.reshape(levers, (len(steps), len(self._here))).T

    def derivative(self, changes: dict[str, Any], step: float) -> np.ndarray:
        """Of the matched moments and then the calibrated values, where a `step` makes these `changes`."""
        direct, size = self._change(changes) / step, len(self._here) - len(self._inputs.calibrated)
        response = -np.linalg.solve(self._levers[size:], direct[size:])
        return np.r_[direct[:size] + self._levers[:size] @ response, response]

    def derivative_in(self, name: str) -> np.ndarray:
        return self.derivative({name: getattr(self._p, name) + _ASSUMPTION_STEP}, _ASSUMPTION_STEP)

    def derivative_in_wage_slope(self) -> np.ndarray:
        steeper = self._p.wage_profile + _ASSUMPTION_STEP * FLAT_AT_THE_END
        return self.derivative({"wage_profile": steeper}, _ASSUMPTION_STEP)

    def _change(self, changes: dict[str, Any]) -> np.ndarray:
        return self._outputs(changes) - self._here

    def _outputs(self, changes: dict[str, Any]) -> np.ndarray:
        """The matched moments, and the gaps from the calibration's targets."""
        inputs = self._inputs
        aims = {name: x for name, x in changes.items() if name in inputs.targets._fields}
        others = {name: x for name, x in changes.items() if name not in aims}
        profiles = self._profiles(others) if others else self.profiles
        gaps = inputs.targets._replace(**aims).gaps(profiles, inputs.calibrated)
        return np.r_[stacked(profiles, inputs.moments, inputs.base), gaps]

    def _profiles(self, changes: dict[str, Any]) -> Profiles:
        p = as_arrays(with_fields(self._p, changes))
        if all(name.startswith("a0_") for name in changes):  # initial wealth changes no policy
            economy = self._solution.economy._replace(parameters=jax.device_put(p))
            solution = self._solution._replace(economy=economy)
        else:
            solution = compiled_solve(p, grids=self._inputs.grids)
        return with_errors(jax.device_get(compiled_profiles(solution, None)), p)


class Propagated(NamedTuple):
    """`covariance` is of the data's moments less the model's, followed by the calibrated values."""

    covariance: np.ndarray
    profiles: Profiles
    economy: Economy
    assumed: dict[str, np.ndarray]  # the derivative of the matched moments in each assumed value
    wage_tilt: np.ndarray  # and in the slope of the wage profile


@dataclass(frozen=True, eq=False)
class Propagation:
    """`held` names what the user fixed, which has no sampling error."""

    measured: DataMoments
    stage: FirstStage
    inputs: Inputs
    held: frozenset[str]
    assumed: tuple[str, ...]
    _known: dict[bytes, Propagated] = field(default_factory=dict)

    def covariance(self, parameters: Parameters) -> np.ndarray:
        """Of the data's moments less the model's."""
        size = OBSERVED_YEARS * len(self.inputs.moments)
        return self.at(parameters).covariance[:size, :size]

    def at(self, parameters: Parameters) -> Propagated:
        key = b"".join(leaf.tobytes() for leaf in jax.tree.leaves(as_arrays(parameters)))
        if key not in self._known:
            self._known[key] = self._propagated(Nearby(parameters, self.inputs))
        return self._known[key]

    def _propagated(self, nearby: Nearby) -> Propagated:
        values, estimated = self.stage.values, self.stage.fields(self.stage.values)
        joint = self.measured.covariance(self.inputs.moments, [block.estimate for block in self.stage.blocks])
        size = len(joint) - len(values)

        def nudged(step: np.ndarray) -> np.ndarray:
            fields = self.stage.fields(values + step).items()
            moved = {name: x for name, x in fields if name not in self.held and np.any(x != estimated[name])}
            return nearby.derivative(moved, step.sum() or 1.0)

        steps = np.diag(_NUDGE * np.sqrt(np.diag(joint)[size:]))
        jacobian = np.column_stack(in_threads(nudged, steps, nearby.bytes))
        covariance = two_step_covariance(joint, jacobian)
        derivatives = in_threads(nearby.derivative_in, self.assumed, nearby.bytes)
        assumed = {name: x[:size] for name, x in zip(self.assumed, derivatives, strict=True)}
        wage_tilt = nearby.derivative_in_wage_slope()[:size]
        return Propagated(covariance, nearby.profiles, nearby.economy, assumed, wage_tilt)
