"""The data moments of a `Model`, measured in a panel, with their covariance clustered by household.

`influence` writes each moment as a weighted mean of one term for each row, so that a single formula gives
the covariance of means, covariances and quantiles alike. `tables` does the same job for published moments.

A *profile* is one moment in each of several groups of ages, and a *cell* is one moment in one group. A
*target* is a cell that a calibrated parameter must match exactly. A row's *term* is the moment plus that
row's first-order effect on it. For a mean, it is just the row's value. A moment's `reach` is the number of
survey waves that its lags or growth rates look back. Its `given` are its conditions, such as `work` in
`mean(log_pay | work)`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hetinc.data import roles
from hetinc.data.panel import Panel
from hetinc.data.spacing import given_span
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import MIN_COUNT, Moments, clustered_means, require_few_moments
from hetinc.messages import Count, Message, as_messages
from hetinc.models.custom import influence
from hetinc.models.custom.names import MomentByAge, Variable, describe_cell, labels_of, parse_moment

_ROUNDING = 1e-12  # values whose relative difference is below this count as equal
_MIN_BEYOND_QUANTILE = 5  # the fewest households on the thinner side of a quantile


@dataclass(frozen=True, eq=False)
class DataMoments:
    """The moments of a panel or of a published table.

    Attributes:
        profiles: the moments to match, each with its groups of ages.
        matched: their values and covariance, one profile after another.
        joint: the same, followed by the calibration's targets that are measured in the data.
        age_weights: the total weight of the observations at each age, for each profile and then each of those
            targets. The model pools ages with these weights. A table has none.
        notes, warnings: on what was left out, for the result.
    """

    profiles: tuple[MomentByAge, ...]
    matched: Moments
    joint: Moments
    age_weights: Float[np.ndarray, "profiles ages"] | None = None
    notes: Sequence[Message] = ()
    warnings: Sequence[Message] = ()


def prepare_sample(panel: Panel, names: Sequence[str], ages: range, purpose: str) -> Panel:
    """Keep the rows at the model's ages, and check the columns that the moments need for faults.

    Args:
        names: the moments, such as `"var(log_wage)"`.
        purpose: who needs the columns, for the error if one is missing.
    """
    panel.require(["age"], purpose)
    first = ages[0]
    last = ages[-1]
    if not ((panel["age"] >= first) & (panel["age"] < last + 1)).all():
        panel = panel.keep(f"{first} <= age < {last + 1}", "Outside the model's ages")
    columns = required_columns(panel, names)
    panel.require(columns, purpose)
    # `screened` drops rows of zero weight, stores the logs and warns of suspect values. This line comes
    # first, because the stored logs hide the columns that they come from.
    harmless = _columns_with_harmless_zeros(panel, names)
    panel = panel.screened(*columns, over_time=any(parse_moment(name).reach for name in names))
    warnings = tuple(
        warning
        for warning in as_messages(panel.warnings)
        if not (warning.code == "values-without-log" and warning.data["column"] in harmless)
    )
    return panel.evolve(warnings=warnings)


def _columns_with_harmless_zeros(panel: Panel, names: Sequence[str]) -> list[str]:
    """The columns whose values at or below zero are all in rows where no moment needs their log.

    Pay is zero for those out of work, but `mean(log_pay | work)` loses nothing by that, so needs no warning.
    """
    harmless: dict[str, bool] = {}
    for name in names:
        moment = parse_moment(name)
        current_conditions = [condition for condition in moment.given if not condition.reach]
        counted = np.all([_meets_condition(panel, condition, 1) for condition in current_conditions], axis=0)
        for variable in moment.variables:
            # `split` gives the name's prefix, `log_` or `dlog_`, if it has one. `sources` gives the columns
            # from which a variable is computed, such as earnings and hours for the wage.
            in_logs = bool(roles.split(variable.column)[0])
            if not in_logs:
                continue
            for source in roles.sources(_source_column(panel, variable.column), panel.columns):
                # A lag or a growth rate also reads earlier rows, of which the conditions say nothing.
                loses_rows = variable.reach > 0 or np.any(counted & (panel.numbers(source) <= 0))
                harmless[source] = harmless.get(source, True) and not loses_rows
    return [source for source in harmless if harmless[source]]


def required_columns(panel: Panel, names: Sequence[str]) -> list[str]:
    """The panel's columns from which the named moments are measured."""
    moments = map(parse_moment, names)
    columns = (variable.column for moment in moments for variable in moment.variables + moment.given)
    return list(dict.fromkeys(_source_column(panel, column) for column in columns))


