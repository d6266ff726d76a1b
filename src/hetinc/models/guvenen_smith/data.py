"""From a panel to matrices of ages by households."""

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
from hetinc.models.guvenen_smith.effects import Columns, Effects, has_controls, nuisance, without_effects
from hetinc.models.guvenen_smith.income_profile import IncomeProfile, fit_profile
from hetinc.models.guvenen_smith.parameters import FIRST_AGE, LAST_AGE, Parameters
from hetinc.models.guvenen_smith.survey_pattern import ObservedLogs, SurveyPattern
from hetinc.models.guvenen_smith.wealth import WealthOver, measured_ratio
from hetinc.runtime.memory import require_memory

MIN_ROWS = 200
AGE_GROUPS = (25, 39, 56)
_LOST_GROWTH = 0.1  # in mean log income, over the ages that are matched
_SIGNIFICANT = 2.58  # standard errors


class Source(NamedTuple):
    """The rows of every age, with the columns of the effects that are `removed` from their logs.

    `hold_age` tells whether those effects are estimated with age held fixed.
    """

    panel: Panel
    age: np.ndarray
    removed: Columns
    hold_age: bool


class Observed(NamedTuple):
    """`panel` holds the rows that are used; `age` is theirs, made to rise by one each year.

    Attributes:
        removed: the columns of the effects, less their means, in the layout of `sample`.
        influence: of the profile, then of the effects in income and in consumption. The panel's households
            come first, and those of other ages after them.
    """

    panel: Panel
    age: np.ndarray
    sample: ObservedLogs
    seen: ObservedLogs
    first_age: int
    groups: tuple[tuple[int, int], ...]
    spacing: int
    profile: IncomeProfile
    removed: Float[np.ndarray, "columns ages households"]
    influence: Float[np.ndarray, "figures households"]
    source: Source

    @property
    def group_names(self) -> list[str]:
        return [f"{self.first_age + start}-{self.first_age + end - 1}" for start, end in self.groups]

    @property
    def kurtosis(self) -> float:
        """Of the growth of income between waves. The model's is about 3."""
        income, seen, step = self.sample.income, self.seen.income > 0, self.spacing
        growth = (income[step:] - income[:-step])[seen[step:] & seen[:-step]]
        squares = (growth - growth.mean()) ** 2
        return float(np.mean(squares**2) / np.mean(squares) ** 2)


def admit(panel: Panel) -> None:
    """Refuse a panel that a fit with the default options would, at little cost."""
    observe(panel, AGE_GROUPS, False, "year", None)


