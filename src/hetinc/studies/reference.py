"""Small computations with stored answers, by which `hetinc doctor` checks a device.

After a change to a model's numbers, store new ones on a CPU: `python -m hetinc.studies.reference`.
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

FORMAT = 1
TOLERANCE = 1e-6
_FILE = Path(__file__).with_suffix(".json")
_FIT = "bpp: fit"


def answers(check: str) -> dict[str, float]:
    """A fit tries derivatives and linear algebra; a simulation tries a solver and random numbers."""
    if check == _FIT:
        result = hetinc.bpp.fit(
            hetinc.bpp.simulate_panel(households=1_500, waves=5), stationary=True, errors="classical"
        )
        return result.estimates | {f"error of {name}": error for name, error in result.std_errors.items()}
    frame = model_named(check.partition(":")[0]).simulate_panel(households=500, waves=5).frame
    return {
        f"deviation of {name}": float(frame[name].std()) for name in frame.filter(regex="log_|^earnings$")
    }


def gap(found: Mapping[str, float], expected: Mapping[str, float]) -> float:
    """The largest relative difference; NaN if an answer is missing."""
    return float(np.max([abs(found.get(name, np.nan) / value - 1) for name, value in expected.items()]))


def stored() -> dict[str, Any]:
    document = json.loads(_FILE.read_text(encoding="utf-8"))
    if document["format"] != FORMAT:
        raise InputError(f"{_FILE} has format {document['format']!r}, not {FORMAT}. Install hetinc again.")
    return document


def _store() -> None:
    document = {
        "format": FORMAT,
        "made with": f"hetinc {hetinc.__version__} and jax {jax.__version__} on {jax.default_backend()}",
        "answers": {check: answers(check) for check in [_FIT, *(f"{name}: simulation" for name in MODELS)]},
    }
    write_text(_FILE, json.dumps(document, indent=1, allow_nan=False) + "\n")


if __name__ == "__main__":
    _store()
