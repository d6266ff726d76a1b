"""Panels drawn from a `Model`, for `Model.simulate_panel` and for the parametric bootstrap."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.lifecycle import solve
from hetinc.models.custom.data import required_columns
from hetinc.models.custom.description import ModelDefinition
from hetinc.models.custom.names import parse_moment
from hetinc.models.custom.profiles import column_of
from hetinc.models.custom.statistics import at_ages, checked_simulation
from hetinc.models.synthetic import MAX_ROWS, in_pattern_of, long_panel, overlapping_cohorts, survey_years
from hetinc.numerics.sizes import require_size
from hetinc.runtime.programs import program

_compiled_simulation = program(checked_simulation)
_FIRST_YEAR = 1978


class SimulatedLives(NamedTuple):
    """Simulated households at every age of the model, as if none died.

    Attributes:
        columns: the model's variables by name.
        survival: each household's probability of being alive at each age.
    """

    columns: dict[str, Float[np.ndarray, "ages agents"]]
    survival: Float[np.ndarray, "ages agents"]


def simulate_panel(
    model: ModelDefinition, parameters: PyTree, households: int, seed: int, waves: int, spacing: int
) -> Panel:
    """Draw overlapping cohorts, whose members leave when they die. See `Model.simulate_panel`."""
    years = survey_years(_FIRST_YEAR, waves, spacing, households)
    n_ages = len(model.ages)
    # Years of entry are drawn uniformly. `period` is the years since entry, as households by waves.
    _, period = overlapping_cohorts(years, households, n_ages, seed)
    lives = _simulate_lives(model, parameters, households, seed)
    cells = np.clip(period, 0, n_ages - 1), np.arange(households)[:, None]
    # A household lives while its survival probability is above its one uniform draw.
    death_draw = np.random.default_rng([seed, 1]).random((households, 1))
    seen = (period >= 0) & (period < n_ages) & (death_draw < lives.survival[cells])
    columns = {name: x[cells] for name, x in lives.columns.items()}
    return long_panel(years, {"age": model.ages[0] + period, **columns}, seen)


def resimulate(
    model: ModelDefinition, panel: Panel, names: Sequence[str], span: int, parameters: PyTree, seed: int
) -> tuple[Panel, None]:
    """Replace the panel's outcomes by simulated ones, for the parametric bootstrap.

    Args:
        panel: the sample, whose households, ages and missing values are kept.
        names: the moments whose columns are needed.
        span: the years between two waves.

    Returns:
        The new panel, and None in place of the second survey that some models have.
    """
    lives = _simulate_lives(model, parameters, panel.households, seed)
    if np.ptp(lives.survival, axis=1).any():
        raise InputError("There is no parametric bootstrap where survival depends on a household's state.")
    cells = panel["age"].astype(int) - model.ages[0], panel.household
    columns = {}
    for name in required_columns(panel, names):
        # `exists` is 0 where the variable is undefined, as the log of zero is, or None if it never is.
        values, exists = column_of(lives.columns, name, span)
        columns[name] = np.where(True if exists is None else exists, values, np.nan)[cells]
    # This keeps the panel's rows, and blanks a simulated value wherever the real one is missing.
    drawn = in_pattern_of(panel, columns)

    # Where a condition fails in the data, an empty cell is no nonresponse: the model decides who has a value.
    # A condition such as a type says nothing of why a cell is empty, so only those of zeros and ones count.
    conditions = {
        given.column for name in names for given in parse_moment(name).given if given.equals is None
    }
    failed = np.any([panel[name] == 0 for name in conditions], axis=0)
    return drawn.changed({name: np.where(failed, x, drawn[name]) for name, x in columns.items()}), None


def _simulate_lives(model: ModelDefinition, parameters: PyTree, households: int, seed: int) -> SimulatedLives:
    """Simulate this many whole lives, from the model's household or its function `simulate`."""
    if model.moments is not None:
        raise InputError(f"The model {model.name} gives only moments, so it cannot draw a panel.")
    require_size("households", households, 1, MAX_ROWS // len(model.ages))
    parameters = jax.tree.map(np.asarray, parameters)
    if model.household is not None:
        solution = solve(model.household, parameters, method=model.method)
        agents = jax.device_get(solution.simulate(_key(seed, 0), households))
        if not all(np.isfinite(agents[name]).all() for name in ("consumption", "savings")):
            raise InputError(" ".join(["The household cannot be simulated.", *solution.warnings()]))
        agents = at_ages(agents, model.household, model.ages)
        # An agent's weight, `factors[0]`, is its probability of being alive over the number of agents.
        return SimulatedLives(
            jax.tree.map(np.asarray, agents.columns), np.asarray(agents.factors[0]) * households
        )

    assert model.simulate is not None
    # The user's function sets its own number of agents, so call it until there are enough.
    batches: list[Mapping[str, Array]] = []
    while sum(len(next(iter(batch.values()))) for batch in batches) < households:
        batches.append(
            _compiled_simulation(model.simulate, parameters, _key(seed, len(batches)), len(model.ages))
        )
    columns = jax.tree.map(lambda *parts: np.concatenate(parts)[:households].T, *batches)
    return SimulatedLives(columns, np.ones((len(model.ages), households)))


def _key(seed: int, batch: int) -> PRNGKeyArray:
    """The random key of one batch. It differs from a fit's, so a panel never repeats the fit's agents."""
    return jax.random.fold_in(jax.random.key(seed), 2**31 + batch)
