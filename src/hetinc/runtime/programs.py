"""Stored programs: a later process loads the executable, and neither traces nor lowers the function.

JAX's own cache is keyed by the lowered program, so it saves only the compiling. Here a second entry points
to the executable, and is keyed by all that the lowered program follows from: the package's source, the
machine, JAX's settings, the function, its static arguments and the shapes of its arrays. After an edit a
function is traced again, and compiled only if it lowers to something new.
"""

import functools
import logging
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from hetinc.runtime import executables, prefetch, signatures, source
from hetinc.runtime.devices import current_device
from hetinc.runtime.effort import Effort, compiler_options

Value = TypeVar("Value")
Run = Callable[[list[Any]], PyTree]
logger = logging.getLogger("hetinc")

with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()


def program(function: Callable[..., Value], effort: Effort = "full") -> Callable[..., Value]:
    """`eqx.filter_jit`, whose executables are stored once `enable_cache` has run.

    Arrays are traced, and all else is static, Python's numbers too. Nothing is stored under another
    transformation, over several devices, or for anything static that is not the package's own.
    """
    nested = eqx.filter_jit(function)
    ready: dict[Hashable, Run] = {}
    making: dict[Hashable, threading.Lock] = {}

    @functools.cache
    def tuned(device: jax.Device) -> Callable[..., Value]:
        return eqx.filter_jit(function, compiler_options=compiler_options(effort, device))  # type: ignore[call-overload]

    def jitted(*arguments: Any, **keywords: Any) -> Any:
        return tuned(current_device())(*arguments, **keywords)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if _traced_or_debugged():
            return nested(*arguments, **keywords)
        if (folder := executables.cache_folder()) is None:
            return jitted(*arguments, **keywords)
        (arrays, form), device = _split((arguments, keywords)), current_device()
        if not all(isinstance(array, np.ndarray | np.generic) or _lies_on(device, array) for array in arrays):
            return jitted(*arguments, **keywords)
        known = form, tuple(map(jax.typeof, arrays)), signatures.settings()
        with making.setdefault(known, threading.Lock()):  # threads that arrive together compile once
            if (run := ready.get(known)) is None:
                first = _FirstCall(function, jitted, effort, form, arrays, folder, device)
                ready[known], outputs = first.made()
                return outputs
        return run(arrays)

    return call


def brief_program(function: Callable[..., Value]) -> Callable[..., Value]:
    """A `program` whose time goes more to compiling than to running."""
    return program(function, "less")


def small_program(function: Callable[..., Value]) -> Callable[..., Value]:
    """A `program` on arrays so small that its running takes no time."""
    return program(function, "least")


class _Array:
    """Stands for an array among the static leaves."""


@dataclass(frozen=True)
class _Form:
    """A pytree without its arrays. `kinds` tells 1 from 1.0 and from True."""

    structure: Any
    leaves: tuple[Any, ...]
    kinds: tuple[type, ...]

    def filled(self, arrays: list[Any]) -> PyTree:
        each = iter(arrays)
        return self.structure.unflatten([next(each) if leaf is _Array else leaf for leaf in self.leaves])


def _split(tree: PyTree) -> tuple[list[Any], _Form]:
    leaves, structure = jax.tree.flatten(tree)
    static = tuple(_Array if eqx.is_array(leaf) else leaf for leaf in leaves)
    return list(filter(eqx.is_array, leaves)), _Form(structure, static, tuple(map(type, static)))


@dataclass(frozen=True, eq=False)
class _FirstCall:
    function: Callable[..., Any]
    jitted: Callable[..., Any]
    effort: Effort
    form: _Form
    arrays: list[Any]
    folder: Path
    device: jax.Device

    def made(self) -> tuple[Run, PyTree]:
        """What runs such calls from now on, and this one's outputs."""
        pointer = None
        with self._attempt("named"):
            call = signatures.spelled((self.function, self.form.structure, self.form.leaves))
            pointer = self._entry(source.digest(), call)
        if pointer is None:
            run = functools.partial(_called, self.jitted, self.form)
            return run, run(self.arrays)
        with self._attempt("found"):
            bindings, name, outputs = executables.read(pointer)
            if source.unedited() and source.binds(bindings):
                return self._loaded(self.folder / name, _split(outputs)[1])
        return self._lowered(pointer)

    def _lowered(self, pointer: Path) -> tuple[Run, PyTree]:
        forms = []

        def flat(*arrays: Any) -> list[Any]:
            outputs, form = _split(_called(self.function, self.form, list(arrays)))
            forms.append(form)
            return outputs

        flat.__name__ = self._name
        lowered = jax.jit(flat, keep_unused=True).lower(*self.arrays)  # so the text names every argument
        path, made = self._entry(lowered.as_text(), repr(lowered.out_info), self.effort), None
        with self._attempt("loaded"):
            made = self._loaded(path, forms[0])
        if made is None:
            with executables.unseen_by_jax():
                compiled = lowered.compile(compiler_options(self.effort, self.device))
            with self._attempt("saved"):
                executables.save(path, compiled)
            made = self._ran(compiled, forms[0])
        with self._attempt("pointed to"):
            if source.unedited():  # only now, since tracing may have imported more
                outputs = forms[0].structure.unflatten(forms[0].leaves)
                executables.write(pointer, (source.bindings(), path.name, outputs))
        return made

    def _loaded(self, path: Path, outputs: _Form) -> tuple[Run, PyTree]:
        """Some faults of an executable show only when it first runs."""
        count = sum(leaf is _Array for leaf in outputs.leaves)
        return self._ran(prefetch.load(path, self.device, len(self.arrays), count), outputs)

    def _ran(self, compiled: Any, outputs: _Form) -> tuple[Run, PyTree]:
        run = functools.partial(_executed, compiled, outputs)
        return run, run(self.arrays)

    @property
    def _name(self) -> str:
        return "hetinc_" + "".join(filter(str.isidentifier, getattr(self.function, "__name__", "")))

    def _entry(self, *key: str) -> Path:
        shapes = repr([jax.typeof(array) for array in self.arrays])
        context = shapes, signatures.settings(), signatures.machine(self.device)
        return executables.entry(self.folder, self._name, *key, *context)

    @contextmanager
    def _attempt(self, done: str) -> Iterator[None]:
        """The cache only saves time, so none of its failures is the caller's."""
        try:
            yield
        except Exception as error:
            logger.debug("The program %s was not %s: %r", self._name, done, error)


def _called(function: Callable[..., Any], form: _Form, arrays: list[Any]) -> PyTree:
    arguments, keywords = form.filled(arrays)
    return function(*arguments, **keywords)


def _executed(compiled: Any, outputs: _Form, arrays: list[Any]) -> PyTree:
    return outputs.filled(jax.block_until_ready(compiled(*arrays)))


def _traced_or_debugged() -> bool:
    config: Any = jax.config
    debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    return debugging or get_opaque_trace_state() != _NOT_TRACING


def _lies_on(device: jax.Device, array: Any) -> bool:
    return not isinstance(array, jax.core.Tracer) and getattr(array, "devices", set)() == {device}
