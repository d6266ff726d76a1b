"""Fits from moments alone: measuring moments where the panel is, and reading them where it is not.

`measure_moments` finds two functions by name, in the module `data_moments` of the model's folder:

- `measure(panel, **options)` returns a `MomentTable`. Its keywords are the options that shape the moments.
- `layout_of_only(layout, kept)` erases from the table's `design["layout"]` all but the `kept` moments. Only a
  model whose design has a layout needs it.

A table's `design` holds the years, ages and cells behind its moments. Its `layout` gives the mix of ages
behind each moment.
"""

import importlib
import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.disclosure.samples import releasable_provenance
from hetinc.estimation.disclosure.withholding import releasable_moments
from hetinc.estimation.moments.tables import MomentTable, SampleSummary
from hetinc.io.reading import Codes, Columns, ReadingOptions
from hetinc.messages import Message
from hetinc.models import model_named
from hetinc.models.moment_reading import read_table
from hetinc.numerics.sizes import require_size
from hetinc.options import call_with_options, check_options
from hetinc.runtime.files import user_path

_MODELS_FROM_MOMENTS = ("bpp", "hsv", "income-process", "kmv")


def measure_moments(model: str, panel: Panel, *, min_cell: int | None = None, **options: Any) -> MomentTable:
    """Measure the data moments that a model fits, in a form that holds no household's record.

    Run this where the panel is, such as on a secure server, and `save` the table. The model's `fit` then
    takes the table in the place of the panel, anywhere. It gives the same estimates, unless `min_cell`
    withheld something.

    Args:
        model: `"bpp"`, `"hsv"`, `"income-process"` or `"kmv"`.
        panel: the households to measure.
        min_cell: withhold every moment, covariance of moments and count that rests on fewer households, and
            withhold or top-code whatever one or two households dominate. The table's warnings say what went.
        options: those of the model's `fit`. The ones that shape the moments, such as `first_stage`, are used
            and kept with them. A note lists any others, which must be given again to `fit`.

    Returns:
        The moments with their labels, their covariance clustered by household, and a summary of each sample.

    Raises:
        InputError: if the model or the method needs the households themselves, or every moment is withheld.

    Example:
        >>> panel = hetinc.bpp.simulate_panel(households=500, waves=5)
        >>> path = hetinc.measure_moments("bpp", panel, min_cell=20).save("moments.json")
        >>> result = hetinc.bpp.fit(hetinc.read_moments(path))
    """
    fit_signature = inspect.signature(model_named(model).fit)
    model = model.replace("_", "-")
    if model not in _MODELS_FROM_MOMENTS:
        raise InputError(
            f"{model} needs the panel itself. Moments alone serve {', '.join(_MODELS_FROM_MOMENTS)}."
        )
    options = {name: value for name, value in options.items() if value is not None}
    check_options(fit_signature, options)
    if options.get("method") == "likelihood":
        raise InputError("The likelihood needs households' histories, so no file of moments can serve it.")
    if not all(isinstance(sample, Panel) for sample in (panel, options.get("survey", panel))):
        raise InputError("Moments are measured from a hetinc.Panel.")
    if min_cell is not None:
        require_size("min_cell", min_cell, 1, 10**9)

    data_moments = importlib.import_module(f"hetinc.models.{model.replace('-', '_')}.data_moments")
    shaping = inspect.signature(data_moments.measure).parameters
    table = data_moments.measure(panel, **{name: options[name] for name in options if name in shaping})
    notes = []
    unused = [name for name in options if name not in shaping and name != "method"]
    if unused:
        notes.append(
            Message(
                "options-not-kept-with-moments",
                "These options shape no moment and are not kept, so give them to fit: {options}.",
                options=unused,
            )
        )

    # This withholds what `min_cell` forbids. `moments.used` then marks the moments that are left.
    moments, warnings = releasable_moments(table.moments, min_cell)
    # The summaries lose any household ids. They keep their small counts for the screen, and
    # `MomentTable.save` hides those.
    samples = {
        name: SampleSummary(releasable_provenance(sample, None), sample.notes, sample.warnings)
        for name, sample in table.samples.items()
    }
    design = table.design
    if "layout" in design:  # each cell's mix of ages, which for a thin one tells of its few households
        design = {**design, "layout": data_moments.layout_of_only(design["layout"], moments.used)}
    kept_options = {**table.options, "min_cell": min_cell}
    return MomentTable(
        moments, model, design, kept_options, samples, notes=tuple(notes), warnings=tuple(warnings)
    )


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
    """Read data moments for a model's `fit`: a file that hetinc saved, or a table that another program made.

    A `.json` file from `measure_moments` or `hetinc moments` is complete, and takes no other argument.

    Any other source is a table with a row for each moment. It needs a column `value` and the model's labels,
    such as `age1` and `age2`, which the manual's page on moments lists. The columns `std_error` and `count`
    are optional. With a `covariance`, a fit has standard errors and tests. With `std_error` alone it takes
    the moments as uncorrelated and has no tests, and with neither it has only estimates.

    An export from the Global Repository of Income Dynamics (GRID) is recognised by its columns, and becomes
    the moments that `kmv` fits. `select` must leave one country, gender and age group, whose years are
    averaged.

    Args:
        source: a `.json` file, a DataFrame, or a file in any format that `read_panel` reads.
        covariance: the sampling covariance of the table's values, in the order of its rows, as a matrix or a
            file that holds one. It may cover all the rows, or only those selected.
        columns: the table's own name for any of those columns, as in `{"value": "acov"}`.
            `{"source": None}` leaves the column `source` out.
        select: a condition on the rows to read, such as `"group == 'poor'"`.
        missing: codes that stand for a missing value, as a list for all columns or a dict of lists by column.
        missing_if: for some columns, a condition under which the value counts as missing.
        decimal, encoding: the decimal mark and the text encoding, of both the table and the covariance. They
            are detected by default.
        separator: the character between the cells of a text file. It is detected by default.
        sheet: which sheet or table to read, of a file that has several.
        header_row: the row that holds the columns' names, as in `read_panel`.
        names: the columns' names in order, for a file that has no header.

    Returns:
        The moments, with notes and warnings on how they were read. A row with no value is left out of a fit.

    Raises:
        InputError: if the source cannot be read, or its numbers cannot be moments and their covariance.

    Example:
        >>> rows = {"age1": [25, 25, 26], "age2": [25, 26, 26], "value": [0.14, 0.10, 0.16], "se": 0.01}
        >>> hetinc.read_moments(pd.DataFrame(rows))
        3 moments from elsewhere; known of their errors: standard errors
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
        return read_table(source, covariance, call_with_options(ReadingOptions, given))
    if covariance is not None:
        raise InputError(f"{source} has its own covariance.")
    if given:
        raise InputError(
            f"The options for reading ({', '.join(given)}) are for a panel or a table, and the moments in "
            f"{source} are final."
        )
    return MomentTable.load(user_path(source))
