"""Clustered means agree with their formula, however the rows are chunked, and take little memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from hetinc.estimation.moments import cells, terms


@pytest.mark.parametrize("cached", [0, 2**22])
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("rows_each", [1, 3])
def test_clustered_means_match_their_formula_on_every_route(monkeypatch, cached, dense, rows_each):
    monkeypatch.setattr(cells, "_MOST_TERMS_CACHED", cached)
    monkeypatch.setattr(terms, "_TERMS_IN_A_CHUNK", 500)
    generator = np.random.default_rng(rows_each)
    value = 5 + generator.standard_normal((900, 4))
    weight = generator.uniform(size=(900, 4))
    value[generator.uniform(size=value.shape) < 0.3] = np.nan
    order = np.arange(4) if dense else np.array([2, 0, 3, 1])
    found = cells.clustered_means(
        pd.DataFrame({"moment": list("abcd")}),
        lambda rows: (order, value[rows][:, order], weight[rows][:, order]),
        np.arange(900) // rows_each,
    )
    share = weight * np.isfinite(value) / np.sum(weight * np.isfinite(value), axis=0)
    means = np.nansum(share * value, axis=0)
    influence = np.nansum((share * (value - means)).reshape(-1, rows_each, 4), axis=1)
    np.testing.assert_allclose(found.values, means, rtol=1e-12)
    np.testing.assert_allclose(found.covariance, influence.T @ influence, rtol=1e-9)
    np.testing.assert_array_equal(found.counts, np.isfinite(value).sum(axis=0))


@pytest.mark.parametrize("dense", [False, True])
def test_the_matrix_of_households_by_moments_is_never_held_whole(dense):
    growth = np.random.default_rng(0).standard_normal((200_000, 14))
    first, second = np.triu_indices(14)
    moment = np.arange(len(first))[:: 1 if dense else -1]
    tracemalloc.start()
    cells.clustered_means(
        pd.DataFrame({"moment": moment}),
        lambda rows: (moment, growth[rows][:, first] * growth[rows][:, second], np.ones(1)),
        np.arange(len(growth)),
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(growth) * len(moment) / 4
