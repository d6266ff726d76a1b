"""`Model`: a user's own model, with the `fit`, `problem` and `simulate_panel` of the published ones.

Its fields are declared and checked in `description`, and `problem` builds what `fit` solves.
"""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd
from jaxtyping import PyTree

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.estimate import estimate, fitter
from hetinc.estimation.inference.minimum_distance import MomentOptimum
from hetinc.estimation.moments.tables import MomentTable
from hetinc.estimation.problems.parameters import ParameterSpace
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.result import Result
from hetinc.estimation.search.minimise import minimise
from hetinc.estimation.search.optimisers import NOT_FINITE, RUNNING
from hetinc.models.custom.description import ModelDefinition
from hetinc.models.custom.noise import effective_share
from hetinc.models.custom.problem import number_of_agents, problem
from hetinc.models.custom.synthetic import simulate_panel
from hetinc.models.custom.tables import as_table
from hetinc.models.synthetic import with_values

Data: TypeAlias = Panel | MomentTable | pd.DataFrame
# This builds the problem and then estimates it, and takes the options of both steps.
_fit = fitter(problem)
_MAX_REDRAWS = 12  # of the agents, in the pilot search
_STEPS_PER_DRAW = 4
_ENOUGH_EFFECTIVE = 0.9  # the effective share of the agents at which they count as drawn near the estimate
_NOT_REWEIGHTED = 1 - 1e-9  # an effective share above this means that no agent's weight has moved


@dataclass(frozen=True, eq=False)
class Model(ModelDefinition):
    """A model of your own, estimated by matching its moments at each age to those of the data.

    You list the parameters and the moments to `match`, and describe the model in exactly one of three ways:
    a life-cycle `household` for hetinc to solve, a function that will `simulate` agents, or a function that
    gives the `moments` in closed form. Your functions must be pure and written with JAX, since they are
    compiled and differentiated. Each gets the parameters as a dict `p`.

    The estimator is the generalised method of moments (GMM). It chooses the free parameters theta to
    minimise::

        (d - m(theta))' W (d - m(theta))

    where d holds the data moments, m(theta) the model's, and W is a weighting matrix.

    Attributes:
        parameters: a list of `hetinc.Parameter`, each with its name, starting value and bounds.
        match: the moments to match at each age: `"mean(x)"`, `"var(x)"`, `"cov(x, y)"`, `"median(x)"` or
            `"quantile(x, 0.75)"`. A variable is a column, `dlog_X` for growth since the wave before, or
            `x[-1]` for its value a wave earlier. `"mean(x | work)"` is taken among those whose column `work`
            is 1, and `"mean(x | type == 2)"` among those of one type.
        ages: the consecutive ages that the model covers, as a `range`. It is required unless there is a
            household, whose ages are the default. The data need not have them all.
        household: a `hetinc.lifecycle.Household`, whose variables and outputs are the model's columns.
        moments: a function of `p` that gives a dict with an entry for each name in `match`. An entry is an
            array with a value for each age, or one number for all. Growth and lags then span one year.
        simulate: a function of `p` and a JAX random key that gives a dict of columns. Each is an array of
            shape (agents, ages), and the agents must be independent. The key is the same at every evaluation.
        age_groups: pool a panel's moments in groups of this many ages, counted from the first.
        inputs: further entries of `p` that are known, such as survival probabilities by age.
        first_stage: a function of the panel that gives further entries of `p`, such as an income profile.
            The standard errors and tests allow for their sampling error, which a jackknife measures.
        calibrate: parameters that are solved for at each evaluation so that a moment equals its target, as in
            `{"beta": "median(a)"}`. By default the target is the data's value, pooled over all ages. A tuple
            adds ages, a value or both, as in `("median(a)", range(60, 65), 3.5)`.
        auxiliary: for indirect inference, a function that takes a dict of the moments in `match` by age, and
            gives a dict of statistics to match in their place. It is applied alike to the data and to the
            model. The moments are NaN at ages that the data lack.
        agents: simulate this many households, in place of computing their exact distribution. Lags and growth
            need simulated agents, and get 10,000 by default.
        method: how the household's problem is solved, either `"egm"` (the endogenous grid method) or `"vfi"`
            (value function iteration).
        name: what results and messages call the model.

    Raises:
        InputError: if a field is not valid, or not exactly one of the three descriptions is given.

    Example:
        Log wages follow a random walk, so their variance rises by `v_shock` with each year of age.

        >>> import jax.numpy as jnp
        >>> import pandas as pd
        >>> model = hetinc.Model(
        ...     [hetinc.Parameter("v_entry", 0.1, 0), hetinc.Parameter("v_shock", 0.02, 0)],
        ...     moments=lambda p: {"var(log_wage)": p["v_entry"] + p["v_shock"] * jnp.arange(30)},
        ...     match=["var(log_wage)"],
        ...     ages=range(25, 55),
        ... )
        >>> table = pd.DataFrame({"age": [25, 35, 45], "value": [0.2, 0.3, 0.4], "std_error": 0.01})
        >>> {name: round(value, 3) for name, value in model.fit(table).estimates.items()}
        {'v_entry': 0.2, 'v_shock': 0.01}
    """

    def problem(self, panel: Data, **options: Any) -> Problem:
        """Measure the data moments and set up the estimation problem, without solving it.

        `hetinc.check_model` checks the problem's derivatives, and `hetinc.estimate` solves it. Any
        simulated agents of a household are drawn at the starting values, whereas `fit` draws them near
        the estimate.

        Args:
            panel: a `Panel` or a table of moments, as for `fit`.
            **options: those of `fit` that define the problem: `fix`, `free`, `tie`, `bounds`, `start`,
                `weights`, `seed` and `drawn_at`, among others.

        Returns:
            The `Problem`, whose `moments` are the data moments with their covariance.
        """
        return problem(_panel_or_table(panel), model=self, **options)

    def fit(self, panel: Data, **options: Any) -> Result:
        """Estimate the parameters by minimising the weighted distance between data and model moments.

        By default each moment is weighted by the inverse of its sampling variance. With a panel, the
        standard errors are clustered by household. They allow for simulation noise, calibrated parameters
        and any first stage.

        Args:
            panel: a `Panel` of households, or published moments as a table from `hetinc.read_moments`
                or a DataFrame with the columns `moment`, `age` (or `first_age` and `last_age`) and `value`,
                and optionally `std_error` and `weight`.
            **options: those that every model takes, such as `fix`, `free`, `tie`, `bounds`, `start` and
                `weights`, and those of `hetinc.estimate`. A parameter named in `fix` or `free` is no longer
                calibrated. `seed` sets the simulation's draws and the jackknife's subsamples. `drawn_at`
                gives the values at which a household's agents are drawn, in place of a pilot search.

        Returns:
            A `Result` with the estimates, standard errors, tests and warnings. A table that has no standard
            errors gives estimates without standard errors or tests.

        Raises:
            InputError: if the data lack what a moment needs, or the model is not finite at the start.
        """
        sample = _panel_or_table(panel)
        if number_of_agents(self) is not None and "drawn_at" not in options:
            options = _with_agents_near_the_estimate(self, sample, options)
        return _fit(sample, model=self, **options)

    def simulate_panel(
        self,
        parameters: PyTree = None,
        *,
        households: int,
        seed: int = 0,
        values: Mapping[str, float] | None = None,
        waves: int = 15,
        spacing: int = 1,
    ) -> Panel:
        """Draw a synthetic survey from the model, as for checking that `fit` recovers known parameters.

        The survey starts in 1978 and has overlapping cohorts, so that each wave covers the model's ages.
        A household is observed while its age is among those, and until it dies.

        Args:
            parameters: a dict of all the parameters, such as a result's `parameters`. The default is the
                starting values. The model's `inputs` fill in any that are missing. Nothing is calibrated.
            households: how many households to draw, over all cohorts.
            seed: sets the random draws, which are independent of those of a fit with the same seed.
            values: values that replace some of the parameters, by name.
            waves: the number of interviews in the survey.
            spacing: the years between two waves.

        Returns:
            A `Panel` with the columns `id`, `year` and `age`, and each of the model's columns.

        Raises:
            InputError: if the model gives only `moments`, or has a first stage and gets no `parameters`.
        """
        if parameters is None:
            if self.first_stage is not None:
                raise InputError("This model has a first stage, so give parameters, such as a result's.")
            space = ParameterSpace(self.parameters)
            parameters = space.unpack(space.start)
        if self.inputs:
            parameters = {**self.inputs, **parameters}
        return simulate_panel(self, with_values(parameters, values), households, seed, waves, spacing)


