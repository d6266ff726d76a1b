"""Write each model's `__init__.pyi`, so that editors and type checkers see the real options of its `fit`.

Run `python tools/stubs.py` after changing an option. A test fails while a stub is out of date.
"""

import ast
import inspect
import re
import subprocess
import sys
import textwrap
from pathlib import Path
from types import ModuleType

from hetinc.estimation.estimate import estimate
from hetinc.estimation.problems.recipes import shared_options
from hetinc.models import MODELS, model_named

_HEAD = "# Written by tools/stubs.py from __init__.py and the options of the model's problem.\n"


def stub_of(model: ModuleType) -> str:
    """The package's `__init__.py`, with `fit` spelled out."""
    arguments, imports = {}, {"from hetinc.estimation.result import Result"}
    for function in (estimate, shared_options, inspect.unwrap(model.problem)):
        module = ast.parse(inspect.getsource(sys.modules[function.__module__]))
        [definition] = (node for node in module.body if getattr(node, "name", "") == function.__name__)
        for argument in [*definition.args.args, *definition.args.kwonlyargs]:
            arguments[argument.arg] = argument.annotation, module, function.__module__
    listed = []
    for name, parameter in inspect.signature(model.fit).parameters.items():
        annotation, module, home = arguments[name]
        imports |= _imports_for(annotation, module, home)
        plain = isinstance(parameter.default, str | int | float | None)
        default = (
            "" if parameter.default is parameter.empty else f" = {parameter.default!r}" if plain else " = ..."
        )
        listed.append(f"{name}: {ast.unparse(annotation)}{default}")
    docstring = textwrap.indent(f'"""{inspect.getdoc(model.fit)}\n"""', "    ")
    fit = f"def fit({listed[0]}, *, {', '.join(listed[1:])}) -> Result:\n{docstring}"
    source = Path(model.__file__).read_text()
    for wrapper in re.findall(r"fitter\((\w+)\(", source):  # of `problem`, which the stub no longer calls
        source = re.sub(rf"from \S+ import {wrapper}\n", "", source)
    source = re.sub(r"fit = fitter\(.*\)", lambda _: fit, source)
    return _HEAD + source.replace("from hetinc.estimation.estimate import fitter", "\n".join(sorted(imports)))


def _imports_for(annotation: ast.expr, module: ast.Module, home: str) -> set[str]:
    lines = {name: f"from {home} import {name}" for name in vars(sys.modules[home])}
    for node in module.body:
        for alias in getattr(node, "names", []):
            start = f"from {node.module} " if isinstance(node, ast.ImportFrom) else ""
            lines[alias.asname or alias.name] = f"{start}import {ast.unparse(alias)}"
    return {lines[node.id] for node in ast.walk(annotation) if getattr(node, "id", "") in lines}


if __name__ == "__main__":
    paths = {Path(model.__file__).with_suffix(".pyi"): model for model in map(model_named, MODELS)}
    for path, model in paths.items():
        path.write_text(stub_of(model))
    for command in (["check", "--fix-only"], ["format"]):
        subprocess.run([sys.executable, "-m", "ruff", *command, "--quiet", *paths], check=True)
