"""The statistics of log annual income that `kmv` fits, and by which a stationary chain is judged.

y is log annual income, and dy its change over `span` years. A *share* is the probability that dy lies within
a `width` of its median. Kurtosis is the fourth standardised moment, which is 3 for a normal distribution.
"""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax.numpy as jnp
import pandas as pd
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float, Scalar

WIDTHS = (0.1, 0.2, 0.5)  # those of Kaplan, Moll and Violante (2018)
_SHARE_LABEL = re.compile(r"share\(\|\s*dy\s*\|\s*<\s*(\d*\.?\d+)\)")
_WORDS = {"var": "variance", "skew": "skewness", "kurt": "kurtosis"}
_TINY = 1e-30  # keeps logs and ratios finite where income does not change


class Statistic(NamedTuple):
    """One statistic of y, if `span` is zero, or else of dy. Only a share has a `width`."""

    kind: Literal["var", "skew", "kurt", "share"]
    span: int = 0
    width: float = 0.0

    @classmethod
    def from_label(cls, label: str, span: int) -> "Statistic | None":
        """The statistic that has this `label` in a table of moments, or None if there is none."""
        if share := _SHARE_LABEL.fullmatch(label):
            return cls("share", span, float(share[1]))
        known = [cls("var"), cls("kurt"), cls("var", span), cls("kurt", span)]
        return next((statistic for statistic in known if statistic.label == label), None)

    @property
    def label(self) -> str:
        """Its name in a table of moments, beside a column `span`: `var(y)`, `share(|dy| < 0.1)` and so on."""
        if self.kind == "share":
            return f"share(|dy| < {self.width:g})"
        return f"{self.kind}({'dy' if self.span else 'y'})"

    @property
    def in_words(self) -> str:
        """Its name for a reader, such as `kurtosis of 5-year changes`."""
        subject = f"{self.span}-year changes" if self.span else "log income"
        if self.kind == "share":
            return f"share of {subject} under {self.width:g}"
        return f"{_WORDS[self.kind]} of {subject}"

    def of(self, values: Float[Array, " n"], probabilities: Float[Array, " n"], blur: ArrayLike) -> Scalar:
        """Its value for a discrete distribution of y or dy. For a share, the median must be at zero.

        A share is a step function of `values`, with no useful derivative. So the step is smoothed over a
        distance of `blur` in log |dy|. The kernel is a Gaussian of fourth order, whose bias is of the order
        of blur^4.
        """
        if self.kind == "share":
            inside = (jnp.log(self.width) - jnp.log(values**2 + _TINY) / 2) / blur
            density = jnp.exp(-(inside**2) / 2) / jnp.sqrt(2 * jnp.pi)
            return probabilities @ (ndtr(inside) + inside * density / 2)
        centred = values - probabilities @ values
        variance = probabilities @ centred**2
        if self.kind == "var":
            return variance
        power = 3 if self.kind == "skew" else 4
        return probabilities @ centred**power / (variance + _TINY) ** (power / 2)


def eight_statistics(short: int = 1, long: int = 5) -> tuple[Statistic, ...]:
    """The eight moments of Kaplan, Moll and Violante (2018), for changes over these two spans."""
    of_changes = [Statistic(kind, span) for kind in ("var", "kurt") for span in (short, long)]
    return (Statistic("var"), *of_changes, *(Statistic("share", short, width) for width in WIDTHS))


def labels_of(statistics: Sequence[Statistic]) -> pd.DataFrame:
    """The columns `moment` and `span` of a table of moments, with a row for each statistic."""
    return pd.DataFrame([(s.label, s.span) for s in statistics], columns=["moment", "span"])
