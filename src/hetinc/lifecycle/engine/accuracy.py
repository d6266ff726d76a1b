"""The reasons to doubt a solution: measured as arrays, and then put in words."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hetinc.lifecycle.diagnostics import euler_errors
from hetinc.lifecycle.engine.backward import SavingProblem
from hetinc.lifecycle.engine.distribution import distribution
from hetinc.lifecycle.engine.envelope import is_contested
from hetinc.lifecycle.engine.household import Household
from hetinc.lifecycle.engine.population import Population
from hetinc.lifecycle.engine.rule import Decision, Rule
from hetinc.lifecycle.engine.states import States
from hetinc.lifecycle.engine.year import Year
from hetinc.numerics.grids import take

# Above these, the user is warned.
_MEAN_ERROR = 0.01
SHARE_OFF_GRID = 1e-3
_SHARE_FOLDED = 1e-3
_SHARE_UNABLE_TO_PAY = 1e-5
_JUMP = 0.01  # in the value of savings, as a share of a year's consumption
_ROUNDING = 1e-4  # of values, likewise
# The change in value over a cell may be this far beyond what the slopes at its ends imply, with no jump.
_SLOPE_MARGINS = (0.75, 1.5)
_FEW_ALIVE = 0.01  # ages that fewer reach are not judged
_NEAR_FLOOR = 1e3  # times the least consumption

ByAge = Float[Array, " ages"]


class Summary(NamedTuple):
    """Means over households of the columns of `diagnostics`, and the largest jump in the value of savings."""

    alive: ByAge
    consumption_error: ByAge
    off_grid: ByAge
    folded: ByAge
    unable_to_pay: ByAge
    rounding: ByAge
    jump: ByAge


def diagnostics(year: Year, sizes: Sequence[int], rules: Rule) -> Population:
    """The distribution, with the further columns that `Solution.diagnostics` describes."""
    errors = _euler_errors(year, sizes, rules)
    ages, save = year.household.ages, year.household.save

    def columns(rule: Rule, states: States, decision: Decision) -> dict[str, Array]:
        beyond_the_rule = decision.cash > take(rule.cash[:, -1], rule.row_of(states))
        limit = year.prospects(states).limit
        beyond_the_grid = decision.savings > limit + save.grid.upper
        least_spending = year.budget(states).spending(jnp.asarray(2 * save.least_consumption))
        consumption = decision.consumption
        money = consumption * year.preferences.marginal(consumption)  # the utility of a year's consumption
        euler_error = take(errors[states["age"] - ages[0]].ravel(), decision.segment)
        # Consuming more leaves less for next year, which closes part of the gap: this is a Newton step.
        saved_share = jnp.pad(jnp.diff(rule.savings) / jnp.diff(rule.cash), ((0, 0), (0, 1)))
        return year.columns(states, decision) | {
            "euler_error": euler_error,
            "consumption_error": euler_error * jnp.clip(take(saved_share.ravel(), decision.segment), 0, 1),
            "off_grid": beyond_the_rule | beyond_the_grid,
            "folded": is_contested(rule.cash, decision.segment, decision.cash),
            "unable_to_pay": decision.cash - limit < least_spending,
            "rounding": jnp.finfo(float).eps * jnp.minimum(jnp.abs(decision.value) / money, 1e16),
        }

    return distribution(year, sizes, rules, columns)


def summarise(year: Year, sizes: Sequence[int], rules: Rule) -> Summary:
    population = diagnostics(year, sizes, rules)
    return Summary(
        alive=population.alive,
        consumption_error=population.mean(jnp.abs(population["consumption_error"])),
        off_grid=population.mean("off_grid"),
        folded=population.mean("folded"),
        unable_to_pay=population.mean("unable_to_pay"),
        rounding=population.mean("rounding"),
        jump=_jumps(year, rules),
    )


def _euler_errors(year: Year, sizes: Sequence[int], rules: Rule) -> Float[Array, "ages rows points"]:
    """At the middle of each segment of each rule, where interpolation errs most. The last point has none."""

    def one_age(age: Array, rule: Rule, following: Rule | None) -> Array:
        problem = SavingProblem.at(year, sizes, age, following)

        def middle(table: Array) -> Array:
            return ((table[:, 1:] + table[:, :-1]) / 2).reshape(*problem.shape[:-1], -1)

        savings = middle(rule.savings)
        consumption = problem.budget.consumption(middle(rule.cash) - savings)
        marginal_value = jnp.maximum(
            problem.continuation(savings).slope,
            year.preferences.marginal(year.household.save.most_consumption),
        )
        at_the_limit = savings <= problem.prospects.limit + problem.budget.least_consumption
        errors = euler_errors(year.preferences, consumption, marginal_value, at_the_limit)
        # Beside a level of savings that is worth nothing, the gap is unbounded and means no more than 100%.
        return jnp.pad(problem.as_table(jnp.minimum(errors, 1)), ((0, 0), (0, 1)))

    ages = jnp.asarray(year.household.ages, jnp.int32)
    earlier, later, last = (jax.tree.map(lambda x, at=at: x[at], rules) for at in (np.s_[:-1], np.s_[1:], -1))
    errors = jax.lax.map(lambda now: one_age(*now), (ages[:-1], earlier, later))
    return jnp.concatenate([errors, one_age(ages[-1], last, None)[None]])


def _jumps(year: Year, rules: Rule) -> ByAge:
    """The largest change in the value of savings over one cell that the Euler equation cannot account for."""
    slope = year.preferences.marginal(rules.consumption)
    width = jnp.diff(rules.savings)
    change = jnp.diff(rules.value - rules.utility)
    least = _SLOPE_MARGINS[0] * jnp.minimum(slope[..., 1:], slope[..., :-1]) * width
    most = _SLOPE_MARGINS[1] * jnp.maximum(slope[..., 1:], slope[..., :-1]) * width
    unexplained = jnp.maximum(least - change, change - most)

    save = year.household.save
    consumption = jnp.minimum(rules.consumption[..., 1:], rules.consumption[..., :-1])
    in_money = unexplained / year.preferences.marginal(consumption)
    ordinary = consumption > _NEAR_FLOOR * save.least_consumption
    noise = 100 * jnp.finfo(float).eps * jnp.abs(rules.value[..., 1:])
    return jnp.max(jnp.where(ordinary & (unexplained > noise), in_money / consumption, 0), axis=(1, 2))


def about_failure(household: Household, rules: Rule) -> str | None:
    """A sentence on the age and the state at which solving backwards first failed, if it did."""
    rules = jax.device_get(rules)
    failed = np.argwhere(~np.isfinite(rules.cash + rules.savings + rules.value).all(axis=-1))
    if not failed.size:
        return None
    period = failed[:, 0].max()
    row = failed[failed[:, 0] == period, 1].min()
    positions = np.unravel_index(row, [size for _, size in rules.rows] or [1])
    where = _place(
        household.ages[period], dict(zip([name for name, _ in rules.rows], positions, strict=False))
    )
    cash = rules.cash[period, row]
    if np.isfinite(cash).all() and (np.diff(cash) <= 0).any() and household.save.concave:
        return (
            f"The endogenous grid folds {where}, so the problem is not concave and its solution is NaN. "
            "Leave out concave=True."
        )
    return f"The solution is first not finite {where}, counting back from the last age."


def about_summary(household: Household, summary: Summary, method: str) -> list[str]:
    """A sentence on each figure that is too large."""
    summary = jax.device_get(summary)
    ages, warnings = household.ages, []
    if not np.isfinite(summary.off_grid + summary.consumption_error).all():
        first = ages[np.argmin(np.isfinite(summary.off_grid + summary.consumption_error))]
        return [
            f"The distribution is first not finite at age {first}. Look at the types, the initial assets, "
            "and this age's cash and stages. Probabilities must sum to 1, and some households must survive."
        ]

    def worst(values: ArrayLike) -> tuple[float, int]:
        values = np.where(summary.alive > _FEW_ALIVE, values, 0)
        return float(values.max()), ages[int(values.argmax())]

    share, age = worst(summary.off_grid)
    if share > SHARE_OFF_GRID:
        warnings.append(
            f"At age {age}, {share:.1%} of households are beyond the top of the grid, "
            f"{household.save.grid.upper:g}. Their choices are extrapolated, and the distribution cuts their "
            "wealth off. Raise the top of the grid."
        )
    share, age = worst(summary.unable_to_pay)
    if share > _SHARE_UNABLE_TO_PAY:
        warnings.append(
            f"At age {age}, {share:.3%} of households have no cash above their limit, and are given almost "
            "no consumption. Tighten the limit or put a floor under cash. If they could have avoided it, use "
            "more grid points near zero."
        )
    share, age = worst(summary.folded)
    if share > _SHARE_FOLDED:
        warnings.append(
            f"At age {age}, the endogenous grid folds for {share:.1%} of households. The upper envelope has "
            "picked their best choice, and consumption jumps with cash. Derivatives of moments miss the "
            "households that cross such a jump: to estimate, use method='vfi'."
        )
    size, age = worst(summary.jump)
    if method == "egm" and size > _JUMP:
        warnings.append(
            f"At age {age} the value of savings jumps between two grid points, by {size:.0%} of a year's "
            "consumption. If cash jumps with assets, as at an asset test, the Euler equation misses choices "
            "there: use method='vfi', or smooth the test. If it does not, use more grid points."
        )
    error, age = worst(summary.consumption_error)
    if error > _MEAN_ERROR:
        warnings.append(
            f"At age {age}, Euler errors put consumption {error:.1%} off on average. Use more grid "
            "points, or a smaller bend. Households that sit at a jump or a kink of their budget also count."
        )
    rounding, age = worst(summary.rounding)
    if rounding > _ROUNDING and not (household.save.concave and method == "egm"):
        warnings.append(
            f"At age {age}, rounding hides differences in utility of {min(rounding, 1):.2%} of consumption, "
            "so choices cannot be compared. Measure money in units in which consumption is near 1."
        )
    return warnings


def _place(age: int, positions: Mapping[str, int]) -> str:
    state = " and ".join(f"{name} at position {position}" for name, position in positions.items())
    return f"at age {age}, with {state}" if state else f"at age {age}"
