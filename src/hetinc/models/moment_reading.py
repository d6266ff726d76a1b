"""Reading a table of moments that another program made, and its covariance, for `read_moments`.

The table is read as a panel is, in the same formats and with the same options. Each column that is recognised
gets a role: the moments' values, their standard errors, their counts, or a label such as the year. What the
labels mean is left to the model, with the help of `estimation.moments.external_labels`.

A `Sheet` holds a file's `cells` as a DataFrame, with the notes and warnings from reading them. A `folded`
name is in lower case with underscores between its words, which is the form in which names are compared.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from hetinc.data.columns import with_plain_type
from hetinc.data.expressions import evaluate
from hetinc.data.names import column_named, folded
from hetinc.errors import InputError, require_known
from hetinc.estimation.moments.cells import Moments, require_few_moments
from hetinc.estimation.moments.external_covariance import checked_covariance
from hetinc.estimation.moments.files import require_valid_moments
from hetinc.estimation.moments.tables import KnownErrors, MomentTable
from hetinc.io.cells import parse_cells
from hetinc.io.codes import decode_labels, mask_by_conditions, mask_missing_codes, non_numeric_codes
from hetinc.io.formats import read_sheet
from hetinc.io.layouts import name_columns
from hetinc.io.matrices import read_matrix
from hetinc.io.reading import EVERY_COLUMN, ReadingOptions
from hetinc.io.sheet import Sheet
from hetinc.messages import Count, Message
from hetinc.models import grid_export
from hetinc.runtime.files import user_path

# The roles that a column can have.
_FIGURES = ("value", "std_error", "count")
_TEXT_LABELS = ("moment", "kind")
_NUMERIC_LABELS = (
    "year",
    "lead",
    "lag",
    "span",
    "N",
    "window",
    "age",
    "age1",
    "age2",
    "t",
    "s",
    "experience",
)

# The headers by which each role is recognised, as `_header_key` spells them, and with the best first.
_HEADERS = {role: (role.lower(),) for role in (*_TEXT_LABELS, *_NUMERIC_LABELS)} | {
    "value": ("value", "data", "covariance", "autocovariance", "cov", "estimate"),
    "std_error": ("stderror", "standarderror", "stderr", "sterr", "se"),
    "count": ("count", "nobs", "observations"),
}
_KNOWN_HEADERS = {"std_error"}.union(*_HEADERS.values())  # which tell a file's header from its titles
_CORRELATION_HEADERS = ("correlation", "autocorrelation", "corr", "cor", "acf")
_COLUMNS_LISTED = 25  # in an error's message


def read_table(
    source: str | Path | pd.DataFrame, covariance: str | Path | np.ndarray | None, reading: ReadingOptions
) -> MomentTable:
    """Read a table with a row for each moment, and whatever is known of the moments' sampling error.

    Args:
        source: the table, or its file.
        covariance: the covariance of its values or a file that holds it, or None if that is not known.
        reading: the user's options, such as the columns' roles and a condition on the rows.

    Returns:
        The selected rows as moments. Their covariance is the given one, or else diagonal with the squares of
        the column `std_error`, or else zero. The table's attribute `errors` says which.
    """
    sheet = _as_sheet(source, reading)
    try:
        if grid_export.is_export(sheet.cells.columns):
            return _read_export(sheet, covariance, reading)
        rows, selected = _parsed_rows(sheet, reading)
    except InputError as error:
        if isinstance(source, pd.DataFrame):
            raise
        raise InputError(f"{Path(source).name}: {error}") from None
    rows = rows[selected].reset_index(drop=True)
    require_few_moments(len(rows))

    figures = _checked_figures(rows)
    values = figures["value"]
    has_value = ~np.isnan(values)
    if not has_value.all():
        sheet.warnings.append(
            Message(
                "moments-without-value",
                "Moments left out for having no value: {moments:,}.",
                moments=Count(np.sum(~has_value)),
            )
        )
    std_errors = figures["std_error"][has_value] if "std_error" in figures else None
    if std_errors is not None and np.isnan(std_errors).all():
        std_errors = None

    errors: KnownErrors = "none"
    matrix = np.zeros((len(rows), len(rows)))
    among_used = np.ix_(has_value, has_value)
    if covariance is not None:
        of_used = _covariance_of_used(_as_matrix(covariance, reading), selected, has_value)
        checked = checked_covariance(of_used, std_errors)
        errors = "rounded covariance" if checked.rounded else "covariance"
        matrix[among_used] = checked.matrix
        sheet.notes += checked.notes
        sheet.warnings += checked.warnings
    elif std_errors is not None:
        _require_positive(std_errors)
        errors = "standard errors"
        matrix[among_used] = np.diag(std_errors**2)

    counts = np.nan_to_num(figures["count"]).astype(int) if "count" in figures else None
    labels = _standard_labels(rows.drop(columns=list(figures)))
    moments = Moments(labels, values, matrix, counts)
    require_valid_moments(moments)
    return MomentTable(moments, errors=errors, notes=tuple(sheet.notes), warnings=tuple(sheet.warnings))


def is_table_of_moments(path: Path, reading: ReadingOptions) -> bool:
    """Whether a file's columns are those of an export from GRID, or of a table that names its moments."""
    names = list(map(str, _as_sheet(path, reading).cells.columns))
    return grid_export.is_export(names) or "moment" in map(folded, names)


