"""BPP's data moments on a bootstrap resample, without building the resampled panel.

Drawing a household k times is the same as giving it k times its weight. So the moments of `data.measure` on a
resample are matrix products weighted by `counts`, the number of times that each household is drawn, and JAX
can compile them. `studies.running.reweighted` uses this to run many replications at once.

The moments are the mean products of every two growth rates of residual log income and consumption. A `role`
is `"income"` or `"consumption"`, and a span is the number of years that a growth rate covers.
"""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hetinc.data.panel import Panel
from hetinc.data.reweighting import (
    Counts,
    ReweightedRegression,
    by_household,
    first_stage_formulas,
    presence_by_wave,
)
from hetinc.data.spacing import MAX_SPAN, MIN_SHARE_FOR_SPAN
from hetinc.estimation.moments.cells import MIN_COUNT
from hetinc.estimation.problems.problem import Problem
from hetinc.models.bpp import data, model


class _ReweightedGrowth(eqx.Module):
    """One variable's residual growth, as a function of how often each household is drawn.

    Attributes:
        values: the variable in each calendar year, or zero where it is missing.
        observed: 1 where it is not missing, and otherwise 0.
        differences: the matrix that turns `values` into growth rates. A column has +1 on the year in which
            growth ends and, unless the values are growth already, -1 on the year in which it starts.
        first_stage: the regression to run again on each resample, if there is one.
    """

    values: Float[ArrayLike, "households years"]
    observed: Float[ArrayLike, "households years"]
    differences: Float[ArrayLike, "years growth"]
    first_stage: ReweightedRegression | None

    @classmethod
    def of(cls, panel: Panel, role: str, formulas: dict[str, str], annual_only: bool) -> Self:
        """Set up the growth of `role` in a prepared panel, given the first-stage formula of each column."""
        in_levels = f"dlog_{role}" not in panel
        name = f"log_{role}" if in_levels else f"dlog_{role}"
        intervals, _ = data.growth_rates(panel, role, annual_only)
        start, end = np.transpose(intervals)
        years = np.arange(panel.years[0], panel.years[-1] + 1)[:, None]
        differences = 1.0 * (years == end)
        if in_levels:
            differences -= years == start
        values = by_household(panel, panel[name])
        observed = by_household(panel, 1.0 * np.isfinite(panel[name]))
        first_stage = ReweightedRegression.of(panel, name, formulas[name]) if name in formulas else None
        return cls(values, observed, differences, first_stage)

    def __call__(self, counts: Counts) -> tuple[Array, Array]:
        """Return growth, of shape (households, growth rates), and whether each entry is observed."""
        values = jnp.asarray(self.values)
        years_needed = jnp.abs(self.differences)
        if self.first_stage is not None:
            values = self.first_stage.residuals(values, counts)
        growth = values @ self.differences
        has_all_years = self.observed @ years_needed == years_needed.sum(axis=0)
        return growth, has_all_years

    def pattern(self, counts: Counts) -> Int[Array, " facts"]:
        """Return the facts about a resample that decide which growth rates this variable has.

        They mirror the rules of `growth_spans` and `data.growth_rates`: the span chosen for each year, and
        whether each year's level and growth have any households, and at least `MIN_COUNT`.
        """
        observed = jnp.asarray(self.observed)
        in_both_years = observed.T @ (observed * counts[:, None])  # households, for each pair of years
        end = np.arange(len(in_both_years))[:, None]
        span = np.arange(1, MAX_SPAN + 1)
        by_span = in_both_years[end, np.maximum(end - span, 0)] * (span <= end)
        # The shortest span that a fair share of households have.
        chosen = jnp.argmax(by_span >= MIN_SHARE_FOR_SPAN * by_span.max(axis=1, keepdims=True), axis=1)
        households = jnp.concatenate([jnp.diag(in_both_years), by_span[end[:, 0], chosen]])
        return jnp.concatenate([chosen, households > 0, households >= MIN_COUNT])


