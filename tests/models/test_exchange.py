"""A file of moments stands in for its panel, and says what it cannot do."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc import InputError
from hetinc.models import model_named

FIXTURE = Path(__file__).parents[1] / "fixtures/moments-1.json"
OPTIONS = {
    "bpp": {"stationary": True},
    "hsv": {"stationary": True},
    "income-process": {"weights": "diagonal"},
}


@pytest.fixture(scope="module")
def panels():
    def panel(model):
        frame = model_named(model).simulate_panel(households=2500, waves=5, seed=2).frame
        return hetinc.Panel(frame.sample(frac=0.85, random_state=0).assign(weight=lambda f: 1 + f["id"] % 3))

    return {model: panel(model) for model in OPTIONS}


@pytest.fixture(scope="module")
def direct(panels):
    """Each model's fit to its panel itself."""
    return {model: model_named(model).fit(panels[model], **OPTIONS[model]) for model in OPTIONS}


@pytest.fixture
def file(panels, tmp_path):
    return hetinc.measure_moments("bpp", panels["bpp"]).save(tmp_path / "moments.json")


def numbers(result):
    return result.to_frame()[["estimate", "std_error"]]


@pytest.mark.parametrize("model", OPTIONS)
def test_a_fit_from_the_file_is_the_direct_one(panels, direct, model, tmp_path):
    path = hetinc.measure_moments(model, panels[model]).save(tmp_path / "moments.json")
    result = model_named(model).fit(hetinc.read_moments(path), **OPTIONS[model])
    np.testing.assert_allclose(numbers(result), numbers(direct[model]), rtol=1e-9, atol=1e-12)
    assert result.tests.keys() == direct[model].tests.keys()
    for title, test in result.tests.items():
        assert test.p_value == pytest.approx(direct[model].tests[title].p_value, abs=1e-8)
    assert repr(hetinc.load(result.save(tmp_path))) == repr(result)
    assert result.run["data"] == json.loads(json.dumps(direct[model].run["data"]))


@pytest.mark.parametrize(
    "model", ["bpp", *(pytest.param(model, marks=pytest.mark.slow) for model in ("hsv", "income-process"))]
)
def test_a_shuffled_table_with_its_covariance_gives_the_same_fit(direct, model):
    moments = direct[model].problem.moments
    order = np.random.default_rng(0).permutation(moments.used.sum())
    covariance = moments.covariance[np.ix_(*[np.flatnonzero(moments.used)[order]] * 2)]
    table = hetinc.read_moments(direct[model].moments.iloc[order], covariance)
    from_table = numbers(model_named(model).fit(table, **OPTIONS[model]))
    from_panel = numbers(direct[model]).dropna()
    slack = 0.15 if model == "hsv" else 1e-3  # a table does not give the mix of ages in a bracket
    assert ((from_table - from_panel)["estimate"].abs() / from_panel["std_error"]).max() < slack
    np.testing.assert_allclose(from_table["std_error"].dropna(), from_panel["std_error"], rtol=0.25)


def codes(messages):
    return [message.code for message in messages]


@pytest.fixture(scope="module")
def with_std_errors(direct):
    """A fit to a table that has standard errors but no covariance."""
    return hetinc.bpp.fit(hetinc.read_moments(direct["bpp"].moments), stationary=True)


@pytest.fixture(scope="module")
def with_values_alone(direct):
    table = hetinc.read_moments(direct["bpp"].moments.drop(columns="std_error"))
    return hetinc.bpp.fit(table, stationary=True)


def test_standard_errors_alone_give_the_direct_estimates(direct, with_std_errors):
    assert with_std_errors.estimates == pytest.approx(direct["bpp"].estimates, abs=1e-5)


def test_standard_errors_alone_earn_a_warning(with_std_errors):
    assert "moments-taken-as-uncorrelated" in codes(with_std_errors.warnings)


def test_the_errors_at_worst_exceed_the_true_ones(direct, with_std_errors):
    at_worst = with_std_errors.tables["errors at worst"]["at_worst"]
    assert (at_worst > numbers(direct["bpp"])["std_error"]).all()


def test_a_table_without_a_covariance_gives_no_tests(with_std_errors, with_values_alone):
    assert not with_std_errors.tests
    assert not with_values_alone.tests


def test_values_alone_are_weighted_equally(direct, with_values_alone):
    equal = hetinc.bpp.fit(hetinc.read_moments(direct["bpp"].moments), stationary=True, weights="identity")
    assert with_values_alone.estimates == pytest.approx(equal.estimates, abs=1e-5)


def test_values_alone_give_no_errors(with_values_alone):
    assert with_values_alone.to_frame()[["std_error", "lower"]].isna().all(axis=None)


def test_the_summary_says_why_values_alone_give_no_errors(with_values_alone):
    [note] = [note for note in with_values_alone.notes if note.code == "moments-without-errors"]
    assert note in " ".join(repr(with_values_alone).split())


class Disclosure(NamedTuple):
    """One panel's moments, as measured without `min_cell`, and as read from a file made with it."""

    whole: hetinc.MomentTable
    stored: hetinc.MomentTable
    min_cell: int


@pytest.fixture(scope="module")
def disclosure(panels, tmp_path_factory):
    """All ids start with 7654 or just above. One household has a wrong age, and three rows have no hours."""
    frame = panels["hsv"].frame
    odd = frame.index[frame["id"].map(frame["id"].value_counts()) == 5][2]
    frame.loc[odd, "age"] = 79 - frame.loc[odd, "age"]
    frame.loc[frame.index[-3:], "log_hours"] = np.nan
    panel = hetinc.Panel(frame.assign(id=frame["id"] + 7_654_000))
    whole = hetinc.measure_moments("hsv", panel)
    min_cell = int(np.median(whole.moments.counts[whole.moments.used]))
    path = tmp_path_factory.mktemp("disclosure") / "moments.json"
    hetinc.measure_moments("hsv", panel, min_cell=min_cell).save(path)
    return Disclosure(whole, hetinc.read_moments(path), min_cell)


