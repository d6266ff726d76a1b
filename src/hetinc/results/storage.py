"""`result.json`: a `Record` as versioned JSON. Reading one runs no code.

Every later release must read what this one writes, so a key may be added but never renamed. JSON has no NaN
or infinity: the file has null for the first and text for the second, and `_floats` reads both back.
"""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from hetinc.errors import InputError
from hetinc.messages import message_records, restored_messages
from hetinc.results.record import Record
from hetinc.results.uncertainty import ChiSquared, Uncertainty
from hetinc.runtime.files import write_text
from hetinc.runtime.plain import fields_of, plain

FORMAT = 1  # the version of the file's layout

# The entries whose type is checked on reading, since a wrong one would otherwise show only much later.
_TYPE_OF_ENTRY = {
    "model": str,
    "converged": bool,
    "steps": int,
    "warnings": list,
    "notes": list,
    "status": dict,
    "specification": dict,
    "versions": dict,
    "data": dict,
    "ranges": dict,
    "headline": dict,
}
# The entries of `Record.run`, which the file has at its top level. The command line adds `command`.
_RUN_ENTRIES = ("specification", "seed", "versions", "device", "data_hash", "data", "command")


def save(result: Record, folder: Path) -> Path:
    """Write `folder/result.json` atomically, with a line for each top-level entry, and give its path."""
    document = {
        "format": FORMAT,
        "model": result.model,
        "converged": result.converged,
        "estimates": result.estimates,
        "std_errors": result.std_errors,
        "status": result.status,
        "warnings": result.warnings,
        "notes": result.notes,
        "objective": result.objective,
        "steps": result.steps,
        "ranges": result.ranges,
        "log_intervals": result.log_intervals,
        "headline": result.headline,
        # The entry `messages`, with the code and the data of each warning and note.
        **message_records(result.warnings, result.notes),
        **result.run,
        "tests": {title: {**vars(test), "p_value": test.p_value} for title, test in result.tests.items()},
        "moments": _encode_frame(result.moments),
        "tables": {title: _encode_frame(table) for title, table in result.tables.items()},
        "curves": {title: _encode_frame(table) for title, table in result.curves.items()},
        "parameters": {name: _encode_field(value) for name, value in fields_of(result.parameters).items()},
        "loadings": result._loadings,
        "gradients": result._gradients,
        "uncertainty": result._uncertainty,
    }
    lines = [
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in plain(document).items()
    ]
    return write_text(folder / "result.json", "{\n" + ",\n".join(lines) + "\n}\n")


def read(path: Path) -> dict[str, Any]:
    """Read a saved result.

    Args:
        path: the file, or the folder that holds `result.json`.

    Returns:
        The keyword arguments of a `Record`. Its `parameters` are a dict, since this layer knows no model.

    Raises:
        InputError: if the file cannot be read, is damaged, or has a format that this release does not know.
    """
    path = path / "result.json" if path.is_dir() else path
    try:
        document = json.loads(path.read_text(encoding="utf-8-sig"))
        version = document["format"]
        if version == FORMAT:
            _check_entries(document)
            return _record_fields(document)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is not a whole hetinc result ({type(error).__name__}: {error}).") from error
    raise InputError(f"{path} has format {version!r}, but this hetinc reads format {FORMAT}. Upgrade hetinc.")


def _check_entries(document: dict[str, Any]) -> None:
    """Raise `TypeError` or `ValueError` for damage that decoding the entries would not bring to light."""
    for name, expected in _TYPE_OF_ENTRY.items():
        if name in document and not isinstance(document[name], expected):
            raise TypeError(f"{name} is not a {expected.__name__}")
    if not document["estimates"].keys() == document["std_errors"].keys() == document["status"].keys():
        raise ValueError("estimates, std_errors and status name different parameters")
    for sample in document.get("data", {}).values():
        if not {"households", "rows"} <= sample.keys():
            raise ValueError("data lacks the size of a sample")


def _record_fields(document: dict[str, Any]) -> dict[str, Any]:
    """Decode a file's entries into the fields of a `Record`. Those that older files lack get defaults."""
    estimates = {name: float(_floats(value)) for name, value in document["estimates"].items()}
    ranges = document.get("ranges", {})
    headline = document.get("headline", {})
    uncertainty = {name: _floats(value) for name, value in document["uncertainty"].items()}
    return {
        "model": document["model"],
        "converged": document["converged"],
        "steps": document["steps"],
        "status": document["status"],
        "objective": float(_floats(document["objective"])),
        "estimates": estimates,
        "std_errors": {name: float(_floats(value)) for name, value in document["std_errors"].items()},
        "ranges": {name: (float(lower), float(upper)) for name, (lower, upper) in ranges.items()},
        "headline": {name: str(meaning) for name, meaning in headline.items() if name in estimates},
        "log_intervals": tuple(map(str, document.get("log_intervals", ()))),
        "warnings": restored_messages(document["warnings"], document),
        "notes": restored_messages(document["notes"], document),
        "moments": _decode_frame(document["moments"]),
        "tests": {title: _decode_test(test) for title, test in document["tests"].items()},
        "tables": {title: _decode_frame(table) for title, table in document["tables"].items()},
        "curves": {title: _decode_frame(table) for title, table in document["curves"].items()},
        "run": {name: document[name] for name in _RUN_ENTRIES if name in document},
        "parameters": {name: _decode_field(value) for name, value in document["parameters"].items()},
        "_loadings": {name: _floats(value) for name, value in document["loadings"].items()},
        "_gradients": _floats(document["gradients"]),
        "_uncertainty": Uncertainty(**uncertainty),
    }


def _floats(value: Any) -> np.ndarray:
    """A number or nested lists from the file as an array, with NaN for null and infinity for "inf"."""
    return np.array(value, dtype=float)


def _decode_test(stored: dict[str, Any]) -> ChiSquared:
    """A stored test. Its p-value is in the file only for other programs, and is computed again here."""
    return ChiSquared(float(_floats(stored["statistic"])), stored["degrees"])


def _encode_field(value: Any) -> dict[str, Any]:
    """A field of the model's parameters, marked so that an array comes back as an array of the same dtype."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return {"array": value, "dtype": str(value.dtype)}
    return {"value": value}


def _decode_field(stored: dict[str, Any]) -> Any:
    """The inverse of `_encode_field`. A list that was not an array comes back as a tuple."""
    if "array" in stored:
        return np.array(stored["array"], dtype=stored["dtype"])
    value = stored["value"]
    return tuple(value) if isinstance(value, list) else value


def _encode_frame(frame: pd.DataFrame) -> dict[str, Any]:
    """A DataFrame by its `columns`, with the names of its `index` levels and of its columns of `floats`.

    The index is stored as the first columns, unless it only numbers the rows.
    """
    only_numbers_rows = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    index = [] if only_numbers_rows else list(frame.index.names)
    flat = frame.reset_index(drop=only_numbers_rows)
    floats = [str(name) for name in flat if pd.api.types.is_float_dtype(flat[name])]
    return {"index": index, "floats": floats, "columns": {name: flat[name] for name in flat}}


def _decode_frame(stored: dict[str, Any]) -> pd.DataFrame:
    """The inverse of `_encode_frame`."""
    columns = {
        name: _floats(values) if name in stored["floats"] else values
        for name, values in stored["columns"].items()
    }
    frame = pd.DataFrame(columns)
    index = stored["index"]
    if not index:
        return frame
    index_columns = list(columns)[: len(index)]
    return frame.set_index(index_columns).rename_axis(index)
