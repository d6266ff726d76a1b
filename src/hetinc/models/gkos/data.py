"""Arrange a panel's earnings by household and age, zeros included, and compute the data moments.

`moment_set` defines the moments, and `model` computes their counterparts in the process.

A moment looks at a "span": one, two or three years of a person's life, given as `offsets` from a starting
age. It is a conditional mean, over the starting ages in an age band, of an indicator of zero earnings or of
the cosine or sine of a weighted sum of log earnings. The weights in that sum are the `frequencies`. Each year
of the span has a "kind", which says whether earnings must be `ZERO`, `POSITIVE` or `ANY`. A "group" holds the
moments whose spans have the same number of years.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from hetinc.data.ages import age_from_birth_year
from hetinc.data.design_matrix import design, least_squares
from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments, clustered_means
from hetinc.messages import Count, Message
from hetinc.models.gkos.expectations import ANY, POSITIVE, ZERO
from hetinc.models.gkos.moment_set import LAGS, MomentGroup, moment_groups
from hetinc.models.gkos.process import DOLLARS, FIRST_AGE

_PURPOSE = "The GKOS process"  # how an error names what needs the data
_MIN_HOUSEHOLDS = 200  # that are observed in three waves or more
# A default lag needs this many pairs of observations, and a fiftieth as many as the most common lag has.
_MIN_PAIRS = 100
_MAX_RATIO_OF_PAIRS = 50
_COLLINEARITY_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class EarningsSample:
    """A panel's earnings as matrices, with a row for each household and a column for each age from 25.

    Attributes:
        panel: the rows that the matrices were made from.
        age_index: the column of each of the panel's rows, which is age - 25.
        logs: log earnings in thousands, net of any first stage. NaN where earnings are zero or unobserved.
        zero: whether the household is observed and has no earnings.
        weight: the sampling weight, which is zero where earnings are unobserved.
    """

    panel: Panel
    age_index: Int[np.ndarray, " rows"]
    logs: Float[np.ndarray, "households ages"]
    zero: Bool[np.ndarray, "households ages"]
    weight: Float[np.ndarray, "households ages"]

    @property
    def ages(self) -> int:
        """The number of ages from 25 to the oldest in the sample."""
        return self.logs.shape[1]

    @cached_property
    def observed(self) -> Bool[np.ndarray, "households ages"]:
        """Whether earnings are observed, be they positive or zero."""
        return self.weight > 0

    @property
    def dollars(self) -> Float[np.ndarray, "households ages"]:
        """Earnings in dollars, zeros included. They are NaN where unobserved."""
        return np.where(self.zero, 0.0, DOLLARS * np.exp(self.logs))

    def default_lags(self) -> tuple[int, ...]:
        """Each of `LAGS` that has enough pairs, or else the next longer such lag, or the longest one.

        Raises:
            InputError: if fewer than two lags have enough pairs of observations.
        """
        pairs = [np.sum(self.observed[:, lag:] & self.observed[:, :-lag]) for lag in range(1, self.ages)]
        enough = max(_MIN_PAIRS, max(pairs) / _MAX_RATIO_OF_PAIRS)
        available = 1 + np.flatnonzero(np.array(pairs) >= enough)
        if len(available) < 2:
            raise InputError(f"{_PURPOSE} needs {_MIN_PAIRS} pairs of years at each of two lags or more.")
        chosen = available.take(np.searchsorted(available, LAGS), mode="clip")
        return tuple(np.unique(chosen).tolist())

    def age_shares(self, lags: tuple[int, ...]) -> list[Float[np.ndarray, "spans ages bands"]]:
        """For each group of moments, the weighted share that each starting age has in its age band.

        The model averages over ages with these shares, so that it has the same mix of ages as the data.
        """
        shares = []
        for group in moment_groups(lags, self.ages):
            by_age = [self._span_weight(span, slice(None)).sum(axis=0) for span in group.functions.offsets]
            in_band = np.stack(by_age)[:, :, None] * group.bands
            shares.append(in_band / np.maximum(in_band.sum(axis=1, keepdims=True), np.finfo(float).tiny))
        return shares

    def moments(self, lags: tuple[int, ...], centre: float) -> Moments:
        """The data moments, with their covariance clustered by household. Their `counts` are of households.

        Args:
            lags: the numbers of years between the two observations of a pair.
            centre: what is subtracted from log earnings in thousands before sines and cosines are taken.
        """
        groups = moment_groups(lags, self.ages)
        labels = pd.concat([group.labels for group in groups], ignore_index=True)

        def household_means(households: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """The moments' indices, and each household's own mean and total weight in each moment."""
            by_span: list[tuple[np.ndarray, np.ndarray]] = []
            for group in groups:
                by_span.extend(self._household_sums(group, households, centre))
            total = np.concatenate([sums for sums, _ in by_span], axis=1)
            weight = np.concatenate([weights for _, weights in by_span], axis=1)
            return np.arange(len(labels)), total / np.where(weight > 0, weight, np.nan), weight

        return clustered_means(labels, household_means, np.arange(len(self.logs)))

    def _span_weight(self, offsets: np.ndarray, households: np.ndarray | slice) -> np.ndarray:
        """A span's weight by household and starting age: its last year's, or zero if it lacks a year."""
        complete = np.all([_lead(self.observed[households], offset) for offset in offsets], axis=0)
        return complete * _lead(self.weight[households], offsets[-1])

    def _household_sums(
        self, group: MomentGroup, households: np.ndarray, centre: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, for each span, what each household adds to each moment's numerator and to its denominator.

        Both are weighted sums over the starting ages in a band, with the shape (households, moments).
        """
        logs = self.logs[households] - centre
        zero = self.zero[households]
        is_of_kind = {ANY: np.ones_like(zero), ZERO: zero, POSITIVE: np.isfinite(logs)}
        # Single precision makes sines ten times faster, and its error is far below any sampling error.
        logs = np.nan_to_num(logs).astype(np.float32)

        def by_household(sums: Float[np.ndarray, "statistics households bands"]) -> np.ndarray:
            return np.moveaxis(sums, 1, 0).reshape(len(logs), -1)

        functions = group.functions
        for offsets, frequencies in zip(functions.offsets, functions.frequencies, strict=True):
            indicators = []
            for kinds in functions.kinds:
                by_year = [_lead(is_of_kind[kind], k) for kind, k in zip(kinds, offsets, strict=True)]
                indicators.append(np.all(by_year, axis=0))
            weight = np.array(indicators) * self._span_weight(offsets, households)
            angle = np.tensordot(frequencies.astype(np.float32), [_lead(logs, k) for k in offsets], 1)
            cosine = (weight * np.cos(angle)) @ group.bands
            sine = (weight * np.sin(angle)) @ group.bands
            numerator = np.where(group.is_sine[:, None, None], sine[group.numerator], cosine[group.numerator])
            # A denominator's frequencies are zero, so its sum of cosines is the sum of its weights.
            yield by_household(numerator), by_household(cosine[group.denominator])


