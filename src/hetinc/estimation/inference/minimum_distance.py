"""Standard errors, influence functions and the overidentification test of a GMM (minimum-distance) fit.

The symbols are the same throughout:

- g is the gap, the data's moments less the model's, and S is its sampling covariance.
- G is the Jacobian of the model's moments in the free parameters, and W is the weighting matrix.
- u is one household's influence on the data's moments, so that their covariance is the sum of u u'. The
  households' u are kept as `moments.shares`.
- z is the error, scaled to covariance I, of any first stage: what was estimated beforehand and taken as
  given.

Classical errors take the model to be true and W to be known. Robust ones also allow for misfit, which is a
gap that would remain in an infinite sample, and for the sampling error of W. A figure is any function of the
parameters, and `around.origin` is the model's parameters at the estimate.

The estimate solves G'Wg = 0. The algebra that needs nothing but matrices is in `sandwich.py` and
`overidentification.py`; this file applies it to a problem.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from hetinc.errors import InputError
from hetinc.estimation.inference.optimum import Optimum, SamplingError
from hetinc.estimation.inference.overidentification import newey_test, overidentification, pooled_weights
from hetinc.estimation.inference.sandwich import Bread, Linearisation, sandwich
from hetinc.estimation.inference.two_step import FirstStageError
from hetinc.estimation.inference.weight_checks import identity_weight_warnings, optimal_weight_warnings
from hetinc.estimation.moments.cells import MIN_COUNT, Moments
from hetinc.estimation.moments.influence import ByHousehold, HouseholdInfluence
from hetinc.estimation.objectives.weights import weigh
from hetinc.estimation.postestimation.findings import Findings
from hetinc.estimation.postestimation.fit import fit_curves, moment_table
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.search.minimise import quadratic_model_at
from hetinc.messages import Count, Message
from hetinc.results.record import Record
from hetinc.results.uncertainty import TEST_LEVEL, TEST_OF_FIT, ChiSquared, Uncertainty

# Steps for second derivatives by differences, in rough standard errors.
_SHORT_STEP = 1e-3
_LONG_STEP = 1.0  # for simulated moments, whose kinks a long step spans
_BINDING_DISTANCE = 4.0  # a bound binds if the parameter, set free, would pass it by so many standard errors

EXACTLY_IDENTIFIED = Message(
    "exactly-identified", "No overidentification test: the parameters leave no moment to spare."
)
_NEARLY_FLAT = Message(
    "objective-nearly-flat",
    "The misfit leaves the objective nearly flat in some direction, so the standard errors may be too "
    "small. Check them with the bootstrap.",
)
_WEIGHTS_TAKEN_AS_KNOWN = Message(
    "weights-taken-as-known",
    "The errors take the weights as known: their noise needs more of the data than was given.",
)


class _HigherPowers(NamedTuple):
    """Sums over households of third and fourth powers of their influence u.

    A household adds a = G'Wu to G'Wg through the moments, and takes away b = G'W diag(u^2) Wg through
    diagonal weights. The sums with b are empty unless the errors count the noise of such weights.

    Attributes:
        for_test: the sum of squares of `test_weights @ u ** 2`, for the overidentification test.
        cross_products: the sum of a b'.
        own_products: the sum of b b'.
    """

    for_test: float
    cross_products: Float[np.ndarray, "free free"]
    own_products: Float[np.ndarray, "free free"]


@dataclass(frozen=True, eq=False)
class MomentOptimum(Optimum):
    """The point at which a GMM (minimum-distance) search ended, with its standard errors and its test."""

    problem: Problem

    @property
    def fitted(self) -> Float[np.ndarray, " moments"]:
        """The model's moments at the estimate."""
        return self.outputs[: len(self.problem.moments.values)]

    @property
    def gap(self) -> Float[np.ndarray, " moments"]:
        """g: the data's moments less the model's, with zero for a moment that is left out."""
        return np.nan_to_num(self.problem.moments.values - self.fitted)

    @property
    def jacobian(self) -> Float[np.ndarray, "moments free"]:
        """G: the Jacobian of the model's moments, with a row of zeros for a moment that is left out."""
        return self.derivatives[: len(self.fitted)] * self.problem.moments.used[:, None]

    @property
    def weights(self) -> Float[np.ndarray, "moments *moments"]:
        """W: the weighting matrix, or its diagonal as a vector."""
        return np.asarray(self.problem.objective.weights)

    @cached_property
    def first_stage_error(self) -> FirstStageError | None:
        """The sampling error of what was measured before the fit, if the problem has a `first_stage`."""
        first_stage = self.problem.inference.first_stage
        return first_stage(self.around.origin) if first_stage else None

    @cached_property
    def covariance(self) -> Float[np.ndarray, "moments moments"]:
        """S: the covariance of the gap, with the error of any first stage and the noise of simulation."""
        inference = self.problem.inference
        if self.first_stage_error is not None:
            covariance = self.first_stage_error.covariance
        elif inference.covariance is not None:
            covariance = inference.covariance(self.around.origin)
        else:
            covariance = self.problem.moments.covariance
        used = self.problem.moments.used
        return np.where(np.outer(used, used), covariance, 0.0) * (1 + inference.simulation_noise)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The sandwich covariance of the estimates::

            bread = (G'WG - C)^-1
            meat = G'WSWG + N
            covariance = bread meat bread

        C is the curvature that comes from misfit, and N the variance that comes from estimating the weights.
        Both vanish with the gap g, and classical errors leave them out. A parameter whose bound binds is
        held there for the others' errors. It gets the variance that it would have if it were free, for its
        one-sided interval.
        """
        meat = self._weighted_jacobian @ self.covariance @ self._weighted_jacobian.T + self._noise_of_weights
        bread = self._bread.matrix
        covariance = bread @ meat @ bread + np.diag(self._binding_variances)
        return Uncertainty(covariance, self._linearisation.null_space, self._linearisation.scale)

    @cached_property
    def sensitivity(self) -> Float[np.ndarray, "free moments"]:
        """The derivative of the estimates in the data's moments, (G'WG)^-1 G'W.

        It leaves out the terms that come from misfit, and holds each parameter that is on a bound.
        """
        root = Linearisation.of(self.jacobian, self.weights, self.on_bound, held=True).inverse_root
        return root @ root.T @ self._weighted_jacobian

    def response(self, gradients: Float[np.ndarray, "figures _"]) -> Float[np.ndarray, "figures moments"]:
        """The derivative in the data's moments of the figures whose gradients are these rows.

        Any columns after those of the free parameters, which belong to a first stage, are ignored.
        """
        return gradients[:, : len(self.point)] @ self.sensitivity

    @property
    def newton_step(self) -> Float[np.ndarray, " free"]:
        """The Newton step from `point`, bread G'Wg, which may pass any bound that does not clearly bind."""
        return self._bread.matrix @ self._weighted_jacobian @ self.gap

    def with_first_stage(self, gradients: Float[np.ndarray, "names free"]) -> SamplingError:
        """The sampling error as a result keeps it, with a further column for each error z of a first stage.

        A loading is the derivative of one field of the model's parameters. A calibrated value is a parameter
        that the model solves for itself, so z moves it directly, as it may a derived figure.

        Args:
            gradients: those of the reported names: the parameters, then any calibrated values, then any
                derived figures.
        """
        error = self.first_stage_error
        if error is None:
            return super().with_first_stage(gradients)
        own_loadings = self.around.loadings
        loadings: dict[str, Array | np.ndarray] = {}
        for name, loading in (own_loadings | error.loadings).items():
            shape = np.shape(loading)[:-1]
            on_free = own_loadings.get(name, np.zeros((*shape, len(self.point))))
            on_first_stage = error.loadings.get(name, np.zeros((*shape, error.size)))
            loadings[name] = np.concatenate([on_free, on_first_stage], axis=-1)

        # Of the named values, the calibrated ones get a direct effect of z. They follow the parameters.
        direct = np.zeros((len(gradients), error.size))
        for row, name in enumerate(self.problem.search.calibrated, start=len(self.problem.space.parameters)):
            direct[row] = error.loadings[name]
        if error.figures:
            names = list(self.named().values)
            for name, loading in error.figures.items():
                direct[names.index(name)] = loading
        uncertainty = error.joined_to(self.uncertainty, self._bread.matrix @ self._weighted_jacobian)
        return SamplingError(loadings, np.c_[gradients, direct], uncertainty)

    def influence(self, gradients: Float[np.ndarray, "figures _"]) -> list[ByHousehold]:
        """For each sample, every household's influence on the figures whose gradients are these rows.

        A household moves the estimates by bread G'Wu. With robust errors and diagonal weights, it also moves
        them by -bread G'W diag(u^2) Wg, through the weights. Optimal weights are taken as known.

        Raises:
            InputError: if the moments came without their households, as from a table.
        """
        of_moments = self.problem.moments.shares
        if of_moments is None:
            raise InputError("This needs households, which a table of moments does not hold.")
        on_influence = gradients[:, : len(self.point)] @ self._bread.matrix @ self._weighted_jacobian
        on_its_square = np.zeros_like(on_influence)
        if self.problem.robust and self._weights_are("diagonal"):
            on_its_square = -on_influence * self.weights * self.gap
        # For each household, this is `on_influence @ u + on_its_square @ u ** 2`.
        return of_moments.by_sample(on_influence, on_its_square)

    def overidentification(self, *, held: bool = False) -> ChiSquared | None:
        """Test whether any values of the parameters could match all the moments, up to sampling error.

        Args:
            held: keep each parameter that is on a bound there. By default it may pass the bound, which keeps
                the test's size right.

        Returns:
            The test, or None if there are no more moments than the parameters can match exactly.
        """
        jacobian = self.jacobian * ~(self.on_bound & held)
        if self.problem.moments.households is None:  # so the covariance is given, and safe to invert
            return newey_test(self.gap, jacobian, self.covariance)
        own_squares = 0.0 if self._higher_powers is None else self._higher_powers.for_test
        return overidentification(self.gap, jacobian, self.covariance, self._test_weights, own_squares)

    @cached_property
    def shown_moments(self) -> Moments:
        """The data's moments, without those that `min_cell` keeps out of tables and figures."""
        return self.problem.shown(self.problem.moments)

    def moment_table(self) -> pd.DataFrame:
        """`Result.moments`: each moment that may be shown, with its value in the data and in the model."""
        return moment_table(self.shown_moments, self.fitted)

    def findings(self, result: Record) -> Findings:
        """The overidentification test, the figure `fit`, and warnings on the moments, bounds and weights."""
        test = self.overidentification()

        warnings: list[str] = [*self._thin_moment_warnings()]
        if self._bread.nearly_flat:
            warnings.append(_NEARLY_FLAT)
        warnings += self._bound_warnings(test)
        warnings += self._weight_warnings()
        if self.first_stage_error:
            warnings += self.first_stage_error.warnings

        notes = []
        if test is None:
            notes.append(EXACTLY_IDENTIFIED)
        if self.problem.moments.households and self._wants_noise_of_weights and not self._has_higher_powers:
            notes.append(_WEIGHTS_TAKEN_AS_KNOWN)

        return Findings(
            warnings=warnings,
            notes=notes,
            tests={TEST_OF_FIT: test} if test else {},
            curves={"fit": fit_curves(self.shown_moments, self.fitted)},
        )

    @cached_property
    def _weighted_jacobian(self) -> Float[np.ndarray, "free moments"]:
        """G'W."""
        return weigh(self.weights, self.jacobian).T

    @cached_property
    def _linearisation(self) -> Linearisation:
        """(G'WG)^-1 and the directions that are not identified, with each binding bound held."""
        return Linearisation.of(self.jacobian, self.weights, self.on_bound, held=self._binding_variances > 0)

    @cached_property
    def _binding_variances(self) -> Float[np.ndarray, " free"]:
        """For a parameter whose bound clearly binds, its variance if it were free; and zero for any other.

        A bound clearly binds if nearly every sample would leave the parameter on it. Only such parameters are
        held. Any other might have ended inside its range, and must not shrink the errors of the rest.
        """
        if not self.on_bound.any():
            return np.zeros(len(self.point))
        if_free = sandwich(self.jacobian, self.weights, self.covariance, self.on_bound)
        variances = np.diag(if_free.uncertainty.covariance)
        step_if_free = if_free.sensitivity @ self.gap
        binds = self.on_bound & (step_if_free**2 > _BINDING_DISTANCE**2 * variances)
        return variances * binds

    @cached_property
    def _bread(self) -> Bread:
        """The inverse of half the objective's Hessian, G'WG - C. Classical errors take C to be zero."""
        size = len(self.point)
        misfit = self._misfit_curvature() if self.problem.robust else np.zeros((size, size))
        return self._linearisation.bread(misfit)

    def _misfit_curvature(self) -> Float[np.ndarray, "free free"]:
        """C: the sum over moments j of (Wg)[j] times the Hessian of the model's moment j.

        Second derivatives are differences of exact Jacobians, so that no second program is compiled. The
        row and the column of a parameter on a bound are left at zero.
        """
        size = len(self.point)
        weighted_gap = weigh(self.weights, self.gap)
        steps = self._difference_steps()
        curvature = np.zeros((size, size))
        for i in np.flatnonzero(~self.on_bound):
            nearby = quadratic_model_at(self.problem, self.point + steps[i] * np.eye(size)[i])
            if np.isfinite(nearby.value):
                jacobian_change = nearby.jacobian[: len(weighted_gap)] - self.jacobian
                curvature[i] = weighted_gap @ jacobian_change / steps[i] * ~self.on_bound
        return (curvature + curvature.T) / 2

    def _difference_steps(self) -> Float[np.ndarray, " free"]:
        """Each parameter's step for a finite difference, towards its farther bound so as to stay inside."""
        objective = self.problem.objective
        lower = np.asarray(objective.box.lower)
        upper = np.asarray(objective.box.upper)
        # This is sqrt(unit / diag(G'WG)), where `unit` is the objective's sampling error per moment.
        rough_errors = self._linearisation.scale * np.sqrt(objective.unit)
        lengths = rough_errors * (_LONG_STEP if self.problem.search.kinked else _SHORT_STEP)
        lengths = np.minimum(lengths, (upper - lower) / 2)
        nearer_upper = upper - self.point < self.point - lower
        return np.where(nearer_upper, -lengths, lengths)

    def _weights_are(self, *kinds: str) -> bool:
        """Whether the weights were given by one of these names, such as `"diagonal"`."""
        return isinstance(self.problem.weights, str) and self.problem.weights in kinds

    @property
    def _wants_noise_of_weights(self) -> bool:
        """Whether the errors are robust and the weights were estimated from the same data as the moments."""
        return self.problem.robust and self._weights_are("diagonal", "optimal")

    @property
    def _has_higher_powers(self) -> bool:
        """Whether the moments come with enough of households' influence to measure the weights' noise.

        A full matrix of weights needs the households of a single sample. For diagonal weights, sums will do.
        """
        influence = self.problem.moments.shares
        # This class has every household of one sample. The others have only sums, or join two samples.
        if isinstance(influence, HouseholdInfluence):
            return True
        return influence is not None and self.weights.ndim == 1

    @cached_property
    def _test_weights(self) -> Float[np.ndarray, " moments"]:
        """The diagonal weights of the overidentification test, which do not depend on those of the fit.

        They are inverse variances, with the variance of one observation pooled over the moments of each kind,
        such as all variances of wages.
        """
        return pooled_weights(self.problem.moments, self.covariance)

    @cached_property
    def _higher_powers(self) -> _HigherPowers | None:
        """The sums that the test and diagonal weights' noise need, from one pass over the households."""
        influence = self.problem.moments.shares
        if influence is None:
            return None
        on_squares = self._test_weights[None]  # the test has the first row, and the weights' noise any others
        if self.problem.robust and self._weights_are("diagonal"):
            on_squares = np.r_[on_squares, self._weighted_jacobian * self.weights * self.gap]
        # The sums of a b' and b b' over households, for a = G'Wu and b = on_squares @ u ** 2.
        cross, own = influence.crossed(self._weighted_jacobian, on_squares)
        return _HigherPowers(for_test=own[0, 0], cross_products=cross[:, 1:], own_products=own[1:, 1:])

    @property
    def _noise_of_weights(self) -> Float[np.ndarray, "free free"] | float:
        """N: what estimating the weights adds to the variance of G'Wg.

        Estimated weights are an inverse covariance, so an error dS in that moves them by -W dS W. A
        household's part in dS is u u', or its diagonal. It thus adds a - b to G'Wg, where a = G'Wu and
        b = G'W dS Wg. The sum of a a' is the classical meat, and N is the rest::

            N = sum over households of (b b' - a b' - b a')
        """
        if not (self._wants_noise_of_weights and self._has_higher_powers):
            return 0.0
        if self._weights_are("diagonal"):
            _, cross, own = cast(_HigherPowers, self._higher_powers)
        else:
            households = cast(HouseholdInfluence, self.problem.moments.shares)
            cross, own = households.crossed_for_optimal_weights(
                self._weighted_jacobian, self.weights @ self.gap
            )
        return own - cross - cross.T

    def _thin_moment_warnings(self) -> list[Message]:
        """A warning if some moments have observations, but too few to be used."""
        counts = self.problem.moments.counts
        thin = 0 if counts is None else int(np.sum((counts > 0) & (counts < MIN_COUNT)))
        if not thin:
            return []
        return [
            Message(
                "moments-too-thin",
                "Moments left out for resting on fewer than {minimum} observations: {moments}.",
                minimum=MIN_COUNT,
                moments=Count(thin),
            )
        ]

    def _bound_warnings(self, test: ChiSquared | None) -> list[Message]:
        """A warning if the model passes the overidentification `test` only because that ignores bounds."""
        passes = test is not None and test.p_value >= TEST_LEVEL
        some_on_bound = self.on_bound.any() and not self.on_bound.all()
        if not (passes and some_on_bound):
            return []
        held = self.overidentification(held=True)
        if held is None or held.p_value >= TEST_LEVEL:
            return []
        return [
            Message(
                "rejected-within-bounds",
                "The model passes its test of fit only because that lets parameters go beyond their bounds. "
                "With them held there, it is rejected (p = {p_value:.2g}).",
                p_value=held.p_value,
            )
        ]

    def _weight_warnings(self) -> list[Message]:
        """A warning if optimal or identity weights are a poor choice for these moments."""
        if self._weights_are("optimal"):
            return optimal_weight_warnings(self.problem.moments)
        if self._weights_are("identity"):
            return identity_weight_warnings(self.problem.moments, self.jacobian, self.covariance)
        return []
