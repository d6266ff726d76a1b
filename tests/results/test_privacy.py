"""Nothing that is saved describes one household. Households here have marked ids and marked values."""

import json
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import hetinc
from hetinc.cli.main import main
from hetinc.errors import saved_text
from hetinc.estimation.disclosure.withholding import unsafe_moments
from hetinc.messages import restored_messages, without_ids

FIRST_ID = 7_700_000
ANY_ID = r"(?<![\d.])7,?70\d,?\d{3}(?!\d)"


def clean_rows(seed, households=600, waves=6):
    rng = np.random.default_rng(seed)
    who, wave = np.nonzero(rng.random((households, waves)) < 0.9)
    permanent = (0.12 * rng.standard_t(6, (households, waves))).cumsum(axis=1)[who, wave]
    income = np.exp(10 + rng.normal(0, 0.4, households)[who] + permanent + rng.normal(0, 0.2, len(who)))
    consumption = np.exp(9 + 0.6 * permanent + rng.normal(0, 0.2, len(who)))
    rows = {"id": FIRST_ID + who, "year": 1990 + wave, "age": 30 + who % 12 + wave, "weight": 1.0}
    return pd.DataFrame(rows | {"income": income.round(2), "consumption": consumption.round(2)})


def one_row(rows, seed):
    """A row with others of its household on both sides."""
    inside = (rows["id"].shift(1) == rows["id"]) & (rows["id"].shift(-1) == rows["id"])
    return rows.index == rows[inside].sample(1, random_state=seed).index[0]


# Each fault gives the rows, and the text by which its one household could be known.
FAULTS = {
    "an age jumps": lambda rows, at: (rows.assign(age=rows["age"].mask(at, 119)), "119 in 199"),
    "an outlier": lambda rows, at: (
        rows.assign(income=rows["income"].mask(at, 8.765432e12)),
        "The largest is",
    ),
    "a heavy weight": lambda rows, at: (rows.assign(weight=rows["weight"].mask(at, 654321.0)), "654321"),
    "a lone code": lambda rows, at: (rows.assign(income=rows["income"].mask(at, 99999997.0)), "99,999,997"),
    "levels for logs": lambda rows, at: (
        rows.assign(log_income=(rows["income"] / 1000).mask(at, 4321.0)).drop(columns="income"),
        "4,321",
    ),
    "a whole log": lambda rows, at: (
        rows.assign(log_income=np.log(rows["income"]).mask(at, 17.0)).drop(columns="income"),
        "exactly 17",
    ),
}


def saved_in(folder):
    texts = [path.read_bytes().decode(errors="ignore") for path in folder.rglob("*") if path.is_file()]
    assert texts
    return " ".join(" ".join(texts).split())


@pytest.fixture
def no_figures(monkeypatch):
    """They are slow to draw, and all their numbers are in result.json."""
    monkeypatch.setattr("hetinc.report.figures.png", lambda figure: b"")
    monkeypatch.setattr("hetinc.studies.dynamics.findings.Dynamics.plot", lambda *_: None)


@pytest.mark.parametrize(("seed", "fault"), list(enumerate(FAULTS)))
def test_an_example_reaches_the_terminal_and_no_file(seed, fault, tmp_path, no_figures):
    rows = clean_rows(seed)
    rows, mark = FAULTS[fault](rows, one_row(rows, seed))
    panel = hetinc.Panel(rows)
    fit = hetinc.bpp.fit(panel, stationary=True)
    dynamics = hetinc.income_dynamics(panel, replications=0)
    moments = hetinc.measure_moments("bpp", panel)
    for shown in (fit, dynamics, moments, hetinc.describe(panel)):
        assert mark in " ".join(repr(shown).split())

    fit.save(tmp_path / "fit")
    fit.report(tmp_path / "fit")
    dynamics.report(tmp_path / "dynamics")
    moments.save(tmp_path / "moments.json")
    saved = saved_in(tmp_path)
    assert not re.search(rf"(?<![\d.]){re.escape(mark)}", saved)
    assert not re.search(ANY_ID, saved)
    assert hetinc.load(tmp_path / "fit").warnings == fit.warnings != ()


