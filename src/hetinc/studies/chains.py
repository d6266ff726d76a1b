"""From a fitted income process to an age-dependent Markov chain, which a life-cycle solver can use.

Each process says here how it splits into a fixed type, a persistent state and a transitory draw.
`lifecycle.chains.persistent_chain` discretises the persistent part, `chain_moments` measures the accuracy
of the whole, and `chain_files` saves it.

There are three processes: the *linear* one of `income_process`, that of `abb` (Arellano, Blundell and
Bonhomme) and that of `gkos` (Guvenen, Karahan, Ozkan and Song). A `Quadrature` is a discrete distribution,
with the values `nodes` and the probabilities `weights`.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, Int

from hetinc.errors import InputError
from hetinc.estimation.result import Result
from hetinc.lifecycle.chains import STATES, IncomeChain, normal_nodes, persistent_chain
from hetinc.messages import Message, with_code
from hetinc.models import abb, gkos, income_process
from hetinc.models.gkos.process import check_parameters
from hetinc.models.income_process.model import age_profile
from hetinc.models.income_process.problem import IMPOSSIBLE_CORRELATION, has_impossible_correlation
from hetinc.models.synthetic import sd_from_variance
from hetinc.numerics import MarkovChain, Quadrature, gauss_hermite
from hetinc.results.record import NOT_IDENTIFIED
from hetinc.runtime.programs import brief_program, program
from hetinc.studies.chain_files import Discretised
from hetinc.studies.chain_moments import compare_with_process

SIMULATED_LIVES = 100_000  # from the process, to check the chain against
_SAME_TYPE = 1e-3  # types whose log profiles differ by less than this at every age are merged

# The numbers of Gauss-Hermite nodes.
_LINEAR_TRANSITORY_NODES = 7
_ABB_TRANSITORY_NODES = 11
_ABB_FIXED_EFFECT_NODES = 5

ProcessParameters = income_process.Parameters | abb.Parameters | gkos.Parameters
LogIncomes = Float[Array, "households ages"]


def discretise(process: Result | ProcessParameters, *, states: int = STATES) -> Discretised:
    """Approximate an income process by a Markov chain whose states and probabilities change with age.

    In the chain, income at the age numbered t is::

        exp(fixed[t, type] + states[t, state]) * transitory[t, draw]

    The type is drawn once, the state follows a transition matrix for each age, and the transitory draw is
    new in each period. Each age's states are placed to suit the mean, spread and tails of the persistent
    component. The transition matrices keep its conditional mean and variance as far as the states allow.

    In a linear process, all that is neither fixed nor persistent (such as a moving average) becomes
    independent normal noise with the same variance, and variances that change by year are averaged.

    Args:
        process: a converged result of `income_process`, `abb` or `gkos`, fresh or loaded, or the
            `Parameters` of one of those models.
        states: the number of values of the persistent component at each age, 5 or more.

    Returns:
        An object with the `chain`, which is a `hetinc.lifecycle.IncomeChain`; a `report`, which sets the
        chain's exact moments beside those of 100,000 lives simulated from the process; and `warnings`,
        which name any moments that it misses. Its `save(path)` writes a file for `hetinc.load_chain`.

    Raises:
        InputError: for another model, a fit that did not converge, or parameters of no valid process.

    Example:
        >>> chain = hetinc.discretise(hetinc.income_process.Parameters(ages=10), states=21).chain
        >>> chain.states.shape, chain.transitions.shape
        ((10, 21), (9, 21, 21))
    """
    discretised = discretise_quietly(process, states)
    for warning in discretised.warnings:
        logging.getLogger("hetinc").warning("%s: %s", discretised.model, with_code(warning))
    return discretised


def discretise_quietly(process: Result | ProcessParameters, states: int) -> Discretised:
    """Do what `discretise` does without logging the warnings, for a caller that passes them on itself."""
    parameters = process.parameters if isinstance(process, Result) else process
    if type(parameters) not in _PROCESSES:
        given = f"a result of {process.model}" if isinstance(process, Result) else type(process).__name__
        raise InputError(
            f"A chain needs a result or the Parameters of income_process, abb or gkos, not {given}."
        )
    if isinstance(process, Result) and not process.converged:
        raise InputError("The fit did not converge, so there is no process to make a chain of.")
    if isinstance(parameters, gkos.Parameters):
        check_parameters(parameters)
    if isinstance(parameters, income_process.Parameters) and has_impossible_correlation(parameters):
        raise InputError(IMPOSSIBLE_CORRELATION)

    kind = _PROCESSES[type(parameters)]
    chain = _unmerged_chain(parameters, states)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(chain)):
        raise InputError("These parameters give a chain that is not finite.")
    chain = _with_types_merged(chain, _first_equal_type(chain))
    log_incomes = kind.simulate(jax.tree.map(np.asarray, parameters))
    accuracy = compare_with_process(chain, np.asarray(log_incomes))

    warnings = _unidentified_warnings(process) if isinstance(process, Result) else []
    if accuracy.missed:
        warnings.append(
            Message(
                "chain-misses-moments",
                "The chain does not keep these moments of the process: {moments}. See its report, and try "
                "more states.",
                moments=accuracy.missed,
            )
        )
    return Discretised(kind.model, chain, accuracy.report, tuple(warnings))


def chain_function(parameters: ProcessParameters, states: int) -> Callable[[ProcessParameters], IncomeChain]:
    """Return the function from parameters to their chain, for taking finite differences around `parameters`.

    It always merges the types that are equal at `parameters`. So a small change in the parameters changes
    neither the shapes of the arrays, which would compile anew, nor the chain by a jump.
    """
    first_equal_type = _first_equal_type(_unmerged_chain(parameters, states))

    def chain_at(nearby: ProcessParameters) -> IncomeChain:
        return _with_types_merged(_unmerged_chain(nearby, states), first_equal_type)

    return chain_at


def _unidentified_warnings(result: Result) -> list[Message]:
    """A warning if the fit left some parameters unidentified, since the chain uses their arbitrary values."""
    names = [name for name, status in result.status.items() if status == NOT_IDENTIFIED]
    if not names:
        return []
    return [
        Message(
            "chain-from-unidentified",
            "The chain rests on values that the fit does not determine: {names}.",
            names=names,
        )
    ]


def _unmerged_chain(parameters: ProcessParameters, states: int) -> IncomeChain:
    """The process's chain in NumPy arrays, with all the types of its quadrature rule."""
    # As arrays, the parameters are arguments of the compiled program. Python's floats would be constants.
    chain = _PROCESSES[type(parameters)].chain(jax.tree.map(np.asarray, parameters), states=states)
    return jax.tree.map(np.asarray, chain)


