"""Assemble HSV's estimation problem: the data moments, the model's moments, the parameters and the report.

`fit` is this module's `problem` followed by `hetinc.estimate`, and takes its docstring from it.

`v_omega`, `v_eta` and `v_theta` are the variances of the uninsurable permanent, the insurable permanent and
the insurable transitory shock to log wages. `v_alpha0` and `v_kappa0` are those of the two permanent
components at entry, and `v_phi` that of the fixed distaste for work, whose covariance with the uninsurable
component is `v_phi_alpha`. `v_mu_y`, `v_mu_h` and `v_mu_c` are the variances of measurement error in
earnings, hours and consumption.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Literal, cast

import jax
from jaxtyping import Scalar

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.moments.tables import MomentTable
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.postestimation.plausibility import level_variances, shock_variances
from hetinc.estimation.problems.external_moments import adapted_to_table
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.quasi_likelihood import GaussianProblem
from hetinc.estimation.problems.recipes import recipe
from hetinc.estimation.problems.settings import (
    Reporting,
    SearchSettings,
)
from hetinc.messages import Message
from hetinc.models.hsv.closed_form import starting_values
from hetinc.models.hsv.data import Family, paper_weights
from hetinc.models.hsv.data_moments import DEFAULT_BRACKET, CellStructure, measure
from hetinc.models.hsv.decompositions import (
    derived_statistics,
    derived_with_and_without_last_wave,
    derived_without_last_wave,
)
from hetinc.models.hsv.external_moments import interpret_external_table
from hetinc.models.hsv.likelihood import as_likelihood
from hetinc.models.hsv.model import Layout, Parameters, moments
from hetinc.models.hsv.postestimation import HEADLINE, add_postestimation
from hetinc.models.hsv.presets import Preset, preset_named
from hetinc.models.hsv.reweighted import ReweightedCells
from hetinc.models.hsv.space import FrischCoordinates, parameter_space
from hetinc.models.hsv.synthetic import resimulate

_NO_CONSUMPTION = Message(
    "hsv-no-consumption",
    "There are no consumption data, so v_phi_alpha is held at 0. Unless two of v_mu_y, v_mu_h and v_zeta are "
    "fixed (Proposition 3), gamma and sigma rest only on how the variances change over time.",
)
_NO_LAST_ENTRANTS = Message(
    "hsv-no-entrants-in-last-wave", "No one enters in the last wave, so means and pass-through leave it out."
)
# An estimate outside these ranges gets a warning that points to the data on which it rests.
_PLAUSIBLE_RANGES = (
    shock_variances("v_omega", "v_eta", "v_theta", "v_mu_y", columns="wages"),
    shock_variances("v_mu_h", columns="hours"),
    shock_variances("v_mu_c", columns="consumption"),
    level_variances("v_alpha0", "v_kappa0", columns="wages"),
)


@recipe
def problem(
    panel: Panel | MomentTable,
    *,
    method: Literal["minimum-distance", "likelihood"] = "minimum-distance",
    survey: Panel | None = None,
    preset: str | None = None,
    first_stage: str | None = None,
    bracket: int = DEFAULT_BRACKET,
    entry_age: int | None = None,
    stationary: bool = False,
    cohort_effects: bool | None = None,
    family: Family = "individual",
    weights: Weights | None = None,
    fix: Mapping[str, float] | None = None,
) -> Problem | GaussianProblem:
    """Estimate how much wage risk is insurable, with risk aversion and the Frisch elasticity of hours.

    In the model of Heathcote, Storesletten and Violante (2007, 2012), the log wage has an uninsurable
    random walk, an insurable random walk and an insurable transitory shock. Uninsurable shocks move
    consumption, while insurable ones move only hours and earnings, so the covariances of wages, hours and
    consumption tell them apart. `Parameters` defines each parameter, and `solve` gives the equations.

    A first-stage regression removes year and age effects from the logs. Minimum distance then chooses the
    parameters to minimise::

        (data moments - model moments)' W (data moments - model moments)

    The moments are the variances and covariances of the residuals, in levels and in growth, in each age
    bracket and year. W is the weighting matrix.

    Two parameters are assumed, unless `fix`, `free` or a preset says otherwise. The variance of
    measurement error in hours, `v_mu_h`, is held at 0.02, and the progressivity of taxes, `tau`, at 0.

    Args:
        panel: a `Panel` with `id`, `year`, `age`, two of wage, hours and earnings, and any consumption.
            A `MomentTable` of moments that were measured earlier can take its place.
        method: minimum distance on the moments, or the Gaussian quasi-likelihood of whole histories.
        survey: a repeated cross-section that supplies consumption in place of the panel. It needs `year`,
            `age` and consumption, and should have wages and hours if possible.
        preset: a published specification, `"table2-1"` to `"table2-7"` or `"table5"`. It sets restrictions
            and weights, and selects no sample.
        first_stage: the regressors to remove from the logs, as a formula. The default is year effects and
            a quartic in age, and `"0"` removes nothing.
        bracket: the number of years of age in each age bracket.
        entry_age: the age at which working life starts. The default is the youngest in the data.
        stationary: whether each shock has one variance for all years, rather than one for each year.
        cohort_effects: whether `v_alpha0`, `v_kappa0` and `v_phi` differ by year of entry. By default they
            do so only with the preset `"table5"`.
        family: the model of the family. `"individual"` takes the data as they are. `"complementary"` has
            spouses take their leisure together, so the wage is the family's earnings over the head's
            hours; it needs `spouse_earnings`. `"insurable"` removes the effects of `adults` and `children`
            from consumption, and `"uninsurable"` removes them from hours too.
        weights: the weighting matrix. Besides the usual choices there is `"paper"`, which also gives weight
            to each moment's means by year and by age. The default is `"identity"`, or the preset's.
        fix: parameters to hold fixed, with their values, such as `{"tau": 0.185}`.

    Returns:
        From `fit`, a `Result` with the estimates, the pass-through of permanent shocks to consumption, and
        decompositions of inequality by year and by age, all with standard errors. From `problem`, the
        problem before it is solved, which `hetinc.estimate` takes.

    Raises:
        InputError: if a column is missing, no household is seen in two waves, or an option does not suit
            the data.

    Example:
        >>> panel = hetinc.hsv.simulate_panel(households=5_000, waves=7)
        >>> result = hetinc.hsv.fit(panel, stationary=True)
        >>> result.converged
        True
    """
    if isinstance(panel, MomentTable):
        if survey is not None:
            raise InputError(
                "A survey goes into the moments when they are measured, and cannot join them later."
            )
        table = panel
        preset = preset or table.options.get("preset")
        data_moments, structure = _moments_from_table(table, method, first_stage, bracket, entry_age, family)
    else:
        table = measure(
            panel,
            survey=survey,
            preset=preset,
            first_stage=first_stage,
            bracket=bracket,
            entry_age=entry_age,
            family=family,
        )
        data_moments = table.moments
        structure = CellStructure.from_design(table.design)
    cells = structure.cells

    published = preset_named(preset)
    if cohort_effects is None:
        cohort_effects = published.cohort_effects
    chosen_weights = published.weights if weights is None else weights
    uses_paper_weights = isinstance(chosen_weights, str) and chosen_weights == "paper"
    held = dict(published.fixed)
    if not structure.has_consumption:
        held["v_phi_alpha"] = 0.0

    # `recipe` checks and applies `fix` later. Here its usable values only inform the starting values.
    usable_fix = {
        name: value for name, value in (fix or {}).items() if isinstance(value, float) and value >= 0
    }
    start = starting_values(data_moments, cells.entry_age, structure.spacing, held | usable_fix)
    if method == "likelihood":
        start["v_phi_alpha"] = 0.0  # with another value, the covariance matrix may not be positive definite
    space, warnings = parameter_space(
        cells.calendar,
        structure.waves,
        start,
        has_consumption=structure.has_consumption,
        stationary=stationary,
        cohort_effects=cohort_effects,
    )
    if not structure.has_consumption:
        warnings.append(_NO_CONSUMPTION)

    minimum_distance = Problem(
        moments,
        space.fix(held),
        data_moments,
        structure.layout,
        weights=paper_weights(data_moments) if uses_paper_weights else chosen_weights,
        model="hsv",
        search=SearchSettings(coordinates=FrischCoordinates.of),
        reporting=Reporting(
            plausible=_PLAUSIBLE_RANGES,
            headline=HEADLINE,
            chosen={
                "entry_age": cells.entry_age,
                "cohort_effects": cohort_effects,
                "weights": chosen_weights,
            },
            assumptions={"v_mu_h": _alternative_v_mu_h},
            derived=_choose_derived_statistics(structure, stationary),
            review=partial(add_postestimation, structure),
            notes=_notes(structure, published, stationary),
            warnings=warnings,
        ),
    )
    minimum_distance = adapted_to_table(table, minimum_distance)
    if isinstance(panel, MomentTable):
        return minimum_distance

    samples = cast(Mapping[str, Panel], table.samples)  # a table just measured still holds its panels
    minimum_distance = minimum_distance.changed(resimulate=partial(resimulate, samples, cells.entry_age))
    if method != "likelihood":
        return minimum_distance.changed(reweighted=partial(ReweightedCells.of, samples, structure))
    likelihood = as_likelihood(minimum_distance, [*samples.values()], cells, structure.has_consumption)
    return likelihood if weights is None else likelihood.weighted(weights)


def _moments_from_table(
    table: MomentTable,
    method: str,
    first_stage: str | None,
    bracket: int,
    entry_age: int | None,
    family: Family,
) -> tuple[Moments, CellStructure]:
    """The moments and structure of a table that was given in place of a panel.

    The moments are already measured, so an option that would have measured others is an `InputError`, as is
    the likelihood. An option at its default is taken as not asked for. For a table from outside hetinc,
    `bracket` and `entry_age` say how to read its ages.
    """
    is_external = table.model is None
    table.require(
        "hsv",
        likelihood=method == "likelihood",
        first_stage=first_stage,
        bracket=None if is_external or bracket == DEFAULT_BRACKET else bracket,
        entry_age=None if is_external else entry_age,
        family=None if family == "individual" else family,
    )
    if is_external:
        return interpret_external_table(table, bracket, entry_age)
    return table.moments, CellStructure.from_design(table.design)


def _choose_derived_statistics(
    structure: CellStructure, stationary: bool
) -> Callable[[Parameters, Layout], dict[str, Scalar]]:
    """The function that gives the mean variances and the pass-through, over the years that identify them."""
    if stationary:
        return derived_statistics
    if structure.last_entrants:
        return jax.tree_util.Partial(derived_with_and_without_last_wave, structure.last_span)
    # With no entrants in the last wave, only the sum of its v_eta and v_theta is identified.
    return jax.tree_util.Partial(derived_without_last_wave, structure.last_span)


def _notes(structure: CellStructure, published: Preset, stationary: bool) -> list[Message]:
    """The notes that tell the reader of a result how the problem was set up."""
    notes = [
        Message(
            "hsv-age-brackets",
            "Cells are {bracket}-year age brackets from {entry_age}, the age of entry, in each year.",
            bracket=structure.cells.width,
            entry_age=structure.cells.entry_age,
        ),
        Message(
            "hsv-consumption-source",
            "Consumption comes from {source}. Variances before {first_year} are held at that year's.",
            source=structure.consumption,
            first_year=structure.waves[0],
        ),
        *published.notes,
    ]
    if not stationary and not structure.last_entrants:
        notes.append(_NO_LAST_ENTRANTS)
    return notes


def _alternative_v_mu_h(assumed: float) -> list[float]:
    """The other values of `v_mu_h` at which a fit is repeated, to show how much rests on the assumed one."""
    if assumed == 0:
        return [0.01, 0.02]  # multiples of zero would show nothing
    return [assumed / 2, assumed * 1.5]
