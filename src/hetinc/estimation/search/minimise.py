"""Running a search from start to end: the warm-up, and progress and checkpoints for slow problems.

This is the part that runs in Python. The steps themselves are pure functions, in `optimisers.py`.

A warm-up is a few steps on a cheaper version of the problem, such as one with fewer random draws. A
checkpoint is a folder that holds the last state of a search. A program is a function that JAX has compiled.
"""

import logging
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from tqdm.auto import tqdm

from hetinc.errors import InputError
from hetinc.estimation.objectives.objective import Objective, Point, QuadraticModel
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.search.optimisers import (
    RUNNING,
    Optimiser,
    Search,
    advance,
    initial_search,
    optimiser_named,
    restart_from,
)
from hetinc.runtime.checkpoints import Checkpoint
from hetinc.runtime.plain import fields_of
from hetinc.runtime.programs import program

WARM_UP_STEPS = 20  # the most steps on the cheaper problem of `SearchSettings.warm_up`
RECORD_VERSION = 2  # of a checkpoint's record of a search; version 1 calls the gradient "slope"
_SAME_OBJECTIVE = 1e-4  # a relative tolerance, with room for another machine's rounding in single precision


def minimise(
    problem: BaseProblem,
    optimiser: str = "gauss-newton",
    max_steps: int = 300,
    checkpoint: str | Path | None = None,
) -> Search:
    """Minimise a problem's objective, from its starting values or from where a checkpoint stopped.

    Args:
        optimiser: `"gauss-newton"`, `"lbfgs"` or `"adam"`.
        max_steps: the most steps in all, counting those in a checkpoint but not those of a warm-up.
        checkpoint: a folder in which to save each step. Only a problem that is marked `slow` uses it.

    Returns:
        The last state of the search. Its `status` says whether it converged: failure raises no error.
    """
    method = optimiser_named(optimiser)
    if max_steps < 1:
        raise InputError(f"max_steps must be at least 1, not {max_steps}.")
    if not problem.space.free:
        raise InputError("Every parameter is fixed, so there is nothing to estimate.")
    store = None
    if checkpoint and problem.search.slow:
        store = Checkpoint(checkpoint, {**problem.identity(), "optimiser": optimiser})

    if store and "search" in store.records:
        search = _resumed(problem, store.records["search"], optimiser)
    else:
        search = initial_search(problem.objective, problem.space.start)
        if problem.search.warm_up:
            cheaper = problem.changed(**problem.search.warm_up)
            search = restart_from(_run(method, cheaper, search, WARM_UP_STEPS))
    return _run(method, problem, search, max_steps, store)


def minimise_from(problem: BaseProblem, start: Search, max_steps: int) -> Search:
    """Take a Gauss-Newton search to its end from `start`, with no warm-up and no checkpoint."""
    return _run(optimiser_named("gauss-newton"), problem, start, max_steps)


def quadratic_model_at(
    problem: BaseProblem, point: Float[ArrayLike, " free"], optimiser: str = "gauss-newton"
) -> QuadraticModel:
    """Evaluate the objective, the model's outputs and their exact derivatives at any point of the search.

    The first step of a search only evaluates its starting point. So this takes that step, and reuses the
    search's compiled program where a direct call would compile the model a second time.

    Args:
        point: in the coordinates of the search. It is not moved into the bounds.
        optimiser: the one whose program to use. The answer is the same for all.

    Returns:
        The quadratic approximation there. If the model is not finite at the point, its `value` is infinite
        and its other fields are placeholders.
    """
    start = replace(initial_search(problem.objective, problem.space.start), x=cast(Point, point))
    return _advance_until(optimiser_named(optimiser), problem, start, 1).local


def _run(
    method: Optimiser, problem: BaseProblem, search: Search, max_steps: int, store: Checkpoint | None = None
) -> Search:
    """Take a search to its end. A slow problem goes a step at a time, to show progress and to save each."""
    if not problem.search.slow:
        return _advance_until(method, problem, search, max_steps)
    with tqdm(
        desc=f"Fitting {problem.model}", unit="step", initial=int(search.steps), disable=None, leave=False
    ) as bar:
        while search.status == RUNNING and search.steps < max_steps:
            search = _advance_until(method, problem, search, int(search.steps) + 1)
            if store:
                store.write("search", {"version": RECORD_VERSION, **fields_of(search)})
            bar.set_postfix(objective=f"{search.local.value:.6g}", refresh=False)
            bar.update()
    return search


def _advance_until(method: Optimiser, problem: BaseProblem, search: Search, until: int) -> Search:
    """The search, as NumPy arrays, once it has ended or has made `until` steps in all.

    The loop is one compiled program, unless the model compiles its own stages. Then Python runs the loop.
    """
    arrays, rest = problem.on_device
    if not problem.objective.staged:
        return jax.device_get(_compiled_search(method, arrays, rest, search, np.asarray(until)))
    objective = _rejoined(arrays, rest)
    while search.status == RUNNING and search.steps < until:
        search = jax.device_get(method.step(objective, search))
    return search


@program
def _compiled_search(
    method: Optimiser, arrays: list[Array | None], rest: Hashable, search: Search, until: Int[Array, ""]
) -> Search:
    """The whole loop as one program. `until` is an array, so that another limit needs no other program."""
    return advance(method, _rejoined(arrays, rest), search, until)


def _rejoined(arrays: list[Array | None], rest: Any) -> Objective:
    """The objective, from its arrays and the rest. Each part has None for the leaves that the other holds."""
    structure, other_leaves = rest
    leaves = [other if array is None else array for array, other in zip(arrays, other_leaves, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def _resumed(problem: BaseProblem, record: dict[str, Any], optimiser: str) -> Search:
    """The search in a checkpoint's record, or a new one from its point if the model has since been edited."""
    stored = _restored(problem, record)
    if not _model_changed(problem, stored, optimiser):
        return stored
    logging.getLogger("hetinc").warning(
        "%s: The model has changed since its checkpoint was written, so the search starts afresh "
        "from the point stored there.",
        problem.model,
    )
    return replace(initial_search(problem.objective, problem.space.start), x=stored.x)


def _restored(problem: BaseProblem, record: dict[str, Any]) -> Search:
    """Read a search from a checkpoint's record. Of a record too old for this objective, keep only `x`."""
    local: dict[str, Any] = {name: np.array(value, dtype=float) for name, value in record["local"].items()}
    state: dict[str, Any] = {name: np.array(record[name]) for name in ("x", "damping", "steps", "status")}
    version = record.get("version", 1)
    if version < problem.search.oldest_checkpoint:
        return initial_search(problem.objective, np.clip(state["x"], *problem.space.bounds))
    if version == 1:
        local["gradient"] = local.pop("slope")
    return Search(local=QuadraticModel(**local), **state)


def _model_changed(problem: BaseProblem, stored: Search, optimiser: str) -> bool:
    """Whether the objective at the stored point no longer has the stored value.

    A checkpoint knows a user's function by its name alone, so only its values can show an edit.
    """
    # A model that solves for some parameters itself starts from guesses that the steps before gave it, so its
    # values need not repeat.
    if problem.search.calibrated:
        return False
    value = quadratic_model_at(problem, stored.x, optimiser).value
    return not np.isclose(value, stored.local.value, rtol=_SAME_OBJECTIVE, atol=0, equal_nan=True)
