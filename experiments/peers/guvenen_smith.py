"""Guvenen and Smith's model in parallel Numba loops, and its search by DFO-LS.

It does less than hetinc: risk aversion is 2, income has no transitory shock, gaps are filled with the
household's mean, and the objective is Wald's. It gives no standard errors.
"""

from typing import NamedTuple

import dfols
import numpy as np
from numba import njit, prange

WORKING, RETIRED, SEEN = 41, 15, 31  # years: of work from 25, of retirement, and of ages in the data
BOND_PRICE, FLOOR_SHARE = 0.95, 0.05
REACH = 3.0  # of the grids, in standard deviations
MOST_CASH, CASH_BEND = 40.0, 0.3
PANELS, AGE_GROUPS = 10, ((2, 14), (14, SEEN - 2))
YEARS = np.arange(1.0, WORKING + 1)
PROFILE = 0.35 * (1 - ((YEARS - 26) / 25) ** 2)
compiled = njit(parallel=True, fastmath=True, cache=True)
inlined = njit(inline="always", fastmath=True)


class Values(NamedTuple):
    sigma_alpha: float
    sigma_beta: float
    corr_alpha_beta: float
    rho: float
    sigma_eta: float
    lam: float
    delta: float
    psi: float
    sigma_y: float
    sigma_c: float
    sigma_c0: float


class Sizes(NamedTuple):
    """Points for alpha, the beliefs about beta and z, cash, and the news."""

    alpha: int = 3
    beta: int = 11
    z: int = 7
    cash: int = 32
    news: int = 5


PAPER = Values(0.284, 0.01852, -0.162, 0.754, 0.196, 0.345, 0.95, 0.874, 0.147, 0.356, 0.428)
COARSE, FINE = Sizes(), Sizes(9, 25, 15, 96, 9)
LOWER = Values(0.05, 0.002, -0.6, 0.3, 0.05, 0.01, 0.9, 0.05, 0.02, 0.1, 0.1)
UPPER = Values(0.6, 0.04, 0.6, 0.97, 0.4, 0.79, 0.99, 0.995, 0.5, 0.6, 0.7)
START_FROM = Values(0.2, 0.01, -0.55, 0.55, 0.15, 0.05, 0.92, 0.3, 0.11, 0.32, 0.38)
START_TO = Values(0.4, 0.03, 0.35, 0.95, 0.25, 0.75, 0.98, 0.99, 0.3, 0.39, 0.48)


class Economy(NamedTuple):
    """By year of work: the Kalman gains, the deviations of news and of beliefs, and the most debt."""

    beta_gain: np.ndarray
    z_gain: np.ndarray
    news_spread: np.ndarray
    beta_spread: np.ndarray
    z_spread: np.ndarray
    debt: np.ndarray
    beta_per_alpha: float
    floor: float
    mean_income: float
    last_income: float
    career_on_last: float  # the slope of a career's mean income on its last


def economy_of(v: Values) -> Economy:
    beta_variance, cross, z_variance, filtered = (v.lam * v.sigma_beta) ** 2, 0.0, v.sigma_eta**2, []
    for t in YEARS:
        with_beta, with_z = t * beta_variance + cross, t * cross + z_variance
        news = t * with_beta + with_z
        beta_variance, z_variance = beta_variance - with_beta**2 / news, z_variance - with_z**2 / news
        filtered.append((with_beta / news, with_z / news, news**0.5, beta_variance, z_variance))
        cross, z_variance = (
            v.rho * (cross - with_beta * with_z / news),
            v.rho**2 * z_variance + v.sigma_eta**2,
        )
    *learning, beta_unknown, z_unknown = np.array(filtered).T.copy()

    z_total = v.sigma_eta**2 * np.cumsum(v.rho ** (2 * YEARS - 2))
    alpha_beta = v.corr_alpha_beta * v.sigma_alpha * v.sigma_beta
    variance = v.sigma_alpha**2 + 2 * alpha_beta * YEARS + (v.sigma_beta * YEARS) ** 2 + z_total
    with_last = v.sigma_alpha**2 + alpha_beta * (YEARS + WORKING) + v.sigma_beta**2 * YEARS * WORKING
    with_last += v.rho ** (WORKING - YEARS) * z_total
    risky = np.exp(PROFILE + variance / 2)
    floor = risky.mean() * FLOOR_SHARE / (1 - FLOOR_SHARE)
    left, pledged = WORKING - YEARS, BOND_PRICE * v.psi
    return Economy(
        *learning,
        beta_spread=np.sqrt(v.sigma_beta**2 * (1 - v.corr_alpha_beta**2) - beta_unknown),
        z_spread=np.sqrt(z_total - z_unknown),
        debt=floor
        * (pledged * annuity(pledged, left) + BOND_PRICE ** (left + 1) * annuity(BOND_PRICE, RETIRED)),
        beta_per_alpha=alpha_beta / v.sigma_alpha**2,
        floor=floor,
        mean_income=floor + risky.mean(),
        last_income=floor + risky[-1],
        career_on_last=np.mean(risky * np.expm1(with_last)) / (risky[-1] * np.expm1(variance[-1])),
    )


