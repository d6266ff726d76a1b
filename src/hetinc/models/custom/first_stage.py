"""A first stage that is any function of the panel, and its sampling error jointly with the moments'.

The error comes from a delete-d jackknife over households (Shao and Wu 1989). Deleting a fifth of them is
enough for it to hold for quantiles too, and seldom empties a cell that the function needs.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.moments.influence import HouseholdInfluence

SUBSAMPLES = 200  # which leaves a noise of about 5% in a standard error
HOUSEHOLD = "household_of_first_stage"  # a column that follows households from the panel into the sample
_DELETED = 0.2
_MOST_FAILURES = 0.1


def as_arrays(values: Mapping[str, ArrayLike], source: str) -> dict[str, np.ndarray]:
    """Entries of the parameters as NumPy arrays, which compiled programs take as data."""
    if not isinstance(values, Mapping):
        raise InputError(f"{source} must give a dict of numbers and arrays, not a {type(values).__name__}.")
    arrays = {}
    for name, value in values.items():
        try:
            arrays[name] = np.array(value)
            if arrays[name].dtype.kind not in "biu":
                arrays[name] = np.array(value, float)
        except (TypeError, ValueError):
            raise InputError(f"{source} must give numbers and arrays, but {name} is {value!r:.60}.") from None
    return arrays


@dataclass(frozen=True, eq=False)
class UserFirstStage:
    """The `function` of a `panel`, the `values` that it gave, and the `moments` of the panel's `sample`."""

    function: Callable[[Panel], Mapping[str, ArrayLike]]
    values: dict[str, np.ndarray]
    panel: Panel
    sample: Panel
    moments: Moments
    seed: int

    def __getstate__(self) -> dict[str, Any]:
        """Another process gets the errors in place of the rows."""
        return {"values": self.values, "errors": self.errors}

    @cached_property
    def errors(self) -> Float[np.ndarray, "subsamples moments+values"] | None:
        """Rows whose outer products sum to the joint covariance, or None if the function often fails."""
        households = self.panel.households
        deleted = max(round(_DELETED * households), 1)
        generator = np.random.default_rng(self.seed)
        gone = np.array([generator.permutation(households) < deleted for _ in range(SUBSAMPLES)])
        changes = np.array([self._change_without(some) for some in gone])
        usable = np.isfinite(changes).all(axis=1)
        if usable.mean() < 1 - _MOST_FAILURES:
            return None

        # To first order, the moments lose the deleted households' influence and scale up that of the rest.
        of_moments = -self._influence_of(gone) * households / (households - deleted)
        changes = np.c_[of_moments, changes][usable]
        variance_ratio = (households - deleted) / deleted
        return (changes - changes.mean(axis=0)) * np.sqrt(variance_ratio / (len(changes) - 1))

    def _change_without(self, gone: Bool[np.ndarray, " households"]) -> np.ndarray:
        whole = _flat(self.values)
        try:
            again = self.function(self.panel.keep(lambda panel: ~gone[panel.household], "Jackknife"))
            change = (
                _flat({name: np.reshape(again[name], x.shape) for name, x in self.values.items()}) - whole
            )
        except Exception:  # a user's function may fail in any way on a cell that has become empty
            return np.full(len(whole), np.nan)
        return np.where(np.isfinite(whole), change, 0.0)

    def _influence_of(self, gone: Bool[np.ndarray, "subsamples households"]) -> np.ndarray:
        shares = self.moments.shares
        assert isinstance(shares, HouseholdInfluence)
        in_panel = np.zeros(self.sample.households, int)
        in_panel[self.sample.household] = self.sample[HOUSEHOLD]
        order = in_panel[shares.households]
        total = np.zeros((len(gone), len(self.moments.values)))
        done = 0
        for touched, influence in shares.blocks():
            total[:, touched] += gone[:, order[done : done + len(influence)]] @ influence
            done += len(influence)
        return total


def _flat(values: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.concatenate([np.ravel(x) for x in values.values()], dtype=float)
