"""A model's moments in a published table, for a fit with no microdata."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.moments.tables import MomentTable
from hetinc.io.reading import Reading
from hetinc.models.custom.data import DataMoments
from hetinc.models.custom.names import Moment, MomentByAge, in_words, labels_of, parsed
from hetinc.models.moment_reading import read_table

_LAYOUT = "moment, age (or first_age and last_age) and value, and optionally std_error and weight"


def as_table(frame: pd.DataFrame) -> MomentTable:
    """A DataFrame of moments, read as `read_moments` would read it."""
    if "value" not in [str(name).lower() for name in frame]:
        raise InputError(
            f"A DataFrame must be a table of moments, with the columns {_LAYOUT}. For a table of households, "
            "give hetinc.Panel(frame)."
        )
    return read_table(frame, None, Reading())


class PublishedMoments:
    """The rows of a table, each as a moment and a group of ages."""

    def __init__(self, table: MomentTable, match: Sequence[str]) -> None:
        if table.model is not None:
            raise InputError(
                f"These moments were measured for {table.model}. A model of your own needs households, or a "
                f"table with the columns {_LAYOUT}."
            )
        self._moments = table.moments
        self._labels = table.moments.labels.rename(columns=_spelling)
        self._groups = _groups(self._labels)
        names = self._labels["moment"].tolist()
        if not any(names) and len(match) == 1:
            names = [match[0]] * len(names)
        self._meanings = [_meaning(name) for name in names]

    def measure(
        self, match: Sequence[str], targets: tuple[MomentByAge, ...], ages: range
    ) -> tuple[DataMoments, np.ndarray | None]:
        """The rows that `match` names and those of the `targets`; and the former's weights, if it has any."""
        profiles = []
        rows: list[int] = []
        warnings = []
        for name in match:
            possible = ages[parsed(name).reach :]
            found = self._rows_of(name)
            inside = [row for row in found if set(self._groups[row]) <= set(possible)]
            if not inside:
                raise InputError(
                    f"The table has no value of {name} within the model's ages, {ages[0]} to {ages[-1]}."
                )
            if outside := len(found) - len(inside):
                warnings.append(f"Rows of {name} left out for ages that the model lacks: {outside}.")
            profiles.append(MomentByAge(name, tuple(self._groups[row] for row in inside)))
            rows += inside

        all_rows = rows + [self._row_of(target) for target in targets]
        unused = sum(row not in all_rows for row in np.flatnonzero(self._moments.used))
        measured = DataMoments(
            tuple(profiles),
            self._taken(tuple(profiles), rows),
            self._taken((*profiles, *targets), all_rows),
            notes=[f"Rows of the table that are not matched: {unused}."] if unused else [],
            warnings=warnings,
        )
        return measured, self._weights(rows)

    def only_group_of(self, name: str) -> range:
        """The ages of a target for which the user gave none."""
        groups = [self._groups[row] for row in self._rows_of(name)]
        if len(groups) != 1:
            raise InputError(
                f"The target {name} needs one row of the table, but has {len(groups)}. Give its ages or its "
                f"value too, as in ({name!r}, range(56, 61))."
            )
        return groups[0]

    def _rows_of(self, name: str) -> list[int]:
        meaning = _meaning(name)
        rows = [int(row) for row in np.flatnonzero(self._moments.used) if self._meanings[row] == meaning]
        groups = [self._groups[row] for row in rows]
        if repeated := [group for group in groups if groups.count(group) > 1]:
            raise InputError(f"The table has several rows for {in_words(name, repeated[0])}. Keep one.")
        return rows

    def _row_of(self, target: MomentByAge) -> int:
        for row in self._rows_of(target.name):
            if self._groups[row] == target.groups[0]:
                return row
        raise InputError(f"The table has no row for the target {in_words(target.name, target.groups[0])}.")

    def _taken(self, profiles: tuple[MomentByAge, ...], rows: list[int]) -> Moments:
        moments = self._moments
        return replace(
            moments,
            labels=labels_of(profiles),
            values=moments.values[rows],
            covariance=moments.covariance[np.ix_(rows, rows)],
            counts=None if moments.counts is None else moments.counts[rows],
        )

    def _weights(self, rows: list[int]) -> np.ndarray | None:
        if "weight" not in self._labels:
            return None
        weights = _numbers(self._labels, "weight")[rows]
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError("Every matched row of the table needs a finite weight that is not negative.")
        return weights


def _spelling(header: object) -> str:
    """`First Age` is `first_age`, and `weights` is `weight`."""
    name = "_".join(str(header).lower().split())
    return "weight" if name == "weights" else name


def _meaning(name: str) -> Moment | None:
    """A table may hold moments that no `Model` can match. Their case does not count."""
    try:
        return parsed(name.lower())
    except InputError:
        return None


def _groups(labels: pd.DataFrame) -> list[range]:
    if not ("age" in labels or {"first_age", "last_age"} <= set(labels)):
        raise InputError(f"The table of moments has no ages. It needs the columns {_LAYOUT}.")
    age = _numbers(labels, "age")
    first, last = _numbers(labels, "first_age"), _numbers(labels, "last_age")
    single = np.isnan(first) & np.isnan(last)
    first, last = np.where(single, age, first), np.where(single, age, last)
    whole = np.isfinite(first + last) & (first == np.round(first)) & (last == np.round(last))
    if not (whole & (first >= 0) & (first <= last) & (last < 1_000)).all():
        raise InputError(
            "Each row of the table needs a whole age, or a first_age and a last_age that is not below it."
        )
    return [range(int(low), int(high) + 1) for low, high in zip(first, last, strict=True)]


def _numbers(labels: pd.DataFrame, name: str) -> np.ndarray:
    """NaN for text, and for a column that the table lacks."""
    if name not in labels:
        return np.full(len(labels), np.nan)
    return pd.to_numeric(labels[name], errors="coerce").to_numpy(float, na_value=np.nan)
