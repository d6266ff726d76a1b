"""hetinc's version of `jax.jit`, which keeps compiled programs in memory and stores them for later processes.

JAX turns a Python function into machine code in three steps. It *traces* the function, by running it on
placeholders for its arrays. It *lowers* the trace to a text in the language of XLA, its compiler. XLA then
*compiles* that text to an *executable*. Arguments that are not arrays are *static*: their values are built
into the executable.

A call of a `program` takes its executable from the first of these places that has it:

1. This process's memory (`loaded`).
2. The cache folder, by way of a *pointer*, which saves tracing too. A pointer is a small entry that names an
   executable. Its key is everything that the lowered text follows from: the package's source (`source`), and
   the function, its static arguments, its arrays' shapes, JAX's settings and the machine (`signatures`). Only
   the `hetinc` command uses pointers, because it runs none of the user's code, which could patch a function.
3. The cache folder, under the lowered text itself (`executables`). Such an entry cannot be out of date, since
   whatever a user has patched shows in that text. The price is that each process traces the function again.
4. The compiler.
"""

import functools
import logging
import re
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike, PyTree

from hetinc.runtime import executables, signatures, source
from hetinc.runtime.devices import current_device, unrounded_products
from hetinc.runtime.effort import Effort, compiler_options
from hetinc.runtime.loaded import LoadedProgram, LoadedPrograms

Value = TypeVar("Value")
_PYTHON_CALLBACK = re.compile(r"custom_call @\w*callback")  # in a lowered text, a call back into Python
logger = logging.getLogger("hetinc")

with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()  # JAX's state outside any `jit`, `grad` or `vmap`

_loaded = LoadedPrograms()


def program(function: Callable[..., Value], effort: Effort = "full") -> Callable[..., Value]:
    """Compile a function at its first call, as `jax.jit` does, and store it if the cache is enabled.

    As under `equinox.filter_jit`, arrays among the arguments are traced and everything else is static. So
    each new value of a Python number compiles the function again: pass a number that varies as an array.

    Unlike `jax.jit`, it limits how many executables stay in memory. Nothing is stored on disk for a call
    whose arrays are spread over several devices, or whose function or static arguments are a user's own.
    Inside another JAX transformation, such as `jit` or `grad`, it is just `equinox.filter_jit`.

    Args:
        function: a pure function. Its arguments and outputs may be any pytrees.
        effort: how hard the compiler optimises for a CPU. `brief_program` and `small_program` ask for less.

    Returns:
        A function with the same arguments and outputs. It returns only once the outputs have been computed.

    Example:
        >>> @program
        ... def power(x, exponent):
        ...     return x**exponent
        >>> power(np.arange(3.0), 2).tolist()
        [0.0, 1.0, 4.0]
    """
    ordinary_jit = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if _is_traced_or_debugged():
            return ordinary_jit(*arguments, **keywords)
        arrays, static = _split((arguments, keywords))
        device = current_device()
        on_one_device = all(_is_only_on(device, array) for array in arrays)
        folder = executables.cache_folder() if on_one_device else None
        shapes = tuple(map(jax.typeof, arrays))
        key = (call, static, shapes, signatures.jax_settings(), device, folder is None)

        loaded = _loaded.get(key)
        if loaded is None:
            with _loaded.loading(key):
                loaded = _loaded.get(key)  # another thread may have loaded it while this one waited
                if loaded is None:
                    first = _FirstCall(function, effort, static, arrays, device).run(folder)
                    _loaded.add(key, first.program)
                    return first.outputs
        return loaded(arrays)

    return call


def brief_program(function: Callable[..., Value]) -> Callable[..., Value]:
    """A `program` that compiles in about half the time, for a function that runs only briefly or seldom."""
    return program(function, "less")


def small_program(function: Callable[..., Value]) -> Callable[..., Value]:
    """A `program` that is not optimised at all, for a function of arrays so small that it runs in no time."""
    return program(function, "least")


class _ArraySlot:
    """Marks the place of an array among the leaves of a `_StaticPart`."""


