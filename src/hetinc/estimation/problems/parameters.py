"""Named parameters, and the linear map from the free ones to a model's own `Parameters`."""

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
    """One named number to estimate.

    A name such as `v[1985]` belongs to the field `v` of the model's parameters. An array field is the
    sum of its parameters, each times its `loading`, which is how years are pooled.

    Attributes:
        start: the starting value, or the value itself when `fixed`.
        tied: other names and their weights; this parameter is then their weighted sum.
        weak_above: a standard error above this earns a warning. The default is a quarter of the range.
        log_interval: make its interval symmetric in logs, for a positive one whose error grows with it.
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
        return self.name.partition("[")[0]

    @property
    def free(self) -> bool:
        return not (self.fixed or self.tied)


def yearly(prototype: Parameter, calendar: np.ndarray, pools: Iterable[Sequence[int]]) -> list[Parameter]:
    """One parameter for each pool of years, for a field that has an entry for each `calendar` year.

    Calendar years in no pool follow the nearest one. A single pool keeps the bare name.
    """
    pools = [sorted(pool) for pool in pools]
    distance = [np.abs(np.subtract.outer(calendar, pool)).min(axis=1) for pool in pools]
    owner = np.argmin(distance, axis=0)
    spans = [str(pool[0]) if len(pool) == 1 else f"{pool[0]}-{pool[-1]}" for pool in pools]
    names = [f"{prototype.name}[{span}]" for span in spans] if len(pools) > 1 else [prototype.name]
    return [replace(prototype, name=name, loading=1.0 * (owner == i)) for i, name in enumerate(names)]


def with_fields(parameters: PyTree, values: Mapping[str, Any]) -> PyTree:
    """A copy of a model's parameters with some fields replaced."""
    if isinstance(parameters, Mapping):
        return {**parameters, **values}
    copy = object.__new__(type(parameters))  # not the constructor: its checks cannot see traced values
    for name, value in {**fields_of(parameters), **values}.items():
        object.__setattr__(copy, name, value)
    return copy


class ParameterMap(eqx.Module):
    """`origin + loadings @ x`, field by field. Fields that `x` does not move carry no derivative."""

    origin: PyTree
    loadings: dict[str, Float[Array | np.ndarray, "... free"]]

    def __call__(self, x: Float[Array | np.ndarray, " free"]) -> PyTree:
        origin = fields_of(self.origin)
        moved = {name: origin[name] + loading @ x for name, loading in self.loadings.items()}
        return with_fields(self.origin, moved)


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """What to estimate. Every method returns a new space.

    A field's bare name, such as `v_omega`, stands for all of its years.

    Attributes:
        template: the model's parameters (an Equinox module or a dict); it supplies the fields that no
            `Parameter` names. The default is a dict of the named ones.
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
        return [p.name for p in self.parameters]

    @property
    def free(self) -> list[Parameter]:
        return [p for p in self.parameters if p.free]

    @property
    def start(self) -> np.ndarray:
        return np.array([p.start for p in self.free], dtype=float)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([p.lower for p in self.free], float), np.array([p.upper for p in self.free], float)

    def fix(self, values: Mapping[str, float]) -> "ParameterSpace":
        changes = {n: {"start": _number(n, v), "fixed": True, "tied": None} for n, v in values.items()}
        return self._changed(changes)

    def release(self, names: Iterable[str]) -> "ParameterSpace":
        return self._changed({name: {"fixed": False} for name in names})

    def starting_at(self, values: Mapping[str, float]) -> "ParameterSpace":
        """Move starting values. Fixed parameters stay where they are."""
        moved = self._changed({name: {"start": _number(name, value)} for name, value in values.items()})
        pairs = zip(self.parameters, moved.parameters, strict=True)
        return replace(self, parameters=[old if old.fixed else new for old, new in pairs])

    def bound(self, ranges: Mapping[str, Sequence[float]]) -> "ParameterSpace":
        changes = {}
        for name, limits in ranges.items():
            if np.shape(limits) != (2,) or not _number(name, limits[0]) < _number(name, limits[1]):
                raise InputError(f"The bounds of {name} must be a lower and a higher number, not {limits!r}.")
            for p in self._named(name):
                start = p.start if p.fixed else min(max(p.start, limits[0]), limits[1])
                changes[p.name] = {"lower": limits[0], "upper": limits[1], "start": start}
        return self._changed(changes)

    def tie(self, ties: Mapping[str, str]) -> "ParameterSpace":
        """Make each key equal to the parameter that its value names."""
        changes: dict[str, Any] = {}
        for name, leader in ties.items():
            require_known("parameter", leader, self.names)
            followers = [p for p in self._named(name) if p.name != leader]
            changes |= {p.name: {"tied": {leader: 1.0}, "fixed": False} for p in followers}
        return self._changed(changes)

    @cached_property
    def expansion(self) -> tuple[np.ndarray, np.ndarray]:
        """`(offset, matrix)`: the values of all names are `offset + matrix @ x`."""
        position = {name: i for i, name in enumerate(self.names)}
        equations = np.eye(len(position))
        for i, p in enumerate(self.parameters):
            for leader, weight in (p.tied or {}).items():
                equations[i, position[leader]] -= weight
        constants = np.array([p.start if p.fixed else 0.0 for p in self.parameters])
        selection = np.eye(len(position))[:, [p.free for p in self.parameters]]
        try:
            solved = np.linalg.solve(equations, np.c_[constants, selection])
        except np.linalg.LinAlgError:
            raise InputError("Parameters are tied in a circle: one of them must be free or fixed.") from None
        return solved[:, 0], solved[:, 1:]

    @cached_property
    def unpack(self) -> ParameterMap:
        """The function from the free values to the model's parameters."""
        offset, matrix = self.expansion
        origin: dict[str, Any] = {}
        loadings: dict[str, Any] = {}
        for p, constant, row in zip(self.parameters, offset, matrix, strict=True):
            loading = np.asarray(1.0 if p.loading is None else p.loading)
            origin[p.field] = np.asarray(origin.get(p.field, 0.0) + loading * constant)
            if row.any():
                loadings[p.field] = loadings.get(p.field, 0.0) + np.multiply.outer(loading, row)
        template = {} if self.template is None else self.template
        # A Python float would be compiled in as a constant, so that each new value recompiled.
        template = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, template)
        return ParameterMap(with_fields(template, origin), loadings)

    def values(self, x: np.ndarray) -> dict[str, float]:
        """Every name's value when the free parameters are `x`."""
        offset, matrix = self.expansion
        return dict(zip(self.names, (offset + matrix @ x).tolist(), strict=True))

    def _named(self, name: str) -> list[Parameter]:
        require_known("parameter", name, dict.fromkeys([*(p.field for p in self.parameters), *self.names]))
        exact = [p for p in self.parameters if p.name == name]
        return exact or [p for p in self.parameters if p.field == name]

    def _changed(self, changes: Mapping[str, Mapping[str, Any]]) -> "ParameterSpace":
        by_name = {p.name: change for name, change in changes.items() for p in self._named(name)}
        changed = [replace(p, **by_name[p.name]) if p.name in by_name else p for p in self.parameters]
        return replace(self, parameters=changed)


def _number(name: str, value: Any) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real | np.ndarray | jax.Array)
        or getattr(value, "shape", ()) != ()
    ):
        raise InputError(f"The value of {name} must be a number, not {value!r}.")
    return float(value)
