"""The flags that say how to read a file, and the helpers with which other modules define their flags.

Most of these flags are the arguments of `read_panel`. The parsers here turn their text into its dicts and
lists. click calls each parser with its context, the option and the text, and only the last is needed.

A *role* is the name by which hetinc knows a column, such as `id` or `income`.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import click

Command = Callable[..., None]  # the function behind a command
Flag = Callable[[Command], Command]  # what `click.option` returns: a decorator that adds one flag
MAX_SEED = 2**62


def name_value_flag(flag: str, name: str, metavar: str, convert: Callable[[str], object], help: str) -> Flag:
    """Define a flag that may be repeated, as in `--fix phi=0.5 --fix psi=0`, and arrives as one dict.

    Args:
        flag: what the user types, such as `"--fix"`.
        name: the command's argument that receives the dict.
        metavar: the form that `--help` and errors show, such as `"NAME=VALUE"`.
        convert: `float` or `str`, which is applied to the text after the first equals sign.
        help: the flag's line in `--help`.
    """

    def parse(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, object]:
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


def add_flags(command: Command, flags: Iterable[Flag]) -> Command:
    """Add flags to a command, so that its `--help` lists them in this order."""
    for flag in reversed(list(flags)):  # as with stacked decorators, the last one applied is listed first
        command = flag(command)
    return command


def reading_flags(command: Command) -> Command:
    """Add the flags that say how to read a file. They reach the command as one dict, `reading`."""

    @functools.wraps(command)
    def with_reading(**arguments: Any) -> None:
        values = {name: arguments.pop(name) for name in _READING_FLAGS}
        command(**arguments, reading={name: value for name, value in values.items() if value is not None})

    return add_flags(with_reading, _READING_FLAGS.values())


def _parse_missing(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, list[str]]:
    """`--missing -9 --missing age=99` gives `{"*": ["-9"], "age": ["99"]}`."""
    codes: dict[str, list[str]] = {}
    for text in given:
        column, _equals, code = (part.strip() for part in text.rpartition("="))
        codes.setdefault(column or "*", []).append(code)
    return codes


def _parse_separator(_: click.Context, __: click.Parameter, given: str | None) -> str | None:
    """A tab is hard to type in a shell, so the word `tab`, or a backslash and a t, stands for it."""
    return "\t" if given in ("tab", "\\t") else given


def _parse_names(_: click.Context, __: click.Parameter, given: str | None) -> list[str] | None:
    """Split the names at commas or, if there are none, at spaces."""
    if given is None:
        return None
    names = given.split(",") if "," in given else given.split()
    return [name.strip() for name in names]


def _parse_years(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, int]:
    """`--years 1=2001,2=2003` gives `{"1": 2001, "2": 2003}`."""
    year_of_wave = {}
    for text in given:
        for pair in text.split(","):
            wave, _equals, year = (part.strip() for part in pair.rpartition("="))
            if not (wave and year.isdecimal()):
                raise click.BadParameter(f"{pair!r} must have the form WAVE=YEAR, as in 1=2001,2=2003.")
            year_of_wave[wave] = int(year)
    return year_of_wave


def _parse_by_year(
    _: click.Context, __: click.Parameter, given: tuple[str, ...]
) -> dict[str, dict[str, str]]:
    """`--by-year age=1999:ER13010,2001:ER17013` gives `{"age": {"1999": "ER13010", "2001": "ER17013"}}`."""
    columns: dict[str, dict[str, str]] = {}
    for text in given:
        variable, _equals, pairs = (part.strip() for part in text.partition("="))
        for pair in pairs.split(","):
            year, _colon, column = (part.strip() for part in pair.partition(":"))
            if not (variable and column):
                raise click.BadParameter(f"{text!r} must have the form age=1999:ER13010,2001:ER17013.")
            columns.setdefault(variable, {})[year] = column
    return columns


# Each flag, under the name of its entry in `reading`.
_READING_FLAGS: dict[str, Flag] = {
    "columns": name_value_flag(
        "--column",
        "columns",
        "ROLE=NAME",
        str,
        "The file's column for a role, as in id=person or income=faminc. An empty NAME ignores the role.",
    ),
    "missing": click.option(
        "--missing",
        metavar="[COLUMN=]CODE",
        multiple=True,
        callback=_parse_missing,
        help="A value that means missing: in one column, or else in all but the id and year.",
    ),
    "missing_if": name_value_flag(
        "--missing-if",
        "missing_if",
        "COLUMN=CONDITION",
        str,
        "Treat a column as missing where a condition holds, as in 'income=flag == 1'.",
    ),
    "decimal": click.option(
        "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the file does not show it."
    ),
    "separator": click.option(
        "--separator",
        metavar="CHARACTER",
        callback=_parse_separator,
        help="The character between the cells of a text file. Write 'tab' for a tab.",
    ),
    "encoding": click.option("--encoding", metavar="NAME", help="The code page of the text, such as cp1250."),
    "sheet": click.option(
        "--sheet", metavar="NAME", help="The sheet of a workbook, or the data frame of an R workspace."
    ),
    "header_row": click.option(
        "--header-row",
        type=click.IntRange(1),
        metavar="N",
        help="The row that holds the columns' names, counted from 1.",
    ),
    "names": click.option(
        "--names",
        metavar="NAME,...",
        callback=_parse_names,
        help="The columns' names, in order, for a file with no header.",
    ),
    "select": click.option(
        "--select",
        metavar="CONDITION",
        help="Read only the rows where a condition holds, as in 'member == 1'. It comes before all checks.",
    ),
    "years": click.option(
        "--years",
        metavar="WAVE=YEAR,...",
        multiple=True,
        callback=_parse_years,
        help="The calendar year of each wave, as in 1=2001,2=2003.",
    ),
    "by_year": click.option(
        "--by-year",
        metavar="NAME=YEAR:COLUMN,...",
        multiple=True,
        callback=_parse_by_year,
        help="The column that holds NAME in each year of a wide file.",
    ),
    "wide": click.option(
        "--wide",
        metavar="PATTERN",
        help="The pattern of a wide file's headers, as in 'r{year}{name}' for r1income and r2income.",
    ),
    "fill_zeros": click.option(
        "--fill-zeros",
        metavar="NAME",
        help="Where a household has no row for a wave between its first and last, add one with NAME at zero.",
    ),
    "fill_edges": click.option(
        "--fill-edges",
        is_flag=True,
        default=None,
        help="With --fill-zeros, also add the waves before a household's first row and after its last.",
    ),
}
