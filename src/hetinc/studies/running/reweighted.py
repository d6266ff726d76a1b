"""A faster bootstrap for BPP, which reweights households in place of copying their rows.

A resample is fully described by how many times it draws each household. BPP's moments are weighted sums over
households, so one compiled program can go from those counts to the estimates, for many replications at once.

It is a shortcut to the very replications that `replications.Runner` would make from resampled rows. It leaves
to the runner each replication that is irregular: one whose sample would have other moments or parameters (as
when it lacks a year), whose search does not converge, or which leaves a parameter unidentified.

BPP is the model of Blundell, Pistaferri and Preston, which is fitted by minimum distance to covariances of
income and consumption growth. G is the Jacobian of its moments in the parameters, and W the weight matrix.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Scalar

from hetinc.data.draws import BootstrapDraws
from hetinc.data.panel import Panel
from hetinc.data.reweighting import draws_of
from hetinc.estimation.objectives.objective import Distance
from hetinc.estimation.problems.problem import BaseProblem, Problem
from hetinc.estimation.search.optimisers import CONVERGED, Search, advance, initial_search, optimiser_named
from hetinc.models.bpp.reweighted import ReweightedCovariances
from hetinc.runtime.devices import batch_size, on_accelerator, threads_for
from hetinc.runtime.programs import program
from hetinc.studies.running.outcomes import FitOutcome
from hetinc.studies.running.replications import MakeProblem

MIN_REPLICATIONS_TO_REWEIGHT = (
    50  # the fewest replications for which this shortcut repays compiling its program
)

# The number of replications in one call of the program.
_CPU_BLOCK = 25
_ACCELERATOR_BLOCK = 250
_BYTES_PER_HOUSEHOLD_YEAR = 200.0  # a rough allowance for the working memory of one replication

# The least eigenvalue of G'WG, scaled to a unit diagonal, that counts as clearly positive. It is far above
# the level at which an ordinary fit finds a parameter unidentified, so that close cases are left to one.
_MIN_CURVATURE = 1e-10
_MIN_DIAGONAL_RATIO = 1e-20  # of the least to the greatest diagonal entry of G'WG
_MIN_RELATIVE_VARIANCE = 1e-12  # below this share of its square, a moment's variance is only rounding


class _Fit(NamedTuple):
    """One replication, as the compiled program returns it.

    Attributes:
        regular: whether it is sure to equal the fit to resampled rows. If not, the rest must not be used.
        data_moments: the resample's moments, with NaN for those that too few households have.
        weights: the diagonal of the weight matrix.
        objective: the minimised objective.
        free: the estimates of the free parameters.
        derived: any further figures that the model reports, by name.
    """

    regular: Bool[Array, ""]
    data_moments: Float[Array, " moments"]
    weights: Float[Array, " moments"]
    objective: Scalar
    free: Float[Array, " free"]
    derived: dict[str, Scalar]


@dataclass(frozen=True, eq=False)
class ReweightedBootstrap:
    """The bootstrap of one problem, by counts of households.

    Attributes:
        problem: the original problem, with its starting values at the estimate.
        measure: takes each household's count, and gives the moments and their sampling variances.
        draws: gives, for a seed, the counts of the households that `Panel.resample` would draw.
        seed_of: gives the seed of a replication's sample from its number.
    """

    problem: Problem
    measure: ReweightedCovariances
    draws: BootstrapDraws
    seed_of: Callable[[int], int]

    @classmethod
    def of(cls, problem: BaseProblem, strata: str | None, seed_of: Callable[[int], int]) -> Self | None:
        """Set up the shortcut, or return None if it does not apply.

        It applies to BPP by minimum distance, with identity or diagonal weights, on a panel whose steps can
        all be repeated from counts of households.
        """
        if not isinstance(problem, Problem) or problem.resampling.recipe is None:
            return None
        if not isinstance(problem.weights, str) or problem.weights == "optimal":
            return None
        panel = problem.resampling.recipe.panel
        if not isinstance(panel, Panel):
            return None
        measure = ReweightedCovariances.of(problem)
        return None if measure is None else cls(problem, measure, draws_of(panel, strata), seed_of)

    def outcomes(
        self, make_problem: MakeProblem, numbers: list[int], max_steps: int
    ) -> Iterator[tuple[int, FitOutcome]]:
        """Fit these replications, and yield the number and the outcome of each that is regular.

        As a safeguard, the first regular one is also built from resampled rows by `make_problem`. If its
        moments or weights differ, or the first block has no regular one, nothing is yielded.
        """
        if not numbers:
            return
        problem = self.problem
        households, years = self.measure.shape  # with the padding of the program's arrays
        block_size = _ACCELERATOR_BLOCK if on_accelerator() else _CPU_BLOCK
        bytes_each = _BYTES_PER_HOUSEHOLD_YEAR * households * years
        at_once = batch_size(block_size, bytes_each)
        measure = jax.device_put(self.measure)
        start = initial_search(problem.objective, problem.space.start)

        def regular_fits(block: list[int]) -> list[tuple[int, _Fit]]:
            # Spare rows of a short block keep their counts of one, so that the program keeps its shapes.
            # So do the columns beyond the real households, `draws.members`, which are padding.
            counts = np.ones((block_size, households), np.int32)
            for row, number in enumerate(block):
                counts[row, : len(self.draws.members)] = self.draws.counts(self.seed_of(number))
            fits = _fit_block(
                measure,
                problem.objective,
                start,
                problem.reporting.derived,
                problem.weights == "diagonal",
                at_once,
                counts,
                np.asarray(max_steps),
            )
            fits = jax.device_get(fits)
            return [
                (number, jax.tree.map(itemgetter(row), fits))
                for row, number in enumerate(block)
                if fits.regular[row]
            ]

        blocks = [numbers[i : i + block_size] for i in range(0, len(numbers), block_size)]
        first_fits = regular_fits(blocks[0])
        if not first_fits:
            return
        first_number, first_fit = first_fits[0]
        if not _has_same_moments_and_weights(first_fit, make_problem(first_number)):
            return

        # Other threads fit the later blocks while this one hands outcomes to the runner, which saves them.
        with ThreadPoolExecutor(1 if on_accelerator() else threads_for(bytes_each)) as pool:
            try:
                later_fits = chain.from_iterable(pool.map(regular_fits, blocks[1:]))
                for number, fit in chain(first_fits, later_fits):
                    yield number, self._outcome(fit)
            finally:
                pool.shutdown(cancel_futures=True)

    def _outcome(self, fit: _Fit) -> FitOutcome:
        """A regular fit's objective and estimates. The bootstrap needs no standard errors of it."""
        derived = {name: float(value) for name, value in fit.derived.items()}
        estimates = self.problem.space.values(np.asarray(fit.free)) | derived
        return {"failure": None, "objective": float(fit.objective), "estimates": estimates}


