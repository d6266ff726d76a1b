"""Compiled BPP and HSV fits against SciPy's least_squares with finite differences.

Both sides have the same moments, start, bounds and weights. For BPP the peer has the covariances written out
in vectorised NumPy. For HSV it calls our own compiled moments.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.optimize
from race import race

from hetinc import Problem, hsv
from hetinc.estimation.search.minimise import minimise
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


def bpp_problem() -> tuple[Problem, Callable]:
    problem = psid_problem()
    return problem, lambda x: numpy_moments(problem.space.unpack(x))


def hsv_problem() -> tuple[Problem, Callable]:
    problem = hsv.problem(hsv.simulate_panel(households=5000, seed=1))
    compiled = jax.jit(lambda x: problem.statistics(problem.space.unpack(x), problem.inputs))
    return problem, lambda x: np.asarray(compiled(x))


def ours(build: Callable) -> Callable[[], dict]:
    problem, _ = build()
    return lambda: {"objective": float(minimise(problem).local.value)}


def peer(build: Callable) -> Callable[[], dict]:
    problem, moments = build()
    used, space = problem.moments.used, problem.space
    data, roots = problem.moments.values[used], np.sqrt(problem.objective.weights)[used]

    def work() -> dict:
        fit = scipy.optimize.least_squares(
            lambda x: (moments(x)[used] - data) * roots, space.start, bounds=space.bounds
        )
        return {"objective": 2 * fit.cost}

    return work


def run(quick: bool) -> list[dict[str, Any]]:
    rows = []
    for name, build in {"BPP": bpp_problem, **({} if quick else {"HSV": hsv_problem})}.items():
        sizes = {"quick": quick, "turns": 10, "runs": 5}
        rows.append(
            race(f"{name}, compiled fit", partial(ours, build), partial(peer, build), target=20, **sizes)
        )
        found = rows[-1]["findings"]
        assert found["ours"]["objective"] <= found["peer"]["objective"] * (1 + 1e-8), "the peer ended lower"
    return rows
