"""Build the estimation `Problem` of a `Model`.

It joins the data moments (from `data` or `tables`) to the model's (`statistics`), and sets how the standard
errors allow for simulation (`noise`) and for what was estimated beforehand (`propagation`).

A *profile* is one moment in each of several groups of ages, and a *cell* is one moment in one group. A
*target* is a cell that a calibrated parameter must match exactly. A *first stage* is a user's function of the
panel that estimates some parameters before the fit. The *statistics* that the fit compares are the cells, or
the user's `auxiliary` function of them. A moment's `reach` is the number of survey waves that its lags or
growth rates look back.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg
from jaxtyping import PyTree

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.tables import NO_HOUSEHOLDS, MomentTable
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.external_moments import adapted_to_table
from hetinc.estimation.problems.parameters import ParameterSpace
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.recipes import recipe
from hetinc.estimation.problems.settings import Reporting, SearchSettings
from hetinc.messages import Message
from hetinc.models.custom import data
from hetinc.models.custom.description import ModelDefinition
from hetinc.models.custom.first_stage import HOUSEHOLD, SUBSAMPLES, UserFirstStage, as_arrays
from hetinc.models.custom.names import MomentByAge, describe_cell, parse_moment
from hetinc.models.custom.noise import with_simulation_noise
from hetinc.models.custom.postestimation import add_postestimation, explain_not_finite
from hetinc.models.custom.propagation import Propagation
from hetinc.models.custom.statistics import Inputs, ModelStructure, auxiliary_data_moments, statistics
from hetinc.models.custom.synthetic import resimulate
from hetinc.models.custom.tables import PublishedMoments
from hetinc.models.custom.targets import Target, read_targets, target_arrays

_DEFAULT_AGENTS = 10_000
_CORRECTIONS = 3  # of each step for curvature, since a household's moments cost far less than their Jacobian
_KINKED_TOLERANCE = 1e-3  # interpolated policies leave small kinks in the objective


@recipe
def problem(
    panel: Panel | MomentTable,
    *,
    model: ModelDefinition,
    drawn_at: Mapping[str, float] | None = None,
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] = (),
    tie: Mapping[str, str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    start: Mapping[str, float] | None = None,
    weights: Weights | None = None,
    seed: int = 0,
) -> Problem:
    """Build the problem of a `Model`. It is a plain function so that other processes can import it.

    `@recipe` lets the bootstrap build it again from other samples. It also applies `bounds`, `free`, `tie`,
    `fix` and `start` to the finished problem.

    Args:
        panel: the households, or a table of published moments.
        model: the user's model.
        drawn_at: the values at which a household's agents are drawn and a calibration starts, if not the
            starting values.
        fix, free: a parameter that is named in either is not calibrated.
        seed: sets the simulation's draws and the first stage's subsamples.
    """
    targets = read_targets(model.calibrate, model.parameters, model.ages)
    targets = [target for target in targets if target.parameter.name not in [*(fix or ()), *free]]
    named = {*(start or ()), *(bounds or ()), *(tie or ()), *(tie or {}).values()}
    refused = [target.parameter.name for target in targets if target.parameter.name in named]
    if refused:
        raise InputError(f"{refused[0]} is calibrated, so its start and bounds are those of its Parameter.")
    # This space only gives the initial values. It has no bounds, because the option `bounds`, which is
    # applied later, may widen them.
    space = ParameterSpace([replace(p, lower=-np.inf, upper=np.inf) for p in model.parameters])
    space = space.release(free).tie(tie or {}).fix(fix or {})
    space = space.starting_at({**(start or {}), **(drawn_at or {})})
    plan = _Plan(model, targets, space.unpack(space.start), seed)
    if isinstance(panel, MomentTable):
        built = _from_table(panel, plan, own_weights=not isinstance(weights, str | None))
    else:
        built = _from_panel(panel, plan)
    return built if weights is None else built.weighted(weights)


def number_of_agents(model: ModelDefinition) -> int | None:
    """How many agents of the model's household to simulate, or None if it has none or needs none.

    The exact distribution does not follow anyone over time, so lags and growth need agents.
    """
    if model.household is None or model.agents is not None:
        return model.agents
    targets = read_targets(model.calibrate, model.parameters, model.ages)
    names = [*model.match, *(target.moment for target in targets)]
    return _DEFAULT_AGENTS if any(parse_moment(name).reach for name in names) else None


@dataclass(frozen=True)
class _Plan:
    """What is known of a fit before the data are read.

    Attributes:
        targets: the model's calibration, less any parameters that this fit fixes or frees.
        initial_values: the initial value of every parameter, at which any agents are drawn.
    """

    model: ModelDefinition
    targets: list[Target]
    initial_values: dict[str, np.ndarray]
    seed: int

    @property
    def in_data(self) -> list[bool]:
        """Whether each target is measured in the data."""
        return [target.value is None for target in self.targets]

    def structure(
        self, ages: range, profiles: tuple[MomentByAge, ...], targets: list[MomentByAge], span: int
    ) -> ModelStructure:
        """The model's structure for these ages, moments and targets, with waves `span` years apart."""
        model = self.model
        return ModelStructure(
            ages=ages,
            profiles=profiles,
            targets=tuple(targets),
            calibrated=tuple(target.parameter.name for target in self.targets),
            span=span,
            moments=model.moments,
            simulate=model.simulate,
            household=model.household,
            method=model.method,
            agents=number_of_agents(model),
            auxiliary=model.auxiliary,
        )

    def target_profiles(self, span: int, table: PublishedMoments | None = None) -> list[MomentByAge]:
        """Each target with its one group of ages.

        These are the ages that the user stated, or else those of its row in the `table`, or else all the ages
        at which its lags exist.
        """
        profiles = []
        for target in self.targets:
            possible = self.model.ages[span * parse_moment(target.moment).reach :]
            ages = target.ages or possible
            if table is not None and target.ages is None and target.value is None:
                ages = table.only_group_of(target.moment)
            if not (ages and set(ages) <= set(possible)):
                raise InputError(f"The target {target.moment} needs ages within {possible}, unlike {ages}.")
            profiles.append(MomentByAge(target.moment, (ages,)))
        return profiles

    def data_targets(self, targets: list[MomentByAge]) -> tuple[MomentByAge, ...]:
        """Those of the targets whose values come from the data, and not from the user."""
        return tuple(target for target, in_data in zip(targets, self.in_data, strict=True) if in_data)


