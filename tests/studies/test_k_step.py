"""The k-step bootstrap against the full one on the same draws, and its warnings."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import hetinc
from hetinc import InputError, bpp
from hetinc.cli.main import main
from hetinc.runtime.checkpoints import ForeignCheckpoint


@pytest.fixture(scope="module")
def panel():
    """Unbalanced, with heavy-tailed noise that the model does not have."""
    rng = np.random.default_rng(0)
    rows = bpp.simulate_panel(households=2_500, waves=5).frame
    rows["log_income"] += 0.05 * rng.standard_t(5, len(rows))
    return hetinc.Panel(rows[rng.random(len(rows)) > 0.15])


@pytest.fixture(scope="module")
def result(panel):
    return bpp.fit(panel, stationary=True, fix={"theta": 0.1})


def codes(messages):
    return {message.code for message in messages}


def test_more_steps_come_closer_to_the_full_bootstrap(result):
    full = hetinc.bootstrap(result, 6).tables["replications"]
    errors = pd.Series(result.std_errors)[full.columns]
    gaps = []
    for steps in (1, 2, 3):
        stepped = hetinc.bootstrap(result, 6, k_step=steps)
        gaps.append(((stepped.tables["replications"] - full) / errors).abs().max(axis=None))
    assert 0.5 > gaps[0] > 3 * gaps[1] > 9 * gaps[2] > 0
    check = stepped.tables["k-step check"]
    np.testing.assert_allclose(check["full_error"], full.std())
    np.testing.assert_allclose(check["ratio"], 1, atol=0.01)
    assert not {"k-step-differs", "k-step-irregular"} & codes(stepped.warnings)
    assert stepped.run["specification"]["bootstrap"]["k_step"] == 3


def test_a_parameter_on_its_bound_is_not_trusted(panel, result):
    bounded = bpp.fit(
        panel, stationary=True, fix={"theta": 0.1}, bounds={"phi": (0, result.estimates["phi"])}
    )
    stepped = hetinc.bootstrap(bounded, 3, k_step=2)
    [warning] = [warning for warning in stepped.warnings if warning.code == "k-step-irregular"]
    assert warning.data["names"] == ["phi"]
    assert stepped.tables["replications"]["phi"].max() <= result.estimates["phi"]
    assert "k-step-not-checked" in codes(stepped.notes)


def steep(p, _):
    return (p["x"] ** 9)[None]


@hetinc.recipe
def ninth_root(panel):
    moments = hetinc.cell_moments(
        {"w": panel["wealth"]},
        [("w",)],
        cells=pd.DataFrame(index=[0]),
        cell=np.zeros(len(panel), int),
        household=panel.household,
        weight=panel.weight,
    )
    return hetinc.Problem(steep, hetinc.ParameterSpace([hetinc.Parameter("x", 1.0)]), moments)


@pytest.mark.slow
def test_one_step_is_newtons_and_the_check_sees_where_it_falls_short():
    wealth = np.r_[np.linspace(1, 2, 29), 1_000]  # a third of the resamples lack the last
    panel = hetinc.Panel(pd.DataFrame({"id": range(30), "year": 2000, "wealth": wealth}))
    result = hetinc.estimate(ninth_root(panel))
    x = result.estimates["x"]
    means = hetinc.bootstrap(result, 20).tables["replications"]["x"] ** 9
    stepped = hetinc.bootstrap(result, 20, k_step=1)
    np.testing.assert_allclose(
        stepped.tables["replications"]["x"], x + (means - x**9) / (9 * x**8), rtol=1e-4
    )
    assert "k-step-differs" in codes(stepped.warnings)
    assert "k-step-differs" not in codes(hetinc.bootstrap(result, 20, k_step=8).warnings)


@pytest.mark.slow
@pytest.mark.parametrize("route", [{}, {"memory": 1e-3}])
def test_reweighting_and_batches_give_the_same_steps(result, route):
    alone = hetinc.bootstrap(result, 75, k_step=2, memory=0).tables["replications"]
    other = hetinc.bootstrap(result, 75, k_step=2, **route).tables["replications"]
    pd.testing.assert_frame_equal(other, alone, atol=1e-8, rtol=0)


@pytest.mark.slow
def test_a_likelihood_takes_k_steps_too(panel):
    result = bpp.fit(panel, stationary=True, method="likelihood")
    check = hetinc.bootstrap(result, 8, k_step=2).tables["k-step check"]
    np.testing.assert_allclose(check["ratio"], 1, atol=0.05)


@pytest.mark.slow
def test_its_errors_on_the_psid_are_the_full_bootstraps(real_data):
    result = bpp.fit(hetinc.read_panel(real_data / "bpp_levels.csv"))
    full, stepped = (hetinc.bootstrap(result, 100, k_step=k).tables["bootstrap"] for k in (None, 3))
    ratios = (stepped["bootstrap_error"] / full["bootstrap_error"]).dropna()
    assert len(ratios) > 10
    np.testing.assert_allclose(ratios, 1, atol=0.15)


def test_a_checkpoint_resumes_both_kinds_of_replication_and_no_other_kind(result, tmp_path):
    first = hetinc.bootstrap(result, 4, k_step=1, checkpoint=tmp_path)
    assert len(list(tmp_path.glob("full-*.json"))) == len(list(tmp_path.glob("0*.json"))) == 4
    again = hetinc.bootstrap(result, 4, k_step=1, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(again.tables["k-step check"], first.tables["k-step check"])
    for other in (None, 2):
        with pytest.raises(ForeignCheckpoint, match="kind of bootstrap"):
            hetinc.bootstrap(result, 4, k_step=other, checkpoint=tmp_path)


def test_bad_numbers_of_steps_are_refused(result):
    for steps in (0, -1, 1.5, "2"):
        with pytest.raises(InputError, match="k_step"):
            hetinc.bootstrap(result, 4, k_step=steps)
    assert "need --bootstrap" in CliRunner().invoke(main, "fit bpp panel.csv --k-step 2").stderr
