"""The data moments of a `Model`, taken from a published table, for a fit with no microdata.

It gives the same `DataMoments` as `data` does for a panel.

A *profile* is one moment in each of several groups of ages, and a *cell* is one moment in one group. A
*target* is a cell that a calibrated parameter must match exactly. A moment's `reach` is the number of survey
waves that its lags or growth rates look back.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.moments.tables import MomentTable
from hetinc.io.reading import ReadingOptions
from hetinc.messages import Count, Message
from hetinc.models.custom.data import DataMoments
from hetinc.models.custom.names import Moment, MomentByAge, describe_cell, labels_of, parse_moment
from hetinc.models.moment_reading import read_table

_AGE_LIMIT = 1_000  # a larger number is no age, and may be a calendar year
_LAYOUT = "moment, age (or first_age and last_age) and value, and optionally std_error and weight"


def as_table(frame: pd.DataFrame) -> MomentTable:
    """A DataFrame of moments, read as `read_moments` would read it."""
    if "value" not in [str(name).lower() for name in frame]:
        raise InputError(
            f"A DataFrame must be a table of moments, with the columns {_LAYOUT}. For a table of households, "
            "give hetinc.Panel(frame)."
        )
    return read_table(frame, None, ReadingOptions())


class PublishedMoments:
    """A table of moments, with each row read as a moment and a group of ages.

    Args:
        table: the user's table, which must not have been measured for one of the published models.
        match: the model's moments. If there is only one, the table need not name it.
    """

    def __init__(self, table: MomentTable, match: Sequence[str]) -> None:
        if table.model is not None:
            raise InputError(
                f"These moments were measured for {table.model}. A model of your own needs households, or a "
                f"table with the columns {_LAYOUT}."
            )
        self._moments = table.moments
        self._labels = table.moments.labels.rename(columns=_standard_header)
        self._groups = _age_groups(self._labels)
        names = self._labels["moment"].tolist()
        if not any(names) and len(match) == 1:
            names = [match[0]] * len(names)
        self._row_moments = [_moment_or_none(name) for name in names]

    def measure(
        self, match: Sequence[str], targets: tuple[MomentByAge, ...], ages: range
    ) -> tuple[DataMoments, np.ndarray | None]:
        """Pick out the rows of the moments in `match` that lie within `ages`, and those of the `targets`.

        Returns:
            The data moments, and the matched rows' weights, which are None if the table has no such column.
        """
        profiles = []
        rows: list[int] = []
        warnings = []
        for name in match:
            possible = ages[parse_moment(name).reach :]
            found = self._rows_of(name)
            inside = [row for row in found if set(self._groups[row]) <= set(possible)]
            if not inside:
                raise InputError(
                    f"The table has no value of {name} within the model's ages, {ages[0]} to {ages[-1]}."
                )
            if len(inside) < len(found):
                warning = Message(
                    "table-rows-outside-ages",
                    "Rows of {moment} left out for ages that the model lacks: {rows}.",
                    moment=name,
                    rows=Count(len(found) - len(inside)),
                )
                warnings.append(warning)
            profiles.append(MomentByAge(name, tuple(self._groups[row] for row in inside)))
            rows += inside

        all_rows = rows + [self._row_of(target) for target in targets]
        unused = sum(row not in all_rows for row in np.flatnonzero(self._moments.used))
        notes = []
        if unused:
            note = Message(
                "table-rows-not-matched",
                "Rows of the table that are not matched: {rows}.",
                rows=Count(unused),
            )
            notes.append(note)
        measured = DataMoments(
            tuple(profiles),
            self._select_rows(tuple(profiles), rows),
            self._select_rows((*profiles, *targets), all_rows),
            notes=notes,
            warnings=warnings,
        )
        return measured, self._weights(rows)

    def only_group_of(self, name: str) -> range:
        """The ages of the table's one row of this moment, for a target whose ages the user did not give."""
        groups = [self._groups[row] for row in self._rows_of(name)]
        if len(groups) != 1:
            raise InputError(
                f"The target {name} needs one row of the table, but has {len(groups)}. Give its ages or its "
                f"value too, as in ({name!r}, range(56, 61))."
            )
        return groups[0]

    def _rows_of(self, name: str) -> list[int]:
        """The usable rows of this moment, however it is spelt. No two may have the same ages."""
        moment = _moment_or_none(name)
        rows = [int(row) for row in np.flatnonzero(self._moments.used) if self._row_moments[row] == moment]
        groups = [self._groups[row] for row in rows]
        if repeated := [group for group in groups if groups.count(group) > 1]:
            raise InputError(f"The table has several rows for {describe_cell(name, repeated[0])}. Keep one.")
        return rows

    def _row_of(self, target: MomentByAge) -> int:
        """The row with the target's moment and exactly its ages."""
        for row in self._rows_of(target.name):
            if self._groups[row] == target.groups[0]:
                return row
        raise InputError(
            f"The table has no row for the target {describe_cell(target.name, target.groups[0])}."
        )

    def _select_rows(self, profiles: tuple[MomentByAge, ...], rows: list[int]) -> Moments:
        """The values and covariance of these rows, labelled as the cells of `profiles`."""
        moments = self._moments
        return replace(
            moments,
            labels=labels_of(profiles),
            values=moments.values[rows],
            covariance=moments.covariance[np.ix_(rows, rows)],
            counts=None if moments.counts is None else moments.counts[rows],
        )

    def _weights(self, rows: list[int]) -> np.ndarray | None:
        """These rows' weights in the objective, or None if the table gives none."""
        if "weight" not in self._labels:
            return None
        weights = _numbers(self._labels, "weight")[rows]
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError("Every matched row of the table needs a finite weight that is not negative.")
        return weights


def _standard_header(header: object) -> str:
    """A header in its standard form: `First Age` becomes `first_age`, and `weights` becomes `weight`."""
    name = "_".join(str(header).lower().split())
    return "weight" if name == "weights" else name


def _moment_or_none(name: str) -> Moment | None:
    """The moment that a row names, ignoring case, or None if it is one that no `Model` can match."""
    try:
        return parse_moment(name.lower())
    except InputError:
        return None


def _age_groups(labels: pd.DataFrame) -> list[range]:
    """Each row's ages, from `first_age` and `last_age`, or from `age` where those are empty."""
    if not ("age" in labels or {"first_age", "last_age"} <= set(labels)):
        raise InputError(f"The table of moments has no ages. It needs the columns {_LAYOUT}.")
    age = _numbers(labels, "age")
    first = _numbers(labels, "first_age")
    last = _numbers(labels, "last_age")
    single = np.isnan(first) & np.isnan(last)
    first = np.where(single, age, first)
    last = np.where(single, age, last)
    whole = np.isfinite(first + last) & (first == np.round(first)) & (last == np.round(last))
    if not (whole & (first >= 0) & (first <= last) & (last < _AGE_LIMIT)).all():
        raise InputError(
            "Each row of the table needs a whole age, or a first_age and a last_age that is not below it."
        )
    return [range(int(low), int(high) + 1) for low, high in zip(first, last, strict=True)]


def _numbers(labels: pd.DataFrame, name: str) -> np.ndarray:
    """A column as floats. It is NaN where it holds text, and throughout if the table lacks it."""
    if name not in labels:
        return np.full(len(labels), np.nan)
    return pd.to_numeric(labels[name], errors="coerce").to_numpy(float, na_value=np.nan)
