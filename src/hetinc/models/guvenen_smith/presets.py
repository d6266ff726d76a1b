"""The published specifications: the columns of the paper's Tables I and III.

A preset gives `fit` the column's options and fixed values, and gives `simulate_panel` its printed estimates.

Households differ in the level alpha and the growth rate beta of log income. `lam` is the standard deviation
of the part of beta that is unknown at 25, over sigma_beta. A household knows alpha, and so the part of beta
that alpha predicts, which puts an upper limit on lam.
"""

from dataclasses import dataclass, field, replace

from hetinc.errors import require_known
from hetinc.models.guvenen_smith.effects import Effects
from hetinc.models.guvenen_smith.survey_pattern import Fill
from hetinc.models.guvenen_smith.wealth import WealthOver

AGE_GROUPS = (25, 39, 56)  # the edges of the paper's groups, 25-38 and 39-55
# The parameters whose estimates the tables print, in the order of `Preset.printed`.
PRINTED_PARAMETERS = (
    *("sigma_alpha", "sigma_beta", "corr_alpha_beta", "rho", "sigma_eta", "sigma_eps"),
    *("lam", "delta", "psi", "sigma_y", "sigma_c", "sigma_c0"),
)


@dataclass(frozen=True, kw_only=True)
class DefaultOptions:
    """The options of `fit` whose default depends on the preset. These values hold when there is none.

    Attributes:
        effects, hold_age, wealth_over, income_only, age_groups: the options of `fit` with those names.
            They are which dummies are removed from the logs, whether age is held fixed in doing so, which
            income divides wealth, whether consumption is ignored, and the edges of the age groups.
        fill: how missing regressors are filled in, or None to choose by the kurtosis of income growth.
        lam_at_limit: whether the search keeps lam at its upper limit, sqrt(1 - corr_alpha_beta^2).
    """

    effects: Effects = "year"
    hold_age: bool = True
    wealth_over: WealthOver = "labour"
    income_only: bool = False
    age_groups: tuple[int, ...] = AGE_GROUPS
    fill: Fill | None = None
    lam_at_limit: bool = False


# The choices of the paper's section 4 and its footnotes 31 and 32, from which every preset starts.
_PAPER = DefaultOptions(effects="cohort", hold_age=False, wealth_over="total", fill="rank")


@dataclass(frozen=True)
class Preset:
    """One column of a published table.

    Attributes:
        printed: its estimates of `PRINTED_PARAMETERS`. Where it has none, the benchmark's stands in.
        fixed: the parameters that it holds at values of its own.
        options: how it treats the data.
    """

    printed: tuple[float, ...]
    fixed: dict[str, float] = field(default_factory=dict)
    options: DefaultOptions = _PAPER

    @property
    def values(self) -> dict[str, float]:
        """The column's estimates and fixed values by name, as `Parameters` takes them."""
        return dict(zip(PRINTED_PARAMETERS, self.printed, strict=True)) | self.fixed


# fmt: off
_PRESETS = {
    "benchmark": Preset((.284, .01852, -.162, .754, .196, .004, .345, .950, .874, .147, .356, .428)),
    "income-only": Preset((.298, .01343, .558, .783, .200, .0, .345, .950, .874, .147, .356, .428),
                          options=replace(_PAPER, income_only=True)),
    "low-interest": Preset((.284, .01856, -.164, .755, .196, .005, .380, .964, .790, .147, .356, .429),
                           fixed={"bond_price": 0.97}),
    "mean-fill": Preset((.220, .01916, .003, .760, .200, .006, .327, .950, .921, .145, .356, .414),
                        options=replace(_PAPER, fill="mean")),
    "high-floor": Preset((.293, .01886, -.166, .759, .208, .007, .374, .951, .757, .156, .356, .427),
                         fixed={"income_floor": 0.1}),
    "to-65": Preset((.228, .01088, -.161, .801, .200, .003, .520, .943, .992, .152, .356, .432),
                    options=replace(_PAPER, age_groups=(25, 39, 66))),
    "no-prior-uncertainty": Preset((.268, .01756, -.086, .777, .195, .006, .0, .954, .761, .148, .355, .424),
                                   fixed={"lam": 0.0}),
    "most-prior-uncertainty": Preset((.248, .0104, .751, .806, .196, .01, .656, .951, .895, .151, .356, .433),
                                     options=replace(_PAPER, lam_at_limit=True)),
    "natural-limit": Preset((.333, .02129, -.139, .750, .195, .029, .360, .951, 1.0, .144, .356, .433),
                            fixed={"psi": 1.0}),
    "no-borrowing": Preset((.272, .01747, -.101, .765, .194, .005, .283, .949, .874, .149, .355, .426),
                           fixed={"borrowing_scale": 0.0}),
}
# fmt: on
PRESETS = tuple(_PRESETS)
# A line on each, for `hetinc models guvenen-smith`.
ABOUT = {
    "benchmark": "Table I (1): the paper's main estimates",
    "income-only": "Table I (2): the income process, from income alone",
    "low-interest": "Table I (3): a bond price of 0.97",
    "mean-fill": "Table I (4): missing regressors take the household's mean",
    "high-floor": "Table I (5): an income floor of a tenth of mean income",
    "to-65": "Table I (6): households up to age 65",
    "no-prior-uncertainty": "Table I (7): households know their own growth rate",
    "most-prior-uncertainty": "Table I (8): they know only the part of it that their income level predicts",
    "natural-limit": "Table III (7): the natural borrowing limit",
    "no-borrowing": "Table III (8): no debt",
}


def default_options(name: str | None) -> DefaultOptions:
    """Give the options that a fit takes unless the user sets them, under the named preset or under none."""
    return DefaultOptions() if name is None else preset_named(name).options


def preset_named(name: str | None) -> Preset:
    """Look up a preset, or the benchmark if `name` is None. An unknown name raises `InputError`."""
    require_known("preset", name or "benchmark", PRESETS)
    return _PRESETS[name or "benchmark"]
