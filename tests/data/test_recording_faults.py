"""Ids that link different households, bands, top codes and absent years get warnings; clean panels none."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import hetinc
from hetinc import InputError, Panel
from hetinc.cli.main import main
from hetinc.data.reweighting import draws_of
from hetinc.io.specification import Specification


def balanced_rows(seed=0, households=400):
    """A balanced panel of log income: a fixed effect, and a random walk and noise with heavy tails."""
    random = np.random.default_rng(seed)
    rows = pd.MultiIndex.from_product([range(households), range(2001, 2009)], names=["id", "year"])
    rows = rows.to_frame(index=False).eval("age = 25 + id % 28 + year - 2001")
    walk, noise = random.standard_t(4, (2, households, 8))
    logs = random.normal(10.5, 0.4, (households, 1)) + 0.1 * walk.cumsum(axis=1) + 0.14 * noise
    return rows.assign(log_income=logs.ravel())


def incomes(seed=0, households=400):
    """Heavy tails, and a seventh of the rows lost at random."""
    rows = balanced_rows(seed, households).sample(frac=0.85, random_state=seed).sort_index()
    return rows[["id", "year", "age"]].assign(income=np.exp(rows["log_income"]))


def renumbered(rows, waves):
    """`person` follows households, and `id` is drawn anew in each of these waves."""
    random = np.random.default_rng(0)
    rows = rows.assign(person=rows["id"], region=rows["id"] % 4, interview=np.arange(len(rows)))
    for year in waves:
        rows.loc[rows["year"] >= year, "id"] = random.permutation(400)[rows.loc[rows["year"] >= year, "id"]]
    return rows


def data_by_code(messages):
    return {message.code: message.data for message in messages}


@pytest.mark.parametrize("dropped", [[], ["age"]])
@pytest.mark.parametrize(
    ("waves", "where"), [(range(2002, 2009), "from wave to wave"), ([2005], "into 2005")]
)
def test_an_id_that_links_different_households_is_told_from_the_column_that_does_not(dropped, waves, where):
    rows = renumbered(incomes(), waves).drop(columns=dropped)
    (warning,) = Panel(rows).warnings
    assert (warning.code, warning.data["where"], warning.data["column"]) == (
        "wrong-id-column",
        where,
        "person",
    )
    assert not Panel(rows, {"id": "person"}).warnings


@pytest.mark.parametrize("dropped", [[], ["age"]])
@pytest.mark.parametrize("waves", [range(2002, 2009), [2005]])
def test_such_an_id_gets_a_warning_even_if_no_column_is_better(dropped, waves):
    rows = renumbered(incomes(), waves).drop(columns=["person", *dropped])
    assert Panel(rows).warnings[0].code == "id-links-different-households"


def test_the_id_of_one_cohort_is_judged_by_its_incomes():
    rows = renumbered(incomes().eval("age = year - 1970"), range(2002, 2009))
    warning = Panel(rows).warnings[0]
    assert (warning.code, warning.data["column"]) == ("wrong-id-column", "person")


def test_badly_reported_ages_are_not_blamed_on_the_id():
    rows = incomes()
    rows["age"] += np.random.default_rng(0).integers(-4, 5, len(rows))
    assert not {"wrong-id-column", "id-links-different-households"} & set(data_by_code(Panel(rows).warnings))


def test_the_real_interview_number_is_told_from_the_person(real_data):
    warnings = data_by_code(hetinc.read_panel(real_data / "bps_raw.dta").warnings)
    assert warnings["wrong-id-column"]["column"] == "person"


def test_dynamics_and_describe_name_a_cap_and_the_years_that_have_it():
    rows = incomes()
    rows["income"] = rows["income"].clip(upper=np.where(rows["year"] > 2005, 60_000, np.inf))
    for found in (hetinc.income_dynamics(Panel(rows), replications=0), hetinc.describe(Panel(rows))):
        (warning,) = found.warnings
        assert (warning.code, warning.data["years"]) == ("amounts-top-coded", "2006-2008")


@pytest.fixture(scope="module")
def capped_and_equivalised():
    rows = incomes()
    rows = rows.assign(income=rows["income"].clip(upper=70_000), size=1 + rows["id"] / 100)
    return Panel(rows.eval("raw = income")).equivalise("square-root", "income", adults="size")


def test_a_cap_is_seen_through_equivalising(capped_and_equivalised):
    panel = capped_and_equivalised.with_logs("income")
    assert "amounts-top-coded" in data_by_code(panel.warnings)
    assert "amounts-top-coded" in data_by_code(panel.resample(0).warnings)


def test_a_cap_gets_no_warning_once_its_rows_are_dropped(capped_and_equivalised):
    assert not capped_and_equivalised.keep("raw < 70000").with_logs("income").warnings


@pytest.mark.parametrize("seed", range(8))
def test_clean_panels_with_incomes_rounded_by_respondents_raise_no_alarm(seed):
    rows = incomes(seed, 100 * (1 + seed))
    unit = np.random.default_rng(seed).choice([1, 1_000, 5_000], len(rows))
    rows["income"] = unit * np.ceil(rows["income"] / unit)
    assert not Panel(rows).screened_with_zeros("income").warnings
    assert not Panel(rows.drop(columns="age")).warnings


def test_contractual_hours_are_neither_bands_nor_a_cap():
    rows = incomes()
    rows["hours"] = np.random.default_rng(0).choice([1_040, 1_560, 2_080], len(rows))
    assert not Panel(rows).with_logs("hours").warnings


def careers(households=600):
    """Every year has a row. Work is lost more often when earnings are low."""
    rows = balanced_rows(households=households)
    lost = np.random.default_rng(1).random(len(rows)) < 0.25 * (rows["log_income"] < 10.3) + 0.02
    columns = {"earnings": np.exp(rows["log_income"]).mask(lost, 0), "weight": 1.0 + rows["id"] % 3}
    columns |= {"sex": np.where(rows["id"] % 2, "f", "m"), "cpi": 1.02 ** (rows["year"] - 2001)}
    return rows[["id", "year", "age"]].assign(**columns)


@pytest.fixture(scope="module")
def register():
    """The rows of `careers` that have earnings."""
    return Panel(careers().query("earnings > 0"))


def test_absent_years_without_work_get_a_warning_where_zeros_matter(register):
    for found in (
        hetinc.gkos.problem(register).samples["panel"],
        hetinc.income_dynamics(register, replications=0),
    ):
        assert data_by_code(found.warnings)["holes-beside-low-amounts"]["column"] == "earnings"


def test_absent_years_without_work_get_no_warning_where_only_logs_are_used(register):
    assert not register.residual_logs(["earnings"]).warnings


def test_absent_years_without_work_get_no_warning_once_filled(register):
    assert not register.fill_zeros("earnings", edges=True).screened_with_zeros("earnings").warnings


def test_filling_the_inside_alone_warns_if_histories_also_end_in_spells_without_work(register):
    assert "edges-at-low-amounts" in data_by_code(register.fill_zeros("earnings").warnings)


def test_filling_the_inside_alone_does_not_warn_if_histories_end_at_random():
    assert not Panel(careers().query("year <= 2004 + id % 5")).fill_zeros("earnings").warnings


def test_random_holes_get_a_note():
    assert "holes-taken-as-nonresponse" in data_by_code(Panel(incomes()).screened_with_zeros("income").notes)


def test_holes_get_no_message_if_the_file_has_its_zeros():
    panel = Panel(careers().sample(frac=0.8, random_state=0)).screened_with_zeros("earnings")
    codes = set(data_by_code(panel.notes + panel.warnings))
    assert not codes & {"holes-taken-as-nonresponse", "holes-beside-low-amounts"}


def inside_histories(rows):
    worked = rows["year"].where(rows["earnings"] > 0).groupby(rows["id"])
    return rows[rows["year"].between(worked.transform("min"), worked.transform("max"))]


@pytest.mark.parametrize("waves", ["year > 0", "year in [2001, 2002, 2004, 2006, 2008]"])
def test_filling_gives_back_the_rows_that_were_left_out(waves):
    rows = careers().query(waves)
    absent = Panel(rows.query("earnings > 0"))
    pd.testing.assert_frame_equal(absent.fill_zeros("earnings").frame, Panel(inside_histories(rows)).frame)
    whole = absent.fill_zeros("earnings", edges=True)
    pd.testing.assert_frame_equal(whole.frame, Panel(rows[rows["id"].isin(absent["id"])]).frame)
    assert whole.selection["remaining"].tolist() == [len(absent), len(whole)]


@pytest.fixture(scope="module")
def filled():
    """A household with an empty cell in 2002, a row that was dropped in 2003, and no row in 2004."""
    rows = pd.DataFrame({"id": "a", "year": [2001, 2002, 2003, 2005], "log_earnings": [1, np.nan, 9, 2]})
    rows = pd.concat([rows, pd.DataFrame({"id": "b", "year": range(2001, 2006), "log_earnings": 1.0})])
    rows = rows.assign(consumption=5.0, rent=np.arange(9))
    return Panel(rows).keep("rent != 2").fill_zeros("earnings").frame.query("id == 'a'")


def test_filling_does_not_bring_back_a_row_that_a_step_dropped(filled):
    assert filled["year"].tolist() == [2001, 2002, 2004, 2005]


def test_filling_puts_a_zero_in_the_absent_year_and_not_in_the_empty_cell(filled):
    np.testing.assert_allclose(filled["earnings"], [np.e, np.nan, 0, np.e**2])


def test_filling_invents_no_other_amount(filled):
    assert filled.iloc[2][["consumption", "rent", "log_earnings"]].isna().all()


def test_filled_edges_stay_within_the_ages_of_the_panel():
    rows = careers().query("30 <= age <= 50")
    filled = Panel(rows.query("earnings > 0")).fill_zeros("earnings", edges=True)
    assert len(filled) == rows["id"].isin(filled["id"]).sum()


def test_the_bootstrap_fills_the_households_that_it_draws():
    panel = Panel(careers(100).query("earnings > 0")).fill_zeros("earnings").deflate("cpi")
    drawn_households = draws_of(panel, None).drawn(3)
    np.testing.assert_allclose(panel.resample(3).wide("earnings"), panel.wide("earnings")[drawn_households])


@pytest.mark.parametrize("edges", [False, True])
def test_a_flag_and_a_specification_take_the_same_step(edges, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    careers(100).query("earnings > 0").to_csv("panel.csv", index=False)
    Path("spec.toml").write_text(f"[panel]\nsteps = [{{ fill_zeros = 'earnings', edges = {edges} }}]".lower())
    panels = [Specification.read("spec.toml").sample("panel", "panel.csv")]
    monkeypatch.setattr(hetinc, "describe", panels.append)
    flags = ["--fill-zeros", "earnings", *(["--fill-edges"] if edges else [])]
    assert CliRunner().invoke(main, ["describe", "panel.csv", *flags]).exit_code == 0
    expected = hetinc.read_panel("panel.csv").fill_zeros("earnings", edges=edges).frame
    for panel in panels:
        pd.testing.assert_frame_equal(panel.frame, expected)


@pytest.mark.parametrize(
    ("change", "column", "message"),
    [
        (lambda panel: panel, "pay", "needs 'pay'"),
        (lambda panel: panel, "age", "not an amount"),
        (lambda panel: panel, "sex", "holds text"),
        (lambda panel: panel.residualise("log_earnings ~ C(year)"), "earnings", "zeros first"),
        (lambda panel: Panel(panel.frame.drop(columns="id")), "earnings", "needs 'id'"),
    ],
)
def test_what_cannot_be_filled_is_refused(change, column, message):
    with pytest.raises(InputError, match=message):
        change(Panel(careers(50))).fill_zeros(column)
