"""GRID's statistics against a plain pandas computation, and their errors against the spread over samples."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from click.testing import CliRunner

import hetinc
from hetinc.cli.main import main
from hetinc.data.ranks import BinnedValues, quantiles, ranks_within
from hetinc.messages import Message, with_example

MINIMUM = 8_000


def rows(households=2_500, years=range(2000, 2009), seed=0):
    """Heavy tails, skipped waves and zeros."""
    random = np.random.default_rng(seed)
    years = np.array(years)
    shape = households, len(years)
    age = random.integers(25, 40, (households, 1)) + years - years[0]
    logs = random.normal(10, 0.6, (households, 1)) + 0.02 * age + 0.1 * random.standard_t(3, shape).cumsum(1)
    income = np.exp(logs + 0.1 * random.standard_t(3, shape)) * (random.random(shape) > 0.04)
    columns = {"id": np.arange(households)[:, None], "year": years, "age": age, "income": income}
    frame = pd.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})
    return frame[random.random(len(frame)) > 0.15]


def data_by_code(messages):
    return {message.code: message.data for message in messages}


def shape_of(growth):
    """GRID's statistics of a Series, by pandas."""
    q = growth.quantile
    return pd.Series(
        {
            "count": len(growth),
            "sd": growth.std(),
            "p90_p10": q(0.9) - q(0.1),
            "kelley": (q(0.9) + q(0.1) - 2 * q(0.5)) / (q(0.9) - q(0.1)),
            "crow_siddiqui": (q(0.975) - q(0.025)) / (q(0.75) - q(0.25)),
        }
    )


