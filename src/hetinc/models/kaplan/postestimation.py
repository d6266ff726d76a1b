"""What is added to a result once the search has ended.

That is the standard errors of the calibrated parameters, warnings about the fitted model, the paper's own
overidentification test, the table of the first stage, the figures (`curves`), the check on time trends
(`trends`), and the sensitivity of the estimates to assumed values.

The first stage is what is estimated from the panel before the model is solved: wages, unemployment, initial
wealth and the targets of the calibration. The discount factor `beta` is calibrated to a target for wealth at
retirement, and the mean disutility of work `mean_phi` to one for mean log hours. Across households, the
disutility of work phi is log-normal, with the coefficient of variation `cv_phi`.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hetinc.estimation.inference.sandwich import sandwich
from hetinc.estimation.postestimation.assumptions import first_order_estimates, with_sensitivity
from hetinc.estimation.postestimation.fit import fit_curves
from hetinc.estimation.result import Result, moment_optimum
from hetinc.messages import Message
from hetinc.models.kaplan.checks import RANGES
from hetinc.models.kaplan.curves import result_curves
from hetinc.models.kaplan.economy import Economy
from hetinc.models.kaplan.first_stage import FirstStage
from hetinc.models.kaplan.inputs import stacked_moments
from hetinc.models.kaplan.model import Profiles
from hetinc.models.kaplan.parameters import OBSERVED_YEARS
from hetinc.models.kaplan.profiles import Effects
from hetinc.models.kaplan.propagation import ErrorPropagation
from hetinc.models.kaplan.synthetic import TOLERATED_SHARE_OFF_GRID, off_grid_warning
from hetinc.models.kaplan.trends import with_trends
from hetinc.results.record import ON_BOUND, WEAK
from hetinc.results.uncertainty import ChiSquared

# The parameters that may be held at an assumed value, and how far each is moved either way to see what
# rests on it.
ASSUMPTION_CHANGES = {"interest_rate": 0.01, "v_mu_y": 0.01}
_REJECTION_LEVEL = 0.01  # of the overidentification test
_TOLERATED_INCIDENCE_GAP = 1e-3  # in the mean probability of unemployment
_LARGEST_VARIANCE_OF_LOG_PHI = 50  # keeps its exponential finite

_ERRORS_IGNORE_MISFIT = Message(
    "kaplan-errors-ignore-misfit",
    "The model is rejected, and the standard errors leave out how its misfit magnifies the noise of the "
    "first stage. They may be far too small: bootstrap, or fit again with another retirement_wealth.",
)


@dataclass(frozen=True, eq=False)
class Postestimation:
    """The function from a finished `Result` to one with this model's additions.

    It is a class, and not a closure, so that a problem can be pickled for another process.

    Attributes:
        propagation: holds the data's moments and the first stage, and differentiates the model in the latter.
        effects: those that were removed from the data's profiles.
        seed: for the simulated agents and the bootstrap behind the figures.
    """

    propagation: ErrorPropagation
    effects: Effects
    seed: int

    def __call__(self, result: Result) -> Result:
        data_moments = self.propagation.data_moments
        first_stage = self.propagation.first_stage
        inputs = self.propagation.inputs
        fixed = self.propagation.fixed
        local = self.propagation.at(result.parameters)

        result = replace(
            result,
            std_errors=result.std_errors | _calibrated_std_errors(result, local.covariance),
            # The delta method steps only within these ranges.
            ranges=result.ranges | {name: RANGES[name] for name in inputs.calibrated if name != "beta"},
        )
        # The figure of the fit shows every profile that the data have, whether or not it was matched.
        shown = tuple(data_moments.profiles)
        in_data = result.problem.shown(data_moments.moments(shown))  # less any too small to disclose
        fit = fit_curves(in_data, stacked_moments(local.profiles, shown, inputs.base))
        others = result_curves(result.parameters, data_moments, first_stage, fixed, inputs.grids, self.seed)
        result = result.adding(
            warnings=[*_model_warnings(local.economy, local.profiles), *_misfit_warnings(result)],
            notes=_cv_phi_notes(result),
            tests={"overidentification, as if moments were independent": _papers_test(result)},
            tables={"first stage": _first_stage_table(first_stage, fixed)},
            curves={"fit": fit, **others},
        )
        result = with_trends(result, data_moments, self.effects, local.wage_growth_derivative)
        return _with_sensitivity_to_assumptions(result, local.assumption_derivatives)


def _papers_test(result: Result) -> ChiSquared:
    """The paper's overidentification test: the sum of squared t-ratios of the gaps between data and model.

    It is chi-squared only if the moments are independent and the first stage has no error.
    """
    t_ratios = (result.moments["data"] - result.moments["model"]) / result.moments["std_error"]
    degrees_of_freedom = len(t_ratios) - len(result.problem.space.free)
    return ChiSquared(float(t_ratios @ t_ratios), degrees_of_freedom)


def _first_stage_table(stage: FirstStage, fixed: frozenset[str]) -> pd.DataFrame:
    """The scalar estimates of the first stage with their standard errors, less any that the user `fixed`."""
    names = [name for name, value in stage.fields.items() if np.ndim(value) == 0 and name not in fixed]
    values, std_errors = stage.delta_method(lambda fields: np.array([fields[name] for name in names]))
    return pd.DataFrame({"name": names, "estimate": values, "std_error": std_errors})


def _calibrated_std_errors(result: Result, covariance: np.ndarray) -> dict[str, float]:
    """The standard errors of the calibrated parameters, by the delta method.

    They move with the estimated parameters, and also directly with the first stage. So their error is
    K S g + k. Here g is the error in the moments' gaps, S the sensitivity of the estimates to those, K the
    derivative of the calibrated values in the estimates, and k the direct error. `covariance` is that of g
    followed by k.
    """
    optimum = moment_optimum(result)
    names = result.problem.search.calibrated
    _, sensitivity = sandwich(optimum.jacobian, optimum.weights, optimum.covariance, optimum.on_bound)
    calibrated_in_estimates = optimum.derivatives[len(optimum.fitted) :]
    loadings = np.c_[calibrated_in_estimates @ sensitivity, np.eye(len(names))]
    variances = np.sum(loadings @ covariance * loadings, axis=1)
    std_errors = np.sqrt(variances * (1 + result.problem.inference.simulation_noise)).tolist()
    return {
        name: error
        for name, error in zip(names, std_errors, strict=True)
        if np.isfinite(result.estimates[name])
    }


def _with_sensitivity_to_assumptions(result: Result, derivatives: dict[str, np.ndarray]) -> Result:
    """Report the estimates under other assumed values, to first order, if they move by over a standard error.

    `derivatives` are those of the matched moments in each assumed parameter.
    """
    estimates_under = {}
    for name, derivative in derivatives.items():
        assumed_value = float(getattr(result.parameters, name))
        fitted = moment_optimum(result).fitted
        lowest_allowed, _ = RANGES[name]
        for change in (-ASSUMPTION_CHANGES[name], ASSUMPTION_CHANGES[name]):
            if assumed_value + change >= lowest_allowed:
                estimates_under[name, assumed_value + change] = first_order_estimates(
                    result, fitted + change * derivative
                )
    return with_sensitivity(result, estimates_under) if result.converged else result


def _cv_phi_notes(result: Result) -> list[Message]:
    """A note with a better confidence interval for `cv_phi`, if that is weakly determined or on a bound.

    The moments' derivative in `cv_phi` vanishes at zero, so its usual interval is far too wide near there.
    They are nearly linear in the variance of log phi, log(1 + cv_phi^2). So the interval is formed for that
    variance, and mapped back.
    """
    cv = result.estimates["cv_phi"]
    if result.status["cv_phi"] not in (WEAK, ON_BOUND) or not cv > 0:
        return []
    row = list(result.estimates).index("cv_phi")
    # The standard error by the delta method, even if the estimate is on a bound.
    cv_std_error = result._uncertainty.std_errors(result._gradients[[row]])[0]
    variance_std_error = cv_std_error * 2 * cv / (1 + cv**2)
    if not np.isfinite(variance_std_error):
        return []
    variance_interval = np.log1p(cv**2) + np.array([-1.96, 1.96]) * variance_std_error
    lower, upper = np.sqrt(np.expm1(np.clip(variance_interval, 0, _LARGEST_VARIANCE_OF_LOG_PHI)))
    note = Message(
        "kaplan-cv-phi-interval",
        "A better 95% interval for cv_phi, from that of the variance of log phi, is {lower:.2g} to "
        "{upper:.2g}.",
        lower=lower,
        upper=upper,
    )
    return [note]


def _misfit_warnings(result: Result) -> list[Message]:
    """A warning that the standard errors may be too small, if the overidentification test rejects."""
    test = result.tests.get("overidentification")
    return [_ERRORS_IGNORE_MISFIT] if test and test.p_value < _REJECTION_LEVEL else []


def _model_warnings(economy: Economy, profiles: Profiles) -> list[Message]:
    """A warning for each way in which the solved model departs from what its parameters ask for."""
    p = economy.parameters
    warnings = []
    if profiles.off_grid > TOLERATED_SHARE_OFF_GRID:
        warnings.append(off_grid_warning(float(profiles.off_grid)))

    # The transitory variance of measured log wages includes that of the errors in earnings and in hours.
    measured_variance = (p.v_eps * p.v_eps_profile)[:OBSERVED_YEARS]
    periods_exceeded = int(np.sum(p.v_mu_y + p.v_mu_h > measured_variance))
    if periods_exceeded:
        warning = Message(
            "kaplan-measurement-error-exceeds-variance",
            "v_mu_y + v_mu_h exceeds the transitory variance of wages at {levels} levels of experience. "
            "Almost no true transitory risk is left there, and the model's wages vary more than the data's.",
            levels=periods_exceeded,
        )
        warnings.append(warning)

    # A floor is the borrowing limit, tightened where a household could not be sure to repay that much.
    tightest_floor = economy.floors.max()
    if tightest_floor > p.borrowing_limit:
        warning = Message(
            "kaplan-borrowing-limit-too-loose",
            "The borrowing limit is looser than the {repayable:.2g} that the poorest could repay. "
            "Beyond that the objective has kinks and is nearly flat, so the data say only that it is loose.",
            repayable=-tightest_floor,
        )
        warnings.append(warning)

    # `lazy` is how the probability of a spell of unemployment rises with phi.
    if economy.grids.spells and p.lazy != 0:
        gap = _incidence_gap(economy)
        if abs(gap) > _TOLERATED_INCIDENCE_GAP:
            warning = Message(
                "kaplan-unemployment-probability-capped",
                "lazy puts some type's probability of unemployment above 1. It is cut off there, which moves "
                "the mean incidence by {change:+.3f}.",
                change=gap,
            )
            warnings.append(warning)
    return warnings


def _incidence_gap(economy: Economy) -> float:
    """The share of households with a spell, less what the parameters ask for, averaged over years."""
    p = economy.parameters
    # The probability of each year's shocks given a household's state, averaged over those states.
    shock_shares = economy.odds @ economy.shares
    # By year, transitory wage and time endowment. The endowment is the share of the year left for work, and
    # every one but the first is a spell.
    shock_shares = shock_shares.reshape(len(p.incidence), economy.grids.transitory, -1)
    share_with_spell = shock_shares[..., 1:].sum((1, 2))
    return float(np.mean(share_with_spell - np.clip(p.unemployment * p.incidence, 0, 1)))
