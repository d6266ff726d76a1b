"""From any fitted income process to an age-dependent Markov chain."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array

from hetinc.errors import InputError
from hetinc.estimation.result import Result
from hetinc.lifecycle.chains import STATES, IncomeChain, normal_nodes, persistent_chain
from hetinc.models import abb, gkos, income_process
from hetinc.models.gkos.process import check
from hetinc.models.income_process.model import age_profile
from hetinc.models.income_process.problem import IMPOSSIBLE, is_impossible
from hetinc.models.synthetic import root
from hetinc.numerics import MarkovChain, Quadrature, gauss_hermite
from hetinc.results.record import NOT_IDENTIFIED
from hetinc.runtime.programs import brief_program, program
from hetinc.studies.chain_files import Discretised
from hetinc.studies.chain_moments import compared, missed

LIVES = 100_000
_SAME_TYPE = 1e-3  # in logs


def discretise(process: Any, *, states: int = STATES) -> Discretised:
    """A process as an age-dependent Markov chain, with a report on how well that keeps its moments.

    Args:
        process: a result of `income_process`, `abb` or `gkos`, fresh or loaded, or one of their `Parameters`.
        states: the number of values of the persistent part at each age.
    """
    found = discretised(process, states)
    for warning in found.warnings:
        logging.getLogger("hetinc").warning("%s: %s", found.model, warning)
    return found


def discretised(process: Any, states: int) -> Discretised:
    result = process if isinstance(process, Result) else None
    parameters = process if result is None else result.parameters
    if (kind := _KINDS.get(type(parameters))) is None:
        given = type(process).__name__ if result is None else f"a result of {result.model}"
        raise InputError(
            f"A chain needs a result or the Parameters of income_process, abb or gkos, not {given}."
        )
    if result is not None and not result.converged:
        raise InputError("The fit did not converge, so there is no process to make a chain of.")
    if kind.model == "gkos":
        check(parameters)
    if kind.model == "income-process" and is_impossible(parameters):
        raise InputError(IMPOSSIBLE)
    parameters = jax.tree.map(np.asarray, parameters)
    chain = kind.chain(parameters, states=states)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(chain)):
        raise InputError("These parameters give a chain that is not finite.")
    chain = jax.tree.map(np.asarray, chain)
    chain = _merged(chain, _same_types(chain))
    warnings = []
    statuses = {} if result is None else result.status
    if unknown := [name for name, status in statuses.items() if status == NOT_IDENTIFIED]:
        warnings.append(f"The chain rests on values that the fit does not determine: {', '.join(unknown)}.")
    report = compared(chain, np.asarray(kind.lives(parameters)))
    if far := missed(report):
        warnings.append(
            f"The chain does not keep the {'; the '.join(far)}. See its report, and try more states."
        )
    return Discretised(kind.model, chain, report, tuple(warnings))


def chains_near(parameters: Any, states: int) -> Callable[[Any], IncomeChain]:
    """The function from parameters to their chain, with the shapes that it has at these `parameters`."""

    def whole(parameters: Any) -> IncomeChain:
        chain = _KINDS[type(parameters)].chain(jax.tree.map(np.asarray, parameters), states=states)
        return jax.tree.map(np.asarray, chain)

    same = _same_types(whole(parameters))
    return lambda nearby: _merged(whole(nearby), same)


def _same_types(chain: IncomeChain) -> np.ndarray:
    """For each type, the first that differs from it only in a part that the process lacks."""
    gaps = np.abs(chain.fixed[:, :, None] - chain.fixed[:, None]).max(axis=0)
    return np.argmax(gaps < _SAME_TYPE, axis=0)


def _merged(chain: IncomeChain, same_types: np.ndarray) -> IncomeChain:
    kept, group = np.unique(same_types, return_inverse=True)
    probabilities: Any = np.bincount(group, chain.type_chances)
    return replace(chain, fixed=chain.fixed[:, kept], type_chances=probabilities)


@brief_program
def _linear_chain(p: income_process.Parameters, *, states: int) -> IncomeChain:
    """Whatever is neither fixed nor persistent is drawn afresh each year, with its own variance."""
    normal, draws = normal_nodes(), gauss_hermite(7)
    shocks = jnp.mean(p.v_eta) * age_profile(p.eta_age, p.ages)
    z = persistent_chain(
        Quadrature(root(p.rho**2 * p.v_z0 + shocks[0]) * normal.nodes, normal.weights),
        lambda age, z: Quadrature(p.rho * z + root(shocks[age]) * normal.nodes, normal.weights),
        p.ages,
        states,
    )
    p = _averaged(p)
    fixed = income_process.solve(p).fixed
    lasting = jax.lax.scan(lambda v, shock: (p.rho**2 * v + shock,) * 2, jnp.asarray(p.v_z0, float), shocks)[
        1
    ]
    passing = jnp.diag(income_process.moments(p)) - lasting - fixed.nodes**2 @ fixed.weights
    chain = _assembled(fixed, z, Quadrature(jnp.outer(root(passing), draws.nodes), draws.weights))
    return replace(chain, first_age=p.first_age)


def _averaged(p: income_process.Parameters) -> income_process.Parameters:
    return replace(p, v_eta=jnp.mean(p.v_eta), v_eps=jnp.mean(p.v_eps))


@brief_program
def _abb_chain(p: abb.Parameters, *, states: int) -> IncomeChain:
    normal, draws, ages = normal_nodes(), gauss_hermite(11), jnp.asarray(p.ages)

    def logit_of_rank(rule: Quadrature) -> Array:
        return log_ndtr(rule.nodes) - log_ndtr(-rule.nodes)

    eta = persistent_chain(
        Quadrature(p.initial(ages[0]).quantile(logit_of_rank(normal)), normal.weights),
        lambda age, eta: Quadrature(
            p.persistent(eta, ages[age]).quantile(logit_of_rank(normal)), normal.weights
        ),
        len(ages),
        states,
    )
    eps = jax.vmap(lambda age: p.transitory(age).quantile(logit_of_rank(draws)))(ages)
    types = gauss_hermite(5)
    fixed = Quadrature(p.mean_log_income(ages)[:, None] + p.sd_fixed * types.nodes[None], types.weights)
    return replace(
        _assembled(fixed, eta, Quadrature(eps, draws.weights)), first_age=p.first_age, period=p.period
    )


def _assembled(fixed: Quadrature, persistent: MarkovChain, transitory: Quadrature) -> IncomeChain:
    chances = jnp.broadcast_to(transitory.weights, (*persistent.states.shape, len(transitory.weights)))
    return IncomeChain(*fixed, *persistent, jnp.exp(transitory.nodes), chances)


@brief_program
def _linear_lives(p: income_process.Parameters) -> Array:
    return income_process.simulate(_averaged(p), jax.random.key(0), jnp.zeros(LIVES, int))


@brief_program
def _abb_lives(p: abb.Parameters) -> Array:
    lives = abb.simulate(p, jax.random.key(0), LIVES)
    return p.mean_log_income(p.ages)[None] + lives.persistent + lives.transitory


@brief_program
def _gkos_lives(p: gkos.Parameters) -> Array:
    return jnp.log(gkos.simulate(p, jax.random.key(0), LIVES).earnings)


class _Kind(NamedTuple):
    model: str
    chain: Callable[..., IncomeChain]
    lives: Callable[[Any], Array]


_KINDS: dict[type, _Kind] = {
    income_process.Parameters: _Kind("income-process", _linear_chain, _linear_lives),
    abb.Parameters: _Kind("abb", _abb_chain, _abb_lives),
    gkos.Parameters: _Kind("gkos", program(gkos.solve), _gkos_lives),
}
