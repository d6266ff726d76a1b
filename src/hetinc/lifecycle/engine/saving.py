"""The declaration of the year's last stage, at which the household chooses consumption, savings and hours.

`budget` has the algebra of that choice within a year, and `backward` solves for savings.

An `Ingredient` is a constant, or a function of the parameters `p` and one household's state `s`.
"""

from dataclasses import KW_ONLY, dataclass

from hetinc.errors import InputError
from hetinc.lifecycle.engine.states import Ingredient
from hetinc.numerics import Grid

# Numerical bounds on consumption, as multiples of the top of the grid.
_LEAST_CONSUMPTION = 1e-10
_MOST_CONSUMPTION = 1e6


@dataclass(frozen=True, eq=False)
class Hours:
    """A continuous choice of hours of work, made together with consumption. Give it to `Save`.

    Working h hours adds pay to cash, and subtracts a cost from utility::

        pay  = (wage * h)^(1 - progressivity)
        cost = disutility * h^(1 + 1/frisch) / (1 + 1/frisch)

    Utility is separable, so the engine gets hours from consumption c by the first-order condition, up to the
    time endowment::

        disutility * h^(1/frisch) = u'(c) * (1 - progressivity) * pay / h

    Each field is a number or a function of `(p, s)`, and may not depend on assets. The solution reports the
    variable `hours`.

    Attributes:
        wage: the pay before tax for a unit of time. At a wage of zero the household does not work.
        disutility: the weight on the cost of work.
        frisch: the Frisch elasticity of hours in the marginal wage after tax.
        most: the time endowment, which hours cannot exceed.
        progressivity: the progressivity of the tax on earnings, as in Heathcote, Storesletten and Violante
            (2017). At zero there is no tax.

    Example:
        The wage follows an earlier stage `z`, and is zero from age 65:

        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import Hours
        >>> hours = Hours(lambda p, s: jnp.where(s.age < 65, jnp.exp(s.z), 0.0), disutility=3.0, frisch=0.5)
    """

    wage: Ingredient
    disutility: Ingredient
    frisch: Ingredient
    _: KW_ONLY
    most: Ingredient = 1.0
    progressivity: Ingredient = 0.0


@dataclass(frozen=True, eq=False)
class Save:
    """The last stage of every year, at which the household divides its cash between consumption and savings.

    The budget constraint and the borrowing limit are::

        consumption + savings = cash(p, s) + any pay for hours
        savings >= limit

    Savings become next year's assets unchanged, so their return belongs in `cash`.

    Attributes:
        name: the name of the variable that holds the assets brought into the year, such as `"a"`.
        grid: the levels of savings at which the problem is solved, measured above the limit. It is a `Grid`
            of four or more points that starts at zero.
        cash: a function of `(p, s)` that gives cash on hand. That is assets with their return, plus income
            and transfers, less taxes and expenses.
        limit: the least savings allowed, which is negative if the household may borrow. As a function of
            `(p, s)` it may depend on age, types and remembered stages, which are Markov shocks and choices
            that have an `initial` option. At the last age it is never below zero.
        hours: a choice of `Hours`, whose pay is added to `cash`.
        concave: a promise that the continuation value is concave in savings. The Euler equation then has one
            solution, so the endogenous grid method skips the upper envelope and is faster. If the promise
            turns out to be false, the solution is NaN.

    Raises:
        InputError: if the grid is too small or does not start at zero, or `cash` is not a function.

    Example:
        A return of 3%, an income `y` from an earlier stage, and debt of up to 0.5:

        >>> from hetinc.lifecycle import Save
        >>> from hetinc.numerics import Grid
        >>> save = Save("a", Grid(0, 30, 100, bend=0.5), cash=lambda p, s: 1.03 * s.a + s.y, limit=-0.5)
    """

    name: str
    grid: Grid
    cash: Ingredient
    _: KW_ONLY
    limit: Ingredient = 0.0
    hours: Hours | None = None
    concave: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.grid, Grid) or self.grid.lower != 0 or self.grid.size < 4:
            raise InputError(
                "Save needs a Grid of 4 or more points that starts at zero, since it counts savings above "
                f"the limit. For borrowing, give a negative limit. The grid is {self.grid!r:.80}."
            )
        if not callable(self.cash):
            raise InputError(f"cash must be a function of (p, s), not {self.cash!r:.60}.")

    @property
    def least_consumption(self) -> float:
        """A numerical floor under consumption that keeps utility finite. It is 1e-10 times the grid's top."""
        return _LEAST_CONSUMPTION * self.grid.upper

    @property
    def most_consumption(self) -> float:
        """A numerical cap on consumption, of a million times the grid's top.

        It stands for the infinite consumption that the Euler equation implies where savings have no marginal
        value, as at the last age without a bequest motive.
        """
        return _MOST_CONSUMPTION * self.grid.upper
