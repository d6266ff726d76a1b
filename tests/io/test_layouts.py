"""What a user can say about a file's layout, as an argument, a flag and a key of a specification."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import hetinc
from hetinc import InputError, Panel, read_panel
from hetinc.cli.main import main
from hetinc.io.specification import Specification

ROWS = pd.DataFrame({"id": np.repeat([1, 2, 3], 2), "year": [1999, 2001] * 3, "age": [30, 32, 9, 11, 50, 52]})
ROWS["income"] = [100.5, 20_000, 3, np.nan, 4_000, 50]
MEMBERS = pd.concat([ROWS.assign(member=2, age=-1), ROWS.assign(member=1)])
EXTRACT = ROWS.pivot(index="id", columns="year").set_axis(["ER10", "ER17", "V2001", "ER25"], axis="columns")
# A file's text, and what reads it: arguments of read_panel, flags, and keys of a specification.
LAYOUTS = [
    (
        MEMBERS.to_csv(index=False),
        {"select": "member == 1"},
        "--select 'member == 1'",
        "select = 'member == 1'",
    ),
    (
        ROWS.to_csv(index=False, header=False, sep=";", decimal=","),
        {"names": list(ROWS)},
        "--names id,year,age,income",
        f"names = {list(ROWS)}",
    ),
    (
        ROWS.assign(year=[1, 2] * 3).to_csv(index=False),
        {"years": {1: 1999, 2: 2001}},
        "--years 1=1999,2=2001",
        "years = { 1 = 1999, 2 = 2001 }",
    ),
    (
        EXTRACT.assign(V1985=0).to_csv(index=False),
        {"by_year": {"age": {1999: "ER10", 2001: "ER17"}, "income": {1999: "V2001", 2001: "er25"}}},
        "--by-year age=1999:ER10,2001:ER17 --by-year income=1999:V2001,2001:ER25",
        "by_year.age = { 1999 = 'ER10', 2001 = 'ER17' }\nby_year.income = { 1999 = 'V2001', 2001 = 'ER25' }",
    ),
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, **options):
    Path("panel.txt").write_text(text)
    return read_panel("panel.txt", **options)


def assert_clean(panel):
    pd.testing.assert_frame_equal(panel.frame[list(ROWS)], Panel(ROWS).frame)
    assert not panel.warnings


@pytest.mark.parametrize(("text", "arguments", "flags", "keys"), LAYOUTS)
def test_an_argument_a_flag_and_a_key_give_the_same_panel(text, arguments, flags, keys, monkeypatch):
    panels = [read(text, **arguments)]
    monkeypatch.setattr(hetinc, "describe", panels.append)
    Path("spec.toml").write_text(f"[panel]\n{keys}")
    for options in (flags, "--spec spec.toml"):
        assert CliRunner().invoke(main, ["describe", "panel.txt", *shlex.split(options)]).exit_code == 0
    assert len(panels) == 3
    for panel in panels:
        assert_clean(panel)


def test_a_row_for_each_member_is_refused_with_the_flag_that_selects_one():
    members = MEMBERS.assign(age=MEMBERS["age"].abs())
    with pytest.raises(InputError, match=r'differ in member.*--select "member == 1"'):
        read(members.to_csv(index=False))


def test_leading_keep_steps_select_members_before_duplicates_are_checked():
    MEMBERS.assign(age=MEMBERS["age"].abs()).to_csv("panel.txt", index=False)
    Path("spec.toml").write_text("[panel]\nsteps = [{ keep = 'member == 1', name = 'Not the head' }]")
    panel = Specification.read("spec.toml").sample("panel", "panel.txt")
    assert_clean(panel)
    assert panel.selection.to_numpy().tolist() == [["Initial sample", 0, 12], ["Not the head", 6, 6]]


def test_members_can_be_selected_from_a_data_frame():
    assert_clean(Panel(MEMBERS, select="member == 1"))


@pytest.mark.parametrize(
    "text",
    [
        ROWS.to_string(index=False),
        ROWS.to_string(),
        ROWS.to_string(index=False, na_rep=""),
        ROWS.assign(town="New York").to_string(index=False),
        "A title\n\n" + ROWS.to_string(index=False, na_rep=".").replace("\n", "\n--- ---- ---\n", 1),
        ROWS.to_csv(index=False, na_rep="NA").replace(",", "   "),
        ROWS.to_csv(index=False, sep=" "),
        *(
            ROWS.reindex(columns=["no", *ROWS]).astype(object).fillna({"income": "NA"}).to_csv(sep=sep)
            for sep in " \t"
        ),
        ROWS.to_csv(index=False, sep="\t", na_rep="NA").replace("id\t", "id\t\t"),
    ],
)
def test_columns_that_spaces_line_up_are_read(text):
    assert_clean(read(text))


def test_an_aligned_name_may_hold_a_space():
    assert read("id  year  log income\n 1  2001       10.25\n")["log_income"] == [10.25]


@pytest.fixture(params=[",", ";", "\t", " ", "   "])
def text_without_header(request):
    text = ROWS.assign(state="TX").to_csv(index=False, header=False, na_rep="NA")
    return text.replace(",", request.param)


def test_a_file_with_no_header_is_refused_until_it_has_names(text_without_header):
    with pytest.raises(InputError, match=r"no header.*--names"):
        read(text_without_header)
    assert_clean(read(text_without_header, names=[*ROWS, "state"]))


def test_a_file_of_comments_alone_is_refused_with_that_cause():
    with pytest.raises(InputError, match="blank or comments"):
        read("# An extract\n# with no rows\n", names=list(ROWS))


def test_too_few_names_are_refused(text_without_header):
    with pytest.raises(InputError, match=r"5 (columns|cells)"):
        read(text_without_header, names=list(ROWS))


@pytest.mark.parametrize(
    ("by_year", "message"),
    [
        ({"age": {1999: "ER11"}}, "Did you mean"),
        ({"age": {99: "ER10"}}, "four-digit"),
        ({"age": {1999: "ER10", 2001: "ER10"}}, "two years"),
    ],
)
def test_wrong_columns_by_year_are_refused(by_year, message):
    with pytest.raises(InputError, match=message):
        read(EXTRACT.to_csv(), by_year=by_year)


@pytest.mark.parametrize(
    "text",
    [
        "[model]\n" + "a." * 50_000 + "a = 1",
        "[panel." + '"a b".' * 3_000 + "a]",
        "model = { " + "a." * 3_000 + "a = 1 }",
        "model.fix = " + "[" * 5_000 + "]" * 5_000,
    ],
    ids=["key", "table", "inline", "list"],
)
def test_a_specification_nested_thousands_deep_is_refused(text):
    Path("spec.toml").write_text(text)
    with pytest.raises(InputError, match="nested more than 32 deep"):
        Specification.read("spec.toml")


def test_prices_are_sought_beside_the_specification_and_then_beside_the_data():
    Path("data").mkdir()
    ROWS.to_csv("data/panel.csv")
    Path("spec.toml").write_text("[panel]\nsteps = [{ deflate = 'cpi', file = 'prices.csv' }]")
    for folder, rise in (("data", 2), (".", 3)):
        Path(folder, "prices.csv").write_text(f"year,cpi\n1999,1\n2001,{rise}\n")
        panel = Specification.read("spec.toml").sample("panel", "data/panel.csv")
        assert panel["income"][0] == pytest.approx(100.5 * rise)
