"""A panel's steps on a resample, without its rows: from how often each household is drawn."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hetinc.data import roles, rules
from hetinc.data.design_matrix import design, least_squares
from hetinc.data.draws import BootstrapDraws, households_of
from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.numerics.sizes import padded_size

Counts = Float[Array, " households"]
# These treat a household alike whoever else is in the sample, so on a resample they change nothing.
_HOUSEHOLD_BY_HOUSEHOLD = {
    *(Panel.keep, Panel.assign, Panel.with_logs, Panel.equivalise, Panel.deflate),
    *(rules.age_range, rules.hours_range, rules.minimum_wage),
    *(rules.consistent_age, rules.single_earner, rules.seen_often),
}


def draws_of(panel: Panel, strata: str | None) -> BootstrapDraws:
    return BootstrapDraws.of(panel._origin.frame, panel._frame.index, strata)


def first_stages(panel: Panel) -> dict[str, str] | None:
    """Each residual column's formula; or None if a step, such as imputation, needs the resample's rows."""
    formulas: dict[str, str] = {}
    for function, arguments, keywords in panel._steps:
        given = [*arguments, *keywords.values()]
        if function is Panel.residualise:
            left, _, right = given[0].partition("~")
            names = [name.strip() for name in left.split("+")]
            if formulas.keys() & names:
                return None
            formulas |= dict.fromkeys(names, right.strip())
        elif not _changes_nothing(function, given) or (formulas and function is not Panel.with_logs):
            return None
    used = " ".join(formulas.values()).lower()
    whole = formulas.keys() == panel.residual and not any(roles.split(name)[1] in used for name in formulas)
    return formulas if whole and all(_same_span(panel, each) for each in {*formulas.values()}) else None


def _same_span(panel: Panel, formula: str) -> bool:
    """Whether a part of the sample gets the same regressors. `poly` is centred, so it needs lower terms."""
    if "poly" not in formula:
        return True
    whole = design(formula, panel.__getitem__)
    first = np.unique(whole.row, return_index=True)[1][-len(whole.matrix) :]
    some = np.random.default_rng(0).permutation(first)[: len(first) * 2 // 3 + 1]
    try:
        part = design(formula, lambda name: panel[name][some])
    except InputError:
        return False
    known, found = (
        each.matrix.to_numpy()[rows] for each, rows in ((whole, whole.row[some]), (part, part.row))
    )
    gaps = found - known @ least_squares(known, found, np.ones(len(some)))
    return len(some) > known.shape[1] and bool(np.abs(gaps).max() < 1e-8 * np.abs(found).max())


def _changes_nothing(function: Callable[..., Any], given: list[Any]) -> bool:
    mean_prices = function is Panel.deflate and isinstance(given[0], str)
    return function in _HOUSEHOLD_BY_HOUSEHOLD and not mean_prices and not any(map(callable, given))


def by_household(panel: Panel, values: np.ndarray) -> np.ndarray:
    """A column as the original households, padded with empty ones, by every year; zero where unseen."""
    household, years = households_of(panel._origin.frame), panel.years
    matrix = np.zeros((padded_size(household[-1] + 1), years[-1] - years[0] + 1))
    matrix[household[panel._frame.index], panel["year"] - years[0]] = np.nan_to_num(values)
    return matrix


def in_waves(panel: Panel) -> np.ndarray:
    """Whether each household has a row in each wave, before the steps and after them."""
    original = panel.evolve(_frame=panel._origin.frame)
    return np.hstack([by_household(rows, np.ones(len(rows))) for rows in (original, panel)])


class ReweightedRegression(eqx.Module):
    """A column's regression. `basis` spans the regressors, and is orthonormal in the whole sample."""

    basis: Float[ArrayLike, "combinations columns"]
    row: Int[ArrayLike, "households years"]
    weight: Float[ArrayLike, "households years"]

    @classmethod
    def of(cls, panel: Panel, name: str, formula: str) -> Self:
        regressors = design(formula, panel.__getitem__)
        row, matrix = np.maximum(regressors.row, 0), regressors.matrix.to_numpy()
        weight = panel.weight * np.isfinite(panel.numbers(name))
        root = np.sqrt(np.bincount(row, weight, len(matrix)))[:, None]
        matrix = matrix / np.maximum(np.linalg.norm(matrix * root, axis=0), np.finfo(float).tiny ** 0.25)
        _, singular, directions = np.linalg.svd(matrix * root, full_matrices=False)
        kept = singular > 1e-11 * singular[0]
        basis = np.where(root > 0, matrix @ directions[kept].T / singular[kept], 0.0)
        basis = np.pad(basis, ((0, padded_size(len(basis)) - len(basis)), (0, 0)))
        return cls(basis, by_household(panel, row).astype(np.int32), by_household(panel, weight))

    def residuals(self, values: Array, counts: Counts) -> Float[Array, "households years"]:
        """`values` may be the whole sample's residuals: they differ from the data by regressors alone."""
        basis, row = jnp.asarray(self.basis), jnp.asarray(self.row)
        weight = self.weight * counts[:, None]
        totals, sums = (jnp.zeros(len(basis)).at[row].add(terms) for terms in (weight, weight * values))
        # The ridge lets a category be absent from a resample, and is far below any that is there.
        gram = basis.T @ (basis * totals[:, None]) + 1e-13 * jnp.eye(basis.shape[1])
        return values - (basis @ jax.scipy.linalg.solve(gram, sums @ basis, assume_a="pos"))[row]
