"""A last look at the logs that a model is about to use, for faults of any cause.

`mistakes` looks for known causes in the columns as the user gave them. This looks at their effects: a column
that does not vary, a wave that is unlike the others, or a few rows that dominate a variance. `Panel.screened`
and `hetinc.describe` call it. The thresholds lie beyond what raw PSID and CEX extracts show, heavy-tailed as
they are.

A name such as `log_income` is a log, and `dlog_income` is growth in logs. The role of both is `income`, the
variable's standard name. `with_example` attaches a detail from the data to a message. The terminal shows it,
but it is never saved.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hetinc.data import roles
from hetinc.data.locations import quoted_value, year_ranges
from hetinc.data.storage import PanelStorage
from hetinc.errors import InputError
from hetinc.messages import Count, Message, with_example

_MIN_GROUP_SIZE = 50  # values from which to judge a year

# An outlier is this far from its year's mean, in logs.
_OUTLYING_GROWTH = 3.0  # a factor of 20
_OUTLYING_LEVEL = 4.0  # a factor of 55

# A year is odd if its growth is this many times as spread out as the median year's.
_FAR_MORE_SPREAD = 2.5
_FAR_LESS_SPREAD = 0.15

_HEAVY_WEIGHT = 200  # times the median weight

# Mean growth gets a warning if it is beyond these sizes, and several standard errors from zero.
_NEGLIGIBLE_MEAN_GROWTH = 0.005  # over all years
_NEGLIGIBLE_GROWTH_IN_A_YEAR = 0.04
_NEGLIGIBLE_YEAR_EFFECTS = 0.02  # the range of the years' mean logs


class _MeansByYear(NamedTuple):
    """The years that have enough values to be judged, and a mean in each."""

    years: Int[np.ndarray, " years"]
    means: Float[np.ndarray, " years"]


class _Observations:
    """The known values of a log or of its growth, grouped by their year and the years that they span.

    Attributes:
        rows: each value's row in the panel. For growth it is the later of the two rows.
        values: the logs, or the changes in them.
        year: each value's year.
        span: the years over which each change is taken, or 1 for all.
        group_size: for each value, how many values have its year and span.
        demeaned: each value less the unweighted mean of those.
    """

    def __init__(
        self, rows: np.ndarray, values: np.ndarray, year: np.ndarray, span: np.ndarray | int
    ) -> None:
        self.rows = rows
        self.values = values
        self.year = year
        self.span = span
        self._first_year = year.min() if len(year) else 0
        self._year_number = year - self._first_year
        group = self._year_number * (np.max(span, initial=0) + 1) + span
        self.group_size = np.bincount(group)[group]
        self.demeaned = values - np.bincount(group, values)[group] / self.group_size

    def __len__(self) -> int:
        return len(self.rows)

    def is_constant_within_years(self) -> bool:
        """Whether all households have the same value in a year, but for the rounding of deflated amounts.

        It takes ten values, in groups of five or more, to conclude that.
        """
        demeaned = self.demeaned[self.group_size >= 5]
        return bool(len(demeaned) >= 10 and demeaned.std() < 1e-4)

    def year_totals(self, terms: np.ndarray) -> np.ndarray:
        """Sum `terms`, which has one for each observation, by year. Give each observation its year's sum."""
        return np.bincount(self._year_number, terms)[self._year_number]

    def means_by_year(self, terms: np.ndarray) -> _MeansByYear:
        """Average `terms` by year, over the observations whose group is large enough to be judged."""
        counted = self.group_size >= _MIN_GROUP_SIZE
        counts = np.bincount(self._year_number, counted)
        sums = np.bincount(self._year_number, counted * terms)
        return _MeansByYear(self._first_year + np.flatnonzero(counts), sums[counts > 0] / counts[counts > 0])


class _Outliers(NamedTuple):
    """A few observations that dominate a variance: their number, and an example for the terminal."""

    rows: Count
    illustration: str


