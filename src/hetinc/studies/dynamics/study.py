"""From a panel to GRID's statistics: preparing the incomes, leaving out thin cells, and the bootstrap.

`measure_cells` gives the statistics of each *cell*, which is one group of observations at one horizon. In a
table of them, the level `by` of the index says what the cell is, such as `"all"`, `"age"` or a bin of the
`"density"`.
"""

import inspect
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from hetinc.data.panel import Panel
from hetinc.data.variables import default_variable
from hetinc.errors import InputError
from hetinc.messages import Count, Message, without_small_counts
from hetinc.options import check_options, require_size
from hetinc.studies.dynamics.findings import Dynamics, curves_of, tables_of
from hetinc.studies.dynamics.horizons import supported_horizons
from hetinc.studies.dynamics.incomes import Incomes, Matrix
from hetinc.studies.dynamics.measures import (
    ARC,
    MIN_OBSERVATIONS,
    BinEdges,
    Cell,
    Cells,
    Resample,
    measure_cells,
)

_MIN_OBSERVATIONS_IN_BIN = 5
_MIN_HOUSEHOLDS = 5  # in any cell, unless `min_cell` sets another number
_WINDOW_YEARS = 3  # over which GRID averages income for permanent income
# Age effects are dummies by default only if the typical row shares its year and age with this many. With
# fewer, the noise in the means flattens the peak of the distribution of growth.
_ROWS_FOR_DUMMIES = 200

_EXPERIENCE_FOR_AGE = Message("experience-stands-for-age", "Experience stands for age.")
_NORMAL_BENCHMARK = Message(
    "normal-benchmark", "A normal has a Kelley skewness of 0 and a Crow-Siddiqui kurtosis of 2.91."
)


class _Sample(NamedTuple):
    """A prepared panel with its notes and warnings, and its incomes and weights by year and household."""

    panel: Panel
    incomes: Incomes
    weight: Matrix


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
    """Describe the distribution of income growth, and mobility between ranks, without fitting a model.

    The statistics are those of the Global Repository of Income Dynamics (GRID). Let e be log income less
    each year's age effects, Y income over its mean at that age and year, and h the horizon in years::

        log growth = e[t + h] - e[t]
        arc growth = 2 (Y[t + h] - Y[t]) / (Y[t + h] + Y[t])

    Arc growth lies between -2 and 2, and so can count moves into and out of work. Each kind of growth is
    described by its standard deviation (`sd`) and by three statistics of its percentiles::

        p90_p10       = P90 - P10                              (dispersion)
        kelley        = (P90 + P10 - 2 P50) / (P90 - P10)      (skewness; 0 for a normal)
        crow_siddiqui = (P97.5 - P2.5) / (P75 - P25)           (kurtosis; 2.91 for a normal)

    Standard errors come from a bootstrap of households, which repeats the age effects and the ranks.

    Args:
        panel: `id`, `year` and income, as a level or a log. It uses any `age` or `experience`, and `weight`.
        variable: what to describe. The default is the first of income, earnings and wage that the panel has.
        minimum: the least income, as a level, from which log growth starts. It may end at a third of that.
        horizons: the values of h. Each becomes the nearest that the waves allow. The default is 1 and 5, and
            also the nearest to those for any waves that they leave out, as when a survey turns biennial.
        groups: the number of equal groups of ranks of permanent income, which is a three-year mean.
        age_effects: what to remove from log income in each year: `"dummies"` for age, as GRID does, or a
            `"quartic"` in age. `"auto"` takes dummies if the typical row's age and year have 200 rows.
        mobility_zeros: whether rank mobility keeps households with years of no income, as GRID does. If
            not, it ranks only those at the minimum or above in two years of three.
        min_cell: for confidential data. It withholds each cell with fewer households, each percentile with
            fewer beyond it, and each standard deviation that one or two households dominate.
        replications: the number of bootstrap samples. 0 gives no standard errors.
        seed: the seed of the bootstrap.

    Returns:
        An object that prints its main `tables`, draws its `curves` with `plot(title)`, and writes them all
        with `report(folder)`. The tables are `"growth"` and `"arc growth"`, each also `"by year"`,
        `"by age"` and `"by rank"` (as in `"growth by rank"`); `"density of growth"`; `"rank mobility"`; and
        `"rank-rank slope"`. Groups with under 50 observations are left out.

    Example:
        >>> panel = hetinc.bpp.simulate_panel(households=1_500, waves=8)
        >>> growth = hetinc.income_dynamics(panel, replications=0).tables["growth"]
        >>> growth.index.tolist(), round(float(growth.loc[1, "crow_siddiqui"]))
        ([1, 5], 3)
    """
    if not isinstance(panel, Panel):
        raise InputError(f"income_dynamics takes a Panel, not a {type(panel).__name__}. Try read_panel.")
    typed_options = {
        "variable": variable,
        "minimum": minimum,
        "horizons": horizons,
        "age_effects": age_effects,
        "mobility_zeros": mobility_zeros,
        "seed": seed,
    }
    check_options(inspect.signature(income_dynamics), typed_options)
    if min_cell is not None:
        require_size("min_cell", min_cell, 1, 10**9)
    require_size("groups", groups, 2, 100)
    require_size("replications", replications, 0, 100_000)
    shortest = 1 if horizons is None else min(horizons, default=0)
    if replications == 1 or not 0 <= minimum < np.inf or shortest < 1:
        raise InputError("Give no replications or two or more, a minimum from 0 up, and horizons from 1 up.")

    sample = _prepare(panel, variable, minimum, age_effects, mobility_zeros)
    horizons, notes = supported_horizons(sample.incomes, horizons)
    cells, bin_edges = measure_cells(sample.incomes, sample.weight, horizons, groups)
    values = _as_table([cells]).sort_index()
    if "age" not in sample.panel:
        values = values.drop(index=["age", f"{ARC}age"], level="by", errors="ignore")
    if not values["p90_p10"].loc["all"].max() > 1e-9:
        raise InputError("Incomes barely change once the effects of age and year are removed.")
    values, thin_groups = _without_thin_cells(values, min_cell or _MIN_HOUSEHOLDS)
    if min_cell is not None:
        values, withheld_note = _without_disclosive_statistics(values, min_cell)
        notes.append(withheld_note)

    std_errors = _bootstrap_std_errors(sample, horizons, groups, bin_edges, replications, seed)
    tables = tables_of(values, std_errors.reindex_like(values).where(values.notna()))
    notes += _notes_on_tables(tables, replications, thin_groups)
    return Dynamics(
        tables=tables,
        curves=curves_of(tables),
        notes=(*without_small_counts(sample.panel.notes, min_cell), *notes),
        warnings=without_small_counts(sample.panel.warnings, min_cell),
    )


