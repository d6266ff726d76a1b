"""Opening a saved result, with its model's own `Parameters`.

`results.storage` reads the JSON, but knows no model, so it gives the parameters as a dict. This module turns
them back into the class that the model's functions take.
"""

import re
from dataclasses import replace
from pathlib import Path

from jaxtyping import PyTree

from hetinc.estimation.problems.parameters import with_fields
from hetinc.estimation.result import Result
from hetinc.models import MODELS, model_named
from hetinc.results.storage import read
from hetinc.runtime.files import user_path

# The one place where a note's text is read, and only to migrate old files. Version 0.1.0 stored an income
# process's first age in this note alone, and its wording in those files can no longer change. Later files
# store `first_age` among the parameters, and that overrides whatever is read here.
_FIRST_AGE_IN_OLD_NOTE = re.compile(r"The first shock comes at \w+ (-?\d+)")


def load(path: str | Path) -> Result:
    """Read a result that `Result.save` or `hetinc fit` wrote, in this version of hetinc or an earlier one.

    The file holds no panel, so anything that needs the data, such as the bootstrap, needs a new fit.

    Args:
        path: a `result.json`, or the folder that holds it.

    Returns:
        The result. Its `parameters` are the model's own `Parameters`, or a dict for a model of your own.

    Raises:
        InputError: if the file is missing or damaged, or has a format that this version does not read.

    Example:
        >>> result = hetinc.bpp.fit(hetinc.bpp.simulate_panel(households=500, waves=5))
        >>> path = result.save("results")
        >>> hetinc.load("results").estimates == result.estimates
        True
    """
    result = Result(**read(user_path(path)))
    if result.model not in MODELS:
        return result
    return replace(result, parameters=with_fields(_default_parameters(result), result.parameters))


def _default_parameters(result: Result) -> PyTree:
    """Return the model's `Parameters` with values for any field that the file lacks, as an old one may."""
    model = model_named(result.model)
    if result.model == "bpp" and "cov_instrument" in result.parameters:
        # Only a fit of `bpp` by Commault's method has `cov_instrument`. It stores just its own two
        # parameters, so the others must not get the model's defaults, which would pass for estimates.
        from hetinc.models.bpp import commault

        return commault.Parameters.unknown()
    if result.model == "income-process":
        old_note = _FIRST_AGE_IN_OLD_NOTE.search(" ".join(result.notes))
        if old_note:
            return model.Parameters(first_age=int(old_note[1]))
    return model.Parameters()
