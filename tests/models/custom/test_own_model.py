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


def test_a_fit_has_the_bootstrap_the_diagnostics_and_the_report(tmp_path):
    result = SIMULATED.fit(drawn(), weights="optimal")
    assert_recovers(result)
    assert result.tests["overidentification"].p_value > 0.01
    for parametric in (False, True):
        table = hetinc.bootstrap(result, 30, parametric=parametric).tables["bootstrap"]
        np.testing.assert_allclose(table["bootstrap_error"], table["sandwich_error"], rtol=0.4)
    hetinc.diagnose(result).report(tmp_path)
    assert (tmp_path / "fit.png").exists()
    assert hetinc.load(result.save(tmp_path)).estimates == result.estimates
    assert pickle.loads(pickle.dumps(result.problem.recipe)).options["model"].match == MATCH


def test_ages_outside_the_model_are_counted_and_never_lagged_from():
    panel = drawn()
    problem = replace(EXACT, ages=range(32, 38)).problem(panel)
    assert problem.samples["panel"].selection["dropped"].sum() == np.sum(panel["age"] < 32)
    assert problem.moments.used.reshape(3, -1).argmax(axis=1).tolist() == [1, 2, 1]
    assert replace(EXACT, ages=range(25, 45)).problem(panel).moments.used.sum() == 20


def flawed(p, key):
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
def test_mistakes_are_named(changes, message):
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
