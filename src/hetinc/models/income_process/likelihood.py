"""An income process for the likelihood: the covariance of a household's income in every wave."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hetinc.data.histories import Histories, Window, entry_years
from hetinc.errors import InputError
from hetinc.estimation.objectives.gaussian import LEAST_VARIANCE, GaussianForm
from hetinc.estimation.problems.parameters import with_fields
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.quasi_likelihood import GaussianProblem
from hetinc.models.income_process.data import Autocovariances, is_given_as_growth
from hetinc.models.income_process.model import Parameters, covariance_parts, ma_derivative


class IncomeCovariance(GaussianForm):
    """The calendar starts in `first_year`. If the panel gives growth, `span` has that of each year."""

    first_year: Int[ArrayLike, ""]
    span: Int[ArrayLike, " years"] | None

    def covariance(self, parameters: Parameters, window: Window) -> Float[Array, "waves waves"]:
        parts = self.parts(parameters, window)
        return parts["permanent"] + parts["transitory"]

    def parts(self, parameters: Parameters, window: Window) -> dict[str, Float[Array, "waves waves"]]:
        parts = covariance_parts(parameters, *self._pairs(window))
        return {
            "permanent": self._as_observed(parts["fixed"] + parts["persistent"]),
            "transitory": self._as_observed(parts["transitory"]),
        }

    def ma_order(self, parameters: Parameters) -> int:
        return int(parameters.theta != 0)

    def ma_derivative(self, parameters: Parameters, window: Window, lag: int) -> Float[Array, "waves waves"]:
        parameters = with_fields(parameters, {"v_eps": jnp.maximum(parameters.v_eps, LEAST_VARIANCE)})
        return self._as_observed(ma_derivative(parameters, *self._pairs(window), lag))

    def ma_remedy(self, parameters: Parameters, lag: int) -> str:
        if lag == 1:
            return 'Try transitory="ma1" or "passing".'
        if parameters.v_passing is None:
            return 'Try transitory="passing".'
        return "hetinc has no longer transitory part, so prefer minimum distance in levels."

    def other_remedies(self) -> str:
        return 'Try transitory="passing", slopes=True, eta_age, year_effects=True or free=["v_z0"].'

    def _pairs(self, window: Window) -> tuple[Array, int, Array, Array]:
        """The cohort and each pair of ages, as `covariance_parts` takes them. Growth adds its first years."""
        age = jnp.subtract(window.years, window.entry)
        if self.span is not None:
            span = jnp.asarray(self.span)[jnp.subtract(window.years, self.first_year)]
            age = jnp.concatenate([age, jnp.maximum(age - span, 0)])
        entry = jnp.atleast_1d(jnp.subtract(window.entry, self.first_year))
        return entry, 0, jnp.minimum(age[:, None], age), jnp.maximum(age[:, None], age)

    def _as_observed(self, levels: Array) -> Float[Array, "waves waves"]:
        if self.span is None:
            return levels
        waves = len(levels) // 2
        growth = jnp.hstack([jnp.eye(waves), -jnp.eye(waves)])
        return growth @ levels @ growth.T


def as_likelihood(problem: Problem, data: Autocovariances, name: str) -> GaussianProblem:
    panel, household, year = data.panel, data.panel.household, data.panel["year"]
    entry, notes = entry_years(panel, data.age)
    last = year[np.flatnonzero(np.diff(household, append=-1))]
    entry = np.maximum(entry, last - data.ages + 1)
    if (year < entry[household]).any():
        raise InputError(
            f"A household is seen over more years than {data.clock} has values. Check that column."
        )
    column, span = f"log_{name}", None
    if data.span is not None and is_given_as_growth(panel, name):
        column, span = f"dlog_{name}", np.zeros(len(data.calendar), int)
        span[year - data.calendar[0]] = data.span
        panel = panel.changed({column: np.where(year - entry[household] >= data.span, data.values, np.nan)})
    differenced = data.span is not None and span is None
    histories = Histories.of([panel], [column], [differenced], [entry])
    return GaussianProblem.like(
        problem, IncomeCovariance(np.asarray(data.calendar[0]), span), histories, notes
    )
