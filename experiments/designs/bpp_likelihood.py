"""BPP by the likelihood, on the samples of minimum distance. Its wrong model lacks a moving-average term."""

from dataclasses import replace
from functools import partial

from designs import bpp


def draw(rng, pattern, wrong):
    return bpp.draw(rng, pattern, False, second_theta=0.15 if wrong else 0.0)


DESIGN = replace(
    bpp.DESIGN,
    fit=partial(bpp.DESIGN.fit, method="likelihood"),
    draw=draw,
    wrong="transitory income has a second lag, with a coefficient of 0.15",
)
