"""A model's moments in a panel, with their covariance clustered by household."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hetinc.data import roles
from hetinc.data.panel import Panel
from hetinc.data.spacing import given_span
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import MIN_COUNT, Moments, clustered_means, require_few_moments
from hetinc.models.custom import influence
from hetinc.models.custom.names import MomentByAge, Variable, in_words, labels_of, parsed

_ROUNDING = 1e-12
_FEWEST_BEYOND = 5  # observations on the thinner side of a quantile


@dataclass(frozen=True, eq=False)
class DataMoments:
    """What a panel or a table says.

    Attributes:
        profiles, matched: what is matched, and its values.
        joint: those values, followed by the targets of calibration that come from the data.
        age_weights: for each profile and then each of those targets, the weight of the observations at each
            age. A table has none.
    """

    profiles: tuple[MomentByAge, ...]
    matched: Moments
    joint: Moments
    age_weights: Float[np.ndarray, "profiles ages"] | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


def prepared(panel: Panel, names: Sequence[str], ages: range, purpose: str) -> Panel:
    """The rows at the model's ages, screened for the columns that the named moments need."""
    panel.require(["age"], purpose)
    first, last = ages[0], ages[-1]
    if not ((panel["age"] >= first) & (panel["age"] < last + 1)).all():
        panel = panel.keep(f"{first} <= age < {last + 1}", "Outside the model's ages")
    columns = columns_in(panel, names)
    panel.require(columns, purpose)
    # Before the screening, which adds the logs and so hides the columns that they come from.
    expected = tuple(f"Values of {name} at or below zero" for name in _zeros_outside_conditions(panel, names))
    panel = panel.screened(*columns, over_time=any(parsed(name).reach for name in names))
    return panel.evolve(warnings=tuple(text for text in panel.warnings if not text.startswith(expected)))


def _zeros_outside_conditions(panel: Panel, names: Sequence[str]) -> list[str]:
    """The columns that lack a log only where no moment asks for one, as pay does for those out of work."""
    harmless: dict[str, bool] = {}
    for moment in map(parsed, names):
        counted = np.all([_holds(panel, c, 1) for c in moment.given if not c.reach], axis=0)
        for variable in (variable for variable in moment.variables if roles.split(variable.column)[0]):
            for source in roles.sources(_source(panel, variable.column), panel.columns):
                lost = variable.reach > 0 or np.any(counted & (panel.numbers(source) <= 0))
                harmless[source] = harmless.get(source, True) and not lost
    return [source for source in harmless if harmless[source]]


def columns_in(panel: Panel, names: Sequence[str]) -> list[str]:
    """The panel's columns from which the named moments are measured."""
    moments = map(parsed, names)
    columns = (variable.column for moment in moments for variable in moment.variables + moment.given)
    return list(dict.fromkeys(_source(panel, column) for column in columns))


def measure(
    panel: Panel,
    profiles: tuple[MomentByAge, ...],
    targets: tuple[MomentByAge, ...],
    ages: range,
    span: int,
    *,
    varied: bool,
) -> DataMoments:
    """Each profile and each target, for waves `span` years apart. The panel has no ages but `ages`.

    Args:
        varied: leave out a matched cell in which nearly all are alike, as when only a few still work. Its
            variance cannot be measured, and its weight could swamp all others.
    """
    both = profiles + targets
    require_few_moments(sum(len(profile.groups) for profile in both))
    for name in columns_in(panel, [profile.name for profile in both]):
        if name.startswith("dlog_") and (given := given_span(panel, name)) != span:
            raise InputError(f"{name} is growth over {given} years, but the model's is over {span}.")

    period = panel["age"].astype(int) - ages[0]
    terms = [_terms(panel, profile, ages, period, span, varied) for profile in profiles]
    terms += [_terms(panel, target, ages, period, span, False) for target in targets]
    for profile, own in zip(both, terms, strict=True):
        _require_some(profile, own, span)
    matched = _moments(panel, profiles, terms[: len(profiles)], period)
    joint = _moments(panel, both, terms, period) if targets else matched
    age_weights = [np.bincount(period, panel.weight * np.isfinite(own.values), len(ages)) for own in terms]

    warnings = []
    for profile, own in zip(both, terms, strict=True):
        for reason, groups in own.left_out.items():
            if groups:
                first = in_words(profile.name, groups[0])
                warnings.append(f"Moments left out because {reason}: {len(groups)}, the first being {first}.")
    return DataMoments(profiles, matched, joint, np.array(age_weights), warnings=warnings)


class _Terms(NamedTuple):
    """Each row's `group` and its term, which is NaN if unused; and the groups `left_out`, by reason."""

    group: Int[np.ndarray, " rows"]
    values: Float[np.ndarray, " rows"]
    left_out: dict[str, list[range]]


_ON_MASS_POINT = "the quantile sits on a mass point, such as zero wealth"
_THIN = "they rest on too few households"
_ALIKE = f"fewer than {MIN_COUNT} households differ from the rest"


