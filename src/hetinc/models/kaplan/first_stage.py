"""The first stage: what is estimated from the panel before the model is solved.

That is the wage profile and process, unemployment, initial wealth, and the two targets of the calibration.
Each estimate keeps its influence function, and `propagation` carries its sampling error into the fit's.

The targets are wealth at retirement, for the discount factor `beta`, and mean log hours, for the mean
disutility of work `mean_phi`. A *profile* is a mean at each year of experience from 3 to 38. A *field* is a
named value in the model's `Parameters` or `Targets`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy.sparse

from hetinc.data.influence import Estimate, FirstStageEstimate, column_means, joint_covariance, linear_field
from hetinc.data.panel import Panel
from hetinc.estimation.inference.minimum_distance import MomentOptimum
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.problems.parameters import ParameterSpace
from hetinc.estimation.search.minimise import minimise
from hetinc.estimation.search.optimisers import CONVERGED
from hetinc.messages import Message
from hetinc.models.income_process.data import Autocovariances
from hetinc.models.income_process.model import age_profile
from hetinc.models.income_process.problem import from_autocovariances
from hetinc.models.kaplan.data import spell_lengths, time_unemployed
from hetinc.models.kaplan.parameters import EXPERIENCE, NEAREST_OBSERVED_PERIOD, OBSERVED_YEARS
from hetinc.models.kaplan.profiles import Profile, ProfileRegressors, mean_profile, period_of
from hetinc.models.kaplan.wealth import estimate_initial_wealth, estimate_retirement_wealth, mean_wage_of_year

# Values of some fields of `Parameters` or `Targets`, by name.
Fields = dict[str, float | np.ndarray]

_WAGE_PROCESS = ("rho", "v_alpha", "v_eta", "v_eps")
_PAPERS_V_ALPHA = 0.065  # Table 4
_QUARTIC = 4  # the degree of every polynomial in experience
_LONGEST_LAG = 25  # in years, among the autocovariances of wages
_MAX_WAGE_STEPS = 300  # of the search for the wage process
_LONGEST_SPELL = 0.9  # as a share of the year, so that some time is left for work
_DIFFERENCE_STEP = 1e-7

_DEFAULT_WAGE_PROCESS = Message(
    "kaplan-default-wage-process", "No household is seen twice, so the wage process is the paper's (Table 4)."
)
_WAGE_PROCESS_NOT_DETERMINED = Message(
    "kaplan-wage-process-not-determined",
    "The wage process is not determined by these data, and all else rests on it.",
)
_DEFAULT_UNEMPLOYMENT = Message(
    "kaplan-default-unemployment",
    "With no column weeks_unemployed, chi and lazy rest on the unemployment of PSID men in 1981-92.",
)
_SPELL_SD_CAPPED = Message(
    "kaplan-spell-sd-capped",
    "Spells vary more than two equally likely lengths can, so spell_sd is cut to fit.",
)
_DEFAULT_INITIAL_WEALTH = Message(
    "kaplan-default-initial-wealth",
    "For want of data on wealth, initial wealth is that of PSID men in the 1980s.",
)
_DEFAULT_RETIREMENT_WEALTH = Message(
    "kaplan-default-retirement-wealth",
    "For want of data on wealth, beta matches the paper's wealth at retirement, 3.52 annualised wages.",
)
_CUT_BY_EXPERIENCE = Message(
    "kaplan-sample-cut-by-experience",
    "No one has over 38 years of experience. If a sample rule dropped them, the men near retirement are the "
    "better educated, and the target for wealth is too high. Keep those rows: the profiles leave them out.",
)


@dataclass
class FirstStage:
    """The estimates of the first stage, and what the user should know about them.

    Attributes:
        blocks: the separate estimates. Each has some values, such as the coefficients of a polynomial, and a
            function from those to fields of `Parameters` or `Targets`.
        notes, warnings: for the result.
        wage_fit: the autocovariances of wages in the data, and their fitted values. It is None if the wage
            process was not estimated.
    """

    blocks: list[FirstStageEstimate] = field(default_factory=list)
    notes: list[Message] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)
    wage_fit: tuple[Moments, np.ndarray] | None = None

    @property
    def values(self) -> np.ndarray:
        """The estimated values of all the blocks, end to end."""
        return np.concatenate([block.estimate.values for block in self.blocks])

    @property
    def fields(self) -> Fields:
        """The fields of `Parameters` and `Targets` that the first stage sets, at their estimates."""
        return self.fields_at(self.values)

    def fields_at(self, values: np.ndarray) -> Fields:
        """Give the `fields` that would follow from other `values`, laid out as the estimated ones are."""
        fields: Fields = {}
        start = 0
        for block in self.blocks:
            end = start + len(block.estimate.values)
            fields |= block.fields(values[start:end])
            start = end
        return fields

    def delta_method(self, function: Callable[[Fields], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate a vector function of the `fields`, and give its standard errors by the delta method.

        The errors are the roots of the diagonal of J V J'. V is the covariance of the `values`, and J is the
        function's Jacobian in them, by forward differences.
        """
        values = self.values
        covariance = joint_covariance([block.estimate for block in self.blocks])
        estimate = function(self.fields)
        moved = [function(self.fields_at(point)) for point in values + _DIFFERENCE_STEP * np.eye(len(values))]
        jacobian = (np.array(moved) - estimate).T / _DIFFERENCE_STEP
        variances = np.sum(jacobian @ covariance * jacobian, axis=1)
        return estimate, np.sqrt(np.maximum(variances, 0))


