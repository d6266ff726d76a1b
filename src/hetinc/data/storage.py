"""The storage under a `Panel`: its rows, its history, and its columns as arrays."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import numpy as np
import pandas as pd

from hetinc.data import roles
from hetinc.data.draws import BootstrapDraws, households_of
from hetinc.data.expressions import evaluate
from hetinc.data.faults import shown
from hetinc.data.identifiers import doubtful_id
from hetinc.data.names import folded, matching
from hetinc.data.provenance import Origin, described
from hetinc.data.timing import odd_timing
from hetinc.data.validation import typed, validated, with_roles
from hetinc.errors import InputError, require_known
from hetinc.messages import as_messages, with_example
from hetinc.options import check_options

Arguments = ParamSpec("Arguments")
T = TypeVar("T", bound="PanelStorage")

_AGE_FROM_EXPERIENCE = ' The step { assign = { age = "experience + 22" } } of a specification makes one.'


def step(function: Callable[Concatenate[T, Arguments], T]) -> Callable[Concatenate[T, Arguments], T]:
    """Mark a function from a panel to a panel as a step: the bootstrap repeats it on every resample."""

    @functools.wraps(function)
    def recorded(table: T, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        done = function(table, *args, **kwargs)
        return done.evolve(_origin=table._origin, _steps=(*table._steps, (recorded, args, kwargs)))

    return recorded


class PanelStorage:
    """Rows sorted by household and year, which never change, and an account of how they came about.

    Attributes:
        notes: what was done to the data. warnings: reasons to doubt them.
        residual: the columns that hold first-stage residuals. named: the roles that the user gave.
        id_names: what a condition may call the column of ids.
        single: the folded names of columns that were stored in single precision.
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
        columns, self.source = columns or {}, source
        self._dropped: tuple[tuple[str, int], ...] = ()
        self._of_rows: dict[str, np.ndarray] = {}  # shared by the panels that have the same rows
        try:
            self._frame, dates, self.single, notes, warnings = typed(with_roles(frame, columns), years)
            for name, condition in [(select, select)] if isinstance(select, str) else select or ():
                vars(self).update(vars(self._where(self.evaluate(condition), name)))
            self._frame, dropped = validated(self._frame, dates)
        except InputError as error:
            raise type(error)(f"{source}: {error}" if source else str(error)) from None
        self._dropped += tuple(dropped.items())
        warnings += [f"Rows dropped ({reason.lower()}): {count:,}." for reason, count in dropped.items()]
        if dropped.get("Empty id", 0) > len(self) / 2:
            warnings.append("If an id is written only in its household's first row, fill it down.")
        sample = self.thinned()._frame
        strangers = doubtful_id(self._frame, sample)
        warnings += strangers
        called_year = "year" in folded(columns.get("year") or "year")
        timing = odd_timing(self._frame, sample, called_year, id_follows=not strangers)
        notes += ["Observations are weighted by 'weight'."] * ("weight" in self._frame)
        self.notes = as_messages([*notes, *timing[0]])
        self.warnings = as_messages([*warnings, *timing[1]])
        self.residual: frozenset[str] = frozenset()
        self._checked: frozenset[str] = frozenset()  # logs whose sources have been looked at for mistakes
        # Amounts as they were before a step divided them, by original row. Dividing hides bands and caps.
        self._undivided: Mapping[str, np.ndarray] = {}
        self.named = frozenset(role for role, name in columns.items() if name)
        self.id_names = tuple({"id", columns.get("id") or "id"})
        self._origin = Origin(self._frame)
        self._steps: tuple[tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]], ...] = ()

    def __len__(self) -> int:
        return len(self._frame)

    def __contains__(self, name: str) -> bool:
        """Whether the column is present, or follows from those that are."""
        return name in self._frame or bool(roles.sources(name, self._frame.columns))

    def __getitem__(self, name: str) -> np.ndarray:
        """A column. Logs and levels give each other, and any two of wage, hours and earnings the third."""
        if found := matching(name, self._frame.columns):
            column = self._frame[found]
            return column.to_numpy() if pd.api.types.is_numeric_dtype(column) else column.to_numpy(object)
        if name not in self:
            require_known("column", name, self._frame.columns)
        for source in roles.sources(name, self._frame.columns):
            self.numbers(source)
        return roles.derive(name, self._frame)

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the rows."""
        return self._frame.reset_index(drop=True)

    @property
    def columns(self) -> list[str]:
        return list(self._frame.columns)

    @property
    def years(self) -> np.ndarray:
        """The years that have any row."""
        if "years" not in self._of_rows:
            self._of_rows["years"] = np.sort(pd.unique(self["year"]))
        return self._of_rows["years"].copy()

    @property
    def waves(self) -> np.ndarray:
        """The years that had any row before the steps."""
        return np.sort(pd.unique(self._origin.frame["year"]))

    @property
    def household(self) -> np.ndarray:
        """Each row's household, numbered from zero. With no `id`, each row is a household of its own."""
        if "household" not in self._of_rows:
            self._of_rows["household"] = households_of(self._frame)
            self._of_rows["household"].flags.writeable = False
        return self._of_rows["household"]

    @property
    def households(self) -> int:
        return int(self.household[-1]) + 1

    @property
    def weight(self) -> np.ndarray:
        return self["weight"] if "weight" in self else np.ones(len(self))

    @property
    def selection(self) -> pd.DataFrame:
        """The rows that each step of the sample selection dropped, and those that remained."""
        names, dropped = zip(("Initial sample", 0), *self._dropped, strict=True)
        remaining = len(self) + sum(dropped) - np.cumsum(dropped)
        return pd.DataFrame({"step": names, "dropped": dropped, "remaining": remaining})

    @property
    def surveys(self) -> list[Self]:
        """The other samples that its steps drew on, as imputation does."""
        arguments = (a for _, args, kwargs in self._steps for a in (*args, *kwargs.values()))
        return [a for a in arguments if isinstance(a, type(self))]

    def require(self, names: Sequence[str], purpose: str) -> None:
        """Refuse data that lack a role which `purpose` needs."""
        for name in names:
            if name not in self:
                role, columns = roles.split(name)[1], self._frame.columns
                found = ", ".join(columns[:30])
                more = f" and {len(columns) - 30:,} more" if len(columns) > 30 else ""
                message = (
                    f"{purpose} needs {role!r}, which {self.source or 'the data'} lacks. Name its column, "
                    f"as in --column {role}=NAME or columns={{{role!r}: NAME}}. It has: {found}{more}."
                )
                if role == "age" and "experience" in self:
                    message += _AGE_FROM_EXPERIENCE
                raise InputError(message)

    def evaluate(self, expression: str) -> np.ndarray:
        """An expression on the columns, with a value for each row."""
        values = evaluate(expression, self.__getitem__, single=self.single)
        if np.shape(values) not in ((), (len(self),)):
            raise InputError(f"{expression!r} does not give one value for each row.")
        return np.broadcast_to(values, len(self))

    def provenance(self) -> dict[str, Any]:
        """Where the rows came from and what was done to them, for a result's record."""
        return {
            "source": self.source,
            "hash": self._origin.hash,
            "rows": len(self),
            "households": self.households,
            "steps": [described(*recorded) for recorded in self._steps],
            "selection": self.selection.to_dict("records"),
        }

    def resample(self, seed: int, strata: str | None = None) -> Self:
        """Draw households with replacement from the original rows, and repeat every step on them.

        Households that the selection kept and those it dropped are drawn apart, so the sample keeps its
        size. So are the values of the column `strata`, which defaults to the year for a cross-section.
        """
        origin = self._origin.frame
        draws = BootstrapDraws.of(origin, self._frame.index, strata)
        starts, drawn = np.flatnonzero(np.r_[True, np.diff(draws.household) != 0]), draws.drawn(seed)
        lengths = np.diff(np.r_[starts, len(origin)])[drawn]
        copy_number = np.repeat(np.arange(len(drawn)), lengths)
        rows = np.arange(lengths.sum()) + (starts[drawn] - np.cumsum(lengths) + lengths)[copy_number]
        frame = origin.take(rows).reset_index(drop=True)
        frame = frame.assign(id=copy_number) if "id" in frame else frame
        table = self.evolve(_frame=frame, _origin=Origin(frame), _steps=(), _dropped=(), residual=frozenset())
        table = table.evolve(notes=(), warnings=(), _undivided={})
        for function, args, kwargs in self._steps:
            again = [
                a.resample(seed) if isinstance(a, PanelStorage) else a for a in (*args, *kwargs.values())
            ]
            table = function(table, *again[: len(args)], **dict(zip(kwargs, again[len(args) :], strict=True)))
        return table

    def thinned(self, blocks: int = 100, rows: int = 3_000) -> Self:
        """Evenly spaced `blocks` of so many `rows` each, for a look at a register that takes no time."""
        if len(self) <= blocks * rows:
            return self
        starts = np.linspace(0, len(self) - rows, blocks).astype(int)
        return self.evolve(_frame=self._frame.take((starts[:, None] + np.arange(rows)).ravel()))

    def evolve(self, **attributes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        if not changed._frame.index.is_(self._frame.index):
            changed._of_rows = {}
        return changed

    def changed(
        self,
        columns: Mapping[str, Any] | None = None,
        *,
        notes: Sequence[str] = (),
        warnings: Sequence[str] = (),
    ) -> Self:
        """For writers of steps: a copy with these columns set, and more notes and any new warnings."""
        frame = self._frame.copy(deep=False)
        for name, values in (columns or {}).items():
            frame[name] = values
        return self.evolve(
            _frame=frame,
            notes=(*self.notes, *as_messages(notes)),
            warnings=tuple(dict.fromkeys([*self.warnings, *as_messages(warnings)])),
        )

    def _where(self, holds: np.ndarray, name: str) -> Self:
        if (
            holds.shape != (len(self),)
            or holds.dtype == object
            or not np.isin(np.nan_to_num(holds), (0, 1)).all()
        ):
            raise InputError(f"The rule {name!r} must be true or false for each row.")
        kept = holds == 1
        if not kept.any():
            raise InputError(f"The rule {name!r} drops all {len(self):,} rows that were left.")
        return self.evolve(_frame=self._frame[kept], _dropped=(*self._dropped, (name, int((~kept).sum()))))

    def numbers(self, name: str) -> np.ndarray:
        """A column that must not be text."""
        if (values := self[name]).dtype == object:
            words = pd.Series(values).dropna().astype(str)
            words = pd.concat([words[pd.to_numeric(words, errors="coerce").isna()], words])
            raise InputError(
                with_example(
                    f"The column {name!r} of {self.source or 'the data'} holds text, where numbers are "
                    "needed. Correct it, or see --missing.",
                    f"one cell is {shown(next(iter(words), ''))}.",
                )
            )
        return values
