"""One seed gives one set of replications, however they run and whatever befalls them."""

import errno
import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster

import hetinc
from hetinc import InputError, bpp
from hetinc.cli.main import main
from hetinc.estimation.estimate import fitter
from hetinc.estimation.objectives.weights import weigh
from hetinc.estimation.search import minimise as search
from hetinc.runtime import devices
from hetinc.runtime.programs import small_program
from hetinc.studies import resampling
from hetinc.studies.running import batches, cluster
from hetinc.studies.running.batches import Batch

COUNT = 60


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replications")
    bpp.simulate_panel(households=1_500, waves=5).frame.to_parquet(folder / "panel.parquet")
    (folder / "model.toml").write_text("[model]\nstationary = true")
    return folder


@pytest.fixture(scope="module")
def result(folder):
    return bpp.fit(hetinc.read_panel(folder / "panel.parquet"), stationary=True)


@pytest.fixture(scope="module")
def serial(result):
    return hetinc.bootstrap(result, COUNT, memory=0).tables["replications"]


@pytest.fixture
def command(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(hetinc, "enable_cache", lambda: None)  # it would outlast the test
    monkeypatch.setattr(hetinc.Result, "report", lambda *_: None)  # figures take longer than the fits
    files = [folder / "panel.parquet", "--spec", folder / "model.toml", "--out", tmp_path]
    return ["fit", "bpp", *map(str, files), "--bootstrap", str(COUNT)]


def assert_same(result, serial):
    """The result's replications all succeeded, and equal the first of those fitted one by one."""
    draws = result.tables["replications"]
    assert draws.notna().all(axis=None)
    pd.testing.assert_frame_equal(draws, serial[: len(draws)], atol=1e-8, rtol=0, check_index_type=False)


def wait_for(folder, count):
    """Wait until a checkpoint holds so many finished replications."""
    deadline = time.monotonic() + 300
    while len(list(folder.glob("0*.json"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.002)


@pytest.mark.slow
def test_a_batch_keeps_to_its_budget_of_memory(result):
    batch = Batch.within(1e-3, result.problem, COUNT)
    assert 1 < batch.size < COUNT
    assert batch.bytes_per_device <= 1e6


@pytest.mark.slow
def test_batches_match_the_serial_run(result, serial):
    assert_same(hetinc.bootstrap(result, COUNT, memory=1e-3), serial)


@pytest.mark.slow
def test_a_batch_warms_up_as_a_single_search_does(result):
    problem = replace(result.problem, warm_up={"weights": "identity"})
    alone = search.minimise(problem)
    cold = search.minimise(result.problem)
    together = Batch.within(1e-3, problem, COUNT).minimise([problem], 300)[0]
    assert np.abs(together.x - alone.x).max() < 1e-12 < np.abs(cold.x - alone.x).max()


def test_a_batch_that_runs_out_of_memory_is_fitted_one_by_one(result, serial, monkeypatch):
    def exhausted(*_):
        raise RuntimeError("RESOURCE_EXHAUSTED")

    monkeypatch.setattr(Batch, "minimise", exhausted)
    assert_same(hetinc.bootstrap(result, COUNT, memory=1e-3), serial)


@pytest.fixture
def gpu_with(monkeypatch):
    """Plan batches for a GPU of so many gigabytes, whose compiler needs 0.2 for each search."""

    def install(gigabytes):
        def compiled(_, size):
            if 0.2 * size > gigabytes:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return size

        monkeypatch.setattr(batches, "_compile", compiled)
        monkeypatch.setattr(batches, "_bytes_used", lambda size: 0.2e9 * size)
        monkeypatch.setattr(batches, "on_accelerator", lambda: True)
        monkeypatch.setattr(batches, "device_memory", lambda _: gigabytes * 1e9)

    return install


@pytest.mark.parametrize(("gigabytes", "size"), [(6, 14), (60, 64)])
def test_a_batch_takes_at_most_half_of_a_gpu(result, gpu_with, gigabytes, size):
    gpu_with(gigabytes)
    assert Batch.within(None, result.problem, 999).size == size


def test_a_large_gpu_gets_no_more_problems_than_its_host_can_hold(result, gpu_with, monkeypatch):
    gpu_with(60)
    monkeypatch.setattr(devices, "memory", lambda: 100 * result.problem.moments.covariance.nbytes)
    assert 1 < Batch.within(None, result.problem, 999).size < 25


ON_FOUR_DEVICES = """
import sys, hetinc, jax, numpy as np
from hetinc.studies.running.batches import Batch

result = hetinc.bpp.fit(hetinc.read_panel(sys.argv[1]), stationary=True)
assert Batch.within(None, result.problem, 10).size == 12
hetinc.bootstrap(result, 10).save(sys.argv[2])

def mean(p, draws):
    return jax.numpy.exp(p["s"] * draws).mean(keepdims=True)

draws, moments = np.random.default_rng(0).normal(size=4_000), result.problem.moments
one = hetinc.Moments(moments.labels[:1], np.array([1.5]), np.eye(1) / 1e4)
space, shared = hetinc.ParameterSpace([hetinc.Parameter("s", 0.5)]), hetinc.shard_agents(draws)
whole, split = (hetinc.estimate(hetinc.Problem(mean, space, one, x)) for x in (draws, shared))
assert abs(whole.estimates["s"] - split.estimates["s"]) < 1e-8
assert [shard.data.shape for shard in shared.addressable_shards] == [(1_000,)] * 4
assert max(len(array.devices()) for array in jax.tree.leaves(split.problem.on_device[0])) == 4
assert len(hetinc.shard_agents(np.ones((5, 9)), axis=1).devices()) == 3
"""


@pytest.mark.slow
def test_four_devices_match_one(folder, serial, tmp_path):
    arguments = [sys.executable, "-c", ON_FOUR_DEVICES, folder / "panel.parquet", tmp_path]
    subprocess.run(arguments, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, check=True)
    assert_same(hetinc.load(tmp_path), serial)


@pytest.mark.slow
def test_dask_matches_the_serial_run_though_a_worker_dies(command, serial, tmp_path):
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": quiet}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as local, Client(local) as client:
        victim = min(client.run(os.getpid).values())

        def kill():
            wait_for(tmp_path / "checkpoint", 10)
            os.kill(victim, signal.SIGKILL)
            return len(list((tmp_path / "checkpoint").glob("0*.json")))

        with ThreadPoolExecutor(1) as pool:
            killed = pool.submit(kill)
            outcome = CliRunner().invoke(main, [*command, "--scheduler", local.scheduler_address])
    assert outcome.exit_code == 0
    assert killed.result() < COUNT
    assert_same(hetinc.load(tmp_path), serial)


def test_a_scheduler_that_does_not_answer_is_bad_input(result, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="Cannot reach a Dask scheduler"):
            hetinc.bootstrap(result, 2, executor=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


@pytest.mark.slow
def test_a_killed_command_resumes_only_its_own_unfinished_work(command, serial, tmp_path):
    generator = np.random.default_rng(0)
    checkpoint = tmp_path / "checkpoint"
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-m", "hetinc", *command], env=environment) as process:
        wait_for(checkpoint, generator.integers(3, 20))
        time.sleep(generator.uniform(0, 0.02))
        process.kill()
    finished = {path: path.stat().st_mtime_ns for path in sorted(checkpoint.glob("0*.json"))}
    assert len(finished) < COUNT
    cut = finished.popitem()[0]
    cut.write_text(cut.read_text()[:100])

    outcome = CliRunner().invoke(main, command)
    assert outcome.exit_code == 0
    assert "Replications:" not in outcome.stderr  # no progress bar, since this is no terminal
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    assert f"{cut.name} is cut short" in hetinc.load(tmp_path).warnings[-1]
    assert_same(hetinc.load(tmp_path), serial)

    refused = CliRunner().invoke(main, [*command, "--fix", "psi=0"])
    assert refused.exit_code == 2
    assert "differs in: specification" in refused.stderr


def test_an_interrupted_slow_fit_resumes_from_the_output_folder(command, result, tmp_path, monkeypatch):
    steps = []
    advanced = search._advance_until

    def interrupted(*arguments):
        steps.append(arguments[-1])
        if len(steps) == 3:
            raise KeyboardInterrupt
        return advanced(*arguments)

    monkeypatch.setattr(search, "_advance_until", interrupted)
    slow = hetinc.recipe(lambda panel, stationary: replace(bpp.problem(panel, stationary=True), slow=True))
    monkeypatch.setattr(bpp, "fit", fitter(slow))
    assert CliRunner().invoke(main, command[:-2]).exit_code != 0
    assert CliRunner().invoke(main, [*command[:-2], "--fix", "psi=0"]).exit_code == 2
    assert CliRunner().invoke(main, command[:-2]).exit_code == 0
    assert steps[:5] == [1, 2, 3, 1, 3]  # the second 1 checks that the model is still the checkpoint's
    unbroken = bpp.fit(result.problem.recipe.panel, stationary=True)
    assert hetinc.load(tmp_path).estimates == pytest.approx(unbroken.estimates, abs=1e-12)
    assert not (tmp_path / "checkpoint-fit").exists()


def test_the_flags_reach_every_study(command, tmp_path):
    flags = ["2", "--parametric", "--starts", "2", "--diagnose", "--profile", "phi"]
    assert CliRunner().invoke(main, [*command[:-1], *flags]).exit_code == 0
    wanted = {"optima", "weak directions", "profile of phi", "specification test"}
    assert wanted <= set(hetinc.load(tmp_path).tables)


def test_the_flag_parametric_needs_the_flag_bootstrap(command):
    assert "need --bootstrap" in CliRunner().invoke(main, [*command[:-2], "--parametric"]).stderr


@pytest.mark.parametrize(("refusals", "saved"), [(range(3, 6), 8), (range(3, 99), 3)])
def test_a_full_disk_costs_no_work(result, serial, tmp_path, monkeypatch, refusals, saved):
    calls = iter(range(99))

    def fsync(_):
        if next(calls) in refusals:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    done = hetinc.bootstrap(result, 8, checkpoint=tmp_path)
    assert_same(done, serial)
    assert sum("No space left" in warning for warning in done.warnings) == 1
    assert [json.loads(path.read_text())["format"] for path in tmp_path.iterdir()] == [1] * saved


@pytest.fixture(scope="module")
def with_accident(result, tmp_path_factory):
    """A bootstrap of four in which the second replication runs out of memory, and its checkpoint."""
    checkpoint = tmp_path_factory.mktemp("accident")
    build_problem = resampling._bootstrap_problem

    def failing_once(*arguments):
        if arguments[-1] == 1:
            raise MemoryError("out of memory")
        return build_problem(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(resampling, "_bootstrap_problem", failing_once)
        return hetinc.bootstrap(result, 4, checkpoint=checkpoint), checkpoint


def test_an_accident_is_counted_as_one_failed_replication(with_accident):
    bootstrapped, _ = with_accident
    warning = bootstrapped.warnings[-1]
    assert warning.code == "fits-failed"
    assert warning.data == {
        "failed": 1,
        "total": 4,
        "kind": "replications",
        "causes": "1 x MemoryError: out of memory",
    }
    assert bootstrapped.tables["bootstrap"]["replications"].eq(3).all()


def test_the_next_run_tries_an_accident_again(result, serial, with_accident):
    _, checkpoint = with_accident
    assert_same(hetinc.bootstrap(result, 4, checkpoint=checkpoint), serial)


def test_a_mistake_in_every_replication_is_raised():
    with pytest.raises(KeyError, match="typo"):
        hetinc.monte_carlo(lambda seed: {}["typo"], {"phi": 0.5}, 3)


def test_a_checkpoint_tells_apart_steps_that_are_both_called_lambda(folder, tmp_path):
    def run(scale):
        panel = hetinc.read_panel(folder / "panel.parquet").assign(
            log_income=lambda p: scale * p["log_income"]
        )
        hetinc.bootstrap(bpp.fit(panel, stationary=True), 2, checkpoint=tmp_path)

    run(1.0)
    with pytest.raises(InputError, match="differs in: moments"):
        run(1.1)


def specification_test(fit):
    return hetinc.bootstrap(fit, 39, parametric=True).tables["specification test"].iloc[0]


@pytest.fixture(scope="module")
def under_true_model(result):
    return specification_test(result)


def test_the_specification_test_accepts_a_true_model(under_true_model):
    assert under_true_model["p_value"] > 0.05


def test_simulated_objectives_average_the_number_of_overidentifying_moments(result, under_true_model):
    """Under diagonal weights each such moment adds about one to the objective."""
    assert under_true_model["mean"] == pytest.approx(len(result.moments) - len(result.estimates), rel=0.25)


def test_the_specification_test_rejects_a_false_model():
    lagged = bpp.simulate_panel(households=1_500, waves=5, values={"phi_lag": 1.5})
    assert specification_test(bpp.fit(lagged, stationary=True))["p_value"] == 1 / 40


@pytest.mark.slow
def test_dasks_workers_store_their_programs_in_the_callers_cache(tmp_path):
    def weighed(number):
        return float(small_program(weigh)(np.ones(2), np.full(2, 1.0 * number)).sum())

    hetinc.enable_cache(tmp_path)
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": quiet}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as local, Client(local) as client:
        assert dict(cluster.run_on(client, weighed, [1, 2])) == {1: 2, 2: 4}
    assert len(list(tmp_path.glob("hetinc_weigh-*"))) == 1