@inlined
def annuity(discount, years):
    return (1 - discount**years) / (1 - discount)


@inlined
def node(index, points):
    return REACH * (2 * index / (points - 1) - 1)


@inlined
def between(deviations, points):
    """The node below, and the share of the way to the next."""
    place = (deviations / REACH + 1) * (points - 1) / 2
    below = max(0, min(int(np.floor(place)), points - 2))
    return below, place - below


@inlined
def along(low, high, share):
    return low + share * (high - low)


@inlined
def read(rule, t, a, beta, z, cash):
    """The rule at one alpha, between its nodes of the other three. Each is a pair from `between`."""
    b, k, m = beta[0], z[0], cash[0]
    near = along(rule[t, a, b, k, m], rule[t, a, b, k, m + 1], cash[1])
    near = along(near, along(rule[t, a, b, k + 1, m], rule[t, a, b, k + 1, m + 1], cash[1]), z[1])
    far = along(rule[t, a, b + 1, k, m], rule[t, a, b + 1, k, m + 1], cash[1])
    far = along(far, along(rule[t, a, b + 1, k + 1, m], rule[t, a, b + 1, k + 1, m + 1], cash[1]), z[1])
    return along(near, far, beta[1])


@inlined
def before_retiring(v, e, income, scale, grid, spending):
    """Retirement is certain, so consumption is linear in what is brought to it."""
    career = 1 + e.career_on_last * (income - e.last_income) / e.mean_income
    benefit = min(0.9 * career, 0.174 + 0.32 * career, 0.514 + 0.15 * career, 1.129) * e.mean_income
    growth = np.sqrt(v.delta / BOND_PRICE)
    others = benefit * annuity(BOND_PRICE, RETIRED) - e.debt[-1] / BOND_PRICE
    for m in range(len(grid)):
        spending[m] = (grid[m] + others / scale) / (growth * annuity(BOND_PRICE * growth, RETIRED))


@inlined
def by_euler(v, e, rule, t, a, alpha, beta, z, scale, grid, nodes, odds, spending):
    """Consumption at each amount that is carried forward above the limit."""
    for n in range(len(nodes)):
        news = nodes[n] * e.news_spread[t + 1]
        next_beta, next_z = beta + e.beta_gain[t + 1] * news, v.rho * z + e.z_gain[t + 1] * news
        trend = np.exp(PROFILE[t + 1] + alpha + next_beta * (t + 2))
        next_scale = e.floor + trend
        inflow = e.floor + trend * np.exp(next_z) + e.debt[t + 1] - e.debt[t] / BOND_PRICE
        at_beta = between((next_beta - e.beta_per_alpha * alpha) / e.beta_spread[t + 1], rule.shape[2])
        at_z, below = between(next_z / e.z_spread[t + 1], rule.shape[3]), 0
        for m in range(len(grid)):
            cash = (grid[m] * scale + inflow) / next_scale
            while below < len(grid) - 2 and grid[below + 1] <= cash:
                below += 1
            at_cash = below, (cash - grid[below]) / (grid[below + 1] - grid[below])
            spending[m] += (
                odds[n] / (next_scale * min(cash, read(rule, t + 1, a, at_beta, at_z, at_cash))) ** 2
            )
    for m in range(len(grid)):
        spending[m] = np.sqrt(BOND_PRICE / (v.delta * spending[m])) / scale


