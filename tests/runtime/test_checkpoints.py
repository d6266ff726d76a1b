"""Trouble with a checkpoint's files gives a warning, and stops nothing."""

import errno
import os

from hetinc.runtime.checkpoints import Checkpoint


def test_a_damaged_file_is_named_in_a_warning(tmp_path):
    damaged = tmp_path / "000000.json"
    damaged.write_text("{")
    [warning] = Checkpoint(tmp_path, {}).warnings
    assert (warning.code, warning.data) == ("checkpoint-damaged", {"path": str(damaged)})


def test_a_full_disk_gives_one_warning(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    checkpoint = Checkpoint(tmp_path, {})
    checkpoint.write("first", {})
    checkpoint.write("second", {})
    assert [warning.code for warning in checkpoint.warnings] == ["checkpoint-not-written"]
