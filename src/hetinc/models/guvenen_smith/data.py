"""Prepare a panel for the auxiliary model: check it, run the first stage, and lay it out by age.

The first stage removes year or cohort effects and any controls (effects.py), and estimates the age profile of
income (income_profile.py). It uses rows of all ages. Only the rows within the age groups are then matched,
and they become matrices of ages by households.

The *auxiliary model* is the set of regressions whose estimates the fit matches. A *cell* is one household at
one age. An *influence function* gives each household's contribution to the sampling error of an estimate.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from hetinc.data.ages import age_from_birth_year
from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.messages import Message
from hetinc.models.guvenen_smith.effects import Columns, Effects, effect_columns, has_controls, remove_effects
from hetinc.models.guvenen_smith.income_profile import IncomeProfile, fit_income_profile
from hetinc.models.guvenen_smith.parameters import FIRST_AGE, LAST_AGE, Parameters
from hetinc.models.guvenen_smith.presets import AGE_GROUPS
from hetinc.models.guvenen_smith.survey_pattern import SurveyMatrices, SurveySample
from hetinc.models.guvenen_smith.wealth import WealthOver, measured_wealth_ratio
from hetinc.runtime.memory import require_memory

_FEWEST_ROWS = 200
_BYTES_PER_EFFECT_CELL = 24  # room for three copies in float64


class FirstStageSample(NamedTuple):
    """The rows of every age, on which the first stage is estimated.

    Attributes:
        panel: the rows, with the effects still in their logs.
        age: each row's age, made to rise by one each year.
        effects: the columns of dummies and controls whose effects are removed.
        hold_age: whether those effects are estimated jointly with a function of age.
    """

    panel: Panel
    age: np.ndarray
    effects: Columns
    hold_age: bool


class PreparedData(NamedTuple):
    """The data as the fit uses them.

    Attributes:
        panel: the matched rows, which are those with an income and an age within the age groups.
        age: each of those rows' age, made to rise by one each year.
        values: log income and log consumption net of the effects, and wealth over income, as matrices.
        weights: each cell's sampling weight, over the mean weight. It is zero where a value is missing.
        first_age: the age of the matrices' first row.
        groups: each age group's first row of the matrices, and the row after its last.
        spacing: the commonest number of years between a household's successive rows.
        profile: the estimated age profile of mean log income.
        effect_matrices: each column of the effects, less its mean, as a matrix like those of `values`.
        first_stage_influence: the influence function of the profile's two coefficients, then of the effects
            in income, then of those in consumption. The matched households come first, and those that are
            seen only at other ages follow.
        first_stage_sample: the rows of every age.
    """

    panel: Panel
    age: np.ndarray
    values: SurveyMatrices
    weights: SurveyMatrices
    first_age: int
    groups: tuple[tuple[int, int], ...]
    spacing: int
    profile: IncomeProfile
    effect_matrices: Float[np.ndarray, "effects ages households"]
    first_stage_influence: Float[np.ndarray, "estimates households"]
    first_stage_sample: FirstStageSample

    @property
    def group_names(self) -> list[str]:
        """The ages of each group as text, such as "25-38"."""
        return [f"{self.first_age + start}-{self.first_age + end - 1}" for start, end in self.groups]

    @property
    def growth_kurtosis(self) -> float:
        """The unweighted kurtosis of the growth of log income between waves. The model's is about 3."""
        income = self.values.income
        seen = self.weights.income > 0
        step = self.spacing
        growth = (income[step:] - income[:-step])[seen[step:] & seen[:-step]]
        squares = (growth - growth.mean()) ** 2
        return float(np.mean(squares**2) / np.mean(squares) ** 2)


def admit(panel: Panel) -> None:
    """Raise `InputError` if a default fit could not prepare this panel. `describe` calls this."""
    prepare_data(panel, AGE_GROUPS, income_only=False, effects="year", controls=None)


