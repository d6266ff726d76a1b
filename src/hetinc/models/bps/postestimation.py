"""What the model adds to a result: figures of wage risk and of insurance, and checks on its first stages."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from hetinc.estimation.result import Result, moment_optimum
from hetinc.messages import Message
from hetinc.models.bps.data import ROLES, Growth
from hetinc.models.bps.insurance import CHANNELS, EARNERS
from hetinc.models.bps.model import PERMANENT, PRODUCTS, TRANSITORY, WHOSE_AGE, C, Exposure, Product
from hetinc.report.moment_labels import ROW_LABEL
from hetinc.results.curves import curve

_SERIES = ("earner 1", "spouse", "covariance")
_CLEARLY = 1.96  # standard errors
_FAR = 3.0  # likewise
# A correction for selection is imprecise if the sampling variance of a variable's loadings is above this
# share of the variance of its growth. Their squares, which are added back, then have a bias to match.
_LARGEST_NOISE = 0.05


def review(growth: Growth, ages: Float[np.ndarray, "2 rows"], exposure: Exposure, result: Result) -> Result:
    """Add the model's figures, its table on selection, and its warnings."""
    curves = {"insurance by channel": _insurance_curves(result)}
    if result.problem.inputs.groups:
        curves["wage shocks by age"] = _wage_curves(result, ages, exposure)
    result = _with_negative_variances(result.adding(curves=curves))
    result = result.adding(warnings=_consumption_warnings(result))
    if growth.selection is None:
        return result

    table = growth.selection.table(ROLES)
    noise = (table.filter(like="std_error") ** 2).sum(axis=1) / np.nanvar(growth.residuals, axis=1)
    warnings = []
    if imprecise := list(noise.index[noise > _LARGEST_NOISE]):
        warning = Message(
            "selection-imprecise",
            "The correction for selection is poorly determined for {columns}, and its noise inflates their "
            "variances. The probit needs a variable that moves the spouse's work strongly from wave to wave.",
            columns=imprecise,
        )
        warnings.append(warning)
    return result.adding(tables={"loadings on the shock to the spouse's work": table}, warnings=warnings)


def _consumption_warnings(result: Result) -> list[Message]:
    """A warning if an estimated `v_mu_c` is far from what consumption growth's autocovariance implies."""
    optimum = moment_optimum(result)
    lagged = PRODUCTS.index(Product(C, C, True))
    gap = optimum.gap[lagged]
    is_estimated = np.isfinite(result.std_errors.get("v_mu_c", np.nan))
    if not (is_estimated and abs(gap) > _FAR * np.sqrt(optimum.covariance[lagged, lagged])):
        return []
    warning = Message(
        "consumption-error-disputed",
        "v_mu_c is {estimate:.4f}, but the autocovariance of consumption growth alone gives {implied:.4f}. "
        "So that growth has a variance that wage shocks do not explain, and the pass-through depends on what "
        "takes it up. A preset goes by the autocovariance, as the paper does: compare the two.",
        estimate=result.estimates["v_mu_c"],
        implied=result.estimates["v_mu_c"] - gap,
    )
    return [warning]


def _insurance_curves(result: Result) -> pd.DataFrame:
    """A dot plot for each earner's permanent shock, with each channel's share of the insurance."""
    pieces = []
    for earner, whose in zip(EARNERS, ("earner 1's", "the spouse's"), strict=True):
        words = {f"share_{channel}_{earner}": text for channel, text in CHANNELS.items()}
        names = [name for name in words if name in result.headline]
        values = np.array([result.estimates[name] for name in names])
        errors = np.array([result.std_errors[name] for name in names])
        title = f"shares of the insurance of {whose} permanent shock"
        dots = curve(title, "estimate", "channel", 1 + np.arange(len(names)), values, errors)
        pieces.append(dots.assign(**{ROW_LABEL: [words[name] for name in names]}))
    return pd.concat(pieces, ignore_index=True)


def _wage_curves(result: Result, ages: Float[np.ndarray, "2 rows"], exposure: Exposure) -> pd.DataFrame:
    """The variances and covariances of wage shocks, each group's at its mean age to the nearest year."""
    pieces = []
    for title, fields in (("permanent shocks", PERMANENT), ("transitory shocks", TRANSITORY)):
        for field, series, earner in zip(fields, _SERIES, WHOSE_AGE, strict=True):
            names = [f"{field}[{group}]" for group in result.problem.inputs.groups]
            in_group = exposure.now[earner]
            rows = in_group.sum(axis=1)
            mean_age = np.round(in_group @ ages[earner] / rows)
            values = np.array([result.estimates[name] for name in names])
            errors = np.array([result.std_errors[name] for name in names])
            pieces.append(curve(title, series, "age", mean_age, values, errors, count=rows))
    return pd.concat(pieces, ignore_index=True)


def _with_negative_variances(result: Result) -> Result:
    """Report negative variances of wage shocks: in a warning if one is clearly so, or else in a note."""
    variances = (*PERMANENT[:2], *TRANSITORY[:2])
    negative = [name for name, value in result.estimates.items() if name.startswith(variances) and value < 0]
    if not negative:
        return result
    message = Message(
        "negative-wage-variances",
        "Estimated below zero, and used as they are: {names}. Sampling error can do that, and so can an "
        "assumed measurement error that is too large (error_scale).",
        names=negative,
    )
    if any(result.estimates[name] < -_CLEARLY * result.std_errors[name] for name in negative):
        return result.adding(warnings=[message])
    return result.adding(notes=[message])
