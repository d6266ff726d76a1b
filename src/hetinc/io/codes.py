"""Numbers that stand for something else: codes for missing, zeros beside a flag, and labelled values."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from hetinc.data.calendar import calendar_years
from hetinc.data.columns import MISSING, spelt
from hetinc.data.expressions import evaluate, unrounded
from hetinc.data.faults import ROW, shown
from hetinc.data.names import column_named, folded, year_in
from hetinc.errors import InputError
from hetinc.io.sheet import Sheet
from hetinc.messages import with_example


def words(codes: Sequence[float | str]) -> list[str]:
    """The codes that are not numbers. They must go before a column can be read as numbers."""
    return [code for code in codes if isinstance(code, str) and not re.fullmatch(r"-?\d+(\.\d+)?", code)]


def blank_codes(sheet: Sheet, name: str, codes: Sequence[float | str]) -> None:
    """Empty the cells that equal a code."""
    column = sheet.cells[name]
    if not codes:
        return
    if pd.api.types.is_numeric_dtype(column):
        numbers = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna().to_numpy(float)
        values = column.to_numpy(float)
        coded = pd.Series(unrounded(values, numbers) if name in sheet.single else values, column.index).isin(
            numbers
        )
    else:
        coded = column.isin([code if isinstance(code, str) else shown(float(code)) for code in codes])
    if coded.any():
        sheet.cells[name] = column.mask(coded)
        sheet.notes.append(f"Cells of {name} with a code for missing: {coded.sum():,}.")


def blank_flagged(sheet: Sheet, conditions: Mapping[str, str], year: str | None) -> None:
    """Empty each column where its condition holds. All conditions see the cells as they were."""
    cells = sheet.cells.copy(deep=False)

    def lookup(name: str) -> np.ndarray:
        column = cells[column_named(name, cells.columns)]
        if column.name == year:
            with suppress(InputError):  # names of waves, which --years translates later
                column = calendar_years(column)
        return column.to_numpy(float if pd.api.types.is_numeric_dtype(column) else object, na_value=np.nan)

    for name, condition in conditions.items():
        holds = np.asarray(evaluate(condition, lookup, single={folded(name) for name in sheet.single}))
        if (
            holds.shape != (len(cells),)
            or holds.dtype == object
            or not np.isin(holds[holds == holds], (0, 1)).all()
        ):
            raise InputError(
                f"The condition {condition!r} must be true or false for each row, as 'flag == 1' is."
            )
        sheet.cells[name] = kept = cells[name].mask(holds == 1)
        if kept.nunique() <= 1 < cells[name].nunique():
            raise InputError(
                f"Where {condition!r} does not hold, {name} never varies. Is the condition reversed?"
            )
        sheet.notes.append(f"Cells of {name} taken as missing, since {condition}: {np.sum(holds == 1):,}.")


def decode_labels(sheet: Sheet, name: str, codes: Collection[float | str]) -> None:
    """Use labels that are all numbers, as after Stata's encode. Negative codes, and `codes`, stay."""
    column, labels = sheet.cells[name], sheet.labels[name]
    if not pd.api.types.is_numeric_dtype(column) or column.nunique() > len(labels) + 100:
        return
    present, declared = pd.Series(column.dropna().unique()).astype(float), {spelt(code) for code in codes}
    texts = present.map(lambda code: str(labels.get(code, "no label")).strip()).astype(object)
    numbers = pd.to_numeric(texts, errors="coerce")
    empty = texts.isin({*MISSING, *declared} - {"None"})  # as a label, that means zero
    stays = numbers.isna() & ~empty & ((present < 0) | present.map(spelt).isin(declared))
    if (numbers.notna() | empty | stays).all() and (numbers.notna() & (numbers != present)).any():
        sheet.cells[name] = column.astype(float).map(
            dict(zip(present, numbers.mask(stays, present), strict=True))
        )
        sheet.labels[name] = {code: labels[code] for code in present[stays] if code in labels}
        sheet.single.discard(name)
        stub = (year_in(name) or [name])[0]
        note = f"The value labels of {stub} are numbers, so they are used in place of its codes."
        sheet.notes += [note] * (note not in sheet.notes)


def doubt_labels(sheet: Sheet, name: str) -> None:
    """Codes are used and their labels are not, so warn of a label that is not its code."""
    column, labels = sheet.cells[name], sheet.labels.get(name)
    if not labels or not pd.api.types.is_numeric_dtype(column):
        return
    words = pd.Series(
        {code: labels[code] for code in column.dropna().unique() if code in labels}, dtype=object
    )
    numbers = pd.to_numeric(words.str.strip(), errors="coerce")
    if (numbers == words.index).all():
        return
    code = words.index[np.argmax(numbers.isna() if numbers.isna().any() else numbers != words.index)]
    sheet.warnings.append(
        with_example(
            f"In column {name!r}, the code {shown(code)} has the label {shown(words[code])}, but is used as "
            f"a number. If it means missing, say so with --missing {name}={shown(code)}.",
            f"it is in {ROW} {column.index[np.argmax(column == code)]}.",
        )
    )
