"""All that is estimated before the elasticities, and how its sampling error reaches them.

The *first stages* are the variances of raw logs, which set measurement error; the wage block; the mean levels
behind the symmetry of elasticities; human wealth; and any correction for selection. Each is an `Estimate`,
which carries every household's influence on it. A *gap* is a moment of the data less the model's.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hetinc.data.influence import Estimate, FirstStageEstimate, column_means
from hetinc.estimation.inference.two_step import FirstStageError, error_through_fields
from hetinc.models.bps.insurance import ROW_FIGURES, figures_from, row_figures
from hetinc.models.bps.model import PRODUCTS, Layout, Parameters, expected_products, moments
from hetinc.models.bps.state import Shares
from hetinc.models.bps.wages import FIELDS, WageBlock
from hetinc.runtime.programs import brief_program

_STEP = 1e-7  # of a finite difference in a row's share


@dataclass(frozen=True, eq=False)
class Measured:
    """The first stages that set fields of `Parameters`.

    Attributes:
        assumed: parameters with the user's assumptions, and with the measured `log_variances`.
        wages: the wage block.
        log_variances, levels: from `wages.log_variances` and `state.typical_levels`.
        consumption_error: `v_mu_c`, if that is measured beforehand as in the paper.
    """

    assumed: Parameters
    wages: WageBlock
    log_variances: Estimate
    levels: Estimate
    consumption_error: Estimate | None

    @cached_property
    def stage(self) -> FirstStageEstimate:
        """All of them in one estimate, in which the wage block inherits the error of `log_variances`."""

        def error_part(variances: np.ndarray) -> np.ndarray:
            return self.wages.error_part(replace(self.assumed, log_variances=variances.reshape(2, 3, -1)))

        shocks = self.wages.estimate(self.assumed)
        shocks = shocks.resting_on(self.log_variances, -self.log_variances.derivative_of(error_part))
        parts = [shocks, self.log_variances, self.levels]
        if self.consumption_error is not None:
            parts.append(self.consumption_error)
        return FirstStageEstimate(Estimate.stacked(parts), self._fields)

    def fields_at(self, error_scale: float) -> dict[str, Any]:
        """The fields that the first stages would set if measurement error had this scale."""
        change = (1 - error_scale / self.assumed.error_scale) * self.wages.error_part(self.assumed)
        values = self.stage.estimate.values
        return self._fields(values + np.pad(change, (0, len(values) - len(change))))

    def _fields(self, values: np.ndarray) -> dict[str, Any]:
        size = len(self.log_variances.values)  # which is also that of the wage block: six for each age group
        shocks, variances, levels, consumption_error = np.split(values, [size, 2 * size, 2 * size + 4])
        consumption, earnings, spouse_earnings, kept_at_margin = levels
        fields = dict(zip(FIELDS, shocks.reshape(len(FIELDS), -1), strict=True))
        fields["log_variances"] = variances.reshape(2, 3, -1)
        fields["consumption_ratio"] = np.asarray(consumption / (kept_at_margin * earnings))
        fields["earnings_ratio"] = np.asarray(earnings / spouse_earnings)
        if len(consumption_error):
            fields["v_mu_c"] = consumption_error.reshape(())
        return fields


@dataclass(frozen=True, eq=False)
class Propagation:
    """From the estimated parameters to the sampling error of the gaps and of the derived figures.

    Attributes:
        measured, shares: the first stages.
        layout: the rows that enter the moments, and then padding.
        used: the panel's row for each of those that is not padding.
        products: the data's `PRODUCTS` in each of the panel's rows, or NaN where they do not count.
    """

    measured: Measured
    shares: Shares
    layout: Layout
    used: Int[np.ndarray, " used"]
    products: Float[np.ndarray, "31 rows"]

    def __call__(self, parameters: Parameters) -> FirstStageError:
        layout = jax.device_put(self.layout)  # once, for all the finite differences

        def figures(means: np.ndarray, p: Parameters) -> dict[str, Any]:
            return figures_from(p, means[len(PRODUCTS) :], layout.groups)

        def outputs_from(means: np.ndarray, p: Parameters) -> np.ndarray:
            return np.r_[means[: len(PRODUCTS)], np.array(list(figures(means, p).values()))]

        def outputs(p: Parameters) -> np.ndarray:
            return outputs_from(np.asarray(_mean_terms(p, layout)), p)

        means = self._means(parameters)
        direct = means.mapped(means.derivative_of(lambda values: outputs_from(values, parameters)))
        direct = replace(direct, values=outputs_from(means.values, parameters))
        names = list(figures(means.values, parameters))
        return error_through_fields(parameters, self.measured.stage, outputs, direct, names)

    def _means(self, parameters: Parameters) -> Estimate:
        """The gaps and the means of `row_figures`, with all their error but that of the fields."""
        layout = self.layout
        unpadded = np.s_[:, : len(self.used)]
        terms = np.asarray(_terms(parameters, layout))
        weights = np.column_stack([*layout.weights, *[layout.average] * len(ROW_FIGURES)]).T[unpadded]

        # Another sample would have other rows, and so other products and other states.
        wages = self.measured.wages
        columns = np.full((len(weights), len(wages.rows.weight)), np.nan)
        columns[:, self.used] = np.where(weights > 0, terms[unpadded], np.nan)
        columns[: len(PRODUCTS)] += self.products
        means = column_means(wages.rows, columns.T)

        def in_means(products: np.ndarray) -> np.ndarray:
            in_gaps = np.einsum("ij,ij->i", products[:, self.used], weights[: len(PRODUCTS)])
            return np.pad(in_gaps, (0, len(ROW_FIGURES)))

        means = wages.growth.with_selection_error(means, PRODUCTS, in_means)
        if self.shares.estimate is None:
            return means

        # A row's terms depend on its own shares alone, so one difference gives the derivatives of all rows.
        derivative = np.zeros((len(weights), len(self.shares.estimate.values)))
        for name, slopes in self.shares.slopes.items():
            state = layout.state._replace(**{name: getattr(layout.state, name) + _STEP})
            change = np.asarray(_terms(parameters, replace(layout, state=state))) - terms
            derivative += (weights * change[unpadded] / _STEP) @ slopes[self.used]
        return means.resting_on(self.shares.estimate, derivative)


@brief_program
def _terms(p: Parameters, layout: Layout) -> Float[Array, "55 rows"]:
    """What each row adds to the gaps, apart from its data, and to the means of `row_figures`."""
    return jnp.r_[-expected_products(p, layout), row_figures(p, layout)]


@brief_program
def _mean_terms(p: Parameters, layout: Layout) -> Float[Array, " 55"]:
    """The weighted means of `_terms`, in a fraction of the time."""
    return jnp.r_[-moments(p, layout), row_figures(p, layout) @ layout.average]
