"""A table of moments from elsewhere and its covariance, read with the formats and spellings of a panel."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hetinc.data.columns import plain
from hetinc.data.expressions import evaluate
from hetinc.data.names import column_named, folded
from hetinc.errors import InputError, require_known
from hetinc.estimation.moments.cells import Moments, require_few_moments
from hetinc.estimation.moments.external_covariance import checked_covariance
from hetinc.estimation.moments.files import require_covariance
from hetinc.estimation.moments.tables import Known, MomentTable
from hetinc.io.cells import interpreted
from hetinc.io.codes import blank_codes, blank_flagged, decode_labels, words
from hetinc.io.formats import read_sheet
from hetinc.io.layouts import name_columns
from hetinc.io.matrices import read_matrix
from hetinc.io.reading import EVERY_COLUMN, Reading
from hetinc.io.sheet import Sheet
from hetinc.runtime.files import user_path

_FIGURES = ("value", "std_error", "count")
_TEXT_LABELS = ("moment", "kind")
_LABELS = ("year", "lead", "lag", "span", "N", "window", "age", "age1", "age2", "t", "s", "experience")
# Each role's headers, as `_spelling` gives them, with the best first.
_HEADERS = {role: (role.lower(),) for role in (*_TEXT_LABELS, *_LABELS)} | {
    "value": ("value", "data", "covariance", "autocovariance", "cov", "estimate"),
    "std_error": ("stderror", "standarderror", "stderr", "sterr", "se"),
    "count": ("count", "nobs", "observations"),
}
_EXPECTED = {"std_error", *(header for headers in _HEADERS.values() for header in headers)}
_CORRELATIONS = ("correlation", "autocorrelation", "corr", "cor", "acf")


def read_table(source: str | Path | pd.DataFrame, covariance: Any, reading: Reading) -> MomentTable:
    """The arguments are those of `read_moments`."""
    sheet = _sheet(source, reading)
    try:
        rows, selected = _rows(sheet, reading)
    except InputError as error:
        if isinstance(source, pd.DataFrame):
            raise
        raise InputError(f"{Path(source).name}: {error}") from None
    rows = rows[selected].reset_index(drop=True)
    require_few_moments(len(rows))
    figures = {name: rows[name].to_numpy(float) for name in _FIGURES if name in rows}
    for name in figures.keys() - {"value"}:
        if (figures[name] < 0).any():
            raise InputError(
                f"Standard errors and counts of moments cannot be negative, but {name} has such values. "
                "A number in brackets is read as negative."
            )
    values = figures["value"]
    has_value = ~np.isnan(values)
    if not has_value.any() or np.isinf(values).any():
        raise InputError("The moments must be finite numbers, and not all empty.")
    if not has_value.all():
        sheet.warnings.append(f"Moments left out for having no value: {np.sum(~has_value):,}.")

    std_errors = figures["std_error"][has_value] if "std_error" in figures else None
    if std_errors is not None and np.isnan(std_errors).all():
        std_errors = None
    errors: Known = "none"
    matrix = np.zeros((len(rows), len(rows)))
    among_used = np.ix_(has_value, has_value)
    if covariance is not None:
        given = checked_covariance(_of_rows(_matrix(covariance, reading), selected, has_value), std_errors)
        errors = "rounded covariance" if given.rounded else "covariance"
        matrix[among_used] = given.matrix
        sheet.notes += given.notes
        sheet.warnings += given.warnings
    elif std_errors is not None:
        if lacking := int(np.sum(~(std_errors > 0))):
            raise InputError(
                f"Moments with a value whose std_error is empty or zero: {lacking:,}. Give each one, with "
                "enough digits, or leave them out with --select 'std_error > 0'."
            )
        errors = "standard errors"
        matrix[among_used] = np.diag(std_errors**2)

    counts = np.nan_to_num(figures["count"]).astype(int) if "count" in figures else None
    moments = Moments(_labels(rows.drop(columns=list(figures))), values, matrix, counts)
    require_covariance(moments)
    return MomentTable(moments, errors=errors, notes=tuple(sheet.notes), warnings=tuple(sheet.warnings))


def _sheet(source: str | Path | pd.DataFrame, reading: Reading) -> Sheet:
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(drop=not any(name and name not in source for name in source.index.names))
        columns = [plain(column) for _, column in frame.items()]
        return Sheet(pd.DataFrame(dict(enumerate(columns))).set_axis(frame.columns, axis=1), typed=True)
    return read_sheet(
        user_path(source),
        {*_EXPECTED, *(folded(name) for name in reading.columns.values() if name)},
        encoding=reading.encoding,
        separator=reading.separator,
        sheet=reading.sheet,
        header_row=reading.header_row,
        names=reading.names,
    )


def _rows(sheet: Sheet, reading: Reading) -> tuple[pd.DataFrame, np.ndarray]:
    """All the rows, as numbers where they are and under their roles' names, and which ones are selected."""
    name_columns(sheet)
    names = list(sheet.cells.columns)
    ignored = _ignored(names, reading)
    column_of = _columns_by_role([name for name in names if name not in ignored], reading)

    def named(name: str) -> str:
        return column_of.get(name) or column_named(name, names)

    if uncalculated := sorted(sheet.uncalculated.intersection(column_of.values())):
        raise InputError(f"The formulas in {uncalculated[0]!r} were never calculated. Save the file again.")
    codes = {name: list(reading.codes.get(EVERY_COLUMN, ())) for name in names}
    for name in reading.codes.keys() - {EVERY_COLUMN}:
        codes[named(name)] += reading.codes[name]
    numeric = {name: role for role, name in column_of.items() if role not in _TEXT_LABELS}
    for name in sheet.labels.keys() & names:
        if name in column_of.values() and name not in numeric:  # text that Stata's encode made codes of
            sheet.cells[name] = sheet.cells[name].map(sheet.labels[name])
        else:
            decode_labels(sheet, name, codes[name])
    sheet.cells = interpreted(sheet, numeric, reading.decimal, lambda name: words(codes[name]))
    sheet.cells = sheet.cells.dropna(how="all")
    if sheet.cells.empty:
        raise InputError("The table of moments has no rows.")
    for name in numeric:
        if sheet.cells[name].dtype.kind in "Mm":
            raise InputError(f"The column {name!r} holds dates or times, where numbers are needed.")
    blank_flagged(sheet, {named(name): condition for name, condition in reading.missing_if.items()}, None)
    for name in names:
        blank_codes(sheet, name, codes[name])

    consulted = set()

    def lookup(name: str) -> np.ndarray:
        consulted.add(named(name))
        column = sheet.cells[named(name)]
        return column.to_numpy(float if pd.api.types.is_numeric_dtype(column) else object, na_value=np.nan)

    selected = np.ones(len(sheet.cells), bool)
    if reading.select:
        holds = np.asarray(evaluate(reading.select, lookup, single={folded(name) for name in sheet.single}))
        selected = _selection(holds, reading.select, len(sheet.cells))
        sheet.notes.append(f"Rows selected by {reading.select}: {selected.sum():,} of {len(selected):,}.")
    # A column that has served to pick one group is no label of that group's moments.
    ignored += [
        name for name in consulted - {*column_of.values()} if sheet.cells[name][selected].nunique() == 1
    ]
    # A column that only has a role's name gives way to the one that was chosen for that role.
    displaced = [role for role in column_of if role in names and role not in column_of.values()]
    rows = sheet.cells.drop(columns=list({*ignored, *displaced}))
    return rows.rename(columns={name: role for role, name in column_of.items()}), selected


