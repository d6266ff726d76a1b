"""Inference where a search for the nearest moments ended."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hetinc.estimation import inference
from hetinc.estimation.goodness import fit_curves, moment_table
from hetinc.estimation.moments import MIN_COUNT
from hetinc.estimation.optimum import Optimum
from hetinc.estimation.problem import Problem
from hetinc.results.uncertainty import ChiSquared, Uncertainty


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
    def covariance(self) -> np.ndarray:
        """Of the gap between the data's moments and the model's."""
        problem, used = self.problem, self.problem.moments.used
        covariance = (
            problem.covariance(self.around.origin) if problem.covariance else problem.moments.covariance
        )
        return np.where(np.outer(used, used), covariance, 0.0) * (1 + problem.simulation_noise)

    @cached_property
    def _sandwich(self) -> tuple[Uncertainty, np.ndarray]:
        weights = np.asarray(self.problem.objective.weights)
        return inference.sandwich(self.jacobian, weights, self.covariance, self.on_bound)

    @property
    def uncertainty(self) -> Uncertainty:
        return self._sandwich[0]

    @property
    def sensitivity(self) -> np.ndarray:
        """The derivative of the optimum in the data's moments."""
        return self._sandwich[1]

    def overidentification(self) -> ChiSquared | None:
        moments = self.problem.moments
        gap = moments.values - self.fitted
        return inference.overidentification(gap, self.jacobian, self.covariance, moments.households)

    def moment_table(self) -> pd.DataFrame:
        return moment_table(self.problem.moments, self.fitted)

    def findings(self) -> dict[str, Any]:
        test, counts = self.overidentification(), self.problem.moments.counts
        thin = 0 if counts is None else int(np.sum((counts > 0) & (counts < MIN_COUNT)))
        left_out = f"Moments left out for resting on fewer than {MIN_COUNT} observations: {thin}."
        untested = "No overidentification test: too few spare moments, or too few households."
        return {
            "warnings": [left_out] if thin else [],
            "notes": [] if test else [untested],
            "tests": {"overidentification": test} if test else {},
            "curves": {"fit": fit_curves(self.problem.moments, self.fitted)},
        }
