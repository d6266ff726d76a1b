"""Crawley and Kuchler (2023): spending out of income, when both are sums over a year.

If transitory income and the spending that it causes last under two years, then for spans N of three or more

    var(y[t] - y[t-N])                = (N - 1/3) v_perm + 2 v_tran
    cov(c[t] - c[t-N], y[t] - y[t-N]) = (N - 1/3) phi v_perm + 2 psi v_tran
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.moments.cells import Moments, clustered_means
from hetinc.estimation.moments.external_labels import (
    first_present,
    relabelled,
    require_no_correlations,
    whole_numbers,
)
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.settings import Reporting
from hetinc.models.bpp.changes import calendar_of, changes, yearly_weights
from hetinc.models.bpp.model import Parameters
from hetinc.models.bpp.plausible import PLAUSIBLE
from hetinc.numerics.sizes import require_size

SPANS = (3, 4, 5)
_IS_SPENDING = {"var(dy)": False, "cov(dc, dy)": True, "cov(dy, dc)": True, "var_y": False, "cov_cy": True}
# These drop out of the two moments, so the method says nothing about them.
_NOT_ESTIMATED = Parameters(theta=np.nan, v_xi=np.nan, v_u=np.nan)
_ASSUMES = (
    "Crawley and Kuchler's method takes income and spending as yearly sums, and transitory effects as over "
    "within two years. It does not hold for a snapshot of consumption, such as the PSID's food."
)


def measure(panel: Panel, spans: Sequence[int]) -> Moments:
    """Both moments, uncentred, for each span and each year that it can end in."""
    _require_spans(spans)
    calendar, weight = calendar_of(panel), yearly_weights(panel)
    products, labels = [], []
    for span in sorted(set(spans)):
        dy, dc = (changes(panel, role, span) for role in ("income", "consumption"))
        for kind, product in (("var(dy)", dy * dy), ("cov(dc, dy)", dc * dy)):
            seen = np.isfinite(product).any(axis=0)
            products.append(product[:, seen])
            labels.append(pd.DataFrame({"moment": kind, "span": span, "year": calendar[seen]}))
    table, values = pd.concat(labels, ignore_index=True), np.hstack(products)
    if table.empty:
        raise InputError(f"No household has growth in income over any of {list(spans)} years.")
    moment, column = np.arange(len(table)), table["year"].to_numpy() - calendar[0]
    return clustered_means(
        table, lambda rows: (moment, values[rows], weight[rows][:, column]), np.arange(len(values))
    )


def moments(parameters: Parameters, cells: tuple[Array, Array]) -> Float[Array, " moments"]:
    p, (span, spending) = parameters, cells
    phi, psi = jnp.where(spending, p.phi, 1.0), jnp.where(spending, p.psi, 1.0)
    return (span - 1 / 3) * phi * p.v_perm + 2 * psi * p.v_tran


def problem(measured: Moments) -> Problem:
    labels = measured.labels
    span = whole_numbers(labels, ["span", "N"])
    kind_column = first_present(labels, ["kind", "moment"])
    kinds = labels[kind_column].astype(str).str.strip()
    for kind in kinds.unique():
        require_known("moment", kind, _IS_SPENDING)
    spending = kinds.map(_IS_SPENDING).to_numpy(bool)
    _require_spans(span.tolist())
    if min(len(np.unique(span[measured.used & (spending == kind)])) for kind in (False, True)) < 2:
        raise InputError(
            "Crawley and Kuchler's method needs growth in income and consumption over two spans of three "
            "years or more. For a biennial panel, try spans=[4, 6]."
        )
    require_no_correlations(measured.values[~spending])
    # The model is the same in every period, so a moment may come once for each year or window of years.
    periods = [name for name in ("year", "window") if name in labels]
    own = pd.DataFrame({"moment": kinds + " over " + span.astype(str) + " years", "span": span})
    read = [kind_column, first_present(labels, ["span", "N"]), *periods]
    labelled = relabelled(measured, own.join(labels[periods]), read=read, repeats=True)
    variance = float(np.nanmean(measured.values[~spending]))
    parameters = [
        *(Parameter(name, 0.5, weak_above=0.3) for name in ("phi", "psi")),
        *(Parameter(name, variance / 6, 0.0) for name in ("v_perm", "v_tran")),
    ]
    return Problem(
        moments,
        ParameterSpace(parameters, _NOT_ESTIMATED),
        labelled.with_shares(measured.shares),
        (1.0 * span, spending),
        model="bpp",
        reporting=Reporting(
            plausible=PLAUSIBLE,
            headline={
                "phi": "the response of spending to permanent income",
                "psi": "the response of spending to transitory income, within two years",
            },
            notes=[_ASSUMES],
        ),
    )


def _require_spans(spans: Sequence[int]) -> None:
    for span in spans:
        require_size("A span", span, 3, 100)
