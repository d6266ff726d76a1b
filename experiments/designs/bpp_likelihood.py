"""BPP by the likelihood, on the samples of minimum distance."""

from dataclasses import replace
from functools import partial

from designs.bpp import DESIGN as _SHARED

DESIGN = replace(_SHARED, fit=partial(_SHARED.fit, method="likelihood"), samples=400)
