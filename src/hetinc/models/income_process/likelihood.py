"""An income process as a Gaussian quasi-likelihood problem, for `fit(method="likelihood")`.

The likelihood needs the covariance matrix of a household's incomes over the waves in which it is seen. This
module builds that from `model.covariance_parts`, and the estimation package does the rest.

In year t of a working life, residual log income is::

    y[t] = alpha + beta * t + z[t] + eps[t] + theta * eps[t - 1] + u[t]
    z[t] = rho * z[t - 1] + eta[t]

Alpha and beta are a household's own level and growth rate, z is the persistent component, and u is an
optional transitory AR(1) with the variance `v_passing`. The variances of the shocks, `v_eta` and `v_eps`, may
have an entry for each year of a calendar.
"""

from typing import NamedTuple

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


class _AgePairs(NamedTuple):
    """Every pair of one cohort's ages, as the arguments of `covariance_parts` that follow the parameters."""

    entry: Int[Array, " 1"]
    cohort: int
    younger: Int[Array, "dates dates"]
    older: Int[Array, "dates dates"]


class IncomeCovariance(GaussianForm):
    """The covariance matrix of a cohort's observed incomes, as a function of the parameters.

    The methods take a `Window`, which holds the cohort's year of entry and the years of its waves.

    Attributes:
        first_year: the first year in the calendar of `v_eta` and `v_eps`.
        span: if the panel gives growth, the number of years that it spans in each year of that calendar.
            It is None if the panel gives levels.
    """

    first_year: Int[ArrayLike, ""]
    span: Int[ArrayLike, " years"] | None

    def covariance(self, parameters: Parameters, window: Window) -> Float[Array, "waves waves"]:
        """The covariance of log income, or of its growth if that is given, between every two waves."""
        parts = self.parts(parameters, window)
        return parts["permanent"] + parts["transitory"]

    def parts(self, parameters: Parameters, window: Window) -> dict[str, Float[Array, "waves waves"]]:
        """The covariance split in two, for `hetinc.smooth`. "permanent" is that of alpha + beta * t + z."""
        parts = covariance_parts(parameters, *self._age_pairs(window))
        return {
            "permanent": self._as_observed(parts.fixed + parts.persistent),
            "transitory": self._as_observed(parts.transitory),
        }

    def ma_order(self, parameters: Parameters) -> int:
        """The order of the moving average in transitory shocks: 0 if `theta` is zero, and otherwise 1."""
        return int(parameters.theta != 0)

    def ma_derivative(self, parameters: Parameters, window: Window, lag: int) -> Float[Array, "waves waves"]:
        """The derivative of `covariance` in b, at b = 0, if income had the further term b * eps[t - lag].

        `v_eps` is kept above zero. An omitted term can push its estimate to zero, where this derivative
        would vanish just when the score test needs it.
        """
        parameters = with_fields(parameters, {"v_eps": jnp.maximum(parameters.v_eps, LEAST_VARIANCE)})
        return self._as_observed(ma_derivative(parameters, *self._age_pairs(window), lag))

    def ma_remedy(self, parameters: Parameters, lag: int) -> str:
        """The advice that ends the warning that transitory shocks still have an effect at this lag."""
        if lag == 1:
            return 'Try transitory="ma1" or "passing".'
        if parameters.v_passing is None:
            return 'Try transitory="passing".'
        return "hetinc has no longer transitory part, so prefer minimum distance in levels."

    def other_remedies(self) -> str:
        """The advice that ends a warning that the process is misspecified in some other way."""
        return 'Try transitory="passing", slopes=True, eta_age, year_effects=True or free=["v_z0"].'

    def _age_pairs(self, window: Window) -> _AgePairs:
        """Pair the cohort's ages at its waves. With growth, the ages at which growth starts follow those."""
        age = jnp.subtract(window.years, window.entry)
        if self.span is not None:
            span = jnp.asarray(self.span)[jnp.subtract(window.years, self.first_year)]
            age = jnp.concatenate([age, jnp.maximum(age - span, 0)])
        return _AgePairs(
            entry=jnp.atleast_1d(jnp.subtract(window.entry, self.first_year)),
            cohort=0,
            younger=jnp.minimum(age[:, None], age),
            older=jnp.maximum(age[:, None], age),
        )

    def _as_observed(self, levels: Float[Array, "dates dates"]) -> Float[Array, "waves waves"]:
        """Turn a covariance V of levels at the ages of `_age_pairs` into that of what the panel gives.

        For levels that is V itself. For growth it is D V D', where D = [I, -I] takes end less start.
        """
        if self.span is None:
            return levels
        waves = len(levels) // 2
        difference = jnp.hstack([jnp.eye(waves), -jnp.eye(waves)])
        return difference @ levels @ difference.T


def as_likelihood(problem: Problem, data: Autocovariances, variable: str) -> GaussianProblem:
    """Turn the minimum-distance problem into the quasi-likelihood problem with the same parameters.

    Args:
        problem: the minimum-distance problem.
        data: the residuals behind its moments.
        variable: the name of what is fitted, such as `"income"`.

    Raises:
        InputError: if a household is seen over more years than a working life has.
    """
    panel = data.panel
    household = panel.household
    year = panel["year"]
    entry, notes = entry_years(panel, data.age)
    # Reported ages are noisy. Entry must be late enough that no household is seen beyond the last age.
    last_row = np.flatnonzero(np.diff(household, append=-1))
    entry = np.maximum(entry, year[last_row] - data.ages + 1)
    if (year < entry[household]).any():
        raise InputError(
            f"A household is seen over more years than {data.clock} has values. Check that column."
        )

    column = f"log_{variable}"
    span_by_year = None
    if data.span is not None and is_given_as_growth(panel, variable):
        column = f"dlog_{variable}"
        span_by_year = np.zeros(len(data.calendar), int)
        span_by_year[year - data.calendar[0]] = data.span
        starts_after_entry = year - entry[household] >= data.span
        panel = panel.changed({column: np.where(starts_after_entry, data.values, np.nan)})
    # To fit growth where the panel gives levels, the likelihood takes the differences itself.
    differenced = data.span is not None and span_by_year is None
    histories = Histories.of([panel], [column], [differenced], [entry])
    covariance = IncomeCovariance(np.asarray(data.calendar[0]), span_by_year)
    return GaussianProblem.like(problem, covariance, histories, notes)
