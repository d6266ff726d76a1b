"""What `chains.discretise` returns, and its files: versioned JSON, NumPy's `.npz` and MATLAB's `.mat`.

All three hold the same *document*: the chain's arrays under their own names, and an account of the chain. In
`.npz` and `.mat` the account is JSON text in the variable `about`. `chain_layouts` has other tools' layouts.

In a chain by age, a household draws its *type* once, its persistent *state* follows a transition matrix for
each age, and its transitory *draw* is new in each period. `_FORMULA` says how the three make income.
"""

import io
import json
import textwrap
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
import scipy.io

from hetinc.errors import InputError
from hetinc.lifecycle.chains import PERIODS_A_YEAR, IncomeChain, StationaryChain
from hetinc.messages import Message, message_records, restored_messages, with_code
from hetinc.numerics.sizes import require_size
from hetinc.report.text import WIDTH
from hetinc.runtime.files import atomic_write, user_path, write_text
from hetinc.runtime.plain import plain
from hetinc.studies.chain_adapters import hark_agent, sequence_jacobian_inputs
from hetinc.studies.chain_layouts import matlab_layouts, write_text_files

Chain = TypeVar("Chain", IncomeChain, StationaryChain)

FORMAT = 1  # the version of the document's layout
_ENDINGS = (".json", ".npz", ".mat", ".txt")
# The kind, the formula and the axes are written into the file, so that it explains itself.
_BY_AGE = "hetinc income chain"
_STATIONARY = "hetinc stationary chain"
_FORMULA = {
    _BY_AGE: "income[t] = exp(fixed[t][type] + states[t][state]) * transitory[t][draw]",
    _STATIONARY: "income = grid[state], and Pi[state][next state] is the probability of a move",
}
# The axes of each array. "moves" runs over the steps from one age to the next.
_AXES = {
    _BY_AGE: {
        "fixed": ["ages", "types"],
        "type_chances": ["types"],
        "states": ["ages", "states"],
        "transitions": ["moves", "states", "states"],
        "initial": ["states"],
        "transitory": ["ages", "draws"],
        "draw_chances": ["ages", "states", "draws"],
    },
    _STATIONARY: {
        "grid": ["states"],
        "Pi": ["states", "states"],
        "pi": ["states"],
        "generator": ["states", "states"],
        "newborn": ["states"],
    },
}
_SCALARS = {_BY_AGE: ("first_age", "period"), _STATIONARY: ("period", "death")}
# These sum to one along their last axis.
_PROBABILITIES = ("type_chances", "transitions", "initial", "draw_chances", "Pi", "pi", "newborn")
# What reading a damaged file may raise, in the JSON, ZIP and MATLAB readers.
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, RecursionError, OSError, EOFError)
_ARCHIVE_DAMAGE = (zipfile.BadZipFile, zlib.error, scipy.io.matlab.MatReadError, NotImplementedError)


