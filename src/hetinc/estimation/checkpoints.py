"""Finished work on disk, so that a job that is killed can resume.

A checkpoint is a folder of JSON records, each written atomically. Each names the computation that it
belongs to, so a damaged file costs only its own work.
"""

import hashlib
import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hetinc.errors import InputError
from hetinc.estimation.problem import Problem
from hetinc.estimation.storage import plain
from hetinc.files import write_text

FORMAT = 1
logger = logging.getLogger("hetinc")


def identity_of(problem: Problem) -> dict[str, Any]:
    """What must be the same for saved work to count. It does not depend on the machine's rounding."""
    recipe = problem.recipe
    if recipe is None:
        leaves = jax.tree.leaves((problem.moments.values, problem.inputs))
        data = hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in leaves)).hexdigest()
        parameters = [(p.name, p.start, p.lower, p.upper, p.fixed, p.tied) for p in problem.space.parameters]
        return {"model": problem.model, "data": data, "specification": [parameters, problem.weights]}
    samples = [sample.provenance() for sample in (recipe.panel, recipe.survey) if sample is not None]
    return {
        "model": problem.model,
        "data": [sample["hash"] for sample in samples],
        "sample selection": [sample["steps"] for sample in samples],
        "specification": dict(recipe.options),
    }


class Checkpoint:
    """Records by name, in a folder that belongs to the computation that `identity` describes."""

    def __init__(self, folder: str | Path, identity: Mapping[str, Any]) -> None:
        self.folder = Path(folder)
        self.damaged: list[str] = []
        self._identity = {key: _digest(value) for key, value in identity.items()}
        self.records: dict[str, Any] = {}
        for path in sorted(self.folder.glob("[!.]*.json")):
            self._read(path)

    def write(self, name: str, record: Any) -> None:
        document = {"format": FORMAT, "identity": self._identity, "record": plain(record)}
        write_text(self.folder / f"{name}.json", json.dumps(document))

    def _read(self, path: Path) -> None:
        try:
            document = json.loads(path.read_text(encoding="utf-8"))
            stored = {"format": document["format"], **document["identity"]}
            record = document["record"]
        except (OSError, ValueError, KeyError, TypeError):
            self.damaged.append(
                f"The checkpoint file {path.name} was cut short or damaged, so its work was redone."
            )
            logger.warning("%s is damaged: its work will be redone, and the rest is kept.", path)
            return
        different = [
            key for key, value in {"format": FORMAT, **self._identity}.items() if stored.get(key) != value
        ]
        if different:
            raise InputError(
                f"The checkpoint in {self.folder} comes from another run (it differs in: "
                f"{', '.join(different)}). It is left as it was. Choose another folder, or "
                "delete that one to start again."
            )
        self.records[path.stem] = record


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(plain(value), sort_keys=True).encode()).hexdigest()[:16]
