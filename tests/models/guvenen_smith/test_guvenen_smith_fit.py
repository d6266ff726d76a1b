from types import SimpleNamespace

import jax
import numpy as np
import pytest

import hetinc
from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models import guvenen_smith as gs
from hetinc.models.guvenen_smith.presets import PRINTED_PARAMETERS

SMALL = {"panels": 2, "fill": "mean", "grids": {"slope": 7, "persistent": 5, "cash": 24, "nodes": 3}}


@pytest.fixture(scope="module")
def panel():
    return gs.simulate_panel(households=2235, seed=3)


@pytest.fixture(scope="module")
def fit(panel):
    return gs.fit(panel, start={"rho": 0.55, "sigma_eta": 0.25, "delta": 0.93, "lam": 0.7}, **SMALL)


def test_a_distant_start_recovers_the_truth(fit):
    assert fit.converged
    for name in set(PRINTED_PARAMETERS) - {"sigma_eps"}:
        assert abs(fit.estimates[name] - getattr(gs.Parameters(), name)) < 3 * fit.std_errors[name], name


def test_the_standard_error_of_rho_is_near_the_papers(fit):
    assert 0.015 < fit.std_errors["rho"] < 0.04  # the paper has 0.025


def test_a_fit_has_the_models_own_curves(fit):
    assert {"life cycle", "risk and heterogeneity", "policy functions"} <= set(fit.curves)


def test_the_interval_of_a_well_determined_sigma_beta_is_near_that_of_its_variance(fit):
    row = fit.to_frame().loc["sigma_beta"]
    variance_error = 2 * row["estimate"] * row["std_error"]
    z = (np.array([row["lower"], row["upper"]]) ** 2 - row["estimate"] ** 2) / variance_error
    assert -3.5 < z[0] < -1.959
    assert 1.959 < z[1] < 3.5


def test_the_auxiliary_table_reproduces_the_papers_table_two(fit):
    model = fit.tables["auxiliary model"]["model"]
    for ages in ("25-38", "39-55"):
        income = model[f"income, ages {ages}"]
        consumption = model[f"consumption, ages {ages}"]
        np.testing.assert_allclose(income[["y[t-1]", "y[t+1]"]], 0.345, atol=0.035)
        np.testing.assert_allclose(consumption[["c[t-1]", "c[t+1]"]], 0.22, atol=0.025)
        np.testing.assert_allclose([income["deviation"], consumption["deviation"]], [0.23, 0.395], atol=0.01)
        assert consumption["correlation with income's residual"] == pytest.approx(0.13, abs=0.03)


def test_the_share_of_risk_is_the_closed_form(fit):
    p = SimpleNamespace(**fit.estimates)
    persistent = p.sigma_eta**2 * np.sum(p.rho ** (2.0 * np.arange(1, 31)))
    growth_rates = p.sigma_beta**2 * (31**2 - 1)
    rise = persistent + growth_rates + 2 * 30 * p.corr_alpha_beta * p.sigma_alpha * p.sigma_beta
    share = fit.tables["rise in inequality"].loc[55, "share that is risk"]
    assert share["estimate"] == pytest.approx((persistent + p.lam**2 * growth_rates) / rise)


def test_the_share_of_risk_has_a_standard_error(fit):
    share = fit.tables["rise in inequality"].loc[55, "share that is risk"]
    assert 0.01 < share["std_error"] < 0.2


def test_the_life_cycle_curves_of_data_and_model_differ_by_about_their_standard_errors(fit):
    lines = fit.curves["life cycle"].set_index(["series", "panel", "at"]).sort_index()
    gaps = (lines.loc["data", "value"] - lines.loc["model", "value"]) / lines.loc["data", "std_error"]
    assert gaps.count() == 4 * 31
    assert 0.5 < np.sqrt((gaps**2).mean()) < 2


@pytest.fixture
def compiled():
    """The programs compiled or loaded from now on, in any thread."""
    names = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert names.pop()
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.slow
def test_a_bootstrap_compiles_nothing_new(fit, compiled):
    table = hetinc.bootstrap(fit, 2).tables["bootstrap"]
    assert not compiled
    assert table["replications"]["rho"] == 2
    assert 0 < table["bootstrap_error"]["rho"] < 0.1


