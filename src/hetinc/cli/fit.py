"""`hetinc fit`."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

import hetinc
from hetinc.cli.arguments import pairs
from hetinc.errors import InputError
from hetinc.models import MODELS, model_named

if TYPE_CHECKING:
    from hetinc.estimation.result import Result

NOT_CONVERGED = 3


@click.command(help=f"Fit MODEL ({', '.join(MODELS)}) to the household panel in FILE.")
@click.argument("model")
@click.argument("file")
@click.option("--survey", metavar="FILE", help="A repeated cross-section with consumption, such as the CEX.")
@pairs("--column", "columns", "ROLE=NAME", str, "The column that plays a role; no NAME ignores the role.")
@click.option("--preset", metavar="NAME", help="A published specification.")
@click.option("--spec", metavar="FILE.toml", help="Sample selection, first stage and model options.")
@pairs("--fix", "fix", "NAME=VALUE", float, "Hold a parameter at a value.")
@click.option("--bootstrap", type=click.IntRange(2), metavar="N", help="Also resample households N times.")
@click.option("--seed", type=click.IntRange(0, 2**62), help="For simulation and the bootstrap.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="A folder for the results.")
def fit(
    model: str,
    file: str,
    survey: str | None,
    columns: dict[str, str],
    preset: str | None,
    spec: str | None,
    fix: dict[str, float],
    bootstrap: int | None,
    seed: int | None,
    out: Path | None,
) -> None:
    from hetinc.data.reading import read_table
    from hetinc.options import call
    from hetinc.specification import Specification

    hetinc.enable_cache()
    module, specification = model_named(model), Specification.read(spec)
    options = dict(specification.model)
    if options.keys() & {"panel", "survey"}:
        raise InputError("Files are named on the command line, not in the table [model].")
    options |= {name: value for name, value in {"preset": preset, "seed": seed}.items() if value is not None}
    if fix and isinstance(options.get("fix", {}), dict):
        options["fix"] = options.get("fix", {}) | fix
    if survey is not None:
        # One set of flags serves both files: each takes the columns that it has.
        theirs = set(read_table(survey).columns)
        shared = {role: name for role, name in columns.items() if name in theirs or not name}
        ours = set(read_table(file).columns) if shared else set()
        columns = {role: name for role, name in columns.items() if name in ours or name not in theirs}
        options["survey"] = specification.sample("survey", survey, shared)
    panel = specification.sample("panel", file, columns)
    if specification.imputation:
        if survey is None:
            raise InputError("The specification imputes consumption, which needs --survey.")
        panel = call(hetinc.impute, specification.imputation, panel, options.pop("survey"))

    result = module.fit(panel, **options)
    result.run["command"] = shlex.join(["hetinc", *sys.argv[1:]])
    if specification.text is not None:
        result.run["specification"]["toml"] = specification.text
    if bootstrap and result.converged:
        checkpoint = out and out / "checkpoint"
        result = hetinc.bootstrap(result, bootstrap, seed=result.run["seed"], checkpoint=checkpoint)
    deliver(result, out)
    if not result.converged:
        sys.exit(NOT_CONVERGED)


def deliver(result: "Result", out: Path | None) -> None:
    """Print first, so that a folder that cannot be written does not cost the estimates."""
    click.echo(result)
    if out is not None:
        result.save(out)
        result.report(out)
        click.echo(f"\nWrote result.json, tables and figures to {out}")
