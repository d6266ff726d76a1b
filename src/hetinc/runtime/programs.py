"""Compiled programs, which are kept ready in this process and stored for later ones.

An executable is stored under its lowered text, so it cannot be stale: whatever a user has patched shows in
that text. The price is that each process traces the function again. Only the `hetinc` command, which runs no
user's code, skips that. It follows a pointer to the executable, keyed by all that the text then follows from:
the package's source, the machine, JAX's settings, the function, its static arguments and its arrays' shapes.
"""

import functools
import logging
import re
from collections.abc import Callable, Iterator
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
from hetinc.runtime.loaded import LoadedPrograms, Run

Value = TypeVar("Value")
_CALLS_PYTHON = re.compile(r"custom_call @\w*callback")
logger = logging.getLogger("hetinc")

with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()


_loaded = LoadedPrograms()


def program(function: Callable[..., Value], effort: Effort = "full") -> Callable[..., Value]:
    """`eqx.filter_jit` with a limit on loaded executables, which are stored once `enable_cache` has run.

    Arrays are traced, and all else is static, Python's numbers too. Nothing is stored under another
    transformation, over several devices, or for anything static that is not the package's own.
    """
    nested = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if _traced_or_debugged():
            return nested(*arguments, **keywords)
        arrays, form = _split((arguments, keywords))
        device = current_device()
        on_one_device = all(_lies_on(device, array) for array in arrays)
        folder = executables.cache_folder() if on_one_device else None
        key = call, form, tuple(map(jax.typeof, arrays)), signatures.settings(), device, folder is None
        if (run := _loaded.get(key)) is None:
            with _loaded.making(key):
                if (run := _loaded.get(key)) is None:
                    run, outputs = _FirstCall(function, effort, form, arrays, device).made(folder)
                    _loaded.add(key, run)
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


class _Flat:
    """A function as one from arrays to a list of arrays. Tracing it finds the form of its `outputs`.

    JAX keeps what it compiled for a function only while that function lives, so this owns its executables.
    """

    outputs: _Form

    def __init__(self, function: Callable[..., Any], inputs: _Form) -> None:
        self._function = function
        self._inputs = inputs
        self.__name__ = _name_of(function)

    def __call__(self, *arrays: Any) -> list[Any]:
        arguments, keywords = self._inputs.filled(list(arrays))
        outputs, self.outputs = _split(self._function(*arguments, **keywords))
        return outputs


@dataclass(frozen=True, eq=False)
class _FirstCall:
    function: Callable[..., Any]
    effort: Effort
    form: _Form
    arrays: list[Any]
    device: jax.Device

    def made(self, folder: Path | None) -> tuple[Run, PyTree]:
        """What runs such calls from now on, and this one's outputs. `folder` is the cache, if it applies."""
        if folder is None or (call := self._spelled()) is None:
            return self._jitted()
        pointer = None
        if source.is_all_that_runs():
            with self._attempt("found"):
                pointer = self._entry(folder, source.digest(), call)
                name, outputs = executables.read(pointer)
                return self._loaded(folder / name, _split(outputs)[1])
        return self._lowered(folder, pointer)

    def _spelled(self) -> str | None:
        with self._attempt("named"):
            return signatures.spelled((self.function, self.form.structure, self.form.leaves))
        return None

    def _jitted(self) -> tuple[Run, PyTree]:
        flat = _Flat(self.function, self.form)
        jitted = jax.jit(flat, compiler_options=compiler_options(self.effort, self.device))
        arrays = jax.block_until_ready(jitted(*self.arrays))
        return functools.partial(_executed, jitted, flat.outputs), flat.outputs.filled(arrays)

    def _lowered(self, folder: Path, pointer: Path | None) -> tuple[Run, PyTree]:
        flat = _Flat(self.function, self.form)
        lowered = jax.jit(flat, keep_unused=True).lower(*self.arrays)  # so the text names every argument
        text = lowered.as_text()
        if _CALLS_PYTHON.search(text):  # the text does not say what such a call does
            return self._jitted()
        path = self._entry(folder, text, repr(lowered.out_info), self.effort)
        made = None
        with self._attempt("loaded"):
            made = self._loaded(path, flat.outputs)
        if made is None:
            with executables.unseen_by_jax():
                compiled = lowered.compile(compiler_options(self.effort, self.device))
            with self._attempt("saved"):
                executables.save(path, compiled)
            made = self._ran(compiled, flat.outputs)
        with self._attempt("pointed to"):
            if pointer is not None and source.is_all_that_runs():  # again, since tracing may import more
                executables.write(pointer, (path.name, flat.outputs.structure.unflatten(flat.outputs.leaves)))
        return made

    def _loaded(self, path: Path, outputs: _Form) -> tuple[Run, PyTree]:
        """Some faults of an executable show only when it first runs."""
        count = sum(leaf is _Array for leaf in outputs.leaves)
        return self._ran(prefetch.load(path, self.device, len(self.arrays), count), outputs)

    def _ran(self, compiled: Any, outputs: _Form) -> tuple[Run, PyTree]:
        run = functools.partial(_executed, compiled, outputs)
        return run, run(self.arrays)

    def _entry(self, folder: Path, *key: str) -> Path:
        shapes = repr([jax.typeof(array) for array in self.arrays])
        context = shapes, signatures.settings(), signatures.machine(self.device)
        return executables.entry(folder, _name_of(self.function), *key, *context)

    @contextmanager
    def _attempt(self, done: str) -> Iterator[None]:
        """The cache only saves time, so none of its failures is the caller's."""
        try:
            yield
        except Exception as error:
            logger.debug("The program %s was not %s: %r", _name_of(self.function), done, error)


def _name_of(function: Callable[..., Any]) -> str:
    return "hetinc_" + "".join(filter(str.isidentifier, getattr(function, "__name__", "")))


def _executed(compiled: Any, outputs: _Form, arrays: list[Any]) -> PyTree:
    return outputs.filled(jax.block_until_ready(compiled(*arrays)))


def _traced_or_debugged() -> bool:
    config: Any = jax.config
    debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    return debugging or get_opaque_trace_state() != _NOT_TRACING


def _lies_on(device: jax.Device, array: Any) -> bool:
    if isinstance(array, np.ndarray | np.generic):
        return True
    return not isinstance(array, jax.core.Tracer) and getattr(array, "devices", set)() == {device}
