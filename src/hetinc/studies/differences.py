"""Whether two estimators, fitted to the same households, differ by more than chance (Hausman, 1978).

Neither has to be efficient: the covariance of their difference comes from the two influence functions.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import scipy.special

from hetinc.data.panel import Panel
from hetinc.estimation.inference.optimum import Optimum


class Influence(NamedTuple):
    """Some `estimates`, and every household's part in their sampling errors, by its sample and its id."""

    estimates: pd.Series
    households: pd.DataFrame


def influence_of(optimum: Optimum, names: Sequence[str]) -> Influence:
    """For those of `names` that the fit estimates and the data determine."""
    values, gradients = optimum.named()
    estimated = optimum.uncertainty.determined(gradients) & gradients.any(axis=1)
    rows = {name: row for row, name in enumerate(values) if name in names and estimated[row]}
    by_sample = optimum.influence(gradients[list(rows.values())])
    frames = {}
    for (sample, panel), own in zip(optimum.problem.reporting.samples.items(), by_sample, strict=True):
        frames[sample] = pd.DataFrame(own.values, _ids(cast(Panel, panel))[own.households], list(rows))
    return Influence(pd.Series(values)[list(rows)], pd.concat(frames))


def differences(first: Influence, second: Influence) -> pd.DataFrame:
    """For each name that both have: the first estimate less the second, its `std_error` and its `p_value`."""
    names = first.estimates.index.intersection(second.estimates.index, sort=False)
    difference = first.estimates[names] - second.estimates[names]
    # A household that only one estimator uses has no influence on the other.
    influence = first.households[names].sub(second.households[names], fill_value=0.0)
    error = np.sqrt((influence**2).sum())
    p_value = 2 * scipy.special.ndtr(-abs(difference / error))
    return pd.DataFrame({"difference": difference, "std_error": error, "p_value": p_value}).rename_axis(
        "name"
    )


def _ids(panel: Panel) -> np.ndarray:
    """Each household's id. In a survey with none, each row is a household."""
    if "id" not in panel:
        return np.arange(panel.households)
    return panel["id"][np.flatnonzero(np.diff(panel.household, prepend=-1))]
