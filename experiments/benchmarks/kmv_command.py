"""The whole command for `kmv` on GRID's rows, with a warm cache. The unit is that for `bpp` on its panel."""

import re
from pathlib import Path
from typing import Any

from commands import median, row, terminal
from harness import DATA, survey_file

MANUAL = Path(__file__).parents[2] / "docs/macro-model.md"


def run(quick: bool) -> list[dict[str, Any]]:
    with terminal() as user:
        export, countries = DATA / "moments/grid_export.csv", ["USA", "GER"]
        if not export.exists():  # the manual prints the American row
            export, countries = user.folder / "export.csv", ["USA"]
            export.write_text(re.findall(r"```csv\n(.*?)```", MANUAL.read_text(), re.S)[0])
        commands = [("bpp", survey_file("bpp_levels.csv"))]
        commands += [("kmv", export, "--select", f"country == '{country}'") for country in countries]
        _, cold = (user.fit(*command) for command in commands[:2])
        turns = [[user.fit(*command) for command in commands] for _ in range(1 if quick else 5)]
    unit, *warm = (median(list(costs)) for costs in zip(*turns, strict=True))
    rows = [row("hetinc fit bpp bpp_levels.csv, warm", unit, unit.seconds, None)]
    rows.append(row("hetinc fit kmv on GRID's USA, cold", cold, unit.seconds, None))
    for country, cost in zip(countries, warm, strict=True):
        rows.append(row(f"hetinc fit kmv on GRID's {country}, warm", cost, unit.seconds, 3))
    return rows