def test_thin_moments_leave_no_trace_in_the_file(disclosure):
    stored = disclosure.stored.moments
    thin = disclosure.whole.moments.counts < disclosure.min_cell
    np.testing.assert_array_equal(stored.used, ~thin)
    assert not stored.covariance[thin].any()
    assert not stored.counts[thin].any()
    assert not stored.shares.third[:, thin].any()


def test_covariances_between_age_brackets_are_withheld(disclosure):
    """Some households pass from one bracket to the next, but fewer than a whole cell holds."""
    stored = disclosure.stored
    ages = stored.moments.labels["age"].to_numpy()
    row, column = np.nonzero(stored.moments.covariance)
    np.testing.assert_array_equal(ages[row], ages[column])
    assert "thin-covariances-withheld" in codes(stored.warnings)


def test_a_printed_table_gives_the_codes_of_its_warnings(disclosure):
    assert "[thin-covariances-withheld]" in repr(disclosure.stored)


def test_an_id_is_printed_but_not_saved(disclosure):
    assert "7654" in repr(disclosure.whole).replace(",", "")
    assert "7654" not in repr(disclosure.stored).replace(",", "")


def test_a_small_count_in_a_note_is_not_saved(disclosure):
    assert f"log_hours, left out of its moments: fewer than {disclosure.min_cell}." in repr(disclosure.stored)


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (hetinc.hsv.fit, {}, "measured for bpp, so hsv cannot"),
        (hetinc.bpp.fit, {"method": "likelihood"}, "likelihood needs households"),
        (hetinc.bpp.fit, {"method": "commault"}, "method = 'minimum-distance', not 'commault'"),
        (hetinc.bpp.fit, {"first_stage": "C(year)"}, "measured with first_stage = None"),
        (hetinc.bpp.fit, {"preset": "bpp2008"}, "needs annual growth"),
    ],
)
def test_a_mismatched_file_is_refused(file, fit, options, message):
    with pytest.raises(InputError, match=message):
        fit(hetinc.read_moments(file), **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(format=2), "has format 2"),
        (lambda d: d.pop("kind"), "not written by"),
        (lambda d: d.pop("values"), "lacks 'values'"),
        (lambda d: d["design"]["income"].pop(), "changed after it was written"),
        (lambda d: d["covariance"].pop(), "36 labels"),
        (lambda d: d["covariance"][1].pop(), "not a lower triangle"),
        (lambda d: d["covariance"][1].__setitem__(0, 1.0), "not positive semi-definite"),
    ],
)
def test_a_damaged_file_is_refused(file, change, message):
    document = json.loads(file.read_text())
    change(document)
    file.write_text(json.dumps(document))
    with pytest.raises(InputError, match=message):
        hetinc.read_moments(file)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.drop(columns="data"), "'value'"),
        (lambda f: f.drop(columns="year"), "column called 'year'"),
        (lambda f: f.assign(data="none"), "'none' in data row 1 is not a number"),
        (lambda f: f.assign(moment="var(y)"), r"not 'var\(y\)'"),
        (lambda f: pd.concat([f, f]), "this moment twice"),
        (lambda f: f.assign(std_error=-1.0), "cannot be negative"),
    ],
)
def test_a_bad_table_is_refused(direct, change, message):
    with pytest.raises(InputError, match=message):
        hetinc.bpp.fit(hetinc.read_moments(change(direct["bpp"].moments)))


def test_a_stored_file_of_format_1_can_still_be_fitted():
    result = hetinc.bpp.fit(hetinc.read_moments(FIXTURE), stationary=True)
    assert abs(result.estimates["phi"] - hetinc.bpp.Parameters().phi) < 3 * result.std_errors["phi"]
    assert result.run["data"]["panel"]["households"] == 2000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "with_ma1", "with_preset"), [("levels", 0.00368, 0.00328), ("changes", 0.01180, 0.00501)]
)
def test_the_norwegian_moments_give_the_independent_figures(real_data, kind, with_ma1, with_preset):
    table = hetinc.read_moments(
        *(real_data / f"moments/norway_{kind}_{part}.csv" for part in ("moments", "omega"))
    )
    for options, expected in [
        ({"persistent": "random-walk", "transitory": "ma1"}, with_ma1),
        ({"preset": "crawley-holm-tretvoll"}, with_preset),
    ]:
        result = hetinc.income_process.fit(table, growth=kind == "changes", **options)
        assert round(result.estimates["v_eta"], 5) == expected


@pytest.mark.parametrize("model", ["abb", "gkos", "kaplan", "guvenen-smith", "custom"])
def test_a_model_that_needs_households_says_so(file, model):
    own = hetinc.Model(
        [hetinc.Parameter("v", 0.1)], moments=dict, match=["var(log_income)"], ages=range(25, 30)
    )
    with pytest.raises(InputError, match="needs households"):
        (own if model == "custom" else model_named(model)).fit(hetinc.read_moments(file))


def test_moments_cannot_stand_for_a_survey(file, panels):
    with pytest.raises(InputError, match="survey needs households"):
        hetinc.hsv.fit(panels["hsv"], survey=hetinc.read_moments(file))