@pytest.mark.slow
def test_quicker_replications_are_those_of_an_ordinary_search(fit, bootstrap_gaps):
    gaps = bootstrap_gaps(fit, 4, ["rho", "sigma_eta", "delta", "sigma_c", "sigma_c0"], [None, 2])
    # With two panels the objective is rough, and the third sample has a second minimum along the ridge.
    assert np.delete(gaps[None], 2, axis=0).max() < 0.1
    assert np.sqrt(np.mean(gaps[2] ** 2)) < 0.5  # which would add 12% to a standard error

    objective = fit.problem.objective
    rough = fit.problem.changed(statistics=fit.problem.statistics.rough()).objective
    for exact, single in zip(*(o.linearise(fit._optimum.point) for o in (objective, rough)), strict=True):
        assert 0 < (abs(single - exact).max(0) / abs(exact).max(0)).max() < 1e-3


def test_a_slightly_smaller_sample_compiles_nothing_new(fit, panel, compiled):
    smaller = gs.fit(panel.keep("id % 100 != 0"), **SMALL)
    assert not compiled
    assert smaller.problem.moments.households == 2213
    assert abs(smaller.estimates["rho"] - fit.estimates["rho"]) < 2 * fit.std_errors["rho"]


def test_the_jacobian_is_that_of_central_differences(fit):
    objective = fit.problem.objective
    point = objective.box.from_free(fit.problem.space.start)
    outputs, jacobian = jax.device_get(objective.linearise(point))
    np.testing.assert_allclose(outputs, objective.outputs(point), atol=1e-10)
    for column, step in zip(jacobian.T, 1e-7 * np.eye(len(point)), strict=True):
        differences = (objective.outputs(point + step) - objective.outputs(point - step)) / 2e-7
        assert np.linalg.norm(differences - column) < 2e-3 * np.linalg.norm(column)


def test_the_moments_at_the_true_parameters_are_within_sampling_error_of_the_data(fit):
    values = gs.moments(gs.Parameters(), fit.problem.inputs)
    assert np.abs((values - fit.problem.moments.values) / fit.problem.moments.std_errors).max() < 4


@pytest.mark.slow
def test_a_fit_resumed_from_its_checkpoint_ends_where_an_unbroken_one_does(panel, tmp_path):
    assert not gs.fit(panel, checkpoint=tmp_path, max_steps=1, **SMALL).converged
    resumed = gs.fit(panel, checkpoint=tmp_path, **SMALL)
    unbroken = gs.fit(panel, **SMALL)
    assert resumed.converged
    assert resumed.estimates == unbroken.estimates


def test_the_same_seed_gives_the_same_panel(panel):
    np.testing.assert_array_equal(
        gs.simulate_panel(households=2235, seed=3)["log_income"], panel["log_income"]
    )


def test_a_biennial_panel_has_the_years_and_ages_asked_for():
    biennial = gs.simulate_panel(households=2235, waves=6, spacing=2)
    assert biennial.years.tolist() == list(range(1980, 1992, 2))
    assert (biennial["age"].min(), biennial["age"].max()) == (25, 55)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"age_groups": (20, 39, 56)}, "25 to 65"),
        ({"fix": {"lam": 0.9, "corr_alpha_beta": 0.6}}, "limit"),
        ({"fix": {"rhoo": 0.5}}, "Did you mean 'rho'"),
        ({"preset": "benchmarks"}, "Did you mean"),
        ({"grids": {"cash": 10**6}}, "cash"),
        ({"panels": 10**5}, "panels"),
        ({"bandwidth": 0.0}, "bandwidth"),
        ({"effects": "cohorts"}, "effects"),
        ({"controls": "age"}, "Leave age out"),
        (SMALL | {"weights": "diagonal"}, "takes no weights"),
    ],
)
def test_bad_options_are_refused(panel, options, message):
    with pytest.raises(InputError, match=message):
        gs.problem(panel, **options)


def test_ages_that_the_model_does_not_cover_are_refused(panel):
    with pytest.raises(InputError, match="Only 0 rows"):
        gs.problem(Panel(panel.frame.assign(age=panel["age"] + 40)))
