"""Kaplan's model, declared for the general engine, against the solver that is written for it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtri

from hetinc import kaplan
from hetinc import lifecycle as lc
from hetinc.models.kaplan.economy import build_economy

YEARS = 38


def declared(grids, retired_years):
    """Its parameters are an `Economy`. Money is in units of consumption, which is taxed."""
    by_type = (grids.phi, grids.fixed, grids.persistent)

    def year(s):
        return jnp.minimum(s.period, YEARS - 1)

    def kind(s, z=0):
        return (s.phi * grids.fixed + s.fixed) * grids.persistent + z

    def shares(e, axes):
        return e.shares.reshape(by_type).sum(axes)

    def chain(e, s):
        transition_matrix = jnp.where(
            s.period < YEARS, e.moves[jnp.clip(s.period - 1, 0, YEARS - 1)], jnp.eye(grids.persistent)
        )
        return jnp.arange(grids.persistent), transition_matrix, shares(e, (0, 1))

    def log_wage(e, s):
        return e.log_wage[year(s), s.shock, s.fixed * grids.persistent + s.z]

    def net_wage(e, s):
        p = e.parameters
        power = 1 + p.tau_2
        return (s.period < YEARS) * jnp.exp(log_wage(e, s)) * (p.tau_1 / power / (1 + p.tau_c)) ** (1 / power)

    def disutility(e, s):
        p = e.parameters
        return jnp.exp(e.log_phi[kind(s)] + (p.chi - 1) * (1 + p.sigma) * e.log_endowment[s.shock])

    def survival(e, age):
        alive = jnp.concatenate([jnp.ones(YEARS), e.parameters.survival / e.parameters.survival[0]])
        return alive[jnp.minimum(age + 1, len(alive) - 1)] / alive[age]

    def cash(e, s):
        p = e.parameters
        income = jnp.where(s.period < YEARS, -p.tau_0, e.pension[s.fixed * grids.persistent])
        return p.gross_return * s.a / survival(e, jnp.maximum(s.period - 1, 0)) + income / (1 + p.tau_c)

    def limit(e, s):
        floor = e.floors[year(s) + 1, s.fixed * grids.persistent]
        in_retirement = e.parameters.borrowing_limit * survival(e, s.period)
        return jnp.where(s.period < YEARS, floor, in_retirement) / (1 + e.parameters.tau_c)

    def initial_assets(e, s):
        first = s.fixed * grids.persistent
        wealth = e.parameters.initial_wealth(e.fixed_effect[first], ndtri((np.arange(400) + 0.5) / 400))
        return jnp.maximum(wealth, e.floors[0, first]) / (1 + e.parameters.tau_c), jnp.full(400, 1 / 400)

    hours = lc.Hours(
        net_wage,
        disutility,
        frisch=lambda e, s: 1 / e.parameters.sigma,
        most=lambda e, s: jnp.exp(e.log_endowment[s.shock]),
        progressivity=lambda e, s: -e.parameters.tau_2,
    )
    return lc.Household(
        ages=range(YEARS + retired_years),
        preferences=lambda e: lc.CRRA(e.parameters.gamma),
        discount=lambda e, s: e.parameters.beta,
        survival=lambda e, s: survival(e, s.period),
        types={
            "phi": lambda e, s: (jnp.arange(grids.phi), shares(e, (1, 2))),
            "fixed": lambda e, s: (jnp.arange(grids.fixed), shares(e, (0, 2))),
        },
        initial_assets=initial_assets,
        stages=[
            lc.Markov("z", chain),
            lc.Shock("shock", lambda e, s: (jnp.arange(len(e.log_endowment)), e.odds[year(s), :, kind(s)])),
            lc.Save("a", grids.above_limit, cash, limit=limit, hours=hours, concave=True),
        ],
        outputs={"log_wage": log_wage},
    )


def profiles(household, parameters, grids):
    population = lc.solve(household, build_economy(parameters, grids)).distribution(last_age=YEARS - 1)
    c = jnp.log(population["consumption"])
    h = jnp.log(population["hours"])
    return {
        "mean_c": population.mean(c),
        "mean_h": population.mean(h),
        "var_c": population.covariance(c, c),
        "var_h": population.covariance(h, h),
        "cov_wh": population.covariance("log_wage", h),
        "cov_ch": population.covariance(c, h),
    }


@pytest.mark.slow
def test_the_engine_gives_the_same_profiles():
    p = dataclasses.replace(kaplan.Parameters(), lazy=0.5)
    grids = kaplan.Grids(assets=80, phi=2, fixed=2, persistent=3, transitory=2)
    found = jax.jit(lambda p: profiles(declared(grids, len(p.survival)), p, grids))(p)
    expected = jax.jit(lambda p: kaplan.moments(p, grids=grids, measured=False))(p)
    for name, profile in found.items():
        np.testing.assert_allclose(profile, getattr(expected, name), atol=3e-4, err_msg=name)
