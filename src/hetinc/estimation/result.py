"""`Result`, which is what a fit returns: a plain `Record`, with tests, reports and the live fit attached.

The reporting modules are imported on first use, because their libraries are slow to load.

The live fit is the problem, with its data, linearised where the search ended. The `Record` needs none of it
for the delta method. It keeps the covariance of the free parameters in `_uncertainty`, and the derivatives in
them of `estimates` and of `parameters` in `_gradients` and `_loadings`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, PyTree

from hetinc.errors import InputError, require_known
from hetinc.estimation.inference.minimum_distance import MomentOptimum
from hetinc.estimation.inference.optimum import LinearisedFunction, Optimum, linearised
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
    """The estimates of a fit, their standard errors, and all that is needed to judge and to repeat it.

    Print a result for a summary, and call `to_frame` for a table of every estimate. A result never changes:
    a study such as `hetinc.bootstrap` returns a copy with more tables and curves. A result from
    `hetinc.load` has every field below, but not the data. So it has no `problem`, and a study that fits the
    model again refuses it.

    Attributes:
        model: the model's name, such as `"bpp"`.
        converged: whether the search reached a minimum. If it did not, the numbers are not estimates.
        objective: the objective's value where the search ended. That is the weighted sum of squared gaps
            between the data's moments and the model's, or minus twice the log-likelihood.
        steps: how many steps the search took, counting those that it rejected.
        estimates: the value of each parameter, calibrated value and derived figure, by name. It is NaN if
            the data do not identify it.
        std_errors: the standard errors, under the same names. One is NaN where no ordinary standard error
            exists, as for a parameter that is fixed or on a bound.
        status: for each name, one of `"estimated"`, `"weak"` (poorly determined, so its interval is rough),
            `"on bound"`, `"not identified"`, `"fixed"`, `"tied"` (set equal to another), `"interpolated"`
            (between its neighbours, for a year with no data) and `"derived"` (computed from the parameters).
        warnings: the reasons to doubt the numbers, as a tuple of `Message`. A `Message` is a string that
            also has a stable `code` and the `data` in its sentence. Programs should read those, and not the
            wording.
        notes: what was done to get the numbers, also as a tuple of `Message`.
        moments: a DataFrame with a row for each moment. It has the moment's labels, its value in the `data`,
            the `std_error` of that, its value in the `model` and, if known, its `count` of observations.
        tests: chi-squared tests by title, such as `"overidentification"`. Each has a `statistic`, its
            `degrees` of freedom and a `p_value`.
        tables: further DataFrames by title, from the model or from a study.
        curves: by title, the DataFrame behind each figure that `plot` can draw. A row is a point, with the
            columns `panel`, `series`, `axis`, `at`, `value` and `std_error`.
        run: what is needed to repeat the fit. Its keys are `specification` (every option, defaults
            included), `seed`, `versions`, `device`, `data` (each sample's source and size) and `data_hash`.
        parameters: the model's own `Parameters` at the estimate, which its `solve`, `simulate` and `moments`
            take. For a model of your own it is a dict, unless the `ParameterSpace` has another template.
        ranges: the least and the greatest admissible value of each name that has limits. Confidence
            intervals stop there.
        log_intervals: the names whose confidence intervals are symmetric in logs, and not in levels.
        headline: the few names that answer the model's question, each with its meaning in words.

    Example:
        >>> panel = hetinc.bpp.simulate_panel(households=1_000, waves=5)
        >>> result = hetinc.bpp.fit(panel, stationary=True, max_steps=1)
        >>> result.converged, result.warnings[0].code
        (False, 'not-converged')
        >>> list(result.to_frame().columns)
        ['estimate', 'std_error', 'lower', 'upper', 'status']
    """

    _optimum: Optimum | None = None  # the live fit, which holds the data and so is never saved

    @property
    def problem(self) -> Any:
        """The problem that was solved: a `Problem`, or its counterpart for a likelihood.

        A result that was loaded from a file has none, and raises `InputError`.
        """
        return optimum_of(self).problem

    def delta(self, function: Callable[..., PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        """Evaluate a function of the parameters at the estimate, with standard errors by the delta method.

        With d for the gradient of one of the function's values, found by automatic differentiation, and V
        for the covariance of the estimates::

            standard error = sqrt(d' V d)

        Fixed parameters count as known, and one on a bound has the variance that it would have if it were
        free. A function of parameters that are not identified one by one, such as their sum, gets a value
        and a standard error if the data do identify it.

        Args:
            function: a pure JAX function, called as `function(result.parameters, *arguments)`. It may return
                an array, or any pytree of arrays such as a dict or a tuple.
            arguments: further arguments of the function, which count as known.

        Returns:
            The values and their standard errors, each in the shape that the function returns. Both are NaN
            for a value that is not identified. The standard error is also NaN for a value that depends on
            no estimated parameter.

        Example:
            >>> panel = hetinc.bpp.simulate_panel(households=1_000, waves=5)
            >>> result = hetinc.bpp.fit(panel, stationary=True)
            >>> insurance, std_error = result.delta(lambda p: 1 - p.phi[0])
            >>> bool(abs(std_error - result.std_errors["phi"]) < 1e-12)
            True
        """
        values, gradients, rebuild = self._linearised(function, arguments)
        values = np.where(self._uncertainty.determined(gradients), values, np.nan)
        return rebuild(values), rebuild(self._uncertainty.std_errors(gradients))

    def wald(self, restrictions: Mapping[str, float | str] | Callable[[PyTree], PyTree]) -> ChiSquared:
        """Test restrictions on the parameters jointly, by a Wald test.

        With r for the vector that is zero if the restrictions hold, R for its Jacobian in the parameters,
        and V for the covariance of the estimates::

            statistic = r' (R V R')^-1 r

        A restriction that follows from the others adds no degree of freedom. With more than three
        restrictions and a small sample, the test can reject too often, and it logs a warning.

        Args:
            restrictions: a dict from a name to the number, or the other name, that it should equal. Or a
                pure JAX function of `result.parameters`, all of whose values should be zero.

        Returns:
            The test, with its `statistic`, its `degrees` of freedom and its `p_value`.

        Raises:
            InputError: if a name is on a bound or not identified, or a restriction has no sampling error.

        Example:
            >>> panel = hetinc.bpp.simulate_panel(households=1_000, waves=5)
            >>> result = hetinc.bpp.fit(panel, stationary=True)
            >>> result.wald({"phi": 1, "psi": 0}).degrees
            2
        """
        if callable(restrictions):
            values, gradients, _ = self._linearised(restrictions, ())
        else:
            pairs = restrictions.items()
            values = np.array([self._value(name) - self._value(other) for name, other in pairs])
            gradients = np.array([self._gradient(name) - self._gradient(other) for name, other in pairs])
        if not np.isfinite(self._uncertainty.std_errors(gradients)).all():
            raise InputError(
                "A restriction has no standard error: it is fixed, on a bound or not identified."
            )
        covariance = gradients @ self._uncertainty.covariance @ gradients.T
        return wald(values, covariance, self._households)

    def save(self, folder: str | Path) -> Path:
        """Write the result to `result.json` in a folder, from which `hetinc.load` reads it back.

        The file holds no household's data. It is written atomically, so a failure leaves an older file whole.

        Args:
            folder: where to write. It is made if it does not exist.

        Returns:
            The path of the file.
        """
        return save(self, user_path(folder))

    def report(self, folder: str | Path) -> None:
        """Write a report of the fit: `report.html`, and each table and figure as a file of its own.

        Args:
            folder: where to write. It is made if it does not exist.
        """
        from hetinc.report.folder import write_report

        write_report(self, user_path(folder))

    def plot(self, title: str = "fit") -> "Figure":
        """Draw one of the result's figures.

        Args:
            title: a key of `curves`, or `"sensitivity to moments"` after `hetinc.diagnose`. The default,
                `"fit"`, shows the data's moments beside the model's.

        Returns:
            A Matplotlib figure.
        """
        from hetinc.report.figures import plot

        return plot(self, title)

    def __repr__(self) -> str:
        return summary(self, examples=True)

    def _repr_html_(self) -> str:
        """The summary that a notebook shows."""
        from hetinc.report.page import notebook_html

        return notebook_html(self)

    def _value(self, term: float | str) -> float:
        """One side of a restriction: a number itself, or the estimate of a name that can be tested."""
        if not isinstance(term, str):
            return term
        require_known("parameter", term, self.estimates)
        if self.status[term] in (ON_BOUND, NOT_IDENTIFIED):
            raise InputError(f"{term} is {self.status[term]}, so a Wald test on it is not valid.")
        return self.estimates[term]

    def _gradient(self, term: float | str) -> Float[np.ndarray, " free"]:
        """The gradient of one side of a restriction in the free parameters, which is zero for a number."""
        if not isinstance(term, str):
            return np.zeros(self._gradients.shape[1])
        return self._gradients[list(self.estimates).index(term)]

    def _linearised(
        self, function: Callable[..., PyTree], arguments: tuple[PyTree, ...]
    ) -> LinearisedFunction:
        """`function(parameters, *arguments)` and its gradients at the estimate. It needs no live fit."""
        around = ParameterMap(self.parameters, self._loadings)
        return linearised(function, around, self._gradients.shape[1], arguments)


def optimum_of(result: Result) -> Optimum:
    """The live fit behind a result. Raises `InputError` for a result that was loaded from a file."""
    if result._optimum is None:
        raise InputError("This needs the data, which a saved result does not hold. Fit the model again.")
    return result._optimum


def moment_optimum(result: Result) -> MomentOptimum:
    """The live fit behind a minimum-distance result. Raises `InputError` for a likelihood or a loaded one."""
    optimum = optimum_of(result)
    if not isinstance(optimum, MomentOptimum):
        raise InputError("This is about the moments that a fit matches, and a likelihood matches none.")
    return optimum


def converged_optimum(result: Result) -> Optimum:
    """The live fit behind a result. Raises `InputError` if it was loaded, or its search did not converge."""
    optimum = optimum_of(result)
    if not result.converged:
        raise InputError("The fit did not converge, so there is no estimate to study. Try multistart.")
    return optimum
