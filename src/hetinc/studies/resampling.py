"""The bootstrap and Monte Carlo studies: a model fitted again and again, each time to a new sample.

This module says how each replication's sample is drawn, and summarises the estimates. The subpackage
`running` does the fitting.

A problem is a model with its data, ready to be fitted, and its `space` lists the parameters with their bounds
and starting values. Its `Recipe` holds the function, the samples and the options that built it, so
`recipe.on(panel, survey)` builds it again from other samples. A result is "fresh" if it comes straight from a
fit and not from a file, and so still holds its problem.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from hetinc.errors import InputError, require_known
from hetinc.estimation.inference.optimum import Optimum
from hetinc.estimation.moments.tables import NO_HOUSEHOLDS, MomentTable
from hetinc.estimation.objectives.objective import StagedStatistics
from hetinc.estimation.problems.problem import BaseProblem, Problem
from hetinc.estimation.problems.settings import Recipe, Sample
from hetinc.estimation.result import Result, converged_optimum
from hetinc.estimation.search.newton import Expansion
from hetinc.messages import Message
from hetinc.numerics.sizes import require_size
from hetinc.results.record import FIXED, INTERPOLATED, NOT_IDENTIFIED
from hetinc.studies.k_step import number_to_check, with_k_step_check
from hetinc.studies.running.cluster import Workers
from hetinc.studies.running.outcomes import FitOutcome, objectives, table_of
from hetinc.studies.running.plans import Guide, GuidedSearch, KGuidedSteps, KSteps, SearchPlan
from hetinc.studies.running.replications import MAX_REPLICATIONS, MAX_SEED, MakeProblem, Runner
from hetinc.studies.running.reweighted import MIN_REPLICATIONS_TO_REWEIGHT, ReweightedBootstrap

# From a seed to a new panel, and a new survey if the model has one.
DrawSamples = Callable[[int], tuple[Sample, Sample | None]]

# A bootstrap standard error this many times the analytic one earns a warning, provided that there are enough
# replications to tell such a ratio from one.
_NOTABLE_ERROR_RATIO = 1.5
_MIN_REPLICATIONS_TO_COMPARE = 30
_MIN_REPLICATIONS_TO_COMPILE = 4  # the fewest that repay compiling a model's cheaper programs for them
_MOST_K_STEPS = 100

_NO_SPECIFICATION_TEST = Message(
    "no-specification-test", "There is no specification test: a likelihood's height does not show misfit."
)


def bootstrap(
    result: Result,
    replications: int,
    *,
    seed: int = 0,
    parametric: bool = False,
    strata: str | None = None,
    k_step: int | None = None,
    executor: Workers | None = None,
    checkpoint: str | Path | None = None,
    memory: float | None = None,
) -> Result:
    """Estimate standard errors and 95% intervals by fitting the model again to resampled data.

    Each replication draws whole households with replacement, and the rows of a cross-sectional survey within
    each year. It repeats every step that prepared the sample and the model's first stage, takes new
    simulation draws if the model is simulated, and searches from the original estimate.

    A replication that fails or does not converge is left out of the summary, and a warning counts them.

    Args:
        result: a converged fit to a panel, by moments or by likelihood, fresh from the fit.
        replications: the number of samples to draw, 2 or more.
        seed: the same seed gives the same replications, however and wherever they are run.
        parametric: simulate each sample from the fitted model, with the rows and the empty cells of the
            data, instead of resampling. If the fit matches moments, this also tests the model.
        strata: a column of the panel. Households are then drawn separately within each of its values.
        k_step: take only this many Newton steps from the estimate in each replication, instead of a whole
            search. Two or three are usual. Warnings say when that cannot be trusted.
        executor: where to run the fits: any `concurrent.futures` executor, a Dask client, or the address of
            a Dask scheduler. Processes must be spawned, since JAX cannot fork. The default is this process.
        checkpoint: a folder in which to save each finished replication. The same call resumes from it.
        memory: the gigabytes that a batch of simultaneous fits may use on each device; 0 fits them one by
            one. The default is half of an accelerator's memory, 1 on several CPU devices, and 0 on one.
            With neither this nor an executor, 75 or more replications of `bpp`, `hsv` or `income_process` are
            computed by reweighting households, which gives the same estimates several times faster.

    Returns:
        A copy of the result with more tables. Its `std_errors` remain those of the sandwich formula.

        - `"bootstrap"` has a row for each estimate: the original `estimate` and its `sandwich_error`, the
          standard deviation over replications (`bootstrap_error`), their 2.5th and 97.5th percentiles
          (`lower` and `upper`), and the number of `replications` that gave a value.
        - `"replications"` has the estimates of each replication, with NaN for a failure.
        - `"k-step check"`, with `k_step`, compares the errors from a few replications with those that they
          give when they are searched to the end.
        - `"specification test"`, after a parametric bootstrap of a fit by moments, compares the data's
          minimised objective with the `"simulated objectives"`. If k of those n are at least as large, its
          `p_value` is (1 + k) / (1 + n).

    Raises:
        InputError: if the fit did not converge, was loaded, was made from a table of moments or from a
            problem with no `hetinc.recipe`, or cannot simulate the samples of a parametric bootstrap.

    Example:
        >>> panel = hetinc.bpp.simulate_panel(households=1_500, waves=5)
        >>> result = hetinc.bootstrap(hetinc.bpp.fit(panel, stationary=True), 20)
        >>> result.tables["replications"]["phi"].shape
        (20,)
    """
    _check_replications_and_seed(replications, seed)
    if k_step is not None:
        require_size("k_step", k_step, 1, _MOST_K_STEPS)
    runner = Runner(executor, checkpoint, memory).with_step_limit_of(result)
    optimum = converged_optimum(result)
    problem = optimum.problem
    recipe = problem.resampling.recipe
    if recipe is None:
        raise InputError("The bootstrap must rebuild the problem: decorate its function with hetinc.recipe.")
    if isinstance(recipe.panel, MomentTable):
        raise InputError(f"The bootstrap {NO_HOUSEHOLDS}")

    draw_samples = _sampling_scheme(result, recipe, parametric, strata)
    start = {p.name: value for p, value in zip(problem.space.free, optimum.free.tolist(), strict=True)}
    worth_compiling = replications >= _MIN_REPLICATIONS_TO_COMPILE
    if worth_compiling:
        recipe = replace(recipe, options={**recipe.options, **problem.resampling.shortcuts})
    make_problem = partial(_bootstrap_problem, recipe, draw_samples, start, seed)
    full_plan, k_step_plan = _search_plans(optimum, k_step, worth_compiling)
    in_full = replace(runner, plan=full_plan)
    runner = replace(runner, plan=k_step_plan or full_plan)
    runs_here = executor is None and memory is None
    if runs_here and not parametric and replications >= MIN_REPLICATIONS_TO_REWEIGHT:
        at_estimate = problem.changed(space=problem.space.starting_at(start))
        if reweighted := ReweightedBootstrap.of(at_estimate, strata, lambda n: _seeds(seed, n).sample):
            in_full = replace(in_full, shortcut=reweighted.outcomes)
            runner = replace(runner, shortcut=replace(reweighted, k_step=k_step).outcomes)

    def identity() -> dict[str, Any]:
        own = {"seed": seed, "kind of bootstrap": [parametric, strata], "optimum": f"{result.objective:.2e}"}
        if k_step is not None:
            own["kind of bootstrap"] = [parametric, strata, k_step]
        return problem.identity() | own

    outcomes, warnings = runner.run(make_problem, replications, identity, "replications")

    tables = _bootstrap_tables(result, outcomes)
    summary = tables["bootstrap"]
    warnings += _warnings_of_larger_errors(summary[summary.index.isin(list(result.headline))])
    if parametric and isinstance(problem, Problem):
        simulated = objectives(outcomes)
        tables["specification test"] = _specification_test(result.objective, simulated.dropna())
        tables["simulated objectives"] = simulated.rename_axis("replication").to_frame("objective")
    elif parametric:
        warnings.append(_NO_SPECIFICATION_TEST)

    settings = {"replications": replications, "seed": seed, "parametric": parametric, "strata": strata}
    if k_step is not None:
        settings["k_step"] = k_step
    specification = {**result.run["specification"], "bootstrap": settings}
    result = replace(result, run={**result.run, "specification": specification})
    result = result.adding(warnings=warnings, tables=tables)
    if k_step is None:
        return result

    checked: list[FitOutcome] = []
    if count := number_to_check(problem, replications):
        in_full = replace(in_full, record_prefix="full-")
        checked, _ = in_full.run(make_problem, count, identity, "full replications")
    return with_k_step_check(result, table_of(checked, "estimates").reindex(columns=summary.index))


def monte_carlo(
    make: Callable[[int], BaseProblem],
    truth: Mapping[str, float],
    replications: int,
    *,
    seed: int = 0,
    executor: Workers | None = None,
    checkpoint: str | Path | None = None,
    memory: float | None = None,
) -> pd.DataFrame:
    """Measure an estimator's bias, precision and coverage on samples simulated from known parameters.

    Args:
        make: a function that takes a seed, simulates a sample with it, and returns the problem to fit, such
            as a model's `problem(panel)`. Each replication gives it another seed.
        truth: the true value of each parameter to report on.
        replications: the number of samples to fit, 2 or more.
        seed: the seed from which those of the replications are derived.
        executor, checkpoint, memory: as for `hetinc.bootstrap`. A checkpoint recognises `make` by the first
            problem that it returns.

    Returns:
        A row for each name in `truth`. The columns are the `truth`; the `bias`, which is the mean estimate
        less the truth; the `spread`, which is the standard deviation of the estimates; the `mean_std_error`
        that the fits report; the `coverage`, which is the share of replications whose 95% interval holds
        the truth; and the number that `failed` to give an estimate. A replication that failed, or that has
        no interval for a name, counts as not covering it.

    Example:
        >>> def make(seed):
        ...     panel = hetinc.bpp.simulate_panel(households=1_500, waves=5, seed=seed, values={"phi": 0.6})
        ...     return hetinc.bpp.problem(panel, stationary=True)
        >>> list(hetinc.monte_carlo(make, {"phi": 0.6}, 10).columns)
        ['truth', 'bias', 'spread', 'mean_std_error', 'coverage', 'failed']
    """
    _check_replications_and_seed(replications, seed)
    make_problem = partial(_monte_carlo_problem, make, seed)
    identity = partial(_monte_carlo_identity, make_problem, seed)
    outcomes, _ = Runner(executor, checkpoint, memory).run(
        make_problem, replications, identity, "replications"
    )

    true_values = pd.Series(truth, dtype=float)
    names = true_values.index
    estimates = table_of(outcomes, "estimates")
    if len(estimates.columns):  # there are none if every fit failed
        for name in names:
            require_known("parameter", name, estimates.columns)
    estimates = estimates.reindex(columns=names)
    std_errors = table_of(outcomes, "std_errors").reindex(columns=names)

    # Outcomes that hold no intervals, as those in an old checkpoint, get the usual normal ones.
    margin = scipy.special.ndtri(0.975) * std_errors
    lower = table_of(outcomes, "lower").reindex(columns=names).fillna(estimates - margin)
    upper = table_of(outcomes, "upper").reindex(columns=names).fillna(estimates + margin)
    return pd.DataFrame(
        {
            "truth": true_values,
            "bias": estimates.mean() - true_values,
            "spread": estimates.std(),
            "mean_std_error": std_errors.mean(),
            "coverage": (lower.le(true_values) & upper.ge(true_values)).mean(),
            "failed": estimates.isna().sum(),
        }
    ).rename_axis("name")


def _check_replications_and_seed(replications: int, seed: int) -> None:
    require_size("The number of replications", replications, 2, MAX_REPLICATIONS)
    require_size("The seed", seed, 0, MAX_SEED)


class _Seeds(NamedTuple):
    """One replication's seeds. Its sample and its simulated moments must not share their draws."""

    sample: int
    simulation: int


