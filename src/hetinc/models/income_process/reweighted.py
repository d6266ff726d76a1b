"""The moments and the layout of `data.Autocovariances` as a function of household counts.

The fast bootstrap uses these. The counts say how often a resample draws each household. A pair is two rows of
one household, whose residuals are multiplied. A cell holds the pairs with the same year, age and lag. Those
enter the same moment, and the same terms of the layout, each of which is one covariance of the model's. So a
resample's moments, and its terms' shares in them, follow from its sums by cell.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from hetinc.data.reweighting import Counts, Pattern, ReweightedGrowth, ReweightedPanel, Values, padded
from hetinc.estimation.moments.reweighted import Measurement, ReweightedMoments, Sums, one_if_zero
from hetinc.models.income_process.data import Autocovariances, Pairs, is_given_as_growth
from hetinc.models.income_process.model import Layout
from hetinc.numerics.sizes import padded_size
from hetinc.runtime.memory import memory

# The list of pairs grows with the square of the panel's length. It takes 16 bytes for each, and is held up to
# three times while it is set up. If that is over this share of the memory, the bootstrap copies rows instead.
_BYTES_PER_PAIR = 48
_MOST_MEMORY = 0.25


class _Batches(NamedTuple):
    """All the pairs, in batches that are summed one at a time to bound the memory. Padding is -1.

    Attributes:
        row, later_row: the positions of its two rows in the panel.
        cell: its cell.
        cluster: a number that is the same for those of a batch that have one household and one moment.
    """

    row: Int[Values, "*batches pairs"]
    later_row: Int[Values, "*batches pairs"]
    cell: Int[Values, "*batches pairs"]
    cluster: Int[Values, "*batches pairs"]


class ReweightedAutocovariances(ReweightedMoments):
    """The autocovariances of residual income in any resample of one panel.

    Attributes:
        panel: the prepared panel, with the one column that is fitted.
        growth: how to take its growth, or None if it is fitted as it is.
        has_value: whether each row has a residual that enters the moments.
        age: each row's age or experience, or zero if the panel has neither.
        batches: the pairs.
        moment: each cell's moment.
        signs, terms: the sign of each of a cell's terms, and its position in the layout.
        layout: that of the whole sample.
        min_count: the fewest observations that a moment needs.
        count_power: the power of its number of observations that is a moment's weight, or None if the weights
            follow another rule.
    """

    panel: ReweightedPanel
    growth: ReweightedGrowth | None
    has_value: Bool[Values, " rows"]
    age: Float[Values, " rows"]
    batches: _Batches
    moment: Int[Values, " cells"]
    signs: Int[Values, " signs"]
    terms: Int[Values, "cells signs"]
    layout: Layout
    min_count: int
    count_power: float | None

    @classmethod
    def of(
        cls, data: Autocovariances, variable: str, layout: Layout, min_count: int, count_power: float | None
    ) -> Self | None:
        """Set up the autocovariances of `variable`, such as `"income"`, or return None if they need rows."""
        if _BYTES_PER_PAIR * np.sum(np.asarray(data.moments.counts)) > _MOST_MEMORY * memory():
            return None
        in_levels = data.span is None
        given_as_growth = not in_levels and is_given_as_growth(data.panel, variable)
        name = f"dlog_{variable}" if given_as_growth else f"log_{variable}"
        panel = ReweightedPanel.of(data.panel, [name])
        if panel is None:
            return None

        batches, one_pair_by_cell = _batches_and_cells(data)
        signs, term_numbers = zip(*data.signed_terms(one_pair_by_cell), strict=True)
        _, terms = np.unique(np.stack(term_numbers, axis=1), return_inverse=True)
        return cls(
            panel=panel,
            growth=None if in_levels or given_as_growth else ReweightedGrowth.of(data.panel, name),
            has_value=padded(np.isfinite(data.values)),
            age=padded(data.panel[data.clock].astype(float) if data.clock else np.zeros(len(data.panel))),
            batches=batches,
            moment=one_pair_by_cell.moment,
            signs=np.array(signs),
            terms=terms.reshape(-1, len(signs)),
            layout=layout,
            min_count=min_count,
            count_power=count_power,
        )

    def __call__(self, counts: Sequence[Counts]) -> Measurement:
        (of_panel,) = counts
        (name,) = self.panel.columns
        column = self.panel.column(name, of_panel)
        values = column.values if self.growth is None else self.growth(column).values
        drawn = self.panel.rows.drawn(of_panel)
        cells = len(self.moment)

        def add_batch(total: Sums, pairs: _Batches) -> tuple[Sums, None]:
            products = values[pairs.row] * values[pairs.later_row]
            weight = self.panel.weight[pairs.later_row]
            sums = Sums.of_terms(products, weight, drawn[pairs.row], pairs.cell, cells, pairs.cluster)
            return jax.tree.map(jnp.add, total, sums), None

        by_cell, _ = jax.lax.scan(add_batch, Sums(*jnp.zeros((len(Sums._fields), cells))), self.batches)
        moment_count = np.shape(self.layout.size)[0]
        sums = Sums(*jax.ops.segment_sum(jnp.stack(by_cell, axis=1), self.moment, moment_count).T)

        cell_share = by_cell.w / one_if_zero(sums.w)[self.moment]
        share = jnp.zeros_like(self.layout.share).at[self.terms].add(cell_share[:, None] * self.signs)
        return sums.means(self.min_count)._replace(
            inputs=self.layout._replace(share=share),
            weights=None if self.count_power is None else sums.observations**self.count_power,
        )

    def pattern(self, counts: Sequence[Counts]) -> Pattern:
        """List the waves, those with residuals, the youngest and oldest ages, and any spans of growth."""
        (of_panel,) = counts
        rows = self.panel.rows
        facts = [
            self.panel.pattern(of_panel),
            rows.by_year(of_panel, self.has_value) > 0,
            jnp.array([rows.least(of_panel, self.age), rows.least(of_panel, -self.age)]),
        ]
        if self.growth is not None:
            facts.append(self.growth.pattern(of_panel))
        return jnp.concatenate(facts)


def _batches_and_cells(data: Autocovariances) -> tuple[_Batches, Pairs]:
    """List all the pairs, and number the cells that have any. Also return one pair from each such cell."""
    year = data.panel["year"] - data.calendar[0]
    grid = (len(data.calendar), data.ages, data.max_lag + 1)
    example = np.full((len(Pairs._fields), np.prod(grid)), -1)  # a pair from each point of the grid, if any
    batches = []
    for pairs in data.pairs():
        row, later_row, moment = pairs
        point = np.ravel_multi_index((year[row], data.age[row], year[later_row] - year[row]), grid)
        example[:, point] = pairs
        cluster, _ = pd.factorize(data.panel.household[row] * len(data.moments.values) + moment)
        batches.append(np.array([row, later_row, point, cluster], np.int32))

    has_pairs = example[0] >= 0
    cell_of_point = np.cumsum(has_pairs) - 1
    length = padded_size(max(batch.shape[1] for batch in batches))
    stacked = np.full((len(_Batches._fields), len(batches), length), -1, np.int32)
    for number, (row, later_row, point, cluster) in enumerate(batches):
        stacked[:, number, : len(row)] = row, later_row, cell_of_point[point], cluster
    return _Batches(*stacked), Pairs(*example[:, has_pairs])
