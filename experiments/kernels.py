"""What one Jacobian of each simulated model asks of a GPU: kernels, their sizes, and waits for the host.

It needs no GPU, and times nothing. The program is traced under the accelerator's schedule. Lowered for CUDA,
it shows its branches. Kernels are counted after XLA's fusion for the CPU, which stands in for the GPU's, and
each is multiplied by the trip counts of the loops around it. A branch counts its costlier side. A loop whose
length is not known counts once, so with any of those the kernels and waits are lower bounds.
"""

import argparse
import json
import math
import os
import re
import subprocess
import sys
from collections import Counter
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from harness import Experiment

import hetinc

PROBLEMS = {"guvenen_smith": (2235, {}), "kaplan": (5469, {"preset": "table2-1"})}
SMALL = 100_000  # outputs: too few to fill a large GPU
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = (.*?) ([a-z][a-z-]*)\((.*)")


def tally(text: str) -> tuple[Counter, Counter]:
    """From a compiled module: launches by (loop, outputs), and waits by kind."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))

    def walk(name: str, times: int) -> tuple[Counter, Counter]:
        kernels: Counter = Counter()
        waits: Counter = Counter()
        for shape, kind, rest in (match.groups() for match in map(_INSTRUCTION.match, lines(name)) if match):
            inner = []
            if kind == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)"', rest)
                waits["open loops"] += 0 if known else times
                inner = [walk(re.findall(r"body=%([\w.-]+)", rest)[0], times * int(known[1] if known else 1))]
            elif kind == "conditional":
                waits["branches"] += times
                sides = re.findall(r"%([\w.-]+)", re.split(r"(?:branch|true)_computations?=", rest)[1])
                inner = [max((walk(side, times) for side in sides), key=lambda found: found[0].total())]
            elif kind == "call":
                inner = [walk(re.findall(r"to_apply=%([\w.-]+)", rest)[0], times)]
            elif kind not in _NO_KERNEL:
                sizes = re.findall(r"\[([\d,]*)\]", shape)
                outputs = sum(math.prod(map(int, filter(None, size.split(",")))) for size in sizes)
                kernels[f"{times} x {name}", outputs] += times
            for found in inner:
                kernels, waits = kernels + found[0], waits + found[1]
        return kernels, waits

    def lines(name: str) -> list[str]:
        return bodies[name].splitlines()

    return walk(re.findall(r"^ENTRY %(\S+)", text, re.M)[0], 1)


def counted(function: Any, *arguments: Any) -> dict[str, Any]:
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    schedule = nullcontext()
    with suppress(ImportError):  # the first release has one schedule
        from hetinc.runtime import devices

        schedule = devices.schedule("accelerator")
    with schedule:
        traced = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest))).trace(arrays)
        for_cuda = traced.lower(lowering_platforms=("cuda",)).as_text()
        compiled = traced.lower().compile()
    kernels, waits = tally(compiled.as_text())
    sizes = np.repeat([outputs for _, outputs in kernels], list(kernels.values()))
    loops: Counter = Counter()
    for (loop, _), launches in kernels.items():
        loops[loop] += launches
    return {
        "kernels": kernels.total(),
        "median outputs": int(np.median(sizes)),
        "share small": round(float(np.mean(sizes < SMALL)), 2),
        "waits": waits.total(),
        "open loops": waits["open loops"],
        "conds for CUDA": len(re.findall(r"stablehlo\.(?:case|if)\b", for_cuda)),
        "working GB": round(compiled.memory_analysis().temp_size_in_bytes / 1e9, 2),
        "busiest loops": dict(loops.most_common(5)),
    }


def of_model(name: str) -> dict[str, Any]:
    model, (households, options) = getattr(hetinc, name), PROBLEMS[name]
    problem = model.problem(model.simulate_panel(households=households, seed=1), **options)
    point = np.asarray(problem.objective.box.from_free(problem.space.start))
    return counted(lambda objective, point: objective.linearise(point), problem.objective, point)


def of_known_program() -> dict[str, Any]:
    """Seven trips, each with a branch: a check on the counting itself."""

    def trip(x: jax.Array, _: None) -> tuple[jax.Array, None]:
        return jax.lax.cond(x[0] > 0, jax.numpy.sin, jax.numpy.sort, x), None

    found = counted(lambda x: jax.lax.scan(trip, x, length=7)[0], np.ones(SMALL))
    if (found["waits"], found["conds for CUDA"]) != (7, 1) or not 7 <= found["kernels"] <= 70:
        sys.exit(f"This version of XLA prints its programs in another way: {found}")
    return found


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", choices=PROBLEMS, action="append", help="count just this model")
    parser.add_argument("--against", type=Path, help="the src folder of another version, to count as well")
    experiment = Experiment(__doc__, parser)
    names = experiment.arguments.only or ([] if experiment.quick else list(PROBLEMS))
    counts = {"a known program": of_known_program()} | {name: of_model(name) for name in names}
    if other := experiment.arguments.against:
        command = [
            sys.executable,
            __file__,
            "--out",
            experiment.folder,
            *(f"--only={name}" for name in names),
        ]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(other)}, check=True, capture_output=True)
        theirs = json.loads((experiment.folder / "kernels" / "record.json").read_text())["counts"]
        counts |= {f"{name}, the other version": theirs[name] for name in names}
    print(pd.DataFrame(counts).T.drop(columns="busiest loops").to_string())
    for name in names:
        print(f"Launches in the busiest loops of {name}, by trips: {counts[name]['busiest loops']}")
    experiment.record(counts=counts)


if __name__ == "__main__":
    main()
