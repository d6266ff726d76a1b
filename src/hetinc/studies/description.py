"""What a panel holds, and which models it can support."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetinc.data import roles
from hetinc.data.mistakes import likely_mistakes
from hetinc.data.panel import Panel
from hetinc.data.spacing import growth_spans, listed
from hetinc.errors import InputError

_AGE_BAND = 10
_OTHER_COLUMNS = 30  # beyond the roles, that the printed form lists


@dataclass(frozen=True, eq=False)
class Description:
    """Tables about a panel; print it to see them all.

    Attributes:
        columns: for each, the cells that are empty and at or below zero, its range, and its years.
        coverage: the rows of each year, in all and by age.
        spacing: how often each number of years parts a household's successive rows.
        models: whether the panel has the columns and waves that each model needs, and what it lacks.
        warnings: the panel's own, and likely mistakes in its columns.
    """

    panel: Panel
    columns: pd.DataFrame
    coverage: pd.DataFrame
    spacing: pd.DataFrame
    models: pd.DataFrame
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        shown = self.columns.head(self.columns.index.isin(roles.ROLES).sum() + _OTHER_COLUMNS)
        more = [f"and {len(self.columns) - len(shown):,} more"] * (len(shown) < len(self.columns))
        sections = [
            [repr(self.panel.evolve(warnings=()))],
            ["Columns", shown.to_string(na_rep="", float_format="{:.7g}".format, index_names=False), *more],
            ["Rows by year" + " and age" * ("age" in self.panel), self.coverage.to_string(index_names=False)],
            ["Years between a household's rows", self.spacing.to_string(index=False)]
            * (len(self.spacing) > 0),
            ["Models", *(f"{name:<15} {_verdict(*row)}" for name, row in self.models.iterrows())],
            [f"Warning: {warning}" for warning in self.warnings],
        ]
        return "\n\n".join("\n".join(lines) for lines in sections if lines)


def describe(panel: Panel) -> Description:
    """A panel's coverage by year and age, its spacing and missing values, and the models it can support."""
    if not isinstance(panel, Panel):
        raise InputError(f"describe takes a Panel, not a {type(panel).__name__}. Try read_panel.")
    names = sorted(panel.frame.columns, key=lambda name: (*roles.ROLES, name).index(name))
    amounts = [name for name in names if name in roles.ROLES and name not in roles.KEYS]
    mistakes = [warning for name in amounts for warning in likely_mistakes(name, panel[name])]
    lacking = {model: ", ".join(needs) for model, needs in _needs(panel).items()}
    models = pd.DataFrame({"supported": [not needs for needs in lacking.values()], "needs": lacking.values()})
    return Description(
        panel,
        pd.DataFrame(
            {name: _summary(panel, name) for name in names if name not in ("id", "year")}
        ).T.infer_objects(),
        _coverage(panel),
        _spacing(panel),
        models.set_axis(pd.Index(lacking, name="model")),
        tuple(dict.fromkeys([*panel.warnings, *mistakes])),
    )


def _verdict(supported: bool, needs: str) -> str:
    return "yes" if supported else f"no: needs {needs}"


def _summary(panel: Panel, name: str) -> pd.Series:
    values = panel[name]
    seen = pd.notna(values)
    numbers = values[seen] if values.dtype != object and seen.any() else np.full(1, np.nan)
    summary = {"empty": int((~seen).sum()), "<= 0": int((numbers <= 0).sum())}
    summary |= dict(zip(("min", "median", "max"), np.quantile(numbers, [0, 0.5, 1]), strict=True))
    return pd.Series({**summary, "years": listed(np.unique(panel["year"][seen])) if seen.any() else "none"})


def _coverage(panel: Panel) -> pd.DataFrame:
    year = pd.Series(panel["year"], name="year")
    coverage = year.value_counts().sort_index().to_frame("all")
    if "age" in panel:
        bands = year.groupby([year, panel["age"] // _AGE_BAND * _AGE_BAND]).size().unstack(fill_value=0)
        bands = bands.rename(columns=lambda low: f"{low:.0f}-{low + _AGE_BAND - 1:.0f}")
        coverage = coverage.join(bands).fillna(0).astype(int)
    return coverage


def _spacing(panel: Panel) -> pd.DataFrame:
    counts = np.bincount(np.diff(panel["year"])[np.diff(panel.household) == 0])
    return pd.DataFrame({"years": np.flatnonzero(counts), "times": counts[counts > 0]})


def _needs(panel: Panel) -> dict[str, list[str]]:
    """What each model lacks here, with its default options."""

    def has(name: str) -> bool:
        return name in panel and bool(pd.notna(panel[name]).any())

    def column(*forms: str, called: str | None = None) -> list[str]:
        return [] if any(map(has, forms)) else [called or roles.split(forms[0])[1]]

    def waves(least: int, forms: Sequence[str]) -> list[str]:
        name = next(filter(has, forms), None)
        if name is None or not has("id"):
            return []
        if name.startswith("dlog_"):
            changes = len(np.unique(panel["year"][np.isfinite(panel[name])]))
        else:
            changes = len(growth_spans(panel, name))
        return [f"{roles.split(name)[1]} in {least} waves"] * (changes + 1 < least)

    income, spent = ("dlog_income", "log_income", "log_earnings"), ("dlog_consumption", "log_consumption")
    process = [f"{prefix}_{role}" for role in ("income", "earnings", "wage") for prefix in ("log", "dlog")]
    work = column("log_wage") + column("log_hours")
    return {
        "bpp": column("id") + column(*income) + column(*spent) + waves(3, income) + waves(2, spent),
        "hsv": column("id") + column("age") + work + waves(2, ["log_wage"]),
        "guvenen-smith": column("id")
        + column("age")
        + column("log_income", called="the level of income")
        + column("log_consumption", called="the level of consumption")
        + waves(3, ["log_income"]),
        "kaplan": column("age", "experience")
        + work
        + column("log_consumption", called="consumption or a --survey"),
        "income-process": column("id") + column(*process) + waves(3, process),
    }
