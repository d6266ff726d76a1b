"""HSV as an estimation problem."""

from collections.abc import Mapping
from functools import partial

import jax
import numpy as np

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.problem import Problem
from hetinc.estimation.recipes import recipe
from hetinc.estimation.weights import Weights
from hetinc.models.hsv.answers import derived, derived_before, review
from hetinc.models.hsv.closed_form import starting_values
from hetinc.models.hsv.data import Cells, Family, has, measure, paper_weights, prepare
from hetinc.models.hsv.model import moments
from hetinc.models.hsv.presets import preset_named
from hetinc.models.hsv.space import FrischCoordinates, parameter_space
from hetinc.models.hsv.synthetic import resimulate
from hetinc.numerics.sizes import require_size

_NO_CONSUMPTION = (
    "There are no consumption data, so v_phi_alpha is held at 0. Unless two of v_mu_y, v_mu_h and v_zeta are "
    "fixed (Proposition 3), gamma and sigma rest only on how the variances change over time."
)


@recipe
def problem(
    panel: Panel,
    *,
    survey: Panel | None = None,
    preset: str | None = None,
    first_stage: str | None = None,
    bracket: int = 5,
    entry_age: int | None = None,
    stationary: bool = False,
    cohort_effects: bool | None = None,
    family: Family = "individual",
    weights: Weights | None = None,
    fix: Mapping[str, float] | None = None,
) -> Problem:
    """Fit variances and covariances of wages, hours and consumption by age bracket and year.

    `v_mu_h` is held at 0.02 and `tau` at 0 unless `fix`, `free` or a preset says otherwise.

    Args:
        panel: `id`, `year`, `age`, two of wage, hours and earnings, and consumption if it has any.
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
    """
    published = preset_named(preset)
    require_size("bracket", bracket, 1, 100)
    samples = _samples(panel, survey, first_stage, family)
    panel, survey = samples["panel"], samples.get("survey")
    has_consumption = survey is not None or has(panel, "c")
    youngest = int(min(sample["age"].min() for sample in samples.values()))
    entry_age = youngest if entry_age is None else entry_age
    require_size("entry_age (at most the youngest age in the data)", entry_age, 0, youngest)
    ages = int(max(sample["age"].max() for sample in samples.values())) - entry_age + 1
    cells = Cells(np.arange(panel.years[0], panel.years[-1] + 1), entry_age, ages, bracket)
    data, layout, spans = measure(panel, survey, cells)

    held = {**published.fixed, **({} if has_consumption else {"v_phi_alpha": 0.0})}
    known = {
        **held,
        **{name: value for name, value in (fix or {}).items() if isinstance(value, float) and value >= 0},
    }
    space, warnings = parameter_space(
        cells.calendar,
        panel.years,
        starting_values(data, entry_age, float(np.mean([*spans.values()])), known),
        has_consumption=has_consumption,
        stationary=stationary,
        cohort_effects=published.cohort_effects if cohort_effects is None else cohort_effects,
    )
    weights = published.weights if weights is None else weights
    by_age = np.bincount((panel["age"] - entry_age).astype(int), panel.weight, ages)
    source = "the survey" if survey is not None else "the panel" if has_consumption else "nowhere"
    # With no entrants in the last wave, its v_eta and v_theta are known only as a sum.
    last_span = int(panel.years[-1] - panel.years[-2])
    no_entrants = panel["age"][panel["year"] == panel.years[-1]].min() >= entry_age + last_span
    closed = bool(no_entrants) and not stationary
    return Problem(
        moments,
        space.fix(held),
        data,
        layout,
        weights=paper_weights(data) if isinstance(weights, str) and weights == "paper" else weights,
        model="hsv",
        coordinates=FrischCoordinates.of,
        derived=jax.tree_util.Partial(derived_before, last_span) if closed else derived,
        review=partial(review, cells, by_age / by_age.sum(), has_consumption, last_span),
        resimulate=partial(resimulate, samples, entry_age),
        samples=samples,
        notes=[
            f"Cells are {bracket}-year age brackets from {entry_age}, the age of entry, in each year.",
            f"Consumption comes from {source}. Variances before {panel.years[0]} are held at that year's.",
            *published.notes,
            *["No one enters in the last wave, so means and pass-through leave it out."] * closed,
        ],
        warnings=warnings + [_NO_CONSUMPTION] * (not has_consumption),
    )


def _samples(panel: Panel, survey: Panel | None, first_stage: str | None, family: Family) -> dict[str, Panel]:
    panel.require(["id", "log_wage", "log_hours"], "HSV")
    own = survey is None and has(panel, "c")
    panel = prepare(panel, ["wage", "hours"] + ["consumption"] * own, first_stage, family)
    waves = np.unique(panel["year"][np.isfinite(panel["log_wage"])])
    if len(waves) < len(panel.years):
        panel = panel.keep(f"year in {waves.tolist()}", "Years without wages")
    if survey is None:
        return {"panel": panel}
    if not ((survey.years >= waves[0]) & (survey.years <= waves[-1])).any():
        raise InputError(f"The survey has no year within the panel's, {waves[0]}-{waves[-1]}.")
    if survey.years[0] < waves[0] or survey.years[-1] > waves[-1]:
        survey = survey.keep(f"{waves[0]} <= year <= {waves[-1]}", "Outside the panel's years")
    roles = ["consumption", *(role for role in ("wage", "hours") if has(survey, role[0]))]
    return {"panel": panel, "survey": prepare(survey, roles, first_stage, family)}
