"""Panels on which a process has the right long-run risk, or the wrong one.

All but `normal` are unbalanced and heavy-tailed. Each case keeps its cells from sample to sample, so that
its fit compiles once.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.signal

import hetinc
from designs.untidy import bpp_cells, heavy_tailed, panel_of, rotating
from hetinc.estimation.problems.problem import BaseProblem

_FIRST_AGE = 25
_AGES = 51


class Case(NamedTuple):
    """What is fitted, to which panels, and how often."""

    problem: Callable[[hetinc.Panel], BaseProblem]
    draw: Callable[[np.random.Generator], hetinc.Panel]
    samples: int


@cache
def rotating_cells() -> pd.DataFrame:
    return rotating(np.random.default_rng(0), 3_000, range(1978, 1993), range(_FIRST_AGE, 61), stay=6)


@cache
def biennial_cells(households: int) -> pd.DataFrame:
    """Eight waves. A third of households leave early, and a tenth of the other rows are lost."""
    rng = np.random.default_rng(0)
    last_wave = rng.integers(2, 18, (households, 1))
    household, wave = np.nonzero((np.arange(8) <= last_wave) & (rng.random((households, 8)) > 0.1))
    age = _FIRST_AGE + rng.integers(0, 22, households)[household] + 2 * wave
    return pd.DataFrame({"id": household, "year": 2000 + 2 * wave, "age": age})


def autoregression(rng: np.random.Generator, rows: pd.DataFrame, rho: float, variance: float) -> np.ndarray:
    """An AR(1) on the rows, whose heavy-tailed shocks have this variance and start at the youngest age."""
    [shocks] = heavy_tailed(rng, 1, rows["id"].max() + 1, _AGES, jump=19.0)
    lives = scipy.signal.lfilter([1], [1, -rho], np.sqrt(variance) * shocks)
    return lives[rows["id"], rows["age"] - rows["age"].min()]


def linear(
    cells: Callable[[], pd.DataFrame],
    rng: np.random.Generator,
    rho: float = 0.95,
    v_eta: float = 0.02,
    v_alpha: float = 0.07,
    v_passing: float = 0.0,
) -> hetinc.Panel:
    """An AR(1), a fixed effect and a transitory shock.

    A second AR(1), of 0.5, has the variance `v_passing`.
    """
    rows = cells()
    income = autoregression(rng, rows, rho, v_eta) + autoregression(rng, rows, 0.0, 0.05)
    income += autoregression(rng, rows, 0.5, 0.75 * v_passing)
    income += np.sqrt(v_alpha) * rng.standard_normal(rows["id"].max() + 1)[rows["id"]]
    return panel_of(rows, log_income=income)


def normal(rng: np.random.Generator) -> hetinc.Panel:
    """A large fixed effect, an AR(1) of 0.7 and a transitory shock, all normal, in 8 full biennial waves."""
    household, wave = np.nonzero(np.ones((2_000, 8)))
    year_of_work = np.random.default_rng(0).integers(0, 22, 2_000)[household] + 2 * wave
    persistent = scipy.signal.lfilter([1], [1, -0.7], rng.normal(0, 0.2, (2_000, 36)))
    lives = rng.normal(0, 0.55, (2_000, 1)) + persistent + rng.normal(0, 0.15, persistent.shape)
    rows = pd.DataFrame({"id": household, "year": 2000 + 2 * wave, "age": _FIRST_AGE + year_of_work})
    return panel_of(rows, log_income=lives[household, year_of_work])


def earnings(rng: np.random.Generator) -> hetinc.Panel:
    """GKOS's fifth model, with its mixtures and its zeros."""
    rows = biennial_cells(1_500)
    lives = hetinc.gkos.simulate_panel(households=1_500, preset="model5", seed=int(rng.integers(2**31)))
    return panel_of(rows, earnings=lives.wide("earnings")[rows["id"], rows["age"] - _FIRST_AGE])


def income_process(panel: hetinc.Panel, **options: Any) -> BaseProblem:
    """Without the refits at other assumed values, which the check does not use."""
    return hetinc.income_process.problem(panel, **options).changed(assumptions={})


def abb(panel: hetinc.Panel) -> BaseProblem:
    return hetinc.abb.problem(panel, degree=1, age_degree=1, points=40).for_estimates()


def gkos(panel: hetinc.Panel, preset: str = "model5") -> BaseProblem:
    return hetinc.gkos.problem(panel, preset=preset, lags=[2, 6, 12], points=64).changed(tolerance=1e-3)


_psid = partial(linear, bpp_cells)
_biennial = partial(linear, partial(biennial_cells, 800))

RIGHT = {
    "income_process": Case(income_process, _psid, 200),
    "income_process, by likelihood": Case(partial(income_process, method="likelihood"), _psid, 200),
    "abb": Case(abb, partial(_biennial, v_alpha=0.0), 60),
    "gkos": Case(gkos, earnings, 60),
    "income_process, rotating panel": Case(income_process, partial(linear, rotating_cells), 200),
    "income_process, in growth": Case(partial(income_process, growth=True), _psid, 200),
}
WRONG = {
    "abb, without the fixed effect, normal shocks": Case(abb, normal, 10),
    "abb, without the fixed effect": Case(abb, partial(_biennial, rho=0.7, v_eta=0.04, v_alpha=0.3), 15),
    "gkos, with normal shocks": Case(partial(gkos, preset="model2"), earnings, 15),
    "income_process, a random walk for rho = 0.85": Case(
        partial(income_process, growth=True, persistent="random-walk"),
        partial(_psid, rho=0.85, v_eta=0.04),
        50,
    ),
    "income_process, without a second AR(1)": Case(income_process, partial(_psid, v_passing=0.1), 50),
}
