"""Inference where a search for the nearest moments ended."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from hetinc.errors import InputError
from hetinc.estimation.inference.optimum import Optimum
from hetinc.estimation.inference.overidentification import exact_test, overidentification, pooled_weights
from hetinc.estimation.inference.sandwich import Linearisation, sandwich
from hetinc.estimation.inference.two_step import FirstStageError
from hetinc.estimation.inference.weight_checks import about_identity, about_optimal
from hetinc.estimation.moments.cells import MIN_COUNT, Moments
from hetinc.estimation.moments.influence import ByHousehold, HouseholdInfluence
from hetinc.estimation.objectives.weights import weigh
from hetinc.estimation.postestimation.fit import fit_curves, moment_table
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.search.minimise import local_at
from hetinc.results.uncertainty import TEST_LEVEL, ChiSquared, Uncertainty

_ESTIMATED = ("diagonal", "optimal")
_STEP, _LONG_STEP = 1e-3, 1.0  # in standard errors; simulated moments have kinks, which a long one spans
_BEYOND = 4.0  # standard errors past its bound, where a parameter would go if it were free
_FLAT = (
    "The misfit leaves the objective nearly flat in some direction, so the standard errors may be too "
    "small. Check them with the bootstrap."
)
UNTESTED = "No overidentification test: the parameters leave no moment to spare."
_FIXED_WEIGHTS = "The errors take the weights as known: their noise needs more of the data than was given."


@dataclass(frozen=True, eq=False)
class MomentOptimum(Optimum):
    problem: Problem

    @property
    def fitted(self) -> np.ndarray:
        return self.outputs[: len(self.problem.moments.values)]

    @property
    def jacobian(self) -> np.ndarray:
        """Of the moments; zero for those left out."""
        return self.derivatives[: len(self.fitted)] * self.problem.moments.used[:, None]

    @cached_property
    def first_stage_error(self) -> FirstStageError | None:
        return (
            self.problem.inference.first_stage(self.around.origin)
            if self.problem.inference.first_stage
            else None
        )

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of the gap between the data's moments and the model's."""
        problem, used = self.problem, self.problem.moments.used
        if self.first_stage_error is not None:
            covariance = self.first_stage_error.covariance
        elif problem.inference.covariance is not None:
            covariance = problem.inference.covariance(self.around.origin)
        else:
            covariance = problem.moments.covariance
        return np.where(np.outer(used, used), covariance, 0.0) * (1 + problem.inference.simulation_noise)

    @property
    def gap(self) -> np.ndarray:
        """The data's moments less the model's."""
        return np.nan_to_num(self.problem.moments.values - self.fitted)

    @property
    def weights(self) -> np.ndarray:
        return np.asarray(self.problem.objective.weights)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The sandwich. Its robust form keeps the terms in the misfit, in both the bread and the meat."""
        meat = self._pulls @ self.covariance @ self._pulls.T + self._noise_of_weights
        bread = self._bread[0]
        covariance = bread @ meat @ bread + np.diag(self._pressed)
        return Uncertainty(covariance, self._linear.null_space, self._linear.scale)

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """The derivative of the optimum in the data's moments, apart from the terms in the misfit."""
        inverse = Linearisation.of(self.jacobian, self.weights, self.on_bound, held=True).inverse
        return inverse @ inverse.T @ self._pulls

    def response(self, gradients: np.ndarray) -> np.ndarray:
        """The derivative in the data's moments of the figures whose gradients are these rows."""
        return gradients[:, : len(self.point)] @ self.sensitivity

    def with_first_stage(self, gradients: np.ndarray) -> tuple[dict[str, Any], np.ndarray, Uncertainty]:
        if (error := self.first_stage_error) is None:
            return super().with_first_stage(gradients)
        in_free = self.around.loadings
        loadings = {}
        for name, loading in (in_free | error.loadings).items():
            shape = np.shape(loading)[:-1]
            free = in_free.get(name, np.zeros((*shape, len(self.point))))
            first = error.loadings.get(name, np.zeros((*shape, error.size)))
            loadings[name] = np.concatenate([free, first], axis=-1)

        direct = np.zeros((len(gradients), error.size))
        for row, name in enumerate(self.problem.search.calibrated, start=len(self.problem.space.parameters)):
            direct[row] = error.loadings[name]
        return (
            loadings,
            np.c_[gradients, direct],
            error.joined_to(self.uncertainty, self._bread[0] @ self._pulls),
        )

    @property
    def newton_step(self) -> np.ndarray:
        """From `point` to the optimum of the linearised problem, whatever the bounds."""
        return self._bread[0] @ self._pulls @ self.gap

    def influence(self, gradients: np.ndarray) -> list[ByHousehold]:
        """It counts the noise of diagonal weights where the errors do, but takes optimal weights as known."""
        shares = self.problem.moments.shares
        if shares is None:
            raise InputError("This needs households, which a table of moments does not hold.")
        linear = gradients[:, : len(self.point)] @ self._bread[0] @ self._pulls
        squared = np.zeros_like(linear)
        if self.problem.robust and self._weighted("diagonal"):
            squared = -linear * self.weights * self.gap
        return shares.by_sample(linear, squared)

    def overidentification(self, *, held: bool = False) -> ChiSquared | None:
        """Parameters on a bound may pass it, which keeps the test's size, unless they are `held`."""
        jacobian = self.jacobian * ~(self.on_bound & held)
        if self.problem.moments.households is None:  # so the covariance is given, and safe to invert
            return exact_test(self.gap, jacobian, self.covariance)
        own = 0.0 if self._crossed is None else self._crossed[1][0, 0]
        return overidentification(self.gap, jacobian, self.covariance, self._test_weights, own)

    @cached_property
    def shown_moments(self) -> Moments:
        return self.problem.shown(self.problem.moments)

    def moment_table(self) -> pd.DataFrame:
        return moment_table(self.shown_moments, self.fitted)

    def findings(self) -> dict[str, Any]:
        test, moments = self.overidentification(), self.problem.moments
        thin = 0 if moments.counts is None else np.sum((moments.counts > 0) & (moments.counts < MIN_COUNT))
        left_out = f"Moments left out for resting on fewer than {MIN_COUNT} observations: {thin}."
        warnings = {left_out: thin, _FLAT: self._bread[1]}
        unknown = bool(moments.households) and self._weighted(*_ESTIMATED) and self._shares_lack
        notes = {UNTESTED: test is None, _FIXED_WEIGHTS: unknown}
        return {
            "warnings": [
                *compress(warnings, warnings.values()),
                *self._about_bounds(test),
                *self._about_weights(),
                *(self.first_stage_error.warnings if self.first_stage_error else ()),
            ],
            "notes": [*compress(notes, notes.values())],
            "tests": {"overidentification": test} if test else {},
            "curves": {"fit": fit_curves(self.shown_moments, self.fitted)},
        }

    @cached_property
    def _linear(self) -> Linearisation:
        return Linearisation.of(self.jacobian, self.weights, self.on_bound, held=self._pressed > 0)

    @cached_property
    def _pressed(self) -> np.ndarray:
        """Zero, or for a parameter that every sample would leave on its bound, its variance if it were free.

        Only those are held. Any other might have ended inside, and must not shrink its neighbours' errors.
        """
        if not self.on_bound.any():
            return np.zeros(len(self.point))
        free, sensitivity = sandwich(self.jacobian, self.weights, self.covariance, self.on_bound)
        variances = np.diag(free.covariance)
        return variances * (self.on_bound & ((sensitivity @ self.gap) ** 2 > _BEYOND**2 * variances))

    @cached_property
    def _pulls(self) -> np.ndarray:
        """`G'W`."""
        return weigh(self.weights, self.jacobian).T

    @cached_property
    def _bread(self) -> tuple[np.ndarray, bool]:
        """The inverse of half the objective's Hessian, and whether that is nearly flat.

        Second derivatives are differences of exact Jacobians, so that no second program is compiled.
        """
        objective, size = self.problem.objective, len(self.point)
        bend, pull = np.zeros((size, size)), weigh(self.weights, self.gap)
        lower, upper = np.asarray(objective.box.lower), np.asarray(objective.box.upper)
        steps = (
            self._linear.scale
            * np.sqrt(objective.unit)
            * (_LONG_STEP if self.problem.search.kinked else _STEP)
        )
        steps = np.minimum(steps, (upper - lower) / 2)
        steps = np.where(upper - self.point < self.point - lower, -steps, steps)
        for i in np.flatnonzero(~self.on_bound & self.problem.robust):
            there = local_at(self.problem, self.point + steps[i] * np.eye(size)[i])
            if np.isfinite(there.value):
                bend[i] = pull @ (there.jacobian[: len(pull)] - self.jacobian) / steps[i] * ~self.on_bound
        return self._linear.bread((bend + bend.T) / 2)

    def _weighted(self, *kinds: str) -> bool:
        return isinstance(self.problem.weights, str) and self.problem.weights in kinds

    @property
    def _shares_lack(self) -> bool:
        shares = self.problem.moments.shares
        return self.problem.robust and not (
            isinstance(shares, HouseholdInfluence) or (shares and self.weights.ndim == 1)
        )

    @cached_property
    def _test_weights(self) -> np.ndarray:
        return pooled_weights(self.problem.moments, self.covariance)

    @cached_property
    def _crossed(self) -> tuple[np.ndarray, np.ndarray] | None:
        """One pass over the households serves the test, in the first row, and diagonal weights' noise."""
        squared = self._test_weights[None]
        if self.problem.robust and self._weighted("diagonal"):
            squared = np.r_[squared, self._pulls * self.weights * self.gap]
        shares = self.problem.moments.shares
        return None if shares is None else shares.crossed(self._pulls, squared)

    @property
    def _noise_of_weights(self) -> np.ndarray | float:
        """What estimating the weights adds to the variance of `G'W gap`, since `dW = -W dS W`."""
        if not (self.problem.robust and self._weighted(*_ESTIMATED)) or self._shares_lack:
            return 0.0
        shares: Any = self.problem.moments.shares
        if self._crossed and self._weighted("diagonal"):
            cross, own = self._crossed[0][:, 1:], self._crossed[1][1:, 1:]
        else:
            cross, own = shares.crossed_whole(self._pulls, self.weights @ self.gap)
        return own - cross - cross.T

    def _about_bounds(self, test: ChiSquared | None) -> list[str]:
        if test is None or test.p_value < TEST_LEVEL or self.on_bound.all() or not self.on_bound.any():
            return []
        if (held := self.overidentification(held=True)) is None or held.p_value >= TEST_LEVEL:
            return []
        return [
            "The model passes its test of fit only because that lets parameters go beyond their bounds. "
            f"With them held there, it is rejected (p = {held.p_value:.2g})."
        ]

    def _about_weights(self) -> list[str]:
        moments = self.problem.moments
        if self._weighted("optimal"):
            return about_optimal(moments)
        return about_identity(moments, self.jacobian, self.covariance) if self._weighted("identity") else []
