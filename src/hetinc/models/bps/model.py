"""The responses of a couple's consumption and earnings to wage shocks, and the covariances that they imply.

Earner 1 always works, and is the husband in the paper. Earner 2 is the spouse. Each one's log wage is a
random walk with shocks v, plus a transitory shock u. To first order, the growth x of consumption, both
earnings and both wages between two waves is::

    x[t] = K_u (u[t] - u[before]) + K_v (the sum of v since the wave before) + m[t] - m[before]

where m is measurement error. With U, V and M for the covariances of u, of that sum, and of m::

    E[x[t] x[t]']      = K_u (U[t] + U[before]) K_u' + K_v V K_v' + M[t] + M[before]
    E[x[t] x[before]'] = -K_u U[before] K_u' - M[before]

`solve` gives K_u and K_v, which differ between couples with their `State`. A `Layout` describes the rows of a
panel, and `moments` averages the covariances over them.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, ScalarLike

from hetinc.models.synthetic import sd_from_variance

ByAge = Float[ArrayLike, " groups"] | Float[ArrayLike, ""]  # a value for each age group, or one for all
ByGroup = Float[np.ndarray, "2 groups *rows"]  # for each earner, age group and row
ByRow = Float[ArrayLike, "*#rows"]

VARIABLES = ("c", "y1", "y2", "w1", "w2")  # log consumption, and each one's log earnings and log wage
C, Y1, Y2, W1, W2 = range(len(VARIABLES))
_TAX, _UTILITY = 2, 3  # of the four routes in `_Solution`
# The six covariances of wage shocks: for each kind, earner 1's variance, earner 2's, and their covariance.
TRANSITORY = ("v_tran_1", "v_tran_2", "cov_tran")
PERMANENT = ("v_perm_1", "v_perm_2", "cov_perm")
WHOSE_AGE = (0, 1, 0)  # the earner by whose age each of the three varies


class Product(NamedTuple):
    """The growth of variable `first`, times that of `second`: in the wave before if `lagged`."""

    first: int
    second: int
    lagged: bool


_MIXED = [(C, Y1), (C, Y2), *((choice, wage) for choice in (C, Y1, Y2) for wage in (W1, W2))]
_SQUARES = [(C, C), (Y1, Y1), (Y2, Y2)]
# The 31 moments: all that are not of wages alone, but for the two lagged covariances of the two earnings.
PRODUCTS = (
    *(Product(a, b, False) for a, b in [*_SQUARES, (Y1, Y2), *_MIXED]),
    *(Product(a, b, True) for a, b in [*_SQUARES, *_MIXED]),
    *(Product(b, a, True) for a, b in _MIXED),
)
_IN_ONE_WAVE = sum(not product.lagged for product in PRODUCTS)  # these come first
# How often the variance of consumption's measurement error enters each product.
_CONSUMPTION_ERROR = np.array([(a == b == C) * (-1.0 if lagged else 2.0) for a, b, lagged in PRODUCTS])


class Parameters(eqx.Module):
    """The preferences and wage risk of couples in the model of Blundell, Pistaferri and Saporta-Eksten.

    The six `eta` are Frisch elasticities: responses that hold the marginal utility of wealth fixed. The
    variances of shocks are annual. Each may be one number, or an array with an entry for each age group.

    The defaults are column (1) of the paper's Table 4, with wage shocks that are pooled over ages.

    Attributes:
        eta_c_p: minus the elasticity of consumption in its own price, which is the elasticity of
            intertemporal substitution if preferences are separable.
        eta_h1_w1, eta_h2_w2: the elasticity of each earner's hours in his or her own wage.
        eta_c_w1, eta_c_w2: the elasticity of consumption in each wage. It is negative if consumption and
            leisure are complements.
        eta_h1_w2: the elasticity of earner 1's hours in the spouse's wage. It is positive if they like to
            take their leisure together.
        beta: outside insurance: the share of a permanent shock that sources beyond the couple's own work,
            taxes and saving absorb.
        v_mu_c: the variance of measurement error in log consumption.
        v_perm_1, v_perm_2, cov_perm: the variances of the permanent wage shocks, and their covariance.
        v_tran_1, v_tran_2, cov_tran: the same for the transitory shocks.
        age_groups: the first age of each group but the youngest. A covariance follows earner 1's age.
        error_shares: the shares of the variances of log earnings, hours and wages that are assumed to be
            measurement error.
        error_scale: a factor on all three shares.
        log_variances: those variances of logs, as a fit measures them: by earner, for earnings, hours and
            the wage, and by age group. `simulate_panel` uses those of its own sample.
        consumption_ratio: typical consumption over earner 1's typical earnings, times one over the share of a
            further dollar that taxes leave. A fit takes geometric means, or with a preset arithmetic ones.
        earnings_ratio: earner 1's typical earnings over those of the spouses who work.

    Example:
        >>> hetinc.bps.Parameters(eta_h2_w2=0.5).eta_h2_w2
        0.5
    """

    eta_c_p: ScalarLike = 0.417
    eta_h1_w1: ScalarLike = 0.681
    eta_h2_w2: ScalarLike = 0.958
    eta_c_w1: ScalarLike = -0.162
    eta_c_w2: ScalarLike = -0.050
    eta_h1_w2: ScalarLike = 0.159
    beta: ScalarLike = 0.0
    v_mu_c: ScalarLike = 0.0332
    v_perm_1: ByAge = 0.0303
    v_perm_2: ByAge = 0.0382
    cov_perm: ByAge = 0.0027
    v_tran_1: ByAge = 0.0275
    v_tran_2: ByAge = 0.0125
    cov_tran: ByAge = 0.0058
    age_groups: Float[ArrayLike, " groups-1"] = eqx.field(default_factory=lambda: np.zeros(0))
    error_shares: Float[ArrayLike, " 3"] = eqx.field(default_factory=lambda: np.array([0.04, 0.23, 0.13]))
    error_scale: ScalarLike = 1.0
    log_variances: Float[ArrayLike, "2 3 #groups"] = eqx.field(
        default_factory=lambda: np.array([[[0.58], [0.12], [0.49]], [[0.79], [0.35], [0.40]]])
    )
    consumption_ratio: ScalarLike = 0.7744
    earnings_ratio: ScalarLike = 2.039


class State(NamedTuple):
    """What makes one couple's responses differ from another's. The defaults are typical of the PSID.

    Human wealth is the present value of expected earnings after tax. Each field is a number or an array.

    Attributes:
        pi: assets over the sum of assets and human wealth.
        s: earner 1's share of human wealth.
        q: earner 1's share of the couple's earnings in the wave before.
        mu: the progressivity of taxes, which leave `chi * Y ** (1 - mu)` of the couple's earnings Y.

    Example:
        >>> hetinc.bps.State(pi=0.5).s
        0.71
    """

    pi: ByRow = 0.15
    s: ByRow = 0.71
    q: ByRow = 0.71
    mu: ByRow = 0.1


class Responses(NamedTuple):
    """K_u and K_v: the response of each of `VARIABLES` to a shock to each earner's wage."""

    transitory: Float[Array, "5 2 *rows"]
    permanent: Float[Array, "5 2 *rows"]


