"""Tables of moments from elsewhere, and their covariance, as people save them."""

import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc import InputError, read_moments
from hetinc.estimation.moments.external_covariance import rounding_steps
from hetinc.messages import as_messages

AGES = np.arange(25, 31)
YOUNG, OLD = np.triu_indices(len(AGES))
# Income is a fixed effect (0.08), a random walk (0.02) and a transitory shock (0.04).
AUTOCOVARIANCES = 0.08 + 0.02 * (1 + np.minimum.outer(AGES - 25, AGES - 25)) + 0.04 * np.eye(len(AGES))
TABLE = pd.DataFrame({"age1": AGES[YOUNG], "age2": AGES[OLD], "value": AUTOCOVARIANCES[YOUNG, OLD]})
# That of the sample autocovariances of 2,999 normal households, by Isserlis's theorem.
COVARIANCE = (
    AUTOCOVARIANCES[np.ix_(YOUNG, YOUNG)] * AUTOCOVARIANCES[np.ix_(OLD, OLD)]
    + AUTOCOVARIANCES[np.ix_(YOUNG, OLD)] * AUTOCOVARIANCES[np.ix_(OLD, YOUNG)]
) / 2999
ERRORS = np.sqrt(np.diag(COVARIANCE))
MATRIX = pd.DataFrame(COVARIANCE)
NAMED = MATRIX.add_prefix("m").add_prefix("m", axis="index")


def fit(table, **options):
    return hetinc.income_process.fit(table, **{"growth": False} | options)


def warnings_of(table, model=hetinc.income_process, **options):
    """The data of each warning, by its code, from reading a table and from building a model's problem."""
    warnings = [*table.warnings, *model.problem(table, **options).warnings]
    return {warning.code: warning.data for warning in as_messages(warnings)}


@pytest.fixture(scope="module")
def exact():
    return fit(read_moments(TABLE, COVARIANCE))


def with_title(frame, path, **options):
    path.write_text(f"Table 3, autocovariances\n\n{frame.to_csv(**options)}")


TABLE_WRITERS = {
    "semicolons.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "row_numbers.csv.gz": lambda frame, path: frame.to_csv(path),
    "wide_characters.txt": lambda frame, path: frame.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "title.csv": lambda frame, path: with_title(frame, path, index=False),
    "printed.txt": lambda frame, path: path.write_text(frame.to_string(float_format="{:.15g}".format)),
    "stata.dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "arrow.parquet": lambda frame, path: frame.to_parquet(path),
    "excel.xlsx": lambda frame, path: frame.to_excel(path, index=False),
}
MATRIX_WRITERS = {
    "plain.csv": lambda path: np.savetxt(path, COVARIANCE, delimiter=","),
    "spaces.txt": lambda path: np.savetxt(path, COVARIANCE, header="a remark"),
    "numbered.csv.gz": lambda path: MATRIX.to_csv(path),
    "named.csv": lambda path: NAMED.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "short_header.txt": lambda path: NAMED.to_csv(path, sep=" ", decimal=",", index_label=False),
    "title.csv": lambda path: with_title(MATRIX, path, index=False, header=False),
    "printed.txt": lambda path: path.write_text(MATRIX.to_string(float_format="{:.15g}".format)),
    "triangle.csv": lambda path: NAMED.where(np.tri(len(NAMED), dtype=bool)).to_csv(path),
    "stata.dta": lambda path: NAMED.to_stata(path),
    "excel.xlsx": lambda path: MATRIX.to_excel(path, startrow=2, startcol=1),
}


@pytest.mark.parametrize("name", TABLE_WRITERS)
def test_a_table_is_the_same_in_every_format(name, tmp_path):
    TABLE_WRITERS[name](TABLE.assign(se=ERRORS), tmp_path / name)
    table = read_moments(tmp_path / name)
    np.testing.assert_allclose(table.moments.values, TABLE["value"])
    np.testing.assert_allclose(table.moments.std_errors, ERRORS)
    np.testing.assert_array_equal(table.moments.labels[["age1", "age2"]], TABLE[["age1", "age2"]])
    assert not table.warnings


