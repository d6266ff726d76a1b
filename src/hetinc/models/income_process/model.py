"""Residual log income at age t = 1, 2, ...:

    y[t] = alpha + beta * t + z[t] + eps[t] + theta * eps[t - 1],    z[t] = rho * z[t - 1] + eta[t].

With the defaults this is the wage process of Kaplan (2012), Appendix E. Crawley, Holm and Tretvoll add a
passing part, which is a stationary AR(1).
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from hetinc.lifecycle import draw_shocks
from hetinc.models.synthetic import root
from hetinc.numerics import MarkovChain, Quadrature, gauss_hermite, product_rule, rouwenhorst

Scalar = float | Array
DEGREES = ("linear", "quadratic", "cubic", "quartic")
_LEAST_VARIANCE = 1e-12


class Parameters(eqx.Module):
    """The defaults are Kaplan's Table 4.

    Attributes:
        rho, theta: the persistence of z, and the moving average in the transitory shock.
        v_alpha, v_beta, cov_alpha_beta: the variances and covariance of households' levels and trends.
        v_z0: the variance of z before the first shock.
        v_eta, v_eps: variances averaged over ages; each is one number, or one for each calendar year.
        eta_age, eps_age: how the log of each variance moves with age, in Legendre polynomials.
        ages: the length of working life.
        v_passing, rho_passing: the variance and the persistence of the passing part, if there is one.
        first_age: the age, or the experience, at the first shock. It only labels a chain's ages.
    """

    rho: Scalar = 0.958
    theta: Scalar = 0.0
    v_alpha: Scalar = 0.065
    v_beta: Scalar = 0.0
    cov_alpha_beta: Scalar = 0.0
    v_z0: Scalar = 0.0
    v_eta: Float[ArrayLike, "*years"] = 0.017
    v_eps: Float[ArrayLike, "*years"] = 0.081
    eta_age: Float[ArrayLike, " 4"] = eqx.field(default_factory=lambda: np.zeros(len(DEGREES)))
    eps_age: Float[ArrayLike, " 4"] = eqx.field(default_factory=lambda: np.zeros(len(DEGREES)))
    ages: int = eqx.field(default=36, static=True)
    v_passing: Scalar | None = None
    rho_passing: Scalar = 0.5
    first_age: int = eqx.field(default=25, static=True)


class Layout(NamedTuple):
    """Which autocovariances to report. Each moment is a weighted sum of covariances in levels.

    Attributes:
        entry: each cohort's first year, as a position in the calendar of `v_eta` and `v_eps`.
        cohort, first, second: a covariance, between two ages counted from zero, the younger first.
        moment, share: the moment that it goes into, and its weight there.
        size: as long as the moments are many.
    """

    entry: Int[ArrayLike, " cohorts"]
    cohort: Int[ArrayLike, " terms"]
    first: Int[ArrayLike, " terms"]
    second: Int[ArrayLike, " terms"]
    moment: Int[ArrayLike, " terms"]
    share: Float[ArrayLike, " terms"]
    size: Float[ArrayLike, " moments"]


class Chains(NamedTuple):
    """The process on grids: y[t] = fixed.nodes[t] + persistent.states[t] + transitory.states[t].

    `fixed` is drawn once. The two chains are independent, and have a transition for each change of age.
    """

    fixed: Quadrature
    persistent: MarkovChain
    transitory: MarkovChain


@partial(jax.jit, static_argnums=1)
def age_profile(coefficients: ArrayLike, ages: int) -> Float[Array, " ages"]:
    """A variance's factor at each age. It is positive, and its mean is one."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, ages), len(DEGREES))[:, 1:]
    return ages * jax.nn.softmax(basis @ jnp.asarray(coefficients))


def autocovariances(parameters: Parameters, entry: ArrayLike = 0) -> Float[Array, "ages ages"]:
    """cov(y[t], y[s]) for the cohort that starts work in year `entry` of the calendar."""
    index = np.arange(parameters.ages)
    first, second = np.minimum.outer(index, index), np.maximum.outer(index, index)
    return _covariance(parameters, jnp.atleast_1d(entry), 0, first, second)


