"""The whole command on BPP's panel, with a warm cache. The unit is Python's importing JAX and pandas."""

from typing import Any

from commands import median, row, terminal
from harness import survey_file


def run(quick: bool) -> list[dict[str, Any]]:
    file, bootstrap = survey_file("bpp_levels.csv"), ("--bootstrap", "99" if quick else "999")
    with terminal() as user:
        cold = user.fit("bpp", file)
        user.fit("bpp", file, *bootstrap)
        turns = [
            (
                user.python("-c", "import jax, pandas")[0],
                user.fit("bpp", file),
                user.fit("bpp", file, *bootstrap),
            )
            for _ in range(1 if quick else 5)
        ]
    unit, plain, resampled = (median(list(costs)) for costs in zip(*turns, strict=True))
    return [
        row("import jax, pandas", unit, unit.seconds, None),
        row(f"hetinc fit bpp {file.name}, cold", cold, unit.seconds, None),
        row(f"hetinc fit bpp {file.name}, warm", plain, unit.seconds, 2.5),
        row(f"the same with {' '.join(bootstrap)}", resampled, unit.seconds, 8),
    ]
