"""The bootstrap's draws of households."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from hetinc.data.names import column_named


@dataclass(frozen=True, eq=False)
class BootstrapDraws:
    """Draws with replacement within strata.

    Attributes:
        household: each original row's household, numbered from zero.
        members: the households by stratum. lowest, above: each household's stratum, as a range of those.
    """

    household: np.ndarray
    members: np.ndarray
    lowest: np.ndarray
    above: np.ndarray

    @classmethod
    def of(cls, origin: pd.DataFrame, kept: pd.Index, strata: str | None) -> Self:
        """From the original rows, and those that the selection `kept`. `resample` has the rules."""
        household = households_of(origin)
        starts = np.flatnonzero(np.r_[True, np.diff(household) != 0])
        stratum = np.zeros(len(starts), dtype=np.int64)
        stratum[household[kept]] = 1
        strata = None if strata is None else column_named(strata, origin.columns)
        if strata is not None or len(starts) == len(origin):
            stratum += 2 * pd.factorize(origin[strata or "year"].iloc[starts], sort=True)[0]
        members = np.argsort(stratum, kind="stable")
        lowest, above = (np.searchsorted(stratum[members], stratum, side) for side in ("left", "right"))
        return cls(household, members, lowest, above)

    def drawn(self, seed: int) -> np.ndarray:
        # The seed takes in the data, so one survey gets the same draw wherever it is used.
        generator = np.random.default_rng([seed, len(self.household), len(self.members)])
        return self.members[generator.integers(self.lowest, self.above)]

    def counts(self, seed: int) -> np.ndarray:
        """How often each household is drawn."""
        return np.bincount(self.drawn(seed), minlength=len(self.members))


def households_of(frame: pd.DataFrame) -> np.ndarray:
    if "id" not in frame:
        return np.arange(len(frame))
    ids = frame["id"].to_numpy()
    return np.r_[0, np.cumsum(ids[1:] != ids[:-1])]
