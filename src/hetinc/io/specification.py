"""Read a TOML specification, and prepare the samples that it describes.

A specification says how to read each file, which steps select and transform its rows, and which options the
model takes. docs/specification.md describes the format. Nothing in one runs as code: a step can only be one
of a fixed list, and `call_with_options` checks its arguments against its signature.

Flags are options from the command line. A role is a standard meaning of a column, such as `id`, `year` or
`income`. A `PanelFile` is a file whose columns are known, and whose cells are not yet parsed. Its `to_panel`
finishes the reading.
"""

import codecs
import itertools
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hetinc.data import rules
from hetinc.data.panel import Panel
from hetinc.data.storage import step
from hetinc.errors import InputError, require_known
from hetinc.io.reading import PanelFile, ReadingOptions, read_panel
from hetinc.options import call_with_options
from hetinc.runtime.files import user_path

FORMAT = 1  # the version of the format, which a file may state with `format = 1`
_TABLES = ("panel", "survey", "imputation", "model")
_STEPS = ("keep", "assign", "deflate", "equivalise", "fill_zeros", "residualise", "rule", "prices")
_PANEL_ONLY_FLAGS = ("names", "select", "years", "by_year", "wide")  # they describe one file's layout
_MAX_DEPTH = 32  # of nested tables and lists
# A line that starts with a dotted key, such as a.b.c, of more than that many parts.
_TOO_DEEP_KEY = re.compile(rf"""^[ \t\[]*+(?:[-\w"']++[ \t]*+\.[ \t]*+){{{_MAX_DEPTH}}}""", re.MULTILINE)


