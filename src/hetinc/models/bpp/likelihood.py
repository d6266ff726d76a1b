"""BPP for the likelihood: the covariance of a household's income and consumption in every wave."""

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
from hetinc.models.bpp.data import Growth
from hetinc.models.bpp.model import Layout, Parameters, covariance
from hetinc.runtime.plain import fields_of

_ROLES = ("income", "consumption")


class BPPCovariance(GaussianForm):
    """`layout` covers every wave. `position` puts each year of its calendar on that of the parameters."""

    layout: Layout
    position: Int[ArrayLike, " years"]

    def covariance(self, parameters: Parameters, window: Window) -> Float[Array, "cells cells"]:
        yearly = {name: value for name, value in fields_of(parameters).items() if name != "theta"}
        moved = {name: jnp.asarray(value)[self.position] for name, value in yearly.items() if jnp.ndim(value)}
        return covariance(with_fields(parameters, moved), self.layout)

    def parts(self, parameters: Parameters, window: Window) -> dict[str, Float[Array, "waves cells"]]:
        def without(other: str) -> Array:
            alone = with_fields(parameters, {other: 0.0, "v_mu_y": 0.0})
            return self.covariance(alone, window)[: np.shape(window.years)[0]]

        return {"permanent": without("v_tran"), "transitory": without("v_perm")}

    def ma_order(self, parameters: Parameters) -> int:
        return len(np.trim_zeros(np.atleast_1d(parameters.theta), "b"))

    def ma_derivative(self, parameters: Parameters, window: Window, lag: int) -> Float[Array, "cells cells"]:
        def covariance_at(theta: Array) -> Array:
            return self.covariance(with_fields(parameters, {"theta": theta, "v_tran": v_tran}), window)

        v_tran = jnp.maximum(parameters.v_tran, LEAST_VARIANCE)
        theta = jnp.atleast_1d(parameters.theta)
        theta = jnp.pad(theta, (0, max(lag - len(theta), 0)))
        return jax.jvp(covariance_at, (theta,), (jnp.zeros_like(theta).at[lag - 1].set(1.0),))[1]

    def ma_remedy(self, parameters: Parameters, lag: int) -> str:
        if lag > self.ma_order(parameters) + 1:
            return f"Try ma={lag}, and fix at 0 the lags of theta that fall between waves."
        return f"Try ma={lag}."

    def other_remedies(self) -> str:
        return "Try a higher ma, time_aggregation, lagged=True, or variances and breaks by year."


def as_likelihood(problem: Problem, panel: Panel, growth: Growth) -> GaussianProblem:
    """Years too thin for moments count too, with the parameters of the nearest year that has its own."""
    levels = [f"dlog_{role}" not in panel for role in _ROLES]
    columns = [f"{'log' if level else 'dlog'}_{role}" for role, level in zip(_ROLES, levels, strict=True)]
    waves, lags = panel.years, max(np.size(problem.space.template.theta), 1)
    longest = max(end - start for start, end in growth.income + growth.consumption)
    calendar = np.arange(waves[0] - lags - longest * (not all(levels)), waves[-1] + 1)

    def rows(role: str, level: bool) -> np.ndarray:
        starts, ends = np.transpose(getattr(growth, role))
        spans = (ends - starts)[np.abs(waves[:, None] - ends).argmin(axis=1)]
        return np.equal.outer(waves, calendar) - np.equal.outer(waves - spans, calendar) * (1.0 - level)

    income, consumption = map(rows, _ROLES, levels)
    years = np.shape(problem.inputs.income)[1]
    last = max(end for _, end in growth.income + growth.consumption)
    form = BPPCovariance(
        replace(problem.inputs, income=income, consumption=consumption),
        np.clip(calendar - last + years - 1, 0, years - 1),
    )
    return GaussianProblem.like(problem, form, Histories.of([panel], columns, levels), [])
