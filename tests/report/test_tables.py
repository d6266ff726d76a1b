"""Each format is read back by a program that is not ours."""

import csv
import io
import os
import random
import shutil
import string
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import pandas as pd
import pytest
from click.testing import CliRunner
from markdown_it import MarkdownIt

import hetinc
from hetinc.cli.main import main

AWKWARD = [
    r"\input{absent} \end{tabular} ^^5cstop",
    "[1] 50% & $x_1$ #2 ~ {",
    "*a* _b_ `c` | <b>d</b> [e](f) &amp;",
    '=1+1 "Zürich"',
    "φ ≥ 0",
]
EXPECTED = [
    ["", "A", "B"],
    ["phi", "0.642", "0.642"],
    ["", "(0.086)", "(0.086)"],
    ["psi", "-0.029", "-0.029"],
    ["", "(0.400, weak)", "(0.400, weak)"],
    ["theta", "0.000", "0.000"],
    ["", "(fixed)", "(fixed)"],
    ["v_xi", "1.2e-05", "1.2e-05"],
    ["", "(4.0e-06)", "(4.0e-06)"],
    ["v_perm[1979-1981]", "0.000", "0.000"],
    ["", "(on bound)", "(on bound)"],
    ["v_perm[1982]", "", "0.500"],
    ["", "", "(0.100)"],
    ["v_perm[1983]", "-", "-"],
    ["", "(not identified)", "(not identified)"],
    ["Households", "150", "150"],
    ["Rows", "1,200", "1,200"],
    ["Moments", "2", "2"],
    ["Overidentification, p", "0.050", "0.050"],
    ["Converged", "yes", "NO"],
    ["Warnings", "0", "1"],
]


def having(result, names):
    """The result with more estimates, each 0.5 with a standard error of 0.1."""
    return replace(
        result,
        estimates=result.estimates | dict.fromkeys(names, 0.5),
        std_errors=result.std_errors | dict.fromkeys(names, 0.1),
        status=result.status | dict.fromkeys(names, "estimated"),
    )


def cells(html):
    """Only the text that stands directly in each cell: any that became markup goes missing."""
    rows = ElementTree.fromstring(f"<div>{html}</div>").iter("tr")
    return [[cell.text or "" for cell in row] for row in rows]


def rendered(markdown):
    return MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(markdown)


@pytest.fixture
def pair(result):
    other = replace(having(result, ["v_perm[1982]"]), converged=False, warnings=("Doubtful.",))
    return hetinc.table({"A": result, "B": other}, digits=3)


def test_text_markdown_and_html_hold_the_same_cells(pair):
    assert cells(pair.to_html())[:-1] == EXPECTED
    assert cells(rendered(pair.to_markdown())) == EXPECTED
    lines = [line for line in str(pair).splitlines()[:-1] if set(line) != {"-"}]
    assert [line.split() for line in lines] == [" ".join(row).split() for row in EXPECTED]


def test_csv_is_unrounded(pair):
    frame = pd.read_csv(io.StringIO(pair.to_csv()), index_col="name")
    assert frame.loc["phi", "A estimate"] == 0.64204


def test_csv_keeps_the_status_and_the_convergence(pair):
    frame = pd.read_csv(io.StringIO(pair.to_csv()), index_col="name")
    assert frame.loc["psi", ["B estimate", "B status", "B converged"]].tolist() == [-0.0285, "weak", False]


def test_a_dict_of_names_gives_the_rows_and_their_labels(result):
    table = hetinc.table([result], names={"v_perm": "Risk", "phi": "Pass-through"})
    labels = [row[0] for row in cells(table.to_html())[1:7:2]]
    assert labels == ["Risk [1979-1981]", "Risk [1983]", "Pass-through"]


def test_bootstrap_errors_replace_the_sandwich(result):
    drawn = result.adding(tables={"bootstrap": pd.DataFrame({"bootstrap_error": {"phi": 0.25}})})
    text = str(hetinc.table(drawn, names=["phi"], errors="bootstrap"))
    assert "(0.2500)" in text
    assert "Bootstrap standard errors" in text


def test_without_the_footer_a_table_ends_with_its_estimates(result):
    table = hetinc.table({"A": result}, names=["phi"], digits=3, footer=False)
    assert (
        cells(table.to_html())[:-1]
        == cells(rendered(table.to_markdown()))
        == [row[:2] for row in EXPECTED[:3]]
    )
    assert "($0.086$) \\\\\n\\bottomrule" in table.to_latex()
    assert str(table).endswith("(0.086)\n------------\nStandard errors in parentheses.")


def test_without_the_footer_the_note_names_a_fit_that_did_not_converge(result):
    table = hetinc.table({"A": result, "B": replace(result, converged=False)}, footer=False)
    assert str(table).endswith("Did not converge: B.")


def test_any_heading_stays_text(result):
    draw = random.Random(0)
    scrambled = ["".join(draw.choices(string.punctuation + "ab1", k=6)) for _ in range(100)]
    headings = list(dict.fromkeys([*AWKWARD, *scrambled]))
    table = hetinc.table(dict.fromkeys(headings, result), names=["phi"])
    assert cells(table.to_html())[0][1:] == headings
    assert cells(rendered(table.to_markdown()))[0][1:] == headings


