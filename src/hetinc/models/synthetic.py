"""What every model's `simulate_panel` shares: setting parameters, planning a survey and making the `Panel`.

The simulation itself is in each model's own folder.
"""

import re
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Int, PyTree

from hetinc.data.panel import Panel
from hetinc.data.roles import KEYS, ROLES
from hetinc.data.spacing import MAX_SPAN
from hetinc.errors import InputError, require_known
from hetinc.estimation.problems.parameters import with_fields
from hetinc.numerics.sizes import require_size
from hetinc.runtime.memory import require_memory
from hetinc.runtime.plain import fields_of

MAX_ROWS = 200_000_000
_MAX_WAVES = 100
_BYTES_A_ROW = 120  # roughly the memory that simulating one household for one year takes
_FIELD_AND_YEAR = re.compile(r"(\w+)\[(\d+)\]")  # as in v[1985]


def with_values(
    parameters: PyTree, values: Mapping[str, float] | None, calendar: Sequence[int] | np.ndarray = ()
) -> PyTree:
    """Return a model's parameters with a user's values in the place of some, once those are checked.

    Args:
        parameters: the model's `Parameters`, or a dict.
        values: new values by name. `v` sets a whole field, and `v[1985]` sets one year of it.
        calendar: the years over which such a field runs.

    Raises:
        InputError: if a name or a year is unknown, a value is not a finite number, or the field is static,
            which means that it sets the form of the model.
    """
    fields = fields_of(parameters)
    declared = getattr(parameters, "__dataclass_fields__", {})
    static = [name for name, field in declared.items() if field.metadata.get("static")]
    values = values or {}
    # Whole fields come first, so that they do not overwrite single years.
    for name in sorted(values, key=lambda name: "[" in name):
        value: float | np.ndarray = values[name]
        field_and_year = _FIELD_AND_YEAR.fullmatch(name)
        if field_and_year:
            name, year = field_and_year.groups()
            require_known("parameter", name, fields)
            require_known(f"year of {name}", year, map(str, calendar))
            value = np.where(np.equal(calendar, int(year)), value, fields[name])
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
    """Return a model's parameters with a preset's published values in the fields left at their defaults.

    Args:
        parameters: the user's `Parameters`.
        preset: the preset's name, for the error's message.
        published: the preset's value for each field that it sets.

    Raises:
        InputError: if the user has set one of those fields to another value. A preset never overrules that.
    """
    given = fields_of(parameters)
    defaults = fields_of(type(parameters)())
    for name, value in published.items():
        if not (np.array_equal(given[name], defaults[name]) or np.array_equal(given[name], value)):
            raise InputError(
                f"Both the parameters and the preset {preset} set {name}. Give one of them, or change the "
                f"preset with values={{{name!r}: ...}}."
            )
    return with_values(parameters, published)


def sd_from_variance(variance: ArrayLike) -> Array:
    """Return the standard deviation for a variance, with a derivative of zero where the variance is zero.

    A plain square root has an infinite derivative there, which would turn a whole gradient into NaN.
    """
    positive = jnp.greater(variance, 0)
    return jnp.sqrt(jnp.where(positive, variance, 1.0)) * positive


def require_variances(parameters: PyTree, names: Sequence[str]) -> None:
    """Raise an `InputError` if any of these fields, which are variances, has a negative entry."""
    for name in names:
        lowest = np.min(getattr(parameters, name))
        if lowest < 0:
            raise InputError(f"{name} is a variance, so it cannot be {lowest:g}.")


def require_values(parameters: PyTree) -> None:
    """Refuse parameters with a NaN, which is how a fit marks those that its method does not estimate."""
    lacking = [name for name, value in fields_of(parameters).items() if np.isnan(value).any()]
    if lacking:
        raise InputError(
            f"These parameters have no value, as when a fit did not estimate them: {', '.join(lacking)}. "
            "Set them with the option values."
        )


def survey_years(first: int, waves: int, spacing: int, households: int) -> Int[np.ndarray, " waves"]:
    """Return the years of a simulated survey, after checking that its size is within the limits.

    Args:
        first: the year of the first wave.
        waves: the number of interviews.
        spacing: the years from one wave to the next.
        households: how many will be simulated, which matters only for the check.

    Raises:
        InputError: if a size is out of range, or the simulation would not fit in memory.
    """
    require_size("waves", waves, 1, _MAX_WAVES)
    require_size("spacing", spacing, 1, MAX_SPAN)
    require_size("households", households, 1, MAX_ROWS // (waves * spacing))
    bytes_needed = _BYTES_A_ROW * households * waves * spacing
    require_memory(bytes_needed, "Simulating them", "Ask for fewer households.")
    return first + spacing * np.arange(waves)


def overlapping_cohorts(
    years: np.ndarray, households: int, ages: int, seed: int
) -> tuple[Int[np.ndarray, " households"], Int[np.ndarray, "households waves"]]:
    """Draw households' years of entry into work uniformly, over a range that gives every wave all ages.

    Args:
        years: the survey's years, in order.
        households: how many to draw.
        ages: the number of years in a working life.
        seed: for the draws.

    Returns:
        Each household's first year at work, and its years since then in each wave. It is of working age only
        where those are from 0 to `ages - 1`.
    """
    earliest_entry = years[0] - ages + 1
    entry = np.random.default_rng(seed).integers(earliest_entry, years[-1] + 1, households)
    return entry, years - entry[:, None]


def long_panel(years: ArrayLike, columns: Mapping[str, ArrayLike], seen: ArrayLike = True) -> Panel:
    """Turn simulated matrices of households by years into a `Panel`, whose ids run from 1.

    Args:
        years: the year of each column of the matrices.
        columns: for each of the panel's columns, an array that broadcasts to (households, years).
        seen: whether each household is observed in each year. Only those cells become rows.
    """
    shape = np.broadcast_shapes(*map(np.shape, columns.values()))
    ids = np.arange(1, shape[0] + 1)[:, None]
    matrices = {"id": ids, "year": years, **columns}
    observed = np.broadcast_to(seen, shape)
    frame = {name: np.broadcast_to(values, shape)[observed] for name, values in matrices.items()}
    return Panel(pd.DataFrame(frame, copy=False))


def in_pattern_of(panel: Panel, columns: Mapping[str, ArrayLike]) -> Panel:
    """Return a panel with the rows and the missing values of a real one, but with simulated outcomes.

    The parametric bootstrap uses it. Ids, years, ages, weights and columns that have no role stay as they
    are. All the real outcomes, such as wages, income and wealth, are dropped.

    Args:
        panel: the real data.
        columns: simulated outcomes, with a value for each row. Each is NaN where the real one is missing.
    """
    frame = panel.frame
    # `ROLES` are the columns that hetinc knows by name. `KEYS` are id, year, age, experience and weight.
    outcomes = [name for name in ROLES if name not in KEYS and name in frame]
    masked = {name: np.where(np.isfinite(panel[name]), values, np.nan) for name, values in columns.items()}
    return Panel(frame.drop(columns=outcomes).assign(**masked))