@njit(fastmath=True, cache=True)
def solve_state(v, e, rule, t, a, b, k, grid, nodes, odds):
    alpha = v.sigma_alpha * node(a, rule.shape[1])
    beta = e.beta_per_alpha * alpha + e.beta_spread[t] * node(b, rule.shape[2])
    z, trend = e.z_spread[t] * node(k, rule.shape[3]), np.exp(PROFILE[t] + alpha + beta * (t + 1))
    spending = np.zeros(len(grid))
    if t == WORKING - 1:
        before_retiring(v, e, e.floor + trend * np.exp(z), e.floor + trend, grid, spending)
    else:
        by_euler(v, e, rule, t, a, alpha, beta, z, e.floor + trend, grid, nodes, odds, spending)
    below = 0
    for m in range(len(grid)):
        while below < len(grid) - 2 and spending[below + 1] + BOND_PRICE * grid[below + 1] <= grid[m]:
            below += 1
        low, high = (
            spending[below] + BOND_PRICE * grid[below],
            spending[below + 1] + BOND_PRICE * grid[below + 1],
        )
        rule[t, a, b, k, m] = along(spending[below], spending[below + 1], (grid[m] - low) / (high - low))


@compiled
def solve(v, e, alphas, betas, zs, grid, nodes, odds):
    """Desired consumption by endogenous grid points. It and cash are in units of expected income."""
    rule = np.empty((WORKING, alphas, betas, zs, len(grid)))
    for t in range(WORKING - 1, -1, -1):
        for state in prange(alphas * betas * zs):
            solve_state(
                v, e, rule, t, state // (betas * zs), state // zs % betas, state % zs, grid, nodes, odds
            )
    return rule


@njit(fastmath=True, cache=True)
def live(v, e, rule, grid, traits, shocks, income, consumption, wealth):
    alpha, known = v.sigma_alpha * traits[0], np.sqrt(max(1 - v.corr_alpha_beta**2 - v.lam**2, 0.0))
    beta_belief = e.beta_per_alpha * alpha + v.sigma_beta * known * traits[1]
    beta, (a, share) = beta_belief + v.lam * v.sigma_beta * traits[2], between(traits[0], rule.shape[1])
    per_log = (len(grid) - 1) / np.log1p(MOST_CASH / CASH_BEND)
    assets, z, z_belief = 0.0, 0.0, 0.0
    for t in range(SEEN):
        z, z_belief = v.rho * z + v.sigma_eta * shocks[t, 0], v.rho * z_belief
        news = (beta - beta_belief) * (t + 1) + z - z_belief
        beta_belief, z_belief = beta_belief + e.beta_gain[t] * news, z_belief + e.z_gain[t] * news
        earned = e.floor + np.exp(PROFILE[t] + alpha + beta * (t + 1) + z)
        scale = e.floor + np.exp(PROFILE[t] + alpha + beta_belief * (t + 1))
        cash = (assets + earned + e.debt[t]) / scale
        m = min(int(per_log * np.log1p(max(cash, 0.0) / CASH_BEND)), len(grid) - 2)
        at_cash = m, (cash - grid[m]) / (grid[m + 1] - grid[m])
        at_beta = between((beta_belief - e.beta_per_alpha * alpha) / e.beta_spread[t], rule.shape[2])
        at_z = between(z_belief / e.z_spread[t], rule.shape[3])
        low, high = read(rule, t, a, at_beta, at_z, at_cash), read(rule, t, a + 1, at_beta, at_z, at_cash)
        spent = scale * max(min(along(low, high, share), cash), 1e-9)
        income[t] = np.log(earned) + v.sigma_y * shocks[t, 1]
        consumption[t] = np.log(spent) + v.sigma_c * shocks[t, 2] + v.sigma_c0 * traits[3]
        wealth[t], assets = assets / earned, (assets + earned - spent) / BOND_PRICE


@compiled
def simulate(v, e, rule, grid, traits, shocks):
    reports = np.empty((3, len(traits), SEEN))
    for i in prange(len(traits)):
        live(v, e, rule, grid, traits[i], shocks[i], reports[0, i], reports[1, i], reports[2, i])
    return reports


def lives(v: Values, shocks: tuple[np.ndarray, np.ndarray], sizes: Sizes = COARSE) -> np.ndarray:
    """Measured log income and log consumption, and wealth over true income, by household and age."""
    grid = CASH_BEND * np.expm1(np.linspace(0, np.log1p(MOST_CASH / CASH_BEND), sizes.cash))
    nodes, odds = np.polynomial.hermite_e.hermegauss(sizes.news)
    economy = economy_of(v)
    rule = solve(v, economy, sizes.alpha, sizes.beta, sizes.z, grid, nodes, odds / odds.sum())
    return simulate(v, economy, rule, grid, *shocks)


