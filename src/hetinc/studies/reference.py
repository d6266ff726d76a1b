"""Small computations with known answers, by which `hetinc doctor` checks that a device computes correctly.

The known answers are in `reference.json`, beside this file. After a change to a model's numbers, store new
ones on a CPU with `python -m hetinc.studies.reference`.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

import hetinc
from hetinc.errors import InputError
from hetinc.models import MODELS, model_named
from hetinc.runtime.files import write_text

FORMAT = 1  # the version of the layout of reference.json
TOLERANCE = 1e-6  # the largest relative difference from a stored answer that counts as agreement
_FILE = Path(__file__).with_suffix(".json")

# The checks, by the names under which they are stored and printed.
_FIT_CHECK = "bpp: fit"
_MODEL_OF_SIMULATION_CHECK = {f"{model}: simulation": model for model in MODELS}


def answers(check: str) -> dict[str, float]:
    """Run one check on the current device.

    Args:
        check: `"bpp: fit"`, which exercises derivatives and linear algebra, or `"MODEL: simulation"`, which
            exercises that model's solver and the random numbers.

    Returns:
        For the fit, its estimates and their standard errors. For a simulation, the standard deviation of
        each simulated column of logs, or of earnings.
    """
    if check == _FIT_CHECK:
        panel = hetinc.bpp.simulate_panel(households=1_500, waves=5)
        result = hetinc.bpp.fit(panel, stationary=True, errors="classical")
        std_errors = {f"standard error of {name}": error for name, error in result.std_errors.items()}
        return result.estimates | std_errors
    model = model_named(_MODEL_OF_SIMULATION_CHECK[check])
    frame = model.simulate_panel(households=500, waves=5).frame
    columns = frame.filter(regex="log_|^earnings$")
    return {f"standard deviation of {name}": float(frame[name].std()) for name in columns}


def gap(found: Mapping[str, float], expected: Mapping[str, float]) -> float:
    """The largest relative difference, abs(found / expected - 1). It is NaN if an answer is missing."""
    differences = [abs(found.get(name, np.nan) / value - 1) for name, value in expected.items()]
    return float(np.max(differences))


def stored() -> dict[str, Any]:
    """Read the known answers.

    Returns:
        Under `"answers"`, what `answers` gave for each check. Under `"made with"`, the versions and the
        device that gave them.
    """
    document = json.loads(_FILE.read_text(encoding="utf-8"))
    if document["format"] != FORMAT:
        raise InputError(f"{_FILE} has format {document['format']!r}, not {FORMAT}. Install hetinc again.")
    return document


def _store() -> None:
    """Run every check, and write the answers to reference.json as the known ones."""
    document = {
        "format": FORMAT,
        "made with": f"hetinc {hetinc.__version__} and jax {jax.__version__} on {jax.default_backend()}",
        "answers": {check: answers(check) for check in [_FIT_CHECK, *_MODEL_OF_SIMULATION_CHECK]},
    }
    write_text(_FILE, json.dumps(document, indent=1, allow_nan=False) + "\n")


if __name__ == "__main__":
    _store()
