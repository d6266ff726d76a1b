"""Published specifications: the options of each, and its estimates."""

from typing import Any

from hetinc.errors import require_known

_APPENDIX_E = {"variable": "wage", "eps_age": 4, "max_lag": 25, "min_count": 30, "weights": "root-count"}
_YEARLY = {**_APPENDIX_E, "eps_age": 0, "year_effects": True}
# Only v_eta is Crawley, Holm and Tretvoll's. The rest are round numbers, for simulating.
_PASSING = {
    "rho": 1.0,
    "v_alpha": 0.06,
    "v_eta": 0.003,
    "v_eps": 0.01,
    "v_passing": 0.025,
    "rho_passing": 0.6,
}
# Kaplan (2012), Table 4: with age effects in the transitory variance, and with year effects in both.
_PRESETS: dict[str, tuple[dict[str, Any], dict[str, float]]] = {
    "kaplan2012": (_APPENDIX_E, {"rho": 0.958, "v_alpha": 0.065, "v_eta": 0.017, "v_eps": 0.081}),
    "kaplan2012-yearly": (_YEARLY, {"rho": 0.970, "v_alpha": 0.066, "v_eta": 0.016, "v_eps": 0.080}),
    "crawley-holm-tretvoll": ({"persistent": "random-walk", "transitory": "passing"}, _PASSING),
}
ABOUT = {
    "kaplan2012": "wages, with age effects in the transitory variance (Kaplan's Appendix E)",
    "kaplan2012-yearly": "wages, with year effects in both variances (Kaplan's Table 4)",
    "crawley-holm-tretvoll": "a random walk, a one-year shock and a passing one, for levels and growth alike",
}
PRESETS = tuple(ABOUT)


def published(preset: str | None) -> tuple[dict[str, Any], dict[str, float]]:
    """A preset's options and its published values; none of either without a preset."""
    if preset is None:
        return {}, {}
    require_known("preset", preset, PRESETS)
    return _PRESETS[preset]
