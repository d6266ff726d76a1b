"""Each row's `State`: its taxes, and the shares `pi`, `s` and `q`, from the file or else estimated.

Taxes leave `chi * Y ** (1 - mu)` of a couple's earnings Y, so `mu` is their progressivity.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hetinc.data.influence import Estimate, column_means
from hetinc.data.panel import Panel
from hetinc.data.regression import Column
from hetinc.errors import InputError
from hetinc.messages import Message
from hetinc.models.bps.data import PURPOSE, Growth, couple_earnings
from hetinc.models.bps.human_wealth import Lifetime, human_wealth
from hetinc.models.bps.model import State

_TAX_RANGE = (-1.0, 0.99)  # of the progressivity and of the average rate


class Taxes(NamedTuple):
    """Each row's progressivity `mu`, the share of its earnings that is `kept` after tax, and a `note`."""

    mu: Column
    kept: Column
    note: Message


def taxes_of(panel: Panel, progressivity: float | str | None, rate: float | str | None) -> Taxes:
    """Read the taxes from the options `tax_progressivity` and `tax_rate`, or the columns `mu` and `chi`."""
    earnings = couple_earnings(panel)
    earnings = np.where(earnings > 0, earnings, np.nan)
    if progressivity is None:
        progressivity = "mu" if "mu" in panel else 0.0
    mu = _within(panel, progressivity, "tax_progressivity", *_TAX_RANGE)
    if rate is None and progressivity == "mu" and "chi" in panel:
        kept = _within(panel, "chi", "chi", 0.0, np.inf) * earnings**-mu
        if not 0.2 < np.nanmedian(kept) < 2:
            raise InputError(
                f"By the columns chi and mu, the median couple keeps {np.nanmedian(kept):.0%} of its "
                "earnings. chi must suit the units of earnings. Correct it, or give the option tax_rate."
            )
        level = "the column chi"
    else:
        kept = 1 - _within(panel, rate or 0.0, "tax_rate", *_TAX_RANGE)
        level = _in_words(rate or 0.0)
        if not isinstance(rate, str):  # it is the rate on all couples' earnings together
            known = np.isfinite(earnings + mu)
            weight = (panel.weight * earnings)[known]
            relative = (earnings / np.average(earnings[known], weights=panel.weight[known])) ** -mu
            kept = kept * relative / np.average(relative[known], weights=weight)
    note = Message(
        "taxes-taken",
        "The progressivity of taxes is {progressivity}, and their average rate is set by {level}.",
        progressivity=_in_words(progressivity),
        level=level if level.startswith("the column") else f"tax_rate = {level}",
    )
    return Taxes(mu, kept, note)


def typical_levels(panel: Panel, taxes: Taxes, *, geometric: bool) -> Estimate:
    """The means of consumption, of each earner's earnings, and of the share of a further dollar that is kept.

    The paper's are arithmetic, which one huge amount can sway. `geometric` makes the first three geometric.
    """
    logs = np.transpose([panel[f"log_{role}"] for role in ("consumption", "earnings", "spouse_earnings")])
    kept_at_margin = column_means(panel, ((1 - taxes.mu) * taxes.kept)[:, None])
    levels = column_means(panel, logs if geometric else np.exp(logs))
    if geometric:
        levels = replace(levels.mapped(np.diag(np.exp(levels.values))), values=np.exp(levels.values))
    return Estimate.stacked([levels, kept_at_margin])


@dataclass(frozen=True, eq=False)
class Shares:
    """The state in each row, with NaN for what is not known.

    Attributes:
        state: the shares and the progressivity.
        estimate: the coefficients behind human wealth, or None if the file has both `pi` and `s`.
        slopes: for each of `pi` and `s` that was estimated, each row's derivative in those coefficients.
        note: says which were taken from the file.
    """

    state: State
    estimate: Estimate | None
    slopes: dict[str, Float[np.ndarray, "rows coefficients"]]
    note: Message


def shares_of(panel: Panel, growth: Growth, taxes: Taxes, lifetime: Lifetime, ignore_file: bool) -> Shares:
    """Take `pi`, `s` and `q` from the columns of those names, and estimate any that the file lacks.

    As in the paper, a `pi` outside -1 to 1 counts as unknown. It arises where debts near human wealth.
    """
    given = [name for name in ("pi", "s", "q") if name in panel and not ignore_file]
    shares = {
        name: panel.numbers(name) if name == "pi" else _within(panel, name, name, 0.0, 1.0) for name in given
    }
    earnings = couple_earnings(panel)
    earnings = np.where(earnings > 0, earnings, np.nan)
    if "q" not in given:
        share = panel["earnings"] / earnings
        shares["q"] = growth.before(np.where((share >= 0) & (share <= 1), share, np.nan))

    estimate = None
    slopes = {}
    if "pi" not in given:
        panel.require(["wealth"], f"{PURPOSE}, with no column pi,")
    if not {"pi", "s"} <= set(given):
        human = human_wealth(panel, taxes.kept * earnings, lifetime)
        estimate = human.estimate
        if "pi" not in given:
            assets = growth.before(panel["wealth"])
            shares["pi"] = assets / (assets + human.value)
            slopes["pi"] = np.nan_to_num(-shares["pi"] * (1 - shares["pi"]))[:, None] * human.log_value_slope
        if "s" not in given:
            shares["s"] = human.share
            slopes["s"] = human.share_slope

    is_share = np.abs(shares["pi"]) <= 1
    if is_share.sum() <= np.isfinite(shares["pi"]).sum() / 2:
        source = "The column pi" if "pi" in given else "pi, from wealth in the wave before,"
        raise InputError(
            f"{source} must be a share from -1 to 1, but it is empty or outside that in most rows."
        )
    note = Message(
        "shares-taken",
        "Shares that were estimated: {estimated}. Taken from the file's columns, as known: {given}.",
        estimated=[name for name in ("pi", "s", "q") if name not in given] or "none",
        given=given or "none",
    )
    state = State(np.where(is_share, shares["pi"], np.nan), shares["s"], shares["q"], taxes.mu)
    return Shares(state, estimate, slopes, note)


def _within(panel: Panel, source: float | str, name: str, lowest: float, highest: float) -> Column:
    """A value for each row, from a number or a column's name. It must be within the limits."""
    values = panel.numbers(source) if isinstance(source, str) else np.full(len(panel), float(source))
    if np.isnan(values).all() or ((values < lowest) | (values > highest)).any():
        hint = " If it holds something else, rename it." if name == source else ""
        found = (
            f"the column {source} is empty or goes outside that"
            if isinstance(source, str)
            else f"is {source:g}"
        )
        raise InputError(f"{name} must be from {lowest:g} to {highest:g}, but {found}.{hint}")
    return values


def _in_words(source: float | str) -> str:
    return f"the column {source}" if isinstance(source, str) else f"{source:g}"
