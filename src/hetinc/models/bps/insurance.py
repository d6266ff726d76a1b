"""The figures that a fit derives: the mean responses to shocks, and the insurance that each channel gives.

With fixed hours, no taxes and no saving, consumption would move with a permanent shock to an earner's wage by
that earner's share of human wealth. The lifetime budget then takes it to the pass-through in four steps::

    the earner's share of human wealth
    E = s K_v[y1] + (1 - s) K_v[y2]       after both earners' hours have responded
    (1 - mu) E                            after taxes
    (1 - pi) (1 - mu) E                   after saving
    (1 - beta) (1 - pi) (1 - mu) E        after outside insurance, which is the pass-through K_v[c]

A channel's *share* is the mean of its step, over the mean of all four. The shares add up to one, and one is
negative if its channel makes consumption move more.
"""

from collections import OrderedDict
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.models.bps.model import Y1, Y2, Layout, Parameters, implied_elasticities, solve
from hetinc.models.bps.wages import FIELDS

CHANNELS = {
    "labour": "both earners' hours",
    "taxes": "progressive taxes",
    "saving": "saving",
    "outside": "outside insurance",
}
EARNERS = (1, 2)
# The rows of `row_figures`. The response of consumption to a permanent shock is the pass-through.
_RESPONSES = [
    f"kappa_{choice}_{shock}{earner}" for shock in "uv" for choice in ("c", "h1", "h2") for earner in EARNERS
]
ROW_FIGURES = (
    *(name.replace("kappa_c_v", "pass_through_") for name in _RESPONSES),
    *(f"{channel}_{earner}" for channel in (*CHANNELS, "partner") for earner in EARNERS),
    "mean_pi",
    "mean_s",
)


def row_figures(p: Parameters, layout: Layout) -> Float[Array, "24 rows"]:
    """Each row's responses and steps of insurance, whose means `figures_from` turns into what is reported."""
    pi, s, _, mu = map(jnp.asarray, layout.state)
    transitory, permanent = solve(p, layout.state)
    own_wage = np.eye(3, 2, -1)[..., None]  # hours are earnings over the wage
    responses = [(response[:3] - own_wage).reshape(6, -1) for response in (transitory, permanent)]

    after_hours = s * permanent[Y1] + (1 - s) * permanent[Y2]
    after_taxes = (1 - mu) * after_hours
    after_saving = (1 - pi) * after_taxes
    steps = [jnp.array([s, 1 - s]) - after_hours, mu * after_hours, pi * after_taxes, p.beta * after_saving]
    by_partner = -jnp.array([(1 - s) * permanent[Y2, 0], s * permanent[Y1, 1]])  # a part of the first step
    return jnp.concatenate([*responses, *steps, by_partner, jnp.array([pi, s])])


def figures_from(p: Parameters, row_means: Float[Any, " 24"], groups: tuple[str, ...]) -> dict[str, Any]:
    """Every derived figure, in the report's order, from the parameters and the means of `row_figures`."""
    means = dict(zip(ROW_FIGURES, row_means, strict=True))
    figures = OrderedDict()  # JAX would sort the keys of a plain dict
    for earner in EARNERS:
        figures[f"pass_through_{earner}"] = means[f"pass_through_{earner}"]
        insured = sum(means[f"{channel}_{earner}"] for channel in CHANNELS)
        for channel in (*CHANNELS, "partner"):
            figures[f"share_{channel}_{earner}"] = means[f"{channel}_{earner}"] / insured
    figures |= implied_elasticities(p)
    figures |= {name: means[name] for name in sorted(means) if name.startswith(("kappa_", "mean_"))}
    for field in FIELDS:
        names = [f"{field}[{group}]" for group in groups] or [field]
        figures |= dict(zip(names, getattr(p, field), strict=True))
    return figures


def derived(p: Parameters, layout: Layout) -> dict[str, Array]:
    """Every derived figure, as a pure function for the delta method."""
    return figures_from(p, row_figures(p, layout) @ layout.average, layout.groups)


def headline(with_outside: bool) -> dict[str, str]:
    """The figures that a summary shows first, each with its meaning."""
    whose = {1: "earner 1's", 2: "the spouse's"}
    meanings = {}
    for earner in EARNERS:
        meanings[f"pass_through_{earner}"] = f"of a permanent shock to {whose[earner]} wage, to consumption"
        for channel, words in CHANNELS.items():
            if channel != "outside" or with_outside:
                meanings[f"share_{channel}_{earner}"] = f"  share of its insurance from {words}"
            if channel == "labour" and not with_outside:  # a headline has room for ten
                meanings[f"share_partner_{earner}"] = f"    from {whose[3 - earner]} hours alone"
    return meanings
