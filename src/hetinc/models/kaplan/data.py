"""The moments to match: hours and wages from the panel, and consumption from the survey if there is one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments import Moments
from hetinc.models.kaplan.influence import Estimate, joint_covariance
from hetinc.models.kaplan.parameters import EXPERIENCE, OBSERVED_YEARS
from hetinc.models.kaplan.profiles import (
    Effects,
    Profile,
    default_controls,
    level_of,
    profile,
    second_moment,
    with_experience,
)

# Fields of `Profiles`: the letters after the underscore are the variables.
MOMENTS = ("mean_c", "mean_h", "var_c", "var_h", "cov_wh", "cov_ch", "cov_wc")
_ROLES = {"c": "consumption", "h": "hours", "w": "wage"}


@dataclass(frozen=True, eq=False)
class Measured:
    """Profiles by the name of their moment, and the samples that they came from.

    Attributes:
        wages: mean log wages in the panel.
        base: the weight of each level of experience in the mean from which consumption is measured.
    """

    samples: dict[str, Panel]
    profiles: dict[str, Profile]
    wages: Profile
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
        """Of the named moments followed by further estimates. The panel and the survey are independent."""
        estimates = [*(self.profiles[name].estimate for name in names), *from_panel]
        surveyed = [_in_survey(name, self.samples) for name in names] + [False] * len(from_panel)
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
    (survey or panel).require(["log_consumption"], "Kaplan's model" + " with no survey" * (survey is None))
    samples = {"panel": panel} | ({} if survey is None else {"survey": survey})
    for name, sample in samples.items():
        roles = [role for role in _ROLES.values() if role in sample]
        roles = roles if survey is None or name == "survey" else ["wage", "hours"]
        if done := [role for role in roles if f"log_{role}" in sample.residual]:
            raise InputError(
                f"Kaplan's model matches mean profiles, so it needs {done[0]} itself, not residuals."
            )
        sample = with_experience(sample).with_logs(*roles)
        outside = np.sum((level_of(sample) < 0) | (level_of(sample) >= OBSERVED_YEARS))
        samples[name] = sample.changed(
            notes=[f"Rows outside experience 3 to 38, left out of the profiles: {outside:,}."] * bool(outside)
        )
    return samples


def measure(
    samples: dict[str, Panel],
    needed: Sequence[str],
    effects: Effects,
    controls: str | None,
    time_endowment: float,
) -> Measured:
    """The `needed` profiles, and any others that the columns allow."""
    means = {}
    for name, sample in samples.items():
        formula = controls or default_controls(sample, effects)
        for letter, role in _ROLES.items():
            if role in sample and (letter != "c" or name == "survey" or len(samples) == 1):
                logs = sample[f"log_{role}"] - np.log(time_endowment) * (letter == "h")
                means[name, letter] = profile(sample, logs, formula)

    profiles = {}
    for moment in MOMENTS:
        kind, letters = moment.split("_")
        name = "survey" if _in_survey(moment, samples) else "panel"
        if moment in needed:
            samples[name].require(
                [f"log_{_ROLES[letter]}" for letter in letters], f"The moment {title(moment)}"
            )
        if all((name, letter) in means for letter in letters):
            first, last = means[name, letters[0]], means[name, letters[-1]]
            profiles[moment] = first if kind == "mean" else second_moment(samples[name], first, last, effects)

    consumption = profiles["mean_c"]
    # Measured from one cell, every mean would carry that cell's noise. The last follows from the rest.
    base = consumption.counts * consumption.seen / consumption.counts[consumption.seen].sum()
    growth = consumption.estimate.mapped(np.eye(OBSERVED_YEARS) - base)
    kept = consumption.seen & (np.arange(OBSERVED_YEARS) < np.flatnonzero(base)[-1])
    values = np.where(kept, growth.values, np.nan)
    profiles["mean_c"] = replace(consumption, estimate=replace(growth, values=values))
    return Measured(samples, profiles, means["panel", "w"], base)


def _in_survey(moment: str, samples: dict[str, Panel]) -> bool:
    return "survey" in samples and "c" in moment.split("_")[1]
