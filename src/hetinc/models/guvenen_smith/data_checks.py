"""The notes and warnings about the data and the options, which are known before the search starts.

problem.py calls these as it builds a fit. Those that need the estimates are in postestimation.py.

The *effects* are the year or cohort dummies that are removed from the logs, and the *income profile* is mean
log income by age. A missing lead or lag in the fit's regressions is *filled* in, either with the household's
mean or, by *rank*, with that age's quantile at the household's mean rank. In the messages, delta is the
discount factor, psi the looseness of the debt limit, sigma_beta the standard deviation of income growth
rates, and rho the persistence of shocks.
"""

import numpy as np

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.messages import Message
from hetinc.models.guvenen_smith.data import PreparedData
from hetinc.models.guvenen_smith.income_profile import fit_income_profile
from hetinc.models.guvenen_smith.survey_pattern import SurveyPattern
from hetinc.models.guvenen_smith.wealth import ASSET_SHARE

PAPER_WEALTH_RATIO = 1.08  # the paper's median of wealth over income, from the PSID of 1984 and 1989
GIVEN_RATIO_STD_ERROR = 0.05  # assumed for a median that is not measured from the sample
HEAVY_TAILS = 5.0  # the kurtosis of income growth above which the fill by rank is taken to be biased
_LEAST_LOST_GROWTH = 0.1  # in mean log income, over the ages that are matched
_SIGNIFICANT_Z = 2.58  # two-sided, at 1%


def problem_notes(
    panel: Panel, data: PreparedData, pattern: SurveyPattern, *, ratio_is_given: bool, fill_is_automatic: bool
) -> list[Message]:
    """Record how the income profile, the wealth ratio and the missing regressors are treated.

    Args:
        panel: the user's panel.
        data: the same, as prepared for the fit.
        pattern: the form of the auxiliary model.
        ratio_is_given: whether the median of wealth over income comes from outside the sample.
        fill_is_automatic: whether the method of filling in was left to depend on the data.
    """
    notes = [
        Message(
            "guvenen-smith-income-profile",
            "The income profile is a quadratic fitted to the data. Errors allow for it and for the effects.",
        )
    ]
    if ratio_is_given:
        notes.append(
            Message(
                "guvenen-smith-wealth-ratio-given",
                "The given wealth ratio is taken to have a standard error of {std_error}.",
                std_error=GIVEN_RATIO_STD_ERROR,
            )
        )
    if pattern.matches_wealth and pattern.wealth_over == "total":
        notes.append(_note_on_total_income(imputed=not ratio_is_given and ASSET_SHARE not in panel))
    if fill_is_automatic and pattern.fill == "mean":
        notes.append(
            Message(
                "guvenen-smith-mean-fill-chosen",
                "Growth has a kurtosis of {kurtosis:.0f}, which would bias the paper's fill by rank.",
                kurtosis=data.growth_kurtosis,
            )
        )
    notes.append(
        Message(
            "guvenen-smith-leads-and-lags",
            "Leads and lags go in {spacing}-year steps; missing ones take the household's {fill}.",
            spacing=pattern.spacing,
            fill=pattern.fill,
        )
    )
    return notes


def problem_warnings(
    panel: Panel, data: PreparedData, pattern: SurveyPattern, *, uses_papers_ratio: bool
) -> list[Message]:
    """Warn of anything in the data or the options that may bias the estimates.

    Args:
        panel: the user's panel.
        data: the same, as prepared for the fit.
        pattern: the form of the auxiliary model.
        uses_papers_ratio: whether the paper's median of wealth over income is matched, for want of another.
    """
    warnings = lost_growth_warnings(data)
    if "log_income" in panel.residual:
        warnings.append(
            Message(
                "guvenen-smith-income-is-residual",
                "Income is a residual already. If its age profile is gone, delta and psi are wrong.",
            )
        )
    if uses_papers_ratio:
        warnings.append(
            Message(
                "guvenen-smith-no-wealth-data",
                "With no wealth column, the paper's median of wealth over income, {ratio}, is matched. "
                "It all but sets delta: give wealth_ratio for your own population.",
                ratio=PAPER_WEALTH_RATIO,
            )
        )
    if pattern.fill == "rank" and data.growth_kurtosis > HEAVY_TAILS:
        warnings.append(
            Message(
                "guvenen-smith-heavy-tails",
                "Income growth has a kurtosis of {kurtosis:.0f}, against the model's 3. Filling by rank "
                "biases sigma_beta upwards, and its interval and rho's miss far too often. Compare with "
                "fill='mean', whose regressions depend on second moments alone.",
                kurtosis=data.growth_kurtosis,
            )
        )
    return warnings


def lost_growth_warnings(data: PreparedData) -> list[Message]:
    """Warn if effects that were estimated with no term in age have taken up income's growth with age.

    The profile is estimated again with age held fixed. There is a warning if the two differ in their growth
    over the matched ages by 0.1 or more, and that difference is significant at 1%.
    """
    sample = data.first_stage_sample
    if sample.hold_age:
        return []
    try:
        profile_given_age = fit_income_profile(sample.panel, sample.age, sample.effects, hold_age=True)
    except InputError:  # the controls span age, so there is nothing to compare with
        return [
            Message(
                "guvenen-smith-effects-collinear-with-age",
                "The effects and controls cannot be told from age: the income profile and delta are wrong.",
            )
        ]
    youngest = int(data.age.min())
    oldest = int(data.age.max())
    growth, influence = data.profile.growth(youngest, oldest)
    growth_given_age, influence_given_age = profile_given_age.growth(youngest, oldest)
    std_error = np.sqrt(np.sum((influence - influence_given_age) ** 2))
    if abs(growth - growth_given_age) < max(_LEAST_LOST_GROWTH, _SIGNIFICANT_Z * std_error):
        return []
    return [
        Message(
            "guvenen-smith-effects-absorb-growth",
            "As in the paper, the effects are removed with no term in age, so they take up growth with age. "
            "From {youngest} to {oldest}, mean log income changes by {growth:.2f}, against "
            "{growth_given_age:.2f} with age held fixed. delta rests on that: compare with hold_age=True.",
            youngest=youngest,
            oldest=oldest,
            growth=growth,
            growth_given_age=growth_given_age,
        )
    ]


def _note_on_total_income(imputed: bool) -> Message:
    """Say that wealth is divided by total income, and whether the data's asset income had to be imputed."""
    if imputed:
        return Message(
            "guvenen-smith-asset-income-imputed",
            "Wealth is divided by labour and asset income together. With no column asset_share, the data's "
            "wealth earns the bond's rate.",
        )
    return Message(
        "guvenen-smith-wealth-over-total-income", "Wealth is divided by labour and asset income together."
    )
