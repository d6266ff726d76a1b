"""Human wealth, and the shares `pi` and `s` that follow from it.

A couple's human wealth H is the present value of its predicted earnings after tax, until earner 1 retires::

    H  = sum over years j of exp(predicted log earnings of the couple after tax, j years on) / (1 + r)^j
    pi = A / (A + H),    where A is its wealth in the wave before
    s  = the mean over those years, weighted by their terms of H, of Y1 / (Y1 + P Y2)

Y1 and Y2 are each earner's predicted earnings, and P is the probability that the spouse works. They
come from three regressions and a probit on *profiles*: formulas in an earner's age and fixed characteristics.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Float, Int

from hetinc.data.design_matrix import design
from hetinc.data.influence import Estimate
from hetinc.data.panel import Panel
from hetinc.data.probit import probit, probit_error
from hetinc.data.regression import Column, Regression, regress
from hetinc.data.roles import CLOCKS
from hetinc.errors import InputError
from hetinc.models.bps.data import AGES, WORKS
from hetinc.runtime.memory import require_memory

ByYear = Float[np.ndarray, "rows years"]
_OLDEST_QUANTILE = 0.99  # of an earner's ages, beyond which a profile is held flat
_BYTES_A_YEAR = 120  # roughly the memory for one row and one year of its future


class Lifetime(NamedTuple):
    """How human wealth is computed.

    Attributes:
        profiles: the formula for each earner.
        retirement_age: earner 1's last age at work.
        interest_rate: r.
        as_published: extrapolate profiles beyond the sample's ages, where they are otherwise held flat, and
            take each year's Y1, Y2 and P from the year before, as the authors' programs do.
    """

    profiles: tuple[str, str]
    retirement_age: int
    interest_rate: float
    as_published: bool


class HumanWealth(NamedTuple):
    """Each row's H and s, or NaN, and their derivatives in the coefficients of `estimate`."""

    value: Column
    share: Column
    estimate: Estimate
    log_value_slope: Float[np.ndarray, "rows coefficients"]
    share_slope: Float[np.ndarray, "rows coefficients"]


class _Profile(NamedTuple):
    """An earner's regressors in each year from now on: `matrix[position]`, or none where `position` is -1."""

    matrix: Float[np.ndarray, "combinations columns"]
    position: Int[np.ndarray, "rows years"]

    @classmethod
    def of(cls, panel: Panel, formula: str, years_on: ByYear) -> "_Profile":
        """Evaluate a formula with the year and the ages moved on, and all other columns as they are now."""

        def later(name: str) -> np.ndarray:
            if name.lower() in ("year", *CLOCKS):
                return (panel[name][:, None] + years_on).ravel()
            return np.repeat(panel[name], years_on.shape[1])

        regressors = design(formula, later)
        return cls(regressors.matrix.to_numpy(), regressors.row.reshape(years_on.shape))

    @property
    def now(self) -> Float[np.ndarray, "rows columns"]:
        """The regressors in each row's own year, which are NaN if it has none."""
        return np.where(self.position[:, :1] >= 0, self.matrix[self.position[:, 0]], np.nan)

    def by_year(self, values: Float[np.ndarray, " combinations"]) -> ByYear:
        """Spread a value for each row of `matrix` over the rows and their years."""
        return np.r_[values, np.nan][self.position]

    def weighted_sum(self, weights: ByYear) -> Float[np.ndarray, "rows columns"]:
        """Each row's regressors, summed over its years with these weights."""
        rows, years = weights.shape
        entries = (
            np.nan_to_num(weights).ravel(),
            np.maximum(self.position, 0).ravel(),
            years * np.arange(rows + 1),
        )
        return scipy.sparse.csr_array(entries, (rows, len(self.matrix))) @ self.matrix


