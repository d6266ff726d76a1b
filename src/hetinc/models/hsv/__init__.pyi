# Written by tools/stubs.py from __init__.py and the options of the model's problem.
"""Insurable and uninsurable wage risk, after Heathcote, Storesletten and Violante (2007, 2012).

People choose consumption and hours, and can insure some of their wage shocks but not others. The variances
and covariances of log wages, hours and consumption have closed forms. Fitting them gives risk aversion, the
Frisch elasticity of hours, and the variance of each kind of shock in each year.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from hetinc.data.panel import Panel
from hetinc.estimation.moments.tables import MomentTable
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.settings import Errors
from hetinc.estimation.result import Result
from hetinc.models.hsv.counterfactuals import (
    consumption_equivalent,
    insurance,
    mpc,
    optimal_progressivity,
    revenue,
    welfare,
)
from hetinc.models.hsv.data import Family
from hetinc.models.hsv.decompositions import pass_through
from hetinc.models.hsv.equilibrium import (
    State,
    allocate,
    arrow_price,
    bond_price,
    household_shifts,
    risk_free_rate,
    transfer,
    wealth,
)
from hetinc.models.hsv.model import Layout, Parameters, moments, solve
from hetinc.models.hsv.presets import PRESETS
from hetinc.models.hsv.problem import problem
from hetinc.models.hsv.simulation import simulate
from hetinc.models.hsv.synthetic import check as check
from hetinc.models.hsv.synthetic import simulate_panel

def fit(
    panel: Panel | MomentTable,
    *,
    method: Literal["minimum-distance", "likelihood"] = "minimum-distance",
    survey: Panel | None = None,
    preset: str | None = None,
    first_stage: str | None = None,
    bracket: int = 5,
    entry_age: int | None = None,
    stationary: bool = False,
    cohort_effects: bool | None = None,
    family: Family = "individual",
    weights: Weights | None = None,
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
    tie: Mapping[str, str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    start: Mapping[str, float] | None = None,
    errors: Errors | None = None,
    seed: int = 0,
    optimiser: str = "gauss-newton",
    max_steps: int = 300,
    checkpoint: str | Path | None = None,
    min_cell: int | None = None,
) -> Result:
    """Estimate how much wage risk is insurable, with risk aversion and the Frisch elasticity of hours.

    In the model of Heathcote, Storesletten and Violante (2007, 2012), the log wage has an uninsurable
    random walk, an insurable random walk and an insurable transitory shock. Uninsurable shocks move
    consumption, while insurable ones move only hours and earnings, so the covariances of wages, hours and
    consumption tell them apart. `Parameters` defines each parameter, and `solve` gives the equations.

    A first-stage regression removes year and age effects from the logs. Minimum distance then chooses the
    parameters to minimise::

        (data moments - model moments)' W (data moments - model moments)

    The moments are the variances and covariances of the residuals, in levels and in growth, in each age
    bracket and year. W is the weighting matrix.

    Two parameters are assumed, unless `fix`, `free` or a preset says otherwise. The variance of
    measurement error in hours, `v_mu_h`, is held at 0.02, and the progressivity of taxes, `tau`, at 0.

    Args:
        panel: a `Panel` with `id`, `year`, `age`, two of wage, hours and earnings, and any consumption.
            A `MomentTable` of moments that were measured earlier can take its place.
        method: minimum distance on the moments, or the Gaussian quasi-likelihood of whole histories.
        survey: a repeated cross-section that supplies consumption in place of the panel. It needs `year`,
            `age` and consumption, and should have wages and hours if possible.
        preset: a published specification, `"table2-1"` to `"table2-7"` or `"table5"`. It sets restrictions
            and weights, and selects no sample.
        first_stage: the regressors to remove from the logs, as a formula. The default is year effects and
            a quartic in age, and `"0"` removes nothing.
        bracket: the number of years of age in each age bracket.
        entry_age: the age at which working life starts. The default is the youngest in the data.
        stationary: whether each shock has one variance for all years, rather than one for each year.
        cohort_effects: whether `v_alpha0`, `v_kappa0` and `v_phi` differ by year of entry. By default they
            do so only with the preset `"table5"`.
        family: the model of the family. `"individual"` takes the data as they are. `"complementary"` has
            spouses take their leisure together, so the wage is the family's earnings over the head's
            hours; it needs `spouse_earnings`. `"insurable"` removes the effects of `adults` and `children`
            from consumption, and `"uninsurable"` removes them from hours too.
        weights: the weighting matrix. Besides the usual choices there is `"paper"`, which also gives weight
            to each moment's means by year and by age. The default is `"identity"`, or the preset's.
        fix: parameters to hold fixed, with their values, such as `{"tau": 0.185}`.
        free: parameters that the model holds fixed by default, and that are to be estimated.
        tie: parameters, each with the name of another that it must equal.
        bounds: parameters, each with the `(lower, upper)` limits of its estimate.
        start: parameters, each with the value at which the search starts.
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

        From `fit`, a `Result` with the estimates, the pass-through of permanent shocks to consumption, and
        decompositions of inequality by year and by age, all with standard errors. From `problem`, the
        problem before it is solved, which `hetinc.estimate` takes.

    Raises:
        InputError: if a column is missing, no household is seen in two waves, or an option does not suit
            the data.

    Example:
        >>> panel = hetinc.hsv.simulate_panel(households=5_000, waves=7)
        >>> result = hetinc.hsv.fit(panel, stationary=True)
        >>> result.converged
        True
    """

__all__ = [
    "PRESETS",
    "Layout",
    "Parameters",
    "State",
    "allocate",
    "arrow_price",
    "bond_price",
    "consumption_equivalent",
    "fit",
    "household_shifts",
    "insurance",
    "moments",
    "mpc",
    "optimal_progressivity",
    "pass_through",
    "problem",
    "revenue",
    "risk_free_rate",
    "simulate",
    "simulate_panel",
    "solve",
    "transfer",
    "wealth",
    "welfare",
]
