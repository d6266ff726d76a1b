import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

from hetinc.models.guvenen_smith.auxiliary import estimate_auxiliary
from hetinc.models.guvenen_smith.filling import quantile_at_mean_rank
from hetinc.models.guvenen_smith.survey_pattern import (
    SurveyMatrices,
    SurveyPattern,
    SurveySample,
    chunk_cells,
)

AGES = 20
HOUSEHOLDS = 300
GROUPS = [(0, 9), (9, 20)]


def terms(path, t, step):
    """The terms of (22)-(23) for one household and age, from a path with two more steps beyond each end.

    Returns:
        The leads and lags; the mean and growth of the past and future; and the current value.
    """
    inner = path[2 * step : -2 * step]
    past = max(t - 3 * step, 0)
    future = min(t + 3 * step, AGES - 1)
    near = [path[t + (2 + k) * step] for k in (-1, 1, -2, 2)]
    past_growth = (inner[past] - inner[0]) / max(past, 1)
    future_growth = (inner[-1] - inner[future]) / max(AGES - 1 - future, 1)
    return near, [inner[: past + 1].mean(), inner[future:].mean(), past_growth, future_growth], inner[t]


def least_squares(rows, weights):
    """The coefficients and residual standard deviation of the last column on the others."""
    rows = np.array(rows) * np.sqrt(weights)[:, None]
    coefficients, squares, *_ = np.linalg.lstsq(rows[:, :-1], rows[:, -1])
    return [*coefficients, np.sqrt(squares[0] / sum(weights))]


@pytest.mark.parametrize("step", [1, 2])
def test_the_auxiliary_estimates_equal_those_of_a_plain_loop_over_weighted_rows(step):
    rng = np.random.default_rng(step)
    y, c, ratio = rng.normal(size=(3, AGES, HOUSEHOLDS)) + rng.normal(size=(3, 1, HOUSEHOLDS))
    weight = (rng.uniform(size=y.shape) < 0.6) * rng.uniform(0.5, 2, y.shape)
    seen = SurveyMatrices(weight, weight * (rng.uniform(size=y.shape) < 0.8), weight)
    pattern = SurveyPattern(
        weights=seen,
        cells=chunk_cells(seen, GROUPS, None),
        consumption_level=0.0,
        bandwidth=0.002,
        spacing=step,
        fill="mean",
        income_only=False,
        matches_wealth=True,
        matches_dispersion=False,
    )
    sample = SurveySample(SurveyMatrices(y, c, ratio), pattern)
    ours = eqx.filter_jit(estimate_auxiliary)(sample, jnp.ones(HOUSEHOLDS)).vector()

    def filled(x, known):
        x = x - np.average(y, axis=1, weights=weight)[:, None]
        mean = np.average(x, axis=0, weights=known)
        return np.r_[[mean] * 2 * step, np.where(known, x, mean), [mean] * 2 * step].T

    incomes = filled(y, seen.income > 0)
    consumptions = filled(c, seen.consumption > 0)
    expected = []
    for start, end in GROUPS:
        for equation in (0, 1):
            cells = np.argwhere(seen[equation][start:end]) + np.array([start, 0])
            rows = []
            for t, h in cells:
                near, far, now = terms(incomes[h], t, step)
                row = [1, *near, *far, now]
                if equation == 1:
                    consumption_near, _, consumption_now = terms(consumptions[h], t, step)
                    row += [*consumption_near, consumption_now]
                rows.append(row)
            expected += least_squares(rows, weight[tuple(cells.T)])
    np.testing.assert_allclose(ours[:-1], expected, atol=1e-9)
    median = np.quantile(ratio.ravel(), 0.5, weights=weight.ravel(), method="inverted_cdf")
    assert float(ours[-1]) == pytest.approx(median, abs=0.003)


def test_the_smooth_fill_is_close_to_the_quantile_at_the_mean_rank():
    rng = np.random.default_rng(0)
    x = np.linspace(0.3, 0.6, 5)[:, None] * (rng.normal(size=(5, 4000)) + rng.normal(size=(1, 4000)))
    seen = 1.0 * (rng.uniform(size=x.shape) < 0.7)
    seen[0] = 1
    ranks = [np.searchsorted(np.sort(row[on > 0]), row) / on.sum() for row, on in zip(x, seen, strict=True)]
    mean = np.clip(np.average(ranks, axis=0, weights=seen), 0.005, 0.995)
    exact = [np.quantile(row[on > 0], mean) for row, on in zip(x, seen, strict=True)]
    ours = eqx.filter_jit(quantile_at_mean_rank)(x, np.arange(x.size, dtype=np.int32), seen.ravel(), 0.01)
    assert np.abs(ours - np.array(exact)).mean() < 0.005