def _ignored(names: Sequence[str], reading: Reading) -> list[str]:
    """The columns that the user has left out, by their role or by their own name."""
    ignored = []
    for key in (key for key, column in reading.columns.items() if not column):
        in_role = [name for name in names if _spelling(name) in _HEADERS.get(key, ())]
        ignored += in_role or [column_named(key, names)]
    return ignored


def _columns_by_role(names: Sequence[str], reading: Reading) -> dict[str, str]:
    """The column that plays each role: the one that the user named, or else the one with its header."""
    column_of = {}
    for role, name in reading.columns.items():
        if name:
            require_known("role in a table of moments", role, _HEADERS)
            column_of[role] = column_named(name, names)
    if len(set(column_of.values())) < len(column_of):
        raise InputError("One column cannot play two roles in a table of moments.")
    for role, headers in _HEADERS.items():
        free = [name for name in names if name not in column_of.values()]
        for header in headers:
            found = [name for name in free if _spelling(name) == header]
            if role in column_of or not found:
                continue
            if len(found) > 1 and role not in found:
                raise InputError(
                    f"Both {found[0]!r} and {found[1]!r} could be the {role}. Choose: --column {role}=NAME."
                )
            column_of[role] = role if role in found else found[0]
    if "value" in column_of:
        return column_of
    if correlations := [name for name in names if _spelling(name) in _CORRELATIONS]:
        raise InputError(
            f"The column {correlations[0]!r} holds correlations, but the models fit covariances. Multiply "
            "each by its two standard deviations, and call the column 'value'."
        )
    raise InputError(
        f"The table of moments has no column 'value' among {', '.join(names[:25]) or 'none'}. Name the one "
        "that holds the moments, with --column value=NAME."
    )


