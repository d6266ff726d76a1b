"""Running an optimiser from the host, with progress and checkpoints for slow problems."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from hetinc.errors import InputError
from hetinc.estimation.objectives.objective import Objective, QuadraticModel, Staged
from hetinc.estimation.problems.problem import BaseProblem, Problem
from hetinc.estimation.search.optimisers import (
    RUNNING,
    Optimiser,
    Search,
    advance,
    after,
    begin,
    optimiser_named,
)
from hetinc.runtime.checkpoints import Checkpoint
from hetinc.runtime.plain import fields_of
from hetinc.runtime.programs import program

WARM_UP_STEPS = 20
RECORD_VERSION = 2
_SAME_OBJECTIVE = 1e-4  # relative, with room for another machine's rounding in single precision


def minimise(
    problem: BaseProblem,
    optimiser: str = "gauss-newton",
    max_steps: int = 300,
    checkpoint: str | Path | None = None,
) -> Search:
    """Search from the problem's starting values."""
    method = optimiser_named(optimiser)
    if max_steps < 1:
        raise InputError(f"max_steps must be at least 1, not {max_steps}.")
    if not problem.space.free:
        raise InputError("Every parameter is fixed, so there is nothing to estimate.")
    store = None
    if checkpoint and problem.search.slow:
        store = Checkpoint(checkpoint, {**problem.identity(), "optimiser": optimiser})
    if store and "search" in store.records:
        search = _restored(problem, store.records["search"])
        if _model_changed(problem, search, optimiser):
            logging.getLogger("hetinc").warning(
                "%s: The model has changed since its checkpoint was written, so the search starts afresh "
                "from the point stored there.",
                problem.model,
            )
            search = replace(begin(problem.objective, problem.space.start), x=search.x)
        return _run(method, problem, search, max_steps, store)
    search = begin(problem.objective, problem.space.start)
    if problem.search.warm_up:
        search = after(_run(method, problem.changed(**problem.search.warm_up), search, WARM_UP_STEPS))
    return _run(method, problem, search, max_steps, store)


def _run(
    method: Optimiser, problem: BaseProblem, search: Search, max_steps: int, store: Checkpoint | None = None
) -> Search:
    if not problem.search.slow:
        return _advanced(method, problem, search, max_steps)
    with tqdm(
        desc=f"Fitting {problem.model}", unit="step", initial=int(search.steps), disable=None, leave=False
    ) as bar:
        while search.status == RUNNING and search.steps < max_steps:
            search = _advanced(method, problem, search, int(search.steps) + 1)
            if store:
                store.write("search", {"version": RECORD_VERSION, **fields_of(search)})
            bar.set_postfix(objective=f"{search.local.value:.6g}", refresh=False)
            bar.update()
    return search


def _advanced(method: Optimiser, problem: BaseProblem, search: Search, until: int) -> Search:
    if not (isinstance(problem, Problem) and isinstance(problem.statistics, Staged)):
        return jax.device_get(_compiled(method, *problem.on_device, search, np.asarray(until)))
    objective = _joined(*problem.on_device)
    while search.status == RUNNING and search.steps < until:
        search = jax.device_get(method.step(objective, search))
    return search


@program
def _compiled(method: Optimiser, arrays: list[Any], rest: Any, search: Search, until: Any) -> Search:
    return advance(method, _joined(arrays, rest), search, until)


def _joined(arrays: list[Any], rest: Any) -> Objective:
    structure, others = rest
    leaves = [other if array is None else array for array, other in zip(arrays, others, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def _restored(problem: BaseProblem, record: dict[str, Any]) -> Search:
    local: Any = {name: np.array(value, dtype=float) for name, value in record["local"].items()}
    rest: Any = {name: np.array(record[name]) for name in ("x", "damping", "steps", "status")}
    version = record.get("version", 1)
    if version < problem.search.oldest_checkpoint:
        return begin(problem.objective, np.clip(rest["x"], *problem.space.bounds))
    if version == 1:
        local["gradient"] = local.pop("slope")
    return Search(local=QuadraticModel(**local), **rest)


def _model_changed(problem: BaseProblem, stored: Search, optimiser: str) -> bool:
    """Whether the objective at the stored point is no longer the stored one.

    A checkpoint knows a user's function by its name alone, so only its values can show an edit.
    """
    if problem.search.calibrated:  # its values also depend on the guesses of the steps before
        return False
    value = local_at(problem, stored.x, optimiser).value
    return not np.isclose(value, stored.local.value, rtol=_SAME_OBJECTIVE, atol=0, equal_nan=True)


def local_at(problem: BaseProblem, point: Any, optimiser: str = "gauss-newton") -> QuadraticModel:
    """The outputs and their exact Jacobian at a point of the box, by the search's own compiled program."""
    start = replace(begin(problem.objective, problem.space.start), x=point)
    return _advanced(optimiser_named(optimiser), problem, start, 1).local
