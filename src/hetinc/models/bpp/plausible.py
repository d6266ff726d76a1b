"""When an estimate by any of BPP's methods earns a warning: if it is imprecise, or implausible.

`phi` and `psi` are the shares of a permanent and of a transitory income shock that pass through to
consumption, and `v_perm` and `v_tran` are the variances of those shocks. `v_xi` is the variance of other
shocks to consumption, and `v_u` that of its measurement error.
"""

from hetinc.estimation.postestimation.plausibility import shock_variances
from hetinc.estimation.problems.settings import PlausibleRange

# A pass-through coefficient is flagged as weakly determined if its standard error is above this. Its 95%
# interval is then wider than the whole range from full insurance (0) to none (1).
WEAK_STD_ERROR = 0.3

# An estimate outside these ranges suggests a fault in the data, such as a column in the wrong units.
PLAUSIBLE = (
    PlausibleRange(
        ("phi", "psi"),
        -0.5,
        1.5,
        "the share of a shock that is spent lies from 0 to 1",
        "income and consumption",
    ),
    shock_variances("v_perm", "v_tran", columns="income"),
    shock_variances("v_xi", "v_u", columns="consumption"),
)
