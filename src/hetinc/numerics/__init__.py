"""Numerical building blocks for solving and simulating economic models.

There are grids (`Grid`, `locate`), interpolation (`interpolate`, `interpolate_cubic`, `multilinear`),
quadrature (`gauss_hermite`, `product_rule`), Markov chains for an AR(1) process (`tauchen`, `rouwenhorst`),
roots and maxima (`bisect`, `newton`, `maximise`), and differentiable versions of indicators and quantiles
(`smooth_indicator`, `smooth_quantile`).

Each function is pure, and works under `jax.jit`, `jax.grad` and `jax.vmap`. Sizes, such as the number of
nodes, must be Python integers, because they fix the shapes of arrays.
"""

from hetinc.numerics.grids import Cell, Grid, locate
from hetinc.numerics.interpolation import interpolate, interpolate_cubic, multilinear
from hetinc.numerics.markov import MarkovChain, rouwenhorst, tauchen
from hetinc.numerics.quadrature import Quadrature, gauss_hermite, product_rule
from hetinc.numerics.roots import Root, bisect, maximise, newton
from hetinc.numerics.smoothing import smooth_indicator, smooth_quantile

__all__ = [
    "Cell",
    "Grid",
    "MarkovChain",
    "Quadrature",
    "Root",
    "bisect",
    "gauss_hermite",
    "interpolate",
    "interpolate_cubic",
    "locate",
    "maximise",
    "multilinear",
    "newton",
    "product_rule",
    "rouwenhorst",
    "smooth_indicator",
    "smooth_quantile",
    "tauchen",
]
