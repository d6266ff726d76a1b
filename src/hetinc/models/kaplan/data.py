"""The moments to match: hours and wages from the panel, and consumption from the survey if there is one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hetinc.data.influence import Estimate, joint_covariance
from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.models.kaplan.parameters import EXPERIENCE, OBSERVED_YEARS, TIME_ENDOWMENT, WEEKS
from hetinc.models.kaplan.profiles import (
    Effects,
    Profile,
    default_controls,
    is_observed,
    level_of,
    profile,
    second_moment,
    with_experience,
)

# Fields of `Profiles`: the letters after the underscore are the variables.
MOMENTS = ("mean_c", "mean_h", "var_c", "var_h", "cov_wh", "cov_ch", "cov_wc")
_OF_WAGES = ("mean_w", "var_w")
_FEWEST_SPELLS = 25
_ROLES = {"c": "consumption", "h": "hours", "w": "wage"}


@dataclass(frozen=True, eq=False)
class DataMoments:
    """Profiles by the name of their moment, and the samples that they came from.

    Attributes:
        wages, wage_variance: the mean and the variance of log wages in the panel.
        base: the weight of each level of experience in the mean from which consumption is measured.
    """

    samples: dict[str, Panel]
    profiles: dict[str, Profile]
    wages: Profile
    wage_variance: Profile
    base: np.ndarray

    def values(self, names: Sequence[str]) -> np.ndarray:
        return np.concatenate([self.profiles[name].estimate.values for name in names])

    def moments(self, names: Sequence[str]) -> Moments:
        labels = pd.DataFrame(
            [(title(name), level) for name in names for level in EXPERIENCE[:OBSERVED_YEARS]],
            columns=["moment", "experience"],
        )
        counts = np.concatenate([self.profiles[name].counts for name in names])
        households = sum(sample.households for sample in self.samples.values())
        return Moments(labels, self.values(names), self.covariance(names), counts, households)

    def covariance(self, names: Sequence[str], from_panel: Sequence[Estimate] = ()) -> np.ndarray:
        """Of the named moments followed by further estimates."""
        estimates = [*(self.profiles[name].estimate for name in names), *from_panel]
        return covariance_across_samples(self.samples, names, estimates)


def covariance_across_samples(
    samples: dict[str, Panel], moments: Sequence[str], estimates: Sequence[Estimate]
) -> np.ndarray:
    """The covariance of estimates from the panel and from the survey, which are independent.

    The first estimates come from the sample of each of the `moments`, and any more from the panel.
    """
    surveyed = [_source(name, samples) == "survey" for name in moments]
    surveyed += [False] * (len(estimates) - len(moments))
    of_each = np.repeat(surveyed, [len(estimate.values) for estimate in estimates])
    covariance = np.zeros((len(of_each), len(of_each)))
    for source in set(surveyed):
        together = [e for e, where in zip(estimates, surveyed, strict=True) if where == source]
        covariance[np.ix_(of_each == source, of_each == source)] = joint_covariance(together)
    return covariance


def title(name: str) -> str:
    """`cov(log wage, log hours)` for `cov_wh`."""
    kind, letters = name.split("_")
    return f"{kind}({', '.join(f'log {_ROLES[letter]}' for letter in letters)})"


def prepare(panel: Panel, survey: Panel | None) -> dict[str, Panel]:
    """The samples with experience and logs, and an account of the rows that the profiles leave out."""
    panel.require(["log_wage", "log_hours"], "Kaplan's model")
    samples = {"panel": panel} | ({} if survey is None else {"survey": survey})
    for name, sample in samples.items():
        roles = [role for role in _ROLES.values() if role in sample]
        roles = roles if survey is None or name == "survey" else ["wage", "hours"]
        if done := [role for role in roles if f"log_{role}" in sample.residual]:
            raise InputError(
                f"Kaplan's model matches mean profiles, so it needs {done[0]} itself, not residuals."
            )
        sample = with_experience(sample).screened(*(f"log_{role}" for role in roles))
        outside = np.sum(~is_observed(level_of(sample)))
        samples[name] = sample.changed(
            notes=[f"Rows outside experience 3 to 38, left out of the profiles: {outside:,}."] * bool(outside)
        )
    return samples


def admit(panel: Panel) -> None:
    """Refuse what a default fit would, without fitting."""
    samples = measure(prepare(panel, None), MOMENTS[:4], "year", None, TIME_ENDOWMENT).samples
    if "weeks_unemployed" in panel and np.any(panel["weeks_unemployed"] > 0):
        spell_lengths(samples["panel"])


def time_unemployed(panel: Panel) -> np.ndarray:
    """As a share of each row's year."""
    if np.any(panel["weeks_unemployed"] < 0) or np.any(panel["weeks_unemployed"] > WEEKS + 1):
        raise InputError("weeks_unemployed must be from 0 to 53. Empty the cells that hold codes.")
    return panel["weeks_unemployed"] / WEEKS


