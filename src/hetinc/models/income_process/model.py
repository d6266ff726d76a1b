"""The income process itself: its parameters, its autocovariances, its simulation and its Markov chains.

Nothing here sees data. `data.py` measures the same autocovariances in a panel, and `problem.py` joins the
two. Residual log income in year t = 1, 2, ... of a working life is::

    y[t] = alpha + beta * t + z[t] + eps[t] + theta * eps[t - 1] + u[t]
    z[t] = rho * z[t - 1] + eta[t]

`Parameters` defines the symbols. Arrays count ages from zero, so position 0 is t = 1. A cohort is the
households that start work in one calendar year. Cohorts differ only if variances change by year.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from hetinc.lifecycle import draw_shocks
from hetinc.models.synthetic import sd_from_variance
from hetinc.numerics import MarkovChain, Quadrature, gauss_hermite, product_rule, rouwenhorst

Scalar = float | Array
DEGREES = ("linear", "quadratic", "cubic", "quartic")  # the terms of a polynomial in age
_LEAST_VARIANCE = 1e-12  # a floor under square roots, whose derivative is infinite at zero


class Parameters(eqx.Module):
    """The parameters of a process for residual log income, in annual units.

    In year t = 1, 2, ... of a working life, residual log income is::

        y[t] = alpha + beta * t + z[t] + eps[t] + theta * eps[t - 1] + u[t]
        z[t] = rho * z[t - 1] + eta[t]

    A household draws its fixed effect alpha and its growth rate beta once. The persistent component z has
    shocks eta, and eps is the transitory shock. The optional u is a second transitory component, a stationary
    AR(1), which Crawley, Holm and Tretvoll (2022) call "passing". All have mean zero, and the only
    correlation among alpha, beta, z[0], u and the shocks is that between alpha and beta.

    The defaults are the estimates for wages in the first column of Table 4 of Kaplan (2012), without his age
    effects. They have no beta, theta or u.

    Attributes:
        rho: the autocorrelation coefficient of the persistent component z. At 1, z is a random walk.
        theta: the moving-average coefficient, which is the share of a transitory shock left a year later.
        v_alpha: the variance of the fixed effect alpha.
        v_beta: the variance of the household's own growth rate beta.
        cov_alpha_beta: the covariance of alpha and beta.
        v_z0: the variance of z[0], the persistent component before the first shock.
        v_eta: the variance of persistent shocks, averaged over ages; one number, or one a calendar year.
        v_eps: the variance of transitory shocks, averaged over ages; one number, or one a calendar year.
        eta_age: the coefficients of the log of var(eta) on Legendre polynomials in age of degree 1 to 4.
        eps_age: the coefficients of the log of var(eps) on the same polynomials.
        ages: the number of years in a working life.
        v_passing: the variance of the AR(1) transitory component u itself, or None if there is no u.
        rho_passing: the autocorrelation coefficient of u.
        first_age: the age, or the experience, at t = 1. It only labels the ages of a Markov chain.

    Example:
        >>> random_walk = hetinc.income_process.Parameters(rho=1.0, v_eta=0.02)
        >>> random_walk.v_eps
        0.081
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
    """How to build the model's counterpart of each data moment from covariances of income in levels.

    A data moment pools several cohorts and ages, and a covariance of growth is a signed sum of four
    covariances of levels. So each moment is a weighted sum of terms. Term i adds to moment `moment[i]`::

        share[i] * cov(y[first[i]], y[second[i]]),    for the cohort that enters in year entry[cohort[i]]

    Attributes:
        entry: each cohort's first year of work, as a position in the calendar of `v_eta` and `v_eps`. It is
            negative for a cohort that starts before that calendar does.
        cohort: each term's cohort, as a position in `entry`.
        first, second: each term's younger and older age, counted from zero.
        moment: the position of the moment to which each term belongs.
        share: each term's weight in that moment. It can be negative in a moment of growth.
        size: zeros, one for each moment. It gives their number as a shape, which `jax.jit` needs.
    """

    entry: Int[ArrayLike, " cohorts"]
    cohort: Int[ArrayLike, " terms"]
    first: Int[ArrayLike, " terms"]
    second: Int[ArrayLike, " terms"]
    moment: Int[ArrayLike, " terms"]
    share: Float[ArrayLike, " terms"]
    size: Float[ArrayLike, " moments"]


