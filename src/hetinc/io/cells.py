"""From cells as a file stores them to numbers, ids and years. What could be read in two ways is refused."""

from collections.abc import Callable, Collection, Mapping
from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hetinc.data import roles
from hetinc.data.columns import EXACT, MISSING, plain, spelt
from hetinc.data.faults import example, refuse
from hetinc.data.numerals import MARKS, Numerals, file_mark
from hetinc.errors import InputError
from hetinc.io.sheet import Sheet
from hetinc.messages import with_example

_TRUTHS = pa.array(["FALSE", "TRUE", "False", "True", "false", "true"])


def interpreted(
    sheet: Sheet, role_of: Mapping[str, str], decimal: str | None, codes: Callable[[str], Collection[str]]
) -> pd.DataFrame:
    """Take the sheet's columns, as numbers where they are. `codes` gives a column's words for missing."""
    done: dict[str, pd.Series] = {}
    written: dict[str, tuple[pd.Series, np.ndarray | None, Numerals]] = {}
    # Text takes much memory, so each column is let go of as soon as it is read.
    names, unread = list(sheet.cells.columns), dict(sheet.cells.items())
    sheet.cells = pd.DataFrame()
    for name in names:
        column, role = unread.pop(name), role_of.get(name, "")
        pa.default_memory_pool().release_unused()
        if column.dtype == object and any(isinstance(cell, timedelta) for cell in column.iloc[:1_000]):
            column = plain(column)
        if column.dtype.kind in "biufMm" or (sheet.typed and not role):
            done[name] = column
            continue
        text, stored = _split(column, [*MISSING, *codes(name)], as_text=role in ("id", "year"))
        if role == "id":
            done[name] = _by_value(text, _ids).set_axis(column.index)
        elif role == "year":
            done[name] = _by_value(text, _years).set_axis(column.index)
        else:
            written[name] = _series(text, column), stored, Numerals(text)

    common = file_mark({name: numerals.marks for name, (_, _, numerals) in written.items()}, sheet.separator)
    for name, (column, stored, numerals) in written.items():
        role = role_of.get(name, "")
        mark = decimal or _mark(numerals, role, common, sheet.separator)
        if mark in numerals.marks:
            values = numerals.values(mark)
            done[name] = pd.Series(values if stored is None else np.fmax(values, stored), column.index)
            if not (decimal or numerals.unmarked) and role and (mark == "," or numerals.has(",")):
                sheet.notes.append(f"Numbers in {name} are read with {mark!r} as the decimal mark.")
        elif len(numerals.marks) == 2:
            doubt = (
                "could have a decimal mark or a thousands separator, and the file does not show which. Name "
                "the decimal mark: --decimal . or --decimal ,"
            )
            cell = example(column, numerals.marked())
            if role:
                raise InputError(f"{cell} {doubt}")
            message = f"Numbers in column {name!r} {doubt} Until then the column is text."
            sheet.warnings.append(with_example(message, f"{cell} is one."))
            done[name] = column.astype(object)
        elif role:
            _refuse_text(column, numerals, decimal)
        else:
            done[name] = _other(column, stored)
    return pd.DataFrame({name: done[name] for name in names}, copy=False)


def _mark(numerals: Numerals, role: str, common: str | None, separator: str | None) -> str | None:
    if len(numerals.marks) < 2:
        return next(iter(numerals.marks), None)
    if numerals.unmarked:
        return "."
    used = [mark for mark in MARKS if numerals.has(mark)]
    if len(used) == 1 and (roles.split(role)[0] or role in ("age", "experience", "weeks_unemployed")):
        return used[0]  # these never reach a thousand
    return common or ("." if used == ["."] and separator == "," else None)


def _refuse_text(column: pd.Series, numerals: Numerals, decimal: str | None) -> None:
    misfits = {mark: numerals.misfits(mark) for mark in MARKS}
    refuse(column, misfits["."] & misfits[","], "is not a number")
    mark = decimal or min(MARKS, key=lambda mark: misfits[mark].sum())
    mend = "Correct it, or --decimal." if decimal else "Write the whole column in one way."
    refuse(column, misfits[mark], f"is not a number if {mark!r} is the decimal mark", mend)


def _split(column: pd.Series, missing: list[str], as_text: bool) -> tuple[pa.ChunkedArray, np.ndarray | None]:
    """The trimmed text, null where missing; and apart from it any numbers that a workbook stores as such."""
    stored = None
    if column.dtype == object:
        if not as_text:
            is_number = column.map(pd.api.types.is_number).to_numpy(bool)
            stored, column = column.where(is_number).to_numpy(float), column.mask(is_number)
        column = column.map(spelt, na_action="ignore")
    text = pc.utf8_trim_whitespace(pa.chunked_array(pa.array(column, from_pandas=True)).cast(pa.string()))
    if pc.any(pc.starts_with(text, '"')).as_py():  # quotes after a space, which the parser leaves in
        text = pc.utf8_trim(text, '" ')
    absent = pc.is_in(text, pa.array(missing))
    return (pc.if_else(absent, None, text) if pc.any(absent).as_py() else text), stored


def _series(text: pa.ChunkedArray, like: pd.Series) -> pd.Series:
    return pd.Series(pd.arrays.ArrowExtensionArray(text), like.index, name=like.name)


def _other(column: pd.Series, stored: np.ndarray | None) -> pd.Series:
    """Text, or 0 and 1 for a column of TRUE and FALSE."""
    text = pa.chunked_array(pa.array(column))
    truth = pc.index_in(text, _TRUTHS)
    if truth.null_count == text.null_count and stored is None:
        return pd.Series(truth.to_numpy() % 2, column.index)
    words = _by_value(text, lambda labels: labels).set_axis(column.index)
    if stored is None:
        return words
    return words.where(np.isnan(stored), pd.Series(stored, column.index).map(spelt))


def _by_value(text: pa.ChunkedArray, convert: Callable[[pd.Series], pd.Series]) -> pd.Series:
    """Convert each distinct value once."""
    distinct = pc.unique(text).drop_null()
    converted = convert(pd.Series(distinct.to_pylist(), dtype=object).str.normalize("NFC"))
    return converted.reindex(pc.index_in(text, distinct).fill_null(-1).to_numpy())


def _ids(labels: pd.Series) -> pd.Series:
    """Numbers, unless some ids are text or that would merge households, such as 007 and 7."""
    labels = labels.str.replace(r"^(\d+)[.,]00?$", r"\1", regex=True)
    numbers = pd.to_numeric(labels, errors="coerce")
    exact = numbers.abs().max() < EXACT and numbers.notna().all() and numbers.nunique() == labels.nunique()
    return numbers if exact else labels


def _years(labels: pd.Series) -> pd.Series:
    """Dates and other text stay, for the panel to find their years."""
    return pd.to_numeric(labels) if labels.str.fullmatch(r"-?[0-9]{1,15}(\.00?)?").all() else labels
