"""Read Apache Arrow's formats, Parquet and Feather, into a `Sheet`.

A `Sheet` holds a file's table as the DataFrame `cells`, with notes and warnings on how it was read. It is
`typed` if the format tells text from numbers, as these do.
"""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hetinc.data.columns import EXACT_INTEGER_LIMIT
from hetinc.io.sheet import Sheet

ARROW_ENDINGS = (".parquet", ".feather")


def read_arrow(contents: bytes, ending: str) -> Sheet:
    """Read a Parquet file if `ending` is `".parquet"`, and otherwise a Feather file.

    If pandas wrote the file, a named index becomes a column, and an unnamed one is dropped.
    """
    import pyarrow.feather
    import pyarrow.parquet

    # Converting one period registers pandas' type with Arrow, which would otherwise read periods as counts.
    pa.array(pd.period_range("2000", periods=1).array)
    reader = pyarrow.parquet if ending == ".parquet" else pyarrow.feather
    table = reader.read_table(pa.BufferReader(contents))
    pandas_indexes = (table.schema.pandas_metadata or {}).get("index_columns", [])

    table = pa.table([_without_rounding(column) for column in table.columns], names=table.column_names)
    cells = table.to_pandas(date_as_object=False, split_blocks=True)
    for index in pandas_indexes:
        is_range = isinstance(index, dict)  # which is stored as its ends, and not as a column
        if is_range and index["name"] is not None and index["name"] not in cells:
            cells[index["name"]] = range(index["start"], index["stop"], index["step"])
    is_unnamed_index = cells.columns.astype(str).str.startswith("__index_level_")
    return Sheet(cells.loc[:, ~is_unnamed_index], typed=True)


def _without_rounding(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Protect the columns that will become floats: decimals, and integers with missing values.

    If the values are so large that floats would merge them, as long ids are, they become text. Other
    decimals go through their digits, which gives the same floats as a CSV file would.
    """
    is_decimal = pa.types.is_decimal(column.type)
    is_integer_with_nulls = pa.types.is_integer(column.type) and column.null_count > 0
    if not (is_decimal or is_integer_with_nulls):
        return column
    extremes = pc.min_max(column).as_py().values()
    if max(abs(value or 0) for value in extremes) >= EXACT_INTEGER_LIMIT:  # 2**53
        return column.cast(pa.string())
    if is_decimal:
        return column.cast(pa.string()).cast(pa.float64())
    return column
