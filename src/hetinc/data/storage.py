"""The base class of `Panel`: its rows, the record of its steps, and its columns as arrays.

`panel` adds the steps themselves. The checks that those steps call, such as `screening` and `gaps`, need only
what is here, so they do not import `Panel` in a circle.

A step is a function from one panel to another, such as a selection of rows, which the panel records. A role
is a standard meaning of a column, such as `id`, `year` or `income`. A folded name is in lower case, with
underscores for its spaces, dots and hyphens.
"""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hetinc.data import roles
from hetinc.data.draws import BootstrapDraws, first_rows, households_of
from hetinc.data.expressions import evaluate
from hetinc.data.identifiers import id_warnings
from hetinc.data.locations import quoted_value
from hetinc.data.names import folded, matching
from hetinc.data.provenance import Origin, RecordedStep
from hetinc.data.timing import timing_messages
from hetinc.data.validation import validated, with_roles, with_types
from hetinc.errors import InputError, require_known
from hetinc.messages import Count, Message, as_messages, with_example
from hetinc.options import check_options

Arguments = ParamSpec("Arguments")
T = TypeVar("T", bound="PanelStorage")

_COLUMNS_IN_AN_ERROR = 30
_AGE_FROM_EXPERIENCE = ' The step { assign = { age = "experience + 22" } } of a specification makes one.'


