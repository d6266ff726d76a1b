"""A chain with its report, and both as versioned JSON that any language reads."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from hetinc.errors import InputError
from hetinc.lifecycle import IncomeChain
from hetinc.messages import message_records, restored_messages, with_code
from hetinc.numerics.sizes import require_size
from hetinc.runtime.files import user_path, write_text
from hetinc.runtime.plain import plain

FORMAT = 1
_KIND = "hetinc income chain"
_FORMULA = "income[t] = exp(fixed[t][type] + states[t][state]) * transitory[t][draw]"
_AXES = {
    "fixed": ["ages", "types"],
    "type_chances": ["types"],
    "states": ["ages", "states"],
    "transitions": ["moves", "states", "states"],
    "initial": ["states"],
    "transitory": ["ages", "draws"],
    "draw_chances": ["ages", "states", "draws"],
}
_CHANCES = ("type_chances", "transitions", "initial", "draw_chances")


@dataclass(frozen=True, eq=False, repr=False)
class Discretised:
    """A process's `chain`, and a `report` with the moments of the process and of the chain side by side."""

    model: str
    chain: IncomeChain
    report: pd.DataFrame
    warnings: tuple[str, ...]

    def save(self, path: str | Path) -> Path:
        """Write one JSON file atomically; `hetinc.load_chain` reads it."""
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
        lines = [f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items()]
        return write_text(user_path(path), "{\n" + ",\n".join(lines) + "\n}\n")

    def __repr__(self) -> str:
        ages, (_, states, draws) = self.chain.ages, self.chain.draw_chances.shape
        head = (
            f"{self.model} as a chain over ages {ages[0]} to {ages[-1]} in steps of {self.chain.period}: "
            f"{len(self.chain.type_chances)} types, {states} states, {draws} draws"
        )
        table = self.report.to_string(float_format="{:z.4f}".format, index_names=False)
        return "\n".join([head, table, *(f"Warning: {with_code(warning)}" for warning in self.warnings)])


def load_chain(path: str | Path) -> Discretised:
    """Read a chain that `hetinc.discretise(...).save(path)` wrote."""
    try:
        document = json.loads(user_path(path).read_text(encoding="utf-8-sig"))
        if document["kind"] != _KIND:
            raise ValueError(f"its kind is {document['kind']!r}")
        version = document["format"]
        if version == FORMAT:
            report = pd.DataFrame.from_dict(document["report"], "index", float).rename_axis("moment")
            return Discretised(
                str(document["model"]),
                _chain(document),
                report,
                restored_messages(document["warnings"], document),
            )
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is not a whole hetinc chain ({type(error).__name__}: {error}).") from error
    raise InputError(f"{path} has format {version!r}, but this hetinc reads format {FORMAT}. Upgrade hetinc.")


def _chain(document: dict) -> IncomeChain:
    arrays = {name: np.array(document[name], float) for name in _AXES}
    sizes = {"moves": len(arrays["states"]) - 1}
    for name, array in arrays.items():
        shape = tuple(
            sizes.setdefault(axis, size) for axis, size in zip(_AXES[name], array.shape, strict=False)
        )
        if array.ndim != len(_AXES[name]) or array.shape != shape or not np.isfinite(array).all():
            raise ValueError(f"{name} is not a full table by {', '.join(_AXES[name])}")
        if name in _CHANCES and (array.min() < -1e-12 or not np.allclose(array.sum(axis=-1), 1)):
            raise ValueError(f"{name} does not hold probabilities")
    require_size("first_age", document["first_age"], -200, 200)
    require_size("period", document["period"], 1, 200)
    return IncomeChain(**arrays, first_age=document["first_age"], period=document["period"])  # type: ignore[arg-type]
