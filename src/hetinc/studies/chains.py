"""From a fitted income process to a Markov chain. `chain_stationary` makes one with no age, and this by age.

Each process says here how it splits into a fixed type, a persistent state and a transitory draw.
`lifecycle.chains.persistent_chain` discretises the persistent part, `chain_moments` measures the accuracy
of the whole, and `chain_files` saves it.

Three processes have ages: the *linear* one of `income_process`, that of `abb` (Arellano, Blundell and
Bonhomme) and that of `gkos` (Guvenen, Karahan, Ozkan and Song). A `Quadrature` is a discrete distribution,
with the values `nodes` and the probabilities `weights`.
"""

import inspect
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hetinc.errors import InputError
from hetinc.estimation.result import Result
from hetinc.lifecycle.chains import STATES, IncomeChain, normal_nodes, persistent_chain
from hetinc.messages import Message, with_code
from hetinc.models import abb, gkos, income_process, kmv
from hetinc.models.gkos.process import check_parameters as check_gkos
from hetinc.models.income_process.model import age_profile
from hetinc.models.income_process.problem import IMPOSSIBLE_CORRELATION, has_impossible_correlation
from hetinc.models.kmv.process import check_parameters as check_kmv
from hetinc.models.synthetic import sd_from_variance
from hetinc.numerics import MarkovChain, Quadrature, gauss_hermite
from hetinc.options import check_options
from hetinc.results.record import NOT_IDENTIFIED
from hetinc.runtime.programs import brief_program, program
from hetinc.studies.chain_files import Discretised
from hetinc.studies.chain_moments import compare_with_process
from hetinc.studies.chain_processes import logit_of_rank
from hetinc.studies.chain_stationary import stationary_chain

SIMULATED_LIVES = 100_000  # from the process, to check the chain against
_SAME_TYPE = 1e-3  # types whose log profiles differ by less than this at every age are merged

# The numbers of Gauss-Hermite nodes.
_LINEAR_TRANSITORY_NODES = 7
_ABB_TRANSITORY_NODES = 11
_ABB_FIXED_EFFECT_NODES = 5

ProcessParameters = income_process.Parameters | abb.Parameters | gkos.Parameters
LogIncomes = Float[Array, "households ages"]


