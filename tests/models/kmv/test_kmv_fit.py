"""Fits of `kmv`: recovery from an unbalanced panel, and from GRID's rows to a chain on the command line."""

import numpy as np
import pytest
from click.testing import CliRunner

import hetinc
from hetinc import kmv
from hetinc.cli.main import main

pytestmark = pytest.mark.slow
TRUTH = {"lambda_1": 0.12, "beta_1": 0.5, "sigma_1": 1.3, "lambda_2": 0.015, "beta_2": 0.012, "sigma_2": 1.1}


def test_an_unbalanced_panel_gives_back_the_truth_and_can_be_resampled_and_saved(tmp_path):
    rows = kmv.simulate_panel(households=8_000, seed=3, values=TRUTH).frame
    panel = hetinc.Panel(rows[np.random.default_rng(0).random(len(rows)) > 0.2])
    result = kmv.fit(panel, points=512, min_cell=20)
    frame = result.to_frame(level=0.995).loc[list(TRUTH)]
    assert result.converged
    assert (frame["lower"] < list(TRUTH.values())).all()
    assert (frame["upper"] > list(TRUTH.values())).all()
    assert (frame["std_error"] < 0.6 * frame["estimate"]).all()
    assert result.tests["overidentification"].p_value > 0.01
    assert "kmv-intervals-short" in {warning.code for warning in result.warnings}

    for parametric in (False, True):
        replications = hetinc.bootstrap(result, 2, parametric=parametric, memory=0).tables["replications"]
        assert replications["sigma_2"].nunique() == 2
        np.testing.assert_allclose(replications["sigma_2"], result.estimates["sigma_2"], rtol=0.4)
    assert hetinc.load(result.save(tmp_path)).parameters.beta_1 == result.estimates["beta_1"]


def test_two_commands_go_from_an_export_to_a_quarterly_chain(real_data, tmp_path, monkeypatch):
    """This is for the German row. The manual's page runs the American one."""
    export = real_data.resolve() / "moments/grid_export.csv"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(hetinc, "enable_cache", lambda: None)
    for arguments in (
        ["fit", "kmv", str(export), "--select", "country == 'GER'", "--out", "fit"],
        ["chain", "fit", "--stationary", "--period", "quarter", "--out", "chain.npz"],
    ):
        outcome = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output

    result = hetinc.load("fit")
    assert result.to_frame()[["std_error", "lower", "upper"]].isna().all(axis=None)
    assert not result.tests
    assert "weak" not in result.status.values()
    assert {"kmv-other-fits", "kmv-parameters-left-open"} <= {warning.code for warning in result.warnings}
    assert result.tables["fit of each moment"]["gap in %"].abs().max() < 7

    # The saved arrays alone, simulated, give the export's own moments.
    with np.load("chain.npz") as saved:
        grid, transitions, stationary = saved["grid"], saved["Pi"], saved["pi"]
    assert len(grid) <= 35
    assert np.abs(np.linalg.matrix_power(transitions, 10_000) - stationary).max() < 1e-7  # as solvers find it
    rng = np.random.default_rng(0)
    state = rng.choice(len(grid), 20_000, p=stationary)
    thresholds = (np.arange(len(grid))[:, None] + transitions.cumsum(axis=1)).ravel()
    years = np.zeros((40, len(state)))
    for quarter in range(4 * len(years)):
        years[quarter // 4] += grid[state]
        state = np.searchsorted(thresholds, state + rng.random(len(state))) % len(grid)
    y = np.log(years)
    short, long = y[1:] - y[:-1], y[5:] - y[:-5]
    found = [y.var(), short.var(), long.var(), *(np.mean(x**4) / x.var() ** 2 for x in (short, long))]
    found += [np.mean(np.abs(short) < width) for width in (0.1, 0.2, 0.5)]
    np.testing.assert_allclose(found, result.moments["data"], rtol=0.1)
    np.testing.assert_allclose(found, hetinc.load_chain("chain.npz").report["chain"][:8], rtol=0.04)
