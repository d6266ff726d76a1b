"""What a panel holds, and which models it can support."""

import importlib
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetinc.data import roles
from hetinc.data.faults import listed
from hetinc.data.panel import Panel
from hetinc.data.screening import Screen
from hetinc.data.spacing import doubtful_span
from hetinc.errors import InputError
from hetinc.messages import on_terminal
from hetinc.models import MODELS, model_named

_AGE_BAND = 10
_OTHER_COLUMNS = 30  # beyond the roles, that the printed form lists


@dataclass(frozen=True, eq=False)
class Description:
    """Tables about a panel; print it to see them all.

    Attributes:
        columns: for each, the cells that are empty and at or below zero, its range, and its years.
        coverage: the rows of each year, in all and by age.
        spacing: how often each number of years parts a household's successive rows.
        models: whether each model takes the panel with its default options, and if not what it needs.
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
            [f"Warning: {on_terminal(warning)}" for warning in self.warnings],
        ]
        return "\n\n".join("\n".join(lines) for lines in sections if lines)


def describe(panel: Panel) -> Description:
    """A panel's coverage by year and age, its spacing and missing values, and the models it can support."""
    if not isinstance(panel, Panel):
        raise InputError(f"describe takes a Panel, not a {type(panel).__name__}. Try read_panel.")
    names = sorted(panel.frame.columns, key=lambda name: (*roles.ROLES, name).index(name))
    amounts = [name for name in names if name in roles.ROLES and name not in roles.KEYS]
    mistakes = [warning for name in amounts for warning in _doubts(panel, name)]
    lacking = {model: _needs(panel, model) for model in MODELS}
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
    return "yes" if supported else f"no: {needs}" if needs.endswith(".") else f"no: needs {needs}"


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


def _doubts(panel: Panel, name: str) -> list[str]:
    doubts, (prefix, role) = panel.mistakes_in(name), roles.split(name)
    if prefix == "dlog_":
        screen = Screen(panel, name)
        return doubts + doubtful_span(panel, name) + screen.doubts() + screen.drift()
    return doubts + (Screen(panel, f"log_{role}").doubts() if role in roles.LOGGABLE else [])


def _needs(panel: Panel, model: str) -> str:
    """The gist of the model's own refusal, if it has one. Of a register, a part is enough for a yes.

    A model whose problem is slow to set up keeps its questions about the data in `data.admit`.
    """
    module = model_named(model)
    admit = getattr(importlib.import_module(f"{module.__name__}.data"), "admit", module.problem)
    for sample in dict.fromkeys([panel.thinned(), panel]):
        try:
            getattr(admit(sample), "objective", None)  # which refuses moments of too few rows
            return ""
        except InputError as error:
            refusal = str(error)
    if column := re.search(r" needs '(\w+)', which ", refusal):
        return column[1] + " or a --survey" * ("no survey" in refusal)
    wanted = re.fullmatch(r"[^.]*? needs (.*?)\.?", refusal)
    return wanted[1] if wanted else refusal