class Chains(NamedTuple):
    """The income process on finite grids, as three independent components.

    At age t, counted from zero, a household of fixed type i, in persistent state j and transitory state k,
    has residual log income::

        y = fixed.nodes[t, i] + persistent.states[t, j] + transitory.states[t, k]

    Each Markov chain has `states` of shape (ages, states), the probabilities `initial` of the states at the
    first age, and `transitions` of shape (ages - 1, states, states). `transitions[t, j, m]` is the
    probability of going from state j at age t to state m at age t + 1.

    Attributes:
        fixed: the types, which are drawn once. `nodes` holds alpha + beta * (t + 1), with shape
            (ages, types), and `weights` holds the probability of each type.
        persistent: the Markov chain of the persistent component z.
        transitory: the Markov chain of the sum of all transitory terms.
    """

    fixed: Quadrature
    persistent: MarkovChain
    transitory: MarkovChain


class CovarianceParts(NamedTuple):
    """A covariance of income between two ages, split among the independent components of income.

    Attributes:
        fixed: the part due to alpha + beta * t.
        persistent: the part due to z.
        transitory: the part due to eps, its moving average, and u.
    """

    fixed: Array
    persistent: Array
    transitory: Array

    def total(self) -> Array:
        """The covariance of income itself, which is the sum of the parts."""
        return self.fixed + self.persistent + self.transitory


class _ShockVariances(NamedTuple):
    """The variances of each cohort's shocks: of eta from t = 1, and of eps from t = 0.

    eps starts a year early because income at t = 1 includes theta * eps[0].
    """

    eta: Float[Array, "cohorts ages"]
    eps: Float[Array, "cohorts ages+1"]


@partial(jax.jit, static_argnums=1)
def age_profile(coefficients: ArrayLike, ages: int) -> Float[Array, " ages"]:
    """The factor by which a shock's variance at each age differs from its average over ages.

    With working life rescaled to x in [-1, 1], and P_k the Legendre polynomial of degree k::

        factor(x) = constant * exp(c_1 P_1(x) + ... + c_4 P_4(x))

    The factor is positive, and the constant makes its mean over ages one.

    Args:
        coefficients: c_1 to c_4, which are `Parameters.eta_age` or `Parameters.eps_age`.
        ages: the number of years in a working life.
    """
    rescaled_age = np.linspace(-1, 1, ages)
    polynomials = np.polynomial.legendre.legvander(rescaled_age, len(DEGREES))[:, 1:]
    return ages * jax.nn.softmax(polynomials @ jnp.asarray(coefficients))


def moments(parameters: Parameters, layout: Layout | None = None) -> Float[Array, "..."]:
    """Compute the autocovariances of residual log income that the process implies, in closed form.

    For ages t <= s, counted from 1, and with the symbols of `Parameters`::

        cov(y[t], y[s]) = v_alpha + (t + s) * cov_alpha_beta + t * s * v_beta
                          + rho^(s - t) * var(z[t])
                          + 1{s = t} * (var(eps[t]) + theta^2 * var(eps[t - 1]))
                          + 1{s = t + 1} * theta * var(eps[t])
                          + rho_passing^(s - t) * v_passing

        var(z[t]) = rho^2 * var(z[t - 1]) + var(eta[t]),    var(z[0]) = v_z0

    With the default parameters, these are the formulas in Appendix E.1 of Kaplan (2012). The function can be
    differentiated and compiled with JAX.

    Args:
        parameters: the process.
        layout: which weighted sums of these covariances to return. `problem` builds the one that matches
            the data moments, so it is seldom given by hand.

    Returns:
        Without a layout, the matrix of cov(y[t], y[s]), of shape (ages, ages). If variances change by year,
        it is that of the cohort that starts work in their first year. With a layout, a vector with one entry
        for each of its moments.

    Example:
        >>> random_walk = hetinc.income_process.Parameters(rho=1.0, v_alpha=0.1, v_eta=0.02, v_eps=0.05)
        >>> covariance = hetinc.income_process.moments(random_walk)
        >>> print(f"{covariance[0, 0]:.2f} {covariance[0, 1]:.2f} {covariance[1, 1]:.2f}")
        0.17 0.12 0.19
    """
    if layout is None:
        age = np.arange(parameters.ages)
        younger = np.minimum.outer(age, age)
        older = np.maximum.outer(age, age)
        return covariance_parts(parameters, jnp.atleast_1d(0), 0, younger, older).total()
    terms = covariance_parts(parameters, layout.entry, layout.cohort, layout.first, layout.second).total()
    return jnp.zeros_like(layout.size).at[layout.moment].add(layout.share * terms)


