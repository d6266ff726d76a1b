"""ABB on the authors' panel: the whole command with an empty cache, against their stochastic EM in NumPy.

The peer has the paper's model: quantiles that are linear between 11 knots, with exponential tails. Each of
its 500 rounds draws eta by Metropolis steps and then runs 33 quantile regressions. It gives no errors.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import survey_file
from numpy.polynomial import hermite_e
from race import race

import hetinc

RANKS = np.arange(1, 12) / 12
ROUNDS, SWEEPS, REWEIGHTINGS = 500, 20, 15
CORNERS = {"low_bad": (0, 0), "low_good": (0, -1), "high_bad": (-1, 0), "high_good": (-1, -1)}


class Block(NamedTuple):
    coefficients: np.ndarray
    rates: tuple[float, float]


def log_density(block: Block, x: np.ndarray, value: np.ndarray) -> np.ndarray:
    knots = np.sort(x @ block.coefficients, axis=1)
    above, rows = (value[:, None] > knots).sum(axis=1), np.arange(len(value))
    inner = above.clip(1, 10)
    between = -np.log(12 * (knots[rows, inner] - knots[rows, inner - 1]) + 1e-12)
    low = np.log(block.rates[0] / 12) + block.rates[0] * (value - knots[:, 0])
    high = np.log(block.rates[1] / 12) - block.rates[1] * (value - knots[:, -1])
    return np.where(above == 0, low, np.where(above == 11, high, between))


def refit(x: np.ndarray, value: np.ndarray, start: np.ndarray) -> Block:
    """Quantile regressions by reweighted least squares, from the last round's coefficients."""
    coefficients = start.copy()
    for k, rank in enumerate(RANKS):
        for _ in range(REWEIGHTINGS):
            weighted = x.T / np.maximum(np.abs(value - x @ coefficients[:, k]), 1e-4)
            pull = weighted @ value + (2 * rank - 1) * x.sum(axis=0)
            coefficients[:, k] = np.linalg.solve(weighted @ x, pull)
    low, high = (value[:, None] - x @ coefficients[:, [0, -1]]).T
    return Block(coefficients, (-1 / low[low < 0].mean(), 1 / high[high > 0].mean()))


def stochastic_em(y: np.ndarray, age: np.ndarray, rounds: int = ROUNDS, seed: int = 0) -> np.ndarray:
    """The persistence of eta by rank, over the later half of the rounds. `y` is waves by households."""
    random, scale, waves = np.random.default_rng(seed), y.std(), len(y)
    by_age = hermite_e.hermevander((age - age.mean()) / age.std(), 2)

    def tensor(eta: np.ndarray, by_age: np.ndarray) -> np.ndarray:
        return (hermite_e.hermevander(eta / scale, 3)[..., None] * by_age[..., None, :]).reshape(-1, 12)

    def posterior(t: int, value: np.ndarray) -> np.ndarray:
        total = log_density(passing, by_age[t], y[t] - value)
        total += log_density(*((later, tensor(eta[t - 1], by_age[t])) if t else (first, by_age[0])), value)
        return total + (log_density(later, tensor(value, by_age[t + 1]), eta[t + 1]) if t < waves - 1 else 0)

    eta = (y + y.mean(axis=0)) / 2 + 0.1 * scale * random.normal(size=y.shape)
    first, later, passing = (Block(np.zeros((size, 11)), (1.0, 1.0)) for size in (3, 12, 3))
    surfaces = []
    for _ in range(rounds):
        first = refit(by_age[0], eta[0], first.coefficients)
        later = refit(tensor(eta[:-1], by_age[1:]), eta[1:].ravel(), later.coefficients)
        passing = refit(by_age.reshape(-1, 3), (y - eta).ravel(), passing.coefficients)
        passing.coefficients[:] -= passing.coefficients.mean(axis=1, keepdims=True)
        passing.coefficients[0] -= (1 / passing.rates[1] - 1 / passing.rates[0]) / 12
        for t in np.tile(np.arange(waves), SWEEPS):
            trial = eta[t] + 0.4 * scale * random.normal(size=y.shape[1])
            taken = np.log(random.random(y.shape[1])) < posterior(t, trial) - posterior(t, eta[t])
            eta[t] = np.where(taken, trial, eta[t])
        at_mean_age = later.coefficients.reshape(4, 3, 11).transpose(0, 2, 1) @ [1, 0, -1]
        past = np.quantile(eta[:-1], RANKS) / scale
        surfaces.append(hermite_e.hermeval(past, hermite_e.hermeder(at_mean_age)).T / scale)
    return np.mean(surfaces[rounds // 2 :], axis=0)


def ours(file: Path) -> Callable[[], dict]:
    def work() -> dict:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "hetinc", "fit", "abb", str(file), "--out", folder]
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
            subprocess.run(command, check=True, capture_output=True, env=environment)
            estimates = hetinc.load(folder).estimates
        return {name: estimates[f"persistence_{name}"] for name in CORNERS}

    return work


def peer(file: Path, rounds: int) -> Callable[[], dict]:
    def work() -> dict:
        wide = pd.read_csv(file).pivot(index="year", columns="id")
        y, age = wide["log_income"].to_numpy(), wide["age"].to_numpy(float)
        surface = stochastic_em(y - np.polynomial.Polynomial.fit(age.ravel(), y.ravel(), 4)(age), age, rounds)
        return {name: surface[at] for name, at in CORNERS.items()}

    return work


def run(quick: bool) -> list[dict[str, Any]]:
    file, rounds = survey_file("abb_panel.csv"), 4 if quick else ROUNDS
    sides = partial(ours, file), partial(peer, file, rounds)
    return [race("ABB, the whole command", *sides, target=3, turns=1, quick=quick)]
