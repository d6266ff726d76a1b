"""`Model`: a household or one pure function, given the verbs of the published models."""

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
from hetinc.models.custom.problem import agents_of, problem
from hetinc.models.custom.synthetic import simulate_panel
from hetinc.models.custom.tables import as_table
from hetinc.models.synthetic import with_values

Data: TypeAlias = Panel | MomentTable | pd.DataFrame
_fit = fitter(problem)
_MOST_DRAWS, _STEPS_A_DRAW = 12, 4
_ENOUGH_EFFECTIVE = 0.9


@dataclass(frozen=True, eq=False)
class Model(ModelDefinition):
    """A model of your own: a `household`, or one pure JAX function, `moments` or `simulate`.

    Each of those gets the parameters `p` as a dict.

    Attributes:
        match: the moments to match at each age: `"mean(x)"`, `"var(x)"`, `"cov(x, y)"`, `"median(x)"` or
            `"quantile(x, 0.75)"`. A variable is a column, `dlog_X` for growth since the wave before, or
            `x[-1]` for a wave earlier. `"mean(x | work)"` is taken among those whose column `work` is 1, and
            `"mean(x | type == 2)"` among those of one type.
        ages: the consecutive ages that the model covers, by default the household's. The data need not have
            them all.
        household: a `hetinc.lifecycle.Household`, whose variables and outputs are the columns.
        moments: takes the parameters and gives each of `match` by age. Waves are then a year apart.
        simulate: takes the parameters and a key, and gives columns as arrays of independent agents by ages.
        age_groups: pool a panel's moments in groups of this many ages, counted from the first.
        inputs: further entries of `p` that are known, such as survival by age.
        first_stage: takes the panel and gives further entries of `p`, such as an income profile. Their
            sampling error reaches the standard errors and tests.
        calibrate: parameters to solve for at each evaluation, each with its target: `{"beta": "median(a)"}`.
            A tuple adds ages, a value or both, as in `("median(a)", range(60, 65), 3.5)`. The default is the
            data's value, pooled over all ages.
        auxiliary: takes the profiles of `match`, real or simulated, and gives the statistics to compare in
            their place, by name. Profiles are NaN at ages that the data lack.
        agents: simulate this many of the household, in place of its exact distribution. Lags and growth need
            agents, and get 10,000 by default.
        method: how the household is solved: `"egm"` or `"vfi"`.
    """

    def problem(self, panel: Data, **options: Any) -> Problem:
        """What `fit` solves, for `hetinc.check_model` and `hetinc.estimate`."""
        return problem(_read(panel), model=self, **options)

    def fit(self, panel: Data, **options: Any) -> Result:
        """Estimate the model, with the options that every model takes and diagonal weights by default.

        Args:
            panel: a `Panel`, or a table of moments with the columns `moment`, `age` (or `first_age` and
                `last_age`) and `value`, and optionally `std_error` and `weight`.
        """
        sample = _read(panel)
        if agents_of(self) is not None and "drawn_at" not in options:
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
        """Overlapping cohorts from 1978 on, at the starting values unless `parameters` are given."""
        if parameters is None:
            if self.first_stage is not None:
                raise InputError("This model has a first stage, so give parameters, such as a result's.")
            space = ParameterSpace(self.parameters)
            parameters = space.unpack(space.start)
        if self.inputs:
            parameters = {**self.inputs, **parameters}
        return simulate_panel(self, with_values(parameters, values), households, seed, waves, spacing)


def _read(panel: Data) -> Panel | MomentTable:
    return as_table(panel) if isinstance(panel, pd.DataFrame) else panel


def _with_agents_near_the_estimate(
    model: Model, sample: Panel | MomentTable, options: dict[str, Any]
) -> dict[str, Any]:
    """The options of a fit whose agents are drawn near where it will end.

    Agents keep their histories during a search, and are reweighted as probabilities move. Far from where they
    were drawn a few would carry all the weight, so a pilot search draws them again every few steps.
    """
    searching = list(inspect.signature(estimate).parameters)[1:]
    for _ in range(_MOST_DRAWS):
        pilot = problem(sample, model=model, **{k: v for k, v in options.items() if k not in searching})
        search = minimise(pilot, max_steps=_STEPS_A_DRAW)
        if search.status == NOT_FINITE:
            break
        optimum = MomentOptimum.of(pilot, search)
        start = {parameter.name: parameter.start for parameter in optimum.space.free}
        drawn_at = start | {name: float(optimum.around.origin[name]) for name in pilot.search.calibrated}
        options = options | {"start": start, "drawn_at": drawn_at}
        share = float(effective_share(optimum.around.origin, pilot.inputs))
        if share > 1 - 1e-9 or (share > _ENOUGH_EFFECTIVE and search.status != RUNNING):
            break
    return options
