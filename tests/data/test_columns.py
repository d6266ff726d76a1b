"""One panel, in every column type and every format that can hold the type, is one `Panel`."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata

from hetinc import InputError, Panel, read_panel
from hetinc.io.writing import write_panel


def random_rows(rng):
    """A small unbalanced panel, with empty cells in columns of numbers, flags and words."""
    rows = pd.MultiIndex.from_product([range(1, 13), range(1998, 2003)], names=["id", "year"]).to_frame(False)
    size = len(rows)
    return rows.assign(
        hours=rng.integers(1_000, 3_000, size).astype(float),
        income=np.where(rng.random(size) < 0.1, np.nan, rng.integers(4_000, 400_000, size) / 4),
        kids=rng.choice([0, 1, 2, np.nan], size),
        owner=rng.choice([0, 1, np.nan], size),
        region=pd.Series(rng.choice(np.array(["Łódź", "North East", None]), size), dtype=object),
    ).sample(frac=0.9, random_state=rng)


def each(convert):
    """A function that converts a column cell by cell."""
    return lambda column: column.astype(object).map(convert, na_action="ignore")


def dates(column):
    return pd.to_datetime(column.astype(str) + "-12-31 23:00")


def as_type(*dtypes):
    return [lambda column, dtype=dtype: column.astype(dtype) for dtype in dtypes]


def blank(column):
    """As text with stray spaces, in which an empty cell is a space."""
    return column.map(" {} ".format, na_action="ignore").fillna(" ")


NUMBERS = [*as_type("float64", "float32", "Float64", "double[pyarrow]", "category", object), each(Decimal)]
WHOLE = [*NUMBERS, *as_type("Int32", "int64[pyarrow]")]
# The types that only a DataFrame and Arrow's formats hold, and then those that all do.
RICH = {
    "id": WHOLE,
    "year": [
        *WHOLE,
        lambda year: dates(year).dt.tz_localize("America/Chicago"),
        lambda year: dates(year).dt.date,
        lambda year: dates(year).astype("timestamp[s][pyarrow]"),
        lambda year: year.astype(str).astype("category"),
        *(lambda year, unit=unit: dates(year).dt.to_period(unit) for unit in "YQMD"),
    ],
    "hours": [*WHOLE, lambda hours: pd.to_timedelta(hours, "h")],
    "income": [*NUMBERS, lambda income: income.astype("string")],
    "kids": WHOLE,
    "owner": [*as_type("boolean"), each(bool), lambda owner: owner.astype("boolean").astype("category")],
    "region": [*as_type("string", "category", pd.ArrowDtype(pa.string())), blank, each(str.encode)],
}
COMMON = {
    "id": as_type("int32", "float64"),
    "year": [
        *as_type("int32", "float64", str),
        each(lambda y: f"{y}/{(y + 1) % 100:02}"),
        each("{}Q2".format),
    ],
    "hours": as_type("int32", "float64", str),
    "income": [*as_type("float64"), blank],
    "region": [lambda region: region.fillna(""), blank],
}
WRITERS = {
    "parquet": lambda rows, path: rows.to_parquet(path),
    "feather": lambda rows, path: rows.to_feather(path),
    "csv": lambda rows, path: rows.to_csv(path, index=False),
    "xlsx": lambda rows, path: rows.to_excel(path, index=False),
    "dta": lambda rows, path: rows.to_stata(path, write_index=False, version=118),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "sas7bdat": pyreadstat.write_sas7bdat,
    "rds": lambda rows, path: rdata.write_rds(path, for_r(rows)),
    "RData": lambda rows, path: rdata.write_rda(path, {"panel": for_r(rows), "n": 1}, compression="xz"),
}


def for_r(rows):
    text = [name for name in rows if rows[name].dtype.kind == "O"]
    return rows.reset_index(drop=True).astype(dict.fromkeys(text, "string[python]"))


@pytest.mark.parametrize("ending", [None, *WRITERS])
def test_every_type_in_every_format_gives_one_panel(ending, tmp_path):
    rng = np.random.default_rng(list(f"{ending}".encode()))
    types = RICH if ending in (None, "parquet", "feather") else COMMON
    offsets = rng.integers(100, size=len(types))
    for turn in range(max(map(len, types.values()))):  # so that each type has a turn
        rows = random_rows(rng)
        chosen = {
            name: ways[(at + turn) % len(ways)]
            for (name, ways), at in zip(types.items(), offsets, strict=True)
        }
        typed = rows.assign(**{name: convert(rows[name]) for name, convert in chosen.items()})
        if ending:
            WRITERS[ending](typed, path := tmp_path / f"panel.{ending}")
        panel, expected = read_panel(path) if ending else Panel(typed), rows.sort_values(["id", "year"])
        pd.testing.assert_frame_equal(
            panel.frame, expected.reset_index(drop=True).infer_objects().fillna(np.nan)
        )
        assert panel.provenance()["hash"] == Panel(rows).provenance()["hash"]
        assert len(panel.keep("region == 'Łódź'")) == (rows["region"] == "Łódź").sum()
        assert not panel.warnings


@pytest.mark.parametrize("convert", [each(Decimal), *as_type("category", "float32", "Float32")])
def test_a_code_for_missing_matches_whatever_type_holds_it(convert, tmp_path):
    rows = pd.DataFrame({"id": [1, 2, 3], "year": 1990, "pay": convert(pd.Series([5, 99_999_999, 7]))})
    rows.to_parquet(path := tmp_path / "panel.parquet")
    np.testing.assert_array_equal(read_panel(path, missing=[99_999_999])["pay"], [5, np.nan, 7])
    assert np.isnan(read_panel(path, missing_if={"pay": "pay == 99999999"})["pay"][1])
    for panel in (Panel(rows, {"income": "pay"}), read_panel(path, {"income": "pay"})):
        for rule in ("pay != 99999999", "income not in [-9, 99999999]", "not 8 < copy <= 99999999"):
            assert panel.assign(copy="pay").keep(rule)["id"].tolist() == [1, 3]


def test_doubles_are_compared_exactly():
    assert len(Panel(pd.DataFrame({"year": 1990, "pay": [5, 1e8]})).keep("pay != 99999999")) == 2


@pytest.mark.parametrize("convert", [lambda ids: pd.array(ids, "Int64"), lambda ids: each(Decimal)(ids)])
def test_long_ids_stay_apart_beside_an_empty_one(convert, tmp_path):
    rows = pd.DataFrame(
        {"id": convert(pd.Series([10**17 + 1, 10**17 + 2, None], dtype=object)), "year": 1990}
    )
    rows.to_parquet(tmp_path / "panel.parquet")
    assert Panel(rows).households == read_panel(tmp_path / "panel.parquet").households == 2


def test_columns_of_any_type_survive_a_round_trip_from_parquet_through_stata(tmp_path, caplog):
    odd = {"key": [b"\xff\x01", None], "list": [[1], [2, 3]], "const": [Decimal("1.5"), None]}
    odd |= {"flag": [True, None], "ratio": [np.inf, 1.0], "day": pd.period_range("2001", periods=2, freq="D")}
    pd.DataFrame({"id": [10**17 + 1, 10**17 + 2], "year": 1990, **odd}).to_parquet(tmp_path / "panel.parquet")
    panel = read_panel(tmp_path / "panel.parquet")
    assert panel.provenance()["rows"] == 2
    write_panel(panel, tmp_path / "panel.dta")
    back = read_panel(tmp_path / "panel.dta")
    assert back.households == 2
    np.testing.assert_array_equal(back.frame[["_const", "flag"]], [[1.5, 1], [np.nan, np.nan]])
    assert "'const', so it is written as '_const'" in caplog.text


def test_durations_are_refused_as_income():
    with pytest.raises(InputError, match="'income' holds durations"):
        Panel(pd.DataFrame({"year": 1990, "income": pd.to_timedelta([5], "h")}))


def test_roles_may_be_in_a_frames_index():
    rows = random_rows(np.random.default_rng(0))
    pd.testing.assert_frame_equal(Panel(rows.set_index(["id", "year"])).frame, Panel(rows).frame)
