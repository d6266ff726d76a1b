"""`hetinc compare`."""

import sys
from pathlib import Path
from typing import Any

import click

import hetinc
from hetinc.cli.fit import NOT_CONVERGED
from hetinc.cli.inputs import sample_flags, samples_in
from hetinc.cli.output import holding_out
from hetinc.errors import InputError


@click.command()
@click.argument("file")
@sample_flags
@click.option("--model", "models", multiple=True, metavar="NAME", help="Only bpp, hsv or income-process.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="A folder for the results.")
@holding_out
def compare(
    file: str,
    survey: str | None,
    reading: dict[str, Any],
    spec: str | None,
    models: tuple[str, ...],
    out: Path | None,
) -> None:
    """Fit every method that suits the panel in FILE, and set them side by side."""
    from hetinc.io.specification import Specification
    from hetinc.runtime.files import write_text

    hetinc.enable_cache()
    specification = Specification.read(spec)
    if others := sorted(specification.model.keys() - {"first_stage"}):
        raise InputError(
            f"Each method has its own options, so [model] may hold only first_stage, not {others[0]}."
        )
    panel, more = samples_in(file, survey, reading, specification)
    comparison = hetinc.compare(panel, models=models, **more, **specification.model)
    click.echo(comparison)
    results = {
        f"{model} {method}": fit for model, fits in comparison.results.items() for method, fit in fits.items()
    }
    if out is not None:
        for name, result in results.items():
            result.save(out / name.lower().replace(" ", "-"))
        written = write_text(out / "comparison.txt", f"{comparison._summary()}\n")
        click.echo(f"\nWrote {written}, with each result beside it")
    if not all(result.converged for result in results.values()):
        sys.exit(NOT_CONVERGED)
