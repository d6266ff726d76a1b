"""Moments on their way out of a secure server, and in from a file."""

import importlib
import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.disclosure.samples import record_of
from hetinc.estimation.disclosure.withholding import withheld
from hetinc.estimation.moments.tables import MomentTable, SampleSummary
from hetinc.io.reading import Codes, Columns, Reading
from hetinc.models import model_named
from hetinc.models.moment_reading import read_table
from hetinc.numerics.sizes import require_size
from hetinc.options import call, check_options
from hetinc.runtime.files import user_path

_MEASURED = ("bpp", "hsv", "income-process")


def measure_moments(model: str, panel: Panel, *, min_cell: int | None = None, **options: Any) -> MomentTable:
    """The moments that a model fits, with their covariance and no household's record. `save` writes them.

    Args:
        model: `"bpp"`, `"hsv"` or `"income-process"`.
        min_cell: withhold every moment, covariance of moments and count that rests on fewer households, and
            withhold or top-code whatever one or two households dominate.
        options: those of the model's `fit`. The ones that shape the moments are used, and kept with them.
    """
    signature, model = inspect.signature(model_named(model).fit), model.replace("_", "-")
    if model not in _MEASURED:
        raise InputError(f"{model} needs the panel itself. Moments alone serve {', '.join(_MEASURED)}.")
    options = {name: value for name, value in options.items() if value is not None}
    check_options(signature, options)
    if options.get("method") == "likelihood":
        raise InputError("The likelihood needs households' histories, so no file of moments can serve it.")
    if not all(isinstance(sample, Panel) for sample in (panel, options.get("survey", panel))):
        raise InputError("Moments are measured from a hetinc.Panel.")
    if min_cell is not None:
        require_size("min_cell", min_cell, 1, 10**9)

    measured = importlib.import_module(f"hetinc.models.{model.replace('-', '_')}.data_moments")
    own = inspect.signature(measured.measure).parameters
    table = measured.measure(panel, **{name: value for name, value in options.items() if name in own})
    notes = []
    if others := [name for name in options if name not in own and name != "method"]:
        notes.append(
            f"These options shape no moment and are not kept, so give them to fit: {', '.join(others)}."
        )
    moments, warnings = withheld(table.moments, min_cell)
    samples = {
        name: SampleSummary(record_of(s, None), s.notes, s.warnings) for name, s in table.samples.items()
    }
    options = {**table.options, "min_cell": min_cell}
    design = table.design
    if "layout" in design:  # each cell's mix of ages, which for a thin one tells of its few households
        design = {**design, "layout": measured.layout_of_only(design["layout"], moments.used)}
    return MomentTable(moments, model, design, options, samples, notes=(*notes,), warnings=(*warnings,))


def read_moments(
    source: str | Path | pd.DataFrame,
    covariance: str | Path | np.ndarray | None = None,
    *,
    columns: Columns | None = None,
    select: str | None = None,
    missing: Codes | Mapping[str, Codes] = (),
    missing_if: Mapping[str, str] | None = None,
    decimal: Literal[".", ","] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    names: Sequence[str] = (),
) -> MomentTable:
    """Read the JSON of `hetinc moments`, or a labelled table of moments from elsewhere.

    The options from `missing` on are those of `read_panel`. Of them, `decimal` and `encoding` also serve
    the covariance.

    Args:
        source: a `.json` file; or a DataFrame, or any file that `read_panel` reads, with the model's labels,
            a `value` and, if they are known, a `std_error` and a `count`.
        covariance: of such a table's values, in the order of its rows: a matrix, or a file that holds one.
            It may cover all the rows, or only those selected.
        columns: the table's column for each role, as in `{"value": "acov"}`. `{"source": None}` leaves the
            column `source` out.
        select: a condition on the rows to read, such as `"group == 'poor'"`.
    """
    options = {
        "columns": columns,
        "select": select,
        "missing": missing,
        "missing_if": missing_if,
        "decimal": decimal,
        "separator": separator,
        "encoding": encoding,
        "sheet": sheet,
        "header_row": header_row,
        "names": names,
    }
    given = {name: value for name, value in options.items() if value not in (None, (), [], {})}
    if not isinstance(source, str | Path | pd.DataFrame):
        raise InputError(f"read_moments takes a file's name or a DataFrame, not a {type(source).__name__}.")
    if isinstance(source, pd.DataFrame) or Path(source).suffix.lower() != ".json":
        return read_table(source, covariance, call(Reading, given))
    if covariance is not None:
        raise InputError(f"{source} has its own covariance.")
    if given:
        raise InputError(
            f"The options for reading ({', '.join(given)}) are for a panel or a table, and the moments in "
            f"{source} are final."
        )
    return MomentTable.load(user_path(source))
