"""BPP by Gaussian quasi-likelihood, which `problem` uses for `method="likelihood"`.

The likelihood needs the covariance matrix of a household's income and consumption in every wave. This module
gets it from `model.covariance`, with the same parameters as minimum distance. A cell is one variable in one
wave, and the cells of income come before those of consumption.

Income has a permanent and a transitory part, whose shocks have the variances `v_perm` and `v_tran`, and
measurement error with the variance `v_mu_y`. `theta` holds the moving-average coefficients of the transitory
part. A `Layout` has a row for each observation, with its coefficient on the log level in each calendar year.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hetinc.data.histories import Histories, Window
from hetinc.data.panel import Panel
from hetinc.estimation.objectives.gaussian import LEAST_VARIANCE, GaussianForm
from hetinc.estimation.problems.parameters import with_fields
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.quasi_likelihood import GaussianProblem
from hetinc.models.bpp.data import GrowthMoments, Intervals
from hetinc.models.bpp.model import Layout, Parameters, covariance
from hetinc.runtime.plain import fields_of

_ROLES = ("income", "consumption")


class BPPCovariance(GaussianForm):
    """The model's covariance of a household's cells, in the form that the Gaussian likelihood takes.

    All households share the same waves and the model has no ages, so `window` only gives the number of waves.

    Attributes:
        layout: an observation of income and of consumption for every wave.
        position: for each year of the layout's calendar, the entry of a yearly parameter that applies to it.
    """

    layout: Layout
    position: Int[ArrayLike, " years"]

    def covariance(self, parameters: Parameters, window: Window) -> Float[Array, "cells cells"]:
        """Compute the covariance matrix of the cells, with yearly parameters put on the layout's calendar."""
        on_calendar = {
            name: jnp.asarray(value)[self.position]
            for name, value in fields_of(parameters).items()
            if name != "theta" and jnp.ndim(value) > 0  # theta runs over lags, not years
        }
        return covariance(with_fields(parameters, on_calendar), self.layout)

    def parts(self, parameters: Parameters, window: Window) -> dict[str, Float[Array, "waves cells"]]:
        """Compute the covariance of permanent and of transitory income with the cells, for the smoother."""
        waves = np.shape(window.years)[0]

        def income_rows_without(variance: str) -> Array:
            """The rows of income, with this variance and that of measurement error set to zero."""
            one_part_only = with_fields(parameters, {variance: 0.0, "v_mu_y": 0.0})
            return self.covariance(one_part_only, window)[:waves]

        return {"permanent": income_rows_without("v_tran"), "transitory": income_rows_without("v_perm")}

    def ma_order(self, parameters: Parameters) -> int:
        """Return the last lag at which `theta` is not zero."""
        return len(np.trim_zeros(np.atleast_1d(parameters.theta), "b"))

    def ma_derivative(self, parameters: Parameters, window: Window, lag: int) -> Float[Array, "cells cells"]:
        """Differentiate the covariance matrix in the moving-average coefficient at `lag`, to test for it.

        `v_tran` counts as at least `LEAST_VARIANCE`, since at zero the derivative would vanish.
        """
        v_tran = jnp.maximum(parameters.v_tran, LEAST_VARIANCE)

        def covariance_at(theta: Array) -> Array:
            return self.covariance(with_fields(parameters, {"theta": theta, "v_tran": v_tran}), window)

        theta = jnp.atleast_1d(parameters.theta)
        theta = jnp.pad(theta, (0, max(lag - len(theta), 0)))
        direction = jnp.zeros_like(theta).at[lag - 1].set(1.0)
        _, derivative = jax.jvp(covariance_at, (theta,), (direction,))
        return derivative

    def ma_remedy(self, parameters: Parameters, lag: int) -> str:
        """Say which option to try if transitory shocks turn out to have an effect at `lag`."""
        if lag > self.ma_order(parameters) + 1:
            return f"Try ma={lag}, and fix at 0 the lags of theta that fall between waves."
        return f"Try ma={lag}."

    def other_remedies(self) -> str:
        """Say which options to try if the model is rejected for another reason."""
        return "Try a higher ma, time_aggregation, lagged=True, or variances and breaks by year."


def as_likelihood(problem: Problem, panel: Panel, growth: GrowthMoments) -> GaussianProblem:
    """Turn the minimum distance problem into a quasi-likelihood problem with the same parameters.

    The likelihood uses every wave. One with too few households to have moments takes the parameters of the
    nearest year that has its own.

    Args:
        problem: the result of `specification.minimum_distance_problem`.
        panel: the panel from `data.prepare`.
        growth: its data moments, for the years that their growth rates cover.
    """
    in_levels = [f"dlog_{role}" not in panel for role in _ROLES]
    columns = [f"dlog_{role}" if f"dlog_{role}" in panel else f"log_{role}" for role in _ROLES]
    waves = panel.years
    first_year = waves[0] - max(np.size(problem.space.template.theta), 1)
    if not all(in_levels):  # growth in the first wave starts from an earlier year
        first_year -= max(end - start for start, end in growth.income + growth.consumption)
    calendar = np.arange(first_year, waves[-1] + 1)

    def observations(intervals: Intervals, is_level: bool) -> np.ndarray:
        """A row of the layout for each wave: its level, or its growth over the nearest interval's span."""
        levels = 1.0 * np.equal.outer(waves, calendar)
        if is_level:
            return levels
        starts, ends = np.transpose(intervals)
        nearest = np.abs(waves[:, None] - ends).argmin(axis=1)
        spans = (ends - starts)[nearest]
        return levels - np.equal.outer(waves - spans, calendar)

    income, consumption = map(observations, [growth.income, growth.consumption], in_levels)
    layout = replace(problem.inputs, income=income, consumption=consumption)
    # The yearly parameters keep the calendar of the minimum distance problem, which may be shorter than this
    # one.
    parameter_years = np.shape(problem.inputs.income)[1]
    first_parameter_year = growth.last_year - parameter_years + 1
    position = np.clip(calendar - first_parameter_year, 0, parameter_years - 1)
    histories = Histories.of([panel], columns, in_levels)
    return GaussianProblem.like(problem, BPPCovariance(layout, position), histories, [])
