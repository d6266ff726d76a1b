"""The moments in a panel of residual log earnings, and the meaning of the rows of a table.

y is residual log annual earnings, and dy its change over `span` years. A *share* is the fraction of changes
that lie within some width of their year's median. Every moment pools all years and ages.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from hetinc.data.panel import Panel
from hetinc.data.variables import default_variable
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments, clustered_means
from hetinc.estimation.moments.external_labels import relabelled, whole_numbers
from hetinc.models.growth_statistics import Statistic, eight_statistics, labels_of

MAX_SPAN = 40  # years
_LONG_SPAN = 5
_FEWEST_CHANGES = 100  # over each span. A kurtosis of ten cannot show in many fewer.

Rows = Float[np.ndarray, " rows"]


def with_residuals(panel: Panel, variable: str | None, first_stage: str | None) -> tuple[Panel, str]:
    """The panel with residuals in the log of the variable to fit, and that variable's name."""
    variable = variable or default_variable(panel, ("earnings", "income", "wage"))
    panel.require(["id", f"log_{variable}"], "kmv")
    return panel.residual_logs([variable], first_stage, centred=True), variable


def admit(panel: Panel) -> None:
    """Raise the `InputError` with which a default fit would refuse the panel, for `hetinc.describe`."""
    panel, variable = with_residuals(panel, None, None)
    chosen_spans(panel, f"log_{variable}", None)


def chosen_spans(panel: Panel, column: str, spans: Sequence[int] | None) -> tuple[int, ...]:
    """The years over which changes are taken, in rising order.

    Unless the user gives them, they are the two shortest spans that the panel has, and of its longer ones the
    nearest to five years. A span counts if it has at least a tenth as many changes as the commonest.
    """

    def changes(span: int) -> int:
        return int(np.isfinite(panel.growth(column, span)).sum())

    if spans is None:
        counts = {span: changes(span) for span in range(1, 2 * _LONG_SPAN + 1)}
        enough = max(_FEWEST_CHANGES, max(counts.values()) / 10)
        available = [span for span, count in counts.items() if count >= enough]
        if len(available) < 2:
            raise InputError(
                f"kmv needs changes in earnings over two spans of years, with {_FEWEST_CHANGES} or more of "
                "each. So it needs enough households that are seen in at least three waves."
            )
        longer = sorted(available[2:], key=lambda span: (abs(span - _LONG_SPAN), -span))
        return (*available[:2], *longer[:1])

    if len(spans) < 2 or spans[0] < 1 or spans[-1] > MAX_SPAN or (np.diff(spans) <= 0).any():
        raise InputError(f"spans must be two or more rising numbers of years up to {MAX_SPAN}, as in 1,2,5.")
    for span in spans:
        if changes(span) < _FEWEST_CHANGES:
            raise InputError(
                f"The panel has fewer than {_FEWEST_CHANGES} changes over {span} years. Choose other spans."
            )
    return tuple(spans)


def panel_moments(panel: Panel, column: str, spans: Sequence[int]) -> Moments:
    """Measure the moments of a column of residual logs, with their covariance by household.

    They are the eight for the first and the last span, and the variance of changes over any span between.
    """
    statistics = (*eight_statistics(spans[0], spans[-1]), *(Statistic("var", span) for span in spans[1:-1]))
    by_span = {0: panel[column], **{span: panel.growth(column, span) for span in spans}}
    weight = panel.weight
    for span in spans:
        if not np.nanstd(by_span[span]) > 0:
            raise InputError(f"The {span}-year changes in {column} do not vary.")
    from_median = _from_yearly_median(by_span[spans[0]], panel["year"], weight)

    columns = []
    for statistic in statistics:
        if statistic.kind == "share":
            columns.append(np.where(np.isnan(from_median), np.nan, np.abs(from_median) < statistic.width))
        else:
            columns.append(_terms(statistic, by_span[statistic.span], weight))

    def terms(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = np.stack([column[rows] for column in columns], axis=1)
        return np.arange(len(statistics)), values, weight[rows, None]

    return clustered_means(labels_of(statistics), terms, panel.household)


def statistics_of(moments: Moments) -> tuple[Statistic, ...]:
    """The statistic that each row's labels `moment` and `span` name. A span that is left out is one year.

    Raises:
        InputError: for a moment that the model does not have, or a span or a width that is out of range.
    """
    labels = moments.labels
    spans = whole_numbers(labels.fillna({"span": 1}), ["span"], default=1)
    statistics = []
    for label, span in zip(labels["moment"], spans.tolist(), strict=True):
        is_of_changes = "dy" in label
        if is_of_changes and not 1 <= span <= MAX_SPAN:
            raise InputError(f"The span of {label} must be from 1 to {MAX_SPAN} years, not {span}.")
        statistic = Statistic.from_label(label, span)
        if statistic is None or (statistic.kind == "share" and statistic.width == 0):
            raise InputError(
                f"kmv has no moment called {label!r}. The column 'moment' takes var(y), kurt(y), var(dy), "
                "kurt(dy) and shares such as share(|dy| < 0.1), and the column 'span' the years of a change."
            )
        statistics.append(statistic)
    return tuple(statistics)


def interpreted(moments: Moments) -> Moments:
    """A table from elsewhere under the model's own labels, once its values are found to be possible."""
    statistics = statistics_of(moments)
    ranges = {"var": (0, np.inf), "kurt": (1, np.inf), "share": (0, 1)}
    for statistic, value in zip(statistics, moments.values, strict=True):
        lower, upper = ranges[statistic.kind]
        if value <= lower or value >= upper:
            raise InputError(
                f"The {statistic.in_words} cannot be {value:g}: it lies between {lower} and {upper}. A share "
                "is a fraction, and kurtosis is 3 for a normal distribution."
            )
    return relabelled(moments, labels_of(statistics), read=["moment", "span"])


def _terms(statistic: Statistic, values: Rows, weight: Rows) -> Rows:
    """A term for each row, whose weighted mean is a variance or a kurtosis and whose spread is its error.

    With d for a value less the mean, and m_k for the mean of d^k, the kurtosis is m_4 / m_2^2. Its terms are
    that plus its influence function, which also allows for the errors in m_2 and in the mean.
    """
    seen = np.isfinite(values)
    d = values - np.average(values[seen], weights=weight[seen])
    if statistic.kind == "var":
        return d**2
    m2, m3, m4 = (np.average(d[seen] ** power, weights=weight[seen]) for power in (2, 3, 4))
    kurtosis = m4 / m2**2
    return kurtosis + (d**4 - m4 - 4 * m3 * d) / m2**2 - 2 * kurtosis * (d**2 - m2) / m2


def _from_yearly_median(changes: Rows, year: np.ndarray, weight: Rows) -> Rows:
    """Each change less the weighted median of its year's changes.

    The density of changes is about equal at the two edges of a share, so the median's own error does not move
    the share to first order.
    """
    centred = changes.copy()
    seen = np.isfinite(changes)
    for one_year in np.unique(year[seen]):
        rows = seen & (year == one_year)
        centred[rows] -= np.quantile(changes[rows], 0.5, weights=weight[rows], method="inverted_cdf")
    return centred
