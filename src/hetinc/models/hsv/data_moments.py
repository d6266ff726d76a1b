"""Turn a panel, and any consumption survey, into a table of moments that can be fitted without them.

`data.py` does the measuring. This module prepares the samples for it, and records in a `CellStructure` what
else a fit needs to know about them. `external_moments.py` builds the same for moments measured elsewhere.

A cell is one age bracket in one year. `v_eta` and `v_theta` are the variances of the insurable permanent and
transitory shocks to wages. In a `Layout`, `cell` gives each moment's cell, and `entry` and `permanent` have a
row for each cell that is computed from its distribution of ages.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.tables import MomentTable
from hetinc.models.hsv.data import Cells, Family, has_values, moments_and_layout, residual_sample
from hetinc.models.hsv.model import Layout
from hetinc.models.hsv.presets import preset_named
from hetinc.numerics.sizes import require_size
from hetinc.runtime.plain import fields_of

DEFAULT_BRACKET = 5  # years of age in a cell
MAX_BRACKET = 100

# The values of `CellStructure.consumption`. Files of moments store them, so they cannot be reworded.
FROM_SURVEY = "the survey"
FROM_PANEL = "the panel"
FROM_TABLE = "the table"
NO_CONSUMPTION = "nowhere"


class CellStructure(NamedTuple):
    """What a fit needs to know about the data, besides the moments. Its fields are keys of `moments.json`.

    Attributes:
        cells: the grid of age brackets and calendar years.
        waves: the years in which wages are observed.
        spacing: the mean number of years that growth spans.
        consumption: where it comes from: `FROM_SURVEY`, `FROM_PANEL`, `FROM_TABLE` or `NO_CONSUMPTION`.
        by_age: the share of the panel at each number of years since entry.
        last_entrants: whether anyone in the last wave has entered since the wave before. Only such people
            separate that wave's `v_eta` from its `v_theta`.
        layout: the description of the moments from which the model computes its own.
    """

    cells: Cells
    waves: np.ndarray
    spacing: float
    consumption: str
    by_age: np.ndarray
    last_entrants: bool
    layout: Layout

    @classmethod
    def from_design(cls, design: Mapping[str, Any]) -> "CellStructure":
        """Rebuild the structure from `MomentTable.design`, which has lists and dicts if read from a file."""
        cells = fields_of(design["cells"])
        cells["calendar"] = np.asarray(cells["calendar"])
        layout = {name: np.asarray(value) for name, value in fields_of(design["layout"]).items()}
        return cls(**design)._replace(
            cells=Cells(**cells),
            waves=np.asarray(design["waves"]),
            by_age=np.asarray(design["by_age"]),
            layout=Layout(**layout),
        )

    @property
    def has_consumption(self) -> bool:
        """Whether any of the moments involve consumption."""
        return self.consumption != NO_CONSUMPTION

    @property
    def last_span(self) -> int:
        """The number of years between the last two waves."""
        return int(self.waves[-1] - self.waves[-2])


def measure(
    panel: Panel,
    *,
    survey: Panel | None = None,
    preset: str | None = None,
    first_stage: str | None = None,
    bracket: int = DEFAULT_BRACKET,
    entry_age: int | None = None,
    family: Family = "individual",
) -> MomentTable:
    """Measure the covariances of residual log wages, hours and consumption by age bracket and year.

    `hetinc.measure_moments` finds this function by its name.

    Args:
        panel: wages and hours with ages, and perhaps consumption.
        survey: a repeated cross-section that supplies consumption in place of the panel.
        preset: a published specification. It changes no moment, and is recorded for a later fit.
        first_stage: the regressors to remove from the logs, or None for year effects and a quartic in age.
        bracket: the number of years of age in a cell.
        entry_age: the age at which working life starts, or None for the youngest in the data.
        family: the model of the family, which determines how the wage and the first stage are defined.

    Returns:
        The moments and their sampling covariance, with the fields of a `CellStructure` as the design.
    """
    preset_named(preset)  # raises an error for an unknown name
    require_size("bracket", bracket, 1, MAX_BRACKET)
    samples = _prepared_samples(panel, survey, first_stage, family)
    panel = samples["panel"]
    survey = samples.get("survey")

    waves = panel.years
    every_age = np.concatenate([sample["age"] for sample in samples.values()])
    cells = cells_covering(waves, int(every_age.min()), int(every_age.max()), entry_age, bracket)
    moments, layout, spans = moments_and_layout(panel, survey, cells)

    if survey is not None:
        consumption = FROM_SURVEY
    elif has_values(panel, "log_consumption"):
        consumption = FROM_PANEL
    else:
        consumption = NO_CONSUMPTION
    weight_by_age = np.bincount((panel["age"] - cells.entry_age).astype(int), panel.weight, cells.ages)
    youngest_in_last_wave = panel["age"][panel["year"] == waves[-1]].min()
    structure = CellStructure(
        cells=cells,
        waves=waves,
        spacing=float(np.mean([*spans.values()])),
        consumption=consumption,
        by_age=weight_by_age / weight_by_age.sum(),
        last_entrants=last_wave_has_entrants(waves, cells.entry_age, youngest_in_last_wave),
        layout=layout,
    )
    options = {
        "preset": preset,
        "first_stage": first_stage,
        "bracket": bracket,
        "entry_age": cells.entry_age,
        "family": family,
    }
    return MomentTable(moments, "hsv", structure._asdict(), options, samples)


def layout_of_only(layout: Layout, kept: np.ndarray) -> Layout:
    """Erase from a layout the distribution of ages in every cell all of whose moments are withheld.

    In a small cell, that distribution would disclose its few households' ages. `hetinc.measure_moments`
    finds this function by its name.

    Args:
        layout: the layout of all the moments.
        kept: for each moment, true unless it is withheld.
    """
    every_cell = np.arange(np.shape(layout.entry)[0])
    cell_is_kept = np.isin(every_cell, np.asarray(layout.cell)[kept])[:, None]
    return replace(layout, entry=layout.entry * cell_is_kept, permanent=layout.permanent * cell_is_kept)


def cells_covering(
    waves: np.ndarray, youngest: int, oldest: int, entry_age: int | None, bracket: int
) -> Cells:
    """Build the grid of cells over the years of `waves`, and the ages from entry to `oldest`.

    Brackets have `bracket` years of age. `entry_age` is `youngest` by default, and may not exceed it.
    """
    if entry_age is None:
        entry_age = youngest
    require_size("entry_age (at most the youngest age in the data)", entry_age, 0, youngest)
    calendar = np.arange(waves[0], waves[-1] + 1)
    return Cells(calendar, entry_age, ages=oldest - entry_age + 1, width=bracket)


def last_wave_has_entrants(waves: np.ndarray, entry_age: int, youngest_in_last_wave: float) -> bool:
    """Return whether the youngest person in the last wave was below the age of entry in the wave before."""
    return bool(youngest_in_last_wave < entry_age + waves[-1] - waves[-2])


def _prepared_samples(
    panel: Panel, survey: Panel | None, first_stage: str | None, family: Family
) -> dict[str, Panel]:
    """The `"panel"` and any `"survey"`, with residual logs.

    The panel keeps the years that have wages, and the survey keeps those from the first of them to the last.
    """
    panel.require(["id", "log_wage", "log_hours"], "HSV")
    panel_roles = ["wage", "hours"]
    if survey is None and has_values(panel, "log_consumption"):
        panel_roles.append("consumption")
    panel = residual_sample(panel, panel_roles, first_stage, family)
    waves = np.unique(panel["year"][np.isfinite(panel["log_wage"])])
    if len(waves) < len(panel.years):
        panel = panel.keep(f"year in {waves.tolist()}", "Years without wages")
    if survey is None:
        return {"panel": panel}

    within_panel_years = (survey.years >= waves[0]) & (survey.years <= waves[-1])
    if not within_panel_years.any():
        raise InputError(f"The survey has no year within the panel's, {waves[0]}-{waves[-1]}.")
    if not within_panel_years.all():
        survey = survey.keep(f"{waves[0]} <= year <= {waves[-1]}", "Outside the panel's years")
    survey_roles = ["consumption"] + [role for role in ("wage", "hours") if has_values(survey, f"log_{role}")]
    return {"panel": panel, "survey": residual_sample(survey, survey_roles, first_stage, family)}
