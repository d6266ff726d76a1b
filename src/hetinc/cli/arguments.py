"""Flags that several commands share."""

import functools
from collections.abc import Callable
from typing import Any

import click


def pairs(flag: str, name: str, metavar: str, convert: Callable[[str], Any], help: str) -> Any:
    """An option whose values arrive as a dict."""

    def parse(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
        parsed = {}
        for text in given:
            key, equals, value = (part.strip() for part in text.partition("="))
            if not (key and equals):
                raise click.BadParameter(f"{text!r} must have the form {metavar}.")
            try:
                parsed[key] = convert(value)
            except ValueError:
                raise click.BadParameter(f"the value of {key} must be a number, not {value!r}.") from None
        return parsed

    return click.option(flag, name, metavar=metavar, multiple=True, callback=parse, help=help)


def reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """The flags that say how to read a file. They reach the command as one dict, `reading`."""

    @functools.wraps(command)
    def gathered(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in _READING}
        command(**arguments, reading={name: value for name, value in given.items() if value is not None})

    return functools.reduce(lambda inner, flag: flag(inner), reversed(_READING.values()), gathered)


def _codes(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, list[str]]:
    codes: dict[str, list[str]] = {}
    for text in given:
        column, _equals, code = (part.strip() for part in text.rpartition("="))
        codes.setdefault(column or "*", []).append(code)
    return codes


def _separator(_: click.Context, __: click.Parameter, given: str | None) -> str | None:
    return "\t" if given in ("tab", "\\t") else given


def _names(_: click.Context, __: click.Parameter, given: str | None) -> list[str] | None:
    return None if given is None else [name.strip() for name in given.split("," if "," in given else None)]


def _years(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, int]:
    found = [pair.rpartition("=") for text in given for pair in text.split(",")]
    if wrong := ["".join(pair) for pair in found if not (pair[0].strip() and pair[2].strip().isdecimal())]:
        raise click.BadParameter(f"{wrong[0]!r} must have the form WAVE=YEAR, as in 1=2001,2=2003.")
    return {wave.strip(): int(year) for wave, _, year in found}


def _by_year(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, dict[str, str]]:
    columns: dict[str, dict[str, str]] = {}
    for text in given:
        name, _equals, listed = (part.strip() for part in text.partition("="))
        for year, _colon, column in (pair.partition(":") for pair in listed.split(",")):
            if not (name and column.strip()):
                raise click.BadParameter(f"{text!r} must have the form age=1999:ER13010,2001:ER17013.")
            columns.setdefault(name, {})[year.strip()] = column.strip()
    return columns


_READING = {
    "columns": pairs(
        "--column", "columns", "ROLE=NAME", str, "The column that plays a role; no NAME ignores the role."
    ),
    "missing": click.option(
        "--missing",
        metavar="[COLUMN=]CODE",
        multiple=True,
        callback=_codes,
        help="A code for missing, in one column or in all but the id and year.",
    ),
    "missing_if": pairs(
        "--missing-if", "missing_if", "COLUMN=CONDITION", str, "When a column is missing: 'income=flag == 1'."
    ),
    "decimal": click.option(
        "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the file does not show it."
    ),
    "separator": click.option(
        "--separator", metavar="CHARACTER", callback=_separator, help="What parts the cells; 'tab' for a tab."
    ),
    "encoding": click.option("--encoding", metavar="NAME", help="The code page of the text, such as cp1250."),
    "sheet": click.option("--sheet", metavar="NAME", help="The sheet of a workbook, or R's data frame."),
    "header_row": click.option("--header-row", type=click.IntRange(1), metavar="N", help="The header's row."),
    "names": click.option(
        "--names", metavar="NAME,...", callback=_names, help="The columns of a file with no header."
    ),
    "select": click.option(
        "--select", metavar="CONDITION", help="The rows to read, before all checks: 'member == 1'."
    ),
    "years": click.option(
        "--years", metavar="WAVE=YEAR,...", multiple=True, callback=_years, help="Each wave's calendar year."
    ),
    "by_year": click.option(
        "--by-year",
        metavar="NAME=YEAR:COLUMN,...",
        multiple=True,
        callback=_by_year,
        help="The column that holds NAME in each year of a wide file.",
    ),
    "wide": click.option(
        "--wide", metavar="PATTERN", help="A wide file's headers: 'r{year}{name}' for r1income, r2income."
    ),
    "fill_zeros": click.option(
        "--fill-zeros",
        metavar="NAME",
        help="Add a row with NAME at zero for each wave inside a history that has none.",
    ),
    "fill_edges": click.option(
        "--fill-edges",
        is_flag=True,
        default=None,
        help="Also before a household's first row and after its last.",
    ),
}
