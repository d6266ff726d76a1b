import numpy as np
import pytest

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models import guvenen_smith as gs


@pytest.fixture(scope="module")
def panel():
    return gs.simulate_panel(households=5000, seed=3)


def test_income_alone_recovers_the_income_process(panel):
    result = gs.fit(panel, income_only=True, fill="mean", panels=2, start={"rho": 0.55, "sigma_eta": 0.25})
    assert result.converged
    for name in ("sigma_alpha", "sigma_beta", "rho", "sigma_eta", "sigma_y"):
        assert abs(result.estimates[name] - getattr(gs.Parameters(), name)) < 3 * result.std_errors[name]
    assert 0.01 < result.std_errors["rho"] < 0.04  # the paper has 0.027 with 2,235 households


def test_the_same_seed_gives_the_same_panel_and_waves_keep_their_spacing(panel):
    np.testing.assert_array_equal(
        gs.simulate_panel(households=5000, seed=3)["log_income"], panel["log_income"]
    )
    biennial = gs.simulate_panel(households=5000, waves=6, spacing=2)
    assert biennial.years.tolist() == list(range(1980, 1992, 2))
    assert (biennial["age"].min(), biennial["age"].max()) == (25, 55)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"age_groups": (20, 39, 56)}, "25 to 65"),
        ({"fix": {"lam": 0.9, "corr_alpha_beta": 0.6}}, "limit"),
        ({"fix": {"rhoo": 0.5}}, "Did you mean 'rho'"),
        ({"preset": "benchmarks"}, "Did you mean"),
        ({"grids": {"cash": 10**6}}, "cash"),
        ({"panels": 10**5}, "panels"),
        ({"bandwidth": 0.0}, "bandwidth"),
    ],
)
def test_bad_options_are_refused(panel, options, message):
    with pytest.raises(InputError, match=message):
        gs.problem(panel, **options)


def test_ages_that_the_model_does_not_cover_are_refused(panel):
    with pytest.raises(InputError, match="Only 0 rows"):
        gs.problem(Panel(panel.frame.assign(age=panel["age"] + 40)))