def _from_panel(panel: Panel, plan: _Plan) -> Problem:
    """The problem for a panel of households: measure its moments, and run any first stage."""
    model = plan.model
    ages = model.ages
    names = [*model.match, *(target.moment for target in plan.targets if target.value is None)]
    marked = panel if model.first_stage is None else panel.changed({HOUSEHOLD: panel.household})
    sample = data.prepare_sample(marked, names, ages, f"The model {model.name}")
    span = 1  # the years between waves, which closed forms and a single wave take as one
    if model.moments is None:
        span = int(np.gcd.reduce(np.diff(sample.years))) or 1

    groups = tuple(ages[first : first + model.age_groups] for first in range(0, len(ages), model.age_groups))
    profiles = tuple(MomentByAge(name, groups) for name in model.match)
    targets = plan.target_profiles(span)
    measured = data.measure_moments(
        sample,
        profiles,
        plan.data_targets(targets),
        ages,
        span,
        require_variation=model.household is not None,
    )

    first_stage = None
    if model.first_stage is not None:
        known = as_arrays(model.first_stage(panel), "first_stage")
        if duplicates := sorted(known.keys() & model.inputs.keys()):
            raise InputError(
                f"{duplicates[0]} is both an input and a result of the first stage. Keep one of them."
            )
        known = {name: x.astype(float) for name, x in known.items() if name not in plan.initial_values}
        if known:
            first_stage = UserFirstStage(model.first_stage, known, panel, sample, measured.joint, plan.seed)

    built = _assemble_problem(plan, plan.structure(ages, profiles, targets, span), measured, first_stage)
    can_resimulate = model.moments is None and first_stage is None
    return built.changed(
        samples={"panel": sample},
        resimulate=partial(resimulate, model, sample, names, span) if can_resimulate else None,
    )


def _from_table(table: MomentTable, plan: _Plan, *, own_weights: bool) -> Problem:
    """The problem for published moments. `own_weights` says that the user gave an array of weights."""
    model = plan.model
    rows = PublishedMoments(table, model.match)
    if model.first_stage is not None:
        raise InputError(f"A first stage {NO_HOUSEHOLDS} Or give its results as inputs.")
    targets = plan.target_profiles(1, rows)
    measured, weights = rows.measure(model.match, plan.data_targets(targets), model.ages)
    if own_weights and not np.array_equal(measured.matched.values, table.moments.values):
        raise InputError(
            "An array of weights needs a table whose rows are all matched, in the order of match. Or give "
            "the table a column called weight."
        )
    if weights is not None and model.auxiliary is not None:
        raise InputError("The table's weights are for its own rows, so they cannot serve with auxiliary.")

    ages = model.ages
    if model.household is not None:  # whose distribution need go no further than the table does
        last = max(group[-1] for profile in (*measured.profiles, *targets) for group in profile.groups)
        ages = range(ages[0], last + 1)
    built = _assemble_problem(
        plan,
        plan.structure(ages, measured.profiles, targets, 1),
        measured,
        None,
        has_errors=table.errors != "none",
    )
    if weights is not None:
        note = Message("weights-from-table", "The table gives the default weights.")
        built = built.changed(weights=weights, notes=[*built.reporting.notes, note])
    # This adds the table's notes and warnings, and drops any inference that its errors cannot support.
    return adapted_to_table(table, built)


