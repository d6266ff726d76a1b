"""Results and checkpoints on disk, and the bootstrap that uses them."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc import InputError, bpp
from hetinc.runtime.checkpoints import Checkpoint

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def result():
    return bpp.fit(bpp.simulate_panel(households=1_500, waves=5), stationary=True)


def test_a_saved_result_loads_unchanged(result, tmp_path):
    loaded = hetinc.load(result.save(tmp_path))
    assert str(loaded) == str(result)
    pd.testing.assert_frame_equal(loaded.to_frame(), result.to_frame())
    pd.testing.assert_frame_equal(loaded.moments, result.moments)
    pd.testing.assert_frame_equal(loaded.curves["fit"], result.curves["fit"])
    assert loaded.delta(lambda p: p.phi[0] / p.v_xi) == pytest.approx(
        result.delta(lambda p: p.phi[0] / p.v_xi)
    )


def test_a_result_of_format_1_still_works():
    loaded = hetinc.load(FIXTURES / "result-1.json")
    stored = json.loads((FIXTURES / "result-1.json").read_text())
    assert loaded.estimates == stored["estimates"]
    assert loaded.delta(lambda p: p.v_xi)[1] == pytest.approx(stored["std_errors"]["v_xi"])
    assert len(loaded.plot().axes) == loaded.curves["fit"]["panel"].nunique()


def test_a_checkpoint_of_format_1_still_opens():
    checkpoint = Checkpoint(FIXTURES / "checkpoint-1", {"model": "bpp"})
    assert checkpoint.records["000000"]["estimates"] == {"phi": 0.5}


@pytest.mark.parametrize(
    ("text", "message"), [('{"format": 2}', "Upgrade"), ('{"format": 1, "mo', "not a whole")]
)
def test_a_file_of_a_later_format_or_cut_short_is_refused(tmp_path, text, message):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(InputError, match=message):
        hetinc.load(tmp_path)


@pytest.mark.parametrize("damage", [{"warnings": "none"}, {"converged": "no"}, {"std_errors": {}}])
def test_a_result_with_a_damaged_field_is_refused(tmp_path, damage):
    stored = json.loads((FIXTURES / "result-1.json").read_text())
    (tmp_path / "result.json").write_text(json.dumps(stored | damage))
    with pytest.raises(InputError, match=next(iter(damage))):
        hetinc.load(tmp_path)


def test_a_full_disk_leaves_the_old_file(result, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "result.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        result.save(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
@pytest.mark.parametrize("parametric", [False, True])
def test_the_bootstrap_agrees_with_the_sandwich(result, parametric):
    table = hetinc.bootstrap(result, 100, parametric=parametric).tables["bootstrap"]
    np.testing.assert_allclose(table["bootstrap_error"], table["sandwich_error"], rtol=0.25)


def test_replications_do_not_depend_on_how_they_ran(result, tmp_path):
    def draws(**options):
        return hetinc.bootstrap(result, 6, seed=1, **options).tables["replications"]

    serial = draws(checkpoint=tmp_path)
    (tmp_path / "000004.json").unlink()
    (tmp_path / "000002.json").write_text('{"format": 1, "ident')
    pd.testing.assert_frame_equal(draws(checkpoint=tmp_path), serial)
    with ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(draws(executor=pool), serial, atol=1e-8)


def test_another_runs_checkpoint_is_refused_without_being_changed(result, tmp_path):
    folder = Path(shutil.copytree(FIXTURES / "checkpoint-1", tmp_path / "checkpoint"))
    before = {path: path.read_text() for path in folder.iterdir()}
    with pytest.raises(InputError, match="another run"):
        hetinc.bootstrap(result, 2, checkpoint=folder)
    assert {path: path.read_text() for path in folder.iterdir()} == before


def test_a_failed_replication_is_counted(caplog):
    sizes = iter([1_500, 3, 1_500])

    def make(seed):
        return bpp.problem(bpp.simulate_panel(households=next(sizes), seed=seed, waves=5), stationary=True)

    assert hetinc.monte_carlo(make, {"phi": 0.6423}, 3).loc["phi", "failed"] == 1
    assert "1 of 3 replications failed" in caplog.text
