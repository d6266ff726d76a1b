"""The state of one household, as a user's function sees it, and batches of states, as the engine holds them.

A user writes each ingredient for a single `State`. `StateBatch.evaluate` vectorises such a function over all
the states that the engine needs, and only along the variables that the function reads.

An *ingredient* is a part of the household's declaration, such as its cash or its discount factor. It is a
constant or a function of the parameters `p` and one household's state `s`. A *stage* is a shock or a discrete
choice within the year, and its *branches* are its possible outcomes.
"""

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
Ingredient = Callable[[PyTree, "State"], Any] | Any

# Besides each variable's value, the engine keeps these under the variable's name with a prefix.
LAST_YEAR_PREFIX = "last."  # its value a year ago
POSITION_PREFIX = "#"  # its position among its possible values
# Last year's level of permanent income. The prefix hides it from users' functions and from the columns.
LAST_YEARS_LEVEL = POSITION_PREFIX + "level of last year"


class State:
    """The state of one household at some point in the year. It is the `s` in a function of `(p, s)`.

    Each variable is an attribute, and is a single number. There are the assets, under the name given to
    `Save`, the fixed types, and the variable of each stage that has already happened this year. Reading any
    other name raises an `InputError` that lists the known ones.
    """

    def __init__(self, variables: Mapping[str, Any], ages: range, prefix: str = "") -> None:
        self._variables = variables
        self._ages = ages
        self._prefix = prefix

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        if self._prefix + name not in self._variables:
            known = ", ".join(f"s.{key}" for key in self._variables if not key.startswith(POSITION_PREFIX))
            raise InputError(
                f"s.{self._prefix}{name} is not known at this point of the year, where the state has {known}."
            )
        return self._variables[self._prefix + name]

    @property
    def age(self) -> Array:
        """The household's age, as a float.

        Being a float makes the mistake `array[s.age]` raise an error. With an integer, JAX would silently
        read past the end of an array that starts at the first age. Use `s.by_age(array)`.
        """
        return self._variables["age"].astype(float)

    @property
    def period(self) -> Array:
        """The number of years since the first age, as an integer."""
        return self._variables["age"] - self._ages[0]

    @property
    def last(self) -> "State":
        """Last year's outcomes of the stages that remember them, read as `s.last.<name>`.

        For a choice it is the option that was taken. For a Markov chain it is the position of the state.
        """
        return State(self._variables, self._ages, LAST_YEAR_PREFIX)

    def by_age(self, values: ArrayLike) -> Array:
        """Return this age's row of `values`, whose first axis must have an entry for each of the ages."""
        values = jnp.asarray(values)
        if values.shape[:1] != (len(self._ages),):
            raise InputError(
                f"by_age needs an entry for each of the {len(self._ages)} ages from {self._ages[0]} to "
                f"{self._ages[-1]}, but the array has shape {values.shape}."
            )
        return jax.lax.dynamic_index_in_dim(values, self.period, keepdims=False)

    def replace(self, **variables: ArrayLike) -> "State":
        """Return a copy of this state in which the given variables are added or changed."""
        return State(ChainMap(variables, self._variables), self._ages)  # type: ignore[arg-type]


def value_of(ingredient: Ingredient, p: PyTree, s: State) -> Any:
    """Evaluate an ingredient: return `ingredient(p, s)` if it is a function, and otherwise the constant.

    Raises:
        InputError: if the function cannot be called with those two arguments.
    """
    if not callable(ingredient):
        return ingredient
    try:
        return ingredient(p, s)
    except TypeError as error:
        if error.__traceback__ is None or error.__traceback__.tb_next is not None:
            raise  # The error arose inside the function, and not from calling it wrongly.
        raise InputError(
            f"Only preferences is a function of p alone: the others take (p, s). {error}"
        ) from None


