"""The stages of a year that come before saving: shocks, Markov chains and discrete choices.

Each is written for one household, with parameters `p` and state `s`. `year` runs them over arrays of states.
The last stage of the year is in `saving`.

An `Ingredient` is a constant or a function of `(p, s)`, and `value_of` evaluates either.
"""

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
from hetinc.numerics import MarkovChain, Quadrature

ByBranch = Float[Array, " branches"]
_LEAST_TASTE_SCALE = 1e-12  # stands in for a scale of zero, by which the logit formula would divide
_LEAST_EXPONENT = -700.0  # The exponential of this is still above zero in double precision.


class Stage:
    """One step of the year, at which a household takes one of several branches. Subclass it for your own.

    A branch is a possible outcome, such as one value of a shock or one option of a choice. With v_j the value
    of the rest of life after branch j, and q_j its probability, the value before the stage is by default::

        v = sum_j q_j * v_j

    The methods are written for one household, with parameters `p` and state `s`. Always define `branches`. If
    the branch is random, define `probabilities` too. If the household chooses it, define `backward` instead.
    The engine derives the marginal value of assets itself, by automatic differentiation.

    Attributes:
        name: the stage's name, which is usually that of the variable that it sets.
        initial: None if the branch is forgotten at the end of the year. Otherwise it is remembered, and next
            year's stages find its position (its index, from zero) in `s.last.<name>`. Then `initial` is the
            position that every household had in the year before its first.

    Example:
        Each year, one household in ten loses a fifth of its assets `a`:

        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import Stage
        >>> class Crash(Stage):
        ...     name = "crash"
        ...
        ...     def branches(self, p, s):
        ...         return {"a": s.a * jnp.array([1.0, 0.8])}
        ...
        ...     def probabilities(self, p, s):
        ...         return jnp.array([0.9, 0.1])
    """

    name: str
    initial: int | None = None

    def branches(self, p: PyTree, s: State) -> dict[str, ArrayLike]:
        """Give the variables that the stage sets or changes, on each of its branches.

        Args:
            p: the parameters given to `solve`.
            s: the household's state as it reaches the stage.

        Returns:
            For the name of each variable, a vector with an entry for each branch. The number of branches must
            be the same in every state and at every age.
        """
        raise InputError(f"The stage {type(self).__name__} needs a method branches(self, p, s).")

    def probabilities(self, p: PyTree, s: State) -> ArrayLike:
        """Give the probability of each branch. The default suits a stage with only one.

        Args:
            p: the parameters given to `solve`.
            s: the household's state as it reaches the stage.

        Returns:
            A vector that sums to 1, with an entry for each branch.
        """
        return jnp.ones(1)

    def backward(self, p: PyTree, s: State, value: ByBranch) -> tuple[Scalar, ByBranch]:
        """Compute the value before the stage from the values after it. The default is their expectation.

        Args:
            p: the parameters given to `solve`.
            s: the household's state as it reaches the stage.
            value: for each branch, the value of the rest of life after taking it.

        Returns:
            The value before the stage, and the probability that each branch is taken.
        """
        probabilities = jnp.asarray(self.probabilities(p, s))
        return probabilities @ value, probabilities

    def remembered(self, position: Int[Array, "..."]) -> Array:
        """Give the value of `s.last.<name>` after the branch at `position`. By default it is the position."""
        return position

    @property
    def looks_ahead(self) -> bool:
        """Whether the stage has its own `backward`, so that its probabilities may depend on future values."""
        return type(self).backward is not Stage.backward


class Shock(Stage):
    """A shock with finitely many values, which is drawn afresh each year and is not remembered.

    If it takes the value x_j with probability q_j, the value before the stage is the expectation::

        v(s) = sum_j q_j * v(s, x_j)

    Args:
        name: the name of the variable that takes the value drawn. Later stages read it as `s.<name>`.
        distribution: the pair `(values, probabilities)`, or a function of `(p, s)` that returns it. It may
            depend on age and on earlier stages, but the number of values may not.
        until: the last age with risk, such as the last age at work. At later ages the shock always takes its
            mean, and those ages are solved much faster.

    Example:
        A lognormal shock, whose log has the standard deviation `p["sd"]`:

        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import Shock
        >>> from hetinc.numerics import gauss_hermite
        >>> normal = gauss_hermite(7)
        >>> shock = Shock("theta", lambda p, s: (jnp.exp(p["sd"] * normal.nodes), normal.weights))
    """

    def __init__(self, name: str, distribution: Ingredient, *, until: int | None = None) -> None:
        self.name = name
        self.distribution = distribution
        self.until = until
        if until is not None and not isinstance(until, int | np.integer):
            raise InputError(f"until must be an age, as an integer, not {until!r:.60}.")

    def after_risk(self) -> Self:
        """Return a copy of the stage with a single branch, which is valid only at the ages after `until`.

        At those ages every branch has the same value, the mean, so the solver needs only one of them.
        """

        def single_branch(p: PyTree, s: State) -> tuple[Array, Array]:
            values, probabilities = self._distribution_in(p, s)
            return values[:1], probabilities.sum(keepdims=True)

        stage = copy.copy(self)
        stage.distribution = single_branch
        stage.until = None
        return stage

    def branches(self, p: PyTree, s: State) -> dict[str, ArrayLike]:
        """Give the shock's possible values in state `s`, under its name."""
        return {self.name: self._distribution_in(p, s).nodes}

    def probabilities(self, p: PyTree, s: State) -> ArrayLike:
        """Give the probability of each of the shock's values in state `s`."""
        return self._distribution_in(p, s).weights

    def _distribution_in(self, p: PyTree, s: State) -> Quadrature:
        """Evaluate the distribution in one state. After the age `until`, every value becomes the mean."""
        pair = value_of(self.distribution, p, s)
        if not isinstance(pair, Sequence) or len(pair) != 2:
            raise InputError(f"The distribution of {self.name} must be a pair: (values, probabilities).")
        given_values, given_probabilities = pair
        values = jnp.asarray(given_values)
        probabilities = jnp.asarray(given_probabilities, float)
        # Arrays of the wrong shape pass through, and are refused later with a clearer error.
        if self.until is not None and values.ndim == 1 and values.shape == probabilities.shape:
            values = jnp.where(s.age > self.until, probabilities @ values, values)
        return Quadrature(values, probabilities)


