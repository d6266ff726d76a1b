"""What is drawn is what the result holds."""

import io
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc.estimation.postestimation.fit import fit_curves, moment_table
from hetinc.report.figures import draw, plot, png
from hetinc.results.curves import curve


def test_a_band_is_the_95_percent_interval(result):
    [axes] = result.plot().axes
    assert axes.lines[0].get_xydata().tolist() == [[1980, 0.1], [1981, 0.2]]
    edges = np.unique(axes.collections[0].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(edges, [0.0804, 0.1196, 0.1804, 0.2196])


@pytest.fixture(scope="module")
def plot_with_missing_waves():
    [axes] = draw(curve("v", "data", "year", [1980, 1982, 1984, 1990], 1.0, 0.5), "fit").axes
    return axes


def test_a_line_breaks_where_waves_are_missing(plot_with_missing_waves):
    np.testing.assert_equal(plot_with_missing_waves.lines[0].get_xdata(), [1980, 1982, 1984, np.nan, 1990])


def test_an_isolated_point_keeps_its_interval(plot_with_missing_waves):
    bars = plot_with_missing_waves.collections[1].get_segments()
    np.testing.assert_allclose(bars, [[[1990, 0.02], [1990, 1.98]]])


@pytest.fixture(scope="module")
def eight_series():
    """Two panels. The first has eight series, and the second has only the fourth of them."""
    lines = [curve("a", str(i), "x", [0, 1], i) for i in range(8)] + [curve("b", "3", "x", [0, 1], 0)]
    return draw(pd.concat(lines), "styles")


def test_series_can_be_told_apart_without_colour(eight_series):
    assert len({(line.get_linestyle(), line.get_marker()) for line in eight_series.axes[0].lines}) == 8


def test_a_series_keeps_its_colour_across_panels(eight_series):
    first, second = eight_series.axes
    assert second.lines[0].get_color() == first.lines[3].get_color()


def test_sensitivity_is_a_heat_map_centred_on_zero(result):
    shifts = pd.DataFrame({"var": [2.0, np.nan], r"$\cov$": [-0.5, 0.0]}, ["phi", "psi"])
    figure = plot(result.adding(tables={"sensitivity to moments": shifts}), "sensitivity to moments")
    [image] = figure.axes[0].images
    np.testing.assert_equal(image.get_array().filled(np.nan), shifts.to_numpy())
    assert image.get_clim() == (-2, 2)
    assert png(figure).startswith(b"\x89PNG")


def test_labels_stay_text_whatever_the_users_settings():
    text = r"_$\undefined$"
    with matplotlib.rc_context({"text.usetex": True}):
        figure = draw(pd.concat([curve(text, name, text, [0, 1], 1) for name in (text, "b")]), text)
        figure.savefig(pdf := io.BytesIO(), format="pdf")
        assert matplotlib.rcParams["text.usetex"]
    assert [label.get_text() for label in figure.legends[0].texts] == [text, "b"]
    assert b"/Type3" not in pdf.getvalue()


def test_an_unknown_figure_is_refused(result):
    with pytest.raises(hetinc.InputError, match="Did you mean 'fit'"):
        result.plot("fits")


@pytest.mark.parametrize("panels", [1, 4, 7])
def test_no_label_is_cut_off_or_runs_into_another_panel(panels):
    ages = np.arange(25, 60)
    scales = [-123456, 1e-7, 3e-4, 1]
    lines = []
    for panel in range(panels):
        title = f"variance of log consumption among couples, panel {panel}"
        for series in range(7):
            values = scales[panel % 4] * np.sin(ages / 5 + series)
            lines.append(curve(title, f"series number {series}", "age", ages, values))
    assert_nothing_is_cut_off_or_overlaps(draw(pd.concat(lines), "crowded"))


def assert_nothing_is_cut_off_or_overlaps(figure):
    boxes = [artist.get_tightbbox() for artist in [*figure.axes, *figure.legends, *figure.texts]]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(box.overlaps(other) for i, box in enumerate(boxes) for other in boxes[:i])


def row_labels(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def is_dot_plot(axes):
    return axes.lines[0].get_linestyle() == "None"


def fitted_to(result, std_errors=0.1, **labels):
    """The result with moments that have these labels, and with the table and curves that a fit gives them."""
    frame = pd.DataFrame(labels)
    values = np.linspace(-1, 1, len(frame))
    covariance = np.diag(np.broadcast_to(std_errors, len(frame)) ** 2)
    moments = hetinc.Moments(frame, values, covariance, None, 100)
    model = values + 0.05
    return replace(result, moments=moment_table(moments, model), curves={"fit": fit_curves(moments, model)})


@pytest.fixture(scope="module")
def guvenen_smith():
    """A result from the first release, whose moments are the coefficients of regressions."""
    return hetinc.load(Path(__file__).parents[1] / "fixtures/result-1-guvenen_smith.json")


@pytest.fixture(scope="module")
def coefficients_figure(guvenen_smith):
    return guvenen_smith.plot("fit")


def test_each_regression_coefficient_gets_a_labelled_row(guvenen_smith, coefficients_figure):
    drawn = {axes.get_title(): row_labels(axes) for axes in coefficients_figure.axes}
    assert drawn == guvenen_smith.moments.groupby("moment")["term"].agg(list).to_dict()


def test_no_line_joins_regression_coefficients(coefficients_figure):
    assert all(map(is_dot_plot, coefficients_figure.axes))


def test_a_row_shows_the_data_with_their_interval_and_the_model(guvenen_smith, coefficients_figure):
    axes = coefficients_figure.axes[0]
    moments = guvenen_smith.moments[guvenen_smith.moments["moment"] == axes.get_title()]
    for dots, column in zip(axes.lines, ["data", "model"], strict=False):
        np.testing.assert_allclose(dots.get_xdata(), moments[column])
        np.testing.assert_array_equal(np.round(dots.get_ydata()), axes.get_yticks())
    lower, upper = np.array(axes.collections[0].get_segments())[:, :, 0].T
    np.testing.assert_allclose(lower, moments["data"] - 1.96 * moments["std_error"])
    np.testing.assert_allclose(upper, moments["data"] + 1.96 * moments["std_error"])


def test_no_label_of_a_dot_plot_is_cut_off_or_runs_into_another_panel(coefficients_figure):
    assert_nothing_is_cut_off_or_overlaps(coefficients_figure)


def test_moments_at_ages_1_2_3_are_still_a_line(result):
    [axes] = fitted_to(result, moment="mean", age=[1, 2, 3]).plot().axes
    assert not is_dot_plot(axes)


def test_a_users_own_curve_is_not_given_the_moments_labels(result):
    fit = fitted_to(result, moment="mean", sector=["farms", "mines"])
    [axes] = fit.adding(curves={"fit": curve("mean", "data", "horizon", [1, 2], [7, 8])}).plot().axes
    assert not is_dot_plot(axes)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ({"sector": ["farms", "mines"], "decile": [1, 10]}, ["farms, decile 1", "mines, decile 10"]),
        ({"age": [np.nan, np.nan]}, ["1", "2"]),
        ({"age": [30.0, np.nan]}, ["age 30", "2"]),
    ],
)
def test_a_row_is_labelled_with_whatever_its_moment_has(result, labels, expected):
    [axes] = fitted_to(result, moment="mean", **labels).plot().axes
    assert row_labels(axes) == expected


def test_single_moments_of_like_precision_share_a_plot(result):
    [axes] = fitted_to(result, moment=["var(y)", "cov(y, y')"], lag=[0, 1]).plot().axes
    assert row_labels(axes) == ["var(y), lag 0", "cov(y, y'), lag 1"]


def test_single_moments_of_unlike_precision_keep_their_own_scales(result):
    figure = fitted_to(result, moment=["share", "wealth"], std_errors=[0.01, 500.0]).plot()
    assert [axes.get_title() for axes in figure.axes] == ["share", "wealth"]


def test_lines_and_a_long_dot_plot_share_a_figure_without_overlap(result):
    ages = [30, 31, 32] + [np.nan] * 200
    figure = fitted_to(result, moment=["by age"] * 3 + ["others"] * 200, age=ages).plot()
    assert [is_dot_plot(axes) for axes in figure.axes] == [False, True]
    assert_nothing_is_cut_off_or_overlaps(figure)
