"""Many searches in one compiled program: vectorised on each device, and shared out over the devices.

This keeps an accelerator busy when each fit is small. The problems of a batch must differ only in the values
of their arrays, as bootstrap replications usually do. `replications.Runner` decides when to use one.

A problem is a model with its data, and a `Search` is the state of the minimisation of its objective. Some
problems have a warm-up: a cheaper version that is searched first, to give the real search its starting point.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jax.stages import Compiled
from jaxtyping import Array, ArrayLike

from hetinc.estimation.problems.problem import BaseProblem, Problem
from hetinc.estimation.search.minimise import WARM_UP_STEPS
from hetinc.estimation.search.optimisers import Search, advance, initial_search, optimiser_named, restart_from
from hetinc.runtime.devices import (
    AXIS,
    device_memory,
    fitting_on_host,
    mesh,
    on_accelerator,
    unrounded_products,
)
from hetinc.runtime.effort import compiler_options

# Larger batches do not pay: a killed job loses the batch under way, and its slowest search holds up the rest.
_MAX_SEARCHES_ON_A_DEVICE = 64
_GIGABYTE = 1e9
_DEFAULT_CPU_BYTES = 1e9  # for a device that reports no limit on its memory


@dataclass(frozen=True)
class Batch:
    """Compiled programs that search several problems at once.

    Attributes:
        size: the number of problems that they search at once, over all devices.
        bytes_per_device: the memory that they need on each device.
        signature: the shapes, types and static settings that a problem must have to be one of them.
        programs: one for the warm-up search, if the problems have one, and then one for the main search.
    """

    size: int
    bytes_per_device: int
    signature: Hashable
    programs: list[Compiled]

    @classmethod
    def within(cls, memory: float | None, problem: BaseProblem, count: int) -> "Batch | None":
        """Compile the largest useful batch that fits in a budget of memory.

        Args:
            memory: the budget for each device, in gigabytes. The default is half of an accelerator's
                memory, or one gigabyte on each of several CPU devices.
            problem: one of the problems, which stands for them all.
            count: how many problems there are to fit.

        Returns:
            The batch, or None if the problems are best fitted one by one. That is so if `memory` is 0, by
            default on a single CPU device, and if the budget does not hold two searches.
        """
        devices = jax.local_device_count()
        on_one_cpu = devices == 1 and not on_accelerator()
        if memory == 0 or (memory is None and on_one_cpu):
            return None
        budget = _default_budget() if memory is None else memory * _GIGABYTE

        stages = [_search_inputs(stage) for stage in _stages(problem)]
        # The problems wait on the host, which may have less memory than a GPU, and are copied to be stacked.
        covariance_bytes = problem.moments.covariance.nbytes if isinstance(problem, Problem) else 0
        array_bytes = sum(array.nbytes for array in jax.tree.leaves(stages[-1].arrays))
        on_host = fitting_on_host(covariance_bytes + 2 * array_bytes) // devices
        per_device = min(_MAX_SEARCHES_ON_A_DEVICE, math.ceil(count / devices), on_host)
        # Only the compiler knows how much memory a batch needs. So compile, and shrink until it fits.
        while per_device * devices > 1:
            size = per_device * devices
            try:
                programs = [_compile(stage, size) for stage in stages]
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                per_device //= 4  # a GPU's compiler tries kernels on the device, and so can run out of memory
                continue
            bytes_per_device = max(map(_bytes_used, programs)) + per_device * covariance_bytes
            if bytes_per_device <= budget:
                return cls(size, bytes_per_device, _signature(problem), programs)
            per_device = min(per_device - 1, int(per_device * budget / bytes_per_device))
        return None

    def accepts(self, problem: BaseProblem) -> bool:
        """Whether the problem has the shapes and static settings for which the programs were compiled."""
        return _signature(problem) == self.signature

    def minimise(
        self, problems: Sequence[BaseProblem], max_steps: int, starts: Sequence[Search | None] | None = None
    ) -> list[Search]:
        """Search up to `size` problems at once, and return what a search of each alone would have given.

        `starts` has the search with which each problem begins, or None for one from its starting values.
        """
        has_warm_up = len(self.programs) == 2
        step_limits = [WARM_UP_STEPS, max_steps] if has_warm_up else [max_steps]
        problems_by_stage = zip(*map(_stages, problems), strict=True)

        starts = starts or [None] * len(problems)
        for program, stage, step_limit in zip(self.programs, problems_by_stage, step_limits, strict=True):
            arrays = [_search_inputs(*pair).arrays for pair in zip(stage, starts, strict=True)]
            # The program takes exactly `size` problems, so copies of the last one fill any empty places.
            arrays += [arrays[-1]] * (self.size - len(arrays))
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *arrays)
            finished = jax.device_get(program(jax.device_put(stacked, _sharding()), step_limit))
            searches = [jax.tree.map(itemgetter(i), finished) for i in range(len(problems))]
            starts = list(map(restart_from, searches))
        return searches


class _StaticPart(NamedTuple):
    """The structure of the pytree `(objective, search)`, and its leaves with None in place of each array."""

    structure: Any
    leaves: tuple[Hashable, ...]


class _SearchInputs(NamedTuple):
    """The pytree `(objective, search)`, split into what may differ within a batch and what may not.

    Attributes:
        arrays: its leaves, with None in place of each that is not an array.
        static: the rest, which is compiled into the program.
    """

    arrays: list[ArrayLike | None]
    static: _StaticPart


def _default_budget() -> float:
    """Half of a device's memory in bytes, which leaves room for other work."""
    return device_memory(jax.local_devices()[0]) / 2 if on_accelerator() else _DEFAULT_CPU_BYTES