def moments(parameters: Parameters, layout: Layout | None = None) -> Float[Array, "..."]:
    """The moments that `layout` describes; by default, the matrix of `autocovariances`."""
    if layout is None:
        return autocovariances(parameters)
    terms = _covariance(parameters, layout.entry, layout.cohort, layout.first, layout.second)
    return jnp.zeros_like(layout.size).at[layout.moment].add(layout.share * terms)


def solve(parameters: Parameters, *, fixed: int = 5, persistent: int = 11, transitory: int = 5) -> Chains:
    """Markov chains with the process's own autocovariances, ready for a life-cycle solver.

    Variances that change by year are averaged. Slopes square the number of fixed types and `theta` that of
    transitory states, unless they are plain zeros; under `jax.jit`, they never are. A passing part
    multiplies the transitory states by `transitory` again.
    """
    p, age = parameters, np.arange(1, parameters.ages + 1)
    eta = _deviation(jnp.mean(p.v_eta) * age_profile(p.eta_age, p.ages))
    eps = _deviation(jnp.mean(p.v_eps) * age_profile(p.eps_age, p.ages))
    z = rouwenhorst(persistent, p.rho, eta[1:], initial_sigma=jnp.sqrt(p.rho**2 * p.v_z0 + eta[0] ** 2))

    types = product_rule(gauss_hermite(fixed), gauss_hermite(1 if _is_zero(p.v_beta) else fixed))
    alpha, beta = _level_and_slope(p, *types.nodes)

    new, old = gauss_hermite(transitory), gauss_hermite(1 if _is_zero(p.theta) else transitory)
    pairs = product_rule(new, old)
    states = jnp.outer(eps, pairs.nodes[0]) + p.theta * jnp.outer(
        jnp.append(eps[0], eps[:-1]), pairs.nodes[1]
    )
    now, before = np.indices((transitory, len(old.nodes))).reshape(2, -1)
    moves = new.weights[now] * ((now[:, None] == before) | (len(old.nodes) == 1))
    chain = MarkovChain(states, jnp.broadcast_to(moves, (p.ages - 1, *moves.shape)), pairs.weights)
    if p.v_passing is not None:
        spread = _deviation(p.v_passing)
        shocks = jnp.full(p.ages - 1, spread * jnp.sqrt(1 - p.rho_passing**2))
        chain = _summed(chain, rouwenhorst(transitory, p.rho_passing, shocks, initial_sigma=spread))
    return Chains(Quadrature(alpha + jnp.outer(age, beta), types.weights), z, chain)


def simulate(
    parameters: Parameters, key: PRNGKeyArray, entry: Int[ArrayLike, " households"]
) -> Float[Array, "households ages"]:
    """Whole working lives with normal shocks, for households that start in the years `entry`."""
    p = parameters
    shapes = {"fixed": (3,), "eta": (p.ages,), "eps": (p.ages + 1,)}
    draws = draw_shocks(key, np.shape(entry)[0], normal=shapes)
    v_eta, v_eps = _variances(p, entry)
    alpha, beta = _level_and_slope(p, *draws["fixed"].T[:2])
    z = _accumulate(p.rho, root(p.v_z0) * draws["fixed"][:, 2], root(v_eta) * draws["eta"])
    eps = root(v_eps) * draws["eps"]
    lives = (
        alpha[:, None] + jnp.outer(beta, jnp.arange(1, p.ages + 1)) + z + eps[:, 1:] + p.theta * eps[:, :-1]
    )
    if p.v_passing is None:
        return lives
    passing = root(p.v_passing) * jax.random.normal(jax.random.fold_in(key, 1), eps.shape)
    return lives + _accumulate(p.rho_passing, passing[:, 0], root(1 - p.rho_passing**2) * passing[:, 1:])