def step(function: Callable[Concatenate[T, Arguments], T]) -> Callable[Concatenate[T, Arguments], T]:
    """Mark a function from a panel to a panel as a step, which the bootstrap repeats on every resample.

    The panel that a step returns records the call and its arguments. If a step calls other steps, only the
    outer call is recorded. The function's name goes into results and checkpoints, so it must not change.
    """

    @functools.wraps(function)
    def recording(panel: T, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        result = function(panel, *args, **kwargs)
        steps = (*panel._steps, RecordedStep(recording, args, kwargs))
        return result.evolve(_origin=panel._origin, _steps=steps)

    return recording


class PanelStorage:
    """Rows sorted by household and year, which never change, and a record of how they came about.

    The arguments are those of `Panel`. `frame` is the user's table, and `columns` gives its column for each
    role. `select` has conditions on the rows to use, and `years` the calendar year of each numbered wave.

    Attributes:
        source: the name of the file, if there was one.
        notes: what was done to the data.
        warnings: what may be wrong with the data.
        residual: the columns that a step has replaced by the residuals of a regression.
        named: the roles to which the user gave a column by name.
        id_names: what a condition may call the column of ids: `id`, and the user's own name for it.
        single: the folded names of the columns that were stored in single precision.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        columns: Mapping[str, str | None] | None = None,
        *,
        source: str | None = None,
        select: str | Sequence[tuple[str, str]] = (),
        years: Mapping[Any, int] | None = None,
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise InputError(
                f"A Panel is made from a DataFrame, not a {type(frame).__name__}. Try read_panel."
            )
        check_options(inspect.signature(PanelStorage), {"select": select or (), "years": years})
        columns = columns or {}
        named_conditions = [(select, select)] if isinstance(select, str) else select or ()

        self.source = source
        # The name of each rule of the sample selection, and the number of rows that it dropped.
        self._dropped: tuple[tuple[str, int], ...] = ()
        # Arrays that depend only on which rows there are. Panels with the same rows share them.
        self._row_cache: dict[str, np.ndarray] = {}
        try:
            # Name the columns after their roles, and convert their cells to numbers and calendar years.
            typed = with_types(with_roles(frame, columns), years)
            # Once validated, `_frame` is indexed by position among the original rows. Steps keep that index.
            self._frame = typed.frame
            self.single = typed.single
            for name, condition in named_conditions:
                selected = self._keep_rows(self.evaluate(condition), name)
                self._frame = selected._frame
                self._dropped = selected._dropped
            # Refuse impossible values and duplicates, drop rows with an empty id, year or weight, and sort.
            self._frame, rows_with_empty = validated(self._frame, typed.dates)
        except InputError as error:
            raise type(error)(f"{source}: {error}" if source else str(error)) from None
        self._dropped += tuple((f"Empty {name}", rows) for name, rows in rows_with_empty.items())

        # Warn if the id links different households, or if ages and years do not advance together.
        sample = self.thinned()._frame
        about_id = id_warnings(self._frame, sample)
        called_year = "year" in folded(columns.get("year") or "year")
        timing = timing_messages(self._frame, sample, called_year=called_year, id_is_sound=not about_id)
        notes = list(typed.notes)
        if "weight" in self._frame:
            notes.append(Message("weights-used", "Observations are weighted by 'weight'."))
        self.notes: tuple[Message, ...] = (*notes, *timing.notes)
        self.warnings: tuple[Message, ...] = (
            *typed.warnings,
            *_dropped_row_warnings(rows_with_empty, rows_kept=len(self)),
            *about_id,
            *timing.warnings,
        )

        self.residual: frozenset[str] = frozenset()
        self.named = frozenset(role for role, name in columns.items() if name)
        self.id_names = tuple({"id", columns.get("id") or "id"})
        self._checked: frozenset[str] = frozenset()  # logs whose sources have been looked at for mistakes
        # Amounts as they were before a step divided them, by original row. Dividing hides bands and caps.
        self._undivided: Mapping[str, np.ndarray] = {}
        self._origin = Origin(self._frame)
        self._steps: tuple[RecordedStep, ...] = ()

    def __len__(self) -> int:
        """Count the rows."""
        return len(self._frame)

    def __contains__(self, name: str) -> bool:
        """Whether the column is present, or follows from those that are."""
        return name in self._frame or bool(roles.sources(name, self._frame.columns))

    def __getitem__(self, name: str) -> np.ndarray:
        """Give a column as an array with a value for each row. The name may be in any letter case.

        A column that is not there is derived if it can be. Logs and levels give each other, and any two of
        wage, hours and earnings give the third. A derived value is NaN where it does not exist.

        Raises:
            InputError: if there is no such column. The message suggests the nearest name.
        """
        if found := matching(name, self._frame.columns):
            column = self._frame[found]
            return column.to_numpy() if pd.api.types.is_numeric_dtype(column) else column.to_numpy(object)
        if name not in self:
            require_known("column", name, self._frame.columns)
        for source in roles.sources(name, self._frame.columns):
            self.numbers(source)  # refuses text
        return roles.derive(name, self._frame)

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the rows as a DataFrame, sorted by household and year if there is an `id`."""
        return self._frame.reset_index(drop=True)

    @property
    def columns(self) -> list[str]:
        """The names of the stored columns. Those that can only be derived are not among them."""
        return list(self._frame.columns)

    @property
    def years(self) -> Int[np.ndarray, " years"]:
        """The calendar years that have any row, in rising order."""
        if "years" not in self._row_cache:
            self._row_cache["years"] = np.sort(pd.unique(self["year"]))
        return self._row_cache["years"].copy()

    @property
    def waves(self) -> Int[np.ndarray, " waves"]:
        """The calendar years that had any row before the steps, in rising order."""
        return np.sort(pd.unique(self._origin.frame["year"]))

    @property
    def household(self) -> Int[np.ndarray, " rows"]:
        """Each row's household, numbered from zero. With no `id`, each row is a household of its own."""
        if "household" not in self._row_cache:
            self._row_cache["household"] = households_of(self._frame)
            self._row_cache["household"].flags.writeable = False
        return self._row_cache["household"]

    @property
    def households(self) -> int:
        """The number of households. With no `id`, it is the number of rows."""
        return int(self.household[-1]) + 1

    @property
    def weight(self) -> Float[np.ndarray, " rows"]:
        """Each row's survey weight, as given, or ones if the panel has no column `weight`."""
        return self["weight"] if "weight" in self else np.ones(len(self))

    @property
    def selection(self) -> pd.DataFrame:
        """The sample selection as a table, such as a paper's data appendix has.

        It has a row for the initial sample and one for each rule. The columns are `step`, which is the
        rule's name, and the numbers of rows `dropped` and `remaining`. Rows that `fill_zeros` adds count as
        a negative number dropped.
        """
        names, dropped = zip(("Initial sample", 0), *self._dropped, strict=True)
        initial = len(self) + sum(dropped)
        return pd.DataFrame({"step": names, "dropped": dropped, "remaining": initial - np.cumsum(dropped)})

    @property
    def surveys(self) -> list[Self]:
        """The other samples that this panel's steps drew on, such as the survey of an imputation."""
        surveys = []
        for recorded in self._steps:
            surveys += [argument for argument in recorded.arguments if isinstance(argument, type(self))]
        return surveys

    def numbers(self, name: str) -> np.ndarray:
        """Give a column as `panel[name]` does, but raise an `InputError` if it holds text."""
        values = self[name]
        if values.dtype != object:
            return values
        cells = pd.Series(values).dropna().astype(str)
        not_numbers = cells[pd.to_numeric(cells, errors="coerce").isna()]
        culprit = next(iter(not_numbers if len(not_numbers) else cells), "")
        raise InputError(
            with_example(
                f"The column {name!r} of {self.source or 'the data'} holds text, where numbers are "
                "needed. Correct it, or see --missing.",
                f"one cell is {quoted_value(culprit)}.",
            )
        )

    def require(self, names: Sequence[str], purpose: str) -> None:
        """Raise an `InputError` that says how to name a column, if the panel lacks any of these variables.

        Args:
            names: roles, such as `["age", "log_income"]`. One that can be derived counts as present.
            purpose: what needs them, as the subject of the message, such as `"The demand for food"`.
        """
        for name in names:
            if name in self:
                continue
            role = roles.split(name)[1]
            present = ", ".join(self.columns[:_COLUMNS_IN_AN_ERROR])
            if len(self.columns) > _COLUMNS_IN_AN_ERROR:
                present += f" and {len(self.columns) - _COLUMNS_IN_AN_ERROR:,} more"
            raise InputError(
                Message(
                    "missing-column",
                    "{purpose} needs {role!r}, which {source} lacks. Name its column, as in --column "
                    "{role}=NAME or columns={{{role!r}: NAME}}. It has: {columns}.{hint}",
                    purpose=purpose,
                    role=role,
                    source=self.source or "the data",
                    columns=present,
                    hint=_AGE_FROM_EXPERIENCE if role == "age" and "experience" in self else "",
                )
            )

    def evaluate(self, expression: str) -> np.ndarray:
        """Work out an expression on the columns, such as `"income / size"` or `"age >= 25"`.

        Returns:
            A read-only array with a value for each row. A condition is 1, 0, or NaN where an empty cell
            leaves it unknown.
        """
        values = evaluate(expression, self.__getitem__, single=self.single)
        if np.shape(values) not in ((), (len(self),)):
            raise InputError(f"{expression!r} does not give one value for each row.")
        return np.broadcast_to(values, len(self))

    def provenance(self) -> dict[str, Any]:
        """Say where the rows came from and what was done to them, for a result's record.

        Returns:
            The file's name as `source`, a `hash` of the original rows, the numbers of `rows` and `households`
            that remain, the `steps` written as calls, and the rows of the `selection` table.
        """
        return {
            "source": self.source,
            "hash": self._origin.hash,
            "rows": len(self),
            "households": self.households,
            "steps": [recorded.as_text() for recorded in self._steps],
            "selection": self.selection.to_dict("records"),
        }

    def resample(self, seed: int, strata: str | None = None) -> Self:
        """Draw one bootstrap sample of households, and repeat every step on it.

        Whole households are drawn with replacement from the original rows, which keeps the dependence between
        a household's years. Since the steps are repeated, statistics of the resamples also reflect the
        sampling error of first-stage regressions and of imputation, whose survey is resampled too.

        Households that the selection kept and those that it dropped are drawn separately, so the sample
        keeps its number of households.

        Args:
            seed: a whole number from zero up. The same seed gives the same resample.
            strata: a column of the original rows, within whose values households are drawn separately. A
                household's first row decides. For a cross-section it defaults to the year.

        Returns:
            A new panel, whose ids are numbered from zero so that two copies of a household count as two.

        Example:
            The bootstrap's standard error of a mean:

            >>> panel = hetinc.bpp.simulate_panel(households=200)
            >>> means = [np.nanmean(panel.resample(seed)["log_income"]) for seed in range(50)]
            >>> std_error = np.std(means)
            >>> panel.resample(0).households
            200
        """
        draws = BootstrapDraws.of(self._origin.frame, self._frame.index, strata)
        frame = _rows_of_drawn_households(self._origin.frame, draws, seed)
        resample = self.evolve(
            _frame=frame,
            _origin=Origin(frame),
            _steps=(),
            _dropped=(),
            _undivided={},
            residual=frozenset(),
            notes=(),
            warnings=(),
        )

        def redrawn(argument: Any) -> Any:
            return argument.resample(seed) if isinstance(argument, PanelStorage) else argument

        for recorded in self._steps:
            args = [redrawn(argument) for argument in recorded.args]
            kwargs = {name: redrawn(argument) for name, argument in recorded.kwargs.items()}
            resample = recorded.function(resample, *args, **kwargs)
        return resample

    def thinned(self, blocks: int = 100, rows: int = 3_000) -> Self:
        """Give a part of a very large panel, on which checks take no time. A smaller panel is given whole.

        Args:
            blocks: how many evenly spaced runs of successive rows to take. Runs keep most households whole.
            rows: the length of each run.
        """
        if len(self) <= blocks * rows:
            return self
        starts = np.linspace(0, len(self) - rows, blocks).astype(int)
        positions = (starts[:, None] + np.arange(rows)).ravel()
        return self.evolve(_frame=self._frame.take(positions))

    def evolve(self, **attributes: Any) -> Self:
        """For writers of steps: give a shallow copy with these attributes replaced. Nothing is checked."""
        panel = copy.copy(self)
        vars(panel).update(attributes)
        if not panel._frame.index.is_(self._frame.index):
            panel._row_cache = {}
        return panel

    def changed(
        self,
        columns: Mapping[str, Any] | None = None,
        *,
        notes: Sequence[str] = (),
        warnings: Sequence[str] = (),
    ) -> Self:
        """For writers of steps: give a copy with some columns set, and with more notes and warnings.

        This is not itself a step, so the bootstrap repeats it only as part of one. Users want `assign`.

        Args:
            columns: by name, a value for each row or one for all. They are not checked.
            notes: added after those that the panel has.
            warnings: likewise, except for any that the panel already has.
        """
        frame = self._frame.copy(deep=False)
        for name, values in (columns or {}).items():
            frame[name] = values
        return self.evolve(
            _frame=frame,
            notes=(*self.notes, *as_messages(notes)),
            warnings=tuple(dict.fromkeys([*self.warnings, *as_messages(warnings)])),
        )

    def _keep_rows(self, holds: np.ndarray, name: str) -> Self:
        """Keep the rows where `holds` is 1 and not 0 or NaN, and count the rest under the rule's `name`."""
        is_number_for_each_row = holds.shape == (len(self),) and holds.dtype != object
        if not (is_number_for_each_row and np.isin(np.nan_to_num(holds), (0, 1)).all()):
            raise InputError(f"The rule {name!r} must be true or false for each row.")
        kept = holds == 1
        if not kept.any():
            raise InputError(f"The rule {name!r} drops all {len(self):,} rows that were left.")
        dropped = int((~kept).sum())
        return self.evolve(_frame=self._frame[kept], _dropped=(*self._dropped, (name, dropped)))


def _dropped_row_warnings(rows_with_empty: Mapping[str, int], rows_kept: int) -> list[Message]:
    """Warn of the rows that were dropped for an empty id, year or weight, given their number by column."""
    warnings = [
        Message(
            "rows-with-empty-key", "Rows dropped (empty {column}): {rows:,}.", column=name, rows=Count(rows)
        )
        for name, rows in rows_with_empty.items()
    ]
    if rows_with_empty.get("id", 0) > rows_kept / 2:
        advice = Message(
            "many-empty-ids", "If an id is written only in its household's first row, fill it down."
        )
        warnings.append(advice)
    return warnings


def _rows_of_drawn_households(origin: pd.DataFrame, draws: BootstrapDraws, seed: int) -> pd.DataFrame:
    """Copy the rows of each household that is drawn, in the order of the draws, and give each a new id."""
    drawn = draws.drawn(seed)
    original_start = first_rows(draws.household)
    lengths = np.diff(np.r_[original_start, len(origin)])[drawn]
    new_start = np.cumsum(lengths) - lengths
    new_household = np.repeat(np.arange(len(drawn)), lengths)
    original_rows = np.arange(lengths.sum()) + (original_start[drawn] - new_start)[new_household]
    frame = origin.take(original_rows).reset_index(drop=True)
    return frame.assign(id=new_household) if "id" in frame else frame
