"""The two-earner model's algebra and first stages, against independent computations, and its refusals."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

from hetinc import InputError, Panel, bps
from hetinc.models.bps import data, insurance
from hetinc.models.bps.human_wealth import Lifetime, human_wealth
from hetinc.models.bps.model import expected_products


@pytest.fixture(scope="module")
def rows():
    """A user's file: levels, and zeros for a wife who does not work. It has no shares and no taxes."""
    frame = bps.simulate_panel(households=700, seed=1).frame
    levels = np.exp(frame.filter(like="log_")).rename(columns=lambda name: name[4:]).fillna(0)
    kids = np.random.default_rng(0).poisson(1, len(frame))
    return frame[["id", "year", "age", "spouse_age", "wealth"]].join(levels).assign(kids=kids)


def codes(messages):
    return [message.code for message in messages]


def test_responses_solve_the_first_order_conditions_and_the_budget(from_experiments):
    rng, solve = np.random.default_rng(0), jax.jit(bps.solve)
    for _ in range(20):
        p = bps.Parameters(*rng.uniform(0.2, 1.5, 3), *rng.uniform(-0.1, 0.1, 3), rng.uniform(-0.3, 0.5))
        state = bps.State(*rng.uniform(0, 1, (3, 7)), rng.uniform(0, 0.4, 7))
        direct = from_experiments("peers.bps").responses(*state, p)
        np.testing.assert_allclose(np.array(solve(p, state))[:, :3], np.moveaxis(direct, 1, -1), atol=1e-12)


def test_one_earner_with_separable_tastes_has_the_textbook_pass_through():
    """With no assets or taxes, c = y, c = -0.5 lambda and y = w + 0.8 (w + lambda)."""
    p = bps.Parameters(0.5, 0.8, 1.0, 0.0, 0.0, 0.0)
    responses = jax.jit(bps.solve)(p, bps.State(*np.repeat([[0.0], [1.0], [1.0], [0.0]], 7, axis=1)))
    np.testing.assert_allclose(responses.permanent[0, 0], 0.5 * 1.8 / 1.3)
    np.testing.assert_allclose(responses.transitory[:2, 0, 0], [0, 1.8])


def test_moments_are_those_of_a_plain_computation_and_the_channels_add_up(rows, from_experiments):
    problem = bps.problem(Panel(rows), tax_progressivity=0.2, age_groups=[45], free=["beta"])
    x = np.array([0.4, 0.7, 1.0, -0.1, -0.05, 0.1, 0.2, 0.03])
    layout = problem.inputs
    functions = (bps.moments, expected_products, insurance.row_figures)
    moments, by_row, figures = jax.jit(lambda p: [f(p, layout) for f in functions])(problem.space.unpack(x))
    np.testing.assert_allclose(moments, from_experiments("peers.bps").numpy_moments(problem)(x), atol=1e-12)
    np.testing.assert_allclose(
        moments, np.sum(by_row * np.column_stack(layout.weights).T, axis=1), atol=1e-12
    )

    figure = dict(zip(insurance.ROW_FIGURES, np.asarray(figures), strict=True))
    for earner, share in ((1, layout.state.s), (2, 1 - layout.state.s)):
        insured = sum(figure[f"{channel}_{earner}"] for channel in insurance.CHANNELS)
        np.testing.assert_allclose(insured, share - figure[f"pass_through_{earner}"], atol=1e-12)


def test_human_wealth_is_the_present_value_of_known_profiles(rows):
    his, hers = 40e3 * 1.01 ** rows["age"], 20e3 * 0.99 ** rows["spouse_age"]
    panel = Panel(rows.assign(earnings=his, spouse_earnings=hers, spouse_works=1.0 * (rows.index % 4 > 0)))
    lifetime = Lifetime(("age", "spouse_age"), 65, 0.02, True)
    human = human_wealth(panel, (his * hers / 20e3).to_numpy(), lifetime)
    for row in (0, 11, 500):
        years = np.arange(66 - rows["age"][row])
        y1, y2 = his[row] * 1.01**years, hers[row] * 0.99**years
        terms = y1 * y2 / 20e3 / 1.02**years
        assert human.value[row] == pytest.approx(terms.sum())
        assert human.share[row] == pytest.approx(
            np.average(y1 / (y1 + 0.75 * y2 * 1.01 / 0.99), weights=terms), abs=0.005
        )


