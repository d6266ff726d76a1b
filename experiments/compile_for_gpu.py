"""Compile hetinc's programs with XLA's CUDA back end, for an RTX 4060 (8 GB) and an H100 (80 GB).

It needs the extra `cuda-compiler` and no GPU, and it times nothing on one. A model's row covers its default
fit and its bootstrap, on a simulated panel. Each example of the household engine has a row too. The exit
status is 1 if any program does not compile.

The default size uses small samples and batches of four. `--size full` uses samples of a survey's size, and
lets hetinc choose the batch for each card. docs/hardware.md explains the columns.
"""

import argparse
import itertools
import multiprocessing
import os
import runpy
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from gpu.capture import Capture, Program, cpu_seconds
from gpu.cards import CARDS, Card
from harness import Experiment

import hetinc
from hetinc.models import MODELS, model_named

EXAMPLES = {
    path.stem: path
    for path in sorted((Path(__file__).parents[1] / "docs" / "examples").glob("*.py"))
    if "hetinc.lifecycle" in path.read_text()
}
# The options of `simulate_panel`, for the quick size and the full one. Other models take `USUAL_SAMPLES`.
USUAL_SAMPLES = {"households": 1_000}, {"households": 5_000}
SAMPLES = {
    "abb": ({"households": 200, "waves": 3}, {"households": 792}),
    "bpp": ({"households": 1_000, "waves": 5}, {"households": 1_765}),
    "guvenen-smith": ({"households": 400}, {"households": 2_235}),
    "kaplan": ({"households": 1_000}, {"households": 5_469}),
}
FEW, MANY = 4, 80  # replications
# The models whose bootstrap takes another route for many replications than for few.
REWEIGHTED = {"bpp", "hsv", "income-process"}


def run_model(capture: Capture, name: str, quick: bool) -> None:
    model = model_named(name)
    with capture.stage("simulation", []):
        panel = model.simulate_panel(seed=1, **SAMPLES.get(name, USUAL_SAMPLES)[0 if quick else 1])
    with capture.stage("fit", capture.cards):
        result = model.fit(panel)
    for replications in [FEW, MANY] if name in REWEIGHTED else [FEW if quick else MANY]:
        for card, k_step in itertools.product(capture.cards, (2, None)):
            with capture.stage("bootstrap", [card]):
                ended = hetinc.bootstrap(result, replications, k_step=k_step)
                if ended.tables["replications"].isna().all(axis=None):
                    raise RuntimeError("Every replication failed, so programs may have been left out.")


def run_example(capture: Capture, name: str) -> None:
    jacfwd = jax.jacfwd

    def as_one_program(function: Any, *arguments: Any, **settings: Any) -> Any:
        """Outside `jit`, JAX would compile the Jacobian of the example's own function uncaptured."""
        jacobian = jacfwd(function, *arguments, **settings)
        return jax.jit(jacobian) if getattr(function, "__module__", "") == name else jacobian

    with capture.stage("fit", capture.cards), mock.patch("jax.jacfwd", as_one_program):
        runpy.run_path(str(EXAMPLES[name]), run_name=name)


def check_the_counting(card: Card) -> None:
    """Exit unless a program whose counts are known gets them: seven trips with a branch and a scatter."""

    def trip(x: jax.Array, _: None) -> tuple[jax.Array, None]:
        x = jax.lax.cond(x[0] > 0, jnp.sin, jnp.sort, x)
        return x.at[x.astype(int)].add(x), None

    known = jax.jit(lambda x: jax.lax.scan(trip, x, length=7)[0])
    exported = jax.export.export(known, platforms=["cuda"])(np.ones(1_000))
    compiled = Program("a known program", exported, {}).compile(card)
    counts = compiled.counts
    if (counts["waits"], counts["unordered scatters"]) != (7, 7) or not 14 <= counts["launches"] <= 70:
        sys.exit(compiled.error or f"This version of XLA prints its programs in another way: {counts}")


