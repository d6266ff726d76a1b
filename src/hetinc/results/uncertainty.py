"""Sampling error and test statistics, as a result keeps them. `result.json` stores these fields by name."""

from dataclasses import dataclass

import numpy as np
import scipy.special

NULL_TOLERANCE = 1e-4  # a gradient is identified if no more of its length than this lies in the null space
TEST_LEVEL = 0.05  # at which a summary, and any warning about its conclusion, calls a model rejected
WARNING_LEVEL = 0.01  # at which a test earns a warning; a fit has several, and should seldom warn by chance
TEST_OF_FIT = "overidentification"  # the title of that test among a result's tests


@dataclass(frozen=True)
class ChiSquared:
    """A test whose statistic has a chi-squared distribution when its null hypothesis holds.

    Attributes:
        statistic: its value. A large one is evidence against the hypothesis.
        degrees: its degrees of freedom.
    """

    statistic: float
    degrees: int

    @property
    def p_value(self) -> float:
        """The probability of a statistic at least this large, if the hypothesis holds."""
        return float(scipy.special.chdtrc(self.degrees, self.statistic))

    @property
    def p_text(self) -> str:
        """The p-value as a sentence gives it, such as "p = 0.042" or "p < 0.001"."""
        return "p < 0.001" if self.p_value < 0.001 else f"p = {self.p_value:.3f}"


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The sampling covariance of the free parameters, and the directions that the data do not identify.

    The parameters are in the coordinates in which the search moved, which are their own units unless the
    model changed variables. They may be followed by the errors of a first stage, which is anything that was
    estimated beforehand and then taken as given.

    Attributes:
        covariance: a square matrix, which has a meaning only for combinations that are identified. A
            parameter whose bound binds has no covariance with the others.
        null_space: orthonormal columns, one for each direction in which the parameters can move without
            changing the fit, in units of `scale`.
        scale: for each parameter, a step that has about the same effect on the objective as the others'.
    """

    covariance: np.ndarray
    null_space: np.ndarray
    scale: np.ndarray

    def determined(self, gradients: np.ndarray) -> np.ndarray:
        """Whether the data identify each function of the parameters whose gradient is one of these rows.

        They do if the gradient is orthogonal to the null space, so that no flat direction changes its value.
        """
        scaled = gradients * self.scale
        length = np.linalg.norm(scaled, axis=1)
        length_in_null_space = np.linalg.norm(scaled @ self.null_space, axis=1)
        return length_in_null_space <= NULL_TOLERANCE * length

    def std_errors(self, gradients: np.ndarray) -> np.ndarray:
        """The delta method's standard error, sqrt(d' covariance d), for each row d of `gradients`.

        It is NaN for a function that is not identified, or that has no sampling error.
        """
        variances = np.sum(gradients @ self.covariance * gradients, axis=1)
        return np.sqrt(np.where(self.determined(gradients) & (variances > 0), variances, np.nan))
