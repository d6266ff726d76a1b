"""BPP's moments as a table, measured from a panel or labelled elsewhere."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.moments.cells import require_few_moments
from hetinc.estimation.moments.external_labels import (
    about_correlations,
    relabelled,
    require_few_years,
    whole_numbers,
)
from hetinc.estimation.moments.tables import MomentTable
from hetinc.models.bpp import commault, crawley_kuchler, data, presets
from hetinc.models.bpp.data import Growth

_KIND = re.compile(r"(?:var\((d[yc])(?:\[t\])?|cov\((d[yc])(?:\[t\])?, ?(d[yc])(?:\[t[-+\d]*\])?)\).*")


def measure(
    panel: Panel,
    *,
    method: str | None = None,
    preset: str | None = None,
    first_stage: str | None = None,
    ma: int | None = None,
    spans: Sequence[int] | None = None,
) -> MomentTable:
    """The moments of `method`. The options are those of `fit`."""
    panel, design = data.prepare(panel, first_stage), {}
    options: dict = {"method": method, "first_stage": first_stage}
    if method == "crawley-kuchler":
        options["spans"] = list(spans or crawley_kuchler.SPANS)
        moments = crawley_kuchler.measure(panel, options["spans"])
    elif method == "commault":
        moments, options["ma"] = commault.measure(panel, ma)
    else:
        if preset is not None:
            require_known("preset", preset, presets.PRESETS)
        growth = data.measure(panel, annual_only=preset is not None)
        options |= {"method": "minimum-distance", "preset": preset, "ma": ma}
        moments, design = growth.moments, {"income": growth.income, "consumption": growth.consumption}
    return MomentTable(moments, "bpp", design, options, {"panel": panel})


def growth_in(table: MomentTable) -> Growth:
    if table.model is not None:
        income, consumption = ([(a, b) for a, b in table.design[role]] for role in ("income", "consumption"))
        return Growth(income, consumption, table.moments)
    return _labelled(table)


def _labelled(table: MomentTable) -> Growth:
    """Covariances that the table lacks get no value."""
    labels = table.moments.labels
    year, lead = whole_numbers(labels, ["year"]), whole_numbers(labels, ["lead"], 0)
    names = np.array([_variables(str(kind)) for kind in labels["moment"]]).T
    if (lead[labels["moment"].str.startswith("var")] != 0).any():
        raise InputError("A variance has a lead of 0. Write cov(dy, dy) or cov(dc, dc) for any other.")
    if {*names.ravel()} != {"dy", "dc"}:
        raise InputError("BPP needs moments of both dy and dc. For income alone, fit income-process.")
    ends = np.array([year, year + lead])
    years = np.unique(ends)
    if len(spacings := np.unique(np.diff(years))) > 1 and "span" not in labels:
        raise InputError(
            "The years are unevenly spaced, so the moments need a column 'span' for their growth."
        )
    spans = dict.fromkeys(years.tolist(), int(spacings.min(initial=99)))
    if "span" in labels:
        spans |= dict(zip(year.tolist(), whole_numbers(labels, ["span"]).tolist(), strict=True))
    if min(spans.values()) < 1:
        raise InputError("Growth must span a year or more.")
    income, consumption = (np.unique(ends[names == name]) for name in ("dy", "dc"))
    # The model has a moment for every pair of growth rates, whether or not the table gives it.
    growth_rates = len(income) + len(consumption)
    require_few_moments(growth_rates * (growth_rates + 1) // 2)
    require_few_years(np.r_[years, [end - span for end, span in spans.items()]])
    place = np.where(names == "dy", income.searchsorted(ends), len(income) + consumption.searchsorted(ends))
    low, high = np.sort(place, axis=0)
    variable, end = np.repeat(["dy", "dc"], [len(income), len(consumption)]), np.r_[income, consumption]
    own = data._labels(variable, end, low, high)
    warnings = about_correlations(table.moments.values, low, high, own["moment"].to_numpy())
    given = relabelled(table.moments, own, read=["moment", "year", "lead", "span"], warnings=warnings)

    first, second = np.triu_indices(len(end))
    row = pd.Index(low * len(end) + high).get_indexer(pd.Index(first * len(end) + second))
    known = row >= 0
    moments = replace(
        given,
        labels=data._labels(variable, end, first, second),
        values=np.where(known, given.values[row], np.nan),
        covariance=given.covariance[np.ix_(row, row)] * np.outer(known, known),
        counts=None if given.counts is None else given.counts[row] * known,
    )
    intervals = ([(end - spans[end], end) for end in ends.tolist()] for ends in (income, consumption))
    return Growth(next(intervals), next(intervals), moments)


def _variables(kind: str) -> tuple[str, str]:
    if not (match := _KIND.fullmatch(kind.strip())):
        raise InputError(
            "BPP needs a column 'moment' with var(dy), var(dc), cov(dy, dy), cov(dc, dc) or cov(dc, dy), "
            f"not {kind!r}. For growth over several years, see the method crawley-kuchler."
        )
    return match[1] or match[2], match[1] or match[3]
