"""Timing `hetinc fit` as a user runs it: a whole process, with default options, that writes its report."""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from race import process

import hetinc
from hetinc.models import model_named

# Each model's households and flags, and the truth of its data: far from the paper's, where a search starts.
SAMPLES: dict[str, tuple[int, list[str], dict[str, float]]] = {
    "guvenen-smith": (
        2235,
        [],
        {"sigma_alpha": 0.33, "sigma_beta": 0.015, "corr_alpha_beta": -0.3, "rho": 0.82, "sigma_eta": 0.17}
        | {"sigma_eps": 0.05, "lam": 0.5, "delta": 0.958, "psi": 0.7, "sigma_y": 0.18, "sigma_c": 0.3},
    ),
    "kaplan": (
        5469,
        ["--preset", "table2-1"],
        {"gamma": 3.0, "sigma": 2.8, "cv_phi": 0.5, "borrowing_limit": -0.15, "chi": -0.2, "beta": 0.982}
        | {"mean_phi": 250.0, "v_mu_y": 0.03, "v_mu_h": 0.03, "v_mu_c": 0.06},
    ),
    "bpp": (1765, [], {"phi": 0.8, "psi": 0.2, "theta": 0.25}),
}


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def median(costs: list[Cost]) -> Cost:
    return Cost(*map(statistics.median, zip(*costs, strict=True)))


def simulated(model: str, households: int) -> Any:
    _, flags, truth = SAMPLES[model]
    preset = flags[-1] if flags else None
    return model_named(model).simulate_panel(households=households, seed=1, preset=preset, values=truth)


def _write_sample(model: str, file: Path) -> None:
    simulated(model, SAMPLES[model][0]).frame.to_csv(file, index=False)


@dataclass
class Terminal:
    """A folder to work in, with a compilation cache that starts empty."""

    folder: Path
    variables: Mapping[str, str]
    runs: int = 0

    def python(self, *arguments: Any) -> tuple[Cost, int, str]:
        """The cost of a process, its exit status and what it printed."""
        # As in an installed package, Python keeps its bytecode.
        inherited = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
        environment = {**inherited, "JAX_COMPILATION_CACHE_DIR": str(self.folder / "cache"), **self.variables}
        with (self.folder / "printed.txt").open("w+") as printed:
            start, command = time.perf_counter(), [sys.executable, *map(str, arguments)]
            with subprocess.Popen(command, env=environment, stdout=printed, stderr=printed) as child:
                _, status, used = os.wait4(child.pid, 0)
            megabytes = used.ru_maxrss * (1024 if sys.platform == "linux" else 1) / 1e6
            cost = Cost(time.perf_counter() - start, used.ru_utime + used.ru_stime, megabytes)
            printed.seek(0)
            return cost, os.waitstatus_to_exitcode(status), printed.read()

    def fit(self, model: str, file: Path, *flags: str, launcher: Sequence[Any] = ("-m", "hetinc")) -> Cost:
        self.runs += 1  # a new folder each time, or a bootstrap would resume
        out = self.folder / f"fit-{self.runs}"
        cost, status, printed = self.python(*launcher, "fit", model, file, *flags, "--out", out)
        if status:
            raise RuntimeError(f"hetinc fit {model} ended with status {status}:\n{printed[-2000:]}")
        return cost

    def fit_and_host_seconds(self, model: str, file: Path, *flags: str) -> tuple[Cost, float]:
        """The cost of a fit, and its CPU time outside compiled programs, which a GPU would not shorten."""
        answer = self.folder / "host-seconds.txt"
        cost = self.fit(model, file, *flags, launcher=[Path(__file__).with_name("host_time.py"), answer])
        return cost, float(answer.read_text())

    def last_result(self) -> Any:
        return hetinc.load(self.folder / f"fit-{self.runs}")

    def sample(self, model: str) -> Path:
        """A simulated file, with the households and the truth in `SAMPLES`."""
        file = self.folder / f"{model}.csv"
        with process() as pool:  # a child's peak memory is never counted below its parent's
            pool.submit(_write_sample, model, file).result()
        return file

    def entries(self) -> int:
        return len(list((self.folder / "cache").glob("*-cache")))


@contextmanager
def terminal(**variables: str) -> Iterator[Terminal]:
    with tempfile.TemporaryDirectory() as folder:
        opened = Terminal(Path(folder), variables)
        opened.python(
            "-c", "import hetinc.cli.main, hetinc.report.folder, hetinc.models.bpp"
        )  # bytecode, fonts
        yield opened


def row(work: str, cost: Cost, unit: float, target: float | None, **more: Any) -> dict[str, Any]:
    """`cost` in units of so many seconds. Less is better."""
    return {
        "work": work,
        **cost._asdict(),
        "unit": unit,
        "cost": cost.seconds / unit,
        "at most": target,
        **more,
    }


class Targets(NamedTuple):
    """The most that each kind of work should cost, in units of the peer's search."""

    cold: float
    warm: float
    replication: float
    k_step: float


def command_and_bootstrap(
    model: str, files: Sequence[Path], unit: float, targets: Targets, quick: bool
) -> list[dict]:
    """Time a cold command, a warm one, and a replication of each bootstrap. Rows are medians over the files.

    A replication costs what a warm command with `--bootstrap` takes beyond one without, over their number.
    The first file is also fitted with 1% fewer households, which should compile nothing.
    """
    flags = SAMPLES[model][1]
    bootstraps = {
        "one replication of the bootstrap": (4 if quick else 8, [], targets.replication),
        "the same with --k-step 2": (4 if quick else 24, ["--k-step", "2"], targets.k_step),
    }
    rows = []
    with terminal() as user:
        for file in files:
            shutil.rmtree(user.folder / "cache", ignore_errors=True)
            cold = user.fit(model, file, *flags)
            rows.append(row(f"hetinc fit {model}, cold", cold, unit, targets.cold))
            fit_alone, host_alone = user.fit_and_host_seconds(model, file, *flags)
            warm = median([user.fit(model, file, *flags) for _ in range(1 if quick else 4 - len(files))])
            rows.append(row(f"hetinc fit {model}, warm", warm, unit, targets.warm, host_seconds=host_alone))
            if file == files[0]:
                programs = user.entries()
                fewer = user.fit(model, _with_fewer_households(file), *flags)
                new = {"new in the cache": user.entries() - programs}
                rows.append(row("the same with 1% fewer households", fewer, unit, None, **new))

            user.fit(model, file, *flags, "--bootstrap", "4")  # which compiles the bootstrap's own programs
            for work, (count, more_flags, target) in bootstraps.items():
                whole, host = user.fit_and_host_seconds(
                    model, file, *flags, "--bootstrap", str(count), *more_flags
                )
                seconds, cpu_seconds = ((whole[i] - fit_alone[i]) / count for i in range(2))
                each = Cost(seconds, cpu_seconds, whole.megabytes)
                rows.append(row(work, each, unit, target, host_seconds=(host - host_alone) / count))
    table = pd.DataFrame(rows).astype({"at most": float})
    medians = table.groupby("work", sort=False).median()
    medians["host share"] = medians["host_seconds"] / medians["seconds"]
    medians["findings"] = [
        {"costs": costs.tolist()} for _, costs in table.groupby("work", sort=False)["cost"]
    ]
    return medians.reset_index().to_dict("records")


def _with_fewer_households(file: Path) -> Path:
    rows = pd.read_csv(file)
    fewer = file.with_stem(f"{file.stem}-fewer")
    rows[~rows["id"].isin(rows["id"].unique()[99::100])].to_csv(fewer, index=False)
    return fewer
