"""The estimator of Crawley and Kuchler (2023), which `problem` uses for `method="crawley-kuchler"`.

It suits registers, where income y and spending c are both sums over a year. If transitory income and the
spending that it causes last under two years, then for growth over a span of N >= 3 years::

    var(y[t] - y[t-N])                = (N - 1/3) v_perm + 2 v_tran
    cov(c[t] - c[t-N], y[t] - y[t-N]) = (N - 1/3) phi v_perm + 2 psi v_tran

The 1/3 comes from averaging a random walk over each year. The slopes in N identify `v_perm` and `phi`, and
the intercepts then identify `v_tran` and `psi`.

`v_perm` and `v_tran` are the variances of permanent and of transitory income shocks, and `phi` and `psi` are
the responses of spending to each.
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
from hetinc.messages import Message
from hetinc.models.bpp.fixed_spans import calendar_of, growth_over, yearly_weights
from hetinc.models.bpp.model import Parameters
from hetinc.models.bpp.plausible import PLAUSIBLE, WEAK_STD_ERROR
from hetinc.numerics.sizes import require_size

SPANS = (3, 4, 5)  # the default values of N
# The names that a table may give its moments, and whether each is the covariance of spending with income.
_IS_COVARIANCE = {"var(dy)": False, "cov(dc, dy)": True, "cov(dy, dc)": True, "var_y": False, "cov_cy": True}
# These drop out of the two moments, so the method says nothing about them.
_NOT_ESTIMATED = Parameters(theta=np.nan, v_xi=np.nan, v_u=np.nan)
_ASSUMPTIONS = Message(
    "bpp-crawley-kuchler-assumptions",
    "Crawley and Kuchler's method takes income and spending as yearly sums, and transitory effects as over "
    "within two years. It does not hold for a snapshot of consumption, such as the PSID's food.",
)


def measure(panel: Panel, spans: Sequence[int]) -> Moments:
    """Measure the variance of income growth and its covariance with spending growth, both uncentred.

    Args:
        panel: a panel from `data.prepare`.
        spans: the numbers of years N to take growth over.

    Returns:
        Both moments for each span and each year in which growth over that span ends.
    """
    _require_spans(spans)
    calendar = calendar_of(panel)
    weight = yearly_weights(panel)
    product_blocks = []
    label_blocks = []
    for span in sorted(set(spans)):
        dy = growth_over(panel, "income", span)
        dc = growth_over(panel, "consumption", span)
        for name, product in (("var(dy)", dy * dy), ("cov(dc, dy)", dc * dy)):
            has_data = np.isfinite(product).any(axis=0)
            product_blocks.append(product[:, has_data])
            label_blocks.append(pd.DataFrame({"moment": name, "span": span, "year": calendar[has_data]}))
    labels = pd.concat(label_blocks, ignore_index=True)
    products = np.hstack(product_blocks)
    if labels.empty:
        raise InputError(f"No household has growth in income over any of {list(spans)} years.")
    moment_number = np.arange(len(labels))
    weight_column = labels["year"].to_numpy() - calendar[0]

    def terms(households: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The moments' numbers, and these households' products and weights for each moment."""
        return moment_number, products[households], weight[households][:, weight_column]

    return clustered_means(labels, terms, np.arange(len(products)))


def moments(parameters: Parameters, inputs: tuple[Array, Array]) -> Float[Array, " moments"]:
    """Compute (N - 1/3) phi v_perm + 2 psi v_tran for each moment, with phi = psi = 1 in a variance.

    Args:
        parameters: only `phi`, `psi`, `v_perm` and `v_tran` are used.
        inputs: each moment's span N, and whether it is a covariance of spending with income.
    """
    span, is_covariance = inputs
    phi = jnp.where(is_covariance, parameters.phi, 1.0)
    psi = jnp.where(is_covariance, parameters.psi, 1.0)
    return (span - 1 / 3) * phi * parameters.v_perm + 2 * psi * parameters.v_tran


def problem(data_moments: Moments) -> Problem:
    """Build the minimum distance problem for `phi`, `psi`, `v_perm` and `v_tran`.

    Args:
        data_moments: those of `measure`, or a user's own. Their labels give each moment's name in the column
            `moment` or `kind`, and its span in `span` or `N`.

    Raises:
        InputError: if a name is unknown, or either moment has fewer than two spans of three years or more.
    """
    labels = data_moments.labels
    span = whole_numbers(labels, ["span", "N"])
    name_column = first_present(labels, ["kind", "moment"])
    names = labels[name_column].astype(str).str.strip()
    for name in names.unique():
        require_known("moment", name, _IS_COVARIANCE)
    is_covariance = names.map(_IS_COVARIANCE).to_numpy(bool)
    _require_spans(span.tolist())
    variance_spans = np.unique(span[data_moments.used & ~is_covariance])
    covariance_spans = np.unique(span[data_moments.used & is_covariance])
    if len(variance_spans) < 2 or len(covariance_spans) < 2:
        raise InputError(
            "Crawley and Kuchler's method needs growth in income and consumption over two spans of three "
            "years or more. For a biennial panel, try spans=[4, 6]."
        )
    variances = data_moments.values[~is_covariance]
    require_no_correlations(variances)

    # The model is the same in every period, so a moment may come once for each year or window of years.
    period_columns = [column for column in ("year", "window") if column in labels]
    new_labels = pd.DataFrame({"moment": names + " over " + span.astype(str) + " years", "span": span})
    columns_read = [name_column, first_present(labels, ["span", "N"]), *period_columns]
    labelled = relabelled(
        data_moments, new_labels.join(labels[period_columns]), read=columns_read, repeats=True
    )

    # With equal variances and N = 4, the variance of growth is about six times either one.
    starting_variance = float(np.nanmean(variances)) / 6
    parameters = [
        Parameter("phi", 0.5, weak_above=WEAK_STD_ERROR),
        Parameter("psi", 0.5, weak_above=WEAK_STD_ERROR),
        Parameter("v_perm", starting_variance, 0.0),
        Parameter("v_tran", starting_variance, 0.0),
    ]
    return Problem(
        moments,
        ParameterSpace(parameters, _NOT_ESTIMATED),
        labelled.with_shares(data_moments.shares),
        (1.0 * span, is_covariance),
        model="bpp",
        reporting=Reporting(
            plausible=PLAUSIBLE,
            headline={
                "phi": "the response of spending to permanent income",
                "psi": "the response of spending to transitory income, within two years",
            },
            notes=[_ASSUMPTIONS],
        ),
    )


def _require_spans(spans: Sequence[int]) -> None:
    """Refuse a span under three years, at which the formulas do not hold, or an absurdly long one."""
    for span in spans:
        require_size("A span", span, 3, 100)
