"""The paper's specification, and the linear process that it nests."""

from dataclasses import replace

import numpy as np

from hetinc.errors import require_known
from hetinc.models.abb.parameters import Parameters

ABOUT = {
    "abb2017": "the paper's first stage, a quartic in age alone, for logs already net of year effects",
    "linear": "the canonical process: one persistence at every rank, with shocks that need not be normal",
}
PRESETS = tuple(ABOUT)
PAPERS_FIRST_STAGE = "poly(age, 4)"


def restricted(parameters: Parameters, preset: str | None) -> Parameters:
    """Under `linear`, eta is `rho` times the last plus a shock whose law depends on age alone."""
    require_known("preset", preset or PRESETS[0], PRESETS)
    if preset != "linear":
        return parameters
    constant = np.eye(np.shape(parameters.median)[0], 1)
    return replace(parameters, median=parameters.median * constant, spread=parameters.spread * constant[None])
