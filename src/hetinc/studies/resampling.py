"""The bootstrap and Monte Carlo studies, for any model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from hetinc.errors import InputError, require_known
from hetinc.estimation.moments.tables import NO_HOUSEHOLDS, MomentTable
from hetinc.estimation.problems.problem import BaseProblem, Problem
from hetinc.estimation.problems.settings import Recipe, Sample
from hetinc.estimation.result import Result, converged_optimum
from hetinc.numerics.sizes import require_size
from hetinc.results.record import FIXED, INTERPOLATED, NOT_IDENTIFIED
from hetinc.studies.running.cluster import Workers
from hetinc.studies.running.replications import (
    MAX_REPLICATIONS,
    Make,
    Runner,
    Shortcut,
    column_table,
    objectives,
)
from hetinc.studies.running.reweighted import FEWEST, Reweighted

Draw = Callable[[int], tuple[Sample, Sample | None]]
_WIDER, _ENOUGH = 1.5, 30  # a ratio of errors that so many replications can tell from one


def bootstrap(
    result: Result,
    replications: int,
    *,
    seed: int = 0,
    parametric: bool = False,
    strata: str | None = None,
    executor: Workers | None = None,
    checkpoint: str | Path | None = None,
    memory: float | None = None,
) -> Result:
    """The result with two more tables: `"bootstrap"`, a summary, and `"replications"`.

    Households are drawn with replacement, a cross-section within years, and every step of the sample and
    of the model's first stage is repeated, with new simulation draws. `std_errors` remain the sandwich's.

    Args:
        parametric: draw from the fitted model instead, in the pattern of the data. This adds the table
            `"specification test"`: the data's minimised objective against those of the draws.
        strata: a column of the panel within whose values to draw.
        executor: any `concurrent.futures` executor, a Dask client, or the address of a Dask scheduler.
            Processes must be spawned, since JAX cannot fork.
        checkpoint: a folder for finished replications; the same call resumes from it.
        memory: gigabytes on each device for a batch of fits; 0 fits them one by one. The default is half
            of an accelerator's memory, 1 on several CPU devices, and 0 on one. With neither this nor an
            executor, BPP's replications are made from counts of households, which is several times faster.
    """
    _require_plan(replications, seed)
    runner, optimum = Runner(executor, checkpoint, memory).like(result), converged_optimum(result)
    problem, recipe = optimum.problem, optimum.problem.resampling.recipe
    if recipe is None:
        raise InputError("The bootstrap must rebuild the problem: decorate its function with hetinc.recipe.")
    if isinstance(recipe.panel, MomentTable):
        raise InputError(f"The bootstrap {NO_HOUSEHOLDS}")
    draw: Draw = partial(_resampled, recipe, strata)
    if parametric:
        if problem.resampling.resimulate is None:
            raise InputError(f"The model {result.model} offers no parametric bootstrap.")
        if strata is not None:
            raise InputError("A parametric bootstrap draws from the model, so it has no strata.")
        draw = partial(problem.resampling.resimulate, result.parameters)
    elif strata is not None:
        draw(0)  # a mistaken column is refused now, not counted as a failure of every replication
    start = {p.name: value for p, value in zip(problem.space.free, optimum.free.tolist(), strict=True)}
    make = partial(_rebuilt, recipe, draw, start, seed)
    if not parametric and executor is None and memory is None and replications >= FEWEST:
        runner = replace(runner, shortcut=_shortcut(problem, start, strata, seed))
    own = {"seed": seed, "kind of bootstrap": [parametric, strata], "optimum": f"{result.objective:.2e}"}
    records, warnings = runner.run(make, replications, lambda: problem.identity() | own, "replications")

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
    tables = {"bootstrap": summary, "replications": draws}
    warnings += _about_wider_errors(summary[summary.index.isin(list(result.headline))])
    if parametric and not isinstance(problem, Problem):
        warnings.append("There is no specification test: a likelihood's height does not show misfit.")
    elif parametric:
        tables["specification test"] = _specification_test(result.objective, objectives(records).dropna())
        tables["simulated objectives"] = objectives(records).rename_axis("replication").to_frame("objective")
    settings = {"replications": replications, "seed": seed, "parametric": parametric, "strata": strata}
    run = {**result.run, "specification": {**result.run["specification"], "bootstrap": settings}}
    return replace(result, run=run).adding(warnings=warnings, tables=tables)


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
    """Bias, spread and the coverage of 95% intervals, over fits of the problems that `make(seed)` gives.

    A replication with no interval for a name, or one that failed, counts as not covering it.
    The last three options are those of `bootstrap`; a checkpoint knows `make` by its first problem.
    """
    _require_plan(replications, seed)
    numbered = partial(_seeded, make, seed)
    runner = Runner(executor, checkpoint, memory)
    records, _ = runner.run(numbered, replications, partial(_study, numbered, seed), "replications")
    true = pd.Series(truth, dtype=float)
    estimates, errors = column_table(records, "estimates"), column_table(records, "std_errors")
    for name in true.index if len(estimates.columns) else ():
        require_known("parameter", name, estimates.columns)
    estimates, errors = estimates.reindex(columns=true.index), errors.reindex(columns=true.index)
    margin = scipy.special.ndtri(0.975) * errors  # for records that hold no intervals
    lower, upper = (
        column_table(records, key).reindex(columns=true.index).fillna(estimates + sign * margin)
        for key, sign in (("lower", -1), ("upper", 1))
    )
    return pd.DataFrame(
        {
            "truth": true,
            "bias": estimates.mean() - true,
            "spread": estimates.std(),
            "mean_std_error": errors.mean(),
            "coverage": (lower.le(true) & upper.ge(true)).mean(),
            "failed": estimates.isna().sum(),
        }
    ).rename_axis("name")


def _about_wider_errors(summary: pd.DataFrame) -> list[str]:
    ratios = (summary["bootstrap_error"] / summary["sandwich_error"])[summary["replications"] >= _ENOUGH]
    listed = ", ".join(f"{name} ({ratio:.1f} times)" for name, ratio in ratios[ratios > _WIDER].items())
    warning = f"The bootstrap's errors are well above the printed ones for {listed}. Report the bootstrap's."
    return [warning] if listed else []


def _shortcut(
    problem: BaseProblem, start: Mapping[str, float], strata: str | None, seed: int
) -> Shortcut | None:
    problem = problem.changed(space=problem.space.starting_at(start))
    reweighted = Reweighted.of(problem, strata, lambda number: _seeds(seed, number)[0])
    return None if reweighted is None else reweighted.records


def _require_plan(replications: int, seed: int) -> None:
    require_size("The number of replications", replications, 2, MAX_REPLICATIONS)
    require_size("The seed", seed, 0, 2**63 - 1)


def _specification_test(objective: float, simulated: pd.Series) -> pd.DataFrame:
    """After Guvenen and Smith (2010). The data count as one more draw, so the p-value is never zero."""
    p_value = (1 + (simulated >= objective).sum()) / (1 + len(simulated)) if len(simulated) else np.nan
    row = {"objective": objective, "mean": simulated.mean(), "95%": simulated.quantile(0.95)}
    row |= {"maximum": simulated.max(), "p_value": p_value, "replications": len(simulated)}
    return pd.DataFrame(row, pd.Index(["data against model"], name="test"))


def _seeds(seed: int, number: int) -> list[int]:
    """One replication's seeds for its sample and for its simulation, which must not share their draws."""
    return np.random.SeedSequence([seed, number]).generate_state(2).tolist()


def _seeded(make: Make, seed: int, number: int) -> BaseProblem:
    return make(_seeds(seed, number)[0])


def _study(numbered: Make, seed: int) -> dict[str, Any]:
    """Simulated data differ between machines in their last digits, so their hash cannot name a study."""
    return {**numbered(0).identity(), "data": "Monte Carlo", "seed": seed}


def _resampled(recipe: Recipe, strata: str | None, seed: int) -> tuple[Sample, Sample | None]:
    survey = None if recipe.survey is None else recipe.survey.resample(seed)
    return recipe.panel.resample(seed, strata), survey


def _rebuilt(recipe: Recipe, draw: Draw, start: Mapping[str, float], seed: int, number: int) -> BaseProblem:
    for_sample, for_simulation = _seeds(seed, number)
    problem = replace(recipe, options={**recipe.options, "seed": for_simulation}).on(*draw(for_sample))
    known = {
        p.name: float(np.clip(start[p.name], p.lower, p.upper)) for p in problem.space.free if p.name in start
    }
    return problem.for_estimates().changed(space=problem.space.starting_at(known))
