"""Published specifications: the columns of Table 2 (2007) and the baseline of Table 5 (2012)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.resources import files

import pandas as pd

from hetinc.errors import require_known
from hetinc.models.hsv.model import Parameters

ABOUT = {
    "table2-1": "the baseline of Table 2 (2007)",
    "table2-2": "the baseline, for consumption with services from durables",
    "table2-3": "v_mu_h at 0.04, for a sample with no limits on hours",
    "table2-4": "tastes uncorrelated with ability",
    "table2-5": "the same, with v_mu_h at 0.04",
    "table2-6": "no transitory tastes",
    "table2-7": "no fixed tastes",
    "table5": "the 2012 appendix: progressive taxes and cohort effects",
}
PRESETS = tuple(ABOUT)

_NAMES = ("gamma", "sigma", "v_phi", "v_phi_alpha", "v_zeta", "v_alpha0", "v_kappa0", "v_mu_y", "v_mu_c")
_TABLE_2 = {  # a zero is a restriction
    1: (2.968, 4.836, 0.038, -0.010, 0.012, 0.079, 0.067, 0.013, 0.048),
    2: (2.367, 5.611, 0.040, -0.005, 0.012, 0.098, 0.049, 0.011, 0.074),
    3: (2.872, 1.987, 0.056, -0.016, 0.024, 0.079, 0.069, 0.001, 0.0378),
    4: (2.931, 6.734, 0.038, 0.0, 0.012, 0.072, 0.074, 0.007, 0.057),
    5: (2.763, 2.289, 0.055, 0.0, 0.025, 0.077, 0.069, 0.001, 0.055),
    6: (3.025, 2.857, 0.043, -0.024, 0.0, 0.084, 0.063, 0.014, 0.033),
    7: (2.796, 2.779, 0.0, 0.0, 0.015, 0.077, 0.072, 0.025, 0.110),
}
_SAMPLES = {2: "consumption that includes services from durables", 3: "a sample with no limits on hours"}
_SAMPLES[5] = _SAMPLES[3]
# Table 5 has only the series. These scalars are ours, not the authors'.
_OUR_SCALARS = {"gamma": 1.7, "sigma": 2.2, "tau": 0.185, "v_mu_y": 0.0, "v_mu_h": 0.036, "v_mu_c": 0.04}


@dataclass(frozen=True)
class Preset:
    """`parameters` are for simulating, from `first_year` for `years`; the rest is for fitting."""

    parameters: Parameters = field(default_factory=Parameters)
    fixed: Mapping[str, float] = field(default_factory=lambda: {"tau": 0.0, "v_mu_h": 0.02})
    weights: str = "identity"
    cohort_effects: bool = False
    notes: tuple[str, ...] = ()
    first_year: int = 1981
    years: int = 15


def preset_named(name: str | None) -> Preset:
    if name is None:
        return Preset()
    require_known("preset", name, PRESETS)
    return _table_5() if name == "table5" else _table_2(int(name[-1]))


def _table_2(column: int) -> Preset:
    values = dict(zip(_NAMES, _TABLE_2[column], strict=True))
    fixed = {"tau": 0.0, "v_mu_h": 0.04 if column in (3, 5) else 0.02}
    fixed |= {name: value for name, value in values.items() if value == 0}
    notes = [f"The paper fits column ({column}) to {_SAMPLES[column]}."] if column in _SAMPLES else []
    return Preset(Parameters(**values | fixed), fixed, weights="paper", notes=tuple(notes))


def _table_5() -> Preset:
    with (files("hetinc.models.hsv") / "table5.csv").open() as file:
        table = pd.read_csv(file, comment="#", index_col="year")
    gamma, sigma, tau = (_OUR_SCALARS[name] for name in ("gamma", "sigma", "tau"))
    table["v_phi"] /= (sigma + tau + gamma * (1 - tau)) ** 2
    fixed = {"tau": tau, "v_mu_y": 0.0, "v_zeta": 0.0, "v_phi_alpha": 0.0}
    parameters = Parameters(**{name: table[name].to_numpy() for name in table}, **_OUR_SCALARS | fixed)
    note = f"The preset's tau = {tau} and v_mu_y = 0 are hetinc's own choices: Table 5 gives neither."
    return Preset(parameters, fixed, cohort_effects=True, notes=(note,), first_year=1967, years=len(table))
