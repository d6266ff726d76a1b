"""Opening a saved result, with its model's own `Parameters`."""

import re
from dataclasses import replace
from pathlib import Path

from jaxtyping import PyTree

from hetinc.estimation.problems.parameters import with_fields
from hetinc.estimation.result import Result
from hetinc.models import MODELS, model_named
from hetinc.results.storage import read
from hetinc.runtime.files import user_path

# Version 0.1.0 stored an income process's first age in this note alone.
_FIRST_AGE = re.compile(r"The first shock comes at \w+ (-?\d+)")


def load(path: str | Path) -> Result:
    """Read `result.json`, or the folder that holds it. A custom model's parameters come back as a dict."""
    result = Result(**read(user_path(path)))
    if result.model not in MODELS:
        return result
    return replace(result, parameters=with_fields(_template(result), result.parameters))


def _template(result: Result) -> PyTree:
    """What supplies the fields that a file lacks: the defaults, for those added since it was written."""
    model = model_named(result.model)
    if result.model == "bpp" and "cov_instrument" in result.parameters:
        # Commault's method stores only its own two, and BPP's defaults would pass for estimates.
        from hetinc.models.bpp import commault

        return commault.Parameters.unknown()
    if result.model == "income-process" and (stated := _FIRST_AGE.search(" ".join(result.notes))):
        return model.Parameters(first_age=int(stated[1]))
    return model.Parameters()
