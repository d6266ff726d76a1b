"""A model of your own as an estimation problem."""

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
from hetinc.estimation.problems.external_moments import fitted_to
from hetinc.estimation.problems.parameters import ParameterSpace
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.recipes import recipe
from hetinc.estimation.problems.settings import Reporting, SearchSettings
from hetinc.models.custom import data
from hetinc.models.custom.description import ModelDefinition
from hetinc.models.custom.first_stage import HOUSEHOLD, SUBSAMPLES, UserFirstStage, as_arrays
from hetinc.models.custom.names import MomentByAge, in_words, parsed
from hetinc.models.custom.noise import with_simulation_noise
from hetinc.models.custom.postestimation import explain, review
from hetinc.models.custom.propagation import Propagation
from hetinc.models.custom.statistics import Inputs, ModelStructure, of_data, statistics
from hetinc.models.custom.synthetic import resimulate
from hetinc.models.custom.tables import PublishedMoments
from hetinc.models.custom.targets import Target, aims_of, read_targets

_AGENTS = 10_000
_CORRECTIONS = 3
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
    """The problem of a `Model`. It stands apart from the class so that other processes can find it.

    Args:
        drawn_at: the values at which a household's agents are drawn and a calibration starts, if not the
            starting values.
        fix, free: a parameter that is named in either is not calibrated.
    """
    targets = read_targets(model.calibrate, model.parameters, model.ages)
    targets = [target for target in targets if target.parameter.name not in [*(fix or ()), *free]]
    named = {*(start or ()), *(bounds or ()), *(tie or ()), *(tie or {}).values()}
    if refused := [target.parameter.name for target in targets if target.parameter.name in named]:
        raise InputError(f"{refused[0]} is calibrated, so its start and bounds are those of its Parameter.")
    # The option bounds may widen a range, and is applied later.
    space = ParameterSpace([replace(p, lower=-np.inf, upper=np.inf) for p in model.parameters])
    space = space.release(free).tie(tie or {}).fix(fix or {})
    space = space.starting_at({**(start or {}), **(drawn_at or {})})
    plan = _Plan(model, targets, space.unpack(space.start), seed)
    if isinstance(panel, MomentTable):
        built = _from_table(panel, plan, own_weights=not isinstance(weights, str | None))
    else:
        built = _from_panel(panel, plan)
    return built if weights is None else built.weighted(weights)


def agents_of(model: ModelDefinition) -> int | None:
    """How many of the household to simulate, if any. A distribution has no lags, and so no growth."""
    if model.household is None or model.agents is not None:
        return model.agents
    targets = read_targets(model.calibrate, model.parameters, model.ages)
    names = [*model.match, *(target.moment for target in targets)]
    return _AGENTS if any(parsed(name).reach for name in names) else None


@dataclass(frozen=True)
class _Plan:
    """A model, the `targets` that this fit calibrates to, and the values of its parameters `at_first`."""

    model: ModelDefinition
    targets: list[Target]
    at_first: dict[str, np.ndarray]
    seed: int

    @property
    def in_data(self) -> list[bool]:
        """Whether each target is measured in the data."""
        return [target.value is None for target in self.targets]

    def form(
        self, ages: range, profiles: tuple[MomentByAge, ...], targets: list[MomentByAge], span: int
    ) -> ModelStructure:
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
            agents=agents_of(model),
            auxiliary=model.auxiliary,
        )

    def target_profiles(self, span: int, table: PublishedMoments | None = None) -> list[MomentByAge]:
        """Each target at its stated ages, or else at those of its row of a `table`, or else at all."""
        profiles = []
        for target in self.targets:
            possible = self.model.ages[span * parsed(target.moment).reach :]
            ages = target.ages or possible
            if table is not None and target.ages is None and target.value is None:
                ages = table.only_group_of(target.moment)
            if not (ages and set(ages) <= set(possible)):
                raise InputError(f"The target {target.moment} needs ages within {possible}, unlike {ages}.")
            profiles.append(MomentByAge(target.moment, (ages,)))
        return profiles

    def measured(self, targets: list[MomentByAge]) -> tuple[MomentByAge, ...]:
        return tuple(target for target, in_data in zip(targets, self.in_data, strict=True) if in_data)


def _from_panel(panel: Panel, plan: _Plan) -> Problem:
    model = plan.model
    ages = model.ages
    names = [*model.match, *(target.moment for target in plan.targets if target.value is None)]
    marked = panel if model.first_stage is None else panel.changed({HOUSEHOLD: panel.household})
    sample = data.prepared(marked, names, ages, f"The model {model.name}")
    span = 1 if model.moments is not None else int(np.gcd.reduce(np.diff(sample.years))) or 1

    groups = tuple(ages[first : first + model.age_groups] for first in range(0, len(ages), model.age_groups))
    profiles = tuple(MomentByAge(name, groups) for name in model.match)
    targets = plan.target_profiles(span)
    measured = data.measure(
        sample, profiles, plan.measured(targets), ages, span, varied=model.household is not None
    )

    stage = None
    if model.first_stage is not None:
        known = as_arrays(model.first_stage(panel), "first_stage")
        if both := sorted(known.keys() & model.inputs.keys()):
            raise InputError(f"{both[0]} is both an input and a result of the first stage. Keep one of them.")
        known = {name: x.astype(float) for name, x in known.items() if name not in plan.at_first}
        stage = (
            UserFirstStage(model.first_stage, known, panel, sample, measured.joint, plan.seed)
            if known
            else None
        )

    built = _problem(plan, plan.form(ages, profiles, targets, span), measured, stage)
    can_draw = model.moments is None and stage is None
    return built.changed(
        samples={"panel": sample},
        resimulate=partial(resimulate, model, sample, names, span) if can_draw else None,
    )


