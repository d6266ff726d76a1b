"""The six columns of Tables IV and D.3 in Guvenen, Karahan, Ozkan and Song (2021)."""

import math

from hetinc.errors import require_known
from hetinc.models.gkos.process import NEVER, Parameters

# What a column leaves out takes these values: normal shocks, one slope for all, and no nonemployment.
ABSENT = {"p_z": 1.0, "p_eps": 1.0, "nu_a": NEVER} | dict.fromkeys(
    ["mu_eta1", "sd_eta2", "mu_eps1", "sd_eps2", "sd_beta", "corr_alpha_beta", "nu_b", "nu_c", "nu_d", "lam"],
    0.0,
)
_: None = None
_COLUMNS: dict[str, tuple[float | None, ...]] = {
    "rho":             (1.005,  0.967,  1.010,  0.992,  0.991,  0.959),
    "p_z":             (_,      _,      0.050,  1 / (1 + math.exp(0.474)), 0.176, 0.407),
    "mu_eta1":         (_,      _,      -1.0,   -1.0,   -0.524, -0.085),
    "sd_eta1":         (0.134,  0.197,  1.421,  1.070,  0.113,  0.364),
    "sd_eta2":         (_,      _,      0.010,  0.032,  0.046,  0.069),
    "sd_z0":           (0.343,  0.563,  0.213,  0.446,  0.450,  0.714),
    "p_eps":           (_,      _,      0.118,  0.088,  0.044,  0.130),
    "mu_eps1":         (_,      _,      -0.826, 0.311,  0.134,  0.271),
    "sd_eps1":         (0.696,  0.163,  1.549,  0.795,  0.762,  0.285),
    "sd_eps2":         (_,      _,      0.020,  0.020,  0.055,  0.037),
    "sd_alpha":        (1.182,  0.655,  0.273,  0.473,  0.472,  0.300),
    "sd_beta":         (_,      _,      _,      _,      _,      0.196),
    "corr_alpha_beta": (_,      _,      _,      _,      _,      0.768),
    "g0":              (0.740,  2.569,  2.547,  2.176,  2.746,  2.581),
    "g1":              (0.337,  0.766,  -0.144, 0.169,  0.624,  0.812),
    "g2":              (0.070,  -0.152, -0.059, -0.100, -0.167, -0.185),
    "nu_a":            (_,      -3.036, _,      _,      -2.495, -3.353),
    "nu_b":            (_,      -0.917, _,      _,      -1.037, -0.859),
    "nu_c":            (_,      -5.397, _,      _,      -5.051, -5.034),
    "nu_d":            (_,      -4.442, _,      _,      -1.087, -2.895),
    "lam":             (_,      0.030,  _,      _,      0.016,  0.0001),
    "pz_b":            (_,      _,      _,      1.961,  _,      _),
    "pz_c":            (_,      _,      _,      -3.183, _,      _),
    "pz_d":            (_,      _,      _,      -0.187, _,      _),
}  # fmt: skip
ABOUT = {
    "model1": "Gaussian: a fixed effect, an AR(1) and a transitory shock",
    "model2": "model1 with nonemployment that moves with age and z",
    "model3": "mixtures of normals in both shocks, and no nonemployment",
    "model4": "model3 with a mixture that moves with age and z; it explodes as printed, and cannot be fitted",
    "model5": "mixtures and nonemployment",
    "model6": "the benchmark: model5 with heterogeneous slopes",
}
PRESETS = tuple(ABOUT)
BENCHMARK = PRESETS[-1]


def printed(preset: str) -> dict[str, float]:
    """The parameters that a column has."""
    require_known("preset", preset, PRESETS)
    column = PRESETS.index(preset)
    return {name: value for name, row in _COLUMNS.items() if (value := row[column]) is not None}


def published(preset: str = BENCHMARK) -> Parameters:
    """The parameters of one of `PRESETS`."""
    return Parameters(**ABSENT | printed(preset))  # type: ignore[arg-type]
