"""BPP's moments on a resample, as products of matrices that are weighted by each household's draws."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hetinc.data.panel import Panel
from hetinc.data.reweighting import Counts, ReweightedRegression, by_household, first_stages, in_waves
from hetinc.data.spacing import FAIR_SHARE, MAX_SPAN
from hetinc.estimation.moments.cells import MIN_COUNT
from hetinc.estimation.problems.problem import Problem
from hetinc.models.bpp import data, model


class _Growth(eqx.Module):
    """One variable's growth, as the `differences` of a column's years."""

    values: Float[ArrayLike, "households years"]
    seen: Float[ArrayLike, "households years"]
    differences: Float[ArrayLike, "years growth"]
    first_stage: ReweightedRegression | None

    @classmethod
    def of(cls, panel: Panel, role: str, formulas: dict[str, str], annual_only: bool) -> Self:
        name = f"dlog_{role}" if f"dlog_{role}" in panel else f"log_{role}"
        start, end = np.transpose(data._growth(panel, role, annual_only)[0])
        years = np.arange(panel.years[0], panel.years[-1] + 1)[:, None]
        differences = 1.0 * (years == end) - (years == start) * name.startswith("log_")
        values, seen = (by_household(panel, x) for x in (panel[name], 1.0 * np.isfinite(panel[name])))
        stage = ReweightedRegression.of(panel, name, formulas[name]) if name in formulas else None
        return cls(values, seen, differences, stage)

    def __call__(self, counts: Counts) -> tuple[Array, Array]:
        """Growth by household, and where it is known."""
        values, terms = jnp.asarray(self.values), jnp.abs(self.differences)
        if self.first_stage is not None:
            values = self.first_stage.residuals(values, counts)
        return values @ self.differences, self.seen @ terms == terms.sum(axis=0)

    def pattern(self, counts: Counts) -> Int[Array, " facts"]:
        """All that the choice of years and spans rests on: see `growth_spans` and `data.measure`."""
        seen = jnp.asarray(self.seen)
        together = seen.T @ (seen * counts[:, None])
        end, span = np.arange(len(together))[:, None], np.arange(1, MAX_SPAN + 1)
        pairs = together[end, np.maximum(end - span, 0)] * (span <= end)
        chosen = jnp.argmax(pairs >= FAIR_SHARE * pairs.max(axis=1, keepdims=True), axis=1)
        sizes = jnp.concatenate([jnp.diag(together), pairs[end[:, 0], chosen]])
        return jnp.concatenate([chosen, sizes > 0, sizes >= MIN_COUNT])


class ReweightedCovariances(eqx.Module):
    """What `data.measure` gives for a resample, first stages and all, less the moments' correlations."""

    income: _Growth
    consumption: _Growth
    root_weight: Float[ArrayLike, "households growth"] | None
    waves: Float[ArrayLike, "households waves"]

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        panel = problem.reporting.samples.get("panel")
        if (
            problem.statistics is not model.moments
            or problem.resampling.recipe is None
            or not isinstance(panel, Panel)
        ):
            return None
        if (formulas := first_stages(panel)) is None:
            return None
        annual_only = "preset" in problem.resampling.recipe.options
        dy, dc = (_Growth.of(panel, role, formulas, annual_only) for role in ("income", "consumption"))
        ends = np.hstack([dy.differences, dc.differences]).argmax(axis=0)
        roots = np.sqrt(by_household(panel, panel.weight))[:, ends] if "weight" in panel else None
        return cls(dy, dc, roots, in_waves(panel))

    def __call__(self, counts: Counts) -> tuple[Array, Array]:
        """The moments, NaN where too few households have them, and their sampling variances."""
        growth, known = map(jnp.hstack, zip(self.income(counts), self.consumption(counts), strict=True))
        root = known * (1.0 if self.root_weight is None else self.root_weight)

        def sums(terms: Array) -> Array:
            return (terms.T @ (terms * counts[:, None]))[np.triu_indices(terms.shape[1])]

        total, first = sums(root), sums(root * growth)
        if self.root_weight is None:
            households, squared_weights, cross = total, total, first
        else:
            households, squared_weights, cross = sums(1.0 * known), sums(root**2), sums(root**2 * growth)
        total = jnp.where(total > 0, total, 1.0)
        means = first / total
        variances = (sums((root * growth) ** 2) - 2 * means * cross + means**2 * squared_weights) / total**2
        return jnp.where(households >= MIN_COUNT, means, jnp.nan), variances

    def pattern(self, counts: Counts) -> Int[Array, " facts"]:
        """A resample in which this differs may have other moments and parameters."""
        present: Bool[Array, " waves"] = counts @ self.waves > 0
        return jnp.concatenate([present, self.income.pattern(counts), self.consumption.pattern(counts)])

    @property
    def shape(self) -> tuple[int, ...]:
        """Households, with their padding, by years."""
        return np.shape(self.income.values)
