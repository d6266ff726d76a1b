# Written by tools/stubs.py from __init__.py and the options of the model's problem.
"""Kaplan (2012), "Inequality and the Life Cycle": labour supply, unemployment and wealth."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from hetinc.data.panel import Panel
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.settings import Errors
from hetinc.estimation.result import Result
from hetinc.models.kaplan.calibration import Targets, calibrate
from hetinc.models.kaplan.checks import check as check
from hetinc.models.kaplan.counterfactuals import (
    consumption_equivalent,
    insurance,
    mpc,
    revenue,
    welfare,
)
from hetinc.models.kaplan.decompositions import hours_margins, labour_wedge, wealth_statistics, within_between
from hetinc.models.kaplan.facts import data_profiles
from hetinc.models.kaplan.model import Profiles, moments
from hetinc.models.kaplan.optimal_tax import optimal_progressivity
from hetinc.models.kaplan.parameters import Grids, Parameters
from hetinc.models.kaplan.presets import PRESETS
from hetinc.models.kaplan.problem import problem
from hetinc.models.kaplan.simulation import draw, simulate
from hetinc.models.kaplan.solver import solve
from hetinc.models.kaplan.synthetic import simulate_panel

def fit(
    panel: Panel,
    *,
    survey: Panel | None = None,
    preset: str | None = None,
    moments: Sequence[str] | None = None,
    effects: Literal["year", "cohort", "raw"] | None = None,
    controls: str | None = None,
    time_endowment: float = 5200.0,
    retirement_wealth: float | None = None,
    weight_replications: int | None = None,
    grids: Grids | Mapping[str, float] = ...,
    agents: int | None = None,
    precision: Literal["float64", "float32"] = "float64",
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] = ...,
    seed: int = 0,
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
    """Estimate the model of Kaplan (2012) by GMM, from life-cycle profiles of hours and consumption.

    The moments are means, variances and perhaps covariances of logs, at each year of experience from 3 to 38.
    By default each is weighted by the inverse of its variance. The estimation has three parts.

    1. A first stage estimates the wage process, unemployment and initial wealth from the panel.
    2. At every trial of the parameters, `beta` is calibrated to the 75th percentile of wealth at retirement,
       and `mean_phi` to mean log hours.
    3. The search is over risk aversion, the Frisch elasticity, the borrowing limit and whatever else the
       preset estimates. The standard errors allow for the first two parts.

    Args:
        panel: the columns `id`, `year`, `wage`, annual `hours`, and `experience` or `age`. It needs
            `consumption` unless there is a survey. `wealth`, `weeks_unemployed`, years of `education` and
            `race` are used if present. Give the variables themselves, and not residuals.
        survey: a separate repeated cross-section with `consumption`, such as the CEX. It gives every moment
            that involves consumption, so it needs wages and hours too if covariances are matched.
        preset: a column of one of the paper's tables, which sets the moments, the effects and the parameters
            to estimate. The default is `table2-1`, or `table1-3` if `weeks_unemployed` is never positive.
        moments: the profiles to match, if not the preset's. Choose from `mean_c`, `mean_h`, `var_c`, `var_h`,
            `cov_wh`, `cov_ch` and `cov_wc`, where c, h and w are log consumption, hours and wages.
        effects: whether to remove year effects, cohort effects or neither from the profiles, if not as the
            preset does.
        controls: a formula for the regressors, besides experience, that are removed from the logs. By default
            they are the effects interacted with four groups of education, and race.
        time_endowment: the most that one could work in a year, in the units of `hours`.
        retirement_wealth: the target for `beta`, in place of the panel's. Its unit is the mean annualised
            wage, which is the mean hourly wage times `time_endowment`.
        weight_replications: estimate the variances behind the weights from this many bootstrap samples, as
            the paper does. By default they come from the formula for clustered errors.
        grids: the number of points for each state variable, as a `Grids` or a table of its fields.
        agents: simulate this many households for the model's moments. By default the whole distribution is
            iterated, which has no sampling noise.
        precision: the floating-point type of the solution and the simulation. Sums are always float64.
        fix: scalar parameters and the values at which to hold them, even if they would be estimated or
            calibrated.
        free: scalar parameters to estimate, which the preset would hold or calibrate.
        seed: for simulated households, for bootstrap weights and for the figures.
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

        From `fit`, a `Result` with the estimates, their standard errors, the overidentification test and the
        paper's simpler version of it, the table `"first stage"` and the paper's figures. From `problem`, the
        `Problem` that `fit` would solve.

    Raises:
        InputError: if a column is missing, an option is out of range, or the data cannot tell experience
            from the controls.

    Example:
        >>> small = hetinc.kaplan.Grids(assets=16, phi=2, fixed=3, persistent=5, transitory=3)
        >>> panel = hetinc.kaplan.simulate_panel(households=5_000, grids=small)
        >>> hetinc.kaplan.fit(panel, grids=small).converged
        True
    """

__all__ = [
    "PRESETS",
    "Grids",
    "Parameters",
    "Profiles",
    "Targets",
    "calibrate",
    "consumption_equivalent",
    "data_profiles",
    "draw",
    "fit",
    "hours_margins",
    "insurance",
    "labour_wedge",
    "moments",
    "mpc",
    "optimal_progressivity",
    "problem",
    "revenue",
    "simulate",
    "simulate_panel",
    "solve",
    "wealth_statistics",
    "welfare",
    "within_between",
]
