"""The retirement model against dcegm, each on its default grid; then its gradient, and its envelope.

Both sides are set against a solution on 8,000 points. The race stops if ours is the less accurate.
"""

import contextlib
import io
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from race import race

from hetinc.lifecycle import retirement
from hetinc.numerics import Grid

PERIODS, CASH = (0, 10, 20), np.linspace(2, 30, 57)  # well within dcegm's grid, which ends at 50
DEFAULT = retirement.Parameters()
NO_SHOCKS = retirement.Parameters(work_cost=1.0, risk_aversion=1.0, taste_scale=0.0, wage_sd=0.0)


def ours(p: retirement.Parameters = DEFAULT, points: int | None = None) -> Callable[[], dict]:
    grid = retirement.SAVINGS if points is None else Grid(0.0, 400.0, points, bend=10.0)
    findings: dict[str, Any] = {}

    def work() -> dict:
        solution = jax.block_until_ready(retirement.solve(p, savings=grid))
        if not findings:  # in the first run alone, which is not timed
            findings["consumption"] = [solution.consumption(period, CASH).tolist() for period in PERIODS]
        return findings

    return work


def gradient() -> Callable[[], dict]:
    """In the four parameters that are estimated."""

    def probability(x: jax.Array) -> jax.Array:
        return retirement.solve(retirement.Parameters(*x)).work_probability(10, 40.0)

    compiled = jax.jit(jax.grad(probability))
    return lambda: {"gradient": compiled(np.array([0.35, 1.95, 0.2, 0.35])).tolist()}


def peer() -> Callable[[], dict]:
    import dcegm
    from dcegm import toy_models

    example = "dcegm_paper_retirement_with_shocks"
    parameters, specification, configuration = toy_models.load_example_params_model_specs_and_config(example)
    functions = toy_models.load_example_model_functions("dcegm_paper")
    with contextlib.redirect_stdout(io.StringIO()):
        solve = dcegm.setup_model(configuration, specification, **functions).get_solve_func()
    solution = solve(parameters)

    def consumption(period: int) -> list[float]:
        working = np.zeros(len(CASH), int)
        states = {"period": working + period, "lagged_choice": working, "assets_begin_of_period": CASH}
        return np.asarray(solution.choice_policies_for_states(states))[:, 0].tolist()

    findings = {"consumption": [consumption(period) for period in PERIODS]}

    def work() -> dict:
        jax.block_until_ready(solve(parameters).value)
        return findings

    return work


def run(quick: bool) -> list[dict[str, Any]]:
    timed = partial(race, quick=quick, turns=7, runs=3)
    row = timed("retirement, solve", ours, peer, target=5)
    fine = np.array(ours(points=8_000)()["consumption"])
    for side, found in row.pop("findings").items():
        row[f"error, {side}"] = float(np.abs(found["consumption"] / fine - 1).max())
    if row["error, ours"] > row["error, peer"]:
        raise SystemExit(f"The retirement model is less accurate than its peer: {row}")

    # In these the peer is hetinc itself, and the ratio is the inverse of a cost.
    rows = [row, timed("its gradient, against a solve", gradient, ours, target=1 / 3)]
    coarse, dense = partial(ours, NO_SHOCKS, 500), partial(ours, NO_SHOCKS, 4_000)
    rows.append(timed("a folded grid of 4,000 points, against 500", dense, coarse, target=1 / 12))
    return [{name: x for name, x in row.items() if name != "findings"} for row in rows]
