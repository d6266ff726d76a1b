"""Planned standard errors, against the spread of estimates over simulated surveys."""

import numpy as np
import pytest

import hetinc

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "names", "design"),
    [
        (hetinc.bpp, ["phi", "psi", "v_perm", "v_tran"], {"households": 2_000, "waves": 5, "spacing": 2}),
        (hetinc.hsv, ["gamma", "v_omega", "v_eta", "v_mu_c"], {"households": 8_000, "waves": 4}),
    ],
    ids=["bpp", "hsv"],
)
def test_planned_errors_are_within_a_fifth_of_a_monte_carlo(model, names, design):
    planned = hetinc.planned_errors(model, **design, stationary=True).loc[names]

    def make(seed):
        return model.problem(model.simulate_panel(seed=seed, **design), stationary=True)

    study = hetinc.monte_carlo(make, planned["value"].to_dict(), 150)
    print(planned["std_error"] / study["spread"])
    np.testing.assert_allclose(planned["std_error"], study["spread"], rtol=0.2)


def test_a_design_too_small_for_its_moments_draws_a_warning(caplog):
    hetinc.planned_errors(hetinc.bpp, households=8, waves=5, spacing=2, stationary=True)
    logged = [
        value for record in caplog.records for value in record.args if isinstance(value, hetinc.Message)
    ]
    [warning] = [message for message in logged if message.code == "planned-moments-too-thin"]
    assert warning.data["minimum"] == 10


def test_a_models_name_is_refused_in_place_of_the_model():
    with pytest.raises(hetinc.InputError, match="takes a model"):
        hetinc.planned_errors("bpp", households=100, waves=5)


def test_planned_errors_of_a_likelihood_are_within_a_fifth_of_a_monte_carlo():
    design = {"households": 2_000, "waves": 5, "spacing": 2}
    options = {"method": "likelihood", "stationary": True}
    planned = hetinc.planned_errors(hetinc.bpp, **design, **options).loc[["phi", "psi", "v_perm", "v_tran"]]

    def make(seed):
        return hetinc.bpp.problem(hetinc.bpp.simulate_panel(seed=seed, **design), **options)

    study = hetinc.monte_carlo(make, planned["value"].to_dict(), 150)
    print(planned["std_error"] / study["spread"])
    np.testing.assert_allclose(planned["std_error"], study["spread"], rtol=0.2)


def test_the_pilot_is_drawn_from_the_model_that_is_fitted():
    options = {"stationary": True, "time_aggregation": "sum", "values": {"theta": 0.0, "psi": 0.3}}
    planned = hetinc.planned_errors(hetinc.bpp, households=50_000, waves=5, **options).loc["psi"]
    assert abs(planned["value"] - 0.3) < 3 * planned["std_error"] < 0.1
