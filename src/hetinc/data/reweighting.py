"""A panel's bootstrap resample as a pure JAX function of household counts, with no rows copied.

A resample in which a household is drawn k times gives the same estimates as the original sample with that
household counted k times. The arrays then have the same shapes in every resample, so that one compiled
program can do many replications. This works only if every step of the panel either treats each household on
its own or is a regression. `ReweightedPanel.of` checks that, and the models build their moments on what it
gives. Otherwise the bootstrap uses `Panel.resample`.

A pattern is a vector of the facts about a sample that decide which moments and parameters a model gives it,
such as which waves have households. Counts stand for a resample only if it has the whole sample's pattern.

A step is a recorded change to a panel, such as a selection of rows. A first-stage regression is the step
`Panel.residualise`, which replaces a column such as log income by its residuals, and lists it in
`panel.residual`. `panel._origin.frame` holds the rows before any step, and the index of `panel._frame` gives
the current rows' positions there. `design` turns a formula into `matrix`, which has each distinct row of
regressors once, and `row`, which is each observation's row of it, or -1 if a regressor is empty.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hetinc.data import roles, rules
from hetinc.data.design_matrix import COLLINEAR, design, least_squares
from hetinc.data.draws import BootstrapDraws, households_of
from hetinc.data.panel import Panel
from hetinc.data.provenance import RecordedStep
from hetinc.data.spacing import MAX_SPAN, MIN_SHARE_FOR_SPAN, growth_spans, span_by_row
from hetinc.errors import InputError
from hetinc.numerics.sizes import padded_size

# How often each original household is drawn in one resample. Their number is rounded up to `padded_size`, and
# the counts beyond the real households have no effect.
Counts = Float[Array, " households"]
Pattern = Float[Array, " facts"]
Values = Array | np.ndarray  # made in NumPy, and a JAX array once it is the argument of a compiled program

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
_NO_HOUSEHOLD = np.iinfo(np.int32).max  # that of a row of padding


def draws_of(panel: Panel, strata: str | None) -> BootstrapDraws:
    """Set up the draws of households that `panel.resample(seed, strata)` makes."""
    return BootstrapDraws.of(panel._origin.frame, panel._frame.index, strata)


def has_same_households(prepared: Panel, panel: Panel) -> bool:
    """Whether two panels come from the same original rows, so that one vector of counts serves both."""
    return prepared._origin is panel._origin


def padded(values: np.ndarray, fill: float = 0) -> np.ndarray:
    """Extend an array with a value for each row of a panel by one or more empty rows, which hold `fill`.

    Similar samples then share a compiled program. And the position -1 is an empty row, so it can stand for a
    row that does not exist.
    """
    return np.pad(values, (0, padded_size(len(values) + 1) - len(values)), constant_values=fill)


class Column(NamedTuple):
    """A variable's values in the padded rows, and where it is observed. Other values are finite but void."""

    values: Float[Values, " rows"]
    observed: Bool[Values, " rows"]


class Rows(eqx.Module):
    """Whose each of a panel's padded rows is, and when it is observed.

    Attributes:
        household: its position in `Counts`.
        year: its year, counted from the panel's first.
        years: the number of calendar years from the first to the last.
    """

    household: Int[Values, " rows"]
    year: Int[Values, " rows"]
    years: int

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """Describe the rows that the panel's steps have kept."""
        household = households_of(panel._origin.frame)[panel._frame.index].astype(np.int32)
        year = (panel["year"] - panel.years[0]).astype(np.int32)
        return cls(padded(household, _NO_HOUSEHOLD), padded(year), int(year.max()) + 1)

    def drawn(self, counts: Counts) -> Float[Array, " rows"]:
        """Count how often each row is drawn, which for padding is never."""
        return counts.at[self.household].get(mode="fill", fill_value=0)

    def by_year(self, counts: Counts, among: Bool[Values, " rows"] | bool = True) -> Float[Array, " years"]:
        """Count the resample's rows in each year, or only those `among` some."""
        return jax.ops.segment_sum(self.drawn(counts) * among, self.year, self.years)

    def least(self, counts: Counts, values: Float[Values, " rows"]) -> Float[Array, ""]:
        """Find the least of the values in any row that is drawn, such as the youngest age."""
        return jnp.where(self.drawn(counts) > 0, values, jnp.inf).min()


def row_table(panel: Panel) -> Int[np.ndarray, "households years"]:
    """Give the position of each household's row in each calendar year, or -1 if it has none.

    The households are those of `Counts`, and the years run from the panel's first to its last.
    """
    original_household = households_of(panel._origin.frame)
    year = panel["year"] - panel.years[0]
    table = np.full((padded_size(original_household[-1] + 1), year.max() + 1), -1, np.int32)
    table[original_household[panel._frame.index], year] = np.arange(len(panel))
    return table


