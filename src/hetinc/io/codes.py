"""Handle cells that stand for something else: codes for missing, flagged values, and labelled codes.

Surveys write a missing income as 9999999, or as a zero beside a flag. Stata, SAS and SPSS also attach text
labels to numeric codes. The functions here change a `Sheet` in place, and add a note or a warning to it.

A `Sheet` holds a file's table as the DataFrame `cells`, with notes and warnings on how it was read. Its
`labels` give each column's label for each code, and `single` names the columns stored in single precision.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from hetinc.data.calendar import calendar_years
from hetinc.data.columns import MISSING, cell_as_text
from hetinc.data.expressions import evaluate, undo_single_precision
from hetinc.data.locations import ROW, quoted_value
from hetinc.data.names import column_named, folded, split_year_from_header
from hetinc.errors import InputError
from hetinc.io.sheet import Sheet
from hetinc.messages import Count, Message, with_example, without_ids

# A column with more distinct values than its labels and this margin holds amounts, not encoded text.
_MAX_UNLABELLED_VALUES = 100
_LONGEST_LABEL_SHOWN = 60


def non_numeric_codes(codes: Sequence[float | str]) -> list[str]:
    """Select the codes for missing that are not numbers, such as `"refused"` but not `"-9"`.

    These must be removed before a column can be parsed as numbers. `mask_missing_codes` removes the rest
    afterwards.
    """
    return [code for code in codes if isinstance(code, str) and not re.fullmatch(r"-?\d+(\.\d+)?", code)]


def mask_missing_codes(sheet: Sheet, name: str, codes: Sequence[float | str]) -> None:
    """Make missing each cell of the column `name` that equals one of `codes`, and note how many did."""
    column = sheet.cells[name]
    if not codes:
        return
    if pd.api.types.is_numeric_dtype(column):
        numeric_codes = (
            pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna().to_numpy(float)
        )
        values = column.to_numpy(float)
        if name in sheet.single:  # single precision stores the code 99999999 as 100000000
            values = undo_single_precision(values, numeric_codes)
        is_code = pd.Series(values, column.index).isin(numeric_codes)
    else:
        is_code = column.isin(
            [code if isinstance(code, str) else quoted_value(float(code)) for code in codes]
        )
    if is_code.any():
        sheet.cells[name] = column.mask(is_code)
        note = Message(
            "cells-with-missing-code",
            "Cells of {column} with a code for missing: {cells:,}.",
            column=name,
            cells=Count(is_code.sum()),
        )
        sheet.notes.append(note)


def mask_by_conditions(
    sheet: Sheet, conditions: Mapping[str, str], year: str | None, id_names: Collection[str] = ("id",)
) -> None:
    """Make each column missing in the rows where its condition holds, and note how many those are.

    All conditions see the cells as they were at the start, so their order does not matter.

    Args:
        sheet: with its cells already parsed into numbers.
        conditions: for a column's name, an expression such as `"flag == 1"`.
        year: the name of the year column, if any. Conditions see its dates as calendar years.
        id_names: what a condition may call the column of ids. The note withholds any id that it singles out.

    Raises:
        InputError: if a condition is not true or false by row, or leaves a column with no variation.
    """
    original = sheet.cells.copy(deep=False)
    single_precision = {folded(name) for name in sheet.single}

    def values_of(name: str) -> np.ndarray:
        column = original[column_named(name, original.columns)]
        if column.name == year:
            with suppress(InputError):  # it may hold the names of waves, which --years translates later
                column = calendar_years(column)
        dtype = float if pd.api.types.is_numeric_dtype(column) else object
        return column.to_numpy(dtype, na_value=np.nan)

    for name, condition in conditions.items():
        outcome = np.asarray(evaluate(condition, values_of, single=single_precision))
        if not _is_true_or_false(outcome, rows=len(original)):
            raise InputError(
                f"The condition {condition!r} must be true or false for each row, as 'flag == 1' is."
            )
        is_flagged = outcome == 1
        kept = original[name].mask(is_flagged)
        sheet.cells[name] = kept
        if kept.nunique() <= 1 < original[name].nunique():
            raise InputError(
                f"Where {condition!r} does not hold, {name} never varies. Is the condition reversed?"
            )
        note = Message(
            "cells-missing-by-condition",
            "Cells of {column} taken as missing, since {condition}: {cells:,}.",
            column=name,
            condition=without_ids(condition, id_names),
            cells=Count(is_flagged.sum()),
        )
        sheet.notes.append(note)


def decode_labels(sheet: Sheet, name: str, codes: Collection[float | str]) -> None:
    """Replace a column's codes by their value labels, if those labels are really the numbers.

    Stata's `encode` turns the text "1000", "70" and "900" into the codes 1, 2 and 3, with the text as their
    labels. This undoes that, provided that some label is a number other than its code, and that each value
    in the column is one of these:

    - a code whose label is a number, which becomes that number;
    - a code whose label means missing, such as "NA" or one of `codes`, which becomes missing;
    - a code that is negative or among `codes`, which stays as it is.

    Args:
        sheet: it is changed only if the labels are used.
        name: a column that has an entry in `sheet.labels`.
        codes: the user's codes for missing.
    """
    column = sheet.cells[name]
    labels = sheet.labels[name]
    if not pd.api.types.is_numeric_dtype(column) or column.nunique() > len(labels) + _MAX_UNLABELLED_VALUES:
        return
    user_codes = {cell_as_text(code) for code in codes}
    missing_words = {*MISSING, *user_codes} - {"None"}  # as a label, "None" means zero

    # Each of these has an entry for every distinct value in the column.
    values = pd.Series(column.dropna().unique()).astype(float)
    label_texts = values.map(lambda value: str(labels.get(value, "no label")).strip()).astype(object)
    label_numbers = pd.to_numeric(label_texts, errors="coerce")
    is_number = label_numbers.notna()
    means_missing = label_texts.isin(missing_words)
    stays_a_code = ~is_number & ~means_missing & ((values < 0) | values.map(cell_as_text).isin(user_codes))

    all_are_explained = (is_number | means_missing | stays_a_code).all()
    some_label_differs = (is_number & (label_numbers != values)).any()
    if not (all_are_explained and some_label_differs):
        return
    decoded = label_numbers.mask(stays_a_code, values)
    sheet.cells[name] = column.astype(float).map(dict(zip(values, decoded, strict=True)))
    sheet.labels[name] = {value: labels[value] for value in values[stays_a_code] if value in labels}
    sheet.single.discard(name)

    variable, _ = split_year_from_header(name) or (
        name,
        None,
    )  # a wide file gets one note for all years of a variable
    note = Message(
        "numeric-value-labels-used",
        "The value labels of {column} are numbers, so they are used in place of its codes.",
        column=variable,
    )
    if note not in sheet.notes:
        sheet.notes.append(note)


def warn_of_labelled_codes(sheet: Sheet, name: str) -> None:
    """Warn if the column `name` holds a code whose label says something else, as 998 for "Refused".

    The estimates would take such a code as an amount. The warning names the first code whose label is
    text, or else the first whose label is a different number.
    """
    column = sheet.cells[name]
    labels = sheet.labels.get(name)
    if not labels or not pd.api.types.is_numeric_dtype(column):
        return
    codes_in_use = [code for code in column.dropna().unique() if code in labels]
    label_of_code = pd.Series({code: labels[code] for code in codes_in_use}, dtype=object)
    label_numbers = pd.to_numeric(label_of_code.str.strip(), errors="coerce")
    label_differs = label_numbers != label_of_code.index
    if not label_differs.any():
        return
    label_is_text = label_numbers.isna()
    code = label_of_code.index[np.argmax(label_is_text if label_is_text.any() else label_differs)]
    first_row = column.index[np.argmax(column == code)]
    warning = Message(
        "labelled-code-used-as-number",
        "In column {column!r}, the code {value:.15g} has the label {label!r}, but is used as a number. "
        "If it means missing, say so with --missing {column}={value:.15g}.",
        column=name,
        value=float(code),
        label=_shortened(label_of_code[code]),
    )
    sheet.warnings.append(with_example(warning, f"it is in {ROW} {first_row}."))


def _shortened(label: str) -> str:
    """A label that is cut to at most `_LONGEST_LABEL_SHOWN` characters."""
    if len(label) <= _LONGEST_LABEL_SHOWN:
        return label
    return label[: _LONGEST_LABEL_SHOWN - 3] + "..."


def _is_true_or_false(outcome: np.ndarray, rows: int) -> bool:
    """Whether an expression gave each row a 0, a 1, or the NaN that an empty cell leads to."""
    if outcome.shape != (rows,) or outcome.dtype == object:
        return False
    return bool(np.isin(outcome[pd.notna(outcome)], (0, 1)).all())
