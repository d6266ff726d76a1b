"""One file for a GPU's owner to send back: the machine, doctor's verdict, and the GPU against its own CPU.

Each model's whole command runs with default options on a simulated file, first with an empty cache and then
with a warm one. A failure is written down, and stops nothing else. No survey file and no peer is needed.
"""

import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

import pandas as pd
from commands import SAMPLES, Terminal, median, terminal
from harness import Experiment

WORK = {model: (model, flags) for model, (_, flags, _) in SAMPLES.items()}
WORK["bpp, 999 bootstrap fits"] = ("bpp", ["--bootstrap", "999"])


def driver() -> str:
    if not shutil.which("nvidia-smi"):
        return "nvidia-smi is not installed"
    query = ["nvidia-smi", "--query-gpu=name,driver_version,memory.total,memory.used", "--format=csv"]
    answered = subprocess.run(query, capture_output=True, text=True, check=False)
    return answered.stdout + answered.stderr


def timings(user: Terminal, model: str, file: Path, flags: list[str], turns: int) -> dict[str, Any]:
    try:
        cold = user.fit(model, file, *flags)
        warm = median([user.fit(model, file, *flags) for _ in range(turns)])
    except RuntimeError as error:
        return {"failure": str(error)}
    result = user.last_result()
    found = {"device": result.run["device"], "cold": cold.seconds, "warm": warm.seconds}
    return found | {name: getattr(result, name) for name in ("steps", "estimates", "std_errors")}


def compared(gpu: dict[str, Any], cpu: dict[str, Any]) -> dict[str, float]:
    if "warm" not in gpu or "warm" not in cpu:
        return {}
    ours, theirs, errors = (
        pd.Series(x, dtype=float) for x in (gpu["estimates"], cpu["estimates"], cpu["std_errors"])
    )
    return {
        "GPU's speed-up": cpu["warm"] / gpu["warm"],
        "largest gap, in errors": (abs(ours - theirs) / errors).max(),
    }


def main() -> None:
    experiment = Experiment(__doc__)
    os.environ["JAX_PLATFORMS"] = "cpu"  # for making the files, so that both devices fit the same ones
    with terminal(JAX_PLATFORMS="cuda") as gpu, terminal() as cpu:
        _, status, verdict = gpu.python("-m", "hetinc", "doctor")
        users = {"cpu": cpu} if "asks for a GPU" in verdict else {"cuda": gpu, "cpu": cpu}
        print(verdict, flush=True)
        shutil.rmtree(gpu.folder / "cache", ignore_errors=True)
        found, table = {}, {}
        for work, (model, flags) in ({"bpp": WORK["bpp"]} if experiment.quick else WORK).items():
            file, turns = cpu.sample(model), 1 if experiment.quick else 3
            found[work] = {name: timings(user, model, file, flags, turns) for name, user in users.items()}
            table[work] = {
                f"{name}, {run}": found[work][name].get(run) for name in users for run in ("cold", "warm")
            }
            table[work] |= compared(found[work].get("cuda", {}), found[work]["cpu"])
            print(f"Timed {work}", flush=True)
    print(f"\nSeconds for the whole command\n{pd.DataFrame(table, dtype=float).T.round(2).to_string()}")
    doctor = {"status": status, "printed": verdict.splitlines()}
    experiment.record(driver=driver(), doctor=doctor, seconds_by_work=table, fits=found)
    print(f"Send back {experiment.folder / 'record.json'}. It holds no data of yours.")


if __name__ == "__main__":
    main()
