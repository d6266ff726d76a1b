"""Each kind of fault, in each model: the clean panel's moments, or a message that names the cause."""

import re
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc import InputError, Panel, bpp, hsv, income_process
from hetinc.messages import example_of
from hetinc.models.guvenen_smith.data import prepare_data
from hetinc.models.kaplan import data as kaplan

MEANS = {"income": 10.5, "consumption": 10.0, "wage": 2.8, "hours": 7.5}
OWN = hetinc.Model(
    [hetinc.Parameter("v", 0.1)],
    match=["var(dlog_income)"],
    ages=range(25, 65),
    moments=lambda p: {"var(dlog_income)": jnp.full(40, p["v"])},
)
PROBLEMS = {
    "bpp": bpp.problem,
    "hsv": hsv.problem,
    "income-process": income_process.problem,
    "abb": hetinc.abb.problem,
    "gkos": partial(hetinc.gkos.problem, variable="income"),
    "own": OWN.problem,
}
MODELS = [*PROBLEMS, "guvenen-smith", "kaplan"]


def random_rows(seed=0, years=range(2001, 2009), households=300, tails=np.inf):
    """A random walk with a variance of 0.02 a year, and noise with one of 0.04, in each of four logs."""
    rng = np.random.default_rng(seed)
    years = np.asarray(years)
    rows = pd.MultiIndex.from_product([range(households), years], names=["id", "year"]).to_frame(False)
    rows["age"] = 25 + rows["id"] % 28 + rows["year"] - years[0]
    for role, mean in MEANS.items():
        shape = 2, households, years[-1] - years[0] + 1
        walk, noise = rng.normal(size=shape) if tails == np.inf else rng.standard_t(tails, shape) * 0.7
        logs = 0.02**0.5 * walk.cumsum(axis=1) + 0.2 * noise + rng.normal(0, 0.3, (households, 1))
        rows[f"log_{role}"] = mean + logs[:, years - years[0]].ravel() / (3 if role == "hours" else 1)
    return rows


def prepared(model, rows):
    """The panel as the model is about to use it."""
    if model == "kaplan":
        return kaplan.prepare_samples(Panel(rows), None)["panel"]
    if model == "guvenen-smith":
        return prepare_data(Panel(rows), (25, 39, 56), False, "year", None).panel
    return PROBLEMS[model](Panel(rows)).samples["panel"]


def used_by(model):
    return "log_wage" if model in ("hsv", "kaplan") else "log_income"


def data_by_code(messages):
    return {message.code: message.data for message in messages}


def growth_of(rows):
    """Differences of successive rows in place of the levels, as a user might compute them."""
    changes = {f"dlog_{role}": rows.groupby("id")[f"log_{role}"].diff() for role in ("income", "consumption")}
    return rows[["id", "year", "age"]].assign(**changes)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("where", ["year == 2001", "year == 2004 or age > 50"])
def test_rows_with_no_weight_count_as_absent(model, where):
    rows = random_rows().eval("weight = 1 + id % 3")
    weightless = prepared(model, rows.assign(weight=rows["weight"].mask(rows.eval(where), 0)))
    pd.testing.assert_frame_equal(weightless.frame, prepared(model, rows[~rows.eval(where)]).frame)
    assert weightless.warnings[0].code == "years-without-weight"


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("inflation", [0, 0.03])
def test_a_log_that_never_changes_is_refused(model, inflation):
    rows = random_rows()
    name = used_by(model)
    rows[name] = rows.groupby("id")[name].transform("first") + inflation * (rows["year"] - 2001)
    with pytest.raises(InputError, match=f"ever changes.*{name}"):
        prepared(model, rows)
    with pytest.raises(InputError, match="ever changes"):
        Panel(rows).residualise(f"{name} ~ C(year) + age")


