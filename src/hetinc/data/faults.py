"""Messages that point at a cell or a year."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hetinc.errors import InputError

ROW = "data row"  # the name of an index that counts a file's rows from one, below its header


def shown(value: object) -> str:
    if isinstance(value, float | np.number):
        return f"{value:.15g}"
    return repr(value if len(str(value)) <= 60 else f"{str(value)[:57]}...")


def listed(years: Sequence[int] | np.ndarray) -> str:
    """Years as text, with runs shortened: `1979-1986, 1990`."""
    runs = np.split(np.asarray(years), np.flatnonzero(np.diff(years) != 1) + 1)
    return ", ".join(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)


def example(column: pd.Series, wrong: pd.Series | np.ndarray) -> str:
    """The first cell that is `wrong`, as the subject of a sentence."""
    at = int(np.argmax(np.asarray(wrong)))
    return f"In column {column.name!r}, the value {shown(column.iloc[at])} in {ROW} {column.index[at]}"


def refuse(column: pd.Series, wrong: pd.Series | np.ndarray, fault: str, mend: str | None = None) -> None:
    """Raise if any cell is `wrong`. The default `mend` is to correct the cell or declare it missing."""
    if wrong.any():
        code = shown(column.iloc[int(np.argmax(np.asarray(wrong)))])
        mend = mend or f"Correct it or, if it means missing, say so with --missing {column.name}={code}."
        raise InputError(f"{example(column, wrong)} {fault} (rows like it: {int(wrong.sum()):,}). {mend}")
