"""The record of a run, `Result.run`: the options, versions and data from which a fit can be repeated."""

import functools
import importlib.metadata
import platform
from typing import Any

import hetinc
from hetinc.estimation.disclosure.samples import releasable_provenance
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.runtime.devices import current_device
from hetinc.runtime.plain import plain


def run_record(problem: BaseProblem) -> dict[str, Any]:
    """Describe how this problem was made and where it is being solved, in the types of JSON.

    Returns:
        A dict with `specification` (every option, defaults included), `seed`, `versions`, `device`, `data`
        (each sample's source, size and selection, as far as they may be disclosed) and `data_hash`.
    """
    min_cell = problem.reporting.min_cell
    samples = {
        name: releasable_provenance(sample, min_cell) for name, sample in problem.reporting.samples.items()
    }

    recipe = problem.resampling.recipe
    options = recipe.every_option() if recipe else {}
    for name, value in problem.resolved_options().items():
        if options.get(name) is None:
            options[name] = value

    return {
        "specification": plain(options),
        "seed": int(options.get("seed", 0)),
        "versions": dict(_versions()),
        "device": current_device().device_kind,
        "data_hash": "+".join(sample["hash"] for sample in samples.values()) or None,
        "data": plain(samples),
    }


@functools.cache
def _versions() -> dict[str, str]:
    """The versions of hetinc, of Python, and of the libraries that can change a result."""
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "equinox", "numpy", "pandas")}
    return {"hetinc": hetinc.__version__, "python": platform.python_version(), **libraries}
