"""A working year's budget constraint and its first-order condition for hours.

With wealth a, saving a', consumption c, wage w, hours H and gross return R, the budget is

    (1 + tau_c) c + a' = R a + tau_1 (w H)^(1 + tau_2) / (1 + tau_2) - tau_0.

Here tau_c is the tax on consumption, and tau_0, tau_1 and tau_2 are the lump sum, the level and the
progressivity of the tax on earnings. *Pay* is tau_1 (w H)^(1 + tau_2) / (1 + tau_2), divided by 1 + tau_c:
what earnings buy after tax, in units of consumption. The solver, the distribution and the simulation all use
the functions here.

In preferences, gamma is risk aversion, sigma is the inverse of the Frisch elasticity, and chi sets how
unemployment changes the disutility of work.
"""

import jax.numpy as jnp
from jaxtyping import Array

from hetinc.lifecycle.jobs import Job
from hetinc.models.kaplan.parameters import Parameters


def job_offered(p: Parameters, log_wage: Array, log_phi: Array, log_endowment: Array) -> Job:
    """Build the `Job` that gives a household's hours and pay as functions of its consumption.

    Hours H solve the paper's first-order condition (7), with the taxes added, up to the cap H <= hbar:

        tau_1 w^(1 + tau_2) H^tau_2 c^-gamma / (1 + tau_c) = phi hbar^((chi - 1)(1 + sigma)) H^sigma.

    Args:
        log_wage: log w.
        log_phi: the log of the household's disutility of work.
        log_endowment: log hbar, where hbar is the share of the year in which it is not unemployed.
    """
    pay_power = 1 + p.tau_2
    return Job.offered(
        log_reward=jnp.log(p.tau_1 / (1 + p.tau_c)) + pay_power * log_wage,
        pay_power=pay_power,
        log_disutility=log_disutility_of_work(p, log_phi, log_endowment),
        inverse_frisch=p.sigma,
        risk_aversion=p.gamma,
        log_endowment=log_endowment,
    )


def log_disutility_of_work(p: Parameters, log_phi: Array, log_endowment: Array) -> Array:
    """The log of phi hbar^((chi - 1)(1 + sigma)), which multiplies H^(1 + sigma) / (1 + sigma) in utility.

    The time endowment hbar is below 1 in a year with unemployment. With chi < 1, that makes each hour of
    work more costly (the paper's equation 6).
    """
    return log_phi + (p.chi - 1) * (1 + p.sigma) * log_endowment


def unearned_consumption(p: Parameters, wealth: Array, saving: Array) -> Array:
    """Consumption less pay, for a household that starts the year with `wealth` and ends it with `saving`."""
    return (p.gross_return * wealth - saving - p.tau_0) / (1 + p.tau_c)


def net_spending(p: Parameters, job: Job, log_consumption: Array) -> Array:
    """Spending less earnings after tax. The budget is `saving = gross_return * wealth - net_spending`."""
    return p.tau_0 + (1 + p.tau_c) * (jnp.exp(log_consumption) - job.pay(log_consumption))
