import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hetinc.numerics import tasks
from hetinc.numerics.precision import call_in_single_precision


@pytest.mark.parametrize("threads", [1, 2, 3, 16])
@pytest.mark.parametrize("count", [1, 4, 9])
def test_rows_come_back_whole_and_in_order_from_shares_of_one_length(count, threads, monkeypatch):
    monkeypatch.setattr(tasks, "threads_for", lambda _: threads)
    table = np.random.default_rng(count).normal(size=(2, count))
    lengths = set()

    def work(rows):
        lengths.add(len(rows))
        return "value", {"table": table[:, rows]}

    value, found = tasks.by_rows_in_threads(work, count, 1.0, axis=1)
    assert (value, len(lengths)) == ("value", 1)
    np.testing.assert_array_equal(found["table"], table)


@pytest.mark.parametrize("threads", [0, 1, 3])
def test_work_in_advance_keeps_its_order_and_runs_no_further_ahead_than_allowed(threads):
    begun = []

    def square(item):
        begun.append(item)
        return item**2

    for item, found in enumerate(tasks.in_advance(square, range(8), threads)):
        assert found == item**2
        assert max(begun) <= item + threads
    assert sorted(begun) == list(range(8))


def test_single_precision_reaches_other_threads_and_ends_with_the_call():
    def thirds(x):
        return tasks.in_threads(lambda _: jnp.ones(()) * x / 3, range(2), 1.0)

    single = call_in_single_precision(thirds, np.array(1.0))
    assert [(x.dtype, x) for x in single] == [(np.float64, float(np.float32(1) / 3))] * 2
    assert jax.device_get(thirds(np.array(1.0))) == [1 / 3] * 2
