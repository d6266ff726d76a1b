"""The declaration of a household's problem, and the checks on it that need no parameters.

Its parts are in `stages` and `saving`. `solution.solve` solves it.

An `Ingredient` is a constant, or a function of the parameters `p` and one household's state `s`.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

from jaxtyping import PyTree

from hetinc.errors import InputError
from hetinc.lifecycle.engine.saving import Save
from hetinc.lifecycle.engine.stages import PermanentIncome, Stage
from hetinc.lifecycle.engine.states import Ingredient
from hetinc.lifecycle.preferences import CRRA

# The attributes of a `State`, and the variables that the engine reports for every household.
_RESERVED_NAMES = (
    "age",
    "period",
    "last",
    "by_age",
    "replace",
    "cash",
    "consumption",
    "savings",
    "hours",
    "value",
)


@dataclass(frozen=True, eq=False)
class Bequest:
    """A warm-glow bequest motive, of the kind in De Nardi (2004).

    A household that dies with savings a' gets the utility::

        B(a') = weight * u(shift + a')

    where u is its CRRA utility of consumption. Each field is a number or a function of `(p, s)`.

    Attributes:
        weight: the strength of the motive, relative to the utility of one year's consumption.
        shift: an amount of money that makes bequests a luxury. At zero, marginal utility is infinite at a
            bequest of zero, so everyone leaves one. With a larger shift only the rich plan to.

    Example:
        >>> from hetinc.lifecycle import Bequest
        >>> bequest = Bequest(weight=lambda p, s: p["bequest_weight"], shift=2.0)
    """

    weight: Ingredient
    shift: Ingredient = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Household:
    """A life-cycle problem of consumption and saving, declared as the stages of one year.

    Give it to `solve`, or to `hetinc.Model` to estimate its parameters. A household enters the year with
    assets, passes through shocks and discrete choices, and then saves. At that last stage, with age t,
    discrete state s and cash on hand m, it solves the Bellman equation::

        V_t(s, m)  = max over a' >= limit of u(m - a') + W_t(s, a')
        W_t(s, a') = discount * [survival * E V_(t+1)(s', m') + (1 - survival) * B(a')]

    Here a' is savings, u is CRRA utility, W is the continuation value and B is the utility of a bequest. The
    operator E runs over next year's stages, which set s' and, together with a', the cash m'. It averages over
    shocks, and takes the expected maximum over a `LogitChoice`. Everyone dies after the last age.

    Most fields are either a number or a JAX function of `(p, s)`. In it, `p` is the parameters given to
    `solve`, and `s` is the state of one household. The state has `s.age`, `s.period` (the years since the
    first age), the assets, the types, and the variable of each stage that has happened so far this year.
    `s.by_age(array)` reads an array with an entry for each age, and `s.last.<name>` is last year's outcome of
    a stage that remembers it.

    Each new `Household` is compiled again, so create it once and put whatever will change in `p`.

    Attributes:
        ages: two or more consecutive ages, such as `range(25, 80)`.
        preferences: a `CRRA`, or a function of `p` alone that returns one.
        discount: the discount factor between this age and the next.
        stages: what happens in a year, in order. The last must be a `Save`, and the others are a `Shock`,
            `Markov`, `PermanentIncome`, `LogitChoice` or your own `Stage`.
        survival: the probability of living to the next age.
        bequest: a `Bequest`, if savings left at death have a value. Otherwise B is zero.
        types: variables that are drawn once for life, such as patience or education. Each name has a pair
            `(values, probabilities)`, or a function of `(p, s)` that returns one.
        initial_assets: the assets brought into the first age. It is a number, a pair
            `(values, probabilities)`, or a function of `(p, s)` that returns either.
        outputs: further variables to report, each a function of `(p, s)`. Their state also has `s.cash`,
            `s.consumption`, `s.savings`, any earlier outputs and, with a choice of hours, `s.hours`.

    Raises:
        InputError: if the ages are not consecutive, the last stage is not a `Save`, a name is repeated or
            reserved, or `PermanentIncome` is combined with a discrete choice or with hours.

    Example:
        A household with risky income `y`, which saves at 3% in the asset `a`:

        >>> from hetinc.lifecycle import CRRA, Household, Save, Shock
        >>> from hetinc.numerics import Grid
        >>> household = Household(
        ...     ages=range(25, 65),
        ...     preferences=lambda p: CRRA(p["risk_aversion"]),
        ...     discount=0.96,
        ...     stages=[
        ...         Shock("y", ([0.5, 1.5], [0.5, 0.5])),
        ...         Save("a", Grid(0, 20, 60, bend=0.5), cash=lambda p, s: 1.03 * s.a + s.y),
        ...     ],
        ... )
    """

    ages: range
    preferences: CRRA | Callable[[PyTree], CRRA]
    discount: Ingredient
    stages: Sequence[Stage | Save]
    survival: Ingredient = 1.0
    bequest: Bequest | None = None
    types: Mapping[str, Ingredient] = field(default_factory=dict)
    initial_assets: Ingredient = 0.0
    outputs: Mapping[str, Ingredient] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # These are copied because a household's compiled programs are kept, and would miss a later change.
        object.__setattr__(self, "stages", tuple(self.stages))
        object.__setattr__(self, "types", dict(self.types))
        object.__setattr__(self, "outputs", dict(self.outputs))
        if not (isinstance(self.ages, range) and len(self.ages) > 1 and self.ages.step == 1):
            raise InputError(f"ages must be a range of two or more consecutive ages, not {self.ages!r:.60}.")
        if not self.stages or not isinstance(self.stages[-1], Save):
            raise InputError("The last stage must be a Save. What follows saving belongs to next year.")
        for stage in self.before_saving:
            if not isinstance(stage, Stage) or not isinstance(getattr(stage, "name", None), str):
                raise InputError(f"Every stage but the last must be a Stage with a name, not {stage!r:.60}.")
        if self.bequest is not None and not isinstance(self.bequest, Bequest):
            raise InputError(f"bequest must be a Bequest(weight, shift), not {self.bequest!r:.60}.")
        self._require_distinct_names()
        self._require_homothetic_problem()

    @property
    def save(self) -> Save:
        """The last stage of the year, at which the household consumes and saves."""
        return cast(Save, self.stages[-1])

    @property
    def before_saving(self) -> Sequence[Stage]:
        """All the stages but the last, in order. They are the shocks and the discrete choices."""
        return cast(Sequence[Stage], self.stages[:-1])

    @property
    def remembering(self) -> list[Stage]:
        """The stages whose outcome is a state next year, such as Markov shocks and choices with `initial`."""
        return [stage for stage in self.before_saving if stage.initial is not None]

    @property
    def carried(self) -> list[str]:
        """The names of the discrete states that go on into next year, types first and then `remembering`."""
        return [*self.types, *(stage.name for stage in self.remembering)]

    @property
    def permanent(self) -> PermanentIncome | None:
        """The household's `PermanentIncome` stage, or None if it has none."""
        return next((stage for stage in self.stages if isinstance(stage, PermanentIncome)), None)

    @property
    def level(self) -> str | None:
        """The name of the variable for the level of permanent income, or None if the level is not tracked."""
        return self.permanent.level if self.permanent else None

    def _require_distinct_names(self) -> None:
        """Check that each variable's name can be read as `s.<name>`, is not reserved, and is used once."""
        names = [*self.types, *(stage.name for stage in self.stages), *self.outputs]
        if self.level is not None:
            names.append(self.level)
        for name, count in Counter(names).items():
            if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
                raise InputError(f"A variable's name must be a word that can follow 's.', not {name!r}.")
            if name in _RESERVED_NAMES:
                raise InputError(f"Choose another name than {name!r}, which every household already has.")
            if count > 1:
                raise InputError(f"The name {name!r} is given to {count} stages, types or outputs.")

    def _require_homothetic_problem(self) -> None:
        """Check that a problem with `PermanentIncome` has nothing that forbids dividing through by it.

        Hours forbid it, and so does a stage that `looks_ahead`, which is a discrete choice.
        """
        if sum(isinstance(stage, PermanentIncome) for stage in self.stages) > 1:
            raise InputError("A household can have only one PermanentIncome.")
        if self.permanent and (self.save.hours or any(stage.looks_ahead for stage in self.before_saving)):
            raise InputError(
                "With a choice or hours, utility is not proportional to a power of permanent income, so the "
                "problem cannot be divided by it. Use a Markov stage with rouwenhorst and rho = 1 instead."
            )
