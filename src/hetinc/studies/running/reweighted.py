"""The bootstrap with no resampled rows: a replication is a vector of counts, and one program fits many.

It is a shortcut to the replications that `Runner` makes one by one, and leaves to that every one that is
out of the ordinary: one that lacks a year, does not converge, or leaves a parameter undetermined.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.data.draws import BootstrapDraws
from hetinc.data.panel import Panel
from hetinc.data.reweighting import draws_of
from hetinc.estimation.objectives.objective import Distance
from hetinc.estimation.problems.problem import BaseProblem, Problem
from hetinc.estimation.search.optimisers import CONVERGED, Search, advance, begin, optimiser_named
from hetinc.models.bpp.reweighted import ReweightedCovariances
from hetinc.runtime.devices import batch_size, on_accelerator, threads_for
from hetinc.runtime.programs import program
from hetinc.studies.running.replications import Make, Record

FEWEST = 50  # replications: fewer would not repay compiling the program
_BLOCK, _ACCELERATOR_BLOCK = 25, 250
_LEAST_CURVATURE = 1e-10  # a thousand times more than `Linearisation` takes for none


@dataclass(frozen=True, eq=False)
class Reweighted:
    """Replications of `problem`, whose space starts at the estimate. `seed` gives each one's seed."""

    problem: Problem
    measure: ReweightedCovariances
    draws: BootstrapDraws
    seed: Callable[[int], int]

    @classmethod
    def of(cls, problem: BaseProblem, strata: str | None, seed: Callable[[int], int]) -> Self | None:
        if (
            not isinstance(problem, Problem)
            or not isinstance(problem.weights, str)
            or problem.resampling.recipe is None
        ):
            return None
        panel = problem.resampling.recipe.panel
        if problem.weights == "optimal" or not isinstance(panel, Panel):
            return None
        measure = ReweightedCovariances.of(problem)
        return None if measure is None else cls(problem, measure, draws_of(panel, strata), seed)

    def records(self, make: Make, numbers: list[int], max_steps: int) -> Iterator[tuple[int, Record]]:
        """The ordinary ones among these replications; or none, if the first is not what `make` gives."""
        if not numbers:
            return
        problem, (households, years) = self.problem, self.measure.shape
        size, bytes_each = _ACCELERATOR_BLOCK if on_accelerator() else _BLOCK, 200.0 * households * years
        fixed = jax.device_put(self.measure), problem.objective, begin(problem.objective, problem.space.start)
        options = problem.reporting.derived, problem.weights == "diagonal", batch_size(size, bytes_each)

        def fitted(block: list[int]) -> list[tuple[int, dict[str, Any]]]:
            counts = np.ones((size, households), np.int32)
            for row, number in enumerate(block):
                counts[row, : len(self.draws.members)] = self.draws.counts(self.seed(number))
            fits = jax.device_get(_replications(*fixed, *options, counts, np.asarray(max_steps)))
            rows = [(row, number) for row, number in enumerate(block) if fits["ordinary"][row]]
            return [(number, jax.tree.map(lambda leaf, row=row: leaf[row], fits)) for row, number in rows]

        blocks = [numbers[start : start + size] for start in range(0, len(numbers), size)]
        first = fitted(blocks[0])
        if not first or not _agrees(first[0][1], make(first[0][0])):
            return
        # Other threads fit while this one saves.
        with ThreadPoolExecutor(1 if on_accelerator() else threads_for(bytes_each)) as pool:
            try:
                for number, fit in chain(first, chain.from_iterable(pool.map(fitted, blocks[1:]))):
                    derived = {name: float(value) for name, value in fit["derived"].items()}
                    estimates = problem.space.values(fit["free"]) | derived
                    yield number, {"failure": None, "objective": float(fit["value"]), "estimates": estimates}
            finally:
                pool.shutdown(cancel_futures=True)


def _agrees(fit: dict[str, Any], problem: BaseProblem) -> bool:
    objective: Any = problem.objective
    if fit["target"].shape != objective.target.shape or len(fit["free"]) != len(problem.space.free):
        return False
    slack = 1e-9 * np.nanmax(np.abs(objective.target))
    same_moments = np.allclose(fit["target"], objective.target, rtol=0, atol=slack, equal_nan=True)
    return same_moments and np.allclose(fit["weights"], objective.weights, rtol=1e-8, atol=0)


@program
def _replications(
    measure: ReweightedCovariances,
    objective: Distance,
    start: Search,
    derived: Callable[..., dict[str, Array]] | None,
    diagonal: bool,
    at_once: int,
    counts: Array,
    max_steps: Array,
) -> dict[str, Any]:
    usual = measure.pattern(jnp.ones(counts.shape[1]))

    def replication(counts: Float[Array, " households"]) -> dict[str, Any]:
        target, variances = measure(counts)
        used = ~jnp.isnan(target)
        weights = jnp.where(used, 1 / variances if diagonal else 1.0, 0.0)
        unit = jnp.sum(weights * variances) / used.sum()
        own = eqx.tree_at(lambda d: (d.target, d.weights, d.unit), objective, (target, weights, unit))
        varies = jnp.all(~used | (variances > 1e-12 * target**2))
        ordinary = varies & jnp.all(measure.pattern(counts) == usual)
        search = advance(optimiser_named("gauss-newton"), own, start, jnp.where(ordinary, max_steps, 0))
        return {
            "ordinary": ordinary & (search.status == CONVERGED) & _determined(search.local.jacobian, weights),
            "target": target,
            "weights": weights,
            "value": search.local.value,
            "free": own.box.to_free(search.x),
            "derived": {} if derived is None else derived(own.parameters(search.x), own.inputs),
        }

    return jax.lax.map(replication, counts.astype(float), batch_size=at_once if at_once > 1 else None)


def _determined(jacobian: Array, weights: Array) -> Array:
    """Whether the moments clearly determine every direction, when a Cholesky factor exists to spare."""
    curvature = jacobian.T @ (jacobian * weights[:, None])
    diagonal = jnp.diag(curvature)
    factor = jnp.linalg.cholesky(curvature - _LEAST_CURVATURE * jnp.diag(diagonal))
    return jnp.isfinite(factor).all() & (diagonal.min() > 1e-20 * diagonal.max())
