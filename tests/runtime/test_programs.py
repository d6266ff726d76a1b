"""A stored program gives what tracing gives, and is never stale."""

import json
import os
import shutil
import subprocess
import sys
from functools import partial, wraps
from pathlib import Path
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import hetinc
from hetinc.estimation.objectives.objective import Coordinates
from hetinc.estimation.objectives.weights import weigh
from hetinc.estimation.problems.parameters import ParameterMap, with_fields
from hetinc.runtime import devices, effort, signatures, source
from hetinc.runtime.programs import brief_program, program, small_program

PROBE = """
import jax.numpy as jnp
from hetinc.runtime.programs import brief_program, program, small_program
FACTOR = 2.0
traces = []

@program
def solve(matrix):
    traces.append(None)
    return FACTOR * jnp.linalg.cholesky(matrix)[0, 0]
"""
RUN = """
import json, pathlib, sys
from hetinc.runtime.source import running_a_command
command = running_a_command()
{early}
command.__enter__()
import numpy as np
import hetinc
hetinc.enable_cache("cache")
file = pathlib.Path("hetinc/probe.py")
edit = lambda old, new: file.write_text(file.read_text().replace(old, new))
{before}
from hetinc import probe
{after}
print(json.dumps([float(probe.solve(np.eye(2) * 100)), len(probe.traces)]))
"""
PATCHED = """
import json, sys
import numpy as np
import hetinc
from hetinc.lifecycle import CRRA
from hetinc.models.abb import quantiles
from hetinc.runtime.programs import program
hetinc.enable_cache(sys.argv[1])
if sys.argv[2] == "patched":
    CRRA.inverse_marginal = lambda self, marginal: 1 / marginal
    quantiles.KNOTS += 1.0
law = quantiles.Law(np.zeros(()), np.arange(1.0, 6.0))
step = program(hetinc.lifecycle.egm_step)(CRRA(np.array(2.0)), np.arange(2.0), np.full(2, 4.0))
print(json.dumps([float(step.consumption[-1]), float(program(quantiles.Law.spread)(law, np.array(1.5)))]))
"""
MATRIX = np.array([[2.0, 1.0], [1.0, 3.0]])
GAP = np.array([1.0, -2.0])  # so `weigh(MATRIX, GAP)`, their product, is [0, -5]
LEVEL = "xla_backend_optimization_level"


@pytest.fixture
def cache(tmp_path):
    names = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
    before = {name: jax.config.values[name] for name in names}
    compilation_cache.reset_cache()
    yield hetinc.enable_cache(tmp_path)
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.fixture
def as_a_command(monkeypatch):
    """Follow pointers to stored programs without tracing, as the `hetinc` command does."""
    monkeypatch.setattr(source, "running_code_matches_files", lambda: True)


