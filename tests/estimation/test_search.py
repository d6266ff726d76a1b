"""The search itself: its steps, its two schedules and its checkpoints."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from hetinc import Moments, Parameter, ParameterSpace, Problem, estimate
from hetinc.estimation.objectives.objective import Staged
from hetinc.estimation.search.minimise import _restored, minimise
from hetinc.estimation.search.optimisers import CONVERGED, GaussNewton, begin
from hetinc.runtime.devices import schedule

RELEASED = Path(__file__).parents[1] / "fixtures" / "search-1"


def banana(p, _):
    return jnp.array([p["b"] - p["a"] ** 2, p["a"], p["a"] + p["b"]])


def valley(steepness=100.0, upper=3.0, **options):
    """Rosenbrock's valley, whose floor is lowest at (1, 1)."""
    moments = Moments(pd.DataFrame({"moment": list("abc")}), np.array([0.0, 1.0, 2.0]), np.eye(3) / 64)
    space = ParameterSpace([Parameter("a", -1.25, -3.0, upper), Parameter("b", 1.0, -3.0, 3.0)])
    return Problem(banana, space, moments, weights=np.array([steepness, 1.0, 0.0]), **options)


def test_a_search_that_the_first_release_saved_resumes(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "saved")
    stored = json.loads((folder / "search.json").read_text())["record"]
    paused = minimise(valley(slow=True), max_steps=1, checkpoint=folder)
    assert (paused.steps, paused.local.gradient.tolist()) == (stored["steps"], stored["local"]["slope"])
    result = estimate(valley(slow=True), checkpoint=folder)
    assert result.converged
    assert result.estimates == pytest.approx({"a": 1, "b": 1}, abs=1e-3)
    assert json.loads((folder / "search.json").read_text())["record"]["version"] == 2


def test_a_checkpoint_of_an_older_objective_keeps_only_its_point():
    stored = json.loads((RELEASED / "search.json").read_text())["record"]
    search = _restored(valley(oldest_checkpoint=2), stored)
    assert (search.x.tolist(), search.steps, search.local.value) == (stored["x"], 0, np.inf)


def test_corrections_follow_a_narrow_valley_in_fewer_steps():
    plain, corrected = (minimise(valley(1e4, corrections=count)) for count in (0, 3))
    assert plain.status == corrected.status == CONVERGED
    np.testing.assert_allclose(corrected.x, 1, atol=1e-3)
    assert corrected.steps < plain.steps / 2


def test_a_rejected_step_is_not_tried_again():
    problem, method = valley(), GaussNewton()
    first = method.step(
        problem.objective, replace(begin(problem.objective, problem.space.start), damping=1e-10)
    )
    second = method.step(problem.objective, first)
    np.testing.assert_array_equal(second.x, first.x)
    long, short = (np.linalg.norm(method.propose(problem.objective, s) - s.x) for s in (first, second))
    assert short < 0.75 * long


def banana_by_hand(p, inputs, names):
    derivatives = {"a": jnp.array([-2 * p["a"], 1, 1]), "b": jnp.array([1.0, 0, 1])}
    return banana(p, inputs), {name: derivatives[name] for name in names}


@pytest.mark.parametrize("upper", [3.0, 0.5])
def test_schedules_and_stages_take_the_same_steps(upper):
    problem = valley(upper=upper, corrections=2)
    expected, staged = (
        minimise(problem),
        minimise(replace(problem, statistics=Staged(banana, banana_by_hand))),
    )
    with schedule("accelerator"):
        accelerated = minimise(problem)
        program = str(jax.make_jaxpr(lambda search: GaussNewton().step(problem.objective, search))(expected))
    assert "cond[" not in program
    assert "while[" not in program
    for search in (staged, accelerated):
        assert (search.steps, search.status) == (expected.steps, CONVERGED)
        np.testing.assert_allclose(search.x, expected.x, atol=1e-9)


def test_calibration_starts_from_its_predicted_value():
    problem = valley(calibrated=("k",))
    problem = replace(problem, space=replace(problem.space, template={"k": -2.0}))
    start = begin(problem.objective, problem.space.start)
    local = replace(start.local, jacobian=np.ones((4, 2)))
    warmed = problem.objective.warmed(local, start.x, start.x + 0.1)
    assert float(warmed.unpack.origin["k"]) == pytest.approx(-2 * np.exp(-0.1))


def test_a_checkpoint_does_not_outlive_an_edit_of_the_model(tmp_path):
    def shifted(p, inputs):
        return banana({**p, "a": p["a"] - 0.5}, inputs)

    assert estimate(valley(slow=True), checkpoint=tmp_path).estimates["a"] == pytest.approx(1, abs=1e-3)
    edited = estimate(replace(valley(slow=True), statistics=shifted), checkpoint=tmp_path)
    assert edited.estimates["a"] == pytest.approx(1.5, abs=1e-3)