def solve(parameters: Parameters, *, fixed: int = 5, persistent: int = 11, transitory: int = 5) -> Chains:
    """Discretise the process into Markov chains, for use in a life-cycle model.

    The fixed effect, the growth rate and the transitory shock are put on Gauss-Hermite nodes. The AR(1)
    components use Rouwenhorst's method, with states whose spread follows the standard deviation at each age.
    The chains then have the autocovariances of the process at every pair of ages. Variances that change by
    calendar year are first averaged over years.

    Args:
        parameters: the process.
        fixed: the number of nodes for the fixed effect. If `v_beta` is not zero, the growth rate gets as
            many, so the number of types is its square.
        persistent: the number of states of the persistent component.
        transitory: the number of nodes for the transitory shock. If `theta` is not zero, the state also holds
            last year's shock, so the number of states is its square. An AR(1) transitory component
            (`v_passing`) multiplies the number of states by `transitory` once more.

    Returns:
        The fixed types and the two Markov chains. If `v_beta` or `theta` is traced, as under `jax.jit`, its
        value is unknown when shapes are chosen, so it counts as not zero.

    Example:
        >>> chains = hetinc.income_process.solve(hetinc.income_process.Parameters(), persistent=7)
        >>> chains.persistent.states.shape, chains.persistent.transitions.shape
        ((36, 7), (35, 7, 7))
    """
    return Chains(
        fixed=_fixed_types(parameters, fixed),
        persistent=_persistent_chain(parameters, persistent),
        transitory=_transitory_chain(parameters, transitory),
    )


def simulate(
    parameters: Parameters, key: PRNGKeyArray, entry: Int[ArrayLike, " households"]
) -> Float[Array, "households ages"]:
    """Simulate residual log income over whole working lives, with normal shocks.

    The function can be differentiated and compiled with JAX. For a survey that `fit` can read, use
    `simulate_panel`.

    Args:
        parameters: the process.
        key: a JAX random key. One key gives the same standard normal draws at any parameter values.
        entry: each household's first year of work, as a position in the calendar of `v_eta` and `v_eps`.
            Years outside that calendar have the variances of its nearest end. If variances do not change by
            year, only the length of `entry` matters.

    Returns:
        Residual log income, of shape (households, ages).

    Example:
        >>> import jax
        >>> import numpy as np
        >>> process = hetinc.income_process.Parameters()
        >>> hetinc.income_process.simulate(process, jax.random.key(0), np.zeros(100, int)).shape
        (100, 36)
    """
    p = parameters
    # The three draws that are made once are for alpha, beta and z[0].
    shapes = {"fixed": (3,), "eta": (p.ages,), "eps": (p.ages + 1,)}
    draws = draw_shocks(key, np.shape(entry)[0], normal=shapes)
    variances = _shock_variances(p, entry)

    alpha, beta = _alpha_and_beta(p, draws["fixed"][:, 0], draws["fixed"][:, 1])
    trend = jnp.outer(beta, jnp.arange(1, p.ages + 1))
    z0 = sd_from_variance(p.v_z0) * draws["fixed"][:, 2]
    eta = sd_from_variance(variances.eta) * draws["eta"]
    z = _ar1_paths(p.rho, z0, eta)
    eps = sd_from_variance(variances.eps) * draws["eps"]
    income = alpha[:, None] + trend + z + eps[:, 1:] + p.theta * eps[:, :-1]
    if p.v_passing is None:
        return income

    # u starts from its stationary distribution, and its shocks are scaled to keep that variance.
    stationary_draws = sd_from_variance(p.v_passing) * jax.random.normal(
        jax.random.fold_in(key, 1), eps.shape
    )
    u0 = stationary_draws[:, 0]
    u_shocks = sd_from_variance(1 - p.rho_passing**2) * stationary_draws[:, 1:]
    return income + _ar1_paths(p.rho_passing, u0, u_shocks)


