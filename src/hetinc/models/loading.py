"""Opening a saved result, with its model's own `Parameters`."""

from dataclasses import replace
from pathlib import Path

from hetinc.estimation.parameters import with_fields
from hetinc.estimation.result import Result
from hetinc.models import MODELS, model_named
from hetinc.results.storage import read


def load(path: str | Path) -> Result:
    """Read `result.json`, or the folder that holds it. A custom model's parameters come back as a dict."""
    result = Result(**read(Path(path)))
    if result.model not in MODELS:
        return result
    return replace(result, parameters=with_fields(model_named(result.model).Parameters(), result.parameters))
