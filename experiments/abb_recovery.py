"""Does ABB find the persistence of processes outside its own family, and do its errors match its spread?

The panels are unbalanced, with skipped waves. Persistent shocks are Student's t(4), and one
transitory shock in twelve is a large loss. A second study adds a fixed effect.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats
from harness import Experiment, processes

import hetinc
from hetinc.models import abb
from hetinc.models.abb.interval import with_interval

WAVES, RANKS = 7, np.arange(1, 12) / 12
SHOCK = scipy.stats.t(4)
CORNERS = {"low_bad": (0, 0), "low_good": (0, -1), "high_bad": (-1, 0), "high_good": (-1, -1)}


def linear(eta: np.ndarray, shock: np.ndarray) -> np.ndarray:
    return 0.9 * eta + 0.14 * shock


def fading(eta: np.ndarray, shock: np.ndarray) -> np.ndarray:
    return 0.6 * eta + 0.14 * shock


def wiping(eta: np.ndarray, shock: np.ndarray) -> np.ndarray:
    """A large shock of the other sign wipes out part of the past."""
    return eta * (0.97 - 0.4 * scipy.special.expit(-2.5 * eta * shock - 2.5)) + 0.14 * shock


def quadratic(eta: np.ndarray, shock: np.ndarray) -> np.ndarray:
    """Shocks are larger far from the middle."""
    return 0.85 * eta + (0.12 + 0.15 * np.minimum(eta**2, 2)) * shock


def persistent_part(step, households: int, random: np.random.Generator) -> np.ndarray:
    eta = [0.45 * random.normal(size=households)]
    for _ in range(WAVES - 1):
        eta.append(step(eta[-1], SHOCK.rvs(households, random_state=random)))
    return np.column_stack(eta)


def pattern(households: int, spacing: int = 2, ages=range(25, 49)) -> tuple[np.ndarray, np.ndarray]:
    """Ages, and who is seen when: two in five leave early, and a tenth of the other rows are missing."""
    random, wave = np.random.default_rng(0), np.arange(WAVES)
    last = np.minimum(random.integers(1, 2 * WAVES, households), WAVES - 1)[:, None]
    seen = (wave <= last) & (random.random((households, WAVES)) > 0.1)
    return random.choice(ages, households)[:, None] + spacing * wave, seen


def sample(step, households: int, spacing: int, seed: int, sd_fixed=0.0, **design) -> hetinc.Panel:
    random, (age, seen) = np.random.default_rng(seed), pattern(households, spacing, **design)
    loss = (random.random(age.shape) < 1 / 12) * random.exponential(0.5, age.shape)
    income = persistent_part(step, households, random) + 0.1 * random.normal(size=age.shape) - loss
    income += sd_fixed * random.normal(size=(households, 1))
    household, wave = np.nonzero(seen)
    columns = {"id": household, "year": 1998 + spacing * wave, "age": age[seen], "log_income": income[seen]}
    return hetinc.Panel(pd.DataFrame(columns))


def truth(step) -> dict[str, float]:
    eta = persistent_part(step, 200_000, np.random.default_rng(0))[pattern(200_000)[1]]
    eta, shock = np.quantile(eta, RANKS)[:, None], SHOCK.ppf(RANKS)
    surface = (step(eta + 1e-6, shock) - step(eta - 1e-6, shock)) / 2e-6
    return {
        "persistence": surface.mean(),
        **{f"persistence_{name}": surface[at] for name, at in CORNERS.items()},
    }


def problem(step, households: int, spacing: int, seed: int):
    return abb.problem(sample(step, households, spacing, seed))


def rejection(households: int, samples: int) -> dict[str, float]:
    """By the test of fit at 5%: of the model's own draws in an unbalanced pattern, and of a wrong model."""

    def rejected(panel: hetinc.Panel, **options) -> bool:
        result = hetinc.estimate(abb.problem(panel, **options).for_estimates())
        return result.tests["overidentification"].p_value < 0.05

    fit = hetinc.estimate(problem(wiping, households, 2, 0).for_estimates())
    true = [rejected(fit.problem.resimulate(fit.parameters, seed)[0]) for seed in range(samples)]
    wrong = [
        rejected(sample(quadratic, households, 2, seed), preset="linear") for seed in range(samples // 3)
    ]
    return {"true model": np.mean(true), "linear model of the quadratic process": np.mean(wrong)}


def fixed_effect_fit(step, sd_fixed: float, households: int, seed: int) -> dict:
    """With the interval of `sd_fixed`, which `monte_carlo` skips. A small model keeps it quick."""
    panel = sample(step, households, 2, seed, sd_fixed, ages=[30, 32])
    posed = abb.problem(panel, fixed_effect=True, preset="linear", age_degree=0, points=40)
    result = with_interval(hetinc.estimate(posed.changed(review=None)), panel["log_income"].std())
    return {
        "estimates": result.to_frame().loc[list(result.headline)],
        "converged": result.converged,
        "on bound": result.status["sd_fixed"] == "on bound",
        "warned": bool(result.warnings),
        "weak": result.status["sd_fixed"] == "weak",
    }


def fixed_effect_study(step, sd_fixed: float, households: int, replications: int, pool) -> dict:
    fit = partial(fixed_effect_fit, step, sd_fixed, households)
    fits = list((pool.map if pool else map)(fit, range(replications)))
    true = pd.Series({"sd_fixed": sd_fixed, **truth(step)})
    rows = pd.concat([each.pop("estimates") for each in fits])
    rows["truth"] = true[rows.index].to_numpy()
    rows["covered"] = rows["truth"].between(rows["lower"], rows["upper"])
    by_name = rows.groupby("name")
    study = pd.DataFrame(
        {
            "truth": true,
            "bias": by_name["estimate"].mean() - true,
            "spread": by_name["estimate"].std(),
            "mean_std_error": by_name["std_error"].mean(),
            "coverage": by_name["covered"].mean(),
        }
    )
    counts = pd.DataFrame(fits).sum().to_dict()
    print(f"{step.__name__}, sd_fixed {sd_fixed}: {counts}", study.round(3).to_string(), sep="\n", flush=True)
    return {**counts, **study.to_dict("index")}


def with_a_fixed_effect(experiment: Experiment) -> dict:
    """An effect that is easy to see, one that is hard to tell from slow shocks, and none."""
    households = 400 if experiment.quick else 600
    designs = (
        [(fading, 0.4, 1)] if experiment.quick else [(fading, 0.4, 60), (linear, 0.3, 7), (fading, 0.0, 4)]
    )
    with processes(experiment.arguments.processes) as pool:
        return {
            f"{step.__name__}, sd_fixed {sd}": fixed_effect_study(step, sd, households, replications, pool)
            for step, sd, replications in designs
        }


def without_a_fixed_effect(experiment: Experiment) -> dict:
    studies = {}
    households, replications = (400, 2) if experiment.quick else (2_000, 50)
    with processes(experiment.arguments.processes) as pool:
        for step, spacing in (
            [(wiping, 1)] if experiment.quick else [(linear, 2), (quadratic, 2), (wiping, 1)]
        ):
            make = partial(problem, step, households, spacing)
            study = hetinc.monte_carlo(make, truth(step), replications, seed=1, executor=pool)
            print(step.__name__, study.round(3).to_string(), sep="\n", flush=True)
            studies[step.__name__] = study.to_dict("index")
    rejected = {} if experiment.quick else rejection(households, 30)
    print(rejected)
    return {"rejected": rejected, "households": households, "replications": replications, **studies}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", choices=["plain", "fixed-effect"], help="run one of the two studies")
    experiment, results = Experiment(__doc__, parser), {}
    if experiment.arguments.only != "fixed-effect":
        results |= without_a_fixed_effect(experiment)
    if experiment.arguments.only != "plain":
        results["fixed effect"] = with_a_fixed_effect(experiment)
    experiment.record(**results)


if __name__ == "__main__":
    main()
