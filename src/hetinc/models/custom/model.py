"""`Model`: one pure function, given the verbs of the published models."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from hetinc.data.panel import Panel
from hetinc.data.spacing import given_span
from hetinc.errors import InputError
from hetinc.estimation.estimate import fitter
from hetinc.estimation.parameters import Parameter, ParameterSpace
from hetinc.estimation.problem import Problem
from hetinc.estimation.recipes import recipe
from hetinc.estimation.result import Result
from hetinc.models.custom import profiles
from hetinc.models.custom.statistics import (
    Inputs,
    Profiles,
    Simulate,
    lives_of,
    of_data,
    statistics,
    with_simulation_noise,
)
from hetinc.models.synthetic import (
    MAX_ROWS,
    in_pattern_of,
    long_panel,
    overlapping_cohorts,
    survey_years,
    with_values,
)
from hetinc.numerics.sizes import require_size

_FIRST_STAGE = "Standard errors take the first stage as known. The bootstrap repeats it."
_SIMULATED_TOLERANCE = 1e-3  # interpolated policies leave small kinks in the objective
_compiled_lives = eqx.filter_jit(lives_of)


@dataclass(frozen=True, eq=False)
class Model:
    """A model of your own. Give it one pure JAX function, `moments` or `simulate`, of a dict of parameters.

    Attributes:
        match: the moments to match at each age: `"mean(x)"`, `"var(x)"` or `"cov(x, y)"`. A variable is a
            column, `dlog_X` for growth since the wave before, or `x[-1]` for a wave earlier.
        ages: the consecutive ages that the function covers. The data need not have them all.
        moments: takes the parameters and gives each of `match` by age. Waves are then a year apart.
        simulate: takes the parameters and a key, and gives columns as arrays of independent agents by ages.
        auxiliary: takes the profiles of `match`, real or simulated, and gives the statistics to compare in
            their place, by name. Profiles are NaN at ages that the data lack.
        first_stage: takes the panel and gives further entries of the parameters, such as an income profile.
    """

    parameters: Sequence[Parameter]
    _: KW_ONLY
    match: Sequence[str]
    ages: range
    moments: Callable[[PyTree], Profiles] | None = None
    simulate: Simulate | None = None
    auxiliary: Callable[[Profiles], Mapping[str, Array]] | None = None
    first_stage: Callable[[Panel], Mapping[str, ArrayLike]] | None = None
    name: str = "custom"

    def __post_init__(self) -> None:
        if callable(self.moments) == callable(self.simulate):
            raise InputError("A Model needs one function: either moments or simulate.")
        if not (isinstance(self.ages, range) and self.ages and self.ages.step == 1):
            raise InputError(f"ages must be a range of consecutive years, not {self.ages!r}.")
        if isinstance(self.match, str) or not self.match or len(set(self.match)) < len(self.match):
            raise InputError(f"match must be a list of different moments, not {self.match!r}.")
        if not all(isinstance(p, Parameter) for p in self.parameters):
            raise InputError("The parameters of a Model must be a list of hetinc.Parameter.")
        ParameterSpace(self.parameters)
        for moment in self.match:
            profiles.variables_of(moment)

    def problem(self, panel: Panel, **options: Any) -> Problem:
        """What `fit` solves, for `hetinc.check_model` and `hetinc.estimate`."""
        return problem(panel, model=self, **options)

    def fit(self, panel: Panel, **options: Any) -> Result:
        """Estimate the model, with the options that every model takes and diagonal weights by default."""
        return _fit(panel, model=self, **options)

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
        years, count = survey_years(1978, waves, spacing, households), len(self.ages)
        _, age = overlapping_cohorts(years, households, count, seed)
        lives = _lives(self, with_values(parameters, values), households, seed)
        columns = {n: np.take_along_axis(x, np.clip(age, 0, count - 1), axis=1) for n, x in lives.items()}
        return long_panel(years, {"age": self.ages[0] + age, **columns}, (age >= 0) & (age < count))


@recipe
def problem(panel: Panel, *, model: Model, seed: int = 0) -> Problem:
    """The problem of a `Model`. It stands apart from the class so that other processes can find it."""
    ages, match = model.ages, tuple(model.match)
    sample = _prepared(panel, model)
    span = 1 if model.simulate is None else int(np.gcd.reduce(np.diff(sample.years))) or 1
    for name in profiles.columns_in(sample, match):
        if name.startswith("dlog_") and (given := given_span(sample, name)) != span:
            raise InputError(f"{name} is growth over {given} years, but the model's is over {span}.")
    measured = profiles.measure(sample, match, ages, span)
    seen = measured.used.reshape(len(match), -1)
    if not seen.any(axis=1).all():
        raise InputError(
            f"At no age do enough households have what {match[np.argmin(seen.any(axis=1))]} needs. Growth "
            f"and lags need an id, and waves {span} year(s) apart."
        )
    inputs = Inputs(seen, np.asarray(seed), match, span, model.moments, model.simulate, model.auxiliary)
    data = of_data(measured, inputs, ages)
    inputs = replace(inputs, kept=data.used)
    known = {} if model.first_stage is None else model.first_stage(panel)
    space = ParameterSpace(model.parameters, {name: np.asarray(x, float) for name, x in known.items()})
    built = Problem(
        statistics,
        space,
        data,
        inputs,
        model=model.name,
        errors="classical" if model.simulate else None,  # simulated moments have kinks
        samples={"panel": sample},
        notes=[f"Measured by age: {', '.join(match)}.", *[_FIRST_STAGE] * bool(known)],
    )
    if model.simulate is None:
        return built
    return replace(
        built,
        covariance=partial(with_simulation_noise, data.covariance, inputs),
        tolerance=_SIMULATED_TOLERANCE,
        slow=True,
        resimulate=None if known else partial(_resimulate, model, sample, span),
        notes=[*built.notes, f"Errors include the noise of simulation. Waves are {span} year(s) apart."],
    )


_fit = fitter(problem)


def _prepared(panel: Panel, model: Model) -> Panel:
    panel.require(["age"], f"The model {model.name}")
    first, last = model.ages[0], model.ages[-1]
    if not ((panel["age"] >= first) & (panel["age"] < last + 1)).all():
        panel = panel.keep(f"{first} <= age < {last + 1}", "Outside the model's ages")
    columns = profiles.columns_in(panel, model.match)
    panel.require(columns, f"The model {model.name}")
    over_time = any(variable.reach for name in model.match for variable in profiles.variables_of(name))
    return panel.screened(*columns, over_time=over_time)


def _lives(model: Model, parameters: PyTree, households: int, seed: int) -> dict[str, Any]:
    """As many batches of the model's agents as it takes, none with the key of a fit."""
    if model.simulate is None:
        raise InputError(f"The model {model.name} gives only moments, so it cannot draw a panel.")
    require_size("households", households, 1, MAX_ROWS // len(model.ages))
    parameters = jax.tree.map(np.asarray, parameters)
    batches: list[Any] = []
    while sum(len(next(iter(batch.values()))) for batch in batches) < households:
        key = jax.random.fold_in(jax.random.key(seed), 2**31 + len(batches))
        batches.append(_compiled_lives(model.simulate, parameters, key, len(model.ages)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:households], *batches)


def _resimulate(model: Model, panel: Panel, span: int, parameters: PyTree, seed: int) -> tuple[Panel, None]:
    lives = _lives(model, parameters, panel.households, seed)
    cells = panel.household, panel["age"].astype(int) - model.ages[0]
    columns = {
        name: np.asarray(profiles.simulated(lives, name, span))[cells]
        for name in profiles.columns_in(panel, model.match)
    }
    return in_pattern_of(panel, columns), None
