"""Published specifications of an income process: options for `fit`, and values for `simulate_panel`.

`rho` is the autocorrelation of the persistent component. `v_alpha`, `v_eta` and `v_eps` are the variances of
the fixed effect, the persistent shock and the transitory shock. "Passing" is a second transitory component,
an AR(1). The option `eps_age` is the degree of a polynomial in age in the log of the transitory variance.
"""

from typing import Any, NamedTuple

from hetinc.errors import require_known


class Preset(NamedTuple):
    """A published specification.

    Attributes:
        options: the defaults that it gives to options of `fit`.
        values: the values that it gives to fields of `Parameters` in `simulate_panel`.
    """

    options: dict[str, Any]
    values: dict[str, float]


# Kaplan (2012) describes the estimation in Appendix E.2. The values are from his Table 4, in the columns
# whose first stage removes year effects.
_KAPLAN_OPTIONS = {"variable": "wage", "eps_age": 4, "max_lag": 25, "min_count": 30, "weights": "root-count"}
_PRESETS = {
    "kaplan2012": Preset(
        options=_KAPLAN_OPTIONS,
        values={"rho": 0.958, "v_alpha": 0.065, "v_eta": 0.017, "v_eps": 0.081},
    ),
    "kaplan2012-yearly": Preset(
        options={**_KAPLAN_OPTIONS, "eps_age": 0, "year_effects": True},
        values={"rho": 0.970, "v_alpha": 0.066, "v_eta": 0.016, "v_eps": 0.080},
    ),
    "crawley-holm-tretvoll": Preset(
        options={"persistent": "random-walk", "transitory": "passing"},
        # Only v_eta is an estimate of Crawley, Holm and Tretvoll (2022). The rest are round numbers.
        values={
            "rho": 1.0,
            "v_alpha": 0.06,
            "v_eta": 0.003,
            "v_eps": 0.01,
            "v_passing": 0.025,
            "rho_passing": 0.6,
        },
    ),
}
# The line that `hetinc models` prints for each preset.
ABOUT = {
    "kaplan2012": "wages, with age effects in the transitory variance (Kaplan's Appendix E)",
    "kaplan2012-yearly": "wages, with year effects in both variances (Kaplan's Table 4)",
    "crawley-holm-tretvoll": "a random walk with iid and AR(1) transitory parts, for levels and growth alike",
}
PRESETS = tuple(ABOUT)


def preset_named(name: str | None) -> Preset:
    """The preset of this name, or an empty one for None. An unknown name raises `InputError`."""
    if name is None:
        return Preset({}, {})
    require_known("preset", name, PRESETS)
    return _PRESETS[name]