class Screen:
    """The checks on one column of logs, or of growth in logs. Rows with no weight are ignored.

    Args:
        table: the panel. A register is judged by a part of its rows, since no few rows can dominate it.
        name: a variable that starts with `log_` or `dlog_`.

    Attributes:
        given: the column's own values.
        levels: the logs. There are none if the column is growth.
        growth: the change in logs since each household's last value, or the column itself if it is growth.
    """

    def __init__(self, table: PanelStorage, name: str) -> None:
        self.name = name
        self.role = roles.split(name)[1]
        self.table = table.thinned()
        self.household = self.table.household
        self.weight = self.table.weight

        column = self.table.numbers(name)
        rows = np.flatnonzero(np.isfinite(column) & (self.weight > 0))
        values = column[rows]
        year = self.table["year"][rows]
        self.given = _Observations(rows, values, year, span=1)
        if name.startswith("dlog_"):
            self.levels = _Observations(rows[:0], values[:0], year[:0], span=1)
            self.growth = self.given
        else:
            later = 1 + np.flatnonzero(np.diff(self.household[rows]) == 0)
            change = values[later] - values[later - 1]
            span = year[later] - year[later - 1]
            self.levels = self.given
            self.growth = _Observations(rows[later], change, year[later], span)

    def require_variation(self, over_time: bool = True) -> None:
        """Refuse a column that is the same for all households in each year.

        Args:
            over_time: also refuse one whose growth is the same for all, so that it holds no shocks.
        """
        if self.levels.is_constant_within_years():
            raise InputError(
                f"{self.name} does not vary: in each year it is the same for every household. Check which "
                f"column plays the role {self.role}."
            )
        if over_time and self.growth.is_constant_within_years():
            raise InputError(
                f"No household's {self.role} ever changes, beyond what all share, so {self.name} holds no "
                "shocks to measure. Was one year's value merged onto every year? Give each year's own."
            )

    def warnings(self) -> list[Message]:
        """Give the warnings about the column's values and about the weights.

        Of the faults in the values only the first that is found is given, since one cause shows in several
        ways.
        """
        about_values = (
            self._constant_year_warnings()
            or self._carried_forward_warnings()
            or self._growth_outlier_warnings()
            or self._level_outlier_warnings()
            or self._unusual_year_warnings()
        )
        return about_values + self._heavy_weight_warnings()

    def drift(self) -> list[Message]:
        """Warn if mean growth is not zero, over all years or in some year.

        It matters for moments that are not centred, such as those of Blundell, Pistaferri and Preston (2008).
        They mistake growth that all households share, such as inflation, for shocks.
        """
        if self._year_effects_are_removed():  # what is left is then selection, which no formula mends
            return []
        growth = self.growth
        years, means = growth.means_by_year(growth.values)
        if not len(years):
            return []
        std_errors = np.sqrt(growth.means_by_year(growth.demeaned**2 / growth.group_size).means)

        weight = self.weight[growth.rows] / self.weight[growth.rows].sum()
        overall_mean = weight @ growth.values
        influence = np.bincount(self.household[growth.rows], weight * (growth.values - overall_mean))
        overall_std_error = np.linalg.norm(influence)

        is_small_overall = abs(overall_mean) <= max(_NEGLIGIBLE_MEAN_GROWTH, 4 * overall_std_error)
        is_small_by_year = np.abs(means) <= np.maximum(_NEGLIGIBLE_GROWTH_IN_A_YEAR, 5 * std_errors)
        if is_small_overall and is_small_by_year.all():
            return []
        worst = np.argmax(np.abs(means))
        warning = Message(
            "mean-growth-not-zero",
            "Mean growth in {column} is not zero: it is {mean:.3f} over all years and {largest:.3f} "
            "in {year}. The model takes it for shocks. Remove inflation and other common growth "
            'with the option first_stage = "C(year)".',
            column=self.name,
            mean=overall_mean,
            largest=means[worst],
            year=years[worst],
        )
        return [warning]

    def _year_effects_are_removed(self) -> bool:
        """Whether the column has levels, and their weighted mean is about the same in every year."""
        levels = self.levels
        if not len(levels):
            return False
        weight = self.weight[levels.rows]
        year_means = levels.year_totals(weight * levels.values) / levels.year_totals(weight)
        return bool(np.ptp(year_means) < _NEGLIGIBLE_YEAR_EFFECTS)

    def _constant_year_warnings(self) -> list[Message]:
        """Warn of years in which all households have one value, which is often a code for missing."""
        years, spread = self.given.means_by_year(np.abs(self.given.demeaned))
        is_constant = spread < 1e-9
        if not is_constant.any():
            return []
        warning = Message(
            "constant-in-year",
            "In {years}, {column} is the same for every household. If that value means "
            "missing, say so with --missing, or drop the year.",
            years=year_ranges(years[is_constant]),
            column=self.name,
        )
        return [warning]

    def _carried_forward_warnings(self) -> list[Message]:
        """Warn of years in which most households have exactly their previous value."""
        years, share_unchanged = self.growth.means_by_year(self.growth.values == 0)
        is_mostly_unchanged = share_unchanged > 0.5
        if self.role == "hours" or not is_mostly_unchanged.any():  # hours are often contractual
            return []
        warning = Message(
            "values-carried-forward",
            "In {years}, {column} shows no change at all for {share:.0%} "
            "of households. Values that are carried forward or bracketed hide the shocks: leave them out.",
            years=year_ranges(years[is_mostly_unchanged]),
            column=self.name,
            share=share_unchanged[is_mostly_unchanged].mean(),
        )
        return [warning]

    def _growth_outlier_warnings(self) -> list[Message]:
        """Warn if a few changes dominate the variance of growth."""
        outliers = self._dominant_outliers(self.growth, _OUTLYING_GROWTH)
        if outliers is None:
            return []
        warning = Message(
            "outliers-dominate-growth",
            "A few rows dominate the variance of growth in {column}. Look for a code for missing, "
            "a token amount or a wrong unit, and use --missing or a keep step. Rows: {rows:,}.",
            column=self.name,
            rows=outliers.rows,
        )
        return [with_example(warning, outliers.illustration)]

    def _level_outlier_warnings(self) -> list[Message]:
        """Warn if a few values dominate the variance of the logs."""
        outliers = self._dominant_outliers(self.levels, _OUTLYING_LEVEL)
        if outliers is None:
            return []
        warning = Message(
            "outliers-dominate-levels",
            "A few rows dominate the variance of {column}. Look for a code for missing, "
            "a token amount or a wrong unit, and use --missing or a keep step. Rows: {rows:,}.",
            column=self.name,
            rows=outliers.rows,
        )
        return [with_example(warning, outliers.illustration)]

    def _dominant_outliers(self, observations: _Observations, distance: float) -> _Outliers | None:
        """Find a few observations that hold too large a share of the sum of squares around the years' means.

        An outlier is further than `distance` from its year's mean. Four sets of suspects are tried in turn.
        """
        size = len(observations)
        if size < _MIN_GROUP_SIZE or not observations.demeaned.any():
            return None
        squares = observations.demeaned**2
        share_of_all = squares / squares.sum()
        share_of_year = squares / np.maximum(observations.year_totals(squares), 1e-300)
        is_outlier = squares > distance**2
        ten_largest = np.sort(np.partition(squares, -10)[-10:])

        # Each set of suspects, with the share of the whole variance above which it dominates.
        suspects_and_limits: list[tuple[Bool[np.ndarray, " observations"], float]] = []
        if is_outlier.mean() < 0.2:  # all the outliers, as long as they are few
            suspects_and_limits.append((is_outlier, 0.4))
        if size >= 500:  # the two largest outliers: one wrong level makes two wrong changes
            suspects_and_limits.append((is_outlier & (squares >= ten_largest[-2]), 0.15))
        if size >= 2_000:  # the ten largest values, outliers or not
            suspects_and_limits.append((squares >= ten_largest[0], 0.5))
        dominates_its_year = (share_of_year > 0.5) & (observations.group_size >= _MIN_GROUP_SIZE)
        suspects_and_limits.append((is_outlier & dominates_its_year, 0.0))

        for suspects, limit in suspects_and_limits:
            share = share_of_all[suspects].sum()
            if share > limit:
                worst = int(np.argmax(squares * suspects))
                return _Outliers(
                    Count(suspects.sum()),
                    f"they have {share:.0%} of it. The largest is {observations.values[worst]:.2f}, "
                    f"{self._location(observations, worst)}, with {share_of_year[worst]:.0%} of that year's.",
                )
        return None

    def _unusual_year_warnings(self) -> list[Message]:
        """Warn of years in which growth is far more, or far less, spread out than in the median year.

        Spread is the mean absolute deviation. Growth over a longer span is rightly more spread out, at most
        by the square root of the span, as a random walk's is. So a year must be unusual both with and
        without that adjustment.
        """
        years, spread = self.growth.means_by_year(np.abs(self.growth.demeaned))
        if len(years) < 3 or not spread.all():
            return []
        mean_span = self.growth.means_by_year(np.asarray(self.growth.span)).means
        ratio = _relative_to_median(spread)
        adjusted_ratio = _relative_to_median(spread / np.sqrt(mean_span))
        is_wide = np.minimum(ratio, adjusted_ratio) > _FAR_MORE_SPREAD
        is_narrow = np.maximum(ratio, adjusted_ratio) < _FAR_LESS_SPREAD

        warnings = []
        for direction, is_unusual in (("more", is_wide), ("less", is_narrow)):
            if is_unusual.any():
                warning = Message(
                    "unusual-spread-of-growth",
                    "In {years}, growth in {column} varies far {direction} than in the other years "
                    "({ratio:.2g} times as widely). Look for a wave with other units, codes or ids, "
                    "or one that was filled in from another.",
                    years=year_ranges(years[is_unusual]),
                    column=self.name,
                    direction=direction,
                    ratio=ratio[is_unusual].mean(),
                )
                warnings.append(warning)
        return warnings

    def _heavy_weight_warnings(self) -> list[Message]:
        """Warn if huge weights, on under a fifth of a year's rows, make up over half of the year's total."""
        given = self.given
        if "weight" not in self.table or len(given) < _MIN_GROUP_SIZE:
            return []
        weight = self.weight[given.rows]
        is_heavy = weight > _HEAVY_WEIGHT * np.median(weight)
        heavy_share_of_year = given.year_totals(weight * is_heavy) / given.year_totals(weight)
        are_few = given.year_totals(is_heavy) < 0.2 * given.group_size
        dominates = is_heavy & are_few & (heavy_share_of_year > 0.5)
        if not dominates.any():
            return []
        warning = Message(
            "few-rows-dominate-weight",
            "A few rows carry over half of a year's weight. If that weight is a code for missing, say so "
            "with --missing. Rows: {rows:,}.",
            rows=Count(dominates.sum()),
        )
        worst = int(np.argmax(weight * dominates))
        illustration = (
            f"they carry {heavy_share_of_year[worst]:.0%}, and one is {quoted_value(weight[worst])}, "
            f"{self._location(given, worst)}."
        )
        return [with_example(warning, illustration)]

    def _location(self, observations: _Observations, position: int) -> str:
        """Say where one observation is, as in "for id 7 in 2003"."""
        when = f"in {observations.year[position]}"
        if "id" not in self.table:
            return when
        return f"for id {quoted_value(self.table['id'][observations.rows[position]])} {when}"


def _relative_to_median(values: np.ndarray) -> np.ndarray:
    """Divide by the median or, of two middle values, by the lower."""
    return values / np.quantile(values, 0.5, method="lower")
