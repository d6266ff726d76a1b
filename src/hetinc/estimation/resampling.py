"""The bootstrap and Monte Carlo studies, for any model."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.special

from hetinc.errors import InputError
from hetinc.estimation.checkpoints import Checkpoint, identity_of
from hetinc.estimation.estimate import logger
from hetinc.estimation.problem import Problem, Recipe, Sample
from hetinc.estimation.replications import column_table, failures, replicate
from hetinc.estimation.result import FIXED, INTERPOLATED, NOT_IDENTIFIED, Result, optimum_of

Draw = Callable[[int], tuple[Sample, Sample | None]]


def bootstrap(
    result: Result,
    replications: int,
    *,
    seed: int = 0,
    parametric: bool = False,
    strata: str | None = None,
    executor: Executor | None = None,
    checkpoint: str | Path | None = None,
) -> Result:
    """The result with two more tables: `"bootstrap"`, a summary, and `"replications"`.

    Households are drawn with replacement, a cross-section within years, and every step of the sample and
    of the model's first stage is repeated. `std_errors` remain the sandwich errors.

    Args:
        parametric: draw from the fitted model instead, in the pattern of the data.
        strata: a column of the panel within whose values to draw.
        executor: any `concurrent.futures` executor. Processes must be spawned, since JAX cannot fork.
        checkpoint: a folder for finished replications; the same call resumes from it.
    """
    optimum = optimum_of(result)
    problem, recipe = optimum.problem, optimum.problem.recipe
    if recipe is None:
        raise InputError("The bootstrap must rebuild the problem: decorate its function with hetinc.recipe.")
    if not result.converged:
        raise InputError("The fit did not converge, so there is no estimate to bootstrap.")
    draw: Draw = partial(_resampled, recipe, strata)
    if parametric:
        if problem.resimulate is None:
            raise InputError(f"The model {result.model} offers no parametric bootstrap.")
        draw = partial(problem.resimulate, result.parameters)
    elif strata is not None:
        draw(0)  # a mistaken column is refused now, not counted as a failure of every replication
    start = {p.name: value for p, value in zip(problem.space.free, optimum.free.tolist(), strict=True)}
    identity = {**identity_of(problem), "seed": seed, "kind of bootstrap": [parametric, strata]}
    store = Checkpoint(checkpoint, identity) if checkpoint else None
    records = replicate(
        partial(_rebuilt, recipe, draw, start), replications, seed, "Bootstrap", executor, store
    )

    names = [
        name for name in result.estimates if result.status[name] not in (FIXED, NOT_IDENTIFIED, INTERPOLATED)
    ]
    draws = column_table(records, "estimates").reindex(columns=names)
    summary = pd.DataFrame(
        {
            "estimate": pd.Series(result.estimates)[names],
            "sandwich_error": pd.Series(result.std_errors)[names],
            "bootstrap_error": draws.std(),
            "lower": draws.quantile(0.025),
            "upper": draws.quantile(0.975),
            "replications": draws.count(),
        }
    ).rename_axis("name")
    warnings = [*failures(records), *(store.damaged if store else [])]
    for warning in warnings:
        logger.warning("%s: %s", result.model, warning)
    settings = {"replications": replications, "seed": seed, "parametric": parametric, "strata": strata}
    run = {**result.run, "specification": {**result.run["specification"], "bootstrap": settings}}
    return replace(result, run=run).adding(
        warnings=warnings, tables={"bootstrap": summary, "replications": draws}
    )


def monte_carlo(
    make: Callable[[int], Problem],
    truth: Mapping[str, float],
    replications: int,
    *,
    seed: int = 0,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Bias, spread and the coverage of 95% intervals, over fits of the problems that `make(seed)` gives.

    A replication with no standard error for a name, or one that failed, counts as not covering it.
    """
    records = replicate(make, replications, seed, "Monte Carlo", executor, None)
    for warning in failures(records):
        logger.warning(warning)
    true = pd.Series(truth, dtype=float)
    estimates, errors = (
        column_table(records, key).reindex(columns=true.index) for key in ("estimates", "std_errors")
    )
    return pd.DataFrame(
        {
            "truth": true,
            "bias": estimates.mean() - true,
            "spread": estimates.std(),
            "mean_std_error": errors.mean(),
            "coverage": ((estimates - true).abs() <= scipy.special.ndtri(0.975) * errors).mean(),
            "failed": estimates.isna().sum(),
        }
    ).rename_axis("name")


def _resampled(recipe: Recipe, strata: str | None, seed: int) -> tuple[Sample, Sample | None]:
    return recipe.panel.resample(seed, strata), None if recipe.survey is None else recipe.survey.resample(
        seed
    )


def _rebuilt(recipe: Recipe, draw: Draw, start: Mapping[str, float], seed: int) -> Problem:
    problem = recipe.on(*draw(seed))
    known = {
        p.name: float(np.clip(start[p.name], p.lower, p.upper)) for p in problem.space.free if p.name in start
    }
    return replace(problem, space=problem.space.starting_at(known))
