"""The folder of `--out` and the terminal: neither loses a fit, nor mixes two."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import click
import pandas as pd
import pytest
from click.testing import CliRunner

import hetinc
from hetinc.cli import output
from hetinc.cli.main import main
from hetinc.report.folder import MANIFEST_NAME
from hetinc.runtime.files import locked_folder

FIXTURES = Path(__file__).parents[1] / "fixtures"
TABLE = pd.DataFrame({"x": [1.5, 2.0]})


@pytest.fixture(scope="module")
def result():
    return replace(hetinc.load(FIXTURES / "result-1.json"), curves={}, tables={})


def visible(folder):
    return {path.name for path in folder.glob("[!.]*")}


def test_a_fit_is_saved_though_no_one_reads_it(result, tmp_path, monkeypatch):
    def broken(_):
        raise BrokenPipeError

    monkeypatch.setattr(click, "echo", broken)
    monkeypatch.setattr(os, "dup2", lambda *_: None)  # it would silence pytest
    output.save_and_print(result, tmp_path)
    assert hetinc.load(tmp_path).estimates == pytest.approx(result.estimates, nan_ok=True)
    assert "report.html" in visible(tmp_path)


def test_a_fit_is_printed_though_the_disk_is_full(result, tmp_path, monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(hetinc.InputError, match="No space left"):
        output.save_and_print(result, tmp_path)
    assert str(result) in capsys.readouterr().out


@pytest.mark.slow
def test_a_command_outlives_its_pipe_and_its_terminal(tmp_path):
    hetinc.bpp.simulate_panel(households=150, seed=3, waves=6).frame.to_csv(tmp_path / "panel.csv")
    os.mkfifo(tmp_path / "spec.toml")
    command = [
        sys.executable,
        "-m",
        "hetinc",
        "fit",
        "bpp",
        "panel.csv",
        "--spec",
        "spec.toml",
        "--out",
        "out",
    ]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    with subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE) as process:
        process.stdout.close()
        with open(tmp_path / "spec.toml", "w"):  # opens once the command is under way
            process.send_signal(signal.SIGHUP)
    assert process.returncode == 0
    assert {"result.json", "report.html"} <= visible(tmp_path / "out")


@pytest.mark.parametrize("listed", [True, False], ids=["with a list", "from before there were lists"])
def test_a_second_run_removes_only_the_first_runs_unedited_files(result, tmp_path, listed):
    output.save_and_print(result, tmp_path / "fresh")
    first = result.adding(
        tables={"old": TABLE, "edited": TABLE}, curves=hetinc.load(FIXTURES / "result-1.json").curves
    )
    output.save_and_print(first, out := tmp_path / "out")
    assert {"old.csv", "fit.png"} <= visible(out)
    own = ["edited.csv", "mine.csv", "mine.png"]
    for name in own:
        (out / name).write_text("my work")
    if not listed:
        (out / MANIFEST_NAME).unlink()
    output.save_and_print(result, out)
    assert visible(out) == visible(tmp_path / "fresh") | set(own)


def test_a_file_of_the_users_is_never_overwritten(result, tmp_path, caplog):
    for text in ("first", "second"):
        (tmp_path / "moments.csv").write_text(text)
        result.report(tmp_path)
    assert [path.read_text() for path in sorted(tmp_path.glob("moments.yours*"))] == ["first", "second"]
    assert "kept as moments.yours.csv" in caplog.text


def test_a_stored_list_is_honoured_within_its_folder_alone(result, tmp_path):
    (out := tmp_path / "out").mkdir()
    shutil.copy(FIXTURES / "report-files-1.json", out / MANIFEST_NAME)
    for path in (out / "old.csv", tmp_path / "outside.csv"):
        path.write_bytes(b"")
    result.report(out)
    assert ((out / "old.csv").exists(), (tmp_path / "outside.csv").exists()) == (False, True)


def test_a_second_run_is_refused_while_the_first_holds_the_folder(result, tmp_path):
    command = ["fit", "bpp", "absent.csv", "--out", str(tmp_path)]
    with locked_folder(tmp_path), ThreadPoolExecutor(1) as other:
        outcome = other.submit(CliRunner().invoke, main, command).result()
        assert "Another run" in str(other.submit(result.report, tmp_path).exception())
    assert (outcome.exit_code, "Another run" in outcome.output, visible(tmp_path)) == (2, True, set())
    result.report(tmp_path)
    assert "report.html" in visible(tmp_path)


def test_a_run_that_writes_nothing_leaves_no_folder(tmp_path):
    with locked_folder(tmp_path / "out"):
        assert (tmp_path / "out").is_dir()
    assert not (tmp_path / "out").exists()
