"""`hetinc models`."""

import inspect
from collections.abc import Mapping
from importlib import import_module

import click

from hetinc.models import MODELS, model_named

_FILES = ("panel", "survey", "checkpoint")  # the command line has its own ways to give these


@click.command()
@click.argument("model", required=False)
def models(model: str | None) -> None:
    """List the models, or one MODEL's options, presets and parameters."""
    click.echo(_overview() if model is None else about_model(model), nl=False)


def about_model(name: str) -> str:
    from hetinc.options import documented

    model = model_named(name)
    arguments = inspect.signature(model.fit).parameters
    options = {
        names: text + (_values(arguments[names], text) if names in arguments else "")
        for names, text in documented(model.fit, "Args").items()
        if names not in _FILES
    }
    sections = {
        "Options, as --option NAME=VALUE": options,
        "Presets, as --preset NAME": import_module(f"{model.__name__}.presets").ABOUT,
        "Parameters, for --fix, --profile and simulate's --set": documented(model.Parameters, "Attributes"),
    }
    return _listed(sections, inspect.getdoc(model) or "")


def _overview() -> str:
    lines = {name: (inspect.getdoc(model_named(name)) or "").partition("\n")[0] for name in MODELS}
    return _listed({"Models": lines}, "For options, presets and parameters: hetinc models MODEL")


def _values(option: inspect.Parameter, text: str) -> str:
    """Its choices, and its default where the text does not already give that."""
    from hetinc.options import choices

    parts = ["|".join(known)] if (known := choices(option.annotation)) else []
    if option.default and isinstance(option.default, str | int | float) and "default" not in text:
        parts.append(f"default: {option.default}")
    return f" [{'; '.join(parts)}]" if parts else ""


def _listed(sections: Mapping[str, Mapping[str, str]], lead: str) -> str:
    formatter = click.HelpFormatter(max_width=110)
    formatter.write_text(lead)
    for title, rows in sections.items():
        with formatter.section(title):
            formatter.write_dl([(name, text.replace("`", "")) for name, text in rows.items()], col_max=24)
    return formatter.getvalue()