def _prepare(
    panel: Panel, variable: str | None, minimum: float, age_effects: str, mobility_zeros: bool
) -> _Sample:
    """Check the panel's incomes for mistakes, choose the age effects, and lay the rows out as matrices."""
    if "age" not in panel and "experience" in panel:
        panel = panel.assign(age="experience").changed(notes=[_EXPERIENCE_FOR_AGE])
    variable = variable or default_variable(panel)
    panel.require(["id", variable], "Describing income dynamics")
    if f"log_{variable}" in panel.residual:  # the user has run a first stage of their own
        panel = panel.screened(f"log_{variable}")
        if minimum:
            raise InputError(f"A minimum applies to {variable} itself, but log_{variable} is now a residual.")
        level = np.exp(panel[f"log_{variable}"])
    else:
        panel = panel.screened_with_zeros(variable)
        level = panel[variable]

    age = np.floor(panel["age"]) if "age" in panel else np.zeros(len(panel))
    ageless = int(np.sum(np.isfinite(level) & np.isnan(age)))
    if ageless:
        warning = Message(
            "rows-without-age", "Rows left out for having no age: {rows:,}.", rows=Count(ageless)
        )
        panel = panel.changed(warnings=[warning])
    used = np.isfinite(level + age)
    years = np.unique(panel["year"][used])
    if len(years) < 2:
        raise InputError(f"Growth needs {variable} in two years or more.")

    if "age" not in panel:
        quartic = False
    elif age_effects == "auto":
        rows_in_cell = pd.Series(level[used]).groupby([panel["year"][used], age[used]]).transform("size")
        quartic = bool(rows_in_cell.median() < _ROWS_FOR_DUMMIES)
    else:
        quartic = age_effects == "quartic"
    notes = [
        _note_on_age_effects(variable, "age" in panel, quartic),
        *_notes_on_low_incomes(level[used], minimum),
    ]

    def as_matrix(column: np.ndarray) -> Matrix:
        return np.ascontiguousarray(panel.wide(np.where(used, column, np.nan), years).T)

    usual_gap = int(np.median(np.diff(years)))
    weight = np.nan_to_num(as_matrix(panel.weight))
    incomes = Incomes.of(
        years,
        as_matrix(level.clip(0)),
        as_matrix(age),
        weight,
        minimum=minimum,
        window=max(_WINDOW_YEARS, usual_gap + 1),  # long enough for two waves
        quartic=quartic,
        mobility_zeros=mobility_zeros,
    )
    return _Sample(panel.changed(notes=notes), incomes, weight)


def _note_on_age_effects(variable: str, has_age: bool, quartic: bool) -> Message:
    """Say what is removed from log income before growth is taken."""
    if quartic:
        removed = "a quartic in age"
    elif has_age:
        removed = "the mean at each age"
    else:
        removed = "the mean"
    return Message(
        "dynamics-age-effects",
        "Removed from the log of {variable}, in each year: {removed}.",
        variable=variable,
        removed=removed,
    )