def _stages(problem: BaseProblem) -> list[BaseProblem]:
    """The problems that a search solves in turn: the cheaper warm-up, if there is one, and the real one."""
    if problem.search.warm_up:
        return [problem.changed(**problem.search.warm_up), problem]
    return [problem]


def _search_inputs(problem: BaseProblem, start: Search | None = None) -> _SearchInputs:
    """The problem's objective and a new search, which is `start` or else one from the starting values."""
    search = initial_search(problem.objective, problem.space.start) if start is None else start
    leaves, structure = jax.tree.flatten((problem.objective, search))
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return _SearchInputs(arrays, _StaticPart(structure, others))


def _signature(problem: BaseProblem) -> Hashable:
    """All that a compiled program depends on: each stage's static part and its arrays' shapes and types."""
    signature = []
    for stage in _stages(problem):
        arrays, static = _search_inputs(stage)
        shapes_and_types = tuple((array.shape, array.dtype) for array in jax.tree.leaves(arrays))
        signature.append((static, shapes_and_types))
    return tuple(signature)


def _compile(inputs: _SearchInputs, size: int) -> Compiled:
    """Compile the search of `size` problems that are shaped like this one."""

    def stacked_shape(array: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((size, *array.shape), array.dtype, sharding=_sharding())

    # The limit on steps is an argument of the program, so 0 here only gives its type.
    lowered = _search_all.lower(inputs.static, jax.tree.map(stacked_shape, inputs.arrays), 0)
    return lowered.compile(compiler_options("full", jax.local_devices()[0]))


def _bytes_used(program: Compiled) -> int:
    """The compiler's own count of the memory that a program needs on each device."""
    used: Any = program.memory_analysis()
    return used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes


def _sharding() -> NamedSharding:
    """The layout that splits an array's first axis, which runs over problems, among the local devices."""
    return NamedSharding(mesh(jax.local_device_count()), PartitionSpec(AXIS))


@partial(jax.jit, static_argnums=0)
def _search_all(static: _StaticPart, stacked: list[Array | None], max_steps: Array) -> Search:
    """Run a Gauss-Newton search on each problem. Arrays, in and out, have a first axis over problems."""

    def search_one(arrays: list[Array | None], max_steps: Array) -> Search:
        leaves = [
            other if array is None else array for array, other in zip(arrays, static.leaves, strict=True)
        ]
        objective, start = jax.tree.unflatten(static.structure, leaves)
        return advance(optimiser_named("gauss-newton"), objective, start, max_steps)

    # Each device loops over its own searches, so none waits for another between steps.
    sharding = _sharding()
    search_on_each_device = jax.shard_map(
        jax.vmap(search_one, (0, None)),
        mesh=sharding.mesh,
        in_specs=(sharding.spec, PartitionSpec()),
        out_specs=sharding.spec,
        check_vma=False,
    )
    with unrounded_products():
        return search_on_each_device(stacked, max_steps)