# The rows to change, their new value, the warning's code, some of its data, and a pattern in its example.
FAULTS = [
    ("id == 7 and year == 2003", "0", "rare-missing-code", {"rows": 1}, "{} is exactly 0 in 1 rows"),
    ("id % 40 == 1 and year == 2003", "-2", "rare-missing-code", {}, "--missing {}=-2"),
    ("id == 7 and year == 2003", "{} + 6.9", "outliers-dominate-growth", {}, "for id 7 in 200[34]"),
    ("id % 100 == 7", "{} + 6.9", "outliers-dominate-levels", {}, ""),
    ("year == 2005", "2.34", "constant-in-year", {"years": "2005"}, ""),
    ("year == 2005", "before", "values-carried-forward", {"years": "2005"}, ""),
    (
        "year == 2005",
        "before + 0.03 + id / 1e5",
        "unusual-spread-of-growth",
        {"years": "2005", "direction": "less"},
        "",
    ),
    (
        "year == 2005",
        "{} + 1.9 * (id % 2)",
        "unusual-spread-of-growth",
        {"years": "2005-2006", "direction": "more"},
        "",
    ),
]


@pytest.mark.parametrize("model", MODELS)
def test_a_clean_panel_gets_no_warning(model):
    assert not prepared(model, random_rows()).warnings


@pytest.mark.parametrize("model", MODELS)
def test_each_fault_gets_its_warning(model):
    rows = random_rows()
    name = used_by(model)
    rows["before"] = rows[name].shift()
    for where, value, code, data, example in FAULTS:
        faulty = rows.assign(**{name: rows[name].mask(rows.eval(where), rows.eval(value.format(name)))})
        expected = {"column": name, **data}
        assert any(
            warning.code == code
            and expected.items() <= warning.data.items()
            and re.search(example.format(name), example_of(warning))
            for warning in prepared(model, faulty).warnings
        ), code


@pytest.mark.parametrize("model", MODELS)
def test_bands_get_a_warning_and_are_not_taken_for_a_top_code(model):
    rows = random_rows()
    name = used_by(model)
    midpoints = rows[name].groupby(pd.qcut(rows[name], 9, labels=False)).transform("median")
    warnings = data_by_code(prepared(model, rows.assign(**{name: midpoints})).warnings)
    assert warnings["amounts-in-bands"] == {"years": "2001-2008", "column": name, "bands": 9}
    assert "amounts-top-coded" not in warnings


@pytest.mark.parametrize("model", MODELS)
def test_a_top_code_that_changes_by_year_gets_a_warning(model):
    rows = random_rows()
    name = used_by(model)
    cap = rows.groupby("year")[name].transform("quantile", 0.9)
    (warning,) = prepared(model, rows.assign(**{name: rows[name].clip(upper=cap)})).warnings
    assert warning.code == "amounts-top-coded"
    assert warning.data == {"years": "2001-2008", "share": 0.1, "column": name}


@pytest.mark.parametrize("seed", range(10))
def test_heavy_tails_holes_and_rounding_raise_no_alarm(seed):
    rows = random_rows(seed, [2001, 2002, 2003, 2005, 2007, 2009], 100 * (1 + seed), tails=4).round(
        2 + seed % 3
    )
    rows = rows.assign(weight=np.random.default_rng(seed).lognormal(0, 1, len(rows)))
    rows = rows.sample(frac=0.7, random_state=seed)
    assert not Panel(rows).residual_logs(list(MEANS)).warnings
    levels = pd.DataFrame({role: np.exp(rows[f"log_{role}"] - mean + 1) for role, mean in MEANS.items()})
    assert not Panel(rows[["id", "year"]].join(levels)).with_logs("income", "wage").warnings


def test_a_wage_of_one_is_no_code_among_the_logs_that_follow_from_it():
    rows = random_rows().eval("wage = exp(log_wage - 2.8)").drop(columns="log_wage")
    rows.loc[::50, "wage"] = 1.0
    assert not prepared("hsv", rows).warnings


def test_a_code_among_the_weights_is_named():
    rows = random_rows().assign(weight=1.5)
    rows.loc[9, "weight"] = 99_999
    warning = prepared("bpp", rows).warnings[0]
    assert warning.code == "few-rows-dominate-weight"
    assert "one is 99999, for id 1 in 2002" in example_of(warning)


@pytest.mark.parametrize(
    ("change", "name", "code"),
    [
        (lambda rows: rows.rename(columns={"log_wage": "wage"}), "log_wage", "levels-look-like-logs"),
        (
            lambda rows: rows.eval("log_wage = exp(log_wage)").query("log_wage < 45"),
            "log_wage",
            "logs-look-like-levels",
        ),
        (
            lambda rows: growth_of(rows).eval("dlog_income = 100 * dlog_income"),
            "dlog_income",
            "growth-not-in-logs",
        ),
    ],
)
def test_a_column_in_another_form_than_its_role_is_named(change, name, code):
    assert code in data_by_code(Panel(change(random_rows())).screened(name).warnings)