def _read_export(sheet: Sheet, covariance: object, reading: ReadingOptions) -> MomentTable:
    """Select rows of an export from GRID, and turn their statistics into moments with no sampling error."""
    if covariance is not None or reading.columns:
        raise InputError("An export from GRID is read as it is, with no covariance and no roles for columns.")
    name_columns(sheet)
    names = list(sheet.cells.columns)
    numeric = {name: name for name in names if grid_export.is_statistic(name) or folded(name) == "year"}
    _convert_cells(sheet, _Columns(names, numeric), reading)
    rows = sheet.cells
    if reading.select:
        other_names = {"sex": column_named("gender", names)} if "gender" in map(folded, names) else {}
        try:
            selected, _ = _selected_rows(sheet, _Columns(names, other_names), reading.select)
        except InputError as error:
            raise InputError(f"{error} {grid_export.contents(rows)}") from None
        rows = rows[selected]
    moments, notes = grid_export.moments_of(rows)
    return MomentTable(moments, errors="none", notes=(*sheet.notes, *notes), warnings=tuple(sheet.warnings))


def _checked_figures(rows: pd.DataFrame) -> dict[str, Float[np.ndarray, " rows"]]:
    """Return the column `value`, and `std_error` and `count` if present, after refusing impossible ones."""
    figures = {name: rows[name].to_numpy(float) for name in _FIGURES if name in rows}
    for name, column in figures.items():
        if name != "value" and (column < 0).any():
            raise InputError(
                f"Standard errors and counts of moments cannot be negative, but {name} has such values. "
                "A number in brackets is read as negative."
            )
    if np.isnan(figures["value"]).all() or np.isinf(figures["value"]).any():
        raise InputError("The moments must be finite numbers, and not all empty.")
    return figures


def _require_positive(std_errors: np.ndarray) -> None:
    """Refuse standard errors that are missing or zero, since a weight is one over their square."""
    lacking = int(np.sum(~(std_errors > 0)))
    if lacking:
        raise InputError(
            f"Moments with a value whose std_error is empty or zero: {lacking:,}. Give each one, with "
            "enough digits, or leave them out with --select 'std_error > 0'."
        )


def _as_sheet(source: str | Path | pd.DataFrame, reading: ReadingOptions) -> Sheet:
    """Return the cells of a file or a DataFrame as they are stored. A named index becomes columns."""
    if isinstance(source, pd.DataFrame):
        index_has_labels = any(name and name not in source for name in source.index.names)
        frame = source.reset_index(drop=not index_has_labels)
        # Columns go by position, since two may have the same name.
        columns = [with_plain_type(column) for _, column in frame.items()]
        cells = pd.DataFrame(dict(enumerate(columns))).set_axis(frame.columns, axis=1)
        return Sheet(cells, typed=True)
    users_headers = {folded(name) for name in reading.columns.values() if name}
    return read_sheet(
        user_path(source),
        _KNOWN_HEADERS | grid_export.HEADERS | users_headers,
        encoding=reading.encoding,
        separator=reading.separator,
        sheet=reading.sheet,
        header_row=reading.header_row,
        names=reading.names,
    )


