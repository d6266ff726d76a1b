"""`MomentTable`: data moments with all that a model needs to fit them, so that no panel need be at hand.

`models.exchange` makes such tables, `files` stores them, and `problems.external_moments` adapts a fit to one.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NoReturn

import numpy as np

from hetinc.errors import InputError
from hetinc.estimation.disclosure.samples import releasable_summary
from hetinc.estimation.moments import files
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.problems.settings import Sample
from hetinc.messages import with_code
from hetinc.runtime.files import user_path
from hetinc.runtime.plain import plain

# What a table knows of its moments' sampling error.
KnownErrors = Literal["covariance", "rounded covariance", "standard errors", "none"]
# The end of an error's message, after the name of whatever was asked for.
NO_HOUSEHOLDS = "needs households, and a table of moments has none. Run it where the panel is."


@dataclass(eq=False)
class SampleSummary:
    """What stands in for a panel once its rows are gone, so that a result can still describe its sample.

    Attributes:
        record: the panel's provenance: its source, hash, size and the steps that selected it.
        notes, warnings: those of the panel.
    """

    record: dict[str, Any]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def provenance(self) -> dict[str, Any]:
        """Return the record of the panel that the moments were measured from."""
        return self.record

    def resample(self, seed: int, strata: str | None = None) -> NoReturn:
        """Raise an `InputError`, since there are no households to draw."""
        raise InputError(f"The bootstrap {NO_HOUSEHOLDS}")


@dataclass(frozen=True, eq=False, repr=False)
class MomentTable:
    """Data moments that a model's `fit` takes in the place of a panel.

    `measure_moments` makes one from a panel. `read_moments` reads one that was saved, or a table that another
    program made, which is called a table from elsewhere.

    Attributes:
        moments: the values, with their labels and sampling covariance.
        model: the model that they were measured for, or None for a table from elsewhere.
        design: the years, ages and cells behind the moments, in the form in which that model needs them.
        options: the options that shaped the moments, such as the first stage, and `min_cell`.
        samples: by name, the provenance, notes and warnings of each sample that they were measured from.
        errors: what is known of their sampling error: the `"covariance"`, a `"rounded covariance"` that
            cannot be inverted, the `"standard errors"` alone, or `"none"`.
        notes, warnings: what was done in measuring or reading them, and what may be wrong with them.
    """

    moments: Moments
    model: str | None = None
    design: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    samples: Mapping[str, Sample] = field(default_factory=dict)
    errors: KnownErrors = "covariance"
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def load(cls, path: Path) -> "MomentTable":
        """Read the JSON that `save` wrote at `path`. `hetinc.read_moments` calls this for a `.json` file.

        Raises:
            InputError: if the file is damaged, or its labels, options or design were edited.
        """
        fields = files.read(path)
        fields["samples"] = {name: SampleSummary(**sample) for name, sample in fields["samples"].items()}
        return cls(**fields)

    def save(self, path: str | Path) -> Path:
        """Write the table as JSON, which `hetinc.read_moments` and `hetinc fit` read.

        The file holds no id and no row. If the moments were measured with `min_cell`, small counts in the
        samples' notes and warnings are hidden too.

        Args:
            path: the file's name, which must end in `.json` for `read_moments` to recognise it.

        Returns:
            The path of the file.
        """
        min_cell = self.options.get("min_cell")
        samples = {name: releasable_summary(sample, min_cell) for name, sample in self.samples.items()}
        return files.write(vars(self) | {"samples": samples}, user_path(path))

    def require(self, model: str, *, likelihood: bool, **asked: Any) -> None:
        """Check that a fit can use these moments. A model calls this before it builds its problem.

        Args:
            model: the name of the model that is to be fitted.
            likelihood: whether the fit is by likelihood, which needs the households' own histories.
            **asked: the fit's options that shape the moments. One that is None was not asked for.

        Raises:
            InputError: if the moments were measured for another model or with other options, or the fit is by
                likelihood. A table from elsewhere records no options, so it refuses any that is asked for.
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
        """Return the record by which a result or a checkpoint identifies these data.

        It has the keys of a panel's. The `hash` is that of the values and their covariance, and `rows` is the
        number of moments.
        """
        numbers = np.r_[self.moments.values, self.moments.covariance.ravel()]
        return {
            "source": None,
            "hash": hashlib.sha256(numbers.tobytes()).hexdigest(),
            "rows": len(self.moments.values),
            "households": self.moments.households or 0,
            "steps": [],
            "selection": [],
        }

    def resample(self, seed: int, strata: str | None = None) -> NoReturn:
        """Raise an `InputError`: unlike a panel, a table has no households for the bootstrap to draw."""
        raise InputError(f"The bootstrap {NO_HOUSEHOLDS}")

    def __repr__(self) -> str:
        origin = f"for {self.model}" if self.model else "from elsewhere"
        lines = [f"{self.moments.used.sum():,} moments {origin}; known of their errors: {self.errors}"]
        sources: list[Sample] = [*self.samples.values(), self]
        for source in sources:
            lines += source.notes
            lines += [f"Warning: {with_code(warning, example=True)}" for warning in source.warnings]
        return "\n".join(lines)