@dataclass(frozen=True)
class Specification:
    """The contents of a specification file. The default one has no options and no steps.

    Attributes:
        panel: the table `[panel]`: options of `read_panel`, and under `steps` a list of steps.
        survey: the table `[survey]`, which is the same for a second file, a repeated cross-section.
        imputation: the table `[imputation]`: options of `hetinc.impute`.
        model: the table `[model]`: options of the model's `fit`.
        folder: where the file is. A file of prices is looked for there, and then beside the data.
        text: the file as it was written, for the result's record, or None if there was no file.
    """

    panel: Mapping[str, Any] = field(default_factory=dict)
    survey: Mapping[str, Any] = field(default_factory=dict)
    imputation: Mapping[str, Any] = field(default_factory=dict)
    model: Mapping[str, Any] = field(default_factory=dict)
    folder: Path = Path()
    text: str | None = None

    @classmethod
    def read(cls, path: str | Path | None) -> "Specification":
        """Read the specification in `path`, or give the default one if `path` is None.

        Raises:
            InputError: if the file cannot be read, is not TOML, or has another format or an unknown table.
        """
        if path is None:
            return cls()
        try:
            text = _decode(user_path(path).read_bytes())
            document = _parse_toml(text)
        except UnicodeDecodeError as error:
            raise InputError(f"Cannot read the specification {path}: save it as UTF-8 text.") from error
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read the specification {path}: {error}") from error
        version = document.pop("format", FORMAT)
        if version != FORMAT:
            raise InputError(f"{path} has format {version!r}, but this hetinc reads format {FORMAT}.")
        for name, table in document.items():
            require_known("table of a specification", name, _TABLES)
            _require_table(table, f"[{name}]")
        return cls(**document, folder=user_path(path).parent, text=text)

    def samples(
        self, file: str | Path, survey: str | Path | None, flags: Mapping[str, Any]
    ) -> tuple[Panel, Panel | None]:
        """Read the panel and any survey, and apply to each its own steps.

        Args:
            file: the panel's file.
            survey: the file of a repeated cross-section, or None.
            flags: the command line's options of `read_panel`, which overrule the specification's. One set
                serves both files: a flag that names a column goes to the files that have it, and those
                about layout go to the panel alone. `fill_zeros` and `fill_edges` may be among them, and
                give the panel the step `fill_zeros` ahead of its others.

        Returns:
            The panel, and the survey or None.
        """
        flags = dict(flags)
        first_steps = _fill_zeros_steps(flags.pop("fill_zeros", None), flags.pop("fill_edges", False))
        flags_of = {
            "panel": flags,
            "survey": {key: value for key, value in flags.items() if key not in _PANEL_ONLY_FLAGS},
        }
        files = {"panel": PanelFile(file, self._reading_options("panel", flags_of["panel"]))}
        if survey is not None:
            files["survey"] = PanelFile(survey, self._reading_options("survey", flags_of["survey"]))

        # Only now is it known which file has which columns.
        readings = {}
        for name in files:
            readings[name] = self._reading_options(name, _flags_for_file(flags_of[name], name, files))
        panel = self._prepare("panel", files["panel"], readings["panel"], first_steps)
        if survey is None:
            return panel, None
        return panel, self._prepare("survey", files["survey"], readings["survey"])

    def sample(self, name: str, file: str | Path, columns: Mapping[str, str] | None = None) -> Panel:
        """Read one file, and apply its steps.

        Args:
            name: the table that describes the file, `"panel"` or `"survey"`.
            file: the file to read.
            columns: the file's column for some roles, which overrule those in the table.
        """
        reading = self._reading_options(name, {"columns": columns or {}})
        return self._prepare(name, PanelFile(file, reading), reading)

    def _reading_options(self, name: str, flags: Mapping[str, Any]) -> ReadingOptions:
        """The reading options in the table `name`, overruled by `flags`. Dicts are merged key by key."""
        table = getattr(self, name)
        for key in table:
            require_known(
                f"key of [{name}]", key, ["steps", *(option.name for option in fields(ReadingOptions))]
            )
        specified = call_with_options(
            ReadingOptions, {key: value for key, value in table.items() if key != "steps"}
        )
        specified_dicts = {
            "columns": specified.columns,
            "missing": specified.codes,
            "missing_if": specified.missing_if,
            "years": specified.years,
            "by_year": specified.by_year,
        }
        changes = dict(flags)
        for key, entries in specified_dicts.items():
            changes[key] = {**entries, **flags.get(key, {})}
        return replace(specified, **changes)

    def _prepare(
        self, name: str, file: PanelFile, reading: ReadingOptions, first_steps: Sequence[dict[str, Any]] = ()
    ) -> Panel:
        """Make a panel of `file`, and apply `first_steps` and then the steps in the table `name`.

        If a household has several rows in a year, the `keep` steps at the head of the table's list are
        applied while reading instead, since the rows are not a valid panel until they have been.
        """
        listed = getattr(self, name).get("steps", [])
        if not isinstance(listed, list):
            raise InputError(f"{name}.steps must be a list of tables, each headed [[{name}.steps]].")
        steps = [dict(_require_table(entry, f"Each of {name}.steps")) for entry in listed]
        leading_keeps = list(itertools.takewhile(_is_keep_step, steps))
        named_conditions = [(str(keep.get("name", keep["keep"])), keep["keep"]) for keep in leading_keeps]

        sample, keeps_were_applied = file.to_panel(reading, named_conditions)
        if keeps_were_applied:
            steps = steps[len(leading_keeps) :]
        for entry in [*first_steps, *steps]:
            sample = self._apply_step(sample, entry, file.folder)
        return sample

    def _apply_step(self, sample: Panel, entry: Mapping[str, Any], data_folder: Path) -> Panel:
        """Apply one step, such as `{ deflate = "cpi", base = 1992 }`.

        Its first key names the step and gives the main argument, and the other keys are options. Most
        steps are the `Panel` methods of the same name. `rule` is a function of `hetinc.rules`, and `prices`
        adds columns from a file of price levels, which may be in `data_folder`.
        """
        options = dict(entry)
        name = next(iter(options), "")
        require_known("step", name, _STEPS)
        argument = options.pop(name)
        if name == "assign" and not options:
            return sample.assign(**_require_table(argument, "assign"))
        if name == "assign" or not isinstance(argument, str):
            raise InputError(f"The step {name} = {argument!r} is malformed. See docs/specification.md.")
        if name == "prices":
            levels = {
                good: self._price_levels(argument, str(column), data_folder)
                for good, column in options.items()
            }
            return _with_prices(sample, **levels)
        if name == "rule":
            require_known("rule", argument, rules.__all__)
            return call_with_options(getattr(rules, argument), options, sample)

        columns = options.pop("columns", []) if name in ("deflate", "equivalise") else []
        if not isinstance(columns, list) or not all(isinstance(column, str) for column in columns):
            raise InputError(f"The columns of the step {name} must be a list of names.")
        if name == "deflate" and "file" in options:
            argument = self._price_levels(str(options.pop("file")), argument, data_folder)
        return call_with_options(getattr(sample, name), options, argument, *columns)

    def _price_levels(self, file: str, column: str, data_folder: Path) -> pd.Series:
        """The mean by year of a column of `file`, which is beside the specification or else the data."""
        path = self.folder / file
        if not os.path.exists(path) and os.path.exists(data_folder / file):
            path = data_folder / file
        prices = read_panel(path)
        levels = prices.evaluate(f"`{column}` * 1")  # the product refuses a column of text
        return pd.Series(levels, prices["year"]).groupby(level=0).mean()


