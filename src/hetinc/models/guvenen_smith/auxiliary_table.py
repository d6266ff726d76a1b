"""The paper's Table II: the auxiliary regressions in the data beside those in the fitted model.

The fit matches a recursive system, in which current income is a regressor for consumption::

    y[t] = b'X + e,
    c[t] = a'X + theta y[t] + d'C + u.

X holds the regressors of the income equation, and C the leads and lags of consumption. The paper prints the
form without y[t], whose two residuals are correlated. Substituting for y[t] gives it::

    c[t] = (a + theta b)'X + d'C + (theta e + u).
"""

import numpy as np
import pandas as pd
from jaxtyping import Inexact, Int

from hetinc.estimation.result import Result
from hetinc.models.guvenen_smith.survey_pattern import CONSUMPTION_REGRESSORS, INCOME_REGRESSORS

_COMPLEX_STEP = 1e-20  # Im f(x + ih) / h is the derivative of f, exact to rounding


def auxiliary_table(result: Result) -> pd.DataFrame:
    """Tabulate the auxiliary estimates of the data and of the model, in the paper's form.

    Returns:
        A row for each statistic, with the columns `data`, `model`, `std_error` and `t`. The standard error is
        the data's, by the delta method, and `t` is the model's value less the data's, over that error.
    """
    fit = result.moments
    data = result.problem.moments
    theta_positions = np.flatnonzero(fit["term"] == "y[t]")
    stepped = [data.values + 1j * _COMPLEX_STEP * direction for direction in np.eye(len(fit))]
    jacobian = np.array([_in_papers_form(x, theta_positions).imag / _COMPLEX_STEP for x in stepped]).T

    table = fit[["moment", "term"]].replace({"y[t]": "correlation with income's residual"})
    table = table.assign(
        data=_in_papers_form(data.values, theta_positions),
        model=_in_papers_form(fit["model"].to_numpy(), theta_positions),
        std_error=np.sqrt(np.diag(jacobian @ data.covariance @ jacobian.T)),
    )
    table = table.assign(t=(table["model"] - table["data"]) / table["std_error"])
    return table.set_index(["moment", "term"])


def _in_papers_form(
    statistics: Inexact[np.ndarray, " statistics"], theta_positions: Int[np.ndarray, " groups"]
) -> Inexact[np.ndarray, " statistics"]:
    """Rewrite each age group's consumption regression without y[t].

    Its coefficients on X become a + theta b, and its residual standard deviation that of theta e + u. The
    correlation of that residual with e takes the place of theta, the coefficient on y[t].
    """
    shared = len(INCOME_REGRESSORS)
    converted = statistics.copy()
    for theta_at in theta_positions:
        # An age group holds, in order: b, sd(e), a, theta, d and sd(u).
        a_start = theta_at - shared
        sd_e_at = a_start - 1
        b_start = sd_e_at - shared
        sd_u_at = a_start + len(CONSUMPTION_REGRESSORS)

        theta = statistics[theta_at]
        through_income = theta * statistics[sd_e_at]
        residual_sd = np.sqrt(statistics[sd_u_at] ** 2 + through_income**2)
        converted[a_start:theta_at] += theta * statistics[b_start:sd_e_at]
        converted[sd_u_at] = residual_sd
        converted[theta_at] = through_income / residual_sd
    return converted
