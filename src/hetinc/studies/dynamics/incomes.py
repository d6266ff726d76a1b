"""A panel's incomes as a matrix of households by years, and GRID's transformations of them.

Whatever depends on other households, such as age effects and ranks, takes the weights as an argument. The
bootstrap in `study` can then repeat it by changing the weights alone.

GRID is the Global Repository of Income Dynamics. Its *permanent income* is no component of a model, but a
household's mean income over the last few years.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from hetinc.data.design_matrix import least_squares
from hetinc.data.ranks import ranks_within

END_SHARE_OF_MINIMUM = 1 / 3  # GRID lets growth end at this share of the least income from which it starts

Matrix = Float[np.ndarray, "households years"]
Mask = Bool[np.ndarray, "households years"]


@dataclass(frozen=True, eq=False)
class Incomes:
    """The incomes and ages of a panel, with the settings that say how to transform them.

    Attributes:
        years: the year of each column, in rising order.
        level: income, not in logs. It is NaN where it is not observed, and a loss counts as zero.
        age: in whole years. It is zero throughout if the panel has no ages.
        minimum: the least income from which log growth may start.
        window: the number of years, up to and including the present one, that permanent income averages.
        quartic: whether each year's age effects are a quartic in age, or else a mean for each age.
        mobility_zeros: whether rank mobility ranks `permanent_with_zeros`, or else `permanent`.
    """

    years: Int[np.ndarray, " years"]
    level: Matrix
    age: Matrix
    minimum: float
    window: int
    quartic: bool
    mobility_zeros: bool

    def reaches_minimum(self, share: float = 1.0) -> Mask:
        """Where income is positive, and at least this share of the minimum."""
        return (self.level > 0) & (self.level >= share * self.minimum)

    def columns_apart(self, horizon: int) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
        """The earlier and the later column of each pair of years that are `horizon` apart."""
        earlier, later = np.nonzero(np.equal.outer(self.years + horizon, self.years))
        return earlier, later

    def age_effects(self, level: Matrix, weight: Matrix) -> Matrix:
        """Regress log `level` on age, separately in each year, by weighted least squares.

        The regressors are dummies for age, or a quartic. Only positive levels enter the regression.

        Returns:
            The fitted log wherever `level` is observed, zeros included, and NaN elsewhere.
        """
        logs = np.log(np.where(level > 0, level, 1.0))
        fitted = np.full(level.shape, np.nan)
        for column in range(len(self.years)):
            rows = np.flatnonzero(np.isfinite(level[:, column]))
            ages, age_index = np.unique(self.age[rows, column], return_inverse=True)
            row_weight = weight[rows, column] * (level[rows, column] > 0)
            weight_by_age = np.bincount(age_index, row_weight)
            sum_by_age = np.bincount(age_index, row_weight * logs[rows, column])
            effects = np.full(len(ages), np.nan)
            np.divide(sum_by_age, weight_by_age, out=effects, where=weight_by_age > 0)
            if self.quartic and weight_by_age.any():
                # A fit to the means by age, with their total weights, equals the fit to the rows.
                decades_from_mean = (ages - ages.mean()) / 10  # which keeps the powers well scaled
                powers = np.vander(decades_from_mean, 5)
                effects = powers @ least_squares(powers, np.nan_to_num(effects), weight_by_age)
            fitted[rows, column] = effects[age_index]
        return fitted

    def log_residuals(self, level: Matrix, weight: Matrix, fitted_on: Mask) -> Matrix:
        """Log `level` less each year's age effects, which are estimated on the entries in `fitted_on`.

        It is NaN where the level or the weight is not positive.
        """
        level = np.where((level > 0) & (weight > 0), level, np.nan)
        return np.log(level) - self.age_effects(level, weight * fitted_on)

    def relative_to_mean(self, level: Matrix, weight: Matrix) -> Matrix:
        """Divide `level` by its weighted mean at the same age and year. Unlike logs, this keeps zeros.

        Under the quartic, that mean is the exponential of the quartic fitted to logs, scaled so that the
        ratios average one in each year. The result is NaN where the weight is not positive.
        """
        level = np.where(weight > 0, level, np.nan)
        if self.quartic:
            level = level / np.exp(self.age_effects(level, weight))
        observed = np.nonzero(np.isfinite(level))
        group = self.peer_group(*observed)
        group_income = np.bincount(group, weight[observed] * level[observed])[group]
        group_weight = np.bincount(group, weight[observed])[group]
        level[observed] = np.divide(
            level[observed] * group_weight, group_income, out=np.zeros(len(group)), where=group_income > 0
        )
        return level

    def peer_group(
        self, household: Int[np.ndarray, " entries"], column: Int[np.ndarray, " entries"]
    ) -> Int[np.ndarray, " entries"]:
        """Number the groups within which these entries are compared: by year and age, or by year alone.

        Age plays no part under the quartic, which has already taken its effects out.
        """
        if self.quartic:
            return column
        years_above_youngest = (self.age[household, column] - np.nanmin(self.age)).astype(int)
        return column + len(self.years) * years_above_youngest

    @cached_property
    def permanent(self) -> Matrix:
        """Mean income over the observed waves of each year's window, zeros included.

        It is NaN unless the household is observed in that year, and reaches the minimum in two of the waves.
        """
        observed = np.isfinite(self.level)
        defined = observed & (self.reaches_minimum() @ self._in_window >= 2)
        total = np.nan_to_num(self.level) @ self._in_window
        waves_observed = observed @ self._in_window
        return np.where(defined, total / np.maximum(waves_observed, 1), np.nan)

    @cached_property
    def permanent_with_zeros(self) -> Matrix:
        """The same mean under a rule that keeps households with long spells of no income.

        It is NaN unless the window has two waves or more, and the household is observed in all of them and
        reaches the minimum in one.
        """
        waves = self._in_window.sum(axis=0)
        complete = (np.isfinite(self.level) @ self._in_window == waves) & (waves >= 2)
        defined = complete & (self.reaches_minimum() @ self._in_window >= 1)
        total = np.nan_to_num(self.level) @ self._in_window
        return np.where(defined, total / np.maximum(waves, 1), np.nan)

    def permanent_ranks(self, weight: Matrix) -> Matrix:
        """The rank, from 0 to 1 within each year, of log `permanent` income less its age effects."""
        residuals = self.log_residuals(self.permanent, weight, np.isfinite(self.permanent))
        defined = np.nonzero(np.isfinite(residuals))
        _, column = defined
        ranks = np.full(residuals.shape, np.nan)
        ranks[defined] = ranks_within(column, residuals[defined], weight[defined])
        return ranks

    @cached_property
    def _in_window(self) -> Float[np.ndarray, "years years"]:
        """Entry (s, t) is one if year s lies in the window that ends in year t, and otherwise zero.

        So `matrix @ _in_window` sums over each window. A window that would begin before the panel is empty.
        """
        years_back = np.subtract.outer(self.years, self.years).T
        has_window = self.years >= self.years[0] + self.window - 1
        return ((years_back >= 0) & (years_back < self.window) & has_window).astype(float)
