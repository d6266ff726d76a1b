from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc.results.curves import curve
from hetinc.results.uncertainty import ChiSquared


@pytest.fixture(scope="session")
def result():
    """A result with every status, made by hand so that nothing compiles."""
    rows = {
        "phi": (0.64204, 0.0855, "estimated"),
        "psi": (-0.0285, 0.4, "weak"),
        "theta": (0.0, np.nan, "fixed"),
        "v_xi": (0.000012, 0.000004, "estimated"),
        "v_perm[1979-1981]": (0.0, np.nan, "on bound"),
        "v_perm[1983]": (np.nan, np.nan, "not identified"),
    }
    selection = [
        {"step": "Initial sample", "dropped": 0, "remaining": 1500},
        {"step": "Too young", "dropped": 300, "remaining": 1200},
    ]
    panel = {"source": "a.csv", "hash": "c0ffee", "rows": 1200, "households": 150, "selection": selection}
    return replace(
        hetinc.load(Path(__file__).parents[1] / "fixtures/result-1.json"),
        estimates={name: estimate for name, (estimate, _, _) in rows.items()},
        std_errors={name: error for name, (_, error, _) in rows.items()},
        status={name: status for name, (_, _, status) in rows.items()},
        model="bpp",
        converged=True,
        warnings=(),
        notes=(),
        moments=pd.DataFrame({"moment": "var", "year": [1980, np.nan], "data": [0.1, 0.2]}),
        tests={"overidentification": ChiSquared(3.8415, 1)},
        tables={},
        curves={"fit": curve("var", "data", "year", [1980, 1981], [0.1, 0.2], 0.01)},
        run={
            "specification": {"weights": "diagonal"},
            "seed": 17,
            "versions": {"hetinc": "0.1.0"},
            "data": {"panel": {**panel, "steps": ["keep('age > 24')"]}},
        },
    )
