"""Running hetinc on a CPU as if on a GPU, and compiling for real cards each program that it asks for.

hetinc is told that it is on an accelerator, and given the card's memory and the compiler's options for the
card. `jax.jit` is replaced, so that each program is also translated for CUDA and compiled with the options
that its caller passed. The CPU then runs it, only so that the work goes on to its next program.
"""

import functools
import os
import re
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import jax
from jax import jit
from jax.extend.core import get_opaque_trace_state
from jax.sharding import SingleDeviceSharding

from gpu.cards import Card, device_of
from gpu.kernels import tally
from hetinc.runtime import devices, effort
from hetinc.runtime.effort import compiler_options

_NOT_TRACING = get_opaque_trace_state()
_CONTROL_FLOW = {"scan", "while", "cond"}
# This program is compiled and not run: on a CPU with two cores, its batches of linear algebra can deadlock.
_BATCH_FROM_COUNTS = "_fit_block"
_SOURCE_LOCATION = re.compile(r'^#loc.*\n|loc\((#loc\d*|"[^"]*")\)', re.M)  # in a program's text


def cpu_seconds() -> float:
    """Those of this process so far, and of its children, such as NVIDIA's assembler `ptxas`."""
    return sum(os.times()[:4])


@dataclass
class Compilation:
    """One program on one card. `counts` are those of `tally`, and `error` is the compiler's, if it failed."""

    seconds: float
    error: str | None = None
    counts: Counter = field(default_factory=Counter)
    memory: Any = None  # XLA's analysis

    @property
    def gigabytes(self) -> float:
        """The memory of its arguments, its outputs and its working arrays."""
        used = self.memory
        if used is None:
            return 0.0
        return (used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes) / 1e9


@dataclass
class Program:
    """A function at some shapes, translated for CUDA. `calls` has the number of calls in each stage."""

    name: str
    exported: jax.export.Exported
    options: dict[str, Any]
    calls: Counter = field(default_factory=Counter)
    on: dict[Card, Compilation] = field(default_factory=dict)

    def compile(self, card: Card) -> Compilation:
        """Compile it for the card, unless that has been done."""
        if card not in self.on:
            print(f"Compiling {self.name} for the {card.name}, after {cpu_seconds():.0f} CPU s", flush=True)
            there, start = SingleDeviceSharding(device_of(card)), cpu_seconds()
            shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there) for x in self.exported.in_avals]
            try:
                compiled = jit(self._of_leaves, out_shardings=there).lower(*shapes).compile(self.options)
            except jax.errors.JaxRuntimeError as error:
                self.on[card] = Compilation(cpu_seconds() - start, str(error))
            else:
                counts, memory = tally(compiled.as_text()), compiled.memory_analysis()
                self.on[card] = Compilation(cpu_seconds() - start, None, counts, memory)
        return self.on[card]

    def _of_leaves(self, *leaves: jax.Array) -> list[jax.Array]:
        arguments, keywords = self.exported.in_tree.unflatten(leaves)
        return jax.tree.leaves(self.exported.call(*arguments, **keywords))


class _Enough(BaseException):
    """Ends a stage. It is no `Exception`, which a bootstrap would count as one failed replication."""


