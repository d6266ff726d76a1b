"""What Stata, SAS, SPSS, R and Excel keep beside their cells."""

import gzip
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from hetinc import InputError, read_panel

DATES = pd.Series(pd.to_datetime(["1999-12-31", "2001-01-01"]))
DAYS = (DATES - pd.Timestamp("1960-01-01")).dt.days.astype(float)
WRITERS = {"dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}


@pytest.mark.parametrize(
    ("ending", "form", "stored"),
    [
        *(("xpt", form, DAYS) for form in ("YEAR4.", "MONYY7.", "YYQ6.", "DATE9.", "YYMMDDN8.")),
        *(("dta", form, DAYS) for form in ("%-td", "%tdCCYY", "%d")),
        ("xpt", "DTYEAR4.", DAYS * 86_400),
        ("xpt", "YEAR4.", [1999, 2001]),
        ("dta", "%-tc", DAYS * 86_400_000),
        ("dta", "%-tq", [159, 164]),
        ("dta", "%tm", [479, 492]),
        ("dta", "%tw", [2079, 2132]),
        ("dta", "%ty", [1999, 2001]),
        *(("sav", form, (DAYS + 137_775) * 86_400) for form in ("DATE11", "MOYR8", "QYR8")),
    ],
)
def test_a_date_gives_its_year_even_beside_an_impossible_date(ending, form, stored, tmp_path):
    rows = pd.DataFrame({"id": 1, "year": np.array(stored, float), "seen": 9e15})
    WRITERS[ending](rows, path := tmp_path / f"panel.{ending}", variable_format={"year": form, "seen": form})
    assert read_panel(path).years.tolist() == [1999, 2001]


@pytest.mark.parametrize(("written", "named"), [("cp1250", "cp1250"), ("utf-8", None)])
def test_old_stata_files_take_their_code_page(written, named, tmp_path):
    rows = pd.DataFrame({"year": [1990], "town": "Łódź".encode(written).decode("latin-1")})
    rows.to_stata(tmp_path / "panel.dta", version=114)
    assert read_panel(tmp_path / "panel.dta", encoding=named)["town"][0] == "Łódź"


@pytest.mark.parametrize(("written", "codes"), [("cp1250", ["code-page-assumed"]), ("utf-8", [])])
def test_a_guess_at_an_old_stata_files_code_page_is_noted(written, codes, tmp_path):
    rows = pd.DataFrame({"year": [1990], "town": "Łódź".encode(written).decode("latin-1")})
    rows.to_stata(tmp_path / "panel.dta", version=114)
    notes = read_panel(tmp_path / "panel.dta").notes
    assert [note.code for note in notes] == codes
    assert all(note.isascii() for note in notes)  # a cell's text may name a household, and notes are saved


def test_each_years_labels_decode_that_year_alone(tmp_path):
    text = {"2001": ["900", "1000", "NA"], "2002": ["70", "5", "600"]}
    encoded = {stub + year: pd.Categorical(text[year]) for stub in ("income", "rent") for year in text}
    pd.DataFrame({"id": [1, 2, 3], **encoded}).to_stata(tmp_path / "panel.dta", write_index=False)
    panel = read_panel(tmp_path / "panel.dta", missing=[1])
    for name in ("income", "rent"):
        np.testing.assert_array_equal(panel.wide(name), [[900, 70], [1000, 5], [np.nan, 600]])
    assert not panel.warnings


def integers(*values):
    return struct.pack(f">{len(values)}i", *values)


def r_text(text):
    return integers(9, -1) if text is None else integers(9 | 8 << 12, len(text.encode())) + text.encode()


def r_pairs(pairs):
    return b"".join(integers(2 | 1 << 10, 1) + r_text(name) + x for name, x in pairs.items()) + integers(254)


def r(values, classes=(), **attributes):
    """A vector as R's serialize() writes it, by "R Internals" and not by the library that reads it."""
    attributes |= {"class": r(list(classes))} if classes else {}
    kind, write = {
        int: (13, integers),
        float: (14, lambda value: struct.pack(">d", value)),
        str: (16, r_text),
        bytes: (19, bytes),
    }[type(values[0])]
    head = integers(kind | bool(classes) << 8 | bool(attributes) << 9, len(values))
    return head + b"".join(map(write, values)) + (r_pairs(attributes) if attributes else b"")


def tibble(**columns):
    return r(list(columns.values()), ["tbl_df", "tbl", "data.frame"], names=r(list(columns)))


R_HEAD = b"X\n" + integers(2, 0x40300, 0x20300)  # the versions of the format and of R
R_NA = -(2**31)


def test_r_classes_keep_their_meaning(tmp_path):
    labels = r([998.0], names=r(["Refused"]))
    frame = tibble(
        id=r(np.array([2**60 + 1, 2**60 + 2, 7]).view(float).tolist(), ["integer64"]),
        year=r([10_956.0, 11_323.0, 11_323.0], ["Date"]),
        age=r([2, R_NA, 1], ["factor"], levels=r(["30", "41"])),
        hours=r([60.0, 90.0, 30.0], ["difftime"], units=r(["mins"])),
        income=r(
            [5.0, 998.0, -9.0], ["haven_labelled_spss", "haven_labelled"], labels=labels, na_values=r([-9.0])
        ),
        seen=r([978_310_800.0] * 3, ["POSIXct", "POSIXt"], tzone=r(["America/Chicago"])),
        town=r(["Łódź", None, ""]),
        kids=r([1, R_NA, 0]),
    )
    (tmp_path / "panel.rds").write_bytes(gzip.compress(R_HEAD + frame))
    panel = read_panel(tmp_path / "panel.rds")
    expected = [[1999, 41, 1, 5, 1], [2001, np.nan, 1.5, 998, np.nan], [2001, 30, 0.5, np.nan, 0]]
    np.testing.assert_array_equal(panel.frame[["year", "age", "hours", "income", "kids"]], expected)
    assert (panel.households, panel["seen"][0].year, len(panel.keep("missing(town)"))) == (3, 2000, 2)
    assert panel.warnings[0].code == "labelled-code-used-as-number"
    assert panel.warnings[0].data == {"column": "income", "value": 998, "label": "Refused"}


MEN = tibble(id=r([1]), year=r([1990]))
WOMEN = tibble(id=r([1]), year=r([1991]))


def workspace(folder, **objects):
    (folder / "work.RData").write_bytes(b"RDX2\n" + R_HEAD + r_pairs(objects))
    return folder / "work.RData"


def test_a_workspace_gives_its_one_panel(tmp_path):
    path = workspace(tmp_path, n=r([3]), prices=tibble(year=r([1980])), men=MEN)
    assert read_panel(path).years == [1990]


def test_a_workspace_gives_the_data_frame_that_is_named(tmp_path):
    panel = read_panel(workspace(tmp_path, men=MEN, women=WOMEN), sheet="women")
    assert panel.years == [1991]
    assert [(note.code, note.data) for note in panel.notes] == [("data-frame-chosen", {"name": "women"})]


@pytest.mark.parametrize(
    ("objects", "message"), [({"men": MEN, "women": WOMEN}, "--sheet"), ({"n": r([3])}, "no data frame")]
)
def test_a_workspace_with_two_panels_or_none_is_refused(objects, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_panel(workspace(tmp_path, **objects))


def r_symbol(name):
    return integers(1) + r_text(name)


NULL = integers(254)
ONE_TO_TWO_BILLION = (
    integers(238, 2)
    + r_symbol("compact_intseq")
    + integers(2)
    + r_symbol("base")
    + integers(2)
    + r([13])
    + NULL
    + r([2e9, 1.0, 1.0])
    + NULL
)
# An environment in the base namespace that holds a promise with no value yet, as a fitted model's does.
ENVIRONMENT = integers(4, 0, 250) + r_pairs({"x": integers(5, 252) + r_symbol("y")}) + NULL + NULL


@pytest.mark.parametrize(
    "others",
    [
        {"fit": r([ENVIRONMENT, tibble(id=r([9]), year=r([9]))], ["lm"], names=r(["terms", "model"]))},
        {f"x{number}": r([number]) for number in range(1_500)},
        {"sequence": ONE_TO_TWO_BILLION},
        {"raw": integers(24, 3) + b"abc", "package": integers(248, 0, 1) + r_text("package:stats")},
    ],
    ids=["model", "many", "sequence", "raw"],
)
def test_a_workspaces_other_objects_are_stepped_over(others, tmp_path):
    panel = tibble(id=r([1, 1]), year=r([1990, 1991]), income=r([5.0, 6.0]))
    for objects in ({**others, "panel": panel}, {"panel": panel, **others}):
        assert read_panel(workspace(tmp_path, **objects))["income"].tolist() == [5, 6]


def test_a_data_frame_may_refer_to_a_symbol_in_an_object_that_was_stepped_over(tmp_path):
    first = r([1], names=r(["a"]))  # its tag is the second symbol, after the object's own name
    panel = tibble(id=r([1]), year=r([1990])).replace(r_symbol("names"), integers(2 << 8 | 255))
    assert read_panel(workspace(tmp_path, first=first, panel=panel)).years == [1990]


def test_an_object_too_deep_to_step_over_is_given_as_the_cause(tmp_path):
    (tmp_path / "work.RData").write_bytes(b"RDX2\n" + R_HEAD + r_pairs({"x": integers(19, 1) * 5_000 + NULL}))
    with pytest.raises(InputError, match=r"nested too deeply.*saveRDS"):
        read_panel(tmp_path / "work.RData")


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    for row in [["id", "year", "income", "town"], [1, 1990, 5, "N"], [1, 1991, 6, "N"], [2, 1990, 7, "S"]]:
        book.active.append(row)
    return book


def read(book, folder, **options):
    book.save(folder / "panel.xlsx")
    return read_panel(folder / "panel.xlsx", **options)


def test_merged_cells_hold_for_all_their_rows(book, tmp_path):
    clean = read(book, tmp_path)
    for cells in ("A2:A3", "D2:D3"):
        book.active.merge_cells(cells)
    pd.testing.assert_frame_equal(read(book, tmp_path).frame, clean.frame)


def test_a_hidden_sheet_is_read_only_when_it_is_named(book, tmp_path):
    clean = read(book, tmp_path)
    book.copy_worksheet(book.active).sheet_state = "hidden"
    book["Sheet Copy"]["C2"] = 99
    pd.testing.assert_frame_equal(read(book, tmp_path).frame, clean.frame)
    assert read(book, tmp_path, sheet="Sheet Copy")["income"][0] == 99


def test_uncalculated_formulas_in_a_column_with_no_role_get_a_warning(book, tmp_path):
    book.active["D2"] = "=A2"
    [warning] = read(book, tmp_path).warnings
    assert (warning.code, warning.data) == ("formulas-not-calculated", {"column": "town"})


def test_uncalculated_formulas_in_a_column_with_a_role_are_refused(book, tmp_path):
    book.active["C3"] = "=C2+1"
    with pytest.raises(InputError, match="'income' were never calculated"):
        read(book, tmp_path)


def test_formulas_with_stored_results_get_no_warning(book, tmp_path):
    book.active["D2"] = "=A2"
    book.active["C3"] = "=C2+1"
    book.save(tmp_path / "panel.xlsx")
    with zipfile.ZipFile(tmp_path / "panel.xlsx") as old, zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v />", b"<v>6</v>").replace(b"<v></v>", b"<v>6</v>"))
    assert not read_panel(tmp_path / "new.xlsx").warnings


def test_a_workbook_with_no_header_is_refused_until_it_has_names(book, tmp_path):
    book.active.delete_rows(1)
    with pytest.raises(InputError, match="no header"):
        read(book, tmp_path)
    assert read(book, tmp_path, names=["id", "year", "income", "town"])["income"].tolist() == [5, 6, 7]
