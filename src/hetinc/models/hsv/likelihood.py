"""HSV for the likelihood: the covariance of a person's wages, hours and consumption in every wave."""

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
from hetinc.models.hsv.data import Cells
from hetinc.models.hsv.equilibrium import accumulated, in_year
from hetinc.models.hsv.model import Parameters, solve

_COLUMNS = ("log_wage", "log_hours", "log_consumption")
_SURVEY = "Each row of the survey counts as a history of one wave, with its wage and hours if it has them."
_UNCENTRED = (
    "{} has means by year or by age, which the likelihood takes for risk, since it does not centre its cells "
    "as minimum distance does. Remove both in the first stage."
)


class HSVCovariance(GaussianForm):
    """Series start in `first_year`. There are two `variables` without consumption, and three with it."""

    first_year: Int[ArrayLike, ""]
    variables: int = eqx.field(static=True)

    def covariance(self, parameters: Parameters, window: Window) -> Float[Array, "cells cells"]:
        responses, paths = self._responses(parameters), self._paths(parameters, window)
        loadings = {source: jnp.outer(responses[source], responses[source]) for source in paths}
        cross = jnp.outer(responses["phi"], responses["alpha"])
        loadings["phi_alpha"] = cross + cross.T
        paths["phi_alpha"] = jnp.full_like(paths["phi"], parameters.v_phi_alpha)
        cells = jnp.einsum("kab,kts->atbs", *(jnp.stack([*each.values()]) for each in (loadings, paths)))
        return cells.reshape(cells.shape[0] * cells.shape[1], -1)

    def parts(self, parameters: Parameters, window: Window) -> dict[str, Float[Array, "waves cells"]]:
        responses, paths = self._responses(parameters), self._paths(parameters, window)
        alpha, kappa, theta = (jnp.kron(responses[name], paths[name]) for name in ("alpha", "kappa", "theta"))
        alpha += parameters.v_phi_alpha * jnp.kron(responses["phi"], jnp.ones_like(paths["phi"]))
        return {"permanent": alpha + kappa, "transitory": theta, "uninsurable": alpha}

    def ma_order(self, parameters: Parameters) -> int:
        return 0

    def ma_derivative(self, parameters: Parameters, window: Window, lag: int) -> Float[Array, "cells cells"]:
        """For a moving average in `theta`, the transitory shock to wages."""
        response = self._responses(parameters)["theta"]
        year = jnp.subtract(window.years, self.first_year)
        v_theta = jnp.maximum(parameters.v_theta, LEAST_VARIANCE)
        earlier_and_later = (year - year[:, None] == lag) * in_year(v_theta, year[:, None])
        return jnp.kron(jnp.outer(response, response), earlier_and_later + earlier_and_later.T)

    def ma_remedy(self, parameters: Parameters, lag: int) -> str:
        return f"The model has no such term: keep only waves that are more than {lag} year(s) apart."

    def other_remedies(self) -> str:
        return "Try variances by year, cohort_effects=True, or only every second wave."

    def _responses(self, parameters: Parameters) -> dict[str, Array]:
        responses = {source: response[: self.variables] for source, response in solve(parameters).items()}
        return responses | dict.fromkeys(["kappa", "theta"], responses["epsilon"])

    def _paths(self, p: Parameters, window: Window) -> dict[str, Float[Array, "waves waves"]]:
        """Each source's covariance between the waves."""
        entry, year = jnp.subtract(window.entry, self.first_year), jnp.subtract(window.years, self.first_year)
        earlier, same = np.minimum(*np.indices((len(year),) * 2)), jnp.eye(len(year))
        return {
            "phi": jnp.full_like(same, in_year(p.v_phi, entry)),
            "alpha": accumulated(p.v_alpha0, p.v_omega, year - entry, year)[earlier],
            "kappa": accumulated(p.v_kappa0, p.v_eta, year - entry, year)[earlier],
            "theta": same * in_year(p.v_theta, year),
            **{name: same * getattr(p, f"v_{name}") for name in ("zeta", "mu_y", "mu_h", "mu_c")},
        }


def as_likelihood(
    problem: Problem, samples: Sequence[Panel], cells: Cells, consumption: bool
) -> GaussianProblem:
    """`samples` are the panel and any survey, which then gives all the consumption."""
    entries, notes = zip(*(entry_years(s, s["age"] - cells.entry_age) for s in samples), strict=True)
    columns = _COLUMNS[: 2 + consumption]
    if len(samples) > 1:
        samples = [samples[0].changed({"log_consumption": np.nan}), samples[1]]
    histories = Histories.of(samples, columns, [False] * len(columns), entries)
    form = HSVCovariance(np.asarray(cells.calendar[0]), len(columns))
    built = GaussianProblem.like(problem, form, histories, [*notes[0], *[_SURVEY] * (len(samples) > 1)])
    uncentred = dict.fromkeys(c for s in samples for c in columns if c in s and _has_means(s, c))
    return built.changed(warnings=[*built.reporting.warnings, *map(_UNCENTRED.format, uncentred)])


def _has_means(sample: Panel, column: str) -> bool:
    """Whether means by year or by age make up over 2% of its mean square, beyond what chance gives."""
    seen = np.isfinite(sample[column])
    values, weight = sample[column][seen], sample.weight[seen]
    for by in ("year", "age"):
        group = np.unique(sample[by][seen], return_inverse=True)[1]
        sums, totals = np.bincount(group, weight * values), np.bincount(group, weight)
        chance = np.bincount(group, (weight * values) ** 2)
        if np.sum((sums**2 - 2 * chance) / totals) > 0.02 * weight @ values**2:
            return True
    return False
