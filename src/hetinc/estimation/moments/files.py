"""The file `moments.json`: the fields of a `MomentTable`, as versioned JSON. Reading one runs no code.

Symmetric matrices are stored as their lower triangles. The entry `seal` is a hash of the entries that say
what the moments are, so that an edit to those is noticed.

A `MomentTable` has data moments and what a fit needs in the place of their panel. Its `design` has the years,
ages and cells behind them, its `options` say how they were measured, and its `errors` say how much is known
of their sampling error. The entries `third` and `fourth` are sums over households of `u_j u_k^2` and `u_j^2
u_k^2`, where u_j is a household's part in the sampling error of moment j.
"""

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

KIND = "hetinc moments"
FORMAT = 1
_SEALED_KEYS = ("model", "errors", "options", "labels", "design")
_LOWEST_EIGENVALUE = -1e-2  # of the moments' correlations; it is below zero to leave room for rounding


def write(fields: Mapping[str, Any], path: Path) -> Path:
    """Write a file of moments atomically, with one line for each entry, and return its path.

    Args:
        fields: the fields of a `MomentTable`, with each sample as a dict of its record, notes and warnings.
        path: where to write.
    """
    moments: Moments = fields["moments"]
    messages = []
    for table_or_sample in (fields, *fields["samples"].values()):
        messages += [table_or_sample["notes"], table_or_sample["warnings"]]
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
    document["covariance"] = _lower_triangle(moments.covariance)
    if isinstance(moments.shares, SummedInfluence):
        document["third"] = moments.shares.third.tolist()
        document["fourth"] = _lower_triangle(moments.shares.fourth)
    lines = [f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items()]
    return write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def read(path: Path) -> dict[str, Any]:
    """Read a file of moments, and return the fields that `write` was given.

    Raises:
        InputError: if the file is unreadable, damaged, of another kind or of another format.
    """
    try:
        document = json.loads(path.read_text(encoding="utf-8-sig"))
        if not isinstance(document, dict) or document.get("kind") != KIND:
            raise InputError("it was not written by `hetinc moments`")
        version = document["format"]
        if version == FORMAT:
            return _table_fields(document)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    # An `InputError` is a `ValueError`, so the clauses that are raised here and below complete this sentence.
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is not a whole file of moments: {cause}.") from error
    raise InputError(f"{path} has format {version!r}, but this hetinc reads format {FORMAT}. Upgrade hetinc.")


def require_valid_moments(moments: Moments, *, semi_definite: bool = True) -> None:
    """Raise an `InputError` for values or a covariance that no sample could have given.

    Args:
        moments: those that were read from a file or a table.
        semi_definite: whether the covariance must be positive semi-definite. It need not be once disclosure
            control (`min_cell`) has set the entries that rest on few households to zero.
    """
    if not moments.used.any() or np.isinf(moments.values).any():
        raise InputError("The moments must be finite numbers, and not all empty.")
    covariance = moments.covariance[np.ix_(moments.used, moments.used)]
    variances = np.diag(covariance)
    if not np.isfinite(covariance).all() or (variances < 0).any():
        raise InputError("The covariance of the moments must be finite, with no negative variance.")
    sd = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlation = covariance / np.outer(sd, sd)
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-6):
        raise InputError("The covariance of the moments is not symmetric.")
    if semi_definite and np.linalg.eigvalsh(correlation)[0] < _LOWEST_EIGENVALUE:
        raise InputError(
            "The covariance of the moments is not positive semi-definite, by more than its rounding "
            "explains. Look for a wrong entry, or for entries that come from different samples."
        )


def _table_fields(document: dict[str, Any]) -> dict[str, Any]:
    """Check a file's JSON, and turn it into the fields of a `MomentTable`."""
    # Without the seal, a wrong index in the design would give wrong numbers and no error.
    if document["seal"] != _seal(document):
        raise InputError("its labels, options or design were changed after it was written")
    moments = _stored_moments(document)
    for sample in document["samples"].values():
        has_its_parts = set(sample) == {"record", "notes", "warnings"}
        if not (has_its_parts and {"hash", "rows", "selection"} <= set(sample["record"])):
            raise InputError("the account of a sample is incomplete")

    fields = {name: document[name] for name in ("model", "errors", "options", "design", "samples")}
    for kind in ("notes", "warnings"):
        fields[kind] = restored_messages(document[kind], document)
        for sample in fields["samples"].values():
            sample[kind] = restored_messages(sample[kind], document)
    return fields | {"moments": moments}


def _stored_moments(document: Mapping[str, Any]) -> Moments:
    """Return a file's moments, with the sums of third and fourth powers if it has them."""
    values = np.array(document["values"], dtype=float)
    counts = None if document["counts"] is None else np.array(document["counts"], int).reshape(values.shape)
    households = None if document["households"] is None else int(document["households"])
    labels = pd.DataFrame(document["labels"])
    moments = Moments(labels, values, _symmetric_matrix(document, "covariance"), counts, households)
    require_valid_moments(moments, semi_definite=document["options"].get("min_cell") is None)
    if "third" not in document:
        return moments

    powers = np.array([document["third"], _symmetric_matrix(document, "fourth")], dtype=float)
    if powers.shape[1:] != moments.covariance.shape or not np.isfinite(powers).all():
        raise InputError("its third and fourth moments do not match its covariance")
    third, fourth = powers
    return moments.with_shares(SummedInfluence(third, fourth))


def _lower_triangle(matrix: np.ndarray) -> list[list[float]]:
    """Return each row of a matrix up to and including the diagonal."""
    return [row[: i + 1].tolist() for i, row in enumerate(matrix)]


def _symmetric_matrix(document: Mapping[str, Any], key: str) -> np.ndarray:
    """Return the symmetric matrix whose lower triangle is stored under `key`."""
    rows = document[key]
    size = len(rows)
    if [len(row) for row in rows] != list(range(1, size + 1)):
        raise InputError(f"its {key} is not a lower triangle")
    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = np.concatenate(rows)
    return lower + np.tril(lower, -1).T


def _seal(document: Mapping[str, Any]) -> str:
    """Return the SHA-256 hash of the entries that must not be edited."""
    sealed = json.dumps([document[key] for key in _SEALED_KEYS], sort_keys=True)
    return hashlib.sha256(sealed.encode()).hexdigest()
