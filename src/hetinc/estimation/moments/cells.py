"""Data moments: labelled statistics of a panel, with their sampling covariance clustered by household.

`Moments` is what a minimum-distance (GMM) problem matches. `clustered_means` measures any moments that are
weighted means, and `cell_moments` is its common case: means, variances and covariances within cells such as
years or ages.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg
from jaxtyping import Bool, Float, Int

from hetinc.errors import InputError
from hetinc.estimation.moments.influence import (
    Block,
    HouseholdInfluence,
    Influence,
    JoinedInfluence,
    SummedInfluence,
)
from hetinc.estimation.moments.terms import (
    DenseTerms,
    ScatteredTerms,
    TermSums,
    first_rows,
    split_into_chunks,
)

MAX_MOMENTS = 12_000  # their covariance then takes over a gigabyte
MIN_COUNT = 10  # with fewer observations than this, a moment's estimated variance cannot be trusted
_MOST_TERMS_CACHED = 2**22  # up to this many terms in all are kept from the first pass for the second

# From some row numbers to their terms: see `clustered_means`.
TermsOfRows = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Moments:
    """The statistics of the data that a model is fitted to, with their labels and sampling covariance.

    `cell_moments` measures them from a panel. A moment whose value is NaN is left out of a fit.

    Attributes:
        labels: a DataFrame with a row for each moment. Its column `moment` names the kind of statistic, such
            as `var(w)`. Figures plot moments against the columns `year`, `age` and `experience`, if present.
        values: the moments, of shape (moments,).
        covariance: the sampling covariance of `values`, of shape (moments, moments).
        counts: the number of observations behind each moment, or None if that is not known.
        households: the number of independent clusters in the sample, or None if that is not known.
        shares: the households' influence functions, which are their additive parts in the sampling error of
            `values`, or None if they are not known. Standard errors need them to allow for a weighting
            matrix that is itself estimated. Set them with `with_shares`.

    Raises:
        InputError: if the labels have no column `moment`, or the shapes do not agree.

    Example:
        >>> labels = pd.DataFrame({"moment": "var(w)", "year": [1990, 1991]})
        >>> hetinc.Moments(labels, np.array([0.30, 0.32]), np.diag([1e-4, 4e-4])).std_errors
        array([0.01, 0.02])
    """

    labels: pd.DataFrame
    values: np.ndarray
    covariance: np.ndarray
    counts: np.ndarray | None = None
    households: int | None = None
    # With `init=False`, `dataclasses.replace` drops them, so that they cannot outlive a change of covariance.
    shares: Influence | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        size = len(self.labels)
        if "moment" not in self.labels:
            raise InputError("The labels of moments need a column called 'moment'.")
        if np.shape(self.values) != (size,) or np.shape(self.covariance) != (size, size):
            raise InputError(
                f"There are {size} labels, but values of shape {np.shape(self.values)} and a covariance of "
                f"{np.shape(self.covariance)}."
            )

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without influence functions that are computed from the panel's rows. Their sums are kept."""
        state = dict(vars(self))
        if not isinstance(self.shares, SummedInfluence):
            state["shares"] = None
        return state

    @property
    def used(self) -> Bool[np.ndarray, " moments"]:
        """Whether each moment has a finite value, and so enters a fit."""
        return np.isfinite(self.values)

    @property
    def std_errors(self) -> Float[np.ndarray, " moments"]:
        """Each moment's standard error: the square root of the diagonal of `covariance`."""
        return np.sqrt(np.diag(self.covariance))

    def with_shares(self, shares: Influence | None) -> "Moments":
        """Return a copy that has these influence functions as its attribute `shares`, or none for None."""
        copy = replace(self)
        object.__setattr__(copy, "shares", shares)
        return copy

    def without(self, unwanted: np.ndarray) -> "Moments":
        """Return a copy in which some moments are NaN, so that a fit leaves them out.

        The arrays keep their shapes, so JAX does not have to compile the fit again.

        Args:
            unwanted: a boolean array of shape (moments,), which is True for each moment to leave out.
        """
        return replace(self, values=np.where(unwanted, np.nan, self.values)).with_shares(self.shares)

    def join(self, other: "Moments") -> "Moments":
        """Return these moments followed by those of an independent sample.

        Args:
            other: moments of other households, such as those of a second survey.

        Returns:
            The stacked moments, whose covariance is block diagonal. Counts, households and influence
            functions are kept if both samples have them.
        """
        counts = None
        if self.counts is not None and other.counts is not None:
            counts = np.r_[self.counts, other.counts]
        households = None
        if self.households and other.households:
            households = self.households + other.households
        influence = None
        if self.shares is not None and other.shares is not None:
            influence = JoinedInfluence(self.shares, other.shares, len(self.values))

        labels = pd.concat([self.labels, other.labels], ignore_index=True)
        values = np.r_[self.values, other.values]
        covariance = scipy.linalg.block_diag(self.covariance, other.covariance)
        return Moments(labels, values, covariance, counts, households).with_shares(influence)