def _covariance(
    p: Parameters, entry: ArrayLike, cohort: ArrayLike, first: ArrayLike, second: ArrayLike
) -> Array:
    return sum(covariance_parts(p, entry, cohort, first, second).values(), start=jnp.zeros(()))


def covariance_parts(
    p: Parameters, entry: ArrayLike, cohort: ArrayLike, first: ArrayLike, second: ArrayLike
) -> dict[str, Array]:
    """Between the ages `first` and `second` of cohorts, as in `Layout`. The parts are independent."""
    v_eta, v_eps = _variances(p, entry)
    v_z = _accumulate(p.rho**2, jnp.full(len(v_eta), p.v_z0, float), v_eta)
    t, s = jnp.add(first, 1), jnp.add(second, 1)
    lag = s - t
    now, before = v_eps[cohort, t], v_eps[cohort, first]
    transitory = (lag == 0) * (now + p.theta**2 * before) + (lag == 1) * p.theta * now
    fixed = p.v_alpha + (t + s) * p.cov_alpha_beta + t * s * p.v_beta
    if p.v_passing is not None:
        transitory += p.v_passing * _powers(p.rho_passing, p.ages)[lag]
    return {
        "fixed": fixed,
        "persistent": _powers(p.rho, p.ages)[lag] * v_z[cohort, first],
        "transitory": transitory,
    }


def ma_derivative(
    p: Parameters, entry: ArrayLike, cohort: ArrayLike, first: ArrayLike, second: ArrayLike, lag: int
) -> Array:
    """The derivative of the covariance in `b`, at zero, if income had the further term `b * eps[t - lag]`.

    The lag is beyond the process's own. The other arguments are those of `covariance_parts`.
    """
    v_eps = _variances(p, entry)[1]
    apart = jnp.subtract(second, first)
    same_year = (apart == lag) * v_eps[cohort, jnp.add(first, 1)]
    year_after = (apart == lag - 1) * p.theta * v_eps[cohort, first]
    return same_year + year_after


def _powers(base: Scalar, size: int) -> Array:
    return _accumulate(base, jnp.zeros(1), jnp.eye(1, size))[0]


def _summed(one: MarkovChain, other: MarkovChain) -> MarkovChain:
    """The chain of the sum of two that are independent."""
    states = (one.states[:, :, None] + other.states[:, None, :]).reshape(len(one.states), -1)
    moves = jax.vmap(jnp.kron)(one.transitions, other.transitions)
    return MarkovChain(states, moves, jnp.kron(one.initial, other.initial))


def _variances(p: Parameters, entry: ArrayLike) -> tuple[Array, Array]:
    """For each cohort, of eta from the first age on, and of eps from the year before it."""
    year = jnp.asarray(entry)[:, None] + np.arange(-1, p.ages)
    v_eta, v_eps = (jnp.take(jnp.atleast_1d(v), year, mode="clip") for v in (p.v_eta, p.v_eps))
    by_age = age_profile(p.eps_age, p.ages)
    return v_eta[:, 1:] * age_profile(p.eta_age, p.ages), v_eps * jnp.append(by_age[0], by_age)


def _accumulate(decay: Scalar, start: Array, shocks: Array) -> Array:
    return jax.lax.scan(lambda x, shock: (decay * x + shock,) * 2, start, shocks.T)[1].T


def _level_and_slope(p: Parameters, first: Array, second: Array) -> tuple[Array, Array]:
    """alpha and beta, from two independent standard normals."""
    shared = p.cov_alpha_beta / _deviation(p.v_alpha)
    return _deviation(p.v_alpha) * first, shared * first + _deviation(p.v_beta - shared**2) * second


def _deviation(variance: ArrayLike) -> Array:
    return jnp.sqrt(jnp.maximum(variance, _LEAST_VARIANCE))


def _is_zero(value: Scalar) -> bool:
    return not isinstance(value, jax.core.Tracer) and bool(value == 0)
