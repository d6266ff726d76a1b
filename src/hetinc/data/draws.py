"""Draw households with replacement, for the bootstrap.

`Panel.resample` copies the rows of the households that are drawn. The faster bootstrap of `reweighting` only
counts how often each is drawn. Both use these draws, so a seed gives the same resample in either.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Int

from hetinc.data.names import column_named


@dataclass(frozen=True, eq=False)
class BootstrapDraws:
    """A stratified bootstrap: each household is replaced by one drawn at random from its own stratum.

    Attributes:
        household: each original row's household, numbered from zero.
        members: all the households, ordered by stratum.
        stratum_start, stratum_stop: the stratum of household h is the slice of `members` from
            `stratum_start[h]` up to `stratum_stop[h]`.
    """

    household: Int[np.ndarray, " rows"]
    members: Int[np.ndarray, " households"]
    stratum_start: Int[np.ndarray, " households"]
    stratum_stop: Int[np.ndarray, " households"]

    @classmethod
    def of(cls, origin: pd.DataFrame, kept: pd.Index, strata: str | None) -> Self:
        """Divide a panel's households into strata.

        Households that the sample selection kept and those that it dropped are in different strata, so that
        every resample keeps as many households as the sample does.

        Args:
            origin: the panel's rows before any sample selection or other change, sorted by household.
            kept: the positions in `origin` of the rows that the sample selection kept.
            strata: a column whose value in a household's first row divides the strata further. If every
                household has one row, as in a repeated cross-section, it defaults to the year.
        """
        household = households_of(origin)
        first_row = first_rows(household)
        stratum = np.zeros(len(first_row), dtype=np.int64)
        stratum[household[kept]] = 1
        if strata is not None:
            strata = column_named(strata, origin.columns)
        is_cross_section = len(first_row) == len(origin)
        if strata is not None or is_cross_section:
            group = pd.factorize(origin[strata or "year"].iloc[first_row], sort=True)[0]
            stratum += 2 * group  # each group has two strata: the dropped and the kept
        members = np.argsort(stratum, kind="stable")
        start = np.searchsorted(stratum[members], stratum, side="left")
        stop = np.searchsorted(stratum[members], stratum, side="right")
        return cls(household, members, start, stop)

    def drawn(self, seed: int) -> Int[np.ndarray, " households"]:
        """Draw one resample. Item h is the original household that takes the place of household h."""
        # The sample's size is part of the seed. One survey then gets the same draw wherever it is used, and
        # samples of different sizes get unrelated draws.
        generator = np.random.default_rng([seed, len(self.household), len(self.members)])
        return self.members[generator.integers(self.stratum_start, self.stratum_stop)]

    def counts(self, seed: int) -> Int[np.ndarray, " households"]:
        """Count how often each original household appears in the resample of this seed."""
        return np.bincount(self.drawn(seed), minlength=len(self.members))


def households_of(frame: pd.DataFrame) -> Int[np.ndarray, " rows"]:
    """Number each row's household from zero, in a frame sorted by `id`. With no `id`, each row is one."""
    if "id" not in frame:
        return np.arange(len(frame))
    ids = frame["id"].to_numpy()
    return np.r_[0, np.cumsum(ids[1:] != ids[:-1])]


def first_rows(household: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " households"]:
    """Find the position of each household's first row, given each row's household in sorted order."""
    return np.flatnonzero(np.r_[True, np.diff(household) != 0])