def _panel_or_table(panel: Data) -> Panel | MomentTable:
    """Read a DataFrame as a table of moments, and pass on anything else."""
    return as_table(panel) if isinstance(panel, pd.DataFrame) else panel


def _with_agents_near_the_estimate(
    model: Model, sample: Panel | MomentTable, options: dict[str, Any]
) -> dict[str, Any]:
    """Run a pilot search, and give the `options` with `start` and `drawn_at` set to where it ended.

    Agents keep their histories during a search, and are reweighted as probabilities move. Far from where they
    were drawn a few would carry all the weight, so the pilot search draws them again every few steps.

    The *effective share* is the agents' effective sample size after reweighting, over that when they were
    drawn. The search ends once that share is high and the optimiser has stopped, or if no weight has moved.
    """
    search_options = list(inspect.signature(estimate).parameters)[1:]
    for _ in range(_MAX_REDRAWS):
        problem_options = {name: value for name, value in options.items() if name not in search_options}
        pilot = problem(sample, model=model, **problem_options)
        search = minimise(pilot, max_steps=_STEPS_PER_DRAW)
        if search.status == NOT_FINITE:
            break
        optimum = MomentOptimum.of(pilot, search)
        start = {parameter.name: parameter.start for parameter in optimum.space.free}
        # `around.origin` is all the parameters at the optimum, including the calibrated ones.
        drawn_at = start | {name: float(optimum.around.origin[name]) for name in pilot.search.calibrated}
        options = options | {"start": start, "drawn_at": drawn_at}
        share = float(effective_share(optimum.around.origin, pilot.inputs))
        if share > _NOT_REWEIGHTED or (share > _ENOUGH_EFFECTIVE and search.status != RUNNING):
            break
    return options