def _terms(
    panel: Panel, profile: MomentByAge, ages: range, period: np.ndarray, span: int, varied: bool
) -> _Terms:
    moment = profile.moment
    members = profile.members(ages)
    group = members.argmax(axis=0)[period]
    values = [_column(panel, variable, span) for variable in moment.variables]
    usable = (
        (members.sum(axis=0) > 0)[period] & (period >= span * moment.reach) & np.isfinite(values).all(axis=0)
    )
    for condition in moment.given:
        usable &= _holds(panel, condition, span)

    rows = np.flatnonzero(usable)
    rows = rows[np.argsort(group[rows], kind="stable")]
    cells = np.split(rows, np.searchsorted(group[rows], np.arange(1, len(members))))
    weight = panel.weight
    terms = _Terms(group, np.full(len(panel), np.nan), {_ON_MASS_POINT: [], _THIN: [], _ALIKE: []})
    for ages_of_cell, cell in zip(profile.groups, cells, strict=True):
        if not len(cell):
            continue
        own = [x[cell] for x in values]
        reason = _unusable(own[0], weight[cell], panel.household[cell], moment.probability)
        if varied and not reason and any(_alike(x, period[cell], panel.household[cell]) for x in own):
            reason = _ALIKE
        if reason:
            terms.left_out[reason].append(ages_of_cell)
        else:
            terms.values[cell] = influence.terms(moment, own, weight[cell], period[cell])
    return terms


def _unusable(
    values: np.ndarray, weight: np.ndarray, household: np.ndarray, probability: float | None
) -> str | None:
    """Why a cell must be left out, if it must. `clustered_means` itself counts those with too few rows."""
    if len(values) < MIN_COUNT:
        return None
    households = 1 + np.count_nonzero(np.diff(household))
    if households < MIN_COUNT:
        return _THIN
    if probability is None:
        return None
    if households * min(probability, 1 - probability) < _FEWEST_BEYOND:
        return _THIN
    return _ON_MASS_POINT if influence.sits_on_mass_point(values, weight, probability) else None


def _alike(values: np.ndarray, period: np.ndarray, household: np.ndarray) -> bool:
    """Whether, of enough households to count, all but a few have the usual value of their age."""
    usual = pd.Series(values).groupby(period).transform("median").to_numpy()
    differs = ~np.isclose(values, usual, rtol=_ROUNDING, atol=0)
    return len(np.unique(household[differs])) < MIN_COUNT <= len(values)


def _require_some(profile: MomentByAge, terms: _Terms, span: int) -> None:
    if np.bincount(terms.group, np.isfinite(terms.values)).max() >= MIN_COUNT:
        return
    if terms.left_out[_ON_MASS_POINT]:
        raise InputError(f"{profile.name} cannot be used, because {_ON_MASS_POINT}. Take another quantile.")
    if terms.left_out[_ALIKE]:
        raise InputError(f"{profile.name} cannot be used, because at every age {_ALIKE}.")
    advice = f" Growth and lags need an id, and waves {span} year(s) apart." if profile.moment.reach else ""
    raise InputError(f"At no age do enough households have what {profile.name} needs.{advice}")


def _moments(
    panel: Panel, profiles: tuple[MomentByAge, ...], terms: list[_Terms], period: np.ndarray
) -> Moments:
    offsets = np.cumsum([0, *(len(profile.groups) for profile in profiles)])[:-1]
    weight = panel.weight

    def of_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        position = np.stack([own.group[rows] for own in terms], axis=1) + offsets
        return position, np.stack([own.values[rows] for own in terms], axis=1), weight[rows, None]

    # Households that start at the same age touch the same moments, which keeps each product small.
    starts = np.flatnonzero(np.r_[True, np.diff(panel.household) != 0])
    order = np.argsort(period[starts][panel.household], kind="stable")
    return clustered_means(labels_of(profiles), of_rows, panel.household, order)


def _source(panel: Panel, column: str) -> str:
    return column[1:] if column.startswith("dlog_") and column not in panel else column


def _column(panel: Panel, variable: Variable, span: int) -> np.ndarray:
    source = _source(panel, variable.column)
    years = variable.lag * span
    values = panel.lag(source, years) if years else panel[source]
    if values.dtype == object:
        raise InputError(f"The column {source!r} holds text, where numbers are needed.")
    values = values.astype(float)
    return values if source == variable.column else values - panel.lag(source, years + span)


def _holds(panel: Panel, condition: Variable, span: int) -> np.ndarray:
    """Whether each row meets the condition."""
    values = _column(panel, condition, span)
    if condition.equals is not None:
        return np.isclose(values, condition.equals)
    if not np.isin(np.nan_to_num(values), (0, 1)).all():
        raise InputError(
            f"The condition {condition.column!r} must be 0 or 1, but the data have other values. "
            f"To pick one, write {condition.column} == 2."
        )
    return values == 1
