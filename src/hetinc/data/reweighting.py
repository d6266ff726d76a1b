"""Repeat a panel's first-stage regressions on a bootstrap resample, without copying any rows.

A resample in which a household is drawn k times gives the same estimates as the original sample with that
household's weight multiplied by k. The arrays then have the same shape in every resample, so that one
compiled program can do many replications. This works only if every step of the panel either treats each
household on its own or is a regression. `first_stage_formulas` checks that, and `models/bpp/reweighted.py`
builds moments on the pieces here. Otherwise the bootstrap uses `Panel.resample`.

A step is a recorded change to a panel, such as a selection of rows. A first-stage regression is the step
`Panel.residualise`, which replaces a column such as log income by its residuals, and lists it in
`panel.residual`. `panel._origin.frame` holds the rows before any step, and the index of `panel._frame` gives
the current rows' positions there. `design` turns a formula into `matrix`, which has each distinct row of
regressors once, and `row`, which is each observation's row of it, or -1 if a regressor is empty.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hetinc.data import roles, rules
from hetinc.data.design_matrix import COLLINEAR, design, least_squares
from hetinc.data.draws import BootstrapDraws, households_of
from hetinc.data.panel import Panel
from hetinc.data.provenance import RecordedStep
from hetinc.errors import InputError
from hetinc.numerics.sizes import padded_size

Counts = Float[Array, " households"]  # how often each original household is drawn in one resample

# These treat a household alike whoever else is in the sample, so they need not be repeated on a resample.
_HOUSEHOLD_BY_HOUSEHOLD = {
    Panel.keep,
    Panel.assign,
    Panel.with_logs,
    Panel.equivalise,
    Panel.deflate,
    rules.age_range,
    rules.hours_range,
    rules.minimum_wage,
    rules.consistent_age,
    rules.single_earner,
    rules.seen_often,
}
# Added to the diagonal of X'WX. It lets a category be absent from a resample, and is far below the weight of
# any that is there.
_RIDGE = 1e-13


def draws_of(panel: Panel, strata: str | None) -> BootstrapDraws:
    """Set up the draws of households that `panel.resample(seed, strata)` makes."""
    return BootstrapDraws.of(panel._origin.frame, panel._frame.index, strata)


def first_stage_formulas(panel: Panel) -> dict[str, str] | None:
    """Find the regression behind each residual column, if reweighting can repeat all the panel's steps.

    Returns:
        The right-hand side of the formula, by the name of the column. It is None if the resample's rows are
        needed: if a step such as imputation pools households, a step other than `with_logs` follows a
        regression, a column is residualised twice or is also a regressor, or a polynomial lacks its lower
        terms.
    """
    formulas: dict[str, str] = {}
    for step in panel._steps:
        if step.function is Panel.residualise:
            left, _, right = step.arguments[0].partition("~")
            names = [name.strip() for name in left.split("+")]
            if formulas.keys() & names:
                return None
            formulas |= dict.fromkeys(names, right.strip())
            continue
        may_use_residuals = bool(formulas) and step.function is not Panel.with_logs
        if may_use_residuals or not _treats_households_apart(step):
            return None

    if formulas.keys() != panel.residual:
        return None
    all_regressors = " ".join(formulas.values()).lower()
    if any(roles.split(name)[1] in all_regressors for name in formulas):
        return None
    if not all(_same_regressors_in_subsample(panel, formula) for formula in set(formulas.values())):
        return None
    return formulas


def _treats_households_apart(step: RecordedStep) -> bool:
    """Whether a step does the same to a household in any sample. A user's own function may not."""
    uses_mean_prices = step.function is Panel.deflate and isinstance(step.arguments[0], str)
    takes_a_function = any(map(callable, step.arguments))
    return step.function in _HOUSEHOLD_BY_HOUSEHOLD and not uses_mean_prices and not takes_a_function


