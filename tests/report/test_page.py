"""The report, and the files beside it."""

import base64
import copy
from dataclasses import replace
from html.parser import HTMLParser

import pandas as pd

from hetinc.results.curves import curve

MARKUP = '"><script>x</script>{{7*7}}'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data + " "

    def values(self, attribute):
        return [attributes[attribute] for _, attributes in self.tags if attribute in attributes]


def reported(result, folder):
    result.report(folder)
    return Page((folder / "report.html").read_text(encoding="utf-8"))


def test_the_report_is_whole_and_needs_no_other_file(result, tmp_path):
    run = {**result.run, "command": "hetinc fit bpp a.csv"}
    page = reported(replace(result, converged=False, warnings=("Doubtful.",), run=run), tmp_path)
    words = " ".join(page.text.split())
    for part in (
        "DID NOT CONVERGE",
        "Doubtful.",
        "phi 0.6420 0.0855 0.4745 0.8096",
        "Too young 300 1200",
        "var 1980 0.1000",
        "hetinc fit bpp a.csv",
        "keep('age > 24')",
        'weights "diagonal" seed 17 hash of the panel c0ffee versions hetinc 0.1.0',
    ):
        assert part in words
    picture = base64.b64encode((tmp_path / "fit.png").read_bytes()).decode()
    assert page.values("src") == [f"data:image/png;base64,{picture}"]
    assert {link.removeprefix("#") for link in page.values("href")} == set(page.values("id"))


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

    plain, marked = (reported(with_text(text), tmp_path) for text in ("0plain", MARKUP))
    assert [tag for tag, _ in marked.tags] == [tag for tag, _ in plain.tags]
    assert marked.text == plain.text.replace("0plain", MARKUP)
    notebook = Page(with_text(MARKUP)._repr_html_())
    assert MARKUP in notebook.text
    assert "0.6420" in notebook.text
    assert "script" not in dict(notebook.tags)


def test_each_table_gets_its_own_inert_file_inside_the_folder(result, tmp_path):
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