@dataclass(frozen=True, eq=False, repr=False)
class Discretised(Generic[Chain]):
    """An income process as a Markov chain, with evidence on how accurate the chain is.

    Attributes:
        model: the name of the process: `"income-process"`, `"abb"`, `"gkos"` or `"kmv"`.
        chain: by age, a `hetinc.lifecycle.IncomeChain`. If stationary, an object with the incomes `grid`, the
            transition matrix `Pi`, its stationary distribution `pi`, and the `period`.
        report: a row for each of several moments of log income, with its value in the `process` and in the
            `chain`. A row called "deviation of" some growth holds its standard deviation.
        warnings: about moments that the chain misses, and parameters that the fit did not identify.
        notes: how the process was made stationary, if it was.
    """

    model: str
    chain: Chain
    report: pd.DataFrame
    warnings: tuple[Message, ...]
    notes: tuple[Message, ...] = ()

    def save(self, path: str | Path) -> Path:
        """Write the chain in the format that the path's ending names, and return the path.

        `.json`, `.npz` and `.mat` hold everything, and `hetinc.load_chain` reads them. A `.mat` also has the
        layouts of Dynare and the VFI Toolkit. `.txt` writes the report, and beside it the three text files
        that Kaplan, Moll and Violante's code reads. An interrupted write leaves any earlier file whole.

        Raises:
            InputError: for any other ending, or `.txt` for a chain that is not quarterly.
        """
        path = user_path(path)
        ending = require_chain_ending(path)
        kind = _STATIONARY if isinstance(self.chain, StationaryChain) else _BY_AGE
        if ending == ".txt":
            return write_text_files(self.chain, f"{kind}, format {FORMAT}\n{self}", path)

        scalars = {name: getattr(self.chain, name) for name in _SCALARS[kind]}
        arrays = {name: np.asarray(getattr(self.chain, name)) for name in _AXES[kind]}
        account = {
            "format": FORMAT,
            "kind": kind,
            "model": self.model,
            "formula": _FORMULA[kind],
            "axes": _AXES[kind],
            **scalars,
            "report": plain(self.report.to_dict("index")),
            "warnings": self.warnings,
            **({"notes": self.notes} if self.notes else {}),
            **plain(message_records(self.warnings, self.notes)),
        }
        if ending == ".json":
            document = account | {name: array.tolist() for name, array in arrays.items()}
            # One line for each key: `indent` would give every number a line of its own.
            lines = [f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items()]
            return write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")

        variables: dict[str, Any] = {**arrays, **scalars, "format": FORMAT, "about": json.dumps(account)}
        with atomic_write(path) as draft, draft.open("wb") as file:
            if ending == ".npz":
                np.savez_compressed(file, **variables)
            else:
                # In MATLAB, arithmetic with an integer rounds its result.
                doubles = {name: float(value) for name, value in variables.items() if isinstance(value, int)}
                variables |= doubles | matlab_layouts(self.chain)
                scipy.io.savemat(file, variables, do_compression=True, oned_as="column")
        return path

    def to_sequence_jacobian(self) -> dict[str, np.ndarray]:
        """Give a stationary chain as entries of a calibration for the package sequence-jacobian.

        Returns:
            The incomes, as both `y` and `e_grid`, the transition matrix `Pi`, and its stationary distribution
            as `Pi_seed`. Those are the names that its standard household blocks read.

        Raises:
            InputError: for a chain by age.
        """
        return sequence_jacobian_inputs(self.chain)

    def to_hark(self, fixed_type: int | None = None, **options: Any) -> Any:
        """Make a `MarkovConsumerType` of the package HARK that faces this chain, ready for its `solve()`.

        A stationary chain gives an infinite horizon. A chain by age gives a life that ends at its last age,
        with no retirement. Income has a mean of 1 a period, and is all in HARK's transitory shock.

        Args:
            fixed_type: for a chain by age with several types, the number of this agent's.
            **options: HARK's parameters, by the chain's period. `Rfree` and `LivPrb` may be single numbers.
                The defaults are `CRRA=2`, no borrowing, and a yearly `DiscFac` of 0.96 and `Rfree` of 1.03.

        Raises:
            InputError: if HARK is not installed, or the type is missing.
        """
        return hark_agent(self.chain, fixed_type, options)

    def __repr__(self) -> str:
        if isinstance(self.chain, StationaryChain):
            heading = (
                f"{self.model} as a stationary {self.chain.period}ly chain: {len(self.chain.grid)} states"
            )
        else:
            ages = self.chain.ages
            _, states, draws = self.chain.draw_chances.shape
            heading = (
                f"{self.model} as a chain over ages {ages[0]} to {ages[-1]} in steps of {self.chain.period}: "
                f"{len(self.chain.type_chances)} types, {states} states, {draws} draws"
            )
        table = self.report.to_string(float_format="{:z.4f}".format, na_rep="-", index_names=False)
        lines = [heading, table]
        lines += [textwrap.fill(note, WIDTH) for note in self.notes]
        lines += [f"Warning: {with_code(warning)}" for warning in self.warnings]
        return "\n".join(lines)


