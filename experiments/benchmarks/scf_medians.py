"""The gallery's fit to the SCF's medians of wealth, against HARK with SciPy's least squares.

Both start from the same values and have the same ages and shocks. HARK has its usual 48 points and 10,000
agents. Each side's medians are set against a solution on 300 points, and the race stops if ours are the less
accurate. The objective is a flat ridge, so the two sides' estimates may differ while their fits agree.
"""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from race import race

from hetinc.lifecycle import solve
from hetinc.numerics import Grid

EXAMPLE = Path(__file__).parents[2] / "docs/examples/wealth_in_the_scf.py"
AGENTS = 10_000
COMPARED_AT = {"risk_aversion": 2.0, "discount": 0.987}


def example() -> dict[str, Any]:
    """The example's names, without its fit."""
    names: dict[str, Any] = {}
    exec(EXAMPLE.read_text().partition("result = model.fit")[0], names)
    return names


def our_medians(names: dict[str, Any], grid: Grid | None = None) -> list[float]:
    household = names["household"]
    save = dataclasses.replace(household.save, grid=grid or household.save.grid)
    household = dataclasses.replace(household, stages=[*household.before_saving, save])
    groups = (names["age"] >= names["first"][:, None]) & (names["age"] < names["first"][:, None] + 5)
    return solve(household, COMPARED_AT).distribution().quantile("wealth", 0.5, ages=groups).tolist()


def ours() -> Callable[[], dict]:
    names = example()
    medians = our_medians(names)

    def work() -> dict:
        result = names["model"].fit(names["scf"])
        return {"medians": medians, "objective": result.objective}

    return work


def peer() -> Callable[[], dict]:
    from HARK.ConsumptionSaving.ConsIndShockModel import IndShockConsumerType
    from scipy.optimize import least_squares

    names = example()
    working, interest = names["age"][1:] <= 65, names["INTEREST"]
    consumer = IndShockConsumerType(
        cycles=1,
        T_cycle=len(working),
        T_retire=int(working.sum()),
        Rfree=[interest] * len(working),
        LivPrb=names["SURVIVAL"][:-1].tolist(),
        PermGroFac=names["GROWTH"][1:].tolist(),
        PermShkStd=(0.12083 * working).tolist(),
        TranShkStd=(0.19621 * working).tolist(),
        UnempPrb=0.05,
        IncUnemp=0.3,
        UnempPrbRet=0.0,
        IncUnempRet=0.0,
        BoroCnstArt=0.0,
        aXtraMax=100,
        aXtraCount=48,
    )
    generator = np.random.default_rng(0)
    years = int(names["first"][-1]) + 4 - 25  # no later age is matched
    shocks = [d.atoms[:, generator.choice(len(d.pmv), AGENTS, p=d.pmv)] for d in consumer.IncShkDstn[:years]]

    def medians(x: np.ndarray) -> np.ndarray:
        consumer.assign_parameters(CRRA=x[0], DiscFac=x[1])
        consumer.solve()
        cash = 1 + np.resize([0.17, 0.5, 0.83], AGENTS)
        wealth = []
        for rule, growth, (permanent, income) in zip(
            consumer.solution, consumer.PermGroFac, shocks, strict=False
        ):
            wealth.append(interest * (cash - rule.cFunc(cash)) / (growth * permanent))
            cash = wealth[-1] + income
        return np.median(np.reshape(wealth, (len(names["first"]), -1)), axis=1)

    compared = medians(np.array(list(COMPARED_AT.values()))).tolist()
    start, lower, upper = np.transpose([(p.start, p.lower, p.upper) for p in names["parameters"]])

    def work() -> dict:
        found = least_squares(
            lambda x: medians(x) / names["medians"] - 1,
            start,
            bounds=(lower, upper),
            diff_step=1e-3,
            x_scale=[1, 0.01],
            xtol=1e-4,
            ftol=1e-4,
        )
        return {"medians": compared, "objective": 2 * found.cost}

    return work


def run(quick: bool) -> list[dict[str, Any]]:
    row = race("SCF medians, fit", ours, peer, target=10, quick=quick, turns=7)
    fine = np.array(our_medians(example(), Grid(0, 100, 300, bend=0.1)))
    for side, found in row.pop("findings").items():
        row[f"error, {side}"] = float(np.abs(found["medians"] / fine - 1).max())
        row[f"objective, {side}"] = found["objective"]
    if row["error, ours"] > row["error, peer"]:
        raise SystemExit(f"The medians are less accurate than the peer's: {row}")
    return [row]
