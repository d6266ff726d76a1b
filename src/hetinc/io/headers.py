"""Which of a wide file's columns hold which variable in which year."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import pandas as pd

from hetinc.data.names import column_named, folded, year_in
from hetinc.errors import InputError

Yearly = dict[str, dict[Any, str]]  # for each variable, its column in each year or wave

_YEAR_INSIDE = re.compile(
    r"(?P<stub>[^\W\d].*?)[\s_.-]*(?<!\d)(?P<year>(?:1[89]|2[01])\d\d)(?!\d)[\s_./-]*(?P<suffix>\w.*)"
)


def by_year_at_an_end(names: Iterable[str]) -> Yearly:
    """From headers such as `income1985` and `1985 income`."""
    return _grouped((*found, name) for name in names if (found := year_in(name)))


def by_year_inside(names: Collection[str], named: Collection[str]) -> Yearly:
    """From headers such as `income_2001_head` and the fiscal `income_2001_02`, in two years or more.

    The variable is `income_head`. It is plain `income` if the suffix tells nothing, because it is the fiscal
    year's end or the same in every header that has a year. A variable that the user has `named` keeps it.
    """
    matches = [match for name in names if (match := _YEAR_INSIDE.fullmatch(name))]
    # Among months, 2001_02 is February.
    not_fiscal = {folded(m["stub"]) for m in matches if m["suffix"].isdecimal() and not _ends_fiscal_year(m)}
    one_suffix = len({folded(m["suffix"]) for m in matches}) == 1 and not any(map(year_in, names))
    found = []
    for match in matches:
        stub = f"{match['stub']}_{match['suffix']}"
        fiscal = _ends_fiscal_year(match) and folded(match["stub"]) not in not_fiscal
        if fiscal or (one_suffix and folded(stub) not in named):
            stub = match["stub"]
        found.append((stub, int(match["year"]), match.string))
    return {stub: columns for stub, columns in _grouped(found).items() if len(columns) > 1}


def by_pattern(pattern: str, names: Collection[str], wanted: Collection[str], waves: Iterable[Any]) -> Yearly:
    """From headers that fit a pattern such as `r{year}{name}`, in the waves that some `wanted` variable has.

    `{year}` stands for digits, or for one of `waves`. Several `{name}` are joined by underscores.
    """
    if pattern.count("{year}") != 1 or "{name}" not in pattern:
        raise InputError(
            f"The pattern {pattern!r} needs {{name}} and one {{year}}, as in 'r{{year}}{{name}}'."
        )
    labels = sorted((re.escape(str(wave)) for wave in waves), key=len, reverse=True)
    fields = {"{name}": "(.+?)", "{year}": f"(?P<year>{'|'.join([r'[0-9]+', *labels])})"}
    parts = [fields.get(part, re.escape(part)) for part in re.split(r"(\{name\}|\{year\})", pattern)]
    regex = re.compile("".join(parts), re.IGNORECASE)

    found = []
    for match in filter(None, map(regex.fullmatch, names)):
        words = [word for at, word in enumerate(match.groups(), 1) if at != regex.groupindex["year"]]
        stub = "_".join(word.strip(" _.-") for word in words)
        wave = int(match["year"]) if match["year"].isdecimal() else match["year"].casefold()
        found.append((stub, wave, match.string))
    # Columns such as child1 and child2 fit a pattern too, and must not add waves.
    real_waves = {wave for stub, wave, _ in found if folded(stub) in wanted}
    if len(real_waves) < 2:
        stubs = ", ".join(list(dict.fromkeys(stub for stub, _, _ in found))[:10]) or "none"
        raise InputError(
            f"The pattern {pattern!r} finds no role in two years or more. The names that it finds are: "
            f"{stubs}. Correct it, or give one of them a role, as in --column income=NAME."
        )
    yearly = _grouped(column for column in found if column[1] in real_waves)
    return {stub: columns for stub, columns in yearly.items() if len(columns) > 1 or folded(stub) in wanted}


def as_given(stub: str, by_year: Mapping[Any, str], names: pd.Index) -> dict[int, str]:
    """The user's own list of a variable's columns, checked."""
    if not by_year or not all(re.fullmatch(r"[0-9]{4}", str(year)) for year in by_year):
        raise InputError(f"by_year needs four-digit years and their columns for {stub}, not {dict(by_year)}.")
    columns = {int(year): column_named(name, names) for year, name in by_year.items()}
    if repeated := [name for name, times in Counter(columns.values()).items() if times > 1]:
        raise InputError(f"by_year gives the column {repeated[0]!r} to two years of {stub}. Correct one.")
    return columns


def _ends_fiscal_year(match: re.Match[str]) -> bool:
    following = str(int(match["year"]) + 1)
    return match["suffix"] in (following, following[2:])


def _grouped(columns: Iterable[tuple[str, Any, str]]) -> Yearly:
    """From each column's variable, year and header. A variable is spelt as in its first column."""
    spellings: dict[str, str] = {}
    yearly: Yearly = {}
    for stub, year, name in columns:
        by_year = yearly.setdefault(spellings.setdefault(folded(stub), stub), {})
        if (other := by_year.setdefault(year, name)) != name:
            raise InputError(f"The columns {other!r} and {name!r} hold the same thing. Remove one.")
    return yearly
