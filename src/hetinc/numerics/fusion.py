"""Ways of arranging a computation that change how fast XLA, JAX's compiler, runs it, and never its answer.

Each has a form for a CPU and one for an accelerator, where a branch or a loop's test makes the host wait. A
gain that is quoted here is that of the whole command `hetinc fit`, with a warm cache, on two CPU cores.

"Kaplan's command" and "Guvenen-Smith's command" are that command for those two built-in models. A *tangent*
is a derivative in one direction, as JAX's forward mode carries it.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from hetinc.runtime.devices import on_accelerator

State = TypeVar("State")


def stored_first(function: Callable[..., Array], *tables: Array) -> Array:
    """Compute `function(*tables)`, after storing the tables and their derivatives in memory.

    XLA otherwise recomputes an entry of a table each time it is looked up, and on a CPU it ignores
    `optimization_barrier`. It never merges work into a branch, so the function goes in a branch that only
    a NaN can skip: if the first table starts with a NaN, a CPU gives NaN throughout. Without this, Kaplan's
    command takes about 15% longer.
    """
    if on_accelerator():
        return function(*jax.lax.optimization_barrier(tables))
    first_entry = tables[0].ravel()[0]
    return or_else(~jnp.isnan(first_entry), jnp.nan, function, *tables)


def or_else(needed: Array, filler: float, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Give `function(*arguments)` if it is `needed`, or else arrays of the same shapes full of `filler`.

    A CPU skips the work that is not needed, while an accelerator does it and discards the answer. Without
    the skipping, Guvenen-Smith's command takes three times as long.
    """
    if on_accelerator():
        return jax.tree.map(lambda x: jnp.where(needed, x, filler), function(*arguments))
    compiled = jax.jit(function)  # traced once, for its shape and its use

    def skipped(*arguments: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.full_like(x, filler), compiled.eval_shape(*arguments))

    return jax.lax.cond(needed, compiled, skipped, *arguments)


def repeat(
    unfinished: Callable[[State], Array], improve: Callable[[State], State], state: State, most: int
) -> State:
    """Apply `improve` to a state while it is `unfinished`, at `most` so many times, and give the last state.

    Outside `jit` this is a Python loop, which compiles nothing around `improve`. Inside, a CPU stops as soon
    as the state is finished. An accelerator takes every turn, and ignores those after the finish.
    """
    while not traced(state) and not traced(going := unfinished(state)):
        if most == 0 or not going:
            return state
        state = improve(state)
        most -= 1
    if on_accelerator():
        return jax.lax.fori_loop(0, most, lambda _, old: selected(unfinished(old), improve(old), old), state)

    def goes_on(state_and_turns: tuple[State, int]) -> Array:
        state, turns = state_and_turns
        return unfinished(state) & (turns < most)

    def take_turn(state_and_turns: tuple[State, int]) -> tuple[State, int]:
        state, turns = state_and_turns
        return improve(state), turns + 1

    last_state, _ = jax.lax.while_loop(goes_on, take_turn, (state, 0))
    return last_state


def traced(tree: PyTree) -> bool:
    """Whether any array in `tree` is a placeholder of `jit`, `grad` or `vmap`, with no value yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def selected(condition: Array, one: State, other: State) -> State:
    """`jnp.where` for whole pytrees: `one` if the condition holds, and otherwise `other`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def each_direction(derivative: Callable[[PyTree], PyTree], directions: PyTree) -> PyTree:
    """Apply `derivative` to each of the `directions`, which are stacked along a first axis, as `vmap` does.

    A CPU takes them in turn. Batched, they outgrow its cache and are transposed at every matrix product, so
    that Guvenen-Smith's command takes 10 to 20% longer. An accelerator stores the answers, or XLA would copy
    their last operations into each use of them, and make kernels that take minutes to compile.
    """
    if on_accelerator():
        return jax.lax.optimization_barrier(jax.vmap(derivative)(directions))
    return jax.lax.map(derivative, directions)


def tangents_in_turn(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Wrap `function` so that a CPU takes a batch of its forward derivatives one direction after another.

    Under `vmap`, XLA transposes the tangents around every gather and scatter, and they outgrow the cache.
    Without this, Kaplan's command takes about 5% longer. Every array must be an argument of `function`, and
    the wrapped function has no reverse-mode derivative.
    """
    if on_accelerator():
        return function
    wrapped = jax.custom_jvp(function)

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def value_and_tangent(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(primals)
        # Only the arrays that have a tangent are differentiated in. Both dicts go by position among the
        # leaves.
        moving = {i: dx for i, dx in enumerate(jax.tree.leaves(tangents)) if not isinstance(dx, SymbolicZero)}

        def of_moving(values: dict[int, Array]) -> PyTree:
            arguments = jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)])
            return function(*arguments)

        value, linear = jax.linearize(of_moving, {i: leaves[i] for i in moving})
        return value, sequential_vmap(lambda linear, dx: linear(dx))(linear, moving)

    return wrapped


def diagonal(matrix: Array) -> Array:
    """The diagonal of a square matrix. `jnp.diag` would put a branch into the program for an accelerator."""
    return jnp.einsum("ii->i", matrix)
