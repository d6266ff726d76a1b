"""The parts of a message that say where a fault is: in which cell of a file, or in which years."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hetinc.errors import InputError

ROW = "data row"  # the name of an index that counts a file's rows from one, below its header
_LONGEST_TEXT = 60  # characters of a cell that a message quotes


def quoted_value(value: object) -> str:
    """Write a cell for a message: a number without a trailing `.0`, or text in quotes and cut short."""
    if isinstance(value, float | np.number):
        return f"{value:.15g}"
    if len(str(value)) > _LONGEST_TEXT:
        return repr(str(value)[: _LONGEST_TEXT - 3] + "...")
    return repr(value)


def year_ranges(years: Sequence[int] | np.ndarray) -> str:
    """Write rising years as text, with runs of successive years shortened: `1979-1986, 1990`."""
    runs = np.split(np.asarray(years), np.flatnonzero(np.diff(years) != 1) + 1)
    return ", ".join(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)


def first_wrong_cell(column: pd.Series, wrong: pd.Series | np.ndarray) -> str:
    """Start a sentence about the first cell of `column` at which the mask `wrong` is true.

    Returns:
        Text such as "In column 'age', the value 999 in data row 17".
    """
    first = int(np.argmax(np.asarray(wrong)))
    value = quoted_value(column.iloc[first])
    return f"In column {column.name!r}, the value {value} in {ROW} {column.index[first]}"


def refuse_wrong_cells(
    column: pd.Series, wrong: pd.Series | np.ndarray, fault: str, mend: str | None = None
) -> None:
    """Raise an `InputError` that points at the first wrong cell of a column, if any cell is wrong.

    Args:
        column: a named column, whose index numbers the file's rows.
        wrong: for each cell, whether it is wrong.
        fault: the rest of the sentence "The value 999 ...", such as "is negative".
        mend: a sentence on what to do. The default is to correct the cell or to declare its value missing.
    """
    if not wrong.any():
        return
    if not mend:
        code = quoted_value(column.iloc[int(np.argmax(np.asarray(wrong)))])
        mend = f"Correct it or, if it means missing, say so with --missing {column.name}={code}."
    raise InputError(
        f"{first_wrong_cell(column, wrong)} {fault} (rows like it: {int(wrong.sum()):,}). {mend}"
    )