def estimate_first_stage(
    panel: Panel,
    wages: Profile,
    hours: Profile,
    *,
    spells: bool,
    time_endowment: float,
    fix: Mapping[str, float],
) -> FirstStage:
    """Estimate all that the panel's columns allow. The rest keeps its default, with a note or a warning.

    Args:
        panel: from `data.prepare_samples`.
        wages, hours: the profiles of mean log wages and mean log hours.
        spells: whether the model has unemployment.
        time_endowment: the most that one could work in a year. Times the mean wage, it is the unit of wealth.
        fix: the values that the user holds. Those of the wage process are held while the rest of it is fit.
    """
    stage = FirstStage([_quartic_through("wage_profile", wages), _mean_log_hours(hours)])
    if not (wages.has_enough_rows[0] and wages.has_enough_rows[-1]):
        covered = EXPERIENCE[np.flatnonzero(wages.has_enough_rows)]
        warning = Message(
            "kaplan-wage-profile-extrapolated",
            "Wages are seen only from experience {first} to {last}, and their profile is held flat outside.",
            first=covered[0],
            last=covered[-1],
        )
        stage.warnings.append(warning)

    if panel.households == len(panel):
        stage.warnings.append(_DEFAULT_WAGE_PROCESS)
    else:
        _add_wage_process(stage, panel, wages, fix)

    if spells and "weeks_unemployed" in panel:
        _add_unemployment(stage, panel)
    elif spells:
        stage.warnings.append(_DEFAULT_UNEMPLOYMENT)

    _add_wealth(stage, panel, wages, time_endowment, fix)
    return stage


def _quartic_through(name: str, profile: Profile) -> FirstStageEstimate:
    """Smooth a profile into the field `name`, by a quartic in experience that is weighted by the counts.

    The field has a value for all 38 working years. It is flat beyond the first and last that have data.
    """
    first_and_last = np.flatnonzero(profile.has_enough_rows)[[0, -1]]
    position = np.interp(np.arange(len(EXPERIENCE)), first_and_last, [-1, 1])
    basis = np.polynomial.legendre.legvander(position, _QUARTIC)
    root_weight = np.sqrt(profile.counts * profile.has_enough_rows)
    to_coefficients = np.linalg.pinv(basis[:OBSERVED_YEARS] * root_weight[:, None]) * root_weight
    return FirstStageEstimate(profile.estimate.mapped(to_coefficients), partial(linear_field, name, basis))


def _mean_log_hours(hours: Profile) -> FirstStageEstimate:
    """The target for `mean_phi`: the plain average of the profile of log hours, over the years with data."""
    equal_weights = hours.has_enough_rows[None] / hours.has_enough_rows.sum()
    mean = hours.estimate.mapped(equal_weights)
    return FirstStageEstimate(mean, partial(linear_field, "mean_log_hours", np.ones(1)))


