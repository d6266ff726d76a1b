"""Guvenen-Smith as a problem in indirect inference."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Literal

import equinox as eqx
import numpy as np

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.objectives.objective import Staged
from hetinc.estimation.problems.indirect import FirstStageInfluence, indirect_problem
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.recipes import recipe
from hetinc.estimation.problems.settings import (
    InferenceSettings,
    PlausibleRange,
    Reporting,
    Resampling,
    SearchSettings,
)
from hetinc.models.guvenen_smith.auxiliary import auxiliary
from hetinc.models.guvenen_smith.data import (
    AGE_GROUPS,
    about_lost_growth,
    observe,
    padded,
    with_other_effects,
)
from hetinc.models.guvenen_smith.derivatives import linearised
from hetinc.models.guvenen_smith.effects import Effects
from hetinc.models.guvenen_smith.model import ROUGH_PANELS, Inputs, draw_panels, moments
from hetinc.models.guvenen_smith.parameters import (
    ADMISSIBLE,
    FIRST_AGE,
    WORKING_YEARS,
    Grids,
    Parameters,
    require_admissible,
)
from hetinc.models.guvenen_smith.postestimation import review
from hetinc.models.guvenen_smith.presets import default_options, preset_named
from hetinc.models.guvenen_smith.simulation import MAX_AGENTS
from hetinc.models.guvenen_smith.space import idle, parameter_space, search_box
from hetinc.models.guvenen_smith.survey_pattern import SurveyPattern, observed_rows
from hetinc.models.guvenen_smith.synthetic import resimulate
from hetinc.models.guvenen_smith.wealth import ASSET_SHARE, WealthOver, without_asset_share
from hetinc.numerics.sizes import padded_size, require_size
from hetinc.runtime.devices import shard_agents
from hetinc.runtime.memory import require_memory

PAPER_WEALTH_RATIO = 1.08
_GIVEN_RATIO_ERROR = 0.05
_HEAVY_TAILS = 5.0
_HEADLINE = {
    "sigma_beta": "the spread of households' growth rates of income",
    "lam": "the part of that spread unknown at 25",
    "rho": "the persistence of shocks to income",
    "sigma_eta": "their size",
    "delta": "the discount factor",
    "psi": "how much lenders count on future earnings",
}
_BYTES_A_CELL, _BYTES_A_DRAW = 1500, 64
_PLAUSIBLE = (
    PlausibleRange(
        ("sigma_y",), 0.0, 0.8, "error in logs seldom has a standard deviation above 0.5", "income"
    ),
    PlausibleRange(
        ("sigma_c", "sigma_c0"),
        0.0,
        1.2,
        "error in logs seldom has a standard deviation above 0.5",
        "consumption",
    ),
)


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
) -> Problem:
    """Match the auxiliary regressions (22)-(23) and the median of wealth over income.

    Args:
        panel: `id`, `year`, `age`, `income` and `consumption` as levels or logs, and perhaps `wealth`.
        preset: a column of Table I or III; see `PRESETS`.
        age_groups: the edges of the groups; the default, (25, 39, 56), means 25-38 and 39-55.
        effects: what is removed from the logs: years, or five-year cohorts as in the paper and its presets.
        controls: a formula of what else to remove, such as `"size + C(race) + employed"`.
        hold_age: estimate the effects and controls beside a quartic in age, which is the default. The paper
            and its presets do not, and so take part of the growth with age out of the data.
        fill: unseen regressors take the household's mean rank, as in the paper and its presets, or its mean
            value. The default is the rank, unless income growth has heavy tails, which bias it.
        income_only: use (23) alone, and estimate only the income process.
        objective: the Gaussian objective (24)-(25), or the Wald form with optimal weights.
        transitory: whether households can tell the transitory shock from the others.
        wealth_ratio: the median to match; the default comes from `wealth`, or else is the paper's 1.08.
        wealth_over: divide wealth by `"labour"` income, the default, or by `"total"` income, as the paper and
            its presets do. Asset income comes from a column `asset_share`, or else is the bond's interest.
        wealth_weight: the ratio's weight beside the Gaussian objective per observation; 0 leaves it out.
        dispersion_weight: the weight on the log of the deviation of log income in each age group. The paper
            has 0, but its regressions alone say little about the level of inequality.
        bandwidth: of the smooth ranks, in logs, and of the smooth median, in years of income.
        panels: the number of simulated panels.
        grids: sizes by name; see `Grids`.
        precision: of the simulated lives. The solution and all sums stay in float64.
        capacity: the number of rows to compile for. The bootstrap sets it, so that it compiles only once.
    """
    column = preset_named(preset)
    defaults = default_options(preset)
    income_only = defaults.get("income_only", False) if income_only is None else income_only
    hold_age = defaults["hold_age"] if hold_age is None else hold_age
    effects = effects or defaults["effects"]
    wealth_over = wealth_over or defaults["wealth_over"]
    if not (0.002 <= bandwidth <= 1 and 0 <= wealth_weight < math.inf and math.isfinite(wealth_ratio or 0)):
        raise InputError(
            "bandwidth must be from 0.002 to 1, wealth_weight 0 or more, and wealth_ratio finite."
        )
    if not 0 <= dispersion_weight < math.inf:
        raise InputError(f"dispersion_weight must be 0 or more, not {dispersion_weight}.")
    require_size("capacity", capacity or 1, 1, MAX_AGENTS * WORKING_YEARS)
    for name in grids or {}:
        require_known("grid", name, [field.name for field in fields(Grids)])
    sizes, fixed = Grids(**(grids or {})), column.fixed | dict(fix or {})
    for name in {**fixed, **(start or {})}:
        require_known("parameter", name, ADMISSIBLE)
    require_admissible({**(start or {}), **fixed})
    for name, value in idle(fixed, income_only).items():
        fixed.setdefault(name, getattr(Parameters, name) if value is None else value)

    edges = defaults.get("age_groups", AGE_GROUPS) if age_groups is None else age_groups
    data = observe(
        panel,
        edges,
        income_only,
        effects,
        controls,
        hold_age=hold_age,
        wealth_over=wealth_over,
        bond_price=fixed.get("bond_price", Parameters.bond_price),
    )
    ages, households = data.seen.income.shape
    require_size("panels", panels, 1, MAX_AGENTS // households)
    slots = padded_size(households)
    needed = households * WORKING_YEARS * (_BYTES_A_CELL + _BYTES_A_DRAW * panels)
    require_memory(needed, "Guvenen-Smith's Jacobian", "Fit a random part of the households.")
    level = 0.0
    if not income_only:
        level = float(np.average(data.sample.consumption - data.sample.income, weights=data.seen.consumption))
    values = {"mu_c": level, "sigma_eps": 0.05} | fixed
    values.setdefault("lam", Parameters.lam * math.sqrt(1 - values.get("corr_alpha_beta", 0) ** 2))
    if "lam" in fixed:
        values.setdefault("corr_alpha_beta", 0.0)
    template = data.profile.applied(Parameters(transitory=transitory, **values))  # type: ignore[arg-type]

    notes = ["The income profile is a quadratic fitted to the data. Errors allow for it and for the effects."]
    warnings = about_lost_growth(data)
    if "log_income" in panel.residual:
        warnings.append("Income is a residual already. If its age profile is gone, delta and psi are wrong.")
    wealth, seen, given = wealth_weight > 0 and not income_only, padded(data.seen, slots), {}
    if wealth and (wealth_ratio is not None or not seen.wealth_ratio.any()):
        seen = seen._replace(wealth_ratio=seen.income)
        given = {0: (PAPER_WEALTH_RATIO if wealth_ratio is None else wealth_ratio, _GIVEN_RATIO_ERROR)}
        notes.append(f"The given wealth ratio is taken to have a standard error of {_GIVEN_RATIO_ERROR}.")
        if wealth_ratio is None:
            warnings.append(
                f"With no wealth column, the paper's median of wealth over income, {PAPER_WEALTH_RATIO}, "
                "is matched. It all but sets delta: give wealth_ratio for your own population."
            )
    if wealth and wealth_over == "total":
        measured = given or ASSET_SHARE in panel
        source = (
            "" if measured else f" With no column {ASSET_SHARE}, the data's wealth earns the bond's rate."
        )
        notes.append(f"Wealth is divided by labour and asset income together.{source}")
    heavy, rows = data.kurtosis > _HEAVY_TAILS, observed_rows(seen, data.groups, capacity)
    method = fill or defaults.get("fill", "mean" if heavy and preset is None else "rank")
    if heavy and fill is None and preset is None:
        notes.append(
            f"Growth has a kurtosis of {data.kurtosis:.0f}, which would bias the paper's fill by rank."
        )
    if heavy and method == "rank":
        warnings.append(
            f"Income growth has a kurtosis of {data.kurtosis:.0f}, against the model's 3. Filling by rank "
            "biases sigma_beta upwards, and its interval and rho's miss far too often. Compare with "
            "fill='mean', whose regressions depend on second moments alone."
        )
    form = data.spacing, method, income_only, wealth, dispersion_weight > 0, wealth_over
    design = SurveyPattern(seen, rows, np.array(level), np.array(bandwidth), *form)
    notes.append(
        f"Leads and lags go in {data.spacing}-year steps; unseen ones take the household's {method}."
    )
    years = data.first_age - FIRST_AGE + ages
    shocks = shard_agents(draw_panels(seed, panels, households, years, precision), axis=-1)
    inputs = Inputs(design, shocks, sizes, np.array(panels))
    one_panel = inputs._replace(panels=np.array(1))
    first_stage = FirstStageInfluence(
        data.influence,
        partial(data.profile.jacobian, one_panel),
        eqx.Partial(with_other_effects, padded(data.removed, slots)),
        in_data=2 * len(data.removed),
    )
    return indirect_problem(
        Staged(moments, linearised),
        parameter_space(template, fixed),
        inputs,
        auxiliary=auxiliary,
        data=(padded(data.sample, slots), design),
        households=households,
        slots=slots,
        labels=design.labels(data.group_names),
        panels=panels,
        objective=objective,
        extra_weights=[wealth_weight] * wealth + [dispersion_weight] * (design.dispersion * len(data.groups)),
        given=given,
        model="guvenen-smith",
        rough_inputs=inputs._replace(panels=np.array(min(panels, ROUGH_PANELS))),
        first_stage=first_stage,
        search=SearchSettings(
            coordinates=partial(search_box, defaults.get("lam_at_limit", False)), slow=True, kinked=True
        ),
        inference=InferenceSettings(default_errors="classical"),
        reporting=Reporting(
            plausible=_PLAUSIBLE,
            chosen={
                "age_groups": edges,
                "effects": effects,
                "hold_age": hold_age,
                "fill": method,
                "income_only": income_only,
                "wealth_over": wealth_over,
            },
            headline={name: text for name, text in _HEADLINE.items() if name not in fixed},
            review=partial(review, data),
            samples={"panel": data.panel},
            notes=notes,
            warnings=warnings,
        ),
        resampling=Resampling(
            sizes={"capacity": rows.cell.size, "fill": method},
            resimulate=partial(resimulate, without_asset_share(data.panel), data.age, sizes),
        ),
    )
