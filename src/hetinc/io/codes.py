"""Numbers that stand for something else: codes for missing, zeros beside a flag, and labelled values."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hetinc.data.expressions import evaluate
from hetinc.data.faults import example, shown
from hetinc.data.names import column_named
from hetinc.errors import InputError
from hetinc.io.sheet import Sheet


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
        with np.errstate(over="ignore"):  # single precision rounds 99999999, in the cell and so in the code
            coded = column.isin(numbers.astype(np.float32) if column.dtype == np.float32 else numbers)
    else:
        coded = column.isin([code if isinstance(code, str) else shown(float(code)) for code in codes])
    if coded.any():
        sheet.cells[name] = column.mask(coded)
        sheet.notes.append(f"Cells of {name} with a code for missing: {coded.sum():,}.")


def blank_flagged(sheet: Sheet, conditions: Mapping[str, str]) -> None:
    """Empty each column where its condition holds. All conditions see the cells as they were."""
    cells = sheet.cells.copy(deep=False)

    def lookup(name: str) -> np.ndarray:
        column = cells[column_named(name, cells.columns)]
        return column.to_numpy(float if pd.api.types.is_numeric_dtype(column) else object, na_value=np.nan)

    for name, condition in conditions.items():
        holds = np.asarray(evaluate(condition, lookup))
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


def apply_labels(sheet: Sheet, name: str) -> None:
    """Codes are used and their labels are not, unless the labels are the numbers, as after Stata's encode."""
    column, labels = sheet.cells[name], sheet.labels.get(name)
    if not labels or not pd.api.types.is_numeric_dtype(column):
        return
    column = column.astype(float)
    present = column.dropna().unique()
    words = pd.Series({code: labels[code] for code in present if code in labels}, dtype=object)
    numbers = pd.to_numeric(words.str.strip(), errors="coerce")
    if (numbers == words.index).all():
        return
    if len(words) == len(present) and numbers.notna().all():
        sheet.cells[name] = column.map(numbers)
        sheet.notes.append(f"The value labels of {name} are numbers, so they are used in place of its codes.")
        return
    code = words.index[np.argmax(numbers.to_numpy() != words.index)]
    sheet.warnings.append(
        f"{example(column, column == code)} has the label {shown(words[code])}, but is used as a number. "
        f"If it means missing, say so with --missing {name}={shown(code)}."
    )