def observe(
    panel: Panel,
    edges: Sequence[int],
    income_only: bool,
    effects: Effects,
    controls: str | None,
    *,
    hold_age: bool = True,
    wealth_over: WealthOver = "labour",
    bond_price: float = Parameters.bond_price,
) -> Observed:
    if (
        len(edges) < 2
        or list(edges) != sorted(set(edges))
        or edges[0] < FIRST_AGE
        or edges[-1] > LAST_AGE + 1
    ):
        raise InputError(
            f"age_groups are the rising edges of the groups, within the model's ages of {FIRST_AGE} to "
            f"{LAST_AGE}: (25, 39, 56) means 25-38 and 39-55. They cannot be {tuple(edges)}."
        )
    names = ["income"] if income_only else ["income", "consumption"]
    panel.require(["id", "age", *(f"log_{name}" for name in names)], "Guvenen-Smith")
    panel = panel.screened(*(f"log_{name}" for name in names))
    if controls is not None:
        panel = panel.keep(partial(has_controls, controls), "An empty control")
    age = _steady_age(panel)
    usable = partial(_usable, edges[0], edges[-1])
    used = usable(panel)
    if used.sum() < MIN_ROWS:
        raise InputError(
            f"Only {used.sum()} rows have an income and an age from {edges[0]} to {edges[-1] - 1}; "
            f"Guvenen-Smith needs {MIN_ROWS} or more."
        )
    if not income_only and np.isfinite(panel["log_consumption"][used]).sum() < MIN_ROWS:
        raise InputError(f"Fewer than {MIN_ROWS} rows have both income and consumption: try income_only.")
    source = Source(panel, age, nuisance(panel, age, effects, controls), hold_age)
    profile = fit_profile(*source)
    logs, influences = zip(
        *(without_effects(panel, panel[f"log_{name}"], *source[1:]) for name in names), strict=True
    )
    unused = np.bincount(panel.household[used], minlength=panel.households) == 0
    influence = np.r_[profile.influence, influences[0], influences[-1] * (not income_only)]
    influence = influence[:, np.argsort(unused, kind="stable")]
    centred = source.removed[used] - np.average(source.removed, 0, panel.weight)
    missing = np.full(len(panel), np.nan)
    ratio = measured_ratio(panel, wealth_over, bond_price)
    columns = [column[used] for column in (logs[0], missing if income_only else logs[1], ratio)]
    panel, age = (
        panel.keep(usable, f"Income seen, aged {edges[0]}-{edges[-1] - 1}"),
        age[used].astype(int),
    )
    what = f"{effects} effects" + (f" and {controls}" if controls else "")
    how = "given age" if hold_age else "with no term in age"
    panel = panel.changed(notes=[f"Removed {what}, {how}, from the logs of {' and '.join(names)}."])

    first, ages = int(age.min()), int(np.ptp(age)) + 1
    values, weights = np.zeros((2, 3, ages, panel.households))
    for i, column in enumerate(columns):
        values[i, age - first, panel.household] = np.nan_to_num(column)
        weights[i, age - first, panel.household] = np.isfinite(column) * panel.weight / panel.weight.mean()
    gaps = np.diff(age)[np.diff(panel.household) == 0]
    if not gaps.size:
        raise InputError("Guvenen-Smith needs a panel, but no household is seen twice.")
    bounds = np.unique(np.clip(np.subtract(edges, first), 0, ages)).tolist()
    spacing = int(np.bincount(gaps).argmax())
    require_memory(24 * centred.shape[1] * ages * panel.households, "Removing the controls", "Use fewer.")
    removed = np.zeros((centred.shape[1], ages, panel.households))
    removed[:, age - first, panel.household] = centred.T
    layout = ObservedLogs(*values), ObservedLogs(*weights), first, tuple(pairwise(bounds)), spacing
    return Observed(panel, age, *layout, profile, removed, influence, source)


def about_lost_growth(data: Observed) -> list[str]:
    """A warning if effects that were estimated with no term in age have changed the income profile."""
    if data.source.hold_age:
        return []
    try:
        held = fit_profile(*data.source._replace(hold_age=True))
    except InputError:  # the controls span age, so there is nothing to compare with
        return ["The effects and controls cannot be told from age: the income profile and delta are wrong."]
    youngest = int(data.age.min())
    oldest = int(data.age.max())
    rise, influence = data.profile.rise(youngest, oldest)
    held_rise, held_influence = held.rise(youngest, oldest)
    std_error = np.sqrt(np.sum((influence - held_influence) ** 2))
    if abs(rise - held_rise) < max(_LOST_GROWTH, _SIGNIFICANT * std_error):
        return []
    return [
        "As in the paper, the effects are removed with no term in age, so they take up growth with age. "
        f"From {youngest} to {oldest}, mean log income changes by {rise:.2f}, against {held_rise:.2f} with "
        "age held fixed. delta rests on that: compare with hold_age=True."
    ]


def _usable(youngest: int, too_old: int, panel: Panel) -> np.ndarray:
    age = _steady_age(panel)
    return (age >= youngest) & (age < too_old) & np.isfinite(panel["log_income"])


def _steady_age(panel: Panel) -> np.ndarray:
    """Reported ages stutter with the interview date, so each household keeps its median year of birth."""
    return age_from_birth_year(panel["year"], panel["age"], panel.household)


def padded(matrices: PyTree, households: int) -> PyTree:
    """With more households along the last axis, who are all zeros."""
    return jax.tree.map(
        lambda x: np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, households - x.shape[-1])]), matrices
    )


def with_other_effects(
    removed: Array, data: tuple[ObservedLogs, SurveyPattern], errors: Array
) -> tuple[ObservedLogs, SurveyPattern]:
    """The data, had the effects in income and then in consumption been larger by `errors`."""
    (sample, design), shifts = data, jnp.tensordot(errors.reshape(2, len(removed)), removed, 1)
    return ObservedLogs(
        sample.income - shifts[0], sample.consumption - shifts[1], sample.wealth_ratio
    ), design
