"""Read a data frame from R's `.rds` and `.RData` files. No code in such a file is ever run.

`r_stream` first cuts the file down to its data frames. The library `rdata` parses those, and the functions
here give R's classes of column (factors, dates, labelled values) their meaning. The result is a `Sheet`,
which is a table together with the labels of its values and the notes on how it was read.
"""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hetinc.data.columns import EXACT_INTEGER_LIMIT
from hetinc.errors import InputError
from hetinc.io.dates import SECONDS_PER_DAY, from_seconds, from_years
from hetinc.io.r_stream import keep_only_data_frames
from hetinc.io.sheet import Sheet, choose_table, header_score
from hetinc.messages import Message

R_ENDINGS = (".rds", ".rda", ".rdata")
_R_ORIGIN = "1970-01-01"  # the date from which R counts days and seconds
_SECONDS_PER_UNIT = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}

_ParsedObject = Any  # a node of rdata's parse tree, whose `value` has a different type for each type in R
_Attributes = Mapping[str, Any]  # an R object's attributes, such as a factor's levels


def read_r(contents: bytes, expected: Collection[str], requested: str | None, encoding: str | None) -> Sheet:
    """Read the data frame that holds the data, from one saved object or from a whole workspace.

    Unless one is `requested`, it takes the only data frame, or else the only one in which two or more
    columns have a known name. That is a name in `expected`, or one of a series such as `income1985`.

    Args:
        contents: the file's bytes, uncompressed.
        expected: the column names to look for, in lower case with underscores between words.
        requested: the name of the data frame to read, or None to find it. For a data frame inside an R
            list, give `list$name`.
        encoding: the code page of the text, or None for the one that the file declares, or else UTF-8.

    Raises:
        InputError: if there is no data frame, several could hold the data, or the text cannot be decoded.
    """
    import rdata

    try:
        contents = keep_only_data_frames(contents)
    except RecursionError:
        raise InputError(
            "It holds an object that is nested too deeply to step over. In R, save the data frame alone, "
            "with saveRDS(x, FILE)."
        ) from None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")  # rdata warns of each class that it does not know, such as tibble
        is_workspace = contents.startswith(b"RD")
        parsed = rdata.parser.parse_data(contents, extension=".rda" if is_workspace else ".rds")
        code_page = encoding or parsed.extra.encoding or "utf-8"
        converter = rdata.conversion.SimpleConverter(_CONVERTER_OF_CLASS, default_encoding=code_page)
        sheets = dict(_data_frames_in(parsed.object, converter.convert))
    # rdata reports text that it cannot decode only in the words of a warning.
    if any("while decoding" in str(warning.message) for warning in caught):
        raise InputError("Its text is not UTF-8. Name the code page, as in --encoding cp1252.")
    if not sheets:
        raise InputError("It holds no data frame. In R, save one with saveRDS(as.data.frame(x), FILE).")

    known_name_counts = {
        title: header_score(list(sheet.cells), expected).known_names for title, sheet in sheets.items()
    }
    has_titles = any(sheets)  # A lone data frame from saveRDS has no name to request.
    title = choose_table(known_name_counts, requested if has_titles else None, "data frame")
    if len(sheets) > 1:
        sheets[title].notes.append(Message("data-frame-chosen", "Read the data frame {name!r}.", name=title))
    return sheets[title]


def _data_frames_in(
    node: _ParsedObject, convert: Callable[[_ParsedObject], Any], title: str = ""
) -> Iterator[tuple[str, Sheet]]:
    """Yield the title and the sheet of each data frame in a parsed object, looking inside named lists too.

    `convert` turns a parsed object into Python's. It is applied only to data frames and names. In R's
    terms, "LIST" is a chain of (value, rest) pairs with a name on each, as a workspace and an object's
    attributes are, and "VEC" is an ordinary list, as a data frame is.
    """
    while node.info.type.name == "LIST":
        value, rest = node.value
        yield from _data_frames_in(value, convert, str(convert(node.tag)))
        node = rest
    if node.info.type.name != "VEC" or not node.attributes:
        return

    attributes = {}
    pair = node.attributes
    while pair.info.type.name == "LIST":
        value, rest = pair.value
        attributes[convert(pair.tag)] = value
        pair = rest
    classes = convert(attributes["class"]) if "class" in attributes else ["list"]
    names = [str(name) for name in convert(attributes["names"])] if "names" in attributes else []
    if "data.frame" in classes:
        yield title, _sheet_of_columns(names, [convert(column) for column in node.value])
    elif "list" in classes:
        for name, item in zip(names, node.value, strict=False):
            yield from _data_frames_in(item, convert, f"{title}${name}".removeprefix("$"))


