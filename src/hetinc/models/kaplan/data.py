"""Measure the moments that a fit matches, with their covariance matrix.

There are one or two samples, held in a dict. `"panel"` gives the moments of hours and wages. A `"survey"`, if
there is one, gives every moment that involves consumption. `profiles` runs the regression for each moment.

A moment is named as a field of `Profiles`. The letters after the underscore are its variables, with c, h and
w for log consumption, hours and wages.

A *profile* is one moment at each of the 36 years of experience from 3 to 38. The *effects* that are removed
from it are those of years, those of cohorts, or none. The *time endowment* is the most hours that one could
work in a year.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from jaxtyping import Float

from hetinc.data.influence import Estimate, joint_covariance
from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.messages import Count, Message
from hetinc.models.kaplan.parameters import EXPERIENCE, OBSERVED_YEARS, TIME_ENDOWMENT, WEEKS_IN_A_YEAR
from hetinc.models.kaplan.profiles import (
    EFFECTS,
    Effects,
    Profile,
    ProfileRegressors,
    default_controls,
    is_observed,
    mean_profile,
    period_of,
    with_experience,
)

MEANS = ("mean_c", "mean_h")
VARIANCES = ("var_c", "var_h")
COVARIANCES = ("cov_wh", "cov_ch", "cov_wc")
MOMENTS = (*MEANS, *VARIANCES, *COVARIANCES)
# These are measured too, for the first stage and the figures, but a fit never matches them.
_WAGE_MOMENTS = ("mean_w", "var_w")
_VARIABLES = {"c": "consumption", "h": "hours", "w": "wage"}
_FEWEST_SPELLS = 25  # rows with unemployment, from which to estimate the length of a spell


@dataclass(frozen=True, eq=False)
class DataMoments:
    """The life-cycle profiles of the data, and the samples that they came from.

    Attributes:
        samples: the `"panel"` and any `"survey"`, after `prepare_samples`.
        profiles: each of the `MOMENTS` that the columns allow, by name.
        mean_wages, wage_variance: the profiles of the mean and the variance of log wages in the panel.
        consumption_weights: the weight of each year of experience in the average from which mean log
            consumption is measured.
    """

    samples: dict[str, Panel]
    profiles: dict[str, Profile]
    mean_wages: Profile
    wage_variance: Profile
    consumption_weights: Float[np.ndarray, " observed"]

    def values(self, names: Sequence[str]) -> Float[np.ndarray, " moments"]:
        """Put the named profiles end to end, with 36 values each. A value that a fit cannot use is NaN."""
        return np.concatenate([self.profiles[name].estimate.values for name in names])

    def moments(self, names: Sequence[str]) -> Moments:
        """Give those same values as the estimator takes them, with labels, counts and a covariance matrix."""
        labels = pd.DataFrame(
            [(moment_title(name), years) for name in names for years in EXPERIENCE[:OBSERVED_YEARS]],
            columns=["moment", "experience"],
        )
        counts = np.concatenate([self.profiles[name].counts for name in names])
        households = sum(sample.households for sample in self.samples.values())
        return Moments(labels, self.values(names), self.covariance(names), counts, households)

    def covariance(self, names: Sequence[str], from_panel: Sequence[Estimate] = ()) -> np.ndarray:
        """Compute the covariance matrix of the named profiles, followed by further estimates `from_panel`."""
        estimates = [self.profiles[name].estimate for name in names]
        return covariance_across_samples(self.samples, names, [*estimates, *from_panel])


def covariance_across_samples(
    samples: dict[str, Panel], moments: Sequence[str], estimates: Sequence[Estimate]
) -> np.ndarray:
    """Compute the covariance matrix of estimates that come partly from the panel and partly from the survey.

    It is clustered by household within each sample, and the two samples are independent.

    Args:
        moments: names that say where the first estimates come from. Estimate i is from the same sample as
            `moments[i]`, and any estimates beyond those are from the panel.
    """
    sources = [_sample_for(name, samples) for name in moments]
    sources += ["panel"] * (len(estimates) - len(moments))
    source_of_value = np.repeat(sources, [len(estimate.values) for estimate in estimates])
    covariance = np.zeros((len(source_of_value), len(source_of_value)))
    for sample in set(sources):
        own = [estimate for estimate, source in zip(estimates, sources, strict=True) if source == sample]
        block = source_of_value == sample
        covariance[np.ix_(block, block)] = joint_covariance(own)
    return covariance


def moment_title(name: str) -> str:
    """A moment's label in tables and figures, such as `cov(log wage, log hours)` for `cov_wh`."""
    statistic, letters = name.split("_")
    variables = ", ".join(f"log {_VARIABLES[letter]}" for letter in letters)
    return f"{statistic}({variables})"