def measure_moments(
    panel: Panel,
    profiles: tuple[MomentByAge, ...],
    targets: tuple[MomentByAge, ...],
    ages: range,
    span: int,
    *,
    require_variation: bool,
) -> DataMoments:
    """Measure the matched moments and the calibration's targets, with their joint covariance.

    Args:
        panel: from `prepare_sample`, so that it has no ages outside `ages`.
        profiles: the moments to match.
        targets: the calibration's targets whose values come from the data.
        ages: the model's ages.
        span: the years between two waves, over which growth and lags are taken.
        require_variation: leave out a matched cell in which nearly all households are alike, as when only a
            few still work. Its variance cannot be measured, and its weight could swamp all others.

    Raises:
        InputError: if a moment is usable at no age, or a column of growth is not over `span` years.
    """
    all_profiles = profiles + targets
    require_few_moments(sum(len(profile.groups) for profile in all_profiles))
    for name in required_columns(panel, [profile.name for profile in all_profiles]):
        if name.startswith("dlog_") and (column_span := given_span(panel, name)) != span:
            raise InputError(f"{name} is growth over {column_span} years, but the model's is over {span}.")

    period = panel["age"].astype(int) - ages[0]
    terms = [_profile_terms(panel, profile, ages, period, span, require_variation) for profile in profiles]
    terms += [
        _profile_terms(panel, target, ages, period, span, require_variation=False) for target in targets
    ]
    for profile, profile_terms in zip(all_profiles, terms, strict=True):
        _require_usable_cell(profile, profile_terms, span)
    matched = _clustered_moments(panel, profiles, terms[: len(profiles)], period)
    joint = _clustered_moments(panel, all_profiles, terms, period) if targets else matched
    age_weights = [
        np.bincount(period, panel.weight * np.isfinite(profile_terms.values), len(ages))
        for profile_terms in terms
    ]

    warnings = []
    for profile, profile_terms in zip(all_profiles, terms, strict=True):
        for reason, groups in profile_terms.left_out.items():
            if groups:
                warnings.append(_left_out_warning(reason, profile.name, groups))
    return DataMoments(profiles, matched, joint, np.array(age_weights), warnings=warnings)


class _Unusable(Enum):
    """Why a cell is left out of the fit."""

    MASS_POINT = "its quantile sits on a mass point"
    TOO_FEW_HOUSEHOLDS = "it rests on too few households"
    NO_VARIATION = "nearly all its households are alike"


class _Terms(NamedTuple):
    """One profile, as terms whose weighted mean within each group of ages is the moment.

    Attributes:
        group: the index of each row's group of ages.
        values: each row's term, or NaN if the row is not used.
        left_out: the groups that cannot be used, by reason.
    """

    group: Int[np.ndarray, " rows"]
    values: Float[np.ndarray, " rows"]
    left_out: dict[_Unusable, list[range]]


def _left_out_warning(reason: _Unusable, name: str, groups: list[range]) -> Message:
    """The warning that the moment `name` is left out in these groups of ages."""
    first = describe_cell(name, groups[0])
    if reason is _Unusable.MASS_POINT:
        return Message(
            "quantile-on-mass-point",
            "Moments left out because the quantile sits on a mass point, such as zero wealth: {cells}, "
            "the first being {first}.",
            cells=Count(len(groups)),
            first=first,
        )
    if reason is _Unusable.TOO_FEW_HOUSEHOLDS:
        return Message(
            "age-cells-too-few-households",
            "Moments left out because they rest on too few households: {cells}, the first being {first}.",
            cells=Count(len(groups)),
            first=first,
        )
    return Message(
        "age-cells-without-variation",
        "Moments left out because fewer than {minimum} households differ from the rest: {cells}, "
        "the first being {first}.",
        minimum=MIN_COUNT,
        cells=Count(len(groups)),
        first=first,
    )


def _profile_terms(
    panel: Panel, profile: MomentByAge, ages: range, period: np.ndarray, span: int, require_variation: bool
) -> _Terms:
    """Compute each row's term for one profile. `period` is each row's age less the model's first."""
    moment = profile.moment
    members = profile.members(ages)
    group = members.argmax(axis=0)[period]
    values = [_variable_values(panel, variable, span) for variable in moment.variables]
    in_a_group = (members.sum(axis=0) > 0)[period]
    lags_within_ages = period >= span * moment.reach
    usable = in_a_group & lags_within_ages & np.isfinite(values).all(axis=0)
    for condition in moment.given:
        usable &= _meets_condition(panel, condition, span)

    # Split the usable rows by group. The stable sort keeps each household's rows together.
    rows = np.flatnonzero(usable)
    rows = rows[np.argsort(group[rows], kind="stable")]
    cells = np.split(rows, np.searchsorted(group[rows], np.arange(1, len(members))))
    weight = panel.weight
    terms = _Terms(group, np.full(len(panel), np.nan), {reason: [] for reason in _Unusable})
    for ages_of_cell, cell in zip(profile.groups, cells, strict=True):
        if not len(cell):
            continue
        cell_values = [x[cell] for x in values]
        reason = _why_unusable(cell_values[0], weight[cell], panel.household[cell], moment.probability)
        if (
            require_variation
            and not reason
            and any(_lacks_variation(x, period[cell], panel.household[cell]) for x in cell_values)
        ):
            reason = _Unusable.NO_VARIATION
        if reason:
            terms.left_out[reason].append(ages_of_cell)
        else:
            terms.values[cell] = influence.moment_terms(moment, cell_values, weight[cell], period[cell])
    return terms


