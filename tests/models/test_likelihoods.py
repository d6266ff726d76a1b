"""The Gaussian likelihood of the three linear models.

Each model is written out again here as loadings on independent shocks, which share no code with it.
"""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

import hetinc
from hetinc.estimation.postestimation.specification_tests import HAUSMAN_TEST, SCORE_TEST
from hetinc.estimation.problems.parameters import with_fields
from hetinc.models import model_named
from hetinc.results.uncertainty import TEST_OF_FIT
from hetinc.studies.differences import influence_of

YEARS = np.array([1990, 1991, 1992, 1993, 1995, 1997])
CALENDAR = np.arange(1980, 1998)
TRUTH = {
    "bpp": {"phi": 0.3, "psi": 0.25, "theta": 0.3, "v_xi": 0.02, "v_perm": 0.03, "v_tran": 0.02, "v_u": 0.03},
    "hsv": {"gamma": 1.8, "sigma": 2.5, "v_phi": 0.05, "v_phi_alpha": 0.01, "v_zeta": 0.02, "v_alpha0": 0.1}
    | {"v_kappa0": 0.04, "v_mu_y": 0.02, "v_mu_c": 0.03, "v_omega": 0.008, "v_eta": 0.004, "v_theta": 0.04},
    "income-process": {"rho": 0.75, "v_alpha": 0.1, "v_eta": 0.04, "v_eps": 0.03},
}
COLUMNS = {
    "bpp": ["income", "consumption"],
    "hsv": ["wage", "hours", "consumption"],
    "income-process": ["income"],
}
OPTIONS = {"bpp": {"stationary": True}, "hsv": {"stationary": True}, "income-process": {}}


def shocks(**variances):
    """For each name, a matrix that picks its draw in each year out of all the shocks."""
    rows = scipy.linalg.block_diag(*(np.sqrt(v) * np.eye(len(CALENDAR)) for v in variances.values()))
    return np.split(rows, len(variances))


def moving_average(shock, p):
    """With the model's own `theta`, and any `further` term that it lacks, as a lag and a coefficient."""
    lag, further = p.get("further", (1, 0.0))
    return shock + p.get("theta", 0.0) * np.roll(shock, 1, axis=0) + further * np.roll(shock, lag, axis=0)


def bpp(p, entry):
    zeta, eps, xi, u = shocks(zeta=p["v_perm"], eps=p["v_tran"], xi=p["v_xi"], u=p["v_u"])
    income = zeta.cumsum(axis=0) + moving_average(eps, p)
    return [income, (p["phi"] * zeta + p["psi"] * eps + xi).cumsum(axis=0) + u]


def hsv(p, entry):
    names = ["omega", "eta", "theta", "zeta", "mu_y", "mu_c"]
    omega, eta, theta, zeta, mu_y, mu_c, mu_h, fixed = shocks(
        **{n: p[f"v_{n}"] for n in names}, mu_h=0.02, fixed=1
    )
    alpha0, phi = (
        np.linalg.cholesky([[p["v_alpha0"], p["v_phi_alpha"]], [p["v_phi_alpha"], p["v_phi"]]]) @ fixed[:2]
    )
    after = (entry < CALENDAR)[:, None]
    alpha = alpha0 + (omega * after).cumsum(axis=0)
    insured = np.sqrt(p["v_kappa0"]) * fixed[2] + (eta * after).cumsum(axis=0) + moving_average(theta, p)
    gamma, sigma = p["gamma"], p["sigma"]
    hours = -phi - zeta + (1 - gamma) / (sigma + gamma) * alpha + insured / sigma
    return [
        alpha + insured + mu_y - mu_h,
        hours + mu_h,
        -phi + (1 + sigma) / (sigma + gamma) * alpha + mu_c,
        alpha,
    ]


def income_process(p, entry):
    eta, eps, alpha = shocks(eta=p["v_eta"], eps=p["v_eps"], alpha=p["v_alpha"])
    decay = np.tril(p["rho"] ** np.abs(CALENDAR[:, None] - CALENDAR)) * (entry <= CALENDAR)
    return [alpha[0] + decay @ eta + moving_average(eps, p)]