def _sheet_of_columns(names: list[str], columns: list[Any]) -> Sheet:
    """A sheet of a data frame's converted columns, without those that are themselves tables or not data."""
    kept_names = []
    kept_columns = []
    labels = {}
    for name, column in zip(names, columns, strict=True):
        is_one_column = getattr(column, "shape", ())[1:] in ((), (1,))
        if isinstance(column, Mapping | None) or not is_one_column:
            continue
        series = _as_series(column)
        kept_names.append(name)
        kept_columns.append(series)
        if "labels" in series.attrs:
            labels[name] = series.attrs["labels"]
    cells = pd.DataFrame(dict(enumerate(kept_columns))).set_axis(kept_names, axis="columns")
    return Sheet(cells, typed=True, labels=labels)


def _as_series(values: ArrayLike) -> pd.Series:
    """A vector from rdata as a Series, with NaN for R's NA."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, list):
        return pd.Series(values, dtype=object)
    if isinstance(values, np.ma.MaskedArray):  # integers or logicals with an NA
        values = np.ma.filled(values.astype(float), np.nan)
    array = np.ravel(np.asarray(values))
    if array.dtype.kind == "f":
        # R's NA is a signalling NaN, of which NumPy would warn at each use.
        array = np.where(np.isnan(array), np.nan, array)
    return pd.Series(array)


def _from_factor(codes: ArrayLike, attributes: _Attributes) -> pd.Series:
    """The text of a factor, whose codes count its levels from one."""
    levels = pd.Series(attributes["levels"], dtype=object)
    positions = _as_series(codes).fillna(0).astype(int) - 1  # NA becomes -1, which is no level
    return levels.reindex(positions).reset_index(drop=True)


def _from_date(days: ArrayLike, _: _Attributes) -> pd.Series:
    """Dates from R's count of days."""
    return from_seconds(_as_series(days) * float(SECONDS_PER_DAY), _R_ORIGIN)


def _from_date_time(seconds: ArrayLike, attributes: _Attributes) -> pd.Series:
    """Times in the column's own time zone, where the year may differ from Greenwich's; else in UTC."""
    zone = str(next(iter(attributes.get("tzone", ())), "")) or "UTC"
    times = from_seconds(_as_series(seconds), _R_ORIGIN).dt.tz_localize("UTC")
    try:
        return times.dt.tz_convert(zone)
    except (KeyError, ValueError):
        return times


def _from_duration(lengths: ArrayLike, attributes: _Attributes) -> pd.Series:
    """Durations from R's `difftime`, which names its unit."""
    seconds_per_unit = float(_SECONDS_PER_UNIT[attributes["units"][0]])
    return from_seconds(_as_series(lengths) * seconds_per_unit, None)


def _from_fractional_years(years: ArrayLike, _: _Attributes) -> pd.Series:
    """Dates from the months and quarters of the package zoo, which stores April 2001 as 2001.25."""
    return from_years(_as_series(years))


def _from_integer64(bits: ArrayLike, _: _Attributes) -> pd.Series:
    """The 64-bit integers that the package bit64 keeps in the bits of doubles; as text if very long."""
    numbers = pd.Series(np.asarray(bits, dtype=float).view(np.int64))
    is_present = numbers != np.iinfo(np.int64).min  # which stands for NA
    if (numbers[is_present].abs() >= EXACT_INTEGER_LIMIT).any():  # floats would merge them
        numbers = numbers.astype(str)
    return numbers.where(is_present)


def _from_labelled(values: ArrayLike, attributes: _Attributes) -> pd.Series:
    """A column that the package haven read from Stata or SPSS, with its value labels in `attrs["labels"]`.

    The values and the range that it declares as missing become NaN.
    """
    column = _as_series(values)
    column = column.mask(column.isin(np.ravel(attributes.get("na_values", []))))
    if "na_range" in attributes:
        column = column.mask(column.between(*attributes["na_range"]))
    # The labels are the names of a vector of codes, which rdata gives as the coordinates of an xarray.
    coordinates = list(getattr(attributes.get("labels"), "coords", {}).values())
    if coordinates:
        codes = _as_series(attributes["labels"])
        column.attrs["labels"] = dict(zip(codes, map(str, coordinates[0].values), strict=True))
    return column


# rdata calls these with a vector of the class and its attributes.
_CONVERTER_OF_CLASS: dict[str | bytes, Callable[[ArrayLike, _Attributes], pd.Series]] = {
    "factor": _from_factor,
    "Date": _from_date,
    "POSIXct": _from_date_time,
    "difftime": _from_duration,
    "integer64": _from_integer64,
    "yearmon": _from_fractional_years,
    "yearqtr": _from_fractional_years,
    "haven_labelled": _from_labelled,
    "labelled": _from_labelled,
}
