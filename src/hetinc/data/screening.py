"""A last look at the logs that a model is about to be fed, for faults of any cause.

The thresholds lie beyond what raw PSID and CEX extracts show, heavy-tailed as they are.
"""

import numpy as np

from hetinc.data import roles
from hetinc.data.faults import listed, shown
from hetinc.data.storage import PanelStorage
from hetinc.errors import InputError
from hetinc.messages import with_example

_FEWEST = 50  # values from which to judge a year
_FAR_GROWTH, _FAR_LEVEL = 3.0, 4.0  # in logs: factors of 20 and 55


class _Cells:
    """Values in some `rows`, and their deviations from those of the same year and `gap`."""

    def __init__(self, rows: np.ndarray, values: np.ndarray, year: np.ndarray, gap: np.ndarray | int) -> None:
        self.rows, self.values, self.year, self.gap = rows, values, year, gap
        self._first = year.min() if len(year) else 0
        group = (year - self._first) * (np.max(gap, initial=0) + 1) + gap
        self.peers = np.bincount(group)[group]
        self.deviations = values - np.bincount(group, values)[group] / self.peers

    def __len__(self) -> int:
        return len(self.rows)

    def is_flat(self) -> bool:
        """To within the rounding of amounts that were deflated."""
        deviations = self.deviations[self.peers >= 5]
        return bool(len(deviations) >= 10 and deviations.std() < 1e-4)

    def year_totals(self, values: np.ndarray) -> np.ndarray:
        """For each cell, the sum over its year."""
        return np.bincount(self.year - self._first, values)[self.year - self._first]

    def by_year(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The years that have enough cells, and the mean in each."""
        counted, index = self.peers >= _FEWEST, self.year - self._first
        counts, sums = np.bincount(index, counted), np.bincount(index, counted * values)
        return self._first + np.flatnonzero(counts), sums[counts > 0] / counts[counts > 0]


class Screen:
    """A `log_` or `dlog_` column, and its growth from each household's last value."""

    def __init__(self, table: PanelStorage, name: str) -> None:
        self.name, self.role = name, roles.split(name)[1]
        self.table = table = table.thinned()  # in a register, no few rows can dominate
        self.household, self.weight, values = table.household, table.weight, table.numbers(name)
        rows = np.flatnonzero(np.isfinite(values) & (self.weight > 0))
        values, year = values[rows], table["year"][rows]
        self.given = _Cells(rows, values, year, 1)
        if name.startswith("dlog_"):
            self.levels, self.growth = _Cells(rows[:0], values[:0], year[:0], 1), self.given
        else:
            later = 1 + np.flatnonzero(np.diff(self.household[rows]) == 0)
            change, gap = values[later] - values[later - 1], year[later] - year[later - 1]
            self.levels, self.growth = self.given, _Cells(rows[later], change, year[later], gap)

    def require_variation(self, over_time: bool = True) -> None:
        if self.levels.is_flat():
            raise InputError(
                f"{self.name} does not vary: in each year it is the same for every household. Check which "
                f"column plays the role {self.role}."
            )
        if over_time and self.growth.is_flat():
            raise InputError(
                f"No household's {self.role} ever changes, beyond what all share, so {self.name} holds no "
                "shocks to measure. Was one year's value merged onto every year? Give each year's own."
            )

    def doubts(self) -> list[str]:
        """Of the values' faults only the first that is found, since one cause shows in several ways."""
        found = (
            self._same_for_all()
            or self._copied()
            or self._dominated(self.growth, _FAR_GROWTH, "growth in ")
            or self._dominated(self.levels, _FAR_LEVEL, "")
            or self._odd_years()
        )
        return found + self._heavy_weights()

    def drift(self) -> list[str]:
        """For moments that are not centred, to which a common trend looks like a permanent shock."""
        growth, levels = self.growth, self.levels
        if len(levels):  # with year effects gone, what is left is selection, which no formula mends
            weight = self.weight[levels.rows]
            if np.ptp(levels.year_totals(weight * levels.values) / levels.year_totals(weight)) < 0.02:
                return []
        years, means = growth.by_year(growth.values)
        if not len(years):
            return []
        errors = np.sqrt(growth.by_year(growth.deviations**2 / growth.peers)[1])
        shares = self.weight[growth.rows] / self.weight[growth.rows].sum()
        mean = shares @ growth.values
        error = np.linalg.norm(np.bincount(self.household[growth.rows], shares * (growth.values - mean)))
        if abs(mean) <= max(0.005, 4 * error) and (np.abs(means) <= np.maximum(0.04, 5 * errors)).all():
            return []
        worst = np.argmax(np.abs(means))
        return [
            f"Mean growth in {self.name} is not zero: it is {mean:.3f} over all years and {means[worst]:.3f} "
            f"in {years[worst]}. The model takes it for shocks. Remove inflation and other common growth "
            'with the option first_stage = "C(year)".'
        ]

    def _same_for_all(self) -> list[str]:
        years, spread = self.given.by_year(np.abs(self.given.deviations))
        if not (same := spread < 1e-9).any():
            return []
        return [
            f"In {listed(years[same])}, {self.name} is the same for every household. If that value means "
            "missing, say so with --missing, or drop the year."
        ]

    def _copied(self) -> list[str]:
        years, unchanged = self.growth.by_year(self.growth.values == 0)
        if self.role == "hours" or not (most := unchanged > 0.5).any():  # hours are often contractual
            return []
        return [
            f"In {listed(years[most])}, {self.name} shows no change at all for {unchanged[most].mean():.0%} "
            "of households. Values that are carried forward or bracketed hide the shocks: leave them out."
        ]

    def _dominated(self, cells: _Cells, far: float, of: str) -> list[str]:
        if len(cells) < _FEWEST or not cells.deviations.any():
            return []
        squares = cells.deviations**2
        shares, in_year = squares / squares.sum(), squares / np.maximum(cells.year_totals(squares), 1e-300)
        outlier, largest = squares > far**2, np.sort(np.partition(squares, -10)[-10:])
        suspects = [  # cells, and the share of the variance beyond which they dominate it
            (outlier & (outlier.mean() < 0.2), 0.4),
            (outlier & (squares >= largest[-2]) & (len(cells) >= 500), 0.15),
            ((squares >= largest[0]) & (len(cells) >= 2_000), 0.5),
            (outlier & (in_year > 0.5) & (cells.peers >= _FEWEST), 0.0),
        ]
        for few, limit in suspects:
            if (share := shares[few].sum()) > limit:
                worst = int(np.argmax(squares * few))
                return [
                    with_example(
                        f"A few rows dominate the variance of {of}{self.name}. Look for a code for missing, "
                        "a token amount or a wrong unit, and use --missing or a keep step. Rows: "
                        f"{few.sum():,}.",
                        f"they have {share:.0%} of it. The largest is {cells.values[worst]:.2f}, "
                        f"{self._place(cells, worst)}, with {in_year[worst]:.0%} of that year's.",
                    )
                ]
        return []

    def _odd_years(self) -> list[str]:
        years, spread = self.growth.by_year(np.abs(self.growth.deviations))
        if len(years) < 3 or not spread.all():
            return []
        # Growth over a longer gap is rightly more spread out, at most as a random walk's is.
        both = np.array([spread, spread / np.sqrt(self.growth.by_year(np.asarray(self.growth.gap))[1])])
        ratios = both / np.quantile(both, 0.5, axis=1, method="lower", keepdims=True)
        return [
            f"In {listed(years[odd])}, growth in {self.name} varies far {how} than in the other years "
            f"({ratios[0, odd].mean():.2g} times as widely). Look for a wave with other units, codes or ids, "
            "or one that was filled in from another."
            for how, odd in {"more": ratios.min(axis=0) > 2.5, "less": ratios.max(axis=0) < 0.15}.items()
            if odd.any()
        ]

    def _heavy_weights(self) -> list[str]:
        cells, weight = self.given, self.weight[self.given.rows]
        if "weight" not in self.table or len(cells) < _FEWEST:
            return []
        heavy = weight * (weight > 200 * np.median(weight))
        few = cells.year_totals(heavy > 0) < 0.2 * cells.peers
        shares = few * cells.year_totals(heavy) / cells.year_totals(weight)
        if not (shares > 0.5).any():
            return []
        worst = int(np.argmax(heavy * (shares > 0.5)))
        return [
            with_example(
                "A few rows carry over half of a year's weight. If that weight is a code for missing, say so "
                f"with --missing. Rows: {np.count_nonzero(heavy * (shares > 0.5)):,}.",
                f"they carry {shares[worst]:.0%}, and one is {shown(weight[worst])}, "
                f"{self._place(cells, worst)}.",
            )
        ]

    def _place(self, cells: _Cells, at: int) -> str:
        whose = f"for id {shown(self.table['id'][cells.rows[at]])} " if "id" in self.table else ""
        return f"{whose}in {cells.year[at]}"
