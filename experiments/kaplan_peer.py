"""Our Kaplan solver against an independent Numba program, on that program's assumptions."""

import sys

import jax
import numpy as np
from harness import Experiment
from peers import kaplan as peer

from hetinc.models import kaplan

# About four standard errors of the peer's 50,000 agents, with both programs on fine asset grids.
TOLERANCES = {"mean_c": 0.006, "mean_h": 0.006, "var_c": 0.003, "var_h": 0.003, "retirement_wealth": 0.06}
# The peer's assumptions: no initial wealth, and its own profiles and mortality.
PARAMETERS = kaplan.Parameters(
    **peer.TABLE_2_1._asdict(),
    v_mu_y=0.02,
    v_mu_h=0.0,
    v_mu_c=0.0,
    a0_share_debt=0.0,
    a0_share_assets=0.0,
    wage_profile=peer.PROFILE,
    incidence=peer.INCIDENCE,
    survival=peer.SURVIVAL,
)


def observed(profiles: kaplan.Profiles) -> dict[str, np.ndarray]:
    return {name: np.atleast_1d(getattr(profiles, name))[:36] for name in TOLERANCES}


def gaps(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> dict[str, float]:
    return {name: float(np.abs(first[name] - second[name]).max()) for name in TOLERANCES}


def main() -> None:
    experiment, shocks = Experiment(__doc__), peer.draws()
    points, compiled = 200, jax.jit(kaplan.moments)
    fine = observed(compiled(PARAMETERS, grids=kaplan.Grids(assets=points)))
    found = {"ours from the peer": gaps(fine, peer.moments(peer.TABLE_2_1, shocks, points))}
    if not experiment.quick:
        found["ours on 30 points, from the fine grid"] = gaps(observed(compiled(PARAMETERS)), fine)
        found["the peer on 30 points, from the fine grid"] = gaps(peer.moments(peer.TABLE_2_1, shocks), fine)
    for title, largest in found.items():
        print(title, {name: round(gap, 4) for name, gap in largest.items()})
    experiment.record(largest_gaps=found)
    if any(found["ours from the peer"][name] > most for name, most in TOLERANCES.items()):
        sys.exit("The two programs disagree.")


if __name__ == "__main__":
    main()
