"""Text whose columns are lined up with spaces, as programs print a table."""

import io
import re

import pandas as pd

from hetinc.errors import InputError

_CELL = re.compile(r'"[^"]*"|\S+')
_RULE = re.compile(r"[-=+_\s]*")


def split(line: str) -> list[str]:
    return [cell.strip('"') for cell in _CELL.findall(line)]


def is_aligned(lines: list[str], separator: str) -> bool:
    """Whether any run of blanks parts cells, where otherwise each one does and two make an empty cell."""
    lines = [re.sub(r'"[^"]*"', "x", line.rstrip("\r\n")) for line in lines if line.strip()]
    uneven = len({line.count(separator) for line in lines}) > 1
    if separator == " " and lines:
        padded = any(re.search(r"^ |  |\t", line) for line in lines)
        return padded and (uneven or bool(re.search(r"  |\t", lines[0].strip())))
    doubled = separator == "\t" and any("\t\t" in line.strip() for line in lines)
    return doubled and uneven and len({len(line.split()) for line in lines}) == 1


def aligned_cells(body: bytes, header: str, names: list[str]) -> pd.DataFrame:
    """The rows below `header`, the line that holds the `names`, which is empty if they were given."""
    lines = [line for line in body.decode().lstrip("\ufeff").splitlines() if not _RULE.fullmatch(line)]
    rows = [split(line) for line in lines]
    widths = {len(row) for row in rows}
    if widths <= {len(names)}:
        return pd.DataFrame(rows, columns=names, dtype=object)
    if widths == {len(phrases := re.split(r"\s{2,}", header.strip()))}:  # such as "log income"
        return pd.DataFrame(rows, columns=phrases, dtype=object)
    indent = len(header) - len(header.lstrip())
    if widths == {len(names) + 1} and all(line[:indent].split() == split(line)[:1] for line in lines):
        return pd.DataFrame(rows, columns=["", *names], dtype=object)  # R's and pandas' row numbers
    # Cells that are blank or hold a space can be told apart only by where they stand.
    text = "\n".join([header.rstrip(), *lines] if header else lines).expandtabs()
    cells = pd.read_fwf(
        io.StringIO(text), header=None, infer_nrows=len(lines) + 1, dtype=str, na_filter=False
    )
    if header and [name for name in cells.iloc[0] if name] == names and (cells[1:] != "").any().all():
        return cells[1:].set_axis(list(cells.iloc[0]), axis="columns")
    if not header and cells.shape[1] == len(names) == max(widths):
        return cells.set_axis(names, axis="columns")
    at = next(at for at, row in enumerate(rows) if len(row) != len(names))
    raise InputError(
        f"Data row {at + 1}, {lines[at].strip()[:60]!r}, has {len(rows[at])} cells for {len(names)} names, "
        "and the columns do not line up. Write NA in empty cells, and quote text that holds a space."
    )
