"""The process against the paper's figures, closed forms and large simulations."""

from dataclasses import replace
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc.models import gkos
from hetinc.models.gkos.expectations import ANY, POSITIVE, ZERO, MomentFunctions, expectations
from hetinc.models.gkos.moment_set import LAGS, moment_groups
from hetinc.models.gkos.presets import printed_estimates

PART_YEAR = replace(gkos.published(), lam=0.8, ages=8)
KINDS = np.array([[ZERO, ANY, ZERO], [POSITIVE, ZERO, ANY], [POSITIVE] * 3, [POSITIVE] * 3])
FUNCTIONS = MomentFunctions(
    np.array([[0, 1, 3]]), KINDS, np.array([[[0, 0, 0], [1.0, 0, 0], [-2.0, 4.0, -2.0], [0.3, -1.0, 1.2]]])
)
TABLE_V = Path(__file__).parents[3] / "experiments/gkos_table5.csv"
LIVES = 200_000


def arrays(parameters):
    return jax.tree.map(np.asarray, parameters)


def integrated(p):
    values = expectations(p, [FUNCTIONS], 3.0, 128)[0][0, :, 2]
    return jnp.concatenate([values.real, values[1:].imag])


def sampled(p):
    """The same moment functions from the third year of work, on simulated lives and with their weights."""
    lives = gkos.simulate(p, jax.random.key(0), LIVES)
    earnings = lives.earnings[:, None, 2 + FUNCTIONS.offsets[0]]
    logs = jnp.log(jnp.where(earnings > 0, earnings, 1.0) / 1000) - 3.0
    holds = jnp.where(KINDS == ZERO, earnings == 0, (earnings > 0) | (KINDS == ANY)).all(axis=-1)
    terms = lives.weight[:, 5:6] * holds * jnp.exp(1j * jnp.sum(FUNCTIONS.frequencies * logs, axis=-1))
    return jnp.concatenate([terms.real, terms[:, 1:].imag], axis=1)


def test_presets_are_the_printed_columns(real_data):
    table = pd.read_csv(real_data / "gkos_parameters.csv").replace({"lambda": "lam"})
    for column, rows in table.query("parameter != 'objective'").groupby("model"):
        expected = dict(zip(rows["parameter"], rows["value"], strict=True))
        if "pz_a" in expected:
            expected["p_z"] = 1 / (1 + np.exp(-expected.pop("pz_a")))
        assert printed_estimates(f"model{column}") == pytest.approx(expected)


def test_the_default_parameters_are_the_benchmark():
    assert eqx.tree_equal(gkos.published("model6"), gkos.Parameters())


@pytest.mark.slow
def test_simulated_nonemployment_matches_the_paper():
    risk = gkos.nonemployment_risk(gkos.simulate_panel(households=60_000))
    assert risk.loc["all", "rate"].to_numpy()[1:] == pytest.approx([0.069, 0.061, 0.055], abs=0.002)
    assert risk["rate"][[("1-10", "all"), ("91-100", "all")]].tolist() == pytest.approx(
        [0.176, 0.004], abs=0.004
    )
    # The top tenth has too few spells in so few lives. experiments/gkos_paper.py has every cell.
    for row in pd.read_csv(TABLE_V, comment="#").query("re_percentiles != '91-100'").itertuples():
        found = risk.loc[(row.re_percentiles, row.ages), f"again after {row.horizon}"]
        assert found == pytest.approx(row.probability, abs=0.023)


@pytest.mark.slow
def test_integrals_and_their_derivatives_in_probabilities_are_those_of_simulated_lives():
    names = ["p_z", "p_eps", "nu_a", "nu_c", "lam", "rho"]

    def moved(step):
        return replace(
            PART_YEAR, **{name: getattr(PART_YEAR, name) + step[i] for i, name in enumerate(names)}
        )

    @jax.jit
    def both(direction):
        origin = (jnp.zeros(len(names)),)
        exact = jax.jvp(lambda step: integrated(moved(step)), origin, (direction,))
        terms = jax.jvp(lambda step: sampled(moved(step)), origin, (direction,))
        return jnp.array(exact), jnp.array([[x.mean(axis=0), x.std(axis=0) / LIVES**0.5] for x in terms])

    for name, direction in zip(names, np.eye(len(names)), strict=True):
        exact, simulated = map(np.asarray, both(direction))
        means, errors = simulated.swapaxes(0, 1)
        assert (np.abs(exact - means) < 4 * errors + 1e-9).all(), name
        assert (np.abs(exact[1]) > 8 * errors[1]).any(), f"the sample is too small to see {name}"