def earnings_sample(panel: Panel, name: str, first_stage: str | None, last_age: int) -> EarningsSample:
    """Check a panel, keep ages 25 to `last_age`, and arrange its earnings by household and age.

    Args:
        name: the variable that holds earnings. Zero and negative amounts count as no earnings.
        first_stage: a regression formula whose effects, given age, are removed from log earnings. None and
            "0" remove nothing.

    Raises:
        InputError: if a column is missing, or too few households are observed in three waves.
    """
    panel.require(["id", "age", f"log_{name}"], _PURPOSE)
    panel = panel.screened()
    age = _consistent_age(panel)
    in_age_range = _of_age(last_age, panel)
    if not in_age_range.all():
        panel = panel.keep(partial(_of_age, last_age), f"Aged {FIRST_AGE} to {last_age} by year of birth")
    logs = panel[f"log_{name}"]
    zero = (panel[name] <= 0) & ~np.isfinite(logs)
    _require_enough_households(panel, np.isfinite(logs) | zero, name, last_age)
    panel = panel.screened_with_zeros(name)

    age_index = (age[in_age_range] - FIRST_AGE).astype(int)
    if first_stage not in (None, "0"):
        logs = logs - _effects_given_age(panel, logs, age_index, str(first_stage))
        panel = panel.changed(notes=_first_stage_notes(panel, logs, name, str(first_stage)))

    def by_household_and_age(values: np.ndarray, fill: float) -> np.ndarray:
        matrix = np.full((panel.households, age_index.max() + 1), fill, values.dtype)
        matrix[panel.household, age_index] = values
        return matrix

    return EarningsSample(
        panel,
        age_index,
        logs=by_household_and_age(logs - np.log(DOLLARS), np.nan),
        zero=by_household_and_age(zero, 0),
        weight=by_household_and_age(panel.weight * (np.isfinite(logs) | zero), 0),
    )


