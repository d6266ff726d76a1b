"""Household equivalence scales, as defined in Kaplan (2012), Appendix C.5.

A scale gives a household's number of equivalent adults from its numbers of adults and children. It is one for
a single adult. `Panel.equivalise` divides consumption by it, so that households of different sizes compare.
"""

from collections.abc import Callable

import numpy as np

SCALES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "deaton-paxson": lambda adults, children: adults + 0.5 * children,
    "slesnick-ulker": lambda adults, children: np.sqrt(adults + 0.5 * children),
    "oecd": lambda adults, children: 1 + 0.7 * (adults - 1) + 0.5 * children,
    "oecd-modified": lambda adults, children: 1 + 0.5 * (adults - 1) + 0.3 * children,
    "square-root": lambda adults, children: np.sqrt(adults + children),
}
