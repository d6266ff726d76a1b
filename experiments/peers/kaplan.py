"""Kaplan's (2012) model in parallel Numba loops, with simulated agents, and its search by DFO-LS.

It does less than hetinc: no initial wealth, no lazy types, one transitory variance, assumed profiles of
unemployment and mortality, and no standard errors. Money is in units of the mean wage for a full year.
"""

from typing import NamedTuple

import dfols
import numpy as np
from numba import njit, prange

WORKING, RETIRED, MATCHED, AGENTS = 38, 35, 36, 50_000
TASTES, FIXED, PERSISTENT, TRANSITORY = 3, 5, 11, 5  # points
RETURN, PRICE = 1 + 0.03 * 0.6, 1.08  # after the taxes on capital and on consumption
KEPT, POWER = 0.63768, 1 - 0.13615  # earnings y leave KEPT * y**POWER / POWER
RHO, V_ALPHA, V_ETA, V_EPS = 0.958, 0.065, 0.017, 0.061
TIME = np.array([1.0, 0.97, 0.63])  # left for work with no spell of unemployment, a short one and a long one
WEALTH_TARGET, HOURS_TARGET = 3.52, 0.44
_EXPERIENCE = np.arange(1.0, WORKING + 1).clip(max=MATCHED)
PROFILE = np.polynomial.polynomial.polyval(_EXPERIENCE, [0, 0.0472062, -8.28529e-4, -3.54666e-6, 1.37603e-7])
INCIDENCE = 0.05 + 0.2 * np.exp((1 - _EXPERIENCE) / 9)
SPELL_ODDS = np.stack([1 - INCIDENCE, INCIDENCE / 2, INCIDENCE / 2], axis=1)
SURVIVAL = np.exp(-0.018 * np.exp(0.085 * np.arange(RETIRED)).cumsum())
compiled = njit(parallel=True, fastmath=True, cache=True)


class Values(NamedTuple):
    gamma: float
    sigma: float
    cv_phi: float
    borrowing_limit: float
    chi: float
    beta: float
    mean_phi: float


TABLE_2_1 = Values(2.33, 2.10, 0.21, -0.22, -0.36, 0.9849, 64.8)  # with beta and mean_phi as calibrated here
START = np.array(TABLE_2_1[:5]) * [1.3, 0.7, 1.3, 0.7, 1.3]
LOWER, UPPER = np.array([0.5, 0.5, 0.01, -1.0, -2.0]), np.array([8.0, 8.0, 2.0, 0.0, 1.0])
# About those of the paper's samples, for the mean and the variance of log consumption and log hours.
STD_ERRORS = np.repeat([0.015, 0.008, 0.009, 0.005], MATCHED)


