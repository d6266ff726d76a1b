"""`Findings`: the form in which an estimator or a test hands over what it adds to a result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import pandas as pd

from hetinc.results.record import Record
from hetinc.results.uncertainty import ChiSquared

AnyRecord = TypeVar("AnyRecord", bound=Record)


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """Warnings, notes, tests, tables and curves that are still to be added to a result.

    Attributes:
        warnings, notes: reasons to doubt the numbers, and what was done to get them.
        tests, tables, curves: by title. Curves are the points of a figure, with a row for each.
    """

    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    tests: Mapping[str, ChiSquared] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    curves: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    def join(self, other: "Findings") -> "Findings":
        """These findings, followed by the other's."""
        return Findings(
            warnings=[*self.warnings, *other.warnings],
            notes=[*self.notes, *other.notes],
            tests={**self.tests, **other.tests},
            tables={**self.tables, **other.tables},
            curves={**self.curves, **other.curves},
        )

    def added_to(self, result: AnyRecord) -> AnyRecord:
        """A copy of the result, with these findings after its own."""
        return result.adding(
            warnings=self.warnings, notes=self.notes, tests=self.tests, tables=self.tables, curves=self.curves
        )
