"""Whether two estimators, fitted to the same households, differ by more than chance (Hausman, 1978).

Hausman's own formula for the variance of the difference needs one estimator to be efficient. Here neither
has to be, because the variance comes from their influence functions. To first order, an estimator's sampling
error is a sum of independent terms, one for each household. With a_i and b_i those of the two estimators::

    Var(first - second) = sum over households i of (a_i - b_i)^2

`comparison` uses this to compare methods.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import scipy.special

from hetinc.data.panel import Panel
from hetinc.estimation.inference.optimum import Optimum


class Influence(NamedTuple):
    """Some estimates, with their influence functions.

    Attributes:
        estimates: their values, by name.
        households: each household's term in the sampling error of each estimate. The columns are the names.
            The index is the name of the sample, such as "panel", and then the household's id.
    """

    estimates: pd.Series
    households: pd.DataFrame


def influence_of(optimum: Optimum, names: Sequence[str]) -> Influence:
    """Compute the influence functions of some of a fit's estimates.

    Args:
        optimum: a fit to households, linearised where its search ended.
        names: the estimates wanted. Any that the fit lacks, holds fixed or does not identify is left out.
    """
    values, gradients = optimum.named()
    # `gradients` has each estimate's derivatives in the free parameters, which are all zero for a fixed one.
    # `determined` is true if the data identify the estimate.
    is_estimated = optimum.uncertainty.determined(gradients) & gradients.any(axis=1)
    row_of = {name: row for row, name in enumerate(values) if name in names and is_estimated[row]}
    kept_names = list(row_of)

    samples = optimum.problem.reporting.samples
    by_sample = optimum.influence(gradients[list(row_of.values())])
    tables = {}
    for (sample_name, sample), influence in zip(samples.items(), by_sample, strict=True):
        ids = _household_ids(cast(Panel, sample))[influence.households]
        tables[sample_name] = pd.DataFrame(influence.values, index=ids, columns=kept_names)
    return Influence(pd.Series(values)[kept_names], pd.concat(tables))


def differences(first: Influence, second: Influence) -> pd.DataFrame:
    """Test, one name at a time, that two estimators have the same limit.

    Returns:
        A row for each name that both have: the `difference`, which is the first estimate less the second,
        its `std_error`, and the two-sided `p_value` of their ratio under a standard normal.
    """
    names = first.estimates.index.intersection(second.estimates.index, sort=False)
    difference = first.estimates[names] - second.estimates[names]
    # A household that only one estimator uses has no influence on the other.
    influence = first.households[names].sub(second.households[names], fill_value=0.0)
    std_error = np.sqrt((influence**2).sum())
    p_value = 2 * scipy.special.ndtr(-abs(difference / std_error))
    table = pd.DataFrame({"difference": difference, "std_error": std_error, "p_value": p_value})
    return table.rename_axis("name")


def _household_ids(panel: Panel) -> np.ndarray:
    """Each household's id. In a survey with no ids each row is a household, and its position stands in."""
    if "id" not in panel:
        return np.arange(panel.households)
    first_rows = np.flatnonzero(np.diff(panel.household, prepend=-1))
    return panel["id"][first_rows]
