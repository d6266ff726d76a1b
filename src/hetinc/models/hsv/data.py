"""From a panel and a survey to variances and covariances by age bracket and year."""

from dataclasses import dataclass, replace
from typing import Literal

import jax
import numpy as np
import pandas as pd

from hetinc.data.panel import YEAR_AND_AGE, Panel
from hetinc.data.spacing import growth_spans, span_by_row
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments, cell_moments, require_few_moments
from hetinc.models.hsv.model import Layout, pair_index

Family = Literal["individual", "complementary", "insurable", "uninsurable"]
_LOGS = {"w": "log_wage", "h": "log_hours", "c": "log_consumption"}
_WORK, _CONSUMPTION = ["ww", "hh", "wh"], ["cc", "cw", "ch"]


@dataclass(frozen=True)
class Cells:
    """Brackets of `width` years of age from `entry_age`, for `ages` years, in each `calendar` year."""

    calendar: np.ndarray
    entry_age: int
    ages: int
    width: int


def has(sample: Panel, letter: str) -> bool:
    """Whether any row has the wage, hours or consumption."""
    return _LOGS[letter] in sample and bool(np.isfinite(sample[_LOGS[letter]]).any())


def prepare(sample: Panel, roles: list[str], first_stage: str | None, family: Family) -> Panel:
    """Residual logs of `roles`, for the rows that have an age."""
    sample.require(["age", *(f"log_{role}" for role in roles)], "HSV")
    if np.isnan(sample["age"]).any():
        sample = sample.keep("not missing(age)", "Empty age")
    if family == "complementary" and "wage" in roles:
        sample.require(["spouse_earnings"], "The complementary family model")
        sample = sample.assign(hours="hours", wage="(earnings + spouse_earnings) / hours")
        sample = sample.changed(notes=["The wage is the family's earnings over the head's hours."])
    shifted = {"insurable": ["consumption"], "uninsurable": ["consumption", "hours"]}.get(family, [])
    if shifted := [role for role in shifted if role in roles]:
        sample.require(["adults", "children"], f"The {family} family model")
        formula = f"{first_stage or YEAR_AND_AGE} + C(adults):C(children)"
        sample = sample.screened(*(f"log_{role}" for role in roles)).residualise(
            f"{' + '.join(f'log_{role}' for role in shifted)} ~ {formula}"
        )
    return sample.residual_logs(roles, first_stage, centred=True)


def measure(panel: Panel, survey: Panel | None, cells: Cells) -> tuple[Moments, Layout, dict[int, int]]:
    """The moments, the model's view of the same cells, and the span of each year's growth.

    Consumption comes from the survey in levels, or else from the panel in levels and growth.
    """
    spans = growth_spans(panel, "log_wage")
    if not spans:
        raise InputError("HSV needs growth in wages and hours, but no household is seen in two waves.")
    pairs = _WORK + _CONSUMPTION * (survey is None and has(panel, "c"))
    moments, layout = _sample_moments(panel, cells, pairs, spans)
    if survey is not None:
        pairs = [pair for pair in _CONSUMPTION if has(survey, pair[1])]
        more, extra = _sample_moments(survey, cells, pairs, {})
        extra = replace(extra, cell=extra.cell + np.shape(layout.entry)[0])
        moments, layout = moments.join(more), jax.tree.map(lambda *both: np.concatenate(both), layout, extra)
    return moments, layout, spans


def paper_weights(moments: Moments) -> np.ndarray:
    """Footnote 38: each cell weighs one, and each mean by year or by age weighs its number of cells."""
    weights = np.diag(1.0 * moments.used)
    for axis in ("year", "age"):
        for rows in moments.labels[moments.used].groupby(["moment", axis]).groups.values():
            weights[np.ix_(rows, rows)] += 1 / len(rows)
    return weights


def _sample_moments(
    sample: Panel, cells: Cells, pairs: list[str], spans: dict[int, int]
) -> tuple[Moments, Layout]:
    years, brackets = sample.years, -(-cells.ages // cells.width)
    require_few_moments(len(years) * brackets * len(pairs) * (1 + bool(spans)))
    experience = (sample["age"] - cells.entry_age).astype(np.int32)
    wave = np.searchsorted(years, sample["year"]).astype(np.int32)
    cell, weight = wave * brackets + experience // cells.width, sample.weight
    year, youngest = np.repeat(years, brackets), np.tile(np.arange(brackets) * cells.width, len(years))
    middle = cells.entry_age + (youngest + np.minimum(youngest + cells.width, cells.ages) - 1) / 2

    variables = {letter: sample[_LOGS[letter]] for letter in dict.fromkeys("".join(pairs))}
    statistics = [(x, y) for x, y in map(tuple, pairs)]
    blocks = []  # of cells whose people differ: those with wages, those with consumption, and growth
    for group in (group for group in (_WORK, _CONSUMPTION) if group[0] in pairs):
        seen = weight * np.isfinite(variables[group[0][0]])
        counts = np.bincount(cell * np.int64(cells.ages) + experience, seen, len(year) * cells.ages)
        shares = (
            counts.reshape(len(year), -1) / np.maximum(np.bincount(cell, seen, len(year)), 1e-300)[:, None]
        )
        blocks.append((shares, 0 * year, [pair for pair in group if pair in pairs]))
    if spans:
        span = span_by_row(sample, spans)
        variables |= {f"d{letter}": sample.growth(_LOGS[letter], span) for letter in variables}
        statistics += [(f"d{x}", f"d{y}") for x, y in statistics]
        blocks.append((0 * blocks[0][0], np.array([spans.get(y, 1) for y in year]), pairs))

    labels = pd.DataFrame({"year": year, "age": middle})
    moments = cell_moments(
        variables, statistics, cells=labels, cell=cell, household=sample.household, weight=weight
    )
    ages, span = (np.concatenate([block[i] for block in blocks]) for i in (0, 1))
    layout = Layout.of_cells(ages, np.tile(year - cells.calendar[0], len(blocks)), span, len(cells.calendar))
    wanted = [(b, pair_index(*pair)) for b, block in enumerate(blocks) for pair in block[2]]
    return moments, replace(
        layout,
        cell=np.concatenate([b * len(year) + np.arange(len(year)) for b, _ in wanted]),
        pair=np.repeat([pair for _, pair in wanted], len(year)),
    )
