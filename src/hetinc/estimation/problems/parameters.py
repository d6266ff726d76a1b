"""The parameters to estimate, and the map from the optimiser's vector to a model's own `Parameters`.

Three things are kept apart:

- A `Parameter` is one named number, such as `v[1985]`, which is free, fixed or tied to others.
- The vector x holds the values of the free ones. It is all that an optimiser sees.
- A field is an entry of the model's parameters, such as `v`. It may be an array over years.

Both steps, from x to the named numbers and from those to the fields, are affine. A `ParameterSpace` composes
them into a `ParameterMap`.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from hetinc.errors import InputError, require_known
from hetinc.runtime.plain import fields_of

MAX_PARAMETERS = 2_000


@dataclass(frozen=True, eq=False)
class Parameter:
    """One named number to estimate, with its starting value and its bounds.

    Attributes:
        name: its name in results and options. A name such as `v[1985]` belongs to the field `v` of the
            model's parameters.
        start: the starting value of the search, or the value itself if it is `fixed`.
        lower, upper: the bounds within which it is estimated.
        fixed: whether it is held at `start`, and so not estimated.
        tied: the names of other parameters, each with a weight. This one then equals their weighted sum.
        loading: for a field that is an array, an array of that shape. The field is the sum of its parameters,
            each times its loading, so ones in several years make those years share this parameter.
        weak_above: a standard error above this earns a warning that the parameter is weakly determined. The
            default is a quarter of the distance between the bounds.
        log_interval: whether its confidence interval is symmetric in logs. That suits a positive parameter
            whose standard error grows with it.

    Example:
        >>> hetinc.Parameter("rho", 0.9, 0, 1).free
        True
        >>> hetinc.Parameter("v[1985]", 0.02, lower=0, loading=np.array([0, 1, 0])).field
        'v'
    """

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    _: KW_ONLY
    fixed: bool = False
    tied: Mapping[str, float] | None = None
    loading: np.ndarray | None = None
    weak_above: float | None = None
    log_interval: bool = False

    @property
    def field(self) -> str:
        """The field of the model's parameters that it belongs to: its name without any brackets."""
        return self.name.partition("[")[0]

    @property
    def free(self) -> bool:
        """Whether the search chooses its value, which is so unless it is fixed or tied."""
        return not (self.fixed or self.tied)


def parameters_by_year(
    prototype: Parameter, calendar: np.ndarray, pools: Iterable[Sequence[int]]
) -> list[Parameter]:
    """Make the parameters of a field that varies over the years: one for each pool of years.

    Args:
        prototype: gives the field's name, and the start and bounds of every parameter.
        calendar: the years for which the field has an entry. One that is in no pool follows the nearest pool.
        pools: groups of years that share a value.

    Returns:
        Parameters with names such as `v[1985]` or `v[1979-1981]`, whose loadings are one in their years and
        zero in the others. A single pool keeps the bare name.
    """
    pools = [sorted(pool) for pool in pools]
    distance_to_pool = [np.abs(np.subtract.outer(calendar, pool)).min(axis=1) for pool in pools]
    nearest_pool = np.argmin(distance_to_pool, axis=0)
    parameters = []
    for number, pool in enumerate(pools):
        if len(pools) == 1:
            name = prototype.name
        elif len(pool) == 1:
            name = f"{prototype.name}[{pool[0]}]"
        else:
            name = f"{prototype.name}[{pool[0]}-{pool[-1]}]"
        parameters.append(replace(prototype, name=name, loading=1.0 * (nearest_pool == number)))
    return parameters


def with_fields(parameters: PyTree, values: Mapping[str, Any]) -> PyTree:
    """Return a copy of a model's parameters, a dict or an Equinox module, with some fields replaced.

    The new `values` are not checked, so this also works on the values that JAX traces under `jit` or `grad`.
    """
    if isinstance(parameters, Mapping):
        return {**parameters, **values}
    copy = object.__new__(type(parameters))  # not the constructor: its checks cannot see traced values
    for name, value in {**fields_of(parameters), **values}.items():
        object.__setattr__(copy, name, value)
    return copy