def draws(seed: int, households: int) -> tuple[np.ndarray, np.ndarray]:
    normal = np.random.default_rng(seed).normal
    return normal(size=(households, 4)), normal(size=(households, SEEN, 3))


def spells(households: int) -> np.ndarray:
    """The ages at which each household is seen: one spell of 12 years on average, as in the PSID."""
    rng = np.random.default_rng(1)
    length = rng.gamma(3.2, 3.7, households).round().clip(5, 25).astype(int)
    since_entry = np.arange(SEEN) - rng.integers(-8, SEEN + 8 - length).clip(0, SEEN - length)[:, None]
    return (since_entry >= 0) & (since_entry < length[:, None])


@inlined
def filled(values, seen):
    return np.where(seen, values, np.sum(values * seen) / np.sum(seen))


@compiled
def regression_rows(income, consumption, seen, youngest, beyond, ends):
    """A row for each household and age seen: income's 9 regressors, 4 more for consumption, then the two."""
    rows = np.empty((ends[-1], 15))
    for i in prange(len(seen)):
        y, c = filled(income[i], seen[i]), filled(consumption[i], seen[i])
        summed, row = np.cumsum(y), ends[i]
        for t in range(beyond - 1, youngest - 1, -1):
            if seen[i, t]:
                past, future, row = max(t - 3, 0), min(t + 3, SEEN - 1), row - 1
                for n, shift in enumerate((-1, 1, -2, 2)):
                    rows[row, 1 + n], rows[row, 9 + n] = y[t + shift], c[t + shift]
                rows[row, 5] = summed[past] / (past + 1)
                rows[row, 6] = (summed[-1] - summed[future - 1]) / (SEEN - future)
                rows[row, 7] = (y[past] - y[0]) / max(past, 1)
                rows[row, 8] = (y[-1] - y[future]) / max(SEEN - 1 - future, 1)
                rows[row, 0], rows[row, 13], rows[row, 14] = 1.0, y[t], c[t]
    return rows


def statistics(v: Values, shocks: tuple, seen: np.ndarray, sizes: Sizes = COARSE) -> np.ndarray:
    """Each age group's two regressions, less their intercepts, and a smooth share of the wealthy."""
    income, consumption, wealth = lives(v, shocks, sizes)
    centred, parts = [logs - logs.mean(axis=0) for logs in (income, consumption)], []
    for youngest, beyond in AGE_GROUPS:
        rows = regression_rows(
            *centred, seen, youngest, beyond, seen[:, youngest:beyond].sum(axis=1).cumsum()
        )
        products, to_residuals = rows.T @ rows / len(rows), np.eye(15)[13:]
        for equation, width in enumerate((9, 13)):
            coefficients = np.linalg.solve(products[:width, :width], products[:width, 13 + equation])
            to_residuals[equation, :width] = -coefficients
            parts.append(coefficients[1:])
        (yy, yc), (_, cc) = to_residuals @ products @ to_residuals.T
        parts.append([yy**0.5, cc**0.5, yc / (yy * cc) ** 0.5])
    return np.concatenate([*parts, [np.mean(1 + np.tanh((wealth[seen] - 0.47) / 0.2)) / 2]])


def start(seed: int) -> np.ndarray:
    return np.random.default_rng(seed).uniform(START_FROM, START_TO)


def minimised(residuals, start: np.ndarray, lower: np.ndarray, upper: np.ndarray):
    options = {"scaling_within_bounds": True, "rhoend": 1e-4, "maxfun": 400, "do_logging": False}
    return dfols.solve(residuals, start, bounds=(np.asarray(lower), np.asarray(upper)), **options)


class Estimation:
    """Data from the paper's estimates on fine grids, weights from 150 such samples, and the panels' draws."""

    def __init__(self, households: int) -> None:
        seen = spells(households)
        samples = [statistics(PAPER, draws(seed, households), seen) for seed in range(100, 250)]
        self.root = np.linalg.cholesky(np.linalg.inv(np.cov(samples, rowvar=False))).T
        self.target = statistics(PAPER, draws(7, households), seen, FINE)
        self.simulated = draws(8, PANELS * households), np.tile(seen, (PANELS, 1))

    def residuals(self, point: np.ndarray) -> np.ndarray:
        return self.root @ (statistics(Values(*point), *self.simulated) - self.target)

    def search(self, seed: int):
        return minimised(self.residuals, start(seed), LOWER, UPPER)
