"""Guvenen-Smith against the Numba program: 2,235 households in its pattern, 10 panels, the same grids.

Both have no transitory shock, the mean fill-in, a wealth moment and the Wald objective, and fit the peer's
own data from the peer's two random starts. Neither is timed while it builds its weights.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from peers import guvenen_smith as peer
from race import race, timed

import hetinc
from hetinc.estimation.search.minimise import minimise

FULL, QUICK = 2235, 400  # households
STARTS = (0, 1)  # seeds


def peer_rows(truth: peer.Values, seed: int, households: int) -> pd.DataFrame:
    """A panel from the peer's simulator, on its fine grids."""
    shocks, seen = peer.draws(seed, households), peer.spells(households)
    y, c, ratio = peer.lives(truth, shocks, peer.FINE)
    wealth = ratio * np.exp(y - truth.sigma_y * shocks[1][..., 1])
    household, t = np.nonzero(seen)
    columns = {"log_income": y[seen], "log_consumption": c[seen], "wealth": wealth[seen]}
    return pd.DataFrame({"id": household, "year": 1970 + t, "age": 25 + t, **columns})


def our_problem(households: int) -> hetinc.Problem:
    panel = hetinc.Panel(peer_rows(peer.PAPER, 7, households))
    features = {"fill": "mean", "objective": "wald", "dispersion_weight": 0.0}
    return hetinc.guvenen_smith.problem(panel, fix={"sigma_eps": 0, "mu_c": 0}, **features)


def our_evaluation(households: int, gradient: bool) -> Callable[[], dict]:
    problem = our_problem(households)
    objective = jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, problem.objective)
    point = objective.box.from_free(problem.space.start)
    work = eqx.filter_jit(lambda f, x: jax.value_and_grad(f)(x)[1].sum() if gradient else f(x))
    return lambda: {"value": float(work(objective, point))}


def peer_evaluation(households: int) -> Callable[[], dict]:
    simulated = peer.draws(8, peer.PANELS * households), np.tile(peer.spells(households), (peer.PANELS, 1))
    return lambda: {"value": peer.statistics(peer.PAPER, *simulated)[0]}


def our_fits(households: int) -> Callable[[], dict]:
    problem = our_problem(households)
    starts = [peer.Values(*peer.start(seed))._asdict() for seed in STARTS]
    problems = [replace(problem, space=problem.space.starting_at(start)) for start in starts]
    reached = _without_derivatives(problems[0])

    def work() -> dict:
        seconds, searches = zip(*(timed(partial(minimise, p)) for p in problems), strict=True)
        objectives = [float(search.local.value) for search in searches]
        assert max(objectives) < reached + 0.05, f"DFO-LS reaches {reached} on our objective, we {objectives}"
        return {"seconds": np.mean(seconds), "objectives": objectives, "by DFO-LS": reached}

    return work


def _without_derivatives(problem: hetinc.Problem) -> float:
    """The two programs draw differently, so "as low" is judged by the peer's solver on our objective."""
    objective, root = problem.objective, np.linalg.cholesky(problem.objective.weights).T
    moments, inputs = eqx.filter_jit(problem.statistics), jax.device_put(problem.inputs)

    def residuals(point: np.ndarray) -> np.ndarray:
        return root @ (np.asarray(moments(objective.parameters(point), inputs)) - problem.moments.values)

    start = objective.box.from_free(problem.space.start)
    return float(peer.minimised(residuals, start, objective.box.lower, objective.box.upper).obj)


def peer_fits(households: int) -> Callable[[], dict]:
    estimation = peer.Estimation(households)

    def work() -> dict:
        seconds, fits = zip(*(timed(partial(estimation.search, seed)) for seed in STARTS), strict=True)
        found = {"objectives": [fit.obj for fit in fits], "evaluations": [fit.nf for fit in fits]}
        return {"seconds": np.mean(seconds), **found}

    return work


def run(quick: bool) -> list[dict[str, Any]]:
    households = QUICK if quick else FULL
    value, gradient = (partial(our_evaluation, households, gradient) for gradient in (False, True))
    theirs, *fits = (partial(side, households) for side in (peer_evaluation, our_fits, peer_fits))
    sizes = {"quick": quick, "turns": 7, "runs": 3}
    return [
        race("Guvenen-Smith, one objective", value, theirs, target=1, **sizes),
        race("its value and gradient, against our value", gradient, value, target=1 / 3, **sizes),
        race("its whole fit from a random start", *fits, target=2, turns=2, quick=quick),
    ]
