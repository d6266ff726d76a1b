"""What every model's `simulate_panel` shares."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, PyTree

from hetinc.data.panel import Panel
from hetinc.data.roles import ROLES
from hetinc.data.spacing import MAX_SPAN
from hetinc.errors import InputError, require_known
from hetinc.estimation.problems.parameters import with_fields
from hetinc.numerics.sizes import require_size
from hetinc.runtime.memory import require_memory
from hetinc.runtime.plain import fields_of

MAX_ROWS = 200_000_000
_BYTES_A_ROW = 120


def with_values(
    parameters: PyTree, values: Mapping[str, float] | None, calendar: Sequence[int] | np.ndarray = ()
) -> PyTree:
    """Set fields by name; `v[1985]` sets one year of a field that runs over `calendar`."""
    fields = fields_of(parameters)
    declared = getattr(parameters, "__dataclass_fields__", {})
    static = [name for name, field in declared.items() if field.metadata.get("static")]
    for name, value in sorted((values or {}).items(), key=lambda item: "[" in item[0]):
        if match := re.fullmatch(r"(\w+)\[(\d+)\]", name):
            require_known("parameter", match[1], fields)
            require_known(f"year of {match[1]}", match[2], map(str, calendar))
            name, value = match[1], np.where(np.equal(calendar, int(match[2])), value, fields[match[1]])  # type: ignore
        require_known("parameter", name, fields)
        if name in static:
            raise InputError(f"{name} sets the form of the model, so give it in Parameters, not as a value.")
        try:
            fields[name] = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a number, not {value!r}.") from None
        if not np.isfinite(fields[name]).all():
            raise InputError(f"{name} must be a finite number, not {value}.")
    return with_fields(parameters, fields)


def with_preset(parameters: PyTree, preset: str | None, published: Mapping[str, float]) -> PyTree:
    """Set a preset's `published` values. It fills fields left at their defaults, and overrules no others."""
    given = fields_of(parameters)
    defaults = fields_of(type(parameters)())
    for name, value in published.items():
        if not (np.array_equal(given[name], defaults[name]) or np.array_equal(given[name], value)):
            raise InputError(
                f"Both the parameters and the preset {preset} set {name}. Give one of them, or change the "
                f"preset with values={{{name!r}: ...}}."
            )
    return with_values(parameters, published)


def root(variance: ArrayLike) -> Array:
    """A standard deviation whose slope stays finite at zero."""
    positive = jnp.greater(variance, 0)
    return jnp.sqrt(jnp.where(positive, variance, 1.0)) * positive


def require_variances(parameters: PyTree, names: Sequence[str]) -> None:
    for name in names:
        if np.min(value := getattr(parameters, name)) < 0:
            raise InputError(f"{name} is a variance, so it cannot be {np.min(value):g}.")


def require_values(parameters: PyTree) -> None:
    """Refuse parameters with a NaN, which is how a fit marks those that its method does not estimate."""
    if lacking := [name for name, value in fields_of(parameters).items() if np.isnan(value).any()]:
        raise InputError(
            f"These parameters have no value, as when a fit did not estimate them: {', '.join(lacking)}. "
            "Set them with the option values."
        )


def survey_years(first: int, waves: int, spacing: int, households: int) -> np.ndarray:
    """The years of a planned survey, once its size is known to be within the limits."""
    require_size("waves", waves, 1, 100)
    require_size("spacing", spacing, 1, MAX_SPAN)
    require_size("households", households, 1, MAX_ROWS // (waves * spacing))
    require_memory(
        _BYTES_A_ROW * households * waves * spacing, "Simulating them", "Ask for fewer households."
    )
    return first + spacing * np.arange(waves)


def overlapping_cohorts(
    years: np.ndarray, households: int, ages: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each household's first year at work, such that every wave has all ages, and its age in each wave."""
    entry = np.random.default_rng(seed).integers(years[0] - ages + 1, years[-1] + 1, households)
    return entry, years - entry[:, None]


def long_panel(years: ArrayLike, columns: Mapping[str, ArrayLike], seen: ArrayLike = True) -> Panel:
    """A panel from matrices of households by years, keeping the cells that are `seen`."""
    shape = np.broadcast_shapes(*map(np.shape, columns.values()))
    everything = {"id": np.arange(1, shape[0] + 1)[:, None], "year": years, **columns}
    kept = np.broadcast_to(seen, shape)
    frame = {name: np.broadcast_to(values, shape)[kept] for name, values in everything.items()}
    return Panel(pd.DataFrame(frame, copy=False))


def in_pattern_of(panel: Panel, columns: Mapping[str, Any]) -> Panel:
    """The panel's rows with its outcomes replaced by `columns`, which are empty where the panel's are."""
    frame = panel.frame
    outcomes = [name for name in ROLES[ROLES.index("wage") :] if name in frame]
    masked = {name: np.where(np.isfinite(panel[name]), values, np.nan) for name, values in columns.items()}
    return Panel(frame.drop(columns=outcomes).assign(**masked))
