# Written by tools/stubs.py from __init__.py and the options of the model's problem.
"""Guvenen and Smith (2010), "Inferring Labor Income Risk from Economic Choices".

Households differ in how fast their income grows, learn their own growth rate as they work, and save in one
bond. Their consumption reveals how much they knew in advance, and so how much of the rise in income
inequality with age is risk. The model is estimated by indirect inference.
"""

# How the files fit together:
#   the model       parameters -> learning, economy -> transitions, retirement -> solver -> simulation
#   the data        effects, income_profile, wealth -> data -> survey_pattern
#   the estimator   filling -> auxiliary -> model (the binding function) -> derivatives
#   its set-up      presets, space, data_checks -> problem
#   after a fit     postestimation, with auxiliary_table, life_cycle and ridge; counterfactuals

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from hetinc.data.panel import Panel
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.settings import Errors
from hetinc.estimation.result import Result
from hetinc.models.guvenen_smith.counterfactuals import consumption_equivalent, insurance, mpc, welfare
from hetinc.models.guvenen_smith.effects import Effects
from hetinc.models.guvenen_smith.linear_quadratic import linear_quadratic
from hetinc.models.guvenen_smith.model import moments
from hetinc.models.guvenen_smith.parameters import Grids, Parameters
from hetinc.models.guvenen_smith.postestimation import inequality
from hetinc.models.guvenen_smith.presets import PRESETS
from hetinc.models.guvenen_smith.problem import problem
from hetinc.models.guvenen_smith.simulation import draw, simulate
from hetinc.models.guvenen_smith.solver import solve
from hetinc.models.guvenen_smith.synthetic import simulate_panel
from hetinc.models.guvenen_smith.wealth import WealthOver

