"""Searches from many starting points, and the distinct optima that they reach."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import qmc

from hetinc.estimation.estimate import estimate
from hetinc.estimation.inference.optimum import Optimum
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.result import Result, optimum_of
from hetinc.numerics.sizes import require_size
from hetinc.results.record import FIXED
from hetinc.studies.running.cluster import Workers
from hetinc.studies.running.replications import (
    MAX_REPLICATIONS,
    Record,
    Runner,
    column_table,
    logger,
    record_of,
)

_SAME = 0.5  # optima are one if no estimate differs by this many standard errors


def multistart(
    result: Result,
    starts: int = 16,
    *,
    ranges: Mapping[str, Sequence[float]] | None = None,
    seed: int = 0,
    executor: Workers | None = None,
    checkpoint: str | Path | None = None,
    memory: float | None = None,
) -> Result:
    """Search again from scrambled Sobol points. Return the best fit, with the table `"optima"`.

    The table has a row for each distinct optimum, best first; `starts` counts the first fit too.

    Args:
        ranges: names and the `(lower, upper)` in which to start them. The default is a parameter's
            bounds; one that is missing or far off is put at twice the parameter's size from its estimate.
        executor, checkpoint, memory: see `bootstrap`.
    """
    require_size("The number of starts", starts, 1, MAX_REPLICATIONS)
    require_size("The seed", seed, 0, 2**63 - 1)
    runner, optimum = Runner(executor, checkpoint, memory).like(result), optimum_of(result)
    problem, (lower, upper) = optimum.problem, _box(optimum, ranges or {})
    sobol = qmc.Sobol(len(lower), seed=seed).random_base2(int(starts - 1).bit_length())[:starts]
    records, warnings = runner.run(
        partial(_started, problem.bare(), lower + sobol * (upper - lower)),
        starts,
        lambda: {**problem.identity(), "seed": seed, "ranges of starts": ranges or {}},
        "starts",
    )

    own = record_of(result)
    groups = _distinct([record for record in [own, *records] if not record["failure"]])
    if not groups:
        return result.adding(warnings=warnings)
    if not any(record is own for record in groups[0]):
        first = f"stopped at an objective of {result.objective:.6g}"
        again = estimate(_started(problem, np.array([groups[0][0]["free"]]), 0), max_steps=runner.max_steps)
        result = replace(again, run=result.run).adding(notes=[f"The first search {first}; this is the best."])
    doubts = _doubts(groups, records)
    for doubt in doubts:
        logger.warning("%s: %s", result.model, doubt)
    best = [group[0] for group in groups]
    names = [name for name in result.estimates if result.status[name] != FIXED]
    table = pd.DataFrame({"objective": [r["objective"] for r in best], "starts": list(map(len, groups))})
    table = table.join(column_table(best, "estimates")[names])
    settings = {"starts": starts, "seed": seed, "ranges": {k: list(v) for k, v in (ranges or {}).items()}}
    run = {**result.run, "specification": {**result.run["specification"], "multistart": settings}}
    return replace(result, run=run).adding(
        warnings=[*warnings, *doubts],
        tables={"optima": table.set_axis(pd.Index(range(1, len(table) + 1), name="optimum"))},
    )


def _box(optimum: Optimum, ranges: Mapping[str, Sequence[float]]) -> tuple[np.ndarray, np.ndarray]:
    space, at = optimum.problem.space, optimum.free
    size = np.abs(np.stack([at, space.start, [p.weak_above or 0.0 for p in space.free]])).max(axis=0)
    size = np.where(size > 0, size, 1.0)
    bounds = np.array(space.bounds)
    default = np.where(np.abs(bounds - at) <= 10 * size, bounds, at + np.outer([-2, 2], size))
    asked = space.bound(ranges)
    named = [p.name in ranges or p.field in ranges for p in space.free]
    lower, upper = np.clip(np.where(named, asked.bounds, default), *bounds)
    return lower, upper


def _started(problem: BaseProblem, points: np.ndarray, number: int) -> BaseProblem:
    space = problem.space
    values = np.clip(points[number], *space.bounds).tolist()
    start = {p.name: value for p, value in zip(space.free, values, strict=True)}
    return problem.changed(space=space.starting_at(start))


def _distinct(records: list[Record]) -> list[list[Record]]:
    """The records in groups that ended at one optimum, with the best of each, and the best group, first."""
    records = sorted(records, key=lambda record: record["objective"])
    estimates, errors = (column_table(records, key).to_numpy() for key in ("estimates", "std_errors"))
    groups: dict[int, list[Record]] = {}
    for i, record in enumerate(records):
        leaders = list(groups)
        # The smaller error, since a search that ends on a plateau has errors that would cover everything.
        margin = np.fmax(_SAME * np.fmin(errors[leaders], errors[i]), 1e-6 * (1 + np.abs(estimates[i])))
        apart = np.abs(estimates[leaders] - estimates[i]) > margin
        apart |= np.isnan(estimates[leaders]) != np.isnan(estimates[i])
        same = np.flatnonzero(~apart.any(axis=1))
        groups.setdefault(leaders[same[0]] if len(same) else i, []).append(record)
    return list(groups.values())


def _doubts(groups: list[list[Record]], records: list[Record]) -> list[str]:
    least, doubts = groups[0][0]["objective"], []
    if len(groups) > 1:
        doubts.append(
            f"The searches reached {len(groups)} distinct optima. The best has an objective of {least:.6g} "
            f"and the next {groups[1][0]['objective']:.6g}. Standard errors describe the best alone."
        )
    unfinished = min((r.get("objective", np.inf) for r in records if r["failure"]), default=np.inf)
    if unfinished < least - 0.01 * abs(least):
        doubts.append(f"A search that did not converge got down to {unfinished:.6g}, below the best optimum.")
    return doubts
