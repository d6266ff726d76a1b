"""An income process by the likelihood, on the samples of minimum distance. Its wrong model lacks an MA(1)."""

from dataclasses import replace
from functools import partial

from designs import income_process


def draw(rng, pattern, wrong):
    return income_process.draw(rng, pattern, False, theta=0.3 if wrong else 0.0)


DESIGN = replace(
    income_process.DESIGN,
    fit=partial(income_process.DESIGN.fit, method="likelihood"),
    draw=draw,
    wrong="transitory income is an MA(1), with a coefficient of 0.3",
)
