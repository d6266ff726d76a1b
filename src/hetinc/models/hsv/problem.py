"""HSV as an estimation problem."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import jax

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.moments.tables import MomentTable
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.postestimation.plausibility import level_variances, shock_variances
from hetinc.estimation.problems.external_moments import fitted_to
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.quasi_likelihood import GaussianProblem
from hetinc.estimation.problems.recipes import recipe
from hetinc.estimation.problems.settings import (
    Reporting,
    SearchSettings,
)
from hetinc.models.hsv.closed_form import starting_values
from hetinc.models.hsv.data import Family, paper_weights
from hetinc.models.hsv.data_moments import BRACKET, CellStructure, labelled, measure
from hetinc.models.hsv.decompositions import (
    ASSUMPTIONS,
    HEADLINE,
    derived,
    derived_before,
    derived_both,
    review,
)
from hetinc.models.hsv.likelihood import as_likelihood
from hetinc.models.hsv.model import moments
from hetinc.models.hsv.presets import preset_named
from hetinc.models.hsv.space import FrischCoordinates, parameter_space
from hetinc.models.hsv.synthetic import resimulate

_NO_CONSUMPTION = (
    "There are no consumption data, so v_phi_alpha is held at 0. Unless two of v_mu_y, v_mu_h and v_zeta are "
    "fixed (Proposition 3), gamma and sigma rest only on how the variances change over time."
)
_PLAUSIBLE = (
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
    bracket: int = BRACKET,
    entry_age: int | None = None,
    stationary: bool = False,
    cohort_effects: bool | None = None,
    family: Family = "individual",
    weights: Weights | None = None,
    fix: Mapping[str, float] | None = None,
) -> Problem | GaussianProblem:
    """Fit variances and covariances of wages, hours and consumption by age bracket and year, or
    the likelihood of whole histories.

    `v_mu_h` is held at 0.02 and `tau` at 0 unless `fix`, `free` or a preset says otherwise.

    Args:
        panel: `id`, `year`, `age`, two of wage, hours and earnings, and any consumption; or moments.
        method: minimum distance, or the Gaussian quasi-likelihood.
        survey: a repeated cross-section of `year`, `age` and consumption, with wages and hours if possible.
        preset: `"table2-1"` to `"table2-7"`, or `"table5"`.
        first_stage: what to remove from logs; the default is year effects and a quartic in age.
        bracket: the years of age in a cell.
        entry_age: the age at which working life starts; the default is the youngest in the data.
        stationary: one variance of each shock for all years.
        cohort_effects: let `v_alpha0`, `v_kappa0` and `v_phi` differ by year of entry.
        family: `"individual"` (Model I, 2007), `"complementary"` (Model II; needs `spouse_earnings`), or
            the household models of 2012, `"insurable"` and `"uninsurable"` (they need `adults`, `children`).
        weights: also `"paper"`, which adds the means by year and by age. The default is `"identity"`.
        fix: values to hold.
    """
    shaping: Any = {"first_stage": first_stage, "bracket": bracket, "entry_age": entry_age, "family": family}
    if isinstance(panel, MomentTable):
        if survey is not None:
            raise InputError(
                "A survey goes into the moments when they are measured, and cannot join them later."
            )
        table, preset = panel, preset or panel.options.get("preset")
        data, design = _given(table, method, shaping)
    else:
        table = measure(panel, survey=survey, preset=preset, **shaping)
        data, design = table.moments, CellStructure.stored(table.design)
    published, cells, waves = preset_named(preset), design.cells, design.waves
    source, entry_age = design.consumption, cells.entry_age
    has_consumption = source != "nowhere"

    held = {**published.fixed, **({} if has_consumption else {"v_phi_alpha": 0.0})}
    known = {
        **held,
        **{name: value for name, value in (fix or {}).items() if isinstance(value, float) and value >= 0},
    }
    start = starting_values(data, entry_age, design.spacing, known)
    if method == "likelihood":
        start["v_phi_alpha"] = 0.0  # any other value may start from a covariance that is not positive
    if cohort_effects is None:
        cohort_effects = published.cohort_effects
    space, warnings = parameter_space(
        cells.calendar,
        waves,
        start,
        has_consumption=has_consumption,
        stationary=stationary,
        cohort_effects=cohort_effects,
    )
    chosen = published.weights if weights is None else weights
    # With no entrants in the last wave, its v_eta and v_theta are known only as a sum.
    last_span, closed = int(waves[-1] - waves[-2]), not (design.last_entrants or stationary)
    by_year = jax.tree_util.Partial(derived_before if closed else derived_both, last_span)
    built = Problem(
        moments,
        space.fix(held),
        data,
        design.layout,
        weights=paper_weights(data) if isinstance(chosen, str) and chosen == "paper" else chosen,
        model="hsv",
        search=SearchSettings(coordinates=FrischCoordinates.of),
        reporting=Reporting(
            plausible=_PLAUSIBLE,
            headline=HEADLINE,
            chosen={"entry_age": entry_age, "cohort_effects": cohort_effects, "weights": chosen},
            assumptions=ASSUMPTIONS,
            derived=derived if stationary else by_year,
            review=partial(review, cells, design.by_age, has_consumption, last_span),
            notes=[
                f"Cells are {cells.width}-year age brackets from {entry_age}, the age of entry, in each "
                "year.",
                f"Consumption comes from {source}. Variances before {waves[0]} are held at that year's.",
                *published.notes,
                *["No one enters in the last wave, so means and pass-through leave it out."] * closed,
            ],
            warnings=warnings + [_NO_CONSUMPTION] * (not has_consumption),
        ),
    )
    built = fitted_to(table, built)
    if isinstance(panel, MomentTable):
        return built
    samples: Any = table.samples
    built = built.changed(resimulate=partial(resimulate, samples, entry_age))
    if method != "likelihood":
        return built
    likelihood = as_likelihood(built, [*samples.values()], cells, has_consumption)
    return likelihood if weights is None else likelihood.weighted(weights)


def _given(table: MomentTable, method: str, shaping: dict[str, Any]) -> tuple[Moments, CellStructure]:
    defaults = {"bracket": BRACKET, "family": "individual"}
    asked = {name: value for name, value in shaping.items() if value != defaults.get(name)}
    if table.model is None:  # these two then describe the table
        asked |= {"bracket": None, "entry_age": None}
    table.require("hsv", likelihood=method == "likelihood", **asked)
    if table.model is None:
        return labelled(table, shaping["bracket"], shaping["entry_age"])
    return table.moments, CellStructure.stored(table.design)
