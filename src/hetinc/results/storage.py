"""`result.json`: a result as versioned JSON. Reading one runs no code."""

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

FORMAT = 1
_KINDS = {"model": str, "converged": bool, "steps": int, "warnings": list, "notes": list}
_KINDS |= dict.fromkeys(["status", "specification", "versions", "data", "ranges", "headline"], dict)
_RUN = ("specification", "seed", "versions", "device", "data_hash", "data", "command")


def save(result: Record, folder: Path) -> Path:
    document = {
        "format": FORMAT,
        **{
            name: getattr(result, name)
            for name in ("model", "converged", "estimates", "std_errors", "status")
        },
        **{
            name: getattr(result, name)
            for name in ("warnings", "notes", "objective", "steps", "ranges", "log_intervals", "headline")
        },
        **message_records(result.warnings, result.notes),
        **result.run,
        "tests": {title: {**vars(test), "p_value": test.p_value} for title, test in result.tests.items()},
        "moments": _stored(result.moments),
        "tables": {title: _stored(table) for title, table in result.tables.items()},
        "curves": {title: _stored(table) for title, table in result.curves.items()},
        "parameters": {name: _tagged(value) for name, value in fields_of(result.parameters).items()},
        "loadings": result._loadings,
        "gradients": result._gradients,
        "uncertainty": result._uncertainty,
    }
    lines = [
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in plain(document).items()
    ]
    return write_text(folder / "result.json", "{\n" + ",\n".join(lines) + "\n}\n")


def read(path: Path) -> dict[str, Any]:
    """The fields of the `Record` in `path`, a file or its folder, with `parameters` as a dict."""
    path = path / "result.json" if path.is_dir() else path
    try:
        document = json.loads(path.read_text(encoding="utf-8-sig"))
        version = document["format"]
        if version == FORMAT:
            return _fields(document)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is not a whole hetinc result ({type(error).__name__}: {error}).") from error
    raise InputError(f"{path} has format {version!r}, but this hetinc reads format {FORMAT}. Upgrade hetinc.")


def _fields(document: dict[str, Any]) -> dict[str, Any]:
    for name, kind in _KINDS.items():
        if name in document and not isinstance(document[name], kind):
            raise TypeError(f"{name} is not a {kind.__name__}")
    if not document["estimates"].keys() == document["std_errors"].keys() == document["status"].keys():
        raise ValueError("estimates, std_errors and status name different parameters")
    if not all({"households", "rows"} <= sample.keys() for sample in document.get("data", {}).values()):
        raise ValueError("data lacks the size of a sample")
    return dict(
        **{name: document[name] for name in ("model", "converged", "steps", "status")},
        objective=float(_numbers(document["objective"])),
        estimates={name: float(_numbers(value)) for name, value in document["estimates"].items()},
        std_errors={name: float(_numbers(value)) for name, value in document["std_errors"].items()},
        ranges={name: (float(low), float(high)) for name, (low, high) in document.get("ranges", {}).items()},
        headline={
            name: str(text)
            for name, text in document.get("headline", {}).items()
            if name in document["estimates"]
        },
        log_intervals=tuple(map(str, document.get("log_intervals", ()))),
        warnings=restored_messages(document["warnings"], document),
        notes=restored_messages(document["notes"], document),
        moments=_frame(document["moments"]),
        tests={
            title: ChiSquared(float(_numbers(test["statistic"])), test["degrees"])
            for title, test in document["tests"].items()
        },
        tables={title: _frame(table) for title, table in document["tables"].items()},
        curves={title: _frame(table) for title, table in document["curves"].items()},
        run={name: document[name] for name in _RUN if name in document},
        parameters={name: _untagged(value) for name, value in document["parameters"].items()},
        _loadings={name: _numbers(value) for name, value in document["loadings"].items()},
        _gradients=_numbers(document["gradients"]),
        _uncertainty=Uncertainty(
            **{name: _numbers(value) for name, value in document["uncertainty"].items()}
        ),
    )


def _numbers(value: Any) -> np.ndarray:
    return np.array(value, dtype=float)


def _tagged(value: Any) -> dict[str, Any]:
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array)
    return {"array": value, "dtype": str(value.dtype)} if is_array else {"value": value}


def _untagged(stored: dict[str, Any]) -> Any:
    if "array" in stored:
        return np.array(stored["array"], dtype=stored["dtype"])
    return tuple(stored["value"]) if isinstance(stored["value"], list) else stored["value"]


def _stored(frame: pd.DataFrame) -> dict[str, Any]:
    index = [] if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None else frame.index.names
    flat = frame.reset_index(drop=not index)
    floats = [str(name) for name in flat if pd.api.types.is_float_dtype(flat[name])]
    return {"index": list(index), "floats": floats, "columns": {name: flat[name] for name in flat}}


def _frame(stored: dict[str, Any]) -> pd.DataFrame:
    columns = stored["columns"]
    frame = pd.DataFrame({n: _numbers(v) if n in stored["floats"] else v for n, v in columns.items()})
    index = stored["index"]
    return frame.set_index(list(columns)[: len(index)]).rename_axis(index) if index else frame
