"""From a panel to GRID's statistics, with errors from a bootstrap of households."""

import inspect
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.messages import without_small_counts
from hetinc.models.income_process.data import default_variable
from hetinc.numerics.sizes import require_size
from hetinc.options import check_options
from hetinc.studies.dynamics.findings import Dynamics, curves_of, tables_of
from hetinc.studies.dynamics.horizons import supported_horizons
from hetinc.studies.dynamics.measures import ARC, MIN_CELL, Incomes, measure

MIN_BIN = 5
_ROWS_FOR_DUMMIES = 200  # in the typical row's year and age; with fewer, the means' noise blunts the peak


def income_dynamics(
    panel: Panel,
    *,
    variable: str | None = None,
    minimum: float = 0.0,
    horizons: Sequence[int] | None = None,
    groups: int = 10,
    age_effects: Literal["auto", "dummies", "quartic"] = "auto",
    mobility_zeros: bool = True,
    min_cell: int | None = None,
    replications: int = 100,
    seed: int = 0,
) -> Dynamics:
    """The spread, skewness and kurtosis of log and arc growth in income, and rank mobility, as in GRID.

    Args:
        panel: `id`, `year` and income, as a level or a log. It uses any `age` or `experience`, and `weight`.
        variable: what to describe; the default is the first of income, earnings and wage.
        minimum: the least income, as a level, from which growth starts. It may end at a third of that.
        horizons: in years. Each becomes the nearest that the waves allow. The default is 1 and 5, and also
            the nearest to those for any waves that they leave out, as when a survey turns biennial.
        groups: how many groups to make of the ranks of permanent income.
        age_effects: what to remove in each year. `"auto"` takes dummies, as GRID does, in a large panel.
        mobility_zeros: whether rank mobility keeps households with years of no income, as GRID does. If
            not, it ranks only those at the minimum or above in two years of three.
        min_cell: withhold each cell with fewer households, each quantile with fewer beyond it, and each
            standard deviation that one or two households dominate.
        replications: of the bootstrap; 0 gives no errors.
        seed: for the bootstrap.
    """
    if not isinstance(panel, Panel):
        raise InputError(f"income_dynamics takes a Panel, not a {type(panel).__name__}. Try read_panel.")
    options = {"variable": variable, "minimum": minimum, "horizons": horizons, "age_effects": age_effects}
    check_options(
        inspect.signature(income_dynamics), options | {"mobility_zeros": mobility_zeros, "seed": seed}
    )
    if min_cell is not None:
        require_size("min_cell", min_cell, 1, 10**9)
    require_size("groups", groups, 2, 100)
    require_size("replications", replications, 0, 100_000)
    shortest = 1 if horizons is None else min(horizons, default=0)
    if replications == 1 or not 0 <= minimum < np.inf or shortest < 1:
        raise InputError("Give no replications or two or more, a minimum from 0 up, and horizons from 1 up.")
    if "age" not in panel and "experience" in panel:
        panel = panel.assign(age="experience").changed(notes=["Experience stands for age."])
    panel, incomes, weight = _prepare(panel, variable, minimum, age_effects, mobility_zeros)
    spans, notes = supported_horizons(incomes, horizons)
    bins: dict[int, np.ndarray] = {}
    values = measure(incomes, weight, spans, groups, bins, describe=True)
    if "age" not in panel:
        values = values.drop(index=["age", f"{ARC}age"], level="by", errors="ignore")
    if not values["p90_p10"].loc["all"].max() > 1e-9:
        raise InputError("Incomes barely change once the effects of age and year are removed.")
    binned = values.index.get_level_values("by") == "density"
    thin = (values["count"] < np.where(binned, MIN_BIN, MIN_CELL)) | (
        values["households"] < (min_cell or MIN_BIN)
    )
    values = values[~thin]
    if "all" not in values.index.get_level_values("by"):
        raise InputError(f"No horizon has growth for {min_cell or MIN_BIN:,} households or more.")
    if min_cell is not None:
        values, withheld = _without_extremes(values, min_cell)
        notes.append(withheld)

    random, size, draws = np.random.default_rng(seed), len(weight), []
    for _ in tqdm(range(replications), desc="Bootstrap", disable=None, leave=False):
        copies = np.bincount(random.integers(size, size=size), minlength=size)
        draws.append(measure(incomes, weight * copies[:, None], spans, groups, bins))
    errors = pd.concat(draws).groupby(level=values.index.names).std() if draws else pd.DataFrame()
    tables = tables_of(values, errors.reindex_like(values).where(values.notna()))

    notes += ["A normal has a Kelley skewness of 0 and a Crow-Siddiqui kurtosis of 2.91."]
    notes += [f"In brackets: errors from {replications} draws of households."] * bool(replications)
    if left_out := int(np.sum(thin & ~binned)):
        notes.append(f"Groups left out for having too few observations or households: {left_out}.")
    if lacking := [title for title in ("growth by rank", "rank mobility") if title not in tables]:
        notes.append(f"Too few waves or households for {' or '.join(lacking)}.")
    notes = [*without_small_counts(panel.notes, min_cell), *notes]
    return Dynamics(tables, curves_of(tables), tuple(notes), without_small_counts(panel.warnings, min_cell))


