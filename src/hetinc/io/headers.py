"""Work out which of a wide file's columns holds which variable in which year.

A wide file has a row for each household, and a column for each variable and year, such as `income1985`.
Each public function here reads one style of header. `layouts` chooses among them and reshapes the file.

A role is a standard meaning of a column, such as `id`, `year` or `income`. A folded name is in lower case,
with underscores for its spaces, dots and hyphens.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from hetinc.data.names import column_named, folded, split_year_from_header
from hetinc.errors import InputError

Wave = int | str  # a calendar year, or a survey's own number or letter for a wave
# For each variable, its column in each wave: {"income": {1985: "income1985", 1986: "income1986"}}.
ColumnsByWave = dict[str, dict[Wave, str]]

# A name, a year from 1800 to 2199, and a suffix, with optional punctuation between them.
_YEAR_INSIDE = re.compile(
    r"(?P<variable>[^\W\d].*?)[\s_.-]*(?<!\d)(?P<year>(?:1[89]|2[01])\d\d)(?!\d)[\s_./-]*(?P<suffix>\w.*)"
)


class _WideColumn(NamedTuple):
    """The column called `header` holds `variable` in `wave`."""

    variable: str
    wave: Wave
    header: str


def with_year_at_an_end(headers: Iterable[str]) -> ColumnsByWave:
    """Group the headers that start or end with a year, such as `income1985` and `1985 income`."""
    columns = []
    for header in headers:
        if variable_and_year := split_year_from_header(header):
            variable, year = variable_and_year
            columns.append(_WideColumn(variable, year, header))
    return _group_by_variable(columns)


def with_year_inside(headers: Collection[str], named_by_user: Collection[str]) -> ColumnsByWave:
    """Group the headers with a year in the middle, such as `income_2001_head` and `income_2001_02`.

    The variable is the header without its year, as in `income_head`. The suffix is dropped too if it tells
    nothing: if it is the end of a fiscal year, or is the same in every header that has a year.

    Args:
        headers: the names of the file's columns.
        named_by_user: the folded names that the user gave roles. These keep a suffix that all headers share.

    Returns:
        The variables that have columns in two years or more.
    """
    matches = [match for match in map(_YEAR_INSIDE.fullmatch, headers) if match]
    # Beside pay_2001_03, pay_2001_02 is February and not the fiscal year 2001-02.
    monthly_variables = {
        folded(match["variable"])
        for match in matches
        if match["suffix"].isdecimal() and not _suffix_is_next_year(match)
    }
    suffixes = {folded(match["suffix"]) for match in matches}
    all_share_a_suffix = len(suffixes) == 1 and not any(map(split_year_from_header, headers))

    columns = []
    for match in matches:
        variable = f"{match['variable']}_{match['suffix']}"
        is_fiscal_year = _suffix_is_next_year(match) and folded(match["variable"]) not in monthly_variables
        if is_fiscal_year or (all_share_a_suffix and folded(variable) not in named_by_user):
            variable = match["variable"]
        columns.append(_WideColumn(variable, int(match["year"]), match.string))
    grouped = _group_by_variable(columns)
    return {variable: by_wave for variable, by_wave in grouped.items() if len(by_wave) > 1}


def matching_pattern(
    pattern: str, headers: Collection[str], wanted: Collection[str], waves: Iterable[object]
) -> ColumnsByWave:
    """Group the headers that fit the user's pattern, as `r1income` and `r2income` fit `r{year}{name}`.

    Args:
        pattern: text with one `{year}`, which stands for digits or for one of `waves`, and with `{name}`,
            which stands for the variable. If there are several `{name}`, underscores join their parts.
        headers: the names of the file's columns.
        wanted: the folded names of the roles, and of the columns that the user gave a role.
        waves: the names of waves from `--years`, such as `a` and `b`.

    Returns:
        The `wanted` variables, and any other with two waves or more. Only the waves that some `wanted`
        variable has are kept, since columns such as `child7` and `child8` may fit the pattern too.

    Raises:
        InputError: if the pattern is malformed, or finds `wanted` variables in fewer than two waves.
    """
    regex = _pattern_as_regex(pattern, waves)
    columns = []
    for match in filter(None, map(regex.fullmatch, headers)):
        name_parts = [
            text for group, text in enumerate(match.groups(), 1) if group != regex.groupindex["year"]
        ]
        variable = "_".join(part.strip(" _.-") for part in name_parts)
        wave = int(match["year"]) if match["year"].isdecimal() else match["year"].casefold()
        columns.append(_WideColumn(variable, wave, match.string))

    real_waves = {column.wave for column in columns if folded(column.variable) in wanted}
    if len(real_waves) < 2:
        variables = list(dict.fromkeys(column.variable for column in columns))
        raise InputError(
            f"The pattern {pattern!r} finds no role in two years or more. The names that it finds are: "
            f"{', '.join(variables[:10]) or 'none'}. Correct it, or give one of them a role, as in "
            "--column income=NAME."
        )
    grouped = _group_by_variable(column for column in columns if column.wave in real_waves)
    return {
        variable: by_wave
        for variable, by_wave in grouped.items()
        if len(by_wave) > 1 or folded(variable) in wanted
    }


def listed_by_user(variable: str, by_year: Mapping[Any, str], headers: pd.Index) -> dict[Wave, str]:
    """Check the user's own list of one variable's column in each year, from `--by-year`.

    Returns:
        The same list, with the years as integers and the columns spelt as they are among `headers`.

    Raises:
        InputError: for a year without four digits, an unknown column, or one column given to two years.
    """
    if not by_year or not all(re.fullmatch(r"[0-9]{4}", str(year)) for year in by_year):
        raise InputError(
            f"by_year needs four-digit years and their columns for {variable}, not {dict(by_year)}."
        )
    columns: dict[Wave, str] = {int(year): column_named(name, headers) for year, name in by_year.items()}
    repeated = [name for name, times in Counter(columns.values()).items() if times > 1]
    if repeated:
        raise InputError(f"by_year gives the column {repeated[0]!r} to two years of {variable}. Correct one.")
    return columns


def _pattern_as_regex(pattern: str, waves: Iterable[object]) -> re.Pattern[str]:
    """A regular expression with the group `year` for `{year}`, and an unnamed group for each `{name}`."""
    if pattern.count("{year}") != 1 or "{name}" not in pattern:
        raise InputError(
            f"The pattern {pattern!r} needs {{name}} and one {{year}}, as in 'r{{year}}{{name}}'."
        )
    # The longest come first, so that the wave "ab" is not taken for "a".
    wave_names = sorted((re.escape(str(wave)) for wave in waves), key=len, reverse=True)
    any_wave = "|".join(["[0-9]+", *wave_names])
    regex_of_field = {"{name}": "(.+?)", "{year}": f"(?P<year>{any_wave})"}
    parts = re.split(r"(\{name\}|\{year\})", pattern)
    return re.compile("".join(regex_of_field.get(part, re.escape(part)) for part in parts), re.IGNORECASE)


def _suffix_is_next_year(match: re.Match[str]) -> bool:
    """Whether a match of `_YEAR_INSIDE` could be a fiscal year, as `2001_02` and `2001-2002` could."""
    next_year = str(int(match["year"]) + 1)
    return match["suffix"] in (next_year, next_year[2:])


def _group_by_variable(columns: Iterable[_WideColumn]) -> ColumnsByWave:
    """Group columns by their variable, in any letter case. Each variable is spelt as in its first column."""
    first_spelling: dict[str, str] = {}
    grouped: ColumnsByWave = {}
    for column in columns:
        variable = first_spelling.setdefault(folded(column.variable), column.variable)
        by_wave = grouped.setdefault(variable, {})
        earlier = by_wave.setdefault(column.wave, column.header)
        if earlier != column.header:
            raise InputError(
                f"The columns {earlier!r} and {column.header!r} hold the same thing. Remove one."
            )
    return grouped
