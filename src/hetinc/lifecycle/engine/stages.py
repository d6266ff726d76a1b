"""What can happen to a household within a year, before it saves."""

import copy
import functools
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree, Scalar

from hetinc.errors import InputError
from hetinc.lifecycle.engine.states import Ingredient, State, value_of

Branches = Float[Array, " branches"]
_LEAST_SCALE = 1e-12
_LEAST_EXPONENT = -700.0  # exp of this is still above zero


class Stage:
    """One step of the year, at which a household takes one of several branches. Subclass it for your own.

    The methods are written for one household, with parameters `p` and state `s`. Define `branches`. If
    chance picks the branch, define `probabilities` too. If the household picks it, define `backward`.

    Attributes:
        name: what the stage is called. It is usually the variable that the stage sets.
        initial: None, or the position of the branch that households took in the year before their first.
            The branch is then remembered, and next year's stages find its position in `s.last.<name>`.

    Example:
        One household in ten loses a fifth of its assets `a`::

            class Crash(Stage):
                name = "crash"

                def branches(self, p, s):
                    return {"a": s.a * jnp.array([1.0, 0.8])}

                def probabilities(self, p, s):
                    return jnp.array([0.9, 0.1])
    """

    name: str
    initial: int | None = None

    def branches(self, p: PyTree, s: State) -> dict[str, ArrayLike]:
        """The variables that the stage sets or changes, each as a vector with an entry for each branch."""
        raise InputError(f"The stage {type(self).__name__} needs a method branches(self, p, s).")

    def probabilities(self, p: PyTree, s: State) -> ArrayLike:
        """The probability of each branch. The default suits a stage with only one."""
        return jnp.ones(1)

    def backward(self, p: PyTree, s: State, value: Branches) -> tuple[Scalar, Branches]:
        """The value before the stage and each branch's probability, given the `value` after each branch."""
        probabilities = jnp.asarray(self.probabilities(p, s))
        return probabilities @ value, probabilities

    def remembered(self, position: Int[Array, "..."]) -> Array:
        """What `s.last.<name>` shows of the branch at this position."""
        return position

    @property
    def looks_ahead(self) -> bool:
        """Whether the stage has a `backward` of its own, so that its probabilities may depend on values."""
        return type(self).backward is not Stage.backward


class Shock(Stage):
    """A shock that is drawn afresh each year.

    Args:
        name: the variable that takes the value drawn.
        distribution: the pair `(values, probabilities)`, or a function of `(p, s)` that gives it. It may
            depend on age and on earlier stages, but the number of values may not.
        until: the last age with risk, such as the last at work. Later the shock always takes its mean, and
            those ages are solved much faster.

    Example:
        A lognormal shock, with `normal = gauss_hermite(7)`::

            Shock("theta", lambda p, s: (jnp.exp(p["sd"] * normal.nodes), normal.weights))
    """

    def __init__(self, name: str, distribution: Ingredient, *, until: int | None = None) -> None:
        self.name = name
        self.distribution = distribution
        self.until = until
        if until is not None and not isinstance(until, int | np.integer):
            raise InputError(f"until must be an age, as an integer, not {until!r:.60}.")

    def after_risk(self) -> Self:
        """The same stage for the ages after `until`, where one branch stands for all."""

        def certain(p: PyTree, s: State) -> tuple[Array, Array]:
            values, probabilities = self._pair(p, s)
            return values[:1], probabilities.sum(keepdims=True)

        stage = copy.copy(self)
        stage.distribution = certain
        stage.until = None
        return stage

    def branches(self, p: PyTree, s: State) -> dict[str, ArrayLike]:
        return {self.name: self._pair(p, s)[0]}

    def probabilities(self, p: PyTree, s: State) -> ArrayLike:
        return self._pair(p, s)[1]

    def _pair(self, p: PyTree, s: State) -> tuple[Array, Array]:
        pair = value_of(self.distribution, p, s)
        if not isinstance(pair, Sequence) or len(pair) != 2:
            raise InputError(f"The distribution of {self.name} must be a pair: (values, probabilities).")
        values, probabilities = jnp.asarray(pair[0]), jnp.asarray(pair[1], float)
        if self.until is not None and values.ndim == 1 and values.shape == probabilities.shape:
            values = jnp.where(s.age > self.until, probabilities @ values, values)
        return values, probabilities


class PermanentIncome(Shock):
    """Growth of permanent income P, in units of which all money is then measured (Carroll 1997).

    The stage divides assets by the growth, and weights the future by growth^(1 - risk aversion), so that P
    is no state of the problem. That is right only if the budget is proportional to P and utility comes from
    consumption and bequests alone. So the household cannot also have a choice or hours.

    Args:
        name: the variable that takes the gross growth of P since last year. It applies at the first age too.
        distribution: the pair `(growth factors, probabilities)`, or a function of `(p, s)` that gives it.
        level: a name for P itself, if outputs need it. It is 1 before the first age's growth.
        until: the last age with risk. Later, growth always takes its mean.
    """

    def __init__(
        self, name: str, distribution: Ingredient, *, level: str | None = None, until: int | None = None
    ) -> None:
        super().__init__(name, distribution, until=until)
        self.level = level


