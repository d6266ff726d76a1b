"""`solve`, and what can be asked of a solved household."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, Scalar

from hetinc.errors import InputError, require_known
from hetinc.lifecycle.engine import accuracy, agents, queries
from hetinc.lifecycle.engine.audit import about_ingredients
from hetinc.lifecycle.engine.backward import Method, solve_backwards
from hetinc.lifecycle.engine.distribution import distribution
from hetinc.lifecycle.engine.household import Household
from hetinc.lifecycle.engine.population import Population
from hetinc.lifecycle.engine.rule import Decision, Rule
from hetinc.lifecycle.engine.states import States
from hetinc.lifecycle.engine.year import Year
from hetinc.lifecycle.preferences import CRRA
from hetinc.numerics.sizes import require_size
from hetinc.runtime.programs import brief_program, program


class Welfare(NamedTuple):
    """An entrant's expected lifetime `value`, and what `equivalent_gain` needs to price a change in it.

    Attributes:
        utility: the part of the value that comes from consumption.
        years: the expected sum of the discount factors of that consumption. With `PermanentIncome`, both
            count bequests as consumption.
    """

    value: Scalar
    utility: Scalar
    years: Scalar


class Solution(eqx.Module):
    """A solved `Household`: a pytree, all of whose methods but `warnings` work under JAX's transformations.

    Attributes:
        household, parameters, method: as given to `solve`.
    """

    household: Household = eqx.field(static=True)
    parameters: PyTree
    method: Method = eqx.field(static=True)
    _rules: Rule
    _sizes: tuple[int, ...] = eqx.field(static=True)

    @property
    def _year(self) -> Year:
        return Year(self.household, self.parameters)

    @property
    def preferences(self) -> CRRA:
        """The household's preferences at these parameters."""
        return self._year.preferences

    def at(
        self, age: ArrayLike, *, last: Mapping[str, ArrayLike] | None = None, **state: ArrayLike
    ) -> dict[str, Array]:
        """What a household does at one age, in states that need not be on any grid.

        Args:
            state: the assets, under their own name, or else `cash`. Every type, and any stages, each by the
                position of its value, counted from zero. Arrays broadcast against each other.
            last: likewise the position of last year's outcome, for each remembering stage that matters.

        Returns:
            Every variable of the year, and the `value`. Stages that are not given are averaged over, so the
            variable of a choice between 0 and 1 is the probability of choosing 1. A choice that is given is
            taken as made, and its payoff is then not in the value.

        Example:
            Consumption when sick, and the probability of work::

                solution.at(40, a=assets, sick=1)["consumption"]
                solution.at(40, a=assets, sick=1, last={"work": 1})["work"]
        """
        return queries.at(self._year, self._sizes, self._rules, age, state, last or {})

    @program
    def distribution(self, *, last_age: int | None = None) -> Population:
        """The exact distribution of households at every age, with no sampling noise.

        Savings are shared among nearby grid points in a way that keeps their mean and variance.

        Args:
            last_age: where to stop, if later ages are not needed.
        """
        ages = self.household.ages
        last_age = ages[-1] if last_age is None else last_age
        require_size("last_age", last_age, ages[0], ages[-1])
        rules = jax.tree.map(lambda rows: rows[: last_age - ages[0] + 1], self._rules)
        return distribution(self._year, self._sizes, rules)

    @program
    def simulate(self, key: PRNGKeyArray, count: int) -> Population:
        """`count` independent agents, followed through every age.

        None is removed by death: an agent's weight is the probability of being alive. The weights also carry
        the derivatives of the probabilities of the agent's history (the score), so the population's moments
        have unbiased derivatives in parameters that move probabilities, including those of choices.
        """
        return agents.simulate(self._year, self._rules, key, count)

    @program
    def replay(self, simulated: Population) -> Population:
        """Agents from an earlier `simulate`, who take the same branches again under this solution.

        Each is weighted by the likelihood ratio of its history, so moments are smooth in the parameters. They
        grow noisy as probabilities move far from those at which the agents were drawn.
        """
        if not isinstance(simulated, agents.Agents):
            raise InputError("replay takes the agents that simulate gave, not a distribution.")
        return agents.replay(self._year, self._rules, simulated.branches, simulated.log_probability)

    @program
    def value(self) -> Scalar:
        """Expected lifetime utility, before types, initial assets and the first year's shocks are drawn."""
        return queries.entrants_value(self._year, self._rules).value

    @program
    def welfare(self) -> Welfare:
        """The `value`, with what it takes to state a change in it as a change in consumption."""
        year = self._year
        entrants = queries.entrants_value(year, self._rules)
        if self.household.permanent is not None:
            return Welfare(entrants.value, entrants.value, entrants.horizon)

        def columns(rule: Rule, states: States, decision: Decision) -> dict[str, Array]:
            return {"utility": year.preferences.utility(decision.consumption)}

        present = distribution(year, self._sizes, self._rules, columns, discounted=True)
        return Welfare(entrants.value, present.mean("utility") @ present.alive, present.alive.sum())

    @program
    def diagnostics(self) -> Population:
        """The distribution, with columns that say how far to trust it in each state.

        Returns:
            A `Population` with these further columns:

            - `euler_error`: the relative gap between consumption and what the Euler equation asks for, at the
              middle of the household's cell of the grid;
            - `consumption_error`: the relative error in consumption that this implies;
            - `off_grid`: 1 beyond the top of the grid;
            - `folded`: 1 where the Euler equation has several solutions;
            - `unable_to_pay`: 1 where cash is not above the limit;
            - `rounding`: the least relative change in consumption that the value can show.
        """
        return accuracy.diagnostics(self._year, self._sizes, self._rules)

    def warnings(self) -> list[str]:
        """A sentence on each reason to doubt this solution, with its age. Call it outside `jit`.

        It looks for ingredients that are not valid, an index out of range, the first NaN, a folded grid,
        households off the grid or unable to pay, a jump in the value of savings, and large Euler errors.
        """
        faults = about_ingredients(self.household, self.parameters, self._sizes)
        if failure := accuracy.about_failure(self.household, self._rules):
            return [*faults, failure]
        return faults + accuracy.about_summary(self.household, _summarise(self), self.method)


def solve(household: Household, parameters: PyTree = None, *, method: Method = "egm") -> Solution:
    """Solve a household's problem by backward induction. The function is pure and differentiable.

    Args:
        parameters: the `p` of the household's functions: a dict of numbers and arrays, or any pytree.
        method: `"egm"` uses endogenous grid points, with an upper envelope wherever the grid folds. `"vfi"`
            is value-function iteration, whose cost is quadratic in the grid. It allows jumps in cash, and its
            derivatives stay right where consumption jumps, as it does under a means test.

    Returns:
        A `Solution`. Read its `warnings()` before you trust it.
    """
    require_known("solution method", method, ["egm", "vfi"])
    if not isinstance(household, Household):
        raise InputError(f"solve takes a Household, not {household!r:.60}.")
    # A Python float would be compiled in as a constant, so that each new value compiled again.
    parameters = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, parameters)
    return _solve(household, parameters, method)


@program
def _solve(household: Household, parameters: PyTree, method: Method) -> Solution:
    year = Year(household, parameters)
    sizes = year.remembered_sizes()
    return Solution(household, parameters, method, solve_backwards(year, sizes, method), sizes)


@brief_program
def _summarise(solution: Solution) -> accuracy.Summary:
    return accuracy.summarise(solution._year, solution._sizes, solution._rules)
