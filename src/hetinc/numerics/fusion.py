"""The home of every trick that changes how XLA runs a computation, and never its answer.

Each has a form for a CPU and one for an accelerator, where a branch or a loop's test makes the host wait.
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
    """`function(*tables)`, with the tables and their derivatives computed and stored beforehand.

    XLA otherwise recomputes an entry of a table each time it is looked up, and on a CPU it ignores
    `optimization_barrier`. It never fuses into a branch, so this is one that only a NaN can skip.
    """
    if on_accelerator():
        return function(*jax.lax.optimization_barrier(tables))
    return or_else(~jnp.isnan(tables[0].ravel()[0]), jnp.nan, function, *tables)


def or_else(needed: Array, filler: float, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)` if it is `needed`, or else arrays of `filler`. A CPU then skips the work."""
    if on_accelerator():
        return jax.tree.map(lambda x: jnp.where(needed, x, filler), function(*arguments))
    compiled = jax.jit(function)  # traced once, for its shape and its use

    def skipped(*arguments: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.full_like(x, filler), compiled.eval_shape(*arguments))

    return jax.lax.cond(needed, compiled, skipped, *arguments)


def repeat(
    unfinished: Callable[[State], Array], improve: Callable[[State], State], state: State, most: int
) -> State:
    """Improve a state while it is unfinished, at `most` so many times. An accelerator takes every turn.

    A state that holds no tracer is improved from Python, which compiles nothing around `improve`.
    """
    while not traced(state) and not traced(going := unfinished(state)):
        if most == 0 or not going:
            return state
        state, most = improve(state), most - 1
    if on_accelerator():
        return jax.lax.fori_loop(0, most, lambda _, old: selected(unfinished(old), improve(old), old), state)
    return jax.lax.while_loop(
        lambda turn: unfinished(turn[0]) & (turn[1] < most),
        lambda turn: (improve(turn[0]), turn[1] + 1),
        (state, 0),
    )[0]


def traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def selected(condition: Array, one: State, other: State) -> State:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def each_direction(derivative: Callable[[PyTree], PyTree], directions: PyTree) -> PyTree:
    """`jax.vmap(derivative)(directions)`, which a CPU takes in turn.

    Batched, the directions outgrow its cache and are transposed at every matrix product.
    """
    return jax.vmap(derivative)(directions) if on_accelerator() else jax.lax.map(derivative, directions)


def tangents_in_turn(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function`, whose batch of forward derivatives is taken one direction after another on a CPU.

    Under `vmap`, XLA transposes the tangents around every gather and scatter, and they outgrow the cache.
    Every array must be an argument, and the result has no reverse derivative.
    """
    if on_accelerator():
        return function
    wrapped = jax.custom_jvp(function)

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(primals)
        moving = {i: dx for i, dx in enumerate(jax.tree.leaves(tangents)) if not isinstance(dx, SymbolicZero)}
        value, linear = jax.linearize(
            lambda moved: function(
                *jax.tree.unflatten(structure, [moved.get(i, x) for i, x in enumerate(leaves)])
            ),
            {i: leaves[i] for i in moving},
        )
        return value, sequential_vmap(lambda linear, dx: linear(dx))(linear, moving)

    return wrapped


@jax.custom_jvp
def summed_together(terms: tuple[Array, ...]) -> Array:
    """Each term's sum over its first axis, stacked. One reduction reads what they share once."""
    zeros = tuple(jnp.zeros((), term.dtype) for term in terms)
    return jnp.stack(jax.lax.reduce(terms, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (0,)))


@summed_together.defjvp
def _summed_tangents(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """JAX would differentiate that reduction as a tree of slices and pads."""
    return summed_together(*primals), jnp.stack([term.sum(0) for term in tangents[0]])


def running_count(counts: Array) -> Array:
    """The cumulative sum of a matrix of whole numbers, down its rows. A triangular product is the faster."""
    below = jnp.tri(len(counts), dtype=counts.dtype)
    return jnp.matmul(below, counts, precision="highest").astype(jnp.int32)


def diagonal(matrix: Array) -> Array:
    """`jnp.diag` leaves a branch on the platform in the lowered program."""
    return jnp.einsum("ii->i", matrix)
