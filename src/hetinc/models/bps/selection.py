"""The correction for the spouse's selection into work, after Heckman (1979).

The spouse works in a wave if z + e > 0, where z is the index of a probit and e is standard normal and
independent across waves. Wage shocks may be correlated with e, and then those who are seen to work have had
better and less varied shocks than the rest. Each variable's growth is::

    x[t] = (its predictable part) + h e[t] + f e[before] + (a part that is independent of e)

The first stage estimates the loadings h and f, as the coefficients on the means of e[t] and e[before] given
who works. What is left of e has the variance 1 - d, where d is the probit's `shrinkage`. So the residuals of
variables a and b have lost::

    h_a h_b d[t] + f_a f_b d[before]    from their covariance in one wave, and
    f_a h_b d[before]                   from that of a with b in the wave before.

Those losses are added back to each row's products, after which the model needs to know nothing of selection.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hetinc.data.design_matrix import design
from hetinc.data.influence import Estimate
from hetinc.data.panel import Panel
from hetinc.data.probit import probit, probit_error
from hetinc.data.regression import Column, Regression
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import MIN_COUNT
from hetinc.models.bps.model import VARIABLES, Product

_LOADINGS = 2 * len(VARIABLES)  # h and f for each


@dataclass(frozen=True, eq=False)
class WorkProbit:
    """The probit of the spouse's work.

    Attributes:
        estimate: its coefficients.
        works: 1 or 0 in each row, or NaN if that or a regressor is not known.
        x: its regressors, with zeros for empty cells.
        previous: the couple's row in the wave before, or -1.
    """

    estimate: Estimate
    works: Column
    x: Float[np.ndarray, "rows columns"]
    previous: Int[np.ndarray, " rows"]

    @classmethod
    def of(cls, panel: Panel, works: Column, formula: str, previous: np.ndarray) -> "WorkProbit":
        """Fit the probit of `works` on the regressors of a formula."""
        x = design(formula, panel.__getitem__).by_row()
        known = np.isfinite(works + x.sum(axis=1))
        if np.sum(works[known] == 0) < MIN_COUNT:
            raise InputError(
                "The correction for selection needs rows in which the spouse does not work, with zero "
                f"spouse_earnings and all of {formula}. Keep such rows, or leave the option out."
            )
        x = np.nan_to_num(x)
        fit = probit(np.nan_to_num(works), x, panel.weight * known)
        return cls(Estimate.of_regression(fit, panel.household), np.where(known, works, np.nan), x, previous)

    @property
    def regressors(self) -> Float[np.ndarray, "rows 2"]:
        """The mean of e in this wave and in the one before, or NaN where the probit has nothing to say."""
        mean = probit_error(self.works, self.x @ self.estimate.values).mean
        mean = np.where(np.isnan(self.works), np.nan, mean)
        return np.c_[mean, np.where(self.previous >= 0, mean[self.previous], np.nan)]

    def shrinkages(self, coefficients: np.ndarray) -> tuple[Column, Column]:
        """Each row's d in this wave and in the one before, under these coefficients."""
        shrinkage = probit_error(self.works, self.x @ coefficients).shrinkage
        return shrinkage, shrinkage[self.previous]


@dataclass(frozen=True, eq=False)
class Selection:
    """The estimated correction.

    Attributes:
        estimate: h and f for each variable in turn, followed by the probit's coefficients.
        work: the probit.
    """

    estimate: Estimate
    work: WorkProbit

    @classmethod
    def of(cls, work: WorkProbit, fits: Sequence[Regression], household: np.ndarray) -> "Selection":
        """Collect the loadings from the five first stages, whose regressors start with the probit's two."""
        now, before = work.shrinkages(work.estimate.values)
        loadings = []
        for fit in fits:
            # The regressors were estimated too. A higher index lowers the mean of e by d.
            h, f = fit.coefficients[:2]
            residual_slope = (h * now)[:, None] * work.x + (f * before)[:, None] * work.x[work.previous]
            derivative = fit.inverse @ (fit.regressors.T @ (fit.weight[:, None] * residual_slope))
            coefficients = Estimate.of_regression(fit, household).resting_on(work.estimate, derivative)
            first_two = np.eye(2, len(fit.coefficients))
            if not fit.identifies(first_two).all():
                raise InputError(
                    "The correction for selection is not identified. Give the option selection a variable "
                    "that moves the spouse's work from wave to wave, and is not in the first stage."
                )
            loadings.append(coefficients.mapped(first_two))
        return cls(Estimate.stacked([*loadings, work.estimate]), work)

    def losses(self, products: Sequence[Product], values: np.ndarray) -> Float[np.ndarray, "products rows"]:
        """What selection takes from each product in each row, if `estimate` has these values."""
        h, f = values[:_LOADINGS].reshape(-1, 2).T
        on_shrinkages = [
            (0.0, f[a] * h[b]) if lagged else (h[a] * h[b], f[a] * f[b]) for a, b, lagged in products
        ]
        return np.array(on_shrinkages) @ np.array(self.work.shrinkages(values[_LOADINGS:]))

    def table(self, names: Sequence[str]) -> pd.DataFrame:
        """The loadings h and f of the variables with these `names`, and their standard errors."""
        loadings = self.estimate.mapped(np.eye(_LOADINGS, len(self.estimate.values)))
        cells = np.c_[loadings.values, loadings.std_errors].reshape(len(names), 4)
        columns = ["this wave", "its std_error", "wave before", "that std_error"]
        return pd.DataFrame(cells, pd.Index(names, name="growth in"), columns)