def _why_unusable(
    values: np.ndarray, weight: np.ndarray, household: np.ndarray, probability: float | None
) -> _Unusable | None:
    """Why a cell with these rows must be left out, or None. `probability` is that of a quantile.

    A cell needs `MIN_COUNT` households. A quantile also needs enough of them on its thinner side, and must
    not sit on a mass point, such as zero wealth. A cell with fewer than `MIN_COUNT` rows gives None, because
    `clustered_means` itself leaves it out.
    """
    if len(values) < MIN_COUNT:
        return None
    households = 1 + np.count_nonzero(np.diff(household))
    if households < MIN_COUNT:
        return _Unusable.TOO_FEW_HOUSEHOLDS
    if probability is None:
        return None
    if households * min(probability, 1 - probability) < _MIN_BEYOND_QUANTILE:
        return _Unusable.TOO_FEW_HOUSEHOLDS
    return _Unusable.MASS_POINT if influence.sits_on_mass_point(values, weight, probability) else None


def _lacks_variation(values: np.ndarray, period: np.ndarray, household: np.ndarray) -> bool:
    """Whether a cell has enough rows, but fewer than `MIN_COUNT` households off their age's median."""
    median_of_age = pd.Series(values).groupby(period).transform("median").to_numpy()
    differs = ~np.isclose(values, median_of_age, rtol=_ROUNDING, atol=0)
    return len(np.unique(household[differs])) < MIN_COUNT <= len(values)


def _require_usable_cell(profile: MomentByAge, terms: _Terms, span: int) -> None:
    """Raise an `InputError`, with the likely cause, if no group of the profile has enough usable rows."""
    if np.bincount(terms.group, np.isfinite(terms.values)).max() >= MIN_COUNT:
        return
    if terms.left_out[_Unusable.MASS_POINT]:
        raise InputError(
            f"{profile.name} cannot be used, because the quantile sits on a mass point, such as zero wealth. "
            "Take another quantile."
        )
    if terms.left_out[_Unusable.NO_VARIATION]:
        raise InputError(
            f"{profile.name} cannot be used, because at every age fewer than {MIN_COUNT} households "
            "differ from the rest."
        )
    advice = f" Growth and lags need an id, and waves {span} year(s) apart." if profile.moment.reach else ""
    raise InputError(f"At no age do enough households have what {profile.name} needs.{advice}")


def _clustered_moments(
    panel: Panel, profiles: tuple[MomentByAge, ...], terms: list[_Terms], period: np.ndarray
) -> Moments:
    """Average the terms within each cell, and cluster the covariance of those means by household.

    `period` is each row's age less the model's first age.
    """
    # The cells of all profiles are numbered in one sequence. These are the numbers of each profile's first.
    offsets = np.cumsum([0, *(len(profile.groups) for profile in profiles)])[:-1]
    weight = panel.weight

    def cells_terms_and_weights(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For these rows and each profile: the index of the cell, the term and the weight."""
        position = np.stack([each.group[rows] for each in terms], axis=1) + offsets
        return position, np.stack([each.values[rows] for each in terms], axis=1), weight[rows, None]

    # `clustered_means` asks for a batch of households at a time, to save memory. With households in order of
    # their first age, each batch touches few cells, which is faster. The order does not change the answer.
    # A panel's rows are sorted by `household`, which counts from zero.
    first_row_of_household = np.flatnonzero(np.r_[True, np.diff(panel.household) != 0])
    first_period = period[first_row_of_household]
    order = np.argsort(first_period[panel.household], kind="stable")
    return clustered_means(labels_of(profiles), cells_terms_and_weights, panel.household, order)


def _source_column(panel: Panel, column: str) -> str:
    """The column to read: `column` itself, or `log_X` for a `dlog_X` that the panel does not hold."""
    return column[1:] if column.startswith("dlog_") and column not in panel else column


def _variable_values(panel: Panel, variable: Variable, span: int) -> np.ndarray:
    """The variable in each row, lagged and differenced as it asks. It is NaN if a wave is missing."""
    source = _source_column(panel, variable.column)
    years = variable.lag * span
    values = panel.lag(source, years) if years else panel[source]
    if values.dtype == object:
        raise InputError(f"The column {source!r} holds text, where numbers are needed.")
    values = values.astype(float)
    return values if source == variable.column else values - panel.lag(source, years + span)


def _meets_condition(panel: Panel, condition: Variable, span: int) -> np.ndarray:
    """Whether each row meets the condition."""
    values = _variable_values(panel, condition, span)
    if condition.equals is not None:
        return np.isclose(values, condition.equals)
    if not np.isin(np.nan_to_num(values), (0, 1)).all():
        raise InputError(
            f"The condition {condition.column!r} must be 0 or 1, but the data have other values. "
            f"To pick one, write {condition.column} == 2."
        )
    return values == 1
