"""What is drawn is what the result holds."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc.report.figures import draw, plot, png
from hetinc.results.curves import curve


def test_a_band_is_the_95_percent_interval(result):
    [axes] = result.plot().axes
    assert axes.lines[0].get_xydata().tolist() == [[1980, 0.1], [1981, 0.2]]
    edges = np.unique(axes.collections[0].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(edges, [0.0804, 0.1196, 0.1804, 0.2196])


def test_missing_waves_are_not_bridged_and_a_lone_point_keeps_its_interval():
    [axes] = draw(curve("v", "data", "year", [1980, 1982, 1984, 1990], 1.0, 0.5), "fit").axes
    np.testing.assert_equal(axes.lines[0].get_xdata(), [1980, 1982, 1984, np.nan, 1990])
    np.testing.assert_allclose(axes.collections[1].get_segments(), [[[1990, 0.02], [1990, 1.98]]])


def test_series_differ_without_colour_and_keep_their_style_across_panels():
    lines = [curve("a", str(i), "x", [0, 1], i) for i in range(8)] + [curve("b", "3", "x", [0, 1], 0)]
    first, second = draw(pd.concat(lines), "styles").axes
    styles = [(line.get_linestyle(), line.get_marker(), line.get_color()) for line in first.lines]
    assert len({style[:2] for style in styles}) == 8
    assert second.lines[0].get_color() == styles[3][2]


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
    ages, scales = np.arange(25, 60), [-123456, 1e-7, 3e-4, 1]
    lines = [
        curve(
            f"variance of log consumption among couples, panel {i}", f"series number {j}", "age", ages, value
        )
        for i in range(panels)
        for j, value in enumerate(scales[i % 4] * np.sin(ages / 5 + np.arange(7)[:, None]))
    ]
    figure = draw(pd.concat(lines), "crowded")
    boxes = [artist.get_tightbbox() for artist in [*figure.axes, *figure.legends, *figure.texts]]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(box.overlaps(other) for i, box in enumerate(boxes) for other in boxes[:i])