def loadings(model, values, entry):
    """Each variable in each wave as a combination of standardised shocks, for a cohort's year of entry."""
    every_year = {"bpp": bpp, "hsv": hsv, "income-process": income_process}[model](values, entry)
    return np.array(every_year)[:, YEARS - CALENDAR[0]]


def simulated_panel(model, households=3000, **values):
    """Annual and then biennial waves, t(6) shocks, weights, a fifth of rows missing, and some empty cells."""
    rng = np.random.default_rng(1)
    columns = COLUMNS[model]
    size = households // 5
    frames = []
    truth = TRUTH[model] | values
    for number, entry in enumerate([1981, 1985, 1988, 1990, 1993]):
        matrix = loadings(model, truth, entry)[: len(columns)]
        values = np.einsum("vts,hs->htv", matrix, rng.standard_t(6, (size, matrix.shape[2])) / np.sqrt(1.5))
        values += rng.normal(0, 3, (size, 1, len(columns))) * (model == "bpp")
        frame = pd.DataFrame(values.reshape(-1, len(columns)), columns=[f"log_{name}" for name in columns])
        frame["id"] = np.repeat(number * size + np.arange(size), len(YEARS))
        frame["year"] = np.tile(YEARS, size)
        frame["weight"] = np.repeat(rng.uniform(1, 3, size), len(YEARS))
        frames.append(frame.assign(age=25 + frame["year"] - entry).query("age >= 25"))
    frame = pd.concat(frames, ignore_index=True).sample(frac=0.8, random_state=rng)
    frame.iloc[::20, len(columns) - 1] = np.nan
    return hetinc.Panel(frame)


@pytest.fixture(scope="module")
def fits():
    def fit(model):
        return model_named(model).fit(
            simulated_panel(model), method="likelihood", first_stage="0", **OPTIONS[model]
        )

    return {model: fit(model) for model in TRUTH}


def histories(result):
    """Each household's id, entry year, weight, and values by variable and wave."""
    panel = result.problem.samples["panel"]
    values = np.stack([panel.wide(f"log_{name}", YEARS) for name in COLUMNS[result.model]], axis=1)
    first = panel.frame.groupby("id").first()
    return zip(
        first.index, (first["year"] - first["age"] + 25).astype(int), first["weight"], values, strict=True
    )


def contrasts(values, differenced):
    """The matrix that takes a household's cells to its observations."""
    picks = [np.eye(len(YEARS))[np.isfinite(row)] for row in values]
    return scipy.linalg.block_diag(*(np.diff(rows, axis=0) if differenced else rows for rows in picks))


@pytest.mark.parametrize("model", TRUTH)
def test_the_truth_is_recovered_from_an_unbalanced_heavy_tailed_panel(fits, model):
    result = fits[model]
    assert result.converged
    for name, value in TRUTH[model].items():
        assert abs(result.estimates[name] - value) < 3.2 * result.std_errors[name], name


@pytest.mark.parametrize("model", TRUTH)
def test_a_saved_fit_keeps_its_estimates(fits, model, tmp_path):
    assert hetinc.load(fits[model].save(tmp_path)).estimates == fits[model].estimates


@pytest.mark.parametrize("model", TRUTH)
def test_the_likelihood_is_that_of_a_dense_multivariate_normal(fits, model):
    result = fits[model]
    terms = []
    weights = []
    matrices = {entry: loadings(model, result.estimates, entry) for entry in range(1981, 1994)}
    for _, entry, weight, values in histories(result):
        if len(contrast := contrasts(values, model == "bpp")):
            root = contrast @ np.vstack(matrices[entry][: len(values)])
            observed = contrast @ np.nan_to_num(values).ravel()
            terms.append(scipy.stats.multivariate_normal.logpdf(observed, cov=root @ root.T))
            weights.append(weight)
    figures = result.tables["likelihood"]["value"]
    assert figures["households"] == len(terms)
    assert figures["log_likelihood"] == pytest.approx(
        len(terms) * np.average(terms, weights=weights), abs=1e-7
    )


