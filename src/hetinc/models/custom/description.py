"""The fields of a `Model`, and the checks that they are valid.

They are apart from `Model` so that the modules which its methods call can import them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace
from hetinc.lifecycle import Household
from hetinc.lifecycle.engine.backward import Method
from hetinc.models.custom.first_stage import as_arrays
from hetinc.models.custom.names import parse_moment
from hetinc.models.custom.statistics import MIN_AGENTS, Profiles, Simulate
from hetinc.models.custom.targets import Calibrate, read_targets
from hetinc.models.synthetic import MAX_ROWS
from hetinc.numerics.sizes import require_size

_AGES_OF_HOUSEHOLD = range(0)  # the default of ages, which stands for the household's


@dataclass(frozen=True, eq=False)
class ModelDefinition:
    """The fields of a `Model`, which documents them.

    A model has `parameters` to estimate and moments to `match` at each of its `ages`. Exactly one field says
    how it gives those moments: a life-cycle `household` to solve, a function that will `simulate` agents, or
    a function for the `moments` in closed form.
    """

    parameters: Sequence[Parameter]
    _: KW_ONLY
    match: Sequence[str]
    ages: range = _AGES_OF_HOUSEHOLD
    household: Household | None = None
    moments: Callable[[PyTree], Profiles] | None = None
    simulate: Simulate | None = None
    age_groups: int = 1
    inputs: Mapping[str, ArrayLike] = field(default_factory=dict)
    first_stage: Callable[[Panel], Mapping[str, ArrayLike]] | None = None
    calibrate: Calibrate = field(default_factory=dict)
    auxiliary: Callable[[Profiles], Mapping[str, Array]] | None = None
    agents: int | None = None
    method: Method = "egm"
    name: str = "custom"

    def __post_init__(self) -> None:
        """Raise an `InputError` for the first field that is not valid."""
        descriptions = [callable(self.moments), callable(self.simulate), self.household is not None]
        if sum(descriptions) != 1:
            raise InputError("A Model needs one household, or one function: either moments or simulate.")
        self._check_household()
        if not (isinstance(self.ages, range) and self.ages and self.ages.step == 1):
            raise InputError(f"ages must be a range of consecutive years, not {self.ages!r}.")
        if self.household is not None and not set(self.ages) <= set(self.household.ages):
            raise InputError(
                f"ages must lie within the household's, {self.household.ages}, unlike {self.ages}."
            )
        require_size("age_groups", self.age_groups, 1, len(self.ages))

        if isinstance(self.match, str) or not self.match or len(set(self.match)) < len(self.match):
            raise InputError(f"match must be a list of different moments, not {self.match!r}.")
        for moment in self.match:
            parse_moment(moment)
        if not all(isinstance(p, Parameter) for p in self.parameters):
            raise InputError("The parameters of a Model must be a list of hetinc.Parameter.")
        # These two are called only for the errors that they raise.
        ParameterSpace(self.parameters)
        read_targets(self.calibrate, self.parameters, self.ages)
        self._check_inputs()

    def _check_household(self) -> None:
        """Check `household`, `method` and `agents`, and take the household's ages if none were given."""
        if self.household is None:
            if self.agents is not None or self.method != "egm":
                raise InputError("agents and method are for a Model that has a household.")
            return
        if not isinstance(self.household, Household):
            raise InputError(f"household must be a hetinc.lifecycle.Household, not {self.household!r:.60}.")
        require_known("solution method", self.method, ["egm", "vfi"])
        if self.agents is not None:
            require_size("agents", self.agents, MIN_AGENTS, MAX_ROWS // len(self.household.ages))
        if self.ages is _AGES_OF_HOUSEHOLD:
            object.__setattr__(self, "ages", self.household.ages)

    def _check_inputs(self) -> None:
        """Turn `inputs` into arrays, and refuse one that holds NaN or has a parameter's name."""
        object.__setattr__(self, "inputs", as_arrays(self.inputs, "inputs"))
        for name, value in self.inputs.items():
            # A parameter's `field` is its name without any brackets, such as `v` for `v[1985]`.
            if any(parameter.field == name for parameter in self.parameters):
                raise InputError(f"{name} is both a parameter and an input. Keep one of them.")
            if np.isnan(value).any():
                raise InputError(f"The input {name} has a NaN or an empty entry.")
