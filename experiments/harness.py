"""What every experiment shares: its size, its folders, and a record of results and hardware."""

import argparse
import atexit
import json
import multiprocessing
import os
import platform
import re
import resource
import shutil
import sys
import tempfile
import time
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import jax

import hetinc

DATA = Path(os.environ.get("HETINC_DATA", Path(__file__).parents[2] / "shared" / "data"))
_simulated: dict[str, Path] = {}


def survey_file(name: str) -> Path:
    """The survey file of this name in `HETINC_DATA`, or else a simulated stand-in, and a notice of that."""
    if (DATA / name).exists():
        return DATA / name
    if name not in _simulated:
        from stand_ins import STAND_INS

        folder = Path(tempfile.mkdtemp(prefix="hetinc-simulated-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        # A report names its file. Specifications ask for the prices by name.
        path, rows = folder / (name if name == "prices.csv" else f"simulated_{name}"), STAND_INS[name]()
        rows.to_stata(path, write_index=False) if path.suffix == ".dta" else rows.to_csv(path, index=False)
        _simulated[name] = path
        print(
            f"{name} is not in the folder HETINC_DATA, so this run uses a SIMULATED STAND-IN, and its "
            "results say nothing about the survey. docs/sources.md tells how to get the file.",
            file=sys.stderr,
        )
    return _simulated[name]


class Experiment:
    """Reads `--size quick|full` and `--out DIR`, and writes `DIR/<script>/record.json`."""

    def __init__(self, description: str | None, parser: argparse.ArgumentParser | None = None) -> None:
        parser = parser or argparse.ArgumentParser()
        parser.description = description
        parser.add_argument("--size", choices=["quick", "full"], default=parser.get_default("size") or "full")
        parser.add_argument("--out", type=Path, default=Path("out"))
        parser.add_argument("--processes", type=int, default=1, help="for studies with replications")
        self.arguments = parser.parse_args()
        self.quick: bool = self.arguments.size == "quick"
        self.folder: Path = self.arguments.out / Path(sys.argv[0]).stem
        self.folder.mkdir(parents=True, exist_ok=True)
        self._start = time.perf_counter()

    @property
    def simulated(self) -> list[str]:
        """The survey files that had a stand-in so far. With any, checks against a paper do not apply."""
        return list(_simulated)

    def record(self, **results: Any) -> None:
        seconds = time.perf_counter() - self._start
        record = {"size": self.arguments.size, "seconds": seconds, "hardware": hardware()}
        record |= {"simulated stand-ins": self.simulated, **results}
        (self.folder / "record.json").write_text(json.dumps(record, indent=1, default=float))
        label = f", on simulated stand-ins for {', '.join(self.simulated)}" if self.simulated else ""
        print(f"Wrote {self.folder} after {seconds:.0f} s{label}")


def processes(count: int) -> AbstractContextManager[Executor | None]:
    """A pool for replications, or None for one process. Its scripts need a `__main__` guard."""
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) if count > 1 else nullcontext()


def hardware() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": names[0] if names else platform.processor(),
        "cores": os.cpu_count(),
        "devices": [device.device_kind for device in jax.devices()],
        "python": platform.python_version(),
        "jax": jax.__version__,
        "hetinc": hetinc.__version__,
    }


def peak_megabytes() -> float:
    """This process's peak memory. On Linux, `getrusage` would start from that of its parent."""
    if sys.platform == "linux":
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
