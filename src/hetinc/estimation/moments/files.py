"""`moments.json`: a table of moments as versioned JSON. Reading one runs no code."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hetinc
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.moments.influence import SummedInfluence
from hetinc.messages import message_records, restored_messages
from hetinc.runtime.files import write_text
from hetinc.runtime.plain import plain

KIND, FORMAT = "hetinc moments", 1
_SEALED = ("model", "errors", "options", "labels", "design")


def write(fields: Mapping[str, Any], path: Path) -> Path:
    """Write the fields of a `MomentTable`."""
    moments: Moments = fields["moments"]
    with_messages = [fields, *fields["samples"].values()]
    messages = [part[kind] for part in with_messages for kind in ("notes", "warnings")]
    document = plain(
        {
            "kind": KIND,
            "format": FORMAT,
            "hetinc": hetinc.__version__,
            **{name: fields[name] for name in ("model", "errors", "options", "notes", "warnings", "samples")},
            **message_records(*messages),
            "households": moments.households,
            "labels": dict(moments.labels.items()),
            "values": moments.values,
            "counts": moments.counts,
            "design": fields["design"],
        }
    )
    document["seal"] = _seal(document)
    document["covariance"] = _triangle(moments.covariance)
    if isinstance(shares := moments.shares, SummedInfluence):
        document |= {"third": shares.third.tolist(), "fourth": _triangle(shares.fourth)}
    lines = [f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items()]
    return write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def read(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(path.read_text(encoding="utf-8-sig"))
        if not isinstance(document, dict) or document.get("kind") != KIND:
            raise InputError("it was not written by `hetinc moments`")
        if (version := document["format"]) == FORMAT:
            return _fields(document)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is not a whole file of moments: {cause}.") from error
    raise InputError(f"{path} has format {version!r}, but this hetinc reads format {FORMAT}. Upgrade hetinc.")


def require_covariance(moments: Moments, *, whole: bool = True) -> None:
    """Refuse numbers that no sample could have given. One that is not `whole` has had entries withheld."""
    if not moments.used.any() or np.isinf(moments.values).any():
        raise InputError("The moments must be finite numbers, and not all empty.")
    covariance = moments.covariance[np.ix_(moments.used, moments.used)]
    if not np.isfinite(covariance).all() or (np.diag(covariance) < 0).any():
        raise InputError("The covariance of the moments must be finite, with no negative variance.")
    spread = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
    correlation = covariance / np.outer(spread, spread)
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-6):
        raise InputError("The covariance of the moments is not symmetric.")
    if whole and np.linalg.eigvalsh(correlation)[0] < -1e-2:  # which leaves room for rounded figures
        raise InputError(
            "The covariance of the moments is not positive semi-definite, by more than its rounding "
            "explains. Look for a wrong entry, or for entries that come from different samples."
        )


def _fields(document: dict[str, Any]) -> dict[str, Any]:
    # A wrong index in the design would give wrong numbers and no error.
    if document["seal"] != _seal(document):
        raise InputError("its labels, options or design were changed after it was written")
    values = np.array(document["values"], dtype=float)
    counts = None if document["counts"] is None else np.array(document["counts"], int).reshape(values.shape)
    households = None if document["households"] is None else int(document["households"])
    labels = pd.DataFrame(document["labels"])
    moments = Moments(labels, values, _symmetric(document, "covariance"), counts, households)
    require_covariance(moments, whole=document["options"].get("min_cell") is None)
    if "third" in document:
        sums = np.array([document["third"], _symmetric(document, "fourth")], dtype=float)
        if sums.shape[1:] != moments.covariance.shape or not np.isfinite(sums).all():
            raise InputError("its third and fourth moments do not match its covariance")
        moments = moments.with_shares(SummedInfluence(*sums))
    for sample in document["samples"].values():
        if {*sample} != {"record", "notes", "warnings"} or {"hash", "rows", "selection"} - {
            *sample["record"]
        }:
            raise InputError("the account of a sample is incomplete")
    fields = {name: document[name] for name in ("model", "errors", "options", "design", "samples")}
    for kind in ("notes", "warnings"):
        fields[kind] = restored_messages(document[kind], document)
        for sample in fields["samples"].values():
            sample[kind] = restored_messages(sample[kind], document)
    return fields | {"moments": moments}


def _triangle(matrix: np.ndarray) -> list[list[float]]:
    return [row[: i + 1].tolist() for i, row in enumerate(matrix)]


def _symmetric(document: Mapping[str, Any], key: str) -> np.ndarray:
    size = len(document[key])
    if [len(row) for row in document[key]] != list(range(1, size + 1)):
        raise InputError(f"its {key} is not a lower triangle")
    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = np.concatenate(document[key])
    return lower + np.tril(lower, -1).T


def _seal(document: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps([document[key] for key in _SEALED], sort_keys=True).encode()).hexdigest()
