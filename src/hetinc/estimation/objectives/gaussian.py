"""The Gaussian log-likelihood of households' whole histories, as an objective for the search.

A cell is one variable in one wave, and the model gives the covariance S of a cohort's cells. A household's
observations y are its cells times a matrix A, which picks those that it has and takes any differences. So y
has the covariance V = A S A', and a household with weight w and n observations adds::

    -w (n log(2 pi) + log det V + y' V^-1 y) / 2

to the log-likelihood. A cohort is the households that entered the labour market in one year.

Households of one cohort with the same A share V, so only their total weight and their sum of w y y' matter.
`blocks.py` keeps that sum as a square root R, with R'R equal to it. A slot holds one A, a weight and some
rows of R, and a block is a fixed number of slots of one cohort.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Scalar

from hetinc.data.histories import NO_CELL, Window
from hetinc.estimation.inference.likelihood import Deviance
from hetinc.estimation.objectives.blocks import Block
from hetinc.estimation.objectives.objective import Point, QuadraticModel

LEAST_VARIANCE = 1e-6  # the floor on the transitory variance in `GaussianForm.ma_derivative`


class GaussianForm(eqx.Module):
    """What a linear model supplies in order to be fitted by the Gaussian likelihood, smoothed and tested.

    In each method, `window` has a cohort's year of entry and the years of its waves. Cells run over those
    waves for one variable after another, as in `Histories`.
    """

    def covariance(self, parameters: PyTree, window: Window) -> Float[Array, "cells cells"]:
        """The model's covariance of the cohort's cells."""
        raise NotImplementedError

    def parts(self, parameters: PyTree, window: Window) -> dict[str, Float[Array, "waves cells"]]:
        """For the smoother: the covariance of the cells with each part of the first variable, by its name.

        The smoother, `hetinc.smooth`, estimates each household's parts, such as its permanent and its
        transitory income. A part must be uncorrelated with the rest of that variable. `"permanent"` holds any
        unknown level.
        """
        raise NotImplementedError

    def ma_order(self, parameters: PyTree) -> int:
        """The order of the moving average: the last lag at which a transitory shock has its own effect."""
        raise NotImplementedError

    def ma_derivative(self, parameters: PyTree, window: Window, lag: int) -> Float[Array, "cells cells"]:
        """The derivative of `covariance` in a moving-average coefficient at this `lag`, where that is zero.

        The score test for a missing term uses it. The transitory variance must count as at least
        `LEAST_VARIANCE`. A missing term can push that variance to zero, where the derivative would vanish
        just when its direction is needed.
        """
        raise NotImplementedError

    def ma_remedy(self, parameters: PyTree, lag: int) -> str:
        """A sentence on what to try if transitory shocks have an effect at this `lag`."""
        raise NotImplementedError

    def other_remedies(self) -> str:
        """A sentence on what to try if the model fails in some other way."""
        raise NotImplementedError


class _Expansion(NamedTuple):
    """A log-likelihood, its gradient, and the average information, which stands in for minus its Hessian."""

    log_likelihood: Scalar
    score: Point
    information: Float[Array, "free free"]


class _WhitenedBlock(NamedTuple):
    """A block's log-likelihood and its data in whitened units, where L L' = V is a slot's Cholesky factor.

    Attributes:
        whitener: L^-1 A.
        rows: L^-1 times each row of the slot's square root. A row enters every sum as a household's y would.
    """

    log_likelihood: Scalar
    whitener: Float[Array, "slots observations cells"]
    rows: Float[Array, "slots rows observations"]


class GaussianDeviance(Deviance):
    """Minus twice the Gaussian log-likelihood.

    Attributes:
        form: the model, which gives the covariance of the cells.
        blocks: the data, as `pack_histories` stacks them.
    """

    form: GaussianForm
    blocks: Block

    def __call__(self, point: Point) -> Scalar:
        parameters = self.parameters(point)

        @jax.checkpoint  # so that a reverse-mode gradient does not keep every block's factors in memory
        def log_likelihood(block: Block) -> Scalar:
            return _whiten(self.form.covariance(parameters, block.window), block).log_likelihood

        return -2 * self._sum_over_blocks(log_likelihood, jnp.zeros(()))

    def local(self, point: Point) -> QuadraticModel:
        """The deviance with its exact gradient, and with the average information for its curvature.

        With V_p for the derivative of V in parameter p, a household with weight w adds::

            score[p]          = w (y' V^-1 V_p V^-1 y - trace(V^-1 V_p)) / 2
            information[p, q] = w y' V^-1 V_p V^-1 V_q V^-1 y / 2

        That is the average of the observed and the expected information if V is linear in the parameters.
        Unlike the first it is always positive semi-definite, and unlike the second it needs no traces.
        """
        size = len(point)
        zeros = _Expansion(jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size)))
        total = self._sum_over_blocks(lambda block: self._expansion(point, block), zeros)
        return self.near(total.log_likelihood, total.score, total.information)

    def _expansion(self, point: Point, block: Block) -> _Expansion:
        """One block's part in `local`. Indices: s slot, r row, o observation, c and d cells, p parameter."""

        def covariance_twice(point: Point) -> tuple[Array, Array]:
            """One copy is differentiated, and `jacfwd` hands back the other."""
            covariance = self.form.covariance(self.parameters(point), block.window)
            return covariance, covariance

        jacobian, covariance = jax.jacfwd(covariance_twice, has_aux=True)(point)
        log_likelihood, whitener, rows = _whiten(covariance, block)

        solved = rows @ whitener  # A' V^-1 y, for each row y
        weighted_whitener = whitener * jnp.reshape(block.weight, (-1, 1, 1))
        expected = jnp.einsum("soc,sod->cd", weighted_whitener, whitener)  # the sum of w A' V^-1 A
        observed = jnp.einsum("src,srd->cd", solved, solved)
        excess = observed - expected  # twice the log-likelihood's derivative in the covariance of the cells

        in_cells = jnp.einsum("srd,dcp->srcp", solved, jacobian)
        whitened = jnp.einsum("soc,srcp->sorp", whitener, in_cells)  # L^-1 V_p V^-1 y
        whitened = whitened.reshape(-1, len(point))
        return _Expansion(log_likelihood, jnp.tensordot(excess, jacobian) / 2, whitened.T @ whitened / 2)

    def _sum_over_blocks(self, function: Callable[[Block], PyTree], zeros: PyTree) -> PyTree:
        """Add up `function(block)`, which has the shape of `zeros`. Blocks that only pad are skipped."""

        def add(total: PyTree, block: Block) -> tuple[PyTree, None]:
            has_data = jnp.asarray(block.end)[0, 0] != NO_CELL
            term = jax.lax.cond(has_data, function, lambda _: zeros, block)
            return jax.tree.map(jnp.add, total, term), None

        total, _ = jax.lax.scan(add, zeros, self.blocks)
        return total


def _whiten(covariance: Float[Array, "cells cells"], block: Block) -> _WhitenedBlock:
    """Factorise each slot's V = A S A', given the `covariance` S of the cells, and whiten the slot's rows."""
    cells = len(covariance)
    # An observation is the cell `end` less the cell `start`. A level has no `start`, and padding has neither.
    selection = jax.nn.one_hot(block.end, cells) - jax.nn.one_hot(block.start, cells)  # A; `NO_CELL` gives 0
    is_observed = jnp.not_equal(block.end, NO_CELL)
    # A padded observation is zero. With a variance of one it adds nothing, and keeps V invertible.
    padding = jnp.eye(is_observed.shape[1]) * ~is_observed[:, None]
    factor = jax.lax.linalg.cholesky(selection @ covariance @ selection.mT + padding, symmetrize_input=False)

    # One triangular solve serves A and the rows together.
    both = jnp.concatenate([selection, jnp.swapaxes(block.root, 1, 2)], axis=2)
    both = jax.lax.linalg.triangular_solve(factor, both, left_side=True, lower=True)
    whitener = both[..., :cells]
    rows = both[..., cells:].mT

    # Over a slot's observations, these add up to (log det V + n log(2 pi)) / 2.
    log_normaliser = jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)) + is_observed * np.log(2 * np.pi) / 2
    log_likelihood = -log_normaliser.sum(axis=1) @ block.weight - jnp.sum(rows**2) / 2
    return _WhitenedBlock(log_likelihood, whitener, rows)
