"""A first look at a panel: what it holds, what looks wrong in it, and which models can be fitted to it.

A column has a *role* if hetinc knows it by its name, such as `income` or `age`. The roles in `roles.KEYS`
describe a row and are not amounts: id, year, age, experience and weight.
"""

import importlib
import inspect
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetinc.data import roles
from hetinc.data.locations import year_ranges
from hetinc.data.panel import Panel
from hetinc.data.screening import Screen
from hetinc.data.spacing import span_warnings
from hetinc.errors import InputError
from hetinc.messages import Message, as_message, as_messages, with_code
from hetinc.models import MODELS, model_named

_AGE_BAND = 10  # years, in the table of coverage
_OTHER_COLUMNS_PRINTED = 30  # besides those that have a role, such as income or age


class _Refusal(NamedTuple):
    """Why a model cannot be fitted to a panel.

    Attributes:
        needs: the entry for `Description.models`: the column that is lacking, or else the model's error.
        printed: the same, as the printed description words it.
    """

    needs: str
    printed: str


@dataclass(frozen=True, eq=False)
class Description:
    """The tables that `hetinc.describe` makes about a panel. Print it to see them all.

    Attributes:
        panel: the panel that is described.
        columns: a row for each column of the panel but `id` and `year`. It has the number of cells that are
            `empty` and that are `<= 0`, the `min`, `median` and `max`, and the `years` that have values.
        coverage: the number of rows in each year: in `all`, and by ten-year band of age.
        spacing: how many `times` a household's successive rows are each number of `years` apart.
        models: a row for each model. `supported` says whether it takes the panel with its default options.
            If not, `needs` has the column that is lacking, or else the error with which the model refuses.
        warnings: the panel's own warnings, and any about likely mistakes in its columns.
    """

    panel: Panel
    columns: pd.DataFrame
    coverage: pd.DataFrame
    spacing: pd.DataFrame
    models: pd.DataFrame
    warnings: tuple[Message, ...]
    _refusals: dict[str, _Refusal | None]

    def __repr__(self) -> str:
        coverage_title = "Rows by year and age" if "age" in self.panel else "Rows by year"
        sections = [
            repr(self.panel.evolve(warnings=())),  # its warnings are printed last, with the others
            self._columns_section(),
            f"{coverage_title}\n{self.coverage.to_string(index_names=False)}",
        ]
        if len(self.spacing):
            sections.append(f"Years between a household's rows\n{self.spacing.to_string(index=False)}")
        sections.append(self._models_section())
        if self.warnings:
            lines = [f"Warning: {with_code(warning, example=True)}" for warning in self.warnings]
            sections.append("\n".join(lines))
        return "\n\n".join(sections)

    def _columns_section(self) -> str:
        """The table of columns as text, cut short if the panel has very many."""
        with_role = self.columns.index.isin(roles.ROLES).sum()
        shown = self.columns.head(with_role + _OTHER_COLUMNS_PRINTED)
        lines = ["Columns", shown.to_string(na_rep="", float_format="{:.7g}".format, index_names=False)]
        if len(shown) < len(self.columns):
            lines.append(f"and {len(self.columns) - len(shown):,} more")
        return "\n".join(lines)

    def _models_section(self) -> str:
        """A line for each model, with "yes" or with "no" and the reason."""
        lines = ["Models"]
        for model, refusal in self._refusals.items():
            answer = "yes" if refusal is None else f"no: {refusal.printed}"
            lines.append(f"{model:<15} {answer}")
        return "\n".join(lines)


def describe(panel: Panel) -> Description:
    """Summarise a panel, check it for likely mistakes, and say which models can be fitted to it.

    Nothing is estimated. Each model only prepares the data as a fit with its default options would.

    Args:
        panel: a `Panel`, as from `hetinc.read_panel`.

    Returns:
        An object that prints as a report. Its tables are `columns` (missing values, ranges and years),
        `coverage` (rows by year and age), `spacing` (years between a household's rows) and `models`
        (whether each is `supported`, and if not what it `needs`). It also has the `warnings`.

    Example:
        >>> description = hetinc.describe(hetinc.bpp.simulate_panel(households=500, waves=5))
        >>> description.models.loc[["bpp", "hsv"], "supported"].tolist()
        [True, False]
    """
    if not isinstance(panel, Panel):
        raise InputError(f"describe takes a Panel, not a {type(panel).__name__}. Try read_panel.")
    # Columns with a role come first, in the order of the roles. The others keep the panel's order.
    names = [role for role in roles.ROLES if role in panel.frame.columns]
    names += [name for name in panel.frame.columns if name not in roles.ROLES]

    warnings = [*panel.warnings]
    for name in names:
        if name in roles.ROLES and name not in roles.KEYS:
            warnings += _likely_mistakes(panel, name)

    refusals = {model: _refusal(panel, model) for model in MODELS}
    models = pd.DataFrame(
        {
            "supported": [refusal is None for refusal in refusals.values()],
            "needs": ["" if refusal is None else refusal.needs for refusal in refusals.values()],
        },
        index=pd.Index(refusals, name="model"),
    )
    summaries = {name: _column_summary(panel, name) for name in names if name not in ("id", "year")}
    return Description(
        panel=panel,
        columns=pd.DataFrame(summaries).T.infer_objects(),
        coverage=_coverage(panel),
        spacing=_spacing(panel),
        models=models,
        warnings=as_messages(dict.fromkeys(warnings)),
        _refusals=refusals,
    )


