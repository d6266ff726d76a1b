"""The fixed effect: its draws, its likelihood against brute force, and its recovery."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import hetinc
from hetinc.models import abb
from hetinc.models.abb import filtering, fixed_effect
from hetinc.models.abb.data import prepare
from hetinc.models.abb.interval import with_interval
from hetinc.models.abb.pilot import fit_pilot
from hetinc.models.abb.synthetic import resimulate, simulate_residual_incomes

FIELDS = ("sd_fixed", "rho", "median", "spread", "initial_median", "initial_spread", "transitory_spread")
WAVES = 5
CHEAP = {"fixed_effect": True, "preset": "linear", "age_degree": 0, "points": 40}


def perturbed(parameters, seed, size):
    random = np.random.default_rng(seed)
    fields = {name: getattr(parameters, name) for name in FIELDS}
    return replace(parameters, **{k: v + size * random.normal(size=np.shape(v)) for k, v in fields.items()})


PROCESS = perturbed(abb.Parameters(rho=0.7, sd_fixed=0.4, last_age=35, mean_age=30.0, sd_age=4.0), 0, 0.05)


@pytest.fixture(scope="module")
def panel():
    """With skipped waves, late entry and early exit."""
    frame = abb.simulate_panel(PROCESS, households=350, waves=WAVES).frame
    return hetinc.Panel(frame[np.random.default_rng(0).random(len(frame)) > 0.15])


def layout_of(panel, points):
    return abb.problem(panel, first_stage="0", fixed_effect=True, points=points).inputs


def heavy_tailed(sd_fixed, households=1_300, waves=6):
    """An AR(1) of 0.6 with t(4) shocks. Consumption moves with eta by 0.3, and with zeta by one."""
    random, shape = np.random.default_rng(0), (waves, households)
    eta = 0.16 * random.standard_t(4, shape)
    eta[0] *= 1.3
    for wave in range(1, waves):
        eta[wave] += 0.6 * eta[wave - 1]
    zeta = sd_fixed * random.normal(size=(1, households))
    wave, household = np.indices(shape)
    columns = {
        "id": household,
        "year": 2000 + 2 * wave,
        "age": 30 + 2 * wave,
        "log_income": zeta + eta + 0.1 * random.standard_t(4, shape),
        "log_consumption": zeta + 0.3 * eta + 0.1 * random.normal(size=shape),
    }
    seen = random.random(shape) > 0.15
    return hetinc.Panel(pd.DataFrame({name: values[seen] for name, values in columns.items()}))


def test_lives_hold_the_effect_in_their_persistent_part():
    simulate = jax.jit(abb.simulate, static_argnums=2)
    persistent, transitory = simulate(PROCESS, jax.random.key(0), 5_000)
    without = simulate(replace(PROCESS, sd_fixed=np.float64(0)), jax.random.key(0), 5_000)
    zeta = np.asarray(persistent - without.persistent)
    np.testing.assert_array_equal(transitory, without.transitory)
    assert np.ptp(zeta, axis=1).max() < 1e-12
    assert scipy.stats.kstest(zeta[:, 0] / PROCESS.sd_fixed, "norm").pvalue > 0.01
    assert abs(np.corrcoef(zeta[:, 0], without.persistent[:, 0])[0, 1]) < 0.04


def test_households_that_share_a_lane_draw_effects_of_their_own():
    frame = abb.simulate_panel(replace(PROCESS, last_age=61), households=600, waves=3).frame
    sample = prepare(hetinc.Panel(frame), None, "0")
    lanes = sample.layout(20).lanes
    assert lanes.income.shape[1] < 300
    drawn = simulate_residual_incomes(sample, lanes, PROCESS, 1)
    without = simulate_residual_incomes(sample, lanes, replace(PROCESS, sd_fixed=0.0), 1)
    zeta = (drawn - without).reshape(600, 3)
    assert np.ptp(zeta, axis=1).max() < 1e-12
    assert len(np.unique(zeta[:, 0].round(9))) == 600
    assert zeta.std() == pytest.approx(PROCESS.sd_fixed, rel=0.1)
    again, _ = resimulate(sample, lanes, PROCESS, 1)
    np.testing.assert_allclose(again["log_income"], sample.removed + drawn)


def test_a_negative_standard_deviation_is_refused():
    with pytest.raises(hetinc.InputError, match="sd_fixed is a standard deviation"):
        abb.simulate_panel(households=10, values={"sd_fixed": -0.1})


def test_three_waves_are_too_few_for_a_fixed_effect():
    with pytest.raises(hetinc.InputError, match="A fixed effect needs 200 households in 4 waves"):
        abb.problem(heavy_tailed(0.4, waves=3), fixed_effect=True)


def test_the_pilot_finds_a_linear_process():
    pilot = fit_pilot(prepare(heavy_tailed(0.4, households=10_000, waves=8), None, "0"))
    assert pilot == pytest.approx((0.4**2, 2 * 0.16**2 / (1 - 0.6**2), 2 * 0.1**2, 0.6), rel=0.2)


@pytest.mark.parametrize("width", [0.1, 0.3, 1.0])
def test_the_quadrature_integrates_a_narrow_peak_wherever_it_lies(width):
    nodes, weights = fixed_effect.evenly_spaced_quadrature(2 * width)
    peaks = np.linspace(-3, 3, 61)
    found = scipy.stats.norm.pdf(peaks[:, None], nodes[None], width) @ weights
    np.testing.assert_allclose(found, scipy.stats.norm.pdf(peaks, 0, np.hypot(1, width)), rtol=0.03)


@pytest.mark.slow
def test_the_likelihood_and_the_posterior_equal_integration_by_simulation(panel):
    """Brute force has no grid and no nodes: it averages the density of eps over draws of zeta and eta."""
    sample, draws = prepare(panel, None, "0"), 100_000
    found, powers = eqx.filter_jit(
        lambda *both: (fixed_effect.log_likelihoods(*both), fixed_effect.posterior_powers(*both))
    )(PROCESS, layout_of(panel, 120))
    zeta = PROCESS.sd_fixed * np.random.default_rng(0).normal(size=draws)
    entering = np.broadcast_to(np.eye(WAVES, 1, dtype=bool), (WAVES, draws))

    @jax.jit
    def etas(ages):
        return abb.model.draw(replace(PROCESS, sd_fixed=0.0), jax.random.key(1), ages, entering)[0]

    @jax.jit
    def density_of_eps(age, eps):
        law = PROCESS.transitory(age)
        return law.density(law.logit(eps))

    paths = {age: np.asarray(etas(age + 2 * np.arange(WAVES))) for age in set(sample.age[sample.is_first])}
    for household in range(8):
        rows = np.flatnonzero(sample.household == household)
        age, income = sample.age[rows], sample.income[rows]
        eta = paths[age[0]][(age - age[0]) // 2]
        joint = np.prod(
            [density_of_eps(*at) for at in zip(age, income[:, None] - zeta - eta, strict=True)], 0
        )
        error = joint.std() / draws**0.5
        assert abs(np.exp(found[household]) - joint.mean()) < 4 * error + 0.01 * joint.mean()

        cell = tuple(index[rows[0]] for index in sample.slots)
        for (of_zeta, of_eta), values in {(0, 1): eta[0], (1, 0): zeta, (1, 1): zeta * eta[0]}.items():
            mean = values @ joint / joint.sum()
            noise = np.linalg.norm((values - mean) * joint) / joint.sum()
            assert abs(powers[of_zeta, *cell, of_eta] - mean) < 4 * noise + 0.002


def test_with_no_effect_the_likelihood_is_the_plain_filters(panel):
    integrated, plain = eqx.filter_jit(
        lambda *both: (fixed_effect.log_likelihoods(*both), filtering.log_likelihoods(*both))
    )(replace(PROCESS, sd_fixed=0.0), layout_of(panel, 30))
    np.testing.assert_allclose(integrated, plain, atol=1e-10)


@pytest.mark.slow
def test_each_households_score_equals_finite_differences(panel):
    layout, far = layout_of(panel, 30), perturbed(PROCESS, 1, 1.0)

    def along(steps):
        fields = {}
        for step, name in zip(steps, FIELDS, strict=True):
            fields[name] = getattr(PROCESS, name) + step * (getattr(far, name) - getattr(PROCESS, name))
        return fixed_effect.log_likelihoods(replace(PROCESS, **fields), layout)

    value, scores = jax.jit(along), jax.jit(jax.jacfwd(along))(np.zeros(len(FIELDS)))
    differences = np.transpose([(value(step) - value(-step)) / 2e-6 for step in 1e-6 * np.eye(len(FIELDS))])
    np.testing.assert_allclose(scores, differences, atol=1e-3, rtol=1e-4)


@pytest.fixture(scope="module")
def fitted():
    return abb.fit(heavy_tailed(0.4), **CHEAP)


@pytest.mark.slow
def test_a_process_with_a_fixed_effect_is_recovered(fitted):
    assert fitted.converged
    assert not fitted.warnings
    for name, truth in {"sd_fixed": 0.4, "persistence": 0.6}.items():
        assert abs(fitted.estimates[name] - truth) < 3 * fitted.std_errors[name] < 0.15


@pytest.mark.slow
def test_a_well_determined_effect_has_the_usual_interval(fitted):
    row = fitted.to_frame().loc["sd_fixed"]
    margins = [row.estimate - row.lower, row.upper - row.estimate]
    assert margins == pytest.approx([1.96 * row.std_error] * 2, rel=0.3)


@pytest.mark.slow
def test_a_standard_error_that_is_far_too_small_gets_a_warning(fitted):
    overconfident = replace(fitted, std_errors=fitted.std_errors | {"sd_fixed": 0.002})
    assert with_interval(overconfident, 0.5).warnings[-1].code == "abb-fixed-effect-interval-wide"


@pytest.mark.slow
def test_shocks_that_outlast_the_panel_get_a_warning(fitted):
    slow = replace(fitted, estimates=fitted.estimates | {"persistence": 0.9})
    warning = with_interval(slow, 0.5).warnings[-1]
    assert (warning.code, warning.data) == ("abb-panel-short-for-fixed-effect", {"remaining": 0.59})


@pytest.mark.slow
def test_consumption_that_follows_the_effect_is_no_response_to_eta(fitted):
    overall = fitted.tables["consumption response"].iloc[0]
    assert abs(overall["response"] - 0.3) < 3 * overall["std_error"] < 0.2


@pytest.mark.slow
def test_a_saved_fit_keeps_its_effect_and_interval(fitted, tmp_path):
    loaded = hetinc.load(fitted.save(tmp_path))
    assert loaded.parameters.sd_fixed == fitted.estimates["sd_fixed"]
    pd.testing.assert_frame_equal(loaded.to_frame(), fitted.to_frame())


@pytest.mark.slow
def test_standard_errors_survive_a_fixed_effect_on_its_bound():
    """Incomes less part of their household's mean vary less between households than with no effect."""
    frame = heavy_tailed(0.0).frame
    frame["log_income"] -= 0.1 * frame.groupby("id")["log_income"].transform("mean")
    result = abb.fit(hetinc.Panel(frame), **CHEAP)
    row = result.to_frame().loc["sd_fixed"]
    assert result.converged
    assert (row.status, row.lower) == ("on bound", 0.0)
    assert row.estimate < 0.002 < row.upper < 0.15
    assert 0 < result.std_errors["persistence"] < 0.1
    assert np.isfinite(result.tables["consumption response"]["std_error"]).all()
    assert np.isfinite(result.tables["risk by rank"]).all(axis=None)