def prepare_data(
    panel: Panel,
    edges: Sequence[int],
    income_only: bool,
    effects: Effects,
    controls: str | None,
    *,
    hold_age: bool = True,
    wealth_over: WealthOver = "labour",
    bond_price: float | Array = Parameters.bond_price,
) -> PreparedData:
    """Check a panel, run the first stage on it, and lay the matched rows out as ages by households.

    Args:
        panel: has `id`, `year`, `age`, income and, unless `income_only`, consumption.
        edges: those of the age groups: (25, 39, 56) means 25-38 and 39-55.
        income_only: whether to ignore consumption.
        effects: whether year or cohort effects are removed from the logs.
        controls: a formula of what else is removed. Rows in which a control is empty are dropped.
        hold_age: whether the effects and controls are estimated jointly with a function of age.
        wealth_over: whether wealth is divided by labour income or by total income.
        bond_price: sets asset income, if total income is needed and the panel has no `asset_share`.

    Raises:
        InputError: if the edges are not valid, a column is missing, or there are too few usable rows.
    """
    _require_valid_edges(edges)
    variables = ["income"] if income_only else ["income", "consumption"]
    log_columns = [f"log_{name}" for name in variables]
    panel.require(["id", "age", *log_columns], "Guvenen-Smith")
    # `screened` stores the logs, drops rows of zero weight, and warns of values that look wrong.
    panel = panel.screened(*log_columns)
    if controls is not None:
        panel = panel.keep(partial(has_controls, controls), "An empty control")
    age = _steady_age(panel)
    matching_rule = partial(_usable, edges[0], edges[-1])
    matched = matching_rule(panel)
    _require_enough_rows(panel, matched, edges, income_only)

    # The first stage, on the rows of every age.
    columns = effect_columns(panel, age, effects, controls)
    profile = fit_income_profile(panel, age, columns, hold_age)
    log_income, income_influence = remove_effects(panel, panel["log_income"], age, columns, hold_age)
    if income_only:
        log_consumption = np.full(len(panel), np.nan)
        consumption_influence = np.zeros_like(income_influence)
    else:
        log_consumption, consumption_influence = remove_effects(
            panel, panel["log_consumption"], age, columns, hold_age
        )
    influence = np.r_[profile.influence, income_influence, consumption_influence]
    never_matched = np.bincount(panel.household[matched], minlength=panel.households) == 0
    influence = influence[:, np.argsort(never_matched, kind="stable")]
    wealth_ratio = measured_wealth_ratio(panel, wealth_over, bond_price)

    # The matched rows, as matrices.
    matched_panel = panel.keep(matching_rule, f"Income seen, aged {edges[0]}-{edges[-1] - 1}")
    matched_panel = matched_panel.changed(notes=[_note_on_effects(effects, controls, hold_age, variables)])
    matched_age = age[matched].astype(int)
    first_age = int(matched_age.min())
    ages = int(np.ptp(matched_age)) + 1
    spacing = _commonest_spacing(matched_panel, matched_age)
    row_values = np.stack([log_income, log_consumption, wealth_ratio])[:, matched]
    row_weights = np.isfinite(row_values) * matched_panel.weight / matched_panel.weight.mean()
    effect_bytes = _BYTES_PER_EFFECT_CELL * columns.shape[1] * ages * matched_panel.households
    require_memory(effect_bytes, "Removing the controls", "Use fewer.")
    centred_effects = columns[matched] - np.average(columns, 0, panel.weight)

    def as_matrices(rows: Float[np.ndarray, "k rows"]) -> Float[np.ndarray, "k ages households"]:
        matrices = np.zeros((len(rows), ages, matched_panel.households))
        matrices[:, matched_age - first_age, matched_panel.household] = rows
        return matrices

    edge_rows = np.unique(np.clip(np.subtract(edges, first_age), 0, ages)).tolist()
    return PreparedData(
        panel=matched_panel,
        age=matched_age,
        values=SurveyMatrices(*as_matrices(np.nan_to_num(row_values))),
        weights=SurveyMatrices(*as_matrices(row_weights)),
        first_age=first_age,
        groups=tuple(pairwise(edge_rows)),
        spacing=spacing,
        profile=profile,
        effect_matrices=as_matrices(centred_effects.T),
        first_stage_influence=influence,
        first_stage_sample=FirstStageSample(panel, age, columns, hold_age),
    )


