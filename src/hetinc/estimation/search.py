"""Running an optimiser from the host, with progress and checkpoints for slow problems."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from hetinc.errors import InputError
from hetinc.estimation.objective import Local
from hetinc.estimation.optimisers import RUNNING, Optimiser, Search, advance, after, begin, optimiser_named
from hetinc.estimation.problem import BaseProblem
from hetinc.runtime.checkpoints import Checkpoint

WARM_UP_STEPS = 20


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
    if checkpoint and problem.slow:
        store = Checkpoint(checkpoint, {**problem.identity(), "optimiser": optimiser})
    if store and "search" in store.records:
        return _run(method, problem, _restored(store.records["search"]), max_steps, store)
    search = begin(problem.objective, problem.space.start)
    if problem.warm_up:
        search = after(_run(method, replace(problem, **problem.warm_up), search, WARM_UP_STEPS))
    return _run(method, problem, search, max_steps, store)


def _run(
    method: Optimiser, problem: BaseProblem, search: Search, max_steps: int, store: Checkpoint | None = None
) -> Search:
    if not problem.slow:
        return _advanced(method, problem, search, max_steps)
    with tqdm(
        desc=f"Fitting {problem.model}", unit="step", initial=int(search.steps), disable=None, leave=False
    ) as bar:
        while search.status == RUNNING and search.steps < max_steps:
            search = _advanced(method, problem, search, int(search.steps) + 1)
            if store:
                store.write("search", search)
            bar.set_postfix(objective=f"{search.local.value:.6g}", refresh=False)
            bar.update()
    return search


def _advanced(method: Optimiser, problem: BaseProblem, search: Search, until: int) -> Search:
    return jax.tree.map(np.asarray, _compiled(method, *problem.on_device, search, until))


@partial(jax.jit, static_argnums=(0, 2))
def _compiled(method: Optimiser, arrays: list[Any], rest: Any, search: Search, until: int) -> Search:
    structure, others = rest
    leaves = [other if array is None else array for array, other in zip(arrays, others, strict=True)]
    return advance(method, jax.tree.unflatten(structure, leaves), search, until)


def _restored(record: dict[str, Any]) -> Search:
    local: Any = {name: np.array(value, dtype=float) for name, value in record["local"].items()}
    rest: Any = {name: np.array(value) for name, value in record.items() if name != "local"}
    return Search(local=Local(**local), **rest)


def local_at(problem: BaseProblem, point: np.ndarray, optimiser: str = "gauss-newton") -> Local:
    """The outputs and their exact Jacobian at a point of the box, by the search's own compiled program."""
    start = replace(begin(problem.objective, problem.space.start), x=point)
    return _advanced(optimiser_named(optimiser), problem, start, 1).local
