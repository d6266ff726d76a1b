"""Our Kaplan solver against an independent Numba program, on that program's assumptions."""

import sys
from types import ModuleType

import jax
import numpy as np
from harness import Experiment, baseline

from hetinc.models import kaplan

NAMES = ("gamma", "sigma", "cv_phi", "borrowing_limit", "chi", "beta", "mean_phi")
TABLE_2_1 = (2.33, 2.10, 0.21, -0.22, -0.36, 0.9849, 64.8)
# About four standard errors of the peer's 50,000 agents, with both programs on fine asset grids.
TOLERANCES = {"mean_c": 0.006, "mean_h": 0.006, "var_c": 0.003, "var_h": 0.003, "retirement_wealth": 0.06}


class Peer:
    """The Numba program, and our `Parameters` with no initial wealth and its profiles and mortality."""

    def __init__(self) -> None:
        self.program: ModuleType = baseline("kaplan")
        incidence = 0.05 + 0.2 * np.exp(-(self.program.T - 1) / 9)
        self.odds = np.c_[1 - incidence, incidence / 2, incidence / 2]
        self.shocks = self.program.draws(self.odds)
        self.parameters = kaplan.Parameters(
            **dict(zip(NAMES, TABLE_2_1, strict=True)),
            v_mu_y=0.02,
            v_mu_h=0.0,
            v_mu_c=0.0,
            a0_share_debt=0.0,
            a0_share_assets=0.0,
            wage_profile=self.program.KAPPA,
            incidence=incidence,
            survival=self.program.SURVIVAL,
        )

    def moments(self, values: tuple[float, ...] = TABLE_2_1) -> dict[str, np.ndarray]:
        means, variances, wealth = self.program.moments(*values, self.odds, self.shocks)
        return dict(zip(TOLERANCES, (*means, *variances, wealth), strict=True))

    def on_a_fine_grid(self, points: int) -> dict[str, np.ndarray]:
        program, (gamma, sigma, cv_phi, limit, chi, beta, mean_phi) = self.program, TABLE_2_1
        spread, grid = np.log1p(cv_phi**2), limit + 30 * np.linspace(0, 1, points) ** 3
        phis = mean_phi * np.exp(spread**0.5 * program.normal_nodes(3)[0] - spread / 2)
        economy = self.odds, program.normal_nodes(5)[1], program.WAGE, program.MOVES, program.PENSION
        policy = program.solve(gamma, sigma, chi, beta, phis, grid, *economy)
        logs, wealth = program.simulate(*policy, grid, program.WAGE, *self.shocks)
        found = *logs.mean(1)[:, :36], *logs.var(1)[:, :36], np.quantile(wealth, 0.75)
        return dict(zip(TOLERANCES, found, strict=True))


def observed(profiles: kaplan.Profiles) -> dict[str, np.ndarray]:
    return {name: np.atleast_1d(getattr(profiles, name))[:36] for name in TOLERANCES}


def gaps(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> dict[str, float]:
    return {name: float(np.abs(first[name] - second[name]).max()) for name in TOLERANCES}


def main() -> None:
    experiment, peer = Experiment(__doc__), Peer()
    points, compiled = 200, jax.jit(kaplan.moments)
    fine = observed(compiled(peer.parameters, grids=kaplan.Grids(assets=points)))
    found = {"ours from the peer": gaps(fine, peer.on_a_fine_grid(points))}
    if not experiment.quick:
        found["ours on 30 points, from the fine grid"] = gaps(observed(compiled(peer.parameters)), fine)
        found["the peer on 30 points, from the fine grid"] = gaps(peer.moments(), fine)
    for title, largest in found.items():
        print(title, {name: round(gap, 4) for name, gap in largest.items()})
    experiment.record(largest_gaps=found)
    if any(found["ours from the peer"][name] > most for name, most in TOLERANCES.items()):
        sys.exit("The two programs disagree.")


if __name__ == "__main__":
    main()
