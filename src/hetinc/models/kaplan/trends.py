"""Measure trends over time, and how far the choice between year and cohort effects moves the estimates.

Year is cohort plus experience, so the two kinds of effects differ in where they put a linear trend over time.
Year effects remove it. Cohort effects count it as growth with experience, which makes the profile steeper.
`postestimation` calls `with_trends` after every fit.

A *profile* is one moment, such as the variance of log hours, at each year of experience. A *shift* is the
change in a parameter's estimate, to first order, if the fit removed the other kind of effects.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse
import scipy.special
from jaxtyping import Bool, Float

from hetinc.data.influence import Estimate
from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.result import Result, moment_optimum
from hetinc.messages import Message
from hetinc.models.kaplan.data import DataMoments, all_profiles, covariance_across_samples, moment_title
from hetinc.models.kaplan.parameters import OBSERVED_YEARS, TIME_ENDOWMENT
from hetinc.models.kaplan.profiles import Effects, Profile

TRENDS_TABLE = "trends over time"
SHIFTS_TABLE = "shifts under the other effects"
_SIGNIFICANCE_LEVEL = 0.03  # of the test that no profile has a trend, shared equally among the profiles
_PERIODS = np.arange(OBSERVED_YEARS)


@dataclass(frozen=True, eq=False)
class Trends:
    """The linear trend over time in each of some profiles.

    Attributes:
        names: the profiles. The last is `"mean_w"`, for mean log wages.
        values: by how much a year each is steeper under cohort effects than under year effects.
        covariance: of those values, clustered by household.
    """

    names: tuple[str, ...]
    values: Float[np.ndarray, " profiles"]
    covariance: Float[np.ndarray, "profiles profiles"]

    @property
    def std_errors(self) -> Float[np.ndarray, " profiles"]:
        """The standard error of each trend."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def significant(self) -> Bool[np.ndarray, " profiles"]:
        """Whether each trend differs from zero in a two-sided test, with Bonferroni's correction."""
        critical_value = scipy.special.ndtri(1 - _SIGNIFICANCE_LEVEL / (2 * len(self.names)))
        return np.abs(self.values) > critical_value * self.std_errors

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the trends and their standard errors, with a row for each profile."""
        index = pd.Index([moment_title(name) for name in self.names], name="moment")
        return pd.DataFrame({"trend a year": self.values, "std_error": self.std_errors}, index)


def time_trends(samples: dict[str, Panel], moments: tuple[str, ...]) -> Trends | None:
    """Estimate the trends in the named `moments` and in mean wages, under the default controls.

    Each profile is estimated with cohort effects and with year effects. Its trend is the slope in experience
    of the difference. This needs no fit of the model.

    Returns:
        The trends, or None if the data allow only one kind of effects, as a single year or cohort does.
    """
    try:
        by_year = all_profiles(samples, "year", None, TIME_ENDOWMENT, (*moments, "mean_w"))
        by_cohort = all_profiles(samples, "cohort", None, TIME_ENDOWMENT, (*moments, "mean_w"))
    except InputError:
        return None
    names = (*moments, "mean_w")
    slopes = [_slope_of_difference(by_cohort[name], by_year[name]) for name in names]
    values = np.concatenate([slope.values for slope in slopes])
    return Trends(names, values, covariance_across_samples(samples, names, slopes))


def with_trends(
    result: Result, data_moments: DataMoments, effects: Effects, wage_growth_derivative: np.ndarray
) -> Result:
    """Add tables of the trends and of the shifts that they cause, and a warning if those are decisive.

    A shift is decisive if some trend is significant, and the shift is larger than the standard error of the
    estimate that it moves. Nothing is added for raw profiles, or if the trends cannot be estimated.

    Args:
        effects: those that the fit removed.
        wage_growth_derivative: that of the model's matched moments in the growth of mean log wages a year.
    """
    if effects == "raw":
        return result
    trends = time_trends(data_moments.samples, result.problem.inputs.moments)
    if trends is None:
        return result
    result = result.adding(tables={TRENDS_TABLE: trends.to_frame()})
    names = [name for name in result.headline if np.isfinite(result.std_errors[name])]
    if not (result.converged and names):
        return result

    # The derivative, in each trend, of the data's moments less the model's. A steeper matched profile moves
    # the data, and a steeper wage profile moves the model.
    gaps_in_trends = np.c_[_moments_in_slopes(data_moments, trends.names[:-1]), -wage_growth_derivative]
    if effects == "cohort":  # year effects would take the trends out, and not put them in
        gaps_in_trends = -gaps_in_trends
    shifts = _shifts_table(result, names, trends, gaps_in_trends)
    result = result.adding(tables={SHIFTS_TABLE: shifts})
    decisive_shifts = shifts["shift"][shifts["decisive"]]
    if decisive_shifts.empty:
        return result
    return result.adding(warnings=[_trends_warning(trends, decisive_shifts, effects)])


def _slope_of_difference(first: Profile, second: Profile) -> Estimate:
    """The slope in experience of `first` less `second`, by least squares weighted by the counts."""
    weights = first.counts * (first.has_enough_rows & second.has_enough_rows)
    centred = _PERIODS - np.average(_PERIODS, weights=weights)
    to_slope = (weights * centred / (weights @ centred**2))[None]
    first_slope = first.estimate.mapped(to_slope)
    second_slope = second.estimate.mapped(to_slope)
    return Estimate(
        values=first_slope.values - second_slope.values,
        scores=scipy.sparse.hstack([first_slope.scores, second_slope.scores], format="csr"),
        loadings=np.r_[first_slope.loadings, -second_slope.loadings],
    )


def _moments_in_slopes(
    data_moments: DataMoments, names: tuple[str, ...]
) -> Float[np.ndarray, "moments profiles"]:
    """The derivative of the stacked moments in the slope of each named profile."""
    columns = []
    for name in names:
        profile = data_moments.profiles[name]
        # A profile pivots about the sample's mean experience. That of hours pivots about the unweighted
        # mean, because the calibration matches its unweighted average.
        usable = profile.has_enough_rows
        weights = usable if name == "mean_h" else profile.counts * usable
        columns.append(_PERIODS[:, None] - np.average(_PERIODS, weights=weights))
    return scipy.linalg.block_diag(*columns)


def _shifts_table(
    result: Result, names: list[str], trends: Trends, gaps_in_trends: Float[np.ndarray, "moments profiles"]
) -> pd.DataFrame:
    """How far the trends move the named estimates, to first order, and whether each shift is decisive.

    The shifts are S D t. Here t holds the trends, D is `gaps_in_trends`, and S is the sensitivity of the
    estimates to the moments, (G'WG)^-1 G'W for their Jacobian G and their weights W.
    """
    optimum = moment_optimum(result)
    # The derivative of each named estimate in the free parameters.
    gradients = result._gradients[[list(result.estimates).index(name) for name in names]]
    used = optimum.problem.moments.used
    estimates_in_trends = gradients @ optimum.sensitivity @ (gaps_in_trends * used[:, None])
    covariance = estimates_in_trends @ trends.covariance @ estimates_in_trends.T
    table = pd.DataFrame(
        {"shift": estimates_in_trends @ trends.values, "std_error": np.sqrt(np.diag(covariance))},
        pd.Index(names, name="name"),
    )
    large = table["shift"].abs() > pd.Series(result.std_errors)[names]
    table["decisive"] = large & trends.significant.any()
    return table


def _trends_warning(trends: Trends, shifts: pd.Series, effects: Effects) -> Message:
    """The warning that names the significant trends, and the decisive `shifts` of the estimates."""
    significant = trends.to_frame()["trend a year"][trends.significant]
    return Message(
        "kaplan-time-trends",
        "Trends over time in {moments} ({trends:+.4f} a year) make the choice of effects matter. Year "
        "effects remove a trend, and cohort effects count it as growth with experience. To first order, "
        "effects='{other_effects}' would move {names} (by {shifts:+.2g}). The data cannot tell which is "
        "right, so report both.",
        moments=significant.index.tolist(),
        trends=significant.tolist(),
        other_effects="cohort" if effects == "year" else "year",
        names=shifts.index.tolist(),
        shifts=shifts.tolist(),
    )
