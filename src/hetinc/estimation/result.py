"""What a fit returns. Reports load on first use, since their libraries are slow to import."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PyTree

from hetinc.errors import InputError, require_known
from hetinc.estimation.inference.minimum_distance import MomentOptimum
from hetinc.estimation.inference.optimum import Optimum, linearised
from hetinc.estimation.inference.sandwich import wald
from hetinc.estimation.problems.parameters import ParameterMap
from hetinc.report.text import summary
from hetinc.results.record import NOT_IDENTIFIED, ON_BOUND, Record
from hetinc.results.storage import save
from hetinc.results.uncertainty import ChiSquared
from hetinc.runtime.files import user_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result(Record):
    """What a fit returns: its `Record`, the reports made from that, and the live fit that studies need.

    A loaded result has no live fit, since that holds the data.
    """

    _optimum: Optimum | None = None

    @property
    def problem(self) -> Any:
        """What was solved: a `Problem`, unless the method matches no moments."""
        return optimum_of(self).problem

    def delta(self, function: Callable[..., PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        """`function(parameters, *arguments)` at the estimate, and its delta-method standard errors.

        The function is pure JAX and may return any pytree of arrays. Values that the moments do not
        determine are NaN. Parameters that are fixed or on a bound count as known.
        """
        values, gradients, rebuild = self._linearised(function, arguments)
        values = np.where(self._uncertainty.determined(gradients), values, np.nan)
        return rebuild(values), rebuild(self._uncertainty.std_errors(gradients))

    def wald(self, restrictions: Mapping[str, float | str] | Callable[[PyTree], PyTree]) -> ChiSquared:
        """Test that names equal numbers or other names, or that a function of `parameters` is zero."""
        if callable(restrictions):
            values, gradients, _ = self._linearised(restrictions, ())
        else:
            pairs = [np.subtract(self._term(name), self._term(other)) for name, other in restrictions.items()]
            values, gradients = np.array(pairs)[:, 0], np.array(pairs)[:, 1:]
        if not np.isfinite(self._uncertainty.std_errors(gradients)).all():
            raise InputError(
                "A restriction has no standard error: it is fixed, on a bound or not identified."
            )
        return wald(values, gradients @ self._uncertainty.covariance @ gradients.T, self._households)

    def save(self, folder: str | Path) -> Path:
        """Write `folder/result.json` atomically; `hetinc.load` reads it."""
        return save(self, user_path(folder))

    def report(self, folder: str | Path) -> None:
        """Write report.html, and the tables and figures as files, into `folder`."""
        from hetinc.report.folder import write_report

        write_report(self, user_path(folder))

    def plot(self, title: str = "fit") -> "Figure":
        """Draw one of `curves`, or `"sensitivity to moments"` after `hetinc.diagnose`."""
        from hetinc.report.figures import plot

        return plot(self, title)

    def __repr__(self) -> str:
        return summary(self, examples=True)

    def _repr_html_(self) -> str:
        from hetinc.report.page import fragment

        return fragment(self)

    def _term(self, term: float | str) -> np.ndarray:
        """A name's or a number's value, followed by its gradient."""
        if not isinstance(term, str):
            return np.r_[term, np.zeros(self._gradients.shape[1])]
        require_known("parameter", term, self.estimates)
        if self.status[term] in (ON_BOUND, NOT_IDENTIFIED):
            raise InputError(f"{term} is {self.status[term]}, so a Wald test on it is not valid.")
        return np.r_[self.estimates[term], self._gradients[list(self.estimates).index(term)]]

    def _linearised(
        self, function: Callable[..., PyTree], arguments: tuple[PyTree, ...]
    ) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], PyTree]]:
        around = ParameterMap(self.parameters, self._loadings)
        return linearised(function, around, self._gradients.shape[1], arguments)


def optimum_of(result: Result) -> Optimum:
    if result._optimum is None:
        raise InputError("This needs the data, which a saved result does not hold. Fit the model again.")
    return result._optimum


def moment_optimum(result: Result) -> MomentOptimum:
    if not isinstance(optimum := optimum_of(result), MomentOptimum):
        raise InputError("This is about the moments that a fit matches, and a likelihood matches none.")
    return optimum


def converged_optimum(result: Result) -> Optimum:
    optimum = optimum_of(result)
    if not result.converged:
        raise InputError("The fit did not converge, so there is no estimate to study. Try multistart.")
    return optimum
