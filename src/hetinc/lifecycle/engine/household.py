"""The declaration of a household's problem."""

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

_ENGINES_OWN_NAMES = (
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
    """Savings left at death are worth weight * u(shift + savings), as in De Nardi (2004).

    Each field is a number or a function of `(p, s)`. A larger `shift` makes bequests more of a luxury.
    """

    weight: Ingredient
    shift: Ingredient = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Household:
    """A life-cycle problem, declared as the stages of one year. Give it to `solve`, or to `hetinc.Model`.

    At the last stage, a household with state s and cash m solves the Bellman equation

        V(s, m) = max over a' of u(m - a') + discount * (survival * E V'(s, a') + (1 - survival) * B(a')),

    where V' is the value at the start of next year, and B that of a bequest. All die after the last age.

    Most fields are a number, or a JAX function of the parameters `p` and of one household's state `s`. The
    state has `s.age`, the assets, the types, and the variables of the stages that the year has passed. Read
    an array with an entry for each age by `s.by_age(array)`.

    Attributes:
        ages: consecutive ages, such as `range(25, 80)`.
        preferences: a `CRRA`, or a function of `p` alone that gives one.
        discount: the discount factor between this age and the next.
        stages: what happens in a year, in order. The last stage is a `Save`.
        survival: the probability of living to the next age.
        bequest: a `Bequest`, if savings are valued after death.
        types: variables that are drawn once for life, each with its pair `(values, probabilities)`.
        initial_assets: those brought into the first age: a number, or a pair `(values, probabilities)`.
        outputs: further variables to report, as functions of `(p, s)`. Their state also has `s.cash`,
            `s.consumption`, `s.savings` and, with a choice of hours, `s.hours`.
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
        # Copies, since programs compiled for a household are kept and would miss a later change.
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
        self._require_proportional_problem()

    @property
    def save(self) -> Save:
        return cast(Save, self.stages[-1])

    @property
    def before_saving(self) -> Sequence[Stage]:
        return cast(Sequence[Stage], self.stages[:-1])

    @property
    def remembering(self) -> list[Stage]:
        """The stages whose outcome is a state next year."""
        return [stage for stage in self.before_saving if stage.initial is not None]

    @property
    def carried(self) -> list[str]:
        """The discrete variables that a household takes into next year."""
        return [*self.types, *(stage.name for stage in self.remembering)]

    @property
    def permanent(self) -> PermanentIncome | None:
        return next((stage for stage in self.stages if isinstance(stage, PermanentIncome)), None)

    @property
    def level(self) -> str | None:
        """The name of the level of permanent income, if it is followed."""
        return self.permanent.level if self.permanent else None

    def _require_distinct_names(self) -> None:
        names = [*self.types, *(stage.name for stage in self.stages), *self.outputs]
        if self.level is not None:
            names.append(self.level)
        for name, count in Counter(names).items():
            if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
                raise InputError(f"A variable's name must be a word that can follow 's.', not {name!r}.")
            if name in _ENGINES_OWN_NAMES:
                raise InputError(f"Choose another name than {name!r}, which every household already has.")
            if count > 1:
                raise InputError(f"The name {name!r} is given to {count} stages, types or outputs.")

    def _require_proportional_problem(self) -> None:
        if sum(isinstance(stage, PermanentIncome) for stage in self.stages) > 1:
            raise InputError("A household can have only one PermanentIncome.")
        if self.permanent and (self.save.hours or any(stage.looks_ahead for stage in self.before_saving)):
            raise InputError(
                "With a choice or hours, utility is not proportional to a power of permanent income, so the "
                "problem cannot be divided by it. Use a Markov stage with rouwenhorst and rho = 1 instead."
            )
