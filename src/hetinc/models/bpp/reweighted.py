"""The moments of `data.measure` as a function of household counts, for the fast bootstrap.

They are the mean products of every two growth rates of residual log income and consumption. On a resample
they are matrix products weighted by the counts, which say how often each household is drawn.
"""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from hetinc.data.panel import Panel
from hetinc.data.reweighting import (
    Column,
    Counts,
    Pattern,
    ReweightedGrowth,
    ReweightedPanel,
    Values,
    row_table,
)
from hetinc.estimation.moments.cells import MIN_COUNT
from hetinc.estimation.moments.reweighted import Measurement, ReweightedMoments, Sums
from hetinc.models.bpp.data import GrowthMoments


class ReweightedCovariances(ReweightedMoments):
    """The covariances of income and consumption growth in any resample of one panel.

    Attributes:
        panel: the prepared panel.
        names: its columns of income and of consumption, which hold either logs or their growth.
        growth: how to take the growth of each that holds logs.
        end_rows: for each of the two, the row in which each household's growth rates end.
        is_weighted: whether the panel has survey weights.
    """

    panel: ReweightedPanel
    names: tuple[str, ...]
    growth: dict[str, ReweightedGrowth]
    end_rows: dict[str, Int[Values, "households _growth"]]
    is_weighted: bool

    @classmethod
    def of(cls, panel: Panel, measured: GrowthMoments) -> Self | None:
        """Set up the moments that were `measured` in a prepared panel, or return None if they need rows."""
        table = row_table(panel)
        end_rows: dict[str, Values] = {}
        for role, intervals in (("income", measured.income), ("consumption", measured.consumption)):
            name = f"dlog_{role}" if f"dlog_{role}" in panel else f"log_{role}"
            end_rows[name] = table[:, [end - panel.years[0] for _, end in intervals]]
        names = tuple(end_rows)
        reweighted = ReweightedPanel.of(panel, names)
        if reweighted is None:
            return None
        growth = {name: ReweightedGrowth.of(panel, name) for name in names if name.startswith("log_")}
        return cls(reweighted, names, growth, end_rows, is_weighted="weight" in panel)

    def __call__(self, counts: Sequence[Counts]) -> Measurement:
        (of_panel,) = counts
        columns = {name: self._growth(name, self.panel.column(name, of_panel)) for name in self.names}
        growth = jnp.hstack([columns[name].values[self.end_rows[name]] for name in self.names])
        observed = jnp.hstack([1.0 * columns[name].observed[self.end_rows[name]] for name in self.names])

        def summed(factors: Array) -> Array:
            """For each pair of growth rates, in the order of the moments, sum their factors' product."""
            return (factors.T @ (factors * of_panel[:, None]))[np.triu_indices(factors.shape[1])]

        households = summed(observed)
        if not self.is_weighted:  # a weight is then 0 or 1, and equals its square
            x = summed(observed * growth)
            return Sums(households, households, x, households, x, summed(observed * growth**2)).means()

        # A product's weight is the geometric mean of those of its two growth rates.
        weight = observed * jnp.hstack([self.panel.weight[self.end_rows[name]] for name in self.names])
        root_weight = jnp.sqrt(weight)
        return Sums(
            observations=households,
            w=summed(root_weight),
            x=summed(root_weight * growth),
            ww=summed(weight),
            wx=summed(weight * growth),
            xx=summed(weight * growth**2),
        ).means()

    def pattern(self, counts: Sequence[Counts]) -> Pattern:
        """List the waves, the span of growth in each year, and the years in which enough have growth."""
        (of_panel,) = counts
        facts = [self.panel.pattern(of_panel), *(growth.pattern(of_panel) for growth in self.growth.values())]
        for name, column in self.panel.columns.items():
            facts.append(self.panel.rows.by_year(of_panel, self._growth(name, column).observed) >= MIN_COUNT)
        return jnp.concatenate(facts)

    def _growth(self, name: str, column: Column) -> Column:
        """The growth of the column `name`, which is the column itself if it was given as growth."""
        return self.growth[name](column) if name in self.growth else column
