"""Arellano, Blundell and Bonhomme (2017): an income process whose persistence depends on the shock."""

from hetinc.models.abb.model import moments, simulate, solve
from hetinc.models.abb.parameters import Parameters
from hetinc.models.abb.presets import PRESETS
from hetinc.models.abb.synthetic import simulate_panel

__all__ = ["PRESETS", "Parameters", "moments", "simulate", "simulate_panel", "solve"]