def fit(
    panel: Panel,
    *,
    preset: str | None = None,
    age_groups: Sequence[int] | None = None,
    effects: Effects | None = None,
    controls: str | None = None,
    hold_age: bool | None = None,
    fill: Literal["rank", "mean"] | None = None,
    income_only: bool | None = None,
    objective: Literal["gaussian", "wald"] = "gaussian",
    transitory: Literal["unseen", "seen"] = "unseen",
    wealth_ratio: float | None = None,
    wealth_over: WealthOver | None = None,
    wealth_weight: float = 10.0,
    dispersion_weight: float = 0.05,
    bandwidth: float = 0.05,
    panels: int = 10,
    grids: Mapping[str, int] | None = None,
    precision: Literal["float64", "float32"] = "float64",
    capacity: int | None = None,
    fix: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    seed: int = 0,
    free: Sequence[str] | None = None,
    tie: Mapping[str, str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    weights: Weights | None = None,
    errors: Errors | None = None,
    optimiser: str = "gauss-newton",
    max_steps: int = 300,
    checkpoint: str | Path | None = None,
    min_cell: int | None = None,
) -> Result:
    """Estimate income risk, and how much of their income growth households know, by indirect inference.

    The model is that of Guvenen and Smith (2010): see `Parameters`. A first stage removes year or cohort
    effects from log income y and log consumption c, and estimates the age profile of income. Then two
    auxiliary regressions, the paper's (23) and (22), are run in each age group::

        y[t] on y[t-1], y[t+1], y[t-2], y[t+2], and the mean and growth of earlier and of later y;
        c[t] on all of those, y[t], c[t-1], c[t+1], c[t-2] and c[t+2].

    The same regressions are run on panels simulated from the model, with the data's size and missing cells.
    The estimates are the parameters that bring the two sets of coefficients and residual standard deviations
    closest, along with the median of wealth over income and the dispersion of income. Standard errors allow
    for the noise of simulation and of the first stage.

    Args:
        panel: the data, with `id`, `year`, `age`, and `income` and `consumption` as levels or logs. It may
            also have `wealth`, `asset_share` and `weight`. Leave the age profile in the data.
        preset: a column of the paper's Table I or III, from `PRESETS`. It sets that column's fixed values and
            the paper's treatment of the data. An option that you give overrides it.
        age_groups: the edges of the age groups. The default, (25, 39, 56), means 25-38 and 39-55. Rows of
            other ages are used only in the first stage.
        effects: the dummies whose effects are removed from the logs. The default is years. The paper and its
            presets use five-year birth cohorts.
        controls: a formula of what else to remove, such as `"size + C(race) + employed"`.
        hold_age: whether to estimate the effects and controls jointly with a quartic in age, which is the
            default. The paper and its presets do not, and so remove part of the growth with age.
        fill: how a missing lead or lag is filled in. With `"rank"`, as in the paper, it is that age's
            quantile at the household's mean rank. With `"mean"` it is the household's mean. The default is
            the rank, unless there is no preset and income growth has a kurtosis above 5, which would bias it.
        income_only: whether to use the income regression alone, and estimate only the income process.
        objective: `"gaussian"` minimises the Gaussian log-likelihood that the data lose under the model's
            regression estimates, as in the paper's (24)-(25). `"wald"` minimises the squared gap between the
            two sets of estimates, weighted by the inverse of their covariance, as in optimal GMM.
        transitory: `"seen"` if households can tell the transitory shock from the rest of income.
        wealth_ratio: the median of wealth over income to match. The default is that of the column `wealth`
            or, if there is none, the paper's 1.08.
        wealth_over: divide wealth by `"labour"` income, the default, or by `"total"` income, as the paper and
            its presets do. Asset income comes from a column `asset_share`, or else is the bond's interest.
        wealth_weight: the weight on the squared gap in that median, beside the Gaussian objective per
            observation. With 0, wealth is not matched.
        dispersion_weight: the weight on the squared gap in the log of the standard deviation of log income,
            in each age group. The paper has 0, but its regressions say little about the level of inequality.
        bandwidth: how far ranks (in logs) and the median (in years of income) are smoothed, so that they can
            be differentiated. It must be from 0.002 to 1.
        panels: the number of simulated panels. Simulation adds a share 1 / panels to the estimates' variance.
        grids: sizes for the solver by name, such as `{"cash": 64}`; see `Grids`.
        precision: the floating-point type of the simulated lives. The solution and all sums stay in float64.
        capacity: the number of rows to compile for. You need not set it: the bootstrap does, so that all of
            its samples share one compiled program.
        fix: parameters that are not to be estimated, each with the value to hold it at.
        free: parameters that the model holds fixed by default, and that are to be estimated.
        tie: parameters, each with the name of another that it must equal.
        bounds: parameters, each with the `(lower, upper)` limits of its estimate.
        start: parameters, each with the value at which the search starts.
        weights: the weighting matrix of the moments: `"identity"`, `"diagonal"` (one over each moment's
            variance), `"optimal"` (the inverse of their covariance), or your own vector or matrix.
        errors: `"robust"` standard errors allow for a misspecified model and for estimated weights, and are
            the default unless the model is simulated. `"classical"` ones are the usual sandwich of GMM.
        seed: the seed of any random draws that the model simulates with.
        optimiser: `"gauss-newton"` (Levenberg-Marquardt within the bounds), `"lbfgs"` or `"adam"`.
        max_steps: the most steps that the search may take, counting those that it rejects.
        checkpoint: a folder in which a slow fit saves each step, and from which it resumes.
        min_cell: leave out of tables and figures each cell of the data that has fewer households than this,
            or that one or two households dominate. The estimates still use those cells.

    Returns:
        A `Result`. A search that fails to converge raises no error: `converged` is then false, and the
        first warning says why.

        It is computed from what `problem` returns:

        `fit` returns a `Result`, and `problem` the `Problem` that `hetinc.estimate` turns into it. Among the
        result's `tables` are `"auxiliary model"`, which sets the regressions in the data beside the model's,
        and, unless `income_only`, `"rise in inequality"` and `"borrowing"`.

    Raises:
        InputError: if an option is not valid, a column is missing, or the usable rows are too few.

    Example:
        >>> gs = hetinc.guvenen_smith
        >>> panel = gs.simulate_panel(households=1500, seed=1)
        >>> coarse = {"slope": 5, "persistent": 5, "cash": 16, "nodes": 3}
        >>> result = gs.fit(panel, panels=2, grids=coarse)
        >>> result.converged
        True
    """

__all__ = [
    "PRESETS",
    "Grids",
    "Parameters",
    "consumption_equivalent",
    "draw",
    "fit",
    "inequality",
    "insurance",
    "linear_quadratic",
    "moments",
    "mpc",
    "problem",
    "simulate",
    "simulate_panel",
    "solve",
    "welfare",
]