def _has_same_moments_and_weights(fit: _Fit, from_rows: BaseProblem) -> bool:
    """Whether a replication from counts solved, up to rounding, the problem built from resampled rows."""
    objective = cast(Distance, from_rows.objective)
    if fit.data_moments.shape != objective.target.shape or len(fit.free) != len(from_rows.space.free):
        return False
    rounding = 1e-9 * np.nanmax(np.abs(objective.target))
    same_moments = np.allclose(fit.data_moments, objective.target, rtol=0, atol=rounding, equal_nan=True)
    return same_moments and np.allclose(fit.weights, objective.weights, rtol=1e-8, atol=0)


@program
def _fit_block(
    measure: ReweightedCovariances,
    objective: Distance,
    start: Search,
    derived: Callable[[PyTree, PyTree], dict[str, Scalar]] | None,
    diagonal_weights: bool,
    at_once: int,
    counts: Int[Array, "replications households"],
    max_steps: Int[Array, ""],
) -> _Fit:
    """Measure the moments and minimise the objective for each row of `counts`.

    Args:
        measure: takes a row of counts, and gives the moments and their sampling variances.
        objective: that of the original fit. Each replication puts in its own moments and weights.
        start: a search that has not yet taken a step, at the original estimate.
        derived: the model's function for further figures, if it has one.
        diagonal_weights: whether to weight each moment by the inverse of its variance, or else by one.
        at_once: how many replications to vectorise at a time, which bounds the memory.
        counts: how many times each replication draws each household.
        max_steps: the limit on the steps of each search.

    Returns:
        The fits, with a first axis over replications in every field.
    """
    # A pattern is the facts about a sample that decide which moments and parameters it has, such as which
    # waves have households.
    original_pattern = measure.pattern(jnp.ones(counts.shape[1]))

    def fit_one(counts: Float[Array, " households"]) -> _Fit:
        moments, variances = measure(counts)
        used = ~jnp.isnan(moments)
        weights = jnp.where(used, 1 / variances if diagonal_weights else 1.0, 0.0)
        # What sampling error adds to the objective for each moment. It scales the search's tolerance.
        unit = jnp.sum(weights * variances) / used.sum()
        resampled = eqx.tree_at(lambda d: (d.target, d.weights, d.unit), objective, (moments, weights, unit))

        all_moments_vary = jnp.all(~used | (variances > _MIN_RELATIVE_VARIANCE * moments**2))
        regular_sample = all_moments_vary & jnp.all(measure.pattern(counts) == original_pattern)
        step_limit = jnp.where(regular_sample, max_steps, 0)  # an irregular sample holds up no other
        search = advance(optimiser_named("gauss-newton"), resampled, start, step_limit)
        converged = search.status == CONVERGED
        return _Fit(
            regular=regular_sample & converged & _clearly_identified(search.local.jacobian, weights),
            data_moments=moments,
            weights=weights,
            objective=search.local.value,
            free=resampled.box.to_free(search.x),
            derived={} if derived is None else derived(resampled.parameters(search.x), resampled.inputs),
        )

    return jax.lax.map(fit_one, counts.astype(float), batch_size=at_once if at_once > 1 else None)


def _clearly_identified(
    jacobian: Float[Array, "moments free"], weights: Float[Array, " moments"]
) -> Bool[Array, ""]:
    """Whether G'WG is positive definite with room to spare, for the Jacobian G and diagonal weights W.

    The test is that it still has a Cholesky factor once its diagonal is shrunk by a small share, and that no
    diagonal entry is negligible beside the largest.
    """
    curvature = jacobian.T @ (jacobian * weights[:, None])
    diagonal = jnp.diag(curvature)
    factor = jnp.linalg.cholesky(curvature - _MIN_CURVATURE * jnp.diag(diagonal))
    return jnp.isfinite(factor).all() & (diagonal.min() > _MIN_DIAGONAL_RATIO * diagonal.max())
