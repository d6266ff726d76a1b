"""HSV as a Gaussian quasi-likelihood, which `fit` maximises with `method="likelihood"`.

Minimum distance uses covariances within a wave and of growth between successive waves. The likelihood uses
the covariance of a person's log wage, hours and consumption across all pairs of waves. This module gives that
matrix for each cohort, and the estimation package does the rest.

The log wage is `alpha + kappa + theta`. `alpha` is an uninsurable random walk and `kappa` an insurable one,
whose shocks have the variances `v_omega` and `v_eta`. `theta` is an insurable transitory shock. `phi` and
`zeta` are the fixed and the transitory distaste for work. These and the measurement errors are the "sources"
of variation, and `IID_SOURCES` are `zeta` and the errors. `solve` gives the coefficient of each source in
each log variable, with `epsilon` for `kappa + theta`. `in_year` looks up a parameter that may vary by year.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hetinc.data.histories import Histories, Window, entry_years
from hetinc.data.panel import Panel
from hetinc.estimation.objectives.gaussian import LEAST_VARIANCE, GaussianForm
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.quasi_likelihood import GaussianProblem
from hetinc.messages import Message
from hetinc.models.hsv.data import Cells
from hetinc.models.hsv.equilibrium import in_year, random_walk_variance
from hetinc.models.hsv.model import IID_SOURCES, Parameters, solve

_MAX_SHARE_DUE_TO_MEANS = 0.02  # of a variable's mean square; means by year or age above it get a warning
_SURVEY_ROWS = Message(
    "hsv-survey-in-likelihood",
    "Each row of the survey counts as a history of one wave, with its wage and hours if it has them.",
)


class HSVCovariance(GaussianForm):
    """The covariance matrix that the model implies for one person's history.

    A history stacks the log wage in every wave, then log hours, and then any log consumption. Each of its
    entries is called a cell. A `Window` gives the cohort's year of entry and the years of its waves.

    Attributes:
        first_year: the calendar year of the first entry in the parameters' yearly arrays.
        variables: 2 for wages and hours, or 3 with consumption.
    """

    first_year: Int[ArrayLike, ""]
    variables: int = eqx.field(static=True)

    def covariance(self, parameters: Parameters, window: Window) -> Float[Array, "cells cells"]:
        """Compute the covariance matrix of a history.

        If b[k, x] is the response of variable x to the source of variation k, then::

            cov(x in wave t, z in wave s) = sum over k of b[k, x] b[k, z] cov(k in wave t, k in wave s)

        The covariance of `phi` with `alpha` adds one more term, which is the same for all pairs of waves.
        """
        responses = self._responses(parameters)
        autocovariances = self._autocovariances(parameters, window)
        loadings = {source: jnp.outer(responses[source], responses[source]) for source in autocovariances}
        phi_by_alpha = jnp.outer(responses["phi"], responses["alpha"])
        loadings["phi_alpha"] = phi_by_alpha + phi_by_alpha.T
        autocovariances["phi_alpha"] = jnp.full_like(autocovariances["phi"], parameters.v_phi_alpha)

        stacked_loadings = jnp.stack([*loadings.values()])
        stacked_autocovariances = jnp.stack([*autocovariances.values()])
        blocks = jnp.einsum("kxz,kts->xtzs", stacked_loadings, stacked_autocovariances)
        return blocks.reshape(self.variables * blocks.shape[1], -1)

    def parts(self, parameters: Parameters, window: Window) -> dict[str, Float[Array, "waves cells"]]:
        """Compute the covariance of each component of the log wage, in each wave, with the history.

        `hetinc.smooth` uses these to estimate each person's components: `"permanent"` is `alpha + kappa`,
        `"transitory"` is `theta`, and `"uninsurable"` is `alpha`.
        """
        responses = self._responses(parameters)
        autocovariances = self._autocovariances(parameters, window)
        alpha = jnp.kron(responses["alpha"], autocovariances["alpha"])
        kappa = jnp.kron(responses["kappa"], autocovariances["kappa"])
        theta = jnp.kron(responses["theta"], autocovariances["theta"])
        # alpha is also correlated with hours and consumption through the fixed taste phi.
        alpha += parameters.v_phi_alpha * jnp.kron(responses["phi"], jnp.ones_like(autocovariances["phi"]))
        return {"permanent": alpha + kappa, "transitory": theta, "uninsurable": alpha}

    def ma_order(self, parameters: Parameters) -> int:
        """Return the order of the transitory shock's moving average, which is 0: `theta` lasts one year."""
        return 0

    def ma_derivative(self, parameters: Parameters, window: Window, lag: int) -> Float[Array, "cells cells"]:
        """Compute the derivative of `covariance` in a moving-average term that the model omits.

        If the transitory wage shock were `theta[t] + m theta[t - lag]`, waves that are `lag` years apart
        would have a further covariance of m times the earlier wave's `v_theta`. This is the derivative in m
        at zero, for the score test of m = 0. `v_theta` gets a floor, or the derivative could vanish.
        """
        response = self._responses(parameters)["theta"]
        year = jnp.subtract(window.years, self.first_year)
        v_theta = jnp.maximum(parameters.v_theta, LEAST_VARIANCE)
        column_is_lag_later = year - year[:, None] == lag
        v_theta_in_row_year = in_year(v_theta, year[:, None])
        above_diagonal = column_is_lag_later * v_theta_in_row_year
        return jnp.kron(jnp.outer(response, response), above_diagonal + above_diagonal.T)

    def ma_remedy(self, parameters: Parameters, lag: int) -> str:
        """Return the advice to give if the test finds that transitory shocks last for `lag` years."""
        return f"The model has no such term: keep only waves that are more than {lag} year(s) apart."

    def other_remedies(self) -> str:
        """Return the advice to give if a specification test rejects the model for another reason."""
        return "Try variances by year, cohort_effects=True, or only every second wave."

    def _responses(self, parameters: Parameters) -> dict[str, Array]:
        """Each source's coefficients in the observed variables. `kappa` and `theta` share `epsilon`'s."""
        responses = {source: response[: self.variables] for source, response in solve(parameters).items()}
        return responses | {"kappa": responses["epsilon"], "theta": responses["epsilon"]}

    def _autocovariances(self, p: Parameters, window: Window) -> dict[str, Float[Array, "waves waves"]]:
        """Each source's covariance with itself, between every two of the cohort's waves."""
        entry = jnp.subtract(window.entry, self.first_year)
        year = jnp.subtract(window.years, self.first_year)
        age = year - entry
        identity = jnp.eye(len(year))
        # The covariance of a random walk between two waves is its variance in the earlier one.
        earlier_wave = np.minimum.outer(np.arange(len(year)), np.arange(len(year)))
        autocovariances = {
            "phi": jnp.full_like(identity, in_year(p.v_phi, entry)),
            "alpha": random_walk_variance(p.v_alpha0, p.v_omega, age, year)[earlier_wave],
            "kappa": random_walk_variance(p.v_kappa0, p.v_eta, age, year)[earlier_wave],
            "theta": identity * in_year(p.v_theta, year),
        }
        for source in IID_SOURCES:
            autocovariances[source] = identity * getattr(p, f"v_{source}")
        return autocovariances


