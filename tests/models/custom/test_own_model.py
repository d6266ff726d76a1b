"""A `Model` from a simulation or a closed form, and `check_model`."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hetinc
from hetinc import InputError, Parameter

AGES = range(30, 38)
TRUTH = {"permanent": 0.15, "transitory": 0.08, "phi": 0.6}
MATCH = ["var(dlog_income)", "cov(dlog_income, dlog_income[-1])", "cov(dlog_consumption, dlog_income)"]
PARAMETERS = [Parameter("permanent", 0.1, 0.01), Parameter("transitory", 0.1, 0.01), Parameter("phi", 0.3)]


def lives(p, key):
    """Log income is a random walk plus a transitory shock. Consumption follows `phi` of the walk."""
    permanent, transitory = jax.random.normal(key, (2, 1_000, len(AGES)))
    walk = p["permanent"] * permanent.cumsum(axis=1)
    return {"log_income": walk + p["transitory"] * transitory, "consumption": jnp.exp(p["phi"] * walk)}


def closed_form(p):
    v_perm, v_tran = p["permanent"] ** 2, p["transitory"] ** 2
    return dict(zip(MATCH, [v_perm + 2 * v_tran, -v_tran, p["phi"] * v_perm], strict=True))


def regressions(m):
    variance, lagged, covariance = (jnp.nanmean(m[name]) for name in MATCH)
    return {"variance": variance, "autoregression": lagged / variance, "slope": covariance / variance}


SIMULATED = hetinc.Model(PARAMETERS, simulate=lives, match=MATCH, ages=AGES)
EXACT = hetinc.Model(PARAMETERS, moments=closed_form, match=MATCH, ages=AGES)
INDIRECT = replace(SIMULATED, auxiliary=regressions)


def drawn(seed=0, households=4_000, waves=5, **design):
    """A panel drawn at the true parameters."""
    return SIMULATED.simulate_panel(households=households, values=TRUTH, seed=seed, waves=waves, **design)


def assert_recovers(result):
    assert result.converged
    for name, value in TRUTH.items():
        assert abs(result.estimates[name] - value) < 3.5 * result.std_errors[name] < 0.5 * value, name


@pytest.mark.slow
@pytest.mark.parametrize("model", [SIMULATED, INDIRECT], ids=["simulated", "indirect"])
def test_intervals_cover_the_truth(model):
    """With fewer agents than the data have households, so that much of the error is the simulation's."""
    study = hetinc.monte_carlo(lambda seed: model.problem(drawn(seed, 2_500), seed=seed), TRUTH, 80)
    assert (study["coverage"] >= 0.85).all()
    np.testing.assert_allclose(study["mean_std_error"], study["spread"], rtol=0.2)


def test_simulated_growth_spans_the_gap_between_waves():
    assert_recovers(SIMULATED.fit(drawn(spacing=2)))


@pytest.mark.parametrize("options", [{"optimiser": "lbfgs"}, {"optimiser": "adam", "max_steps": 2000}])
def test_every_optimiser_finds_the_same_estimates(options):
    panel = drawn()
    assert EXACT.fit(panel, **options).estimates == pytest.approx(EXACT.fit(panel).estimates, rel=1e-3)


@pytest.fixture(scope="module")
def result():
    return SIMULATED.fit(drawn(), weights="optimal")


def test_optimal_weights_recover_the_truth(result):
    assert_recovers(result)


def test_the_true_model_is_not_rejected(result):
    assert result.tests["overidentification"].p_value > 0.01


@pytest.mark.parametrize("parametric", [False, True])
def test_bootstrap_errors_agree_with_the_sandwich(result, parametric):
    table = hetinc.bootstrap(result, 30, parametric=parametric).tables["bootstrap"]
    np.testing.assert_allclose(table["bootstrap_error"], table["sandwich_error"], rtol=0.4)


def test_the_report_draws_the_fit(result, tmp_path):
    hetinc.diagnose(result).report(tmp_path)
    assert (tmp_path / "fit.png").exists()


def test_a_saved_fit_loads_with_the_same_estimates(result, tmp_path):
    assert hetinc.load(result.save(tmp_path)).estimates == result.estimates


