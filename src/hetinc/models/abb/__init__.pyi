# Written by tools/stubs.py from __init__.py and the options of the model's problem.
"""Arellano, Blundell and Bonhomme (2017): an income process whose persistence depends on the shock.

Residual log income is a persistent component, eta, plus an independent transitory one, eps, and optionally a
household fixed effect, zeta. Eta is a Markov process that is specified by its conditional quantiles, so a
large shock can weaken the link with past income. `fit` estimates the process by maximum likelihood, and
`Parameters` states it in full.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

from hetinc.data.panel import Panel
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.settings import Errors
from hetinc.estimation.result import Result
from hetinc.models.abb.model import moments, simulate, solve
from hetinc.models.abb.parameters import Parameters
from hetinc.models.abb.presets import PRESETS
from hetinc.models.abb.problem import problem
from hetinc.models.abb.synthetic import simulate_panel

def fit(
    panel: Panel,
    *,
    preset: str | None = None,
    variable: str | None = None,
    first_stage: str | None = None,
    fixed_effect: bool = False,
    degree: int = 3,
    age_degree: int = 2,
    points: int | None = None,
    penalty: float = 1.0,
    assets: str | None = None,
    seed: int = 0,
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
    tie: Mapping[str, str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    start: Mapping[str, float] | None = None,
    weights: Weights | None = None,
    errors: Errors | None = None,
    optimiser: str = "gauss-newton",
    max_steps: int = 300,
    checkpoint: str | Path | None = None,
    min_cell: int | None = None,
) -> Result:
    """Estimate the nonlinear income process of Arellano, Blundell and Bonhomme (2017) by maximum likelihood.

    Residual log income is a persistent component eta plus an independent transitory one, eps::

        y[t] = eta[t] + eps[t]
        eta[t] = Q(u[t] | eta[t-1], age[t])

    Q is a conditional quantile function, and u is the uniformly distributed rank of the shock. Persistence is
    the derivative of Q in eta[t-1], so it can depend on past income and the shock. The likelihood comes from
    a filter on a grid of eta, with a weak penalty on the "spreads", the derivatives of Q in logit(u).

    The estimate `persistence` is the mean over ranks, per wave and at the mean age. `persistence_low_good` is
    the persistence for a household with low past eta (rank 1/12) that gets a good shock (rank 11/12), and
    likewise for `persistence_low_bad`, `persistence_high_bad` and `persistence_high_good`. If the panel has
    consumption, the fit also estimates its response to eta.

    Args:
        panel: `id`, `year`, `age` and income, as a level or a log. Consumption and assets are optional.
        preset: `"abb2017"` to remove only a quartic in age, or `"linear"` for one persistence at every rank.
        variable: the income to fit; the default is the first of income, earnings and wage that the panel has.
        first_stage: the regressors to remove from logs; the default is year effects and a quartic in age.
        fixed_effect: whether each household has a normal fixed effect in log income, with a standard
            deviation `sd_fixed`. Without one, all permanent differences count as part of eta.
        degree: the degree of the polynomials in the last wave's eta, from 1 to 3.
        age_degree: the degree of the polynomials in age, from 0 to 2.
        points: the number of cells in the grid of eta; the default is 80, or 60 with a fixed effect. More
            also give the integral over a fixed effect more nodes.
        penalty: the weight of the penalty that steadies the spreads; 0 gives plain maximum likelihood.
        assets: the column by whose rank consumption's response varies; the default is `wealth` or `assets`.
        seed: the seed of the panels that are simulated from the fit, to compare it with the data.
        fix: parameters that are not to be estimated, each with the value to hold it at.
        free: parameters that the model holds fixed by default, and that are to be estimated.
        tie: parameters, each with the name of another that it must equal.
        bounds: parameters, each with the `(lower, upper)` limits of its estimate.
        start: parameters, each with the value at which the search starts.
        weights: the weighting matrix of the moments: `"identity"`, `"diagonal"` (one over each moment's
            variance), `"optimal"` (the inverse of their covariance), or your own vector or matrix.
        errors: `"robust"` standard errors allow for a misspecified model and for estimated weights, and are
            the default unless the model is simulated. `"classical"` ones are the usual sandwich of GMM.
        optimiser: `"gauss-newton"` (Levenberg-Marquardt within the bounds), `"lbfgs"` or `"adam"`.
        max_steps: the most steps that the search may take, counting those that it rejects.
        checkpoint: a folder in which a slow fit saves each step, and from which it resumes.
        min_cell: leave out of tables and figures each cell of the data that has fewer households than this,
            or that one or two households dominate. The estimates still use those cells.

    Returns:
        A `Result`. A search that fails to converge raises no error: `converged` is then false, and the
        first warning says why.

        It is computed from what `problem` returns:

        From `fit`, a `Result` whose `parameters` are the fitted process, with the tables `persistence`,
        `persistence by rank` and `risk by rank`. From `problem`, the problem to pass to `hetinc.estimate`.

    Raises:
        InputError: if an option is out of range, or the panel has fewer than 200 households with income and
            age in three waves (four, with a fixed effect).
    """

__all__ = ["PRESETS", "Parameters", "fit", "moments", "problem", "simulate", "simulate_panel", "solve"]
