"""The choice of a schedule."""

from types import SimpleNamespace

import equinox as eqx
import jax
import pytest

from hetinc.runtime import devices
from hetinc.runtime.devices import batch_size, on_accelerator, schedule
from hetinc.runtime.memory import memory


@pytest.mark.parametrize("jit", [jax.jit, eqx.filter_jit])
def test_a_trace_for_one_schedule_is_not_reused_for_the_other(jit):
    traced = jit(lambda: jax.numpy.asarray(on_accelerator()))
    assert traced() == (jax.default_backend() != "cpu")
    with schedule("accelerator"):
        assert traced()
        with schedule("cpu"):
            assert not traced()


def test_an_accelerators_batch_is_the_largest_divisor_of_the_tasks_that_fits_in_memory():
    with jax.default_device("cpu"), schedule("accelerator"):
        assert batch_size(10, 1) == 10
        assert batch_size(10, memory() / 4 / 7) == 5
        assert batch_size(10, memory()) == 1


def test_a_cpu_runs_tasks_one_at_a_time():
    with schedule("cpu"):
        assert batch_size(10, 1) == 1


@pytest.mark.parametrize(
    ("statistics", "at_once"), [({"bytes_limit": 6e9}, 10), ({"bytes_limit": 60e9}, 100), (None, 10)]
)
def test_a_gpus_batch_follows_its_own_memory_and_never_the_hosts(monkeypatch, statistics, at_once):
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: statistics)
    monkeypatch.setattr(devices, "current_device", lambda: gpu)
    monkeypatch.setattr(devices, "memory", lambda: 10**12)
    assert batch_size(200, 0.14e9) == at_once
