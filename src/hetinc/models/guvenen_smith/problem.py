"""Set up the Guvenen-Smith model as a problem in indirect inference.

This is the wiring: it checks the options, prepares the data (data.py), draws the simulated panels' shocks
(model.py), and hands them with the auxiliary model (auxiliary.py) to the general `indirect_problem`.

The *auxiliary model* is the set of regressions that are run alike on real and simulated panels. A *cell* is
one household at one age.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Literal

import equinox as eqx
import numpy as np

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.objectives.objective import StagedStatistics
from hetinc.estimation.problems.indirect import FirstStageInfluence, KnownMoment, indirect_problem
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.recipes import recipe
from hetinc.estimation.problems.settings import (
    InferenceSettings,
    PlausibleRange,
    Reporting,
    Resampling,
    SearchSettings,
)
from hetinc.models.guvenen_smith.auxiliary import estimate_auxiliary
from hetinc.models.guvenen_smith.data import PreparedData, pad_households, prepare_data, with_effect_errors
from hetinc.models.guvenen_smith.data_checks import (
    GIVEN_RATIO_STD_ERROR,
    HEAVY_TAILS,
    PAPER_WEALTH_RATIO,
    problem_notes,
    problem_warnings,
)
from hetinc.models.guvenen_smith.derivatives import moments_and_jacobian, moments_and_rough_jacobian
from hetinc.models.guvenen_smith.effects import Effects
from hetinc.models.guvenen_smith.model import FEW_PANELS, Inputs, draw_panels, moments
from hetinc.models.guvenen_smith.parameters import (
    ADMISSIBLE,
    FIRST_AGE,
    WORKING_YEARS,
    Grids,
    Parameters,
    require_admissible,
)
from hetinc.models.guvenen_smith.postestimation import add_postestimation
from hetinc.models.guvenen_smith.presets import default_options, preset_named
from hetinc.models.guvenen_smith.simulation import MAX_AGENTS
from hetinc.models.guvenen_smith.space import parameter_space, search_box, with_unidentified_fixed
from hetinc.models.guvenen_smith.survey_pattern import SurveyPattern, SurveySample, chunk_cells
from hetinc.models.guvenen_smith.synthetic import resimulate
from hetinc.models.guvenen_smith.wealth import WealthOver, without_asset_share
from hetinc.numerics.sizes import padded_size, require_size
from hetinc.runtime.devices import shard_agents
from hetinc.runtime.memory import require_memory

_HEADLINE = {
    "sigma_beta": "the standard deviation of income growth rates",
    "lam": "the share of that which is unknown at 25",
    "rho": "the persistence of shocks to income",
    "sigma_eta": "the standard deviation of those shocks",
    "delta": "the discount factor",
    "psi": "how much lenders count on future earnings",
}
_USUAL_ERROR = "error in logs seldom has a standard deviation above 0.5"
_PLAUSIBLE = (
    PlausibleRange(("sigma_y",), lowest=0.0, highest=0.8, usual=_USUAL_ERROR, columns="income"),
    PlausibleRange(
        ("sigma_c", "sigma_c0"), lowest=0.0, highest=1.2, usual=_USUAL_ERROR, columns="consumption"
    ),
)
_START_SIGMA_EPS = 0.05  # the paper's estimate, 0.004, is next to the bound
# The memory that one household needs in one year: for the Jacobian, and for each simulated panel's draws.
_JACOBIAN_BYTES = 1500
_DRAW_BYTES = 64


@recipe
def problem(
    panel: Panel,
    *,
    preset: str | None = None,
    age_groups: Sequence[int] | None = None,
    effects: Effects | None = None,
    controls: str | None = None,
    hold_age: bool | None = None,
    fill: Literal["rank", "mean"] | None = None,
    income_only: bool | None = None,
    objective: Literal["gaussian", "wald"] = "gaussian",
    transitory: Literal["unseen", "seen"] = "unseen",
    wealth_ratio: float | None = None,
    wealth_over: WealthOver | None = None,
    wealth_weight: float = 10.0,
    dispersion_weight: float = 0.05,
    bandwidth: float = 0.05,
    panels: int = 10,
    grids: Mapping[str, int] | None = None,
    precision: Literal["float64", "float32"] = "float64",
    capacity: int | None = None,
    fix: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    seed: int = 0,
    _rough_covariance: np.ndarray | None = None,
) -> Problem:
    """Estimate income risk, and how much of their income growth households know, by indirect inference.

    The model is that of Guvenen and Smith (2010): see `Parameters`. A first stage removes year or cohort
    effects from log income y and log consumption c, and estimates the age profile of income. Then two
    auxiliary regressions, the paper's (23) and (22), are run in each age group::

        y[t] on y[t-1], y[t+1], y[t-2], y[t+2], and the mean and growth of earlier and of later y;
        c[t] on all of those, y[t], c[t-1], c[t+1], c[t-2] and c[t+2].

    The same regressions are run on panels simulated from the model, with the data's size and missing cells.
    The estimates are the parameters that bring the two sets of coefficients and residual standard deviations
    closest, along with the median of wealth over income and the dispersion of income. Standard errors allow
    for the noise of simulation and of the first stage.

    Args:
        panel: the data, with `id`, `year`, `age`, and `income` and `consumption` as levels or logs. It may
            also have `wealth`, `asset_share` and `weight`. Leave the age profile in the data.
        preset: a column of the paper's Table I or III, from `PRESETS`. It sets that column's fixed values and
            the paper's treatment of the data. An option that you give overrides it.
        age_groups: the edges of the age groups. The default, (25, 39, 56), means 25-38 and 39-55. Rows of
            other ages are used only in the first stage.
        effects: the dummies whose effects are removed from the logs. The default is years. The paper and its
            presets use five-year birth cohorts.
        controls: a formula of what else to remove, such as `"size + C(race) + employed"`.
        hold_age: whether to estimate the effects and controls jointly with a quartic in age, which is the
            default. The paper and its presets do not, and so remove part of the growth with age.
        fill: how a missing lead or lag is filled in. With `"rank"`, as in the paper, it is that age's
            quantile at the household's mean rank. With `"mean"` it is the household's mean. The default is
            the rank, unless there is no preset and income growth has a kurtosis above 5, which would bias it.
        income_only: whether to use the income regression alone, and estimate only the income process.
        objective: `"gaussian"` minimises the Gaussian log-likelihood that the data lose under the model's
            regression estimates, as in the paper's (24)-(25). `"wald"` minimises the squared gap between the
            two sets of estimates, weighted by the inverse of their covariance, as in optimal GMM.
        transitory: `"seen"` if households can tell the transitory shock from the rest of income.
        wealth_ratio: the median of wealth over income to match. The default is that of the column `wealth`
            or, if there is none, the paper's 1.08.
        wealth_over: divide wealth by `"labour"` income, the default, or by `"total"` income, as the paper and
            its presets do. Asset income comes from a column `asset_share`, or else is the bond's interest.
        wealth_weight: the weight on the squared gap in that median, beside the Gaussian objective per
            observation. With 0, wealth is not matched.
        dispersion_weight: the weight on the squared gap in the log of the standard deviation of log income,
            in each age group. The paper has 0, but its regressions say little about the level of inequality.
        bandwidth: how far ranks (in logs) and the median (in years of income) are smoothed, so that they can
            be differentiated. It must be from 0.002 to 1.
        panels: the number of simulated panels. Simulation adds a share 1 / panels to the estimates' variance.
        grids: sizes for the solver by name, such as `{"cash": 64}`; see `Grids`.
        precision: the floating-point type of the simulated lives. The solution and all sums stay in float64.
        capacity: the number of rows to compile for. You need not set it: the bootstrap does, so that all of
            its samples share one compiled program.

    Returns:
        `fit` returns a `Result`, and `problem` the `Problem` that `hetinc.estimate` turns into it. Among the
        result's `tables` are `"auxiliary model"`, which sets the regressions in the data beside the model's,
        and, unless `income_only`, `"rise in inequality"` and `"borrowing"`.

    Raises:
        InputError: if an option is not valid, a column is missing, or the usable rows are too few.

    Example:
        >>> gs = hetinc.guvenen_smith
        >>> panel = gs.simulate_panel(households=1500, seed=1)
        >>> coarse = {"slope": 5, "persistent": 5, "cash": 16, "nodes": 3}
        >>> result = gs.fit(panel, panels=2, grids=coarse)
        >>> result.converged
        True
    """
    preset_fixed = preset_named(preset).fixed
    defaults = default_options(preset)
    edges = defaults.age_groups if age_groups is None else age_groups
    income_only = defaults.income_only if income_only is None else income_only
    hold_age = defaults.hold_age if hold_age is None else hold_age
    effects = effects or defaults.effects
    wealth_over = wealth_over or defaults.wealth_over
    _require_valid_numbers(bandwidth, wealth_weight, wealth_ratio, dispersion_weight, capacity)
    grid_sizes = _grids_from(grids or {})
    fixed = preset_fixed | dict(fix or {})
    _require_valid_values(fixed, start or {})
    fixed = with_unidentified_fixed(fixed, income_only)

    data = prepare_data(
        panel,
        edges,
        income_only,
        effects,
        controls,
        hold_age=hold_age,
        wealth_over=wealth_over,
        bond_price=fixed.get("bond_price", Parameters.bond_price),
    )
    ages, households = data.weights.income.shape
    _require_room_to_simulate(households, panels)
    padded_households = padded_size(households)
    consumption_level = 0.0 if income_only else _mean_log_consumption_over_income(data)
    template = data.profile.applied_to(_starting_parameters(fixed, consumption_level, transitory))

    # The extra moments: the median of wealth over income comes first, then each group's dispersion.
    weights = pad_households(data.weights, padded_households)
    matches_wealth = wealth_weight > 0 and not income_only
    ratio_is_given = matches_wealth and (wealth_ratio is not None or not weights.wealth_ratio.any())
    extra_weights = []
    known_moments = {}
    if matches_wealth:
        extra_weights.append(wealth_weight)
    if dispersion_weight > 0:
        extra_weights += [dispersion_weight for _ in data.groups]
    if ratio_is_given:
        weights = weights._replace(wealth_ratio=weights.income)  # the model's median is over all the cells
        ratio = PAPER_WEALTH_RATIO if wealth_ratio is None else wealth_ratio
        # This value and standard error stand in for the data's first extra moment.
        known_moments[0] = KnownMoment(ratio, GIVEN_RATIO_STD_ERROR)

    fill = fill or defaults.fill
    fill_is_automatic = fill is None
    if fill is None:
        fill = "mean" if data.growth_kurtosis > HEAVY_TAILS else "rank"
    pattern = SurveyPattern(
        weights=weights,
        cells=chunk_cells(weights, data.groups, capacity),
        consumption_level=np.array(consumption_level),
        bandwidth=np.array(bandwidth),
        spacing=data.spacing,
        fill=fill,
        income_only=income_only,
        matches_wealth=matches_wealth,
        matches_dispersion=dispersion_weight > 0,
        wealth_over=wealth_over,
    )
    simulated_years = data.first_age - FIRST_AGE + ages  # from 25 to the oldest age that is matched
    shocks = shard_agents(draw_panels(seed, panels, households, simulated_years, precision), axis=-1)
    inputs = Inputs(pattern, shocks, grid_sizes, np.array(panels))

    reporting = Reporting(
        plausible=_PLAUSIBLE,
        chosen={
            "age_groups": edges,
            "effects": effects,
            "hold_age": hold_age,
            "fill": fill,
            "income_only": income_only,
            "wealth_over": wealth_over,
        },
        headline={name: text for name, text in _HEADLINE.items() if name not in fixed},
        review=partial(add_postestimation, data),
        samples={"panel": data.panel},
        notes=problem_notes(
            panel, data, pattern, ratio_is_given=ratio_is_given, fill_is_automatic=fill_is_automatic
        ),
        warnings=problem_warnings(
            panel, data, pattern, uses_papers_ratio=ratio_is_given and wealth_ratio is None
        ),
    )
    built = indirect_problem(
        StagedStatistics(moments, moments_and_jacobian, roughly_linearised=moments_and_rough_jacobian),
        parameter_space(template, fixed),
        inputs,
        auxiliary=estimate_auxiliary,
        data=SurveySample(pad_households(data.values, padded_households), pattern),
        households=households,
        padded_households=padded_households,
        labels=pattern.labels(data.group_names),
        panels=panels,
        objective=objective,
        extra_weights=extra_weights,
        known_moments=known_moments,
        model="guvenen-smith",
        warm_up_inputs=inputs._replace(panels=np.array(min(panels, FEW_PANELS))),
        first_stage=_first_stage(data, inputs, padded_households),
        rough_covariance=_rough_covariance,
        search=SearchSettings(coordinates=partial(search_box, defaults.lam_at_limit), slow=True, kinked=True),
        inference=InferenceSettings(default_errors="classical"),
        reporting=reporting,
        resampling=Resampling(
            sizes={"capacity": pattern.cells.position.size, "fill": fill},
            resimulate=partial(resimulate, without_asset_share(data.panel), data.age, grid_sizes),
        ),
    )
    if objective == "wald":  # its weights come from the covariance, so each resample needs its own
        return built
    return built.changed(shortcuts={"_rough_covariance": built.moments.covariance})


def _require_valid_numbers(
    bandwidth: float,
    wealth_weight: float,
    wealth_ratio: float | None,
    dispersion_weight: float,
    capacity: int | None,
) -> None:
    """Refuse a numerical option that is out of its range."""
    if not (0.002 <= bandwidth <= 1 and 0 <= wealth_weight < math.inf and math.isfinite(wealth_ratio or 0)):
        raise InputError(
            "bandwidth must be from 0.002 to 1, wealth_weight 0 or more, and wealth_ratio finite."
        )
    if not 0 <= dispersion_weight < math.inf:
        raise InputError(f"dispersion_weight must be 0 or more, not {dispersion_weight}.")
    require_size("capacity", capacity or 1, 1, MAX_AGENTS * WORKING_YEARS)


def _grids_from(sizes: Mapping[str, int]) -> Grids:
    """Build `Grids` from the user's sizes, refusing a name that it does not have."""
    for name in sizes:
        require_known("grid", name, [field.name for field in fields(Grids)])
    return Grids(**sizes)


