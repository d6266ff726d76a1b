import pandas as pd
import pytest

from hetinc import InputError, read_panel

CLEAN = "id,year,income\n1,1990,10.5\n1,1991,\n2,1990,30.25\n"


def rows(tmp_path, content, name="panel.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_panel(tmp_path / name).frame


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        CLEAN.replace("id,year,income", " ID , Year,INCOME "),
        CLEAN.replace("1991,", "1991.0,.a"),
        CLEAN.replace("1991,", "1991,NA\n,,\n"),
        "id,year,income\n2,1990,30.25\n1,1991,.\n1,1990,10.5\n",
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    pd.testing.assert_frame_equal(rows(tmp_path, content), rows(tmp_path, CLEAN), check_dtype=False)


def test_leading_zeros_keep_households_apart(tmp_path):
    assert rows(tmp_path, "id,year\n007,1990\n7,1991\n")["id"].nunique() == 2


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "panel.csv", "empty"),
        ("id,year,income,income\n1,1990,1,2\n", "panel.csv", "two columns"),
        ("id,year,income\n1,1990,10,5\n", "panel.csv", "more cells"),
        ("id;year;income\n1;1990;10,5\n", "panel.csv", "'10,5' in data row 1"),
        ("id,year,name\n1,1990,Zoë\n".encode("cp1252"), "panel.csv", "UTF-8"),
        (CLEAN, "panel.dta", "Cannot read"),
        (CLEAN, "panel.parquet", "Cannot read"),
        (CLEAN, "panel.csv.gz", "Cannot read"),
        (CLEAN, "panel.xlsx", "save it as CSV"),
    ],
)
def test_unclear_files_are_refused(tmp_path, content, name, message):
    with pytest.raises(InputError, match=message):
        rows(tmp_path, content, name)
