"""The statistics of long-run risk, and the verdict on them, for any process that can be simulated."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import hetinc
from hetinc.models import long_run
from hetinc.models.long_run import RANK_CORRELATION, SPREAD, TITLE, Rows


def unbalanced(rng, households, years):
    household, wave = np.nonzero(rng.random((households, len(years))) < 0.8)
    return Rows(household, np.asarray(years)[wave], np.ones(len(wave)))


def incomes(rng, rows, fixed=0.5, walk=0.0):
    """A fixed effect, a random walk and a transitory shock, with heavy tails."""
    shape = rows.household.max() + 1, rows.year.max() + 1
    lives = fixed * rng.standard_normal((shape[0], 1)) + 0.2 * rng.standard_t(3, shape)
    lives += walk * rng.standard_t(3, shape).cumsum(axis=1)
    return lives[rows.household, rows.year]


@pytest.fixture(scope="module")
def blank(request):
    """A result of abb with no findings yet."""
    stored = hetinc.load(request.config.rootpath / "tests/fixtures/result-1-income_process.json")
    return replace(stored, model="abb", warnings=(), notes=(), tables={}, curves={})


def checked(result, households=1_000, scale=1.0, **model):
    """The result, checked against copies from a process that differs from the data's by these options."""
    rng = np.random.default_rng(0)
    rows = unbalanced(rng, households, range(0, 12, 2))
    copies = scale * np.array([incomes(rng, rows, **model) for _ in range(4)])
    return long_run.compare_with_simulations(result, rows, incomes(rng, rows), copies)


@pytest.mark.parametrize("seed", range(3))
def test_pairs_are_all_the_usable_rows_of_a_household_so_far_apart(seed):
    rng = np.random.default_rng(seed)
    rows = unbalanced(rng, 300, 1990 + np.sort(rng.choice(20, 6, replace=False)))
    rows = rows._replace(weight=rng.choice([0.0, 1.0, 2.0], len(rows.year), p=[0.1, 0.5, 0.4]))
    usable = pd.Series(np.flatnonzero(rows.weight)).groupby(rows.household[rows.weight > 0])
    everything = [pair for _, own in usable for pair in itertools.combinations(own, 2)]
    horizons = long_run.paired(rows)[0]
    assert horizons[-1].years == np.ptp(rows.year)
    for pairs in horizons:
        expected = [(i, j) for i, j in everything if rows.year[j] - rows.year[i] == pairs.years]
        assert list(zip(pairs.earlier, pairs.later, strict=True)) == expected


def test_statistics_under_whole_weights_are_those_of_repeated_rows():
    rng = np.random.default_rng(0)
    before, after = rng.standard_t(3, (2, 5_000)).cumsum(axis=0)
    weight = 1 + 3 * (np.abs(after - before) > 1)
    repeated = np.repeat([before, after], weight, axis=1)
    expected = scipy.stats.spearmanr(*repeated).statistic
    assert long_run.rank_correlation(before, after, weight) == pytest.approx(expected, abs=1e-5)
    expected = np.ptp(np.quantile(repeated[1] - repeated[0], [0.1, 0.9]))
    assert long_run.p90_p10(after - before, weight) == pytest.approx(expected, rel=2e-3)


def test_standard_errors_match_the_standard_deviation_over_weighted_samples():
    rng = np.random.default_rng(0)
    rows = unbalanced(rng, 400, range(6))
    rows = rows._replace(weight=rng.uniform(0.2, 3, 400)[rows.household])
    pairs = long_run.paired(rows)[0][0]
    found = []
    for _ in range(400):
        income = incomes(rng, rows)
        before = income[pairs.earlier]
        after = income[pairs.later]
        spread = long_run.p90_p10_with_error(after - before, pairs)
        found.append([spread, long_run.rank_correlation_with_error(before, after, pairs)])
    values, errors = np.transpose(found)
    np.testing.assert_allclose(errors.mean(axis=1), values.std(axis=1), rtol=0.1)


@pytest.fixture(scope="module")
def true_process(blank):
    return checked(blank)


def test_the_table_has_the_horizons_of_the_panel(true_process):
    assert true_process.tables[TITLE].loc[SPREAD].index.tolist() == [2, 4, 6, 10]


def test_the_figure_has_a_panel_for_each_statistic(true_process):
    assert [axes.get_title() for axes in true_process.plot(TITLE).axes] == [SPREAD, RANK_CORRELATION]


def test_the_true_process_gets_no_warning(true_process):
    assert not true_process.warnings


def test_a_process_that_takes_fixed_differences_for_risk_is_told_of_the_fixed_effect(blank):
    [warning] = checked(blank, fixed=0.3, walk=0.1).warnings
    assert warning.code == "long-run-risk-missed"
    assert "P90-P10 of growth over 10 years" in warning.data["gaps"]
    assert warning.data["remedy"] == "fixed_effect=True"


def test_an_option_that_the_fit_has_is_not_offered(blank):
    fitted = replace(blank, run=blank.run | {"specification": {"fixed_effect": True}})
    [warning] = checked(fitted, fixed=0.3, walk=0.1).warnings
    assert "fixed_effect" not in warning


def test_a_loaded_result_repeats_the_warning(blank, tmp_path):
    result = replace(checked(blank, fixed=0.3, walk=0.1), model="income-process")
    warnings = long_run.long_run_warnings(result)
    assert warnings
    assert long_run.long_run_warnings(hetinc.load(result.save(tmp_path))) == warnings


def test_a_result_without_the_table_has_no_warning(blank):
    assert not long_run.long_run_warnings(blank)


@pytest.fixture(scope="module")
def large_panel(blank):
    """The model's incomes are 3% too dispersed, which so many households can detect."""
    return checked(blank, households=25_000, scale=1.03)


def test_a_significant_gap_that_is_small_is_no_warning(large_panel):
    assert large_panel.tables[TITLE]["z"].abs().max() > 4
    assert not large_panel.warnings


def test_a_large_panel_says_what_share_of_it_was_used(large_panel):
    note = large_panel.notes[0]
    assert (note.code, note.data) == ("long-run-risk-subsample", {"percent": 83})


def test_a_panel_too_small_for_the_check_gets_a_note_in_place_of_the_table(blank):
    result = checked(blank, households=60)
    assert TITLE not in result.tables
    assert result.notes[0].code == "long-run-risk-too-few-households"
