"""R's `.rds` and `.RData`. Nothing in them runs: `rdata` only parses."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hetinc.data.columns import EXACT
from hetinc.errors import InputError
from hetinc.io.dates import from_seconds, from_years
from hetinc.io.r_stream import frames_only
from hetinc.io.sheet import Sheet, chosen_table, header_score

_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}


def read_r(contents: bytes, expected: Collection[str], name: str | None, encoding: str | None) -> Sheet:
    import rdata

    try:
        contents = frames_only(contents)
    except RecursionError:
        raise InputError(
            "It holds an object that is nested too deeply to step over. In R, save the data frame alone, "
            "with saveRDS(x, FILE)."
        ) from None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")  # of each class that it does not know, such as a tibble's
        parsed = rdata.parser.parse_data(contents, extension=".rda" if contents[:2] == b"RD" else ".rds")
        code_page = encoding or parsed.extra.encoding or "utf-8"
        converter = rdata.conversion.SimpleConverter(_CLASSES, default_encoding=code_page)
        found = dict(_frames(parsed.object, converter.convert))
    if any("while decoding" in str(warning.message) for warning in caught):
        raise InputError("Its text is not UTF-8. Name the code page, as in --encoding cp1252.")
    if not found:
        raise InputError("It holds no data frame. In R, save one with saveRDS(as.data.frame(x), FILE).")
    known = {title: header_score(list(sheet.cells), expected)[0] for title, sheet in found.items()}
    title = chosen_table(known, name if any(found) else None, "data frame")
    found[title].notes += [f"Read the data frame {title!r}."] * (len(found) > 1)
    return found[title]


def _frames(node: Any, convert: Any, title: str = "") -> Iterator[tuple[str, Sheet]]:
    """A workspace is a linked list of named objects. Functions and the like are never converted."""
    while node.info.type.name == "LIST":
        yield from _frames(node.value[0], convert, str(convert(node.tag)))
        node = node.value[1]
    if node.info.type.name != "VEC" or not node.attributes:
        return
    attributes, link = {}, node.attributes
    while link.info.type.name == "LIST":
        attributes[convert(link.tag)], link = link.value
    classes = convert(attributes["class"]) if "class" in attributes else ["list"]
    names = [str(name) for name in convert(attributes["names"])] if "names" in attributes else []
    if "data.frame" in classes:
        yield title, _sheet(names, [convert(column) for column in node.value])
    elif "list" in classes:
        for name, item in zip(names, node.value, strict=False):
            yield from _frames(item, convert, f"{title}${name}".removeprefix("$"))


def _sheet(names: list[str], columns: list[Any]) -> Sheet:
    """Columns that are themselves tables, or are not data, are left out."""
    kept = [
        (name, _series(column))
        for name, column in zip(names, columns, strict=True)
        if not isinstance(column, Mapping | None) and getattr(column, "shape", ())[1:] in ((), (1,))
    ]
    labels = {name: column.attrs["labels"] for name, column in kept if "labels" in column.attrs}
    cells = pd.DataFrame(dict(enumerate(column for _, column in kept)))
    return Sheet(cells.set_axis([name for name, _ in kept], axis="columns"), typed=True, labels=labels)


def _series(values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, list):
        return pd.Series(values, dtype=object)
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    values = np.ravel(np.asarray(values))
    # R's NA is a signalling NaN, of which NumPy would warn at each use.
    return pd.Series(np.where(np.isnan(values), np.nan, values) if values.dtype.kind == "f" else values)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Series:
    levels = pd.Series(attributes["levels"], dtype=object)
    return levels.reindex(_series(codes).fillna(0).astype(int) - 1).reset_index(drop=True)


def _instant(seconds: Any, attributes: Mapping[str, Any]) -> pd.Series:
    """In its own time zone, where the year may differ from Greenwich's."""
    zone = str(next(iter(attributes.get("tzone", ())), "")) or "UTC"
    instants = from_seconds(_series(seconds), "1970-01-01").dt.tz_localize("UTC")
    try:
        return instants.dt.tz_convert(zone)
    except (KeyError, ValueError):
        return instants


def _long_integers(bits: Any, _: Mapping[str, Any]) -> pd.Series:
    """The package bit64 keeps them in the bits of doubles."""
    numbers = pd.Series(np.asarray(bits, dtype=float).view(np.int64))
    present = numbers != np.iinfo(np.int64).min
    return (numbers.astype(str) if (numbers[present].abs() >= EXACT).any() else numbers).where(present)


def _labelled(values: Any, attributes: Mapping[str, Any]) -> pd.Series:
    """As haven reads Stata's and SPSS's columns."""
    column, labels = _series(values), attributes.get("labels")
    column = column.mask(column.isin(np.ravel(attributes.get("na_values", []))))
    if "na_range" in attributes:
        column = column.mask(column.between(*attributes["na_range"]))
    if names := list(getattr(labels, "coords", {}).values()):
        column.attrs["labels"] = dict(zip(_series(labels), map(str, names[0].values), strict=True))
    return column


_CLASSES: dict[Any, Any] = {
    "factor": _factor,
    "Date": lambda days, _: from_seconds(_series(days) * 86_400.0, "1970-01-01"),
    "POSIXct": _instant,
    "difftime": lambda span, about: from_seconds(_series(span) * float(_SECONDS[about["units"][0]]), None),
    "integer64": _long_integers,
    **dict.fromkeys(["yearmon", "yearqtr"], lambda years, _: from_years(_series(years))),
    **dict.fromkeys(["haven_labelled", "labelled"], _labelled),
}
