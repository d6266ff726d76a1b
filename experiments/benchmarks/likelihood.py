"""The likelihood of BPP's panel against the same in NumPy under SciPy, and its growth up to a register.

The peer has the same patterns, cross-products, start and bounds, and takes L-BFGS-B with finite differences.
The registers lack a tenth of their rows at random, which makes thousands of patterns. Their time is that of
reading the file and of a default fit, compiling included.
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
from harness import peak_megabytes, survey_file
from race import process, race

import hetinc
from hetinc.estimation.search.minimise import minimise

TRUTH = {"phi": 0.4, "psi": 0.2, "theta": 0.25, "v_perm": 0.03}
WALK, NOW = np.tri(16)[1:], np.eye(16)[1:]  # from the shocks of 1977-92 to the levels of 1978-92


def psid_problem(quick: bool) -> Any:
    options = {"stationary": True} if quick else {"preset": "bpp2008"}
    panel = hetinc.read_panel(survey_file("bpp_levels.csv"))
    return hetinc.bpp.problem(panel, method="likelihood", first_stage="C(age)", **options)


def numpy_covariance(p: Any) -> np.ndarray:
    permanent = np.vstack([WALK, p.phi * WALK])
    transitory = np.vstack([NOW + p.theta[0] * np.eye(16)[:-1], p.psi * WALK])
    cells = permanent * p.v_perm @ permanent.T + transitory * p.v_tran @ transitory.T
    cells[15:, 15:] += WALK * p.v_xi @ WALK.T + NOW * p.v_u @ NOW.T
    return cells


def ours(quick: bool) -> Callable[[], dict]:
    problem = psid_problem(quick)
    return lambda: {"objective": float(minimise(problem).local.value)}


def peer(quick: bool) -> Callable[[], dict]:
    problem = psid_problem(quick)
    histories, space, patterns = problem.histories, problem.space, []
    for pattern in histories.patterns():
        if len(pattern.end):
            values, picks = histories.observed(pattern), np.eye(31, 30)
            patterns.append((picks[pattern.end] - picks[pattern.start], len(values), values.T @ values))

    def deviance(scaled: np.ndarray) -> float:
        cells, total = numpy_covariance(space.unpack(scaled * space.start)), 0.0
        for contrast, count, products in patterns:
            factor, solved, failed = scipy.linalg.lapack.dposv(contrast @ cells @ contrast.T, products)
            if failed:
                return 1e6
            total += count * np.log(2 * np.pi * factor.diagonal() ** 2).sum() + solved.trace()
        return total

    def work() -> dict:
        bounds = np.transpose(space.bounds / space.start)
        fit = scipy.optimize.minimize(deviance, np.ones(len(bounds)), method="L-BFGS-B", bounds=bounds)
        return {"objective": fit.fun, "evaluations": fit.nfev}

    return work


def write_register(households: int, path: Path) -> None:
    frame = hetinc.bpp.simulate_panel(households=households, values=TRUTH).frame
    frame[np.random.default_rng(0).random(len(frame)) > 0.1].to_parquet(path)


def fit_register(path: Path) -> dict[str, Any]:
    start = time.process_time()
    panel = hetinc.read_panel(path)
    result = hetinc.bpp.fit(panel, method="likelihood")
    seconds, megabytes = time.process_time() - start, peak_megabytes()
    assert result.converged
    assert abs(result.estimates["phi"] - TRUTH["phi"]) < 4 * result.std_errors["phi"]
    row = {"work": f"BPP's likelihood, {panel.households:,} households", "ours": seconds, "our MB": megabytes}
    return row | {"findings": {"rows": len(panel), "steps": result.steps}}


def run(quick: bool) -> list[dict[str, Any]]:
    sides = partial(ours, quick), partial(peer, quick)
    rows = [race("BPP's likelihood, compiled fit", *sides, target=20, turns=1, quick=quick)]
    gap = rows[0]["findings"]["peer"]["objective"] - rows[0]["findings"]["ours"]["objective"]
    assert -1e-6 < gap < 0.1, "the two did not reach one peak"
    with tempfile.TemporaryDirectory() as folder:
        for households in [] if quick else [250_000, 1_000_000]:
            path = Path(folder) / "register.parquet"
            with process() as pool:
                pool.submit(write_register, households, path).result()
            with process() as pool:
                rows.append(pool.submit(fit_register, path).result())
    return rows
