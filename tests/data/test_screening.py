"""Each kind of fault, in each model: the clean panel's moments, or a message that names the cause."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc import InputError, Panel, bpp, hsv, income_process
from hetinc.messages import on_terminal
from hetinc.models.guvenen_smith.data import observe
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


def drawn(seed=0, years=range(2001, 2009), households=300, tails=np.inf):
    """A random walk with a variance of 0.02 a year, and noise with one of 0.04, in each of four logs."""
    rng, years = np.random.default_rng(seed), np.asarray(years)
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
        return kaplan.prepare(Panel(rows), None)["panel"]
    if model == "guvenen-smith":
        return observe(Panel(rows), (25, 39, 56), False, "year", None).panel
    return PROBLEMS[model](Panel(rows)).samples["panel"]


def used_by(model):
    return "log_wage" if model in ("hsv", "kaplan") else "log_income"


def growth_of(rows):
    changes = {f"dlog_{role}": rows.groupby("id")[f"log_{role}"].diff() for role in ("income", "consumption")}
    return rows[["id", "year", "age"]].assign(**changes)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("where", ["year == 2001", "year == 2004 or age > 50"])
def test_rows_with_no_weight_count_as_absent(model, where):
    rows = drawn().eval("weight = 1 + id % 3")
    weightless = prepared(model, rows.assign(weight=rows["weight"].mask(rows.eval(where), 0)))
    pd.testing.assert_frame_equal(weightless.frame, prepared(model, rows[~rows.eval(where)]).frame)
    assert "has any weight" in weightless.warnings[0]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("inflation", [0, 0.03])
def test_a_log_that_never_changes_is_refused(model, inflation):
    rows, name = drawn(), used_by(model)
    rows[name] = rows.groupby("id")[name].transform("first") + inflation * (rows["year"] - 2001)
    with pytest.raises(InputError, match=f"ever changes.*{name}"):
        prepared(model, rows)
    with pytest.raises(InputError, match="ever changes"):
        Panel(rows).residualise(f"{name} ~ C(year) + age")


FAULTS = [
    ("id == 7 and year == 2003", "0", "{} is exactly 0 in 1 rows"),
    ("id % 40 == 1 and year == 2003", "-2", "--missing {}=-2"),
    ("id == 7 and year == 2003", "{} + 6.9", "growth in {}.*for id 7 in 200[34]"),
    ("id % 100 == 7", "{} + 6.9", "variance of {}[.] "),
    ("year == 2005", "2.34", "In 2005, {} is the same for every household"),
    ("year == 2005", "before", "In 2005, {} shows no change at all"),
    ("year == 2005", "before + 0.03 + id / 1e5", "In 2005, growth in {} varies far less"),
    ("year == 2005", "{} + 1.9 * (id % 2)", "In 2005-2006, growth in {} varies far more"),
]


@pytest.mark.parametrize("model", MODELS)
def test_each_fault_is_named_and_a_clean_panel_has_none(model):
    rows, name = drawn(), used_by(model)
    assert not prepared(model, rows).warnings
    rows["before"] = rows[name].shift()
    for where, value, message in FAULTS:
        faulty = rows.assign(**{name: rows[name].mask(rows.eval(where), rows.eval(value.format(name)))})
        printed = pd.Series(map(on_terminal, prepared(model, faulty).warnings))
        assert printed.str.contains(message.format(name)).any(), message


@pytest.mark.parametrize("model", MODELS)
def test_every_model_names_bands_and_a_cap_that_changes_by_year(model):
    rows, name = drawn(), used_by(model)
    midpoints = rows[name].groupby(pd.qcut(rows[name], 9, labels=False)).transform("median")
    banded = " ".join(prepared(model, rows.assign(**{name: midpoints})).warnings)
    assert f"{name} takes only 9 values" in banded
    assert "top code" not in banded
    cap = rows.groupby("year")[name].transform("quantile", 0.9)
    (capped,) = prepared(model, rows.assign(**{name: rows[name].clip(upper=cap)})).warnings
    assert f"In 2001-2008, 10.0% of the values of {name} are heaped at the top" in capped


@pytest.mark.parametrize("seed", range(10))
def test_heavy_tails_holes_and_rounding_raise_no_alarm(seed):
    rows = drawn(seed, [2001, 2002, 2003, 2005, 2007, 2009], 100 * (1 + seed), tails=4).round(2 + seed % 3)
    rows = rows.assign(weight=np.random.default_rng(seed).lognormal(0, 1, len(rows)))
    rows = rows.sample(frac=0.7, random_state=seed)
    assert not Panel(rows).residual_logs(list(MEANS)).warnings
    levels = pd.DataFrame({role: np.exp(rows[f"log_{role}"] - mean + 1) for role, mean in MEANS.items()})
    assert not Panel(rows[["id", "year"]].join(levels)).with_logs("income", "wage").warnings


def test_a_wage_of_one_is_no_code_among_the_logs_that_follow_from_it():
    rows = drawn().eval("wage = exp(log_wage - 2.8)").drop(columns="log_wage")
    rows.loc[::50, "wage"] = 1.0
    assert not prepared("hsv", rows).warnings


def test_a_code_among_the_weights_is_named():
    rows = drawn().assign(weight=1.5)
    rows.loc[9, "weight"] = 99_999
    assert "one is 99999, for id 1 in 2002" in on_terminal(prepared("bpp", rows).warnings[0])


@pytest.mark.parametrize(
    ("change", "name", "message"),
    [
        (lambda rows: rows.rename(columns={"log_wage": "wage"}), "log_wage", "looks like logs"),
        (
            lambda rows: rows.eval("log_wage = exp(log_wage)").query("log_wage < 45"),
            "log_wage",
            "like levels",
        ),
        (lambda rows: growth_of(rows).eval("dlog_income = 100 * dlog_income"), "dlog_income", "per cent"),
    ],
)
def test_a_column_in_another_form_than_its_role_is_named(change, name, message):
    assert any(message in warning for warning in Panel(change(drawn())).screened(name).warnings)


@pytest.mark.parametrize("problem", [bpp.problem, income_process.problem])
def test_inflation_in_given_growth_is_removed_by_a_formula_or_else_named(problem):
    real = growth_of(drawn())
    nominal = Panel(real.eval("dlog_income = dlog_income + 0.02 + 0.01 * (year % 2)"))
    assert not problem(Panel(real)).samples["panel"].warnings
    assert "Mean growth in dlog_income is not zero" in problem(nominal).samples["panel"].warnings[0]
    removed, clean = (problem(panel, first_stage="C(year)") for panel in (nominal, Panel(real)))
    np.testing.assert_allclose(removed.moments.values, clean.moments.values, atol=1e-12)
    assert not removed.samples["panel"].warnings
    with pytest.raises(InputError, match="Unknown column 'size'"):
        problem(nominal, first_stage="size")


def test_a_first_stage_that_leaves_inflation_in_levels_is_named():
    nominal = Panel(drawn().eval("log_income = log_income + 0.04 * (year - 2001)"))
    assert "Mean growth in log_income" in nominal.residual_logs(["income"], "poly(age, 2)").warnings[0]


@pytest.mark.parametrize("model", ["bpp", "income-process"])
def test_given_growth_over_unlike_spans_is_named(model):
    mixed = growth_of(drawn(years=[2001, 2002, 2003, 2004, 2006, 2008]))
    assert "unevenly spaced" in prepared(model, mixed).warnings[0]
    skipping = growth_of(drawn().query("not (id < 30 and year == 2004)"))
    assert "a wave which the household missed: 30" in prepared(model, skipping).warnings[0]


def test_a_step_that_drops_waves_does_not_lengthen_given_growth():
    panel = Panel(growth_of(drawn())).keep("year % 2 == 0")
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
    rows = drawn().eval("x = log_wage")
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
    result = fit(Panel(drawn(1, [1990, 1995, 2003, 2009, 2016], 2_000)))
    for name, truth in {permanent: 0.02, transitory: 0.04}.items():
        assert abs(result.estimates[name] - truth) < 3 * result.std_errors[name] < truth / 2
