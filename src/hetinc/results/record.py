"""The plain record of a fit: numbers and text, with no data and no model behind them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import PyTree

from hetinc.errors import InputError
from hetinc.results.uncertainty import ChiSquared, Uncertainty

ESTIMATED, FIXED, TIED, INTERPOLATED = "estimated", "fixed", "tied", "interpolated"
ON_BOUND, NOT_IDENTIFIED, WEAK, DERIVED = "on bound", "not identified", "weak", "derived"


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
    """

    model: str
    converged: bool
    objective: float
    steps: int
    estimates: dict[str, float]
    std_errors: dict[str, float]
    status: dict[str, str]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    moments: pd.DataFrame
    tests: dict[str, ChiSquared]
    tables: dict[str, pd.DataFrame]
    curves: dict[str, pd.DataFrame]
    run: dict[str, Any]
    parameters: PyTree
    _loadings: dict[str, Any]  # of the fields of `parameters` on the free parameters
    _gradients: np.ndarray  # of `estimates` on the free parameters
    _uncertainty: Uncertainty

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, intervals at `level` and status, a row for each name."""
        if not 0 < level < 1:
            raise InputError(f"The level of an interval is between 0 and 1, not {level}.")
        frame = pd.DataFrame({"estimate": self.estimates, "std_error": self.std_errors}).rename_axis("name")
        margin = scipy.special.ndtri((1 + level) / 2) * frame["std_error"]
        return frame.assign(
            lower=frame["estimate"] - margin, upper=frame["estimate"] + margin, status=pd.Series(self.status)
        )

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
            warnings=(*self.warnings, *warnings),
            notes=(*self.notes, *notes),
            tests={**self.tests, **(tests or {})},
            tables={**self.tables, **(tables or {})},
            curves={**self.curves, **(curves or {})},
        )
