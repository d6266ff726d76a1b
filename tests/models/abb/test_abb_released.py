"""What the release 5c35d22 stored, before the process had a fixed effect, still loads and still holds."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc.models import abb

FIXTURES = Path(__file__).parents[2] / "fixtures"
OPTIONS = {"degree": 1, "age_degree": 0, "points": 40}


def released_panel():
    """Rounded, and from NumPy's frozen generator, so that a checkpoint knows it on any machine."""
    random = np.random.RandomState(0)
    eta = 0.2 * random.standard_t(5, (5, 400))
    eta[0] *= 2
    for wave in range(1, 5):
        eta[wave] += 0.9 * eta[wave - 1]
    wave, household = np.indices(eta.shape)
    columns = {
        "id": household,
        "year": 2000 + 2 * wave,
        "age": 30 + 2 * (household % 3 + wave),
        "log_income": np.round(eta + 0.15 * random.standard_t(5, eta.shape), 3),
        "log_consumption": np.round(0.4 * eta + 0.2 * random.normal(size=eta.shape), 3),
    }
    seen = random.rand(*eta.shape) > 0.1
    return hetinc.Panel(pd.DataFrame({name: values[seen] for name, values in columns.items()}))


def test_a_released_result_loads_with_no_fixed_effect(tmp_path):
    path = FIXTURES / "result-1-abb.json"
    result = hetinc.load(path)
    assert result.estimates == json.loads(path.read_text())["estimates"]
    assert result.parameters.sd_fixed == 0
    assert hetinc.load(result.save(tmp_path)).estimates == result.estimates


@pytest.mark.slow
def test_a_released_checkpoint_resumes_and_ends_at_the_released_answers(tmp_path):
    folder = shutil.copytree(FIXTURES / "search-1-abb", tmp_path / "checkpoint")
    released = hetinc.load(FIXTURES / "result-1-abb.json")
    stored_steps = json.loads((folder / "search.json").read_text())["record"]["steps"]
    assert abb.fit(released_panel(), **OPTIONS, checkpoint=folder, max_steps=1).steps == stored_steps

    result = abb.fit(released_panel(), **OPTIONS, checkpoint=folder)
    assert result.estimates == pytest.approx(released.estimates, abs=1e-6)
    assert result.std_errors == pytest.approx(released.std_errors, abs=1e-6)
    for name in ("persistence", "consumption response"):
        pd.testing.assert_frame_equal(result.tables[name], released.tables[name], atol=1e-5)