@pytest.mark.parametrize("text", ["=1+1", "+1+1", "-1+1", "@SUM(A1)", " \t=1+1", "a;=1+1", 'a;"=1+1'])
@pytest.mark.parametrize("separator", ",;")
def test_no_cell_is_a_formula(result, text, separator):
    written = hetinc.table({text: result}, names={"phi": text}).to_csv()
    read = [cell for row in csv.reader(io.StringIO(written), delimiter=separator) for cell in row]
    assert text[-3:] in "".join(read)
    assert not [cell for cell in read if cell.strip().startswith(tuple("=+-@"))]


@pytest.fixture
def typeset(tmp_path):
    """A function that compiles a table in a plain article, checks that it fits, and gives the PDF's text."""
    if not all(map(shutil.which, ["pdflatex", "pdftotext"])):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("It needs pdflatex and pdftotext.")

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8", errors="replace")
        assert done.returncode == 0, done.stdout[-1500:]
        return done.stdout

    def typeset(table, points=10):
        table.save(tmp_path / "table.tex")
        packages = table.to_latex().splitlines()[0].removeprefix("% Needs ")
        preamble = rf"\documentclass[{points}pt]{{article}}{packages}"
        document = preamble + r"\begin{document}\input{table}\end{document}"
        (tmp_path / "paper.tex").write_text(document)
        log = run("pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "paper")
        assert "too large" not in log
        assert "Overfull" not in log, log[log.index("Overfull") :]
        return " ".join(run("pdftotext", "-layout", "paper.pdf", "-").split())

    return typeset


def test_latex_compiles_with_symbols(pair, typeset):
    assert r"$v_{\mathrm{perm}}$, 1979--1981 &" in pair.to_latex()
    assert r"$v_{\xi}$ & $1.2 \times 10^{-5}$" in pair.to_latex()
    assert "ψ \N{MINUS SIGN}0.029 \N{MINUS SIGN}0.029 (0.400, weak)" in typeset(pair)


def test_latex_keeps_users_text_as_text(result, typeset):
    labels = dict(zip(result.estimates, [*AWKWARD, "one\n\nline"], strict=True))
    page = typeset(hetinc.table({"R&D": result}, names=labels, caption=string.punctuation))
    for literal in (r"\input{absent} \end{tabular}", "[1] 50% & $x", "<b>d</b>", "R&D", "one line"):
        assert literal in page


@pytest.mark.parametrize("points", [10, 11, 12])
@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"names": ["phi"]}, id="plain estimates"),
        pytest.param({"names": ["phi", "psi"], "footer": False}, id="weak estimates"),
        pytest.param({"caption": "All"}, id="every status"),
        pytest.param(
            {"names": {"psi": "Share of a transitory shock that reaches consumption"}}, id="long label"
        ),
    ],
)
def test_five_columns_fit_the_width_of_an_article(result, typeset, options, points):
    assert typeset(hetinc.table([result] * 5, **options), points).count("(5)") == 1


def test_five_columns_with_long_headings_fit_over_several_pages(result, typeset):
    long = having(result, [f"v[{year}]" for year in range(1900, 1940)])
    long = replace(long, status=long.status | {"theta": "interpolated"}, converged=False)
    headings = [
        "Households without college",
        "results/kaplan_baseline",
        "Heteroskedasticity",
        "AR(1)",
        "φ = 0",
    ]
    for footer in (True, False):
        assert "1939" in typeset(hetinc.table(dict.fromkeys(headings, long), caption="Long", footer=footer))


def test_a_table_that_fits_keeps_the_documents_size_of_type(pair):
    assert r"\begingroup" not in pair.to_latex()


def test_a_long_latex_table_loses_no_row(result, typeset):
    years = range(1900, 1970)
    page = typeset(hetinc.table(having(result, [f"v[{year}]" for year in years]), caption="Long"))
    assert all(f"{year} 0.5000 (0.1000)" in page for year in years)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["thetta"]}, "Did you mean 'theta'"),
        ({"names": []}, "at least one name"),
        ({"digits": 99}, "from 0 to 12"),
        ({"errors": "bootstrap"}, "has no bootstrap"),
        ({"results": ["out"]}, "hetinc.load"),
        ({"results": {}}, "needs a result"),
    ],
)
def test_bad_options_are_refused(result, options, message):
    with pytest.raises(hetinc.InputError, match=message):
        hetinc.table(**{"results": result, **options})


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("x=1 Again=x=1 --name phi --out t.csv", 0, "x=1 Again"),
        ("absent", 2, "Cannot read absent"),
        ("x=1 x=1", 2, "Two columns"),
        ("x=1 --out t.docx", 2, "The choices are: .txt"),
    ],
)
def test_the_command_writes_a_table_or_says_what_is_wrong(
    result, tmp_path, monkeypatch, arguments, status, message
):
    monkeypatch.chdir(tmp_path)
    result.save("x=1")
    outcome = CliRunner().invoke(main, ["table", *arguments.split()], catch_exceptions=False)
    assert outcome.exit_code == status
    assert message in " ".join(outcome.output.split())
    assert (tmp_path / "t.csv").exists() == (status == 0)
