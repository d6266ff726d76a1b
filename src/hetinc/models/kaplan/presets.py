"""Every column of the paper's Tables 1, 2, 5 and 6: what it matches, what it estimates, and its values.

Tables 1 and 5 are the model without unemployment, and Tables 2 and 6 the model with it. Tables 1 and 2 remove
year effects from the data, and Tables 5 and 6 remove cohort effects.

The parameters are risk aversion `gamma`, the inverse Frisch elasticity `sigma`, the discount factor `beta`,
and the mean and the coefficient of variation of the disutility of work, `mean_phi` and `cv_phi`. The `v_mu_`
are the variances of measurement error in log earnings, hours and consumption. `chi` is how unemployment
changes the disutility of work, and `lazy` is how the risk of unemployment rises with that disutility.
"""

from typing import NamedTuple

from hetinc.errors import require_known
from hetinc.models.kaplan.data import COVARIANCES, MEANS, VARIANCES
from hetinc.models.kaplan.profiles import Effects

DEFAULT_PRESET = "table2-1"
DEFAULT_WITHOUT_UNEMPLOYMENT = "table1-3"

_ESTIMABLE = ("gamma", "sigma", "cv_phi", "borrowing_limit", "v_mu_y", "v_mu_h", "v_mu_c", "chi", "lazy")
# The estimates in the order of _ESTIMABLE, with None where the column prints none. Then beta and mean_phi.
_PUBLISHED = {
    "table1-1": (1.60, 2.00, 1.27, -0.30, None,  None, None, None,  None, 0.990, 29.4),
    "table1-2": (1.86, 2.48, 0.98, None,  None,  None, None, None,  None, 0.988, 67.2),
    "table1-3": (1.65, 1.94, 1.16, -0.27, 0.00,  0.03, 0.05, None,  None, 0.990, 30.3),
    "table2-1": (2.33, 2.10, 0.21, -0.22, 0.02,  0.02, 0.08, -0.36, None, 0.989, 66.4),
    "table2-2": (2.47, 2.26, 0.23, -0.22, 0.01,  0.02, 0.08, None,  0.74, 0.989, 88.4),
    "table2-3": (2.24, 2.41, 0.80, -0.17, 0.10,  0.00, 0.06, -0.08, None, 0.989, 115.1),
    "table2-4": (2.49, 3.05, 0.77, -0.19, 0.06,  0.00, 0.06, None,  0.24, 0.987, 305.0),
    "table5-1": (2.01, 2.67, 1.56, -10.0, None,  None, None, None,  None, 0.988, 139.6),
    "table5-2": (2.73, 3.91, 1.16, None,  None,  None, None, None,  None, 0.983, 1809.5),
    "table5-3": (2.04, 2.78, 1.36, -0.76, 0.003, 0.00, None, None,  None, 0.988, 145.6),
    "table6-1": (3.95, 3.57, 0.29, -0.42, 0.001, 0.00, None, -0.48, None, 0.984, 2520.3),
    "table6-2": (3.83, 3.48, 0.34, -0.36, 0.002, 0.00, None, None,  0.75, 0.983, 2151.5),
    "table6-3": (3.01, 4.04, 0.77, -0.37, 0.06,  0.00, None, -0.07, None, 0.985, 1916.1),
    "table6-4": (2.98, 3.88, 0.76, -0.36, 0.05,  0.00, None, None,  0.04, 0.985, 1554.4),
}  # fmt: skip
# The value of a parameter for which a column prints none.
_WHEN_BLANK = {
    "borrowing_limit": 0.0,
    "v_mu_y": 0.01,
    "v_mu_h": 0.01,
    "v_mu_c": 0.05,
    "chi": 0.0,
    "lazy": 0.0,
}
# The paper's wage process under cohort effects. That under year effects is the default of `Parameters`.
_COHORT_WAGE_PROCESS = {"rho": 0.948, "v_alpha": 0.059, "v_eta": 0.018}


class _Column(NamedTuple):
    """The moments that a column of a table matches, and a description of it."""

    moments: tuple[str, ...]
    about: str


_WITHOUT_UNEMPLOYMENT = (
    _Column(MEANS, "means"),
    _Column(MEANS, "means, with no borrowing"),
    _Column(MEANS + VARIANCES, "means and variances"),
)
_WITH_UNEMPLOYMENT = (
    _Column(MEANS + VARIANCES, "means and variances, with unemployment and chi"),
    _Column(MEANS + VARIANCES, "means and variances, with unemployment and lazy types"),
    _Column(MEANS + VARIANCES + COVARIANCES, "covariances too, with unemployment and chi"),
    _Column(MEANS + VARIANCES + COVARIANCES, "covariances too, with unemployment and lazy types"),
)


class _Table(NamedTuple):
    """A table of the paper: its columns, the effects that it removes, and whether it has unemployment."""

    columns: tuple[_Column, ...]
    effects: Effects
    spells: bool


_TABLES = {
    1: _Table(_WITHOUT_UNEMPLOYMENT, "year", spells=False),
    2: _Table(_WITH_UNEMPLOYMENT, "year", spells=True),
    5: _Table(_WITHOUT_UNEMPLOYMENT, "cohort", spells=False),
    6: _Table(_WITH_UNEMPLOYMENT, "cohort", spells=True),
}

PRESETS = tuple(_PUBLISHED)
ABOUT = {
    f"table{number}-{position}": f"Table {number} ({position}): {column.about}; {table.effects} effects"
    for number, table in _TABLES.items()
    for position, column in enumerate(table.columns, start=1)
}


class Preset(NamedTuple):
    """One published specification.

    Attributes:
        values: fields of `Parameters`. A fit starts from the estimated ones, and a simulation uses them all.
        estimated: the parameters that the search is over.
        moments: the fields of `Profiles` that are matched.
        effects: those that are removed from the data's profiles.
        spells: whether the model has unemployment.
    """

    values: dict[str, float]
    estimated: tuple[str, ...]
    moments: tuple[str, ...]
    effects: Effects
    spells: bool


def published(name: str | None) -> Preset:
    """Give the specification called `name`, such as `"table2-1"`, or the default one for None."""
    name = DEFAULT_PRESET if name is None else name
    require_known("preset", name, PRESETS)
    number, position = name.removeprefix("table").split("-")
    table = _TABLES[int(number)]
    moments = table.columns[int(position) - 1].moments

    *estimates, beta, mean_phi = _PUBLISHED[name]
    printed = {field: value for field, value in zip(_ESTIMABLE, estimates, strict=True) if value is not None}
    # Tables 5 and 6 print no v_mu_c, but a column that matches the variance of consumption needs one.
    estimated = tuple(
        field for field in _ESTIMABLE if field in printed or (field == "v_mu_c" and "var_c" in moments)
    )
    values = _WHEN_BLANK | printed | {"beta": beta, "mean_phi": mean_phi, "unemployment": float(table.spells)}
    if table.effects == "cohort":
        values |= _COHORT_WAGE_PROCESS
    return Preset(values, estimated, moments, table.effects, table.spells)
