"""What the data say before the model is solved: wages, unemployment, wealth and the calibration's targets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.minimum_distance import MomentOptimum
from hetinc.estimation.optimisers import CONVERGED
from hetinc.estimation.parameters import ParameterSpace
from hetinc.estimation.search import minimise
from hetinc.models.income_process.data import Autocovariances
from hetinc.models.income_process.model import age_profile
from hetinc.models.income_process.problem import from_autocovariances
from hetinc.models.kaplan.model import WEALTH_RANK
from hetinc.models.kaplan.parameters import EXPERIENCE, OBSERVED_YEARS
from hetinc.models.kaplan.profiles import Estimate, Profile, level_of, profile

WAGE_PROCESS = ("rho", "v_alpha", "v_eta", "v_eps")
WEEKS = 52
_ENOUGH_ROWS = 100
_YOUNG_LEVELS, _RETIREMENT_WINDOW = 3, 6
_LONGEST_SPELL = 0.9
_FLAT_AT_THE_END = np.minimum(np.arange(len(EXPERIENCE)), OBSERVED_YEARS - 1)


@dataclass(frozen=True, eq=False)
class Block:
    """An estimate, and the function from its values to fields of `Parameters` or `Targets`."""

    estimate: Estimate
    fields: Callable[[np.ndarray], dict[str, Any]]


@dataclass
class FirstStage:
    blocks: list[Block] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([block.estimate.values for block in self.blocks])

    def fields(self, values: np.ndarray) -> dict[str, Any]:
        pieces = np.split(values, np.cumsum([len(block.estimate.values) for block in self.blocks]))
        return {
            k: v for block, x in zip(self.blocks, pieces, strict=False) for k, v in block.fields(x).items()
        }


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
        wealth = panel["wealth"] / (time_endowment * _mean_wage(panel, np.isfinite(wages.residuals)))
    v_alpha = stage.fields(stage.values).get("v_alpha", fix.get("v_alpha", 0.065))
    for block, default in (
        (
            _initial_wealth(panel, wealth, wages.residuals, v_alpha),
            "initial wealth is that of PSID men in the 1980s",
        ),
        (
            _retirement_wealth(panel, wealth),
            "beta matches the paper's wealth at retirement, 3.52 annualised wages",
        ),
    ):
        stage.blocks += [block] if block else []
        stage.notes += [] if block else [f"For want of data on wealth, {default}."]
    return stage


def _linear_field(name: str, basis: np.ndarray, x: np.ndarray) -> dict[str, Any]:
    return {name: basis @ x}


def _smoothed(name: str, measured: Profile) -> Block:
    """A quartic through a profile, flat beyond the levels of experience that are seen."""
    ends = np.flatnonzero(measured.seen)[[0, -1]]
    basis = np.polynomial.legendre.legvander(np.interp(np.arange(len(EXPERIENCE)), ends, [-1, 1]), 4)
    root = np.sqrt(measured.counts * measured.seen)
    projection = np.linalg.pinv(basis[:OBSERVED_YEARS] * root[:, None]) * root
    return Block(measured.estimate.mapped(projection), partial(_linear_field, name, basis))


def _mean_hours(hours: Profile) -> Block:
    weights = hours.seen / hours.seen.sum()
    mean = hours.estimate.mapped(weights[None])
    if not np.log(0.1) < mean.values[0] < np.log(0.9):
        raise InputError(
            f"Typical hours are {np.exp(mean.values[0]):.3g} of the time endowment, which cannot be right. "
            "Give annual hours, not residuals, or set time_endowment to the most that one could work."
        )
    return Block(mean, partial(_linear_field, "mean_log_hours", np.ones(1)))


def _wage_fields(space: ParameterSpace, x: np.ndarray) -> dict[str, Any]:
    p = space.unpack(x)
    profile = np.asarray(age_profile(p.eps_age, OBSERVED_YEARS))[_FLAT_AT_THE_END]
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

    influence = scipy.sparse.csr_array(data.influence(optimum.sensitivity))
    stage.blocks.append(
        Block(Estimate(optimum.free, influence, np.eye(len(optimum.free))), partial(_wage_fields, space))
    )


def _spell_fields(x: np.ndarray) -> dict[str, Any]:
    deviation = np.sqrt(max(x[1] - x[0] ** 2, 0))
    return {"spell_mean": x[0], "spell_sd": min(deviation, x[0], max(_LONGEST_SPELL - x[0], 0))}


def _add_unemployment(stage: FirstStage, panel: Panel) -> None:
    level, lost = level_of(panel), panel["weeks_unemployed"] / WEEKS
    if np.any(lost < 0) or np.any(lost > 53 / WEEKS):
        raise InputError("weeks_unemployed must be from 0 to 53. Empty the cells that hold codes.")
    spell = (lost > 0) & (level >= 0) & (level < OBSERVED_YEARS)
    if spell.sum() < _ENOUGH_ROWS / 4:
        raise InputError(f"Only {spell.sum()} rows have any unemployment. Fit without it, as in table1-3.")

    length = _means(panel, np.where(spell[:, None], np.c_[lost, lost**2], np.nan))
    if _spell_fields(length.values)["spell_sd"] ** 2 < length.values[1] - length.values[0] ** 2 - 1e-9:
        stage.notes.append("Spells vary more than two equally likely lengths can, so spell_sd is cut to fit.")
    incidence = profile(panel, np.where(np.isfinite(lost), lost > 0, np.nan), "1")
    stage.blocks += [_smoothed("incidence", incidence), Block(length, _spell_fields)]


def _mean_wage(panel: Panel, used: np.ndarray) -> np.ndarray:
    """The mean hourly wage in each row's year, had every level of experience as many workers."""
    level, year = np.where(used, level_of(panel), 0), panel["year"] - panel.years[0]
    weight = used * panel.weight
    weight = weight / np.maximum(np.bincount(level, weight), 1e-300)[level]
    weight *= np.bincount(_FLAT_AT_THE_END)[level]
    total = np.bincount(year, weight)
    return (
        np.bincount(year, weight * np.where(used, panel["wage"], 0)) / np.where(total > 0, total, np.nan)
    )[year]


