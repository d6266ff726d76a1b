"""`hetinc models`: list the models, or one model's options, presets and parameters.

The text comes from the models' own docstrings, so it cannot drift from `help` and the reference pages.
"""

import inspect
import re
from collections.abc import Mapping
from importlib import import_module
from types import ModuleType

import click

from hetinc.models import MODELS, model_named

_NOT_OPTIONS = {"panel", "survey", "checkpoint"}  # the command line gives these by FILE, --survey and --out
_PAGE_WIDTH = 110
_NAME_COLUMN_WIDTH = 24  # the text of a longer name starts on the next line


@click.command()
@click.argument("model", required=False)
def models(model: str | None) -> None:
    """List the models, or describe one MODEL.

    With a MODEL, this lists what 'hetinc fit' and 'hetinc simulate' accept for it: its options, its presets
    (the specifications of published papers) and its parameters.
    """
    click.echo(_list_of_models() if model is None else _model_page(model), nl=False)


def _list_of_models() -> str:
    """The page that names each model, with its summary."""
    summaries = {name: _summary(model_named(name)) for name in MODELS}
    return _format_page("For options, presets and parameters: hetinc models MODEL", {"Models": summaries})


def _model_page(name: str) -> str:
    """The page of one model, from the docstrings of its package, its `fit` and its `Parameters`."""
    from hetinc.options import docstring_entries

    model = model_named(name)
    arguments = inspect.signature(model.fit).parameters
    options = {}
    for names, text in docstring_entries(model.fit, "Args").items():
        if set(names.split(", ")) <= _NOT_OPTIONS:
            continue
        options[names] = text
        if names in arguments:  # which it is not if one entry describes several options
            options[names] += _choices_and_default(arguments[names], text)
    sections = {
        "Options, as --option NAME=VALUE": options,
        "Presets, as --preset NAME": import_module(f"{model.__name__}.presets").ABOUT,
        "Parameters, for --fix, --profile and simulate's --set": docstring_entries(
            model.Parameters, "Attributes"
        ),
    }
    return _format_page(_summary(model), sections)


def _summary(model: ModuleType) -> str:
    """The first paragraph of a model's docstring. The rest is about using it from Python."""
    first_paragraph, _, _ = (inspect.getdoc(model) or "").partition("\n\n")
    return " ".join(first_paragraph.split())


def _choices_and_default(option: inspect.Parameter, text: str) -> str:
    """A suffix such as ` [ar1|random-walk; default: ar1]`, without the default if `text` speaks of one."""
    from hetinc.options import choices

    parts = []
    if allowed := choices(option.annotation):
        parts.append("|".join(map(str, allowed)))
    if option.default and isinstance(option.default, str | int | float) and "default" not in text:
        parts.append(f"default: {option.default}")
    return f" [{'; '.join(parts)}]" if parts else ""


def _format_page(introduction: str, sections: Mapping[str, Mapping[str, str]]) -> str:
    """Lay out a page as `--help` is: the introduction, and under each title its names and their texts."""
    formatter = click.HelpFormatter(max_width=_PAGE_WIDTH)
    formatter.write_text(_without_markup(introduction))
    for title, entries in sections.items():
        rows = [(name, _without_markup(text)) for name, text in entries.items()]
        with formatter.section(title):
            formatter.write_dl(rows, col_max=_NAME_COLUMN_WIDTH)
    return formatter.getvalue()


def _without_markup(text: str) -> str:
    """A docstring's text without its backticks, and with one colon for the two that introduce a formula."""
    return re.sub(r"::(?= |$)", ":", text.replace("`", ""))