def _is_keep_step(entry: Mapping[str, Any]) -> bool:
    """Whether a step is a `keep` with nothing else but perhaps a name."""
    return list(entry) in (["keep"], ["keep", "name"])


def _fill_zeros_steps(column: str | None, edges: bool) -> list[dict[str, Any]]:
    """The step that `--fill-zeros` and `--fill-edges` ask for, or an empty list if they were not given."""
    if column is not None:
        return [{"fill_zeros": column, "edges": edges}]
    if edges:
        raise InputError("--fill-edges needs --fill-zeros, which names the amount to fill.")
    return []


def _parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML, and raise a `ValueError` if its tables or lists are nested more than `_MAX_DEPTH` deep."""
    too_deep = ValueError(f"its keys or lists are nested more than {_MAX_DEPTH} deep.")
    if _TOO_DEEP_KEY.search(text):  # checked first, as the parser's work grows with the square of the depth
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None

    containers: list[dict[str, Any] | list[Any]] = [document]  # the tables and lists at one depth
    for _ in range(_MAX_DEPTH):
        children: list[object] = []
        for container in containers:
            children += container.values() if isinstance(container, dict) else container
        containers = [child for child in children if isinstance(child, dict | list)]
    if containers:
        raise too_deep
    return document


def _decode(contents: bytes) -> str:
    """The file's text. TOML is UTF-8, but Notepad and PowerShell add a byte-order mark or write UTF-16."""
    is_utf16 = contents.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = contents.decode("utf-16" if is_utf16 else "utf-8-sig")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _flags_for_file(flags: Mapping[str, Any], name: str, files: Mapping[str, PanelFile]) -> dict[str, Any]:
    """The flags for `files[name]`, without the entries about columns that only the other file has.

    An entry about a column that neither file has stays, so that reading refuses it.
    """

    def applies(column: str) -> bool:
        return files[name].has_column(column) or not any(file.has_column(column) for file in files.values())

    own = dict(flags)
    own["columns"] = {role: column for role, column in flags.get("columns", {}).items() if applies(column)}
    for key in ("missing", "missing_if"):
        own[key] = {column: value for column, value in flags.get(key, {}).items() if applies(column)}
    return own


@step
def _with_prices(sample: Panel, /, **levels: pd.Series) -> Panel:
    """Add two columns for each good X, from its price level P by year::

        price_X = P[t]
        inflation_X = log(P[t] / P[t - 1])

    They are NaN where a year has no price. Results and checkpoints record this step by its name.
    """
    columns: dict[str, np.ndarray] = {}
    for good, level in levels.items():
        this_year = level.reindex(sample["year"]).to_numpy()
        last_year = level.reindex(sample["year"] - 1).to_numpy()
        columns[f"price_{good}"] = this_year
        columns[f"inflation_{good}"] = np.log(this_year / last_year)
    return sample.changed(columns)


def _require_table(value: object, description: str) -> Mapping[str, Any]:
    """Return `value` if it is a TOML table, and otherwise refuse it under this `description`."""
    if not isinstance(value, Mapping):
        raise InputError(f"{description} must be a table of names and values, not {value!r}.")
    return value
