"""From a panel to residual log incomes, laid out for the filter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hetinc.data.ages import age_from_birth_year
from hetinc.data.design_matrix import least_squares
from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.abb.filtering import Lanes, Layout, working_bytes
from hetinc.models.abb.model import Cohorts, grid
from hetinc.models.abb.parameters import PROFILE_DEGREE, hermite
from hetinc.models.income_process.data import default_variable
from hetinc.runtime.memory import require_memory

MIN_HOUSEHOLDS, MIN_WAVES, MAX_AGES = 200, 3, 100
_LANES_ROUND = 32  # so that bootstrap samples mostly share one compiled program


@dataclass(frozen=True, eq=False)
class IncomeSample:
    """The `rows` of `panel` that have an income, an age and a weight, in its order.

    Attributes:
        name: the column of log income.
        income, removed: its residual, about a mean of zero where the grid lies, and the rest of it.
        household: numbered from zero among these rows.
        age: counted from the household's usual year of birth, so that it rises with the calendar.
    """

    panel: Panel
    name: str
    rows: np.ndarray
    income: np.ndarray
    removed: np.ndarray
    household: np.ndarray
    age: np.ndarray
    period: int

    @cached_property
    def weight(self) -> np.ndarray:
        """Each household's: the mean over its rows."""
        return np.bincount(self.household, self.panel.weight[self.rows]) / np.bincount(self.household)

    @cached_property
    def first(self) -> np.ndarray:
        """Whether each row is its household's first."""
        return np.diff(self.household, prepend=-1) > 0

    @cached_property
    def successive(self) -> np.ndarray:
        """The rows whose household was also seen a wave before."""
        return np.flatnonzero(~self.first & (np.diff(self.age, prepend=0) == self.period))

    def mean(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.weight[self.household]))

    def deviation(self, values: np.ndarray) -> float:
        return self.mean((values - self.mean(values)) ** 2) ** 0.5

    def profile(self) -> np.ndarray:
        """The part of `removed` that goes with age within a year, about its mean."""
        standard = (self.age - self.mean(self.age)) / self.deviation(self.age)
        weight, terms = self.weight[self.household], np.column_stack(hermite(standard, PROFILE_DEGREE))
        year = np.unique(self.panel["year"][self.rows], return_inverse=True)[1]
        columns = np.c_[terms[:, 1:], self.removed]
        means = np.array([np.bincount(year, weight * column) for column in columns.T]) / np.bincount(
            year, weight
        )
        within = columns - means.T[year]
        if not np.abs(within[:, 0]).max() > 1e-9:  # one cohort, whose ages are its years
            within = columns - np.average(columns, axis=0, weights=weight)
        shape = least_squares(within[:, :-1], within[:, -1], weight)
        return np.r_[self.mean(self.removed - terms[:, 1:] @ shape), shape]

    @cached_property
    def ages(self) -> np.ndarray:
        """Every age, with those a wave apart next to each other."""
        ages = np.arange(self.age.min(), self.age.max() + 1)
        return ages[np.argsort(ages % self.period, kind="stable")]

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place in `ages`, and its lane."""
        step = np.argsort(self.ages)[self.age - self.age.min()]
        start, end = step[self.first], step[np.roll(self.first, -1)]
        lane, busy_until = np.zeros(len(start), dtype=int), np.full(len(start), -1)
        for now in range(len(self.ages)):
            new = np.flatnonzero(start == now)
            lane[new] = np.flatnonzero(busy_until < now)[: len(new)]
            busy_until[lane[new]] = end[new]
        return step, lane[self.household]

    def layout(self, points: int) -> Layout:
        edges, (step, lane), households = grid(points), self.cells, len(self.weight)
        shape = len(self.ages), -(-(lane.max() + 1) // _LANES_ROUND) * _LANES_ROUND
        require_memory(working_bytes(points, shape[0] * shape[1]), "The filter", "Use fewer households.")
        income, seen = np.zeros(shape), np.zeros(shape, dtype=bool)
        income[step, lane], seen[step, lane] = self.income, True
        # A household holds its lane through the waves that it skips.
        change, last = np.zeros((shape[0] + 1, shape[1]), dtype=int), np.roll(self.first, -1)
        change[step[self.first], lane[self.first]] += np.arange(households) - households
        change[step[last] + 1, lane[last]] -= np.arange(households) - households
        household = households + change.cumsum(axis=0)[:-1]
        entering = (household == households) | (np.diff(household, axis=0, prepend=-1) != 0)

        weight = np.r_[self.weight, 0.0][household]
        present, new = weight.sum(axis=1), (weight * entering).sum(axis=1)
        share = np.divide(new, present, out=np.ones(len(new)), where=present > 0)
        ages = self.ages.astype(float)
        lanes = Lanes(ages, income, seen, entering, household)  # type: ignore[arg-type]
        return Layout(lanes, Cohorts(ages, share, present / present.sum()), edges, households)  # type: ignore[arg-type]


def prepare(panel: Panel, variable: str | None, first_stage: str | None) -> IncomeSample:
    panel.require(["id", "age"], "ABB")
    variable = variable or default_variable(panel)
    name = f"log_{variable}"
    panel.require([name], "ABB, which fits levels and not growth,")
    raw, panel = panel[name][panel.weight > 0], panel.residual_logs([variable], first_stage)
    usable = np.isfinite(panel[name])
    if ageless := int(np.sum(usable & ~np.isfinite(panel["age"]))):
        panel = panel.changed(warnings=[f"Rows left out for having no age: {ageless:,}."])
    rows = np.flatnonzero(usable & np.isfinite(panel["age"]))
    household = np.unique(panel.household[rows], return_inverse=True)[1]
    waves = np.bincount(household)
    if (long := int(np.sum(waves >= MIN_WAVES))) < MIN_HOUSEHOLDS:
        raise InputError(
            f"ABB needs {MIN_HOUSEHOLDS} households with {variable} and age in {MIN_WAVES} waves or more, to "
            f"tell persistent from transitory shocks at each rank. These data have {long:,}."
        )

    year = panel["year"][rows]
    reported_age = panel["age"][rows]
    age = age_from_birth_year(year, reported_age, household, birth_year="lower median").astype(int)
    if np.ptp(age) >= MAX_AGES:
        raise InputError(f"Ages run from {age.min()} to {age.max()}. Is one of them a code for missing?")
    if odd := len(np.unique(household[np.abs(age - reported_age) > 2])):
        warning = f"Households whose age strays over two years from the calendar, and is set by it: {odd:,}."
        panel = panel.changed(warnings=[warning])
    period = int(np.gcd.reduce(np.diff(year)[np.diff(household) == 0]))
    income = panel[name][rows] - np.average(panel[name][rows], weights=panel.weight[rows])
    histories = IncomeSample(panel, name, rows, income, raw[rows] - income, household, age, period)
    if len(histories.successive) < MIN_HOUSEHOLDS:
        raise InputError(
            f"The gaps between waves make the period {period} year(s), but only {len(histories.successive)} "
            f"pairs of rows are that far apart, and ABB needs {MIN_HOUSEHOLDS}. Keep evenly spaced years."
        )
    if not np.subtract(*np.quantile(np.diff(histories.income)[histories.successive - 1], [0.75, 0.25])) > 0:
        raise InputError(f"Most households' {variable} never changes, so its shocks have no density.")
    return histories
