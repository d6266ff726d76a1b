"""The `Panel`: a validated table of households, and the steps that prepare it for a model.

The storage of the rows and the bootstrap's `resample` are in the base class, in `storage`. This module has
the steps that users take, and the methods by which each model checks and prepares the columns that it needs.

Two methods of the base class make altered copies: `changed` sets columns and adds notes and warnings, and
`evolve` replaces attributes. The attributes used here are:

- `_frame`: the current rows, indexed by their positions in `_origin.frame`, the rows before any step.
- `_dropped`: the name of each rule of the sample selection, and the number of rows that it dropped.
- `residual`: the columns that hold the residuals of a regression.
- `single`: the columns that were stored in single precision, by their `folded` names, which are in lower
  case with underscores between words.
- `_checked`: the logs whose source columns have been searched for mistakes.
- `_undivided`: amounts as they were before `deflate` or `equivalise`, by original row.

`roles.split` separates a name's prefix, `log_` or `dlog_`, from its variable. `roles.sources` finds the
stored columns from which a variable is computed, such as earnings and hours for the wage.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from hetinc.data import roles
from hetinc.data.absent_rows import absent_rows
from hetinc.data.coarsening import band_and_top_code_warnings
from hetinc.data.columns import consolidated
from hetinc.data.design_matrix import design
from hetinc.data.gaps import edge_warnings, hole_messages
from hetinc.data.locations import year_ranges
from hetinc.data.mistakes import likely_mistakes
from hetinc.data.names import folded, matching
from hetinc.data.notes import NotesAndWarnings
from hetinc.data.scales import SCALES
from hetinc.data.screening import Screen
from hetinc.data.spacing import span_warnings
from hetinc.data.storage import PanelStorage, step
from hetinc.errors import InputError, require_known
from hetinc.messages import Count, Message, as_messages, with_code
from hetinc.runtime.memory import require_memory

YEAR_AND_AGE = "C(year) + poly(age, 4)"  # the usual first stage: year effects and a quartic in age
_MONEY = ("wage", "earnings", "income", "consumption", "wealth")  # the roles that are deflated by default
_SPOUSES_MONEY = ("spouse_wage", "spouse_earnings")  # these too, if the user gave them columns
_NEGLIGIBLE_RESIDUAL = 1e-9  # relative to the column's largest value; smaller ones are rounding error


class Panel(PanelStorage):
    """A validated table with one row for each household and year, which is what every model is fitted to.

    Make one from a long DataFrame, or from a file with `read_panel`. Models find their variables by role:
    `id`, `year`, `age`, `experience`, `weight`, `wage`, `hours`, `earnings`, `income`, `consumption`,
    `wealth` and `weeks_unemployed`. Wage, hours, earnings, income and consumption may also be given in logs,
    as `log_income`, or as growth in logs, as `dlog_income`. A column that is named after a role plays it, and
    other columns are carried along. Only `year` is required. The panel may be unbalanced. Without an `id`, it
    is a repeated cross-section. A second earner has `spouse_age`, `spouse_wage`, `spouse_hours` and
    `spouse_earnings`.

    `panel["income"]` gives a column as an array, with the rows sorted by household and year. Logs and levels
    give each other, and any two of wage, hours and earnings give the third.

    A panel never changes. The steps `keep`, `assign`, `deflate`, `equivalise`, `fill_zeros`, `with_logs` and
    `residualise` each return a new one, so they can be chained. Every step is recorded, and the bootstrap
    repeats them all on each resample. Printing a panel shows its sample selection, notes and warnings.

    Args:
        frame: the data, with a row for each household and year, in any order.
        columns: the column that plays each role, such as `{"id": "person", "earnings": "ly"}`. None in place
            of a column, as in `{"weight": None}`, ignores a column that has the role's name.
        source: a name for the data, such as that of their file, for errors and for the record of a result.
        select: a condition on the rows to use, such as `"member == 1"`, or a list of `(name, condition)`
            pairs. Unlike `keep`, it applies before the check for duplicates, and the bootstrap never draws
            the rows that it leaves out.
        years: the calendar year of each value of the year column, such as `{1: 2001, 2: 2003}`, if that
            column numbers the waves.

    Attributes:
        notes: a tuple of `Message`, which say what was done to the data.
        warnings: a tuple of `Message`, which say what may be wrong with the data. Notes and warnings are
            both passed on to the result of a fit.

    Raises:
        InputError: if there is no year, a household has two rows in a year, or a value cannot play its role.
            Rows with an empty id, year or weight are only dropped, with a warning.

    Example:
        >>> rows = pd.DataFrame({"person": [1, 1, 2, 2], "year": [2001, 2002, 2001, 2002]})
        >>> rows = rows.assign(age=[30, 31, 54, 55], earnings=[40e3, 44e3, 60e3, 57e3], hours=2000)
        >>> panel = hetinc.Panel(rows, {"id": "person"})
        >>> panel["wage"]
        array([20. , 22. , 30. , 28.5])
        >>> panel.keep("age <= 54", "Over 54")
        Panel of 3 rows and 2 households, 2001-2002
                  step  dropped  remaining
        Initial sample        0          4
               Over 54        1          3
    """

    @step
    def keep(self, rule: str | Callable[["Panel"], np.ndarray], name: str | None = None) -> Self:
        """Keep the rows that meet a condition, and count the others in the `selection` table.

        Args:
            rule: a condition on the columns, such as `"25 <= age <= 54 and region in [1, 2]"`. A row is
                dropped if an empty cell leaves the condition unknown. It may also be a function that takes
                the panel and returns True or False for each row.
            name: the rule's label in the selection table. It defaults to the condition, or to the name of the
                function.

        Returns:
            A new panel with those rows. A household keeps its other rows if one is dropped.

        Raises:
            InputError: if the rule is not true or false for each row, or keeps none.

        Example:
            >>> panel = hetinc.Panel(pd.DataFrame({"year": 2001, "age": [22, 40, None, 50]}))
            >>> panel.keep("25 <= age <= 54")["age"]
            array([40., 50.])
            >>> panel.keep(lambda p: p["age"] > np.nanmedian(p["age"]), "Younger half")["age"]
            array([50.])
        """
        holds = np.asarray(rule(self) if callable(rule) else self.evaluate(rule))
        if not name:
            name = rule if isinstance(rule, str) else str(getattr(rule, "__name__", "rule"))
        return self._keep_rows(holds, name)

    @step
    def assign(self, /, **expressions: str | Callable[["Panel"], np.ndarray]) -> Self:
        """Add or replace columns, by computing them from the others.

        Setting an amount such as `income` removes any stored `log_income`, and the reverse, so that the two
        cannot disagree. An infinite result, such as the log of zero, becomes an empty cell.

        Args:
            **expressions: for each column, an expression such as `"food + fout"`, or a function that takes
                the panel and returns a value for each row. They are set in order, so one may use another.

        Returns:
            A new panel with those columns.

        Raises:
            InputError: on setting `id` or `year`, giving a role text, or making a weight negative or empty.

        Example:
            >>> panel = hetinc.Panel(pd.DataFrame({"year": 2001, "food": [30, 50], "rent": [70, None]}))
            >>> panel = panel.assign(rent="where(missing(rent), 0, rent)", consumption="food + rent")
            >>> panel["consumption"]
            array([100.,  50.])
        """
        panel = self
        for name, expression in expressions.items():
            panel = panel._with_column(name, expression)
        return panel

    @step
    def deflate(
        self, prices: str | Mapping[int, float] | pd.Series, *columns: str, base: int | None = None
    ) -> Self:
        """Turn nominal amounts into real ones, in the prices of one year.

        Each amount is divided by its row's price level relative to that of the base year. An amount that is
        stored in logs has the log of that ratio subtracted.

        Args:
            prices: the price level in each year, as a mapping or a Series indexed by year. It may also be the
                name of a column, whose prices may differ within a year, as between regions. The base is then
                that column's mean in the base year.
            *columns: what to deflate. The default is those of wage, earnings, income, consumption and wealth
                that the panel stores, in levels or in logs. A spouse's wage and earnings are among them if
                you named their columns when you made the panel.
            base: the year whose prices are used. It defaults to the panel's last year.

        Returns:
            A new panel with real amounts, and a note that lists them.

        Raises:
            InputError: if the base, or a year of the panel, has no positive price level.

        Example:
            >>> panel = hetinc.Panel(pd.DataFrame({"id": 1, "year": [2001, 2002], "income": [100, 110]}))
            >>> panel.deflate({2001: 80, 2002: 100})["income"]
            array([125., 110.])
            >>> panel.deflate({2001: 80, 2002: 100}, "income", base=2001)["income"]
            array([100.,  88.])
        """
        if isinstance(prices, str):
            price_by_year = pd.Series(self.numbers(prices), dtype=float).groupby(self["year"]).mean()
        else:
            price_by_year = pd.Series(prices, dtype=float)
        price_by_year = price_by_year.rename(int)
        base = int(self.years[-1]) if base is None else base
        years_with_price = set(price_by_year[price_by_year > 0].index)
        if lacking := sorted({*self.years.tolist(), base} - years_with_price):
            raise InputError(f"There is no positive price level for {', '.join(map(str, lacking))}.")

        price = self.numbers(prices) if isinstance(prices, str) else price_by_year[self["year"]].to_numpy()
        if (price <= 0).any():
            raise InputError(
                f"Price levels must be positive, but {prices} is {np.nanmin(price):g} in some row."
            )
        if not columns:
            named = {roles.split(role)[1] for role in self.named}
            money = _MONEY + tuple(name for name in _SPOUSES_MONEY if name in named)
            columns = tuple(name for name in money if name in self._frame or f"log_{name}" in self._frame)
        real = self._quotients(columns, price / price_by_year[base], f"put in the prices of {base}")
        note = Message("deflated", "{columns}: put in the prices of {base}.", columns=list(real), base=base)
        return self._with_quotients(real).changed(notes=[note])

    @step
    def equivalise(self, scale: str, *columns: str, adults: str, children: str = "0") -> Self:
        """Divide amounts by an equivalence scale, so that households of different sizes can be compared.

        With A adults and C children, the scales of Kaplan (2012), Appendix C.5, are::

            deaton-paxson     A + 0.5 C
            slesnick-ulker    sqrt(A + 0.5 C)
            oecd              1 + 0.7 (A - 1) + 0.5 C
            oecd-modified     1 + 0.5 (A - 1) + 0.3 C
            square-root       sqrt(A + C)

        Args:
            scale: the name of one of those scales.
            *columns: the amounts to divide, whether stored in levels or in logs. The default is consumption.
            adults: a column or an expression for the number of adults, such as `"fsize - kids"`.
            children: a column or an expression for the number of children.

        Returns:
            A new panel with amounts per equivalent adult. They are empty in a row that has no adult, or an
            empty or negative count, and a warning counts such rows.

        Example:
            >>> panel = hetinc.Panel(pd.DataFrame({"year": [2001], "consumption": 440, "size": 3, "kids": 1}))
            >>> panel.equivalise("oecd", adults="size - kids", children="kids")["consumption"]
            array([200.])
        """
        require_known("equivalence scale", scale, SCALES)
        adult_count = self.evaluate(f"({adults}) * 1")  # the product refuses a column of words
        child_count = self.evaluate(f"({children}) * 1")
        usable = (adult_count >= 1) & (child_count >= 0)
        divisor = SCALES[scale](np.where(usable, adult_count, np.nan), np.where(usable, child_count, np.nan))
        per_adult = self._quotients(columns or ("consumption",), divisor, f"divided by the {scale} scale")

        note = Message(
            "equivalised", "{columns}: divided by the {scale} scale.", columns=list(per_adult), scale=scale
        )
        warnings = []
        if not usable.all():
            warning = Message(
                "rows-without-equivalence-scale",
                "Rows with no adult or no family size, and so no equivalence scale: {rows:,}.",
                rows=Count(np.sum(~usable)),
            )
            warnings.append(warning)
        return self._with_quotients(per_adult).changed(notes=[note], warnings=warnings)

    @step
    def fill_zeros(self, column: str, *, edges: bool = False) -> Self:
        """Add a row with an amount of zero for each wave that a household's history lacks.

        This is for files, such as registers of earnings, in which a year without work has no row. Do not use
        it for a survey's nonresponse. Empty cells stay empty, and rows that an earlier step dropped stay out.
        The new rows have ages, weights, and the columns that seldom change or that depend on the year alone.
        Their other columns are empty.

        Args:
            column: the amount that is zero in such a year, such as `"earnings"`.
            edges: also fill the waves before a household's first row and after its last, at the ages
                that the panel has. Use it only if no one leaves the file for any other reason.

        Returns:
            A new panel, with a note that counts the new rows. If the edges were not filled, and histories
            tend to start or end at low amounts, it also has a warning.

        Raises:
            InputError: if the panel has no `id`, or the column is not an amount or has been residualised.

        Example:
            >>> rows = pd.DataFrame({"id": [1, 1, 2], "year": [2001, 2003, 2002], "earnings": [5, 7, 9]})
            >>> hetinc.Panel(rows).fill_zeros("earnings").wide("earnings")
            array([[ 5.,  0.,  7.],
                   [nan,  9., nan]])
            >>> hetinc.Panel(rows).fill_zeros("earnings", edges=True).wide("earnings")
            array([[5., 0., 7.],
                   [0., 9., 0.]])
        """
        name = self._amount_to_fill(column)
        panel = self.changed({name: self.numbers(name)})  # a zero needs the level, which may not be stored
        added = absent_rows(panel, edges).assign(**{name: 0.0})
        frame = pd.concat([panel._frame, added])
        household = pd.factorize(frame["id"])[0]
        frame = consolidated(frame.take(np.lexsort((frame["year"], household))))

        notes = [
            Message(
                "zeros-filled",
                "Rows added for absent waves, with {column} of zero: {rows:,}.",
                column=name,
                rows=Count(len(added)),
            )
        ]
        if empty := int(np.isnan(panel[name]).sum()):
            note = Message(
                "empty-cells-not-filled",
                "Rows that were there with an empty cell, which stays empty: {rows:,}.",
                rows=Count(empty),
            )
            notes.append(note)
        warnings = [] if edges else edge_warnings(panel, name)
        dropped = (*self._dropped, (f"Added with no {name}", -len(added)))
        return panel.evolve(_frame=frame, _dropped=dropped).changed(notes=notes, warnings=warnings)

    @step
    def with_logs(self, *names: str) -> Self:
        """Store the logs of some amounts as columns, and report the cells that have no log.

        Models do this themselves. Call it to see their warnings before a fit: it also looks for codes for
        missing, bands, top codes, and levels given as logs or the reverse. No row is dropped.

        Args:
            *names: the amounts, such as `"income"`. `"log_income"` means the same.

        Returns:
            A new panel with a column `log_X` for each amount X. It is NaN where X is empty, which a note
            counts, and where X is zero or negative, which a warning counts.

        Raises:
            InputError: if the panel lacks an amount, or no row has a log of it.

        Example:
            >>> panel = hetinc.Panel(pd.DataFrame({"year": 2001, "income": [1, 0]})).with_logs("income")
            >>> panel["log_income"]
            array([ 0., nan])
            >>> panel.warnings[0].code, panel.warnings[0].data
            ('values-without-log', {'column': 'income', 'values': 1})
        """
        panel = self
        for name in names:
            log_name = f"log_{roles.split(name)[1]}"
            self.require([log_name], "This step")
            sources = roles.sources(log_name, self._frame.columns)
            notes, warnings = self._messages_about_sources(list(sources))
            logs = self[log_name]
            if not np.isfinite(logs).any():
                raise InputError(f"No row has a usable value of {' and '.join(sources)}.")
            new_notes = [note for note in notes if note not in panel.notes]
            panel = panel.changed({log_name: logs}, notes=new_notes, warnings=warnings)
            panel = panel.evolve(_checked=panel._checked | {log_name})
            if sources.keys() <= self.residual:  # a sum or a difference of residuals is a residual
                panel = panel.evolve(residual=panel.residual | {log_name})
        return panel

    @step
    def residualise(self, formula: str) -> Self:
        """Replace columns by their residuals from a regression on observable characteristics.

        This is the usual first stage, which removes the predictable part of income, such as year effects and
        the age profile. Each column has its own weighted least-squares fit, over the rows that have it. A
        model does not apply its own first stage to a column that has been residualised.

        Args:
            formula: the columns, `~`, and the regressors, as in
                `"log_wage + log_hours ~ C(year) + poly(age, 4)"`. `C(x)` gives dummies, `poly(x, n)` a
                polynomial of degree n, `a:b` an interaction, and `I(...)` arithmetic. There is an intercept
                unless the regressors start with `0 +`.

        Returns:
            A new panel with residuals in those columns. They are NaN in a row with no weight, and in one with
            an empty regressor, which a warning counts.

        Raises:
            InputError: if the formula is malformed, names a level such as `income` in place of its log, or
                leaves nothing of a column.

        Example:
            >>> rows = pd.DataFrame({"year": [2001, 2001, 2002, 2002], "log_income": [9, 11, 10, 14]})
            >>> hetinc.Panel(rows).residualise("log_income ~ C(year)")["log_income"]
            array([-1.,  1., -2.,  2.])
        """
        left, tilde, right = (part.strip() for part in formula.partition("~"))
        if not (left and tilde and right):
            raise InputError(f"The formula {formula!r} needs two sides, as in 'log_income ~ C(year)'.")
        names = [name.strip() for name in left.split("+")]
        if levels := [name for name in names if name in roles.LOGGABLE]:
            raise InputError(f"Models use residual logs: write log_{levels[0]} on the left of {formula!r}.")
        panel = self.with_logs(*(name for name in names if name.startswith("log_")))
        regressors = design(right, self.__getitem__)

        columns = {}
        warnings = []
        for name in names:
            values = panel.numbers(name)
            if name in roles.ROLES and name.startswith("log_"):
                Screen(panel, name).require_variation()  # the residuals would hide a lack of it
            residuals = regressors.residuals(values, self.weight)
            if not _largest_size(residuals) > _NEGLIGIBLE_RESIDUAL * _largest_size(values):
                raise InputError(f"Nothing is left of {name} once {right} is removed: it does not vary.")
            panel._refuse_regressor_of_one_year(right, np.isfinite(values), np.isfinite(residuals))
            columns[name] = residuals
            if lost := int(np.sum(np.isfinite(values) & (regressors.row < 0))):  # -1 marks an empty regressor
                warning = Message(
                    "values-without-regressors",
                    "Values of {column} left out for an empty cell in {formula}: {values:,}.",
                    column=name,
                    formula=right,
                    values=Count(lost),
                )
                warnings.append(warning)
        note = Message("residualised", "Removed {formula} from {columns}.", formula=right, columns=names)
        panel = panel.changed(columns, notes=[note], warnings=warnings)
        return panel.evolve(residual=panel.residual | set(names))

    def wide(
        self, values: str | np.ndarray, years: Sequence[int] | np.ndarray | None = None
    ) -> Float[np.ndarray, "households years"]:
        """Reshape a column into a matrix with a row for each household and a column for each year.

        Args:
            values: the name of a column, or an array with a value for each of the panel's rows.
            years: the years of the matrix's columns, in the order wanted. The default is `panel.years`.

        Returns:
            The matrix, with NaN where a household has no row. Its rows are numbered as in `panel.household`.

        Example:
            >>> rows = pd.DataFrame({"id": [1, 1, 2], "year": [2001, 2002, 2002], "income": [5, 7, 9]})
            >>> hetinc.Panel(rows).wide("income")
            array([[ 5.,  7.],
                   [nan,  9.]])
        """
        if years is None:
            years = self.years
        if isinstance(values, str):
            values = self.numbers(values)
        column = pd.Index(years).get_indexer(pd.Index(self["year"]))
        width = len(years) + 1  # a year that is not wanted has the column -1, so it lands in a spare one
        purpose = f"A table of {self.households:,} households by {len(years)} years"
        require_memory(16 * self.households * width, purpose, "Use fewer years or households.")
        matrix = np.full((self.households, width), np.nan)
        matrix[self.household, column] = values
        return matrix[:, :-1]

    def lag(self, name: str, span: int | np.ndarray = 1) -> Float[np.ndarray, " rows"]:
        """Give each row the same household's value of a column an exact number of years before.

        The lag is in calendar years and not in rows, so it is right in an unbalanced panel.

        Args:
            name: the column.
            span: how many years before, such as 2 in a biennial panel. It may be an array with a number for
                each row. A span of zero or less gives NaN.

        Returns:
            A value for each row, which is NaN if the household has no row in that earlier year.

        Example:
            >>> rows = pd.DataFrame({"id": 1, "year": [2001, 2002, 2004], "income": [5, 7, 10]})
            >>> hetinc.Panel(rows).lag("income")
            array([nan,  5., nan])
            >>> hetinc.Panel(rows).lag("income", 2)
            array([nan, nan,  7.])
        """
        # Each household-year gets one number, which rises down the rows, so that a row can be searched for.
        year = self["year"] - self["year"].min()
        key = self.household * (2 * year.max() + 2) + year
        # A span that reaches before the first year counts as zero, and so cannot reach another household.
        wanted_key = key - np.where(np.asarray(span) <= year, span, 0)

        # The wanted row is nearly always the one before, so only the others are searched for.
        row = np.maximum(np.arange(-1, len(key) - 1), 0)
        further_back = np.flatnonzero(key[row] > wanted_key)
        row[further_back] = np.searchsorted(key, wanted_key[further_back])
        is_found = (key[row] == wanted_key) & (wanted_key < key)
        return np.where(is_found, self.numbers(name)[row], np.nan)

    def growth(self, name: str, span: int | np.ndarray = 1) -> Float[np.ndarray, " rows"]:
        """Give each row the change in a column over an exact number of years: its value less its `lag`.

        Args:
            name: the column. For a growth rate, name a log, such as `"log_income"`.
            span: the number of years, or an array with a number for each row.

        Returns:
            A value for each row, which is NaN if the household has no value `span` years before. A change
            over a longer gap is never used in its place.

        Example:
            >>> rows = pd.DataFrame({"id": 1, "year": [2001, 2002, 2004], "income": [100, 110, 150]})
            >>> hetinc.Panel(rows).growth("log_income").round(3)
            array([  nan, 0.095,   nan])
        """
        return self.numbers(name) - self.lag(name, span)

    def screened(self, *names: str, over_time: bool = True) -> Self:
        """For writers of models: check the columns that a model is about to use, and store their logs.

        Args:
            *names: the variables in the form in which they are used, such as `"log_income"`. Only those that
                start with `log_` or `dlog_` are checked.
            over_time: whether the model needs each household's values to change over time.

        Returns:
            The panel without the rows of zero weight, with the logs stored, and with a warning for whatever
            looks wrong, such as a code for missing or a few rows that dominate a variance.

        Raises:
            InputError: if a log is the same for all households in each year or, with `over_time`, if its
                growth is.
        """
        panel = self._without_zero_weights()
        panel = panel.with_logs(*(name for name in names if name.startswith("log_")))
        for name in names:
            prefix, _ = roles.split(name)
            if not prefix:
                continue
            if prefix == "dlog_":  # `with_logs` has looked for mistakes in the others
                warnings = likely_mistakes(name, panel.numbers(name)) + span_warnings(panel, name)
                panel = panel.changed(warnings=warnings)
            screen = Screen(panel, name)
            screen.require_variation(over_time)
            panel = panel.changed(warnings=screen.warnings())
        return panel

    def screened_with_zeros(self, name: str) -> Self:
        """For writers of models: check an amount whose zeros count as years without work.

        It is like `screened`, but a zero gets no warning and no log is stored. It also looks for years
        without work that are absent from the file.

        Args:
            name: the amount in levels, such as `"earnings"`.

        Returns:
            The panel without the rows of zero weight, and with any notes and warnings.

        Raises:
            InputError: if the amount is never positive, or does not vary.
        """
        panel = self.screened()
        log_name = f"log_{name}"
        if not np.isfinite(panel[log_name]).any():
            raise InputError(f"No row has a positive value of {name}.")
        screen = Screen(panel, log_name)
        screen.require_variation()

        warnings: list[Message] = []
        for source in roles.sources(name, panel.columns):
            warnings += as_messages(panel.mistakes_in(source))
        warnings += screen.warnings()
        if negative := int(np.sum(panel[name] < 0)):
            warning = Message(
                "negative-amounts-as-zero",
                "Negative values of {column}, counted as no earnings: {values:,}.",
                column=name,
                values=Count(negative),
            )
            warnings.append(warning)

        holes = hole_messages(panel, name)
        notes = list(holes.notes)
        if empty := int(np.sum(np.isnan(panel[name]) & np.isnan(panel[log_name]))):
            notes.append(
                Message(
                    "rows-with-empty-amount", "Rows left out for an empty cell: {rows:,}.", rows=Count(empty)
                )
            )
        return panel.changed(notes=notes, warnings=warnings + holes.warnings)

    def mistakes_in(self, column: str) -> list[str]:
        """For writers of models: look in a stored column for likely mistakes in the data.

        These are codes for missing, levels given as logs or the reverse, amounts in bands, and top codes.
        Bands and top codes are looked for in the amounts as they were before `deflate` or `equivalise`.

        Returns:
            The warnings. There are none for a log that `with_logs` stored, since it has given them already.
        """
        if column in self._checked:
            return []
        values = self.numbers(column)
        warnings = likely_mistakes(column, values)
        if column in self._undivided:
            is_amount = np.isfinite(values) & (values != 0)
            values = np.where(is_amount, self._undivided[column][self._frame.index], np.nan)
        return [*warnings, *band_and_top_code_warnings(column, values, self["year"])]

    def residual_logs(
        self,
        names: Sequence[str],
        formula: str | None = None,
        *,
        clock: str | None = "age",
        centred: bool = False,
    ) -> Self:
        """For writers of models: check some amounts with `screened`, and apply a first stage to their logs.

        The first stage replaces each log by its residuals from a regression, as `residualise` does. A column
        that the user has already residualised is left as it is.

        Args:
            names: amounts such as `"income"`, for which `log_income` is prepared. A name such as
                `"dlog_income"` is growth that the user gave, from which the default formula removes nothing.
            formula: the regressors of the first stage. The default is year effects and a quartic in `clock`.
                `"0"` removes nothing.
            clock: the column that measures the life cycle, such as `"age"` or `"experience"`. If it is None,
                or the panel lacks it, the default formula has year effects alone.
            centred: whether the model's moments subtract means. If they do not, mean growth that is left in
                a column would be taken for shocks, and gets a warning.

        Returns:
            The panel with residuals in those `log_` or `dlog_` columns.
        """
        columns = [name if name.startswith("dlog_") else f"log_{name}" for name in names]
        panel = self.screened(*columns)
        to_residualise = [name for name in columns if name not in panel.residual]
        if not formula:
            to_residualise = [name for name in to_residualise if name.startswith("log_")]
            formula = f"C(year) + poly({clock}, 4)" if clock and clock in self else "C(year)"
        if to_residualise and formula != "0":
            panel = panel.residualise(f"{' + '.join(to_residualise)} ~ {formula}")

        warnings = []
        if not centred:
            for name in columns:
                warnings += Screen(panel, name).drift()
        return panel.changed(warnings=warnings)

    def __repr__(self) -> str:
        """Show the panel's size, its sample selection, and its notes and warnings."""
        households = f"and {self.households:,} households" if "id" in self else "with no id"
        lines = [f"Panel of {len(self):,} rows {households}, {self.years[0]}-{self.years[-1]}"]
        if self._dropped:
            lines.append(self.selection.to_string(index=False))
        lines += self.notes
        lines += [f"Warning: {with_code(warning, example=True)}" for warning in self.warnings]
        return "\n".join(lines)

    def _with_column(self, name: str, expression: str | Callable[["Panel"], np.ndarray]) -> Self:
        """Set one column for `assign`, and forget what was known about any old column of that name."""
        if name in ("id", "year"):
            raise InputError(f"{name!r} orders the rows, so set it before you make the panel.")
        values = np.asarray(expression(self) if callable(expression) else self.evaluate(expression))
        if values.dtype != object:
            values = np.where(np.isfinite(values), values, np.nan)
        elif name in roles.ROLES:
            raise InputError(f"{name!r} must be a number, but {expression!r} gives text.")
        if name == "weight" and not (values >= 0).all():
            raise InputError("Weights must not be negative or empty. Drop such rows first.")

        # A stored log goes out of date when its level is set, and the reverse.
        prefix, variable = roles.split(name)
        outdated = []
        if variable in roles.LOGGABLE + roles.SPOUSE_AMOUNTS and prefix != "dlog_":
            outdated.append(variable if prefix else f"log_{variable}")
        single = self.single
        if folded(str(expression).strip("` ")) in single:  # a plain copy of a column keeps its rounding
            single |= {folded(name)}
        panel = self.evolve(
            _frame=self._frame.drop(columns=outdated, errors="ignore"),
            single=single,
            residual=self.residual - {name, *outdated},
            _checked=self._checked - {name},
            _undivided={column: old for column, old in self._undivided.items() if column != name},
        )
        return panel.changed({name: values})

    def _quotients(self, names: Sequence[str], divisor: np.ndarray, action: str) -> dict[str, np.ndarray]:
        """Divide amounts by a number for each row, in whichever of their level and their log are stored.

        Args:
            names: the amounts, each with or without `log_`.
            divisor: a positive number for each row, or NaN.
            action: what is being done, for an error, such as "put in the prices of 1992".

        Returns:
            The new values, by the name of the stored column.
        """
        quotients = {}
        for name in names:
            variable = roles.split(name)[1]
            if folded(variable) in roles.KEYS:  # such as id, year, age or weight
                raise InputError(f"{variable!r} is not an amount, so it cannot be {action}.")
            level_column = matching(variable, self._frame.columns)
            log_column = matching(f"log_{variable}", self._frame.columns)
            if not (level_column or log_column):
                require_known("column", variable, self._frame.columns)
            if level_column:
                quotients[level_column] = self.numbers(level_column) / divisor
            if log_column:
                quotients[log_column] = self.numbers(log_column) - np.log(divisor)
        if not quotients:
            raise InputError(f"There is no column to be {action}.")
        return quotients

    def _with_quotients(self, quotients: Mapping[str, np.ndarray]) -> Self:
        """Store the result of `_quotients`. `mistakes_in` needs the values from before the first division."""
        undivided = {name: self._by_original_row(name) for name in quotients} | dict(self._undivided)
        return self.evolve(_undivided=undivided).changed(quotients)

    def _by_original_row(self, name: str) -> np.ndarray:
        """Place a column's nonzero values at their positions among the original rows, with NaN elsewhere."""
        values = self.numbers(name)
        is_amount = np.isfinite(values) & (values != 0)  # a row from `fill_zeros` shares another's position
        placed = np.full(len(self._origin.frame), np.nan)
        placed[self._frame.index[is_amount]] = values[is_amount]
        return placed

    def _amount_to_fill(self, column: str) -> str:
        """Give the name in levels of the column that `fill_zeros` is asked to fill, or refuse it."""
        is_role = folded(column) in roles.ROLES
        spelling = folded(column) if is_role else matching(column, self.columns)
        name = roles.split(spelling or column)[1]
        self.require(["id", name], "Filling in zeros")
        if name in roles.KEYS:
            raise InputError(f"{name!r} is not an amount, so it cannot be filled with zeros.")
        if {name, f"log_{name}"} & self.residual:
            raise InputError(f"{name} is now a residual, which has no zero. Fill in the zeros first.")
        return name

    def _messages_about_sources(self, sources: Sequence[str]) -> NotesAndWarnings:
        """Look for mistakes in the columns from which a log is computed, and count cells that have no log."""
        notes = []
        warnings: list[Message] = []
        for source in sources:
            values = self.numbers(source)
            warnings += as_messages(self.mistakes_in(source))
            if empty := int(np.isnan(values).sum()):
                note = Message(
                    "empty-cells",
                    "Empty cells in {column}, left out of its moments: {cells:,}.",
                    column=source,
                    cells=Count(empty),
                )
                notes.append(note)
            is_level = not roles.split(source)[0]
            if is_level and (values <= 0).any():
                warning = Message(
                    "values-without-log",
                    "Values of {column} at or below zero, which have no log and are left out: {values:,}.",
                    column=source,
                    values=Count(np.sum(values <= 0)),
                )
                warnings.append(warning)
        return NotesAndWarnings(notes, warnings)

    def _without_zero_weights(self) -> Self:
        """Drop the rows of zero weight, with a warning if a whole year is lost."""
        if "weight" not in self or self.weight.all():
            return self
        panel = self.keep("weight > 0", "Zero weight")
        lost_years = np.setdiff1d(self.years, panel.years)
        if not len(lost_years):
            return panel
        warning = Message(
            "years-without-weight",
            "No row of {years} has any weight, so none is used.",
            years=year_ranges(lost_years),
        )
        return panel.changed(warnings=[warning])

    def _refuse_regressor_of_one_year(
        self, formula: str, has_value: Bool[np.ndarray, " rows"], has_residual: Bool[np.ndarray, " rows"]
    ) -> None:
        """Refuse a regressor that is known in one year only, since it would cost a panel all its growth."""
        if "id" not in self or not has_residual.any():
            return
        year = self["year"]
        is_cut_to_one_year = np.ptp(year[has_residual]) == 0 and np.ptp(year[has_value]) > 0
        if not is_cut_to_one_year:
            return
        words = {folded(word) for word in re.findall(r"\w+", formula)}
        for name in self.columns:
            if folded(name) in words and len(np.unique(year[pd.notna(self[name])])) == 1:
                raise InputError(
                    f"The column {name!r} has values in {year[has_residual][0]} only, so removing {formula} "
                    "would leave no other year. Give its value in every year."
                )


def _largest_size(values: np.ndarray) -> float:
    """Find the largest absolute value, or zero if every cell is empty."""
    return np.nanmax(np.abs(np.r_[0.0, values]))
