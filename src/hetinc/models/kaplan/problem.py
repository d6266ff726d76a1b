"""Kaplan's model as an estimation problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax
import numpy as np

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.postestimation.plausibility import shock_variances
from hetinc.estimation.problems.parameters import with_fields
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.recipes import recipe
from hetinc.estimation.problems.settings import (
    InferenceSettings,
    Reporting,
    Resampling,
    SearchSettings,
)
from hetinc.models.kaplan.calibration import CALIBRATED, PAPER_TARGETS
from hetinc.models.kaplan.checks import RANGES, check
from hetinc.models.kaplan.data import MOMENTS, DataMoments, measure, prepare, title
from hetinc.models.kaplan.first_stage import first_stage
from hetinc.models.kaplan.inputs import Inputs, statistics
from hetinc.models.kaplan.parameters import PAPER_GRIDS, TIME_ENDOWMENT, Grids, Parameters
from hetinc.models.kaplan.postestimation import ASSUMED, Review
from hetinc.models.kaplan.presets import Preset, published
from hetinc.models.kaplan.profiles import default_controls
from hetinc.models.kaplan.propagation import Propagation
from hetinc.models.kaplan.simulation import draw
from hetinc.models.kaplan.space import parameter_space, search_box
from hetinc.models.kaplan.synthetic import MAX_HOUSEHOLDS, as_arrays, resimulate
from hetinc.models.synthetic import with_values
from hetinc.numerics.sizes import require_size
from hetinc.runtime.devices import shard_agents
from hetinc.runtime.programs import brief_program

_HEADLINE = {
    "gamma": "relative risk aversion",
    "sigma": "the inverse of the Frisch elasticity",
    "borrowing_limit": "the least wealth allowed, in mean annualised wages",
    "chi": "how a spell of unemployment changes the distaste for work",
    "lazy": "how unemployment rises with the distaste for work",
}
_TOLERANCE = 1e-3  # 0.05 of a standard error, about the roughness that piecewise-linear policies leave
_draw = brief_program(draw)
_PLAUSIBLE = (
    shock_variances("v_mu_y", columns="wages"),
    shock_variances("v_mu_h", columns="hours"),
    shock_variances("v_mu_c", columns="consumption"),
)


@recipe
def problem(
    panel: Panel,
    *,
    survey: Panel | None = None,
    preset: str | None = None,
    moments: Sequence[str] | None = None,
    effects: Literal["year", "cohort", "raw"] | None = None,
    controls: str | None = None,
    time_endowment: float = TIME_ENDOWMENT,
    retirement_wealth: float | None = None,
    weight_replications: int | None = None,
    grids: Grids | Mapping[str, float] = PAPER_GRIDS,
    agents: int | None = None,
    precision: Literal["float64", "float32"] = "float64",
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] = (),
    seed: int = 0,
) -> Problem:
    """Fit the life-cycle profiles of hours and consumption, with diagonal weights by default.

    Args:
        panel: `id`, `year`, `experience` (or `age`, and years of `education`), `wage` and annual `hours`;
            `consumption` if there is no survey; `wealth`, `weeks_unemployed` and `race` if at hand.
        survey: a repeated cross-section with `consumption`, and wages and hours for the covariances.
        preset: a column of the paper. The default is `table2-1`, or `table1-3` if no one is ever unemployed.
        moments: the fields of `Profiles` to match, if not the preset's.
        effects: what to remove from the profiles, if not the preset's.
        controls: the first-stage regressors besides experience, as a formula.
        time_endowment: the most that one could work in a year, in the units of `hours`.
        retirement_wealth: the target for `beta`, in mean annualised wages, if not the panel's.
        weight_replications: take the weights from this many bootstrap samples, not from their limit.
        grids: the sizes of the grids.
        agents: simulate this many agents, in place of the exact distribution.
        precision: that of the solution and the simulation. Sums are always float64.
        fix, free: values to hold, and names to estimate that the preset holds; any scalar of `Parameters`.
        seed: for simulated agents and bootstrap weights, and for the figures.
    """
    fix, grids = dict(fix or {}), _as_grids(grids)
    never_unemployed = "weeks_unemployed" in panel and not np.any(panel["weeks_unemployed"] > 0)
    spec = published(preset or ("table1-3" if never_unemployed else None))
    spec = spec._replace(moments=_matched(spec, moments), effects=effects or spec.effects)
    for name in (*fix, *free):
        require_known("parameter", name, RANGES)
    if not (
        0 < time_endowment < np.inf
        and (retirement_wealth is None or 0 < retirement_wealth < grids.asset_range / 2)
    ):
        raise InputError(
            "time_endowment must be positive, and retirement_wealth too and well within the grid."
        )
    require_size("agents", 1_000 if agents is None else agents, 1_000, MAX_HOUSEHOLDS)
    require_size(
        "weight_replications", 20 if weight_replications is None else weight_replications, 20, 10_000
    )
    check(with_values(Parameters(), spec.values | fix))

    def measured_on(panel: Panel, survey: Panel | None) -> DataMoments:
        return measure(prepare(panel, survey), spec.moments, spec.effects, controls, time_endowment)

    measured = measured_on(panel, survey)
    hours, samples = measured.profiles["mean_h"], measured.samples
    given: dict[str, Any] = fix | (
        {} if retirement_wealth is None else {"retirement_wealth": retirement_wealth}
    )
    stage = first_stage(
        samples["panel"], measured.wages, hours, spells=spec.spells, time_endowment=time_endowment, fix=given
    )
    known = (
        spec.values | stage.fields(stage.values) | given | {"hours_weights": hours.seen / hours.seen.sum()}
    )
    targets = PAPER_TARGETS._replace(
        **{name: known.pop(name) for name in PAPER_TARGETS._fields if name in known}
    )
    template = as_arrays(with_fields(Parameters(), {"average_hours": np.exp(targets.mean_log_hours)} | known))

    grids = replace(grids, spells=grids.spells and bool(template.unemployment > 0))
    calibrated = tuple(name for name in CALIBRATED if name not in (*fix, *free))
    shocks = (
        None if agents is None else shard_agents(_draw(jax.random.key(seed), agents, template, grids=grids))
    )
    inputs = Inputs(as_arrays(targets), measured.base, shocks, grids, spec.moments, calibrated, precision)
    estimated = {*spec.estimated, *free} - set(fix)
    assumed = tuple(name for name in ASSUMED if name not in estimated)
    propagation = Propagation(measured, stage, inputs, frozenset(given), assumed)

    weights: Any = "diagonal"
    if weight_replications is not None:
        seeds = np.random.default_rng(seed).integers(2**32, size=weight_replications).tolist()
        draws = [
            measured_on(panel.resample(s), survey and _by_experience(samples["survey"], s)) for s in seeds
        ]
        values = np.ma.masked_invalid([again.values(spec.moments) for again in draws])
        weights = np.ma.filled(1 / values.var(axis=0, ddof=1), 0.0)

    notes = [
        f"Matched by experience: {', '.join(map(title, spec.moments))}.",
        f"Removed {controls or default_controls(samples['panel'], spec.effects)} from the panel's logs.",
        "Standard errors and the overidentification test allow for the first stage and the targets.",
    ]
    return Problem(
        statistics,
        parameter_space(template, spec, [*fix, *free]),
        measured.moments(spec.moments),
        inputs,
        weights=weights,
        model="kaplan",
        search=SearchSettings(
            coordinates=search_box,
            calibrated=calibrated,
            tolerance=_TOLERANCE,
            slow=True,
            kinked=True,
            oldest_checkpoint=2,
        ),
        inference=InferenceSettings(
            covariance=propagation.covariance,
            simulation_noise=0.0 if agents is None else float(np.mean(hours.counts[hours.seen])) / agents,
            default_errors="classical",
        ),
        reporting=Reporting(
            plausible=_PLAUSIBLE,
            review=Review(propagation, spec.effects, seed),
            headline={name: meaning for name, meaning in _HEADLINE.items() if name in estimated},
            chosen={"moments": spec.moments, "effects": spec.effects},
            samples=samples,
            notes=[*notes, *stage.notes],
            warnings=stage.warnings,
        ),
        resampling=Resampling(resimulate=partial(resimulate, samples, grids, time_endowment)),
    )


def _by_experience(survey: Panel, seed: int) -> Panel:
    """A bootstrap sample stratified by experience, which may be a column that a step has made."""
    return Panel(survey.frame).keep("experience == experience").resample(seed, "experience")


def _as_grids(grids: Grids | Mapping[str, Any]) -> Grids:
    if isinstance(grids, Grids):
        return grids
    if not isinstance(grids, Mapping):
        raise InputError(f"grids must be a Grids or a table of sizes, not {grids!r}.")
    for name in grids:
        require_known("grid", name, vars(PAPER_GRIDS))
    return Grids(**grids)


def _matched(spec: Preset, moments: Sequence[str] | None) -> tuple[str, ...]:
    for name in moments or ():
        require_known("moment", name, MOMENTS)
    return tuple(name for name in MOMENTS if name in (moments or spec.moments))
