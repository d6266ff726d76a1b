"""Every block of the manual runs as printed, or is marked as a sketch. Every real source ends in a report."""

import importlib.util
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import hetinc
from hetinc.cli.main import main

ROOT = Path(__file__).parents[2]
SOURCES = ROOT / "docs/sources.md"


def blocks(page):
    """Each fenced block, as the last word before it, its language and its text."""
    return re.findall(r"(\S*?)\s*^```(\w+)\n(.*?)^(?=```)", page.read_text(), re.S | re.M)


REAL = [line for _, kind, text in blocks(SOURCES) if kind == "sh" for line in text.splitlines()]
REAL = [line for line in REAL if "--out" in line]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(page)]
# .ci/run does what the README's commands for installing do, and the real sources have a test of their own.
ELSEWHERE = ("python3 -m venv", *REAL)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(hetinc, "enable_cache", lambda: None)  # it would outlast the test


def run(command):
    """The words of each line that a command prints."""
    program, *arguments = shlex.split(command, comments=True)
    if program == "python":
        subprocess.run([sys.executable, *arguments], check=True)
        return []
    assert program == "hetinc"
    outcome = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return [line.split() for line in outcome.output.splitlines()]


@pytest.mark.parametrize(
    "page", [pytest.param(p, id=p.name, marks=[pytest.mark.slow] * (p.stem != "tutorial")) for p in PAGES]
)
def test_the_blocks_run_and_print_what_they_show(page, request, capsys, missing):
    printed, namespace = [], {}
    for word, kind, text in blocks(page):
        if text.startswith("# Sketch"):
            continue
        for name in set(re.findall(r"\b(?:cex|psid|bpp|abb)_\w+\.(?:dta|csv(?:\.gz)?)", text)):
            if not Path(name).exists():
                Path(name).symlink_to(request.getfixturevalue("real_data").resolve() / name)
        if "import sequence_jacobian" in text and not importlib.util.find_spec("sequence_jacobian"):
            missing("sequence-jacobian is not installed")
        if kind == "python":
            exec(text, namespace)
            printed = [line.split() for line in capsys.readouterr().out.splitlines()]
        elif kind == "sh":
            commands = [
                line for line in text.replace("\\\n", "").splitlines() if not line.startswith(ELSEWHERE)
            ]
            printed = [line for command in commands for line in run(command)] or printed
        elif kind == "text":
            assert [line for line in text.splitlines() if line.split() not in printed] == []
        else:
            Path(word.strip("`:")).write_text(text)
    if page.name == "tutorial.md":
        assert r"$\rho$ & $0.9687$" in Path("wages.tex").read_text()


def test_the_commands_cover_every_source():
    for source in ("bpp_growth", "bpp_levels", "psid_heads", "cex_households", "psid_couples", "ziliak"):
        assert source in " ".join(REAL)


@pytest.mark.parametrize("command", REAL, ids=lambda command: command.split()[-1])
@pytest.mark.slow
def test_one_command_goes_from_file_to_report(command, real_data):
    for file in [*real_data.iterdir(), ROOT / "experiments/hsv_psid.toml"]:
        Path(file.name).symlink_to(file.resolve())
    run(command)
    folder = Path(command.split()[-1])
    result, report = hetinc.load(folder), (folder / "report.html").read_text(encoding="utf-8")
    assert result.converged
    estimates = pd.read_csv(folder / "estimates.csv", index_col="name")["estimate"]
    assert estimates.to_dict() == pytest.approx(result.estimates, nan_ok=True)
    assert all(f"<td>{value:z.4f}</td>" in report for value in estimates.dropna())
    assert all(sample["source"] in report for sample in result.run["data"].values())
    assert report.count("<li>") == len(result.warnings) + len(result.notes)
    assert report.count("<img") == len(result.curves) > 0
