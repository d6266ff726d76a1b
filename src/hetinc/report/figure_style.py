"""The look that all of hetinc's figures share: fonts, colours, dashes and markers."""

import io
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

Z_95 = 1.96  # a 95% interval reaches this many standard errors to each side
DOTS_PER_INCH = 110
FONT_SIZE = 9
# Matplotlib's settings while a figure is drawn or saved. They overrule the user's own.
SETTINGS: Any = {
    "font.size": FONT_SIZE,
    "axes.titlesize": 10,
    "figure.titlesize": 12,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.constrained_layout.h_pad": 0.08,
    # Labels may be a user's text, which is neither mathematics nor LaTeX.
    "text.parse_math": False,
    "text.usetex": False,
    # This embeds TrueType fonts. Journals refuse Matplotlib's default, Type 3.
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
}
# Okabe and Ito's palette, whose colours people with any common colour blindness can tell apart. Dashes and
# markers tell series apart in black and white. No two of the first 30 share both.
_COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
_MARKERS = ("o", "s", "^", "D", "v", "X")


class SeriesStyle(NamedTuple):
    """How one series looks in every panel of a figure. `number` counts the figure's series from zero."""

    number: int

    @property
    def colour(self) -> str:
        return _COLOURS[self.number % len(_COLOURS)]

    @property
    def dashes(self) -> str | tuple[int, tuple[float, ...]]:
        return _DASHES[self.number % len(_DASHES)]

    @property
    def marker(self) -> str:
        return _MARKERS[self.number % len(_MARKERS)]


class StyledFigure(Figure):
    """A Matplotlib figure that keeps hetinc's settings when it is saved, and shows itself in a notebook."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Save with hetinc's settings in force again, since fonts and ticks are made only now."""
        with matplotlib.rc_context(SETTINGS):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure without pyplot."""
        return png(self)


def png(figure: Figure) -> bytes:
    """The contents of a PNG file of the figure."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", pil_kwargs={"compress_level": 3})  # quicker than the default, 6
    return buffer.getvalue()