def _first_equal_type(chain: IncomeChain) -> Int[np.ndarray, " types"]:
    """For each type, the number of the first type that has the same log income profile.

    Types coincide when the process lacks a source of heterogeneity for which the quadrature rule has nodes,
    such as individual slopes.
    """
    largest_gap = np.abs(chain.fixed[:, :, None] - chain.fixed[:, None]).max(axis=0)
    return np.argmax(largest_gap < _SAME_TYPE, axis=0)


def _with_types_merged(chain: IncomeChain, first_equal_type: Int[np.ndarray, " types"]) -> IncomeChain:
    """Keep one type from each set of equal ones, and give it the probability of the whole set."""
    kept, merged_into = np.unique(first_equal_type, return_inverse=True)
    probabilities: Any = np.bincount(merged_into, chain.type_chances)  # NumPy's, in a field typed for JAX
    return replace(chain, fixed=chain.fixed[:, kept], type_chances=probabilities)


def _chain_from_components(fixed: Quadrature, persistent: MarkovChain, transitory: Quadrature) -> IncomeChain:
    """Join three components of log income, whose transitory draw does not depend on the state.

    The nodes of `fixed` are by age and type, and those of `transitory` by age and draw.
    """
    by_age_and_state = (*persistent.states.shape, len(transitory.weights))
    return IncomeChain(
        fixed=fixed.nodes,
        type_chances=fixed.weights,
        states=persistent.states,
        transitions=persistent.transitions,
        initial=persistent.initial,
        transitory=jnp.exp(transitory.nodes),
        draw_chances=jnp.broadcast_to(transitory.weights, by_age_and_state),
    )