@dataclass(frozen=True)
class _StaticPart:
    """A pytree without its arrays. It can be hashed, and so be part of a program's key.

    Attributes:
        structure: how the leaves are nested.
        leaves: the leaves in order, with `_ArraySlot` in place of each array.
        types: the type of each leaf. Without them, 1, 1.0 and True would be equal, and share a program.
    """

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[Hashable, ...]
    types: tuple[type, ...]

    def with_arrays(self, arrays: list[Any]) -> PyTree:
        """The whole pytree, with these arrays in its slots, in order."""
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is _ArraySlot else leaf for leaf in self.leaves]
        return self.structure.unflatten(leaves)


def _split(tree: PyTree) -> tuple[list[Any], _StaticPart]:
    """A pytree's arrays, and the rest of it. `_StaticPart.with_arrays` joins them again."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    static_leaves = tuple(_ArraySlot if eqx.is_array(leaf) else leaf for leaf in leaves)
    return arrays, _StaticPart(structure, static_leaves, tuple(map(type, static_leaves)))


class _ArrayFunction:
    """A function with its static arguments built in, so that it takes only arrays and returns a list of them.

    JAX keeps what it compiled for a function only while that function exists. So the executable is freed
    when this object is dropped.

    Attributes:
        static_outputs: what the function returns besides arrays. It is known only after tracing.
    """

    static_outputs: _StaticPart

    def __init__(self, function: Callable[..., Any], static_inputs: _StaticPart) -> None:
        self._function = function
        self._static_inputs = static_inputs
        self.__name__ = _program_name(function)

    def __call__(self, *arrays: Array) -> list[Array]:
        arguments, keywords = self._static_inputs.with_arrays(list(arrays))
        with unrounded_products():
            outputs = self._function(*arguments, **keywords)
        output_arrays, self.static_outputs = _split(outputs)
        return output_arrays


class _FirstRun(NamedTuple):
    """A program that is ready for later calls, and the outputs of the call that needed it first."""

    program: LoadedProgram
    outputs: PyTree


@dataclass(frozen=True, eq=False)
class _FirstCall:
    """A call for which this process has no executable in memory, and the ways of getting one.

    Each way also runs the executable, because some faults of a stored one show only then.

    Attributes:
        function, effort: as given to `program`.
        static_inputs, arrays: the call's arguments, as `_split` divides them.
        device: where the call is to run.
    """

    function: Callable[..., Any]
    effort: Effort
    static_inputs: _StaticPart
    arrays: list[ArrayLike]
    device: jax.Device

    def run(self, folder: Path | None) -> _FirstRun:
        """Get an executable in the quickest safe way, and run it. `folder` is the cache, or None for none."""
        if folder is None:
            return self._compile_without_storing()
        signature = self._signature()
        if signature is None:
            return self._compile_without_storing()

        pointer = None
        if source.running_code_matches_files():
            with self._ignoring_failure("found"):
                pointer = self._cache_entry(folder, source.package_hash(), signature)
                executable_name, outputs_with_slots = executables.read(pointer)
                _, static_outputs = _split(outputs_with_slots)
                return self._load(folder / executable_name, static_outputs)
        return self._trace_then_load_or_compile(folder, pointer)

    def _signature(self) -> str | None:
        """A text that identifies the function and its static arguments, or None if any is a user's own."""
        with self._ignoring_failure("named"):
            static = self.static_inputs
            return signatures.signature_of((self.function, static.structure, static.leaves))
        return None

    def _compile_without_storing(self) -> _FirstRun:
        """Compile and run with plain `jax.jit`, which writes none of hetinc's cache entries."""
        array_function = _ArrayFunction(self.function, self.static_inputs)
        jitted = jax.jit(array_function, compiler_options=compiler_options(self.effort, self.device))
        output_arrays = jax.block_until_ready(jitted(*self.arrays))
        static_outputs = array_function.static_outputs
        loaded = functools.partial(_execute, jitted, static_outputs)
        return _FirstRun(loaded, static_outputs.with_arrays(output_arrays))

    def _trace_then_load_or_compile(self, folder: Path, pointer: Path | None) -> _FirstRun:
        """Lower the function, and load the executable stored under its text; failing that, compile and store.

        If a `pointer` is given, that entry is then written, so that the next command need not trace.
        """
        array_function = _ArrayFunction(self.function, self.static_inputs)
        # Unused arguments are kept, so that the text names every argument.
        lowered = jax.jit(array_function, keep_unused=True).lower(*self.arrays)
        static_outputs = array_function.static_outputs
        text = lowered.as_text()
        if _PYTHON_CALLBACK.search(text):  # the text does not say what a callback does, so it is no safe key
            return self._compile_without_storing()

        path = self._cache_entry(folder, text, repr(lowered.out_info), self.effort)
        first = None
        with self._ignoring_failure("loaded"):
            first = self._load(path, static_outputs)
        if first is None:
            with executables.bypassing_jax_cache():
                compiled = lowered.compile(compiler_options(self.effort, self.device))
            with self._ignoring_failure("saved"):
                executables.save(path, compiled)
            first = self._run_once(compiled, static_outputs)

        with self._ignoring_failure("pointed to"):
            # The files are checked again, since tracing may have imported more of them.
            if pointer is not None and source.running_code_matches_files():
                outputs_with_slots = static_outputs.structure.unflatten(static_outputs.leaves)
                executables.write(pointer, (path.name, outputs_with_slots))
        return first

    def _load(self, path: Path, static_outputs: _StaticPart) -> _FirstRun:
        """Load the executable that is stored at `path`, and run it."""
        output_count = sum(leaf is _ArraySlot for leaf in static_outputs.leaves)
        compiled = executables.load(path, self.device, len(self.arrays), output_count)
        return self._run_once(compiled, static_outputs)

    def _run_once(self, compiled: jax.stages.Compiled, static_outputs: _StaticPart) -> _FirstRun:
        """Wrap an executable for later calls, and run it on this call's arrays."""
        loaded = functools.partial(_execute, compiled, static_outputs)
        return _FirstRun(loaded, loaded(self.arrays))

    def _cache_entry(self, folder: Path, *key: str) -> Path:
        """The path of the entry for `key`, given this call's shapes, JAX's settings and the machine."""
        shapes = repr([jax.typeof(array) for array in self.arrays])
        context = (shapes, signatures.jax_settings(), signatures.machine(self.device))
        return executables.entry(folder, _program_name(self.function), *key, *context)

    @contextmanager
    def _ignoring_failure(self, action: str) -> Iterator[None]:
        """Log any error in the `with` block, and go on after the block.

        The cache only saves time, so a failure of it must never stop a fit. `action` completes the logged
        sentence "The program was not ...".
        """
        try:
            yield
        except Exception as error:
            logger.debug("The program %s was not %s: %r", _program_name(self.function), action, error)


def _program_name(function: Callable[..., Any]) -> str:
    """`hetinc_` and the letters and underscores of the function's name, for logs and the cache's files."""
    characters = getattr(function, "__name__", "")
    return "hetinc_" + "".join(character for character in characters if character.isidentifier())


def _execute(
    compiled: Callable[..., list[Array]], static_outputs: _StaticPart, arrays: list[ArrayLike]
) -> PyTree:
    """Run a compiled `_ArrayFunction`, wait for it, and rebuild the original function's outputs."""
    output_arrays = jax.block_until_ready(compiled(*arrays))
    return static_outputs.with_arrays(output_arrays)


def _is_traced_or_debugged() -> bool:
    """Whether the call is inside another JAX transformation, or one of JAX's debugging modes is on."""
    config: Any = jax.config
    debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    return debugging or get_opaque_trace_state() != _NOT_TRACING


def _is_only_on(device: jax.Device, array: ArrayLike) -> bool:
    """Whether an array is on `device` and no other. NumPy's arrays count, since JAX will copy them there."""
    if isinstance(array, np.ndarray | np.generic):
        return True
    if isinstance(array, jax.core.Tracer):
        return False
    devices = getattr(array, "devices", set)  # an object without this method is on no device
    return devices() == {device}