def summary(capture: Capture) -> dict[str, Any]:
    """The row of the table, the faults, and each program's figures."""
    programs = list(capture.programs.values())
    faults = sorted(capture.faults)
    details = []
    for program in programs:
        for card, compiled in program.on.items():
            if compiled.error:
                faults.append(f"{program.name} does not compile for the {card.name}: {compiled.error}")
            details.append(
                {"program": program.name, "options": program.options, "calls": program.calls}
                | {"card": card.name, "CPU seconds": compiled.seconds, "GB": compiled.gigabytes}
                | dict(compiled.counts)
            )

    of_fit = [
        (program.calls["fit"], program.on[capture.cards[-1]]) for program in programs if program.calls["fit"]
    ]
    row = {"programs": len(programs), "calls": sum(calls for calls, _ in of_fit)}
    for count in ("launches", "waits", "open loops", "unordered scatters"):
        row[count] = sum(calls * compiled.counts[count] for calls, compiled in of_fit)
    row["fit's GB"] = max((compiled.gigabytes for _, compiled in of_fit), default=0)
    for card, batch in capture.batches.items():
        row[f"batch on {card.name}"] = (
            f"{batch.exported.out_avals[0].shape[0]} in {batch.on[card].gigabytes:.2f} GB"
        )
    return {"row": row, "faults": faults, "programs": details}


def check(name: str, cards: list[Card], quick: bool, log: Path) -> dict[str, Any]:
    """Do one row's work. This takes over the process, and sends all that it prints to `log`."""
    with log.open("w") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    capture, stopped = Capture(cards), []
    try:
        run_example(capture, name) if name in EXAMPLES else run_model(capture, name, quick)
    except Exception:
        stopped = [f"The work stopped early.\n{traceback.format_exc()}"]
    found = summary(capture)
    return found | {"faults": found["faults"] + stopped, "CPU seconds": cpu_seconds()}


def check_in_new_process(name: str, cards: list[Card], quick: bool, folder: Path) -> dict[str, Any]:
    log = folder / f"{name}.log"
    log.write_text("")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        try:
            found = process.submit(check, name, cards, quick, log).result()
        except (BrokenProcessPool, RuntimeError) as error:  # XLA aborts on some faults
            found = {"row": {}, "faults": [f"{error}\n{log.read_text()[-2000:]}"]}
    verdict = "FAILS" if found["faults"] else f"compiles, in {found['CPU seconds']:.0f} CPU s"
    print(f"{name}: {verdict}", *found["faults"], sep="\n", flush=True)
    return found


def require_plugin() -> None:
    """Exit unless JAX's CUDA plugin is installed, at the version of jaxlib."""
    jaxlib = metadata.version("jaxlib")
    for plugin in ("jax-cuda12-plugin", "jax-cuda13-plugin"):
        with suppress(metadata.PackageNotFoundError):
            if metadata.version(plugin) == jaxlib:
                return
    sys.exit(
        f"JAX's CUDA plugin is not installed for jaxlib {jaxlib}. In a clone, run: "
        f'pip install ".[cuda-compiler]" jax-cuda12-plugin=={jaxlib}'
    )


def main() -> None:
    rows = [*MODELS, *EXAMPLES]
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", choices=rows, action="append", help="check just this model or example")
    parser.add_argument("--card", choices=CARDS, action="append", help="compile for just this card")
    parser.set_defaults(size="quick")
    experiment = Experiment(__doc__, parser)
    require_plugin()
    os.environ |= {"JAX_PLATFORMS": "cpu", "MPLBACKEND": "agg"}
    jax.config.update("jax_platforms", "cpu")

    names = list(dict.fromkeys(experiment.arguments.only or rows))
    cards = [CARDS[name] for name in CARDS if name in (experiment.arguments.card or CARDS)]
    check_the_counting(cards[0])
    check_row = partial(check_in_new_process, cards=cards, quick=experiment.quick, folder=experiment.folder)
    with ThreadPoolExecutor(experiment.arguments.processes) as lanes:
        found = dict(zip(names, lanes.map(check_row, names), strict=True))

    table = [{"compiles": "NO" if each["faults"] else "yes", **each["row"]} for each in found.values()]
    print(pd.DataFrame(table, names, dtype=object).to_string(na_rep="", float_format="{:.2f}".format))
    experiment.record(checks=found)
    sys.exit(any(each["faults"] for each in found.values()))


if __name__ == "__main__":
    main()
