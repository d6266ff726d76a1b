"""BPP, simulated from its equations in NumPy."""

import numpy as np

from designs.untidy import Design, bpp_cells, heavy_tailed, panel_of, rotating
from hetinc import bpp

PHI, PSI, THETA = 0.64, 0.05, 0.11
_DEVIATIONS = np.sqrt([0.02, 0.037, 0.0105, 0.065])[:, None, None]  # zeta, eps, xi and u
YEARS = range(1978, 1993)


def draw(rng, pattern, wrong, second_theta=0.0):
    rows = bpp_cells() if pattern == "psid" else rotating(rng, 5_000, YEARS, range(30, 66), stay=6)
    zeta, eps, xi, u = _DEVIATIONS * heavy_tailed(rng, 4, rows["id"].max() + 1, len(YEARS) + 2)
    income = zeta.cumsum(axis=1) + eps + THETA * np.roll(eps, 1, axis=1)
    income += second_theta * np.roll(eps, 2, axis=1)
    response = np.roll(PHI * zeta + PSI * eps, 2 * wrong, axis=1)
    cell = rows["id"], rows["year"] - YEARS[0] + 2
    consumption = (response + xi).cumsum(axis=1) + u
    return {"panel": panel_of(rows, log_income=income[cell], log_consumption=consumption[cell])}


DESIGN = Design(bpp.fit, draw, {"phi": PHI, "psi": PSI}, "consumption answers to income two years late")
