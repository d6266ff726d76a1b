"""`hetinc fit`."""

import shlex
import shutil
import sys
from pathlib import Path
from typing import Any

import click

import hetinc
from hetinc.cli.arguments import pairs, reading_flags
from hetinc.cli.output import deliver
from hetinc.cli.studies import Studies, study_flags
from hetinc.errors import InputError
from hetinc.models import MODELS, model_named

NOT_CONVERGED = 3


@click.command(help=f"Fit MODEL ({', '.join(MODELS)}) to the household panel in FILE.")
@click.argument("model")
@click.argument("file")
@click.option("--survey", metavar="FILE", help="A repeated cross-section with consumption, such as the CEX.")
@reading_flags
@click.option("--preset", metavar="NAME", help="A published specification.")
@click.option("--spec", metavar="FILE.toml", help="Sample selection, first stage and model options.")
@pairs("--fix", "fix", "NAME=VALUE", float, "Hold a parameter at a value.")
@study_flags
@click.option("--seed", type=click.IntRange(0, 2**62), help="For simulation and the bootstrap.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="A folder for the results.")
def fit(
    model: str,
    file: str,
    survey: str | None,
    reading: dict[str, Any],
    preset: str | None,
    spec: str | None,
    fix: dict[str, float],
    studies: Studies,
    seed: int | None,
    out: Path | None,
) -> None:
    from hetinc.io.specification import Specification
    from hetinc.options import call
    from hetinc.runtime.checkpoints import ForeignCheckpoint

    hetinc.enable_cache()
    module, specification = model_named(model), Specification.read(spec)
    options = dict(specification.model)
    if options.keys() & {"panel", "survey"}:
        raise InputError("Files are named on the command line, not in the table [model].")
    options |= {name: value for name, value in {"preset": preset, "seed": seed}.items() if value is not None}
    if fix and isinstance(options.get("fix", {}), dict):
        options["fix"] = options.get("fix", {}) | fix
    panel, cross_section = specification.samples(file, survey, reading)
    options |= {} if cross_section is None else {"survey": cross_section}
    if specification.imputation:
        if survey is None:
            raise InputError("The specification imputes consumption, which needs --survey.")
        panel = call(hetinc.impute, specification.imputation, panel, options.pop("survey"))

    # Kept until the command ends, so that a bootstrap that resumes need not repeat a long fit.
    progress = out and out / "checkpoint-fit"
    with studies.workers() as workers:
        result = module.fit(panel, **{"checkpoint": progress, **options})
        result.run["command"] = shlex.join(["hetinc", *sys.argv[1:]])
        if specification.text is not None:
            result.run["specification"]["toml"] = specification.text
        try:
            result = studies.of(result, workers, out)
        except ForeignCheckpoint:
            _discard(progress)  # or it would shut out the run that the folder belongs to
            raise
    deliver(result, out)
    _discard(progress)
    if not result.converged:
        sys.exit(NOT_CONVERGED)


def _discard(progress: Path | None) -> None:
    if progress is not None:
        shutil.rmtree(progress, ignore_errors=True)
