"""The estimator of Commault (2022), which `problem` uses for `method="commault"`.

It gives the response of consumption to transitory shocks without assuming that consumption is a random walk.
Let dy and dc be the growth of residual log income and consumption. If transitory income is MA(k), the only
shock that dy[t+k+1] shares with dy[t] or dc[t] is this year's transitory one. It is thus an instrument::

    psi = cov(dc[t], dy[t+k+1]) / cov(dy[t], dy[t+k+1])

Here psi is that response: the share of a transitory income shock that passes through to consumption.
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
from hetinc.messages import Message
from hetinc.models.bpp import model
from hetinc.models.bpp.fixed_spans import growth_over, lag, yearly_weights
from hetinc.models.bpp.plausible import PLAUSIBLE, WEAK_STD_ERROR
from hetinc.numerics.sizes import require_size
from hetinc.runtime.plain import fields_of


class Parameters(model.Parameters):
    """The parameters of a saved fit by Commault's method, once loaded. Those it does not estimate are NaN.

    Attributes:
        cov_instrument: cov(dy[t], dy[t+k+1]), the covariance of income growth with its instrument.
    """

    cov_instrument: ScalarLike = np.nan

    @classmethod
    def unknown(cls) -> "Parameters":
        """Return parameters that are all NaN, for `hetinc.load` to fill in with the estimated ones."""
        return cls(**dict.fromkeys(fields_of(cls()), np.array(np.nan)))


def measure(panel: Panel, ma: int | None) -> tuple[Moments, int]:
    """Measure cov(dc[t], dy[t+k+1]) and cov(dy[t], dy[t+k+1]), where t counts waves.

    Both are uncentred, and pooled over the household-years that have all three growth rates. A wave is the
    commonest gap between the panel's years.

    Args:
        panel: a panel from `data.prepare`.
        ma: k, the moving-average order of transitory income. None means 1 for annual waves, and otherwise 0.

    Returns:
        The two moments, and the k that was used.
    """
    gap_counts = np.bincount(np.diff(panel.years), minlength=2)
    spacing = int(gap_counts[1:].argmax()) + 1
    if ma is None:
        ma = 1 if spacing == 1 else 0
    require_size("ma", ma, 0, model.MAX_MA_ORDER)
    dy = growth_over(panel, "income", spacing)
    dc = growth_over(panel, "consumption", spacing)
    instrument = lag(dy, -(ma + 1) * spacing)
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
    """Return the model's two covariances with the instrument: `psi * cov_instrument` and `cov_instrument`."""
    return jnp.array([parameters["psi"], 1.0]) * parameters["cov_instrument"]


def problem(data_moments: Moments, ma: int) -> Problem:
    """Build the exactly identified GMM problem for the two moments and the order `ma` that `measure` gave."""
    parameters = [
        Parameter("psi", 0.1, weak_above=WEAK_STD_ERROR),
        Parameter("cov_instrument", data_moments.values[1]),
    ]
    note = Message(
        "bpp-commault-instrument",
        "Transitory income is MA({ma}). cov_instrument is cov(dy[t], dy[t+{lead}]).",
        ma=ma,
        lead=ma + 1,
    )
    headline = {"psi": "the share of a transitory shock that reaches consumption within the year"}
    return Problem(
        moments,
        ParameterSpace(parameters),
        data_moments,
        model="bpp",
        reporting=Reporting(plausible=PLAUSIBLE, headline=headline, review=_postestimation, notes=[note]),
    )


def _postestimation(result: Result) -> Result:
    """Add the first-stage F and the Anderson-Rubin 95% interval, which holds however weak the instrument is.

    With the two moments m and their covariance V, the interval holds each psi at which m[0] - psi m[1] is
    within z = 1.96 standard errors of zero. With Q = m m' - z^2 V, that is::

        Q[1, 1] psi^2 - 2 Q[0, 1] psi + Q[0, 0] <= 0

    The set is bounded only if Q[1, 1] > 0, that is, if F exceeds z^2.
    """
    values = result.problem.moments.values
    covariance = result.problem.moments.covariance
    first_stage_f = values[1] ** 2 / covariance[1, 1]
    z = scipy.special.ndtri(0.975)
    q = np.outer(values, values) - z**2 * covariance
    if q[1, 1] > 0:
        lower, upper = np.sort(np.roots([q[1, 1], -2 * q[0, 1], q[0, 0]]).real)
        warning = Message(
            "bpp-weak-instrument",
            "Commault's instrument, income growth some years on, is often weak; its first-stage F is "
            "{first_stage_f:.1f} here. Prefer the Anderson-Rubin 95% interval for psi, which allows for "
            "that: {lower:.3f} to {upper:.3f}.",
            first_stage_f=first_stage_f,
            lower=lower,
            upper=upper,
        )
    else:
        lower = -np.inf
        upper = np.inf
        warning = Message(
            "bpp-unbounded-interval",
            "Commault's instrument, income growth some years on, is often weak; its first-stage F is "
            "{first_stage_f:.1f} here. Prefer the Anderson-Rubin 95% interval for psi, which allows for "
            "that: it is unbounded.",
            first_stage_f=first_stage_f,
        )
    table = pd.DataFrame(
        {"first_stage_F": first_stage_f, "lower": lower, "upper": upper}, pd.Index(["psi"], name="name")
    )
    return result.adding(warnings=[warning], tables={"Anderson-Rubin interval": table})
