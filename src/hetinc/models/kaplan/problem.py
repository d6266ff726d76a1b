"""Join the data's moments, the first stage and the model in an estimation `Problem`.

The estimator is GMM with the calibration inside it. `data` measures the moments, `first_stage` estimates what
is taken as given, `inputs` gives the model's moments, and `postestimation` finishes the result.

The calibration chooses the discount factor `beta` and the mean disutility of work `mean_phi`. A *profile* is
a moment at each year of experience, and a *preset* is the specification of one column of the paper's tables.

`hetinc.kaplan.fit` calls `problem` and then solves what it returns, and the two share a docstring. The
decorator `recipe` records the samples and options, so that the bootstrap can build the problem again.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax
import numpy as np

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.objectives.weights import Weights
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
from hetinc.messages import Message
from hetinc.models.kaplan.calibration import CALIBRATED, PAPER_TARGETS, Targets
from hetinc.models.kaplan.checks import RANGES, check
from hetinc.models.kaplan.data import (
    MOMENTS,
    DataMoments,
    measure_data_moments,
    moment_title,
    prepare_samples,
)
from hetinc.models.kaplan.first_stage import estimate_first_stage
from hetinc.models.kaplan.inputs import Inputs, statistics
from hetinc.models.kaplan.parameters import PAPER_GRIDS, TIME_ENDOWMENT, Grids, Parameters, as_float_arrays
from hetinc.models.kaplan.postestimation import ASSUMPTION_CHANGES, Postestimation
from hetinc.models.kaplan.presets import DEFAULT_PRESET, DEFAULT_WITHOUT_UNEMPLOYMENT, Preset, published
from hetinc.models.kaplan.profiles import Effects, Profile, default_controls
from hetinc.models.kaplan.propagation import ErrorPropagation
from hetinc.models.kaplan.simulation import draw
from hetinc.models.kaplan.space import parameter_space, search_box
from hetinc.models.kaplan.synthetic import MAX_HOUSEHOLDS, resimulate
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
_PLAUSIBLE = (
    shock_variances("v_mu_y", columns="wages"),
    shock_variances("v_mu_h", columns="hours"),
    shock_variances("v_mu_c", columns="consumption"),
)
# The search stops at a gain in the objective below this. It is about 0.05 of a standard error, which is the
# roughness that piecewise-linear policies leave.
_TOLERANCE = 1e-3
# A replication also takes the step whose gain it has found to be so small, and so can stop sooner.
_BOOTSTRAP_TOLERANCE = 0.025

_compiled_draw = brief_program(draw)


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
    _in_bootstrap: bool = False,
) -> Problem:
    """Estimate the model of Kaplan (2012) by GMM, from life-cycle profiles of hours and consumption.

    The moments are means, variances and perhaps covariances of logs, at each year of experience from 3 to 38.
    By default each is weighted by the inverse of its variance. The estimation has three parts.

    1. A first stage estimates the wage process, unemployment and initial wealth from the panel.
    2. At every trial of the parameters, `beta` is calibrated to the 75th percentile of wealth at retirement,
       and `mean_phi` to mean log hours.
    3. The search is over risk aversion, the Frisch elasticity, the borrowing limit and whatever else the
       preset estimates. The standard errors allow for the first two parts.

    Args:
        panel: the columns `id`, `year`, `wage`, annual `hours`, and `experience` or `age`. It needs
            `consumption` unless there is a survey. `wealth`, `weeks_unemployed`, years of `education` and
            `race` are used if present. Give the variables themselves, and not residuals.
        survey: a separate repeated cross-section with `consumption`, such as the CEX. It gives every moment
            that involves consumption, so it needs wages and hours too if covariances are matched.
        preset: a column of one of the paper's tables, which sets the moments, the effects and the parameters
            to estimate. The default is `table2-1`, or `table1-3` if `weeks_unemployed` is never positive.
        moments: the profiles to match, if not the preset's. Choose from `mean_c`, `mean_h`, `var_c`, `var_h`,
            `cov_wh`, `cov_ch` and `cov_wc`, where c, h and w are log consumption, hours and wages.
        effects: whether to remove year effects, cohort effects or neither from the profiles, if not as the
            preset does.
        controls: a formula for the regressors, besides experience, that are removed from the logs. By default
            they are the effects interacted with four groups of education, and race.
        time_endowment: the most that one could work in a year, in the units of `hours`.
        retirement_wealth: the target for `beta`, in place of the panel's. Its unit is the mean annualised
            wage, which is the mean hourly wage times `time_endowment`.
        weight_replications: estimate the variances behind the weights from this many bootstrap samples, as
            the paper does. By default they come from the formula for clustered errors.
        grids: the number of points for each state variable, as a `Grids` or a table of its fields.
        agents: simulate this many households for the model's moments. By default the whole distribution is
            iterated, which has no sampling noise.
        precision: the floating-point type of the solution and the simulation. Sums are always float64.
        fix: scalar parameters and the values at which to hold them, even if they would be estimated or
            calibrated.
        free: scalar parameters to estimate, which the preset would hold or calibrate.
        seed: for simulated households, for bootstrap weights and for the figures.

    Returns:
        From `fit`, a `Result` with the estimates, their standard errors, the overidentification test and the
        paper's simpler version of it, the table `"first stage"` and the paper's figures. From `problem`, the
        `Problem` that `fit` would solve.

    Raises:
        InputError: if a column is missing, an option is out of range, or the data cannot tell experience
            from the controls.

    Example:
        >>> small = hetinc.kaplan.Grids(assets=16, phi=2, fixed=3, persistent=5, transitory=3)
        >>> panel = hetinc.kaplan.simulate_panel(households=5_000, grids=small)
        >>> hetinc.kaplan.fit(panel, grids=small).converged
        True
    """
    fix = dict(fix or {})
    grids = _as_grids(grids)
    spec = _specification(panel, preset, moments, effects)
    for name in (*fix, *free):
        require_known("parameter", name, RANGES)
    _check_sizes(time_endowment, retirement_wealth, grids, agents, weight_replications)
    check(with_values(Parameters(), spec.values | fix))

    def measure(panel: Panel, survey: Panel | None) -> DataMoments:
        samples = prepare_samples(panel, survey)
        return measure_data_moments(
            samples, spec.moments, spec.effects, controls, time_endowment, needed_only=_in_bootstrap
        )

    data_moments = measure(panel, survey)
    samples = data_moments.samples
    hours = data_moments.profiles["mean_h"]
    set_by_user = dict(fix)
    if retirement_wealth is not None:
        set_by_user["retirement_wealth"] = retirement_wealth
    first_stage = estimate_first_stage(
        samples["panel"],
        data_moments.mean_wages,
        hours,
        spells=spec.spells,
        time_endowment=time_endowment,
        fix=set_by_user,
    )
    # The user's values overrule the first stage's, which overrule the preset's.
    # The template has a value for every parameter, and the search replaces those that it estimates.
    template, targets = _parameters_and_targets({**spec.values, **first_stage.fields, **set_by_user}, hours)

    # `spells` says whether the model has unemployment. Without it, that part of the grid is dropped.
    grids = replace(grids, spells=grids.spells and bool(template.unemployment > 0))
    calibrated = tuple(name for name in CALIBRATED if name not in (*fix, *free))
    shocks = None
    simulation_noise = 0.0
    if agents is not None:
        shocks = shard_agents(_compiled_draw(jax.random.key(seed), agents, template, grids=grids))
        # The variance of a simulated moment, over that of the data's, is the data's rows over the agents.
        simulation_noise = float(np.mean(hours.counts[hours.has_enough_rows])) / agents
    inputs = Inputs(
        targets, data_moments.consumption_weights, shocks, grids, spec.moments, calibrated, precision
    )
    estimated = {*spec.estimated, *free} - set(fix)
    # The result reports how the estimates depend on these parameters, which are held at assumed values.
    assumed = tuple(name for name in ASSUMPTION_CHANGES if name not in estimated)
    propagation = ErrorPropagation(data_moments, first_stage, inputs, frozenset(set_by_user), assumed)

    weights: Weights = "diagonal"
    if weight_replications is not None:
        weights = _bootstrap_weights(
            measure, panel, samples.get("survey"), spec.moments, weight_replications, seed
        )

    notes = _method_notes(spec.moments, controls or default_controls(samples["panel"], spec.effects))
    return Problem(
        statistics,
        parameter_space(template, spec, [*fix, *free]),
        data_moments.moments(spec.moments),
        inputs,
        weights=weights,
        model="kaplan",
        search=SearchSettings(
            coordinates=search_box,  # a change of variables in which the moments are nearly linear
            calibrated=calibrated,
            tolerance=_BOOTSTRAP_TOLERANCE if _in_bootstrap else _TOLERANCE,
            slow=True,  # so it shows its progress, and can save a checkpoint after each step
            kinked=True,  # the derivatives jump a little, since policies are piecewise linear
            oldest_checkpoint=2,  # a checkpoint in an older format gives only starting values
        ),
        inference=InferenceSettings(
            covariance=propagation.covariance,
            simulation_noise=simulation_noise,
            default_errors="classical",  # GMM's sandwich, which takes the model to be true
        ),
        reporting=Reporting(
            plausible=_PLAUSIBLE,
            # `review` adds to the finished result, and `chosen` records options that had no fixed default.
            review=Postestimation(propagation, spec.effects, seed),
            headline={name: meaning for name, meaning in _HEADLINE.items() if name in estimated},
            chosen={"moments": spec.moments, "effects": spec.effects},
            samples=samples,
            notes=[*notes, *first_stage.notes],
            warnings=first_stage.warnings,
        ),
        resampling=Resampling(
            resimulate=partial(resimulate, samples, grids, time_endowment), shortcuts={"_in_bootstrap": True}
        ),
    )


def _as_grids(grids: Grids | Mapping[str, Any]) -> Grids:
    """The option `grids` as a `Grids`. A specification file or the command line gives a table of sizes."""
    if isinstance(grids, Grids):
        return grids
    if not isinstance(grids, Mapping):
        raise InputError(f"grids must be a Grids or a table of sizes, not {grids!r}.")
    for name in grids:
        require_known("grid", name, vars(PAPER_GRIDS))
    return Grids(**grids)


def _specification(
    panel: Panel, preset: str | None, moments: Sequence[str] | None, effects: Effects | None
) -> Preset:
    """The named preset, or the default for this panel, with any `moments` and `effects` of the user's.

    The moments are put in the order of `MOMENTS`, whatever order they came in.
    """
    never_unemployed = "weeks_unemployed" in panel and not np.any(panel["weeks_unemployed"] > 0)
    default = DEFAULT_WITHOUT_UNEMPLOYMENT if never_unemployed else DEFAULT_PRESET
    spec = published(preset or default)
    for name in moments or ():
        require_known("moment", name, MOMENTS)
    matched = tuple(name for name in MOMENTS if name in (moments or spec.moments))
    return spec._replace(moments=matched, effects=effects or spec.effects)


def _check_sizes(
    time_endowment: float,
    retirement_wealth: float | None,
    grids: Grids,
    agents: int | None,
    weight_replications: int | None,
) -> None:
    """Raise an `InputError` if one of these numerical options is out of range."""
    target_fits_grid = retirement_wealth is None or 0 < retirement_wealth < grids.asset_range / 2
    if not (0 < time_endowment < np.inf and target_fits_grid):
        raise InputError(
            "time_endowment must be positive, and retirement_wealth too and well within the grid."
        )
    if agents is not None:
        require_size("agents", agents, 1_000, MAX_HOUSEHOLDS)
    if weight_replications is not None:
        require_size("weight_replications", weight_replications, 20, 10_000)


def _parameters_and_targets(values: Mapping[str, Any], hours: Profile) -> tuple[Parameters, Targets]:
    """Sort named `values` into `Parameters` and `Targets`, whose other fields keep their defaults.

    The target for hours averages over the years of experience in which the profile of `hours` has data.
    Pensions are based on those same mean hours, unless `average_hours` is among the values.
    """
    of_targets = {name: value for name, value in values.items() if name in Targets._fields}
    of_parameters = {name: value for name, value in values.items() if name not in of_targets}
    hours_weights = hours.has_enough_rows / hours.has_enough_rows.sum()
    targets = PAPER_TARGETS._replace(**of_targets, hours_weights=hours_weights)
    parameters = with_fields(Parameters(), {"average_hours": np.exp(targets.mean_log_hours)} | of_parameters)
    return as_float_arrays(parameters), as_float_arrays(targets)


def _bootstrap_weights(
    measure: Callable[[Panel, Panel | None], DataMoments],
    panel: Panel,
    survey: Panel | None,
    moments: Sequence[str],
    replications: int,
    seed: int,
) -> np.ndarray:
    """The inverse of each moment's variance over bootstrap samples, or zero if it could not be measured.

    The panel is resampled by household. The survey, which must have a column of experience, is resampled
    within each year of it.
    """
    draws = []
    for own_seed in np.random.default_rng(seed).integers(2**32, size=replications).tolist():
        panel_draw = panel.resample(own_seed)
        survey_draw = None if survey is None else _resample_by_experience(survey, own_seed)
        draws.append(measure(panel_draw, survey_draw).values(moments))
    variances = np.ma.masked_invalid(draws).var(axis=0, ddof=1)
    return np.ma.filled(1 / variances, 0.0)


def _resample_by_experience(survey: Panel, seed: int) -> Panel:
    """A bootstrap sample stratified by experience."""
    # A panel resamples its original rows, which may have no experience. So the prepared rows start afresh.
    prepared = Panel(survey.frame)
    with_experience = prepared.keep("experience == experience")  # which is false only for NaN
    return with_experience.resample(seed, "experience")


def _method_notes(moments: Sequence[str], controls: str) -> list[Message]:
    """The notes that every fit has, on what it matched and how."""
    titles = [moment_title(name) for name in moments]
    return [
        Message("kaplan-moments-matched", "Matched by experience: {moments}.", moments=titles),
        Message("kaplan-controls-removed", "Removed {controls} from the panel's logs.", controls=controls),
        Message(
            "kaplan-errors-allow-for-first-stage",
            "Standard errors and the overidentification test allow for the first stage and the targets.",
        ),
    ]
