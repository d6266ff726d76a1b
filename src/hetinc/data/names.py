"""Match the name that a user gives with a column's name, whatever their letter case and spacing."""

import functools
import re
import unicodedata
from collections.abc import Collection

from hetinc.errors import InputError, require_known

_INVISIBLE = "[\u200b\ufeff]"  # a space of no width, and the byte-order mark with which some files start
_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"  # 1800 to 2199
_STUB = r"(?P<stub>[^\W\d].*?)"  # the rest of a header, which starts with a letter or an underscore
_SEPARATOR = r"[\s_.-]*"


@functools.lru_cache(maxsize=2**16)
def folded(name: str) -> str:
    """Put a name in the form in which names are compared: lower case, with underscores between words.

    ` Log Income`, `log.income` and `log-income` all become `log_income`.
    """
    visible = re.sub(_INVISIBLE, "", unicodedata.normalize("NFKC", name))
    return re.sub(r"[\s.-]+", "_", visible.strip().casefold())


def matching(name: str, columns: Collection[str]) -> str | None:
    """Find the column that `name` means: the one spelt exactly so, or else the one that folds to the same.

    Returns:
        The column's own name, or None if there is no such column.

    Raises:
        InputError: if there is no exact match, and two columns differ from `name` only in case or spacing.
    """
    if name in columns:
        return name
    found = [column for column in columns if folded(column) == folded(name)]
    if len(found) > 1:
        raise InputError(f"{name!r} could be the column {found[0]!r} or {found[1]!r}. Spell it exactly.")
    return found[0] if found else None


def column_named(name: str, columns: Collection[str]) -> str:
    """Find the column that `name` means, in any letter case and spacing.

    Raises:
        InputError: if two columns fit, or if none does. Then the message suggests the nearest name.
    """
    name = matching(name, columns) or name
    require_known("column", name, columns)
    return name


def split_year_from_header(name: str) -> tuple[str, int] | None:
    """Split a header of a wide file into its variable and its year.

    Returns:
        `("income", 1985)` for `income1985`, `income_1985` or `1985 income`, and None if there is no year.
    """
    match = re.fullmatch(_STUB + _SEPARATOR + _YEAR, name) or re.fullmatch(_YEAR + _SEPARATOR + _STUB, name)
    return (match["stub"], int(match["year"])) if match else None
