"""Many fits of one kind. Each depends only on its own number, so where and when it runs does not matter."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, as_completed
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from hetinc.estimation.checkpoints import Checkpoint
from hetinc.estimation.estimate import conclude
from hetinc.estimation.problem import Problem
from hetinc.estimation.search import minimise
from hetinc.estimation.storage import plain
from hetinc.numerics.sizes import require_size

MAX_REPLICATIONS = 100_000
Record = dict[str, Any]
Make = Callable[[int], Problem]


def replicate(
    make: Make, count: int, seed: int, title: str, executor: Executor | None, checkpoint: Checkpoint | None
) -> list[Record]:
    """Fit `make(seed of replication i)` for each i. A failure becomes a record too, and stops nothing.

    A record has `failure` (a sentence, or None), and otherwise `objective`, `estimates` and `std_errors`.
    """
    require_size("The number of replications", count, 2, MAX_REPLICATIONS)
    names = [f"{number:06d}" for number in range(count)]
    done = {name: checkpoint.records[name] for name in names if checkpoint and name in checkpoint.records}
    seeds = {name: _seed(seed, int(name)) for name in names if name not in done}
    finished = _fitted(make, seeds, executor)
    for name, record in tqdm(finished, desc=title, total=count, initial=len(done), disable=None, leave=False):
        if checkpoint:
            checkpoint.write(name, record)
        done[name] = record
    return [done[name] for name in names]


def column_table(records: list[Record], key: str) -> pd.DataFrame:
    """The `estimates` or `std_errors` of the records, with a row of NaN for each failure."""
    rows = [record.get(key, {}) for record in records]
    return pd.DataFrame(rows, index=range(len(rows)), dtype=float).rename_axis("replication")


def failures(records: list[Record]) -> list[str]:
    causes = pd.Series([record["failure"] for record in records]).dropna().value_counts()
    listed = "; ".join(f"{count} x {cause}" for cause, count in causes.head(3).items())
    warning = (
        f"{causes.sum()} of {len(records)} replications failed, and the figures leave them out: {listed}"
    )
    return [warning] if len(causes) else []


def _seed(seed: int, number: int) -> int:
    return int(np.random.SeedSequence([seed, number]).generate_state(1)[0])


def _fitted(make: Make, seeds: dict[str, int], executor: Executor | None) -> Iterator[tuple[str, Record]]:
    if executor is None:
        yield from ((name, _fit(make, seed)) for name, seed in seeds.items())
        return
    futures = {executor.submit(_fit, make, seed): name for name, seed in seeds.items()}
    try:
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        for future in futures:
            future.cancel()


def _fit(make: Make, seed: int) -> Record:
    try:
        problem = make(seed)
        result = conclude(problem, minimise(problem), brief=True)
    except (
        ValueError,
        ArithmeticError,
    ) as error:  # the sample's fault; a machine's failure must stop the run
        return {"failure": f"{type(error).__name__}: {error}"}
    if not result.converged:
        return {"failure": "The search did not converge."}
    fields = ("objective", "estimates", "std_errors")
    return {"failure": None, **{name: plain(getattr(result, name)) for name in fields}}
