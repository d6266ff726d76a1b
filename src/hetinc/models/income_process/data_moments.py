"""The data moments of an income process, as a table that can be saved and fitted without the panel.

This module takes the user's options, prepares the residuals, and has `data.py` average their products. The
table also carries a `LagStructure`, from which the model computes the same moments. `external_table.py`
builds one for autocovariances that were measured outside hetinc.

The "first shock" comes in the first year of working life. A span is the number of years over which growth is
taken. A "term" of a `Layout` is the model's covariance for one cohort and two ages, with its `share` in a
moment.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from hetinc.data.panel import Panel
from hetinc.data.spacing import given_span, growth_spans, span_by_row
from hetinc.data.variables import default_variable
from hetinc.errors import InputError
from hetinc.estimation.moments.tables import MomentTable
from hetinc.models.income_process.data import Autocovariances, is_given_as_growth
from hetinc.models.income_process.model import Layout
from hetinc.models.income_process.presets import preset_named
from hetinc.numerics.sizes import require_size

# Without ages, everyone is taken to have worked this long, so that an AR(1) is near its stationary variance.
ASSUMED_YEARS_WORKED = 40
MIN_AGES = 3
MAX_AGES = 200
_DEFAULTS = {"year_effects": False, "max_lag": 25}  # the lag is that of Kaplan (2012), Appendix E.2


class MomentOptions(NamedTuple):
    """The options of `fit` that decide which moments are measured. None means that one was not given."""

    variable: str | None
    first_stage: str | None
    growth: bool | None
    year_effects: bool | None
    first_age: int | None
    max_lag: int | None


class LagStructure(NamedTuple):
    """What the model must know about a table of autocovariances, besides their values.

    The names of the fields are keys of moments.json.

    Attributes:
        clock: the column that measures age, `"age"` or `"experience"`, or None if ages are unknown.
        first_age: the value of that column at the first shock, or 0 if there is no such column.
        ages: the number of ages in a working life.
        growth: whether the moments are of growth, not of levels.
        calendar: the consecutive years over which variances may change. It is empty for an external table.
        waves: the years that have residuals. It is empty unless the moments are by year.
        layout: each moment as a weighted sum of the model's covariances.
    """

    clock: str | None
    first_age: int
    ages: int
    growth: bool
    calendar: Int[np.ndarray, " years"]
    waves: Int[np.ndarray, " waves"]
    layout: Layout

    @classmethod
    def of(cls, data: Autocovariances) -> "LagStructure":
        """The structure of autocovariances that were measured from a panel."""
        waves = np.unique(data.panel["year"][np.isfinite(data.values)])
        return cls(
            clock=data.clock,
            first_age=data.first_age,
            ages=data.ages,
            growth=data.span is not None,
            calendar=data.calendar,
            waves=waves if data.by_year else waves[:0],
            layout=data.layout(),
        )

    @classmethod
    def from_design(cls, design: Mapping[str, Any]) -> "LagStructure":
        """Restore the structure from a `MomentTable.design`, whose arrays are lists if it was in a file."""
        fields = dict(design)
        fields["calendar"] = np.asarray(design["calendar"], int)
        fields["waves"] = np.asarray(design["waves"], int)
        fields["layout"] = Layout(*map(np.asarray, design["layout"]))
        return cls(**fields)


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
    """Measure the autocovariances of residual log income, for `hetinc.measure_moments`.

    The options are those of `income_process.fit`, which can take the table in place of the panel.
    """
    options = MomentOptions(variable, first_stage, growth, year_effects, first_age, max_lag)
    table, _ = measure_with_residuals(panel, preset, options)
    return table


def measure_with_residuals(
    panel: Panel, preset: str | None, options: MomentOptions
) -> tuple[MomentTable, Autocovariances]:
    """Measure the autocovariances. An option that is not given comes from the preset, or else the defaults.

    Returns:
        The table, which records the options that were used, and the residuals behind it. The likelihood,
        the parametric bootstrap and the check of long-run risk need those.
    """
    chosen = with_defaults(options._asdict(), _DEFAULTS | preset_named(preset).options)
    chosen["variable"] = chosen["variable"] or default_variable(panel)
    data = _prepare_residuals(panel, **chosen)
    structure = LagStructure.of(data)
    recorded = chosen | {"preset": preset, "growth": structure.growth, "first_age": structure.first_age}
    table = MomentTable(data.moments, "income-process", structure._asdict(), recorded, {"panel": data.panel})
    return table, data


def with_defaults(options: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with each None replaced by its entry in `defaults`, if it has one."""
    return {name: defaults.get(name) if value is None else value for name, value in options.items()}


def layout_of_only(layout: Layout, kept: Bool[np.ndarray, " moments"]) -> Layout:
    """The layout, with zeros for every term of a moment that is not `kept`.

    A moment's terms give the mix of ages behind it. For a moment that is withheld from a saved table because
    it has few households, that would disclose something about them.
    """
    is_kept = kept[np.asarray(layout.moment)]
    return layout._replace(
        cohort=layout.cohort * is_kept,
        first=layout.first * is_kept,
        second=layout.second * is_kept,
        moment=layout.moment * is_kept,
        share=layout.share * is_kept,
    )


def _prepare_residuals(
    panel: Panel,
    variable: str,
    first_stage: str | None,
    growth: bool | None,
    first_age: int | None,
    max_lag: int,
    year_effects: bool,
) -> Autocovariances:
    """Run the first-stage regression, take growth if it is wanted, and count ages from the first shock.

    Rows that are younger than `first_age`, or have no age in a panel that has ages, are dropped.
    """
    require_size("max_lag", max_lag, 1, MAX_AGES)
    log_column = f"log_{variable}"
    growth_column = f"dlog_{variable}"
    given_as_growth = is_given_as_growth(panel, variable) and not (growth is False and variable in panel)
    panel.require(["id"] if given_as_growth else ["id", log_column], "An income process")
    if given_as_growth and growth is False:
        raise InputError(f"The panel has only growth in {variable}, so its levels cannot be fitted.")

    clock = _age_column(panel)
    if clock is not None:
        youngest = np.nanmin(panel[clock]) if first_age is None else first_age
        if not (panel[clock] >= youngest).all():
            panel = panel.keep(f"{clock} >= {youngest}")

    panel = panel.residual_logs([growth_column if given_as_growth else variable], first_stage, clock=clock)
    span: np.ndarray | None
    if given_as_growth:
        span = np.full(len(panel), given_span(panel, growth_column))
        values = panel[growth_column]
    elif growth:
        span = span_by_row(panel, growth_spans(panel, log_column))
        values = panel.growth(log_column, span)
    else:
        span = None
        values = panel[log_column]

    if clock is None:
        first_age = 0
        age = panel["year"] - panel.years[0] + ASSUMED_YEARS_WORKED
    else:
        if first_age is None:
            first_age = int(panel[clock].min())
            if span is not None and given_as_growth:
                first_age -= int(span.max())  # the youngest row's growth starts from an earlier income
        age = np.round(panel[clock] - first_age).astype(int)
    ages = int(age.max()) + 1
    require_size("The number of ages", ages, MIN_AGES, MAX_AGES)
    if span is not None:
        values = np.where(age >= span, values, np.nan)  # the model has no income before the first shock
    return Autocovariances(panel, values, age, ages, span, clock, first_age, max_lag, by_year=year_effects)


def _age_column(panel: Panel) -> str | None:
    """The column that measures age: `experience` if it has any values, or else `age`, or else None."""
    for column in ("experience", "age"):
        if column in panel and not np.isnan(panel[column]).all():
            return column
    return None
