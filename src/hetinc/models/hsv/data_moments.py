"""HSV's moments as a table, measured from a panel and a survey or labelled elsewhere."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.moments.external_labels import (
    about_correlations,
    relabelled,
    require_few_years,
    whole_numbers,
)
from hetinc.estimation.moments.tables import MomentTable
from hetinc.models.hsv import data
from hetinc.models.hsv.data import Cells, Family, has, prepare
from hetinc.models.hsv.model import Layout, pair_index
from hetinc.models.hsv.presets import preset_named
from hetinc.numerics.sizes import require_size
from hetinc.runtime.plain import fields_of

BRACKET = 5
_KIND = re.compile(r"var\((d?)([whc])\)|cov\((d?)([whc]), ?\3([whc])\)")


class CellStructure(NamedTuple):
    """What the model needs besides the moments.

    Attributes:
        spacing: the mean number of years that growth spans.
        consumption: where it comes from: the survey, the panel or nowhere.
        by_age: the panel's shares by years since entry.
        last_entrants: whether anyone in the last wave has entered since the wave before.
    """

    cells: Cells
    waves: np.ndarray
    spacing: float
    consumption: str
    by_age: np.ndarray
    last_entrants: bool
    layout: Layout

    @classmethod
    def stored(cls, design: Mapping[str, Any]) -> "CellStructure":
        cells: Any = fields_of(design["cells"])
        layout = fields_of(design["layout"])
        fields: Any = {name: np.asarray(design[name]) for name in ("waves", "by_age")}
        fields["cells"] = Cells(**cells | {"calendar": np.asarray(cells["calendar"])})
        fields["layout"] = Layout(**{name: np.asarray(value) for name, value in layout.items()})
        return cls(**{**design, **fields})


def measure(
    panel: Panel,
    *,
    survey: Panel | None = None,
    preset: str | None = None,
    first_stage: str | None = None,
    bracket: int = BRACKET,
    entry_age: int | None = None,
    family: Family = "individual",
) -> MomentTable:
    """The options are those of `fit`."""
    preset_named(preset)
    require_size("bracket", bracket, 1, 100)
    samples = _samples(panel, survey, first_stage, family)
    panel, survey = samples["panel"], samples.get("survey")
    waves, every_age = panel.years, np.concatenate([sample["age"] for sample in samples.values()])
    cells = _cells(waves, int(every_age.min()), int(every_age.max()), entry_age, bracket)
    moments, layout, spans = data.measure(panel, survey, cells)
    by_age = np.bincount((panel["age"] - cells.entry_age).astype(int), panel.weight, cells.ages)
    source = "the survey" if survey is not None else "the panel" if has(panel, "c") else "nowhere"
    entrants = bool(panel["age"][panel["year"] == waves[-1]].min() < cells.entry_age + waves[-1] - waves[-2])
    design = CellStructure(
        cells, waves, float(np.mean([*spans.values()])), source, by_age / by_age.sum(), entrants, layout
    )
    options = {"preset": preset, "first_stage": first_stage, "bracket": bracket, "entry_age": cells.entry_age}
    return MomentTable(moments, "hsv", design._asdict(), options | {"family": family}, samples)


def layout_of_only(layout: Layout, kept: np.ndarray) -> Layout:
    """The layout with zeros for each cell that has no moment which is `kept`."""
    wanted = np.isin(np.arange(np.shape(layout.entry)[0]), np.asarray(layout.cell)[kept])[:, None]
    return replace(layout, entry=layout.entry * wanted, permanent=layout.permanent * wanted)


def labelled(table: MomentTable, bracket: int, entry_age: int | None) -> tuple[Moments, CellStructure]:
    """A table from elsewhere. An `age` is the middle of a bracket, whose ages are taken as equally common."""
    require_size("bracket", bracket, 1, 100)
    labels = table.moments.labels
    growth, first, second = np.array([_variables(str(kind)) for kind in labels["moment"]]).T
    year = whole_numbers(labels, ["year"])
    middle = pd.to_numeric(labels.get("age", pd.Series([np.nan])), errors="coerce").to_numpy(float)
    require_few_years(year)
    if (middle >= 1000).any():
        raise InputError("The column 'age' holds calendar years. HSV needs the middle of each age bracket.")
    if not ((middle >= 0) & (middle < 200)).all():
        raise InputError("HSV's moments need a column 'age', with the middle of each bracket.")
    waves = np.unique(year[(first != "c") & (second != "c")])
    if len(waves) < 2 or not (growth == "d").any() or year.min() < waves[0] or year.max() > waves[-1]:
        raise InputError(
            "HSV needs moments of wages and hours, in levels and growth, over all the table's years."
        )
    youngest = middle.min() - (bracket - 1) / 2
    low = youngest + (middle - youngest) // bracket * bracket
    high = 2 * middle - low
    if (
        youngest % 1
        or (high % 1).any()
        or (high - low >= bracket).any()
        or ((high - low < bracket - 1) & (low < low.max())).any()
    ):
        raise InputError(f"The ages are not the middles of {bracket}-year brackets. Set the option bracket.")
    cells = _cells(waves, int(youngest), int(high.max()), entry_age, bracket)
    ages = cells.entry_age + np.arange(cells.ages)
    shares = ((ages >= low[:, None]) & (ages <= high[:, None])) / (high - low + 1)[:, None]
    since = np.r_[waves[1] - waves[0], np.diff(waves)][waves.searchsorted(year)]
    span = since * (growth == "d")
    layout = Layout.of_cells(shares, year - waves[0], span, len(cells.calendar))
    pairs = np.array([*map(pair_index, first, second)])
    layout = replace(layout, cell=np.arange(len(year)), pair=pairs)
    kinds = [
        f"var({d}{x})" if x == y else f"cov({d}{x}, {d}{y})"
        for d, x, y in zip(growth, first, second, strict=True)
    ]
    own = pd.DataFrame({"moment": kinds, "year": year, "age": middle})
    terms = [np.array([*map(str, zip(growth, x, year, middle, strict=True))]) for x in (first, second)]
    warnings = about_correlations(table.moments.values, terms[0], terms[1], np.array(kinds))
    read = ["moment", "year", "age"]
    if "span" in labels and (whole_numbers(labels, ["span"]) == span)[growth == "d"].all():
        read.append("span")
    moments = relabelled(table.moments, own, read=read, warnings=warnings)
    source = "the table" if "c" in {*first, *second} else "nowhere"
    by_age = shares.any(axis=0) / shares.any(axis=0).sum()
    entrants = bool(low[year == waves[-1]].min() < cells.entry_age + waves[-1] - waves[-2])
    return moments, CellStructure(
        cells, waves, float(span[span > 0].mean()), source, by_age, entrants, layout
    )


def _variables(kind: str) -> tuple[str, str, str]:
    """Whether it is of growth, as a "d", and its two variables."""
    if not (match := _KIND.fullmatch(kind.strip())):
        raise InputError(
            f"HSV needs a column 'moment' with names like var(w), cov(c, h) and cov(dw, dh), not {kind!r}."
        )
    return (match[1], match[2], match[2]) if match[2] else (match[3], match[4], match[5])


def _cells(waves: np.ndarray, youngest: int, oldest: int, entry_age: int | None, bracket: int) -> Cells:
    entry_age = youngest if entry_age is None else entry_age
    require_size("entry_age (at most the youngest age in the data)", entry_age, 0, youngest)
    return Cells(np.arange(waves[0], waves[-1] + 1), entry_age, oldest - entry_age + 1, bracket)


def _samples(panel: Panel, survey: Panel | None, first_stage: str | None, family: Family) -> dict[str, Panel]:
    panel.require(["id", "log_wage", "log_hours"], "HSV")
    own = survey is None and has(panel, "c")
    panel = prepare(panel, ["wage", "hours"] + ["consumption"] * own, first_stage, family)
    waves = np.unique(panel["year"][np.isfinite(panel["log_wage"])])
    if len(waves) < len(panel.years):
        panel = panel.keep(f"year in {waves.tolist()}", "Years without wages")
    if survey is None:
        return {"panel": panel}
    if not ((survey.years >= waves[0]) & (survey.years <= waves[-1])).any():
        raise InputError(f"The survey has no year within the panel's, {waves[0]}-{waves[-1]}.")
    if survey.years[0] < waves[0] or survey.years[-1] > waves[-1]:
        survey = survey.keep(f"{waves[0]} <= year <= {waves[-1]}", "Outside the panel's years")
    roles = ["consumption", *(role for role in ("wage", "hours") if has(survey, role[0]))]
    return {"panel": panel, "survey": prepare(survey, roles, first_stage, family)}