def gauss_hermite(points: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return nodes, weights / np.sqrt(2 * np.pi)


def rouwenhorst(stay: float) -> np.ndarray:
    """Each of ten coins keeps its side with the probability `stay`, and the state is the number of heads."""
    polynomial, coins = np.polynomial.Polynomial, PERSISTENT - 1
    head, tail = polynomial([1 - stay, stay]), polynomial([stay, 1 - stay])
    return np.array([(head**heads * tail ** (coins - heads)).coef for heads in range(PERSISTENT)])


def _wages() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Wages by year and the three components; the chain's moves after each year; pensions by fixed effect."""
    spread, (nodes, odds) = np.sqrt(V_ETA * np.cumsum(RHO ** np.arange(0, 2 * WORKING, 2))), gauss_hermite(5)
    moves = np.array([rouwenhorst(0.5 + RHO * ratio / 2) for ratio in spread[:-1] / spread[1:]])
    persistent = np.outer(spread, np.linspace(-1, 1, PERSISTENT) * np.sqrt(PERSISTENT - 1))
    factors = PROFILE, np.sqrt(V_ALPHA) * nodes, persistent, np.sqrt(V_EPS) * nodes
    wages = np.einsum("t,a,tz,e->taze", *map(np.exp, factors), order="C")
    careers = (wages @ odds @ rouwenhorst(0.5)[0]).mean(axis=0)
    relative = careers / (careers @ odds)
    bent = np.min([0.9 * relative, 0.1044 + 0.32 * relative, 0.2914 + 0.15 * relative], axis=0)
    return wages / (careers @ odds), moves, bent * 0.34 / 0.4244 * HOURS_TARGET


WAGES, MOVES, PENSIONS = _wages()


@njit(inline="always", fastmath=True)
def take_home(pay, hours):
    return pay * hours**POWER / POWER


@njit(inline="always", fastmath=True)
def at_limit(v, cash, pay, taste, most, hours):
    """Consumption and hours of one who borrows all that he may, by Newton's method in log hours."""
    curvature, level = v.sigma + 1 - POWER, np.log(taste * PRICE / pay)
    for _ in range(30):
        earned = take_home(pay, hours)
        if cash + earned <= 1e-9:
            hours *= 1.5
            continue
        excess = level + curvature * np.log(hours) + v.gamma * np.log((cash + earned) / PRICE)
        hours /= np.exp(excess / (curvature + v.gamma * POWER * earned / (cash + earned)))
        if abs(excess) < 1e-9:
            break
    hours = min(hours, most)
    return max((cash + take_home(pay, hours)) / PRICE, 1e-6), hours


@njit(inline="always", fastmath=True)
def choose(v, grid, log_marginal, spending, pay, taste, most, rule):
    """One state's consumption and hours on the grid, from the choices that lead to each of its points."""
    worked = np.minimum(np.exp((log_marginal + np.log(pay / (taste * PRICE))) / (v.sigma + 1 - POWER)), most)
    before, below = (grid + PRICE * spending - pay * worked**POWER / POWER) / RETURN, 0
    for m in range(len(grid)):
        if grid[m] < before[0]:
            rule[m, 0], rule[m, 1] = at_limit(v, RETURN * grid[m] - grid[0], pay, taste, most, worked[0])
            continue
        while below < len(grid) - 2 and before[below + 1] <= grid[m]:
            below += 1
        share = (grid[m] - before[below]) / (before[below + 1] - before[below])
        rule[m, 0] = spending[below] + share * (spending[below + 1] - spending[below])
        rule[m, 1] = max(worked[below] + share * (worked[below + 1] - worked[below]), 1e-3)


@njit(fastmath=True, cache=True)
def solve_type(v, phi, wages, pension, grid, odds, rules):
    prices = SURVIVAL / SURVIVAL[0] * RETURN ** -np.arange(1.0 * RETIRED)
    cost = PRICE * np.sum(prices * (v.beta * RETURN) ** (np.arange(RETIRED) / v.gamma))
    ahead = np.outer(np.ones(PERSISTENT), ((RETURN * grid + pension * prices.sum()) / cost) ** -v.gamma)
    tastes = phi * TIME ** ((v.chi - 1) * (1 + v.sigma))
    for t in range(WORKING - 1, -1, -1):
        now = np.zeros_like(ahead)
        for z in range(PERSISTENT):
            marginal = v.beta * RETURN * ahead[z]
            log_marginal, spending = np.log(marginal), marginal ** (-1 / v.gamma)
            for e in range(TRANSITORY):
                pay = KEPT * wages[t, z, e] ** POWER
                for u in range(len(TIME)):
                    choose(v, grid, log_marginal, spending, pay, tastes[u], TIME[u], rules[t, z, e, u])
                    for m in range(len(grid)):
                        now[z, m] += odds[e] * SPELL_ODDS[t, u] * rules[t, z, e, u, m, 0] ** -v.gamma
        ahead = MOVES[max(t - 1, 0)] @ now


@compiled
def solve(v, phis, grid, odds):
    """By endogenous grid points, each type on its own."""
    rules = np.empty((TASTES, FIXED, WORKING, PERSISTENT, TRANSITORY, len(TIME), len(grid), 2))
    for kind in prange(TASTES * FIXED):
        p, a = kind // FIXED, kind % FIXED
        solve_type(v, phis[p], WAGES[:, a], PENSIONS[a], grid, odds, rules[p, a])
    return rules


@compiled
def simulate(rules, grid, wages, types, histories):
    logs, wealth = np.empty((2, len(types), WORKING)), np.zeros(len(types))
    for i in prange(len(types)):
        p, a, assets = types[i, 0], types[i, 1], 0.0
        for t in range(WORKING):
            z, e, u = histories[i, t, 0], histories[i, t, 1], histories[i, t, 2]
            m = max(0, min(np.searchsorted(grid, assets), len(grid) - 1) - 1)
            high = (assets - grid[m]) / (grid[m + 1] - grid[m])
            spent = (1 - high) * rules[p, a, t, z, e, u, m, 0] + high * rules[p, a, t, z, e, u, m + 1, 0]
            hours = (1 - high) * rules[p, a, t, z, e, u, m, 1] + high * rules[p, a, t, z, e, u, m + 1, 1]
            hours = max(hours, 1e-3)
            assets = max(
                RETURN * assets + take_home(KEPT, wages[t, a, z, e] * hours) - PRICE * spent, grid[0]
            )
            logs[0, i, t], logs[1, i, t] = np.log(spent), np.log(hours)
        wealth[i] = assets
    return logs, wealth


def draws() -> tuple[np.ndarray, np.ndarray]:
    """Each agent's taste and fixed effect, and by year his two shocks to wages and his spell."""
    rng = np.random.default_rng(0)

    def drawn(odds: np.ndarray) -> np.ndarray:
        return rng.choice(len(odds), AGENTS, p=odds)

    types = np.stack([drawn(gauss_hermite(points)[1]) for points in (TASTES, FIXED)], axis=1)
    z, years = rng.binomial(PERSISTENT - 1, 0.5, AGENTS), []
    for t in range(WORKING):
        years.append(np.array([z, drawn(gauss_hermite(TRANSITORY)[1]), drawn(SPELL_ODDS[t])], np.int8).T)
        if t < len(MOVES):
            z = np.sum(rng.random((AGENTS, 1)) > MOVES[t, :, :-1].cumsum(axis=1)[z], axis=1)
    return types, np.ascontiguousarray(np.stack(years, axis=1))


def moments(v: Values, shocks: tuple[np.ndarray, np.ndarray], points: int = 30) -> dict[str, np.ndarray]:
    log_variance, grid = np.log1p(v.cv_phi**2), v.borrowing_limit + 30 * np.linspace(0, 1, points) ** 3
    phis = v.mean_phi * np.exp(np.sqrt(log_variance) * gauss_hermite(TASTES)[0] - log_variance / 2)
    logs, wealth = simulate(solve(v, phis, grid, gauss_hermite(TRANSITORY)[1]), grid, WAGES, *shocks)
    found = *logs.mean(axis=1)[:, :MATCHED], *logs.var(axis=1)[:, :MATCHED], np.quantile(wealth, 0.75)
    return dict(zip(("mean_c", "mean_h", "var_c", "var_h", "retirement_wealth"), found, strict=True))


def matched(mean_c, mean_h, var_c, var_h) -> list:
    """Errors of measurement only shift the variances, so their levels are left out, as is consumption's."""
    mean_c, var_c, var_h = (x[:MATCHED] - x[:MATCHED].mean() for x in (mean_c, var_c, var_h))
    return [mean_c, mean_h[:MATCHED], var_c, var_h]


def noisy_profiles(shocks: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    noise = STD_ERRORS * np.random.default_rng(0).standard_normal(len(STD_ERRORS))
    return np.concatenate(matched(*([*moments(TABLE_2_1, shocks).values()][:4] + noise.reshape(4, -1))))


def search(data: np.ndarray, shocks: tuple[np.ndarray, np.ndarray]) -> tuple[float, int]:
    """The least objective, and the evaluations that it took.

    Each trial calibrates beta and mean_phi by Broyden's method, from the last trial's root and Jacobian.
    """
    logs, jacobian, calls = np.log(TABLE_2_1[5:]), np.array([[20.0, -0.3], [1.4, -0.25]]), 0

    def residuals(x: np.ndarray) -> np.ndarray:
        nonlocal logs, jacobian, calls
        step, before = np.zeros(2), np.zeros(2)
        for _ in range(30):
            logs, calls = logs + step, calls + 1
            *profiles, wealth = moments(Values(*x, *np.exp(logs)), shocks).values()
            gap = np.r_[
                np.arcsinh(wealth) - np.arcsinh(WEALTH_TARGET), profiles[1].mean() - np.log(HOURS_TARGET)
            ]
            if step.any():
                direction = step * [1e4, 1]
                jacobian = jacobian + np.outer(gap - before - jacobian @ step, direction) / (direction @ step)
            if np.abs(gap).max() < 3e-5:
                break
            step, before = -np.linalg.solve(jacobian, gap), gap
            step /= max(np.abs(step / [0.02, 2]).max(), 1)
        return (np.concatenate(matched(*profiles)) - data) / STD_ERRORS

    found = dfols.solve(residuals, START, bounds=(LOWER, UPPER), rhobeg=0.1, rhoend=1e-3, do_logging=False)
    return float(found.obj), calls
