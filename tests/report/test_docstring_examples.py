"""Every example in a docstring runs, and prints what it shows."""

import doctest
import importlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hetinc

PACKAGE = Path(hetinc.__file__).parent
# An example may use these names without importing them.
USUAL_IMPORTS = {"hetinc": hetinc, "jax": jax, "jnp": jnp, "np": np, "pd": pd}


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = [module_name(path) for path in sorted(PACKAGE.rglob("*.py")) if ">>> " in path.read_text("utf-8")]
# These examples are whole fits, which the worked examples of the manual repeat, and `test_manual.py` runs.
MODULES.remove("hetinc.models.guvenen_smith.problem")
MODULES.remove("hetinc.models.kaplan.problem")


@pytest.mark.slow
@pytest.mark.parametrize("name", MODULES)
def test_the_examples_of_a_module_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    outcome = doctest.testmod(importlib.import_module(name), extraglobs=USUAL_IMPORTS, verbose=False)

    assert outcome.attempted > 0
    assert outcome.failed == 0
