"""Moments on their way out of a secure server, and in from a file."""

import importlib
import inspect
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.disclosure import withheld
from hetinc.estimation.moment_files import require_covariance
from hetinc.estimation.moment_tables import Account, MomentTable
from hetinc.estimation.moments import Moments, require_few_moments
from hetinc.models import model_named
from hetinc.numerics.sizes import require_size
from hetinc.options import check_options

_MEASURED = ("bpp", "hsv", "income-process")
_VALUE_COLUMNS = ("value", "data", "covariance")


def measure_moments(model: str, panel: Panel, *, min_cell: int | None = None, **options: Any) -> MomentTable:
    """The moments that a model fits, with their covariance and no household's record. `save` writes them.

    Args:
        model: `"bpp"`, `"hsv"` or `"income-process"`.
        min_cell: withhold every moment, covariance of moments and count that rests on fewer households.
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

    measure = importlib.import_module(f"hetinc.models.{model.replace('-', '_')}.measured").measure
    own = inspect.signature(measure).parameters
    table = measure(panel, **{name: value for name, value in options.items() if name in own})
    notes = []
    if others := [name for name in options if name not in own and name != "method"]:
        notes.append(
            f"These options shape no moment and are not kept, so give them to fit: {', '.join(others)}."
        )
    moments, warnings = withheld(table.moments, min_cell)
    samples = {name: Account(s.provenance(), s.notes, s.warnings) for name, s in table.samples.items()}
    options = {**table.options, "min_cell": min_cell}
    return MomentTable(moments, model, table.design, options, samples, notes=(*notes,), warnings=(*warnings,))


def read_moments(
    source: str | Path | pd.DataFrame, covariance: str | Path | np.ndarray | None = None
) -> MomentTable:
    """Read the JSON of `hetinc moments`, or a labelled table of moments from elsewhere.

    Args:
        source: a `.json` file; or a CSV file or a DataFrame with the model's labels, a `value` and, if they
            are known, a `std_error` and a `count`.
        covariance: of such a table's values, in the order of its rows: a matrix, or CSV with no header.
    """
    if not isinstance(source, pd.DataFrame) and Path(source).suffix.lower() == ".json":
        if covariance is not None:
            raise InputError(f"{source} has its own covariance.")
        return MomentTable.load(Path(source))
    frame = source.reset_index(drop=True) if isinstance(source, pd.DataFrame) else _csv(source, header=0)
    frame = frame.rename(columns=lambda name: str(name).strip())
    value = next((name for name in _VALUE_COLUMNS if name in frame), "value")
    require_known("column of the table of moments", value, frame.columns)
    require_few_moments(len(frame))
    numbers = {name: _numbers(frame[name], name) for name in (value, "std_error", "count") if name in frame}
    if any((numbers[name] < 0).any() for name in numbers.keys() - {value}):
        raise InputError("Standard errors and counts of moments cannot be negative.")
    errors: Any = "standard errors" if "std_error" in frame and frame["std_error"].notna().any() else "none"
    matrix = np.diag(numbers["std_error"] ** 2 if errors != "none" else np.zeros(len(frame)))
    if covariance is not None:
        given = _csv(covariance, header=None) if isinstance(covariance, str | Path) else covariance
        errors, matrix = "covariance", _numbers(given, "the covariance")
    labels = frame.drop(columns=[*numbers])
    counts = np.nan_to_num(numbers["count"]).astype(int) if "count" in numbers else None
    moments = Moments(
        labels if "moment" in labels else labels.assign(moment=""), numbers[value], matrix, counts
    )
    require_covariance(moments)
    empty = int(np.sum(~moments.used))
    warnings = (f"Moments left out for having no value: {empty:,}.",) * bool(empty)
    return MomentTable(replace(moments, covariance=np.nan_to_num(matrix)), errors=errors, warnings=warnings)


def _csv(path: str | Path, header: int | None) -> pd.DataFrame:
    try:
        return pd.read_csv(Path(path), header=header, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} as comma-separated text: {error}") from error


def _numbers(values: Any, name: str) -> np.ndarray:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The moments must have only numbers in {name}: {error}.") from None