def _column_summary(panel: Panel, name: str) -> pd.Series:
    """One row of `Description.columns`. A column of text, or an empty one, has NaN for its range."""
    values = panel[name]
    seen = pd.notna(values)
    has_numbers = values.dtype != object and seen.any()
    numbers = values[seen] if has_numbers else np.full(1, np.nan)
    lowest, median, highest = np.quantile(numbers, [0, 0.5, 1])
    return pd.Series(
        {
            "empty": int((~seen).sum()),
            "<= 0": int((numbers <= 0).sum()),
            "min": lowest,
            "median": median,
            "max": highest,
            "years": year_ranges(np.unique(panel["year"][seen])) if seen.any() else "none",
        }
    )


def _coverage(panel: Panel) -> pd.DataFrame:
    """Count the rows of each year, in all and, if the panel has ages, in each band of age."""
    year = pd.Series(panel["year"], name="year")
    coverage = year.value_counts().sort_index().to_frame("all")
    if "age" in panel:
        start_of_band = panel["age"] // _AGE_BAND * _AGE_BAND
        by_band = year.groupby([year, start_of_band]).size().unstack(fill_value=0)
        by_band = by_band.rename(columns=lambda start: f"{start:.0f}-{start + _AGE_BAND - 1:.0f}")
        coverage = coverage.join(by_band).fillna(0).astype(int)
    return coverage


def _spacing(panel: Panel) -> pd.DataFrame:
    """Count how often a household's successive rows are one year apart, two years apart, and so on."""
    same_household = np.diff(panel.household) == 0
    counts = np.bincount(np.diff(panel["year"])[same_household])
    return pd.DataFrame({"years": np.flatnonzero(counts), "times": counts[counts > 0]})


def _likely_mistakes(panel: Panel, name: str) -> tuple[Message, ...]:
    """The warnings that a model would give about this column, such as of codes for missing values.

    `mistakes_in` looks for known causes in the column as it is stored. A `Screen` looks at its logs or growth
    rates for effects: no variation, an odd wave, or a few rows that dominate the variance. Growth rates are
    also checked for spanning uneven numbers of years, and for a mean other than zero (`drift`).
    """
    warnings = [*panel.mistakes_in(name)]
    prefix, role = roles.split(name)
    if prefix == "dlog_":  # a column of growth rates
        screen = Screen(panel, name)
        warnings += [*span_warnings(panel, name), *screen.warnings(), *screen.drift()]
    elif role in roles.LOGGABLE:
        warnings += Screen(panel, f"log_{role}").warnings()
    return as_messages(warnings)


def _refusal(panel: Panel, model: str) -> _Refusal | None:
    """Why the model cannot be fitted to the panel with its default options, or None if it can."""
    error = _error_in_preparing(panel, model)
    if error is None:
        return None
    message = as_message(error.args[0])
    if message.code != "missing-column":
        return _Refusal(needs=str(error), printed=str(error))
    needs = message.data["role"]
    if needs == "consumption" and "survey" in inspect.signature(model_named(model).problem).parameters:
        needs += " or a --survey"
    return _Refusal(needs=needs, printed=f"needs {needs}")


def _error_in_preparing(panel: Panel, model: str) -> InputError | None:
    """Let the model prepare the panel for a fit, and return the error that it raises, if any."""
    package = model_named(model)
    # A model whose problem is slow to build has a function `data.admit`, which only checks the data.
    prepare = getattr(importlib.import_module(f"{package.__name__}.data"), "admit", package.problem)

    # If a part of a very large panel will do, so will the whole, which is then never tried.
    part = panel.thinned()
    samples = [panel] if part is panel else [part, panel]
    for sample in samples:
        try:
            # If that gives a problem, build its objective too, which refuses moments with too few rows.
            getattr(prepare(sample), "objective", None)
        except InputError as error:
            last_error = error
        else:
            return None
    return last_error
