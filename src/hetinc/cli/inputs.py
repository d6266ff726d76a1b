"""Turn flags and a specification into the data and the options that a model's `fit` takes.

A *specification* is the TOML file of `--spec`. Its tables `[panel]` and `[survey]` say how to read and
prepare those samples, `[imputation]` how to impute consumption, and `[model]` holds options of the fit.
"""

import inspect
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

import hetinc
from hetinc.cli.arguments import Command, add_flags, name_value_flag, reading_flags
from hetinc.errors import InputError
from hetinc.runtime.files import user_path

if TYPE_CHECKING:
    from hetinc.data.panel import Panel
    from hetinc.io.specification import Specification

_HEADER_BYTES = 100_000
_SMALL_FILE_BYTES = 2_000_000
_LAYOUT_FLAGS = ("encoding", "separator", "sheet", "header_row", "names")


def sample_flags(command: Command) -> Command:
    """Add the flags that define the samples. They reach the command as `survey`, `reading` and `spec`."""
    survey = click.option(
        "--survey", metavar="FILE", help="A repeated cross-section with consumption, such as the CEX."
    )
    spec = click.option(
        "--spec",
        metavar="FILE.toml",
        help="A specification: the sample selection, the first-stage regression and the model's options.",
    )
    return add_flags(command, [survey, reading_flags, spec])


def option_flags(command: Command) -> Command:
    """Add the flags for a model's options. They reach the command as `method`, `preset` and `option`."""
    method = click.option(
        "--method", metavar="NAME", help="The estimator, such as likelihood. The default is minimum-distance."
    )
    preset = click.option(
        "--preset", metavar="NAME", help="A published specification. 'hetinc models MODEL' lists them."
    )
    option = name_value_flag(
        "--option",
        "option",
        "NAME=VALUE",
        str,
        "Any option of the model, as in breaks=1985,1990. 'hetinc models MODEL' lists them.",
    )
    return add_flags(command, [method, preset, option])


def model_options(
    fit: Callable[..., object], specification: "Specification", option_texts: Mapping[str, str], **flags: Any
) -> dict[str, Any]:
    """Gather the keyword arguments for a model's `fit` from their three sources.

    The specification's table `[model]` is overruled by `--option`, and that by flags of their own. Where
    two sources give a dict for one option, such as `fix`, they are merged key by key.

    Args:
        fit: the model's function, whose annotations say how to read each value of `--option`.
        specification: the one from `--spec`, or the default.
        option_texts: the names and unparsed values of `--option`. `fix.phi` names one entry of `fix`.
        **flags: the values of flags such as `--preset` and `--fix`, which are None or empty if not given.

    Raises:
        InputError: if `[model]` or `--option` tries to name the panel or the survey.
    """
    signature = inspect.signature(fit)
    options = dict(specification.model)
    for dotted_name, text in option_texts.items():
        name, _, key = dotted_name.partition(".")
        name = name.replace("-", "_")
        candidates = _possible_values(text)
        if key:
            candidates = [{key: value} for value in candidates]
        options[name] = _overruled(options.get(name), _first_suitable(signature, name, candidates))
    if options.keys() & {"panel", "survey"}:
        raise InputError("Files are named on the command line, not in the table [model] or by --option.")
    for name, value in flags.items():
        if value not in (None, {}):
            options[name] = _overruled(options.get(name), value)
    return options


def holds_moments(model: str, file: str, reading: Mapping[str, Any]) -> bool:
    """Whether FILE holds moments, although no flag says so.

    A `.json` file always does. For `kmv`, whose users seldom have a panel, the file's columns decide. Only
    the start of a large file is looked at, so that a panel is not read twice.

    Raises:
        InputError: if another model is given an export from GRID.
    """
    from hetinc.io.reading import ReadingOptions
    from hetinc.models import grid_export
    from hetinc.models.moment_reading import is_table_of_moments
    from hetinc.options import call_with_options

    path = user_path(file)
    if path.suffix.lower() == ".json":
        return True
    if not os.path.isfile(path):  # a pipe can be read only once
        return False
    with suppress(OSError), path.open("rb") as opened:
        words = re.findall(r"\w+", opened.readline(_HEADER_BYTES).decode("latin-1").lower(), re.ASCII)
        if "country" in words and grid_export.is_export(words):
            if model != "kmv":
                raise InputError(f"{path.name} is an export from GRID, which only the model kmv fits.")
            return True
    if model != "kmv" or path.stat().st_size > _SMALL_FILE_BYTES:
        return False
    layout = {name: reading[name] for name in _LAYOUT_FLAGS if reading.get(name)}
    with suppress(InputError):  # the reader of panels will say what is wrong
        return is_table_of_moments(path, call_with_options(ReadingOptions, layout))
    return False


def read_samples(
    file: str, survey: str | None, reading: dict[str, Any], specification: "Specification"
) -> tuple["Panel", dict[str, Any]]:
    """Read and prepare the panel and any survey, and impute consumption if the specification asks for it.

    Args:
        file: the panel's file.
        survey: the file of `--survey`, or None.
        reading: the flags that say how to read them.
        specification: the one from `--spec`, or the default.

    Returns:
        The panel, and the keyword arguments that pass the survey on to a model: `{"survey": ...}`. They
        are empty if there is no survey, or if it served to impute consumption.
    """
    from hetinc.options import call_with_options

    panel, cross_section = specification.samples(file, survey, reading)
    if specification.imputation:
        if survey is None:
            raise InputError("The specification imputes consumption, which needs --survey.")
        return call_with_options(hetinc.impute, specification.imputation, panel, cross_section), {}
    if cross_section is None:
        return panel, {}
    return panel, {"survey": cross_section}


def _possible_values(text: str) -> list[object]:
    """What the text of an option may mean, best first: a TOML value, bare text, or a list at its commas."""
    as_list = [_parse_value(item.strip()) for item in text.strip("[]").split(",")]
    return [_parse_value(text), text, as_list]


def _first_suitable(signature: inspect.Signature, name: str, candidates: list[object]) -> object:
    """The first candidate that the option `name` accepts; if none, the first, for the fit to refuse."""
    from hetinc.options import check_options

    for value in candidates:
        with suppress(InputError):
            check_options(signature, {name: value})
            return value
    return candidates[0]


def _parse_value(text: str) -> object:
    """The text as a TOML value, or else as a number, or else as it is. `True` and `False` count as TOML."""
    as_toml = text.lower() if text in ("True", "False") else text
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(f"value = {as_toml}")["value"]
    with suppress(ValueError):
        return float(text)  # TOML has no .5
    return text


def _overruled(old: object, new: object) -> object:
    """The `new` value of an option. If both are dicts, the entries that only `old` has are kept."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old | new
    return new
