"""The search itself: its steps, its forms for a CPU and for an accelerator, and its checkpoints."""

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
from hetinc.estimation.objectives.objective import StagedStatistics
from hetinc.estimation.search.minimise import _restored, minimise
from hetinc.estimation.search.optimisers import CONVERGED, GaussNewton, initial_search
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


def test_a_rejected_step_is_followed_by_a_clearly_shorter_one():
    problem = valley()
    method = GaussNewton()
    undamped = replace(initial_search(problem.objective, problem.space.start), damping=1e-10)
    first = method.step(problem.objective, undamped)
    second = method.step(problem.objective, first)
    np.testing.assert_array_equal(second.x, first.x)  # so the step was rejected

    def next_step_length(search):
        return np.linalg.norm(method.propose(problem.objective, search) - search.x)

    assert next_step_length(second) < 0.75 * next_step_length(first)


def banana_by_hand(p, inputs, names):
    derivatives = {"a": jnp.array([-2 * p["a"], 1, 1]), "b": jnp.array([1.0, 0, 1])}
    return banana(p, inputs), {name: derivatives[name] for name in names}


@pytest.fixture(scope="module", params=[3.0, 0.5], ids=["interior", "on bound"])
def problem_and_search(request):
    problem = valley(upper=request.param, corrections=2)
    return problem, minimise(problem)


def assert_same_search(search, expected):
    assert (search.steps, search.status) == (expected.steps, CONVERGED)
    np.testing.assert_allclose(search.x, expected.x, atol=1e-9)


def test_statistics_with_their_own_jacobian_take_the_same_steps(problem_and_search):
    problem, expected = problem_and_search
    staged = replace(problem, statistics=StagedStatistics(banana, banana_by_hand))
    assert_same_search(minimise(staged), expected)


def test_the_form_for_an_accelerator_takes_the_same_steps(problem_and_search):
    problem, expected = problem_and_search
    with schedule("accelerator"):
        assert_same_search(minimise(problem), expected)


def test_a_step_on_an_accelerator_has_no_branch_or_open_ended_loop(problem_and_search):
    problem, search = problem_and_search
    with schedule("accelerator"):
        program = str(jax.make_jaxpr(lambda search: GaussNewton().step(problem.objective, search))(search))
    assert "cond[" not in program
    assert "while[" not in program


def test_calibration_starts_from_its_predicted_value():
    problem = valley(calibrated=("k",))
    problem = replace(problem, space=replace(problem.space, template={"k": -2.0}))
    start = initial_search(problem.objective, problem.space.start)
    local = replace(start.local, jacobian=np.ones((4, 2)))
    objective = problem.objective.with_guesses(local, start.x, start.x + 0.1)
    assert float(objective.unpack.origin["k"]) == pytest.approx(-2 * np.exp(-0.1))


def test_a_checkpoint_does_not_outlive_an_edit_of_the_model(tmp_path):
    def shifted(p, inputs):
        return banana({**p, "a": p["a"] - 0.5}, inputs)

    assert estimate(valley(slow=True), checkpoint=tmp_path).estimates["a"] == pytest.approx(1, abs=1e-3)
    edited = estimate(replace(valley(slow=True), statistics=shifted), checkpoint=tmp_path)
    assert edited.estimates["a"] == pytest.approx(1.5, abs=1e-3)
