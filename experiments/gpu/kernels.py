"""Counting what one call of a compiled program asks of a GPU, from the text that XLA prints of it.

A *launch* starts a kernel, a copy or a routine of one of NVIDIA's libraries. The host *waits* for the GPU
whenever it needs a value to choose what to launch next: at each branch, and at each test of an *open* loop,
which is one whose length the compiler does not know. A *scatter* adds values into an array at positions that
are data. If two may share a position, the GPU's threads add them in no fixed order.
"""

import re
from collections import Counter

_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = (.*?) ([a-z][a-z-]*)\((.*)", re.M)


def tally(text: str) -> Counter:
    """The `launches`, `waits`, `open loops` and `unordered scatters` of one call.

    Whatever is in a loop counts once for each trip. An open loop counts as one trip, and a branch as the side
    with more launches.
    """
    computations = _COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in computations}

    def called(key: str, attributes: str) -> str:
        return re.findall(rf"\b{key}=%([\w.-]+)", attributes)[0]

    def count(name: str) -> Counter:
        total: Counter = Counter()
        for shape, kind, attributes in _INSTRUCTION.findall(bodies[name]):
            if kind == "while":
                trip = count(called("body", attributes))
                if known := re.search(r'known_trip_count":\{"n":"(\d+)"', attributes):
                    total += {key: int(known[1]) * number for key, number in trip.items()}
                else:
                    total += trip + count(called("condition", attributes)) + Counter(["waits", "open loops"])
            elif kind == "conditional":
                sides = re.findall(r"%([\w.-]+)", re.split(r"(?:branch|true)_computations?=", attributes)[1])
                total += max(map(count, sides), key=lambda side: side["launches"]) + Counter(["waits"])
            elif kind == "call":
                total += count(called("to_apply", attributes))
            elif kind == "fusion":  # several operations in one kernel
                total["launches"] += 1
                total["unordered scatters"] += count(called("calls", attributes))["unordered scatters"]
            elif kind not in _NO_LAUNCH and not kind.endswith("-done"):  # that ends what a "-start" launched
                total["launches"] += 1
                if kind == "scatter" and shape.startswith("f"):  # integers add exactly in any order
                    adds = " add(" in bodies[called("to_apply", attributes)]
                    total["unordered scatters"] += adds and _may_collide(attributes, bodies[name])
        return total

    return count(next(name for is_entry, name, _ in computations if is_entry))


def _may_collide(attributes: str, body: str) -> bool:
    """Whether a scatter in this body has several positions, and no promise that they differ."""
    positions = re.findall(r"%[\w.-]+", attributes)[1]  # its second operand, with a row for each
    rows = re.findall(rf"{re.escape(positions)} = \w+\[(\d*)", body)[0]
    return int(rows or 1) > 1 and "unique_indices=true" not in attributes
