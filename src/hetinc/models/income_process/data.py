"""The autocovariances of residual income in a panel, in levels or in growth.

`Autocovariances` averages products of residuals into moments, and records which cohorts and ages are behind
each, so that `model.moments` can compute its counterpart. `data_moments.py` prepares the residuals. Two
functions here decide which of a panel's columns is the one to fit.

Here y is residual log income and dy its growth. A cohort is the households that start work in one year. A
"term" is one covariance of the model's, for one cohort and two ages, and a `Layout` writes each moment as a
weighted sum of terms.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Float, Int

from hetinc.data import roles
from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments, clustered_means, require_few_moments
from hetinc.estimation.moments.terms import split_into_chunks
from hetinc.models.income_process.model import Layout

_AGES_IN_BAND = 10  # moments by year pool this many ages, so that their cells are not too small
_LEAST_PADDING_UNIT = 1024  # a layout's number of terms is a multiple of this
_ROWS_IN_BATCH = 50_000  # bounds the memory that the products of rows take
_NO_MOMENT = -1


def is_given_as_growth(panel: Panel, variable: str) -> bool:
    """Whether the variable is to be read from its column of growth, such as `dlog_income`.

    It is if the panel has that column, and either the user named it and no other form of the variable, or no
    single column gives the variable's level.
    """
    growth_column = f"dlog_{variable}"
    if growth_column not in panel:
        return False
    named_forms = {prefix + variable for prefix in roles.PREFIXES} & panel.named
    return named_forms == {growth_column} or len(roles.sources(variable, panel.columns)) != 1


def moment_names(lags: Int[np.ndarray, " moments"], growth: bool) -> list[str]:
    """The label of the autocovariance at each lag, such as `var(y)` or `cov(dy[t], dy[t+2])`."""
    symbol = "dy" if growth else "y"
    return [f"cov({symbol}[t], {symbol}[t+{lag}])" if lag else f"var({symbol})" for lag in lags]


class _Products(NamedTuple):
    """The products of some rows' residuals with their own and with those of the rows just after them.

    Attributes:
        moment: the position of the moment to which each product belongs. It means nothing if `value` is NaN.
        value: the product. It is NaN if a residual is missing, or if the two rows belong to no moment.
        weight: the survey weight of the later row.
        later_row: the position of that row in the panel.
    """

    moment: Int[np.ndarray, "rows offsets"]
    value: Float[np.ndarray, "rows offsets"]
    weight: Float[np.ndarray, "rows offsets"]
    later_row: Int[np.ndarray, "rows offsets"]


class Pairs(NamedTuple):
    """Pairs of one household's rows: their positions in the panel, and that of their product's moment."""

    row: Int[np.ndarray, " pairs"]
    later_row: Int[np.ndarray, " pairs"]
    moment: Int[np.ndarray, " pairs"]


@dataclass(frozen=True, eq=False)
class Autocovariances:
    """A panel's residuals, and the autocovariances that are measured from them.

    With x for the residual in levels or in growth, the moment at age a and lag k is the weighted mean of
    x[a] * x[a + k] over the households that are seen at both ages. No mean is subtracted, since residuals
    have mean zero.

    Attributes:
        panel: the rows, sorted by household and then by year.
        values: each row's residual, or NaN.
        age: each row's age, counted from zero at `first_age`.
        ages: the number of ages in a working life.
        span: the number of years over which each row's growth is taken, or None if `values` are levels.
        clock: the column that measures age, `"age"` or `"experience"`. If None, moments pool all ages.
        first_age: the value of that column at the first shock.
        max_lag: the longest lag, in years.
        by_year: whether moments are by calendar year, lag and ten-year band of age, not by age and lag.
    """

    panel: Panel
    values: Float[np.ndarray, " rows"]
    age: Int[np.ndarray, " rows"]
    ages: int
    span: Int[np.ndarray, " rows"] | None
    clock: str | None
    first_age: int
    max_lag: int
    by_year: bool

    @cached_property
    def calendar(self) -> Int[np.ndarray, " years"]:
        """Every year from the first wave to the last. For growth, it starts the longest span earlier."""
        longest_span = 0 if self.span is None else self.span.max()
        return np.arange(self.panel.years[0] - longest_span, self.panel.years[-1] + 1)

    @cached_property
    def moments(self) -> Moments:
        """The autocovariances, with their labels and their sampling covariance, clustered by household.

        Raises:
            InputError: if no row has a residual, or no moment has enough observations.
        """
        if not np.isfinite(self.values).any():
            raise InputError("No row has a usable value, or no household has two to take growth between.")
        band, year, lag = np.nonzero(self._moment_of_cell != _NO_MOMENT)
        labels = pd.DataFrame({"moment": moment_names(lag, growth=self.span is not None), "lag": lag})
        if self.clock:
            labels[self.clock] = self.first_age + band * self._ages_in_band
        if self.by_year:
            labels["year"] = self.calendar[year]

        def terms(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            products = self._products(rows)
            return products.moment, products.value, products.weight

        moments = clustered_means(labels, terms, self._household)
        if not moments.used.any():
            raise InputError("The panel is too small: no autocovariance has enough households.")
        return moments

    def layout(self) -> Layout:
        """Describe each moment as a weighted sum of the model's covariances of income in levels.

        Each cohort and pair of ages gets its share of the survey weight behind the data moment. The model's
        moment then has the same mix of cohorts and ages as the data's.
        """
        shape = self._shape_of_terms
        moment_count, cohort_count, _, _ = shape
        term_weights, moment_weights = self._weights_of_terms()

        # Rounding the length up, with terms of no weight, lets bootstrap samples share one compiled program.
        # In a long layout the unit is a power of two, between an eighth and a quarter of the length.
        padding_unit = max(_LEAST_PADDING_UNIT, 2 ** (len(term_weights).bit_length() - 3))
        padding = (0, -len(term_weights) % padding_unit)
        moment, cohort, first, second = np.unravel_index(np.pad(term_weights.index, padding), shape)
        divisor = np.where(moment_weights > 0, moment_weights, 1)
        share = np.pad(term_weights.to_numpy(), padding) / divisor[moment]
        entry = np.arange(cohort_count) - self.ages + 1
        return Layout(entry, cohort, first, second, moment, share, size=np.zeros(moment_count))

    def influence(
        self, sensitivity: Float[np.ndarray, "estimates moments"]
    ) -> Float[np.ndarray, "households estimates"]:
        """The influence function of estimates that are linear in the moments, at each household.

        A household's influence on a moment is the sum over its own products of::

            weight * (product - moment) / (the total weight behind the moment)

        Args:
            sensitivity: the derivative of each estimate in each moment.

        Returns:
            Those influences times the transpose of `sensitivity`. With F for this matrix, F'F is the
            covariance of the estimates, clustered by household.
        """
        means = np.nan_to_num(self.moments.values)
        moment_weights = np.zeros(len(means))
        sums = scipy.sparse.csr_array((self.panel.households, len(means)))
        for row, later_row, moment in self.pairs():
            weight = self._weight[later_row]
            moment_weights += np.bincount(moment, weight, len(means))
            weighted_errors = weight * (self.values[row] * self.values[later_row] - means[moment])
            sums += scipy.sparse.csr_array((weighted_errors, (self._household[row], moment)), sums.shape)
        return sums @ (sensitivity / np.where(moment_weights > 0, moment_weights, 1)).T

    def pairs(self) -> Iterator[Pairs]:
        """Yield the pairs of rows whose products enter the moments, for one batch of households at a time."""
        for rows in split_into_chunks(np.arange(len(self.values)), self._household, _ROWS_IN_BATCH):
            products = self._products(rows)
            seen = np.isfinite(products.value)
            yield Pairs(rows[np.nonzero(seen)[0]], products.later_row[seen], products.moment[seen])

    def signed_terms(self, pairs: Pairs) -> Iterator[tuple[int, Int[np.ndarray, " pairs"]]]:
        """Yield the terms of the model's covariance for each pair of rows: one in levels, and four in growth.

        A product of growth from age a0 to a1 and growth from b0 to b1 has the expectation::

            cov(y[a1], y[b1]) - cov(y[a0], y[b1]) - cov(y[a1], y[b0]) + cov(y[a0], y[b0])

        Yields:
            A sign, and a number for each pair's term. A layout lists its terms in the order of those numbers.
        """
        row, later_row, moment = pairs
        a1 = self.age[row]
        b1 = a1 + self._year[later_row] - self._year[row]
        # Cohort 0 is the one that reaches the last age in the calendar's first year.
        cohort = self._year[row] - a1 + self.ages - 1 if self.by_year else np.zeros_like(row)
        signed_ages = [(1, a1, b1)]
        if self.span is not None:
            a0 = a1 - self.span[row]
            b0 = b1 - self.span[later_row]
            signed_ages += [(-1, a0, b1), (-1, a1, b0), (1, a0, b0)]
        for sign, a, b in signed_ages:
            position = (moment, cohort, np.minimum(a, b), np.maximum(a, b))
            yield sign, np.ravel_multi_index(position, self._shape_of_terms)

    @property
    def _shape_of_terms(self) -> tuple[int, int, int, int]:
        """The numbers of moments, cohorts, younger ages and older ages."""
        # Without year effects all cohorts are alike, so one stands for them all.
        cohort_count = len(self.calendar) + self.ages if self.by_year else 1
        return len(self.moments.values), cohort_count, self.ages, self.ages

    def _weights_of_terms(self) -> tuple[pd.Series, np.ndarray]:
        """Add up the survey weight behind each term of the layout, and behind each moment.

        Returns:
            The signed weight of each term, by its number in `signed_terms`, and each moment's weight.
        """
        moment_weights = np.zeros(len(self.moments.values))
        pieces = []
        for pairs in self.pairs():
            weight = self._weight[pairs.later_row]
            moment_weights += np.bincount(pairs.moment, weight, len(moment_weights))
            for sign, term in self.signed_terms(pairs):
                pieces.append(pd.Series(sign * weight).groupby(term).sum())
        return pd.concat(pieces).groupby(level=0).sum(), moment_weights

    @cached_property
    def _household(self) -> Int[np.ndarray, " rows"]:
        return self.panel.household

    @cached_property
    def _weight(self) -> Float[np.ndarray, " rows"]:
        return self.panel.weight

    @cached_property
    def _year(self) -> Int[np.ndarray, " rows"]:
        """Each row's year, as a position in `calendar`."""
        return self.panel["year"] - self.calendar[0]

    @property
    def _ages_in_band(self) -> int:
        """The number of adjacent ages that one moment pools."""
        return _AGES_IN_BAND if self.by_year else 1

    @cached_property
    def _moment_of_cell(self) -> Int[np.ndarray, "bands years lags"]:
        """The position of each cell's moment, or `_NO_MOMENT` if the survey's years and ages rule it out.

        The axis of bands has length one if there is no clock, and that of years does unless `by_year`.
        """
        is_wave = np.zeros(len(self.calendar) + self.max_lag, dtype=bool)
        is_wave[self._year[np.isfinite(self.values)]] = True
        # Entry [year, lag] says whether there is a wave `lag` years after `year`.
        is_wave_after = np.lib.stride_tricks.sliding_window_view(is_wave, self.max_lag + 1)
        both_are_waves = is_wave_after & is_wave_after[:, :1]
        if not self.by_year:
            both_are_waves = both_are_waves.any(0, keepdims=True)

        youngest_in_band = np.arange(0, self.ages, self._ages_in_band) if self.clock else np.zeros(1)
        within_working_life = youngest_in_band[:, None, None] + np.arange(self.max_lag + 1) < self.ages
        has_moment = both_are_waves & within_working_life
        require_few_moments(has_moment.sum())
        position = has_moment.cumsum().reshape(has_moment.shape) - 1
        return np.where(has_moment, position, _NO_MOMENT)

    @cached_property
    def _row_offsets(self) -> Int[np.ndarray, " offsets"]:
        """0, 1, ..., up to the most rows that can separate two of one household within `max_lag` years."""
        longest_history = np.bincount(self._household).max()
        return np.arange(min(longest_history, self.max_lag + 1))

    def _products(self, rows: Int[np.ndarray, " rows"]) -> _Products:
        """Multiply the residual in each of these rows by itself and by the same household's later ones."""
        row = rows[:, None]
        unclipped_row = row + self._row_offsets
        later_row = np.minimum(unclipped_row, len(self.values) - 1)
        lag = self._year[later_row] - self._year[row]
        is_pair = (self._household[later_row] == self._household[row]) & (later_row == unclipped_row)
        is_pair &= (lag <= self.max_lag) & (self.age[row] + lag < self.ages)

        band = self.age[row] // self._ages_in_band if self.clock else 0
        year = self._year[row] if self.by_year else 0
        moment = self._moment_of_cell[band, year, np.where(is_pair, lag, 0)]
        product = self.values[row] * self.values[later_row]
        value = np.where(is_pair & (moment != _NO_MOMENT), product, np.nan)
        return _Products(np.maximum(moment, 0), value, self._weight[later_row], later_row)
