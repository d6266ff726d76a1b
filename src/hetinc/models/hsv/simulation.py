"""Simulate people's wages, hours and consumption as arrays. `synthetic.py` turns those into panels.

The log wage is `alpha + kappa + theta`. `alpha` is an uninsurable random walk with the shocks `omega`, and
`kappa` an insurable one with the shocks `eta`. `theta` is an insurable transitory shock. `phi` and `zeta` are
the fixed and the transitory distaste for work. A name that starts with `v_` is a variance: `v_alpha0` and
`v_kappa0` are those at entry to work, and `v_mu_y`, `v_mu_h` and `v_mu_c` those of measurement error in
earnings, hours and consumption. `v_phi_alpha` is the covariance of `phi` with `alpha`. `in_year` looks up a
parameter that may vary by year.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from hetinc.models.hsv.equilibrium import Allocation, State, allocate, in_year, random_walk_variance
from hetinc.models.hsv.model import Parameters
from hetinc.models.synthetic import sd_from_variance

_FIXED_DRAWS = 2  # for phi, and for alpha at entry
_YEARLY_DRAWS = 7  # for omega, eta, theta, zeta, and the three measurement errors
_PEOPLE_PER_BATCH = 20_000  # limits the memory that the draws take


def simulate(
    parameters: Parameters, key: PRNGKeyArray, entry: Int[ArrayLike, " people"], years: int = 30
) -> Allocation:
    """Simulate the measured log wages, hours and consumption of people who enter work in given years.

    Each person draws normal tastes and wage shocks, gets the equilibrium allocation of `allocate`, and is
    observed with measurement error. No one dies or retires. This is a pure JAX function; for a `Panel` that
    is ready to fit, use `simulate_panel`.

    Args:
        parameters: the economy's preferences, taxes and variances of shocks.
        key: a JAX random key.
        entry: shape `(people,)`. Each person's year of entry to the labour market. Years count from 0, the
            first of the parameters' yearly arrays, so someone with -10 has already worked for ten years.
        years: the number of years to simulate, from year 0. It must be static under `jax.jit`.

    Returns:
        A named tuple of `log_wage`, `log_hours` and `log_consumption`. Each has the shape
        `(people, years)`, and is NaN before the person's entry.

    Example:
        >>> lives = hetinc.hsv.simulate(hetinc.hsv.Parameters(), jax.random.key(0), np.array([-10, 2]), 3)
        >>> np.isnan(lives.log_wage).tolist()
        [[False, False, False], [True, True, False]]
    """
    p = parameters
    year = jnp.arange(years)

    def simulate_person(person: tuple[PRNGKeyArray, Array]) -> Allocation:
        """One person's measured logs in every year, from their random key and year of entry."""
        key, entry = person
        age = year - entry
        first_year_seen = jnp.maximum(entry, 0)

        # Each name that starts with z_ is a standard normal draw.
        draws = jax.random.normal(key, (_YEARLY_DRAWS * years + _FIXED_DRAWS,))
        z_phi, z_alpha0 = draws[:_FIXED_DRAWS]
        yearly_draws = draws[_FIXED_DRAWS:].reshape(_YEARLY_DRAWS, years)
        z_omega, z_eta, z_theta, z_zeta, z_mu_y, z_mu_h, z_mu_c = yearly_draws
        z_kappa0 = jax.random.normal(jax.random.fold_in(key, 1))

        def random_walk(v_at_entry: Array, z_at_entry: Array, v_innovation: ArrayLike, z: Array) -> Array:
            """The path of `alpha` or `kappa`. Each shock has a mean of minus half its variance."""
            # The first year's draw stands for all the shocks between entry and year 0, if there are any.
            v_earlier = random_walk_variance(0.0, v_innovation, first_year_seen - entry, first_year_seen)
            v_until_first_year = v_earlier * (year == first_year_seen)
            variance = jnp.where(year > first_year_seen, in_year(v_innovation, year), v_until_first_year)
            cumulated_shocks = jnp.cumsum(sd_from_variance(variance) * z - variance / 2)
            return cumulated_shocks + sd_from_variance(v_at_entry) * z_at_entry - v_at_entry / 2

        v_alpha0 = in_year(p.v_alpha0, entry)
        v_kappa0 = in_year(p.v_kappa0, entry)
        v_theta = in_year(p.v_theta, year)

        # phi is its regression on alpha at entry plus an independent residual.
        phi_on_alpha = p.v_phi_alpha / jnp.where(v_alpha0 > 0, v_alpha0, 1.0)
        phi_residual = sd_from_variance(in_year(p.v_phi, entry) - phi_on_alpha * p.v_phi_alpha) * z_phi
        state = State(
            age=jnp.maximum(age, 0),
            year=year,
            phi=phi_on_alpha * (sd_from_variance(v_alpha0) * z_alpha0) + phi_residual,
            zeta=sd_from_variance(p.v_zeta) * z_zeta,
            alpha=random_walk(v_alpha0, z_alpha0, p.v_omega, z_omega),
            kappa=random_walk(v_kappa0, z_kappa0, p.v_eta, z_eta),
            theta=sd_from_variance(v_theta) * z_theta - v_theta / 2,
        )
        true = allocate(p, state)

        hours_error = sd_from_variance(p.v_mu_h) * z_mu_h
        wage_error = (
            sd_from_variance(p.v_mu_y) * z_mu_y - hours_error
        )  # the wage is measured as earnings over hours
        consumption_error = sd_from_variance(p.v_mu_c) * z_mu_c
        has_entered = age >= 0
        return Allocation(
            log_wage=jnp.where(has_entered, true.log_wage + wage_error, jnp.nan),
            log_hours=jnp.where(has_entered, true.log_hours + hours_error, jnp.nan),
            log_consumption=jnp.where(has_entered, true.log_consumption + consumption_error, jnp.nan),
        )

    entry = jnp.asarray(entry)
    keys = jax.random.split(key, len(entry))
    return jax.lax.map(simulate_person, (keys, entry), batch_size=_PEOPLE_PER_BATCH)
