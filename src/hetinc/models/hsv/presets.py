"""The published specifications, which `fit` and `simulate_panel` take by name as `preset`.

They are the seven columns of Table 2 in Heathcote, Storesletten and Violante (2007), and the baseline of
Table 5 in their technical appendix of 2012. A preset gives parameters to simulate from, and restrictions and
weights to fit with. It selects no sample.

`gamma` is risk aversion, `sigma` the inverse Frisch elasticity, and `tau` the progressivity of taxes.
`sigma_hat` is (sigma + tau) / (1 - tau). The variances are those of the fixed and the transitory distaste for
work (`v_phi`, `v_zeta`), of the uninsurable and the insurable wage at entry (`v_alpha0`, `v_kappa0`), and of
measurement error in earnings, hours and consumption (`v_mu_y`, `v_mu_h`, `v_mu_c`). `v_phi_alpha` is the
covariance of the fixed taste with the uninsurable wage.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.resources import files

import pandas as pd

from hetinc.errors import require_known
from hetinc.messages import Message
from hetinc.models.hsv.model import Parameters

# The line that `hetinc models hsv` prints for each preset.
ABOUT = {
    "table2-1": "the baseline of Table 2 (2007)",
    "table2-2": "the baseline, for consumption with services from durables",
    "table2-3": "v_mu_h at 0.04, for a sample with no limits on hours",
    "table2-4": "tastes uncorrelated with ability",
    "table2-5": "tastes uncorrelated with ability, and v_mu_h at 0.04",
    "table2-6": "no transitory tastes",
    "table2-7": "no fixed tastes",
    "table5": "the 2012 appendix: progressive taxes and cohort effects",
}
PRESETS = tuple(ABOUT)

# The variance of measurement error in log hours is assumed, not estimated. The paper doubles it for the
# sample that has no limits on hours.
ASSUMED_V_MU_H = 0.02
_V_MU_H_WITHOUT_LIMITS_ON_HOURS = 0.04
_COLUMNS_WITHOUT_LIMITS_ON_HOURS = (3, 5)

_ROWS = ("gamma", "sigma", "v_phi", "v_phi_alpha", "v_zeta", "v_alpha0", "v_kappa0", "v_mu_y", "v_mu_c")
_TABLE_2 = {  # each column's estimates of the _ROWS; a zero is a restriction that the column imposes
    1: (2.968, 4.836, 0.038, -0.010, 0.012, 0.079, 0.067, 0.013, 0.048),
    2: (2.367, 5.611, 0.040, -0.005, 0.012, 0.098, 0.049, 0.011, 0.074),
    3: (2.872, 1.987, 0.056, -0.016, 0.024, 0.079, 0.069, 0.001, 0.0378),
    4: (2.931, 6.734, 0.038, 0.0, 0.012, 0.072, 0.074, 0.007, 0.057),
    5: (2.763, 2.289, 0.055, 0.0, 0.025, 0.077, 0.069, 0.001, 0.055),
    6: (3.025, 2.857, 0.043, -0.024, 0.0, 0.084, 0.063, 0.014, 0.033),
    7: (2.796, 2.779, 0.0, 0.0, 0.015, 0.077, 0.072, 0.025, 0.110),
}
# The columns that the paper fits to other data than its baseline's.
_OTHER_DATA = {
    2: "consumption that includes services from durables",
    **dict.fromkeys(_COLUMNS_WITHOUT_LIMITS_ON_HOURS, "a sample with no limits on hours"),
}
# Table 5 prints only the variances by year. These scalars are hetinc's choices, not the authors'.
_TABLE_5_SCALARS = {"gamma": 1.7, "sigma": 2.2, "tau": 0.185, "v_mu_y": 0.0, "v_mu_h": 0.036, "v_mu_c": 0.04}


@dataclass(frozen=True)
class Preset:
    """One specification of the model. The defaults are what applies when the user names no preset.

    Attributes:
        parameters: the values from which to simulate.
        fixed: the parameters that a fit holds fixed, with their values.
        weights: the name of a fit's weighting matrix.
        cohort_effects: whether a fit lets the variances at entry differ by year of entry.
        notes: what a fit's result should say about the preset.
        first_year, years: the first calendar year of a simulated panel, and the number of years it covers.
    """

    parameters: Parameters = field(default_factory=Parameters)
    fixed: Mapping[str, float] = field(default_factory=lambda: {"tau": 0.0, "v_mu_h": ASSUMED_V_MU_H})
    weights: str = "identity"
    cohort_effects: bool = False
    notes: tuple[Message, ...] = ()
    first_year: int = 1981
    years: int = 15


def preset_named(name: str | None) -> Preset:
    """Return the preset of this name, or the defaults for None. An unknown name is an `InputError`."""
    if name is None:
        return Preset()
    require_known("preset", name, PRESETS)
    if name == "table5":
        return _table_5()
    return _table_2(column=int(name.removeprefix("table2-")))


def _table_2(column: int) -> Preset:
    """The preset for one column of Table 2 (2007): its estimates, restrictions and weights."""
    estimates = dict(zip(_ROWS, _TABLE_2[column], strict=True))
    fixed = {"tau": 0.0, "v_mu_h": ASSUMED_V_MU_H}
    if column in _COLUMNS_WITHOUT_LIMITS_ON_HOURS:
        fixed["v_mu_h"] = _V_MU_H_WITHOUT_LIMITS_ON_HOURS
    fixed |= {name: value for name, value in estimates.items() if value == 0}

    notes = []
    if column in _OTHER_DATA:
        notes.append(
            Message(
                "hsv-preset-sample",
                "The paper fits column ({column}) to {sample}.",
                column=column,
                sample=_OTHER_DATA[column],
            )
        )
    return Preset(Parameters(**estimates | fixed), fixed, weights="paper", notes=tuple(notes))


def _table_5() -> Preset:
    """The preset for Table 5 (2012): its variances for 1967-2006, with taxes and cohort effects."""
    with (files("hetinc.models.hsv") / "table5.csv").open() as file:
        table = pd.read_csv(file, comment="#", index_col="year")
    gamma = _TABLE_5_SCALARS["gamma"]
    sigma = _TABLE_5_SCALARS["sigma"]
    tau = _TABLE_5_SCALARS["tau"]
    # The appendix's phi is the log weight on work itself, which is ours times (1 - tau)(sigma_hat + gamma).
    table["v_phi"] /= (sigma + tau + gamma * (1 - tau)) ** 2

    fixed = {"tau": tau, "v_mu_y": 0.0, "v_zeta": 0.0, "v_phi_alpha": 0.0}
    variances_by_year = {name: table[name].to_numpy() for name in table}
    parameters = Parameters(**variances_by_year, **_TABLE_5_SCALARS | fixed)
    note = Message(
        "hsv-preset-assumed-values",
        "The preset's tau = {tau} and v_mu_y = 0 are hetinc's own choices: Table 5 gives neither.",
        tau=tau,
    )
    return Preset(parameters, fixed, cohort_effects=True, notes=(note,), first_year=1967, years=len(table))
