"""One model fitted separately to several groups of households, and a test that the groups are alike."""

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
from hetinc.messages import Message
from hetinc.results.uncertainty import ChiSquared

MAX_GROUPS = 100
Group = float | str  # a value of the column that defines the groups


def fit_groups(fit: Callable[..., Result], panel: Panel, by: str, **options: Any) -> dict[str, Result]:
    """Fit a model separately to each group of households, such as each level of education.

    Args:
        fit: a model's `fit`, such as `hetinc.bpp.fit`.
        panel: the households of all the groups.
        by: the column whose values define the groups, of which there may be up to 100. Every row must have
            a value, and no household may change it, so that the groups are independent samples.
        **options: passed on to `fit`. A second sample among them, such as `survey`, is split by the same
            column. A `checkpoint` gets a folder inside it for each group.

    Returns:
        Each group's result, under a label such as `"college = 1"`, in the order of the values.
        `hetinc.table` and `hetinc.equality_test` take this dict.

    Example:
        >>> panel = hetinc.bpp.simulate_panel(households=3_000, waves=5).assign(odd="id % 2")
        >>> results = hetinc.fit_groups(hetinc.bpp.fit, panel, "odd", stationary=True)
        >>> list(results)
        ['odd = 0', 'odd = 1']
        >>> hetinc.equality_test(results, ["phi", "psi"]).degrees
        2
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
        condition = f"`{by}` == {group!r}"
        group_options = dict(options)
        for name, sample in second_samples.items():
            group_options[name] = sample.keep(condition, label)
        if options.get("checkpoint"):
            group_options["checkpoint"] = Path(options["checkpoint"]) / f"group-{number}"
        results[label] = fit(panel.keep(condition, label), **group_options)

    warnings = _shared_sample_warnings(list(results.values()))
    for warning in warnings:
        logging.getLogger("hetinc").warning("fit_groups: %s", warning)
    return {label: result.adding(warnings=warnings) for label, result in results.items()}


def equality_test(results: Mapping[str, Result], names: Sequence[str]) -> ChiSquared:
    """Test that some parameters have the same values in several independent samples.

    This is a Wald test. Let b stack the estimates of all the results, let V be their covariance, which is
    block diagonal because the samples are independent, and let R take the differences between successive
    results. If the parameters are equal, then::

        (R b)' (R V R')^-1 (R b)

    is chi-squared, with (results - 1) times (names) degrees of freedom.

    Args:
        results: two fits or more, by label, as from `hetinc.fit_groups`. They must share no households.
        names: the parameters to test jointly. Each must have a standard error in every result.

    Returns:
        The test, with its `statistic`, its `degrees` of freedom and its `p_value`.
    """
    names = [names] if isinstance(names, str) else list(names)
    if len(results) < 2 or not names:
        raise InputError("A test of equality needs two results or more, and at least one name.")
    for label, result in results.items():
        for name in names:
            require_known("parameter", name, result.estimates)
            if np.isnan(result.std_errors[name]):
                raise InputError(f"{name} has no standard error for {label}: it is {result.status[name]}.")

    estimates = np.array([result.estimates[name] for result in results.values() for name in names])
    blocks = [result.covariance.loc[names, names] for result in results.values()]
    covariance = scipy.linalg.block_diag(*blocks)
    successive_differences = np.diff(np.eye(len(results)), axis=0)
    restrictions = np.kron(successive_differences, np.eye(len(names)))
    households = sum(result._households for result in results.values())
    return wald(restrictions @ estimates, restrictions @ covariance @ restrictions.T, households)


def _label(by: str, group: Group) -> str:
    """A group's name, such as "college = 1"."""
    return f"{by} = {group:.10g}" if isinstance(group, float) else f"{by} = {group}"


def _groups_in(sample: Panel, by: str, sample_name: str) -> list[Group]:
    """The sorted values of the column `by`. It refuses a sample unless each household has exactly one."""
    values = pd.Series(sample[by])
    empty = int(values.isna().sum())
    if empty:
        raise InputError(
            f"{empty:,} rows have no {by} in the {sample_name}. Drop them first, with "
            f"keep('not missing({by})')."
        )
    movers = int((values.groupby(sample.household).nunique() > 1).sum())
    if movers:
        raise InputError(
            f"{movers:,} households change their {by} in the {sample_name}, so the groups would not be "
            "independent."
        )
    return sorted(set(values.tolist()))


def _require_groups(sample: Panel, sample_name: str, by: str, groups: Sequence[Group]) -> None:
    """Refuse a second sample that lacks the column `by`, or any of the panel's `groups`."""
    if by not in sample and not matching(by, sample.columns):
        raise InputError(
            f"The {sample_name} has no column {by!r}, so it cannot be split into the panel's groups. Add "
            "that column to it."
        )
    present = _groups_in(sample, by, sample_name)
    for group in groups:
        if group not in present:
            raise InputError(
                f"The {sample_name} has no rows with {_label(by, group)}. Code {by} alike in both samples."
            )


def _shared_sample_warnings(results: list[Result]) -> list[Message]:
    """A warning for each sample that is the same in every group, as a survey bound inside `fit` would be."""
    first, *others = (result.run.get("data", {}) for result in results)  # each fit's record of its samples
    if not others:
        return []
    return [
        Message(
            "groups-share-sample",
            "Every group was fitted to the same {sample}, so what rests on it is not the group's own, and a "
            "test of equality is not valid. Pass it to fit_groups by keyword, which splits it.",
            sample=name,
        )
        for name in first
        if all(other.get(name) == first[name] for other in others)
    ]