def _add_wage_process(stage: FirstStage, panel: Panel, wages: Profile, fix: Mapping[str, float]) -> None:
    """Estimate the wage process by minimum distance, as in the paper's Appendix E, and add it to `stage`.

    The moments are the autocovariances of residual log wages, by experience and lag. The model is

        residual = alpha + z + eps,    z' = rho z + eta,

    whose parts have the variances `v_alpha`, `v_eta` and `v_eps`. That of eps is multiplied by a factor whose
    log is a quartic in experience. The package `income_process` does the fitting.
    """
    period = np.clip(period_of(panel), 0, OBSERVED_YEARS - 1)  # rows outside have no residual
    span = None  # wages in levels, and not their growth over some span of years
    clock = "experience"
    first_experience = int(EXPERIENCE[0])
    by_year = False
    autocovariances = Autocovariances(
        panel, wages.residuals, period, OBSERVED_YEARS, span, clock, first_experience, _LONGEST_LAG, by_year
    )
    problem = from_autocovariances(autocovariances, eps_age=_QUARTIC, weights="root-count")
    held = {name: fix[name] for name in _WAGE_PROCESS if name in fix}
    space = problem.space.bound({"rho": (0.0, 1.0)}).fix(held)
    problem = replace(problem, space=space)
    search = minimise(problem, "gauss-newton", _MAX_WAGE_STEPS, None)
    optimum = MomentOptimum.of(problem, search)

    if search.status != CONVERGED or optimum.uncertainty.null_space.size:
        stage.warnings.append(_WAGE_PROCESS_NOT_DETERMINED)
    on_bound = [p.name for p, binds in zip(space.free, optimum.on_bound, strict=True) if binds]
    if on_bound:
        warning = Message(
            "kaplan-wage-process-on-bound", "On a bound in the wage process: {names}.", names=on_bound
        )
        stage.warnings.append(warning)

    stage.wage_fit = (problem.moments, optimum.fitted)
    influence = scipy.sparse.csr_array(autocovariances.influence(optimum.sensitivity))
    estimate = Estimate(optimum.free, influence, np.eye(len(optimum.free)))
    stage.blocks.append(FirstStageEstimate(estimate, partial(_wage_process_fields, space)))


def _wage_process_fields(space: ParameterSpace, free_values: np.ndarray) -> Fields:
    """Turn the free parameters of the `income_process` fit into fields of this model's `Parameters`."""
    process = space.unpack(free_values)
    v_eps_profile = np.asarray(age_profile(process.eps_age, OBSERVED_YEARS))[NEAREST_OBSERVED_PERIOD]
    return {name: getattr(process, name) for name in _WAGE_PROCESS} | {"v_eps_profile": v_eps_profile}


def _add_unemployment(stage: FirstStage, panel: Panel) -> None:
    """Estimate the probability of a spell by experience, and the mean and standard deviation of its length.

    The probability is a quartic through the share of rows with any unemployment, with no controls.
    """
    time_lost = time_unemployed(panel)
    lengths = spell_lengths(panel)
    length_moments = column_means(panel, np.c_[lengths, lengths**2])
    mean, mean_square = length_moments.values
    spell_sd = _spell_fields(length_moments.values)["spell_sd"]
    if spell_sd**2 < mean_square - mean**2 - 1e-9:  # by more than rounding
        stage.notes.append(_SPELL_SD_CAPPED)

    has_spell = np.where(np.isfinite(time_lost), time_lost > 0, np.nan)
    incidence = mean_profile(ProfileRegressors.of(panel, "1"), has_spell)
    stage.blocks.append(_quartic_through("incidence", incidence))
    stage.blocks.append(FirstStageEstimate(length_moments, _spell_fields))


def _spell_fields(length_moments: np.ndarray) -> dict[str, float]:
    """Turn the mean length of a spell, and the mean of its square, into `spell_mean` and `spell_sd`.

    The model's two lengths are the mean plus and minus the standard deviation. That is capped, so that the
    short spell is not negative and the long one is not over `_LONGEST_SPELL`.
    """
    mean, mean_square = length_moments
    standard_deviation = np.sqrt(max(mean_square - mean**2, 0))
    room_above = max(_LONGEST_SPELL - mean, 0)
    return {"spell_mean": mean, "spell_sd": min(standard_deviation, mean, room_above)}


def _add_wealth(
    stage: FirstStage, panel: Panel, wages: Profile, time_endowment: float, fix: Mapping[str, float]
) -> None:
    """Estimate initial wealth and wealth at retirement, or note that each keeps its default."""
    wealth = np.full(len(panel), np.nan)
    if "wealth" in panel:
        mean_annualised_wage = time_endowment * mean_wage_of_year(panel, np.isfinite(wages.residuals))
        wealth = panel["wealth"] / mean_annualised_wage
    v_alpha = float(stage.fields.get("v_alpha", fix.get("v_alpha", _PAPERS_V_ALPHA)))

    initial = estimate_initial_wealth(panel, wealth, wages.residuals, v_alpha)
    if initial is None:
        stage.notes.append(_DEFAULT_INITIAL_WEALTH)
    else:
        stage.blocks.append(initial)

    at_retirement = estimate_retirement_wealth(panel, wealth)
    if at_retirement is None:
        stage.notes.append(_DEFAULT_RETIREMENT_WEALTH)
        return
    stage.blocks.append(at_retirement)
    no_one_beyond_the_profiles = period_of(panel).max() < OBSERVED_YEARS
    if "education" in panel and "retirement_wealth" not in fix and no_one_beyond_the_profiles:
        stage.warnings.append(_CUT_BY_EXPERIENCE)