def discretise(
    process: Result | ProcessParameters | kmv.Parameters,
    *,
    states: int | None = None,
    stationary: bool = False,
    period: Literal["year", "quarter"] | None = None,
    death: float | None = None,
    floor: float | None = None,
) -> Discretised[Any]:
    """Approximate an income process by a Markov chain, which changes with age or else is stationary.

    In a chain by age, income at the age numbered t is::

        exp(fixed[t, type] + states[t, state]) * transitory[t, draw]

    The type is drawn once, the state follows a transition matrix for each age, and the transitory draw is
    new in each period. Each age's states are placed to suit the mean, spread and tails of the persistent
    component. The transition matrices keep its conditional mean and variance as far as the states allow.
    In a linear process, all that is neither fixed nor persistent (such as a moving average) becomes
    independent normal noise with the same variance, and variances that change by year are averaged.

    A stationary chain has one `grid` of incomes with a mean of 1, one transition matrix `Pi` and its
    stationary distribution `pi`, for the whole process. Its states and probabilities are fitted to the
    process's annual moments. For a quarterly chain, those are the moments of its sums over four quarters.

    Args:
        process: a converged result of `income_process`, `abb`, `gkos` or `kmv`, fresh or loaded, or the
            `Parameters` of one of those models.
        states: by age, the number of persistent states, which is 51 by default. For a stationary chain, the
            most states in all, which is 35 by default.
        stationary: whether to make a stationary chain. A quarterly chain, and one of `kmv`, always is.
        period: `"year"` or `"quarter"`. The default is a quarter for `kmv`, and otherwise the process's own.
            Only `kmv` and `income_process` have quarterly chains.
        death: for a stationary chain, the yearly probability that a household is replaced by a newborn. A
            random walk needs it.
        floor: for a stationary chain of `gkos` or `abb`, the least income, as a share of mean income. A
            process with years without work needs it.

    Returns:
        An object with the `chain`; a `report`, which sets the chain's moments beside the process's;
        `warnings`, which name any moments that it misses; and `notes`. Its `save(path)` writes `.json`,
        `.npz`, `.mat` or `.txt`, and `to_sequence_jacobian()` and `to_hark()` hand the chain to those tools.

    Raises:
        InputError: for another model, a fit that did not converge, parameters of no valid process, or a
            process that has no chain of the kind asked for.

    Example:
        >>> chain = hetinc.discretise(hetinc.income_process.Parameters(ages=10), states=21).chain
        >>> chain.states.shape, chain.transitions.shape
        ((10, 21), (9, 21, 21))
    """
    options = {"stationary": stationary, "period": period, "death": death, "floor": floor}
    check_options(inspect.signature(discretise), options)
    parameters = _checked_parameters(process)
    discretised: Discretised[Any]
    if stationary or period == "quarter" or isinstance(parameters, kmv.Parameters):
        result = process if isinstance(process, Result) else None
        discretised = stationary_chain(parameters, result, states, period, death, floor)
        discretised = replace(discretised, warnings=(*_unidentified_warnings(process), *discretised.warnings))
    elif death is not None or floor is not None:
        raise InputError("death and floor are for a stationary chain. Ask for one, or leave them out.")
    elif period == "year" and getattr(parameters, "period", 1) != 1:
        raise InputError(f"This process moves every {parameters.period} years, so it has no yearly chain.")
    else:
        discretised = discretise_quietly(process, STATES if states is None else states)
    for warning in discretised.warnings:
        logging.getLogger("hetinc").warning("%s: %s", discretised.model, with_code(warning))
    return discretised


def discretise_quietly(process: Result | ProcessParameters | kmv.Parameters, states: int) -> Discretised[Any]:
    """Make the chain by age without logging its warnings, for a caller that passes them on itself."""
    parameters = _checked_parameters(process)
    if isinstance(parameters, kmv.Parameters):
        raise InputError("kmv has no ages, and this needs a life cycle: fit income_process, abb or gkos.")

    kind = _PROCESSES[type(parameters)]
    chain = _unmerged_chain(parameters, states)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(chain)):
        raise InputError("These parameters give a chain that is not finite.")
    chain = _with_types_merged(chain, _first_equal_type(chain))
    log_incomes = kind.simulate(jax.tree.map(np.asarray, parameters))
    accuracy = compare_with_process(chain, np.asarray(log_incomes))

    warnings = _unidentified_warnings(process)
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


def _checked_parameters(process: object) -> Any:
    """The parameters of a result, or the parameters themselves, once they are found to be a process's."""
    parameters = process.parameters if isinstance(process, Result) else process
    if type(parameters) not in (*_PROCESSES, kmv.Parameters):
        given = f"a result of {process.model}" if isinstance(process, Result) else type(process).__name__
        raise InputError(
            f"A chain needs a result or the Parameters of kmv, income_process, abb or gkos, not {given}."
        )
    if isinstance(process, Result) and not process.converged:
        raise InputError("The fit did not converge, so there is no process to make a chain of.")
    if isinstance(parameters, gkos.Parameters):
        check_gkos(parameters)
    if isinstance(parameters, kmv.Parameters):
        check_kmv(parameters)
    if isinstance(parameters, income_process.Parameters) and has_impossible_correlation(parameters):
        raise InputError(IMPOSSIBLE_CORRELATION)
    return parameters


def _unidentified_warnings(process: object) -> list[Message]:
    """A warning if the fit left some parameters unidentified, since the chain uses their arbitrary values."""
    statuses = process.status if isinstance(process, Result) else {}
    names = [name for name, status in statuses.items() if status == NOT_IDENTIFIED]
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
