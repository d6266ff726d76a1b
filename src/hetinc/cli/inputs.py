"""From flags and a specification to a model's data and options."""

import inspect
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

import hetinc
from hetinc.cli.arguments import pairs, reading_flags
from hetinc.errors import InputError

if TYPE_CHECKING:
    from hetinc.data.panel import Panel
    from hetinc.io.specification import Specification

Command = Callable[..., None]


def sample_flags(command: Command) -> Command:
    """They reach the command as `survey`, `reading` and `spec`."""
    survey = click.option(
        "--survey", metavar="FILE", help="A repeated cross-section with consumption, such as the CEX."
    )
    spec = click.option(
        "--spec", metavar="FILE.toml", help="Sample selection, first stage and model options."
    )
    return survey(reading_flags(spec(command)))


def option_flags(command: Command) -> Command:
    """They reach the command as `method`, `preset` and `option`."""
    method = click.option(
        "--method", metavar="NAME", help="Such as likelihood; the default is minimum-distance."
    )
    preset = click.option("--preset", metavar="NAME", help="A published specification.")
    option = pairs(
        "--option", "option", "NAME=VALUE", str, "Any option of the model's fit: breaks=1985,1990."
    )
    return method(preset(option(command)))


def options_for(
    fit: Callable[..., Any], specification: "Specification", texts: Mapping[str, str], **flags: Any
) -> dict[str, Any]:
    """Those of the specification, overruled by `--option`, and that by flags of their own."""
    from hetinc.options import check_options

    signature, options = inspect.signature(fit), dict(specification.model)
    for dotted, text in texts.items():
        name, _, key = dotted.partition(".")
        name = name.replace("-", "_")
        readings = [{key: value} if key else value for value in _readings(text)]
        for value in [*readings, readings[0]]:  # if none suits the option, the fit refuses the first
            with suppress(InputError):
                check_options(signature, {name: value})
                break
        options[name] = _over(options.get(name), value)
    if options.keys() & {"panel", "survey"}:
        raise InputError("Files are named on the command line, not in the table [model] or by --option.")
    given = {name: value for name, value in flags.items() if value not in (None, {})}
    return options | {name: _over(options.get(name), value) for name, value in given.items()}


def samples_in(
    file: str, survey: str | None, reading: dict[str, Any], specification: "Specification"
) -> tuple["Panel", dict[str, Any]]:
    """The panel, and the survey as an option, unless imputation has used it up."""
    from hetinc.options import call

    panel, cross_section = specification.samples(file, survey, reading)
    if not specification.imputation:
        return panel, {} if cross_section is None else {"survey": cross_section}
    if survey is None:
        raise InputError("The specification imputes consumption, which needs --survey.")
    return call(hetinc.impute, specification.imputation, panel, cross_section), {}


def _readings(text: str) -> list[Any]:
    """What a value may mean: as in TOML, as bare text, or as a list without its brackets."""
    return [_value(text), text, [_value(item.strip()) for item in text.strip("[]").split(",")]]


def _value(text: str) -> Any:
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")["value"]
    with suppress(ValueError):
        return float(text)  # TOML has no .5
    return text


def _over(old: Any, new: Any) -> Any:
    return old | new if isinstance(old, dict) and isinstance(new, dict) else new