def test_first_stages_move_with_the_households_weights_as_their_influence_functions_say(rows):
    """Human wealth's is exact. The others leave out terms that vanish in a large sample."""
    rows = rows.assign(kids=rows["kids"] + 2 * (rows["spouse_hours"] == 0), rate=0.2)
    change = 1e-5 * np.random.default_rng(1).normal(size=rows["id"].nunique())
    options = {"stationary": True, "selection": "kids", "tax_progressivity": 0.1, "tax_rate": "rate"}
    before, after = (
        bps.problem(
            Panel(rows.assign(weight=1 + step * change[pd.factorize(rows["id"])[0]])), **options
        ).inference.first_stage
        for step in (0, 1)
    )

    def predicted(estimate):
        return change @ estimate.scores @ estimate.loadings

    for name, slopes in before.shares.slopes.items():
        moved = getattr(after.shares.state, name) - getattr(before.shares.state, name)
        known = np.isfinite(moved)
        np.testing.assert_allclose(slopes[known] @ predicted(before.shares.estimate), moved[known], atol=2e-9)
    for part in (lambda x: x.measured.stage.estimate, lambda x: x.measured.wages.growth.selection.estimate):
        error = predicted(part(before)) - (part(after).values - part(before).values)
        # Each value moves by about 1e-5 of its standard error.
        np.testing.assert_array_less(np.abs(error), 0.25e-5 * part(before).std_errors + 1e-14)


def test_zero_and_empty_earnings_both_mean_that_the_spouse_does_not_work(rows):
    zeros, empty = (data.prepare(Panel(frame)) for frame in (rows, rows.replace({0.0: np.nan})))
    for panel in (zeros, empty):
        np.testing.assert_array_equal(panel[data.WORKS], rows["spouse_hours"] > 0)
        assert "spouse-not-working" in codes(panel.notes)
        assert not panel.warnings
    unanswered = rows.mask(np.outer(rows.index == 3, rows.columns.isin(["spouse_earnings", "spouse_hours"])))
    assert np.flatnonzero(np.isnan(data.prepare(Panel(unanswered))[data.WORKS])).tolist() == [3]


def test_taxes_may_be_an_option_or_columns_and_the_files_shares_are_used(rows):
    by_option = bps.problem(Panel(rows), tax_progressivity=0.15, stationary=True)
    by_column = bps.problem(Panel(rows.assign(tau=0.15)), tax_progressivity="tau", stationary=True)
    np.testing.assert_array_equal(by_option.inputs.state, by_column.inputs.state)
    assert "spouse-age-assumed" in codes(data.prepare(Panel(rows.drop(columns="spouse_age"))).notes)
    given = bps.problem(Panel(rows.drop(columns="wealth").assign(pi=0.3, s=0.6, mu=0.2)))
    state = np.array(given.inputs.state)[[0, 1, 3]][:, given.inputs.average > 0]
    np.testing.assert_allclose(state.T, np.broadcast_to([0.3, 0.6, 0.2], state.T.shape))
    assert "age-groups-merged" in codes(given.notes)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda rows: rows.drop(columns="spouse_hours"), {}, "needs 'spouse_hours'"),
        (lambda rows: rows.drop(columns="wealth"), {}, "needs 'wealth'"),
        (lambda rows: rows.assign(spouse_earnings=0), {}, "needs two earners"),
        (lambda rows: rows.query("year <= 2000"), {}, "three successive waves"),
        (lambda rows: rows.query("year == 2000"), {}, "two successive waves"),
        (lambda rows: rows.assign(pi=15), {}, "column pi must be a share"),
        (lambda rows: rows.assign(s=12), {}, "s must be from 0 to 1.*rename"),
        (lambda rows: rows.assign(mu=0.1, chi=0.01), {}, "chi must suit the units"),
        (lambda rows: rows.query("spouse_hours > 0"), {"selection": "kids"}, "does not work"),
        (
            lambda rows: rows.assign(dlog_wage=rows["kids"] / 7),
            {"selection": "kids"},
            "part of the first stage",
        ),
        (None, {"tax_progressivity": 18}, "tax_progressivity must be from"),
        (None, {"error_shares": [4, 23, 13]}, "three shares"),
        (None, {"age_groups": [50, 40]}, "rising ages"),
        (None, {"age_groups": [90]}, "not identified"),
        (None, {"first_stage": {"wages": "age"}}, "Did you mean 'wage'"),
        (None, {"earnings_profile": "C(year)"}, "cannot predict"),
        (None, {"retirement_age": 25}, "past the retirement_age"),
    ],
)
def test_bad_input_is_refused_with_its_cause(rows, change, options, message):
    with pytest.raises(InputError, match=message):
        bps.problem(Panel(change(rows) if change else rows), **options)


def test_impossible_shocks_are_not_simulated():
    with pytest.raises(InputError, match="correlation cannot exceed 1"):
        bps.simulate_panel(replace(bps.Parameters(), cov_perm=0.1), households=10)
