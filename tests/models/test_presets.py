"""A preset never overrules the parameters that it is given beside."""

import pytest

from hetinc import InputError, bpp, gkos, guvenen_smith, hsv, kaplan
from hetinc.models.synthetic import with_preset


@pytest.mark.parametrize(("model", "name"), [(bpp, "v_perm"), (hsv, "v_omega")], ids=["bpp", "hsv"])
def test_parameters_still_apply_beside_a_preset_that_sets_only_the_years(model, name):
    calm, risky = (
        model.simulate_panel(model.Parameters(**{name: v}), preset=model.PRESETS[0], households=50, waves=4)
        for v in (0.001, 0.05)
    )
    assert not calm.frame.equals(risky.frame)


@pytest.mark.parametrize(
    ("model", "fields"), [(kaplan, {"gamma": 6.0}), (gkos, {"rho": 0.5}), (guvenen_smith, {"rho": 0.5})]
)
def test_parameters_are_refused_beside_a_preset_that_sets_them(model, fields):
    with pytest.raises(InputError, match="preset"):
        model.simulate_panel(model.Parameters(**fields), preset=model.PRESETS[0], households=50)


def test_a_preset_fills_what_the_parameters_leave_open():
    merged = with_preset(kaplan.Parameters(tau_c=0.2, sigma=2.0), "column", {"gamma": 1.6, "sigma": 2.0})
    assert (merged.tau_c, merged.gamma, merged.sigma) == (0.2, 1.6, 2.0)
