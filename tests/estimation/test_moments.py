"""Clustered means against the formula written out whole, and their memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from hetinc.estimation.moments import cells as moments


@pytest.mark.parametrize("kept", [0, 2**22])
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("rows_each", [1, 3])
def test_every_route_gives_the_clustered_covariance(monkeypatch, kept, dense, rows_each):
    monkeypatch.setattr(moments, "_KEPT", kept)
    monkeypatch.setattr(moments, "_CHUNK", 500)
    generator = np.random.default_rng(rows_each)
    value, weight = 5 + generator.standard_normal((900, 4)), generator.uniform(size=(900, 4))
    value[generator.uniform(size=value.shape) < 0.3] = np.nan
    order = np.arange(4) if dense else np.array([2, 0, 3, 1])
    found = moments.clustered_means(
        pd.DataFrame({"moment": list("abcd")}),
        lambda rows: (order, value[rows][:, order], weight[rows][:, order]),
        np.arange(900) // rows_each,
    )
    share = weight * np.isfinite(value) / np.sum(weight * np.isfinite(value), axis=0)
    means = np.nansum(share * value, axis=0)
    scores = np.nansum((share * (value - means)).reshape(-1, rows_each, 4), axis=1)
    np.testing.assert_allclose(found.values, means, rtol=1e-12)
    np.testing.assert_allclose(found.covariance, scores.T @ scores, rtol=1e-9)
    np.testing.assert_array_equal(found.counts, np.isfinite(value).sum(axis=0))


@pytest.mark.parametrize("dense", [False, True])
def test_households_by_moments_is_never_held_whole(dense):
    growth = np.random.default_rng(0).standard_normal((200_000, 14))
    first, second = np.triu_indices(14)
    moment = np.arange(len(first))[:: 1 if dense else -1]
    tracemalloc.start()
    moments.clustered_means(
        pd.DataFrame({"moment": moment}),
        lambda rows: (moment, growth[rows][:, first] * growth[rows][:, second], np.ones(1)),
        np.arange(len(growth)),
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(growth) * len(moment) / 4
