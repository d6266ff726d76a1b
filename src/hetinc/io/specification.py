"""TOML specifications: how to read and prepare each file, and the model's options.

Nothing in one runs as code. docs/specification.md describes the format.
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
from hetinc.io.reading import File, Reading, read_panel
from hetinc.options import call
from hetinc.runtime.files import user_path

FORMAT = 1
_TABLES = ("panel", "survey", "imputation", "model")
_STEPS = ("keep", "assign", "deflate", "equivalise", "fill_zeros", "residualise", "rule", "prices")
_PANEL_ONLY = ("names", "select", "years", "by_year", "wide")  # flags that tell of one file's layout
_MAX_DEPTH = 32
_LONG_KEY = re.compile(rf"""^[ \t\[]*+(?:[-\w"']++[ \t]*+\.[ \t]*+){{{_MAX_DEPTH}}}""", re.MULTILINE)


@dataclass(frozen=True)
class Specification:
    """The tables of a specification file. Files that it names are in its `folder`, or beside the data."""

    panel: Mapping[str, Any] = field(default_factory=dict)
    survey: Mapping[str, Any] = field(default_factory=dict)
    imputation: Mapping[str, Any] = field(default_factory=dict)
    model: Mapping[str, Any] = field(default_factory=dict)
    folder: Path = Path()
    text: str | None = None

    @classmethod
    def read(cls, path: str | Path | None) -> "Specification":
        """The specification in `path`; with no path, the one that changes nothing."""
        if path is None:
            return cls()
        try:
            text = _decoded(user_path(path).read_bytes())
            document = _parsed(text)
        except UnicodeDecodeError as error:
            raise InputError(f"Cannot read the specification {path}: save it as UTF-8 text.") from error
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read the specification {path}: {error}") from error
        if (version := document.pop("format", FORMAT)) != FORMAT:
            raise InputError(f"{path} has format {version!r}, but this hetinc reads format {FORMAT}.")
        for name, table in document.items():
            require_known("table of a specification", name, _TABLES)
            _table(table, f"[{name}]")
        return cls(**document, folder=user_path(path).parent, text=text)

    def samples(
        self, file: str | Path, survey: str | Path | None, flags: Mapping[str, Any]
    ) -> tuple[Panel, Panel | None]:
        """The panel and the survey, after their steps. `flags` are reading options that overrule the file's.

        One set of flags serves both files: those that name a column go to the files that have it.
        The flags `fill_zeros` and `fill_edges` give the panel that step, ahead of its others.
        """
        flags = dict(flags)
        filling = _filling(flags.pop("fill_zeros", None), flags.pop("fill_edges", False))
        paths = {"panel": file} | ({} if survey is None else {"survey": survey})
        own = {"panel": flags, "survey": {key: flags[key] for key in flags if key not in _PANEL_ONLY}}
        files = {name: File(path, self._reading(name, own[name])) for name, path in paths.items()}
        readings = {name: self._reading(name, _share(own[name], name, files)) for name in files}
        panel = self._prepared("panel", files["panel"], readings["panel"], filling)
        if survey is None:
            return panel, None
        return panel, self._prepared("survey", files["survey"], readings["survey"])

    def sample(self, name: str, file: str | Path, columns: Mapping[str, str] | None = None) -> Panel:
        """Read the `"panel"` or the `"survey"` and take its steps. `columns` overrule its own."""
        reading = self._reading(name, {"columns": columns or {}})
        return self._prepared(name, File(file, reading), reading)

    def _reading(self, name: str, flags: Mapping[str, Any]) -> Reading:
        table = getattr(self, name)
        for key in table:
            require_known(f"key of [{name}]", key, ["steps", *(option.name for option in fields(Reading))])
        own = call(Reading, {key: value for key, value in table.items() if key != "steps"})
        tables: dict[str, Mapping[Any, Any]] = {
            "columns": own.columns,
            "missing": own.codes,
            "missing_if": own.missing_if,
        }
        tables |= {"years": own.years, "by_year": own.by_year}
        merged = {key: {**table, **flags.get(key, {})} for key, table in tables.items()}
        return replace(own, **{**flags, **merged})

    def _prepared(
        self, name: str, file: File, reading: Reading, first: Sequence[dict[str, Any]] = ()
    ) -> Panel:
        if not isinstance(steps := getattr(self, name).get("steps", []), list):
            raise InputError(f"{name}.steps must be a list of tables, each headed [[{name}.steps]].")
        steps = [dict(_table(options, f"Each of {name}.steps")) for options in steps]
        keeps = list(itertools.takewhile(lambda step: list(step) in (["keep"], ["keep", "name"]), steps))
        sample, taken = file.panel(reading, [(str(k.get("name", k["keep"])), k["keep"]) for k in keeps])
        for options in [*first, *steps[len(keeps) * taken :]]:
            sample = self._take(sample, options, file.folder)
        return sample

    def _take(self, sample: Panel, options: dict[str, Any], beside: Path) -> Panel:
        """A step's first key names it and gives its main argument; the other keys are its options."""
        verb = next(iter(options), "")
        require_known("step", verb, _STEPS)
        argument = options.pop(verb)
        if verb == "assign" and not options:
            return sample.assign(**_table(argument, "assign"))
        if verb == "assign" or not isinstance(argument, str):
            raise InputError(f"The step {verb} = {argument!r} is malformed. See docs/specification.md.")
        if verb == "prices":
            levels = {name: self._prices(argument, str(column), beside) for name, column in options.items()}
            return _with_prices(sample, **levels)
        if verb == "rule":
            require_known("rule", argument, rules.__all__)
            return call(getattr(rules, argument), options, sample)
        columns = options.pop("columns", []) if verb in ("deflate", "equivalise") else []
        if not isinstance(columns, list) or not all(isinstance(column, str) for column in columns):
            raise InputError(f"The columns of the step {verb} must be a list of names.")
        if verb == "deflate" and "file" in options:
            argument = self._prices(str(options.pop("file")), argument, beside)
        return call(getattr(sample, verb), options, argument, *columns)

    def _prices(self, file: str, column: str, beside: Path) -> pd.Series:
        paths = self.folder / file, beside / file
        prices = read_panel(next(filter(os.path.exists, paths), paths[0]))
        return pd.Series(prices.evaluate(f"`{column}` * 1"), prices["year"]).groupby(level=0).mean()


def _filling(column: str | None, edges: bool) -> list[dict[str, Any]]:
    """The step that the flags for filling in zeros ask for, if they do."""
    if column is None and edges:
        raise InputError("--fill-edges needs --fill-zeros, which names the amount to fill.")
    return [] if column is None else [{"fill_zeros": column, "edges": edges}]


def _parsed(text: str) -> dict[str, Any]:
    too_deep = ValueError(f"its keys or lists are nested more than {_MAX_DEPTH} deep.")
    if _LONG_KEY.search(text):  # the parser's work grows with the square of a key's depth
        raise too_deep
    try:
        level: list[Any] = [document := tomllib.loads(text)]
    except RecursionError:
        raise too_deep from None
    for _ in range(_MAX_DEPTH):
        nests = [nest.values() if isinstance(nest, dict) else nest for nest in level]
        level = [item for nest in nests for item in nest if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return document


def _decoded(contents: bytes) -> str:
    """TOML is UTF-8, but Notepad and PowerShell add a byte-order mark or write UTF-16."""
    wide = contents.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return contents.decode("utf-16" if wide else "utf-8-sig").replace("\r\n", "\n").replace("\r", "\n")


def _share(flags: Mapping[str, Any], name: str, files: Mapping[str, File]) -> dict[str, Any]:
    """Without the columns that only the other file has. One that neither has stays, to be refused."""

    def belongs(column: str) -> bool:
        return files[name].has(column) or not any(file.has(column) for file in files.values())

    shared = {
        "columns": {role: column for role, column in flags.get("columns", {}).items() if belongs(column)}
    }
    for key in ("missing", "missing_if"):
        shared[key] = {column: value for column, value in flags.get(key, {}).items() if belongs(column)}
    return {**flags, **shared}


@step
def _with_prices(sample: Panel, /, **levels: pd.Series) -> Panel:
    """`price_X` and `inflation_X`, in logs since the year before, for each name X."""
    columns: dict[str, np.ndarray] = {}
    for name, level in levels.items():
        now, before = (level.reindex(sample["year"] - lag).to_numpy() for lag in (0, 1))
        columns |= {f"price_{name}": now, f"inflation_{name}": np.log(now / before)}
    return sample.changed(columns)


def _table(value: Any, name: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a table of names and values, not {value!r}.")
    return value
