"""One household's state, as a user's function sees it, and arrays of states, as the engine holds them."""

from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from hetinc.errors import InputError

# A constant, or a function of the parameters and of one household's `State`.
Ingredient = Callable[[Any, "State"], Any] | Any
LAST = "last."  # before a variable's name: its value a year ago
BRANCH = "#"  # before a variable's name: its position among its possible values


class State:
    """What one household knows at some point of the year. Every attribute is a single number.

    It has its assets, its fixed types, and the variables of the stages that it has passed this year.
    `s.last.name` is last year's outcome of a stage that remembers it.
    """

    def __init__(self, variables: Mapping[str, Any], ages: range, prefix: str = "") -> None:
        self._variables = variables
        self._ages = ages
        self._prefix = prefix

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        if self._prefix + name not in self._variables:
            known = ", ".join(f"s.{key}" for key in self._variables if not key.startswith(BRANCH))
            raise InputError(
                f"s.{self._prefix}{name} is not known at this point of the year, where the state has {known}."
            )
        return self._variables[self._prefix + name]

    @property
    def age(self) -> Array:
        """It is a float, so that `array[s.age]` raises. JAX would read past the array's end in silence."""
        return self._variables["age"].astype(float)

    @property
    def period(self) -> Array:
        """The number of years since the first age."""
        return self._variables["age"] - self._ages[0]

    @property
    def last(self) -> "State":
        """Last year's choices, and the position of last year's state in each Markov chain."""
        return State(self._variables, self._ages, LAST)

    def by_age(self, values: ArrayLike) -> Array:
        """This age's entry of `values`, which must have one for each of the household's ages."""
        values = jnp.asarray(values)
        if values.shape[:1] != (len(self._ages),):
            raise InputError(
                f"by_age needs an entry for each of the {len(self._ages)} ages from {self._ages[0]} to "
                f"{self._ages[-1]}, but the array has shape {values.shape}."
            )
        return jax.lax.dynamic_index_in_dim(values, self.period, keepdims=False)

    def replace(self, **variables: ArrayLike) -> "State":
        """This state with some variables set."""
        return State(ChainMap(variables, self._variables), self._ages)  # type: ignore[arg-type]


def value_of(ingredient: Ingredient, p: PyTree, s: State) -> Any:
    if not callable(ingredient):
        return ingredient
    try:
        return ingredient(p, s)
    except TypeError as error:
        if error.__traceback__ is None or error.__traceback__.tb_next is not None:
            raise  # from inside the function, and not from calling it
        raise InputError(
            f"Only preferences is a function of p alone: the others take (p, s). {error}"
        ) from None


