"""What `chains.discretise` returns, and its file: versioned JSON that any language can read.

In the chain, a household draws its *type* once, its persistent *state* follows a transition matrix for each
age, and its transitory *draw* is new in each period. `_FORMULA` says how the three make income.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hetinc.errors import InputError
from hetinc.lifecycle import IncomeChain
from hetinc.messages import Message, message_records, restored_messages, with_code
from hetinc.numerics.sizes import require_size
from hetinc.runtime.files import user_path, write_text
from hetinc.runtime.plain import plain

FORMAT = 1  # the version of the file's layout
# The next three are written into the file, so that it explains itself.
_KIND = "hetinc income chain"
_FORMULA = "income[t] = exp(fixed[t][type] + states[t][state]) * transitory[t][draw]"
# The axes of each array of an `IncomeChain`. "moves" runs over the steps from one age to the next.
_AXES = {
    "fixed": ["ages", "types"],
    "type_chances": ["types"],
    "states": ["ages", "states"],
    "transitions": ["moves", "states", "states"],
    "initial": ["states"],
    "transitory": ["ages", "draws"],
    "draw_chances": ["ages", "states", "draws"],
}
_PROBABILITIES = ("type_chances", "transitions", "initial", "draw_chances")  # along their last axis


@dataclass(frozen=True, eq=False, repr=False)
class Discretised:
    """An income process as a Markov chain, with evidence on how accurate the chain is.

    Attributes:
        model: the name of the process: `"income-process"`, `"abb"` or `"gkos"`.
        chain: the `hetinc.lifecycle.IncomeChain`, which holds the states and their probabilities at each age.
        report: a row for each of several moments of log income, with its value in the `process` and in the
            `chain`. A row called "deviation of" some growth holds its standard deviation.
        warnings: about moments that the chain misses, and parameters that the fit did not identify.
    """

    model: str
    chain: IncomeChain
    report: pd.DataFrame
    warnings: tuple[Message, ...]

    def save(self, path: str | Path) -> Path:
        """Write everything to one JSON file, which `hetinc.load_chain` reads, and return its path.

        The write is atomic: an interrupted one leaves any earlier file whole.
        """
        document = {
            "format": FORMAT,
            "kind": _KIND,
            "model": self.model,
            "formula": _FORMULA,
            "axes": _AXES,
            "first_age": self.chain.first_age,
            "period": self.chain.period,
            "report": plain(self.report.to_dict("index")),
            "warnings": self.warnings,
            **plain(message_records(self.warnings)),
            **{name: np.asarray(getattr(self.chain, name)).tolist() for name in _AXES},
        }
        # One line for each key: `indent` would give every number a line of its own.
        lines = [f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items()]
        return write_text(user_path(path), "{\n" + ",\n".join(lines) + "\n}\n")

    def __repr__(self) -> str:
        ages = self.chain.ages
        _, states, draws = self.chain.draw_chances.shape
        heading = (
            f"{self.model} as a chain over ages {ages[0]} to {ages[-1]} in steps of {self.chain.period}: "
            f"{len(self.chain.type_chances)} types, {states} states, {draws} draws"
        )
        table = self.report.to_string(float_format="{:z.4f}".format, index_names=False)
        warnings = [f"Warning: {with_code(warning)}" for warning in self.warnings]
        return "\n".join([heading, table, *warnings])


def load_chain(path: str | Path) -> Discretised:
    """Read a Markov chain that `hetinc.discretise(...).save(path)` wrote.

    Args:
        path: the JSON file.

    Returns:
        What `hetinc.discretise` returned: an object with the `chain`, its `report` and its `warnings`.

    Raises:
        InputError: if the file cannot be read, is damaged, or has a format that this version does not know.
    """
    try:
        document = json.loads(user_path(path).read_text(encoding="utf-8-sig"))
        if document["kind"] != _KIND:
            raise ValueError(f"its kind is {document['kind']!r}")
        version = document["format"]
        if version == FORMAT:
            report = pd.DataFrame.from_dict(document["report"], orient="index", dtype=float)
            return Discretised(
                model=str(document["model"]),
                chain=_checked_chain(document),
                report=report.rename_axis("moment"),
                warnings=restored_messages(document["warnings"], document),
            )
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is not a whole hetinc chain ({type(error).__name__}: {error}).") from error
    raise InputError(f"{path} has format {version!r}, but this hetinc reads format {FORMAT}. Upgrade hetinc.")


def _checked_chain(document: Mapping[str, Any]) -> IncomeChain:
    """The chain in a file's JSON. It raises ValueError for mismatched shapes or invalid probabilities."""
    arrays: dict[str, Any] = {name: np.array(document[name], float) for name in _AXES}
    # The first array to have an axis sets its size, which all later ones must share.
    size_of_axis = {"moves": len(arrays["states"]) - 1}
    for name, array in arrays.items():
        axes = _AXES[name]
        for axis, size in zip(axes, array.shape, strict=False):
            size_of_axis.setdefault(axis, size)
        expected_shape = tuple(size_of_axis.get(axis) for axis in axes)
        if array.shape != expected_shape or not np.isfinite(array).all():
            raise ValueError(f"{name} is not a full table by {', '.join(axes)}")
        if name in _PROBABILITIES and (array.min() < -1e-12 or not np.allclose(array.sum(axis=-1), 1)):
            raise ValueError(f"{name} does not hold probabilities")
    require_size("first_age", document["first_age"], -200, 200)
    require_size("period", document["period"], 1, 200)
    return IncomeChain(**arrays, first_age=document["first_age"], period=document["period"])
