"""`hetinc fit`."""

import inspect
import shlex
import shutil
import sys
from pathlib import Path
from typing import Any

import click

import hetinc
from hetinc.cli.arguments import pairs
from hetinc.cli.inputs import option_flags, options_for, sample_flags, samples_in
from hetinc.cli.output import deliver, holding_out
from hetinc.cli.studies import Studies, study_flags
from hetinc.errors import InputError
from hetinc.messages import without_ids
from hetinc.models import MODELS, model_named
from hetinc.report.drawing import assisted
from hetinc.runtime.files import user_path

NOT_CONVERGED = 3


@click.command(help=f"Fit MODEL ({', '.join(MODELS)}) to the household panel, or the moments, in FILE.")
@click.argument("model")
@click.argument("file")
@sample_flags
@click.option("--moments", is_flag=True, help="FILE is a table of moments. A .json file needs no flag.")
@click.option(
    "--covariance", metavar="FILE", help="Of the moments in such a table, in the order of its rows."
)
@option_flags
@pairs("--fix", "fix", "NAME=VALUE", float, "Hold a parameter at a value.")
@study_flags
@click.option("--seed", type=click.IntRange(0, 2**62), help="For simulation and the bootstrap.")
@click.option("--min-cell", type=click.IntRange(1), metavar="N", help="Show no cell of under N households.")
@click.option("--smoothed", metavar="FILE", help="Write each household's permanent and transitory parts.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="A folder for the results.")
@holding_out
def fit(
    model: str,
    file: str,
    survey: str | None,
    reading: dict[str, Any],
    spec: str | None,
    moments: bool,
    covariance: str | None,
    option: dict[str, str],
    studies: Studies,
    smoothed: str | None,
    out: Path | None,
    **flags: Any,
) -> None:
    context = click.get_current_context()
    if out is not None:
        context.with_resource(assisted())  # first, since imports leave a core idle
    from hetinc.io.specification import Specification
    from hetinc.io.writing import write_panel
    from hetinc.runtime.checkpoints import ForeignCheckpoint
    from hetinc.runtime.prefetch import loading_ahead

    hetinc.enable_cache()
    module, specification = model_named(model), Specification.read(spec)
    context.with_resource(loading_ahead(model))
    options = options_for(module.fit, specification, option, **flags)
    if studies.diagnose and options.get("method") == "likelihood":
        raise InputError("--diagnose is about the moments that a fit matches, and a likelihood matches none.")
    if smoothed is not None and options.get("method") != "likelihood":
        raise InputError("--smoothed needs --method likelihood.")
    if smoothed is not None and user_path(smoothed).resolve() in {
        user_path(name).resolve() for name in (file, survey or file)
    }:
        raise InputError(f"--smoothed would overwrite the data in {smoothed}.")
    data: Any
    if moments or covariance or Path(file).suffix.lower() == ".json":
        data = hetinc.read_moments(file, covariance, **_flags_for_moments({"survey": survey, **reading}))
        _require_no_panel(data.options.get("toml"), specification, studies)
    else:
        data, more = samples_in(file, survey, reading, specification)
        options |= more

    id_names = getattr(data, "id_names", ["id"])
    # Kept until the command ends, so that a bootstrap that resumes need not repeat a long fit.
    progress = out and out / "checkpoint-fit"
    with studies.workers() as workers:
        result = module.fit(data, **{"checkpoint": progress, **options})
        result.run["command"] = shlex.join(
            ["hetinc", *(without_ids(word, id_names) for word in sys.argv[1:])]
        )
        if specification.text is not None:
            result.run["specification"]["toml"] = without_ids(specification.text, id_names)
        try:
            result = studies.of(result, workers, out)
        except ForeignCheckpoint:
            _discard(progress)  # or it would shut out the run that the folder belongs to
            raise
    deliver(result, out)
    _discard(progress)
    if not result.converged:
        sys.exit(NOT_CONVERGED)
    if smoothed is not None:
        write_panel(hetinc.Panel(hetinc.smooth(result)), smoothed)
        click.echo(f"Wrote {smoothed}, which holds households' records")


def _flags_for_moments(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that were given, all of which must be among those that a table of moments takes."""
    given = {name: value for name, value in flags.items() if value}
    accepted = inspect.signature(hetinc.read_moments).parameters
    if others := [f"--{name.replace('_', '-')}" for name in given if name not in accepted]:
        raise InputError(f"These flags are for a panel, and FILE holds moments: {', '.join(others)}.")
    return given


def _require_no_panel(measured_with: str | None, specification: Any, studies: Studies) -> None:
    """Moments are final, so refuse whatever would have changed the sample behind them."""
    if studies.bootstrap:
        raise InputError("The bootstrap needs households, and FILE holds only moments.")
    steps = specification.panel or specification.survey or specification.imputation
    id_names = ["id", specification.panel.get("columns", {}).get("id") or "id"]
    if steps and measured_with not in (specification.text, without_ids(specification.text, id_names)):
        raise InputError(
            "The moments were not measured with this specification's steps. Keep only its [model]."
        )


def _discard(progress: Path | None) -> None:
    if progress is not None:
        shutil.rmtree(progress, ignore_errors=True)