class PermanentIncome(Shock):
    """Random growth of permanent income, in units of which all money is then measured (Carroll 1997).

    Permanent income follows P' = G P, where the gross growth G is drawn afresh each year. With CRRA utility
    and a budget that is proportional to P, the problem can be divided through by P, which then is no longer a
    state. With risk aversion gamma, gross return R and transitory income y, the Euler equation becomes::

        u'(c) = discount * R * E[G^(-gamma) * u'(c')],    with next year's cash m' = R * a' / G + y

    The stage does this for you. It divides assets by G, and weights the value of the future by G^(1 - gamma).
    Write `cash` and `limit` as multiples of this year's P, and read consumption and savings in the same
    units.

    That is right only if utility comes from consumption and bequests alone. So the household cannot also have
    a discrete choice or hours.

    Args:
        name: the name of the variable that takes G, the growth since last year. It applies at the first age
            too.
        distribution: the pair `(growth factors, probabilities)`, or a function of `(p, s)` that returns it.
        level: a name for P itself, if `outputs` need it. P is 1 before the first age's growth.
        until: the last age with risk. At later ages, growth always takes its mean.

    Example:
        Permanent income falls by 5% or rises by 10%. An output gives consumption in levels:

        >>> from hetinc.lifecycle import PermanentIncome
        >>> growth = PermanentIncome("growth", ([0.95, 1.10], [0.5, 0.5]), level="P")
        >>> outputs = {"consumption_level": lambda p, s: s.P * s.consumption}
    """

    def __init__(
        self, name: str, distribution: Ingredient, *, level: str | None = None, until: int | None = None
    ) -> None:
        super().__init__(name, distribution, until=until)
        self.level = level


class Markov(Stage):
    """A persistent shock that follows a finite Markov chain.

    For a household that was in state i last year, the value before the stage is::

        v(i) = sum_j transitions[i, j] * v(j)

    At the first age, the chain's initial distribution takes the place of that row. The position of last
    year's state (its index, from zero) is `s.last.<name>`.

    Args:
        name: the name of the variable that takes the value of the chain's state.
        chain: the triple `(states, transitions, initial)` that `tauchen` and `rouwenhorst` return, or a
            function of `(p, s)` that returns it. `transitions[i, j]` is the probability of moving from state
            i last year to state j this year, and `initial` is the distribution at the first age. `states` may
            have a row for each age, and `transitions` a matrix for each age but the first.

    Example:
        Everyone starts healthy, falls sick with probability 0.1 a year, and recovers with probability 0.3:

        >>> from hetinc.lifecycle import Markov
        >>> health = Markov("sick", ([0, 1], [[0.9, 0.1], [0.3, 0.7]], [1.0, 0.0]))
    """

    # This marks the stage as remembered. Its value does not matter, since the first age draws from the
    # chain's own initial distribution.
    initial = 0

    def __init__(self, name: str, chain: Ingredient) -> None:
        self.name = name
        self.chain = chain

    def branches(self, p: PyTree, s: State) -> dict[str, ArrayLike]:
        """Give the values of the chain's states at this age, under the stage's name."""
        states = self._chain_in(p, s).states
        return {self.name: s.by_age(states) if states.ndim == 2 else states}

    def probabilities(self, p: PyTree, s: State) -> ArrayLike:
        """Give the transition probabilities from last year's state, or the first age's distribution."""
        chain = self._chain_in(p, s)
        transition_matrix = chain.transitions
        if transition_matrix.ndim == 3:
            transition_matrix = transition_matrix[jnp.maximum(s.period - 1, 0)]
        return jnp.where(s.period == 0, chain.initial, transition_matrix[getattr(s.last, self.name)])

    def _chain_in(self, p: PyTree, s: State) -> MarkovChain:
        """Evaluate the chain in one state, and check that the shapes of its three arrays fit together."""
        chain = value_of(self.chain, p, s)
        if not isinstance(chain, Sequence) or len(chain) != 3:
            raise InputError(f"The chain of {self.name} must be (states, transitions, initial).")
        states, transitions, initial = map(jnp.asarray, chain)
        size = initial.size
        one_matrix = (size, size)
        matrix_by_age = (len(s._ages) - 1, size, size)
        if states.shape[-1:] != (size,) or transitions.shape not in [one_matrix, matrix_by_age]:
            raise InputError(
                f"The chain of {self.name} has {size} initial probabilities, so it needs {size} states and "
                f"transitions of shape {one_matrix} or {matrix_by_age}. They have shapes "
                f"{states.shape} and {transitions.shape}."
            )
        return MarkovChain(states, transitions, initial)


