"""How much of each model's warm command stays on the host, on a simulated panel of the default size.

One over that share bounds what any GPU could gain. The benchmarks of Guvenen-Smith's and Kaplan's commands
give the same figure for those two, and for a replication of their bootstraps.
"""

from pathlib import Path
from typing import Any

from commands import terminal

from hetinc.models import MODELS


def run(quick: bool) -> list[dict[str, Any]]:
    rows = []
    with terminal() as user:
        for model in (
            ["bpp"] if quick else [name for name in MODELS if name not in ("guvenen-smith", "kaplan")]
        ):
            file = Path(user.folder, f"{model}.csv")
            user.python("-m", "hetinc", "simulate", model, "--out", file)
            user.fit(model, file)
            cost, host = user.fit_and_host_seconds(model, file)
            rows.append({"work": f"hetinc fit {model}, warm", **cost._asdict(), "host_seconds": host})
    return [row | {"host share": row["host_seconds"] / row["seconds"]} for row in rows]
