"""Trends over time, and how far the choice between year and cohort effects moves the estimates.

Year is cohort plus experience, so the two kinds of effects differ in where they put a linear trend over time.
Year effects remove it. Cohort effects count it as growth with experience, which tilts the profile.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse
import scipy.special
from jaxtyping import Float

from hetinc.data.influence import Estimate
from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.result import Result, moment_optimum
from hetinc.models.kaplan.data import DataMoments, all_profiles, covariance_across_samples, title
from hetinc.models.kaplan.parameters import OBSERVED_YEARS, TIME_ENDOWMENT
from hetinc.models.kaplan.profiles import Effects, Profile

TRENDS, SHIFTS = "trends over time", "shifts under the other effects"  # the titles of two tables
_LEVEL = 0.03  # of the test that no profile has a trend, shared equally among the profiles
_LEVELS = np.arange(OBSERVED_YEARS)


@dataclass(frozen=True, eq=False)
class Trends:
    """By how much a year each named profile is steeper under cohort effects than under year effects."""

    names: tuple[str, ...]
    values: Float[np.ndarray, " profiles"]
    covariance: Float[np.ndarray, "profiles profiles"]

    @property
    def std_errors(self) -> Float[np.ndarray, " profiles"]:
        return np.sqrt(np.diag(self.covariance))

    @property
    def significant(self) -> np.ndarray:
        """Which trends are not zero, with Bonferroni's correction for their number."""
        critical = scipy.special.ndtri(1 - _LEVEL / (2 * len(self.names)))
        return np.abs(self.values) > critical * self.std_errors

    def to_frame(self) -> pd.DataFrame:
        index = pd.Index([title(name) for name in self.names], name="moment")
        return pd.DataFrame({"trend a year": self.values, "std_error": self.std_errors}, index)


def time_trends(samples: dict[str, Panel], moments: tuple[str, ...]) -> Trends | None:
    """The trends in these moments and in mean wages, under the default controls. This needs no fit.

    Returns:
        None if the data allow only one kind of effects, as a single year or a single cohort does.
    """
    try:
        by_year = all_profiles(samples, "year", None, TIME_ENDOWMENT)
        by_cohort = all_profiles(samples, "cohort", None, TIME_ENDOWMENT)
    except InputError:
        return None
    names = (*moments, "mean_w")
    tilts = [_tilt(by_cohort[name], by_year[name]) for name in names]
    values = np.concatenate([tilt.values for tilt in tilts])
    return Trends(names, values, covariance_across_samples(samples, names, tilts))


def _tilt(first: Profile, second: Profile) -> Estimate:
    """The slope in experience of one profile less another, by least squares weighted by the counts."""
    weights = first.counts * (first.seen & second.seen)
    centred = _LEVELS - np.average(_LEVELS, weights=weights)
    slope = (weights * centred / (weights @ centred**2))[None]
    ahead = first.estimate.mapped(slope)
    behind = second.estimate.mapped(slope)
    return Estimate(
        values=ahead.values - behind.values,
        scores=scipy.sparse.hstack([ahead.scores, behind.scores], format="csr"),
        loadings=np.r_[ahead.loadings, -behind.loadings],
    )


def with_trends(result: Result, measured: DataMoments, effects: Effects, wage_tilt: np.ndarray) -> Result:
    """Add the trends and the shifts that they cause, and a warning if they decide a headline figure.

    That takes a significant trend, and a shift larger than the figure's standard error.

    Args:
        wage_tilt: the derivative of the model's matched moments in the slope of the wage profile.
    """
    if effects == "raw" or (trends := time_trends(measured.samples, result.problem.inputs.moments)) is None:
        return result
    result = result.adding(tables={TRENDS: trends.to_frame()})
    names = [name for name in result.headline if np.isfinite(result.std_errors[name])]
    if not (result.converged and names):
        return result

    # A tilt of the matched profiles moves the data, and one of wages moves the model.
    gaps = np.c_[_tilted_moments(measured, trends.names[:-1]), -wage_tilt]
    optimum = moment_optimum(result)
    gradients = result._gradients[[list(result.estimates).index(name) for name in names]]
    responses = gradients @ optimum.sensitivity @ (gaps * optimum.problem.moments.used[:, None])
    if effects == "cohort":  # year effects would take the trends out
        responses = -responses
    errors = np.sqrt(np.diag(responses @ trends.covariance @ responses.T))
    shifts = pd.DataFrame(
        {"shift": responses @ trends.values, "std_error": errors}, pd.Index(names, name="name")
    )
    large = shifts["shift"].abs() > pd.Series(result.std_errors)[names]
    shifts["decisive"] = large & trends.significant.any()
    result = result.adding(tables={SHIFTS: shifts})
    if not shifts["decisive"].any():
        return result
    return result.adding(warnings=[_warning(trends, shifts["shift"][shifts["decisive"]], effects)])


def _tilted_moments(measured: DataMoments, moments: tuple[str, ...]) -> Float[np.ndarray, "moments profiles"]:
    """How the stacked moments change as each profile in turn gets steeper by one."""
    columns = []
    for name in moments:
        profile = measured.profiles[name]
        # A profile turns about the sample's mean. The calibration restores the plain mean of hours.
        weights = profile.seen if name == "mean_h" else profile.counts * profile.seen
        columns.append(_LEVELS[:, None] - np.average(_LEVELS, weights=weights))
    return scipy.linalg.block_diag(*columns)


def _warning(trends: Trends, shifts: pd.Series, effects: Effects) -> str:
    other = "cohort" if effects == "year" else "year"
    found = trends.to_frame()["trend a year"][trends.significant]
    listed = "; ".join(f"{moment} {trend:+.4f} a year" for moment, trend in found.items())
    moves = " and ".join(f"{name} by {shift:+.2g}" for name, shift in shifts.items())
    return (
        f"Trends over time ({listed}) make the choice of effects matter. Year effects remove a trend, and "
        f"cohort effects count it as growth with experience. To first order, effects='{other}' would move "
        f"{moves}. The data cannot tell which is right, so report both."
    )