class Exposure(NamedTuple):
    """For each earner and each row, the weight of each age group's variance in an expected product.

    Attributes:
        now: 1 on the earner's group in this wave.
        permanent: the years that he or she has spent in each group since the wave before.
        transitory: for a product in one wave, 1 on the group now plus 1 on that in the wave before. Then, for
            a lagged product, -1 on the latter.
        errors: the same two for measurement error, which the paper takes at the group now in both waves.
    """

    now: ByGroup
    permanent: ByGroup
    transitory: tuple[ByGroup, ByGroup]
    errors: tuple[ByGroup, ByGroup]

    @classmethod
    def of(cls, ages: Float[np.ndarray, "2 *rows"], span: np.ndarray | int, age_groups: Any) -> "Exposure":
        """The exposure of couples of these `ages`, whose last wave was `span` years ago."""
        shape = (-1, *[1] * (ages.ndim - 1))
        groups = np.arange(np.size(age_groups) + 1).reshape(shape)

        def in_group(years_ago: np.ndarray | int) -> np.ndarray:
            group = ((ages - years_ago)[:, None] >= age_groups.reshape(shape)).sum(axis=1, keepdims=True)
            return 1.0 * (group == groups)

        now, before = in_group(0), in_group(span)
        years = sum((in_group(year) * (year < span) for year in range(1, np.max(span))), start=now)
        return cls(now, years, (now + before, -before), (now + before, -before))


def by_wave(weights: Float[np.ndarray, "31 rows"]) -> tuple[np.ndarray, np.ndarray]:
    """Split weights on the `PRODUCTS` into the two arrays of a `Layout`, which multiply without a copy."""
    return weights[:_IN_ONE_WAVE].T.copy(), weights[_IN_ONE_WAVE:].T.copy()


