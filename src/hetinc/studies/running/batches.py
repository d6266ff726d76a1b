"""Many searches in one program: under `vmap` on each device, and sharded over the devices."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from hetinc.estimation.problems.problem import BaseProblem, Problem
from hetinc.estimation.search.minimise import WARM_UP_STEPS
from hetinc.estimation.search.optimisers import Search, advance, after, begin, optimiser_named
from hetinc.runtime.devices import AXIS, mesh

_MOST_ON_A_DEVICE = 64  # a kill loses the batch under way, and its slowest search holds up the rest
_CPU_BYTES = 1e9


@dataclass(frozen=True)
class Batch:
    """Programs that search `size` problems of one `form` at once, in `cost` bytes a device.

    There is one for the warm-up, if the problems have that, and one for the search proper.
    """

    size: int
    cost: int
    form: Hashable
    programs: list[Any]

    @classmethod
    def within(cls, memory: float | None, problem: BaseProblem, count: int) -> "Batch | None":
        """The largest useful batch of problems like this one, or None if they are best fitted one by one.

        Args:
            memory: gigabytes for each device. The default is half of an accelerator's, or one on CPUs.
            count: how many problems there are to fit.
        """
        devices = jax.local_device_count()
        if memory == 0 or (memory is None and devices == 1 and jax.default_backend() == "cpu"):
            return None
        limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2 * _CPU_BYTES)
        budget = limit / 2 if memory is None else memory * 1e9
        stages = [_split(stage) for stage in _stages(problem)]
        each = min(_MOST_ON_A_DEVICE, -(-count // devices))
        while (size := each * devices) > 1:
            programs = [
                _search_all.lower(rest, jax.tree.map(partial(_stacked_shape, size), arrays), 0).compile()
                for arrays, rest in stages
            ]
            cost = max(map(_bytes_used, programs))
            if isinstance(problem, Problem):
                cost += each * problem.moments.covariance.nbytes  # which waits on the host
            if cost <= budget:
                return cls(size, cost, _form(problem), programs)
            each = min(each - 1, int(each * budget / cost))
        return None

    def takes(self, problem: BaseProblem) -> bool:
        return _form(problem) == self.form

    def searches(self, problems: Sequence[BaseProblem], max_steps: int) -> list[Search]:
        """What `minimise` gives for each problem."""
        limits = [WARM_UP_STEPS, max_steps][-len(self.programs) :]
        stages = zip(*map(_stages, problems), strict=True)
        ended: Sequence[Search | None] = [None] * len(problems)
        for program, stage, limit in zip(self.programs, stages, limits, strict=True):
            arrays = [_split(problem, before)[0] for problem, before in zip(stage, ended, strict=True)]
            arrays += arrays[-1:] * (self.size - len(arrays))
            stacked = jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *arrays), _sharding())
            together = jax.device_get(program(stacked, limit))
            ended = searches = [jax.tree.map(itemgetter(i), together) for i in range(len(problems))]
        return searches


def _stages(problem: BaseProblem) -> list[BaseProblem]:
    return [problem.changed(**problem.search.warm_up), problem] if problem.search.warm_up else [problem]


def _split(problem: BaseProblem, before: Search | None = None) -> tuple[list[Any], Hashable]:
    """The arrays of the objective and of a search that starts where `before` ended, and all the rest."""
    search = begin(problem.objective, problem.space.start) if before is None else after(before)
    leaves, structure = jax.tree.flatten((problem.objective, search))
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    return arrays, (structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves))


def _form(problem: BaseProblem) -> Hashable:
    return tuple(
        (rest, *((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arrays)))
        for arrays, rest in map(_split, _stages(problem))
    )


def _bytes_used(program: Any) -> int:
    used = program.memory_analysis()
    return used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes


def _sharding() -> NamedSharding:
    return NamedSharding(mesh(jax.local_device_count()), PartitionSpec(AXIS))


def _stacked_shape(size: int, leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((size, *leaf.shape), leaf.dtype, sharding=_sharding())


@partial(jax.jit, static_argnums=0)
def _search_all(rest: Any, stacked: list[Any], max_steps: int) -> Search:
    structure, others = rest

    def search(arrays: list[Any], until: Any) -> Search:
        leaves = [other if array is None else array for array, other in zip(arrays, others, strict=True)]
        objective, first = jax.tree.unflatten(structure, leaves)
        return advance(optimiser_named("gauss-newton"), objective, first, until)

    # Each device loops over its own searches, so none waits for another between steps.
    shared = _sharding()
    return jax.shard_map(
        jax.vmap(search, (0, None)),
        mesh=shared.mesh,
        in_specs=(shared.spec, PartitionSpec()),
        out_specs=shared.spec,
        check_vma=False,
    )(stacked, max_steps)
