"""The named specifications that the option `preset` accepts: the paper's, and the linear process.

Eta is the persistent component of log income. `Parameters.median` and `Parameters.spread` hold the
coefficients of polynomials in past eta and age, which set the centre and the width of its next distribution.
"""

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
    """The parameters with the restrictions of `preset` imposed, for simulating a panel.

    Only `"linear"` restricts anything. It sets to zero every coefficient on a polynomial in the last wave's
    eta, so that eta is `rho` times its last value plus a shock whose distribution depends on age alone.
    """
    require_known("preset", preset or PRESETS[0], PRESETS)
    if preset != "linear":
        return parameters
    constant = np.eye(np.shape(parameters.median)[0], 1)  # keeps only the term of degree zero in eta
    return replace(parameters, median=parameters.median * constant, spread=parameters.spread * constant[None])
