"""Panels drawn from a model of your own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.lifecycle import solve
from hetinc.models.custom.data import columns_in
from hetinc.models.custom.description import ModelDefinition
from hetinc.models.custom.names import parsed
from hetinc.models.custom.profiles import column_of
from hetinc.models.custom.statistics import at_ages, lives_of
from hetinc.models.synthetic import MAX_ROWS, in_pattern_of, long_panel, overlapping_cohorts, survey_years
from hetinc.numerics.sizes import require_size

_compiled_lives = eqx.filter_jit(lives_of)
_FIRST_YEAR = 1978


class Lives(NamedTuple):
    """Whole lives, and each one's probability of `survival` to each age."""

    columns: dict[str, Float[np.ndarray, "ages agents"]]
    survival: Float[np.ndarray, "ages agents"]


def simulate_panel(
    model: ModelDefinition, parameters: PyTree, households: int, seed: int, waves: int, spacing: int
) -> Panel:
    """Overlapping cohorts, whose members leave the panel when they die."""
    years = survey_years(_FIRST_YEAR, waves, spacing, households)
    count = len(model.ages)
    _, period = overlapping_cohorts(years, households, count, seed)
    lives = _lives(model, parameters, households, seed)
    cells = np.clip(period, 0, count - 1), np.arange(households)[:, None]
    frailty = np.random.default_rng([seed, 1]).random((households, 1))
    seen = (period >= 0) & (period < count) & (frailty < lives.survival[cells])
    columns = {name: x[cells] for name, x in lives.columns.items()}
    return long_panel(years, {"age": model.ages[0] + period, **columns}, seen)


def resimulate(
    model: ModelDefinition, panel: Panel, names: Sequence[str], span: int, parameters: PyTree, seed: int
) -> tuple[Panel, None]:
    """The panel's rows with the model's outcomes, for the parametric bootstrap."""
    lives = _lives(model, parameters, panel.households, seed)
    if np.ptp(lives.survival, axis=1).any():
        raise InputError("There is no parametric bootstrap where survival depends on a household's state.")
    cells = panel["age"].astype(int) - model.ages[0], panel.household
    columns = {}
    for name in columns_in(panel, names):
        values, exists = column_of(lives.columns, name, span)
        columns[name] = np.where(True if exists is None else exists, values, np.nan)[cells]
    drawn = in_pattern_of(panel, columns)

    # Where a condition fails in the data, an empty cell is no nonresponse: the model decides who has a value.
    # A condition such as a type says nothing of why a cell is empty, so only those of zeros and ones count.
    conditions = {given.column for name in names for given in parsed(name).given if given.equals is None}
    failed = np.any([panel[name] == 0 for name in conditions], axis=0)
    return drawn.changed({name: np.where(failed, x, drawn[name]) for name, x in columns.items()}), None


def _lives(model: ModelDefinition, parameters: PyTree, households: int, seed: int) -> Lives:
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
        return Lives(jax.tree.map(np.asarray, agents.columns), np.asarray(agents.factors[0]) * households)

    assert model.simulate is not None
    batches: list[Any] = []
    while sum(len(next(iter(batch.values()))) for batch in batches) < households:
        batches.append(_compiled_lives(model.simulate, parameters, _key(seed, len(batches)), len(model.ages)))
    columns = jax.tree.map(lambda *parts: np.concatenate(parts)[:households].T, *batches)
    return Lives(columns, np.ones((len(model.ages), households)))


def _key(seed: int, batch: int) -> PRNGKeyArray:
    """It is never the key of a fit."""
    return jax.random.fold_in(jax.random.key(seed), 2**31 + batch)