growth_models = pytest.mark.parametrize("problem", [bpp.problem, income_process.problem])


@pytest.fixture(scope="module")
def real_growth():
    return Panel(growth_of(random_rows()))


@pytest.fixture(scope="module")
def nominal_growth():
    return Panel(growth_of(random_rows()).eval("dlog_income = dlog_income + 0.02 + 0.01 * (year % 2)"))


@growth_models
def test_given_growth_gets_a_warning_only_if_it_has_inflation(problem, real_growth, nominal_growth):
    assert not problem(real_growth).samples["panel"].warnings
    warning = problem(nominal_growth).samples["panel"].warnings[0]
    assert (warning.code, warning.data["column"]) == ("mean-growth-not-zero", "dlog_income")


@growth_models
def test_year_effects_remove_inflation_from_given_growth(problem, real_growth, nominal_growth):
    removed = problem(nominal_growth, first_stage="C(year)")
    clean = problem(real_growth, first_stage="C(year)")
    np.testing.assert_allclose(removed.moments.values, clean.moments.values, atol=1e-12)
    assert not removed.samples["panel"].warnings


@growth_models
def test_a_first_stage_for_given_growth_must_name_known_columns(problem, nominal_growth):
    with pytest.raises(InputError, match="Unknown column 'size'"):
        problem(nominal_growth, first_stage="size")


def test_a_first_stage_that_leaves_inflation_in_levels_gets_a_warning():
    nominal = Panel(random_rows().eval("log_income = log_income + 0.04 * (year - 2001)"))
    warning = nominal.residual_logs(["income"], "poly(age, 2)").warnings[0]
    assert (warning.code, warning.data["column"]) == ("mean-growth-not-zero", "log_income")


@pytest.mark.parametrize("model", ["bpp", "income-process"])
def test_given_growth_over_uneven_spans_gets_a_warning(model):
    mixed = growth_of(random_rows(years=[2001, 2002, 2003, 2004, 2006, 2008]))
    assert prepared(model, mixed).warnings[0].code == "growth-over-uneven-spans"


@pytest.mark.parametrize("model", ["bpp", "income-process"])
def test_given_growth_across_a_missed_wave_is_counted_in_a_warning(model):
    skipping = growth_of(random_rows().query("not (id < 30 and year == 2004)"))
    warning = prepared(model, skipping).warnings[0]
    assert (warning.code, warning.data["values"]) == ("growth-across-missed-wave", 30)


def test_a_step_that_drops_waves_does_not_lengthen_given_growth():
    panel = Panel(growth_of(random_rows())).keep("year % 2 == 0")
    assert "(over 1 year)" in bpp.problem(panel).notes[0]


@pytest.mark.parametrize(
    ("kept", "columns", "fitted"),
    [
        (["log_wage", "log_hours"], {}, "levels of log wage"),
        (["log_income", "x"], {"log_wage": "x"}, "levels of log wage"),
        (["log_income", "change"], {"dlog_income": "change"}, "growth of log income"),
        (["dlog_income", "x"], {"log_income": "x"}, "levels of log income"),
    ],
)
def test_the_variable_that_was_given_is_fitted(kept, columns, fitted):
    rows = random_rows().eval("x = log_wage")
    rows["change"] = rows["dlog_income"] = growth_of(rows)["dlog_income"]
    assert fitted in income_process.problem(Panel(rows[["id", "year", "age", *kept]], columns)).notes[0]


@pytest.mark.parametrize(
    ("fit", "permanent", "transitory"),
    [
        (partial(bpp.fit, stationary=True), "v_perm", "v_tran"),
        (partial(income_process.fit, growth=True, persistent="random-walk"), "v_eta", "v_eps"),
    ],
)
def test_waves_five_to_eight_years_apart_give_annual_variances(fit, permanent, transitory):
    result = fit(Panel(random_rows(1, [1990, 1995, 2003, 2009, 2016], 2_000)))
    for name, truth in {permanent: 0.02, transitory: 0.04}.items():
        assert abs(result.estimates[name] - truth) < 3 * result.std_errors[name] < truth / 2
