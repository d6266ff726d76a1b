"""Consumption's response to the persistent part, by age and assets.

Log consumption is a tensor of polynomials in eta, eps, age and the rank of assets, plus an error. Its mean
given a household's incomes is then linear in the posterior means of the powers of eta, from the filter.
If income has a fixed effect, zeta, consumption has a linear term in that too.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
import scipy.special

from hetinc.data.panel import Panel
from hetinc.data.ranks import quantiles, ranks_within
from hetinc.data.regression import regress
from hetinc.estimation.inference.optimum import Optimum
from hetinc.models.abb import filtering, fixed_effect
from hetinc.models.abb.data import MIN_HOUSEHOLDS, IncomeSample
from hetinc.models.abb.filtering import Layout
from hetinc.models.abb.fixed_effect import FixedEffectLayout
from hetinc.models.abb.likelihood import std_errors
from hetinc.models.abb.parameters import Parameters, hermite
from hetinc.runtime.programs import brief_program

ASSETS = ("wealth", "assets")
ASSET_RANKS = (0.1, 0.3, 0.5, 0.7, 0.9)
_AGE_RANKS = (0.1, 0.5, 0.9)
_VANISHING = 1e-15  # of the largest regressor's sum of squares
_posterior_powers = brief_program(filtering.posterior_powers)
_posterior_powers_with_zeta = brief_program(fixed_effect.posterior_powers)


@dataclass(frozen=True, eq=False)
class Spending:
    """The `rows` of `histories` that have consumption and, if there is such a column, assets."""

    histories: IncomeSample
    rows: np.ndarray
    consumption: np.ndarray
    asset_rank: np.ndarray | None


def prepare_spending(
    histories: IncomeSample, assets: str | None, first_stage: str | None
) -> tuple[Spending | None, Panel]:
    """And the panel, with its notes on what was done."""
    panel, rows = histories.panel, histories.rows
    assets = assets or next((name for name in ASSETS if name in panel), None)
    wealth = np.zeros(len(rows)) if assets is None else panel.numbers(assets)[rows]
    if "log_consumption" not in panel:
        return None, panel
    seen = np.isfinite(panel["log_consumption"][rows] + wealth)
    if len(np.unique(histories.household[seen])) < MIN_HOUSEHOLDS:
        needed = f"consumption and {assets}" if assets else "consumption"
        note = f"No response of consumption: it needs {needed} for {MIN_HOUSEHOLDS} households."
        return None, panel.changed(notes=[note])
    panel = panel.residual_logs(["consumption"], first_stage)
    consumption, weight = panel["log_consumption"][rows], histories.weight[histories.household]
    kept = np.flatnonzero(np.isfinite(consumption + wealth))
    ranks = ranks_within(panel["year"][rows][kept], wealth[kept], weight[kept]) if assets else None
    note = f"Consumption's response rests on {len(kept):,} rows" + (
        f", ranked by {assets}." if assets else "."
    )
    return Spending(histories, kept, consumption[kept], ranks), panel.changed(notes=[note])


def response(spending: Spending, optimum: Optimum) -> pd.DataFrame:
    """The mean derivative of log consumption in eta: overall, and at set ages and ranks of assets.

    Errors are clustered by household, and include that of the income process.
    """
    histories, ranks, problem = spending.histories, spending.asset_rank, optimum.problem
    household, age = histories.household[spending.rows], histories.age[spending.rows]
    weight, income = histories.weight[household], histories.income[spending.rows]
    cells = tuple(index[spending.rows] for index in histories.cells)
    ages = np.unique(np.round(quantiles(age, weight, _AGE_RANKS))).astype(int)
    cases = pd.MultiIndex.from_product(
        [ages, [np.nan] if ranks is None else ASSET_RANKS], names=["age", "assets"]
    )

    def states(age: np.ndarray, rank: np.ndarray | None) -> np.ndarray:
        blocks = [hermite((age - ages.mean()) / 10, 1)]
        blocks += [] if ranks is None or rank is None else [hermite(scipy.special.ndtri(rank), 2)]
        return reduce(_tensor, map(np.column_stack, blocks))

    own, at = states(age, ranks), states(*(cases.get_level_values(level).to_numpy(float) for level in (0, 1)))

    def regressors(parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """The terms in the parts of income, and each response's gradient in the coefficients."""
        terms, eta_powers = _posterior_terms(parameters, problem.inputs, cells, income)
        # Each power's derivative in eta is a multiple of the one below it.
        lowered = np.roll(terms, 1, axis=1) * eta_powers * (weight / weight.sum())[:, None]
        return terms, np.r_[(lowered.T @ own).reshape(1, -1), _tensor(lowered.sum(axis=0)[None], at)]

    terms, gradients = regressors(problem.space.unpack(optimum.free))
    x = _tensor(terms, own)
    # With sd_fixed near zero, the terms in zeta vanish, and what rounding leaves of them must not be fitted.
    squares = np.einsum("i,ij,ij->j", weight, x, x)
    x[:, squares < _VANISHING * squares.max()] = 0
    fit = regress(spending.consumption, x, weight)
    coefficients = fit.coefficients
    influence = fit.influence(household) @ gradients.T
    on_terms = own @ coefficients.reshape(terms.shape[1], -1).T

    def nearby(parameters: Parameters) -> np.ndarray:
        """The responses under another income process, to first order."""
        terms, gradients = regressors(parameters)
        residual = weight * (spending.consumption - np.sum(terms * on_terms, axis=1))
        return gradients @ (coefficients + fit.inverse @ (terms.T * residual @ own).ravel())

    values = gradients @ coefficients
    errors = np.hypot(np.linalg.norm(influence, axis=0), std_errors(nearby, optimum))
    table = pd.concat([pd.DataFrame(index=[0]), cases.to_frame(index=False)], ignore_index=True)
    return table.assign(response=values, std_error=errors)


def _posterior_terms(
    parameters: Parameters, layout: Layout, cells: tuple[np.ndarray, ...], income: np.ndarray
) -> tuple[np.ndarray, list[int]]:
    """Each row's posterior means of 1, eta and eta**2, of eps times each, and of any fixed effect.

    Returns:
        Those columns, and the power of eta in each.
    """
    if not isinstance(layout, FixedEffectLayout):
        powers = np.asarray(_posterior_powers(parameters, layout))[cells]
        times_eps = income[:, None] * powers[:, :3] - powers[:, 1:]  # eps = income - eta
        return np.c_[powers[:, :3], times_eps], [0, 1, 2, 0, 1, 2]
    powers, times_zeta = (part[cells] for part in np.asarray(_posterior_powers_with_zeta(parameters, layout)))
    times_eps = income[:, None] * powers[:, :3] - powers[:, 1:] - times_zeta[:, :3]
    return np.c_[powers[:, :3], times_eps, times_zeta[:, 0]], [0, 1, 2, 0, 1, 2, 0]


def _tensor(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, :, None] * right[:, None, :]).reshape(len(right), -1)
