"""The identification proofs as estimators. They are exact on the model's moments, and start the search.

Each takes covariance matrices of (wage, hours, consumption), for each interval between two waves:
`rise`, the change in a cohort's covariances of levels, and `growth`, the covariances of its growth.
`entry` has the covariances of entrants in the first wave of each interval.

In what they return, `v_omega` and `v_eta` are sums over each interval's years, so any spacing will do
(Corollary 3.1). `v_theta` and the variances at entry belong to its first wave. `v_eta` lacks the last
interval, for which only its sum with the last `v_theta` is known.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from hetinc.estimation.moments.cells import Moments

Covariances = Float[np.ndarray, "intervals variables variables"]
W, H, C = range(3)


def with_consumption(
    rise: Covariances, growth: Covariances, entry: Covariances, *, v_mu_h: float, tau: float = 0.0
) -> dict[str, Any]:
    """Proposition 2 and Corollary 1 (B) of the 2007 draft, with the tax."""
    net = 1 - tau
    passed = rise[:, C, C].sum() / rise[:, C, W].sum()
    v_omega, hours = rise[:, C, W] / passed, passed / net - 1
    insurable = rise[:, W, W] - v_omega
    frisch = (rise[:, W, H] - hours * v_omega).sum() / insurable.sum()

    transitory = (growth - rise) / 2
    v_theta = (transitory[:, W, H] + v_mu_h) / frisch
    v_mu_y = np.mean(transitory[:, W, W] - v_theta) - v_mu_h
    v_zeta = np.mean(transitory[:, H, H] - frisch**2 * v_theta) - v_mu_h

    lasting = entry - transitory
    v_alpha0 = (lasting[:, C, W] / net - lasting[:, W, H] + frisch * lasting[:, W, W]) / (1 + frisch)
    v_phi_alpha = np.mean((1 + hours) * v_alpha0 - lasting[:, C, W] / net)
    found = _shared(lasting, v_omega, insurable, v_theta, v_alpha0, v_phi_alpha, hours, frisch, tau)
    true = found["v_phi"] - 2 * (1 + hours) * v_phi_alpha + (1 + hours) ** 2 * v_alpha0
    v_mu_c = np.mean(entry[:, C, C] - net**2 * true)
    return found | {"v_mu_y": v_mu_y, "v_zeta": v_zeta, "v_phi_alpha": v_phi_alpha, "v_mu_c": v_mu_c}


def without_consumption(
    rise: Covariances, growth: Covariances, entry: Covariances, *, v_mu_y: float, tau: float = 0.0
) -> dict[str, Any]:
    """Proposition 3 of the 2012 appendix, in which `v_zeta` and `v_phi_alpha` are zero."""
    transitory = (growth - rise) / 2
    with_hours = transitory[:, W, H] + transitory[:, H, H]
    frisch = with_hours.sum() / (transitory[:, W, H] + transitory[:, W, W] - v_mu_y).sum()
    v_theta = with_hours / (frisch * (1 + frisch))
    v_mu_h = np.mean(transitory[:, H, H] - frisch**2 * v_theta)

    ww, hh, wh = rise[:, W, W], rise[:, H, H], rise[:, W, H]
    insurable = (wh**2 - ww * hh) / (2 * frisch * wh - frisch**2 * ww - hh)  # the printed form lacks the 2
    v_omega = ww - insurable
    hours = (wh - frisch * insurable).sum() / v_omega.sum()

    lasting = entry - transitory
    v_alpha0 = (lasting[:, W, H] - frisch * lasting[:, W, W]) / (hours - frisch)
    return _shared(lasting, v_omega, insurable, v_theta, v_alpha0, 0.0, hours, frisch, tau) | {
        "v_mu_h": v_mu_h
    }


def starting_values(
    moments: Moments, entry_age: int, spacing: float, fixed: dict[str, float]
) -> dict[str, float]:
    """The closed forms on straight lines through the age profiles, as if no variance changed over time.

    Values that the data put out of a sensible range are moved to its edge, or left out.
    """
    table = moments.labels.assign(value=moments.values).dropna()
    rise, growth, entry = np.full((3, 1, 3, 3), np.nan)
    for kind, rows in table.groupby("moment"):
        letters = [name.strip()[-1] for name in kind[4:-1].split(",")]
        i, j = ("whc".index(letter) for letter in (letters[0], letters[-1]))
        if kind[4] == "d":
            growth[0, [i, j], [j, i]] = rows["value"].mean()
        elif rows["age"].nunique() > 1:
            slope, level = np.polyfit(rows["age"] - entry_age, rows["value"], 1)
            rise[0, [i, j], [j, i]], entry[0, [i, j], [j, i]] = slope * spacing, level
    growth[0, C], growth[0, :, C] = rise[0, C], rise[0, :, C]  # only v_mu_c parts them, and it is not needed
    with np.errstate(all="ignore"):
        if np.isfinite(rise).all():
            found = with_consumption(rise, growth, entry, v_mu_h=fixed.get("v_mu_h", 0.02), tau=fixed["tau"])
        else:
            found = without_consumption(
                rise, growth, entry, v_mu_y=fixed.get("v_mu_y", 0.0), tau=fixed["tau"]
            )
    found |= {"v_omega": found["v_omega"] / spacing, "v_eta": (rise[:, W, W] - found["v_omega"]) / spacing}
    ranges = {"gamma": (0.5, 5.0), "sigma": (1.0, 8.0), "v_phi_alpha": (-0.02, 0.02)}
    ranges |= dict.fromkeys(["v_omega", "v_eta"], (0.001, 0.02))
    values = {name: float(np.mean(value)) for name, value in found.items() if np.isfinite(value).all()}
    return {name: float(np.clip(value, *ranges.get(name, (0.005, 0.2)))) for name, value in values.items()}


def _shared(
    lasting: Covariances,
    v_omega: np.ndarray,
    insurable: np.ndarray,
    v_theta: np.ndarray,
    v_alpha0: np.ndarray,
    v_phi_alpha: Any,
    hours: float,
    frisch: float,
    tau: float,
) -> dict[str, Any]:
    """`hours` is the response of hours to `alpha`, and `insurable` is `v_eta` plus the rise in `v_theta`."""
    v_kappa0 = lasting[:, W, W] - v_alpha0
    return {
        "gamma": (1 - hours / frisch) / (1 + hours),
        "sigma": (1 - tau) / frisch - tau,
        "v_omega": v_omega,
        "v_eta": insurable[:-1] - np.diff(v_theta),
        "v_theta": v_theta,
        "v_alpha0": v_alpha0,
        "v_kappa0": v_kappa0,
        "v_phi": lasting[:, H, H] + 2 * hours * v_phi_alpha - hours**2 * v_alpha0 - frisch**2 * v_kappa0,
    }
