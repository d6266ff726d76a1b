"""Turn a panel into the residual log incomes that the model fits, and arrange them for the filter.

`prepare` removes the first-stage regressors and checks that the data suffice. `IncomeSample.layout` then
packs the incomes into the arrays that `filtering.py` reads.

The filter computes the likelihood age by age, with the persistent component of income on a grid. Its arrays
have a row for each age and a column for each "lane". A household holds one lane from its first wave to its
last, and another can then reuse it. One position (age, lane) is a "slot".
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hetinc.data.ages import age_from_birth_year
from hetinc.data.design_matrix import least_squares
from hetinc.data.panel import Panel
from hetinc.data.variables import default_variable
from hetinc.errors import InputError
from hetinc.messages import Count, Message
from hetinc.models.abb.filtering import Lanes, Layout, working_bytes
from hetinc.models.abb.model import Cohorts, grid
from hetinc.models.abb.parameters import PROFILE_DEGREE, hermite
from hetinc.runtime.memory import require_memory

MIN_HOUSEHOLDS = 200
MIN_WAVES = 3  # fewer cannot separate persistent from transitory shocks
MAX_AGES = 100  # a wider range of ages suggests that one of them is a code for a missing value
_MAX_AGE_DISCREPANCY = 2  # years between reported and calendar age, beyond which there is a warning
_LANES_MULTIPLE = 32  # lanes are rounded up to this, so that most bootstrap samples share a compiled program


@dataclass(frozen=True, eq=False)
class IncomeSample:
    """The rows of a panel that have an income, an age and a weight, ordered by household and then year.

    Attributes:
        panel: the whole panel, after the first-stage regression.
        name: the column of log income.
        rows: the positions in `panel` of the rows that are used. The arrays below have an entry for each.
        income: residual log income, centred on zero because the grid is.
        removed: the original log income less `income`.
        household: the row's household, numbered from zero among these rows.
        age: the year less the household's median year of birth, so that it rises with the calendar.
        period: the years from wave to wave: the greatest common divisor of the gaps within households.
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
        """Each household's weight, which is the mean of its rows' weights."""
        return np.bincount(self.household, self.panel.weight[self.rows]) / np.bincount(self.household)

    @cached_property
    def is_first(self) -> np.ndarray:
        """Whether each row is its household's first."""
        return np.diff(self.household, prepend=-1) > 0

    @cached_property
    def successive_rows(self) -> np.ndarray:
        """The positions of the rows whose household was also observed exactly one wave before."""
        return np.flatnonzero(~self.is_first & (np.diff(self.age, prepend=0) == self.period))

    def mean(self, values: np.ndarray) -> float:
        """The mean of one value for each row, weighted by the households' weights."""
        return float(np.average(values, weights=self.weight[self.household]))

    def standard_deviation(self, values: np.ndarray) -> float:
        """The standard deviation of one value for each row, weighted by the households' weights."""
        return self.mean((values - self.mean(values)) ** 2) ** 0.5

    def growth_interquartile_range(self) -> float:
        """The unweighted interquartile range of the change in residual log income over one wave."""
        growth = np.diff(self.income)[self.successive_rows - 1]
        upper, lower = np.quantile(growth, [0.75, 0.25])
        return upper - lower

    def profile(self) -> np.ndarray:
        """The age profile that the first stage removed, as the five coefficients of `Parameters.profile`.

        This regresses `removed` on a Hermite quartic in standardised age, with year effects. The constant is
        set so that the profile and `removed` have the same mean.
        """
        standardised_age = (self.age - self.mean(self.age)) / self.standard_deviation(self.age)
        weight = self.weight[self.household]
        age_terms = np.column_stack(hermite(standardised_age, PROFILE_DEGREE))[:, 1:]  # without the constant
        _, year = np.unique(self.panel["year"][self.rows], return_inverse=True)
        columns = np.c_[age_terms, self.removed]
        year_totals = np.array([np.bincount(year, weight * column) for column in columns.T])
        year_means = year_totals / np.bincount(year, weight)
        demeaned = columns - year_means.T[year]
        if not np.abs(demeaned[:, 0]).max() > 1e-9:
            # With one birth cohort, age does not vary within a year, so there can be no year effects.
            demeaned = columns - np.average(columns, axis=0, weights=weight)
        coefficients = least_squares(demeaned[:, :-1], demeaned[:, -1], weight)
        constant = self.mean(self.removed - age_terms @ coefficients)
        return np.r_[constant, coefficients]

    @cached_property
    def filter_ages(self) -> np.ndarray:
        """Every age, in the filter's order, which puts ages one wave apart next to each other.

        In a biennial panel, that is all the even ages and then all the odd ones.
        """
        ages = np.arange(self.age.min(), self.age.max() + 1)
        return ages[np.argsort(ages % self.period, kind="stable")]

    @cached_property
    def slots(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place in the filter's arrays: its position in `filter_ages`, and its lane (column).

        A household takes the first lane that is free at its first age, and keeps it until its last.
        """
        step = np.argsort(self.filter_ages)[self.age - self.age.min()]
        first_step = step[self.is_first]
        last_step = step[np.roll(self.is_first, -1)]
        lane = np.zeros(len(first_step), dtype=int)
        busy_until = np.full(len(first_step), -1)
        for now in range(len(self.filter_ages)):
            entrants = np.flatnonzero(first_step == now)
            lane[entrants] = np.flatnonzero(busy_until < now)[: len(entrants)]
            busy_until[lane[entrants]] = last_step[entrants]
        return step, lane[self.household]

    def layout(self, points: int) -> Layout:
        """Pack the incomes into arrays of ages by lanes, for a filter whose grid has `points` cells.

        The layout also holds the age structure of the sample: the share of the survey weight at each age, and
        the share of that which belongs to households in their first wave.
        """
        edges = grid(points)
        step, lane = self.slots
        households = len(self.weight)
        lane_count = math.ceil((lane.max() + 1) / _LANES_MULTIPLE) * _LANES_MULTIPLE
        shape = (len(self.filter_ages), lane_count)
        require_memory(working_bytes(points, math.prod(shape)), "The filter", "Use fewer households.")
        income = np.zeros(shape)
        income[step, lane] = self.income
        seen = np.zeros(shape, dtype=bool)
        seen[step, lane] = True
        household = self._household_in_each_slot(shape)
        is_unused = household == households
        entering = is_unused | (np.diff(household, axis=0, prepend=-1) != 0)

        weight = np.r_[self.weight, 0.0][household]
        total_weight = weight.sum(axis=1)
        entering_weight = (weight * entering).sum(axis=1)
        entering_share = np.divide(
            entering_weight, total_weight, out=np.ones(len(total_weight)), where=total_weight > 0
        )
        ages = self.filter_ages.astype(float)
        lanes = Lanes(ages, income, seen, entering, household)  # type: ignore[arg-type]
        cohorts = Cohorts(ages, entering_share, total_weight / total_weight.sum())
        return Layout(lanes, cohorts, edges, households)  # type: ignore[arg-type]

    def _household_in_each_slot(self, shape: tuple[int, int]) -> np.ndarray:
        """The household at each age and lane, or the number of households where the slot is unused.

        A household holds its lane through the waves that it skips. So this marks where each one enters and
        leaves, and accumulates those changes over age.
        """
        step, lane = self.slots
        households = len(self.weight)
        is_last = np.roll(self.is_first, -1)
        offset = np.arange(households) - households
        change = np.zeros((shape[0] + 1, shape[1]), dtype=int)
        change[step[self.is_first], lane[self.is_first]] += offset
        change[step[is_last] + 1, lane[is_last]] -= offset
        return households + change.cumsum(axis=0)[:-1]


def prepare(panel: Panel, variable: str | None, first_stage: str | None) -> IncomeSample:
    """Take residuals of log income, and keep the rows that the model can use.

    Args:
        panel: the data, with `id`, `year`, `age` and income.
        variable: the income to fit, without `log_`. None takes the first of income, earnings and wage.
        first_stage: the formula of the regressors to remove from log income, or None for the default.

    Raises:
        InputError: if a column is missing, too few households have three waves or two successive ones, the
            range of ages is implausible, or most incomes never change.
    """
    panel.require(["id", "age"], "ABB")
    variable = variable or default_variable(panel)
    name = f"log_{variable}"
    panel.require([name], "ABB, which fits levels and not growth,")
    # `residual_logs` drops the rows of zero weight, so the original logs must lose them too.
    raw = panel[name][panel.weight > 0]
    panel = panel.residual_logs([variable], first_stage)
    usable = np.isfinite(panel[name])
    ageless = int(np.sum(usable & ~np.isfinite(panel["age"])))
    if ageless:
        warning = Message(
            "rows-without-age", "Rows left out for having no age: {rows:,}.", rows=Count(ageless)
        )
        panel = panel.changed(warnings=[warning])
    rows = np.flatnonzero(usable & np.isfinite(panel["age"]))
    _, household = np.unique(panel.household[rows], return_inverse=True)
    waves = np.bincount(household)
    with_enough_waves = int(np.sum(waves >= MIN_WAVES))
    if with_enough_waves < MIN_HOUSEHOLDS:
        raise InputError(
            f"ABB needs {MIN_HOUSEHOLDS} households with {variable} and age in {MIN_WAVES} waves or more, to "
            f"tell persistent from transitory shocks at each rank. These data have {with_enough_waves:,}."
        )

    year = panel["year"][rows]
    reported_age = panel["age"][rows]
    age = age_from_birth_year(year, reported_age, household, birth_year="lower median").astype(int)
    if np.ptp(age) >= MAX_AGES:
        raise InputError(f"Ages run from {age.min()} to {age.max()}. Is one of them a code for missing?")
    inconsistent = len(np.unique(household[np.abs(age - reported_age) > _MAX_AGE_DISCREPANCY]))
    if inconsistent:
        warning = Message(
            "abb-inconsistent-ages",
            "Households whose reported age is over two years from that implied by their year of birth, "
            "which is used instead: {households:,}.",
            households=Count(inconsistent),
        )
        panel = panel.changed(warnings=[warning])
    period = int(np.gcd.reduce(np.diff(year)[np.diff(household) == 0]))
    income = panel[name][rows] - np.average(panel[name][rows], weights=panel.weight[rows])
    sample = IncomeSample(panel, name, rows, income, raw[rows] - income, household, age, period)
    if len(sample.successive_rows) < MIN_HOUSEHOLDS:
        raise InputError(
            f"The gaps between waves make the period {period} year(s), but only "
            f"{len(sample.successive_rows)} pairs of rows are that far apart, and ABB needs "
            f"{MIN_HOUSEHOLDS}. Keep evenly spaced years."
        )
    if not sample.growth_interquartile_range() > 0:
        raise InputError(f"Most households' {variable} never changes, so its shocks have no density.")
    return sample