@pytest.fixture(scope="module")
def compiled_moments():
    return eqx.filter_jit(gkos.moments)


def test_gaussian_moments_have_their_closed_form(compiled_moments):
    p = gkos.published("model1")
    year = np.arange(1, 5)
    labels = pd.concat(group.labels for group in moment_groups(LAGS, 36))
    found = np.asarray(compiled_moments(arrays(p)))[
        (labels["moment"] == "cos(1.5 y)") & (labels["age"] == 25)
    ]
    persistent_variance = p.rho ** (2 * year) * p.sd_z0**2 + p.sd_eta1**2 * np.cumsum(p.rho ** (2 * year - 2))
    mean = p.g0 + p.g1 * year / 10 + p.g2 * (year / 10) ** 2 - 3.0
    expected = np.cos(1.5 * mean) * np.exp(
        -(1.5**2) * (p.sd_alpha**2 + persistent_variance + p.sd_eps1**2) / 2
    )
    assert found == pytest.approx(expected.mean(), abs=1e-7)


def test_moments_are_nan_when_the_mixture_depends_on_age_and_z(compiled_moments):
    assert np.isnan(compiled_moments(arrays(gkos.published("model4")))).all()


@pytest.mark.parametrize("preset", ["model2", "model3", "model6"])
@pytest.mark.slow
def test_the_moments_of_an_unbalanced_weighted_panel_are_the_integrated_ones(preset, compiled_moments):
    rows = gkos.simulate_panel(households=4_000, preset=preset, seed=3).frame
    generator = np.random.default_rng(0)
    rows = rows.assign(weight=generator.uniform(0.5, 2, 4_001)[rows["id"]])
    problem = gkos.problem(hetinc.Panel(rows[generator.random(len(rows)) < rows["age"] / 70]), preset=preset)
    found = compiled_moments(arrays(gkos.published(preset)), problem.inputs)
    data_moments = problem.moments
    gaps = ((found - data_moments.values) / data_moments.std_errors)[data_moments.used]
    assert len(gaps) > 280
    assert np.abs(gaps).max() < 4.2
    assert 0.7 < gaps.std() < 1.3


@pytest.mark.slow
def test_moments_and_solve_compose_with_jit_grad_and_vmap():
    p = replace(gkos.published(), ages=4)

    def figures(p_z):
        moved = replace(p, p_z=p_z)
        return gkos.moments(moved)[0] + gkos.solve(moved, states=9).mean_income[-1] / 1e4

    probabilities = 0.4 + np.array([-1e-5, 0, 1e-5])
    values, gradients = np.array(jax.jit(jax.vmap(jax.value_and_grad(figures)))(probabilities))
    assert gradients[1] == pytest.approx((values[2] - values[0]) / 2e-5, rel=1e-4)
    assert figures(0.4) == pytest.approx(values[1])


def test_simulated_panels_have_whole_lives_in_dollars():
    rows = gkos.simulate_panel(households=300, preset="model6").frame
    assert list(rows) == ["id", "year", "age", "earnings"]
    assert rows.groupby("id")["age"].agg(list).tolist() == [list(range(25, 61))] * 300
    assert 0.1 < (rows["earnings"] == 0).mean() < 0.4
    assert 20_000 < rows.query("earnings > 0")["earnings"].median() < 60_000


def test_an_explosive_process_is_capped_with_a_warning():
    assert gkos.simulate_panel(households=300, preset="model4").warnings[0].code == "gkos-earnings-capped"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": {"p_z": 1.2}}, "outside its range"),
        ({"values": {"sd_eta1": -0.1}}, "outside its range"),
        ({"values": {"p_eps": 1}}, "mu_eps1 must be 0"),
        ({"preset": "model7"}, "Unknown preset"),
        ({"spacing": 0}, "spacing"),
    ],
)
def test_impossible_processes_are_refused(options, message):
    with pytest.raises(hetinc.InputError, match=message):
        gkos.simulate_panel(households=10, **options)