def _seeds(seed: int, number: int) -> _Seeds:
    """The seeds of replication `number`, which depend on nothing but that and the study's `seed`."""
    return _Seeds(*np.random.SeedSequence([seed, number]).generate_state(2).tolist())


def _sampling_scheme(result: Result, recipe: Recipe, parametric: bool, strata: str | None) -> DrawSamples:
    """The function that draws a replication's samples: from the fitted model, or from the data."""
    if parametric:
        resimulate = result.problem.resampling.resimulate
        if resimulate is None:
            raise InputError(f"The model {result.model} offers no parametric bootstrap.")
        if strata is not None:
            raise InputError("A parametric bootstrap draws from the model, so it has no strata.")
        return partial(resimulate, result.parameters)
    resample = partial(_resample, recipe, strata)
    if strata is not None:
        resample(0)  # a mistaken column is refused now, not counted as a failure of every replication
    return resample


def _resample(recipe: Recipe, strata: str | None, seed: int) -> tuple[Sample, Sample | None]:
    """Draw the fit's panel, and its survey if it has one, with replacement."""
    survey = None if recipe.survey is None else recipe.survey.resample(seed)
    return recipe.panel.resample(seed, strata), survey


def _bootstrap_problem(
    recipe: Recipe, draw_samples: DrawSamples, start: Mapping[str, float], seed: int, number: int
) -> BaseProblem:
    """Build the problem of bootstrap replication `number`, with its search starting from `start`."""
    seeds = _seeds(seed, number)
    panel, survey = draw_samples(seeds.sample)
    reseeded = replace(recipe, options={**recipe.options, "seed": seeds.simulation})
    problem = reseeded.on(panel, survey)
    # The new sample may have other parameters, as when it lacks a year, and other bounds.
    feasible_start = {
        p.name: float(np.clip(start[p.name], p.lower, p.upper)) for p in problem.space.free if p.name in start
    }
    # Only the estimates are used, so the standard errors are the cheapest, and ignore any first stage.
    if isinstance(problem, Problem):
        problem = problem.changed(covariance=None)
    return problem.for_estimates().changed(space=problem.space.starting_at(feasible_start))