class Markov(Stage):
    """A shock that follows a finite Markov chain.

    Args:
        name: the variable that takes the value of the chain's state.
        chain: `(states, transitions, initial)`, as `tauchen` and `rouwenhorst` give, or a function of
            `(p, s)` that gives it. `transitions[i, j]` is the probability of moving from state i last year to
            state j this year, and `initial` is the distribution at the first age. `states` may have a row for
            each age, and `transitions` a matrix for each age but the first.

    Example:
        Health, which starts good::

            Markov("sick", ([0, 1], [[0.9, 0.1], [0.3, 0.7]], [1.0, 0.0]))
    """

    initial = 0  # never used: the first age draws from the chain's own initial distribution

    def __init__(self, name: str, chain: Ingredient) -> None:
        self.name = name
        self.chain = chain

    def branches(self, p: PyTree, s: State) -> dict[str, ArrayLike]:
        states = self._parts(p, s)[0]
        return {self.name: s.by_age(states) if states.ndim == 2 else states}

    def probabilities(self, p: PyTree, s: State) -> ArrayLike:
        _, transitions, initial = self._parts(p, s)
        if transitions.ndim == 3:
            transitions = transitions[jnp.maximum(s.period - 1, 0)]
        return jnp.where(s.period == 0, initial, transitions[getattr(s.last, self.name)])

    def _parts(self, p: PyTree, s: State) -> tuple[Array, Array, Array]:
        chain = value_of(self.chain, p, s)
        if not isinstance(chain, Sequence) or len(chain) != 3:
            raise InputError(f"The chain of {self.name} must be (states, transitions, initial).")
        states, transitions, initial = map(jnp.asarray, chain)
        size = initial.size
        moves = len(s._ages) - 1
        if states.shape[-1:] != (size,) or transitions.shape not in [(size, size), (moves, size, size)]:
            raise InputError(
                f"The chain of {self.name} has {size} initial probabilities, so it needs {size} states and "
                f"transitions of shape {(size, size)} or {(moves, size, size)}. They have shapes "
                f"{states.shape} and {transitions.shape}."
            )
        return states, transitions, initial


class LogitChoice(Stage):
    """A choice among a few options, each with its own extreme-value taste shock.

    With v_j the payoff of option j plus the value that follows it, the value of the choice is
    scale * log(sum_j exp(v_j / scale)), and option j is taken with probability proportional to
    exp(v_j / scale).

    Args:
        name: the variable that takes the value of the option chosen.
        options: the numbers that stand for the options.
        payoff: this year's utility from the option, which the function finds in `s.<name>`.
        scale: the scale of the taste shocks. At zero the best option is always taken, and probabilities have
            no useful derivatives.
        available: whether the option in `s.<name>` can be taken.
        initial: the option that households took in the year before their first. With it, last year's choice
            is a state, `s.last.<name>`.

    Example:
        Work has a cost, and retirement is final::

            LogitChoice("work", [0, 1], payoff=lambda p, s: -p["cost"] * s.work, scale=0.2,
                        available=lambda p, s: s.work <= s.last.work, initial=1)
    """

    def __init__(
        self,
        name: str,
        options: Sequence[float],
        *,
        payoff: Ingredient = 0.0,
        scale: Ingredient,
        available: Ingredient = True,
        initial: float | None = None,
    ) -> None:
        self.name = name
        self.options = np.asarray(options)
        self.payoff = payoff
        self.scale = scale
        self.available = available
        if self.options.ndim != 1 or self.options.dtype.kind not in "biuf" or len(set(options)) < 2:
            raise InputError(f"The options of {name} must be two or more different numbers, not {options!r}.")
        if initial is not None:
            if initial not in self.options:
                raise InputError(f"The initial value of {name} must be one of its options, not {initial!r}.")
            self.initial = list(options).index(initial)

    def branches(self, p: PyTree, s: State) -> dict[str, ArrayLike]:
        return {self.name: self.options}

    def remembered(self, position: Int[Array, "..."]) -> Array:
        return jnp.asarray(self.options)[position]

    def backward(self, p: PyTree, s: State, value: Branches) -> tuple[Scalar, Branches]:
        def terms_of(option: Array) -> tuple[Array, Array]:
            choosing = s.replace(**{self.name: option})
            payoff = jnp.asarray(value_of(self.payoff, p, choosing), float)
            available = jnp.asarray(value_of(self.available, p, choosing), bool)
            if payoff.ndim or available.ndim:
                raise InputError(
                    f"The payoff and the availability of {self.name} must each be one number, for the option "
                    f"in s.{self.name}."
                )
            return payoff, available

        payoff, available = jax.vmap(terms_of)(jnp.asarray(self.options))
        scale = value_of(self.scale, p, s)
        scale = jnp.where(scale < 0, jnp.nan, jnp.maximum(scale, _LEAST_SCALE))

        # Option by option, since XLA is slow to reduce over so short an axis.
        total = value + payoff
        best = jax.lax.stop_gradient(functools.reduce(jnp.maximum, jnp.where(available, total, -jnp.inf)))
        exponent = jnp.maximum(jnp.where(available, total - best, 0) / scale, _LEAST_EXPONENT)
        odds = jnp.where(available, jnp.exp(exponent), 0)
        sum_of_odds = functools.reduce(jnp.add, odds)
        return best + scale * jnp.log(sum_of_odds), odds / sum_of_odds