def test_the_recipe_can_be_sent_to_another_process(result):
    assert pickle.loads(pickle.dumps(result.problem.recipe)).options["model"].match == MATCH


def test_rows_outside_the_models_ages_are_counted_as_dropped():
    panel = drawn()
    problem = replace(EXACT, ages=range(32, 38)).problem(panel)
    assert problem.samples["panel"].selection["dropped"].sum() == np.sum(panel["age"] < 32)


def test_lags_never_reach_before_the_models_first_age():
    problem = replace(EXACT, ages=range(32, 38)).problem(drawn())
    assert problem.moments.used.reshape(3, -1).argmax(axis=1).tolist() == [1, 2, 1]


def test_ages_that_the_data_lack_are_not_matched():
    assert replace(EXACT, ages=range(25, 45)).problem(drawn()).moments.used.sum() == 20


def flawed(p, key):
    """A simulation in which each parameter is named for what makes its derivative hard."""
    draws = jax.random.normal(key, (2_000, len(AGES)))
    jumps = 0.2 * p["jumps"] + (draws < p["jumps"])
    leak = jnp.where(draws > 0, jnp.sqrt(draws * p["leaks"]), 0.0)
    return {"log_income": jnp.exp(20 * p["curved"]) + jumps + leak + jnp.sqrt(p["root"])}


def test_the_checker_names_each_fault(caplog):
    starts = {"curved": 0.1, "jumps": 1.0, "leaks": 1.0, "unused": 1.0}
    parameters = [*(Parameter(*item) for item in starts.items()), Parameter("root", 1.0, 0.0)]
    problem = hetinc.Model(parameters, simulate=flawed, match=["mean(log_income)"], ages=AGES).problem(
        drawn()
    )
    verdicts = hetinc.check_model(problem)["verdict"].tolist()
    assert verdicts == ["fine", "wrong slope", "no reverse mode", "no effect", "fine"]
    assert "unused: no moment moves" in caplog.text
    assert hetinc.check_model(problem, at={"root": 0.0})["verdict"]["root"] == "not finite"
    with pytest.raises(InputError, match=r"not finite.*mean\(log_income\), age 30"):
        hetinc.check_model(problem, at={"curved": 100.0})


def test_the_checker_passes_a_published_model():
    table = hetinc.check_model(hetinc.bpp.problem(drawn(), stationary=True))
    assert (table["verdict"] == "fine").all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"simulate": None}, "either moments or simulate"),
        ({"ages": [30, 31]}, "range of consecutive"),
        ({"match": "var(log_income)"}, "list of different"),
        ({"match": ["cov(log_income)"]}, "Cannot read"),
        ({"match": ["mean(wealth)"]}, "needs 'wealth'"),
        ({"match": ["var(log_income[-6])"]}, "At no age"),
        ({"ages": range(30, 39)}, "agents by 9 ages"),
        ({"simulate": lambda p, key: [p]}, "dict of columns"),
        ({"simulate": lambda p, key: {"incom": jnp.ones((20, 8))}}, "simulated column"),
        ({"simulate": None, "moments": lambda p: {}}, "moment of the model"),
    ],
)
def test_a_mistake_in_the_model_raises_an_error_that_names_it(changes, message):
    with pytest.raises(InputError, match=message):
        replace(SIMULATED, **changes).fit(drawn(households=500))


@pytest.mark.slow
def test_planned_errors_of_an_own_model_leave_out_its_simulation():
    design = {"households": 1_500, "waves": 5}
    planned = hetinc.planned_errors(SIMULATED, values=TRUTH, **design)
    study = hetinc.monte_carlo(lambda seed: EXACT.problem(drawn(seed, **design)), TRUTH, 150)
    np.testing.assert_allclose(planned["std_error"], study["spread"], rtol=0.2)


def test_a_simulated_model_resumes_from_its_checkpoint(tmp_path):
    panel = drawn()
    assert not SIMULATED.fit(panel, checkpoint=tmp_path, max_steps=2).converged
    assert SIMULATED.fit(panel, checkpoint=tmp_path, max_steps=1).steps == 2
    assert SIMULATED.fit(panel, checkpoint=tmp_path).estimates == SIMULATED.fit(panel).estimates
