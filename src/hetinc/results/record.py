"""The plain record of a fit: numbers and text, with no data and no model behind them."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import scipy.special

from hetinc.errors import InputError
from hetinc.messages import Message, as_messages
from hetinc.results.uncertainty import ChiSquared, Uncertainty

if TYPE_CHECKING:  # it would import JAX, which drawing a figure does not need
    from jaxtyping import PyTree

ESTIMATED, FIXED, TIED, INTERPOLATED = "estimated", "fixed", "tied", "interpolated"
ON_BOUND, NOT_IDENTIFIED, WEAK, DERIVED = "on bound", "not identified", "weak", "derived"
INVERTED = "test of each value of {}"  # the title of a table of z statistics, which then gives the intervals
SENSITIVITY = "sensitivity to moments"  # the one table that is also drawn


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """Estimates, their uncertainty, and everything needed to judge and repeat the fit.

    Attributes:
        estimates, std_errors: by name, derived figures included. An estimate is NaN where the moments do
            not determine it; an error is NaN where there is no ordinary one.
        status: by name: estimated, weak, fixed, tied, interpolated, on bound, not identified or derived.
        warnings: reasons to doubt the numbers. notes: what was done to get them.
        moments: each moment's labels, its value in the `data`, its `std_error` and the `model`'s value.
        tests, tables, curves: by title. Curves are what `plot` draws.
        run: the specification, seed, versions and data.
        parameters: the model's own `Parameters` at the estimate, for its pure functions.
        ranges: the least and the greatest value of each name that has limits.
        log_intervals: the names whose intervals are symmetric in logs.
        headline: the few names that answer the model's question, each with its meaning in words.
    """

    model: str
    converged: bool
    objective: float
    steps: int
    estimates: dict[str, float]
    std_errors: dict[str, float]
    status: dict[str, str]
    warnings: tuple[Message, ...]
    notes: tuple[Message, ...]
    moments: pd.DataFrame
    tests: dict[str, ChiSquared]
    tables: dict[str, pd.DataFrame]
    curves: dict[str, pd.DataFrame]
    run: dict[str, Any]
    parameters: "PyTree"
    _loadings: dict[str, Any]  # of the fields of `parameters` on the free parameters, then any first stage
    _gradients: np.ndarray  # of `estimates` on the same
    _uncertainty: Uncertainty
    _: KW_ONLY
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    log_intervals: tuple[str, ...] = ()
    headline: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # A user's own review may give plain strings.
        object.__setattr__(self, "warnings", as_messages(self.warnings))
        object.__setattr__(self, "notes", as_messages(self.notes))

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, intervals at `level` and status, a row for each name.

        An interval stops at the ends of its parameter's range, so it is one-sided on a bound.
        """
        if not 0 < level < 1:
            raise InputError(f"The level of an interval is between 0 and 1, not {level}.")
        frame = pd.DataFrame({"estimate": self.estimates, "std_error": self.std_errors}).rename_axis("name")
        lower, upper = self._intervals(level)
        return frame.assign(lower=lower, upper=upper, status=pd.Series(self.status))

    @property
    def _households(self) -> int:
        return sum(sample["households"] for sample in self.run.get("data", {}).values())

    def _intervals(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        names = list(self.estimates)
        estimates, errors = (
            np.array([of[name] for name in names]) for of in (self.estimates, self.std_errors)
        )
        if (
            bound := np.array([self.status[name] == ON_BOUND and name in self.ranges for name in names])
        ).any():
            errors[bound] = self._uncertainty.std_errors(self._gradients[bound])
        margin = scipy.special.ndtri((1 + level) / 2) * errors
        least, most = np.transpose([self.ranges.get(name, (-np.inf, np.inf)) for name in names])
        # Where the objective is flat at the bound, as for a deviation at zero, nothing limits the other side.
        margin[bound & np.isnan(margin)] = np.inf
        ends, logs = (
            estimates + np.outer([-1, 1], margin),
            np.isin(names, self.log_intervals) & (estimates > 0),
        )
        relative = np.minimum(margin[logs] / estimates[logs], 50.0)
        ends[:, logs] = estimates[logs] * np.exp(np.outer([-1, 1], relative))
        for i, name in enumerate(names):
            if (test := self.tables.get(INVERTED.format(name))) is not None:
                ends[:, i] = np.interp(
                    scipy.special.ndtri((1 + level) / 2) * np.r_[-1, 1], test["z"], test.index
                )
        return np.maximum(ends[0], least), np.minimum(ends[1], most)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates that have a standard error."""
        kept = np.isfinite(list(self.std_errors.values()))
        names, gradients = np.array(list(self.estimates))[kept], self._gradients[kept]
        return pd.DataFrame(gradients @ self._uncertainty.covariance @ gradients.T, names, names)

    def adding(
        self,
        *,
        warnings: Iterable[str] = (),
        notes: Iterable[str] = (),
        tests: Mapping[str, ChiSquared] | None = None,
        tables: Mapping[str, pd.DataFrame] | None = None,
        curves: Mapping[str, pd.DataFrame] | None = None,
    ) -> Self:
        """A copy with more findings, which print, save and appear in the report with the rest."""
        return replace(
            self,
            warnings=(*self.warnings, *as_messages(warnings)),
            notes=(*self.notes, *as_messages(notes)),
            tests={**self.tests, **(tests or {})},
            tables={**self.tables, **(tables or {})},
            curves={**self.curves, **(curves or {})},
        )


def drawable(result: Record) -> dict[str, pd.DataFrame]:
    """The frame behind each of a result's figures, by title."""
    tables = {title: table for title, table in result.tables.items() if title == SENSITIVITY}
    return {title: frame for title, frame in (result.curves | tables).items() if frame.size}
