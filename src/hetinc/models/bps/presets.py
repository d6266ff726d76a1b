"""Three columns of Table 4 of Blundell, Pistaferri and Saporta-Eksten (2016).

Each preset also follows the paper in five details, in which the default is more exact:

- Consumption's measurement error is minus the autocovariance of its growth, and is not a parameter.
- Measurement error in the wave before has the variance of this wave's age group.
- Profiles of earnings are extrapolated beyond the sample's ages, and `s` lags them by a year.
- The symmetry of elasticities is imposed at arithmetic means, and not at geometric ones.
- The age groups are never merged.
"""

from typing import NamedTuple

AGE_GROUPS = (38, 43, 48, 53)  # the first age of each of the paper's groups but the youngest
ELASTICITIES = ("eta_c_p", "eta_h1_w1", "eta_h2_w2", "eta_c_w1", "eta_c_w2", "eta_h1_w2")
CROSS_ELASTICITIES = ELASTICITIES[3:]  # those that are zero if preferences are separable


class Column(NamedTuple):
    """A column of Table 4: its restrictions, and its printed estimates of the `ELASTICITIES`."""

    separable: bool
    stationary: bool
    printed: tuple[float, ...]


COLUMNS = {
    "table4-1": Column(False, False, (0.417, 0.681, 0.958, -0.162, -0.050, 0.159)),
    "table4-3": Column(True, False, (0.578, 0.528, 0.850, 0.0, 0.0, 0.0)),
    "table4-4": Column(False, True, (0.494, 0.653, 0.976, -0.182, -0.072, 0.160)),
}
ABOUT = {
    "table4-1": "Table 4, column 1: the baseline, whose wage shocks by age are those of Table 3",
    "table4-3": "column 3: preferences are separable in consumption and each earner's hours",
    "table4-4": "column 4: the variances of wage shocks are pooled over ages",
}
PRESETS = tuple(ABOUT)