def require_few_moments(size: int) -> None:
    """Raise an `InputError` if `size` moments are more than `MAX_MOMENTS`, before memory runs out."""
    if size > MAX_MOMENTS:
        gigabytes = 8e-9 * size**2
        raise InputError(
            f"{size:,} moments exceed the limit of {MAX_MOMENTS:,}: their covariance alone would take "
            f"{gigabytes:.1f} GB. Use fewer years or wider cells."
        )


def clustered_means(
    labels: pd.DataFrame, terms: TermsOfRows, household: np.ndarray, order: np.ndarray | None = None
) -> Moments:
    """Compute weighted means, each over its own observations, and their covariance clustered by household.

    Let moment j have the terms x, with weights w that sum to W_j. Then::

        m_j  = (sum of w x over all its terms) / W_j
        u_ij = (sum of w (x - m_j) over the terms of household i) / W_j
        S    = sum over households of u_i u_i'

    are the mean, household i's influence function, and the covariance of the means. One pass over the rows
    gives m and a second gives S, both in chunks, so the matrix of households by moments is never held whole.

    Args:
        labels: a row for each moment, as in `Moments`.
        terms: takes row numbers and gives three arrays that broadcast to (rows, terms): the position of the
            moment that each term belongs to, its value (NaN for none) and its weight.
        household: each row's household. A household's rows must be adjacent.
        order: the row numbers in the order in which to visit them, which must keep households together.

    Returns:
        The moments, with their influence functions. A mean of fewer than `MIN_COUNT` terms is NaN.
    """
    size = len(labels)
    require_few_moments(size)
    if order is None:
        order = np.arange(len(household))
    moment, value, weight = terms(order[:1])
    terms_in_a_row = np.broadcast(moment, value, weight).size
    # The terms are dense if every row has one for each moment, in order. Their sums are then quicker.
    is_dense = np.array_equal(moment, np.arange(size))
    chunk_type = DenseTerms if is_dense else ScatteredTerms
    chunks = split_into_chunks(order, household, chunk_type.rows_in_a_chunk(terms_in_a_row))

    # The first pass: the means.
    fits_in_cache = terms_in_a_row * len(order) <= _MOST_TERMS_CACHED
    cache: list[ScatteredTerms] = []
    running_sums = np.zeros((len(TermSums._fields), size))
    for rows in chunks:
        chunk = chunk_type(size, *terms(rows))
        running_sums += chunk.sums()
        if fits_in_cache:
            cache.append(chunk)
    sums = TermSums(*running_sums)
    total_weight = np.where(sums.weight == 0, 1.0, sums.weight)
    means = sums.weighted_value / total_weight

    # The result keeps this function. The cache is an argument, so that the result does not keep that too.
    def blocks(cached: Sequence[ScatteredTerms] = (), centre: np.ndarray = means) -> Iterator[Block]:
        """Yield the influence functions u of each chunk's households, with `centre` in the place of m.

        Each comes as the positions of the moments in the chunk, and a matrix of households by those moments.
        """
        for number, rows in enumerate(chunks):
            chunk = cached[number] if cached else chunk_type(size, *terms(rows))
            household_in_chunk = np.r_[0, np.cumsum(np.diff(household[rows]) != 0)]
            positions, influence = chunk.residuals_by_household(centre, household_in_chunk)
            influence /= total_weight[positions]
            yield positions, influence

    # The second pass: their covariance.
    covariance = np.zeros((size, size))
    households = 0
    for positions, influence in blocks(cache):
        entries = slice(None) if is_dense else np.ix_(positions, positions)
        covariance[entries] += influence.T @ influence
        households += int(influence.any(axis=1).sum())

    values = np.where(sums.observations >= MIN_COUNT, means, np.nan)
    moments = Moments(labels, values, covariance, sums.observations.astype(int), households)
    visited = household[order]
    # Without centring, the households' parts sum to the moments themselves. Disclosure control needs those.
    contributions = partial(blocks, centre=np.zeros(size))
    return moments.with_shares(HouseholdInfluence(blocks, contributions, visited[first_rows(visited)]))


