"""Guvenen-Smith's households, with heavy tails in the errors of measurement. The truth is not the start."""

import jax
import numpy as np

from designs.untidy import Design, bpp_cells, heavy_tailed, panel_of, rotating
from hetinc import guvenen_smith as gs

TRUTH = {"sigma_beta": 0.016, "lam": 0.45, "rho": 0.8, "sigma_eta": 0.18, "delta": 0.955, "psi": 0.7}
P = gs.Parameters(**TRUTH, sigma_eps=0.05, sigma_y=0.25)
_HOUSEHOLDS, _WEALTH_YEARS = 2_300, (1983, 1988)
_simulate = jax.jit(gs.simulate)


def draw(rng, pattern, wrong):
    rows = (
        bpp_cells()
        if pattern == "psid"
        else rotating(rng, _HOUSEHOLDS, range(1978, 1993), range(25, 56), stay=8)
    )
    rows = rows[rows["age"] <= 65]
    lives = jax.device_get(_simulate(gs.solve(P), gs.draw(jax.random.key(rng.integers(2**31)), _HOUSEHOLDS)))
    in_income, in_consumption = heavy_tailed(rng, 2, *lives.income.shape)
    income = np.log(lives.income) + P.sigma_y * in_income
    consumption = np.log(lives.consumption)[:, np.maximum(np.arange(41) - 2 * wrong, 0)]
    consumption += P.sigma_c * in_consumption + P.sigma_c0 * rng.standard_normal((_HOUSEHOLDS, 1))
    cell = rows["id"], rows["age"] - 25
    wealth = np.where(rows["year"].isin(_WEALTH_YEARS), lives.wealth[cell], np.nan)
    return {
        "panel": panel_of(rows, log_income=income[cell], log_consumption=consumption[cell], wealth=wealth)
    }


DESIGN = Design(gs.fit, draw, TRUTH, "consumption answers to income two years late", samples=60)
