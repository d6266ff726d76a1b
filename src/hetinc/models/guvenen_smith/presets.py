"""The columns of Tables I and III: what each holds fixed, its options, and the estimates that it prints."""

from dataclasses import dataclass, field
from typing import Any

from hetinc.errors import require_known

ESTIMATED = (
    *("sigma_alpha", "sigma_beta", "corr_alpha_beta", "rho", "sigma_eta", "sigma_eps"),
    *("lam", "delta", "psi", "sigma_y", "sigma_c", "sigma_c0"),
)


@dataclass(frozen=True)
class Preset:
    printed: tuple[float, ...]  # in the order of ESTIMATED; the benchmark's where a column has none
    fixed: dict[str, float] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(ESTIMATED, self.printed, strict=True)) | self.fixed


# fmt: off
_PRESETS = {
    "benchmark": Preset((.284, .01852, -.162, .754, .196, .004, .345, .950, .874, .147, .356, .428)),
    "income-only": Preset((.298, .01343, .558, .783, .200, .0, .345, .950, .874, .147, .356, .428),
                          options={"income_only": True}),
    "low-interest": Preset((.284, .01856, -.164, .755, .196, .005, .380, .964, .790, .147, .356, .429),
                           {"bond_price": 0.97}),
    "mean-fill": Preset((.220, .01916, .003, .760, .200, .006, .327, .950, .921, .145, .356, .414),
                        options={"fill": "mean"}),
    "high-floor": Preset((.293, .01886, -.166, .759, .208, .007, .374, .951, .757, .156, .356, .427),
                         {"income_floor": 0.1}),
    "to-65": Preset((.228, .01088, -.161, .801, .200, .003, .520, .943, .992, .152, .356, .432),
                    options={"age_groups": (25, 39, 66)}),
    "no-prior-uncertainty": Preset((.268, .01756, -.086, .777, .195, .006, .0, .954, .761, .148, .355, .424),
                                   {"lam": 0.0}),
    "most-prior-uncertainty": Preset((.248, .0104, .751, .806, .196, .01, .656, .951, .895, .151, .356, .433),
                                     options={"lam_at_limit": True}),
    "natural-limit": Preset((.333, .02129, -.139, .750, .195, .029, .360, .951, 1.0, .144, .356, .433),
                            {"psi": 1.0}),
    "no-borrowing": Preset((.272, .01747, -.101, .765, .194, .005, .283, .949, .874, .149, .355, .426),
                           {"borrowing_scale": 0.0}),
}
# fmt: on
PRESETS = tuple(_PRESETS)
ABOUT = {
    "benchmark": "Table I (1)",
    "income-only": "Table I (2): the income process, from income alone",
    "low-interest": "Table I (3): a bond price of 0.97",
    "mean-fill": "Table I (4): unseen regressors take the household's mean",
    "high-floor": "Table I (5): an income floor of a tenth of mean income",
    "to-65": "Table I (6): households up to age 65",
    "no-prior-uncertainty": "Table I (7): households know their own growth rate",
    "most-prior-uncertainty": "Table I (8): they know only what their level predicts of it",
    "natural-limit": "Table III (7): the natural borrowing limit",
    "no-borrowing": "Table III (8): no debt",
}


# A fit's own choices, and those of section 4 and footnote 32, which every preset makes.
_DEFAULTS = {"effects": "year", "hold_age": True, "wealth_over": "labour"}
_THE_PAPERS = {"effects": "cohort", "hold_age": False, "wealth_over": "total"}


def default_options(name: str | None) -> dict[str, Any]:
    """The options that a fit takes unless it is given others, under a preset or under none."""
    return _DEFAULTS if name is None else _THE_PAPERS | preset_named(name).options


def preset_named(name: str | None) -> Preset:
    require_known("preset", name or "benchmark", PRESETS)
    return _PRESETS[name or "benchmark"]