def cell_moments(
    variables: Mapping[str, np.ndarray],
    statistics: Sequence[tuple[str, ...]],
    *,
    cells: pd.DataFrame,
    cell: np.ndarray,
    household: np.ndarray,
    weight: np.ndarray,
) -> Moments:
    """Compute weighted means, variances and covariances within cells, such as years or ages.

    With weights w that are scaled to sum to one over the cell's rows that have both x and y::

        cov(x, y) = sum of w (x - mean(x)) (y - mean(y)) / (1 - sum of w^2)

    The denominator is Bessel's correction, which is (n - 1) / n for n equal weights. The sampling covariance
    of the moments is clustered by household, so a household's rows may be correlated in any way.

    Args:
        variables: for each name, an array with a value for each row of the data, and NaN where it is missing.
        statistics: `("x",)` asks for the mean of x, `("x", "x")` for its variance, and `("x", "y")` for a
            covariance.
        cells: the labels of the cells, in a DataFrame with a row for each cell.
        cell: for each row of the data, the position of its cell in `cells`, or -1 to leave the row out.
        household: each row's household. A household's rows must be adjacent, as they are in a `Panel`.
        weight: each row's sampling weight.

    Returns:
        A moment for each statistic in each cell, ordered by statistic and then by cell. One with fewer than
        10 observations is NaN.

    Example:
        >>> panel = hetinc.hsv.simulate_panel(households=500, waves=3)
        >>> moments = hetinc.cell_moments(
        ...     {"w": panel["log_wage"]},
        ...     [("w",), ("w", "w")],
        ...     cells=pd.DataFrame({"year": panel.years}),
        ...     cell=panel.years.searchsorted(panel["year"]),
        ...     household=panel.household,
        ...     weight=panel.weight,
        ... )
        >>> moments.labels["moment"].tolist()
        ['mean(w)', 'mean(w)', 'mean(w)', 'var(w)', 'var(w)', 'var(w)']
    """
    size = len(cells)
    require_few_moments(size * len(statistics))
    in_a_cell = cell >= 0
    cell = np.maximum(cell, 0)  # a row that is in no cell goes to the first, with a weight of zero
    centrings = []
    for names in statistics:
        columns = [variables[name] for name in names]
        centrings.append(_centring(columns, cell, weight * in_a_cell, size))

    def terms(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each row a term for each statistic: the corrected product of its centred variables."""
        own_cell = cell[rows]
        products = []
        for names, centring in zip(statistics, centrings, strict=True):
            centred = [
                variables[name][rows] - centre[own_cell]
                for name, centre in zip(names, centring.centres, strict=True)
            ]
            products.append(np.prod(centred, axis=0) * centring.correction[own_cell])
        moment = own_cell[:, None] + size * np.arange(len(statistics))
        row_weight = weight[rows] * in_a_cell[rows]
        return moment, np.stack(products, axis=1), row_weight[:, None]

    by_statistic = [cells.assign(moment=_statistic_name(names)) for names in statistics]
    labels = pd.concat(by_statistic, ignore_index=True)

    # Households are visited in the order of their first cell. Those of one chunk then enter much the same
    # moments, which keeps each matrix product small.
    starts = first_rows(household)
    rows_of_household = np.diff(np.r_[starts, len(cell)])
    first_cell = np.repeat(cell[starts], rows_of_household)
    order = np.argsort(first_cell, kind="stable")
    return clustered_means(labels[["moment", *cells]], terms, household, order)


def _statistic_name(names: tuple[str, ...]) -> str:
    """Return the label of a statistic of these variables: `mean(x)`, `var(x)` or `cov(x, y)`."""
    if len(names) == 1:
        return f"mean({names[0]})"
    if names[0] == names[1]:
        return f"var({names[0]})"
    return f"cov({names[0]}, {names[1]})"


class _Centring(NamedTuple):
    """By cell: what to subtract from each variable of a statistic, and what to multiply their product by."""

    centres: list[Float[np.ndarray, " cells"]]
    correction: Float[np.ndarray, " cells"]


def _centring(
    columns: list[np.ndarray], cell: Int[np.ndarray, " rows"], weight: Float[np.ndarray, " rows"], size: int
) -> _Centring:
    """Return two columns' means by cell, over the rows that have both, and Bessel's correction.

    A single column stands for a mean, which is neither centred nor corrected.
    """
    if len(columns) == 1:
        return _Centring([np.zeros(size)], np.ones(size))
    observed = np.isfinite(columns[0] + columns[1])
    weight = weight * observed
    # The floor keeps an empty cell from dividing by zero, even once the total is squared.
    total = np.maximum(np.bincount(cell, weight, size), np.finfo(float).tiny ** 0.25)
    centres = []
    for column in columns:
        centres.append(np.bincount(cell, weight * np.where(observed, column, 0.0), size) / total)
    squared_weights = np.bincount(cell, weight**2, size) / total**2  # which is 1 in a cell of one row
    return _Centring(centres, 1 / np.maximum(1 - squared_weights, 1e-12))