@pytest.fixture(scope="module")
def gradient(fits):
    """Of the income process's objective, by reverse-mode differentiation."""
    return jax.jit(jax.grad(fits["income-process"].problem.objective))


def test_the_hessian_is_that_of_the_objective(fits, gradient):
    result = fits["income-process"]
    point = result._optimum.point * 1.05
    by_differences = [(gradient(point + step) - gradient(point - step)) / 4e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(result.problem.sandwich_matrices(point).hessian, by_differences, rtol=1e-5)


def test_the_gradient_of_the_objective_vanishes_at_the_estimate(fits, gradient):
    point = fits["income-process"]._optimum.point
    assert np.abs(gradient(point)).max() < 1e-3 * np.abs(gradient(point * 1.05)).max()


def kalman(result, entry, values):
    """The model's state-space form in statsmodels, and the parts as combinations of its states."""
    p = result.estimates
    years = np.arange(entry, 1998)
    observed = np.full((len(years), len(values)), np.nan)
    observed[YEARS[entry <= YEARS] - entry] = values.T[entry <= YEARS]
    if result.model == "income-process":  # alpha, z, eps
        form = MLEModel(observed, k_states=3)
        form["design"] = np.ones((1, 3))
        form["transition"] = np.diag([1, p["rho"], 0])
        form["selection"] = np.eye(3)
        form["state_cov"] = np.diag([0, p["v_eta"], p["v_eps"]])
        form.initialize_known(np.zeros(3), np.diag([p["v_alpha"], p["v_eta"], p["v_eps"]]))
        return form, {"permanent": [1, 1, 0], "transitory": [0, 0, 1]}
    # The states are permanent income, permanent consumption, eps, and last year's eps.
    form = MLEModel(observed, k_states=4, k_posdef=3)
    form["design"] = [[1, 0, 1, p["theta"]], [0, 1, 0, 0]]
    form["obs_cov"] = np.diag([0, p["v_u"]])
    form["transition"] = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 1, 0]]
    form["selection"] = [[1, 0, 0], [p["phi"], p["psi"], 1], [0, 1, 0], [0, 0, 0]]
    form["state_cov"] = np.diag([p["v_perm"], p["v_tran"], p["v_xi"]])
    form.initialize_known(np.zeros(4), np.diag([1e5, 1e5, p["v_tran"], p["v_tran"]]))
    return form, {"permanent": [1, 0, 0, 0], "transitory": [0, 0, 1, p["theta"]]}


@pytest.mark.parametrize("model", ["bpp", "income-process"])
def test_the_smoother_equals_that_of_statsmodels(fits, model):
    table = hetinc.smooth(fits[model]).set_index(["id", "year"])
    for household, entry, _, values in list(histories(fits[model]))[::150]:
        form, parts = kalman(fits[model], entry, values)
        theirs = form.ssm.smooth()
        ours = table.loc[household]
        for name, mix in parts.items():
            variance = np.einsum("i,ijt,j->t", mix, theirs.smoothed_state_cov, mix)
            np.testing.assert_allclose(
                ours[name], (mix @ theirs.smoothed_state)[ours.index - entry], atol=1e-5
            )
            np.testing.assert_allclose(ours[f"{name}_variance"], variance[ours.index - entry], atol=1e-5)


def test_the_uninsurable_part_of_a_wage_is_its_conditional_mean(fits):
    result = fits["hsv"]
    table = hetinc.smooth(result).set_index(["id", "year"])
    for household, entry, _, values in list(histories(result))[::300]:
        *cells, alpha = loadings("hsv", result.estimates, entry)
        contrast = contrasts(values, False)
        inverse = np.linalg.pinv(contrast @ np.vstack(cells))
        ours = table.loc[household]
        waves = YEARS.searchsorted(ours.index)
        mean = alpha @ inverse @ contrast @ np.nan_to_num(values).ravel()
        unexplained = alpha - alpha @ inverse @ contrast @ np.vstack(cells)
        np.testing.assert_allclose(ours["uninsurable"], mean[waves], atol=1e-9)
        np.testing.assert_allclose(
            ours["uninsurable_variance"], np.sum(unexplained**2, axis=1)[waves], atol=1e-9
        )


