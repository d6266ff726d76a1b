"""The `Panel`: a validated household panel, and the steps that prepare it."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd

from hetinc.data import roles
from hetinc.data.coarsening import coarse_amounts
from hetinc.data.columns import consolidated
from hetinc.data.design_matrix import design
from hetinc.data.faults import listed
from hetinc.data.gaps import about_edges, about_holes, absent_rows
from hetinc.data.mistakes import likely_mistakes
from hetinc.data.names import folded, matching
from hetinc.data.scales import SCALES
from hetinc.data.screening import Screen
from hetinc.data.spacing import doubtful_span
from hetinc.data.storage import PanelStorage, step
from hetinc.errors import InputError, require_known
from hetinc.messages import on_terminal
from hetinc.runtime.memory import require_memory

YEAR_AND_AGE = "C(year) + poly(age, 4)"


class Panel(PanelStorage):
    """A row for each household and year; without an `id`, a repeated cross-section.

    `Panel(frame, columns={"id": "person"})` gives roles to columns; `{"weight": None}` ignores one.
    `select` and `years` are as for `read_panel`.
    Each step returns a new panel and is remembered, so that the bootstrap can repeat it.
    """

    @step
    def keep(self, rule: str | Callable[["Panel"], np.ndarray], name: str | None = None) -> Self:
        """Keep the rows where `rule` holds: a condition such as `"25 <= age <= 54"`, or a function.

        A row whose empty cell leaves the condition open is dropped.
        """
        holds = np.asarray(rule(self) if callable(rule) else self.evaluate(rule))
        name = name or (rule if isinstance(rule, str) else getattr(rule, "__name__", "rule"))
        return self._where(holds, name)

    @step
    def assign(self, /, **expressions: str | Callable[["Panel"], np.ndarray]) -> Self:
        """Set columns, in order, to expressions such as `"food + fout"` or to functions of the panel."""
        panel = self
        for name, expression in expressions.items():
            if name in ("id", "year"):
                raise InputError(f"{name!r} orders the rows, so set it before you make the panel.")
            values = np.asarray(expression(panel) if callable(expression) else panel.evaluate(expression))
            if values.dtype != object:
                values = np.where(np.isfinite(values), values, np.nan)
            elif name in roles.ROLES:
                raise InputError(f"{name!r} must be a number, but {expression!r} gives text.")
            if name == "weight" and not (values >= 0).all():
                raise InputError("Weights must not be negative or empty. Drop such rows first.")
            prefix, base = roles.split(name)
            stale = {"": f"log_{base}", "log_": base}.get(prefix) if base in roles.LOGGABLE else None
            frame = panel._frame.drop(columns=[stale], errors="ignore")
            copied = {folded(name)} if folded(str(expression).strip("` ")) in panel.single else set()
            marks: dict[str, object] = {
                "residual": panel.residual - {name, stale},
                "_checked": panel._checked - {name},
            }
            marks["_undivided"] = {key: old for key, old in panel._undivided.items() if key != name}
            panel = panel.evolve(_frame=frame, single=panel.single | copied, **marks).changed({name: values})
        return panel

    @step
    def deflate(
        self, prices: str | Mapping[int, float] | pd.Series, *columns: str, base: int | None = None
    ) -> Self:
        """Express money in the prices of the year `base`, which defaults to the panel's last.

        Args:
            prices: the price level by year, or the name of a column that holds it.
            columns: what to deflate; the default is wage, earnings, income, consumption and wealth.
        """
        by_year = (
            pd.Series(self.numbers(prices)).groupby(self["year"]).mean()
            if isinstance(prices, str)
            else prices
        )
        index = pd.Series(by_year, dtype=float).rename(int)
        base = int(self.years[-1]) if base is None else base
        if lacking := sorted({*self.years.tolist(), base} - set(index[index > 0].index)):
            raise InputError(f"There is no positive price level for {', '.join(map(str, lacking))}.")
        level = self.numbers(prices) if isinstance(prices, str) else index[self["year"]].to_numpy()
        if (level <= 0).any():
            raise InputError(
                f"Price levels must be positive, but {prices} is {np.nanmin(level):g} in some row."
            )
        money = ("wage", "earnings", "income", "consumption", "wealth")
        columns = columns or tuple(name for name in money if {name, f"log_{name}"} & set(self._frame))
        return self._divided(columns, level / index[base], f"put in the prices of {base}")

    @step
    def equivalise(self, scale: str, *columns: str, adults: str, children: str = "0") -> Self:
        """Divide `columns` (consumption, by default) by an equivalence scale.

        Args:
            scale: deaton-paxson, slesnick-ulker, oecd, oecd-modified or square-root.
            adults, children: columns or expressions, such as `"fsize - kids"`.
        """
        require_known("equivalence scale", scale, SCALES)
        grown, young = (self.evaluate(f"({count}) * 1") for count in (adults, children))
        unusable = ~((grown >= 1) & (young >= 0))
        size = SCALES[scale](np.where(unusable, np.nan, grown), np.where(unusable, np.nan, young))
        panel = self._divided(columns or ("consumption",), size, f"divided by the {scale} scale")
        lost = f"Rows with no adult or no family size, and so no equivalence scale: {unusable.sum():,}."
        return panel.changed(warnings=[lost] if unusable.any() else [])

    @step
    def fill_zeros(self, column: str, *, edges: bool = False) -> Self:
        """Add a row with `column` at zero for each wave that a household's history lacks.

        This is for files in which a year without work has no row. Empty cells stay empty, and rows that
        an earlier step dropped stay out. The new rows have ages, weights, and the columns that seldom
        change or that depend on the year alone. Their other columns are empty.

        Args:
            column: the amount that is zero in such a year, such as `"earnings"`.
            edges: also fill the waves before a household's first row and after its last, at the ages
                that the panel has. Use it only if no one leaves the file for any other reason.
        """
        name = folded(column) if folded(column) in roles.ROLES else matching(column, self.columns) or column
        name = roles.split(name)[1]
        self.require(["id", name], "Filling in zeros")
        if name in roles.KEYS:
            raise InputError(f"{name!r} is not an amount, so it cannot be filled with zeros.")
        if {name, f"log_{name}"} & self.residual:
            raise InputError(f"{name} is now a residual, which has no zero. Fill in the zeros first.")
        panel = self.changed({name: self.numbers(name)})
        added = absent_rows(panel, edges).assign(**{name: 0.0})
        frame = pd.concat([panel._frame, added])
        household = pd.factorize(frame["id"])[0]
        frame = consolidated(frame.take(np.lexsort((frame["year"], household))))
        warnings = [] if edges else about_edges(panel, name)
        counted = (*self._dropped, (f"Added with no {name}", -len(added)))
        note = f"Rows added for absent waves, with {name} of zero: {len(added):,}."
        if empty := int(np.isnan(panel[name]).sum()):
            note += f" Rows that were there with an empty cell, which stays empty: {empty:,}."
        return panel.evolve(_frame=frame, _dropped=counted).changed(notes=[note], warnings=warnings)

    @step
    def with_logs(self, *names: str) -> Self:
        """Add `log_X` for each name, and count the cells that have no log."""
        panel = self
        for name in (f"log_{roles.split(name)[1]}" for name in names):
            self.require([name], "This step")
            sources = roles.sources(name, self._frame.columns)
            notes: list[str] = []
            warnings: list[str] = []
            for source in sources:
                values = self.numbers(source)
                warnings += self.mistakes_in(source)
                if empty := int(np.isnan(values).sum()):
                    notes.append(f"Empty cells in {source}, left out of its moments: {empty:,}.")
                if not roles.split(source)[0] and (bad := int((values <= 0).sum())):
                    warnings.append(
                        f"Values of {source} at or below zero, which have no log and are left out: {bad:,}."
                    )
            if not np.isfinite(logs := self[name]).any():
                raise InputError(f"No row has a usable value of {' and '.join(sources)}.")
            panel = panel.changed(
                {name: logs},
                notes=[note for note in notes if note not in panel.notes],
                warnings=warnings,
            )
            residual = {name} if sources.keys() <= self.residual else set()
            panel = panel.evolve(residual=panel.residual | residual, _checked=panel._checked | {name})
        return panel

    @step
    def residualise(self, formula: str) -> Self:
        """Replace columns by their residuals, as in `"log_wage + log_hours ~ C(year) + poly(age, 4)"`.

        Each is a weighted least-squares fit over the rows that have it.
        """
        left, tilde, right = (part.strip() for part in formula.partition("~"))
        if not (left and tilde and right):
            raise InputError(f"The formula {formula!r} needs two sides, as in 'log_income ~ C(year)'.")
        names = [name.strip() for name in left.split("+")]
        if levels := [name for name in names if name in roles.LOGGABLE]:
            raise InputError(f"Models use residual logs: write log_{levels[0]} on the left of {formula!r}.")
        panel = self.with_logs(*(name for name in names if name.startswith("log_")))
        regressors = design(right, self.__getitem__)
        residuals, warnings = {}, []
        for name in names:
            values = panel.numbers(name)
            if name in roles.ROLES and name.startswith("log_"):
                Screen(panel, name).require_variation()  # the residuals would hide it
            residuals[name] = regressors.residuals(values, self.weight)
            if not np.nanmax(np.abs(np.r_[0.0, residuals[name]])) > 1e-9 * np.nanmax(
                np.abs(np.r_[0.0, values])
            ):
                raise InputError(f"Nothing is left of {name} once {right} is removed: it does not vary.")
            panel._require_other_years(right, np.isfinite(values), np.isfinite(residuals[name]))
            if lost := int(np.sum(np.isfinite(values) & (regressors.row < 0))):
                warnings.append(f"Values of {name} left out for an empty cell in {right}: {lost:,}.")
        panel = panel.changed(
            residuals, notes=[f"Removed {right} from {', '.join(names)}."], warnings=warnings
        )
        return panel.evolve(residual=panel.residual | set(names))

    def screened(self, *names: str, over_time: bool = True) -> Self:
        """What every model calls, with the columns that it is about to use, such as `log_income`.

        Rows with no weight go, logs are added, and whatever looks wrong gets a warning. A log that does
        not vary is refused, and so is one that no household's changes, if the model needs it `over_time`.
        """
        panel = self
        if "weight" in self and not self.weight.all():
            panel = self.keep("weight > 0", "Zero weight")
            gone = np.setdiff1d(self.years, panel.years)
            empty = [f"No row of {listed(gone)} has any weight, so none is used."] if len(gone) else []
            panel = panel.changed(warnings=empty)
        panel = panel.with_logs(*(name for name in names if name.startswith("log_")))
        for name in (name for name in names if roles.split(name)[0]):
            if name.startswith("dlog_"):
                doubts = likely_mistakes(name, panel.numbers(name)) + doubtful_span(panel, name)
                panel = panel.changed(warnings=doubts)
            screen = Screen(panel, name)
            screen.require_variation(over_time)
            panel = panel.changed(warnings=screen.doubts())
        return panel

    def screened_with_zeros(self, name: str) -> Self:
        """Like `screened`, for a use of the amount `name` that counts its zeros as years without work."""
        panel = self.screened()
        log = f"log_{name}"
        if not np.isfinite(panel[log]).any():
            raise InputError(f"No row has a positive value of {name}.")
        screen = Screen(panel, log)
        screen.require_variation()
        sources = roles.sources(name, panel.columns)
        warnings = [warning for source in sources for warning in panel.mistakes_in(source)]
        warnings += screen.doubts()
        if negative := int(np.sum(panel[name] < 0)):
            warnings.append(f"Negative values of {name}, counted as no earnings: {negative:,}.")
        notes, about = about_holes(panel, name)
        if empty := int(np.sum(np.isnan(panel[name]) & np.isnan(panel[log]))):
            notes.append(f"Rows left out for an empty cell: {empty:,}.")
        return panel.changed(notes=notes, warnings=warnings + about)

    def mistakes_in(self, column: str) -> list[str]:
        """Warnings about the values of one of the panel's own columns, unless a step has given them."""
        if column in self._checked:
            return []
        values = self.numbers(column)
        warnings = likely_mistakes(column, values)
        if column in self._undivided:
            amounts = np.isfinite(values) & (values != 0)
            values = np.where(amounts, self._undivided[column][self._frame.index], np.nan)
        return warnings + coarse_amounts(column, values, self["year"])

    def residual_logs(
        self,
        names: Sequence[str],
        formula: str | None = None,
        *,
        clock: str | None = "age",
        centred: bool = False,
    ) -> Self:
        """`log_X` for each name X, `screened`, and less `formula` unless a step has already removed one.

        The default formula has year effects and a quartic in the column `clock`, if there is one. `"0"`
        removes nothing. A name `dlog_X` is growth that is given, from which the default removes nothing.
        Growth that is left with a mean gets a warning, unless the model's moments are `centred`.
        """
        columns = [name if name.startswith("dlog_") else f"log_{name}" for name in names]
        panel = self.screened(*columns)
        raw = [name for name in columns if name not in panel.residual and formula != "0"]
        if not formula:
            raw = [name for name in raw if name.startswith("log_")]
            formula = f"C(year) + poly({clock}, 4)" if clock and clock in self else "C(year)"
        if raw:
            panel = panel.residualise(f"{' + '.join(raw)} ~ {formula}")
        doubts = [] if centred else [doubt for name in columns for doubt in Screen(panel, name).drift()]
        return panel.changed(warnings=doubts)

    def wide(self, values: str | np.ndarray, years: Sequence[int] | np.ndarray | None = None) -> np.ndarray:
        """A column as a matrix of households by `years` (those of the panel), with NaN where unseen."""
        years = self.years if years is None else years
        column = pd.Index(years).get_indexer(pd.Index(self["year"]))
        household, values = self.household, self.numbers(values) if isinstance(values, str) else values
        shape = int(household[-1]) + 1, len(years) + 1
        purpose = f"A table of {shape[0]:,} households by {len(years)} years"
        require_memory(16 * shape[0] * shape[1], purpose, "Use fewer years or households.")
        matrix = np.full(shape, np.nan)
        matrix[household, column] = values  # years not asked for land in the spare last column
        return matrix[:, :-1]

    def lag(self, name: str, span: int | np.ndarray = 1) -> np.ndarray:
        """Each row's value of `name` exactly `span` years before; NaN if the household was not seen then."""
        year = self["year"] - self["year"].min()
        key = self.household * (2 * year.max() + 2) + year
        wanted = key - np.where(np.asarray(span) <= year, span, 0)
        found = np.maximum(np.arange(-1, len(key) - 1), 0)  # nearly always the row before
        further = np.flatnonzero(key[found] > wanted)
        found[further] = np.searchsorted(key, wanted[further])
        return np.where((key[found] == wanted) & (wanted < key), self.numbers(name)[found], np.nan)

    def growth(self, name: str, span: int | np.ndarray = 1) -> np.ndarray:
        """Each row's change in `name` over exactly `span` years, never across a gap."""
        return self.numbers(name) - self.lag(name, span)

    def __repr__(self) -> str:
        years = self.years
        who = f"and {self.households:,} households" if "id" in self else "with no id"
        head = f"Panel of {len(self):,} rows {who}, {years[0]}-{years[-1]}"
        table = [self.selection.to_string(index=False)] if self._dropped else []
        return "\n".join(
            [head, *table, *self.notes, *(f"Warning: {on_terminal(warning)}" for warning in self.warnings)]
        )

    def _divided(self, names: Sequence[str], divisor: np.ndarray, how: str) -> Self:
        changes: dict[str, np.ndarray] = {}
        for base in (roles.split(name)[1] for name in names):
            if folded(base) in roles.KEYS:
                raise InputError(f"{base!r} is not an amount, so it cannot be {how}.")
            level, log = (matching(form, self._frame.columns) for form in (base, f"log_{base}"))
            if not (level or log):
                require_known("column", base, self._frame.columns)
            changes |= {level: self.numbers(level) / divisor} if level else {}
            changes |= {log: self.numbers(log) - np.log(divisor)} if log else {}
        if not changes:
            raise InputError(f"There is no column to be {how}.")
        undivided = {name: self._by_original_row(name) for name in changes} | dict(self._undivided)
        return self.evolve(_undivided=undivided).changed(changes, notes=[f"{', '.join(changes)}: {how}."])

    def _by_original_row(self, name: str) -> np.ndarray:
        values = self.numbers(name)
        own = np.isfinite(values) & (values != 0)  # a row that was filled in shares another's index
        spread = np.full(len(self._origin.frame), np.nan)
        spread[self._frame.index[own]] = values[own]
        return spread

    def _require_other_years(self, formula: str, wanted: np.ndarray, usable: np.ndarray) -> None:
        """Refuse a regressor that is known in one year only, since it would cost a panel all its growth."""
        year = self["year"]
        if "id" not in self or not usable.any() or np.ptp(year[usable]) or not np.ptp(year[wanted]):
            return
        words = {folded(word) for word in re.findall(r"\w+", formula)}
        for name in self.columns:
            if folded(name) in words and len(np.unique(year[pd.notna(self[name])])) == 1:
                raise InputError(
                    f"The column {name!r} has values in {year[usable][0]} only, so removing {formula} would "
                    "leave no other year. Give its value in every year."
                )
