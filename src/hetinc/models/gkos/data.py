"""A panel's earnings by age, zeros included, and their moments."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from hetinc.data.ages import age_from_birth_year
from hetinc.data.design_matrix import design, least_squares
from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments, clustered_means
from hetinc.models.gkos.expectations import ANY, POSITIVE, ZERO
from hetinc.models.gkos.moment_set import LAGS, MomentGroup, tables
from hetinc.models.gkos.process import DOLLARS, FIRST_AGE

PURPOSE = "The GKOS process"
FEWEST_HOUSEHOLDS = 200  # that are seen in three years or more
_FEWEST_PAIRS = 100


@dataclass(frozen=True, eq=False)
class EarningsSample:
    """Households by years of work.

    Attributes:
        year: each row's year of work, counted from zero.
        logs: of earnings in thousands; NaN where they are zero or unseen.
        weight: zero where they are unseen.
    """

    panel: Panel
    year: np.ndarray
    logs: Float[np.ndarray, "households ages"]
    zero: Bool[np.ndarray, "households ages"]
    weight: Float[np.ndarray, "households ages"]

    @property
    def ages(self) -> int:
        return self.logs.shape[1]

    @cached_property
    def seen(self) -> Bool[np.ndarray, "households ages"]:
        return self.weight > 0

    def usable_lags(self) -> tuple[int, ...]:
        """Each of `LAGS`, or else the next longer lag that the panel has, or else its longest."""
        pairs = [np.sum(self.seen[:, lag:] & self.seen[:, :-lag]) for lag in range(1, self.ages)]
        had = 1 + np.flatnonzero(np.array(pairs) >= max(_FEWEST_PAIRS, max(pairs) / 50))
        if len(had) < 2:
            raise InputError(f"{PURPOSE} needs {_FEWEST_PAIRS} pairs of years at each of two lags or more.")
        return tuple(np.unique(had.take(np.searchsorted(had, LAGS), mode="clip")).tolist())

    def shares(self, lags: tuple[int, ...]) -> list[np.ndarray]:
        """The mix of starting ages in each band, for `Design`."""
        found = []
        for table in tables(lags, self.ages):
            totals = np.stack([self._weight(span, slice(None)).sum(axis=0) for span in table.probes.offsets])
            totals = totals[:, :, None] * table.bands
            found.append(totals / np.maximum(totals.sum(axis=1, keepdims=True), np.finfo(float).tiny))
        return found

    def moments(self, lags: tuple[int, ...], centre: float) -> Moments:
        """Their counts are of households."""
        groups = tables(lags, self.ages)
        labels = pd.concat([table.labels for table in groups], ignore_index=True)

        def terms(households: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            pieces = [piece for table in groups for piece in self._sums(table, households, centre)]
            total, weight = (np.concatenate(part, axis=1) for part in zip(*pieces, strict=True))
            return np.arange(len(labels)), total / np.where(weight > 0, weight, np.nan), weight

        return clustered_means(labels, terms, np.arange(len(self.logs)))

    def _weight(self, offsets: np.ndarray, households: np.ndarray | slice) -> np.ndarray:
        """By starting age, that of the span's last year, if all of its years are seen."""
        seen = np.all([_ahead(self.seen[households], offset) for offset in offsets], axis=0)
        return seen * _ahead(self.weight[households], offsets[-1])

    def _sums(
        self, table: MomentGroup, households: np.ndarray, centre: float
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """For each span, each household's weighted sum in each moment, and its weight there."""
        logs, zero = self.logs[households] - centre, self.zero[households]
        holds = {ANY: np.ones_like(zero), ZERO: zero, POSITIVE: np.isfinite(logs)}
        # Single precision makes sines ten times faster, and errs far less than any sample does.
        logs = np.nan_to_num(logs).astype(np.float32)
        for offsets, frequencies in zip(table.probes.offsets, table.probes.frequencies, strict=True):
            picked = np.array(
                [
                    np.all([_ahead(holds[kind], k) for kind, k in zip(kinds, offsets, strict=True)], axis=0)
                    for kinds in table.probes.kinds
                ]
            )
            weight = picked * self._weight(offsets, households)
            angle = np.tensordot(frequencies.astype(np.float32), [_ahead(logs, k) for k in offsets], 1)
            cosine, sine = ((weight * wave(angle)) @ table.bands for wave in (np.cos, np.sin))
            total = np.where(table.sine[:, None, None], sine[table.probe], cosine[table.probe])
            yield tuple(np.moveaxis(x, 1, 0).reshape(len(logs), -1) for x in (total, cosine[table.among]))


def histories(panel: Panel, name: str, first_stage: str | None, last_age: int) -> EarningsSample:
    panel.require(["id", "age", f"log_{name}"], PURPOSE)
    panel = panel.screened()
    age, inside = _age(panel), _of_age(last_age, panel)
    if not inside.all():
        panel = panel.keep(partial(_of_age, last_age), f"Aged {FIRST_AGE} to {last_age} by year of birth")
    logs, levels = panel[f"log_{name}"], panel[name]
    zero = (levels <= 0) & ~np.isfinite(logs)
    often = int(np.sum(np.bincount(panel.household, np.isfinite(logs) | zero) >= 3))
    if not often:
        raise InputError(f"{PURPOSE} needs three waves or more, but no household has {name} in that many.")
    if often < FEWEST_HOUSEHOLDS:
        raise InputError(
            f"The sample is too small: {often} households have {name} in three waves or more at ages "
            f"{FIRST_AGE} to {last_age}, and the GKOS process needs {FEWEST_HOUSEHOLDS}."
        )
    panel = panel.screened_with_zeros(name)

    year = (age[inside] - FIRST_AGE).astype(int)
    if first_stage not in (None, "0"):
        logs = logs - _effects(panel, logs, year, str(first_stage))
        panel = panel.changed(notes=[f"Removed {first_stage} from log_{name}, given age."])
        if lost := int(np.sum(np.isfinite(panel[f"log_{name}"]) & np.isnan(logs))):
            panel = panel.changed(notes=[f"Rows left out for an empty cell in {first_stage}: {lost:,}."])

    def wide(values: np.ndarray, blank: float) -> np.ndarray:
        matrix = np.full((panel.households, year.max() + 1), blank, values.dtype)
        matrix[panel.household, year] = values
        return matrix

    weight = panel.weight * (np.isfinite(logs) | zero)
    return EarningsSample(panel, year, wide(logs - np.log(DOLLARS), np.nan), wide(zero, 0), wide(weight, 0))


def year_effects(data: EarningsSample) -> tuple[float, float]:
    """How far mean log earnings range over the years, given age, and the error of the thinnest year."""
    logs = data.logs[data.panel.household, data.year]
    effects = _effects(data.panel, logs, data.year, "C(year)")
    counts = pd.Series(logs).groupby(data.panel["year"]).count()
    return float(np.ptp(effects)), float(np.nanstd(logs) / np.sqrt(counts[counts > 0].min()))


def _of_age(last_age: int, panel: Panel) -> np.ndarray:
    age = _age(panel)
    return (age >= FIRST_AGE) & (age <= last_age)


def _age(panel: Panel) -> np.ndarray:
    """Interview dates move, so ages are counted from each household's median year of birth."""
    return age_from_birth_year(panel["year"], panel["age"], panel.household, birth_year="round up")


def _effects(panel: Panel, logs: np.ndarray, year: np.ndarray, formula: str) -> np.ndarray:
    """What the formula explains of `logs` among people of one age, with a mean of zero."""
    regressors = design(formula, panel.__getitem__)
    weight = panel.weight * (np.isfinite(logs) & (regressors.row >= 0))
    cells, cell = np.unique(np.maximum(regressors.row, 0) * (year.max() + 1) + year, return_inverse=True)
    row, age = np.divmod(cells, year.max() + 1)
    totals, sums = np.bincount(cell, weight), np.bincount(cell, weight * np.nan_to_num(logs))
    raw = regressors.matrix.to_numpy(float)[row]
    dummies = 1.0 * (age[:, None] == np.unique(age))
    within = raw - dummies @ least_squares(dummies, raw, totals)
    within *= np.abs(within[totals > 0]).max(axis=0) > 1e-8 * np.abs(raw).max(axis=0)
    slopes = least_squares(within, sums / np.where(totals > 0, totals, 1.0), totals)
    effects = raw @ slopes
    return np.where(regressors.row >= 0, (effects - np.average(effects, weights=totals))[cell], np.nan)


def _ahead(matrix: np.ndarray, years: int) -> np.ndarray:
    return np.concatenate([matrix[:, years:], np.zeros_like(matrix[:, :years])], axis=1)