class _Regression(eqx.Module):
    """One column's first-stage regression, ready to be run again with other weights.

    Attributes:
        basis: a row for each distinct combination of the regressors, padded with zeros. Its columns span the
            regressors, and are orthonormal under the weights of the whole sample. So X'WX is near the
            identity in any resample, and the normal equations are accurate.
        row: each observation's row of `basis`.
    """

    basis: Float[Values, "combinations columns"]
    row: Int[Values, " rows"]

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
        return cls(basis, padded(row.astype(np.int32)))

    def residuals(self, column: Column, weight: Float[Values, " rows"]) -> Column:
        """Compute the residuals y - X (X'WX)^-1 X'Wy.

        Args:
            column: y. It may be the whole sample's residuals in place of the raw data: those differ from the
                data by a combination of the regressors, and so leave the same residuals.
            weight: the diagonal of W, which is each row's survey weight times how often it is drawn.
        """
        basis = jnp.asarray(self.basis)
        weight = weight * column.observed
        total_weight = jax.ops.segment_sum(weight, self.row, len(basis))
        weighted_sum = jax.ops.segment_sum(weight * column.values, self.row, len(basis))
        gram = basis.T @ (basis * total_weight[:, None]) + _RIDGE * jnp.eye(basis.shape[1])
        coefficients = jax.scipy.linalg.solve(gram, weighted_sum @ basis, assume_a="pos")
        return Column(column.values - (basis @ coefficients)[self.row], column.observed)


class ReweightedPanel(eqx.Module):
    """Some columns of a prepared panel, with the first-stage regressions to run again on each resample.

    Attributes:
        rows, original_rows: the rows after the panel's steps, and before them.
        weight: each row's survey weight.
        columns: the whole sample's values, by name.
        first_stages: the regression of each column that has one.
    """

    rows: Rows
    original_rows: Rows
    weight: Float[Values, " rows"]
    columns: dict[str, Column]
    first_stages: dict[str, _Regression]

    @classmethod
    def of(cls, panel: Panel, names: Sequence[str]) -> Self | None:
        """Set up the columns of these names, or return None if a step needs the resample's own rows."""
        formulas = _first_stage_formulas(panel)
        if formulas is None:
            return None
        columns = {}
        for name in names:
            observed = np.isfinite(panel[name])
            columns[name] = Column(padded(np.where(observed, panel[name], 0.0)), padded(observed))
        return cls(
            rows=Rows.of(panel),
            original_rows=Rows.of(panel.evolve(_frame=panel._origin.frame)),
            weight=padded(panel.weight.astype(float)),
            columns=columns,
            first_stages={
                name: _Regression.of(panel, name, formulas[name]) for name in names if name in formulas
            },
        )

    def column(self, name: str, counts: Counts) -> Column:
        """Give a column as the resample has it, which is after the resample's own first stage."""
        if name not in self.first_stages:
            return self.columns[name]
        return self.first_stages[name].residuals(self.columns[name], self.weight * self.rows.drawn(counts))

    def pattern(self, counts: Counts) -> Pattern:
        """Say which years have rows before the steps and after them, and which have each column."""
        by_year = [self.original_rows.by_year(counts), self.rows.by_year(counts)]
        by_year += [self.rows.by_year(counts, column.observed) for column in self.columns.values()]
        return jnp.sign(jnp.concatenate(by_year))


class ReweightedGrowth(eqx.Module):
    """Growth between waves, over the spans that `growth_spans` chooses for one column of the whole sample.

    Attributes:
        earlier: the position of the row from which each row's growth starts, or -1 if there is none.
        seen: whether each household has that column in each calendar year.
    """

    earlier: Int[Values, " rows"]
    seen: Bool[Values, "households years"]

    @classmethod
    def of(cls, panel: Panel, name: str) -> Self:
        """Set up growth over the spans of the column `name`."""
        span = span_by_row(panel, growth_spans(panel, name))
        numbered = panel.changed({"row_number": np.arange(len(panel))})
        earlier = np.nan_to_num(numbered.lag("row_number", span), nan=-1).astype(np.int32)
        return cls(padded(earlier, -1), padded(np.isfinite(panel[name]))[row_table(panel)])

    def __call__(self, levels: Column) -> Column:
        """Take the growth of any column, dated by the row in which it ends."""
        values, observed = map(jnp.asarray, levels)
        return Column(values - values[self.earlier], observed & observed[self.earlier])

    def pattern(self, counts: Counts) -> Pattern:
        """Give the span that the rule of `growth_spans` chooses for each year of the resample, or 0."""
        seen = jnp.asarray(self.seen, float)
        in_both_years = seen.T @ (seen * counts[:, None])  # households, for each pair of years
        end = np.arange(len(in_both_years))[:, None]
        span = np.arange(1, MAX_SPAN + 1)
        by_span = in_both_years[end, np.maximum(end - span, 0)] * (span <= end)
        most = by_span.max(axis=1)
        is_common = by_span >= MIN_SHARE_FOR_SPAN * most[:, None]
        return jnp.where(most > 0, 1.0 + jnp.argmax(is_common, axis=1), 0.0)


def _first_stage_formulas(panel: Panel) -> dict[str, str] | None:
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
