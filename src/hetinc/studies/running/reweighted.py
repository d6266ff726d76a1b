"""A faster bootstrap, which reweights households in place of copying their rows.

A resample is fully described by its counts: how many times it draws each household. A minimum-distance
problem may offer its data moments as a pure function of those, through its setting `reweighted`. One compiled
program then goes from the counts to the estimates, for many replications at once.

It is a shortcut to the very replications that `replications.Runner` would make from resampled rows. It leaves
to the runner each replication that is irregular: one whose sample would have other moments or parameters (as
when it lacks a year), whose search does not converge, or which leaves a parameter unidentified.

G is the Jacobian of the model's moments in the parameters, and W the weighting matrix.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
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
from hetinc.data.reweighting import draws_of, has_same_households
from hetinc.estimation.moments.reweighted import Measurement, ReweightedMoments
from hetinc.estimation.objectives.objective import Distance, Point
from hetinc.estimation.problems.problem import BaseProblem, Problem
from hetinc.estimation.search.minimise import quadratic_model_at
from hetinc.estimation.search.newton import after_newton_step
from hetinc.estimation.search.optimisers import (
    CONVERGED,
    RUNNING,
    Search,
    advance,
    initial_search,
    optimiser_named,
)
from hetinc.numerics.fusion import selected
from hetinc.numerics.sizes import padded_size
from hetinc.runtime.devices import batch_size, on_accelerator, threads_for
from hetinc.runtime.programs import brief_program, small_program
from hetinc.studies.running.outcomes import FitOutcome
from hetinc.studies.running.plans import KSteps, SearchPlan
from hetinc.studies.running.replications import MakeProblem

# The fewest replications for which this shortcut repays compiling its program.
MIN_REPLICATIONS_TO_REWEIGHT = 75

# The number of replications in one call of the program.
_CPU_BLOCK = 25
_ACCELERATOR_BLOCK = 250
_WORKING_COPIES = 4  # a rough allowance for one replication's memory, in copies of its data and its Jacobian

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
        point, value: the last point of the search that was evaluated, and the objective there.
        objective: the objective at the estimates.
        free: the estimates of the free parameters.
        derived: any further figures that the model reports, by name.
    """

    regular: Bool[Array, ""]
    data_moments: Float[Array, " moments"]
    point: Point
    value: Scalar
    objective: Scalar
    free: Float[Array, " free"]
    derived: dict[str, Scalar]


