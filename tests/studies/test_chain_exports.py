"""A chain's files, and the tools that take them: sequence-jacobian, HARK and Octave, each run for real."""

import importlib
import shutil
import subprocess
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import hetinc
from hetinc import InputError

FIXTURES = Path(__file__).parents[1] / "fixtures"
STATIONARY = hetinc.load_chain(FIXTURES / "stationary-chain-1.json")  # quarterly, of kmv's defaults
BY_AGE = hetinc.load_chain(FIXTURES / "chain-1.json")
# A quarterly household, impatient enough that its wealth is found in few iterations.
INTEREST, DISCOUNT, RISK_AVERSION = 0.005, 0.96, 2.0


def assert_same(found, expected):
    for name, value in vars(expected.chain).items():
        np.testing.assert_array_equal(getattr(found.chain, name), value, strict=True)
    assert found.report.equals(expected.report)
    assert (found.model, found.warnings, found.notes) == (expected.model, expected.warnings, expected.notes)


@pytest.mark.parametrize("ending", ["json", "npz", "mat"])
@pytest.mark.parametrize(("saved", "name"), [(STATIONARY, "stationary-chain-1"), (BY_AGE, "chain-1")])
def test_a_chain_loads_unchanged_from_a_new_file_and_a_stored_one(saved, name, ending, tmp_path):
    assert_same(hetinc.load_chain(saved.save(tmp_path / f"chain.{ending.upper()}")), saved)
    assert_same(hetinc.load_chain(FIXTURES / f"{name}.{ending}"), saved)