def _require_valid_values(fixed: Mapping[str, float], start: Mapping[str, float]) -> None:
    """Refuse a fixed or starting value whose name is unknown, or which is out of its range."""
    for name in {**fixed, **start}:
        require_known("parameter", name, ADMISSIBLE)
    require_admissible({**start, **fixed})


def _require_room_to_simulate(households: int, panels: int) -> None:
    """Refuse more simulated households than the limit allows, or than fit in memory."""
    require_size("panels", panels, 1, MAX_AGENTS // households)
    needed = households * WORKING_YEARS * (_JACOBIAN_BYTES + _DRAW_BYTES * panels)
    require_memory(needed, "Guvenen-Smith's Jacobian", "Fit a random part of the households.")


def _mean_log_consumption_over_income(data: PreparedData) -> float:
    """Average log consumption less log income, over the cells that have both."""
    return float(np.average(data.values.consumption - data.values.income, weights=data.weights.consumption))


def _starting_parameters(fixed: Mapping[str, float], consumption_level: float, transitory: str) -> Parameters:
    """Give the default start: the paper's estimates, with mu_c from the data and the `fixed` values set.

    mu_c is the mean error in measured log consumption, so it starts at the data's `consumption_level`.
    """
    values = {"mu_c": consumption_level, "sigma_eps": _START_SIGMA_EPS, **fixed}
    # Whichever of lam and the correlation is fixed, the other starts where lam^2 + corr^2 <= 1.
    values.setdefault("lam", float(Parameters.lam) * math.sqrt(1 - values.get("corr_alpha_beta", 0) ** 2))
    if "lam" in fixed:
        values.setdefault("corr_alpha_beta", 0.0)
    return Parameters(transitory=transitory, **values)  # type: ignore[arg-type]


def _first_stage(data: PreparedData, inputs: Inputs, padded_households: int) -> FirstStageInfluence:
    """Describe how errors in the income profile reach the model, and those in the effects reach the data."""
    one_panel = inputs._replace(panels=np.array(1))  # enough for a derivative
    effect_matrices = pad_households(data.effect_matrices, padded_households)
    return FirstStageInfluence(
        influence=data.first_stage_influence,
        model_jacobian=partial(data.profile.moments_jacobian, one_panel),
        with_effect_errors=eqx.Partial(with_effect_errors, effect_matrices),
        removed_effects=2 * len(effect_matrices),  # each has a coefficient in income and one in consumption
    )