class Layout(eqx.Module):
    """The rows of a panel as the model sees them. A row is one couple's growth between two waves.

    Attributes:
        state: each row's `State`.
        exposure: the age groups whose variances enter each row.
        weights: each row's weight in each moment of one wave, and in each lagged one. A moment's add to one.
        average: each row's weight in a mean response. They add up to one.
        groups: the names of the age groups.

    Example:
        >>> hetinc.bps.Layout.of_one_couple(hetinc.bps.Parameters(), spacing=1).weights[0].shape
        (1, 12)
    """

    state: State
    exposure: Exposure
    weights: tuple[Float[np.ndarray, "rows 12"], Float[np.ndarray, "rows 19"]]
    average: Float[np.ndarray, " rows"]
    groups: tuple[str, ...] = eqx.field(static=True, default=())

    @classmethod
    def of_one_couple(
        cls, parameters: Parameters, state: State | None = None, *, age: int = 45, spacing: int = 2
    ) -> "Layout":
        """The layout of one couple in this `state`, both of one `age`, in waves `spacing` years apart."""
        exposure = Exposure.of(np.full((2, 1), age), spacing, parameters.age_groups)
        by_row = State(*(jnp.reshape(value, 1) for value in state or State()))
        return cls(by_row, exposure, by_wave(np.ones((len(PRODUCTS), 1))), np.ones(1))


def solve(parameters: Parameters, state: State | None = None) -> Responses:
    """Compute the responses of consumption, earnings and wages to a transitory and a permanent wage shock.

    A transitory shock leaves the marginal utility of wealth alone, so its effects are the Frisch elasticities
    in the marginal wage after tax. A permanent one also moves that marginal utility, until the lifetime
    budget holds again.

    Args:
        parameters: the model's parameters.
        state: the couples' state. The default is one typical couple.

    Returns:
        The arrays `transitory` and `permanent`. Their first axis runs over consumption, both earnings and
        both wages, their second over the earner whose wage is hit, and any others over the couples.

    Example:
        >>> responses = hetinc.bps.solve(hetinc.bps.Parameters())
        >>> responses.permanent[0].round(2).tolist()  # the pass-through to consumption
        [0.33, 0.19]
    """
    elasticities, tax_u, tax_v, utility_v = _solution(parameters, state or State())
    in_wages = elasticities[:, :2].reshape(len(VARIABLES), 2, *[1] * (tax_u.ndim - 1))
    in_tax = elasticities[:, _TAX].reshape(-1, *[1] * tax_u.ndim)
    in_utility = elasticities[:, _UTILITY].reshape(in_tax.shape)
    return Responses(in_wages + in_tax * tax_u, in_wages + in_tax * tax_v + in_utility * utility_v)


def implied_elasticities(p: Parameters) -> dict[str, Any]:
    """The three Frisch elasticities that follow from the others, because the Slutsky matrix is symmetric."""
    return {
        "eta_h1_p": -1 * p.eta_c_w1 * p.consumption_ratio,
        "eta_h2_p": -1 * p.eta_c_w2 * p.consumption_ratio * p.earnings_ratio,
        "eta_h2_w1": p.eta_h1_w2 * p.earnings_ratio,
    }


class _Solution(NamedTuple):
    """K_u and K_v, in parts: elasticities that all couples share, and what is a couple's own.

    A shock reaches the choices by four *routes*: each of the two wages, the log of the share of a further
    dollar that taxes leave, and the log of the marginal utility of wealth.

    Attributes:
        elasticities: those of each of `VARIABLES` in the four routes.
        tax_u, tax_v: how far a transitory and a permanent shock to each wage move the third.
        utility_v: how far a permanent one moves the fourth.
    """

    elasticities: Float[Array, "5 4"]
    tax_u: Float[Array, "2 *rows"]
    tax_v: Float[Array, "2 *rows"]
    utility_v: Float[Array, "2 *rows"]