def _without_extremes(values: pd.DataFrame, min_cell: int) -> tuple[pd.DataFrame, str]:
    """Blank the statistics that rest on the few households in a tail, and say how many those are."""
    unsafe = pd.DataFrame(
        {
            "sd": values["dominated"] == 1,
            "p90_p10": values["beyond_p10"] < min_cell,
            "kelley": values["beyond_p10"] < min_cell,
            "crow_siddiqui": values["beyond_p2"] < min_cell,
        }
    )
    note = (
        f"Withheld: cells with under {min_cell:,} households, and {unsafe.sum().sum():,} statistics that "
        "need a quantile with fewer beyond it, or that one or two households dominate."
    )
    return values.assign(**{name: values[name].mask(unsafe[name]) for name in unsafe}), note


def _prepare(
    panel: Panel, variable: str | None, minimum: float, age_effects: str, mobility_zeros: bool
) -> tuple[Panel, Incomes, np.ndarray]:
    variable = variable or default_variable(panel)
    panel.require(["id", variable], "Describing income dynamics")
    residual = f"log_{variable}" in panel.residual
    panel = panel.screened(f"log_{variable}") if residual else panel.screened_with_zeros(variable)
    if residual and minimum:
        raise InputError(f"A minimum applies to {variable} itself, but log_{variable} is now a residual.")
    level = np.exp(panel[f"log_{variable}"]) if residual else panel[variable]
    age = np.floor(panel["age"]) if "age" in panel else np.zeros(len(panel))
    if ageless := int(np.sum(np.isfinite(level) & np.isnan(age))):
        panel = panel.changed(warnings=[f"Rows left out for having no age: {ageless:,}."])
    used = np.isfinite(level + age)
    years = np.unique(panel["year"][used])
    if len(years) < 2:
        raise InputError(f"Growth needs {variable} in two years or more.")
    crowd = pd.Series(level[used]).groupby([panel["year"][used], age[used]]).transform("size").median()
    quartic = "age" in panel and (
        crowd < _ROWS_FOR_DUMMIES if age_effects == "auto" else age_effects == "quartic"
    )
    removed = "a quartic in age" if quartic else "the mean at each age" if "age" in panel else "the mean"
    notes = [f"Removed from the log of {variable}, in each year: {removed}."]
    if zeros := int(np.sum(used & (level <= 0))):
        notes.append(f"Values at or below zero, which have arc growth but no log growth: {zeros:,}.")
    if low := int(np.sum(used & (level > 0) & (level < minimum))):
        notes.append(
            f"Positive incomes below the minimum of {minimum:g}, from which no growth starts: {low:,}."
        )
    levels, ages, weight = (
        panel.wide(np.where(used, column, np.nan), years) for column in (level.clip(0), age, panel.weight)
    )
    window = max(3, int(np.median(np.diff(years))) + 1)
    return (
        panel.changed(notes=notes),
        Incomes(years, levels, ages, minimum, window, quartic, mobility_zeros),
        np.nan_to_num(weight),
    )