def _from_table(table: MomentTable, plan: _Plan, *, own_weights: bool) -> Problem:
    model = plan.model
    rows = PublishedMoments(table, model.match)
    if model.first_stage is not None:
        raise InputError(f"A first stage {NO_HOUSEHOLDS} Or give its results as inputs.")
    targets = plan.target_profiles(1, rows)
    measured, weights = rows.measure(model.match, plan.measured(targets), model.ages)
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
    built = _problem(
        plan, plan.form(ages, measured.profiles, targets, 1), measured, None, table.errors != "none"
    )
    if weights is not None:
        built = built.changed(
            weights=weights, notes=[*built.reporting.notes, "The table gives the default weights."]
        )
    return fitted_to(table, built)


def _problem(
    plan: _Plan,
    form: ModelStructure,
    measured: data.DataMoments,
    stage: UserFirstStage | None,
    has_errors: bool = True,
) -> Problem:
    model = plan.model
    known = {**model.inputs, **(stage.values if stage else {})}
    inputs = _inputs(plan, form, measured, known | plan.at_first)
    moments = measured.matched
    jacobian = None
    if form.auxiliary is not None:
        moments, jacobian = of_data(moments, inputs)
    else:
        # A moment that is also a target is met exactly, so it would be a degree of freedom with no variance.
        aimed = {(target.moment, target.groups[0]) for target in plan.measured(list(form.targets))}
        met = [(profile.moment, group) in aimed for profile in form.profiles for group in profile.groups]
        moments = moments.without(np.array(met))
    inputs = replace(inputs, kept=moments.used)

    estimated = [parameter for parameter in model.parameters if parameter.name not in form.calibrated]
    guesses = {name: plan.at_first[name] for name in form.calibrated}
    built = Problem(
        statistics,
        ParameterSpace(estimated, known | guesses),
        moments,
        inputs,
        model=model.name,
        search=SearchSettings(calibrated=form.calibrated),
        reporting=Reporting(
            review=review,
            explain=explain,
            notes=[*_notes(form, inputs, has_errors, stage is not None), *measured.notes],
            warnings=measured.warnings,
        ),
    )
    if form.moments is None:
        built = built.changed(errors="classical", tolerance=_KINKED_TOLERANCE, slow=True, kinked=True)
    if form.household is not None:
        built = built.changed(learns_curvature=True, corrections=_CORRECTIONS)
    if has_errors and form.simulated:
        built = built.changed(covariance=partial(with_simulation_noise, moments.covariance, inputs))
    if has_errors and (stage or form.calibrated):
        to_statistics = np.eye(len(moments.values)) if jacobian is None else jacobian
        loadings = scipy.linalg.block_diag(to_statistics, np.eye(len(form.targets))[:, plan.in_data])
        propagation = Propagation(inputs, measured.joint.covariance, loadings, stage, form.simulated)
        built = built.changed(first_stage=propagation)
    return built


def _inputs(plan: _Plan, form: ModelStructure, measured: data.DataMoments, at_first: PyTree) -> Inputs:
    cells = len(measured.matched.values)
    values = np.array([target.value or 0.0 for target in plan.targets])
    values[plan.in_data] = measured.joint.values[cells:]
    std_errors = np.zeros(len(values))
    std_errors[plan.in_data] = measured.joint.std_errors[cells:]

    # Where the data do not say how many are of each age, the model does.
    given = iter(() if measured.age_weights is None else measured.age_weights)
    from_data = [True] * len(form.profiles) + plan.in_data
    return Inputs(
        form,
        seen=measured.matched.used,
        age_weights=tuple(next(given, None) if in_data else None for in_data in from_data),
        aims=aims_of(plan.targets, values, std_errors),
        seed=np.asarray(plan.seed),
        drawn_at=None if form.agents is None else at_first,
    )


def _notes(form: ModelStructure, inputs: Inputs, has_errors: bool, has_first_stage: bool) -> list[str]:
    notes = [f"Measured by age: {', '.join(profile.name for profile in form.profiles)}."]
    if any(profile.moment.probability for profile in form.profiles + form.targets):
        notes.append("Quantiles of a panel, and of a household or agents, are smoothed over those nearby.")
    for name, target, value in zip(
        form.calibrated, form.targets, np.asarray(inputs.aims.values), strict=True
    ):
        notes.append(
            f"{name} is calibrated so that {in_words(target.name, target.groups[0])} is {value:.4g}."
        )
    if has_first_stage:
        notes.append(
            f"Errors and tests allow for the first stage, by a jackknife of {SUBSAMPLES} subsamples."
        )
    if form.simulated and has_errors:
        notes.append(f"Errors include the noise of simulation. Waves are {form.span} year(s) apart.")
    return notes
