"""Every column of Tables 1, 2, 5 and 6: what it matches, what it estimates, and its published values."""

from typing import NamedTuple

from hetinc.errors import require_known
from hetinc.models.kaplan.data import MOMENTS
from hetinc.models.kaplan.profiles import Effects

DEFAULT_PRESET = "table2-1"
_NAMES = ("gamma", "sigma", "cv_phi", "borrowing_limit", "v_mu_y", "v_mu_h", "v_mu_c", "chi", "lazy")
x = None
# The estimates, in the order of _NAMES and x where the column has none; then beta and mean_phi.
_TABLES = {
    "table1-1": (1.60, 2.00, 1.27, -0.30, x,     x,    x,    x,     x,    0.990, 29.4),
    "table1-2": (1.86, 2.48, 0.98, x,     x,     x,    x,    x,     x,    0.988, 67.2),
    "table1-3": (1.65, 1.94, 1.16, -0.27, 0.00,  0.03, 0.05, x,     x,    0.990, 30.3),
    "table2-1": (2.33, 2.10, 0.21, -0.22, 0.02,  0.02, 0.08, -0.36, x,    0.989, 66.4),
    "table2-2": (2.47, 2.26, 0.23, -0.22, 0.01,  0.02, 0.08, x,     0.74, 0.989, 88.4),
    "table2-3": (2.24, 2.41, 0.80, -0.17, 0.10,  0.00, 0.06, -0.08, x,    0.989, 115.1),
    "table2-4": (2.49, 3.05, 0.77, -0.19, 0.06,  0.00, 0.06, x,     0.24, 0.987, 305.0),
    "table5-1": (2.01, 2.67, 1.56, -10.0, x,     x,    x,    x,     x,    0.988, 139.6),
    "table5-2": (2.73, 3.91, 1.16, x,     x,     x,    x,    x,     x,    0.983, 1809.5),
    "table5-3": (2.04, 2.78, 1.36, -0.76, 0.003, 0.00, x,    x,     x,    0.988, 145.6),
    "table6-1": (3.95, 3.57, 0.29, -0.42, 0.001, 0.00, x,    -0.48, x,    0.984, 2520.3),
    "table6-2": (3.83, 3.48, 0.34, -0.36, 0.002, 0.00, x,    x,     0.75, 0.983, 2151.5),
    "table6-3": (3.01, 4.04, 0.77, -0.37, 0.06,  0.00, x,    -0.07, x,    0.985, 1916.1),
    "table6-4": (2.98, 3.88, 0.76, -0.36, 0.05,  0.00, x,    x,     0.04, 0.985, 1554.4),
}  # fmt: skip
_WHEN_BLANK = {
    "borrowing_limit": 0.0,
    "v_mu_y": 0.01,
    "v_mu_h": 0.01,
    "v_mu_c": 0.05,
    "chi": 0.0,
    "lazy": 0.0,
}
_COHORT_WAGES = {"rho": 0.948, "v_alpha": 0.059, "v_eta": 0.018}
PRESETS = tuple(_TABLES)
_COLUMNS = {
    False: ("means", "means, with no borrowing", "means and variances"),
    True: (
        "means and variances, with unemployment and chi",
        "means and variances, with unemployment and lazy types",
        "covariances too, with unemployment and chi",
        "covariances too, with unemployment and lazy types",
    ),
}
ABOUT = {
    f"table{table}-{column}": f"Table {table} ({column}): {matched}; {effects} effects"
    for table, effects in ((1, "year"), (2, "year"), (5, "cohort"), (6, "cohort"))
    for column, matched in enumerate(_COLUMNS[table in (2, 6)], start=1)
}


class Preset(NamedTuple):
    values: dict[str, float]
    estimated: tuple[str, ...]
    moments: tuple[str, ...]
    effects: Effects
    spells: bool


def published(name: str | None) -> Preset:
    name = DEFAULT_PRESET if name is None else name
    require_known("preset", name, PRESETS)
    table, column = int(name[5]), int(name[7])
    *row, beta, mean_phi = _TABLES[name]
    printed = {field: value for field, value in zip(_NAMES, row, strict=True) if value is not None}
    spells, by_cohort = table in (2, 6), table in (5, 6)
    moments = MOMENTS[: (4 if column < 3 else 7) if spells else (2 if column < 3 else 4)]
    # Tables 5 and 6 print no v_mu_c, but they match the variance of consumption, which needs one.
    estimated = tuple(
        field for field in _NAMES if field in printed or (field == "v_mu_c" and "var_c" in moments)
    )
    values = _WHEN_BLANK | printed | {"beta": beta, "mean_phi": mean_phi, "unemployment": float(spells)}
    values |= _COHORT_WAGES if by_cohort else {}
    return Preset(values, estimated, moments, "cohort" if by_cohort else "year", spells)
