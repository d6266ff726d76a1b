"""Two earners, where the wife works when her wage shocks are good, fitted with the correction for that."""

from functools import partial

from designs.bps import P, World, fit, population_of, sample
from designs.untidy import Design


def world_of(pattern):
    return World(pattern, age_groups=(), selection=(0.3, 0.9), work_rate=0.65, habit=0.0)


def draw(rng, pattern, wrong):
    return {"panel": sample(rng, world_of(pattern), wrong)}


TRUTH = population_of(world_of("rotating"))["figures"] | {"eta_h2_w2": P.eta_h2_w2, "v_perm_2": P.v_perm_2}
DESIGN = Design(
    partial(fit, stationary=True, selection="mortgage"),
    draw,
    TRUTH,
    "consumption answers to permanent shocks a wave late",
    samples=40,
)
