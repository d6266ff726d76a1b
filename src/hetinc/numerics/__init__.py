"""Numerical building blocks. Each is pure and works under `jax.jit`, `jax.grad` and `jax.vmap`."""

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
