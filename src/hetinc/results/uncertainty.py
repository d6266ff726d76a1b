"""Sampling error, as a result keeps it."""

from dataclasses import dataclass

import numpy as np
import scipy.special

NULL_TOLERANCE = 1e-4
TEST_LEVEL = 0.05  # at which a summary, and any warning about its verdict, calls a model rejected
WARNING_LEVEL = 0.01  # at which a test earns a warning; a fit has several, and should seldom warn by chance
TEST_OF_FIT = "overidentification"  # its title among a result's tests


@dataclass(frozen=True)
class ChiSquared:
    """A test statistic that is chi-squared when its hypothesis holds."""

    statistic: float
    degrees: int

    @property
    def p_value(self) -> float:
        return float(scipy.special.chdtrc(self.degrees, self.statistic))

    @property
    def p_text(self) -> str:
        return "p < 0.001" if self.p_value < 0.001 else f"p = {self.p_value:.3f}"


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What the moments say about the free parameters.

    Attributes:
        covariance: zero for parameters held on a bound, and meaningful only for determined combinations.
        null_space: a column for each direction in which no moment moves, in units of `scale`.
    """

    covariance: np.ndarray
    null_space: np.ndarray
    scale: np.ndarray

    def determined(self, gradients: np.ndarray) -> np.ndarray:
        """Whether the moments determine each function whose gradient is a row of `gradients`."""
        scaled = gradients * self.scale
        return np.linalg.norm(scaled @ self.null_space, axis=1) <= NULL_TOLERANCE * np.linalg.norm(
            scaled, axis=1
        )

    def std_errors(self, gradients: np.ndarray) -> np.ndarray:
        """Delta-method errors; NaN for a function that is not determined or has no sampling error."""
        variances = np.sum(gradients @ self.covariance * gradients, axis=1)
        return np.sqrt(np.where(self.determined(gradients) & (variances > 0), variances, np.nan))