@pytest.mark.parametrize("name", MATRIX_WRITERS)
def test_a_covariance_is_the_same_in_every_format(name, tmp_path):
    MATRIX_WRITERS[name](tmp_path / name)
    table = read_moments(TABLE, tmp_path / name)
    np.testing.assert_allclose(table.moments.covariance, COVARIANCE)
    assert not table.warnings


def test_a_table_and_its_covariance_may_be_sheets_of_one_workbook(tmp_path):
    with pd.ExcelWriter(tmp_path / "both.xlsx") as book:
        TABLE.to_excel(book, sheet_name="moments", index=False)
        NAMED.to_excel(book, sheet_name="omega")
    table = read_moments(tmp_path / "both.xlsx", tmp_path / "both.xlsx")
    np.testing.assert_allclose(table.moments.covariance, COVARIANCE)


def test_a_moment_without_a_value_may_have_an_empty_row_in_the_covariance(tmp_path):
    kept = np.arange(len(TABLE)) > 0
    MATRIX.where(np.outer(kept, kept)).to_csv(tmp_path / "omega.csv", header=False, index=False)
    table = read_moments(
        TABLE.assign(value=TABLE["value"].where(kept, -9)), tmp_path / "omega.csv", missing=[-9]
    )
    np.testing.assert_allclose(table.moments.covariance[1:, 1:], COVARIANCE[1:, 1:])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.2,0.1\n0.1,0.2\n", r"shape \(2, 2\), but the table has 21 rows"),
        ("0.2,0.1,0.3\n0.1,0.2,0.3\n", "2 rows and 3 columns"),
        ("0.2,0.1,0.1\n0.1,oops,0.1\n0.1,0.1,0.2\n", "'oops' in row 2 and column 2"),
        ("1,234;1,111\n1,111;1,234\n", "--decimal"),
        ("", "no matrix"),
    ],
)
def test_a_bad_file_of_covariances_is_refused_with_its_cause(text, message, tmp_path):
    (tmp_path / "omega.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_moments(TABLE, tmp_path / "omega.csv")


@pytest.mark.parametrize("header", ["se", "SE", "Std. Err.", "Std Error", "standard_error", "s.e."])
def test_standard_errors_are_found_under_their_usual_headers(header):
    table = read_moments(TABLE.assign(**{header: ERRORS}))
    np.testing.assert_allclose(table.moments.std_errors, ERRORS)


def test_headers_in_capitals_give_the_same_fit():
    # Growth over two years has a variance of 2 v_eta + 2 v_eps, and v_eta in common with the next year's.
    rows = [(age, lag, 2, {0: 0.14, 1: 0.02, 2: -0.05}.get(lag, 0.0)) for age in AGES for lag in range(4)]
    table = read_moments(pd.DataFrame(rows, columns=["Age", " LAG", "Span", "Value"]))
    result = fit(table, growth=True, persistent="random-walk")
    assert result.estimates["v_eta"] == pytest.approx(0.02)
    assert result.estimates["v_eps"] == pytest.approx(0.05)


def test_an_unused_column_is_named_until_it_has_a_role_or_is_left_out():
    frame = TABLE.assign(spread=ERRORS)
    warnings = warnings_of(read_moments(frame), growth=False)
    assert warnings["moment-columns-without-role"]["columns"] == ["spread"]
    assert not warnings_of(read_moments(frame, columns={"spread": None}), growth=False)
    named = read_moments(frame, columns={"std_error": "spread"})
    assert not warnings_of(named, growth=False)
    np.testing.assert_allclose(named.moments.std_errors, ERRORS)


def test_row_numbers_and_a_title_in_every_row_earn_only_a_note():
    frame = TABLE.assign(row=np.arange(len(TABLE)), country="Norway")
    problem = hetinc.income_process.problem(read_moments(frame), growth=False)
    assert not problem.warnings
    notes = {note.code: note.data for note in as_messages(problem.notes)}
    assert notes["moment-columns-ignored"] == {"columns": ["row", "country"]}


def test_calendar_years_are_refused_for_levels_unless_they_follow_a_cohort(exact):
    by_year = read_moments(TABLE.assign(age1=TABLE["age1"] + 1976, age2=TABLE["age2"] + 1976), COVARIANCE)
    with pytest.raises(InputError, match="calendar years, 2001-2006"):
        fit(by_year)
    assert fit(by_year, first_age=2001).estimates == pytest.approx(exact.estimates)


def test_growth_by_calendar_year_is_taken_as_stationary():
    def level(lag):
        return 0.02 * 0.8 ** abs(lag) / (1 - 0.8**2) + 0.04 * (lag == 0)

    rows = [(2000 + t, k, 2 * level(k) - level(k - 1) - level(k + 1)) for t in range(4) for k in range(4)]
    result = fit(read_moments(pd.DataFrame(rows, columns=["t", "lag", "value"])), growth=True)
    assert result.estimates["rho"] == pytest.approx(0.8, abs=1e-4)
    assert "calendar year" in result.warnings[0]


def test_years_with_two_digits_earn_a_warning():
    table = read_moments(TABLE.assign(age1=TABLE["age1"] + 54, age2=TABLE["age2"] + 54))
    warnings = hetinc.income_process.problem(table, growth=False).warnings
    assert "read as ages, 79-84" in " ".join(warnings)


def test_growth_cannot_contradict_the_names_of_the_moments():
    with pytest.raises(InputError, match="named as growth"):
        fit(read_moments(TABLE.assign(moment="Cov(dY,dY)")))


def table_for(model):
    """Its moments at the default parameters, with the options that fit them."""
    if model == "crawley-kuchler":
        rows = [(kind, n, 0.01 * n) for kind in ("var(dy)", "cov(dc, dy)") for n in (3, 4, 5)]
        return pd.DataFrame(rows, columns=["moment", "span", "value"]), hetinc.bpp, {"method": model}
    if model == "income-process":
        return TABLE, hetinc.income_process, {"growth": False}
    module = getattr(hetinc, model)
    moments = hetinc.measure_moments(model, module.simulate_panel(households=1000, waves=6)).moments
    return moments.labels.assign(value=moments.values).dropna(), module, {}


@pytest.fixture(scope="module", params=["income-process", "bpp", "crawley-kuchler", "hsv"])
def case(request):
    return table_for(request.param)


def variances_in(frame):
    return frame["moment"].str.startswith("var") if "moment" in frame else frame["age1"] == frame["age2"]


def test_a_clean_table_has_no_warning_in_any_model(case):
    frame, model, options = case
    assert not warnings_of(read_moments(frame), model, **options)


def test_every_model_names_an_unused_column(case):
    frame, model, options = case
    warnings = warnings_of(read_moments(frame.assign(horizon=2)), model, **options)
    assert warnings["moment-columns-without-role"]["columns"] == ["horizon"]


def test_every_model_refuses_correlations(case):
    frame, model, options = case
    with pytest.raises(InputError, match="holds correlations"):
        model.problem(read_moments(frame.assign(value=np.where(variances_in(frame), 1.0, 0.3))), **options)


def test_correlations_beside_variances_earn_a_warning():
    sd = np.sqrt(np.diag(AUTOCOVARIANCES))
    mixed = TABLE["value"].where(YOUNG == OLD, TABLE["value"] / (sd[YOUNG] * sd[OLD]))
    table = read_moments(TABLE.assign(value=mixed))
    assert "moments-look-like-correlations" in warnings_of(table, growth=False)


def test_every_model_refuses_several_groups_until_one_is_selected(case):
    frame, model, options = case
    both = pd.concat([frame.assign(wealth=1), frame.assign(wealth=2, value=2 * frame["value"])])
    with pytest.raises(InputError, match=r'several groups.*--select "wealth == 1"'):
        model.problem(read_moments(both), **options)
    chosen = model.problem(read_moments(both, select="wealth == 2"), **options)
    assert np.nansum(chosen.moments.values) == pytest.approx(2 * frame["value"].sum())
    assert not chosen.warnings


def test_a_covariance_may_cover_all_the_rows_or_the_selected_ones():
    both = pd.concat([TABLE.assign(group="poor"), TABLE.assign(group="rich")])
    for covariance in (np.kron(np.diag([1, 3]), COVARIANCE), 3 * COVARIANCE):
        table = read_moments(both, covariance, select="group == 'rich'")
        np.testing.assert_allclose(table.moments.covariance, 3 * COVARIANCE)


def test_a_condition_that_selects_no_row_is_refused():
    both = pd.concat([TABLE.assign(group="poor"), TABLE.assign(group="rich")])
    with pytest.raises(InputError, match="selects none"):
        read_moments(both, select="group == 'middle'")


def test_a_matrix_of_correlations_needs_standard_errors():
    correlations = COVARIANCE / np.outer(ERRORS, ERRORS)
    with pytest.raises(InputError, match="matrix of correlations"):
        read_moments(TABLE, correlations)
    np.testing.assert_allclose(
        read_moments(TABLE.assign(se=ERRORS), correlations).moments.covariance, COVARIANCE
    )


def test_rounded_standard_errors_agree_with_their_covariance():
    assert not read_moments(TABLE.assign(se=ERRORS.round(3)), COVARIANCE).warnings


def test_a_covariance_in_another_order_than_the_standard_errors_earns_a_warning():
    table = read_moments(TABLE.assign(se=ERRORS), COVARIANCE[::-1, ::-1])
    assert table.warnings[0].code == "moment-errors-disagree"


@pytest.fixture(scope="module")
def rounded(tmp_path_factory):
    """A fit with a covariance of six decimals, whose table was saved and read again."""
    path = read_moments(TABLE, COVARIANCE.round(6)).save(tmp_path_factory.mktemp("rounded") / "moments.json")
    return fit(read_moments(path))


def test_a_rounded_covariance_gives_nearly_the_exact_errors(exact, rounded):
    assert rounded.std_errors["v_eta"] == pytest.approx(exact.std_errors["v_eta"], rel=0.1)


def test_a_rounded_covariance_is_warned_of_once(rounded):
    assert [warning.code for warning in rounded.warnings].count("moment-covariance-rounded") == 1


def test_a_rounded_covariance_gives_no_test(exact, rounded):
    assert exact.tests
    assert not rounded.tests


def test_a_finely_rounded_covariance_earns_no_warning():
    assert not read_moments(TABLE, COVARIANCE.round(9)).warnings


@pytest.mark.parametrize("seed", range(5))
def test_the_step_of_rounding_is_found(seed):
    rng = np.random.default_rng(seed)
    numbers = rng.uniform(1, 9, 50) * 10.0 ** rng.integers(-6, -3, 50)
    np.testing.assert_array_equal(rounding_steps(numbers), 0)
    np.testing.assert_allclose(rounding_steps(numbers.round(8)), 1e-8)
    three_digits = np.array([float(f"{number:.2e}") for number in numbers])
    np.testing.assert_allclose(rounding_steps(three_digits), 10 ** (np.floor(np.log10(numbers)) - 2))


@pytest.mark.parametrize(
    ("years", "message"), [(range(1000, 1140), "exceed the limit"), ([98, 2000], "four digits")]
)
def test_a_table_that_would_need_huge_arrays_is_refused(years, message):
    rows = [(kind, year, 1, 0.1) for year in years for kind in ("var(dy)", "var(dc)")]
    with pytest.raises(InputError, match=message):
        hetinc.bpp.problem(read_moments(pd.DataFrame(rows, columns=["moment", "year", "span", "value"])))
