"""The ranges outside which an estimate by any of BPP's methods suggests a fault in the data."""

from hetinc.estimation.postestimation.plausibility import shock_variances
from hetinc.estimation.problems.settings import PlausibleRange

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
