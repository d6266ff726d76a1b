"""Each household's whole history as one vector, for a Gaussian likelihood.

The likelihood of a household needs the covariance matrix of all its observations. Households that entered the
labour market in the same year and have the same empty cells share that matrix, so this module groups them.
`estimation/problems/quasi_likelihood.py` and `studies/smoothing.py` work from the groups. The terms are:

- A cohort is the households with the same year of entry.
- A cohort's window is the years in which any of its households has a row.
- A cell is one variable in one wave of the window. Variable v in wave t is cell `v * waves + t`.
- An observation is the value in a cell or, for a differenced variable, the change between two cells.
- A pattern is the households of one cohort that have values in the same cells.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from hetinc.data.draws import first_rows
from hetinc.data.panel import Panel
from hetinc.messages import Count, Message
from hetinc.runtime.memory import require_memory

NO_CELL = -1  # the `start` of an observation that is a level, from which nothing is subtracted


class Window(NamedTuple):
    """The dates of one cohort or, with a leading axis on both fields, of each cohort.

    Attributes:
        entry: the year in which the cohort entered the labour market.
        years: the years in which it is seen. The last is repeated, so that all windows have one length.
    """

    entry: Int[ArrayLike, ""]
    years: Int[ArrayLike, " waves"]


class Pattern(NamedTuple):
    """The households of one cohort that have values in the same cells, and so one covariance matrix.

    Attributes:
        cohort: the cohort's number.
        households: their rows in `Histories.values`.
        end, start: observation j is the value in cell `end[j]` less that in cell `start[j]`. For a level,
            `start[j]` is `NO_CELL`.
    """

    cohort: int
    households: Int[np.ndarray, " households"]
    end: Int[np.ndarray, " observations"]
    start: Int[np.ndarray, " observations"]


@dataclass(frozen=True, eq=False)
class Histories:
    """A table of households by cells, where a cell is one variable in one wave of the household's cohort.

    Attributes:
        values: the data, with NaN in a cell that is not observed. All the waves of the first variable come
            first, then those of the second, and so on. A last column of zeros stands for `NO_CELL`.
        cohort: each household's cohort, numbered from zero in order of entry.
        weight: each household's mean survey weight, scaled to average one in each sample.
        differenced: for each variable, whether its starting level is unknown. Then only the changes between
            a household's successive values are observations, across gaps too.
        windows: the year of entry and the observed years, with a row for each cohort.
        wave: for each row of the first sample, the position of its year in its cohort's window.
    """

    values: Float[np.ndarray, "households cells+1"]
    cohort: Int[np.ndarray, " households"]
    weight: Float[np.ndarray, " households"]
    differenced: Bool[np.ndarray, " variables"]
    windows: Window
    wave: Int[np.ndarray, " rows"]

    @classmethod
    def of(
        cls,
        samples: Sequence[Panel],
        columns: Sequence[str],
        differenced: Sequence[bool],
        entries: Sequence[np.ndarray] | None = None,
    ) -> "Histories":
        """Arrange the rows of one or more samples as histories.

        Args:
            samples: a panel, and perhaps a survey of other households, which are numbered after the panel's.
            columns: the variables. A sample that lacks one has empty cells for it.
            differenced: for each variable, whether only its changes are observations.
            entries: for each sample, its households' years of entry. The default is one cohort for all.
        """
        if not entries:
            entries = [np.zeros(sample.households, int) for sample in samples]
        entry_of_cohort, cohort = np.unique(np.concatenate(entries), return_inverse=True)
        offsets = np.cumsum([0, *(sample.households for sample in samples)])
        household_of_row = [sample.household + offsets[i] for i, sample in enumerate(samples)]

        first_year = min(sample.years[0] for sample in samples)
        last_year = max(sample.years[-1] for sample in samples)
        calendar = np.arange(first_year, last_year + 1)
        surveyed = np.zeros((len(entry_of_cohort), len(calendar)), bool)  # cohorts by calendar years
        for sample, household in zip(samples, household_of_row, strict=True):
            surveyed[cohort[household], sample["year"] - first_year] = True
        wave_of_year = surveyed.cumsum(axis=1, dtype=np.int16) - 1
        waves = int(surveyed.sum(axis=1).max())
        years = [np.pad(calendar[seen], (0, waves - seen.sum()), mode="edge") for seen in surveyed]

        width = len(columns) * waves + 1
        require_memory(
            24 * len(cohort) * width, "The households' histories", "Use fewer years or households."
        )
        values = np.full((len(cohort), width), np.nan)
        values[:, NO_CELL] = 0.0
        wave_of_row = []
        for sample, household in zip(samples, household_of_row, strict=True):
            wave = wave_of_year[cohort[household], sample["year"] - first_year]
            wave_of_row.append(wave)
            for variable, column in enumerate(columns):
                if column in sample:
                    cell = variable * waves + wave
                    values[household, cell] = np.where(sample.weight > 0, sample[column], np.nan)

        weight = np.concatenate([_household_weights(sample) for sample in samples])
        windows = Window(entry_of_cohort, np.array(years))
        return cls(values, cohort, weight, np.array(differenced), windows, wave_of_row[0])

    @property
    def waves(self) -> int:
        """The length of the longest window, to which the others are padded."""
        return np.shape(self.windows.years)[1]

    @cached_property
    def seen(self) -> Bool[np.ndarray, "households variables waves"]:
        """Whether each household has a value of each variable in each wave of its window."""
        return np.isfinite(self.values[:, :-1]).reshape(len(self.values), -1, self.waves)

    @cached_property
    def observations(self) -> Int[np.ndarray, " households"]:
        """Each household's number of observations. Differencing a variable costs one."""
        by_variable = np.maximum(self.seen.sum(axis=2) - self.differenced, 0)
        return by_variable.sum(axis=1)

    def window(self, cohort: int) -> Window:
        """Give the year of entry and the observed years of one cohort."""
        entry = np.asarray(self.windows.entry)[cohort]
        years = np.asarray(self.windows.years)[cohort]
        return Window(np.asarray(entry), years)

    def patterns(self) -> Iterator[Pattern]:
        """Yield every pattern, cohort by cohort. Each household is in one. Some have no observations."""
        for households in self._households_by_pattern:
            representative = households[0]
            cells = np.flatnonzero(self.seen[representative])
            variable = cells // self.waves
            differenced = self.differenced[variable]
            previous_cell = np.concatenate([[NO_CELL], cells])[:-1]
            start = np.where(differenced, previous_cell, NO_CELL)
            # The first value of a differenced variable has none before it, so it is no observation.
            is_observation = ~differenced | (previous_cell // self.waves == variable)
            cohort = int(self.cohort[representative])
            yield Pattern(cohort, households, cells[is_observation], start[is_observation])

    def observed(self, pattern: Pattern) -> Float[np.ndarray, "households observations"]:
        """Give the observations, whether levels or changes, of the households of one pattern."""
        return contrast(self.values[pattern.households], pattern)

    @cached_property
    def _households_by_pattern(self) -> list[np.ndarray]:
        """Group the households by cohort and observed cells, by sorting them on those."""
        observed_cells = np.packbits(self.seen.reshape(len(self.values), -1), axis=1)  # eight to a byte
        keys = np.c_[observed_cells, self.cohort.astype(np.int16)]
        order = np.lexsort(keys.T)  # the last key, the cohort, sorts first
        key_changes = np.diff(keys[order], axis=0).any(axis=1)
        return np.split(order, 1 + np.flatnonzero(key_changes))


def contrast(
    cells: Float[np.ndarray, "*leading cells"], pattern: Pattern
) -> Float[np.ndarray, "*leading observations"]:
    """Take the last axis of an array from cells to a pattern's observations, which are levels or changes.

    This is the linear map `cells[..., end] - cells[..., start]`, with nothing subtracted for a level. Applied
    to both axes of the cells' covariance matrix, it gives that of the observations.
    """
    is_change = pattern.start != NO_CELL
    return cells[..., pattern.end] - cells[..., pattern.start] * is_change


def entry_years(
    sample: Panel, years_worked: Float[np.ndarray, " rows"]
) -> tuple[Int[np.ndarray, " households"], list[str]]:
    """Find the year in which each household entered the labour market.

    It is the mean of `year - years_worked` over the household's rows, rounded, and no later than its first
    row. The rows may disagree, since the date of the interview moves around a birthday.

    Args:
        sample: the panel.
        years_worked: each row's years since entry, such as its age less the age of entry.

    Returns:
        The years of entry, and a note that counts the households whose rows disagree, if any do.
    """
    household = sample.household
    implied_entry = sample["year"] - years_worked
    mean_entry = np.bincount(household, implied_entry) / np.bincount(household)
    first_year = sample["year"][first_rows(household)]
    entry = np.minimum(np.floor(mean_entry + 0.5), first_year).astype(int)

    disagrees = np.round(implied_entry) != entry[household]
    if not disagrees.any():
        return entry, []
    note = Message(
        "entry-year-averaged",
        "Households that do not age one year a year, and get their mean year of entry: {households:,}.",
        households=Count(len(np.unique(household[disagrees]))),
    )
    return entry, [note]


def _household_weights(sample: Panel) -> Float[np.ndarray, " households"]:
    """Average each household's positive weights, and scale the positive averages to a mean of one."""
    total = np.bincount(sample.household, sample.weight)
    rows_with_weight = np.bincount(sample.household, sample.weight > 0)
    means = total / np.maximum(rows_with_weight, 1)
    return means / means[means > 0].mean()
