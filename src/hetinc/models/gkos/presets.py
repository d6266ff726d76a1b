"""The paper's six specifications, with their estimates from its Tables IV and D.3.

In a simulation a preset gives the parameters' values. In a fit it chooses which parameters are estimated.

`rho` is the persistence of the AR(1) component z, and `sd_z0` its initial standard deviation. Its shock eta
and the transitory shock eps are each a mixture of two normals, numbered 1 and 2, the first of which has the
probability `p_z` or `p_eps`. Alpha and beta are a person's own level and growth rate, and `g0` to `g2` give
the quadratic age profile. `nu_a` to `nu_d` set the log odds of a nonemployment spell, and `lam` the rate at
which it ends. `pz_b` to `pz_d` make `p_z` depend on age and z.
"""

import math

from hetinc.errors import require_known
from hetinc.models.gkos.process import NU_A_WITHOUT_NONEMPLOYMENT, Parameters

# What a column leaves out takes these values: normal shocks, one growth rate for all, and no nonemployment.
VALUES_IF_ABSENT = {"p_z": 1.0, "p_eps": 1.0, "nu_a": NU_A_WITHOUT_NONEMPLOYMENT} | dict.fromkeys(
    ["mu_eta1", "sd_eta2", "mu_eps1", "sd_eps2", "sd_beta", "corr_alpha_beta", "nu_b", "nu_c", "nu_d", "lam"],
    0.0,
)
_: None = None  # a parameter that the column does not have
# Each row has model1 to model6. For model4 the paper prints the log odds of p_z, which are -0.474.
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
    "model2": "model1 with nonemployment that depends on age and the persistent component z",
    "model3": "mixtures of normals in both shocks, and no nonemployment",
    "model4": "model3 with mixture probabilities that depend on age and z; it explodes, and cannot be fitted",
    "model5": "mixtures and nonemployment",
    "model6": "the benchmark: model5 with heterogeneous growth rates",
}
PRESETS = tuple(ABOUT)
BENCHMARK = PRESETS[-1]


def printed_estimates(preset: str) -> dict[str, float]:
    """The estimates that the paper prints for a preset, by name. Parameters that it lacks are left out."""
    require_known("preset", preset, PRESETS)
    column = PRESETS.index(preset)
    values = {name: row[column] for name, row in _COLUMNS.items()}
    return {name: value for name, value in values.items() if value is not None}


def published(preset: str = BENCHMARK) -> Parameters:
    """Return the estimates of Guvenen, Karahan, Ozkan and Song (2021) for one of their specifications.

    Args:
        preset: `"model1"` to `"model6"`, the columns of the paper's Table IV. The default is the benchmark.

    Returns:
        The parameters. A feature that the column lacks is switched off: for example, `p_z` is 1 where the
        persistent shock is normal.

    Raises:
        InputError: if the preset is unknown.

    Example:
        >>> hetinc.gkos.published("model5").rho
        0.991
    """
    return Parameters(**VALUES_IF_ABSENT | printed_estimates(preset))  # type: ignore[arg-type]
