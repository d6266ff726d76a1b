"""The warning about estimates far outside any sensible range."""

import pytest

import hetinc
from hetinc.estimation.postestimation.plausibility import implausible
from hetinc.models.bpp.plausible import PLAUSIBLE


@pytest.mark.parametrize(
    ("name", "value", "error", "status", "named"),
    [
        ("psi", 5.1, 0.03, "estimated", True),
        ("v_tran[1985]", 3.0, 0.5, "estimated", True),
        ("psi", -0.14, 0.05, "estimated", False),
        ("phi", 1.9, 0.8, "weak", False),
        ("phi", 3.0, float("nan"), "fixed", False),
    ],
)
def test_only_an_estimate_clearly_outside_its_plausible_range_is_named(name, value, error, status, named):
    warnings = implausible(PLAUSIBLE, {name: value}, {name: error}, {name: status})
    expected = [("implausible", [f"{name} = {value:g}"])] if named else []
    assert [(warning.code, warning.data["estimates"]) for warning in warnings] == expected


def test_consumption_in_other_units_ends_in_a_warning():
    rows = hetinc.bpp.simulate_panel(households=2_000, seed=3, waves=6).frame
    scaled = hetinc.Panel(rows.eval("log_consumption = 4 * log_consumption"))
    warnings = [warning for warning in hetinc.bpp.fit(scaled).warnings if warning.code == "implausible"]
    assert any(warning.data["estimates"][0].startswith("phi") for warning in warnings)