def spell_lengths(panel: Panel) -> np.ndarray:
    """That share where it is positive within the observed years, and NaN elsewhere."""
    lost = time_unemployed(panel)
    spell = (lost > 0) & is_observed(level_of(panel))
    if spell.sum() < _FEWEST_SPELLS:
        raise InputError(f"Only {spell.sum()} rows have any unemployment. Fit without it, as in table1-3.")
    return np.where(spell, lost, np.nan)


def all_profiles(
    samples: dict[str, Panel], effects: Effects, controls: str | None, time_endowment: float
) -> dict[str, Profile]:
    """Every mean, variance and covariance that the columns allow."""
    means = {}
    for name, sample in samples.items():
        formula = controls or default_controls(sample, effects)
        for letter, role in _ROLES.items():
            if role in sample and (letter != "c" or name == "survey" or len(samples) == 1):
                logs = sample[f"log_{role}"] - np.log(time_endowment) * (letter == "h")
                means[name, letter] = profile(sample, logs, formula)

    profiles = {}
    for moment in (*_OF_WAGES, *MOMENTS):
        (kind, letters), name = moment.split("_"), _source(moment, samples)
        if all((name, letter) in means for letter in letters):
            first, last = means[name, letters[0]], means[name, letters[-1]]
            profiles[moment] = first if kind == "mean" else second_moment(samples[name], first, last, effects)
    return profiles


def measure(
    samples: dict[str, Panel],
    needed: Sequence[str],
    effects: Effects,
    controls: str | None,
    time_endowment: float,
) -> DataMoments:
    """The `needed` profiles, and any others that the columns allow."""
    purpose = "Kaplan's model" + " with no survey" * ("survey" not in samples)
    samples[_source("mean_c", samples)].require(["log_consumption"], purpose)
    for moment in needed:
        columns = [f"log_{_ROLES[letter]}" for letter in moment.split("_")[1]]
        samples[_source(moment, samples)].require(columns, f"The moment {title(moment)}")
    profiles = all_profiles(samples, effects, controls, time_endowment)
    if not 0.1 < (hours := np.exp(np.nanmean(profiles["mean_h"].estimate.values))) < 0.9:
        raise InputError(
            f"Typical hours are {hours:.3g} of the time endowment, which cannot be right. "
            "Give annual hours, not residuals, or set time_endowment to the most that one could work."
        )

    consumption = profiles["mean_c"]
    # Measured from one cell, every mean would carry that cell's noise. The last follows from the rest.
    base = consumption.counts * consumption.seen / consumption.counts[consumption.seen].sum()
    growth = consumption.estimate.mapped(np.eye(OBSERVED_YEARS) - base)
    kept = consumption.seen & (np.arange(OBSERVED_YEARS) < np.flatnonzero(base)[-1])
    values = np.where(kept, growth.values, np.nan)
    profiles["mean_c"] = replace(consumption, estimate=replace(growth, values=values))
    wages, wage_variance = (profiles.pop(name) for name in _OF_WAGES)
    return DataMoments(samples, profiles, wages, wage_variance, base)


def _source(moment: str, samples: dict[str, Panel]) -> str:
    return "survey" if "survey" in samples and "c" in moment.split("_")[1] else "panel"
