"""One panel, saved in every way that people save one, gives the clean file's estimates.

`form` and `text` each add one way to `FORMS`, and the one test at the end runs them all.
"""

import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import xlwt

from hetinc import bpp, read_panel

AMOUNTS = ["income", "consumption"]
FORMS = {}  # for each file's name, the function that writes it and the options with which to read it
WARNINGS = {
    "cp1252.csv": ["text-not-utf8"],
    "cp1250.csv": ["text-not-utf8"],
    "footer.csv": ["remark-lines-skipped"],
}


@pytest.fixture(scope="module")
def rows():
    drawn = bpp.simulate_panel(households=150, seed=3, waves=6).frame
    rows = drawn[["id", "year"]].assign(age=30 + drawn["id"] % 30 + drawn["year"] - drawn["year"].min())
    for name in AMOUNTS:
        rows[name] = (20_000 * np.exp(drawn[f"log_{name}"])).round(2).mask(drawn.index % 23 == len(name))
    return rows.drop(index=rows.index[::17]).astype({"age": int})


@pytest.fixture(scope="module")
def clean(rows, tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "clean.csv"
    rows.to_csv(path, index=False)
    return bpp.fit(read_panel(path))


def form(name, write, **options):
    """Add a file that `write(rows, path)` makes, and that `read_panel` reads with `options`."""
    FORMS[name] = write, options


def text(name, change=lambda rows: rows, *, edit=str, saved="utf-8", options=None, **csv):
    """Add a CSV file: `change` the rows, write them with the options `csv`, and `edit` the text."""

    def write(rows, path):
        path.write_bytes(edit(change(rows).to_csv(index=False, **csv)).encode(saved))

    form(name, write, **(options or {}))


def formatted(pattern, swaps=None):
    """A change that writes the amounts as text by a format `pattern`, and then `swaps` characters."""

    def change(rows):
        def spell(value):
            return pattern.format(value).translate(str.maketrans(swaps or {}))

        return rows.assign(**{name: rows[name].map(spell, na_action="ignore") for name in AMOUNTS})

    return change


def wide(rows, pattern="{}{}"):
    table = rows.pivot(index="id", columns="year")
    return table.set_axis([pattern.format(*names) for names in table], axis="columns").reset_index()


def dated(rows):
    return rows.assign(year=pd.to_datetime(rows["year"].astype(str) + "-06-30"))


def stata(change=lambda rows: rows, **options):
    return lambda rows, path: change(rows).to_stata(path, write_index=False, **options)


def zstandard(rows, path):
    with pa.CompressedOutputStream(str(path), "zstd") as file:
        file.write(rows.to_csv(index=False).encode())


def zipped_stata(rows, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._panel.dta", "")
        with archive.open("panel.dta", "w") as file:
            rows.to_stata(file, write_index=False)


def workbook_with_notes(rows, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Income by year"]}).to_excel(book, sheet_name="Notes", index=False)
        rows.to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=1, na_rep=".")
        book.sheets["Data"]["A1"] = "Household panel, 1979"


def two_sheets(rows, path):
    with pd.ExcelWriter(path) as book:
        rows.head(9).to_excel(book, sheet_name="Pilot", index=False)
        rows.to_excel(book, sheet_name="Main", index=False)


def old_workbook(rows, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for row, cells in enumerate([list(rows), *rows.to_numpy(object, na_value="").tolist()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(path)


def encoded_years(rows, path):
    """As Stata's encode leaves them: codes in the order of the text, here not that of the years."""
    years = pd.Categorical(rows["year"].astype(str), np.roll(np.unique(rows["year"].astype(str)), 2))
    rows.assign(year=years).to_stata(path, write_index=False)


def spss_with_declared_missing(rows, path):
    ranges = {name: [-9.0] for name in AMOUNTS}
    pyreadstat.write_sav(rows.fillna(-9), path, missing_ranges=ranges)


def stata_with_lettered_missing(rows, path):
    lettered = rows.assign(income=rows["income"].astype(object).fillna("a"))
    pyreadstat.write_dta(lettered, path, missing_user_values={"income": ["a"]})


for ending in ("csv.gz", "csv.bz2", "csv.xz", "zip"):
    form(f"compressed.{ending}", lambda rows, path: rows.to_csv(path, index=False))
form("compressed.csv.zst", zstandard)
form("compressed.tsv.gz", lambda rows, path: rows.to_csv(path, index=False, sep="\t"))
form("compressed stata.zip", zipped_stata)
form("compressed.dta.gz", stata())
for version in (114, 117, 118, 119):
    form(f"version {version}.dta", stata(version=version))
form("plain.parquet", lambda rows, path: rows.to_parquet(path))
form("indexed.parquet", lambda rows, path: rows.set_index(["id", "year"]).to_parquet(path))
form("nullable.parquet", lambda rows, path: rows.convert_dtypes().to_parquet(path))
form("plain.feather", lambda rows, path: rows.to_feather(path))
form("plain.xlsx", lambda rows, path: rows.to_excel(path, index=False))
form("title and notes.xlsx", workbook_with_notes)
form("two sheets.xlsx", two_sheets, sheet="main")
form("numbers as text.xlsx", lambda rows, path: formatted("{:,.2f}")(rows).to_excel(path, index=False))
form("old.xls", old_workbook)
form("plain.sas7bdat", pyreadstat.write_sas7bdat)
form("transport.xpt", lambda rows, path: pyreadstat.write_xport(rows.rename(columns=str.upper), path))
form("plain.sav", pyreadstat.write_sav)
form("compressed.zsav", lambda rows, path: pyreadstat.write_sav(rows, path, compress=True))
form("declared missing.sav", spss_with_declared_missing)
form("lettered missing.dta", stata_with_lettered_missing)

text("tabs.tsv", sep="\t", lineterminator="\r\n")
text("old mac.csv", lineterminator="\r")
text("spaces.txt", sep=" ", na_rep="NA")
for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp1250"):
    text(f"{encoding}.csv", lambda rows: rows.assign(id="Zoë " + rows["id"].astype(str)), saved=encoding)
text("cyrillic.csv", lambda rows: rows.rename(columns={"year": "Год"}), saved="cp1251",
     options={"encoding": "cp1251", "columns": {"year": "год"}})  # fmt: skip
text("decimal commas.csv", sep=";", decimal=",")
text("quoted decimal commas.csv", decimal=",")
text("thousands.csv", formatted("{:,.2f}"))
text("thousands with points.csv", formatted("{:,.2f}", {",": ".", ".": ","}), sep=";")
text("thousands with spaces.csv", formatted("{:,.2f} €", {",": "\u202f", ".": ","}), sep=";")
text("thousands with apostrophes.csv", formatted("{:,.2f}", {",": "'"}), sep=";")
text("three decimals.csv", formatted("{:.3f}"), sep="\t")
text("dollars.csv", formatted("${:,.2f}"))
text("headers.csv", lambda rows: rows.rename(columns=lambda name: f" {name.upper()}\xa0"))
text("named headers.csv", lambda rows: rows.rename(columns={"id": "HH No ", "income": "Net Pay"}),
     options={"columns": {"id": "hh no", "income": "NET_PAY"}})  # fmt: skip
text("padded.csv", edit=lambda content: content.replace(",", " , "))
text("title.csv", edit=lambda content: f'Income, by year; the "panel\n,,,,\n\n{content}')
text("hint.csv", edit=lambda content: f"sep=;\n{content}", sep=";")
text("footer.csv", edit=lambda content: f"{content}\nSource: a simulation\n")
text("empty rows.csv", edit=lambda content: content.replace("\n2,", "\n\n,,,,\n  \n2,"))
text("trailing separators.csv", edit=lambda content: content.replace("\n", ",\n").replace(",\n", "\n", 1))
form("row numbers.csv", lambda rows, path: rows.to_csv(path))
form("row names.csv", lambda rows, path: rows.rename(str).to_csv(path, index_label=False, quoting=2))
text("shuffled.csv", lambda rows: rows.sample(frac=1, random_state=0).iloc[:, ::-1])
for number, word in enumerate([".", ".a", "NA", "#N/A", " "]):
    text(f"missing {number}.csv", na_rep=word)
text("text ids.csv", lambda rows: rows.assign(id="h" + rows["id"].astype(str)))
text("leading zeros.csv", lambda rows: rows.assign(id=[f"{'0' * (i % 3)}{i // 3}" for i in rows["id"]]))
text("long ids.csv", lambda rows: rows.assign(id=rows["id"] + 10**17))
form("padded text ids.dta", stata(lambda rows: rows.assign(id=rows["id"].astype(str) + " " * 2)))
text("years with a point.csv", lambda rows: rows.astype({"year": float}))
for number, pattern in enumerate(["%Y-%m-%d", "%d/%m/%Y", "%d%b%Y", "%B %d, %Y", "%Y%m%d", "%Y-%m-%d %H:%M"]):
    text(f"dates {number}.csv", dated, date_format=pattern)
form("dates.xlsx", lambda rows, path: dated(rows).to_excel(path, index=False))
form("dates.sav", lambda rows, path: pyreadstat.write_sav(dated(rows), path))
for unit in ("td", "ty"):
    form(f"dates {unit}.dta", stata(dated, convert_dates={"year": unit}))
form("value labels.dta", stata(value_labels={"age": {40: "40"}, "id": {1: "same", 2: "same"}}))
form("encoded years.dta", encoded_years)
form(
    "narrow integers.dta",
    stata(lambda rows: rows.astype({"age": "int8", "year": "int16", "id": "int16"})),
)
text("wide.csv", wide)
text("wide with no id.csv", lambda rows: wide(rows, "{1} {0}").drop(columns="id"), sep=";", decimal=",")
form(
    "wide.dta",
    stata(lambda rows: wide(rows.rename(columns={"income": "y"}), "{}_{}")),
    columns={"income": "y"},
)
form("wide.xlsx", lambda rows, path: wide(rows).to_excel(path, index=False))
text("code.csv", na_rep="9999999", options={"missing": [9_999_999]})
text("word.csv", na_rep="refused", options={"missing": {name: ["refused"] for name in AMOUNTS}})
text(
    "flags.csv",
    lambda rows: rows.assign(seen=1 * rows["income"].notna(), lost=rows["consumption"].isna()).fillna(0),
    options={"missing_if": {"income": "seen == 0", "consumption": "lost"}},
)


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_clean_files_result(name, rows, clean, tmp_path):
    write, options = FORMS[name]
    write(rows, tmp_path / name)
    panel = read_panel(tmp_path / name, **options)
    assert (len(panel), panel.households) == (len(rows), 150)
    assert [warning.code for warning in panel.warnings] == WARNINGS.get(name, [])
    assert np.nansum(panel.evaluate("age * age * income")) == pytest.approx(
        rows.eval("age * age * income").sum()
    )
    result = bpp.fit(panel)
    assert dict(result.estimates) == pytest.approx(dict(clean.estimates), rel=1e-6, abs=1e-9)
    assert dict(result.std_errors) == pytest.approx(dict(clean.std_errors), rel=1e-6, nan_ok=True)
