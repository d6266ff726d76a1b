"""What follows a fit: the calibration's errors, warnings, and the paper's further checks of the model."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hetinc.estimation.inference.sandwich import sandwich
from hetinc.estimation.postestimation.assumptions import shifted, with_sensitivity
from hetinc.estimation.postestimation.fit import fit_curves
from hetinc.estimation.result import Result, moment_optimum
from hetinc.models.kaplan.checks import RANGES
from hetinc.models.kaplan.curves import figures
from hetinc.models.kaplan.economy import Economy
from hetinc.models.kaplan.inputs import stacked
from hetinc.models.kaplan.model import Profiles
from hetinc.models.kaplan.parameters import OBSERVED_YEARS
from hetinc.models.kaplan.profiles import Effects
from hetinc.models.kaplan.propagation import Propagated, Propagation
from hetinc.models.kaplan.synthetic import OFF_GRID_SHARE, off_grid_warning
from hetinc.models.kaplan.trends import with_trends
from hetinc.results.record import ON_BOUND, WEAK
from hetinc.results.uncertainty import ChiSquared

# How far each assumed value is moved either way, to see what rests on it.
ASSUMED = {"interest_rate": 0.01, "v_mu_y": 0.01}
_REJECTED = 0.01
_INCIDENCE_GAP = 1e-3


@dataclass(frozen=True, eq=False)
class Review:
    propagation: Propagation
    effects: Effects
    seed: int

    def __call__(self, result: Result) -> Result:
        fit, p = self.propagation, result.parameters
        there, names = fit.at(p), tuple(fit.measured.profiles)
        gaps = (result.moments["data"] - result.moments["model"]) / result.moments["std_error"]
        papers_test = ChiSquared(float(gaps @ gaps), len(gaps) - len(result.problem.space.free))
        result = replace(
            result,
            std_errors=result.std_errors | _calibration_errors(result, there.covariance),
            ranges=result.ranges | {name: RANGES[name] for name in fit.inputs.calibrated if name != "beta"},
        ).adding(
            warnings=[*_warnings(there.economy, there.profiles), *_about_misfit(result)],
            notes=_about_cv_phi(result),
            tests={"overidentification, as if moments were independent": papers_test},
            tables={"first stage": self._first_stage_table()},
            curves={
                "fit": fit_curves(
                    fit.measured.moments(names), stacked(there.profiles, names, fit.inputs.base)
                ),
                **figures(p, fit.measured, fit.stage, fit.held, fit.inputs.grids, self.seed),
            },
        )
        result = with_trends(result, fit.measured, self.effects, there.wage_tilt)
        return _with_assumptions(result, there)

    def _first_stage_table(self) -> pd.DataFrame:
        """The scalars of the first stage, with their standard errors."""
        stage, held = self.propagation.stage, self.propagation.held
        names = [
            name for name, x in stage.fields(stage.values).items() if np.ndim(x) == 0 and name not in held
        ]
        values, errors = stage.delta(lambda fields: np.array([fields[name] for name in names]))
        return pd.DataFrame({"name": names, "estimate": values, "std_error": errors})


def _calibration_errors(result: Result, covariance: np.ndarray) -> dict[str, float]:
    """Calibrated values move with the estimates, and also directly with the first stage."""
    optimum, names = moment_optimum(result), result.problem.search.calibrated
    sensitivity = sandwich(optimum.jacobian, optimum.weights, optimum.covariance, optimum.on_bound)[1]
    loadings = np.c_[optimum.derivatives[len(optimum.fitted) :] @ sensitivity, np.eye(len(names))]
    variances = np.sum(loadings @ covariance * loadings, axis=1)
    errors = np.sqrt(variances * (1 + result.problem.inference.simulation_noise)).tolist()
    return {name: x for name, x in zip(names, errors, strict=True) if np.isfinite(result.estimates[name])}


def _with_assumptions(result: Result, there: Propagated) -> Result:
    refits = {}
    for name, derivative in there.assumed.items():
        own, fitted = float(getattr(result.parameters, name)), moment_optimum(result).fitted
        for move in (-ASSUMED[name], ASSUMED[name]):
            if own + move >= RANGES[name][0]:
                refits[name, own + move] = shifted(result, fitted + move * derivative)
    return with_sensitivity(result, refits) if result.converged else result


def _about_cv_phi(result: Result) -> list[str]:
    """Nothing moves with `cv_phi` at zero, so its own interval is far too wide near there."""
    if result.status["cv_phi"] not in (WEAK, ON_BOUND) or not (cv := result.estimates["cv_phi"]) > 0:
        return []
    row = list(result.estimates).index("cv_phi")
    error = result._uncertainty.std_errors(result._gradients[[row]])[0] * 2 * cv / (1 + cv**2)
    low, high = np.sqrt(np.expm1(np.clip(np.log1p(cv**2) + np.array([-1.96, 1.96]) * error, 0, 50)))
    note = (
        f"A better 95% interval for cv_phi, from that of the variance of log phi, is {low:.2g} to {high:.2g}."
    )
    return [note] if np.isfinite(error) else []


def _about_misfit(result: Result) -> list[str]:
    test = result.tests.get("overidentification")
    warning = (
        "The model is rejected, and the standard errors leave out how its misfit magnifies the noise of the "
        "first stage. They may be far too small: bootstrap, or fit again with another retirement_wealth."
    )
    return [warning] if test and test.p_value < _REJECTED else []


def _warnings(economy: Economy, profiles: Profiles) -> list[str]:
    p = economy.parameters
    found = [off_grid_warning(float(profiles.off_grid))] if profiles.off_grid > OFF_GRID_SHARE else []
    if years := int(np.sum(p.v_mu_y + p.v_mu_h > (p.v_eps * p.v_eps_profile)[:OBSERVED_YEARS])):
        found.append(
            f"v_mu_y + v_mu_h exceeds the transitory variance of wages at {years} levels of experience. "
            "Almost no true transitory risk is left there, and the model's wages vary more than the data's."
        )
    if (tightest := economy.floors.max()) > p.borrowing_limit:
        found.append(
            f"The borrowing limit is looser than the {-tightest:.2g} that the poorest could repay. "
            "Beyond that the objective has kinks and is nearly flat, so the data say only that it is loose."
        )
    # Shocks run over transitory wages, and within each over time endowments, the first of which is whole.
    odds = (economy.odds @ economy.shares).reshape(len(p.incidence), economy.grids.transitory, -1)
    gap = np.mean(odds[..., 1:].sum((1, 2)) - np.clip(p.unemployment * p.incidence, 0, 1))
    if economy.grids.spells and p.lazy != 0 and abs(gap) > _INCIDENCE_GAP:
        found.append(
            "lazy puts some type's chance of unemployment above 1. It is cut off there, which moves "
            f"the mean incidence by {gap:+.3f}."
        )
    return found
