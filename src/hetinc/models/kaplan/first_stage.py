"""What the data say before the model is solved: wages, unemployment, wealth and the calibration's targets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from hetinc.data.influence import Estimate, FirstStageEstimate, column_means, joint_covariance, linear_field
from hetinc.data.panel import Panel
from hetinc.estimation.inference.minimum_distance import MomentOptimum
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.problems.parameters import ParameterSpace
from hetinc.estimation.search.minimise import minimise
from hetinc.estimation.search.optimisers import CONVERGED
from hetinc.models.income_process.data import Autocovariances
from hetinc.models.income_process.model import age_profile
from hetinc.models.income_process.problem import from_autocovariances
from hetinc.models.kaplan.data import spell_lengths, time_unemployed
from hetinc.models.kaplan.parameters import EXPERIENCE, FLAT_AT_THE_END, OBSERVED_YEARS
from hetinc.models.kaplan.profiles import Profile, level_of, profile
from hetinc.models.kaplan.wealth import initial_wealth, mean_wage, retirement_wealth

WAGE_PROCESS = ("rho", "v_alpha", "v_eta", "v_eps")
_LONGEST_SPELL = 0.9
_STEP = 1e-7
_CUT_BY_EXPERIENCE = (
    "No one has over 38 years of experience. If a sample rule dropped them, the men near retirement are the "
    "better educated, and the target for wealth is too high. Keep those rows: the profiles leave them out."
)


@dataclass
class FirstStage:
    """`wage_fit` is that of the wage process, if it was estimated: its moments and the model's values."""

    blocks: list[FirstStageEstimate] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    wage_fit: tuple[Moments, np.ndarray] | None = None

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([block.estimate.values for block in self.blocks])

    def fields(self, values: np.ndarray) -> dict[str, Any]:
        pieces = np.split(values, np.cumsum([len(block.estimate.values) for block in self.blocks]))
        return {
            k: v for block, x in zip(self.blocks, pieces, strict=False) for k, v in block.fields(x).items()
        }

    def delta(self, function: Callable[[dict[str, Any]], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """A vector function of the fields, and its standard errors by the delta method."""
        values, covariance = self.values, joint_covariance([block.estimate for block in self.blocks])
        here, *near = (function(self.fields(x)) for x in [values, *(values + _STEP * np.eye(len(values)))])
        jacobian = (np.array(near) - here).T / _STEP
        return here, np.sqrt(np.maximum(np.sum(jacobian @ covariance * jacobian, axis=1), 0))


def first_stage(
    panel: Panel,
    wages: Profile,
    hours: Profile,
    *,
    spells: bool,
    time_endowment: float,
    fix: Mapping[str, float],
) -> FirstStage:
    """Estimate what the columns allow. The rest keeps the defaults of `Parameters` and `Targets`."""
    stage = FirstStage([_smoothed("wage_profile", wages), _mean_hours(hours)])
    if not (wages.seen[0] and wages.seen[-1]):
        first, last = EXPERIENCE[np.flatnonzero(wages.seen)[[0, -1]]]
        stage.warnings.append(
            f"Wages are seen only from experience {first} to {last}, and their profile is held flat outside."
        )
    if panel.households == len(panel):
        stage.warnings.append("No household is seen twice, so the wage process is the paper's (Table 4).")
    else:
        _add_wage_process(stage, panel, wages, fix)

    if spells and "weeks_unemployed" in panel:
        _add_unemployment(stage, panel)
    elif spells:
        stage.warnings.append(
            "With no column weeks_unemployed, chi and lazy rest on the unemployment of PSID men in 1981-92."
        )

    wealth = np.full(len(panel), np.nan)
    if "wealth" in panel:
        wealth = panel["wealth"] / (time_endowment * mean_wage(panel, np.isfinite(wages.residuals)))
    v_alpha = stage.fields(stage.values).get("v_alpha", fix.get("v_alpha", 0.065))
    for block, default in (
        (
            initial_wealth(panel, wealth, wages.residuals, v_alpha),
            "initial wealth is that of PSID men in the 1980s",
        ),
        (
            retirement_wealth(panel, wealth),
            "beta matches the paper's wealth at retirement, 3.52 annualised wages",
        ),
    ):
        stage.blocks += [block] if block else []
        stage.notes += [] if block else [f"For want of data on wealth, {default}."]
    if "education" in panel and "retirement_wealth" in stage.fields(stage.values).keys() - fix.keys():
        stage.warnings += [_CUT_BY_EXPERIENCE] * bool(level_of(panel).max() < OBSERVED_YEARS)
    return stage


def _smoothed(name: str, measured: Profile) -> FirstStageEstimate:
    """A quartic through a profile, flat beyond the levels of experience that are seen."""
    ends = np.flatnonzero(measured.seen)[[0, -1]]
    basis = np.polynomial.legendre.legvander(np.interp(np.arange(len(EXPERIENCE)), ends, [-1, 1]), 4)
    root = np.sqrt(measured.counts * measured.seen)
    projection = np.linalg.pinv(basis[:OBSERVED_YEARS] * root[:, None]) * root
    return FirstStageEstimate(measured.estimate.mapped(projection), partial(linear_field, name, basis))


def _mean_hours(hours: Profile) -> FirstStageEstimate:
    mean = hours.estimate.mapped(hours.seen[None] / hours.seen.sum())
    return FirstStageEstimate(mean, partial(linear_field, "mean_log_hours", np.ones(1)))


def _wage_fields(space: ParameterSpace, x: np.ndarray) -> dict[str, Any]:
    p = space.unpack(x)
    profile = np.asarray(age_profile(p.eps_age, OBSERVED_YEARS))[FLAT_AT_THE_END]
    return {name: getattr(p, name) for name in WAGE_PROCESS} | {"v_eps_profile": profile}


def _add_wage_process(stage: FirstStage, panel: Panel, wages: Profile, fix: Mapping[str, float]) -> None:
    """Appendix E."""
    level = np.clip(level_of(panel), 0, OBSERVED_YEARS - 1)
    data = Autocovariances(panel, wages.residuals, level, OBSERVED_YEARS, None, "experience", 3, 25, False)
    problem = from_autocovariances(data, eps_age=4, weights="root-count")
    space = problem.space.bound({"rho": (0.0, 1.0)}).fix(
        {name: fix[name] for name in WAGE_PROCESS if name in fix}
    )
    search = minimise(problem := replace(problem, space=space), "gauss-newton", 300, None)
    optimum = MomentOptimum.of(problem, search)
    if search.status != CONVERGED or optimum.uncertainty.null_space.size:
        stage.warnings.append("The wage process is not determined by these data, and all else rests on it.")
    if bound := [p.name for p, held in zip(space.free, optimum.on_bound, strict=True) if held]:
        stage.warnings.append(f"On a bound in the wage process: {', '.join(bound)}.")

    stage.wage_fit = problem.moments, optimum.fitted
    influence = scipy.sparse.csr_array(data.influence(optimum.sensitivity))
    stage.blocks.append(
        FirstStageEstimate(
            Estimate(optimum.free, influence, np.eye(len(optimum.free))), partial(_wage_fields, space)
        )
    )


def _spell_fields(x: np.ndarray) -> dict[str, Any]:
    deviation = np.sqrt(max(x[1] - x[0] ** 2, 0))
    return {"spell_mean": x[0], "spell_sd": min(deviation, x[0], max(_LONGEST_SPELL - x[0], 0))}


def _add_unemployment(stage: FirstStage, panel: Panel) -> None:
    lost, spell = time_unemployed(panel), spell_lengths(panel)
    length = column_means(panel, np.c_[spell, spell**2])
    if _spell_fields(length.values)["spell_sd"] ** 2 < length.values[1] - length.values[0] ** 2 - 1e-9:
        stage.notes.append("Spells vary more than two equally likely lengths can, so spell_sd is cut to fit.")
    incidence = profile(panel, np.where(np.isfinite(lost), lost > 0, np.nan), "1")
    stage.blocks += [_smoothed("incidence", incidence), FirstStageEstimate(length, _spell_fields)]