@dataclass(frozen=True)
class StateBatch:
    """Many states of one age, held as arrays that broadcast against each other.

    Each stage puts a new axis in front, for its branches. A variable has length 1 along every axis on which
    it does not depend, so nothing is computed twice. For example, after a shock `z` with 5 values and a
    choice `work` with 2 options, on a grid of 100 levels of assets `a`, the axes are `("work", "z", "a")`.
    Then `work` has the shape (2, 1, 1), `z` has (1, 5, 1) and `a` has (1, 1, 100).

    Attributes:
        variables: the scalar `age`, and arrays that each have as many dimensions as there are `axes`.
        axes: for each axis, the name of the variable that runs along it. The last axis is that of the levels
            of assets, or of the simulated agents.
        ages: all the ages of the household's life.
    """

    variables: dict[str, Array]
    axes: tuple[str, ...]
    ages: range

    def __getitem__(self, name: str) -> Array:
        return self.variables[name]

    @property
    def unit_shape(self) -> tuple[int, ...]:
        """The shape of a variable that is the same in every state, with length 1 along each axis."""
        return (1,) * len(self.axes)

    def position(self, name: str) -> Int[Array, "..."]:
        """Return the index of a discrete variable's value among its possible values, in each state."""
        return self.variables[POSITION_PREFIX + name]

    def with_variables(self, variables: Mapping[str, Array]) -> Self:
        """Return a copy in which the given variables are added or changed."""
        return replace(self, variables={**self.variables, **variables})

    def with_new_axis(self, name: str, size: int) -> Self:
        """Add a first axis for the `size` values of the variable `name`.

        The variable's `position` is set. Its values are left for the caller to set.
        """
        variables = {key: x[None] if x.ndim else x for key, x in self.variables.items()}
        variables[POSITION_PREFIX + name] = jnp.arange(size, dtype=jnp.int32).reshape(size, *self.unit_shape)
        return replace(self, variables=variables, axes=(name, *self.axes))

    def select_branch(self, branch: Int[Array, "..."]) -> Self:
        """Remove the first axis, keeping for each state only its own position `branch` along that axis."""
        variables = {key: take_branch(x, branch) if x.ndim else x for key, x in self.variables.items()}
        return replace(self, variables=variables, axes=self.axes[1:])

    def evaluate(self, function: Callable[..., PyTree], *by_branch: Array) -> PyTree:
        """Evaluate in every state a function that is written for one household.

        A trial call finds which variables the function reads. It is then vectorised over only the axes along
        which those vary.

        Args:
            function: takes a `State`, and then one vector for each array in `by_branch`.
            *by_branch: arrays that have one more axis in front than the states do, such as the value of each
                branch of a choice. The function gets its state's vector along that axis.

        Returns:
            Each array that the function returns, with the states' axes after its own. Those axes have length
            1 wherever the function reads nothing that varies along them.
        """
        recorder = _ReadRecorder(self.variables)
        trial_vectors = [jnp.zeros(len(x), x.dtype) for x in by_branch]
        with _advice_on_tracing():
            result = function(State(recorder, self.ages), *trial_vectors)

        varying = {name: self.variables[name] for name in recorder.varying_names}
        vectors = [jnp.moveaxis(x, 0, -1) for x in by_branch]
        rank = len(self.axes)
        input_shapes = [x.shape[:rank] for x in [*varying.values(), *vectors]]
        batch_shape = np.broadcast_shapes(self.unit_shape, *input_shapes)

        def in_one_state(variables: dict[str, Array], vectors: list[Array]) -> PyTree:
            state = State(ChainMap(variables, recorder), self.ages)  # type: ignore[arg-type]
            return _as_arrays(function(state, *vectors))

        # If the function read nothing that varies, the trial call has already given the answer.
        if varying or vectors:
            with _advice_on_tracing():
                result = _vmap_over_axes(in_one_state, (varying, vectors), batch_shape)

        mapped_axes = sum(size > 1 for size in batch_shape)

        def with_state_axes_last(x: Array) -> Array:
            own_shape = x.shape[mapped_axes:]
            return jnp.moveaxis(x.reshape(*batch_shape, *own_shape), range(rank), range(-rank, 0))

        return jax.tree.map(with_state_axes_last, _as_arrays(result))

    def evaluate_scalar(self, description: str, ingredient: Ingredient, p: PyTree) -> Array:
        """Evaluate in every state an ingredient that must be one number for each household.

        Args:
            description: what to call the ingredient in an error, such as "The limit".
            p: the parameters.
        """
        values = self.evaluate(lambda s: jnp.asarray(value_of(ingredient, p, s), float))
        own_shape = self.own_shape(values)
        if own_shape:
            raise InputError(
                f"{description} must be one number for a household, but it has shape {own_shape}. For a "
                "value that changes with age, write lambda p, s: s.by_age(values)."
            )
        return values

    def own_shape(self, evaluated: Array) -> tuple[int, ...]:
        """Return the shape that a result of `evaluate` has for one household, without the states' axes."""
        return evaluated.shape[: evaluated.ndim - len(self.axes)]


def take_branch(values: Array, branch: Int[Array, "..."]) -> Array:
    """Pick for each state the entry of `values` at position `branch` along the first axis.

    If that axis has length 1, the values are the same on every branch, and `branch` is ignored.
    """
    if len(values) == 1:
        return values[0]
    return jnp.take_along_axis(values, branch[None], axis=0, mode="promise_in_bounds")[0]


class _ReadRecorder(Mapping[str, Array]):
    """The variables of a trial state, which record those that are read and that differ between states.

    A variable that is the same in all states has its true value. Any other reads as zero.
    """

    def __init__(self, variables: Mapping[str, Array]) -> None:
        self._variables = variables
        self.varying_names: list[str] = []

    def __getitem__(self, name: str) -> Array:
        values = self._variables[name]
        if values.size == 1:
            return values.reshape(())
        if name not in self.varying_names:
            self.varying_names.append(name)
        return jnp.zeros((), values.dtype)

    def __contains__(self, name: object) -> bool:
        return name in self._variables

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)


@contextmanager
def _advice_on_tracing() -> Iterator[None]:
    """Add a note to the errors that JAX raises in a user's function, to say what to write instead."""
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
    """Convert a user's result to arrays. A list becomes one vector, where JAX would see a container."""
    return jax.tree.map(jnp.asarray, result, is_leaf=lambda x: isinstance(x, list))


def _vmap_over_axes(function: Callable[..., PyTree], arguments: tuple, shape: tuple[int, ...]) -> PyTree:
    """Call `function` under one `vmap` for each axis of `shape` that is longer than 1.

    An argument that has length 1 along such an axis is not mapped over it, and so is not repeated.
    """
    for axis in reversed(range(len(shape))):
        if shape[axis] > 1:
            in_axes = jax.tree.map(lambda x, axis=axis: 0 if x.shape[axis] > 1 else None, arguments)
            function = jax.vmap(function, in_axes)

    def without_unit_axes(x: Array) -> Array:
        return x.squeeze([axis for axis in range(len(shape)) if x.shape[axis] == 1])

    return function(*jax.tree.map(without_unit_axes, arguments))
