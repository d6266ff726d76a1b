"""One model fitted to several groups of households, and tests that the groups are alike."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.inference import wald
from hetinc.estimation.result import Result
from hetinc.results.uncertainty import ChiSquared

MAX_GROUPS = 100


def fit_groups(fit: Callable[..., Result], panel: Panel, by: str, **options: Any) -> dict[str, Result]:
    """`fit(group, **options)` for each value of the column `by`, which no household may change."""
    values = pd.Series(panel[by])
    if empty := int(values.isna().sum()):
        raise InputError(f"{empty:,} rows have no {by}. Drop them first, with keep('not missing({by})').")
    if movers := int((values.groupby(panel.household).nunique() > 1).sum()):
        raise InputError(f"{movers:,} households change their {by}, so the groups would not be independent.")
    groups = sorted(set(values.tolist()))
    if len(groups) > MAX_GROUPS:
        raise InputError(f"{by} has {len(groups):,} values, and the limit is {MAX_GROUPS} groups.")
    labels = [f"{by} = {group:.10g}" if isinstance(group, float) else f"{by} = {group}" for group in groups]
    return {
        label: fit(panel.keep(f"`{by}` == {group!r}", label), **options)
        for label, group in zip(labels, groups, strict=True)
    }


def equality_test(results: Mapping[str, Result], names: Sequence[str]) -> ChiSquared:
    """Test that `names` are the same in all of these results, which must come from independent samples."""
    names = [names] if isinstance(names, str) else list(names)
    if len(results) < 2 or not names:
        raise InputError("A test of equality needs two results or more, and at least one name.")
    for label, result in results.items():
        for name in names:
            require_known("parameter", name, result.estimates)
            if np.isnan(result.std_errors[name]):
                raise InputError(f"{name} has no standard error for {label}: it is {result.status[name]}.")
    values = np.array([result.estimates[name] for result in results.values() for name in names])
    covariance = scipy.linalg.block_diag(
        *(result.covariance.loc[names, names] for result in results.values())
    )
    contrasts = np.kron(np.diff(np.eye(len(results)), axis=0), np.eye(len(names)))
    households = sum(result._households for result in results.values())
    return wald(contrasts @ values, contrasts @ covariance @ contrasts.T, households)
