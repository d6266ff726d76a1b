"""`hetinc compare`: fit several models and estimators to one panel."""

import sys
from pathlib import Path
from typing import Any

import click

import hetinc
from hetinc.cli.fit import NOT_CONVERGED
from hetinc.cli.inputs import read_samples, sample_flags
from hetinc.cli.output import locks_out_folder
from hetinc.errors import InputError


@click.command()
@click.argument("file")
@sample_flags
@click.option(
    "--model",
    "models",
    multiple=True,
    metavar="NAME",
    help="Fit only this model: bpp, hsv or income-process. It may be repeated.",
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="A folder for comparison.txt and each method's result.",
)
@locks_out_folder
def compare(
    file: str,
    survey: str | None,
    reading: dict[str, Any],
    spec: str | None,
    models: tuple[str, ...],
    out: Path | None,
) -> None:
    """Fit every method that suits FILE, and compare the estimates.

    The methods are those of the models bpp, hsv and income-process, each with its default options. Any that
    the panel cannot support is listed with the reason. In a specification, the table [model] may hold only
    first_stage.
    """
    from hetinc.io.specification import Specification
    from hetinc.runtime.files import write_text

    hetinc.enable_cache()
    specification = Specification.read(spec)
    refused = sorted(specification.model.keys() - {"first_stage"})
    if refused:
        raise InputError(
            f"Each method has its own options, so [model] may hold only first_stage, not {refused[0]}."
        )
    panel, survey_option = read_samples(file, survey, reading, specification)
    comparison = hetinc.compare(panel, models=models, **survey_option, **specification.model)
    click.echo(comparison)

    results = {}
    for model, result_of_method in comparison.results.items():
        for method, result in result_of_method.items():
            results[f"{model} {method}"] = result
    if out is not None:
        for name, result in results.items():
            result.save(out / name.lower().replace(" ", "-"))
        # Unlike the printed comparison, `_summary()` leaves out examples from the data, such as ids.
        written = write_text(out / "comparison.txt", f"{comparison._summary()}\n")
        click.echo(f"\nWrote {written}, with each result beside it")
    if not all(result.converged for result in results.values()):
        sys.exit(NOT_CONVERGED)
