"""Each household's observed values, grouped by the pattern of its empty cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from hetinc.data.panel import Panel
from hetinc.runtime.memory import require_memory

NO_CELL = -1


class Window(NamedTuple):
    """A cohort's year of entry and the years in which it is seen. The last repeats to fill the array."""

    entry: Int[ArrayLike, ""]
    years: Int[ArrayLike, " waves"]


class Pattern(NamedTuple):
    """Households of one cohort with the same cells. Each observation is cell `end` less cell `start`."""

    cohort: int
    households: Int[np.ndarray, " households"]
    end: Int[np.ndarray, " observations"]
    start: Int[np.ndarray, " observations"]


@dataclass(frozen=True, eq=False)
class Histories:
    """Cells run over the waves of a cohort's window, for one variable after another.

    Attributes:
        values: NaN where unseen. A last column of zeros stands for `NO_CELL`.
        differenced: for each variable, whether its starting level is unknown. Then only the changes between
            a household's successive values are observations, across gaps too.
        windows: with a row for each cohort.
        wave: the place in its window of each row of the first sample.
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
        """The households of each sample in turn. `entries` has their years of entry, if those matter."""
        entry = np.concatenate(entries or [np.zeros(sample.households, int) for sample in samples])
        entry, cohort = np.unique(entry, return_inverse=True)
        firsts = np.cumsum([0, *(sample.households for sample in samples)])
        households = [first + sample.household for first, sample in zip(firsts, samples, strict=False)]
        calendar = np.arange(min(s.years[0] for s in samples), max(s.years[-1] for s in samples) + 1)
        surveyed = np.zeros((len(entry), len(calendar)), bool)
        for sample, household in zip(samples, households, strict=True):
            surveyed[cohort[household], sample["year"] - calendar[0]] = True
        place, lengths = surveyed.cumsum(axis=1, dtype=np.int16) - 1, surveyed.sum(axis=1)
        waves = int(lengths.max())
        years = [np.pad(calendar[seen], (0, waves - seen.sum()), mode="edge") for seen in surveyed]

        shape = len(cohort), len(columns) * waves + 1
        require_memory(
            24 * shape[0] * shape[1], "The households' histories", "Use fewer years or households."
        )
        values, places = np.full(shape, np.nan), []
        values[:, NO_CELL] = 0.0
        for sample, household in zip(samples, households, strict=True):
            places.append(place[cohort[household], sample["year"] - calendar[0]])
            for i, column in enumerate(columns):
                if column in sample:
                    seen = np.where(sample.weight > 0, sample[column], np.nan)
                    values[household, i * waves + places[-1]] = seen
        weight = np.concatenate([_household_weights(sample) for sample in samples])
        return cls(values, cohort, weight, np.array(differenced), Window(entry, np.array(years)), places[0])

    @property
    def waves(self) -> int:
        return np.shape(self.windows.years)[1]

    @cached_property
    def seen(self) -> Bool[np.ndarray, "households variables waves"]:
        return np.isfinite(self.values[:, :-1]).reshape(len(self.values), -1, self.waves)

    @cached_property
    def observations(self) -> Int[np.ndarray, " households"]:
        return np.maximum(self.seen.sum(axis=2) - self.differenced, 0).sum(axis=1)

    def window(self, cohort: int) -> Window:
        return Window(*(np.asarray(np.asarray(field)[cohort]) for field in self.windows))

    def patterns(self) -> Iterator[Pattern]:
        """Cohort by cohort. Some have no observations."""
        for households in self._groups:
            cells = np.flatnonzero(self.seen[households[0]])
            variable = cells // self.waves
            differenced = self.differenced[variable]
            before = np.concatenate([[NO_CELL], cells])[:-1]
            kept = ~differenced | (before // self.waves == variable)
            start = np.where(differenced, before, NO_CELL)
            yield Pattern(int(self.cohort[households[0]]), households, cells[kept], start[kept])

    def observed(self, pattern: Pattern) -> Float[np.ndarray, "households observations"]:
        return contrast(self.values[pattern.households], pattern)

    @cached_property
    def _groups(self) -> list[np.ndarray]:
        keys = np.c_[
            np.packbits(self.seen.reshape(len(self.values), -1), axis=1), self.cohort.astype(np.int16)
        ]
        order = np.lexsort(keys.T)
        return np.split(order, 1 + np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)))


def contrast(cells: np.ndarray, pattern: Pattern) -> np.ndarray:
    """From cells to a pattern's observations, along the last axis."""
    return cells[..., pattern.end] - cells[..., pattern.start] * (pattern.start != NO_CELL)


def entry_years(sample: Panel, years_worked: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each household's year of entry, and a note if its rows disagree, as they do when interviews move."""
    household, implied = sample.household, sample["year"] - years_worked
    first = sample["year"][np.flatnonzero(np.diff(household, prepend=-1))]
    mean = np.bincount(household, implied) / np.bincount(household)
    entry = np.minimum(np.floor(mean + 0.5), first).astype(int)
    uneven = len(np.unique(household[np.round(implied) != entry[household]]))
    note = f"Households that do not age one year a year, and get their mean year of entry: {uneven:,}."
    return entry, [note] * bool(uneven)


def _household_weights(sample: Panel) -> np.ndarray:
    """The mean of each household's positive weights. Those means average one in each sample."""
    household, weight = sample.household, sample.weight
    means = np.bincount(household, weight) / np.maximum(np.bincount(household, weight > 0), 1)
    return means / means[means > 0].mean()
