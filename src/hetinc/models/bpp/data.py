"""From a panel to the covariances of its income and consumption growth (Appendix D)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.data.spacing import given_span, growth_spans, span_by_row
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import MIN_COUNT, Moments, clustered_means, require_few_moments

Intervals = list[tuple[int, int]]


@dataclass(frozen=True)
class Growth:
    """The `(from, to)` years of each kind of growth, and their covariances in `triu_indices` order."""

    income: Intervals
    consumption: Intervals
    moments: Moments


def prepare(panel: Panel, first_stage: str | None) -> Panel:
    """Residual logs of income and consumption, or their growth where the panel gives that."""
    panel.require(["id"], "BPP")
    if "dlog_income" not in panel and "income" not in panel and "earnings" in panel:
        panel = panel.with_logs("earnings").assign(log_income="log_earnings")
        panel = panel.changed(notes=["There is no income column, so earnings stand for income."])
    names = [f"dlog_{role}" if f"dlog_{role}" in panel else role for role in ("income", "consumption")]
    panel.require(names, "BPP")
    return panel.residual_logs(names, first_stage)


def measure(panel: Panel, *, annual_only: bool = False) -> Growth:
    """Uncentred covariances, each over the households that have both of its terms."""
    (income, dy), (consumption, dc) = (
        _growth(panel, role, annual_only) for role in ("income", "consumption")
    )
    ends = np.array([end for _, end in income + consumption])
    require_few_moments(len(ends) * (len(ends) + 1) // 2)
    growth = np.hstack([dy, dc])
    # A product of two years' terms gets the geometric mean of their weights.
    root_weight = np.sqrt(panel.wide("weight", np.unique(ends))) if "weight" in panel else None
    first, second = np.triu_indices(len(ends))
    position, moment = np.searchsorted(np.unique(ends), ends), np.arange(len(first))

    def terms(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = growth[rows]
        roots = None if root_weight is None else root_weight[rows][:, position]
        weight = np.ones(1) if roots is None else roots[:, first] * roots[:, second]
        return moment, values[:, first] * values[:, second], weight

    labels = _labels(np.repeat(["dy", "dc"], [len(income), len(consumption)]), ends, first, second)
    return Growth(income, consumption, clustered_means(labels, terms, np.arange(len(growth))))


def _growth(panel: Panel, role: str, annual_only: bool) -> tuple[Intervals, np.ndarray]:
    if f"dlog_{role}" in panel:
        span = given_span(panel, f"dlog_{role}")
        spans, values = dict.fromkeys(panel.years.tolist(), span), panel[f"dlog_{role}"]
    else:
        spans = growth_spans(panel, f"log_{role}")
        values = panel.growth(f"log_{role}", span_by_row(panel, spans))
    years = np.array([year for year, span in spans.items() if span == 1 or not annual_only], dtype=int)
    growth = panel.wide(values, years)
    enough = np.isfinite(growth).sum(axis=0) >= MIN_COUNT
    if not enough.any():
        kind = "annual growth" if annual_only else "growth"
        raise InputError(
            f"In no year do {MIN_COUNT} households have {kind} in {role}: they must be seen twice."
        )
    return [(year - spans[year], year) for year in years[enough].tolist()], growth[:, enough]


def _labels(variable: np.ndarray, year: np.ndarray, first: np.ndarray, second: np.ndarray) -> pd.DataFrame:
    """In a covariance of consumption and income, `t` is consumption's year."""
    mixed = variable[first] != variable[second]
    base, other = np.where(mixed, second, first), np.where(mixed, first, second)
    lead = year[other] - year[base]

    def kind(x: str, y: str, lead: int) -> str:
        if abs(lead) > 2:
            return f"cov({x}, {y}), longer lags"
        return f"var({x}[t])" if (x, lead) == (y, 0) else f"cov({x}[t], {y}[t{f'{lead:+}' if lead else ''}])"

    kinds = list(map(kind, variable[base].tolist(), variable[other].tolist(), lead.tolist()))
    return pd.DataFrame({"moment": kinds, "year": year[base], "lead": lead})
