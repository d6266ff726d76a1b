"""The data moments of `kmv`, as a table that can be saved and fitted without the panel."""

from collections.abc import Sequence

from hetinc.data.panel import Panel
from hetinc.estimation.moments.tables import MomentTable
from hetinc.models.kmv.data import chosen_spans, panel_moments, with_residuals
from hetinc.models.kmv.presets import preset_options


def measure(
    panel: Panel,
    *,
    preset: str | None = None,
    variable: str | None = None,
    first_stage: str | None = None,
    spans: Sequence[int] | None = None,
) -> MomentTable:
    """Measure the moments of residual log earnings, for `hetinc.measure_moments`.

    The options are those of `kmv.fit`, which can take the table in place of the panel. The table's sample
    `"panel"` holds the residuals.
    """
    panel, variable = with_residuals(panel, variable, first_stage)
    column = f"log_{variable}"
    spans = chosen_spans(panel, column, preset_options(preset).get("spans") if spans is None else spans)
    options = {"preset": preset, "variable": variable, "first_stage": first_stage, "spans": spans}
    return MomentTable(panel_moments(panel, column, spans), "kmv", {}, options, {"panel": panel})