def covariance_parts(
    p: Parameters, entry: ArrayLike, cohort: ArrayLike, first: ArrayLike, second: ArrayLike
) -> CovarianceParts:
    """The covariance of income between pairs of ages, split by component.

    For ages t <= s, counted from 1::

        fixed      = v_alpha + (t + s) * cov_alpha_beta + t * s * v_beta
        persistent = rho^(s - t) * var(z[t])
        transitory = 1{s = t} * (var(eps[t]) + theta^2 * var(eps[t - 1]))
                     + 1{s = t + 1} * theta * var(eps[t]) + rho_passing^(s - t) * v_passing

    Args:
        p: the process.
        entry: each cohort's first year of work, as a position in the calendar of `v_eta` and `v_eps`.
        cohort: each pair's cohort, as a position in `entry`. It broadcasts with `first` and `second`.
        first, second: each pair's younger and older age, counted from zero, so t - 1 and s - 1.
    """
    variances = _shock_variances(p, entry)
    # var(z[t]) = rho^2 * var(z[t - 1]) + var(eta[t]) is itself a first-order recursion.
    v_z0 = jnp.full(len(variances.eta), p.v_z0, float)
    v_z = _ar1_paths(p.rho**2, v_z0, variances.eta)

    t = jnp.add(first, 1)
    s = jnp.add(second, 1)
    lag = s - t
    fixed = p.v_alpha + (t + s) * p.cov_alpha_beta + t * s * p.v_beta
    persistent = _powers(p.rho, p.ages)[lag] * v_z[cohort, first]

    v_eps_now = variances.eps[cohort, t]
    v_eps_before = variances.eps[cohort, first]
    transitory = (lag == 0) * (v_eps_now + p.theta**2 * v_eps_before) + (lag == 1) * p.theta * v_eps_now
    if p.v_passing is not None:
        transitory += p.v_passing * _powers(p.rho_passing, p.ages)[lag]
    return CovarianceParts(fixed, persistent, transitory)


def ma_derivative(
    p: Parameters, entry: ArrayLike, cohort: ArrayLike, first: ArrayLike, second: ArrayLike, lag: int
) -> Array:
    """The derivative of cov(y[t], y[s]) in b, at b = 0, if income had the further term b * eps[t - lag].

    The likelihood's score test for an omitted moving-average term needs it. For t <= s it is::

        1{s - t = lag} * var(eps[t]) + 1{s - t = lag - 1} * theta * var(eps[t - 1])

    Args:
        p: the process.
        entry: each cohort's first year of work, as a position in the calendar of `v_eta` and `v_eps`.
        cohort: each pair's cohort, as a position in `entry`.
        first, second: each pair's younger and older age, counted from zero, so t - 1 and s - 1.
        lag: the lag of the further term. It must exceed the order of the process's own moving average.
    """
    v_eps = _shock_variances(p, entry).eps
    years_apart = jnp.subtract(second, first)
    through_current_shock = (years_apart == lag) * v_eps[cohort, jnp.add(first, 1)]
    through_previous_shock = (years_apart == lag - 1) * p.theta * v_eps[cohort, first]
    return through_current_shock + through_previous_shock


def _fixed_types(p: Parameters, nodes: int) -> Quadrature:
    """alpha + beta * t at each age for each type, and the types' probabilities, by Gauss-Hermite."""
    beta_nodes = 1 if _is_known_zero(p.v_beta) else nodes
    normals = product_rule(gauss_hermite(nodes), gauss_hermite(beta_nodes))
    alpha, beta = _alpha_and_beta(p, normals.nodes[0], normals.nodes[1])
    t = np.arange(1, p.ages + 1)
    return Quadrature(alpha + jnp.outer(t, beta), normals.weights)


def _persistent_chain(p: Parameters, states: int) -> MarkovChain:
    """Rouwenhorst's chain for z, which starts at z[1] = rho * z[0] + eta[1]."""
    sd_eta = _standard_deviation(jnp.mean(p.v_eta) * age_profile(p.eta_age, p.ages))
    sd_z1 = jnp.sqrt(p.rho**2 * p.v_z0 + sd_eta[0] ** 2)
    return rouwenhorst(states, p.rho, sd_eta[1:], initial_sigma=sd_z1)


def _transitory_chain(p: Parameters, nodes: int) -> MarkovChain:
    """The chain for eps[t] + theta * eps[t - 1], plus the AR(1) transitory component u if there is one."""
    moving_average = _moving_average_chain(p, nodes)
    if p.v_passing is None:
        return moving_average
    sd_u = _standard_deviation(p.v_passing)
    sd_shocks = jnp.full(p.ages - 1, sd_u * jnp.sqrt(1 - p.rho_passing**2))
    u = rouwenhorst(nodes, p.rho_passing, sd_shocks, initial_sigma=sd_u)
    return _chain_of_sum(moving_average, u)


