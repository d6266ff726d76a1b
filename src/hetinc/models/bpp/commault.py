"""Commault (2022): the response to transitory shocks, when consumption need not be a random walk.

With MA(k) transitory income, the only shock that dy[t+k+1] shares with dy[t] or dc[t] is eps[t], so

    psi = cov(dc[t], dy[t+k+1]) / cov(dy[t], dy[t+k+1])
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Array, Float, ScalarLike

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import MIN_COUNT, Moments, clustered_means
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.settings import Reporting
from hetinc.estimation.result import Result
from hetinc.models.bpp import model
from hetinc.models.bpp.changes import changes, shifted, yearly_weights
from hetinc.models.bpp.plausible import PLAUSIBLE
from hetinc.numerics.sizes import require_size
from hetinc.runtime.plain import fields_of


class Parameters(model.Parameters):
    """Those of a loaded fit: `psi` and cov(dy[t], dy[t+k+1]). What the method does not estimate is NaN."""

    cov_instrument: ScalarLike = np.nan

    @classmethod
    def unknown(cls) -> "Parameters":
        """With every field NaN."""
        return cls(**dict.fromkeys(fields_of(cls()), np.array(np.nan)))


def measure(panel: Panel, ma: int | None) -> tuple[Moments, int]:
    """The two covariances, uncentred and over the rows that have all three terms, and the `ma` used."""
    spacing = int(np.bincount(np.diff(panel.years), minlength=2)[1:].argmax()) + 1
    ma = int(spacing == 1) if ma is None else ma
    require_size("ma", ma, 0, 6)
    dy, dc = (changes(panel, role, spacing) for role in ("income", "consumption"))
    instrument = shifted(dy, -(ma + 1) * spacing)
    household, year = np.nonzero(np.isfinite(dy + dc + instrument))
    if len(np.unique(household)) < MIN_COUNT:
        raise InputError(
            f"Commault's method needs {MIN_COUNT} households or more with growth in income and consumption, "
            f"and in income {ma + 1} wave(s) later."
        )
    products = np.c_[dc[household, year], dy[household, year]] * instrument[household, year, None]
    weight = yearly_weights(panel)[household, year, None]
    labels = pd.DataFrame({"moment": [f"cov({name}[t], dy[t+{ma + 1}])" for name in ("dc", "dy")]})
    return clustered_means(labels, lambda rows: (np.arange(2), products[rows], weight[rows]), household), ma


def moments(parameters: Mapping[str, Array], _: None) -> Float[Array, "2"]:
    return jnp.array([parameters["psi"], 1.0]) * parameters["cov_instrument"]


def problem(measured: Moments, ma: int) -> Problem:
    parameters = [Parameter("psi", 0.1, weak_above=0.3), Parameter("cov_instrument", measured.values[1])]
    note = f"Transitory income is MA({ma}). cov_instrument is cov(dy[t], dy[t+{ma + 1}])."
    headline = {"psi": "the share of a transitory shock that reaches consumption within the year"}
    return Problem(
        moments,
        ParameterSpace(parameters),
        measured,
        model="bpp",
        reporting=Reporting(plausible=PLAUSIBLE, headline=headline, review=_review, notes=[note]),
    )


def _review(result: Result) -> Result:
    """The first stage's F, and the Anderson-Rubin interval, which holds however weak the instrument is."""
    values, covariance = result.problem.moments.values, result.problem.moments.covariance
    strength = values[1] ** 2 / covariance[1, 1]
    form = np.outer(values, values) - scipy.special.ndtri(0.975) ** 2 * covariance
    bounded = form[1, 1] > 0
    lower, upper = (
        np.sort(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]).real) if bounded else (-np.inf, np.inf)
    )
    table = pd.DataFrame(
        {"first_stage_F": strength, "lower": lower, "upper": upper}, pd.Index(["psi"], name="name")
    )
    warning = (
        f"Commault's instrument, income growth some years on, is often weak; its first-stage F is "
        f"{strength:.1f} here. Prefer the Anderson-Rubin 95% interval for psi, which allows for that: "
        + (f"{lower:.3f} to {upper:.3f}." if bounded else "it is unbounded.")
    )
    return result.adding(warnings=[warning], tables={"Anderson-Rubin interval": table})