def as_likelihood(
    problem: Problem, samples: Sequence[Panel], cells: Cells, has_consumption: bool
) -> GaussianProblem:
    """Turn the minimum-distance problem into a likelihood problem with the same parameters and reporting.

    Args:
        problem: the minimum-distance problem for these samples.
        samples: the panel and then any survey, with residual logs. A survey supplies all the consumption.
        cells: gives the age of entry and the first calendar year.
        has_consumption: whether histories include consumption besides wages and hours.
    """
    columns = ("log_wage", "log_hours", "log_consumption") if has_consumption else ("log_wage", "log_hours")
    panel = samples[0]
    panel_entry_years, panel_notes = entry_years(panel, panel["age"] - cells.entry_age)
    entries = [panel_entry_years]
    notes = list(panel_notes)
    if len(samples) > 1:
        survey = samples[1]
        survey_entry_years, _ = entry_years(survey, survey["age"] - cells.entry_age)
        entries.append(survey_entry_years)
        notes.append(_SURVEY_ROWS)
        samples = [panel.changed({"log_consumption": np.nan}), survey]

    differenced = [False] * len(columns)  # every variable enters in levels
    histories = Histories.of(samples, columns, differenced, entries)
    form = HSVCovariance(np.asarray(cells.calendar[0]), len(columns))
    likelihood = GaussianProblem.like(problem, form, histories, notes)
    return likelihood.changed(warnings=[*likelihood.reporting.warnings, *_warn_of_means(samples, columns)])


def _warn_of_means(samples: Sequence[Panel], columns: Sequence[str]) -> list[Message]:
    """One warning for each of `columns` that still has means by year or by age in any of the samples."""
    uncentred = []
    for sample in samples:
        for column in columns:
            if column in sample and column not in uncentred and _has_means_by_year_or_age(sample, column):
                uncentred.append(column)
    return [
        Message(
            "hsv-means-not-removed",
            "{column} has means by year or by age, which the likelihood takes for risk, since it does not "
            "centre its cells as minimum distance does. Remove both in the first stage.",
            column=column,
        )
        for column in uncentred
    ]


def _has_means_by_year_or_age(sample: Panel, column: str) -> bool:
    """Whether means by year, or by age, make up over 2% of the column's sum of squares, net of noise.

    With weights w, a group's mean explains (sum of w x)^2 / (sum of w) of the weighted sum of squares. If the
    true mean is zero, that numerator has the expectation of the sum of (w x)^2. Twice this is subtracted, so
    that sampling noise alone seldom gives a warning.
    """
    observed = np.isfinite(sample[column])
    values = sample[column][observed]
    weight = sample.weight[observed]
    threshold = _MAX_SHARE_DUE_TO_MEANS * weight @ values**2
    for grouping in ("year", "age"):
        _, group = np.unique(sample[grouping][observed], return_inverse=True)
        group_sums = np.bincount(group, weight * values)
        group_weights = np.bincount(group, weight)
        sampling_noise = np.bincount(group, (weight * values) ** 2)
        if np.sum((group_sums**2 - 2 * sampling_noise) / group_weights) > threshold:
            return True
    return False
