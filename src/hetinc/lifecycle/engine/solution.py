"""`solve`, and the `Solution` that it returns. They are the user's way into the rest of the engine.

A *stage* is a shock or a discrete choice within the year, and its *branches* are its possible outcomes. A
*remembering* stage is one whose outcome is still a state next year, such as a Markov shock. An *ingredient*
is a part of the household's declaration, such as its cash or its discount factor. It is a constant or a
function of the parameters `p` and one household's state `s`. `@program` and `@brief_program` are hetinc's
versions of `jax.jit`.
"""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, Scalar

from hetinc.errors import InputError, require_known
from hetinc.lifecycle.engine import accuracy, agents, queries
from hetinc.lifecycle.engine.audit import ingredient_warnings
from hetinc.lifecycle.engine.backward import Method, solve_backwards
from hetinc.lifecycle.engine.distribution import distribution
from hetinc.lifecycle.engine.household import Household
from hetinc.lifecycle.engine.population import Population
from hetinc.lifecycle.engine.rule import Decision, Rule
from hetinc.lifecycle.engine.solution_warnings import accuracy_warnings, non_finite_warning
from hetinc.lifecycle.engine.states import StateBatch
from hetinc.lifecycle.engine.year import Year
from hetinc.lifecycle.preferences import CRRA
from hetinc.messages import Message
from hetinc.numerics.sizes import require_size
from hetinc.runtime.programs import brief_program, program


class Welfare(NamedTuple):
    """Expected lifetime utility at entry, and the inputs that `equivalent_gain` needs besides.

    Below, beta_t is the product of the discount factors and survival probabilities up to age t. With
    `PermanentIncome`, both `utility` and `years` count a bequest as consumption.

    Attributes:
        value: expected lifetime utility, including the payoffs of choices, the cost of hours and bequests.
        utility: the part of that value which comes from consumption, E sum_t beta_t u(c_t).
        years: the expected discounted length of life, E sum_t beta_t.
    """

    value: Scalar
    utility: Scalar
    years: Scalar