@pytest.mark.parametrize("ending", ["json", "npz", "mat"])
def test_a_file_that_was_cut_short_is_refused(ending, tmp_path):
    contents = (FIXTURES / f"stationary-chain-1.{ending}").read_bytes()
    for length in (0, 10, 200, len(contents) // 2):
        (tmp_path / "cut").write_bytes(contents[:length])
        with pytest.raises(InputError, match="not a whole hetinc chain"):
            hetinc.load_chain(tmp_path / "cut")


def test_an_unknown_ending_is_refused_and_old_json_opens_under_any_name(tmp_path):
    with pytest.raises(InputError, match=r"must end in \.json"):
        STATIONARY.save(tmp_path / "chain.csv")
    assert not list(tmp_path.iterdir())
    assert_same(hetinc.load_chain(shutil.copy(FIXTURES / "chain-1.json", tmp_path / "chain.mat")), BY_AGE)


def test_the_text_files_hold_logs_and_a_quarterly_generator(tmp_path):
    account = STATIONARY.save(tmp_path / "chain.txt")
    assert account.read_text().startswith("hetinc stationary chain, format 1\n")
    for folder in (tmp_path, FIXTURES / "stationary-chain-1-text"):
        logs, stationary, generator = (
            np.loadtxt(folder / f"y{x}_combined.txt") for x in ("grid", "dist", "markov")
        )
        np.testing.assert_allclose(np.exp(logs), STATIONARY.chain.grid)
        np.testing.assert_allclose(scipy.linalg.expm(generator), STATIONARY.chain.Pi, atol=1e-12)
        np.testing.assert_allclose(stationary @ generator, 0, atol=1e-12)
    with pytest.raises(InputError, match="another chain"):
        STATIONARY.save(tmp_path / "other.txt")
    for unfit in (BY_AGE, replace(STATIONARY, chain=replace(STATIONARY.chain, period="year"))):
        with pytest.raises(InputError, match="quarterly"):
            unfit.save(account)


@pytest.mark.parametrize("depends_on_state", [False, True])
def test_the_layout_by_age_gives_the_chains_mean_income(depends_on_state, tmp_path):
    shape = BY_AGE.chain.draw_chances.shape
    draws = np.random.default_rng(0).dirichlet(
        np.ones(shape[2]), (shape[0], shape[1] if depends_on_state else 1)
    )
    chain = replace(BY_AGE.chain, draw_chances=np.broadcast_to(draws, shape))
    m = scipy.io.loadmat(replace(BY_AGE, chain=chain).save(tmp_path / "chain.mat"))
    assert ("e_grid_J" in m) != depends_on_state
    distribution = m["z_dist_1"][:, 0]
    for age, expected in enumerate(np.asarray(chain.mean_income)):
        mean_draw = 1 if depends_on_state else m["e_grid_J"][:, age] @ m["pi_e_J"][:, age]
        mean_type = m["kappa_j"][age] @ m["ptype_dist"][:, 0]
        assert mean_type * mean_draw * (distribution @ m["z_grid_J"][:, age]) == pytest.approx(expected)
        distribution = distribution @ m["pi_z_J"][:, :, age]


def test_sequence_jacobian_is_refused_a_chain_by_age():
    with pytest.raises(InputError, match="no ages"):
        BY_AGE.to_sequence_jacobian()


def mean_wealth(chain, assets, savings):
    """Mean savings in the long run, for a rule that gives them by state and by level of `assets`."""
    lower = np.clip(np.searchsorted(assets, savings, "right") - 1, 0, len(assets) - 2)
    on_upper = np.clip((savings - assets[lower]) / np.diff(assets)[lower], 0, 1).ravel()
    source, target = np.arange(savings.size), (lower + len(assets) * np.arange(len(savings))[:, None]).ravel()
    saving = scipy.sparse.csr_array(
        (np.r_[1 - on_upper, on_upper], (np.r_[target, target + 1], np.r_[source, source])),
        (savings.size,) * 2,
    )
    distribution = np.outer(chain.pi, assets == 0)
    for _ in range(3_000):
        distribution = chain.Pi.T @ (saving @ distribution.ravel()).reshape(savings.shape)
    return np.sum(distribution * savings)


ASSETS = np.expm1(np.linspace(0, np.log(2_001), 500))
CASH = (1 + INTEREST) * ASSETS + STATIONARY.chain.grid[:, None]


@pytest.fixture(scope="module")
def own_wealth():
    """The household's wealth by plain NumPy, which shares no code with hetinc or with either peer."""
    consumption = CASH
    for _ in range(800):
        marginal_value = DISCOUNT * (1 + INTEREST) * STATIONARY.chain.Pi @ consumption**-RISK_AVERSION
        cash_needed = marginal_value ** (-1 / RISK_AVERSION) + ASSETS
        consumption = CASH - [np.interp(*pair, ASSETS) for pair in zip(CASH, cash_needed, strict=True)]
    return mean_wealth(STATIONARY.chain, ASSETS, CASH - consumption)


@pytest.fixture
def peer(missing):
    """A function that imports another package, whose own warnings are not ours to fail on."""

    def imported(name):
        try:
            return importlib.import_module(name)
        except ModuleNotFoundError:
            return missing(f"{name} is not installed")

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield imported


@pytest.mark.slow
def test_sequence_jacobian_finds_the_households_wealth(peer, own_wealth):
    sj = peer("sequence_jacobian")
    household = {"a_grid": sj.grids.asset_grid(0, 2_000, 300), "r": INTEREST, "beta": DISCOUNT, "eis": 0.5}
    steady = sj.hetblocks.hh_sim.hh.steady_state(STATIONARY.to_sequence_jacobian() | household)
    assert steady["A"] == pytest.approx(own_wealth, rel=0.01)


@pytest.mark.slow
def test_hark_finds_the_households_wealth(peer, own_wealth):
    peer("HARK")
    agent = STATIONARY.to_hark(Rfree=1 + INTEREST, DiscFac=DISCOUNT, CRRA=RISK_AVERSION, tolerance=1e-4)
    agent.solve()
    consumption = [rule(cash) for rule, cash in zip(agent.solution[0].cFunc, CASH, strict=True)]
    assert mean_wealth(STATIONARY.chain, ASSETS, CASH - consumption) == pytest.approx(own_wealth, rel=0.01)

    # HARK's own simulation runs on the agent too, and draws the chain's incomes.
    agent.assign_parameters(AgentCount=2_000, T_sim=3)
    agent.track_vars = ["TranShk", "Mrkv"]
    agent.initialize_sim()
    agent.simulate()
    np.testing.assert_allclose(
        agent.history["TranShk"][-1], STATIONARY.chain.grid[agent.history["Mrkv"][-1].astype(int)]
    )


@pytest.mark.slow
def test_hark_solves_a_life_whose_last_choice_meets_the_euler_equation(peer):
    peer("HARK")
    with pytest.raises(InputError, match="fixed_type"):
        BY_AGE.to_hark(99)
    agent, chain = BY_AGE.to_hark(0), BY_AGE.chain
    agent.solve()
    consumption = agent.solution[-2].cFunc[2](5.0)
    income = np.asarray(chain.income[-1, 0] / chain.mean_income.mean())
    expected = chain.transitions[-1, 2] @ np.sum(
        chain.draw_chances[-1] / (1.03 * (5 - consumption) + income) ** 2, 1
    )
    assert consumption == pytest.approx((0.96 * 1.03 * expected) ** -0.5, rel=1e-3)


@pytest.mark.slow
def test_octave_reads_both_layouts_with_rows_as_todays_states(missing, tmp_path):
    if not shutil.which("octave-cli"):
        missing("Octave is not installed")
    STATIONARY.save(tmp_path / "a.mat")
    BY_AGE.save(tmp_path / "b.mat")
    script = """a = load("a.mat"); b = load("b.mat");
    printf("%.15g ", a.pi' * a.grid, norm(a.pi' * a.Pi - a.pi'), a.shocks.Pi.e(1, 2), a.shocks.grids.e(end),
           a.pi_z(2, 1), size(a.z_grid), a.n_z, size(b.pi_z_J, 3), b.transitions(2, 1, 3), b.format / 2)"""
    command = ["octave-cli", "--norc", "--no-history", "--eval", script]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    chain, size = STATIONARY.chain, len(STATIONARY.chain.grid)
    expected = [1, 0, chain.Pi[0, 1], chain.grid[-1], chain.Pi[1, 0], size, 1, size]
    expected += [3, BY_AGE.chain.transitions[1, 0, 2], 0.5]
    np.testing.assert_allclose(np.array(printed.split(), float), expected, atol=1e-12)