@brief_program
def _linear_chain(p: income_process.Parameters, *, states: int) -> IncomeChain:
    """The chain of a linear process, whose persistent component is z' = rho z + a normal shock.

    The transitory draw is normal and independent over time. At each age it has the variance that the fixed
    and the persistent components leave unexplained, so the chain keeps the variance of log income.

    `v_eta` is the variance of that shock, which `age_profile` scales by age, and `v_z0` is the variance of z
    before the first shock. The fixed component is a household's own intercept plus its own slope in age.
    """
    normal = normal_nodes()
    shock_variances = jnp.mean(p.v_eta) * age_profile(p.eta_age, p.ages)

    def next_z(age: Array, z: Array) -> Quadrature:
        return Quadrature(p.rho * z + sd_from_variance(shock_variances[age]) * normal.nodes, normal.weights)

    first_z = Quadrature(
        sd_from_variance(p.rho**2 * p.v_z0 + shock_variances[0]) * normal.nodes, normal.weights
    )
    persistent = persistent_chain(first_z, next_z, p.ages, states)

    def next_variance(variance: Array, shock_variance: Array) -> tuple[Array, Array]:
        variance = p.rho**2 * variance + shock_variance
        return variance, variance

    averaged = _without_year_effects(p)
    fixed = income_process.solve(averaged).fixed
    _, persistent_variance = jax.lax.scan(next_variance, jnp.asarray(p.v_z0, float), shock_variances)
    total_variance = jnp.diag(income_process.moments(averaged))
    fixed_variance = fixed.nodes**2 @ fixed.weights
    transitory_variance = total_variance - persistent_variance - fixed_variance

    draws = gauss_hermite(_LINEAR_TRANSITORY_NODES)
    transitory = Quadrature(jnp.outer(sd_from_variance(transitory_variance), draws.nodes), draws.weights)
    return replace(_chain_from_components(fixed, persistent, transitory), first_age=p.first_age)


def _without_year_effects(p: income_process.Parameters) -> income_process.Parameters:
    """Average the variances of shocks over calendar years, since a chain has ages but no years."""
    return replace(p, v_eta=jnp.mean(p.v_eta), v_eps=jnp.mean(p.v_eps))


@brief_program
def _abb_chain(p: abb.Parameters, *, states: int) -> IncomeChain:
    """The chain of an ABB process, whose components are given by their quantile functions.

    A node x of a standard normal has the rank Phi(x). The component's quantile at that rank, with the
    node's weight, is then a node of the component.

    The persistent component is called eta. `p.initial` gives its distribution at the first age, and
    `p.persistent` its distribution given its previous value. `sd_fixed` is the standard deviation of a normal
    fixed effect.
    """
    ages = jnp.asarray(p.ages)
    normal = normal_nodes()

    def logit_of_rank(rule: Quadrature) -> Array:
        """log(Phi(x) / (1 - Phi(x))) at each node x, which is how ABB's quantile functions take a rank."""
        return log_ndtr(rule.nodes) - log_ndtr(-rule.nodes)

    def next_eta(age: Array, eta: Array) -> Quadrature:
        return Quadrature(p.persistent(eta, ages[age]).quantile(logit_of_rank(normal)), normal.weights)

    first_eta = Quadrature(p.initial(ages[0]).quantile(logit_of_rank(normal)), normal.weights)
    persistent = persistent_chain(first_eta, next_eta, len(ages), states)

    draws = gauss_hermite(_ABB_TRANSITORY_NODES)
    transitory_nodes = jax.vmap(lambda age: p.transitory(age).quantile(logit_of_rank(draws)))(ages)
    transitory = Quadrature(transitory_nodes, draws.weights)

    types = gauss_hermite(_ABB_FIXED_EFFECT_NODES)
    fixed = Quadrature(p.mean_log_income(ages)[:, None] + p.sd_fixed * types.nodes[None], types.weights)
    chain = _chain_from_components(fixed, persistent, transitory)
    return replace(chain, first_age=p.first_age, period=p.period)


@brief_program
def _simulate_linear(p: income_process.Parameters) -> LogIncomes:
    """Simulate whole lives of log income, with the variances averaged over years as in the chain."""
    entry_year = jnp.zeros(SIMULATED_LIVES, int)
    return income_process.simulate(_without_year_effects(p), jax.random.key(0), entry_year)


@brief_program
def _simulate_abb(p: abb.Parameters) -> LogIncomes:
    """Simulate whole lives of log income, with its mean by age."""
    lives = abb.simulate(p, jax.random.key(0), SIMULATED_LIVES)
    return p.mean_log_income(p.ages)[None] + lives.persistent + lives.transitory


@brief_program
def _simulate_gkos(p: gkos.Parameters) -> LogIncomes:
    """Simulate whole lives of log earnings, which are -inf in a year without work."""
    return jnp.log(gkos.simulate(p, jax.random.key(0), SIMULATED_LIVES).earnings)


class _Process(NamedTuple):
    """What is needed to discretise one kind of process.

    Attributes:
        model: its name, as in a result.
        chain: takes its parameters and the keyword `states`, and gives the chain.
        simulate: takes its parameters, and gives lives of log income at the chain's ages.
    """

    model: str
    chain: Callable[..., IncomeChain]
    simulate: Callable[..., LogIncomes]


_PROCESSES: dict[type, _Process] = {
    income_process.Parameters: _Process("income-process", _linear_chain, _simulate_linear),
    abb.Parameters: _Process("abb", _abb_chain, _simulate_abb),
    gkos.Parameters: _Process("gkos", program(gkos.solve), _simulate_gkos),
}
