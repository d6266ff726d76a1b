"""The published specification: options for `fit`. Its estimates are the defaults of `Parameters`."""

from typing import Any

from hetinc.errors import require_known

# The line that `hetinc models` prints for each preset.
ABOUT = {"kmv2018": "changes over one year and five, with every moment weighted by its relative gap"}
PRESETS = tuple(ABOUT)
_OPTIONS: dict[str, dict[str, Any]] = {"kmv2018": {"spans": (1, 5), "weights": "relative"}}


def preset_options(name: str | None) -> dict[str, Any]:
    """The defaults that a preset gives to options of `fit`. An unknown name raises `InputError`."""
    if name is None:
        return {}
    require_known("preset", name, PRESETS)
    return _OPTIONS[name]