class _Columns(NamedTuple):
    """The `names` of all of a table's columns, and the name of the one that has each role."""

    names: list[str]
    by_role: dict[str, str]

    def resolve(self, role_or_name: str) -> str:
        """Return the column that a user means, who may call it by its role or by its own name."""
        return self.by_role.get(role_or_name) or column_named(role_or_name, self.names)


def _parsed_rows(sheet: Sheet, reading: ReadingOptions) -> tuple[pd.DataFrame, Bool[np.ndarray, " rows"]]:
    """Return all the table's rows, with columns renamed to their roles, and which rows the user selects."""
    name_columns(sheet)
    names = list(sheet.cells.columns)
    ignored = _ignored_columns(names, reading)
    columns = _Columns(names, _columns_by_role([name for name in names if name not in ignored], reading))
    _convert_cells(sheet, columns, reading)

    selected = np.ones(len(sheet.cells), bool)
    with_a_role = set(columns.by_role.values())
    if reading.select:
        selected, in_condition = _selected_rows(sheet, columns, reading.select)
        # A column that has served to pick one group is no label of that group's moments.
        for name in in_condition - with_a_role:
            if sheet.cells[name][selected].nunique() == 1:
                ignored.append(name)
    # A column that only has a role's name gives way to the one that was chosen for that role.
    displaced = [role for role in columns.by_role if role in names and role not in with_a_role]
    rows = sheet.cells.drop(columns=list({*ignored, *displaced}))
    return rows.rename(columns={name: role for role, name in columns.by_role.items()}), selected


def _convert_cells(sheet: Sheet, columns: _Columns, reading: ReadingOptions) -> None:
    """Change the sheet's cells in place: text to numbers, codes for missing to NaN, and no empty rows."""
    with_a_role = columns.by_role.values()
    uncalculated = sorted(sheet.uncalculated.intersection(with_a_role))
    if uncalculated:
        raise InputError(f"The formulas in {uncalculated[0]!r} were never calculated. Save the file again.")

    missing_codes = {name: list(reading.codes.get(EVERY_COLUMN, ())) for name in columns.names}
    for name in reading.codes.keys() - {EVERY_COLUMN}:
        missing_codes[columns.resolve(name)] += reading.codes[name]
    numeric = {name: role for role, name in columns.by_role.items() if role not in _TEXT_LABELS}
    for name in sheet.labels.keys() & columns.names:
        if name in with_a_role and name not in numeric:  # text that Stata's `encode` turned into numbers
            sheet.cells[name] = sheet.cells[name].map(sheet.labels[name])
        else:
            # If the value labels are themselves numbers, they replace the codes.
            decode_labels(sheet, name, missing_codes[name])

    sheet.cells = parse_cells(
        sheet, numeric, reading.decimal, lambda name: non_numeric_codes(missing_codes[name])
    )
    sheet.cells = sheet.cells.dropna(how="all")
    if sheet.cells.empty:
        raise InputError("The table of moments has no rows.")
    for name in numeric:
        if sheet.cells[name].dtype.kind in "Mm":  # NumPy's letters for dates and durations
            raise InputError(f"The column {name!r} holds dates or times, where numbers are needed.")

    conditions = {columns.resolve(name): condition for name, condition in reading.missing_if.items()}
    mask_by_conditions(sheet, conditions, None)
    for name in columns.names:
        mask_missing_codes(sheet, name, missing_codes[name])


def _selected_rows(
    sheet: Sheet, columns: _Columns, condition: str
) -> tuple[Bool[np.ndarray, " rows"], set[str]]:
    """Return which rows meet a user's condition, and the columns that it reads. The sheet gets a note."""
    in_condition = set()

    def lookup(role_or_name: str) -> np.ndarray:
        name = columns.resolve(role_or_name)
        in_condition.add(name)
        column = sheet.cells[name]
        return column.to_numpy(float if pd.api.types.is_numeric_dtype(column) else object, na_value=np.nan)

    rows = len(sheet.cells)
    # `single` names the columns stored as float32. A number compared with one is rounded as it was.
    holds = np.asarray(evaluate(condition, lookup, single={folded(name) for name in sheet.single}))
    if holds.shape != (rows,) or holds.dtype == object or not np.isin(np.nan_to_num(holds), (0, 1)).all():
        raise InputError(f"The rule {condition!r} must be true or false for each row.")
    selected = holds == 1
    if not selected.any():
        raise InputError(f"The rule {condition!r} selects none of the {rows:,} rows.")
    sheet.notes.append(
        Message(
            "moment-rows-selected",
            "Rows selected by {condition}: {selected:,} of {rows:,}.",
            condition=condition,
            selected=Count(selected.sum()),
            rows=Count(rows),
        )
    )
    return selected, in_condition


