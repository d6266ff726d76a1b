"""What follows a fit: errors that allow for the first stage, and the paper's further checks of the model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from hetinc.estimation.goodness import fit_curves
from hetinc.estimation.parameters import with_fields
from hetinc.estimation.result import Result, moment_optimum
from hetinc.models.kaplan.data import Measured
from hetinc.models.kaplan.decompositions import hours_margins, labour_wedge, wealth_statistics
from hetinc.models.kaplan.economy import transitory_variance
from hetinc.models.kaplan.first_stage import FirstStage
from hetinc.models.kaplan.inputs import Inputs, stacked
from hetinc.models.kaplan.model import Profiles, true_profiles, with_errors
from hetinc.models.kaplan.parameters import EXPERIENCE, OBSERVED_YEARS, Parameters
from hetinc.models.kaplan.policies import policy_curves
from hetinc.models.kaplan.synthetic import (
    OFF_GRID_SHARE,
    as_arrays,
    compiled_solve,
    lives_of,
    off_grid_warning,
    simulate_panel,
)
from hetinc.results.curves import curve
from hetinc.results.uncertainty import ChiSquared

_AGENTS = 20_000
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

        The slopes are differences, since a second program for some thirty derivatives costs more to compile.
        """
        key = b"".join(leaf.tobytes() for leaf in jax.tree.leaves(as_arrays(parameters)))
        if key in self._known:
            return self._known[key]
        inputs, values = self.inputs, self.stage.values
        joint = self._joint_covariance(inputs.moments)
        size = len(joint) - len(values)

        def outputs(changes: dict[str, Any]) -> np.ndarray:
            aims = {name: changes.pop(name) for name in inputs.targets._fields if name in changes}
            profiles = self._profiles(with_fields(parameters, changes)) if changes else unchanged
            gaps = inputs.targets._replace(**aims).gaps(profiles, inputs.calibrated)
            return np.r_[stacked(profiles, inputs.moments, inputs.base), gaps]

        def nudged(step: np.ndarray) -> np.ndarray:
            fields = self.stage.fields(values + step).items()
            moved = {name: x for name, x in fields if name not in self.held and np.any(x != estimated[name])}
            return (outputs(moved) - here) / (step.sum() or 1.0)

        unchanged, estimated = self._profiles(parameters), self.stage.fields(values)
        here = outputs({})
        slopes = np.column_stack([nudged(step) for step in np.diag(_NUDGE * np.sqrt(np.diag(joint)[size:]))])
        response = np.zeros((0, len(values)))
        if inputs.calibrated:
            now = {name: getattr(parameters, name) for name in inputs.calibrated}
            steps = {name: x * _CALIBRATION_NUDGE[name] for name, x in now.items()}
            levers = np.column_stack(
                [(outputs({n: now[n] + step}) - here) / step for n, step in steps.items()]
            )
            response = -np.linalg.solve(levers[size:], slopes[size:])
            slopes += levers @ response
        loadings = np.c_[np.eye(size + len(response), size), np.r_[-slopes[:size], response]]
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
        grids, panel = self.inputs.grids, self.measured.samples["panel"]
        wedge = labour_wedge(p, lives_of(p, _AGENTS, self.seed, grids))
        simulated = simulate_panel(p, households=_AGENTS, seed=self.seed, waves=len(EXPERIENCE), grids=grids)

        def compared(table: Callable[..., pd.DataFrame], role: str) -> pd.DataFrame:
            samples = ({"data": panel} if role in panel else {}) | {"model": simulated}
            tables = {series: table(sample) for series, sample in samples.items()}
            lines = [(name, series, x) for series, frame in tables.items() for name, x in frame.items()]
            return _curves(lines)

        curves = {
            "labour wedge": _curves([("change in var(log hours)", name, x) for name, x in wedge.items()]),
            "wealth": compared(wealth_statistics, "wealth"),
            "policy functions": policy_curves(compiled_solve(as_arrays(p), grids=grids)),
        }
        if grids.spells:
            curves["margins of hours"] = compared(hours_margins, "weeks_unemployed")
        return result.adding(curves=curves)

    def _joint_covariance(self, names: tuple[str, ...]) -> np.ndarray:
        return self.measured.covariance(names, [block.estimate for block in self.stage.blocks])

    def _profiles(self, p: Parameters) -> Profiles:
        solution = compiled_solve(as_arrays(p), grids=self.inputs.grids)
        return with_errors(jax.device_get(_true_profiles(solution, None)), p)

    def _first_stage_table(self) -> pd.DataFrame:
        """The scalars of the first stage, with their standard errors."""
        values, covariance = self.stage.values, self._joint_covariance(())

        def scalars(step: np.ndarray | float) -> pd.Series:
            fields = self.stage.fields(values + step)
            return pd.Series(
                {k: float(x) for k, x in fields.items() if np.ndim(x) == 0 and k not in self.held}
            )

        here = scalars(0.0)
        slopes = np.column_stack([(scalars(step) - here) / 1e-7 for step in 1e-7 * np.eye(len(values))])
        errors = np.sqrt(np.sum(slopes @ covariance * slopes, axis=1))
        return pd.DataFrame({"name": here.index, "estimate": here.to_numpy(), "std_error": errors})


def _curves(lines: list[tuple[Any, Any, pd.Series]]) -> pd.DataFrame:
    drawn = [
        curve(panel, series, "experience", x.index.to_numpy(), x.to_numpy()) for panel, series, x in lines
    ]
    return pd.concat(drawn, ignore_index=True)


def _warnings(p: Parameters, profiles: Profiles) -> list[str]:
    found = [off_grid_warning(float(profiles.off_grid))] if profiles.off_grid > OFF_GRID_SHARE else []
    if years := int(np.sum(transitory_variance(p)[:OBSERVED_YEARS] < 0)):
        found.append(
            f"v_mu_y + v_mu_h exceeds the transitory variance of wages at {years} levels of experience. "
            "True transitory risk is set to zero there."
        )
    return found