def pad_households(matrices: PyTree, households: int) -> PyTree:
    """Lengthen the last axis of every array to `households`, with zeros: households that are never seen."""

    def pad(array: np.ndarray) -> np.ndarray:
        widths = [(0, 0)] * (array.ndim - 1) + [(0, households - array.shape[-1])]
        return np.pad(array, widths)

    return jax.tree.map(pad, matrices)


def with_effect_errors(
    effect_matrices: Float[Array, "effects ages households"],
    sample: SurveySample,
    errors: Float[Array, " 2*effects"],
) -> SurveySample:
    """Give the sample as it would be, had the removed effects' coefficients been larger by `errors`.

    The errors are those for income and then those for consumption. Differentiating the auxiliary model
    through this function shows how the first stage's noise reaches it.
    """
    errors_by_variable = errors.reshape(2, len(effect_matrices))
    shifts = jnp.tensordot(errors_by_variable, effect_matrices, 1)
    values = sample.values._replace(
        income=sample.values.income - shifts[0], consumption=sample.values.consumption - shifts[1]
    )
    return SurveySample(values, sample.pattern)


def _require_valid_edges(edges: Sequence[int]) -> None:
    """Refuse edges of age groups that do not rise, or that leave the model's working ages."""
    rising = len(edges) >= 2 and list(edges) == sorted(set(edges))
    if not rising or edges[0] < FIRST_AGE or edges[-1] > LAST_AGE + 1:
        raise InputError(
            f"age_groups are the rising edges of the groups, within the model's ages of {FIRST_AGE} to "
            f"{LAST_AGE}: (25, 39, 56) means 25-38 and 39-55. They cannot be {tuple(edges)}."
        )


def _require_enough_rows(panel: Panel, matched: np.ndarray, edges: Sequence[int], income_only: bool) -> None:
    """Refuse a panel in which too few of the `matched` rows remain, or too few of them have consumption."""
    if matched.sum() < _FEWEST_ROWS:
        raise InputError(
            f"Only {matched.sum()} rows have an income and an age from {edges[0]} to {edges[-1] - 1}; "
            f"Guvenen-Smith needs {_FEWEST_ROWS} or more."
        )
    if not income_only and np.isfinite(panel["log_consumption"][matched]).sum() < _FEWEST_ROWS:
        raise InputError(f"Fewer than {_FEWEST_ROWS} rows have both income and consumption: try income_only.")


def _note_on_effects(effects: Effects, controls: str | None, hold_age: bool, variables: list[str]) -> Message:
    """Say what the first stage removed from which variables, and how."""
    removed = f"{effects} effects"
    if controls:
        removed += f" and {controls}"
    return Message(
        "guvenen-smith-effects-removed",
        "Removed {removed}, {method}, from the logs of {variables}.",
        removed=removed,
        method="given age" if hold_age else "with no term in age",
        variables=" and ".join(variables),
    )


def _commonest_spacing(panel: Panel, age: np.ndarray) -> int:
    """Find the commonest number of years between a household's successive rows."""
    same_household = np.diff(panel.household) == 0
    gaps = np.diff(age)[same_household]
    if not gaps.size:
        raise InputError("Guvenen-Smith needs a panel, but no household is seen twice.")
    return int(np.bincount(gaps).argmax())


def _usable(youngest: int, too_old: int, panel: Panel) -> np.ndarray:
    """Mark the rows that have an income, and an age from `youngest` up to but not including `too_old`."""
    age = _steady_age(panel)
    return (age >= youngest) & (age < too_old) & np.isfinite(panel["log_income"])


def _steady_age(panel: Panel) -> np.ndarray:
    """Compute age from each household's median year of birth, as a reported age varies with the date."""
    return age_from_birth_year(panel["year"], panel["age"], panel.household)
