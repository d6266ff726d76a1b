"""Estimates far outside what their parameters can mean, which point at the data and not at households."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from hetinc.results.record import DERIVED, ESTIMATED, ON_BOUND, WEAK


class _Meaning(NamedTuple):
    fields: str
    lowest: float
    highest: float
    usual: str
    columns: str


def _shocks(fields: str, columns: str, highest: float = 1.0) -> _Meaning:
    return _Meaning(fields, -math.inf, highest, "such a variance of logs is seldom above 0.3", columns)


def _levels(fields: str, columns: str) -> _Meaning:
    return _Meaning(fields, -math.inf, 4.0, "such a variance of logs is seldom above 1", columns)


_MEANINGS = {
    "bpp": [
        _Meaning(
            "phi psi",
            -0.5,
            1.5,
            "the share of a shock that is spent lies from 0 to 1",
            "income and consumption",
        ),
        _shocks("v_perm v_tran", "income"),
        _shocks("v_xi v_u", "consumption"),
    ],
    "income-process": [
        _shocks("v_eta", "the fitted column"),
        _shocks("v_eps", "the fitted column", 2.0),
        _levels("v_alpha v_z0", "the fitted column"),
        _Meaning("v_beta", -math.inf, 0.01, "growth rates seldom differ by 0.1 a year", "the fitted column"),
    ],
    "hsv": [
        _shocks("v_omega v_eta v_theta v_mu_y", "wages"),
        _shocks("v_mu_h", "hours"),
        _shocks("v_mu_c", "consumption"),
        _levels("v_alpha0 v_kappa0", "wages"),
    ],
    "kaplan": [_shocks("v_mu_y", "wages"), _shocks("v_mu_h", "hours"), _shocks("v_mu_c", "consumption")],
    "guvenen-smith": [
        _Meaning("sigma_y", 0.0, 0.8, "error in logs seldom has a deviation above 0.5", "income"),
        _Meaning(
            "sigma_c sigma_c0", 0.0, 1.2, "error in logs seldom has a deviation above 0.5", "consumption"
        ),
    ],
    "abb": [_Meaning("persistence", -0.5, 1.5, "mean persistence lies from 0 to 1", "the fitted column")],
}


def implausible(
    model: str, estimates: Mapping[str, float], errors: Mapping[str, float], status: Mapping[str, str]
) -> list[str]:
    """A warning for each kind of parameter with estimates beyond its meaning, unless noise explains them."""
    warnings = []
    for meaning in _MEANINGS.get(model, []):
        far = [
            f"{name} = {value:.3g}"
            for name, value in estimates.items()
            if name.partition("[")[0] in meaning.fields.split()
            and status[name] in (ESTIMATED, ON_BOUND, WEAK, DERIVED)
            and max(meaning.lowest - value, value - meaning.highest)
            > (errors[name] if status[name] == WEAK else 0)
        ]
        if far:
            warnings.append(
                f"Implausible: {', '.join(far[:6])}{', ...' * (len(far) > 6)}, though {meaning.usual}. Check "
                f"the units, codes for missing and first stage of {meaning.columns}, in any year named here."
            )
    return warnings