def _same_regressors_in_subsample(panel: Panel, formula: str) -> bool:
    """Whether a formula's regressors span the same space when they are built from a part of the sample.

    `poly` is centred on the sample at hand. A change of centre is absorbed only if the formula also has the
    lower terms, such as the intercept. That is tried on a random two thirds of the distinct rows.
    """
    if "poly" not in formula:
        return True
    whole = design(formula, panel.__getitem__)
    # One observation for each row of the matrix. The slice leaves out the -1 of incomplete observations.
    representatives = np.unique(whole.row, return_index=True)[1][-len(whole.matrix) :]
    subsample = np.random.default_rng(0).permutation(representatives)[: len(representatives) * 2 // 3 + 1]
    try:
        part = design(formula, lambda name: panel[name][subsample])
    except InputError:
        return False
    from_whole = whole.matrix.to_numpy()[whole.row[subsample]]
    from_part = part.matrix.to_numpy()[part.row]
    residuals = from_part - from_whole @ least_squares(from_whole, from_part, np.ones(len(subsample)))
    has_enough_rows = len(subsample) > from_whole.shape[1]  # or any columns would fit exactly
    return has_enough_rows and bool(np.abs(residuals).max() < 1e-8 * np.abs(from_part).max())


def by_household(panel: Panel, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "households years"]:
    """Lay out a value for each of the panel's rows as a matrix of households by calendar years.

    Returns:
        A row for each household that there was before the steps, as in `Counts`, and then rows of zeros up
        to `padded_size`, so that similar samples share a compiled program. The columns are all the years
        from the panel's first to its last. A cell with no row, or with NaN, is zero.
    """
    original_household = households_of(panel._origin.frame)
    years = panel.years
    matrix = np.zeros((padded_size(original_household[-1] + 1), years[-1] - years[0] + 1))
    matrix[original_household[panel._frame.index], panel["year"] - years[0]] = np.nan_to_num(values)
    return matrix


def presence_by_wave(panel: Panel) -> Float[np.ndarray, "households waves"]:
    """Mark with a one each year in which a household has a row.

    Returns:
        Two matrices in the layout of `by_household`, side by side: that of the original rows, and that of the
        rows which the steps kept. `counts @ presence_by_wave(panel)` counts a resample's rows in each year,
        and so shows whether it has lost a whole wave.
    """
    original = panel.evolve(_frame=panel._origin.frame)
    before_steps = by_household(original, np.ones(len(original)))
    after_steps = by_household(panel, np.ones(len(panel)))
    return np.hstack([before_steps, after_steps])


class ReweightedRegression(eqx.Module):
    """One column's first-stage regression, ready to be run again with the households reweighted.

    Attributes:
        basis: a row for each distinct combination of the regressors, padded with zeros. Its columns span the
            regressors, and are orthonormal under the weights of the whole sample. So X'WX is near the
            identity in any resample, and the normal equations are accurate.
        row: each household-year's row of `basis`, in the layout of `by_household`.
        weight: each household-year's survey weight, or zero if the column is empty there.
    """

    basis: Float[ArrayLike, "combinations columns"]
    row: Int[ArrayLike, "households years"]
    weight: Float[ArrayLike, "households years"]

    @classmethod
    def of(cls, panel: Panel, name: str, formula: str) -> Self:
        """Prepare the regression on `formula` by which the panel's column `name` was residualised."""
        regressors = design(formula, panel.__getitem__)
        matrix = regressors.matrix.to_numpy()
        row = np.maximum(regressors.row, 0)  # a row of -1 has no residual, and so gets no weight
        weight = panel.weight * np.isfinite(panel.numbers(name))
        root_weight = np.sqrt(np.bincount(row, weight, len(matrix)))[:, None]

        lengths = np.linalg.norm(matrix * root_weight, axis=0)
        matrix = matrix / np.maximum(lengths, np.finfo(float).tiny ** 0.25)
        _, singular_values, directions = np.linalg.svd(matrix * root_weight, full_matrices=False)
        kept = singular_values > COLLINEAR * singular_values[0]
        basis = np.where(root_weight > 0, matrix @ directions[kept].T / singular_values[kept], 0.0)
        basis = np.pad(basis, ((0, padded_size(len(basis)) - len(basis)), (0, 0)))
        return cls(basis, by_household(panel, row).astype(np.int32), by_household(panel, weight))

    def residuals(
        self, values: Float[Array, "households years"], counts: Counts
    ) -> Float[Array, "households years"]:
        """Compute the residuals y - X (X'WX)^-1 X'Wy, where W is the survey weight times the count.

        Args:
            values: y. It may be the whole sample's residuals in place of the raw data: those differ from the
                data by a combination of the regressors, and so leave the same residuals.
            counts: how often each household is drawn.
        """
        basis = jnp.asarray(self.basis)
        row = jnp.asarray(self.row)
        weight = self.weight * counts[:, None]
        weighted_values = weight * values
        total_weight = jnp.zeros(len(basis)).at[row].add(weight)
        weighted_sum = jnp.zeros(len(basis)).at[row].add(weighted_values)
        gram = basis.T @ (basis * total_weight[:, None]) + _RIDGE * jnp.eye(basis.shape[1])
        coefficients = jax.scipy.linalg.solve(gram, weighted_sum @ basis, assume_a="pos")
        return values - (basis @ coefficients)[row]
