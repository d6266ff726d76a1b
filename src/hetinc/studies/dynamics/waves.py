"""GRID's transformations of one year's incomes: removing age effects, and ranking.

They depend on other households, so each bootstrap replication repeats them with its own weights. A year at a
time, the arrays stay in the processor's cache.

GRID is the Global Repository of Income Dynamics. Its *permanent income* is no component of a model, but a
household's mean income over the last few years.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from hetinc.data.design_matrix import least_squares
from hetinc.data.ranks import BinnedValues, ranks_within
from hetinc.studies.dynamics.incomes import END_SHARE_OF_MINIMUM, Incomes, reaches

Values = Float[np.ndarray, " households"]
Mask = Bool[np.ndarray, " households"]
Positions = Int[np.ndarray, " positions"]

_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Wave:
    """One year of a sample of households. Each statistic is computed when it is first needed.

    Attributes:
        incomes: the whole panel.
        row: this year's row in it.
        households: the columns of the households in the sample, in rising order.
        weight: their weights in this year, which are positive wherever income is observed.
        groups: the number of equal groups of ranks.
    """

    incomes: Incomes
    row: int
    households: Positions
    weight: Values
    groups: int

    @cached_property
    def age(self) -> Int[np.ndarray, " households"]:
        """The position of each household's age in `incomes.ages`."""
        return self._own(self.incomes.age)

    @cached_property
    def level(self) -> Values:
        """Income, or NaN where it is not observed."""
        return self._own(self.incomes.level)

    @cached_property
    def can_start(self) -> Mask:
        """Whether log growth may start from this income."""
        return reaches(self.level, self.incomes.minimum)

    @cached_property
    def can_end(self) -> Mask:
        """Whether log growth may end at this income."""
        return reaches(self.level, END_SHARE_OF_MINIMUM * self.incomes.minimum)

    @cached_property
    def log_residuals(self) -> Values:
        """Log income less its age effects. It has no meaning unless income is positive."""
        return self._less_age_effects(self.level, self.can_start)

    @cached_property
    def relative(self) -> Values:
        """Income over its mean by age."""
        return self._relative_to_mean(self.level)

    @cached_property
    def permanent_ranks(self) -> Values:
        """The rank, from 0 to 1, of log permanent income less its age effects, or NaN if there is none.

        Unless mobility is measured by these ranks, they are only precise enough to tell their group.
        """
        permanent = self._own(self.incomes.permanent)
        defined = np.flatnonzero(permanent > 0)
        ranks = np.full(len(permanent), np.nan)
        if not len(defined):
            return ranks
        residuals = self._less_age_effects(permanent, permanent > 0)[defined]
        if self.incomes.mobility_zeros:
            cuts = np.arange(1, self.groups) / self.groups
            ranks[defined] = BinnedValues(residuals, self.weight[defined]).rough_ranks(cuts)
        else:
            ranks[defined] = ranks_within(np.zeros(len(defined)), residuals, self.weight[defined])
        return ranks

    @cached_property
    def standing(self) -> Values:
        """What mobility ranks: relative permanent income with its zeros, or else `permanent_ranks`."""
        if not self.incomes.mobility_zeros:
            return self.permanent_ranks
        permanent = self._own(self.incomes.permanent_with_zeros)
        return permanent if np.isnan(permanent).all() else self._relative_to_mean(permanent)

    @cached_property
    def peer_group(self) -> Int[np.ndarray, " households"]:
        """Number the groups within which households are compared: by age, or all in one.

        Age plays no part under the quartic, which has already taken its effects out.
        """
        return np.zeros_like(self.age) if self.incomes.quartic else self.age

    @cached_property
    def order(self) -> Positions:
        """The sample's households that have a `permanent_with_zeros`, in order of age and then of that."""
        position = np.full(self.incomes.level.shape[1], -1)
        position[self.households] = np.arange(len(self.households))
        order = position.take(self.incomes.order[self.row])
        return order.compress(order >= 0)

    def _own(self, matrix: np.ndarray) -> np.ndarray:
        return matrix[self.row].take(self.households)

    def _less_age_effects(self, level: Values, fitted_on: Mask) -> Values:
        logs = _logs(level)
        return logs - self._age_effects(logs, fitted_on, wanted=level > 0).take(self.age)

    def _relative_to_mean(self, level: Values) -> Values:
        """Divide `level` by its weighted mean at the same age. Unlike logs, this keeps zeros.

        Under the quartic, that mean is the exponential of the quartic fitted to logs, scaled so that the
        ratios average one.
        """
        if self.incomes.quartic:
            effects = self._age_effects(_logs(level), level > 0, wanted=level >= 0)
            level = level / np.exp(effects).take(self.age)
        income = np.bincount(self.peer_group, self.weight * np.fmax(level, 0))  # NaN counts as zero
        weight = np.bincount(self.peer_group, self.weight * (level >= 0))
        inverse_mean = np.divide(weight, income, out=np.zeros(len(income)), where=income > 0)
        return level * inverse_mean.take(self.peer_group)

    def _age_effects(self, logs: Values, fitted_on: Mask, wanted: Mask) -> Float[np.ndarray, " ages"]:
        """Regress some of the `logs` on dummies or a quartic in age, by weighted least squares.

        Returns:
            The fitted value at the age of each household that is `wanted`, or NaN if nothing determines it.
        """
        ages = self.incomes.ages
        weight = self.weight * fitted_on
        weight_by_age = np.bincount(self.age, weight, len(ages))
        sum_by_age = np.bincount(self.age, weight * logs, len(ages))
        effects = np.divide(
            sum_by_age, weight_by_age, out=np.full(len(ages), np.nan), where=weight_by_age > 0
        )
        if self.incomes.quartic and weight_by_age.any():
            # A fit to the means by age, with their total weights, equals the fit to the rows.
            present = np.bincount(self.age, wanted, len(ages)) > 0
            decades_from_mean = (
                ages[present] - ages[present].mean()
            ) / 10  # which keeps the powers well scaled
            powers = np.vander(decades_from_mean, 5)
            means = np.nan_to_num(effects[present])
            effects[present] = powers @ least_squares(powers, means, weight_by_age[present])
        return effects


def _logs(level: Values) -> Values:
    """The log, with a finite number in place of that of zero or NaN, so that a weight of zero removes it."""
    return np.log(np.fmax(level, _TINY))