@dataclass(frozen=True)
class States:
    """Many states of one age, as arrays that broadcast against each other.

    Each stage that branches puts a new axis in front. A variable has length 1 along every axis on which it
    does not depend, so nothing is computed twice.

    Attributes:
        variables: arrays with an axis for each of `axes`, and the scalar `age`.
        axes: for each axis, the variable whose values run along it. The last is that of assets or agents.
    """

    variables: dict[str, Array]
    axes: tuple[str, ...]
    ages: range

    def __getitem__(self, name: str) -> Array:
        return self.variables[name]

    def position(self, name: str) -> Int[Array, "..."]:
        """Which of its possible values the variable has."""
        return self.variables[BRANCH + name]

    def setting(self, variables: Mapping[str, Array]) -> Self:
        return replace(self, variables={**self.variables, **variables})

    def branched(self, name: str, size: int) -> Self:
        """With a new first axis for the `size` values of the variable `name`."""
        variables = {key: x[None] if x.ndim else x for key, x in self.variables.items()}
        variables[BRANCH + name] = jnp.arange(size, dtype=jnp.int32).reshape(size, *[1] * len(self.axes))
        return replace(self, variables=variables, axes=(name, *self.axes))

    def on_branch(self, branch: Int[Array, "..."]) -> Self:
        """Without the first axis: each state keeps only its own `branch`."""
        variables = {key: take_branch(x, branch) if x.ndim else x for key, x in self.variables.items()}
        return replace(self, variables=variables, axes=self.axes[1:])

    def evaluate(self, function: Callable[..., PyTree], *by_branch: Array) -> PyTree:
        """`function(state, *vectors)` for every state, where the function is written for one household.

        Args:
            by_branch: arrays with one more axis in front. The function gets a vector along that axis.

        Returns:
            Each of the function's arrays, with the states' axes after its own. They have length 1 where the
            function reads no variable that differs along them.
        """
        trial = _NotingReads(self.variables)
        with _advice_on_tracing():
            result = function(State(trial, self.ages), *(jnp.zeros(len(x), x.dtype) for x in by_branch))
        varying = {name: self.variables[name] for name in trial.varying}
        vectors = [jnp.moveaxis(x, 0, -1) for x in by_branch]
        rank = len(self.axes)
        shape = np.broadcast_shapes((1,) * rank, *(x.shape[:rank] for x in [*varying.values(), *vectors]))

        def of_one(variables: dict[str, Array], vectors: list[Array]) -> PyTree:
            return _as_arrays(function(State(ChainMap(variables, trial), self.ages), *vectors))  # type: ignore[arg-type]

        if varying or vectors:
            with _advice_on_tracing():
                result = _mapped(of_one, (varying, vectors), shape)

        def states_last(x: Array) -> Array:
            own = x.shape[sum(size > 1 for size in shape) :]
            return jnp.moveaxis(x.reshape(*shape, *own), range(rank), range(-rank, 0))

        return jax.tree.map(states_last, _as_arrays(result))

    def number(self, what: str, ingredient: Ingredient, p: PyTree) -> Array:
        """An ingredient that is one number for each household. `what` names it in an error."""
        values = self.evaluate(lambda s: jnp.asarray(value_of(ingredient, p, s), float))
        if own := values.shape[: values.ndim - len(self.axes)]:
            raise InputError(
                f"{what} must be one number for a household, but it has shape {own}. For a value that "
                "changes with age, write lambda p, s: s.by_age(values)."
            )
        return values


def take_branch(values: Array, branch: Int[Array, "..."]) -> Array:
    """Each state's entry along the first axis."""
    if len(values) == 1:
        return values[0]
    return jnp.take_along_axis(values, branch[None], axis=0, mode="promise_in_bounds")[0]


class _NotingReads(Mapping[str, Array]):
    """A stand-in for one state, which notes the variables read that differ between states."""

    def __init__(self, variables: Mapping[str, Array]) -> None:
        self._variables = variables
        self.varying: dict[str, None] = {}  # a set that keeps its order

    def __getitem__(self, name: str) -> Array:
        values = self._variables[name]
        if values.size == 1:
            return values.reshape(())
        self.varying[name] = None
        return jnp.zeros((), values.dtype)

    def __contains__(self, name: object) -> bool:
        return name in self._variables

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)


@contextmanager
def _advice_on_tracing() -> Iterator[None]:
    """JAX's own errors do not say what to write instead."""
    try:
        yield
    except (TypeError, IndexError) as error:
        error.add_note(
            "A household's functions are traced by JAX. Read an array by age with s.by_age(array), or index "
            "it with s.period: s.age is a float. Read one by another variable with "
            "jnp.asarray(array)[s.name], and write that variable's values as integers. Use jnp.where in "
            "place of if, and jax.numpy in place of numpy and math."
        )
        raise


def _as_arrays(result: PyTree) -> PyTree:
    """A list stands for a vector, where JAX would take it for a container."""
    return jax.tree.map(jnp.asarray, result, is_leaf=lambda x: isinstance(x, list))


def _mapped(function: Callable[..., PyTree], arguments: tuple, shape: tuple[int, ...]) -> PyTree:
    """Nested `vmap`s over the axes of `shape` that are longer than 1. An argument may lack any of them."""
    for axis in reversed(range(len(shape))):
        if shape[axis] > 1:
            in_axes = jax.tree.map(lambda x, axis=axis: 0 if x.shape[axis] > 1 else None, arguments)
            function = jax.vmap(function, in_axes)

    def squeezed(x: Array) -> Array:
        return x.squeeze([axis for axis in range(len(shape)) if x.shape[axis] == 1])

    return function(*jax.tree.map(squeezed, arguments))