def _spelling(header: str) -> str:
    """The form in which headers are compared: `Std. Error` and `std_error` are both `stderror`."""
    return folded(header).replace("_", "")


def _selection(holds: np.ndarray, condition: str, rows: int) -> np.ndarray:
    if holds.shape != (rows,) or holds.dtype == object or not np.isin(np.nan_to_num(holds), (0, 1)).all():
        raise InputError(f"The rule {condition!r} must be true or false for each row.")
    if not (holds == 1).any():
        raise InputError(f"The rule {condition!r} selects none of the {rows:,} rows.")
    return holds == 1


def _labels(columns: pd.DataFrame) -> pd.DataFrame:
    """With a column `moment`, and the names of moments in one spelling: `Cov(dC,dY)` is `cov(dc, dy)`."""

    def respelt(name: Any) -> str:
        name = "" if pd.isna(name) else str(name).lower()
        name = re.sub(r"\s*([()])\s*", r"\1", name)
        return re.sub(r"\s*,\s*", ", ", name)

    labels = columns if "moment" in columns else columns.assign(moment="")
    return labels.assign(**{name: labels[name].map(respelt) for name in _TEXT_LABELS if name in labels})


def _matrix(covariance: Any, reading: Reading) -> np.ndarray:
    if isinstance(covariance, str | Path):
        return read_matrix(user_path(covariance), decimal=reading.decimal, encoding=reading.encoding)
    try:
        return np.array(covariance, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The moments must have only numbers in the covariance: {error}.") from None


def _of_rows(matrix: np.ndarray, selected: np.ndarray, has_value: np.ndarray) -> np.ndarray:
    """The covariance of the selected moments that have a value, from theirs or from that of more rows."""
    if matrix.shape == (len(selected), len(selected)):
        matrix = matrix[np.ix_(selected, selected)]
    if matrix.shape == (len(has_value), len(has_value)):
        matrix = matrix[np.ix_(has_value, has_value)]
    if matrix.shape == (has_value.sum(), has_value.sum()):
        return matrix
    if selected.all():
        size = f"{len(selected):,} rows. If it holds several groups, choose one with --select"
    else:
        size = f"{len(selected):,} rows, of which {len(has_value):,} are selected"
    raise InputError(
        f"The covariance needs a row and a column for each moment. It has the shape {matrix.shape}, but the "
        f"table has {size}."
    )