@pytest.mark.parametrize("model", TRUTH)
def test_a_true_model_passes_all_three_tests(fits, model):
    assert fits[model].tests.keys() == {TEST_OF_FIT, SCORE_TEST, HAUSMAN_TEST}
    assert min(test.p_value for test in fits[model].tests.values()) > 0.01


@pytest.mark.parametrize("model", TRUTH)
def test_the_influence_functions_give_the_standard_errors(fits, model):
    result = fits[model]
    names = list(TRUTH[model])
    influence = influence_of(result._optimum, names).households
    np.testing.assert_allclose(
        np.sqrt((influence**2).sum())[names], pd.Series(result.std_errors)[names], 1e-6
    )
    assert influence.sum().abs().max() < 1e-4


@pytest.mark.parametrize(
    ("model", "lag"), [("bpp", 2), ("hsv", 1), ("income-process", 1), ("income-process", 2)]
)
def test_the_score_tests_direction_is_the_derivative_in_one_more_term(fits, model, lag):
    result = fits[model]
    values = result.estimates | ({"theta": 0.4 * (lag - 1)} if model == "income-process" else {})
    parameters = with_fields(result.parameters, {"theta": values["theta"]} if model != "hsv" else {})
    window = result.problem.histories.window(0)

    def covariance(further):
        cells = loadings(model, values | {"further": (lag, further)}, window.entry)[: len(COLUMNS[model])]
        return np.vstack(cells) @ np.vstack(cells).T

    expected = (covariance(0.01) - covariance(-0.01)) / 0.02
    found = jax.jit(lambda p: result.problem.form.ma_derivative(p, window, lag))(parameters)
    observed = contrasts(np.zeros((len(COLUMNS[model]), len(YEARS))), model == "bpp")
    assert np.abs(expected).max() > 0.01
    np.testing.assert_allclose(observed @ found @ observed.T, observed @ expected @ observed.T, atol=1e-10)


@pytest.fixture(scope="module")
def panel_with_ma1():
    return simulated_panel("income-process", further=(1, 0.6), rho=0.95, v_eta=0.01, v_eps=0.08)


@pytest.fixture(scope="module")
def fit_without_ma1(panel_with_ma1):
    return hetinc.income_process.fit(panel_with_ma1, method="likelihood", first_stage="0")


def test_a_missing_moving_average_biases_persistence(fit_without_ma1):
    assert abs(fit_without_ma1.estimates["rho"] - 0.95) > 3 * fit_without_ma1.std_errors["rho"]


def test_the_score_test_warns_of_a_missing_moving_average_with_its_remedy(fit_without_ma1):
    assert fit_without_ma1.tests[SCORE_TEST].p_value < 0.01
    [warning] = [w for w in fit_without_ma1.warnings if w.code == "moving-average-missing"]
    assert warning.data["lag"] == 1
    assert 'transitory="ma1"' in warning.data["remedy"]


def test_the_hausman_test_warns_when_a_moving_average_is_missing(fit_without_ma1):
    assert fit_without_ma1.tests[HAUSMAN_TEST].p_value < 0.01
    assert [warning.code for warning in fit_without_ma1.warnings].count("estimators-disagree") == 1


@pytest.mark.slow
def test_adding_the_moving_average_mends_the_fit(panel_with_ma1):
    mended = hetinc.income_process.fit(panel_with_ma1, method="likelihood", first_stage="0", transitory="ma1")
    assert abs(mended.estimates["rho"] - 0.95) < 3 * mended.std_errors["rho"]
    assert min(test.p_value for test in mended.tests.values()) > 0.01