def human_wealth(panel: Panel, after_tax: Column, lifetime: Lifetime) -> HumanWealth:
    """Estimate each row's human wealth, and earner 1's share of it.

    Args:
        panel: from `data.prepare`.
        after_tax: each couple's earnings after tax.
        lifetime: the assumptions.

    Raises:
        InputError: if most couples are past retirement, or the profiles cannot predict their future.
    """
    years_left = lifetime.retirement_age - panel["age"]
    if np.median(years_left) < 0:
        raise InputError(
            f"Most rows are past the retirement_age of {lifetime.retirement_age}, so have no human wealth."
        )
    years = np.arange(int(years_left.max()) + 1)
    require_memory(_BYTES_A_YEAR * len(panel) * len(years), "Human wealth", "Give the columns pi and s.")
    profiles = []
    for_shares = []
    for age, formula in zip(AGES, lifetime.profiles, strict=True):
        oldest = np.inf if lifetime.as_published else np.ceil(np.quantile(panel[age], _OLDEST_QUANTILE))
        years_on = np.minimum(np.r_[-1, years], np.maximum(oldest - panel[age], 0)[:, None])
        matrix, position = _Profile.of(panel, formula, years_on)
        profiles.append(_Profile(matrix, position[:, 1:]))
        for_shares.append(_Profile(matrix, position[:, :-1]) if lifetime.as_published else profiles[-1])
    first, second = profiles
    his, hers = for_shares

    def fitted(outcome: Column, x: np.ndarray, method: Callable[..., Regression] = regress) -> Regression:
        known = np.isfinite(outcome + x.sum(axis=1))
        return method(np.where(known, outcome, 0.0), np.nan_to_num(x), panel.weight * known)

    with np.errstate(all="ignore"):
        couple = fitted(np.log(after_tax), np.c_[first.now, second.now])
    own = [fitted(panel["log_earnings"], first.now), fitted(panel["log_spouse_earnings"], second.now)]
    work = fitted(panel[WORKS], second.now, probit)

    # A prediction that the regression does not determine, as for a dummy of a future year, is left empty.
    log_y1, log_y2 = (
        np.where(fit.identifies(profile.matrix), profile.matrix @ fit.coefficients, np.nan)
        for fit, profile in zip(own, profiles, strict=True)
    )
    work_index = second.matrix @ work.coefficients
    log_odds = his.by_year(log_y1) - hers.by_year(log_y2 + scipy.special.log_ndtr(work_index))
    at_work = years <= years_left[:, None]
    yearly_share = np.where(at_work, scipy.special.expit(log_odds), 0.0)

    on_first, on_second = np.split(couple.coefficients, [first.matrix.shape[1]])
    log_earnings = first.by_year(first.matrix @ on_first) + second.by_year(second.matrix @ on_second)
    terms = np.exp(np.where(at_work, log_earnings, -np.inf) - years * np.log1p(lifetime.interest_rate))
    value = np.where(at_work[:, 0] & np.isfinite(yearly_share).all(axis=1), terms.sum(axis=1), np.nan)
    if np.isnan(value[at_work[:, 0]]).mean() > 0.5:
        raise InputError(
            f"The profiles {' and '.join(map(repr, lifetime.profiles))} cannot predict most couples' future "
            "earnings. Use polynomials in age and traits that stay fixed, with no dummies for years or ages."
        )
    weights = terms / value[:, None]
    share = np.sum(weights * yearly_share, axis=1)

    # The derivatives in the coefficients, in the order of `fits`.
    fits = [couple, *own, work]
    on_odds = weights * yearly_share * (1 - yearly_share)
    on_weights = weights * (yearly_share - share[:, None])
    mills_ratio = hers.by_year(probit_error(1.0, work_index).mean)
    share_slope = np.c_[
        first.weighted_sum(on_weights),
        second.weighted_sum(on_weights),
        his.weighted_sum(on_odds),
        -hers.weighted_sum(on_odds),
        -hers.weighted_sum(on_odds * mills_ratio),
    ]
    log_value_slope = np.zeros_like(share_slope)
    log_value_slope[:, : len(couple.coefficients)] = np.c_[
        first.weighted_sum(weights), second.weighted_sum(weights)
    ]
    estimate = Estimate.stacked([Estimate.of_regression(fit, panel.household) for fit in fits])
    return HumanWealth(value, share, estimate, log_value_slope, share_slope)