def require_chain_ending(path: Path) -> str:
    """Return the ending of a chain's file in lower case, or raise an `InputError` if it names no format."""
    ending = path.suffix.lower()
    if ending not in _ENDINGS:
        raise InputError(
            f"The name of a chain's file must end in {', '.join(_ENDINGS)}, and {path} does not."
        )
    return ending


def load_chain(path: str | Path) -> Discretised[Any]:
    """Read a Markov chain that `hetinc.discretise(...).save(path)` wrote.

    Args:
        path: the `.json`, `.npz` or `.mat` file.

    Returns:
        What `hetinc.discretise` returned: an object with the `chain`, its `report` and its `warnings`.

    Raises:
        InputError: if the file cannot be read, is damaged, or has a format that this version does not know.
    """
    try:
        contents = user_path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if contents.startswith(_STATIONARY.encode()):
        raise InputError(f"The text files of {path} are for other programs. Load a .json, .npz or .mat.")
    try:
        document = _document(contents)
        if document["kind"] not in _AXES:
            raise ValueError(f"its kind is {document['kind']!r}")
        version = document["format"]
        if version == FORMAT:
            report = pd.DataFrame.from_dict(document["report"], orient="index", dtype=float)
            return Discretised(
                model=str(document["model"]),
                chain=_checked_chain(document),
                report=report.rename_axis("moment"),
                warnings=restored_messages(document["warnings"], document),
                notes=restored_messages(document.get("notes", ()), document),
            )
    except (*_DAMAGE, *_ARCHIVE_DAMAGE) as error:
        raise InputError(f"{path} is not a whole hetinc chain ({type(error).__name__}: {error}).") from error
    raise InputError(f"{path} has format {version!r}, but this hetinc reads format {FORMAT}. Upgrade hetinc.")


def _document(contents: bytes) -> dict[str, Any]:
    """A file's document. Its first bytes give the format, since version 0.3 wrote JSON under any name."""
    if contents.startswith(b"PK"):
        with np.load(io.BytesIO(contents), allow_pickle=False) as archive:
            variables = dict(archive)
    elif contents.startswith(b"MATLAB"):
        variables = scipy.io.loadmat(io.BytesIO(contents))
    else:
        return json.loads(contents.decode("utf-8-sig"))
    document = json.loads(variables["about"].item())
    for name, axes in document["axes"].items():
        # MATLAB has no vectors, and stores each as a matrix.
        document[name] = variables[name].ravel() if len(axes) == 1 else variables[name]
    return document


def _checked_chain(document: Mapping[str, Any]) -> Any:
    """The chain in a document. It raises ValueError for mismatched shapes or invalid probabilities."""
    axes_by_name = _AXES[document["kind"]]
    arrays: dict[str, Any] = {name: np.array(document[name], float) for name in axes_by_name}
    # The first array to have an axis sets its size, which all later ones must share.
    size_of_axis = {"moves": len(arrays["states"]) - 1} if "states" in arrays else {}
    for name, array in arrays.items():
        axes = axes_by_name[name]
        for axis, size in zip(axes, array.shape, strict=False):
            size_of_axis.setdefault(axis, size)
        expected_shape = tuple(size_of_axis.get(axis) for axis in axes)
        if array.shape != expected_shape or not np.isfinite(array).all():
            raise ValueError(f"{name} is not a full table by {', '.join(axes)}")
        if name in _PROBABILITIES and (array.min() < -1e-12 or not np.allclose(array.sum(axis=-1), 1)):
            raise ValueError(f"{name} does not hold probabilities")
    if document["kind"] == _STATIONARY:
        if document["period"] not in PERIODS_A_YEAR or not 0 <= document["death"] < 1:
            raise ValueError("its period or its probability of death is not valid")
        return StationaryChain(**arrays, period=document["period"], death=float(document["death"]))
    require_size("first_age", document["first_age"], -200, 200)
    require_size("period", document["period"], 1, 200)
    return IncomeChain(**arrays, first_age=document["first_age"], period=document["period"])
