"""Refuse parameter values at which the model means nothing, before anything compiles.

`Parameters` says what each name means. A *spell* of unemployment lasts `spell_mean` plus or minus `spell_sd`,
as a share of the year. The names that start with `a0_` describe initial wealth.
"""

import math

import numpy as np

from hetinc.errors import InputError
from hetinc.models.kaplan.parameters import EXPERIENCE, Parameters

# The lowest and highest value of each scalar parameter. They are wide enough for any published estimate,
# and are also the bounds within which a fit searches.
RANGES = {
    "gamma": (0.2, 15.0),
    "sigma": (0.2, 15.0),
    "cv_phi": (0.0, 200.0),
    "borrowing_limit": (-10.0, 0.0),
    "v_mu_y": (0.0, 1.0),
    "v_mu_h": (0.0, 1.0),
    "v_mu_c": (0.0, 2.0),
    "chi": (-4.0, 2.0),
    "lazy": (-3.0, 3.0),
    "beta": (0.5, 1.2),
    "mean_phi": (1e-6, math.inf),
    "rho": (0.0, 1.0),
    "v_alpha": (0.0, 2.0),
    "v_eta": (0.0, 0.5),
    "v_eps": (0.0, 2.0),
    "unemployment": (0.0, 10.0),
    "spell_mean": (0.0, 0.95),
    "spell_sd": (0.0, 0.5),
    "a0_share_debt": (0.0, 1.0),
    "a0_share_assets": (0.0, 1.0),
    "a0_mean_log_debt": (-30.0, 3.0),
    "a0_sd_log_debt": (0.0, 10.0),
    "a0_mean_log_assets": (-30.0, 3.0),
    "a0_sd_log_assets": (0.0, 10.0),
    "a0_correlation": (-0.99, 0.99),
    "interest_rate": (-0.1, 0.3),
    "tau_0": (-1.0, 1.0),
    "tau_1": (0.01, 2.0),
    "tau_2": (-0.9, 0.15),
    "tau_a": (0.0, 1.0),
    "tau_c": (0.0, 2.0),
    "replacement_rate": (0.01, 2.0),
    "average_hours": (0.01, 1.0),
}


def check(p: Parameters) -> None:
    """Check that the model can be solved at the parameters `p`.

    Raises:
        InputError: if a scalar is outside its range in `RANGES`, a spell of unemployment does not fit in a
            year, a profile has the wrong length, the shares of initial wealth add to over 1, or a
            probability of survival is not positive.
    """
    for name, (lowest, highest) in RANGES.items():
        value = getattr(p, name)
        if not lowest <= value <= highest:
            raise InputError(f"{name} = {value:g} is outside its range, {lowest:g} to {highest:g}.")
    if p.spell_sd > p.spell_mean or p.spell_mean + p.spell_sd >= 1:
        raise InputError(
            "Spells last spell_mean give or take spell_sd, and both lengths must be within a year."
        )
    for name in ("wage_profile", "v_eps_profile", "incidence"):
        if np.shape(getattr(p, name)) != EXPERIENCE.shape:
            raise InputError(
                f"{name} needs {len(EXPERIENCE)} values, one for each year of experience from 3 to 40."
            )
    if p.a0_share_debt + p.a0_share_assets > 1 + 1e-12:
        raise InputError("a0_share_debt and a0_share_assets are shares of one population, but add to over 1.")
    if np.ndim(p.survival) != 1 or not np.all(np.asarray(p.survival) > 0):
        raise InputError("survival needs a positive probability for each year of retirement.")
