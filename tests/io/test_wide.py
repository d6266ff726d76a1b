"""Wide files under every kind of header give the long panel."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import hetinc
from hetinc import InputError, Panel, read_panel
from hetinc.cli.main import main
from hetinc.io.specification import Specification

YEARS = [1999, 2001, 2003]
ROWS = pd.MultiIndex.from_product([range(1, 41), YEARS], names=["id", "year"]).to_frame(index=False)
ROWS["age"] = 25 + ROWS["id"] % 30 + ROWS["year"] - 1999
ROWS["income"] = 1_000.0 * ROWS["id"] + np.random.default_rng(0).integers(5_000, size=len(ROWS))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(header, dropped=(), **more):
    """Write the rows as a wide file, with `header(name, year)` above each column, and return its name."""
    wide = ROWS.pivot(index="id", columns="year")
    wide.columns = [header(name, year) for name, year in wide.columns]
    wide.drop(columns=list(dropped)).assign(**more).to_csv("wide.csv")
    return "wide.csv"


def assert_long(panel):
    pd.testing.assert_frame_equal(panel.frame[list(ROWS)], Panel(ROWS).frame)
    assert not panel.warnings


@pytest.mark.parametrize(
    "header",
    [
        lambda name, year: f"{name}_{year}_head",
        lambda name, year: f"{name}{year}h",
        lambda name, year: f"{name}_{year}_{(year + 1) % 100:02}",
        lambda name, year: f"{name} {year}/{(year + 1) % 100:02}",
        lambda name, year: f"{name} {year}-{year + 1}",
    ],
)
def test_a_year_inside_a_header_is_found(header):
    assert_long(read_panel(written(header)))


def test_suffixes_that_tell_columns_apart_stay_in_their_names():
    path = written(lambda name, year: f"{name}_{year}_head", income_1999_wife=1, income_2001_wife=2)
    assert "income" not in read_panel(path)
    panel = read_panel(path, {"income": "income_head", "age": "age_head"})
    assert_long(panel)
    np.testing.assert_array_equal(panel["income_wife"][:3], [1, 2, np.nan])


def test_february_is_not_taken_for_a_fiscal_year():
    months = {f"pay_{year}_{month:02}": month for year in (2001, 2003) for month in range(1, 13)}
    panel = read_panel(written(lambda name, year: f"{name}{year}", **months))
    assert "pay" not in panel
    np.testing.assert_array_equal(panel["pay_02"][:3], [np.nan, 2, 2])


def test_a_condition_may_name_a_column_with_a_year_inside():
    path = written(lambda name, year: f"{name}{year}", in_1999_core=1, in_2001_core=0)
    assert_long(read_panel(path, select="in_1999_core == 1"))


@pytest.mark.parametrize(
    ("pattern", "waves"),
    [
        ("{name}{year}", ["99", "01", "03"]),
        ("r{year}{name}", "123"),
        ("{year}_{name}", "abc"),
        ("{year}{name}", "abc"),
    ],
)
def test_a_pattern_reads_any_header(pattern, waves):
    wave_of = dict(zip(YEARS, waves, strict=True))
    path = written(
        lambda name, year: pattern.format(name=name, year=wave_of[year]), child7=1, child8=2, race=3
    )
    with pytest.raises(InputError, match="--wide"):
        read_panel(path)
    panel = read_panel(path, wide=pattern, years={wave: year for year, wave in wave_of.items()})
    assert_long(panel)
    assert {"child7", "race"} <= set(panel.columns)


def test_a_flag_and_a_specification_take_the_pattern(tmp_path, monkeypatch):
    path = written(lambda name, year: f"h{year}i{name}")
    (tmp_path / "spec.toml").write_text("[panel]\nwide = 'h{year}i{name}'")
    panels = [Specification.read("spec.toml").sample("panel", path)]
    monkeypatch.setattr(hetinc, "describe", panels.append)
    assert CliRunner().invoke(main, ["describe", path, "--wide", "h{year}i{name}"]).exit_code == 0
    for panel in panels:
        assert_long(panel)


@pytest.mark.parametrize(
    ("pattern", "message"), [("r{name}", "one {year}"), ("{name}{year}x", "finds no role")]
)
def test_a_pattern_that_does_not_fit_is_refused(pattern, message):
    with pytest.raises(InputError, match=message):
        read_panel(written(lambda name, year: f"{name}{year}"), wide=pattern)


def test_ages_are_counted_from_the_one_year_that_has_them():
    panel = read_panel(written(lambda name, year: f"{name}{year}", ["age1999", "age2003"]))
    assert_long(panel)
    assert panel.notes[0].code == "age-counted-from-one-year"
    assert panel.notes[0].data == {"column": "age2001", "role": "age"}


def test_an_age_that_is_missing_in_its_one_year_is_missing_in_all():
    path = written(lambda name, year: f"{name}{year}", ["age1999", "age2003"])
    coded = read_panel(path, missing={"age": [28]})
    assert np.isnan(coded.wide("age")[0]).all()


def test_a_weight_of_one_year_is_refused_until_it_is_named_or_ignored():
    path = written(lambda name, year: f"{name}{year}", weight2003=np.arange(1.0, 41))
    with pytest.raises(InputError, match=r"'weight2003' exists in one year only.*weight=weight2003"):
        read_panel(path)
    np.testing.assert_array_equal(read_panel(path, {"weight": "weight2003"}).weight, ROWS["id"])
    assert_long(read_panel(path, {"weight": None}))


@pytest.mark.parametrize("name", ["age", "weight"])
def test_a_long_files_column_with_values_in_one_year_is_refused(name):
    rows = ROWS.assign(**{name: ROWS["age"].where(ROWS["year"] == 2001)})
    with pytest.raises(InputError, match=f"'{name}' has values in 2001 only"):
        Panel(rows).residual_logs(["income"])


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
@pytest.mark.parametrize("layout", ["long", "wide"])
@pytest.mark.parametrize("writer", ["csv", "dta"])
def test_hundreds_of_columns_raise_no_warning_from_pandas(layout, writer):
    rows = ROWS if layout == "long" else pd.read_csv(written(lambda name, year: f"{name}{year}"))
    rows = rows.join(pd.DataFrame(np.ones((len(rows), 150))).add_prefix("x")).rename(columns={"id": "person"})
    if writer == "csv":
        rows.to_csv("many.csv", index=False)
    else:
        rows.to_stata("many.dta", write_index=False)
    panel = read_panel(f"many.{writer}", {"id": "person"}, missing=[1_000_000])
    assert_long(panel)
    assert "log_income" in panel.fill_zeros("income").residual_logs(["income"]).frame.assign(one=1)
