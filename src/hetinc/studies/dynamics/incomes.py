"""A panel's incomes as a matrix of years by households, with their means over a few years.

Nothing here depends on the weights, so it is the same in every bootstrap sample. `waves` does the rest.

GRID is the Global Repository of Income Dynamics. Its *permanent income* is no component of a model, but a
household's mean income over the last few years.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float, Int

END_SHARE_OF_MINIMUM = 1 / 3  # GRID lets growth end at this share of the least income from which it starts

Matrix = Float[np.ndarray, "years households"]


@dataclass(frozen=True, eq=False)
class Incomes:
    """The incomes and ages of a panel, with the settings that say how to transform them.

    Attributes:
        years: the year of each row, in rising order.
        ages: the distinct ages in whole years, in rising order. The only one is zero if the panel has none.
        level: income, not in logs. It is NaN where it is not observed, and a loss counts as zero.
        age: the position of each entry's age in `ages`. It is zero where income is not observed.
        permanent: mean income over the observed waves of each year's window, zeros included. It is NaN unless
            the household is observed in that year, and reaches the minimum in two of the waves.
        permanent_with_zeros: the same mean under a rule that keeps households with long spells of no income.
            It is NaN unless the window has two waves or more, and the household is observed in all of them
            and reaches the minimum in one.
        order: for each year, the households that have a `permanent_with_zeros`, in order of age and then of
            that. No weights change the order within an age, so bootstrap samples need not sort them again.
        minimum: the least income from which log growth may start.
        window: the number of years, up to and including the present one, that permanent income averages.
        quartic: whether each year's age effects are a quartic in age, or else a mean for each age.
        mobility_zeros: whether rank mobility ranks `permanent_with_zeros`, or else `permanent`.
    """

    years: Int[np.ndarray, " years"]
    ages: Float[np.ndarray, " ages"]
    level: Matrix
    age: Int[np.ndarray, "years households"]
    permanent: Matrix
    permanent_with_zeros: Matrix
    order: list[Int[np.ndarray, " ranked"]]
    minimum: float
    window: int
    quartic: bool
    mobility_zeros: bool

    @classmethod
    def of(
        cls,
        years: Int[np.ndarray, " years"],
        level: Matrix,
        age: Matrix,
        weight: Matrix,
        *,
        minimum: float,
        window: int,
        quartic: bool,
        mobility_zeros: bool,
    ) -> Self:
        """Arrange incomes and ages. An income with no `weight` counts only in other years' means."""
        observed = np.isfinite(level)
        ages = np.unique(age[observed])
        age_index = observed * ages.searchsorted(age)

        # `in_window @ matrix` sums over each year's window. One that would begin before the panel is empty.
        years_back = np.subtract.outer(years, years)
        has_window = years >= years[0] + window - 1
        in_window = ((years_back >= 0) & (years_back < window) & has_window[:, None]).astype(float)
        waves = in_window.sum(axis=1, keepdims=True)
        waves_observed = in_window @ observed
        waves_at_minimum = in_window @ reaches(level, minimum)
        mean = in_window @ np.nan_to_num(level) / np.maximum(waves_observed, 1)
        mean[weight <= 0] = np.nan
        with_zeros = np.where(
            (waves_observed == waves) & (waves >= 2) & (waves_at_minimum >= 1), mean, np.nan
        )
        order = [np.lexsort(keys) for keys in zip(with_zeros, age_index, strict=True)]
        return cls(
            years=years,
            ages=ages,
            level=np.where(weight > 0, level, np.nan),
            age=age_index,
            permanent=np.where(observed & (waves_at_minimum >= 2), mean, np.nan),
            permanent_with_zeros=with_zeros,
            order=[rows[np.isfinite(means[rows])] for rows, means in zip(order, with_zeros, strict=True)],
            minimum=minimum,
            window=window,
            quartic=quartic,
            mobility_zeros=mobility_zeros,
        )

    def rows_apart(self, horizon: int) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
        """The earlier and the later row of each pair of years that are `horizon` apart."""
        earlier, later = np.nonzero(np.equal.outer(self.years + horizon, self.years))
        return earlier, later


def reaches(level: np.ndarray, minimum: float) -> np.ndarray:
    """Where income is positive, and at least this minimum."""
    return level >= minimum if minimum > 0 else level > 0