def _search_plans(
    optimum: Optimum, k_step: int | None, may_compile: bool
) -> tuple[SearchPlan, SearchPlan | None]:
    """How to search a replication to its end, and how to do so in `k_step` steps if that is not None.

    Args:
        optimum: that of the original fit.
        may_compile: whether there are enough replications to repay compiling a cheaper Jacobian.
    """
    problem = optimum.problem
    if not (isinstance(problem, Problem) and isinstance(problem.statistics, StagedStatistics)):
        return SearchPlan(), None if k_step is None else KSteps(k_step)
    statistics = problem.statistics.rough() if may_compile else problem.statistics
    expansion = Expansion.first_order(optimum.point, optimum.outputs, optimum.derivatives)
    if k_step is not None and statistics.nearly_quadratic:
        std_errors = np.sqrt(np.diag(optimum.uncertainty.covariance))
        expansion = expansion.to_second_order(problem.objective, std_errors)
    guide = Guide(expansion, problem.statistics.near(optimum.around.origin, problem.inputs))
    return GuidedSearch(guide, statistics), None if k_step is None else KGuidedSteps(guide, k_step)


def _bootstrap_tables(result: Result, outcomes: list[FitOutcome]) -> dict[str, pd.DataFrame]:
    """The tables "bootstrap" and "replications", for the figures that the original fit estimated."""
    not_estimated = (FIXED, NOT_IDENTIFIED, INTERPOLATED)
    names = [name for name in result.estimates if result.status[name] not in not_estimated]
    estimates = table_of(outcomes, "estimates").reindex(columns=names)
    summary = pd.DataFrame(
        {
            "estimate": pd.Series(result.estimates)[names],
            "sandwich_error": pd.Series(result.std_errors)[names],
            "bootstrap_error": estimates.std(),
            "lower": estimates.quantile(0.025),
            "upper": estimates.quantile(0.975),
            "replications": estimates.count(),
        }
    )
    return {"bootstrap": summary.rename_axis("name"), "replications": estimates}


