"""The report, and the files beside it."""

import base64
import copy
from dataclasses import replace
from html.parser import HTMLParser

import pandas as pd
import pytest

from hetinc import Message
from hetinc.results.curves import curve

MARKUP = '"><script>x</script>{{7*7}}'


class Page(HTMLParser):
    """The tags and the visible text of some HTML."""

    def __init__(self, html):
        super().__init__()
        self.tags = []
        self.text = ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data + " "

    @property
    def words(self):
        return " ".join(self.text.split())

    def values(self, attribute):
        return [attributes[attribute] for _, attributes in self.tags if attribute in attributes]


def reported(result, folder):
    result.report(folder)
    return Page((folder / "report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("report")


@pytest.fixture(scope="module")
def page(result, folder):
    run = {**result.run, "command": "hetinc fit bpp a.csv"}
    warnings = ("Doubtful.", Message("on-bound", "On a bound: {names}.", names=["psi"]))
    return reported(replace(result, converged=False, warnings=warnings, run=run), folder)


def test_the_report_has_every_part_of_the_result(page):
    for part in (
        "DID NOT CONVERGE",
        "Doubtful.",
        "phi 0.6420 0.0855 0.4745 0.8096",
        "Too young 300 1,200",
        "var 1980 0.1000",
        "hetinc fit bpp a.csv",
        "keep('age > 24')",
        'weights "diagonal" seed 17 hash of the panel c0ffee versions hetinc 0.1.0',
    ):
        assert part in page.words


def test_the_report_holds_its_figures_inside_it(page, folder):
    picture = base64.b64encode((folder / "fit.png").read_bytes()).decode()
    assert page.values("src") == [f"data:image/png;base64,{picture}"]


def test_the_reports_links_lead_to_its_sections(page):
    assert {link.removeprefix("#") for link in page.values("href")} == set(page.values("id"))


def test_each_warning_that_has_a_code_is_followed_by_it(page):
    assert "Doubtful. On a bound: psi. on-bound " in page.words


def test_a_notebook_shows_the_codes_too(result):
    warned = result.adding(warnings=[Message("implausible", "Too large.")])
    assert "Too large. implausible " in Page(warned._repr_html_()).words


def test_only_the_statuses_that_appear_are_explained(page):
    assert "Weak : the data say little" in page.words
    assert "Interpolated" not in page.words


def test_a_small_standard_error_is_not_shown_as_zero(page):
    assert "4.0e-06" in page.words


def test_the_rows_of_an_inverted_test_are_headed_by_their_parameter(result, tmp_path):
    tested = result.adding(tables={"test of each value of phi": pd.DataFrame({"z": [-2.0, 2.0]}, [0.4, 0.8])})
    assert "phi z 0.4000 -2.0000" in reported(replace(tested, curves={}), tmp_path).words


def test_users_text_stays_text_everywhere(result, tmp_path):
    def with_text(text):
        run = copy.deepcopy(result.run) | {"command": text, "specification": {"toml": text, text: 1}}
        run["data"]["panel"] |= {"source": text, "steps": [text], "selection": [{"step": text}]}
        return replace(result, model=text, run=run, curves={}).adding(
            warnings=[text],
            notes=[text],
            tests={text: result.tests["overidentification"]},
            tables={text: pd.DataFrame({text: {text: text}})},
            curves={text: curve(text, text, text, [0, 1], 1)},
        )

    plain = reported(with_text("0plain"), tmp_path)
    marked = reported(with_text(MARKUP), tmp_path)
    assert [tag for tag, _ in marked.tags] == [tag for tag, _ in plain.tags]
    assert marked.text == plain.text.replace("0plain", MARKUP)
    notebook = Page(with_text(MARKUP)._repr_html_())
    assert MARKUP in notebook.text
    assert "0.6420" in notebook.text
    assert "script" not in dict(notebook.tags)


def test_any_title_and_cells_give_a_safe_csv_file_inside_the_folder(result, tmp_path):
    table = pd.DataFrame({"=a": ["@é", -1.5]}, ["+b", "c"])
    titles = ["../up", "Estimates", "収入", "消費"]
    replace(result, curves={}, tables=dict.fromkeys(titles, table)).report(tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert len(list(tmp_path.glob("out/*.csv"))) == 2 + len(titles)
    assert (tmp_path / "out/up.csv").read_text(encoding="utf-8") == "\ufeff,'=a\n'+b,'@é\nc,-1.5\n"
    assert pd.read_csv(tmp_path / "out/estimates.csv", index_col="name").loc["psi", "estimate"] == -0.0285


def test_a_table_too_wide_to_print_is_named(result):
    printed = str(result.adding(tables={"wide": pd.DataFrame([[0.125] * 40]), "slim": pd.DataFrame([0.375])}))
    assert "0.3750" in printed
    assert "0.1250" not in printed
    assert "--out: wide." in printed


def test_options_that_were_not_set_share_one_line(result, tmp_path):
    run = result.run | {"specification": {"fix": None, "ma": 1, "tie": None}}
    assert "ma 1 not set fix, tie seed 17" in reported(replace(result, run=run, curves={}), tmp_path).words
