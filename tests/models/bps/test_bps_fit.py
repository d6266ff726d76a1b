"""Whole fits of the two-earner model: the published tables, recovery, selection, and the shared studies."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import hetinc
from hetinc import bps
from hetinc.io.specification import Specification
from hetinc.models.bps.presets import COLUMNS, ELASTICITIES

pytestmark = pytest.mark.slow
SPECIFICATION = Path(__file__).parents[3] / "experiments/bps_psid.toml"
# From an independent fit in NumPy and SciPy, which has the printed Table 3 to its last digit.
TABLE_3 = {
    "v_tran_1": [0.0431, 0.0163, 0.0364, -0.0024, 0.0408, 0.0275],
    "v_perm_1": [0.0273, 0.0264, 0.0146, 0.0500, 0.0377, 0.0303],
    "v_tran_2": [0.0257, 0.0053, 0.0157, 0.0111, -0.0191, 0.0125],
    "v_perm_2": [0.0442, 0.0447, 0.0245, 0.0324, 0.0506, 0.0382],
    "cov_tran": [0.0124, 0.0060, 0.0007, 0.0020, 0.0116, 0.0058],
    "cov_perm": [-0.0008, 0.0018, 0.0051, 0.0072, 0.0002, 0.0027],
}


def z_scores(result, truth):
    return {name: (result.estimates[name] - value) / result.std_errors[name] for name, value in truth.items()}


def test_the_presets_give_tables_3_and_4(real_data):
    panel = Specification.read(SPECIFICATION).sample("panel", real_data / "bps_panel.csv.gz")
    fits = {preset: bps.fit(panel, preset=preset) for preset in bps.PRESETS}
    for preset, result in fits.items():
        assert [result.estimates[name] for name in ELASTICITIES] == pytest.approx(
            COLUMNS[preset].printed, abs=0.005
        )
    for field, expected in TABLE_3.items():
        found = np.r_[getattr(fits["table4-1"].parameters, field), fits["table4-4"].estimates[field]]
        assert found.round(4).tolist() == expected

    baseline = fits["table4-1"]
    assert [round(baseline.estimates[f"pass_through_{j}"], 2) for j in (1, 2)] == [0.32, 0.19]
    by_scale = baseline.tables["sensitivity to assumed values"]["eta_c_p"]
    assert by_scale.round(2).tolist() == [0.08, 0.23, 0.41, 0.55]
    refit = bps.fit(panel, preset="table4-1", error_scale=0.75)
    assert refit.estimates["eta_c_p"] == pytest.approx(by_scale.iloc[0], abs=1e-4)


def test_a_fit_recovers_its_own_annual_simulation_and_works_with_the_studies(tmp_path):
    values = {"eta_c_p": 0.6, "eta_h2_w2": 0.7, "beta": 0.2}
    frame = bps.simulate_panel(households=4_000, values=values, spacing=1, seed=2).frame
    panel = hetinc.Panel(frame.drop(columns=["pi", "s"]))
    result = bps.fit(panel, fix={"beta": 0.2}, stationary=True, min_cell=20)
    p = bps.Parameters(**values)
    truth = {name: getattr(p, name) for name in (*ELASTICITIES, *TABLE_3, "v_mu_c")}
    truth["pass_through_1"] = bps.solve(p, bps.State(*frame[["pi", "s", "s", "mu"]].mean())).permanent[0, 0]
    assert result.converged
    assert not result.warnings
    assert max(map(abs, z_scores(result, truth).values())) < 3
    assert result.estimates["mean_pi"] == pytest.approx(frame["pi"].mean(), abs=0.01)
    assert len(result.tables["sensitivity to assumed values"]) == 4

    # The wage block's error reaches a function of a loaded result's parameters.
    loaded = hetinc.load(result.save(tmp_path))
    _, std_error = loaded.delta(lambda p: p.v_perm_1[0] + p.eta_c_p)
    names = ["v_perm_1", "eta_c_p"]
    assert std_error == pytest.approx(np.sqrt(result.covariance.loc[names, names].to_numpy().sum()), rel=1e-4)
    assert bps.simulate_panel(loaded.parameters, households=50).households == 50
    assert pickle.loads(pickle.dumps(result.problem.bare())).space.names == result.problem.space.names

    replications = hetinc.bootstrap(result, 20).tables["replications"]
    for name in ("eta_h1_w1", "pass_through_1", "v_perm_2", "mean_s"):  # eta_c_p is too skewed for so few
        assert 0.6 < replications[name].std() / result.std_errors[name] < 1.5, name


def test_the_correction_removes_the_bias_from_selection(from_experiments):
    design = from_experiments("designs.bps_selection")
    thin_tails = design.world_of("rotating")._replace(jump=1.0)  # for a sharper test
    panel = design.sample(np.random.default_rng(0), thin_tails, copies=3)
    plain, corrected = design.fit(panel, stationary=True), design.DESIGN.fit(panel)
    # Half of the variance of her index of work is the shock's, which loses 0.544 of it where 65% work.
    bias = -(0.9**2) * design.P.v_perm_2 * 0.544 / 2
    assert plain.estimates["v_perm_2"] - corrected.estimates["v_perm_2"] == pytest.approx(bias, rel=0.2)
    assert max(map(abs, z_scores(corrected, design.TRUTH).values())) < 2.5
    loadings = corrected.tables["loadings on the shock to the spouse's work"].loc["spouse_wage"]
    on_transitory, on_permanent = np.sqrt([design.P.v_tran_2, design.P.v_perm_2]) * (0.3, 0.9)
    assert loadings["this wave"] == pytest.approx(on_transitory + on_permanent, abs=0.03)
    assert loadings["wave before"] == pytest.approx(-on_transitory, abs=0.03)