def range_of_year_effects(data: EarningsSample) -> tuple[float, float]:
    """Measure how much mean log earnings differ between calendar years, given age.

    Returns:
        The largest year effect less the smallest, and the standard error of the mean in the year with the
        fewest observations, which shows how much of that range could be noise.
    """
    logs = data.logs[data.panel.household, data.age_index]
    effects = _effects_given_age(data.panel, logs, data.age_index, "C(year)")
    counts = pd.Series(logs).groupby(data.panel["year"]).count()
    std_error = np.nanstd(logs) / np.sqrt(counts[counts > 0].min())
    return float(np.ptp(effects)), float(std_error)


def _require_enough_households(panel: Panel, observed: np.ndarray, name: str, last_age: int) -> None:
    """Raise an `InputError` unless enough households have three or more rows that are `observed`."""
    households = int(np.sum(np.bincount(panel.household, observed) >= 3))
    if not households:
        raise InputError(f"{_PURPOSE} needs three waves or more, but no household has {name} in that many.")
    if households < _MIN_HOUSEHOLDS:
        raise InputError(
            f"The sample is too small: {households} households have {name} in three waves or more at ages "
            f"{FIRST_AGE} to {last_age}, and the GKOS process needs {_MIN_HOUSEHOLDS}."
        )


def _first_stage_notes(panel: Panel, residuals: np.ndarray, name: str, formula: str) -> list[Message]:
    """Say what the first stage removed, and how many rows it lost for lack of a regressor."""
    notes = [
        Message(
            "gkos-first-stage",
            "Removed {formula} from log_{variable}, given age.",
            formula=formula,
            variable=name,
        )
    ]
    lost = int(np.sum(np.isfinite(panel[f"log_{name}"]) & np.isnan(residuals)))
    if lost:
        notes.append(
            Message(
                "gkos-rows-without-regressors",
                "Rows left out for an empty cell in {formula}: {rows:,}.",
                formula=formula,
                rows=Count(lost),
            )
        )
    return notes


def _of_age(last_age: int, panel: Panel) -> np.ndarray:
    """Whether each row is aged 25 to `last_age`. This step's name is stored in the sample's record."""
    age = _consistent_age(panel)
    return (age >= FIRST_AGE) & (age <= last_age)


def _consistent_age(panel: Panel) -> np.ndarray:
    """Each row's age from its household's median year of birth, as interview dates shift reported ages."""
    return age_from_birth_year(panel["year"], panel["age"], panel.household, birth_year="round up")


def _effects_given_age(panel: Panel, logs: np.ndarray, age_index: np.ndarray, formula: str) -> np.ndarray:
    """Each row's X b, from a weighted regression of `logs` on the formula's regressors X and on age dummies.

    The age dummies are partialled out of X (Frisch-Waugh-Lovell), and are not part of the result, so
    subtracting it leaves the age profile in. It has a weighted mean of zero, and is NaN where X is missing.
    """
    regressors = design(formula, panel.__getitem__)
    has_regressors = regressors.row >= 0
    weight = panel.weight * (np.isfinite(logs) & has_regressors)

    # Rows with the same regressors and age form a cell, and the regression runs on the cells' means.
    ages = age_index.max() + 1
    cells, cell_of_row = np.unique(np.maximum(regressors.row, 0) * ages + age_index, return_inverse=True)
    regressor_row, cell_age = np.divmod(cells, ages)
    cell_weight = np.bincount(cell_of_row, weight)
    cell_sum = np.bincount(cell_of_row, weight * np.nan_to_num(logs))
    cell_mean = cell_sum / np.where(cell_weight > 0, cell_weight, 1.0)

    x = regressors.matrix.to_numpy(float)[regressor_row]
    age_dummies = 1.0 * (cell_age[:, None] == np.unique(cell_age))
    x_within_age = x - age_dummies @ least_squares(age_dummies, x, cell_weight)
    # Of a regressor that age explains fully, such as the constant, only rounding error is left. Zero it.
    variation = np.abs(x_within_age[cell_weight > 0]).max(axis=0)
    x_within_age *= variation > _COLLINEARITY_TOLERANCE * np.abs(x).max(axis=0)

    effects = x @ least_squares(x_within_age, cell_mean, cell_weight)
    centred = effects - np.average(effects, weights=cell_weight)
    return np.where(has_regressors, centred[cell_of_row], np.nan)


def _lead(matrix: np.ndarray, years: int) -> np.ndarray:
    """At each age, the value `years` later. It is zero or False beyond the last age."""
    return np.concatenate([matrix[:, years:], np.zeros_like(matrix[:, :years])], axis=1)
