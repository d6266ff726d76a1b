"""One model fitted to several groups of households, and tests that the groups are alike."""

import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from hetinc.data.names import matching
from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.inference.sandwich import wald
from hetinc.estimation.result import Result
from hetinc.results.uncertainty import ChiSquared

MAX_GROUPS = 100


def fit_groups(fit: Callable[..., Result], panel: Panel, by: str, **options: Any) -> dict[str, Result]:
    """`fit(group, **options)` for each value of the column `by`, which no household may change.

    A second sample among the options, such as `survey`, is split by the same column. A `checkpoint` gets a
    folder inside it for each group.
    """
    if not isinstance(panel, Panel):
        raise InputError(
            f"fit_groups splits the households of a Panel, not a {type(panel).__name__}. For a table of "
            "moments, read each group with read_moments(..., select=...) and fit it."
        )
    groups = _groups_in(panel, by, "panel")
    if len(groups) > MAX_GROUPS:
        raise InputError(f"{by} has {len(groups):,} values, and the limit is {MAX_GROUPS} groups.")
    second_samples = {name: value for name, value in options.items() if isinstance(value, Panel)}
    for name, sample in second_samples.items():
        _require_groups(sample, name, by, groups)

    results = {}
    for number, group in enumerate(groups, start=1):
        label = _label(by, group)
        rule = f"`{by}` == {group!r}"
        own: dict[str, Any] = {name: sample.keep(rule, label) for name, sample in second_samples.items()}
        if options.get("checkpoint"):
            own["checkpoint"] = Path(options["checkpoint"]) / f"group-{number}"
        results[label] = fit(panel.keep(rule, label), **options | own)
    return _with_shared_samples_named(results)


def _label(by: str, group: Any) -> str:
    return f"{by} = {group:.10g}" if isinstance(group, float) else f"{by} = {group}"


def _groups_in(sample: Panel, by: str, name: str) -> list[Any]:
    """The sorted values of the column `by`, once each household is known to have exactly one."""
    values = pd.Series(sample[by])
    if empty := int(values.isna().sum()):
        raise InputError(
            f"{empty:,} rows have no {by} in the {name}. Drop them first, with keep('not missing({by})')."
        )
    if movers := int((values.groupby(sample.household).nunique() > 1).sum()):
        raise InputError(
            f"{movers:,} households change their {by} in the {name}, so the groups would not be independent."
        )
    return sorted(set(values.tolist()))


def _require_groups(sample: Panel, name: str, by: str, groups: Sequence[Any]) -> None:
    """Refuse a second sample that cannot be split as the panel is."""
    if by not in sample and not matching(by, sample.columns):
        raise InputError(
            f"The {name} has no column {by!r}, so it cannot be split into the panel's groups. Add that "
            "column to it."
        )
    present = _groups_in(sample, by, name)
    if lacking := [_label(by, group) for group in groups if group not in present]:
        raise InputError(f"The {name} has no rows with {lacking[0]}. Code {by} alike in both samples.")


def _with_shared_samples_named(results: dict[str, Result]) -> dict[str, Result]:
    """Warn of a sample that is the same in every group, as when it is bound inside `fit`."""
    first, *others = (result.run.get("data", {}) for result in results.values())
    shared = [name for name in first if others and all(data.get(name) == first[name] for data in others)]
    warnings = [
        f"Every group was fitted to the same {name}, so what rests on it is not the group's own, and a test "
        "of equality is not valid. Pass it to fit_groups by keyword, which splits it."
        for name in shared
    ]
    for warning in warnings:
        logging.getLogger("hetinc").warning("fit_groups: %s", warning)
    return {label: result.adding(warnings=warnings) for label, result in results.items()}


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
