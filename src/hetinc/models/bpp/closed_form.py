"""The instrumental-variable estimators of Appendix C, and the self-insurance benchmark of Appendix B."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.bpp.data import Growth, measure, prepare
from hetinc.numerics.sizes import require_size


def closed_form(
    panel: Panel,
    *,
    ma: int = 0,
    by_year: bool = False,
    income_error_share: float = 0.0,
    first_stage: str | None = None,
) -> pd.DataFrame:
    """Estimates and standard errors from ratios of covariances, with no search.

    Args:
        ma: the lags of transitory income that the instruments allow for. With any, `v_tran` and `v_xi`
            need `theta` and are left out.
        by_year: an estimate for each year that has the leads and lags, in place of pooled ones.
        income_error_share: measurement error's share of the transitory variance. If income has any error,
            the default of zero gives a lower bound on `psi` and an upper bound on `v_xi`.
    """
    require_size("ma", ma, 0, 6)
    if not 0 <= income_error_share < 1 or (ma and income_error_share):
        raise InputError("income_error_share is from 0 up to but not including 1, and needs ma = 0.")
    return instrumental(measure(prepare(panel, first_stage)), ma, by_year, income_error_share)


def instrumental(growth: Growth, ma: int, by_year: bool, error_share: float) -> pd.DataFrame:
    sums = _sums(growth, ma)
    years = [end for _, end in growth.income]
    data = np.nan_to_num(growth.moments.values)
    rows = {}
    for label, chosen in {f"[{year}]": [year] for year in years}.items() if by_year else [("", years)]:
        for name, (needs, formula) in _formulas(error_share, ma).items():
            usable = [year for year in chosen if all((need, year) in sums for need in needs)]
            if usable:
                weights = np.array([np.mean([sums[need, year] for year in usable], axis=0) for need in needs])
                value, partials = jax.value_and_grad(lambda terms, formula=formula: formula(*terms))(
                    weights @ data
                )
                gradient = np.asarray(partials) @ weights
                rows[name + label] = (float(value), np.sqrt(gradient @ growth.moments.covariance @ gradient))
    if not rows:
        raise InputError("The closed forms need growth in consecutive waves, and these data have none.")
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "std_error"]).rename_axis("name")


def _formulas(error_share: float, ma: int) -> dict[str, tuple[tuple[str, ...], Any]]:
    """Each estimator, as a function of the sums that `_sums` names."""
    true = 1 - error_share
    formulas: dict[str, tuple[tuple[str, ...], Any]] = {
        "phi": (("c window", "y window"), lambda c, y: c / y),  # (C3)
        "psi": (("c lead", "y lead"), lambda c, y: c / y / true),  # (C4)
        "v_perm": (("y window",), lambda y: y),  # (C1)
        "v_u": (("c next",), lambda c: -c),  # (C6)
    }
    if ma == 0:
        formulas["v_tran"] = (("y lead",), lambda y: -y * true)  # (C2)
        formulas["v_xi"] = (  # (C5)
            ("c own", "c window", "y window", "c lead", "y lead"),
            lambda own, c_window, y_window, c_lead, y_lead: (
                own - c_window**2 / y_window + c_lead**2 / y_lead / true
            ),
        )
    return formulas


def _sums(growth: Growth, ma: int) -> dict[tuple[str, int], np.ndarray]:
    """Weights on the moments that give each sum of covariances, in the years that have all its terms."""
    columns = [("y", *pair) for pair in growth.income] + [("c", *pair) for pair in growth.consumption]
    index = np.zeros((len(columns),) * 2, dtype=int)
    index[np.triu_indices(len(columns))] = np.arange(len(growth.moments.values))
    index = np.maximum(index, index.T)
    following = {
        (start, end): after for start, end in growth.income for after in growth.income if after[0] == end
    }
    preceding = {after: before for before, after in following.items()}

    sums = {}
    for start, end in growth.income:
        around: dict[int, Any] = {0: (start, end)}
        for k in range(1, ma + 2):
            around[k], around[-k] = following.get(around[k - 1]), preceding.get(around[1 - k])
        window, yearly = range(-ma - 1, ma + 2), 1 / (end - start)
        wanted = {
            "y window": ("y", "y", window, yearly),
            "c window": ("c", "y", window, yearly),
            "c own": ("c", "c", range(-1, 2), yearly),
            "y lead": ("y", "y", [ma + 1], 1.0),
            "c lead": ("c", "y", [ma + 1], 1.0),
            "c next": ("c", "c", [1], 1.0),
        }
        for name, (own, other, leads, scale) in wanted.items():
            terms: list[Any] = [(own, start, end), *((other, *(around[k] or ())) for k in leads)]
            if all(term in columns for term in terms):
                moments = index[columns.index(terms[0]), [columns.index(term) for term in terms[1:]]]
                if growth.moments.used[moments].all():
                    sums[name, end] = scale * np.bincount(moments, minlength=len(growth.moments.values))
    return sums


def self_insurance(
    wealth_to_income: Float[ArrayLike, "..."],
    years_to_retirement: Float[ArrayLike, "..."],
    interest_rate: Float[ArrayLike, "..."] = 0.03,
    theta: Float[ArrayLike, "*lags"] = 0.0,
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The `phi` and `psi` of (B5), for a household that can only save and has a flat income profile.

    `phi` is the share of future income in all wealth; `psi` is that times the annuity value of the shock.
    `years_to_retirement` counts the present year.
    """
    log_rate = jnp.log1p(interest_rate)
    safe = jnp.where(log_rate == 0, 1.0, log_rate)
    human = jnp.where(
        log_rate == 0, years_to_retirement, jnp.expm1(-safe * years_to_retirement) / jnp.expm1(-safe)
    )
    lags = enumerate(jnp.atleast_1d(theta), 1)
    shock = 1 + sum(theta * jnp.exp(-lag * log_rate) * (lag < years_to_retirement) for lag, theta in lags)  # type: ignore
    return human / (human + wealth_to_income), shock / (human + wealth_to_income)
