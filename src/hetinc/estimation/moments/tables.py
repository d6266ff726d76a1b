"""Moments with all that a model needs to fit them, so that no panel need be at hand."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NoReturn

import numpy as np

from hetinc.errors import InputError
from hetinc.estimation.disclosure.samples import disclosed
from hetinc.estimation.moments import files
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.problems.settings import Sample
from hetinc.messages import on_terminal
from hetinc.runtime.files import user_path
from hetinc.runtime.plain import plain

Known = Literal["covariance", "rounded covariance", "standard errors", "none"]
NO_HOUSEHOLDS = "needs households, and a table of moments has none. Run it where the panel is."


@dataclass(eq=False)
class SampleSummary:
    """What remains of a sample once its rows are gone."""

    record: dict[str, Any]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def provenance(self) -> dict[str, Any]:
        return self.record

    def resample(self, seed: int, strata: str | None = None) -> NoReturn:
        raise InputError(f"The bootstrap {NO_HOUSEHOLDS}")


@dataclass(frozen=True, eq=False, repr=False)
class MomentTable:
    """What `measure_moments` and `read_moments` give, and a model's `fit` takes in place of a panel.

    Attributes:
        model: the one that they were measured for, or None for a table from elsewhere.
        design: the years, ages and cells behind them, as that model describes these.
        options: those that shaped them.
        errors: what is known of their sampling error.
    """

    moments: Moments
    model: str | None = None
    design: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    samples: Mapping[str, Sample] = field(default_factory=dict)
    errors: Known = "covariance"
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def load(cls, path: Path) -> "MomentTable":
        fields: Any = files.read(path)
        samples = {name: SampleSummary(**sample) for name, sample in fields["samples"].items()}
        return cls(**fields | {"samples": samples})

    def save(self, path: str | Path) -> Path:
        """Write versioned JSON, atomically. `hetinc.read_moments` and `hetinc fit` read it."""
        samples = {
            name: disclosed(sample, self.options.get("min_cell")) for name, sample in self.samples.items()
        }
        return files.write(vars(self) | {"samples": samples}, user_path(path))

    def require(self, model: str, *, likelihood: bool, **asked: Any) -> None:
        """Refuse another model, the likelihood, and options that would have measured other moments.

        An option that is None is not asked for. A table from elsewhere has no record of any.
        """
        if self.model not in (None, model):
            raise InputError(f"These moments were measured for {self.model}, so {model} cannot fit them.")
        if likelihood:
            raise InputError(f"The likelihood {NO_HOUSEHOLDS}")
        for name, value in asked.items():
            if value is None or plain(value) == plain(self.options.get(name)):
                continue
            if self.model is None:
                raise InputError(f"The option {name} is for a panel, and this is a table of moments.")
            raise InputError(
                f"These moments were measured with {name} = {self.options.get(name)!r}, not {value!r}. "
                "Leave the option out, or measure them again."
            )

    def provenance(self) -> dict[str, Any]:
        digest = hashlib.sha256(np.r_[self.moments.values, self.moments.covariance.ravel()].tobytes())
        size = {"rows": len(self.moments.values), "households": self.moments.households or 0}
        return {"source": None, "hash": digest.hexdigest(), **size, "steps": [], "selection": []}

    def resample(self, seed: int, strata: str | None = None) -> NoReturn:
        raise InputError(f"The bootstrap {NO_HOUSEHOLDS}")

    def __repr__(self) -> str:
        origin = f"for {self.model}" if self.model else "from elsewhere"
        lines = [f"{self.moments.used.sum():,} moments {origin}; known of their errors: {self.errors}"]
        parts: list[Any] = [*self.samples.values(), self]
        for part in parts:
            lines += [*part.notes, *(f"Warning: {on_terminal(warning)}" for warning in part.warnings)]
        return "\n".join(lines)
