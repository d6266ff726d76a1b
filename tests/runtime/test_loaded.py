"""A long-lived process does not run out of memory maps."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import hetinc
from hetinc.estimation.objectives.weights import weigh
from hetinc.runtime import loaded
from hetinc.runtime.programs import small_program

pytestmark = pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux counts maps")

JAX_KEEPS_THEM = pytest.mark.xfail(
    jax.__version_info__ >= (0, 12),
    reason="JAX itself keeps what it lowers with keep_unused, until the last resort clears its caches",
)


def live_programs():
    return len(jax.devices()[0].client.live_executables())


@pytest.mark.slow  # it clears the programs that other tests share
@pytest.mark.parametrize("stored", [False, pytest.param(True, marks=JAX_KEEPS_THEM)])
def test_programs_of_ever_new_shapes_do_not_pile_up_in_memory(stored, tmp_path, monkeypatch):
    monkeypatch.setattr(loaded, "MAX_PROGRAMS", 5)
    if stored:
        hetinc.enable_cache(tmp_path)
    jax.clear_caches()
    weighed = small_program(weigh)
    before = live_programs()
    maps = []
    for size in range(2, 32):
        assert np.asarray(weighed(np.ones(size), np.ones(size))).sum() == size
        maps.append(loaded._maps_in_use())
    assert live_programs() == before + 5
    assert maps[-1] - maps[9] < 10 <= 2 * (maps[4] - maps[0])
    jax.clear_caches()
    assert live_programs() <= before
    compilation_cache.reset_cache()


@pytest.mark.slow
def test_what_jax_compiled_by_itself_is_freed_when_maps_run_short(monkeypatch):
    for size in range(2, 12):
        jnp.cumsum(np.ones(size))
    before = live_programs()
    monkeypatch.setattr(loaded, "_USUAL_MAP_LIMIT", 10)
    with loaded.LoadedPrograms().loading("another"):
        assert live_programs() <= before - 10


def test_the_least_recently_used_program_is_dropped_first(monkeypatch):
    monkeypatch.setattr(loaded, "MAX_PROGRAMS", 2)
    programs = loaded.LoadedPrograms()
    programs.add("first", sum)
    programs.add("second", min)
    programs.get("first")
    programs.add("third", max)
    assert [programs.get(key) for key in ("first", "second", "third")] == [sum, None, max]
