"""`hetinc fit`: read the data, estimate a model, run any studies of the fit, and save the result.

A *specification* is the TOML file of `--spec`. Its tables `[panel]` and `[survey]` say how to read and
prepare those samples, `[imputation]` how to impute consumption, and `[model]` holds options of the fit.
"""

import inspect
import shlex
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import click

import hetinc
from hetinc.cli.arguments import MAX_SEED, name_value_flag
from hetinc.cli.inputs import holds_moments, model_options, option_flags, read_samples, sample_flags
from hetinc.cli.output import locks_out_folder, save_and_print
from hetinc.cli.studies import Studies, study_flags
from hetinc.errors import InputError
from hetinc.messages import without_ids
from hetinc.models import MODELS, model_named
from hetinc.runtime.files import user_path

if TYPE_CHECKING:
    from hetinc.estimation.result import Result
    from hetinc.io.specification import Specification

NOT_CONVERGED = 3  # the exit status


@click.command(epilog=f"MODEL is one of: {', '.join(MODELS)}.")
@click.argument("model")
@click.argument("file")
@sample_flags
@click.option(
    "--moments", is_flag=True, help="FILE is a table of moments. A .json file, or kmv, needs no flag."
)
@click.option(
    "--covariance",
    metavar="FILE",
    help="The covariance matrix of the moments in such a table, in the order of its rows.",
)
@option_flags
@name_value_flag("--fix", "fix", "NAME=VALUE", float, "Hold a parameter at a value, and do not estimate it.")
@study_flags
@click.option("--seed", type=click.IntRange(0, MAX_SEED), help="The seed for simulation and the bootstrap.")
@click.option(
    "--min-cell",
    type=click.IntRange(1),
    metavar="N",
    help="Show no cell of the data that rests on fewer than N households. The estimates still use it.",
)
@click.option(
    "--smoothed",
    metavar="FILE",
    help="With --method likelihood, write each household's permanent and transitory components to this file.",
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="A folder for report.html, result.json, the tables and the figures.",
)
@locks_out_folder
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
    """Estimate MODEL from the panel, or the moments, in FILE.

    This prints the estimates with their standard errors, tests of the model, and any warnings. With --out it
    also saves them, and an interrupted bootstrap resumes when you give the same command again.
    'hetinc models' lists the models, and 'hetinc describe FILE' says which of them your panel supports.

    \b
    Example:
      hetinc fit bpp psid.dta --column id=person --out results
    """
    from hetinc.io.specification import Specification
    from hetinc.io.writing import write_panel
    from hetinc.runtime.checkpoints import ForeignCheckpoint

    hetinc.enable_cache()
    module = model_named(model)
    specification = Specification.read(spec)
    options = model_options(module.fit, specification, option, **flags)
    is_likelihood = options.get("method") == "likelihood"
    if studies.diagnose and (is_likelihood or _has_only_a_likelihood(module)):
        raise InputError("--diagnose is about the moments that a fit matches, and a likelihood matches none.")
    if smoothed is not None:
        _check_smoothed_file(smoothed, is_likelihood, data_files=[file, survey or file])

    data: hetinc.Panel | hetinc.MomentTable
    if moments or covariance or holds_moments(model, file, reading):
        data = hetinc.read_moments(file, covariance, **_flags_for_moments({"survey": survey, **reading}))
        _refuse_what_needs_a_panel(data.options.get("toml"), specification, studies)
    else:
        data, survey_option = read_samples(file, survey, reading, specification)
        options |= survey_option

    # The fit's checkpoint is kept until the command ends, so a bootstrap that resumes need not repeat it.
    checkpoint = None if out is None else out / "checkpoint-fit"
    with studies.cluster() as client:
        result = module.fit(data, **{"checkpoint": checkpoint, **options})
        _record_command(result, specification, getattr(data, "id_names", ["id"]))
        try:
            result = studies.run(result, client, out)
        except ForeignCheckpoint:
            _remove_checkpoint(checkpoint)  # or it would shut out the run that the folder belongs to
            raise
    save_and_print(result, out)
    _remove_checkpoint(checkpoint)
    if not result.converged:
        sys.exit(NOT_CONVERGED)
    if smoothed is not None:
        write_panel(hetinc.Panel(hetinc.smooth(result)), smoothed)
        click.echo(f"Wrote {smoothed}, which holds households' records")


def _has_only_a_likelihood(model: ModuleType) -> bool:
    """Whether the model's `problem` always returns a likelihood, as ABB's does, whatever its options."""
    from hetinc.estimation.inference.likelihood import BaseLikelihood

    returned = inspect.signature(model.problem).return_annotation
    return isinstance(returned, type) and issubclass(returned, BaseLikelihood)


def _check_smoothed_file(smoothed: str, is_likelihood: bool, data_files: Sequence[str]) -> None:
    """Refuse `--smoothed` before the fit starts, if the method cannot give it or it names an input file."""
    if not is_likelihood:
        raise InputError("--smoothed needs --method likelihood.")
    if user_path(smoothed).resolve() in {user_path(name).resolve() for name in data_files}:
        raise InputError(f"--smoothed would overwrite the data in {smoothed}.")


def _flags_for_moments(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that were given, as arguments of `read_moments`. Any that it does not take is an error."""
    given = {name: value for name, value in flags.items() if value}
    accepted = inspect.signature(hetinc.read_moments).parameters
    refused = [f"--{name.replace('_', '-')}" for name in given if name not in accepted]
    if refused:
        raise InputError(f"These flags are for a panel, and FILE holds moments: {', '.join(refused)}.")
    return given


def _refuse_what_needs_a_panel(
    measured_with: str | None, specification: "Specification", studies: Studies
) -> None:
    """When the data are moments alone, refuse the bootstrap and any change to the sample behind them.

    A specification that prepares a sample is allowed only if it is the one that the moments were measured
    with. `measured_with` is that one's text, as `hetinc moments` stored it.
    """
    if studies.bootstrap:
        raise InputError("The bootstrap needs households, and FILE holds only moments.")
    prepares_a_sample = specification.panel or specification.survey or specification.imputation
    if not prepares_a_sample:
        return
    text = specification.text or ""
    id_names = ["id", specification.panel.get("columns", {}).get("id") or "id"]
    if measured_with not in (text, without_ids(text, id_names)):
        raise InputError(
            "The moments were not measured with this specification's steps. Keep only its [model]."
        )


def _record_command(result: "Result", specification: "Specification", id_names: Sequence[str]) -> None:
    """Store the command and the specification in `result.run`, without any household ids that they name."""
    arguments = [without_ids(argument, id_names) for argument in sys.argv[1:]]
    result.run["command"] = shlex.join(["hetinc", *arguments])
    if specification.text is not None:
        result.run["specification"]["toml"] = without_ids(specification.text, id_names)


def _remove_checkpoint(folder: Path | None) -> None:
    if folder is not None:
        shutil.rmtree(folder, ignore_errors=True)
