import gc
import os
from pathlib import Path

# Before NumPy loads: its threads spin against those of other test processes, at many times the cost.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiling is most of the suite's time. The experiments and the demo, which CI also runs, compile in full.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

import jax
import matplotlib
import pytest

import hetinc

matplotlib.use("Agg")
SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(autouse=True)
def cache_as_it_was():
    """A command turns the cache on for its whole process, which must not reach the next test."""
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before = {name: getattr(jax.config, name) for name in names}
    yield
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Tests also compile outside hetinc. Clearing between modules spares a module's shared programs."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def missing():
    """A function for a test to call if it lacks something. That skips the test, but in CI it fails it."""
    return pytest.fail if os.environ.get("CI") else pytest.skip


@pytest.fixture(scope="session")
def real_data(missing):
    """The folder of survey files, which may not ship with the project."""
    folder = Path(os.environ.get("HETINC_DATA", SHARED / "data"))
    if not folder.is_dir():
        missing(f"no survey data in {folder}: set HETINC_DATA")
    return folder


@pytest.fixture
def bootstrap_gaps(monkeypatch):
    """A function that says how far a fit's replications are from ordinary searches, in standard errors."""
    from hetinc.studies import resampling

    def gaps(result, count, names, k_steps):
        found = {k: hetinc.bootstrap(result, count, k_step=k).tables["replications"] for k in k_steps}
        monkeypatch.setattr(resampling, "_search_plans", lambda *_: (resampling.SearchPlan(), None))
        monkeypatch.setattr(resampling, "_MIN_REPLICATIONS_TO_COMPILE", count + 1)
        ordinary = hetinc.bootstrap(result, count).tables["replications"]
        errors = [result.std_errors[name] for name in names]
        return {k: ((table - ordinary)[names] / errors).abs().to_numpy() for k, table in found.items()}

    return gaps