def _moving_average_chain(p: Parameters, nodes: int) -> MarkovChain:
    """The chain for eps[t] + theta * eps[t - 1]. A state is a node for this year and one for last year."""
    sd_eps = _standard_deviation(jnp.mean(p.v_eps) * age_profile(p.eps_age, p.ages))
    sd_previous_eps = jnp.append(sd_eps[0], sd_eps[:-1])
    previous_nodes = 1 if _is_known_zero(p.theta) else nodes
    current = gauss_hermite(nodes)
    pairs = product_rule(current, gauss_hermite(previous_nodes))
    states = jnp.outer(sd_eps, pairs.nodes[0]) + p.theta * jnp.outer(sd_previous_eps, pairs.nodes[1])

    # State j can follow state i if j's previous shock is i's current one, or if no previous shock is kept.
    # The probability is then that of j's current shock.
    current_node, previous_node = np.indices((nodes, previous_nodes)).reshape(2, -1)
    can_follow = (current_node[:, None] == previous_node) | (previous_nodes == 1)
    transition = current.weights[current_node] * can_follow
    transitions = jnp.broadcast_to(transition, (p.ages - 1, *transition.shape))
    return MarkovChain(states, transitions, pairs.weights)


def _chain_of_sum(one: MarkovChain, other: MarkovChain) -> MarkovChain:
    """The chain of the sum of two independent chains. It has a state for each pair of their states."""
    states = (one.states[:, :, None] + other.states[:, None, :]).reshape(len(one.states), -1)
    transitions = jax.vmap(jnp.kron)(one.transitions, other.transitions)
    return MarkovChain(states, transitions, jnp.kron(one.initial, other.initial))


def _shock_variances(p: Parameters, entry: ArrayLike) -> _ShockVariances:
    """The variances of shocks for cohorts that enter in the years `entry`: year effect times age effect.

    Years outside the calendar have the variances of its nearest end. eps[0] has the age effect of eps[1].
    """
    year = jnp.asarray(entry)[:, None] + np.arange(-1, p.ages)  # the calendar year at t = 0, 1, ...
    v_eta_by_year = jnp.take(jnp.atleast_1d(p.v_eta), year, mode="clip")
    v_eps_by_year = jnp.take(jnp.atleast_1d(p.v_eps), year, mode="clip")
    eps_profile = age_profile(p.eps_age, p.ages)
    return _ShockVariances(
        eta=v_eta_by_year[:, 1:] * age_profile(p.eta_age, p.ages),
        eps=v_eps_by_year * jnp.append(eps_profile[0], eps_profile),
    )


def _ar1_paths(
    coefficient: Scalar, start: Float[Array, " paths"], shocks: Float[Array, "paths periods"]
) -> Float[Array, "paths periods"]:
    """x[1], x[2], ... of the recursion x[t] = coefficient * x[t - 1] + shocks[t], from x[0] = start."""

    def step(previous: Array, shock: Array) -> tuple[Array, Array]:
        current = coefficient * previous + shock
        return current, current

    _, paths = jax.lax.scan(step, start, shocks.T)
    return paths.T


def _powers(base: Scalar, size: int) -> Float[Array, " size"]:
    """1, base, base^2, ..., as the impulse response of an AR(1), whose derivatives are finite at any base."""
    impulse = jnp.eye(1, size)
    return _ar1_paths(base, jnp.zeros(1), impulse)[0]


def _alpha_and_beta(p: Parameters, first_normal: Array, second_normal: Array) -> tuple[Array, Array]:
    """alpha and beta from two independent standard normals, by the Cholesky factor of their covariance."""
    sd_alpha = _standard_deviation(p.v_alpha)
    beta_loading = p.cov_alpha_beta / sd_alpha
    sd_beta_given_alpha = _standard_deviation(p.v_beta - beta_loading**2)
    alpha = sd_alpha * first_normal
    beta = beta_loading * first_normal + sd_beta_given_alpha * second_normal
    return alpha, beta


def _standard_deviation(variance: ArrayLike) -> Array:
    """The square root of a variance, kept just above zero so that it can be differentiated and divided by."""
    return jnp.sqrt(jnp.maximum(variance, _LEAST_VARIANCE))


def _is_known_zero(value: Scalar) -> bool:
    """Whether a value is zero. One that JAX is tracing is unknown, so it does not count as zero."""
    return not isinstance(value, jax.core.Tracer) and bool(value == 0)
