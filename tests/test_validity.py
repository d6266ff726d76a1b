"""A small, seeded run of experiments/validity.py: heavy tails and a real panel's empty cells, or rotation."""

import importlib
from pathlib import Path

import pandas as pd
import pytest


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "samples"), [("bpp", 60), ("income_process", 60), ("hsv", 24), ("bps", 12)]
)
def test_size_power_and_coverage(model, samples, monkeypatch, caplog):
    caplog.set_level("ERROR", "hetinc")
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "experiments")
    validity = importlib.import_module("validity")
    pairs = [
        validity.pair(model, wrong, i)
        for wrong, count in ((False, samples), (True, 8))
        for i in range(count // 2)
    ]
    rates = validity.rates(pd.DataFrame([row for pair in pairs for row in pair]))
    assert validity.misses(rates) == []
    assert 9 <= rates["kurtosis"] <= 15
    assert rates["power of overidentification"] > rates["size of overidentification"] + 0.1