def _ignored_columns(names: Sequence[str], reading: ReadingOptions) -> list[str]:
    """Return the columns that the user has left out, as with `--column NAME=`, by role or by name."""
    ignored = []
    for role_or_name, column in reading.columns.items():
        if not column:
            in_role = [name for name in names if _header_key(name) in _HEADERS.get(role_or_name, ())]
            ignored += in_role or [column_named(role_or_name, names)]
    return ignored


def _columns_by_role(names: Sequence[str], reading: ReadingOptions) -> dict[str, str]:
    """Return the column that has each role: the one that the user named, or else one with a known header."""
    by_role = {}
    for role, name in reading.columns.items():
        if name:
            require_known("role in a table of moments", role, _HEADERS)
            by_role[role] = column_named(name, names)
    if len(set(by_role.values())) < len(by_role):
        raise InputError("One column cannot play two roles in a table of moments.")

    for role in _HEADERS:
        if role not in by_role:
            found = _column_with_header(role, [name for name in names if name not in by_role.values()])
            if found is not None:
                by_role[role] = found
    if "value" in by_role:
        return by_role

    correlations = [name for name in names if _header_key(name) in _CORRELATION_HEADERS]
    if correlations:
        raise InputError(
            f"The column {correlations[0]!r} holds correlations, but the models fit covariances. Multiply "
            "each by its two standard deviations, and call the column 'value'."
        )
    listing = ", ".join(names[:_COLUMNS_LISTED]) or "none"
    raise InputError(
        f"The table of moments has no column 'value' among {listing}. Name the one that holds the moments, "
        "with --column value=NAME."
    )


def _column_with_header(role: str, names: Sequence[str]) -> str | None:
    """Return the column with the best of a role's headers, or None. In a tie, the role's exact name wins."""
    for header in _HEADERS[role]:
        found = [name for name in names if _header_key(name) == header]
        if role in found:
            return role
        if len(found) > 1:
            raise InputError(
                f"Both {found[0]!r} and {found[1]!r} could be the {role}. Choose: --column {role}=NAME."
            )
        if found:
            return found[0]
    return None


def _header_key(header: str) -> str:
    """Return the form in which headers are compared: `Std. Error` and `std_error` are both `stderror`."""
    return folded(header).replace("_", "")


def _standard_labels(columns: pd.DataFrame) -> pd.DataFrame:
    """Return the labels with a column `moment`, which may be empty, and moments' names in one spelling."""
    labels = columns if "moment" in columns else columns.assign(moment="")
    return labels.assign(
        **{name: labels[name].map(_standard_name) for name in _TEXT_LABELS if name in labels}
    )


def _standard_name(cell: object) -> str:
    """Spell a moment's name as the models do, so that `Cov (dC,dY)` becomes `cov(dc, dy)`."""
    name = "" if pd.isna(cell) else str(cell).lower()
    name = re.sub(r"\s*([()])\s*", r"\1", name)
    return re.sub(r"\s*,\s*", ", ", name)


def _as_matrix(covariance: str | Path | np.ndarray, reading: ReadingOptions) -> np.ndarray:
    """Return the user's covariance as an array of floats, reading it from its file if it is a path."""
    if isinstance(covariance, str | Path):
        return read_matrix(user_path(covariance), decimal=reading.decimal, encoding=reading.encoding)
    try:
        return np.array(covariance, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The moments must have only numbers in the covariance: {error}.") from None


def _covariance_of_used(
    matrix: np.ndarray, selected: Bool[np.ndarray, " rows"], has_value: Bool[np.ndarray, " selected"]
) -> Float[np.ndarray, "used used"]:
    """Cut the user's matrix down to the selected moments that have a value.

    Its size tells whether it covers all the table's rows, the selected ones, or only those with a value.
    """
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
