"""The figures by recent earnings, against pandas, SciPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from hetinc.models.gkos.recent_earnings import Earnings, figures, recent_ranks

GROWTH, RESPONSES = "growth by recent earnings", "impulse responses"


def sample_with_gaps(seed, households=1_500, ages=9):
    """Skewed shocks, with a tenth of years without earnings and a tenth unobserved."""
    rng = np.random.default_rng(seed)
    shape = households, ages
    level = np.exp(rng.standard_normal((households, 1)) - rng.exponential(0.4, shape))
    level *= rng.random(shape) > 0.1
    seen = rng.random(shape) > 0.1
    return Earnings(np.where(seen, level, np.nan), 1.0 * seen)


def figure_points(sample, title, lags=(1, 3)):
    return figures({"data": sample}, lags)[title].set_index("panel")


@pytest.mark.parametrize(("period", "waves"), [(1, 3), (2, 2)])
def test_ranks_are_of_the_mean_over_the_five_years_before(period, waves):
    level, weight = sample_with_gaps(period)
    skipped = np.arange(9) % period > 0
    level[:, skipped] = np.nan
    weight[:, skipped] = 0.0
    recent = pd.DataFrame(level[:, 3:8])
    kept = (level[:, 8 - period] >= 0.2) & ((recent >= 0.2).sum(axis=1) >= waves) & (weight[:, 8] > 0)
    expected = (recent.clip(lower=0.2).mean(axis=1).where(kept).rank() - 0.5) / kept.sum()
    np.testing.assert_allclose(recent_ranks(level, weight, 0.2, period)[:, 8], expected)


def test_moments_are_those_of_arc_growth_with_its_zeros():
    level, weight = sample = sample_with_gaps(0)
    lowest = recent_ranks(level, weight, 1e-300)[:, :-3] < 0.1
    now, later = level[:, :-3][lowest], level[:, 3:][lowest]
    kept = now + later > 0
    growth = 2 * (later - now)[kept] / (later + now)[kept]
    expected = {
        "standard deviation": growth.std(),
        "skewness": scipy.stats.skew(growth),
        "kurtosis": scipy.stats.kurtosis(growth, fisher=False),
    }
    points = figure_points(sample, GROWTH).query("at == 5")
    for name, value in expected.items():
        assert points.loc[f"{name} of 3-year arc growth", "value"] == pytest.approx(value)


@pytest.mark.parametrize("kept", [0.0, 0.6, 1.0])
def test_the_response_to_a_shock_is_the_share_of_it_that_is_undone(kept):
    rng = np.random.default_rng(0)
    shock = 0.2 * rng.standard_normal((4_000, 1))
    level = np.exp(0.1 * rng.standard_normal((4_000, 1)) + shock * [0, 0, 0, 1, kept])
    points = figure_points(Earnings(level, np.ones_like(level)), RESPONSES, lags=(1, 2))
    assert len(points) == 21
    np.testing.assert_allclose(points["value"], (kept - 1) * points["at"], atol=0.006)


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_samples():
    samples = [figures({"data": sample_with_gaps(seed, households=3_000)}, (1, 3)) for seed in range(40)]
    points = pd.concat([pd.concat(sample.values(), ignore_index=True) for sample in samples])
    by_point = points.groupby(["panel", points.index])
    ratios = (by_point["std_error"].mean() / by_point["value"].std()).groupby("panel").mean()
    assert ratios.between(0.8, 1.25).all(), ratios


def test_a_panel_too_short_for_recent_earnings_has_no_such_figures():
    assert figures({"data": sample_with_gaps(0, ages=3), "model": sample_with_gaps(1, ages=3)}, (1, 2)) == {}