@dataclass(frozen=True, eq=False)
class ReweightedBootstrap:
    """The bootstrap of one problem, by counts of households.

    Attributes:
        problem: the original problem, with its starting values at the estimate.
        measure: its data moments as a function of the counts.
        draws: for the panel and then any survey, the counts that `Panel.resample` would draw for a seed.
        seed_of: gives the seed of a replication's samples from its number.
        k_step: how many Newton steps to take, as `plans.KSteps` does, or None for a whole search.
    """

    problem: Problem
    measure: ReweightedMoments
    draws: list[BootstrapDraws]
    seed_of: Callable[[int], int]
    k_step: int | None = None

    @classmethod
    def of(cls, problem: BaseProblem, strata: str | None, seed_of: Callable[[int], int]) -> Self | None:
        """Set up the shortcut, or return None if it does not apply.

        It applies to a minimum-distance problem that has the setting `reweighted`, unless a step of its
        samples needs their rows. The weighting matrix must be diagonal: any other needs the whole covariance
        of each resample's moments, if only to scale the search's tolerance.

        Args:
            problem: the original problem, with its starting values at the estimate.
            strata: the column within whose values the panel's households are drawn, if any.
            seed_of: gives the seed of a replication's samples from its number.
        """
        recipe = problem.resampling.recipe
        if not isinstance(problem, Problem) or recipe is None or problem.resampling.reweighted is None:
            return None
        if problem.objective.weights.ndim > 1:
            return None

        # A user's recipe may have given the model other samples than those that the bootstrap draws from.
        given = {"panel": recipe.panel} | ({} if recipe.survey is None else {"survey": recipe.survey})
        if given.keys() != problem.reporting.samples.keys():
            return None
        draws = []
        for name, sample in given.items():
            prepared = problem.reporting.samples[name]
            if not (isinstance(sample, Panel) and isinstance(prepared, Panel)):
                return None
            if not has_same_households(prepared, sample):
                return None
            draws.append(draws_of(sample, strata if name == "panel" else None))

        # What the whole sample leaves unidentified, so would every resample, and none would be regular.
        at_estimate = quadratic_model_at(problem, initial_search(problem.objective, problem.space.start).x)
        if not _clearly_identified(at_estimate.jacobian, problem.objective.weights):
            return None
        measure = problem.resampling.reweighted()
        return None if measure is None else cls(problem, measure, draws, seed_of)

    def outcomes(
        self, make_problem: MakeProblem, numbers: list[int], max_steps: int
    ) -> Iterator[tuple[int, FitOutcome]]:
        """Fit these replications, and yield the number and the outcome of each that is regular.

        As a safeguard, the first regular one is also built from resampled rows by `make_problem`. If its
        moments or its objective differ, or the first block has no regular one, nothing is yielded.
        """
        if not numbers:
            return
        problem = self.problem
        plan = SearchPlan() if self.k_step is None else KSteps(self.k_step)
        start = plan.start(problem) or initial_search(problem.objective, problem.space.start)
        arrays, rest = eqx.partition(self.measure, eqx.is_array)
        bytes_each = _WORKING_COPIES * sum(array.nbytes for array in jax.tree.leaves((arrays, start)))
        block_size = _ACCELERATOR_BLOCK if on_accelerator() else _CPU_BLOCK
        at_once = batch_size(block_size, bytes_each)
        measure = eqx.combine(jax.device_put(arrays), rest)

        def regular_fits(block: list[int]) -> list[tuple[int, _Fit]]:
            seeds = [self.seed_of(number) for number in block]
            fits = _fit_block(
                measure,
                problem.objective,
                start,
                problem.reporting.derived,
                _name_of_weights(problem),
                at_once,
                [_block_of_counts(draws, seeds, block_size) for draws in self.draws],
                np.asarray(plan.step_limit(max_steps)),
                np.asarray(self.k_step is not None),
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
        if not self._solved_same_problem(first_fit, make_problem(first_number)):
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
        space = self.problem.space
        free = np.clip(fit.free, *space.bounds)  # a change of coordinates can round a value past its bound
        return {"failure": None, "objective": float(fit.objective), "estimates": space.values(free) | derived}

    def _solved_same_problem(self, fit: _Fit, from_rows: BaseProblem) -> bool:
        """Whether a replication from counts solved, up to rounding, the problem built from resampled rows.

        The objective at the estimate vouches for the weights, and for the model's inputs and fixed values.
        """
        objective = cast(Distance, from_rows.objective)
        same_names = [p.name for p in from_rows.space.free] == [p.name for p in self.problem.space.free]
        if not same_names or fit.data_moments.shape != objective.target.shape:
            return False
        rounding = 1e-9 * np.nanmax(np.abs(objective.target))
        if not np.allclose(fit.data_moments, objective.target, rtol=0, atol=rounding, equal_nan=True):
            return False
        value = quadratic_model_at(from_rows, fit.point).value
        return bool(abs(fit.value - value) <= 1e-8 * (value + objective.unit))


def _name_of_weights(problem: Problem) -> str | None:
    """The name of the problem's weights, such as `"diagonal"`, or None if they are a vector."""
    return problem.weights if isinstance(problem.weights, str) else None


def _block_of_counts(
    draws: BootstrapDraws, seeds: list[int], size: int
) -> Int[np.ndarray, "size households"]:
    """One sample's counts for each seed, with ones for padding so that the program keeps its shapes."""
    households = len(draws.members)
    counts = np.ones((size, padded_size(households)), np.int32)
    for row, seed in enumerate(seeds):
        counts[row, :households] = draws.counts(seed)
    return counts


@brief_program
def _fit_block(
    measure: ReweightedMoments,
    objective: Distance,
    start: Search,
    derived: Callable[[PyTree, PyTree], dict[str, Scalar]] | None,
    weights: str | None,
    at_once: int,
    counts: list[Int[Array, "replications _households"]],
    max_steps: Int[Array, ""],
    is_k_step: Bool[Array, ""],
) -> _Fit:
    """Measure the moments and minimise the objective for each replication's counts.

    Args:
        measure: the data moments as a function of the counts.
        objective: that of the original fit. Each replication puts in its own moments, inputs and weights.
        start: a search that has not yet taken a step, at the original estimate.
        derived: the model's function for further figures, if it has one.
        weights: `"identity"`, `"diagonal"`, or None if the problem has a vector of them.
        at_once: how many replications to vectorise at a time, which bounds the memory.
        counts: for the panel and then any survey, how many times each replication draws each household.
        max_steps: the limit on the steps of each search.
        is_k_step: whether a search that reaches that limit takes one more step, and counts as finished.

    Returns:
        The fits, with a first axis over replications in every field.
    """
    # A pattern is the facts about a sample that decide which moments and parameters it has, such as which
    # waves have households.
    original_pattern = measure.pattern([jnp.ones(of_sample.shape[1]) for of_sample in counts])

    def fit_one(counts: list[Int[Array, " _households"]]) -> _Fit:
        counts = [of_sample.astype(float) for of_sample in counts]
        resampled, is_exact = _resampled_objective(objective, measure(counts), weights)
        regular_sample = is_exact & jnp.all(measure.pattern(counts) == original_pattern)
        step_limit = jnp.where(regular_sample, max_steps, 0)  # an irregular sample holds up no other
        search = advance(optimiser_named("gauss-newton"), resampled, start, step_limit)
        cut_short = is_k_step & (search.status == RUNNING)
        last = selected(cut_short, after_newton_step(resampled, search), search)
        finished = cut_short | (search.status == CONVERGED)
        identified = _clearly_identified(search.local.jacobian, resampled.weights)
        return _Fit(
            regular=regular_sample & finished & identified,
            data_moments=jnp.asarray(resampled.target),
            point=search.x,
            value=search.local.value,
            objective=last.local.value,
            free=resampled.box.to_free(last.x),
            derived={} if derived is None else derived(resampled.parameters(last.x), resampled.inputs),
        )

    return jax.lax.map(fit_one, counts, batch_size=at_once if at_once > 1 else None)


def _resampled_objective(
    original: Distance, measured: Measurement, weights: str | None
) -> tuple[Distance, Bool[Array, ""]]:
    """Put a resample's measurement into the objective, as `Problem.objective` would from its rows.

    Args:
        original: the objective of the whole sample.
        measured: the resample's moments.
        weights: `"identity"`, `"diagonal"`, or None if the problem has a vector of them.

    Returns:
        The objective, and whether it is sure to be that of the rows. It is not if a moment does not vary.
    """
    values, variances, used, inputs, own_weights = measured
    is_exact = jnp.all(~used | (variances > _MIN_RELATIVE_VARIANCE * values**2))  # false for NaN too
    if weights is not None:
        diagonal = jnp.where(used, 1 / variances if weights == "diagonal" else 1.0, 0.0)
    elif own_weights is not None:
        diagonal = jnp.where(used, own_weights, 0.0)
    else:  # the original's vector, which was made for the moments that the whole sample has
        diagonal = jnp.asarray(original.weights)
        is_exact &= jnp.all(used == ~jnp.isnan(original.target))

    # What sampling error adds to the objective for each moment. It scales the search's tolerance.
    unit = jnp.sum(diagonal * variances, where=used) / used.sum()
    objective = replace(
        original,
        target=jnp.where(used, values, jnp.nan),
        weights=diagonal,
        unit=unit,
        inputs=original.inputs if inputs is None else inputs,
    )
    return objective, is_exact


@small_program
def _clearly_identified(
    jacobian: Float[Array, "moments free"], weights: Float[Array | np.ndarray, " moments"]
) -> Bool[Array, ""]:
    """Whether G'WG is positive definite with room to spare, for the Jacobian G and diagonal weights W.

    The test is that it still has a Cholesky factor once its diagonal is shrunk by a small share, and that no
    diagonal entry is negligible beside the largest.
    """
    curvature = jacobian.T @ (jacobian * weights[:, None])
    diagonal = jnp.diag(curvature)
    factor = jnp.linalg.cholesky(curvature - _MIN_CURVATURE * jnp.diag(diagonal))
    return jnp.isfinite(factor).all() & (diagonal.min() > _MIN_DIAGONAL_RATIO * diagonal.max())
