"""A first stage that is any function of the panel, and its sampling error jointly with the moments'.

The error comes from a delete-d jackknife over households (Shao and Wu 1989). Deleting a fifth of them is
enough for it to hold for quantiles too, and seldom empties a cell that the function needs. `propagation`
carries this error into the standard errors.

A *first stage* estimates some parameters before the fit, such as an income profile, which the fit then takes
as given. A household's *influence function* is its additive part in the sampling error of the moments.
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
_SHARE_DELETED = 0.2  # of the households, in each subsample
_MAX_SHARE_FAILED = 0.1  # of the subsamples, beyond which the jackknife is given up


def as_arrays(values: Mapping[str, ArrayLike], source: str) -> dict[str, np.ndarray]:
    """Convert a user's dict of values to NumPy arrays, which compiled programs take as data.

    Booleans and integers keep their type, and all else becomes float. `source` names the dict in errors.
    """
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
    """A user's first stage, with all that is needed to measure its sampling error.

    Attributes:
        function: takes a panel and gives entries of the parameters.
        values: what it gave on the whole panel.
        panel: the panel as the user gave it.
        sample: its rows at the model's ages, with the column `HOUSEHOLD`.
        moments: the data moments, which were measured in `sample`.
        seed: sets the random subsamples.
    """

    function: Callable[[Panel], Mapping[str, ArrayLike]]
    values: dict[str, np.ndarray]
    panel: Panel
    sample: Panel
    moments: Moments
    seed: int

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the jackknife's results in place of the panel, which another process does not need."""
        return {"values": self.values, "errors": self.errors}

    @cached_property
    def errors(self) -> Float[np.ndarray, "subsamples moments+values"] | None:
        """A matrix E such that E'E is the joint covariance of the moments and the first stage's values.

        With n households, d of them deleted in each of B subsamples, and t_b the estimates in subsample b::

            E[b] = (t_b - mean(t)) * sqrt((n - d) / d / (B - 1))

        Subsamples on which the function fails are dropped. If over a tenth fail, this is None.
        """
        households = self.panel.households
        deleted = max(round(_SHARE_DELETED * households), 1)
        generator = np.random.default_rng(self.seed)
        is_deleted = np.array([generator.permutation(households) < deleted for _ in range(SUBSAMPLES)])
        changes = np.array([self._change_without(subsample) for subsample in is_deleted])
        usable = np.isfinite(changes).all(axis=1)
        if usable.mean() < 1 - _MAX_SHARE_FAILED:
            return None

        # To first order, the moments lose the deleted households' influence and scale up that of the rest.
        moment_changes = -self._influence_of(is_deleted) * households / (households - deleted)
        changes = np.c_[moment_changes, changes][usable]
        variance_ratio = (households - deleted) / deleted
        return (changes - changes.mean(axis=0)) * np.sqrt(variance_ratio / (len(changes) - 1))

    def _change_without(self, is_deleted: Bool[np.ndarray, " households"]) -> np.ndarray:
        """The change in the first stage's values when these households are deleted, or NaN if it fails."""
        in_whole_panel = _flat(self.values)
        try:
            in_subsample = self.function(
                self.panel.keep(lambda panel: ~is_deleted[panel.household], "Jackknife")
            )
            reshaped = {name: np.reshape(in_subsample[name], x.shape) for name, x in self.values.items()}
            change = _flat(reshaped) - in_whole_panel
        except Exception:  # a user's function may fail in any way on a cell that has become empty
            return np.full(len(in_whole_panel), np.nan)
        return np.where(np.isfinite(in_whole_panel), change, 0.0)

    def _influence_of(self, is_deleted: Bool[np.ndarray, "subsamples households"]) -> np.ndarray:
        """The sum of the deleted households' influence functions, as subsamples by moments."""
        influences = self.moments.shares
        assert isinstance(influences, HouseholdInfluence)
        # The sample numbers its households afresh, so find each one's number in the whole panel.
        in_panel = np.zeros(self.sample.households, int)
        in_panel[self.sample.household] = self.sample[HOUSEHOLD]
        order = in_panel[influences.households]
        total = np.zeros((len(is_deleted), len(self.moments.values)))
        done = 0
        # Each block has a row for each of the next households in `order`, and a column for each moment that
        # they affect.
        for moment_indices, influence in influences.blocks():
            total[:, moment_indices] += is_deleted[:, order[done : done + len(influence)]] @ influence
            done += len(influence)
        return total


def _flat(values: Mapping[str, np.ndarray]) -> np.ndarray:
    """All the values in one vector."""
    return np.concatenate([np.ravel(x) for x in values.values()], dtype=float)