def by_pandas(frame, horizon):
    """Add growth, the group of ranks a year before, and the rank of permanent income now and later."""
    d = frame.set_index(["id", "year"], drop=False).rename_axis([None, None])

    def later(column, years):
        return column.reindex(zip(d.id, d.year + years, strict=True)).set_axis(d.index)

    logs = np.log(d.income.where(d.income >= MINIMUM / 3))
    residual = logs - logs.where(d.income >= MINIMUM).groupby([d.year, d.age]).transform("mean")
    d["growth"] = later(residual, horizon) - residual.where(d.income >= MINIMUM)
    window = pd.concat([later(d.income, -lag) for lag in range(3)], axis=1)
    permanent = np.log(window.mean(axis=1).where(((window >= MINIMUM).sum(axis=1) >= 2) & (d.year >= 2002)))
    permanent = (permanent - permanent.groupby([d.year, d.age]).transform("mean")).groupby(d.year)
    d["now"] = (permanent.rank() - 0.5) / permanent.transform("count")
    return d.assign(rank=later(d.now, -1).round(9) * 100 // 10 * 10 + 5, then=later(d.now, horizon))


@pytest.mark.parametrize("horizon", [1, 5])
def test_the_statistics_equal_pandas(horizon):
    frame = rows()
    found = hetinc.income_dynamics(
        hetinc.Panel(frame), minimum=MINIMUM, age_effects="dummies", mobility_zeros=False, replications=0
    )
    tables = {title: table.loc[horizon] for title, table in found.tables.items()}
    d = by_pandas(frame, horizon)
    grown = d.dropna(subset="growth").assign(age=lambda d: d.age // 5 * 5)
    expected = shape_of(grown.growth)
    np.testing.assert_allclose(tables["growth"][expected.index], expected)
    for by in ("year", "age", "rank"):
        expected = grown.groupby(by).growth.apply(shape_of).unstack().query("count >= 50")
        np.testing.assert_allclose(tables[f"growth by {by}"][expected.columns], expected)
        np.testing.assert_allclose(tables[f"growth by {by}"].index, expected.index)

    width = grown.growth.std() / 5
    density = tables["density of growth"]
    shares = (grown.growth / width).round().value_counts(normalize=True)
    np.testing.assert_allclose(density["density"], shares[np.round(density.index / width)] / width)
    normal = scipy.stats.norm(grown.growth.mean(), grown.growth.std()).cdf
    np.testing.assert_allclose(
        density["normal"] * width, normal(density.index + width / 2) - normal(density.index - width / 2)
    )

    ranked = d.dropna(subset=["now", "then"])
    expected = 100 * ranked.groupby(ranked.now.round(9) * 100 // 10).then.mean()
    np.testing.assert_allclose(tables["rank mobility"]["later_rank"], expected)
    assert tables["rank-rank slope"]["rank_slope"] == pytest.approx(np.polyfit(ranked.now, ranked.then, 1)[0])


def with_spells(frame):
    """A fifth of households are out of work for three years, so that zeros matter for ranks."""
    start = 2000 + frame["id"] % 35
    return frame.assign(income=frame["income"].mask(frame["year"].between(start, start + 2), 0))


def wide(frame, name):
    return frame.pivot(index="id", columns="year", values=name)


@pytest.mark.parametrize("horizon", [1, 5])
def test_mobility_ranks_three_year_means_with_their_zeros_within_age_and_year(horizon):
    frame = with_spells(rows())
    income, age = wide(frame, "income"), wide(frame, "age")
    mean = income.T.rolling(3).mean().where((income >= MINIMUM).T.rolling(3).sum() >= 1).T
    pairs = pd.concat(
        pd.DataFrame({"now": mean[year], "then": mean[year + horizon], "age": age[year], "year": year})
        for year in income.columns[:-horizon]
    ).dropna()
    cells = pairs.groupby(["year", "age"])
    ranks = (cells[["now", "then"]].rank() - 0.5).div(cells["now"].transform("size"), axis=0)

    found = hetinc.income_dynamics(
        hetinc.Panel(frame), minimum=MINIMUM, horizons=[horizon], age_effects="dummies", replications=0
    ).tables
    slope = found["rank-rank slope"].loc[horizon]
    assert slope["count"] == len(ranks)
    assert slope["rank_slope"] == pytest.approx(np.polyfit(ranks["now"], ranks["then"], 1)[0])
    expected = 100 * ranks.groupby(ranks["now"].round(9) * 100 // 10)["then"].mean()
    np.testing.assert_allclose(found["rank mobility"]["later_rank"], expected)


def test_arc_growth_equals_pandas():
    frame = with_spells(rows())
    frame["relative"] = frame["income"] / frame.groupby(["year", "age"])["income"].transform("mean")
    now, enough = wide(frame, "relative"), wide(frame, "income") >= MINIMUM
    then = now.shift(-1, axis="columns")
    arc = (2 * (then - now) / (then + now)).where(enough | enough.shift(-1, axis="columns", fill_value=False))
    found = hetinc.income_dynamics(
        hetinc.Panel(frame), minimum=MINIMUM, horizons=[1], age_effects="dummies", replications=0
    ).tables
    expected = shape_of(arc.stack().dropna())
    np.testing.assert_allclose(found["arc growth"].loc[1, expected.index], expected)
    expected = arc.iloc[:, :-1].apply(lambda year: shape_of(year.dropna())).T
    np.testing.assert_allclose(found["arc growth by year"][expected.columns], expected, atol=1e-12)


def test_under_the_quartic_a_profile_by_age_and_year_moves_neither_arc_growth_nor_mobility():
    frame = with_spells(rows(800))
    born = frame["year"] - frame["age"]

    def tables(factor):
        panel = hetinc.Panel(frame.assign(income=frame["income"] * factor))
        return hetinc.income_dynamics(panel, age_effects="quartic", replications=0).tables

    plain = tables(1)
    steep = tables(np.exp(0.1 * frame["age"] - 0.002 * frame["age"] ** 2 + 0.05 * (frame["year"] - 2000)))
    pd.testing.assert_frame_equal(steep["arc growth"], plain["arc growth"])
    by_cohort = tables(np.exp(0.2 * (born - 1970)))
    pd.testing.assert_frame_equal(by_cohort["rank-rank slope"], plain["rank-rank slope"])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("columns", [["id", "year"], ["id", "year", "age"]])
def test_renumbering_households_changes_no_figure_when_weighted_incomes_tie(seed, columns):
    random = np.random.default_rng(seed)
    frame = rows(600, seed=seed)
    income = 10_000 * np.ceil(frame["income"].clip(upper=90_000) / 10_000)
    frame = frame[columns].assign(income=income, weight=random.lognormal(size=600)[frame["id"]])
    first, second = (
        hetinc.income_dynamics(hetinc.Panel(frame.assign(id=ids)), replications=0).tables
        for ids in (frame["id"], random.permutation(600)[frame["id"]])
    )
    for title, table in first.items():
        pd.testing.assert_frame_equal(second[title], table, rtol=1e-7, atol=1e-9)


def test_quantiles_of_tied_values_with_equal_weights_are_numpys():
    values, ranks = np.random.default_rng(0).integers(6, size=40) / 10, np.linspace(0, 1, 41)
    np.testing.assert_allclose(quantiles(values, np.ones(40), ranks), np.quantile(values, ranks), atol=1e-12)


def awkward_values(seed):
    """Heavy tails, with ties at both ends and in the middle, and weights from equal to very unequal."""
    random = np.random.default_rng(seed)
    size = random.choice([3, 200, 20_000])
    values = random.standard_t(2, size).clip(-4, 4) * (random.random(size) > 0.1 * (seed % 2))
    return values, random.lognormal(0, seed % 3, size), random.choice([0, 1, 4], size, p=[0.8, 0.19, 0.01])


@pytest.mark.parametrize("seed", range(12))
def test_quantiles_from_bins_are_those_of_a_full_sort(seed):
    values, weight, group = awkward_values(seed)
    ranks = [0.025, 0.3, 0.5, 0.975]
    found = BinnedValues(values, weight).quantiles_within(group, ranks)
    assert list(found) == np.unique(group).tolist()
    for number, own in found.items():
        expected = quantiles(values[group == number], weight[group == number], ranks)
        np.testing.assert_allclose(own, expected, atol=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_rough_ranks_are_on_the_right_side_of_each_cut(seed):
    values, weight, _ = awkward_values(seed)
    cuts = np.arange(1, 7) / 7
    exact = ranks_within(np.zeros(len(values)), values, weight)
    rough = BinnedValues(values, weight).rough_ranks(cuts)
    np.testing.assert_array_equal(np.digitize(rough, cuts), np.digitize(exact, cuts))


def test_ranks_within_groups_are_those_of_pandas_whether_or_not_the_rows_are_sorted():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"group": random.integers(30, size=200), "value": random.integers(4, size=200) / 3})
    for each in (frame, frame.sort_values(["group", "value"])):
        by_group = each.groupby("group")["value"]
        found = ranks_within(each["group"].to_numpy(), each["value"].to_numpy(), np.ones(200))
        np.testing.assert_allclose(found, (by_group.rank() - 0.5) / by_group.transform("size"))


@pytest.mark.parametrize("age_effects", ["dummies", "quartic"])
def test_a_replication_is_the_panel_with_each_weight_times_the_households_draws(age_effects):
    frame = rows(1_000)
    frame["age"] += np.random.default_rng(1).integers(2, size=len(frame))  # as interview dates vary
    random = np.random.default_rng(7)
    options = {"age_effects": age_effects, "horizons": [1]}
    by_hand = []
    for _ in range(2):
        times_drawn = np.bincount(random.integers(1_000, size=1_000), minlength=1_000)
        drawn = frame.assign(weight=times_drawn[frame["id"]]).query("weight > 0")
        by_hand.append(hetinc.income_dynamics(hetinc.Panel(drawn), replications=0, **options).tables)
    found = hetinc.income_dynamics(hetinc.Panel(frame), replications=2, seed=7, **options).tables
    for title, name in (("growth by rank", "kelley"), ("arc growth", "sd"), ("rank mobility", "later_rank")):
        first, second = (tables[title][name] for tables in by_hand)
        np.testing.assert_allclose(found[title][f"{name}_error"], (first - second).abs() / 2**0.5, atol=1e-9)


MIXED = [*range(2000, 2006), *range(2007, 2018, 2)]


def test_a_survey_that_turns_biennial_has_every_wave_in_some_growth_figure():
    found = hetinc.income_dynamics(hetinc.Panel(rows(400, MIXED)), replications=0)
    assert list(found.tables["growth"].index) == [1, 2, 4, 5]
    by_year = found.tables["growth by year"].index
    assert {year + step * horizon for horizon, year in by_year for step in (0, 1)} == set(MIXED)


def test_waves_that_the_horizons_asked_for_leave_out_are_listed():
    found = hetinc.income_dynamics(hetinc.Panel(rows(400, MIXED)), horizons=[1, 5], replications=0)
    assert list(found.tables["growth"].index) == [1, 5]
    notes = data_by_code(found.notes)
    assert notes["waves-left-out-of-growth"] == {"years": "2011, 2013, 2015, 2017"}
    assert notes["waves-left-out-at-shortest-horizon"] == {"horizon": 1, "years": "2007, 2009"}


def test_an_annual_panel_with_zeros_draws_no_complaint():
    found = hetinc.income_dynamics(hetinc.Panel(rows(400)), replications=0)
    assert not found.warnings
    assert (
        not {"waves-left-out-of-growth", "waves-left-out-at-shortest-horizon"}
        & data_by_code(found.notes).keys()
    )


@pytest.fixture(scope="module")
def with_a_warning():
    warning = with_example(Message("some-fault", "A fault."), "id 7.")
    return hetinc.income_dynamics(hetinc.Panel(rows(300)).changed(warnings=[warning]), replications=0)


def test_a_warning_is_printed_with_its_example_and_its_code(with_a_warning):
    assert "- A fault. Not saved: id 7. [some-fault]" in repr(with_a_warning)


def test_a_warning_is_saved_with_its_code_and_without_its_example(with_a_warning, tmp_path):
    replace(with_a_warning, curves={}).report(tmp_path)  # figures are slow to draw
    assert "- A fault. [some-fault]" in (tmp_path / "summary.txt").read_text()


def test_min_cell_hides_a_small_count_of_zeros():
    frame = rows(300).query("income > 0").reset_index(drop=True)
    frame.loc[:2, "income"] = 0
    found = hetinc.income_dynamics(hetinc.Panel(frame), min_cell=10, replications=0)
    assert data_by_code(found.notes)["zeros-have-only-arc-growth"] == {"values": None}


def test_a_weight_counts_as_copies_of_the_household():
    frame = rows()
    weight = np.where(frame.groupby("id").income.transform("std") > 15_000, 4, 1)
    copies = frame.loc[frame.index.repeat(weight)]
    copies = copies.assign(id=4 * copies.id + copies.groupby(level=0).cumcount())
    weighted, copied, plain = (
        hetinc.income_dynamics(hetinc.Panel(f), age_effects="quartic", replications=0).tables
        for f in (frame.assign(weight=weight), copies, frame)
    )
    for title, name in (("growth", "sd"), ("growth", "crow_siddiqui"), ("rank-rank slope", "rank_slope")):
        np.testing.assert_allclose(weighted[title][name], copied[title][name], rtol=2e-3)
        assert not np.allclose(plain[title][name], copied[title][name], rtol=2e-3)


def test_quantiles_do_not_depend_on_the_unit_of_weights_or_the_sign_of_values():
    values, weight = np.random.default_rng(0).exponential(size=(2, 30))
    ranks = np.linspace(0, 1, 9)
    np.testing.assert_allclose(quantiles(values, weight, ranks), -quantiles(-values, 7 * weight, 1 - ranks))


@pytest.mark.slow
def test_errors_match_the_spread_over_samples():
    def figures(seed, replications):
        panel = hetinc.Panel(rows(600, range(2000, 2005), seed))
        tables = hetinc.income_dynamics(panel, horizons=[1], groups=2, replications=replications).tables
        return tables["growth"].join(tables["rank-rank slope"].drop(columns="count")).loc[1]

    names = ["p90_p10", "kelley", "crow_siddiqui", "rank_slope"]
    spread = pd.DataFrame([figures(seed, 0) for seed in range(40)])[names].std()
    errors = pd.DataFrame([figures(seed, 40) for seed in range(3)])[[f"{n}_error" for n in names]].mean()
    np.testing.assert_allclose(errors, spread, rtol=0.35)


@pytest.fixture(scope="module")
def biennial():
    """The statistics of a normal random walk that is seen every second year, with no ages."""
    logs = 0.1 * np.random.default_rng(0).normal(size=(5_000, 5)).cumsum(axis=1)
    household, wave = np.indices(logs.shape).reshape(2, -1)
    frame = pd.DataFrame({"id": household, "year": 2000 + 2 * wave, "log_income": logs.ravel()})
    return hetinc.income_dynamics(hetinc.Panel(frame), replications=0)


def test_a_biennial_panel_gets_the_nearest_horizons(biennial):
    assert list(biennial.tables["growth"].index) == [2, 4]
    [note] = [note for note in biennial.notes if note.code == "nearest-horizons"]
    assert note.data == {"horizons": [2, 4]}
    assert note in str(biennial)


def test_normal_growth_has_the_statistics_of_a_normal(biennial):
    growth = biennial.tables["growth"]
    np.testing.assert_allclose(growth["sd"], [0.1, 0.1 * 2**0.5], rtol=0.02)
    np.testing.assert_allclose(growth[["kelley", "crow_siddiqui"]], [[0, 2.91]] * 2, atol=0.06)


def test_a_panel_without_ages_is_grouped_by_rank_but_not_by_age(biennial):
    assert "growth by age" not in biennial.tables
    assert {"growth by rank", "rank mobility"} <= biennial.curves.keys()


def test_two_waves_give_growth_alone():
    found = hetinc.income_dynamics(hetinc.Panel(rows(300, [2000, 2001])), replications=5)
    assert data_by_code(found.notes)["no-tables-by-rank"] == {"tables": ["growth by rank", "rank mobility"]}


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (rows(300, [2000]), {}, "two years|twice"),
        (rows(5), {}, "too small"),
        (rows(300), {"minimum": 1e12}, "too small"),
        (rows(300).eval("income = age * 1000"), {"age_effects": "dummies"}, "barely change"),
        (rows(300).drop(columns="income"), {}, "needs 'income'"),
        (rows(300), {"horizons": [0]}, "horizons from 1"),
        (rows(300), {"age_effects": "cubic"}, "Unknown age_effects"),
    ],
)
def test_unusable_input_is_refused(frame, options, message):
    with pytest.raises(hetinc.InputError, match=message):
        hetinc.income_dynamics(hetinc.Panel(frame), **options)


def test_the_command_writes_tables_and_figures(tmp_path):
    rows(500).to_csv(tmp_path / "panel.csv", index=False)
    command = ["dynamics", str(tmp_path / "panel.csv"), "--replications", "3", "--out", str(tmp_path / "out")]
    outcome = CliRunner().invoke(main, command, catch_exceptions=False)
    assert "Growth by rank" in outcome.output
    assert "Arc growth" in outcome.output
    assert "at or below zero" in outcome.output
    assert len(list((tmp_path / "out").glob("*.png"))) == 8
    assert pd.read_csv(tmp_path / "out/growth-by-age.csv")["kelley_error"].gt(0).all()
