"""Wealth over income, whose median the fit matches: over labour income, or over total income."""

from typing import Literal, TypeVar

import numpy as np
from jaxtyping import Array

from hetinc.data.panel import Panel
from hetinc.errors import InputError

WealthOver = Literal["labour", "total"]
# The column of asset income over total income. As a share, it needs no deflator or equivalence scale.
ASSET_SHARE = "asset_share"
_MOST_IMPOSSIBLE = 0.02
Levels = TypeVar("Levels", np.ndarray, Array)


def with_interest(labour_income: Levels, wealth: Levels, bond_price: float | Array) -> Levels:
    """Total income, where `wealth` includes the year's interest. As in a survey, debt does not lower it."""
    interest = (1 - bond_price) * wealth * (wealth > 0)
    return labour_income + interest


def measured_ratio(panel: Panel, over: WealthOver, bond_price: float) -> np.ndarray:
    """Each row's wealth over income, or NaN. With no column of asset shares, wealth earns the bond's rate."""
    if "wealth" not in panel:
        return np.full(len(panel), np.nan)
    wealth = panel["wealth"]
    labour_income = np.exp(panel["log_income"])
    if over == "labour":
        return wealth / labour_income
    if ASSET_SHARE not in panel:
        return wealth / with_interest(labour_income, wealth, bond_price)

    share = panel.numbers(ASSET_SHARE)
    known = np.isfinite(share + labour_income + wealth)
    impossible = known & (share >= 1)  # with a positive labour income, total income would be negative
    if np.isfinite(wealth).any() and not known.any():
        raise InputError(f"{ASSET_SHARE} is empty in every row that has wealth and income.")
    if impossible.sum() > _MOST_IMPOSSIBLE * known.sum():
        raise InputError(
            f"{ASSET_SHARE} is 1 or more in {impossible.sum():,} rows. It must be asset income over labour "
            "and asset income together, as a fraction."
        )
    total_income = labour_income / np.where(impossible, np.nan, 1 - share)
    return wealth / total_income


def without_asset_share(panel: Panel) -> Panel:
    """For resimulation: simulated households must not take on the real ones' asset income."""
    return Panel(panel.frame.drop(columns=ASSET_SHARE)) if ASSET_SHARE in panel else panel