class LogitChoice(Stage):
    """A discrete choice, in which each option has an independent type I extreme-value taste shock.

    Let v_j be the payoff of option j plus the value of the rest of life after choosing it. The taste shocks
    have a mean of zero, so the value before the choice and the choice probabilities are::

        v       = scale * log(sum_k exp(v_k / scale))
        Prob(j) = exp(v_j / scale) / sum_k exp(v_k / scale)

    The sums run over the options that are available.

    Args:
        name: the name of the variable that takes the value of the option chosen.
        options: two or more different numbers that stand for the options, such as `[0, 1]`.
        payoff: this year's utility from an option, apart from consumption. It is a number, or a function of
            `(p, s)` that finds the option in `s.<name>`.
        scale: the scale of the taste shocks in units of utility, as a number or a function of `(p, s)`. At
            zero the best option is always taken, and the probabilities have no useful derivatives.
        available: a function of `(p, s)` that says whether the option in `s.<name>` can be taken. By default
            all can. At least one must be available in every state.
        initial: the option that households took in the year before their first. Giving it makes last year's
            choice a state, `s.last.<name>`.

    Example:
        Work has a utility cost, and retirement is final:

        >>> from hetinc.lifecycle import LogitChoice
        >>> work = LogitChoice(
        ...     "work",
        ...     [0, 1],
        ...     payoff=lambda p, s: -p["cost"] * s.work,
        ...     scale=0.2,
        ...     available=lambda p, s: s.work <= s.last.work,
        ...     initial=1,
        ... )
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
        is_numeric = self.options.dtype.kind in "biuf"  # boolean, signed or unsigned integer, or float
        if self.options.ndim != 1 or not is_numeric or len(set(options)) < 2:
            raise InputError(f"The options of {name} must be two or more different numbers, not {options!r}.")
        if initial is not None:
            if initial not in self.options:
                raise InputError(f"The initial value of {name} must be one of its options, not {initial!r}.")
            self.initial = list(options).index(initial)

    def branches(self, p: PyTree, s: State) -> dict[str, ArrayLike]:
        """Give the options, under the stage's name."""
        return {self.name: self.options}

    def remembered(self, position: Int[Array, "..."]) -> Array:
        """Give the option at `position`, so that `s.last.<name>` is last year's option and not its index."""
        return jnp.asarray(self.options)[position]

    def backward(self, p: PyTree, s: State, value: ByBranch) -> tuple[Scalar, ByBranch]:
        """Compute the expected maximum over the options, and the logit choice probabilities.

        Args:
            p: the parameters given to `solve`.
            s: the household's state as it reaches the choice.
            value: for each option, the value of the rest of life after choosing it, without its payoff.

        Returns:
            The value before the choice, and each option's probability. They are NaN if the scale is negative.
        """

        def payoff_and_availability(option: Array) -> tuple[Array, Array]:
            with_option = s.replace(**{self.name: option})
            payoff = jnp.asarray(value_of(self.payoff, p, with_option), float)
            available = jnp.asarray(value_of(self.available, p, with_option), bool)
            if payoff.ndim or available.ndim:
                raise InputError(
                    f"The payoff and the availability of {self.name} must each be one number, for the option "
                    f"in s.{self.name}."
                )
            return payoff, available

        payoff, available = jax.vmap(payoff_and_availability)(jnp.asarray(self.options))
        scale = value_of(self.scale, p, s)
        scale = jnp.where(scale < 0, jnp.nan, jnp.maximum(scale, _LEAST_TASTE_SCALE))

        # The best value is subtracted so that no exponential overflows. The maximum and the sum are written
        # out option by option, since XLA is slow to reduce over so short an axis.
        choice_value = value + payoff
        best = jax.lax.stop_gradient(
            functools.reduce(jnp.maximum, jnp.where(available, choice_value, -jnp.inf))
        )
        exponent = jnp.maximum(jnp.where(available, choice_value - best, 0) / scale, _LEAST_EXPONENT)
        exponentials = jnp.where(available, jnp.exp(exponent), 0)
        sum_of_exponentials = functools.reduce(jnp.add, exponentials)
        expected_maximum = best + scale * jnp.log(sum_of_exponentials)
        return expected_maximum, exponentials / sum_of_exponentials
