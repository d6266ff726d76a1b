"""A compiled BPP fit against SciPy's least_squares with finite differences, on the same moments.

The peer has the covariances written out in vectorised NumPy, and the same start, bounds and weights.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from hetinc.estimation.search import minimise
from hetinc.models.bpp.psid import psid_problem


def numpy_moments(p: Any) -> np.ndarray:
    """Arrays run over 1977-92, and growth over 1979-92, with no consumption growth in 1987-89."""
    theta, phi, psi, perm = p.theta[0], p.phi[2:], p.psi[2:], p.v_perm[2:]
    now, last, before, u = p.v_tran[2:], p.v_tran[1:-1], p.v_tran[:-2], p.v_u
    yy = np.diag(perm + now + (theta - 1) ** 2 * last + theta**2 * before)
    yy += np.diag(((theta - 1) * (now - theta * last))[:-1], 1) - np.diag(theta * now[:-2], 2)
    yc = np.diag(phi * perm + psi * now)
    yc += np.diag((theta - 1) * (psi * now)[:-1], -1) - np.diag(theta * (psi * now)[:-2], -2)
    cc = np.diag(phi**2 * perm + psi**2 * now + p.v_xi + u[2:] + u[1:-1]) - np.diag(u[2:-1], 1)
    full = np.zeros((28, 28))
    full[:14, :14], full[:14, 14:], full[14:, 14:] = yy, yc, cc
    return full[_FIRST, _SECOND]


_FIRST, _SECOND = (np.r_[0:22, 25:28][index] for index in np.triu_indices(25))


def run(quick: bool) -> list[dict[str, Any]]:
    problem = psid_problem()
    unpack, moments = problem.space.unpack, problem.moments
    spread = moments.std_errors

    def peer() -> float:
        fit = scipy.optimize.least_squares(
            lambda x: (numpy_moments(unpack(x)) - moments.values) / spread,
            problem.space.start,
            bounds=problem.space.bounds,
        )
        return 2 * fit.cost

    def ours() -> float:
        return float(minimise(problem).local.value)

    first = _seconds(ours)
    assert ours() <= peer() + 1e-6, "the peer found a lower objective"
    # Each takes five fits a turn. The first of them finds caches and threads cold, and is reported apart.
    turns = [[[_seconds(fit) for _ in range(5)] for fit in (ours, peer)] for _ in range(2 if quick else 50)]
    seconds = np.array(turns)
    medians = {
        "BPP, compiled fit, warm": np.median(seconds[:, :, 1:], axis=(0, 2)),
        "BPP, compiled fit, just after other work": np.median(seconds[:, :, 0], axis=0),
    }
    return [
        {"work": work, "ours": mine, "peer": theirs, "ratio": theirs / mine, "compile": first}
        for work, (mine, theirs) in medians.items()
    ]


def _seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