def prepare_samples(panel: Panel, survey: Panel | None) -> dict[str, Panel]:
    """Check the samples, add experience and logs to them, and note the rows that the profiles leave out.

    Returns:
        The samples under the keys `"panel"` and, if there is one, `"survey"`.

    Raises:
        InputError: if the panel lacks wages or hours, or a variable has already been made into residuals.
    """
    panel.require(["log_wage", "log_hours"], "Kaplan's model")
    if survey is None:
        return {"panel": _prepare_sample(panel, _variables_in(panel))}
    return {
        "panel": _prepare_sample(panel, ["wage", "hours"]),
        "survey": _prepare_sample(survey, _variables_in(survey)),
    }


def admit(panel: Panel) -> None:
    """Raise the `InputError` that a default fit would raise about these data, without solving the model.

    `hetinc.describe` calls this to say whether a panel supports the model.
    """
    samples = prepare_samples(panel, None)
    measure_data_moments(samples, (*MEANS, *VARIANCES), "year", None, TIME_ENDOWMENT)
    if "weeks_unemployed" in panel and np.any(panel["weeks_unemployed"] > 0):
        spell_lengths(samples["panel"])


def time_unemployed(panel: Panel) -> Float[np.ndarray, " rows"]:
    """The share of each row's year that was spent unemployed. Weeks outside 0 to 53 raise an `InputError`."""
    weeks = panel["weeks_unemployed"]
    if np.any(weeks < 0) or np.any(weeks > WEEKS_IN_A_YEAR + 1):
        raise InputError("weeks_unemployed must be from 0 to 53. Empty the cells that hold codes.")
    return weeks / WEEKS_IN_A_YEAR


def spell_lengths(panel: Panel) -> Float[np.ndarray, " rows"]:
    """The share of the year spent unemployed, for rows with a spell at experience 3 to 38. Others are NaN.

    Raises:
        InputError: if there are too few such rows to estimate the distribution of lengths.
    """
    time_lost = time_unemployed(panel)
    has_spell = (time_lost > 0) & is_observed(period_of(panel))
    spells = has_spell.sum()
    if spells < _FEWEST_SPELLS:
        raise InputError(f"Only {spells} rows have any unemployment. Fit without it, as in table1-3.")
    return np.where(has_spell, time_lost, np.nan)


def all_profiles(
    samples: dict[str, Panel],
    effects: Effects,
    controls: str | None,
    time_endowment: float,
    only: Collection[str] = (*_WAGE_MOMENTS, *MOMENTS),
) -> dict[str, Profile]:
    """Estimate every profile that the columns allow, of the `MOMENTS` and of `mean_w` and `var_w`.

    A variance or a covariance is the profile of the product of the residuals from two mean profiles.

    Args:
        samples: from `prepare_samples`.
        effects: those to remove from the second moments and, with the default controls, from the means.
        controls: the formula for the regressions of the means, or None for `default_controls`.
        time_endowment: hours are divided by this before their log is averaged.
        only: the profiles that are wanted, if not all.
    """

    @cache
    def regressors(name: str, formula: str) -> ProfileRegressors:
        return ProfileRegressors.of(samples[name], formula)

    @cache
    def mean(name: str, letter: str) -> Profile:
        """The mean profile of the variable with this letter, in the sample of this name."""
        logs = samples[name][f"log_{_VARIABLES[letter]}"]
        if letter == "h":
            logs = logs - np.log(time_endowment)
        return mean_profile(regressors(name, controls or default_controls(samples[name], effects)), logs)

    profiles = {}
    for moment in (*_WAGE_MOMENTS, *MOMENTS):
        statistic, letters = moment.split("_")
        name = _sample_for(moment, samples)
        if moment not in only or any(_VARIABLES[letter] not in samples[name] for letter in letters):
            continue
        first = mean(name, letters[0])
        second = mean(name, letters[-1])  # the same one, for a variance
        if statistic == "mean":
            profiles[moment] = first
        else:
            products = first.residuals * second.residuals
            profiles[moment] = mean_profile(regressors(name, EFFECTS[effects]), products)
    return profiles


