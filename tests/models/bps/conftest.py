import importlib
from pathlib import Path

import pytest


@pytest.fixture
def from_experiments(monkeypatch):
    """Import a module of experiments/, whose simulator and peer share no algebra with the model."""
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "experiments")
    return importlib.import_module
