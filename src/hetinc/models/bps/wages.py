"""The wage block: the variances of wage shocks by age, from the two wages alone.

The expected products of wage growth are linear in those variances, once measurement error is taken off::

    E[dw[t] dw[t]]      = U[t] + U[before] + V + (measurement error)
    E[dw[t] dw[before]] = -U[before] + (measurement error)

Here U is a transitory variance, and V sums the permanent ones over the years between the waves. The same
holds for the covariances between the two earners. So each of the three is a regression of products on the
rows' exposure to the age groups. As in the paper, the rows of one cell, which have the same exposure, enter
through their sum.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float

from hetinc.data.influence import Estimate, Rows, column_means
from hetinc.data.panel import Panel
from hetinc.data.regression import regress
from hetinc.errors import InputError
from hetinc.models.bps.data import Growth
from hetinc.models.bps.model import (
    PERMANENT,
    TRANSITORY,
    W1,
    W2,
    WHOSE_AGE,
    Y2,
    Exposure,
    Parameters,
    Product,
    error_covariances,
)

# The fields that the wage block estimates, in the order of its values. Each has an entry for each age group.
FIELDS = tuple(itertools.chain(*zip(TRANSITORY, PERMANENT, strict=True)))
FEWEST_IN_A_GROUP = 100  # products of successive growth rates, for each earner
_PAIRS = ((W1, W1), (W2, W2), (W1, W2))


def well_filled(age_groups: Sequence[int], ages: Float[np.ndarray, "2 rows"], growth: Growth) -> list[int]:
    """Merge neighbouring age groups until each has `FEWEST_IN_A_GROUP` lagged products for each earner."""
    is_lagged = np.isfinite(growth.products([Product(W1, W1, True), Product(W2, W2, True)]))
    ages_before = [(age - growth.span)[seen] for age, seen in zip(ages, is_lagged, strict=True)]

    def is_filled(first: float, end: float) -> bool:
        return all(np.sum((first <= age) & (age < end)) >= FEWEST_IN_A_GROUP for age in ages_before)

    kept: list[int] = []
    for age in age_groups:
        if is_filled(kept[-1] if kept else -np.inf, age) and is_filled(age, np.inf):
            kept.append(age)
    return kept


def group_names(age_groups: Sequence[int]) -> tuple[str, ...]:
    """Names such as "age to 37", "age 38-42" and "age 53+". A single group has none."""
    if not age_groups:
        return ()
    middle = (f"age {first}-{end - 1}" for first, end in itertools.pairwise(age_groups))
    return (f"age to {age_groups[0] - 1}", *middle, f"age {age_groups[-1]}+")


def log_variances(panel: Panel, growth: Growth, exposure: Exposure) -> Estimate:
    """The variances of raw log earnings, hours and wages, by earner and age group, as in `Parameters`.

    Measurement error is assumed to be a share of these. As in the paper, the spouse's are taken over the rows
    that have growth, since only those enter the moments.
    """
    has_growth = (np.ones(len(panel), bool), np.isfinite(growth.residuals[Y2] + growth.residuals[W2]))
    squares = []
    for earner, prefix in enumerate(("log_", "log_spouse_")):
        for role, in_group in itertools.product(("earnings", "hours", "wage"), exposure.now[earner]):
            logs = np.where(has_growth[earner] & (in_group > 0), panel[prefix + role], np.nan)
            weight = panel.weight * np.isfinite(logs)
            weight /= max(weight.sum(), np.finfo(float).tiny)
            bessel = 1 / max(1 - weight @ weight, 0.5)
            squares.append(bessel * (logs - weight @ np.nan_to_num(logs)) ** 2)
    return column_means(panel, np.transpose(squares))


@dataclass(frozen=True, eq=False)
class _Equation:
    """The regression for one of the two variances or for the covariance, with its products stacked.

    Attributes:
        products: those of wage growth that it fits.
        regressors: on the transitory and then the permanent variance of each age group.
        weight: zero for a product that a row lacks.
        solver: the matrix that takes the stacked products to the coefficients, (X'WX)^-1 X'W.
    """

    products: list[Product]
    regressors: Float[np.ndarray, "stacked coefficients"]
    weight: Float[np.ndarray, " stacked"]
    solver: Float[np.ndarray, "coefficients stacked"]


@dataclass(frozen=True, eq=False)
class WageBlock:
    """The three regressions, which can be solved under any assumption on measurement error."""

    growth: Growth
    exposure: Exposure
    rows: Rows
    equations: list[_Equation]

    @classmethod
    def of(cls, rows: Rows, growth: Growth, exposure: Exposure) -> "WageBlock":
        """Set up the regressions.

        Raises:
            InputError: if the rows do not determine both variances in every age group.
        """
        equations = []
        for (a, b), earner in zip(_PAIRS, WHOSE_AGE, strict=True):
            products = [Product(a, b, False), *dict.fromkeys([Product(a, b, True), Product(b, a, True)])]
            blocks = [
                np.r_[exposure.transitory[lagged][earner], exposure.permanent[earner] * (not lagged)].T
                for _, _, lagged in products
            ]

            # Least squares on the cells' sums gives each row the total weight of its cell, on top of its own.
            weights = []
            for block, values in zip(blocks, growth.products(products), strict=True):
                weight = rows.weight * np.isfinite(values)
                cell = pd.factorize(block @ np.sqrt(np.arange(block.shape[1]) + np.pi))[0]
                weights.append(weight * np.bincount(cell, weight)[cell])
            regressors = np.concatenate(blocks)
            weight = np.concatenate(weights)
            fit = regress(np.zeros(len(weight)), regressors, weight)
            if fit.rank < regressors.shape[1]:
                raise InputError(
                    "The wage shocks are not identified: every age group needs couples in which both have a "
                    "wage in three successive waves. Use more waves, wider age_groups, or stationary=True."
                )
            equations.append(_Equation(products, regressors, weight, fit.inverse @ (regressors.T * weight)))
        return cls(growth, exposure, rows, equations)

    def error_part(self, assumed: Parameters) -> Float[np.ndarray, " values"]:
        """What the measurement error of `assumed` would add to the estimates, if it were not taken off."""
        return np.concatenate([eq.solver @ self._errors(eq, assumed) for eq in self.equations])

    def estimate(self, assumed: Parameters) -> Estimate:
        """Estimate the `FIELDS` by age group, with the measurement error of `assumed` taken as known."""
        estimates = []
        for eq in self.equations:
            outcome = np.nan_to_num(self.growth.products(eq.products).ravel()) - self._errors(eq, assumed)
            fit = regress(outcome, eq.regressors, eq.weight)
            own = Estimate.of_regression(fit, np.tile(self.rows.household, len(eq.products)))
            solved = partial(_solved, eq.solver)
            estimates.append(self.growth.with_selection_error(own, eq.products, solved))
        return Estimate.stacked(estimates)

    def _errors(self, equation: _Equation, assumed: Parameters) -> Float[np.ndarray, " stacked"]:
        """The part of the equation's stacked products that is measurement error."""
        pairs = zip(equation.products, error_covariances(assumed, equation.products), strict=True)
        return np.concatenate([np.tensordot(m, self.exposure.errors[product.lagged]) for product, m in pairs])


def _solved(solver: np.ndarray, products: Float[np.ndarray, "products rows"]) -> np.ndarray:
    return solver @ products.ravel()
