"""Kaplan on the paper's grids against the Numba program: one evaluation, and a whole fit with calibration.

Both fit gamma, sigma, cv_phi, the limit and chi to the same noisy profiles, from the same start 30% off,
with beta and mean_phi calibrated at every trial. Errors of measurement only shift the variances, so both
concentrate them out.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from kaplan_peer import PARAMETERS, gaps, observed
from peers import kaplan as peer
from race import race, timed

from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.search.minimise import minimise
from hetinc.models import kaplan


def our_statistics(parameters: kaplan.Parameters, _: None) -> jax.Array:
    p, profiles = kaplan.calibrate(parameters)
    return jnp.concatenate([*peer.matched(*profiles[:4]), jnp.array([p.beta, p.mean_phi])])


def our_fit() -> Callable[[], dict]:
    data, ranges = peer.noisy_profiles(peer.draws()), (peer.START, peer.LOWER, peer.UPPER)
    space = ParameterSpace(
        [Parameter(*row) for row in zip(peer.Values._fields, *ranges, strict=False)], PARAMETERS
    )
    moments = Moments(pd.DataFrame({"moment": range(len(data))}), data, np.diag(peer.STD_ERRORS**2))
    problem = Problem(our_statistics, space, moments, calibrated=("beta", "mean_phi"), tolerance=1e-4)

    def work() -> dict:
        search = minimise(problem, max_steps=100)
        return {"objective": float(search.local.value), "evaluations": int(search.steps)}

    return work


def peer_fit() -> Callable[[], dict]:
    shocks = peer.draws()
    data = peer.noisy_profiles(shocks)
    return lambda: dict(zip(["objective", "evaluations"], peer.search(data, shocks), strict=True))


def our_evaluation() -> Callable[[], dict]:
    theirs, compiled = peer.moments(peer.TABLE_2_1, peer.draws()), jax.jit(kaplan.moments)

    def work() -> dict:
        seconds, ours = timed(lambda: jax.block_until_ready(compiled(PARAMETERS)))
        return {"seconds": seconds, "largest gaps": gaps(observed(ours), theirs)}

    return work


def peer_evaluation() -> Callable[[], dict]:
    shocks = peer.draws()
    return lambda: {"profiles": len(peer.moments(peer.TABLE_2_1, shocks))}


def run(quick: bool) -> list[dict[str, Any]]:
    return [
        race(
            "Kaplan, one evaluation", our_evaluation, peer_evaluation, target=2, turns=5, runs=3, quick=quick
        ),
        race("its whole fit with calibration", our_fit, peer_fit, target=3, turns=1, quick=quick),
    ]