class Solution(eqx.Module):
    """A solved `Household`, as `solve` returns it.

    Use `at` for the policy functions, `distribution` or `simulate` for the households of each age, `value` or
    `welfare` for lifetime utility, and `warnings` or `diagnostics` to judge accuracy. It is a JAX pytree, and
    every method but `warnings` works under `jax.jit`, `jax.grad` and `jax.vmap`. `solve` has an example.

    Attributes:
        household, parameters, method: the arguments that were given to `solve`.
    """

    household: Household = eqx.field(static=True)
    parameters: PyTree
    method: Method = eqx.field(static=True)
    _rules: Rule
    _remembered_sizes: tuple[int, ...] = eqx.field(static=True)

    @property
    def _year(self) -> Year:
        return Year(self.household, self.parameters)

    @property
    def preferences(self) -> CRRA:
        """The household's `CRRA` preferences at these parameters."""
        return self._year.preferences

    def at(
        self, age: ArrayLike, *, last: Mapping[str, ArrayLike] | None = None, **state: ArrayLike
    ) -> dict[str, Array]:
        """Evaluate the policy functions and the value at one age, in states that need not be on any grid.

        A discrete variable is given by its position, which is the index of its value, counted from zero. So
        `z=2` means the third state of the chain `z`, whatever its value is.

        A stage that you leave out is averaged over, with its own probabilities. The variable of a choice
        between 0 and 1 then comes back as the probability of choosing 1. A choice that you give is taken as
        already made, so its payoff is not in the value.

        Args:
            age: one of the household's ages.
            last: the position of last year's outcome, for each remembering stage. A choice that is left out
                has its `initial` option. A Markov shock must be given either here or for this year.
            **state: either the assets, under the name given to `Save`, or `cash`. Then the position of every
                type, and of any of this year's stages. All may be arrays, which broadcast against each other.

        Returns:
            A dict of arrays with that broadcast shape. It has `consumption`, `savings`, `cash`, any `hours`,
            the variables of the types and stages, the outputs, and the `value`. The assets are there unless
            you gave `cash`.

        Raises:
            InputError: if a name is unknown, the state is incomplete, or the age or a position is out of
                range. Under `jax.jit`, a position out of range gives NaN.

        Example:
            For a household with assets `a`, a Markov shock `sick` and a remembered choice `work`, these give
            consumption when sick, and the probability of working for one who worked last year::

                solution.at(40, a=assets, sick=1)["consumption"]
                solution.at(40, a=assets, sick=1, last={"work": 1})["work"]
        """
        return queries.choices_at(self._year, self._remembered_sizes, self._rules, age, state, last or {})

    @program
    def distribution(self, *, last_age: int | None = None) -> Population:
        """Compute the distribution of households at every age, with no random draws and so no sampling noise.

        The mass in each state is carried forward by the probabilities of the stages, the policy functions and
        survival. Savings that fall between grid points are divided among the four nearest, in shares that
        keep their mean and variance. Some masses are therefore slightly negative. Savings beyond the top of
        the grid are cut off there.

        A distribution does not link one age to another. For a moment such as consumption growth, use
        `simulate`.

        Args:
            last_age: the age at which to stop, if the later ones are not needed.

        Returns:
            A `Population` with a row for each age, from the first to `last_age`.
        """
        ages = self.household.ages
        last_age = ages[-1] if last_age is None else last_age
        require_size("last_age", last_age, ages[0], ages[-1])
        rules = self._rules.at_periods(slice(last_age - ages[0] + 1))
        return distribution(self._year, self._remembered_sizes, rules)

    @program
    def simulate(self, key: PRNGKeyArray, count: int) -> Population:
        """Simulate independent agents through every age.

        No agent is removed by death. Instead its weight is its probability of being alive. The derivative of
        the weight also has the score, which is the derivative of the log probability of the agent's shocks
        and choices. So the population's moments have the right derivatives in parameters that move
        probabilities, including those of discrete choices. A plain mean of a column would miss both mortality
        and the score.

        Args:
            key: a JAX random key, such as `jax.random.key(0)`.
            count: the number of agents, as a Python integer.

        Returns:
            A `Population` whose columns have the shape `(ages, count)`.
        """
        return agents.simulate(self._year, self._rules, key, count)

    @program
    def replay(self, simulated: Population) -> Population:
        """Follow agents from an earlier simulation through the same histories, under this solution.

        Each agent takes the same branch of every shock and discrete choice as before, while its consumption
        and savings follow this solution. Its weight is multiplied by the likelihood ratio::

            P(history | these parameters) / P(history | the parameters at which it was drawn)

        This is importance sampling, and it makes simulated moments smooth in the parameters. They grow noisy
        as the probabilities move far from those at which the agents were drawn.

        Args:
            simulated: the result of `simulate`, from a solution of the same household.

        Returns:
            A `Population` of the same agents, whose columns have the shape `(ages, count)`.

        Raises:
            InputError: if `simulated` is a distribution.
        """
        if not isinstance(simulated, agents.Agents):
            raise InputError("replay takes the agents that simulate gave, not a distribution.")
        return agents.replay(self._year, self._rules, simulated.branches, simulated.log_probability)

    @program
    def value(self) -> Scalar:
        """Compute expected lifetime utility at entry, as a scalar.

        The expectation is taken before the types, the initial assets and the first year's shocks are drawn.
        """
        return queries.value_at_entry(self._year, self._rules).value

    @program
    def welfare(self) -> Welfare:
        """Compute expected lifetime utility, and the inputs for a consumption-equivalent variation.

        Returns:
            A named tuple of three scalars. `value` is that of the method `value`. `utility` is the part of it
            that comes from consumption, and `years` is the expected sum of the discount factors on that
            consumption. With `PermanentIncome`, the last two count a bequest as consumption.

        Example:
            The consumption-equivalent gain from a reform, given two solutions with the same preferences::

                before = baseline.welfare()
                gain = reform.value() - before.value
                equivalent_gain(
                    baseline.preferences, utility=before.utility, years=before.years, welfare_gain=gain
                )
        """
        year = self._year
        at_entry = queries.value_at_entry(year, self._rules)
        if self.household.permanent is not None:
            return Welfare(value=at_entry.value, utility=at_entry.value, years=at_entry.discounted_years)

        def record_utility(rule: Rule, states: StateBatch, decision: Decision) -> dict[str, Array]:
            return {"utility": year.preferences.utility(decision.consumption)}

        # In this distribution the mass at each age, `alive`, is the expected discount factor of that age.
        discounted = distribution(year, self._remembered_sizes, self._rules, record_utility, discounted=True)
        utility = discounted.mean("utility") @ discounted.alive
        return Welfare(value=at_entry.value, utility=utility, years=discounted.alive.sum())

    @program
    def diagnostics(self) -> Population:
        """Compute the distribution of households, with measures of the solution's accuracy in each state.

        The further columns are these:

        - `euler_error` is the consumption that the Euler equation calls for, over actual consumption, less 1.
          It is taken at the middle of the household's cell of the grid, and is capped at 1. Where the
          borrowing limit binds, a wish to consume more counts as no error.
        - `consumption_error` is the relative error in consumption that this implies. It is the Euler error
          times the marginal propensity to save.
        - `off_grid` is 1 where cash or savings lie beyond the top of the grid.
        - `folded` is 1 where the Euler equation has several solutions, of which the upper envelope chose one.
        - `unable_to_pay` is 1 where cash is not above the borrowing limit, so that nothing can be consumed.
        - `rounding` is the smallest relative change in consumption that shows in the value, given the
          precision of floating-point numbers.

        Returns:
            A `Population` with the columns of `distribution` and those above. For example, its
            `mean("off_grid")` is the share of households beyond the grid at each age.
        """
        return accuracy.diagnostics(self._year, self._remembered_sizes, self._rules)

    def warnings(self) -> list[Message]:
        """Check the solution, and give a warning for each problem that is found. Call it outside `jax.jit`.

        It first looks for invalid ingredients, such as probabilities that do not sum to 1, and for an index
        out of range. If the solution is not finite, it then names the age at which that began. Otherwise it
        looks for households that are beyond the grid or have no cash above their limit, an endogenous grid
        that folds, a jump in the continuation value, large Euler equation errors, and utility that is lost to
        rounding.

        Returns:
            A list of `hetinc.Message`, which is empty if nothing was found. Each is a sentence with a stable
            `code` and its `data`. The manual's page on warnings and notes lists the codes.
        """
        warnings = ingredient_warnings(self.household, self.parameters, self._remembered_sizes)
        not_finite = non_finite_warning(self.household, self._rules)
        if not_finite is not None:
            return [*warnings, not_finite]
        return warnings + accuracy_warnings(self.household, _accuracy_by_age(self), self.method)