def _solution(p: Parameters, state: State) -> _Solution:
    """Solve the first-order conditions and the lifetime budget, to first order."""
    pi, s, q, mu = jnp.broadcast_arrays(*state)
    implied = implied_elasticities(p)

    # The Frisch elasticities of consumption and of each earner's hours.
    in_wages = jnp.array(
        [[p.eta_c_w1, p.eta_c_w2], [p.eta_h1_w1, p.eta_h1_w2], [implied["eta_h2_w1"], p.eta_h2_w2]]
    )
    in_price = jnp.array([-1 * p.eta_c_p, implied["eta_h1_p"], implied["eta_h2_p"]])
    in_tax = in_wages.sum(axis=1)  # a tax acts on both wages
    in_utility = in_price + in_tax
    # Earnings are the wage times hours, so each earner's own wage adds one.
    of_choices = jnp.c_[in_wages + np.eye(3, 2, -1), in_tax, in_utility]
    of_c, of_y1, of_y2 = of_choices.reshape(3, 4, *[1] * pi.ndim)

    # A rise in the couple's earnings lowers the share of a further dollar that it keeps, and so its hours.
    of_earnings = q * of_y1 + (1 - q) * of_y2
    feedback = -mu / (1 + mu * of_earnings[_TAX])
    tax_u = feedback * of_earnings[:2]
    tax_of_utility = feedback * of_earnings[_UTILITY]

    # Each route opens a surplus in the lifetime budget. Marginal utility moves so that they sum to zero.
    exposed = (1 - mu) * (1 - pi) * (1 - p.beta)
    surplus = exposed * (s * of_y1 + (1 - s) * of_y2) - of_c
    utility_v = -(surplus[:2] + surplus[_TAX] * tax_u) / (surplus[_UTILITY] + surplus[_TAX] * tax_of_utility)
    tax_v = tax_u + tax_of_utility * utility_v
    return _Solution(jnp.r_[of_choices, np.eye(2, 4)], tax_u, tax_v, utility_v)


def error_covariances(p: Parameters, products: Sequence[Product]) -> Float[Any, "products 2 groups"]:
    """The covariance M of the measurement errors in each product's earnings or wages, by earner and age.

    The wage is earnings over hours, so its error has the covariance (V_y + V_w - V_h) / 2 with that of the
    same person's earnings. Errors are otherwise uncorrelated. NumPy parameters give a NumPy array.
    """
    on_variances = np.zeros((len(products), 2, 3, 1))  # of the errors in earnings, hours and the wage
    for earner, (y, w) in enumerate([(Y1, W1), (Y2, W2)]):
        loadings = {(y, y): (1, 0, 0), (w, w): (0, 0, 1), (y, w): (0.5, -0.5, 0.5), (w, y): (0.5, -0.5, 0.5)}
        on_variances[:, earner, :, 0] = [loadings.get(product[:2], (0, 0, 0)) for product in products]
    shares: Any = p.error_scale * p.error_shares
    variances = p.log_variances * shares[:, None]
    return (on_variances * variances).sum(axis=2)


def _shocks(p: Parameters, names: tuple[str, ...], weights: ByGroup) -> Float[Array, "2 2 *rows"]:
    """The covariance matrix of the wage shocks in the fields `names`, for rows with this exposure."""
    each_group = np.ones(weights.shape[1])
    by_group = jnp.array([getattr(p, name) * each_group for name in names])
    # Where each field stands in the matrix, and by whose age it varies.
    places = np.zeros((3, 2, 2, 2))
    for field, (a, b) in enumerate([(0, 0), (1, 1), (0, 1)]):
        places[field, [a, b], [b, a], WHOSE_AGE[field]] = 1
    return jnp.tensordot(jnp.tensordot(places, by_group, (0, 0)), weights, 2)


def _linear_terms(p: Parameters, layout: Layout, lagged: bool) -> Iterator[tuple[Array, Any]]:
    """The expected products in one wave, or the `lagged` ones, as a sum of terms `coefficients @ values`.

    The coefficients have a row for each product, and the values a column for each row of the layout. A mean
    over those rows thus needs only the values' means, which is far quicker than forming every row's products.
    """
    elasticities, tax_u, tax_v, utility_v = _solution(p, layout.state)
    exposure = layout.exposure
    products = [product for product in PRODUCTS if product.lagged == lagged]
    first, second, _ = np.transpose(products)
    one_way = elasticities[first, :, None] * elasticities[second, None, :]
    both_ways = one_way + one_way.swapaxes(1, 2)

    def covariance_with_shocks(shocks: Array, route: Array) -> Array:
        return shocks[0] * route[0] + shocks[1] * route[1]

    def covariance(route: Array, other_with_shocks: Array) -> Array:
        return (route[0] * other_with_shocks[0] + route[1] * other_with_shocks[1])[None]

    # The values are each row's covariances between the routes. The first two routes are the shocks.
    u = _shocks(p, TRANSITORY, exposure.transitory[lagged])
    shocks = u
    tax_with_shocks = covariance_with_shocks(u, tax_u)
    tax_variance = covariance(tax_u, tax_with_shocks)
    if not lagged:
        v = _shocks(p, PERMANENT, exposure.permanent)
        tax_with_v = covariance_with_shocks(v, tax_v)
        utility_with_v = covariance_with_shocks(v, utility_v)
        shocks += v
        tax_with_shocks += tax_with_v
        tax_variance += covariance(tax_v, tax_with_v)
        yield both_ways[:, _UTILITY, :2], utility_with_v
        yield both_ways[:, _UTILITY, _TAX, None], covariance(tax_v, utility_with_v)
        yield one_way[:, _UTILITY, _UTILITY, None], covariance(utility_v, utility_with_v)
    yield one_way[:, :2, :2].reshape(-1, 4), shocks.reshape(4, -1)
    yield both_ways[:, _TAX, :2], tax_with_shocks
    yield one_way[:, _TAX, _TAX, None], tax_variance

    errors = exposure.errors[lagged]
    by_group = error_covariances(p, products) * np.ones(errors.shape[1])
    yield by_group.reshape(len(products), -1), errors.reshape(-1, errors.shape[-1])