class ParameterMap(eqx.Module):
    """The affine function from a vector x to a model's parameters: each field is `origin + loadings @ x`.

    Attributes:
        origin: the model's parameters at x = 0.
        loadings: the derivative in x, along a last axis, of each field that depends on x. The other fields
            are absent, so that JAX computes no derivative for them.
    """

    origin: PyTree
    loadings: dict[str, Float[Array | np.ndarray, "... free"]]

    def __call__(self, x: Float[Array | np.ndarray, " free"]) -> PyTree:
        """Return the model's parameters at `x`."""
        origin = fields_of(self.origin)
        at_x = {name: origin[name] + loading @ x for name, loading in self.loadings.items()}
        return with_fields(self.origin, at_x)


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The parameters of a problem: which are estimated, within what bounds, and from what starting values.

    A space never changes: `fix`, `release`, `starting_at`, `bound` and `tie` each return a new one. In all of
    them a field's bare name, such as `v_omega`, stands for all of its years. Below, x is the vector of the
    free parameters' values, in the order of `free`.

    Attributes:
        parameters: a `Parameter` for each named number, whether it is free, fixed or tied.
        template: the model's parameters, as an Equinox module or a dict. It supplies the fields that no
            `Parameter` names. With None, the model gets a dict of the named fields.

    Raises:
        InputError: if a name is repeated, a start is outside its bounds, or there are over 2,000 parameters.

    Example:
        >>> space = hetinc.ParameterSpace([hetinc.Parameter(name, 0.5, 0, 1) for name in ("a", "b", "c")])
        >>> space = space.fix({"a": 0.1}).tie({"c": "b"})
        >>> [parameter.name for parameter in space.free]
        ['b']
        >>> space.values(np.array([0.7]))
        {'a': 0.1, 'b': 0.7, 'c': 0.7}
    """

    parameters: Sequence[Parameter]
    template: PyTree = None

    def __post_init__(self) -> None:
        if len(self.parameters) > MAX_PARAMETERS:
            raise InputError(f"{len(self.parameters):,} parameters exceed the limit of {MAX_PARAMETERS:,}.")
        if len(set(self.names)) < len(self.names):
            raise InputError(f"Parameter names must differ, but they are {', '.join(self.names)}.")
        for p in self.parameters:
            if not (math.isfinite(p.start) and p.lower <= p.start <= p.upper):
                raise InputError(f"{p.name} = {p.start:g} is outside its range, {p.lower:g} to {p.upper:g}.")

    @property
    def names(self) -> list[str]:
        """The names of all the parameters, whether free, fixed or tied."""
        return [p.name for p in self.parameters]

    @property
    def free(self) -> list[Parameter]:
        """The parameters that the search chooses: those that are neither fixed nor tied."""
        return [p for p in self.parameters if p.free]

    @property
    def start(self) -> Float[np.ndarray, " free"]:
        """The starting value of x, of shape (free,)."""
        return np.array([p.start for p in self.free], dtype=float)

    @property
    def bounds(self) -> tuple[Float[np.ndarray, " free"], Float[np.ndarray, " free"]]:
        """The lower bounds of x and its upper bounds, each of shape (free,)."""
        lower = np.array([p.lower for p in self.free], float)
        upper = np.array([p.upper for p in self.free], float)
        return lower, upper

    def fix(self, values: Mapping[str, float]) -> "ParameterSpace":
        """Return a space in which some parameters are held at given values, and are no longer tied.

        Args:
            values: the value for each name, which must be within that parameter's bounds.
        """
        changes = {}
        for name, value in values.items():
            changes[name] = {"start": _as_number(name, value), "fixed": True, "tied": None}
        return self._changed(changes)

    def release(self, names: Iterable[str]) -> "ParameterSpace":
        """Return a space in which some fixed parameters are estimated, starting from their fixed values.

        Args:
            names: the parameters to estimate. One that is tied stays tied.
        """
        return self._changed({name: {"fixed": False} for name in names})

    def starting_at(self, values: Mapping[str, float]) -> "ParameterSpace":
        """Return a space with other starting values. A fixed parameter keeps its value.

        Args:
            values: the start for each name, which must be within that parameter's bounds.
        """
        moved = self._changed({name: {"start": _as_number(name, value)} for name, value in values.items()})
        pairs = zip(self.parameters, moved.parameters, strict=True)
        return replace(self, parameters=[old if old.fixed else new for old, new in pairs])

    def bound(self, ranges: Mapping[str, Sequence[float]]) -> "ParameterSpace":
        """Return a space with other bounds. A start that falls outside them moves to the nearer one.

        Args:
            ranges: the `(lower, upper)` bounds for each name. They must contain a fixed parameter's value.
        """
        changes = {}
        for name, limits in ranges.items():
            if np.shape(limits) != (2,) or not _as_number(name, limits[0]) < _as_number(name, limits[1]):
                raise InputError(f"The bounds of {name} must be a lower and a higher number, not {limits!r}.")
            lower, upper = limits
            for p in self._named(name):
                start = p.start if p.fixed else min(max(p.start, lower), upper)
                changes[p.name] = {"lower": lower, "upper": upper, "start": start}
        return self._changed(changes)

    def tie(self, ties: Mapping[str, str]) -> "ParameterSpace":
        """Return a space in which some parameters are restricted to equal others.

        Args:
            ties: for each name, the full name of the parameter that it must equal. So `{"v": "v[1985]"}`
                gives every year of `v` the value of 1985.
        """
        changes = {}
        for name, leader in ties.items():
            require_known("parameter", leader, self.names)
            for p in self._named(name):
                if p.name != leader:
                    changes[p.name] = {"tied": {leader: 1.0}, "fixed": False}
        return self._changed(changes)

    @cached_property
    def expansion(self) -> tuple[Float[np.ndarray, " names"], Float[np.ndarray, "names free"]]:
        """The pair `(offset, matrix)` such that the values of all the `names` are `offset + matrix @ x`.

        Ties may form chains, so the values v come from the linear system::

            (I - T) v = c + E x

        Here T has the weights of the ties, c has the fixed values, and E puts each entry of x in its place.
        """
        position = {name: i for i, name in enumerate(self.names)}
        identity_less_ties = np.eye(len(position))
        for i, p in enumerate(self.parameters):
            for leader, weight in (p.tied or {}).items():
                identity_less_ties[i, position[leader]] -= weight
        fixed_values = np.array([p.start if p.fixed else 0.0 for p in self.parameters])
        placement = np.eye(len(position))[:, [p.free for p in self.parameters]]
        try:
            solved = np.linalg.solve(identity_less_ties, np.c_[fixed_values, placement])
        except np.linalg.LinAlgError:
            raise InputError("Parameters are tied in a circle: one of them must be free or fixed.") from None
        offset = solved[:, 0]
        matrix = solved[:, 1:]
        return offset, matrix

    @cached_property
    def unpack(self) -> ParameterMap:
        """The function from x to the model's parameters, as in `space.unpack(x)`. JAX can trace it."""
        offset, matrix = self.expansion
        origin: dict[str, np.ndarray] = {}
        loadings: dict[str, Array | np.ndarray] = {}
        for p, constant, derivative_in_x in zip(self.parameters, offset, matrix, strict=True):
            loading = np.asarray(1.0 if p.loading is None else p.loading)
            origin[p.field] = np.asarray(origin.get(p.field, 0.0) + loading * constant)
            if derivative_in_x.any():
                loadings[p.field] = loadings.get(p.field, 0.0) + np.multiply.outer(loading, derivative_in_x)
        template = {} if self.template is None else self.template
        # A Python float would be compiled in as a constant, so that each new value would compile again.
        template = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, template)
        return ParameterMap(with_fields(template, origin), loadings)

    def values(self, x: np.ndarray) -> dict[str, float]:
        """Return the value of every parameter by name, including those that are fixed or tied.

        Args:
            x: the values of the free parameters, of shape (free,).
        """
        offset, matrix = self.expansion
        return dict(zip(self.names, (offset + matrix @ x).tolist(), strict=True))

    def _named(self, name: str) -> list[Parameter]:
        """Return the parameter of exactly this name, or else all those of the field of this name."""
        field_names = [p.field for p in self.parameters]
        require_known("parameter", name, dict.fromkeys([*field_names, *self.names]))
        exact = [p for p in self.parameters if p.name == name]
        return exact or [p for p in self.parameters if p.field == name]

    def _changed(self, changes: Mapping[str, Mapping[str, Any]]) -> "ParameterSpace":
        """Return a space in which each named parameter, or each one of a named field, has new attributes."""
        by_full_name = {}
        for name, attributes in changes.items():
            for p in self._named(name):
                by_full_name[p.name] = attributes
        changed = [
            replace(p, **by_full_name[p.name]) if p.name in by_full_name else p for p in self.parameters
        ]
        return replace(self, parameters=changed)


def _as_number(name: str, value: Any) -> float:
    """Return a user's value for the parameter `name` as a float. Text, booleans and vectors are refused."""
    is_numeric = isinstance(value, Real | np.ndarray | jax.Array) and not isinstance(value, bool)
    if not is_numeric or getattr(value, "shape", ()) != ():
        raise InputError(f"The value of {name} must be a number, not {value!r}.")
    return float(value)