class ReweightedCovariances(eqx.Module):
    """The moments of `data.measure` as a function of how often each household is drawn.

    The first-stage regressions are run again on each resample. Of the moments' sampling covariance matrix,
    only the diagonal is computed.

    Attributes:
        income, consumption: each variable's residual growth.
        root_weight: the square root of the survey weight of each growth rate, or None with no weights.
        waves: 1 where a household has a row in a year: in the original panel, and then in the prepared one.
    """

    income: _ReweightedGrowth
    consumption: _ReweightedGrowth
    root_weight: Float[ArrayLike, "households growth"] | None
    waves: Float[ArrayLike, "households waves"]

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """Set up the moments of a problem, or return None if reweighting cannot reproduce them.

        It can if the problem is BPP's own estimator on a panel, and none of the panel's steps, such as
        imputation, needs the rows of the resample.
        """
        panel = problem.reporting.samples.get("panel")
        recipe = problem.resampling.recipe
        if problem.statistics is not model.moments or recipe is None or not isinstance(panel, Panel):
            return None
        formulas = first_stage_formulas(panel)
        if formulas is None:
            return None
        annual_only = "preset" in recipe.options
        income = _ReweightedGrowth.of(panel, "income", formulas, annual_only)
        consumption = _ReweightedGrowth.of(panel, "consumption", formulas, annual_only)
        root_weight = None
        if "weight" in panel:
            end_columns = np.hstack([income.differences, consumption.differences]).argmax(axis=0)
            root_weight = np.sqrt(by_household(panel, panel.weight))[:, end_columns]
        return cls(income, consumption, root_weight, presence_by_wave(panel))

    def __call__(self, counts: Counts) -> tuple[Array, Array]:
        """Compute the moments on the resample that draws each household `counts` times.

        Let x be a household's product of two growth rates, and w its weight. Summing over the draws::

            moment   = sum(w x) / sum(w)
            variance = sum(w^2 (x - moment)^2) / sum(w)^2

        Returns:
            The moments, with NaN where under `MIN_COUNT` households have them, and their sampling variances.
        """
        dy, has_dy = self.income(counts)
        dc, has_dc = self.consumption(counts)
        growth = jnp.hstack([dy, dc])
        observed = jnp.hstack([has_dy, has_dc])
        root_weight = observed * (1.0 if self.root_weight is None else self.root_weight)

        def sums_of_products(columns: Array) -> Array:
            """For each pair of columns, in the order of the moments, their product summed over the draws."""
            return (columns.T @ (columns * counts[:, None]))[np.triu_indices(columns.shape[1])]

        sum_w = sums_of_products(root_weight)
        sum_wx = sums_of_products(root_weight * growth)
        if self.root_weight is None:  # then w is 0 or 1, so w^2 = w
            households = sum_w
            sum_w2 = sum_w
            sum_w2x = sum_wx
        else:
            households = sums_of_products(1.0 * observed)
            sum_w2 = sums_of_products(root_weight**2)
            sum_w2x = sums_of_products(root_weight**2 * growth)
        sum_w = jnp.where(sum_w > 0, sum_w, 1.0)
        means = sum_wx / sum_w
        sum_w2x2 = sums_of_products((root_weight * growth) ** 2)
        variances = (sum_w2x2 - 2 * means * sum_w2x + means**2 * sum_w2) / sum_w**2
        return jnp.where(households >= MIN_COUNT, means, jnp.nan), variances

    def pattern(self, counts: Counts) -> Int[Array, " facts"]:
        """Return the facts about a resample that decide which moments and parameters it has.

        They are which waves have households, and each variable's own `pattern`. If they differ from those of
        the whole sample, reweighting does not hold for that resample.
        """
        present: Bool[Array, " waves"] = counts @ self.waves > 0
        return jnp.concatenate([present, self.income.pattern(counts), self.consumption.pattern(counts)])

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of households, including the empty ones that pad the arrays, and of calendar years."""
        return np.shape(self.income.values)
