"""Fits by group, and how a second sample is split along with the panel."""

from functools import partial
from types import SimpleNamespace

import pandas as pd
import pytest

import hetinc
from hetinc import InputError, Panel, hsv

NOISE = [0.02, 0.3]


@pytest.fixture(scope="module")
def panel():
    rows = hsv.simulate_panel(households=3000, waves=4, seed=1).frame.sample(frac=0.85, random_state=0)
    return Panel(rows.drop(columns="log_consumption").assign(g=rows["id"] % 2))


@pytest.fixture(scope="module")
def survey():
    halves = [
        hsv.simulate_panel(households=4000, waves=4, seed=2 + g, values={"v_mu_c": noise}).frame.assign(g=g)
        for g, noise in enumerate(NOISE)
    ]
    return Panel(pd.concat(halves, ignore_index=True).drop(columns="id"))


@pytest.mark.slow
def test_a_survey_is_split_with_the_panel(panel, survey):
    fits = hetinc.fit_groups(hsv.fit, panel, "g", survey=survey, stationary=True)
    for result, noise in zip(fits.values(), NOISE, strict=True):
        assert abs(result.estimates["v_mu_c"] - noise) < 3 * result.std_errors["v_mu_c"] < 0.1
        assert "groups-share-sample" not in [warning.code for warning in result.warnings]


def test_a_survey_that_is_bound_inside_the_fit_draws_a_warning(panel, survey):
    fits = hetinc.fit_groups(partial(hsv.fit, survey=survey), panel, "g", stationary=True)
    for result in fits.values():
        assert result.warnings[-1].code == "groups-share-sample"
        assert result.warnings[-1].data == {"sample": "survey"}


def test_a_survey_that_cannot_be_split_alike_is_refused(panel, survey):
    with pytest.raises(InputError, match="survey has no column 'g'"):
        hetinc.fit_groups(hsv.fit, panel, "g", survey=Panel(survey.frame.drop(columns="g")))
    with pytest.raises(InputError, match="survey has no rows with g = 1"):
        hetinc.fit_groups(hsv.fit, panel, "g", survey=survey.keep("g == 0"))


def test_each_groups_fit_gets_options_of_its_own(panel, survey, tmp_path):
    calls = []

    def fit(panel, *, wealth_survey, checkpoint):
        calls.append(({*panel["g"]}, {*wealth_survey["g"]}, checkpoint))
        return SimpleNamespace(run={}, adding=dict)

    hetinc.fit_groups(fit, panel, "g", wealth_survey=survey, checkpoint=tmp_path)
    assert calls == [({0}, {0}, tmp_path / "group-1"), ({1}, {1}, tmp_path / "group-2")]