def expected_products(p: Parameters, layout: Layout) -> Float[Array, "31 rows"]:
    """The expectation of each of the `PRODUCTS` in each row, by the formulas at the top of this module."""
    blocks = [sum(c @ values for c, values in _linear_terms(p, layout, lagged)) for lagged in (False, True)]
    return jnp.concatenate(blocks) + (_CONSUMPTION_ERROR * p.v_mu_c)[:, None]


def moments(parameters: Parameters, layout: Layout | None = None) -> Float[Array, " 31"]:
    """Compute the 31 variances and covariances of growth that a fit matches.

    Args:
        parameters: the model's parameters.
        layout: the rows to average over, such as `problem.inputs`. The default is one typical couple aged
            45, in a biennial survey.

    Returns:
        The moments, in the order of `result.moments`. The first is the variance of consumption growth.

    Example:
        >>> round(float(hetinc.bps.moments(hetinc.bps.Parameters())[0]), 3)
        0.077
    """
    layout = layout or Layout.of_one_couple(parameters)
    blocks = []
    for lagged, weights in enumerate(layout.weights):
        terms = _linear_terms(parameters, layout, bool(lagged))
        blocks.append(sum(jnp.sum(c.T * (values @ weights), axis=0) for c, values in terms))
    return jnp.concatenate(blocks) + _CONSUMPTION_ERROR * parameters.v_mu_c


def simulate(
    parameters: Parameters, key: PRNGKeyArray, state: State, exposure: Exposure
) -> Float[Array, "5 households waves"]:
    """Simulate true log consumption, earnings and wages, as deviations from each couple's predictable path.

    Shocks are normal, and there is no measurement error. `simulate_panel` adds that, and makes a `Panel`.

    Args:
        parameters: the model's parameters.
        key: for the random draws.
        state: each couple's state in each wave, in arrays that broadcast to (households, waves).
        exposure: their age groups, from `Exposure.of` with ages of shape (2, households, waves).

    Returns:
        The logs of consumption, both earnings and both wages.

    Example:
        >>> import jax
        >>> from hetinc.models.bps.model import Exposure
        >>> exposure = Exposure.of(np.full((2, 100, 4), 40), 2, np.zeros(0))
        >>> bps = hetinc.bps
        >>> bps.simulate(bps.Parameters(), jax.random.key(0), bps.State(), exposure).shape
        (5, 100, 4)
    """
    shape = exposure.now.shape[2:]
    responses = solve(parameters, State(*(jnp.broadcast_to(value, shape) for value in state)))

    def correlated(draws: Array, shocks: Array) -> Array:
        (own_1, shared), (_, own_2) = shocks
        slope = shared / jnp.where(own_1 > 0, own_1, 1.0)  # of earner 2's shock on earner 1's
        first = sd_from_variance(own_1) * draws[0]
        return jnp.stack([first, slope * first + sd_from_variance(own_2 - slope * shared) * draws[1]])

    draws = jax.random.normal(key, (2, 2, *shape))
    u = correlated(draws[0], _shocks(parameters, TRANSITORY, exposure.now))
    v = correlated(draws[1], _shocks(parameters, PERMANENT, exposure.permanent))
    growth = responses.transitory * jnp.diff(u, prepend=0.0) + responses.permanent * v
    return jnp.cumsum(growth.sum(axis=1), axis=-1)
