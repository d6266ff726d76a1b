"""From a panel to matrices of ages by households."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.guvenen_smith.design import Sample
from hetinc.models.guvenen_smith.income_profile import IncomeProfile, fit_profile, within
from hetinc.models.guvenen_smith.parameters import FIRST_AGE, LAST_AGE

MIN_ROWS = 200


class Observed(NamedTuple):
    """`panel` holds the rows that are used; `age` is theirs, made to rise by one each year.

    In the profile's `influence` the panel's households come first, and those that it alone uses after them.
    """

    panel: Panel
    age: np.ndarray
    sample: Sample
    seen: Sample
    first_age: int
    groups: tuple[tuple[int, int], ...]
    spacing: int
    profile: IncomeProfile

    @property
    def group_names(self) -> list[str]:
        return [f"{self.first_age + start}-{self.first_age + end - 1}" for start, end in self.groups]


def observe(panel: Panel, edges: Sequence[int], income_only: bool) -> Observed:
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
    age = _steady_age(panel)
    usable = partial(_usable, edges[0], edges[-1])
    used = usable(panel)
    if used.sum() < MIN_ROWS:
        raise InputError(
            f"Only {used.sum()} rows have an income and an age from {edges[0]} to {edges[-1] - 1}; "
            f"Guvenen-Smith needs {MIN_ROWS} or more."
        )
    logs = [_less_year_effects(panel, f"log_{name}", age) for name in names]
    profile = fit_profile(panel, age, logs[0])
    unused = np.bincount(panel.household[used], minlength=panel.households) == 0
    profile = profile._replace(influence=profile.influence[:, np.argsort(unused, kind="stable")])
    missing = np.full(len(panel), np.nan)
    ratio = panel["wealth"] / np.exp(panel["log_income"]) if "wealth" in panel else missing
    columns = [column[used] for column in (logs[0], missing if income_only else logs[1], ratio)]
    panel, age = (
        panel.keep(usable, f"Income seen, aged {edges[0]}-{edges[-1] - 1}"),
        age[used].astype(int),
    )
    panel = panel.changed(notes=[f"Removed year effects, given age, from the logs of {' and '.join(names)}."])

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
    return Observed(
        panel, age, Sample(*values), Sample(*weights), first, tuple(pairwise(bounds)), spacing, profile
    )


def _usable(youngest: int, too_old: int, panel: Panel) -> np.ndarray:
    age = _steady_age(panel)
    return (age >= youngest) & (age < too_old) & np.isfinite(panel["log_income"]) & (panel.weight > 0)


def _steady_age(panel: Panel) -> np.ndarray:
    """Reported ages stutter with the interview date, so each household keeps its median year of birth."""
    birth = pd.Series(panel["year"] - panel["age"]).groupby(panel.household).transform("median")
    return panel["year"] - np.floor(birth.to_numpy())


def _less_year_effects(panel: Panel, name: str, age: np.ndarray) -> np.ndarray:
    """With a quartic in age held fixed. In a single cohort, years cannot be told from ages and stay in."""
    values, seen = panel[name], np.isfinite(panel[name] + age) & (panel.weight > 0)
    if not seen.any() or np.ptp((panel["year"] - age)[seen]) == 0:
        return values
    columns, weight = np.c_[values, np.vander((age - 45) / 20, 5)[:, :4]][seen], panel.weight[seen]
    centred = within(columns, panel["year"][seen], weight)
    means, weighted = columns - centred, centred * np.sqrt(weight)[:, None]
    slopes = np.linalg.lstsq(weighted[:, 1:], weighted[:, 0])[0]
    effect, adjusted = means[:, 0] - means[:, 1:] @ slopes, np.full(len(values), np.nan)
    adjusted[seen] = values[seen] - effect + np.average(effect, weights=weight)
    return adjusted
