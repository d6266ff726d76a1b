"""The ratio of wealth to income, whose median the fit matches.

The denominator is labour income, or total income as in the paper's footnote 32. data.py takes the data's
ratio from here, and model.py forms total income in the same way for simulated households.
"""

from typing import Literal, TypeVar

import numpy as np
from jaxtyping import Array, Float

from hetinc.data.panel import Panel
from hetinc.errors import InputError

WealthOver = Literal["labour", "total"]
# The column of asset income over total income. As a share, it needs no deflator or equivalence scale.
ASSET_SHARE = "asset_share"
# If more rows than this have a share of 1 or more, the column is refused: it may be in percent.
_MOST_IMPOSSIBLE_SHARE = 0.02
Levels = TypeVar("Levels", np.ndarray, Array)


def income_with_interest(labour_income: Levels, wealth: Levels, bond_price: float | Array) -> Levels:
    """Add the interest on positive wealth to labour income. As in a survey, debt does not lower the total.

    `wealth` already includes the year's interest, which is therefore (1 - bond_price) times it.
    """
    interest = (1 - bond_price) * wealth * (wealth > 0)
    return labour_income + interest


def measured_wealth_ratio(
    panel: Panel, over: WealthOver, bond_price: float | Array
) -> Float[np.ndarray, " rows"]:
    """Divide each row's wealth by its labour income or its total income. The ratio is NaN where unknown.

    Total income is labour income over (1 - asset_share). If the panel has no such column, it is labour
    income plus the interest that wealth would earn at `bond_price`.

    Raises:
        InputError: if `asset_share` is needed but is always empty, or is 1 or more in over 2% of rows.
    """
    if "wealth" not in panel:
        return np.full(len(panel), np.nan)
    wealth = panel["wealth"]
    labour_income = np.exp(panel["log_income"])
    if over == "labour":
        return wealth / labour_income
    if ASSET_SHARE not in panel:
        return wealth / income_with_interest(labour_income, wealth, bond_price)

    share = panel.numbers(ASSET_SHARE)
    known = np.isfinite(share + labour_income + wealth)
    impossible = known & (share >= 1)  # with a positive labour income, total income would be negative
    if np.isfinite(wealth).any() and not known.any():
        raise InputError(f"{ASSET_SHARE} is empty in every row that has wealth and income.")
    if impossible.sum() > _MOST_IMPOSSIBLE_SHARE * known.sum():
        raise InputError(
            f"{ASSET_SHARE} is 1 or more in {impossible.sum():,} rows. It must be asset income over labour "
            "and asset income together, as a fraction."
        )
    total_income = labour_income / np.where(impossible, np.nan, 1 - share)
    return wealth / total_income


def without_asset_share(panel: Panel) -> Panel:
    """Drop `asset_share`, so that households simulated in this panel's place do not inherit asset income."""
    return Panel(panel.frame.drop(columns=ASSET_SHARE)) if ASSET_SHARE in panel else panel
