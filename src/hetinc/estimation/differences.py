"""Whether two estimators, fitted to the same households, differ by more than chance (Hausman, 1978).

Neither has to be efficient: the covariance of their difference comes from the two influence functions.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import scipy.special

from hetinc.data.panel import Panel
from hetinc.estimation.optimum import Optimum
from hetinc.results.uncertainty import ChiSquared

# Some figures are functions of the others. The direction in which their differences then cancel has a
# variance near zero, which linear approximation cannot measure.
_LEAST_EIGENVALUE = 0.05  # of the differences' correlations


class Influence(NamedTuple):
    """Some `estimates`, and every household's part in their sampling errors, by its sample and its id."""

    estimates: pd.Series
    households: pd.DataFrame


class Differences(NamedTuple):
    """`table` has both estimates of each name, their `difference`, and its `std_error` and `p_value`."""

    table: pd.DataFrame
    joint_test: ChiSquared | None


def influence_of(optimum: Optimum, names: Sequence[str]) -> Influence:
    """For those of `names` that the fit estimates and the data determine."""
    values, gradients = optimum.named()
    estimated = optimum.uncertainty.determined(gradients) & gradients.any(axis=1)
    rows = {name: row for row, name in enumerate(values) if name in names and estimated[row]}
    by_sample = optimum.influence(gradients[list(rows.values())])
    frames = {}
    for (sample, panel), own in zip(optimum.problem.samples.items(), by_sample, strict=True):
        frames[sample] = pd.DataFrame(own.values, _ids(cast(Panel, panel))[own.households], list(rows))
    return Influence(pd.Series(values)[list(rows)], pd.concat(frames))


def differences(first: Influence, second: Influence) -> Differences:
    """The first estimates less the second, for each name that both have."""
    names = first.estimates.index.intersection(second.estimates.index, sort=False)
    # A household that only one estimator uses has no influence on the other.
    influence = first.households[names].sub(second.households[names], fill_value=0.0).to_numpy()
    covariance = influence.T @ influence
    table = pd.DataFrame({"first": first.estimates[names], "second": second.estimates[names]})
    table["difference"] = table["first"] - table["second"]
    table["std_error"] = np.sqrt(np.diag(covariance))
    varies = table["std_error"].to_numpy() > 0
    table = table[varies].rename_axis("name")
    if table.empty:
        return Differences(table.assign(p_value=np.nan), None)

    errors = table["std_error"].to_numpy()
    z = table["difference"].to_numpy() / errors
    roots, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(errors, errors))
    kept = roots > _LEAST_EIGENVALUE
    statistic = np.sum((z @ vectors[:, kept]) ** 2 / roots[kept])
    table = table.assign(p_value=2 * scipy.special.ndtr(-np.abs(z)))
    return Differences(table, ChiSquared(float(statistic), int(kept.sum())))


def _ids(panel: Panel) -> np.ndarray:
    """Each household's id. In a survey with none, each row is a household."""
    if "id" not in panel:
        return np.arange(panel.households)
    return panel["id"][np.flatnonzero(np.diff(panel.household, prepend=-1))]
