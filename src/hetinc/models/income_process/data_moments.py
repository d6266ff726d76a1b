"""The autocovariances of income as a table, measured from a panel or labelled elsewhere."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.data.spacing import given_span, growth_spans, span_by_row
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.moments.external_labels import (
    about_correlations,
    first_present,
    relabelled,
    whole_numbers,
)
from hetinc.estimation.moments.tables import MomentTable
from hetinc.models.income_process.data import Autocovariances, default_variable, is_given_as_growth
from hetinc.models.income_process.model import Layout
from hetinc.models.income_process.presets import published
from hetinc.numerics.sizes import require_size

YEARS_TO_SETTLE = 40
_MAX_AGES, _MAX_LAG = 200, 25
_FIRST_CALENDAR_YEAR = 1000
_RETIREMENT_AGE = 65
_GROWTH_BY_YEAR = (
    "The table is by calendar year, not by age, so everyone is taken to have worked for many years. That is "
    "exact for a random walk. If the table follows one cohort, set first_age to the year of its first shock."
)


class LagStructure(NamedTuple):
    """What the model needs besides the moments. `waves` is empty unless these are by year."""

    clock: str | None
    first_age: int
    ages: int
    growth: bool
    calendar: np.ndarray
    waves: np.ndarray
    layout: Layout

    @classmethod
    def of(cls, data: Autocovariances) -> "LagStructure":
        waves = np.unique(data.panel["year"][np.isfinite(data.values)])
        shape = data.clock, data.first_age, data.ages, data.span is not None, data.calendar
        return cls(*shape, waves if data.by_year else waves[:0], data.layout())

    @classmethod
    def stored(cls, design: Mapping[str, Any]) -> "LagStructure":
        arrays: Any = {name: np.asarray(design[name], int) for name in ("calendar", "waves")}
        return cls(**{**design, **arrays, "layout": Layout(*map(np.asarray, design["layout"]))})


def measure(
    panel: Panel,
    *,
    preset: str | None = None,
    variable: str | None = None,
    first_stage: str | None = None,
    growth: bool | None = None,
    year_effects: bool | None = None,
    first_age: int | None = None,
    max_lag: int | None = None,
) -> MomentTable:
    """The options are those of `fit`."""
    shaping: dict[str, Any] = {"variable": variable, "first_stage": first_stage, "growth": growth}
    shaping |= {"year_effects": year_effects, "first_age": first_age, "max_lag": max_lag}
    return tabulated(panel, preset, shaping)[0]


def tabulated(
    panel: Panel, preset: str | None, shaping: Mapping[str, Any]
) -> tuple[MomentTable, Autocovariances]:
    """The table, and the rows behind it. `shaping` has the other options of `measure`."""
    fallback = {"year_effects": False, "max_lag": _MAX_LAG} | published(preset)[0]
    chosen: Any = {name: fallback.get(name) if value is None else value for name, value in shaping.items()}
    chosen["variable"] = chosen["variable"] or default_variable(panel)
    data = autocovariances(panel, **chosen)
    design = LagStructure.of(data)
    options = chosen | {"preset": preset, "growth": design.growth, "first_age": design.first_age}
    return MomentTable(data.moments, "income-process", design._asdict(), options, {"panel": data.panel}), data


def autocovariances(
    panel: Panel,
    variable: str,
    first_stage: str | None,
    growth: bool | None,
    first_age: int | None,
    max_lag: int,
    year_effects: bool,
) -> Autocovariances:
    name = variable
    require_size("max_lag", max_lag, 1, _MAX_AGES)
    given_as_growth = is_given_as_growth(panel, name) and not (growth is False and name in panel)
    panel.require(["id"] if given_as_growth else ["id", f"log_{name}"], "An income process")
    if given_as_growth and growth is False:
        raise InputError(f"The panel has only growth in {name}, so its levels cannot be fitted.")
    clocks = (role for role in ("experience", "age") if role in panel and not np.isnan(panel[role]).all())
    clock = next(clocks, None)
    if clock is not None:
        start = np.nanmin(panel[clock]) if first_age is None else first_age
        panel = panel.keep(f"{clock} >= {start}") if not (panel[clock] >= start).all() else panel

    span = None
    panel = panel.residual_logs([f"dlog_{name}" if given_as_growth else name], first_stage, clock=clock)
    if given_as_growth:
        values, span = panel[f"dlog_{name}"], np.full(len(panel), given_span(panel, f"dlog_{name}"))
    else:
        values = panel[f"log_{name}"]
        if growth:
            span = span_by_row(panel, growth_spans(panel, f"log_{name}"))
            values = panel.growth(f"log_{name}", span)

    if clock is None:
        first_age, age = 0, panel["year"] - panel.years[0] + YEARS_TO_SETTLE
    else:
        if first_age is None:
            first_age = int(panel[clock].min()) - (
                int(span.max()) if span is not None and given_as_growth else 0
            )
        age = np.round(panel[clock] - first_age).astype(int)
    require_size("The number of ages", int(age.max()) + 1, 3, _MAX_AGES)
    if span is not None:
        values = np.where(age >= span, values, np.nan)
    return Autocovariances(
        panel, values, age, int(age.max()) + 1, span, clock, first_age, max_lag, year_effects
    )


def layout_of_only(layout: Layout, kept: np.ndarray) -> Layout:
    """The layout with zeros for each term of a moment that is not `kept`."""
    wanted = kept[np.asarray(layout.moment)]
    terms: Any = {
        name: getattr(layout, name) * wanted for name in ("cohort", "first", "second", "moment", "share")
    }
    return layout._replace(**terms)


def labelled(table: MomentTable, growth: bool | None, first_age: int | None) -> tuple[Moments, LagStructure]:
    """A table from elsewhere, whose rows are pairs of ages."""
    labels = table.moments.labels
    young, old, read = _pairs_of_ages(labels)
    stated = _stated_growth(labels)
    if stated is None and growth is None:
        raise InputError(
            "The table does not say whether it is of levels or of growth: set the option growth."
        )
    if stated is not None:
        if growth not in (None, stated):
            kind = "growth" if stated else "levels"
            raise InputError(f"The table's moments are named as {kind}, so growth cannot be {growth}.")
        read.append("moment")
    growth = bool(growth or stated)
    span = np.zeros(len(labels), int)
    if growth:
        span = whole_numbers(labels, ["span"], 1)
        read.append("span")
        if span.min() < 1:
            raise InputError("Growth must span a year or more.")

    lag = old - young
    warnings = about_correlations(table.moments.values, young, old, lag)
    earliest = int(np.min(young - span))
    by_year = young.min() >= _FIRST_CALENDAR_YEAR and first_age is None
    if by_year and not growth:
        raise InputError(
            f"The column {read[0]!r} holds calendar years, {young.min()}-{old.max()}, where ages are needed: "
            "the variance of levels grows with age, not with the year. Give the autocovariances by age, or "
            "those of growth. If the table follows one cohort, set first_age to the year of its first shock."
        )
    if by_year:
        first_age = earliest - YEARS_TO_SETTLE
        warnings.append(_GROWTH_BY_YEAR)
    elif first_age is None:
        first_age = earliest
        if young.min() >= _RETIREMENT_AGE:
            warnings.append(
                f"The column {read[0]!r} is read as ages, {young.min()}-{old.max()}. If these are calendar "
                "years, the estimates are wrong. If they are ages, set first_age, that of the first shock."
            )
    require_size("first_age (at most the youngest in the table)", first_age, earliest - _MAX_AGES, earliest)
    ages = int(old.max()) - first_age + 1
    require_size("The number of ages", ages, 3, _MAX_AGES)

    name = "dy" if growth else "y"
    names = [f"cov({name}[t], {name}[t+{k}])" if k else f"var({name})" for k in lag]
    own = pd.DataFrame({"moment": names, "lag": lag, "year" if by_year else "age": young})
    moments = relabelled(table.moments, own, read=read, warnings=warnings)
    corners = [(0, 0), (1, 0), (0, 1), (1, 1)] if growth else [(0, 0)]
    pairs = np.sort(np.hstack([[young - a * span, old - b * span] for a, b in corners]), axis=0) - first_age
    share = np.repeat([(-1.0) ** (a + b) for a, b in corners], len(lag))
    moment = np.tile(np.arange(len(lag)), len(corners))
    layout = Layout(np.zeros(1, int), 0 * moment, pairs[0], pairs[1], moment, share, np.zeros(len(lag)))
    no_years = np.zeros(0, int)
    if by_year:
        return moments, LagStructure(None, 0, ages, growth, no_years, no_years, layout)
    return moments, LagStructure("age", first_age, ages, growth, no_years, no_years, layout)


def _pairs_of_ages(labels: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Each moment's younger and older age, and the columns that give them."""
    if "year" in labels:
        raise InputError(
            "A table of autocovariances from elsewhere is by age, but this one has calendar years, in the "
            "column 'year'. Average over them; or --select one, and leave the column out with --column year=."
        )
    read = [first_present(labels, ["age1", "t", "age", "experience"])]
    one = whole_numbers(labels, read)
    read.append(first_present(labels, ["age2", "s", "lag"]))
    other = whole_numbers(labels, read[1:])
    if read[1] == "lag":
        other = one + other
    elif "lag" in labels:
        if (np.abs(whole_numbers(labels, ["lag"])) != np.abs(other - one)).any():
            raise InputError(f"The column 'lag' is not the years between {read[0]!r} and {read[1]!r}.")
        read.append("lag")
    return np.minimum(one, other), np.maximum(one, other), read


def _stated_growth(labels: pd.DataFrame) -> bool | None:
    """Whether the names of the moments, such as `var(dy)`, say growth or levels; None if they say neither."""
    kinds = labels["moment"].astype(str)
    if kinds.str.match(r"(auto)?corr?(elation)?\b").any():
        raise InputError("The table names correlations among its moments, but the model fits covariances.")
    if not kinds.str.match(r"(var|cov)\(d?y").all():
        return None
    of_growth = kinds.str.contains("dy")
    if of_growth.any() and not of_growth.all():
        raise InputError("The table has moments of both levels and growth. Fit one kind, with --select.")
    return bool(of_growth.all())