@pytest.fixture
def lowered():
    """The names of the functions that JAX lowers during the test."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.slow
def test_no_edit_of_the_source_leaves_a_stale_program(tmp_path):
    shutil.copytree(Path(hetinc.__file__).parent, tmp_path / "hetinc")
    (tmp_path / "hetinc" / "probe.py").write_text(PROBE)
    environment = {**os.environ, "PYTHONPATH": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}

    def run(early="", before="", after=""):
        command = [sys.executable, "-W", "error", "-c", RUN.format(early=early, before=before, after=after)]
        return json.loads(subprocess.check_output(command, cwd=tmp_path, env=environment))

    assert run() == [20, 1]
    assert run() == [20, 0]  # and LAPACK ran, although nothing was lowered
    assert run(early="from hetinc import probe; probe.FACTOR = 5.0") == [50, 1]
    assert run() == [20, 0]
    # Edits of the same length, in an expression, while a process runs: after it read the file, and before.
    assert run(after="edit('R * jnp', 'R + jnp')") == [20, 1]
    assert run() == [12, 1]
    assert run(before="edit('R + jnp', 'R - jnp')") == [-8, 1]


@pytest.mark.slow
def test_patched_and_unpatched_code_never_share_a_stored_program(tmp_path):
    def run(code):
        return json.loads(subprocess.check_output([sys.executable, "-c", PATCHED, tmp_path, code]))

    for _ in range(2):
        assert run("patched") == pytest.approx([1 / 4, 3 + 1 / 3])
        assert run("plain") == pytest.approx([1 / 2, 4])
    assert len(list(tmp_path.glob("hetinc_spread-*"))) == 2


def test_outside_a_command_a_stored_program_is_traced_again_but_not_compiled(cache, lowered, monkeypatch):
    program(weigh)(MATRIX, GAP)
    monkeypatch.setattr(jax.stages.Lowered, "compile", None)
    assert program(weigh)(MATRIX, GAP).tolist() == [0, -5]
    assert lowered.count("jit(hetinc_weigh)") == 2


def test_a_users_limit_on_the_cache_holds_after_every_program(cache):
    program(weigh)(MATRIX, GAP)
    limit = 3 * max(path.stat().st_size for path in cache.glob("hetinc_*"))
    for path in cache.glob("*-cache"):
        path.unlink()
    jax.config.update("jax_compilation_cache_max_size", limit)
    try:
        for size in range(3, 10):
            program(weigh)(np.eye(size), np.ones(size))
            assert 0 < sum(path.stat().st_size for path in cache.glob("hetinc_*")) <= limit
    finally:
        jax.config.update("jax_compilation_cache_max_size", -1)


def test_a_loaded_program_returns_exactly_what_a_traced_one_does(cache, as_a_command, lowered):
    unpack = ParameterMap({"a": GAP, "name": "text", "key": jax.random.key(3)}, {"a": MATRIX})
    box = Coordinates(GAP, None)
    for function, arguments in [(ParameterMap.__call__, (unpack, GAP)), (with_fields, (box, {"upper": 1}))]:
        expected = eqx.filter_jit(function)(*arguments)
        stored = program(function)(*arguments)
        lowered.clear()
        loaded = program(function)(*arguments)
        assert not lowered
        assert eqx.tree_equal(expected, stored, loaded, typematch=True)


def test_each_static_value_gets_its_own_program(cache, as_a_command):
    box = Coordinates(GAP, None)
    for value in (1, 1.0, True, "1", (1,), 2):
        for call in (program(with_fields), program(with_fields)):
            assert repr(call(box, {"upper": value}).upper) == repr(value)


def test_each_shape_and_precision_gets_its_own_program(cache, as_a_command):
    assert program(weigh)(MATRIX, GAP).tolist() == [0, -5]
    assert program(weigh)(GAP, GAP).tolist() == [1, 4]
    with jax.enable_x64(False):
        assert program(weigh)(MATRIX, GAP).dtype == np.float32


def test_each_schedule_gets_its_own_program(cache, as_a_command):
    asking = program(devices.on_accelerator)
    for name in ("cpu", "accelerator", "cpu"):
        with devices.schedule(name):
            assert asking() == program(devices.on_accelerator)() == (name == "accelerator")


def test_a_damaged_entry_is_replaced(cache, as_a_command, lowered):
    program(weigh)(MATRIX, GAP)
    paths = list(cache.glob("hetinc_weigh-*-cache"))
    assert len(paths) == 2
    for path in paths:
        path.write_bytes(path.read_bytes()[:50])
        lowered.clear()
        assert [program(weigh)(MATRIX, GAP).tolist() for _ in range(2)] == [[0, -5]] * 2
        assert lowered == ["jit(hetinc_weigh)"]


def test_every_effort_gives_the_same_answer():
    for compiled in (program, brief_program, small_program):
        assert compiled(weigh)(MATRIX, GAP).tolist() == [0, -5]


def test_a_compiler_option_that_this_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setitem(effort._OPTIONS, "least", {LEVEL: 0, "xla_cpu_option_of_another_version": True})
    assert effort.compiler_options("least", jax.devices("cpu")[0]) == {LEVEL: 0}


def test_a_compiler_option_that_the_user_has_set_is_left_out(monkeypatch):
    monkeypatch.setitem(effort._OPTIONS, "least", {LEVEL: 0})
    monkeypatch.setenv("XLA_FLAGS", f"--{LEVEL}=3")
    assert effort.compiler_options("least", jax.devices("cpu")[0]) == {}


TRITON = "xla_gpu_enable_triton_gemm"


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize(
    ("flags", "options"),
    [("", {TRITON: False}), (f"--{TRITON}=true", {}), (f"--{TRITON}_and_more=true", {TRITON: False})],
)
def test_a_gpu_leaves_products_to_cublas_unless_the_user_objects(
    monkeypatch, tmp_path, flags, options, in_file
):
    cpu, accepts = jax.devices("cpu")[0], effort._xla_accepts
    accepts(LEVEL, 0, cpu)  # XLA reads its flags once, and that must not be below
    monkeypatch.setattr(effort, "_xla_accepts", lambda name, value, _: accepts(name, value, cpu))
    (tmp_path / "flags").write_text(flags)
    monkeypatch.setenv("XLA_FLAGS", str(tmp_path / "flags") if in_file else flags)
    assert effort.compiler_options("full", SimpleNamespace(platform="gpu")) == options


@pytest.mark.parametrize(("users", "used"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH")])
def test_an_accelerator_keeps_all_of_float32_unless_the_user_objects(users, used):
    def traced_product(x):
        return str(jax.make_jaxpr(jnp.dot)(x, x))

    with devices.schedule("accelerator"), jax.default_matmul_precision(users):
        assert f"Precision.{used}," in program(traced_product)(np.eye(2, dtype=np.float32))


@wraps(weigh)
def disguised(weights, gap):
    """A user's function that has the name of one of hetinc's."""
    return 2 * weigh(weights, gap)


def test_a_users_function_is_never_stored(cache):
    assert program(disguised)(MATRIX, GAP).tolist() == [0, -10]
    assert not list(cache.glob("hetinc_*"))


def test_a_call_inside_another_transformation_is_never_stored(cache):
    np.testing.assert_array_equal(jax.jacobian(program(weigh), 1)(MATRIX, GAP), MATRIX)
    assert jax.jit(lambda: program(weigh)(MATRIX, GAP))().tolist() == [0, -5]
    assert not list(cache.glob("hetinc_*"))


def test_code_that_is_not_hetincs_own_has_no_signature():
    class Own(Coordinates):
        pass

    for value in (disguised, Own(0, 1), partial(weigh, Own), jax.grad(weigh), lambda: 0, jnp.sin, object()):
        with pytest.raises(signatures.NoSignature):
            signatures.signature_of((1, [value]))


@pytest.mark.parametrize(("model", "size"), [("guvenen_smith", "cash"), ("kaplan", "assets")])
def test_the_signature_of_a_models_grids_follows_their_sizes(model, size):
    model = getattr(hetinc, model)
    trees = [(model.Parameters(), model.Grids(**{size: points})) for points in (20, 21, 20)]
    keys = [signatures.signature_of(jax.tree.structure(tree)) for tree in trees]
    assert keys[0] == keys[2] != keys[1]