def _assemble_problem(
    plan: _Plan,
    form: ModelStructure,
    measured: data.DataMoments,
    first_stage: UserFirstStage | None,
    has_errors: bool = True,
) -> Problem:
    """Assemble the problem from the data moments, with the settings that suit this kind of model.

    `has_errors` is false for a table that came without standard errors.
    """
    model = plan.model
    known = {**model.inputs, **(first_stage.values if first_stage else {})}
    inputs = _build_inputs(plan, form, measured, known | plan.initial_values)
    moments = measured.matched
    jacobian = None
    if form.auxiliary is not None:
        moments, jacobian = auxiliary_data_moments(moments, inputs)
    else:
        # A moment that is also a target is met exactly, so it would be a degree of freedom with no variance.
        target_cells = {(target.moment, target.groups[0]) for target in plan.data_targets(list(form.targets))}
        is_target = [
            (profile.moment, group) in target_cells for profile in form.profiles for group in profile.groups
        ]
        moments = moments.without(np.array(is_target))
    inputs = replace(inputs, kept=moments.used)

    estimated = [parameter for parameter in model.parameters if parameter.name not in form.calibrated]
    guesses = {name: plan.initial_values[name] for name in form.calibrated}
    built = Problem(
        statistics,
        ParameterSpace(estimated, known | guesses),
        moments,
        inputs,
        model=model.name,
        search=SearchSettings(calibrated=form.calibrated),
        reporting=Reporting(
            review=add_postestimation,
            explain=explain_not_finite,
            notes=[*_notes(form, inputs, has_errors, first_stage is not None), *measured.notes],
            warnings=measured.warnings,
        ),
    )
    if form.moments is None:
        # Classical errors are the usual sandwich of GMM. `slow` asks for a progress bar and checkpoints, and
        # `kinked` tells the search that the derivatives jump a little from point to point.
        built = built.changed(errors="classical", tolerance=_KINKED_TOLERANCE, slow=True, kinked=True)
    if form.household is not None:
        # The search then estimates, from its own steps, the part of the Hessian that Gauss-Newton omits.
        built = built.changed(learns_curvature=True, corrections=_CORRECTIONS)
    if has_errors and form.simulated:
        built = built.changed(covariance=partial(with_simulation_noise, moments.covariance, inputs))
    if has_errors and (first_stage or form.calibrated):
        # The linear map from the measured moments to the statistics and the targets. A target that the
        # user gave as a number has a row of zeros, since it has no error.
        to_statistics = np.eye(len(moments.values)) if jacobian is None else jacobian
        loadings = scipy.linalg.block_diag(to_statistics, np.eye(len(form.targets))[:, plan.in_data])
        propagation = Propagation(inputs, measured.joint.covariance, loadings, first_stage, form.simulated)
        built = built.changed(first_stage=propagation)
    return built


def _build_inputs(
    plan: _Plan, form: ModelStructure, measured: data.DataMoments, initial_values: PyTree
) -> Inputs:
    """Collect what the model's `statistics` needs from the data: its cells, age weights and targets."""
    cells = len(measured.matched.values)
    values = np.array([target.value or 0.0 for target in plan.targets])
    values[plan.in_data] = measured.joint.values[cells:]
    std_errors = np.zeros(len(values))
    std_errors[plan.in_data] = measured.joint.std_errors[cells:]

    # None stands where the data give no weights for the ages. The model then uses its own.
    given = iter(() if measured.age_weights is None else measured.age_weights)
    from_data = [True] * len(form.profiles) + plan.in_data
    return Inputs(
        form,
        seen=measured.matched.used,
        age_weights=tuple(next(given, None) if in_data else None for in_data in from_data),
        aims=target_arrays(plan.targets, values, std_errors),
        seed=np.asarray(plan.seed),
        drawn_at=None if form.agents is None else initial_values,
    )


def _notes(form: ModelStructure, inputs: Inputs, has_errors: bool, has_first_stage: bool) -> list[Message]:
    """The result's notes on what is matched and calibrated, and what the standard errors allow for."""
    names = [profile.name for profile in form.profiles]
    notes = [Message("moments-by-age", "Measured by age: {moments}.", moments=names)]
    if any(profile.moment.probability for profile in form.profiles + form.targets):
        note = Message(
            "quantiles-smoothed",
            "Quantiles of a panel, and of a household or agents, are smoothed over those nearby.",
        )
        notes.append(note)
    target_values = np.asarray(inputs.aims.values)
    for name, target, value in zip(form.calibrated, form.targets, target_values, strict=True):
        note = Message(
            "parameter-calibrated",
            "{parameter} is calibrated so that {moment} is {value:.4g}.",
            parameter=name,
            moment=describe_cell(target.name, target.groups[0]),
            value=value,
        )
        notes.append(note)
    if has_first_stage:
        note = Message(
            "first-stage-jackknife",
            "Errors and tests allow for the first stage, by a jackknife of {subsamples} subsamples.",
            subsamples=SUBSAMPLES,
        )
        notes.append(note)
    if form.simulated and has_errors:
        note = Message(
            "errors-include-simulation-noise",
            "Errors include the noise of simulation. Waves are {years} year(s) apart.",
            years=form.span,
        )
        notes.append(note)
    return notes
