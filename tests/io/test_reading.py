"""Cells become the right numbers, ids and missing values, and a file that is unclear is refused."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from hetinc import InputError, read_panel
from hetinc.messages import example_of, without_small_counts
from hetinc.runtime import memory

CLEAN = "id,year,income\n1,1990,10.5\n1,1991,\n2,1990,30.25\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="panel.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_panel(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    ("content", "options", "income"),
    [
        ("year,income\n1990,1.234\n", {}, 1.234),
        ("year;income\n1990;1.234\n", {"decimal": ","}, 1234),
        ("year;income\n1990;1,234\n", {"decimal": ","}, 1.234),
        ("year;income\n1990;1,234\n", {"decimal": "."}, 1234),
        ("year;income\n1990;1.234\n1990;1.234.567\n", {}, 1234),
        ("year;income\n1990;1,234\n1990;0,234\n", {}, 1.234),
        ("year;income;weight\n1990;1.234;0,5\n", {}, 1234),
        ('year,income,weight\n1990,"1,234",0.5\n', {}, 1234),
        ("year;log_income\n1990;1,234\n", {}, np.exp(1.234)),
        ('year,income\n1990,"12,34,567.5"\n', {}, 1_234_567.5),
        ('year,income\n1990,"($1,234.50)"\n', {}, -1234.5),
        ("year;income\n1990;\u22121,5E+03\n", {}, -1500),
    ],
)
def test_the_decimal_mark_follows_from_evidence(read, content, options, income):
    assert read(content, **options)["income"][0] == pytest.approx(income, rel=1e-15)


@pytest.mark.parametrize("seed", range(10))
def test_a_number_is_read_rightly_or_refused(read, seed):
    rng = np.random.default_rng(seed)
    for separator, decimal, group in [(s, *marks) for s in ",;\t" for marks in (".,", ",.", ", ", (",", ""))]:
        places = rng.choice([0, 1, 2, 3, 3, 4])
        values = np.round(10 ** rng.uniform(0, rng.choice([3, 6, 8]), 3), places)
        if (separator, group) == (",", "."):
            continue  # between commas, 1.234 has a decimal point
        cells = [f"{value:,.{places}f}".translate({44: group, 46: decimal}) for value in values]
        content = f"year{separator}income\n" + "".join(f'1990{separator}"{cell}"\n' for cell in cells)
        np.testing.assert_array_equal(read(content, decimal=decimal)["income"], values)
        try:
            outcome = read(content)["income"].tolist()
        except InputError as error:
            outcome = str(error)
        assert outcome == values.tolist() or "--decimal" in outcome


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (
            'year,income\n1990,987\n1991,"1,234"\n',
            {},
            r"panel.csv: .*'income'.*'1,234' in data row 2 .*--decimal",
        ),
        ("year;income\n1990;1.234\n", {}, "--decimal"),
        ("year\tincome\n1990\t1.234\n", {}, "--decimal"),
        ("year;income;code\n1990;1.234;1.1\n", {}, "--decimal"),
        ("year;income\n1990;1,5\n1990;2,5\n1990;1.5\n", {}, "'1.5' in data row 3 .* one way"),
        ("year;income\n1990;1,5\n", {"decimal": "."}, "not a number if '.'"),
        ("year,income\n1990,$5\n1990,£5\n", {}, "not a number"),
        ("year,income\n1990,5\n1990,-\n", {}, "'-' in data row 2 .* --missing income='-'"),
        ("year,income\n1/2/85,5\n", {}, "'1/2/85' in data row 1"),
        ("year,income\n1985.5,5\n", {}, "not a whole year"),
        ("year,income\n1985,5\n1986,5\n19850,5\n", {}, "19850 in data row 3"),
        ("year,income\n1e20,5\n", {}, "not a year"),
        ("", {}, "empty"),
        ("id,year,income", {}, "no rows"),
        ("id,year,income,Income\n1,1990,1,2\n", {}, "two columns"),
        ("id,year,income\n1,1990,10,5\n", {}, "more cells"),
        (CLEAN + "3,1990,10,5\n", {}, "Line 5, '3,1990,10,5', has more cells"),
        (CLEAN + "3,19", {}, "Line 5.* cut short"),
        ('id,year,name\n1,1990,"Al\n1,1991,Bo\n2,1990,Cy\n', {}, "quote"),
        ("hh,yr,d1985,d1986\n1,1985,1,0\n1,1986,0,1\n", {}, "no 'year' column"),
        ("id,y85,y86\n1,2,3\n", {}, "four digits"),
        ("id,income,income1985,income1986\n1,2,3,4\n", {}, "both 'income' and 'income1985'"),
        ("id,income1985,income1986\n1,3,4\nTotal,3,4\n", {}, "not a household"),
        ("id,income1985,income1986\n1,3,4\n2,3,x\n", {}, "'x' in data row 2"),
        (CLEAN, {"columns": {"wage": "incme"}}, "Did you mean 'income'"),
        (CLEAN, {"missing": {"incme": [9]}}, "Did you mean 'income'"),
        (CLEAN, {"missing": 9}, "missing must be a list"),
        (CLEAN, {"missing_if": {"income": "id"}}, "true or false"),
        (CLEAN, {"missing_if": {"income": "income > 0"}}, "reversed"),
        (CLEAN, {"encoding": "hex"}, "Unknown encoding"),
        (CLEAN, {"separator": ";;"}, "one character"),
        (CLEAN, {"header_row": 9}, "no row 9"),
        (b"year,name\n1990,Zo\xeb\n", {"encoding": "utf-8"}, "Line 2 is not utf-8"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "damaged"),
        (bytes(range(256)), {}, "neither text"),
        *(
            (CLEAN, {"name": f"panel.{end}"}, "damaged")
            for end in ("dta", "parquet", "sav", "xpt", "sas7bdat", "rds")
        ),
    ],
)
def test_unclear_files_are_refused(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_an_ambiguous_column_with_no_role_gets_a_warning(read):
    [warning] = read("year;food\n1990;1.234\n").warnings
    assert (warning.code, warning.data) == ("decimal-mark-ambiguous", {"column": "food"})


def test_an_ambiguous_column_cannot_be_calculated_with(read):
    panel = read("year;food\n1990;1.234\n")
    with pytest.raises(InputError, match="--decimal"):
        panel.evaluate("2 * food")
    with pytest.raises(InputError, match="numbers as text"):
        panel.residualise("year ~ food")


def test_ids_match_across_encodings_and_accents_within_a_file(read):
    mixed = "id,year\nZoë,1990\nZoe\u0308,1991\n".encode() + "Zoë,1992\n".encode("cp1252")
    assert read(mixed)["id"].tolist() == ["Zoë"] * 3


def test_a_word_whose_code_page_was_guessed_is_shown_but_not_saved(read):
    [warning] = read("id,year\nZoë,1990\n".encode("cp1252")).warnings
    assert (warning.code, warning.data) == ("text-not-utf8", {"line": 2})
    assert "Zoë" not in warning
    assert "Zoë" in example_of(warning)


def test_the_note_on_a_condition_for_missing_withholds_ids(read):
    content = "person,year,income\n5021,1990,1\n2,1990,2\n3,1990,3\n"
    [note] = read(content, columns={"id": "person"}, missing_if={"income": "person == 5021"}).notes
    assert note.data["condition"] == "person == <withheld>"


def test_columns_answer_to_any_letter_case(read):
    panel = read("YEAR,FOOD,CPI,Log Income\n1990,10,1,0\n1991,10,2,0\n").deflate("cpi", "food", "income")
    np.testing.assert_allclose(panel["log_food"], np.log([20, 10]))
    np.testing.assert_allclose(panel.evaluate("Food * income"), [40, 10])


@pytest.fixture
def with_shared_codes(tmp_path):
    rows = pd.DataFrame({"id": [99, 2], "year": 1990, "age": [99, 40], "income": np.float32([5, 99_999_999])})
    rows.to_stata(tmp_path / "panel.dta", write_index=False)
    return read_panel(tmp_path / "panel.dta", missing=[99, 99_999_999])


def test_a_shared_code_for_missing_spares_the_id(with_shared_codes):
    np.testing.assert_array_equal(with_shared_codes.frame[["id", "age"]], [[2, 40], [99, np.nan]])


def test_a_code_for_missing_is_found_in_single_precision(with_shared_codes):
    np.testing.assert_array_equal(with_shared_codes["income"], [np.nan, 5])


@pytest.mark.parametrize(
    ("content", "options", "code", "count"),
    [
        (CLEAN, {"missing": [10.5]}, "cells-with-missing-code", "cells"),
        (
            CLEAN + "3,1990,7\n",
            {"missing_if": {"income": "income < 8"}},
            "cells-missing-by-condition",
            "cells",
        ),
        (CLEAN + "Source: a survey\n", {}, "remark-lines-skipped", "lines"),
    ],
)
def test_min_cell_can_hide_each_count_from_reading(read, content, options, code, count):
    panel = read(content, **options)
    [message] = [message for message in (*panel.notes, *panel.warnings) if message.code == code]
    [hidden] = without_small_counts([message], 10)
    assert (message.data[count], hidden.data[count]) == (1, None)


@pytest.fixture
def labelled_file(tmp_path):
    rows = pd.DataFrame({"id": ["a", "b", ""], "year": 1990, "income": [5, 998, 7], "race": [1, 2, 2]})
    labels = {"income": {998: "Refused"}, "race": {1: "Other", 2: "Other"}}
    pyreadstat.write_dta(rows, tmp_path / "panel.dta", variable_value_labels=labels)
    return tmp_path / "panel.dta"


def test_a_column_with_text_labels_keeps_its_codes(labelled_file):
    assert read_panel(labelled_file)["race"].tolist() == [1, 2]


def test_empty_text_is_no_id(labelled_file):
    assert "empty id" in read_panel(labelled_file).warnings[0]


def test_a_labelled_amount_gets_a_warning_that_points_at_its_row(labelled_file):
    panel = read_panel(labelled_file)
    warning = panel.warnings[1]
    assert warning.code == "labelled-code-used-as-number"
    assert warning.data == {"column": "income", "value": 998, "label": "Refused"}
    assert "data row 2" in example_of(warning)
    assert example_of(warning) in repr(panel)


def test_a_labelled_amount_that_is_declared_missing_gets_no_warning(labelled_file):
    assert len(read_panel(labelled_file, missing=[998]).warnings) == 1  # that of the empty id


def test_a_choice_of_sheets_or_of_archived_files_is_left_to_the_user(tmp_path):
    with pd.ExcelWriter(tmp_path / "panel.xlsx") as book, zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in ("Men", "Women"):
            pd.DataFrame({"id": [1], "year": 1990}).to_excel(book, sheet_name=name)
            archive.writestr(name, CLEAN)
    for name, options, message in [
        ("panel.xlsx", {}, "Women.*--sheet"),
        ("panel.xlsx", {"sheet": "Woman"}, "Did you mean 'Women'"),
        ("a.zip", {}, "2 files"),
    ]:
        with pytest.raises(InputError, match=message):
            read_panel(tmp_path / name, **options)


def test_what_cannot_fit_in_memory_is_refused(read, monkeypatch):
    panel = read("year,income\n" + "".join(f"{1900 + row % 100},1\n" for row in range(1_000)))
    monkeypatch.setattr(memory, "memory", lambda: 10**6)
    with pytest.raises(InputError, match="GB of memory"):
        read(gzip.compress(CLEAN.encode() * 10**5))
    with pytest.raises(InputError, match="1,000 households by 100 years"):
        panel.wide("income")