def _notes_on_low_incomes(level: np.ndarray, minimum: float) -> list[Message]:
    """Count the incomes from which no log growth starts: those not positive, and those under the minimum."""
    notes = []
    not_positive = int(np.sum(level <= 0))
    if not_positive:
        notes.append(
            Message(
                "zeros-have-only-arc-growth",
                "Values at or below zero, which have arc growth but no log growth: {values:,}.",
                values=Count(not_positive),
            )
        )
    below_minimum = int(np.sum((level > 0) & (level < minimum)))
    if below_minimum:
        notes.append(
            Message(
                "incomes-below-minimum",
                "Positive incomes below the minimum of {minimum:g}, from which no log growth starts: "
                "{values:,}.",
                minimum=minimum,
                values=Count(below_minimum),
            )
        )
    return notes


def _without_thin_cells(values: pd.DataFrame, min_households: int) -> tuple[pd.DataFrame, int]:
    """Drop the cells that have too few observations or households.

    Returns:
        The other cells, and the number that were dropped, not counting bins of the density.
    """
    is_bin = values.index.get_level_values("by") == "density"
    min_observations = np.where(is_bin, _MIN_OBSERVATIONS_IN_BIN, MIN_OBSERVATIONS)
    thin = (values["count"] < min_observations) | (values["households"] < min_households)
    kept = values[~thin]
    if "all" not in kept.index.get_level_values("by"):
        raise InputError(f"No horizon has growth for {min_households:,} households or more.")
    return kept, int(np.sum(thin & ~is_bin))


def _without_disclosive_statistics(values: pd.DataFrame, min_cell: int) -> tuple[pd.DataFrame, Message]:
    """Blank each statistic that rests on the few households in a tail, and note how many are blanked.

    `beyond_p10` counts the households in the thinner of the tails beyond P10 and P90, and `beyond_p2_5` does
    so for P2.5 and P97.5. `dominated` is 1 if one or two households account for most of the variance.
    """
    disclosive = pd.DataFrame(
        {
            "sd": values["dominated"] == 1,
            "p90_p10": values["beyond_p10"] < min_cell,
            "kelley": values["beyond_p10"] < min_cell,
            "crow_siddiqui": values["beyond_p2_5"] < min_cell,
        }
    )
    note = Message(
        "dynamics-statistics-withheld",
        "Withheld: cells with under {min_cell:,} households, and {statistics:,} statistics that need a "
        "quantile with fewer beyond it, or that one or two households dominate.",
        min_cell=min_cell,
        statistics=disclosive.sum().sum(),
    )
    blanked = {name: values[name].mask(disclosive[name]) for name in disclosive}
    return values.assign(**blanked), note


def _bootstrap_std_errors(
    sample: _Sample,
    horizons: list[int],
    groups: int,
    bin_edges: dict[int, BinEdges],
    replications: int,
    seed: int,
) -> pd.DataFrame:
    """The standard deviation of each cell's statistics over resamples of households. It is empty for none.

    A household that is drawn k times gets k times its weight, and one that is not drawn is left out.
    """
    if not replications:
        return pd.DataFrame()
    random = np.random.default_rng(seed)
    households = sample.weight.shape[1]
    draws = []
    for _ in tqdm(range(replications), desc="Bootstrap", disable=None, leave=False):
        times_drawn = np.bincount(random.integers(households, size=households), minlength=households)
        resample = Resample(times_drawn, bin_edges)
        draws.append(measure_cells(sample.incomes, sample.weight, horizons, groups, resample).cells)
    return _as_table(draws).groupby(level=Cell._fields).std()


def _as_table(samples: list[Cells]) -> pd.DataFrame:
    """A row for each cell of each sample, indexed by the cell."""
    index = pd.MultiIndex.from_tuples([cell for cells in samples for cell in cells], names=Cell._fields)
    return pd.DataFrame([row for cells in samples for row in cells.values()], index)


def _notes_on_tables(tables: dict[str, pd.DataFrame], replications: int, thin_groups: int) -> list[Message]:
    """Say how to read the tables, and which groups and tables are missing from them."""
    notes = [_NORMAL_BENCHMARK]
    if replications:
        notes.append(
            Message(
                "dynamics-bootstrap-errors",
                "In brackets: standard errors from {replications} draws of households.",
                replications=replications,
            )
        )
    if thin_groups:
        notes.append(
            Message(
                "thin-groups-left-out",
                "Groups left out for having too few observations or households: {groups}.",
                groups=Count(thin_groups),
            )
        )
    lacking = [title for title in ("growth by rank", "rank mobility") if title not in tables]
    if lacking:
        notes.append(
            Message(
                "no-tables-by-rank", "Too few waves or households for these tables: {tables}.", tables=lacking
            )
        )
    return notes