@pytest.mark.parametrize(
    "command",
    [
        "fit bpp panel.csv --option stationary=true --bootstrap 2 --out out",
        "moments bpp panel.csv --out out/moments.json",
        "dynamics panel.csv --replications 2 --out out",
        pytest.param("compare panel.csv --model bpp --out out", marks=pytest.mark.slow),
    ],
)
def test_no_command_saves_an_id_or_a_line_of_the_file(command, tmp_path, monkeypatch, no_figures):
    rows = clean_rows(0).rename(columns={"id": "person"})
    rows.loc[10, "age"] = 119
    (tmp_path / "panel.csv").write_text(rows.to_csv(index=False) + "# 7700009 moved away\n")
    spec = '[panel]\ncolumns = {id = "person"}\nsteps = [{keep = "id not in [7700021, 7700022]"}]'
    (tmp_path / "sample.toml").write_text(spec)
    words = [*command.split(), "--spec", "sample.toml", "--select", "person != 7700033"]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["hetinc", *words])
    monkeypatch.setattr(hetinc, "enable_cache", lambda: None)
    run = CliRunner().invoke(main, words, catch_exceptions=False)
    assert run.exit_code == 0
    assert "7700009 moved away" in " ".join(run.output.split())
    assert "Ages jump in 1 of" in saved_in(tmp_path / "out")
    assert not re.search(ANY_ID, saved_in(tmp_path / "out"))


def test_an_error_that_a_result_repeats_loses_its_example():
    panel = hetinc.Panel(
        clean_rows(0).assign(job=lambda rows: np.where(rows.index == 5, "mayor of Ely", "1"))
    )
    with pytest.raises(hetinc.InputError, match="mayor of Ely") as caught:
        panel.numbers("job")
    assert "holds text" in saved_text(caught.value)
    assert "Ely" not in saved_text(caught.value)


@pytest.mark.parametrize(
    ("condition", "saved"),
    [
        ("ID != 5021 and age > 25", "ID != <withheld> and age > 25"),
        ("id not in [3, 8,] or id in ('a1', \"b2\")", "id not in <withheld> or id in <withheld>"),
        ("not 17 == `id`", "not <withheld> == `id`"),
        ("id % 4 == 1 and id < 7000 and paid == 3", "id % 4 == 1 and id < 7000 and paid == 3"),
    ],
)
def test_only_ids_that_a_condition_singles_out_are_withheld(condition, saved):
    assert without_ids(condition, ["id"]) == saved


class WithAndWithout(NamedTuple):
    """One output, made `whole` and then made `safe` by `min_cell`."""

    whole: Any
    safe: Any


@pytest.fixture(scope="module")
def fits():
    """Row 7 has an outlier, and row 20 has no income."""
    rows = clean_rows(1)
    rows.loc[7, "income"] *= 3_000
    rows.loc[20, "income"] = np.nan
    panel = hetinc.Panel(rows)
    return WithAndWithout(hetinc.income_process.fit(panel), hetinc.income_process.fit(panel, min_cell=60))


def test_min_cell_leaves_the_estimates_of_a_fit_as_they_are(fits):
    assert fits.safe.estimates == fits.whole.estimates


def test_a_fit_under_min_cell_shows_no_thin_moment(fits):
    assert fits.whole.moments["count"].min() < 60 <= fits.safe.moments["count"].min()


def test_a_fit_under_min_cell_shows_no_dominated_moment(fits):
    outliers_cell = f"lag == 0 and age == {clean_rows(1)['age'][7]}"
    assert fits.whole.moments.query(outliers_cell)["count"].item() > 60
    assert fits.safe.moments.query(outliers_cell).empty


def test_a_fit_under_min_cell_draws_only_the_moments_that_it_shows(fits):
    drawn = fits.safe.curves["fit"].query("panel == 'var(y)' and series == 'data'")
    assert drawn["at"].tolist() == fits.safe.moments.query("lag == 0")["age"].tolist()


def test_a_fit_under_min_cell_hides_small_counts_in_its_notes(fits):
    assert any(note.endswith("left out of its moments: fewer than 60.") for note in fits.safe.notes)


def test_a_fit_under_min_cell_says_how_many_moments_it_hides(fits):
    hidden = len(fits.whole.moments) - len(fits.safe.moments)
    assert any(f"{hidden} of the moments" in note for note in fits.safe.notes)


@pytest.fixture(scope="module")
def dynamics_tables():
    panel = hetinc.Panel(clean_rows(2))
    whole = hetinc.income_dynamics(panel, replications=2)
    safe = hetinc.income_dynamics(panel, min_cell=20, replications=2)
    return WithAndWithout(whole.tables, safe.tables)


def test_dynamics_under_min_cell_withholds_thin_bins(dynamics_tables):
    whole, safe = (tables["density of growth"]["count"] for tables in dynamics_tables)
    assert whole.min() < 20 <= safe.min()


