"""What makes a panel untidy: empty cells, rotation and heavy tails."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from harness import survey_file

from hetinc import Panel

Pattern = Literal["psid", "rotating"]
PATTERNS: tuple[Pattern, ...] = ("psid", "rotating")
_VOLATILITY = 0.3  # the deviation, across households, of the log of their shocks' scale


@dataclass(frozen=True)
class Design:
    """How one model is put to the test.

    Attributes:
        draw: from `(rng, pattern, wrong)` to the arguments of `fit`. If `wrong`, the data break the model.
        truth: the headline figures. wrong: in words, what breaks the model.
    """

    fit: Callable[..., Any]
    draw: Callable[[np.random.Generator, Pattern, bool], dict[str, Any]]
    truth: Mapping[str, float]
    wrong: str
    samples: int = 400


def heavy_tailed(
    rng: np.random.Generator, kinds: int, households: int, years: int, jump: float = 24.0, rare: float = 0.07
) -> np.ndarray:
    """Uncorrelated shocks of variance one. A share `rare` of them have `jump` times the others' variance.

    A design sets these so that growth in its income or wages has a kurtosis of 9 to 15.
    """
    shape = (kinds, households, years)
    variance = np.where(rng.random(shape) < rare, jump, 1.0) / (1 + rare * (jump - 1))
    scale = np.exp(_VOLATILITY * rng.standard_normal((households, 1)) - _VOLATILITY**2)
    return rng.standard_normal(shape) * np.sqrt(variance) * scale


def rotating(rng: np.random.Generator, households: int, years: range, ages: range, stay: int) -> pd.DataFrame:
    """The `id`, `year` and `age` of a survey that follows each household for `stay` years."""
    first = rng.integers(years[0] - stay + 1, years[-1] + 1, (households, 1))
    age = rng.integers(ages[0] - stay + 1, ages[-1] + 1, (households, 1)) + np.arange(stay)
    columns = np.broadcast_arrays(np.arange(households)[:, None], first + np.arange(stay), age)
    rows = pd.DataFrame(dict(zip(("id", "year", "age"), map(np.ravel, columns), strict=True)))
    return rows[rows["year"].isin(years) & rows["age"].isin(ages)].reset_index(drop=True)


@functools.cache
def bpp_cells() -> pd.DataFrame:
    """The `id`, `year` and `age` of BPP's panel, with 0 or NaN for `log_income` and `log_consumption`."""
    rows = pd.read_csv(survey_file("bpp_levels.csv"))
    rows[["log_income", "log_consumption"]] *= 0
    return with_steady_ages(rows)


def with_steady_ages(rows: pd.DataFrame) -> pd.DataFrame:
    """Households numbered from 0, who age by one a year, as reported ages do not quite."""
    born = (rows["year"] - rows["age"]).groupby(rows["id"]).transform("min")
    return rows.assign(id=pd.factorize(rows["id"])[0], age=(rows["year"] - born).astype(int))


def panel_of(rows: pd.DataFrame, **columns: np.ndarray) -> Panel:
    """The rows with these values, which stay empty where the rows' own are."""
    filled = {name: values + rows.get(name, 0) for name, values in columns.items()}
    return Panel(rows[["id", "year", "age"]].assign(**filled))
