"""The plain record of a fit: numbers and text, with no data and no model behind them.

It is all that `storage` saves and that `report` draws. `Result`, which users see, is its subclass.
"""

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

# The statuses of an estimate.
ESTIMATED = "estimated"
WEAK = "weak"  # estimated, but its standard error is large or a bound is near, so its interval is rough
ON_BOUND = "on bound"
NOT_IDENTIFIED = "not identified"
FIXED = "fixed"
TIED = "tied"  # set equal to another parameter
INTERPOLATED = "interpolated"  # a weighted sum of its neighbours, for a year with no data
DERIVED = "derived"  # not a parameter, but calibrated or computed from them

# Titles of tables.
INVERTED_TEST_TITLE = (
    "test of each value of {}"  # the z statistic of each value of a name, which gives its intervals
)
SENSITIVITY_TITLE = "sensitivity to moments"  # the one table that is also drawn

_LARGEST_LOG_MARGIN = 50.0  # of an interval in logs, so that its exponential cannot overflow


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """Estimates, their uncertainty, and everything needed to judge and repeat the fit.

    The docstring of `Result` describes these fields for users, at more length.

    Attributes:
        model, converged, objective, steps: the model's name, and how its search ended.
        estimates, std_errors, status: by name, derived figures included. An estimate is NaN if it is not
            identified, and a standard error is NaN where there is no ordinary one.
        warnings, notes: reasons to doubt the numbers, and what was done to get them.
        moments: each moment's labels, its value in the `data`, its `std_error` and the `model`'s value.
        tests, tables, curves: by title. Curves are what `plot` draws.
        run: the specification, seed, versions and data.
        parameters: the model's own `Parameters` at the estimate, for its pure functions.
        _loadings: the derivative of each field of `parameters` that moves, in the sources of sampling error.
            Those are the free parameters, followed by the errors of any first stage, which is anything that
            was estimated beforehand and then taken as given.
        _gradients: the derivative of each of `estimates` in the same sources, a row for each.
        _uncertainty: the covariance of those sources.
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
    _loadings: dict[str, Any]
    _gradients: np.ndarray
    _uncertainty: Uncertainty
    _: KW_ONLY
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    log_intervals: tuple[str, ...] = ()
    headline: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # A user's own postestimation may give plain strings.
        object.__setattr__(self, "warnings", as_messages(self.warnings))
        object.__setattr__(self, "notes", as_messages(self.notes))

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate every estimate with its standard error, its confidence interval and its status.

        An interval is the estimate plus or minus a normal quantile times the standard error. For a name in
        `log_intervals` that is done in logs, and for a name with a table `test of each value of ...` the
        interval has the values that this test does not reject. Every interval stops at the ends of its
        parameter's range, so it is one-sided for an estimate on a bound.

        Args:
            level: the confidence level of the intervals, between 0 and 1.

        Returns:
            A row for each name, with the columns `estimate`, `std_error`, `lower`, `upper` and `status`.
        """
        if not 0 < level < 1:
            raise InputError(f"The level of an interval is between 0 and 1, not {level}.")
        frame = pd.DataFrame({"estimate": self.estimates, "std_error": self.std_errors}).rename_axis("name")
        lower, upper = self._intervals(level)
        return frame.assign(lower=lower, upper=upper, status=pd.Series(self.status))

    @property
    def covariance(self) -> pd.DataFrame:
        """The sampling covariance matrix of the estimates that have a standard error, labelled by name."""
        has_error = np.isfinite(list(self.std_errors.values()))
        names = np.array(list(self.estimates))[has_error]
        gradients = self._gradients[has_error]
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
        """Copy the result with further findings, which are then printed, saved and reported with the rest.

        Args:
            warnings, notes: sentences, or `Message` objects, to put after those that are there.
            tests: chi-squared tests by title, such as one that `wald` returns.
            tables: DataFrames by title.
            curves: by title, DataFrames for `plot` to draw, with the columns of those in `curves`.

        Returns:
            The new result. A test, table or curve replaces any that has the same title.
        """
        return replace(
            self,
            warnings=(*self.warnings, *as_messages(warnings)),
            notes=(*self.notes, *as_messages(notes)),
            tests={**self.tests, **(tests or {})},
            tables={**self.tables, **(tables or {})},
            curves={**self.curves, **(curves or {})},
        )

    @property
    def _households(self) -> int:
        """The households of all samples together, or zero if the record of the run names no sample."""
        return sum(sample["households"] for sample in self.run.get("data", {}).values())

    def _intervals(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper ends of the intervals that `to_frame` describes, in its order."""
        names = list(self.estimates)
        estimates = np.array([self.estimates[name] for name in names])
        critical = scipy.special.ndtri((1 + level) / 2)
        margin = critical * self._errors_for_intervals()
        lower = estimates - margin
        upper = estimates + margin

        in_logs = np.isin(names, self.log_intervals) & (estimates > 0)
        log_margin = np.minimum(margin[in_logs] / estimates[in_logs], _LARGEST_LOG_MARGIN)
        lower[in_logs] = estimates[in_logs] * np.exp(-log_margin)
        upper[in_logs] = estimates[in_logs] * np.exp(log_margin)

        for i, name in enumerate(names):
            inverted_test = self.tables.get(INVERTED_TEST_TITLE.format(name))
            if inverted_test is not None:
                lower[i], upper[i] = np.interp([-critical, critical], inverted_test["z"], inverted_test.index)

        least, most = np.transpose([self.ranges.get(name, (-np.inf, np.inf)) for name in names])
        return np.maximum(lower, least), np.minimum(upper, most)

    def _errors_for_intervals(self) -> np.ndarray:
        """The standard errors, where an estimate on a bound has the one that it would have if it were free.

        That is infinite if the objective is flat at the bound, as it is for a standard deviation at zero.
        Nothing then limits the interval's other side.
        """
        errors = np.array([self.std_errors[name] for name in self.estimates], dtype=float)
        on_bound = np.array(
            [self.status[name] == ON_BOUND and name in self.ranges for name in self.estimates]
        )
        if on_bound.any():
            if_free = self._uncertainty.std_errors(self._gradients[on_bound])
            errors[on_bound] = np.where(np.isnan(if_free), np.inf, if_free)
        return errors


def drawable(result: Record) -> dict[str, pd.DataFrame]:
    """The DataFrame behind each figure that a result can draw, by title. Empty ones are left out."""
    frames = dict(result.curves)
    if SENSITIVITY_TITLE in result.tables:
        frames[SENSITIVITY_TITLE] = result.tables[SENSITIVITY_TITLE]
    return {title: frame for title, frame in frames.items() if frame.size}
