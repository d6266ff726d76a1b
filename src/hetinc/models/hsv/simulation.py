"""Simulated lives."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from hetinc.models.hsv.equilibrium import Allocation, State, accumulated, allocate, in_year
from hetinc.models.hsv.model import Parameters
from hetinc.models.synthetic import root


def simulate(
    parameters: Parameters, key: PRNGKeyArray, entry: Int[ArrayLike, " people"], years: int = 30
) -> Allocation:
    """Measured logs, as people by `years`, with NaN before each person's year of `entry`.

    Years count from 0, the first of the parameters' series; someone with `entry` -10 has worked for ten.
    """
    p, year = parameters, jnp.arange(years)

    def life(person: tuple[PRNGKeyArray, Array]) -> Allocation:
        key, entry = person
        draws = jax.random.normal(key, (7 * years + 2,))
        (taste, ability), (omega, eta, theta, zeta, mu_y, mu_h, mu_c) = draws[:2], draws[2:].reshape(7, years)
        age, first = year - entry, jnp.maximum(entry, 0)

        def walk(at_entry: ArrayLike, innovations: ArrayLike, draws: Array, start: Array) -> Array:
            before = accumulated(0.0, innovations, first - entry, first)  # shocks of the years not shown
            variance = jnp.where(year > first, in_year(innovations, year), before * (year == first))
            return jnp.cumsum(root(variance) * draws - variance / 2) + start - in_year(at_entry, entry) / 2

        v_alpha0, v_phi = in_year(p.v_alpha0, entry), in_year(p.v_phi, entry)
        alpha0 = root(v_alpha0) * ability
        slope = p.v_phi_alpha / jnp.where(v_alpha0 > 0, v_alpha0, 1.0)
        kappa0 = root(in_year(p.v_kappa0, entry)) * jax.random.normal(jax.random.fold_in(key, 1))
        v_theta = in_year(p.v_theta, year)
        state = State(
            age=jnp.maximum(age, 0),
            year=year,
            phi=slope * alpha0 + root(v_phi - slope * p.v_phi_alpha) * taste,
            zeta=root(p.v_zeta) * zeta,
            alpha=walk(p.v_alpha0, p.v_omega, omega, alpha0),
            kappa=walk(p.v_kappa0, p.v_eta, eta, kappa0),
            theta=root(v_theta) * theta - v_theta / 2,
        )
        hours_error = root(p.v_mu_h) * mu_h
        errors = (root(p.v_mu_y) * mu_y - hours_error, hours_error, root(p.v_mu_c) * mu_c)
        true = allocate(p, state)
        return Allocation(
            *(jnp.where(age >= 0, x + error, jnp.nan) for x, error in zip(true, errors, strict=True))
        )

    entry = jnp.asarray(entry)
    return jax.lax.map(life, (jax.random.split(key, len(entry)), entry), batch_size=20_000)