def _initial_wealth_fields(spread: float, x: np.ndarray) -> dict[str, Any]:
    debt, assets = (np.sqrt(max(x[i + 1] - x[i] ** 2, 0)) for i in (2, 4))
    return {
        "a0_share_debt": x[0],
        "a0_share_assets": min(x[1], 1 - x[0]),
        "a0_mean_log_debt": x[2],
        "a0_sd_log_debt": debt,
        "a0_mean_log_assets": x[4],
        "a0_sd_log_assets": assets,
        "a0_correlation": np.clip(x[6] / spread, -0.95, 0.95),
    }


def _initial_wealth(panel: Panel, wealth: np.ndarray, wage: np.ndarray, v_alpha: float) -> Block | None:
    """From experience 3 or, if that has too few rows, from up to experience 5 as in the paper."""
    level = level_of(panel)
    windows = [np.isfinite(wealth + wage) & (level <= last) for last in range(_YOUNG_LEVELS)]
    young = next((rows for rows in windows if rows.sum() >= _ENOUGH_ROWS), None)
    if young is None:
        return None
    size = np.log(np.where(young & (wealth != 0), np.abs(wealth), np.nan))
    ordered = np.sort(wealth[young])
    # Tied households share the mean of the normal scores that their ranks span.
    low, high = (np.searchsorted(ordered, wealth, side) / len(ordered) for side in ("left", "right"))
    heights = np.exp(-(scipy.special.ndtri([low, high]) ** 2) / 2) / np.sqrt(2 * np.pi)
    score = (heights[0] - heights[1]) / np.where(young, high - low, np.nan)
    tails = [np.where(side, size, np.nan) ** power for side in (wealth < 0, wealth > 0) for power in (1, 2)]
    columns = np.column_stack([wealth < 0, wealth > 0, *tails, score * wage])
    spread = np.sqrt(max(v_alpha, 1e-6)) * max(np.mean(score[young] ** 2), 1e-6)

    return Block(
        _means(panel, np.where(young[:, None], columns, np.nan)), partial(_initial_wealth_fields, spread)
    )


def _retirement_wealth(panel: Panel, wealth: np.ndarray) -> Block | None:
    """A quantile regression on experience near retirement, smoothed so that it has an influence function."""
    distance = level_of(panel) - len(EXPERIENCE)
    near = np.isfinite(wealth) & (np.abs(distance) <= _RETIREMENT_WINDOW)
    if near.sum() < _ENOUGH_ROWS or np.ptp(distance[near]) < 3 or np.quantile(wealth[near], WEALTH_RANK) <= 0:
        return None
    x, y = np.c_[np.ones(len(panel)), distance], np.where(near, wealth, 0)
    weight, start = near * panel.weight / panel.weight[near].sum(), np.quantile(y[near], WEALTH_RANK)
    bandwidth = start / 4 * near.sum() ** -0.2

    def scores(line: np.ndarray) -> np.ndarray:
        return x * (weight * (WEALTH_RANK - scipy.special.expit((x @ line - y) / bandwidth)))[:, None]

    def loss(line: np.ndarray) -> float:
        gap = y - x @ line
        return weight @ (WEALTH_RANK * gap + bandwidth * np.logaddexp(0, -gap / bandwidth))

    line = scipy.optimize.minimize(loss, [start, 0], jac=lambda line: -scores(line).sum(0), tol=1e-10).x
    below = scipy.special.expit((x @ line - y) / bandwidth)
    curvature = x.T @ (x * (weight * below * (1 - below) / bandwidth)[:, None])
    estimate = Estimate.of_rows(line[:1], panel, scores(line), np.linalg.inv(curvature)[:, :1])
    return Block(estimate, partial(_linear_field, "retirement_wealth", np.ones(1)))


def _means(panel: Panel, columns: np.ndarray) -> Estimate:
    """The mean of each column over the rows that have it; zero if none has."""
    weight = np.isfinite(columns) * panel.weight[:, None]
    weight, columns = weight / np.maximum(weight.sum(0), 1e-300), np.nan_to_num(columns)
    means = np.sum(weight * columns, axis=0)
    return Estimate.of_rows(means, panel, weight * (columns - means), np.eye(len(means)))