def test_diagnose_refuses_a_likelihood(fits):
    with pytest.raises(hetinc.InputError, match="a likelihood matches none"):
        hetinc.diagnose(fits["bpp"])


@pytest.mark.parametrize("model", TRUTH)
def test_a_likelihood_refuses_a_weighting_matrix(model):
    with pytest.raises(hetinc.InputError, match="weights is for moments"):
        model_named(model).problem(simulated_panel(model, 500), method="likelihood", weights="identity")


def test_hsv_warns_of_means_that_the_first_stage_left_in():
    panel = simulated_panel("hsv").assign(log_hours="log_hours + 7")
    warnings = {
        stage: hetinc.hsv.problem(panel, method="likelihood", first_stage=stage).warnings
        for stage in ("0", None)
    }
    assert [text.split()[0] for text in warnings["0"] if "takes for risk" in text] == ["log_hours"]
    assert not any("takes for risk" in text for text in warnings[None])


@pytest.mark.slow
def test_the_usual_studies_work_on_a_fit_by_likelihood(fits):
    result = hetinc.profile(hetinc.bootstrap(fits["income-process"], 30), "rho", points=3)
    table = result.tables["bootstrap"]
    np.testing.assert_allclose(table["bootstrap_error"], table["sandwich_error"], rtol=0.4)
    assert result.tables["profile of rho"]["rise"].round(4).gt(0).tolist() == [True, False, True]
    panel = simulated_panel("income-process").assign(odd="id % 2")
    groups = hetinc.fit_groups(hetinc.income_process.fit, panel, "odd", method="likelihood", first_stage="0")
    assert hetinc.equality_test(groups, ["rho", "v_eta"]).p_value > 0.01
    welfare = hetinc.counterfactuals(fits["hsv"], {"safe": {"v_omega": 0.0}}).tables["welfare of reforms"]
    assert (welfare.to_numpy() > 0).all()


@pytest.mark.slow
def test_a_survey_gives_the_consumption_that_the_panel_lacks():
    panel = hetinc.Panel(simulated_panel("hsv").frame.drop(columns="log_consumption"))
    survey = hetinc.hsv.simulate_panel(households=3000, waves=17, values=TRUTH["hsv"]).frame.query(
        "year >= 1990"
    )
    survey = hetinc.Panel(survey.groupby("id").sample(1, random_state=0).drop(columns="id"))
    result = hetinc.hsv.fit(panel, survey=survey, method="likelihood", stationary=True)
    assert result.tables["likelihood"]["value"]["households"] == panel.households + len(survey)
    for name, value in TRUTH["hsv"].items():
        assert abs(result.estimates[name] - value) < 3.2 * result.std_errors[name], name


@pytest.mark.parametrize(
    ("sample", "variances"),
    [("levels_bridged", "bpp2008"), pytest.param("growth", "constant", marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_the_fit_to_bpps_panel_matches_an_independent_program(real_data, sample, variances):
    table = pd.read_csv(real_data / "bpp_likelihood_expected.csv")
    expected = table[(table["sample"] == sample) & (table["variances"] == variances)]
    options = {"preset": "bpp2008"} if variances == "bpp2008" else {"stationary": True}
    file, stage = ("bpp_growth.csv", None) if sample == "growth" else ("bpp_levels.csv", "C(age)")
    result = hetinc.bpp.fit(
        hetinc.read_panel(real_data / file), method="likelihood", first_stage=stage, **options
    )
    power = np.where(expected["parameter"].str.startswith("sd_"), 2, 1)  # the file has standard deviations
    frame = result.to_frame()
    np.testing.assert_allclose(frame["estimate"] ** (1 / power), expected["estimate"], atol=1e-4)
    errors = frame["std_error"] / (power * expected["estimate"].to_numpy() ** (power - 1))
    np.testing.assert_allclose(errors, expected["se_sandwich"], rtol=1e-3)
    assert -result.objective / 2 == pytest.approx(expected["loglik"].iloc[0], abs=1e-4)