class Capture:
    """Takes over this process's `jax.jit`. Make it before anything imports hetinc's numerical code.

    Attributes:
        programs: all that were asked for, by their texts and options, so that none is compiled twice.
        batches: for each card, the last program that was compiled ahead of its call.
        faults: a sentence for each program that never reached the CUDA compiler. It could not be translated,
            or JAX compiled it by itself, as under `jax.grad` without `jax.jit`. Single operations, such as a
            sum of two arrays, do not count.
    """

    def __init__(self, cards: list[Card]) -> None:
        if "hetinc.runtime.programs" in sys.modules:
            raise RuntimeError("hetinc's programs are already imported, so they would not be captured.")
        self.programs: dict[Any, Program] = {}
        self._by_trace: dict[Any, Program] = {}
        self.batches: dict[Card, Program] = {}
        self.faults: set[str] = set()
        self.cards = cards
        self._stage, self._cards, self._has_batch = "", cards, False
        self._names, self._busy, self._lock = set(_CONTROL_FLOW), False, threading.RLock()

        for card in cards:
            compiler_options("full", device_of(card))  # which tries the options, with the real `jax.jit`
        self._cpu_options = [compiler_options(name, jax.devices("cpu")[0]) for name in ("least", "less")]
        jax.config.update("jax_enable_compilation_cache", False)
        jax.monitoring.register_event_duration_secs_listener(self._note_compilation)
        jax.jit = self._jit
        devices.on_accelerator = lambda: True  # `devices.schedule` would not reach other threads
        devices.device_memory = lambda _: min(card.usable_bytes for card in self._cards or cards)
        effort.compiler_options = lambda level, _: compiler_options(
            level, device_of((self._cards or cards)[0])
        )

    @contextmanager
    def stage(self, name: str, cards: list[Card]) -> Iterator[None]:
        """A `with` block whose programs are compiled for these cards, if any, and sized for the smallest.

        hetinc compiles a batch of fits ahead of its call, to learn how much memory it needs. A CPU would take
        long to run one, so the block ends at the first call of any program after that.
        """
        self._stage, self._cards, self._has_batch = name, cards, False
        with suppress(_Enough):
            yield

    def _jit(self, function: Callable | None = None, **settings: Any) -> Any:
        if function is None:
            return functools.partial(self._jit, **settings)
        self._names.add(getattr(function, "__name__", ""))
        return _Jitted(self, function, **settings)

    def _program(self, jitted: Any, options: dict | None, arguments: tuple, keywords: dict) -> Program:
        """The program for these arguments, compiled for the current cards."""
        with self._own_work():
            traced = jitted.trace(*arguments, **keywords)
            if traced.jaxpr not in self._by_trace:
                try:  # this also refuses a call back into Python
                    exported = jax.export.export(jitted, platforms=["cuda"])(*arguments, **keywords)
                except Exception as error:  # noted here, since a bootstrap survives a replication's error
                    self.faults.add(f"{traced.fun_name} does not translate for CUDA: {error}")
                    raise
                key = _SOURCE_LOCATION.sub("", exported.mlir_module()), repr(options)
                new = Program(traced.fun_name, exported, options or {})
                self._by_trace[traced.jaxpr] = self.programs.setdefault(key, new)
            program = self._by_trace[traced.jaxpr]
            for card in self._cards:
                program.compile(card)
        return program

    @contextmanager
    def _own_work(self) -> Iterator[None]:
        """A block in which JAX compiles for the capture. Threads take turns, so nothing compiles twice."""
        with self._lock:
            self._busy = True
            try:
                yield
            finally:
                self._busy = False

    def _note_compilation(self, event: str, _: float, fun_name: Any = "", **__: Any) -> None:
        name = fun_name.removeprefix("jit(").removesuffix(")")
        if event.endswith("backend_compile_duration") and not self._busy and name in self._names:
            self.faults.add(f"{name} was compiled for the CPU alone, outside any `jit`.")


class _Jitted:
    """What `jax.jit(function)` gives during a capture."""

    def __init__(self, capture: Capture, function: Callable, compiler_options: Any = None, **settings: Any):
        self._capture, self._options = capture, compiler_options
        self._plain = jit(function, **settings)
        self._on_cpu = [jit(function, **settings, compiler_options=each) for each in capture._cpu_options]
        self._seconds: list[float] = []  # of each call on the CPU

    def __getattr__(self, name: str) -> Any:
        return getattr(self._plain, name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        capture = self._capture
        if get_opaque_trace_state() != _NOT_TRACING:  # so it is a part of another program
            return self._plain(*arguments, **keywords)
        if capture._has_batch:
            raise _Enough
        if capture._cards:
            program = capture._program(self._plain, self._options, arguments, keywords)
            program.calls[capture._stage] += 1
            if program.name.endswith(_BATCH_FROM_COUNTS):
                raise _Enough
        # The CPU's program is optimised only once running it has taken longer than its first call did.
        on_cpu = self._on_cpu[sum(self._seconds[1:]) > sum(self._seconds[:1])]
        start = time.process_time()
        with capture._own_work():
            outputs = jax.block_until_ready(on_cpu(*arguments, **keywords))
        self._seconds.append(time.process_time() - start)
        return outputs

    def lower(self, *arguments: Any, **keywords: Any) -> "_Ahead":
        return _Ahead(self, arguments, keywords)


@dataclass
class _Ahead:
    """What `jitted.lower(...)` and then `.compile()` give. It reports the card's memory, and never runs."""

    jitted: _Jitted
    arguments: tuple
    keywords: dict

    def compile(self, compiler_options: dict | None = None) -> "_Ahead":
        capture, options = self.jitted._capture, (self.jitted._options or {}) | (compiler_options or {})
        program = capture._program(self.jitted._plain, options, self.arguments, self.keywords)
        capture._has_batch = True
        capture.batches |= dict.fromkeys(capture._cards, program)
        self._compilation = program.on[capture._cards[0]]
        if self._compilation.error:
            raise _Enough
        return self

    def memory_analysis(self) -> Any:
        return self._compilation.memory

    def __call__(self, *_: Any) -> None:
        raise _Enough
