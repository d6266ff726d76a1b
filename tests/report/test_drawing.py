"""A figure is the same whichever process draws it, and none is lost with the second process."""

import numpy as np
import pytest

from hetinc.report import drawing, figures
from hetinc.results.curves import curve

FRAMES = {f"power {k}": curve("x", "data", "age", np.arange(9), np.arange(9.0) ** k, 1.0) for k in range(3)}


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(drawing, "cores", lambda: 2)


def test_the_second_process_draws_the_same_bytes(monkeypatch, tmp_path):
    expected, plain, here = drawing.pictures(FRAMES), figures.picture, []
    monkeypatch.setattr(figures, "picture", lambda *asked: here.append(asked) or plain(*asked))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pandas.py").write_text("raise SystemExit")  # a user's script with a library's name
    with drawing.assisted():
        process = drawing._ASSISTANT.get()
        assert list(drawing.pictures(FRAMES).items()) == list(expected.items())
    assert len(here) < len(FRAMES)
    assert process.poll() is not None


def test_what_a_dead_process_leaves_is_drawn_here():
    with drawing.assisted():
        drawing._ASSISTANT.get().kill()
        drawing._ASSISTANT.get().wait()
        found = drawing.pictures(FRAMES)
    assert found == drawing.pictures(FRAMES)
