"""An AR(1) with a fixed effect and transitory shocks, simulated in NumPy."""

import numpy as np
import scipy.signal

from designs.untidy import Design, bpp_cells, heavy_tailed, panel_of, rotating
from hetinc import income_process

TRUTH = {"rho": 0.95, "v_eta": 0.02, "v_eps": 0.05}
_V_ALPHA, _FIRST_AGE = 0.07, 30


def draw(rng, pattern, wrong, theta=0.0):
    rows = (
        bpp_cells() if pattern == "psid" else rotating(rng, 5_000, range(1978, 1993), range(30, 66), stay=6)
    )
    rows = rows[rows["age"] >= _FIRST_AGE]
    eta, eps = heavy_tailed(rng, 2, rows["id"].max() + 1, rows["age"].max() - _FIRST_AGE + 1, jump=19.0)
    eps = scipy.signal.lfilter([1, theta], [1], eps)
    z = scipy.signal.lfilter([1], [1, -TRUTH["rho"]], np.sqrt(TRUTH["v_eta"]) * eta)
    income = z + np.sqrt(TRUTH["v_eps"]) * eps + np.sqrt(_V_ALPHA) * rng.standard_normal((len(z), 1))
    if wrong:
        income += 0.5 * (np.arange(z.shape[1]) < 10) * rng.standard_normal((len(z), 1))
    return {"panel": panel_of(rows, log_income=income[rows["id"], rows["age"] - _FIRST_AGE])}


DESIGN = Design(income_process.fit, draw, TRUTH, "a further fixed effect, of deviation 0.5, ends at age 40")
