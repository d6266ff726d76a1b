"""The moments and the layout of `data.moments_and_layout` as a function of household counts.

The fast bootstrap uses these. The counts say how often a resample draws each household. A cell is one age
bracket in one wave, and a group is one year of age in one wave. The letters w, h and c stand for log wage,
hours and consumption.

The layout changes with the resample, because the model's moments of levels have the data's mix of ages in
each cell. Its `entry` and `permanent` for a cell are the weighted means of those for the cell's groups.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hetinc.data.panel import Panel
from hetinc.data.reweighting import Counts, Pattern, ReweightedGrowth, ReweightedPanel, Values, padded
from hetinc.estimation.moments.reweighted import (
    Measurement,
    ReweightedMoments,
    Sums,
    cell_covariances,
    one_if_zero,
)
from hetinc.models.hsv.data import COLUMN_OF_LETTER, Cells, blocks_of_levels, pairs_by_sample
from hetinc.models.hsv.data_moments import CellStructure
from hetinc.models.hsv.model import Layout


class _Sample(eqx.Module):
    """The panel or the survey.

    Attributes:
        panel: its prepared rows.
        growth: how growth is taken, or None for the survey, which gives only levels.
        pairs: the letters of each covariance's two variables.
        experience, group: each row's years since entry, and its group.
        cell_of_group: each group's cell.
        cells: the number of cells.
        layout_of_groups: a layout of levels that has each group as a cell.
    """

    panel: ReweightedPanel
    growth: ReweightedGrowth | None
    pairs: tuple[str, ...]
    experience: Int[Values, " rows"]
    group: Int[Values, " rows"]
    cell_of_group: Int[Values, " groups"]
    cells: int
    layout_of_groups: Layout

    @classmethod
    def of(cls, sample: Panel, cells: Cells, pairs: list[str], with_growth: bool) -> Self | None:
        """Set up one prepared sample, or return None if its steps need the resample's own rows."""
        panel = ReweightedPanel.of(sample, [COLUMN_OF_LETTER[letter] for letter in _letters(pairs)])
        if panel is None:
            return None
        waves = sample.years
        experience = (sample["age"] - cells.entry_age).astype(np.int32)
        group = waves.searchsorted(sample["year"]).astype(np.int32) * cells.ages + experience
        group_wave, group_experience = np.divmod(np.arange(len(waves) * cells.ages), cells.ages)
        return cls(
            panel=panel,
            growth=ReweightedGrowth.of(sample, "log_wage") if with_growth else None,
            pairs=tuple(pairs),
            experience=padded(experience),
            group=padded(group),
            cell_of_group=group_wave * cells.brackets + group_experience // cells.width,
            cells=len(waves) * cells.brackets,
            layout_of_groups=Layout.of_cells(
                ages=np.eye(cells.ages)[group_experience],
                year=waves[group_wave] - cells.calendar[0],
                span=np.zeros_like(group_wave),
                years=len(cells.calendar),
            ),
        )

    def sums(self, counts: Counts) -> Sums:
        """Sum the terms of the covariances of levels, and then of growth."""
        variables = {
            letter: self.panel.column(COLUMN_OF_LETTER[letter], counts) for letter in _letters(self.pairs)
        }
        pairs = [(pair[0], pair[1]) for pair in self.pairs]
        if self.growth is not None:
            variables |= {f"d{letter}": self.growth(levels) for letter, levels in variables.items()}
            pairs += [(f"d{first}", f"d{second}") for first, second in pairs]
        drawn = self.panel.rows.drawn(counts)
        return cell_covariances(
            variables, pairs, self.panel.weight, drawn, self.cell_of_group[self.group], self.cells
        )

    def with_own_ages(self, layout: Layout, first_cell: int, counts: Counts) -> Layout:
        """Give the resample's mix of ages to this sample's cells of levels, which start at `first_cell`."""
        weight = self.panel.weight * self.panel.rows.drawn(counts)
        for block, name in enumerate(blocks_of_levels(self.pairs)):
            observed_weight = weight * self.panel.columns[name].observed
            group_weight = jax.ops.segment_sum(observed_weight, self.group, len(self.cell_of_group))
            entry = self._cell_means(self.layout_of_groups.entry, group_weight)
            permanent = self._cell_means(self.layout_of_groups.permanent, group_weight)
            own_cells = slice(first_cell + block * self.cells, first_cell + (block + 1) * self.cells)
            layout = replace(
                layout,
                entry=jnp.asarray(layout.entry).at[own_cells].set(entry),
                permanent=jnp.asarray(layout.permanent).at[own_cells].set(permanent),
            )
        return layout

    def _cell_means(
        self, by_group: ArrayLike, weight: Float[Array, " groups"]
    ) -> Float[Array, "cells years"]:
        """Average a matrix that has a row for each group over the groups of each cell."""
        total = jax.ops.segment_sum(weight, self.cell_of_group, self.cells)
        shares = weight / one_if_zero(total)[self.cell_of_group]
        return jax.ops.segment_sum(shares[:, None] * by_group, self.cell_of_group, self.cells)


class ReweightedCells(ReweightedMoments):
    """The covariances by age bracket and year in any resample of a panel, and of a survey if there is one.

    Attributes:
        samples: the panel, and then any survey.
        layout: that of the whole samples, in which the survey's cells come last.
        last_span: the number of years between the panel's last two waves.
    """

    samples: list[_Sample]
    layout: Layout
    last_span: int

    @classmethod
    def of(cls, prepared: Mapping[str, Panel], structure: CellStructure) -> Self | None:
        """Set up the moments of the `"panel"` and any `"survey"`, or return None if they need rows."""
        panel_pairs, survey_pairs = pairs_by_sample(prepared["panel"], prepared.get("survey"))
        samples = [_Sample.of(prepared["panel"], structure.cells, panel_pairs, with_growth=True)]
        if "survey" in prepared:
            samples.append(_Sample.of(prepared["survey"], structure.cells, survey_pairs, with_growth=False))
        usable = [sample for sample in samples if sample is not None]
        return cls(usable, structure.layout, structure.last_span) if len(usable) == len(samples) else None

    def __call__(self, counts: Sequence[Counts]) -> Measurement:
        panel = self.samples[0]
        sums = panel.sums(counts[0])
        layout = panel.with_own_ages(self.layout, 0, counts[0])
        if len(self.samples) > 1:
            survey = self.samples[1]
            sums = jax.tree.map(jnp.append, sums, survey.sums(counts[1]))
            layout = survey.with_own_ages(layout, np.shape(layout.entry)[0] - survey.cells, counts[1])
        return sums.means()._replace(inputs=layout)

    def pattern(self, counts: Sequence[Counts]) -> Pattern:
        """List the waves and spans, the youngest and oldest ages, and whether the last wave has entrants."""
        facts = []
        extremes = []
        for sample, own in zip(self.samples, counts, strict=True):
            rows = sample.panel.rows
            facts.append(sample.panel.pattern(own))
            extremes.append([rows.least(own, sample.experience), rows.least(own, -sample.experience)])
            if sample.growth is not None:
                entrants = rows.by_year(own, sample.experience < self.last_span)
                facts += [sample.growth.pattern(own), entrants[-1:] > 0]
        return jnp.concatenate([*facts, jnp.array(extremes).min(axis=0)])


def _letters(pairs: Sequence[str]) -> list[str]:
    """The letters of the variables that occur in these pairs."""
    return list(dict.fromkeys("".join(pairs)))
