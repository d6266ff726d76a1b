"""Two earners at Table 4 (1), simulated in NumPy from the first-order conditions and the lifetime budget.

The "psid" pattern has the biennial rows of the paper's couples, and the rotating one is annual. A sample has
only what a user's file has, so the fit estimates human wealth, pi, s and q. The wife does not always work.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import survey_file
from peers.bps import responses
from scipy.stats import norm

import hetinc
from designs.untidy import Design, heavy_tailed, rotating
from hetinc import bps

P = bps.Parameters()
MU, S, YEARS = 0.1, 0.72, range(1998, 2009)
LOG_EARNINGS, INTEREST, RETIREMENT = 10.7, 0.02, 65
_COPIES = 20  # of a sample, in the large one that stands for the population


class World(NamedTuple):
    """The pattern of rows, the age groups of measurement error, and the selection into work.

    `selection` has the correlations of the shock to her work with her transitory and her permanent shock.
    `habit` is the standard deviation of the lasting part of the index of her work. `jump` is that of
    `heavy_tailed`.
    """

    pattern: str
    age_groups: tuple[int, ...] = (38, 43, 48, 53)
    selection: tuple[float, float] = (0.0, 0.0)
    work_rate: float = 0.8
    habit: float = 2.5
    jump: float = 40.0

    @property
    def span(self) -> int:
        return 2 if self.pattern == "psid" else 1

    @property
    def earnings_ratio(self) -> float:
        return self.work_rate * S / (1 - S)


@functools.cache
def psid_cells():
    rows = pd.read_csv(survey_file("bps_panel.csv.gz"), usecols=["id", "year", "age", "spouse_age"])
    return rows.assign(id=pd.factorize(rows["id"])[0])


def cells(rng, pattern, copies=1):
    if pattern == "psid":
        rows = psid_cells()
        return pd.concat([rows.assign(id=rows["id"] + i * (rows["id"].max() + 1)) for i in range(copies)])
    rows = rotating(rng, 4_000 * copies, YEARS, range(30, 58), stay=6)
    return rows.assign(spouse_age=rows["age"] - rng.integers(-2, 7, 4_000 * copies)[rows["id"]])


def lives(rng, rows, world, population=None, wrong=False):
    """The logs (c, y1, y2, w1, w2) in each row. Without a `population`, they have no measurement error."""
    couples, waves = rows["id"].max() + 1, len(YEARS[:: world.span])
    cell = rows["id"].to_numpy(), (rows["year"].to_numpy() - YEARS[0]) // world.span
    shocks = heavy_tailed(rng, 9, couples, waves, jump=world.jump, rare=0.05)
    mortgage, urge = rng.standard_normal((2, couples, waves))
    mortgage += world.habit * rng.standard_normal((couples, 1))
    works = np.sqrt(2 + world.habit**2) * norm.ppf(world.work_rate) + mortgage + urge > 0
    # Her two shocks are correlated with the shock to her work, and not with each other.
    with_urge = np.array(world.selection)
    rest = np.linalg.cholesky(np.eye(2) - np.outer(with_urge, with_urge))
    shocks[[1, 3]] = with_urge[:, None, None] * urge + np.tensordot(rest, shocks[[1, 3]], 1)
    u = np.tensordot(np.linalg.cholesky([[P.v_tran_1, P.cov_tran], [P.cov_tran, P.v_tran_2]]), shocks[:2], 1)
    v = np.tensordot(np.linalg.cholesky([[P.v_perm_1, P.cov_perm], [P.cov_perm, P.v_perm_2]]), shocks[2:4], 1)
    v *= np.sqrt(world.span)

    errors = np.zeros((5, couples, waves))
    if population:
        errors[0] = np.sqrt(P.v_mu_c) * shocks[4]
        for earner, age in enumerate(("age", "spouse_age")):
            v_y, v_h, v_w = population["errors"][earner][
                np.searchsorted(world.age_groups, rows[age], "right")
            ].T
            slope = (v_y + v_w - v_h) / 2 / v_y
            in_earnings = np.sqrt(v_y) * shocks[5 + earner][cell]
            errors[1 + earner][cell] = in_earnings
            errors[3 + earner][cell] = (
                slope * in_earnings + np.sqrt(v_w - slope**2 * v_y) * shocks[7 + earner][cell]
            )

    c, h1, h2, w1, w2 = np.array([0.35, 0.3, 0.5, 0.45, 0.45])[:, None] * rng.standard_normal((5, couples))
    level = np.array(
        [c, LOG_EARNINGS + w1 + h1, LOG_EARNINGS - np.log(world.earnings_ratio) + w2 + h2, w1, w2]
    )
    if population:
        level[2] -= population["excess of her log earnings"]
    truth = bps.Parameters(earnings_ratio=world.earnings_ratio)
    pi, q, late = rng.uniform(0, 0.3, couples), np.full(couples, S), np.zeros(couples)
    logs, pass_through, exposed = np.zeros((5, couples, waves)), [], []
    for t in range(waves):
        k_u, k_v = responses(pi, S, q, MU, truth)
        shocks_now = u[:, :, t] - (u[:, :, t - 1] if t else 0), v[:, :, t]
        passing, lasting = (
            np.einsum("nij,jn->in", k, x) for k, x in zip((k_u, k_v), shocks_now, strict=True)
        )
        if wrong:
            lasting[0], late = late, lasting[0].copy()
        level = level + np.r_[passing + lasting, sum(shocks_now)]
        logs[:, :, t] = level + errors[:, :, t]
        q = 1 / (1 + works[:, t] * np.exp(logs[2, :, t] - logs[1, :, t]))
        pass_through.append(k_v[:, 0].mean(axis=0))
        exposed.append(np.mean(S * k_v[:, 1, 0] + (1 - S) * k_v[:, 2, 0]))
    figures = {f"pass_through_{j + 1}": value for j, value in enumerate(np.mean(pass_through[1:], axis=0))}
    figures["share_labour_1"] = (S - np.mean(exposed[1:])) / (S - figures["pass_through_1"])
    frame = rows.assign(**dict(zip(("c", "y1", "y2", "w1", "w2"), logs[:, *cell], strict=True)))
    frame = frame.assign(works=works[cell], mortgage=mortgage[cell], pi=pi[cell[0]])
    return frame.assign(total=np.exp(frame["y1"]) + frame["works"] * np.exp(frame["y2"])), figures


@functools.cache
def population_of(world):
    """What a sample's levels and errors must be for the model's assumptions to hold in the population."""
    rng = np.random.default_rng(0)
    rows, figures = lives(rng, cells(rng, world.pattern, _COPIES), world)
    follows = (rows["id"].diff() == 0) & (rows["year"].diff() == world.span)
    has_growth = rows["works"] & follows & rows["works"].shift(fill_value=False)
    errors = []
    for earner, age, part in (("1", "age", rows), ("2", "spouse_age", rows[has_growth])):
        y, w = part[f"y{earner}"].to_numpy(), part[f"w{earner}"].to_numpy()
        group = np.searchsorted(world.age_groups, part[age], "right")
        variances = pd.DataFrame(np.c_[y, y - w, w]).groupby(group).var().to_numpy()
        errors.append(variances * P.error_shares / (1 - P.error_shares))
    excess = rows["y2"][rows["works"]].mean() - LOG_EARNINGS + np.log(world.earnings_ratio)
    total = np.exp(rows["y1"]) + rows["works"] * np.exp(rows["y2"] - excess)
    chi = 0.85 * np.exp(MU * LOG_EARNINGS)
    return {
        "errors": errors,
        "excess of her log earnings": excess,
        "chi": chi,
        "kept at the margin": np.mean((1 - MU) * chi * total**-MU),
        "after tax": chi * np.exp((1 - MU) * np.log(total).mean()),
        "figures": figures,
    }


def sample(rng, world, wrong=False, copies=1):
    population = population_of(world)
    rows, _ = lives(rng, cells(rng, world.pattern, copies), world, population, wrong)
    years_left = RETIREMENT + 1 - rows["age"] - world.span
    human_wealth = population["after tax"] * (1 - (1 + INTEREST) ** -years_left) * (1 + 1 / INTEREST)
    typical_consumption = P.consumption_ratio * population["kept at the margin"] * np.exp(LOG_EARNINGS)
    columns = {
        "consumption": typical_consumption * np.exp(rows["c"]),
        "earnings": np.exp(rows["y1"]),
        "hours": np.exp(rows["y1"] - rows["w1"] - 3),
        "spouse_earnings": rows["works"] * np.exp(rows["y2"]),
        "spouse_hours": rows["works"] * np.exp(rows["y2"] - rows["w2"] - 2.7),
        "wealth": human_wealth * rows["pi"] / (1 - rows["pi"]),
    }
    same = rows[["id", "year", "age", "spouse_age", "mortgage"]]
    return hetinc.Panel(same.assign(**columns, mu=MU, chi=population["chi"]))


def fit(panel, **options):
    """`bps.fit`, without the fits at other scales of measurement error, which change no estimate."""
    return hetinc.estimate(bps.problem(panel, **options).changed(assumptions={}))


def draw(rng, pattern, wrong):
    return {"panel": sample(rng, World(pattern), wrong)}


TRUTH = population_of(World("rotating"))["figures"]
TRUTH = TRUTH | {"eta_c_p": P.eta_c_p, "eta_h1_w1": P.eta_h1_w1, "eta_h2_w2": P.eta_h2_w2}
DESIGN = Design(fit, draw, TRUTH, "consumption answers to permanent shocks a wave late", samples=200)