def test_dynamics_under_min_cell_withholds_only_the_quantiles_of_thin_tails(dynamics_tables):
    # A year has about 490 households: 49 beyond P90, and 12 beyond P97.5.
    whole, safe = (tables["growth by year"].loc[1] for tables in dynamics_tables)
    assert safe[["crow_siddiqui", "crow_siddiqui_error"]].isna().all(axis=None)
    assert safe["p90_p10"].equals(whole["p90_p10"])
    whole_pooled, safe_pooled = (tables["growth"].loc[1, "crow_siddiqui"] for tables in dynamics_tables)
    assert safe_pooled == whole_pooled


def with_a_jump(factor, households=3_000):
    """A panel in which one household's income is multiplied by `factor` from 1993 on."""
    rows = clean_rows(3, households)
    rich = (rows["id"] == rows["id"].value_counts().idxmax()) & (rows["year"] >= 1993)
    return hetinc.Panel(rows.assign(income=rows["income"].mask(rich, factor * rows["income"])))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The JSON of the moments of a panel in which one income jumps twentyfold."""

    def saved(min_cell):
        moments = hetinc.measure_moments("bpp", with_a_jump(20), min_cell=min_cell)
        return json.loads(moments.save(tmp_path_factory.mktemp("jump") / "moments.json").read_text())

    return WithAndWithout(saved(None), saved(20))


def warning_codes(file):
    return [warning.code for warning in restored_messages(file["warnings"], file)]


def test_a_jump_can_be_read_from_a_file_of_moments_made_without_min_cell(files):
    file = files.whole
    fourth = np.array([row[-1] for row in file["fourth"]])
    i = np.argmax(fourth)
    # If one household's influence function u dominates both sums, their ratio is u^4 / u^3 = u.
    influence = fourth[i] / file["third"][i][i]
    jump = np.sqrt(influence * file["counts"][i] + file["values"][i])
    assert jump == pytest.approx(np.log(20), abs=0.7)


def test_a_file_of_moments_that_exposes_a_household_says_so(files):
    assert "moments-expose-household" in warning_codes(files.whole)


def test_min_cell_withholds_the_powers_that_would_expose_a_household(files):
    assert not np.any(files.safe["third"])
    assert not np.concatenate(files.safe["fourth"]).any()
    assert "higher-powers-withheld" in warning_codes(files.safe)


def test_an_ordinary_file_of_moments_has_no_warning_of_dominance():
    table = hetinc.measure_moments("bpp", hetinc.bpp.simulate_panel(households=3_000, waves=5))
    assert "moments-expose-household" not in [warning.code for warning in table.warnings]


@pytest.mark.parametrize("factor", [1, 30, 1e9])
def test_under_min_cell_exactly_the_dominated_moments_and_covariances_change(factor):
    """Against each household's contributions, worked out here from the rows."""
    panel = with_a_jump(factor, households=1_000).with_logs("income", "consumption")
    safe = hetinc.measure_moments("bpp", panel, first_stage="0", min_cell=20).moments
    growth = np.hstack(
        [np.diff(panel.wide(f"log_{name}", panel.years)) for name in ("income", "consumption")]
    )
    first, second = np.triu_indices(growth.shape[1])
    terms = growth[:, first] * growth[:, second]
    counts = np.isfinite(terms).sum(axis=0)
    influence = np.nan_to_num(terms - np.nanmean(terms, axis=0)) / counts

    def by_size(contributions):
        """The contributions with the largest first, and whether each sum is dominated."""
        ordered = np.take_along_axis(contributions, np.argsort(-np.abs(contributions), axis=0), axis=0)
        largest = np.abs(ordered[:2]).cumsum(axis=0) / np.abs(ordered).sum(axis=0)
        return ordered, (largest[0] > 0.5) | (largest[1] > 0.8)

    np.testing.assert_array_equal(safe.used, ~by_size(np.nan_to_num(terms))[1])
    ordered, dominated = by_size(influence[:, :, None] * influence[:, None, :])
    ordered[:2] = np.where(dominated, np.sign(ordered[:2]) * np.abs(ordered[2]), ordered[:2])
    expected = ordered.sum(axis=0) * np.outer(safe.used, safe.used)
    np.testing.assert_allclose(safe.covariance, expected, rtol=1e-6, atol=1e-14)
    assert dominated.any() or factor == 1
    assert safe.used.all() == (factor < 1e9)


def test_moments_from_a_file_that_are_joined_to_others_are_withheld_by_their_counts(tmp_path):
    panel = hetinc.bpp.simulate_panel(households=60, waves=4, seed=0)
    hetinc.measure_moments("bpp", panel).save(tmp_path / "moments.json")
    loaded = hetinc.read_moments(tmp_path / "moments.json").moments

    joined = loaded.join(loaded)

    assert not unsafe_moments(joined, min_cell=60).any()
    assert unsafe_moments(joined, min_cell=61).all()