def measure_data_moments(
    samples: dict[str, Panel],
    needed: Sequence[str],
    effects: Effects,
    controls: str | None,
    time_endowment: float,
    *,
    needed_only: bool = False,
) -> DataMoments:
    """Estimate the profiles for a fit, with mean log consumption measured from its own average.

    Args:
        samples: from `prepare_samples`.
        needed: the moments that the fit will match.
        effects, controls, time_endowment: as for `all_profiles`.
        needed_only: whether to skip the other variances and covariances, which only the figures show.

    Raises:
        InputError: if a column is missing for a `needed` moment, or hours cannot be in the units of
            `time_endowment`.
    """
    purpose = "Kaplan's model" if "survey" in samples else "Kaplan's model with no survey"
    samples[_sample_for("mean_c", samples)].require(["log_consumption"], purpose)
    for moment in needed:
        _, letters = moment.split("_")
        columns = [f"log_{_VARIABLES[letter]}" for letter in letters]
        samples[_sample_for(moment, samples)].require(columns, f"The moment {moment_title(moment)}")

    wanted = (*_WAGE_MOMENTS, *MEANS, *(needed if needed_only else MOMENTS))
    profiles = all_profiles(samples, effects, controls, time_endowment, wanted)
    typical_hours = np.exp(np.nanmean(profiles["mean_h"].estimate.values))
    if not 0.1 < typical_hours < 0.9:
        raise InputError(
            f"Typical hours are {typical_hours:.3g} of the time endowment, which cannot be right. "
            "Give annual hours, not residuals, or set time_endowment to the most that one could work."
        )

    profiles["mean_c"], consumption_weights = _measured_from_its_average(profiles["mean_c"])
    mean_wages = profiles.pop("mean_w")
    wage_variance = profiles.pop("var_w")
    return DataMoments(samples, profiles, mean_wages, wage_variance, consumption_weights)


def _measured_from_its_average(profile: Profile) -> tuple[Profile, Float[np.ndarray, " observed"]]:
    """A profile less its average over experience, and the weights of that average, which follow the counts.

    The paper subtracts the first value instead, whose noise then enters every other. The last value is made
    NaN, because it follows from the rest and would make their covariance matrix singular.
    """
    usable = profile.has_enough_rows
    weights = profile.counts * usable / profile.counts[usable].sum()
    centred = profile.estimate.mapped(np.eye(OBSERVED_YEARS) - weights)
    last_period = np.flatnonzero(weights)[-1]
    kept = usable & (np.arange(OBSERVED_YEARS) < last_period)
    centred = replace(centred, values=np.where(kept, centred.values, np.nan))
    return replace(profile, estimate=centred), weights


def _prepare_sample(sample: Panel, variables: Sequence[str]) -> Panel:
    """Do the work of `prepare_samples` for one sample, of which these `variables` will be used."""
    for variable in variables:
        if f"log_{variable}" in sample.residual:
            raise InputError(
                f"Kaplan's model matches mean profiles, so it needs {variable} itself, not residuals."
            )
    # `screened` stores the logs, drops rows of zero weight, and warns of values that look wrong.
    sample = with_experience(sample).screened(*(f"log_{variable}" for variable in variables))
    outside = np.sum(~is_observed(period_of(sample)))
    note = Message(
        "kaplan-rows-outside-experience",
        "Rows outside experience 3 to 38, left out of the profiles: {rows:,}.",
        rows=Count(outside),
    )
    return sample.changed(notes=[note] if outside else [])


def _variables_in(sample: Panel) -> list[str]:
    """Those of consumption, hours and the wage that the sample has."""
    return [variable for variable in _VARIABLES.values() if variable in sample]


def _sample_for(moment: str, samples: dict[str, Panel]) -> str:
    """The key of the sample that measures a moment: the survey, if there is one and consumption enters."""
    _, letters = moment.split("_")
    return "survey" if "survey" in samples and "c" in letters else "panel"
