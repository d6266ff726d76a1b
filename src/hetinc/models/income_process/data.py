"""Autocovariances of residual income, in levels or in growth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse

from hetinc.data import roles
from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments, clustered_means, require_few_moments
from hetinc.models.income_process.model import Layout

_AGE_BAND = 10
_TERMS_ROUND = 1024
_ROWS_AT_ONCE = 50_000
_VARIABLES = ("income", "earnings", "wage")


def default_variable(panel: Panel, preferred: tuple[str, ...] = _VARIABLES) -> str:
    """One that the user named; or else one that has a column of its own; or else one that follows."""

    def standing(variable: str) -> tuple[bool, bool, bool]:
        forms = [prefix + variable for prefix in roles.PREFIXES]
        own = any(form in panel.columns and not np.isnan(panel[form]).all() for form in forms)
        return not panel.named.isdisjoint(forms), own, any(form in panel for form in forms)

    return max(preferred, key=standing)


def is_given_as_growth(panel: Panel, variable: str) -> bool:
    """Whether to use the column `dlog_X`: the user named it and no level, or there is no column of levels."""
    growth, named = f"dlog_{variable}", {prefix + variable for prefix in roles.PREFIXES} & panel.named
    return growth in panel and (named == {growth} or len(roles.sources(variable, panel.columns)) != 1)


@dataclass(frozen=True, eq=False)
class Autocovariances:
    """Products of a household's residuals, averaged by the age at the earlier one and the lag.

    With `by_year`, they are averaged by year and lag within bands of age.

    Attributes:
        values: a residual for each row of the panel, or NaN.
        age: each row's age, counted from zero at `first_age`. ages: how many there are.
        span: the years over which each row's growth is taken, or None for levels.
    """

    panel: Panel
    values: np.ndarray
    age: np.ndarray
    ages: int
    span: np.ndarray | None
    clock: str | None
    first_age: int
    max_lag: int
    by_year: bool

    @cached_property
    def calendar(self) -> np.ndarray:
        reach = 0 if self.span is None else self.span.max()
        return np.arange(self.panel.years[0] - reach, self.panel.years[-1] + 1)

    @cached_property
    def moments(self) -> Moments:
        if not np.isfinite(self.values).any():
            raise InputError("No row has a usable value, or no household has two to take growth between.")
        band, year, lag = np.nonzero(self._cells >= 0)
        kind, growth = np.where(lag == 0, "var({0})", "cov({0}[t], {0}[t+{1}])"), self.span is not None
        names = [str(name).format("dy" if growth else "y", k) for name, k in zip(kind, lag, strict=True)]
        labels = pd.DataFrame({"moment": names, "lag": lag})
        if self.clock:
            labels[self.clock] = self.first_age + band * (_AGE_BAND if self.by_year else 1)
        if self.by_year:
            labels["year"] = self.calendar[year]
        moments = clustered_means(labels, lambda rows: self._terms(rows)[:3], self._household)
        if not moments.used.any():
            raise InputError("The panel is too small: no autocovariance has enough households.")
        return moments

    def layout(self) -> Layout:
        """The model's counterpart of each moment: the same mix of cohorts and ages as in the data."""
        size, cohorts = len(self.moments.values), len(self.calendar) + self.ages if self.by_year else 1
        shape, totals, pieces = (size, cohorts, self.ages, self.ages), np.zeros(size), []
        for rows in self._batches():
            moment, value, weight, partner = self._terms(rows)
            seen = np.isfinite(value)
            row, partner, moment = rows[np.nonzero(seen)[0]], partner[seen], moment[seen]
            start, end = self.age[row], self.age[row] + self._year[partner] - self._year[row]
            cohort = (self._year[row] - start + self.ages - 1) * self.by_year
            totals += np.bincount(moment, weight[seen], size)
            corners = [(start, end, 1)]
            if self.span is not None:
                earlier, later = start - self.span[row], end - self.span[partner]
                corners += [(earlier, end, -1), (start, later, -1), (earlier, later, 1)]
            for a, b, sign in corners:
                key = np.ravel_multi_index((moment, cohort, np.minimum(a, b), np.maximum(a, b)), shape)
                pieces.append(pd.Series(sign * weight[seen]).groupby(key).sum())
        terms = pd.concat(pieces).groupby(level=0).sum()
        # Rounding the length up lets bootstrap samples share one compiled program.
        padding = (0, -len(terms) % max(_TERMS_ROUND, 2 ** (len(terms).bit_length() - 3)))
        moment, cohort, first, second = np.unravel_index(np.pad(terms.index, padding), shape)
        share = np.pad(terms.to_numpy(), padding) / np.where(totals > 0, totals, 1)[moment]
        return Layout(
            np.arange(cohorts) - self.ages + 1, cohort, first, second, moment, share, np.zeros(size)
        )

    def influence(self, sensitivity: np.ndarray) -> np.ndarray:
        """Each household's share in the sampling error of `sensitivity @ moments`."""
        means, totals = np.nan_to_num(self.moments.values), np.zeros(len(self.moments.values))
        scores = scipy.sparse.csr_array((self.panel.households, len(means)))
        for rows in self._batches():
            moment, value, weight, _ = self._terms(rows)
            seen = np.isfinite(value)
            totals += np.bincount(moment[seen], weight[seen], len(means))
            where = self._household[rows[np.nonzero(seen)[0]]], moment[seen]
            scores += scipy.sparse.csr_array(((weight * (value - means[moment]))[seen], where), scores.shape)
        return scores @ (sensitivity / np.where(totals > 0, totals, 1)).T

    @cached_property
    def _household(self) -> np.ndarray:
        return self.panel.household

    @cached_property
    def _year(self) -> np.ndarray:
        return self.panel["year"] - self.calendar[0]

    @cached_property
    def _cells(self) -> np.ndarray:
        """Each [age band, year, lag]'s moment, or -1 where the survey's design has none."""
        surveyed = np.zeros(len(self.calendar) + self.max_lag, dtype=bool)
        surveyed[self._year[np.isfinite(self.values)]] = True
        possible = np.lib.stride_tricks.sliding_window_view(surveyed, self.max_lag + 1)
        possible = possible & possible[:, :1]
        possible = possible if self.by_year else possible.any(0, keepdims=True)
        youngest = np.arange(0, self.ages, _AGE_BAND if self.by_year else 1) if self.clock else np.zeros(1)
        possible = possible & (youngest[:, None, None] + np.arange(self.max_lag + 1) < self.ages)
        require_few_moments(possible.sum())
        return np.where(possible, possible.cumsum().reshape(possible.shape) - 1, -1)

    @cached_property
    def _reach(self) -> np.ndarray:
        return np.arange(min(np.bincount(self._household).max(), self.max_lag + 1))

    @cached_property
    def _weight(self) -> np.ndarray:
        return self.panel.weight

    def _terms(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The moment, value and weight of each row's product with each later row, and that later row."""
        row = rows[:, None]
        partner = np.minimum(row + self._reach, len(self.values) - 1)
        lag = self._year[partner] - self._year[row]
        paired = (self._household[partner] == self._household[row]) & (partner == row + self._reach)
        paired &= (lag <= self.max_lag) & (self.age[row] + lag < self.ages)
        band = self.age[row] // (_AGE_BAND if self.by_year else 1) * bool(self.clock)
        moment = self._cells[band, self._year[row] * self.by_year, lag * paired]
        value = np.where(paired & (moment >= 0), self.values[row] * self.values[partner], np.nan)
        return np.maximum(moment, 0), value, self._weight[partner], partner

    def _batches(self) -> list[np.ndarray]:
        return np.array_split(np.arange(len(self.values)), len(self.values) // _ROWS_AT_ONCE + 1)
