"""What follows a fit: errors that allow for the first stage, and the paper's further checks of the model."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from hetinc.estimation.goodness import fit_curves
from hetinc.estimation.parameters import with_fields
from hetinc.estimation.result import Result, moment_optimum
from hetinc.models.kaplan.curves import figures
from hetinc.models.kaplan.data import Measured
from hetinc.models.kaplan.first_stage import FirstStage
from hetinc.models.kaplan.inputs import Inputs, stacked
from hetinc.models.kaplan.model import Profiles, true_profiles, with_errors
from hetinc.models.kaplan.parameters import OBSERVED_YEARS, Parameters
from hetinc.models.kaplan.solver import Solution
from hetinc.models.kaplan.synthetic import OFF_GRID_SHARE, as_arrays, compiled_solve, off_grid_warning
from hetinc.results.uncertainty import ChiSquared

_NUDGE = 0.05  # of a standard error
_CALIBRATION_NUDGE = {"beta": 1e-4, "mean_phi": 2e-3}
_true_profiles = jax.jit(true_profiles)


@dataclass(frozen=True, eq=False)
class Review:
    """`held` names what the user fixed, which has no sampling error."""

    measured: Measured
    stage: FirstStage
    inputs: Inputs
    held: frozenset[str]
    seed: int
    _known: dict[bytes, np.ndarray] = field(default_factory=dict)

    def covariance(self, parameters: Parameters) -> np.ndarray:
        """Of the data's moments less the model's, which move with the first stage and the calibration."""
        size = OBSERVED_YEARS * len(self.inputs.moments)
        return self._errors(parameters)[:size, :size]

    def _errors(self, parameters: Parameters) -> np.ndarray:
        """The covariance of those gaps, followed by the calibrated values, for given free parameters.

        The Jacobian is by differences: a second program for its thirty columns costs more to compile.
        """
        key = b"".join(leaf.tobytes() for leaf in jax.tree.leaves(as_arrays(parameters)))
        if key in self._known:
            return self._known[key]
        inputs, values = self.inputs, self.stage.values
        joint = self.measured.covariance(inputs.moments, [block.estimate for block in self.stage.blocks])
        size = len(joint) - len(values)

        def outputs(changes: dict[str, Any]) -> np.ndarray:
            aims = {name: changes.pop(name) for name in inputs.targets._fields if name in changes}
            # Initial wealth changes no policy, so it needs no new solution.
            solved = solution if all(name.startswith("a0_") for name in changes) else None
            profiles = self._profiles(with_fields(parameters, changes), solved) if changes else unchanged
            gaps = inputs.targets._replace(**aims).gaps(profiles, inputs.calibrated)
            return np.r_[stacked(profiles, inputs.moments, inputs.base), gaps]

        def nudged(step: np.ndarray) -> np.ndarray:
            fields = self.stage.fields(values + step).items()
            moved = {name: x for name, x in fields if name not in self.held and np.any(x != estimated[name])}
            return (outputs(moved) - here) / (step.sum() or 1.0)

        solution = compiled_solve(as_arrays(parameters), grids=inputs.grids)
        unchanged, estimated = self._profiles(parameters, solution), self.stage.fields(values)
        here = outputs({})
        jacobian = np.column_stack(
            [nudged(step) for step in np.diag(_NUDGE * np.sqrt(np.diag(joint)[size:]))]
        )
        response = np.zeros((0, len(values)))
        if inputs.calibrated:
            now = {name: getattr(parameters, name) for name in inputs.calibrated}
            steps = {name: x * _CALIBRATION_NUDGE[name] for name, x in now.items()}
            levers = np.column_stack(
                [(outputs({n: now[n] + step}) - here) / step for n, step in steps.items()]
            )
            response = -np.linalg.solve(levers[size:], jacobian[size:])
            jacobian += levers @ response
        loadings = np.c_[np.eye(size + len(response), size), np.r_[-jacobian[:size], response]]
        return self._known.setdefault(key, loadings @ joint @ loadings.T)

    def _calibration_errors(self, result: Result) -> dict[str, float]:
        """Calibrated values move with the estimates, and also directly with the first stage."""
        optimum, names = moment_optimum(result), self.inputs.calibrated
        loadings = np.c_[optimum.derivatives[len(optimum.fitted) :] @ optimum.sensitivity, np.eye(len(names))]
        variances = np.sum(loadings @ self._errors(result.parameters) * loadings, axis=1)
        errors = np.sqrt(variances * (1 + result.problem.simulation_noise)).tolist()
        return {name: x for name, x in zip(names, errors, strict=True) if np.isfinite(result.estimates[name])}

    def __call__(self, result: Result) -> Result:
        p, names = result.parameters, tuple(self.measured.profiles)
        profiles = self._profiles(p)
        gaps = (result.moments["data"] - result.moments["model"]) / result.moments["std_error"]
        free = len(result.problem.space.free)
        result = replace(result, std_errors=result.std_errors | self._calibration_errors(result)).adding(
            warnings=_warnings(p, profiles),
            tests={
                "overidentification, as if moments were independent": ChiSquared(
                    float(gaps @ gaps), len(gaps) - free
                )
            },
            tables={"first stage": self._first_stage_table()},
            curves={
                "fit": fit_curves(self.measured.moments(names), stacked(profiles, names, self.inputs.base))
            },
        )
        return result.adding(
            curves=figures(p, self.measured, self.stage, self.held, self.inputs.grids, self.seed)
        )

    def _profiles(self, p: Parameters, solution: Solution | None = None) -> Profiles:
        solution = solution or compiled_solve(as_arrays(p), grids=self.inputs.grids)
        solution = solution._replace(economy=solution.economy._replace(parameters=as_arrays(p)))
        return with_errors(jax.device_get(_true_profiles(solution, None)), p)

    def _first_stage_table(self) -> pd.DataFrame:
        """The scalars of the first stage, with their standard errors."""
        fields = self.stage.fields(self.stage.values)
        names = [name for name, x in fields.items() if np.ndim(x) == 0 and name not in self.held]
        values, errors = self.stage.delta(lambda moved: np.array([moved[name] for name in names]))
        return pd.DataFrame({"name": names, "estimate": values, "std_error": errors})


def _warnings(p: Parameters, profiles: Profiles) -> list[str]:
    found = [off_grid_warning(float(profiles.off_grid))] if profiles.off_grid > OFF_GRID_SHARE else []
    if years := int(np.sum(p.v_mu_y + p.v_mu_h > (p.v_eps * p.v_eps_profile)[:OBSERVED_YEARS])):
        found.append(
            f"v_mu_y + v_mu_h exceeds the transitory variance of wages at {years} levels of experience. "
            "Almost no true transitory risk is left there, and the model's wages vary more than the data's."
        )
    return found