def solve(household: Household, parameters: PyTree = None, *, method: Method = "egm") -> Solution:
    """Solve a household's life-cycle problem by backward induction.

    At each age, from the last to the first, it solves the Bellman equation::

        V(s, m) = max over a' >= limit of u(m - a') + W(s, a')

    for every discrete state s and all cash on hand m. Here a' is savings and W is their continuation value,
    which `Household` defines. The function is pure, and is differentiable in the parameters.

    Args:
        household: the declared problem. It is compiled at the first call, which takes some seconds.
        parameters: the `p` of the household's functions. It is a dict of numbers and arrays, or any pytree.
        method: `"egm"` is the endogenous grid method of Carroll (2006), which inverts the Euler equation on a
            grid of savings. Where that equation has several solutions, it takes their upper envelope, as in
            Iskhakov, Jorgensen, Rust and Schjerning (2017). `"vfi"` is value-function iteration, whose cost
            is quadratic in the size of the grid. It allows cash to jump with assets, and its derivatives stay
            right where consumption jumps, as it does under a means test.

    Returns:
        A `Solution`. Read its `warnings()` before you trust it.

    Raises:
        InputError: if the method is unknown, or an ingredient has the wrong shape or reads a variable that it
            may not.

    Example:
        A household lives for three years on its initial assets of 6, with no interest and no discounting:

        >>> from hetinc.lifecycle import CRRA, Household, Save, solve
        >>> from hetinc.numerics import Grid
        >>> household = Household(
        ...     ages=range(60, 63),
        ...     preferences=CRRA(2.0),
        ...     discount=lambda p, s: p["discount"],
        ...     stages=[Save("a", Grid(0, 10, 21), cash=lambda p, s: s.a)],
        ...     initial_assets=6.0,
        ... )
        >>> solution = solve(household, {"discount": 1.0})
        >>> print(solution.distribution().mean("consumption").round(3))
        [2. 2. 2.]
        >>> print(solution.at(61, a=3.0)["consumption"].round(3))
        1.5
    """
    require_known("solution method", method, ["egm", "vfi"])
    if not isinstance(household, Household):
        raise InputError(f"solve takes a Household, not {household!r:.60}.")
    # A Python float would be compiled in as a constant, so that each new value compiled again.
    parameters = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, parameters)
    return _solve(household, parameters, method)


@program
def _solve(household: Household, parameters: PyTree, method: Method) -> Solution:
    """The compiled part of `solve`."""
    year = Year(household, parameters)
    remembered_sizes = year.remembered_sizes()
    rules = solve_backwards(year, remembered_sizes, method)
    return Solution(household, parameters, method, rules, remembered_sizes)


@brief_program
def _accuracy_by_age(solution: Solution) -> accuracy.AccuracyByAge:
    """The compiled part of `Solution.warnings`."""
    return accuracy.accuracy_by_age(solution._year, solution._remembered_sizes, solution._rules)