def _warnings_of_larger_errors(summary: pd.DataFrame) -> list[Message]:
    """A warning if, in these rows of the table "bootstrap", the analytic errors are clearly too small."""
    comparable = summary[summary["replications"] >= _MIN_REPLICATIONS_TO_COMPARE]
    ratios = comparable["bootstrap_error"] / comparable["sandwich_error"]
    notable = ratios[ratios > _NOTABLE_ERROR_RATIO]
    if notable.empty:
        return []
    return [
        Message(
            "bootstrap-errors-larger",
            "The bootstrap's errors are well above the printed ones for {names} ({ratios:.1f} times). "
            "Report the bootstrap's.",
            names=notable.index.tolist(),
            ratios=notable.tolist(),
        )
    ]


def _specification_test(objective: float, simulated: pd.Series) -> pd.DataFrame:
    """Compare the data's minimised objective with those of samples simulated from the fitted model.

    The test follows Guvenen and Smith (2010). The data count as one more draw, so if k of the n simulated
    objectives are at least as large, the p-value is (1 + k) / (1 + n), and never zero.
    """
    at_least_as_large = (simulated >= objective).sum()
    p_value = (1 + at_least_as_large) / (1 + len(simulated)) if len(simulated) else np.nan
    row = {
        "objective": objective,
        "mean": simulated.mean(),
        "95%": simulated.quantile(0.95),
        "maximum": simulated.max(),
        "p_value": p_value,
        "replications": len(simulated),
    }
    return pd.DataFrame(row, pd.Index(["data against model"], name="test"))


def _monte_carlo_problem(make: Callable[[int], BaseProblem], seed: int, number: int) -> BaseProblem:
    """Call the user's `make` with the seed of replication `number`."""
    return make(_seeds(seed, number).sample)


def _monte_carlo_identity(make_problem: MakeProblem, seed: int) -> dict[str, Any]:
    """What a checkpoint must match to belong to this Monte Carlo study.

    It is the first problem's identity without the hash of its data, since simulated data differ between
    machines in their last digits.
    """
    return {**make_problem(0).identity(), "data": "Monte Carlo", "seed": seed}
