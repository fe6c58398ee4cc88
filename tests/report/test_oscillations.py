"""The pages and figures of `modes` and `budget`."""

import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.patches import Ellipse
from numpy.testing import assert_allclose, assert_array_equal
from pages import Page, figures, line

from koopjax import plots

pytestmark = pytest.mark.filterwarnings("error")


def test_damping_shows_each_mode_and_its_ellipse(found):
    whole = plots.damping(found).axes[0]
    assert_allclose(line(whole, "mode"), [found.frequency, 100 * found.damping])
    assert line(whole, "least damping, 3%")[1][0] == pytest.approx(3)
    for patch, covariance in zip(whole.findobj(Ellipse), found.covariance, strict=True):
        area = 4 * 5.9915 * 100 * np.sqrt(np.linalg.det(covariance))
        assert patch.width * patch.height == pytest.approx(area, rel=1e-3)


def test_shapes_and_the_fit(found):
    _, size, phase = plots.shapes(found, [0]).axes
    assert [label.get_text() for label in size.get_yticklabels()] == ["_x", "$a_$"]
    assert_allclose(size.lines[0].get_xdata(), np.abs(found.shape[0]))
    assert_allclose(phase.lines[0].get_xdata(), np.angle(found.shape[0], deg=True))
    left, right = plots.record(found, "$a_$").axes
    assert_array_equal(line(left, "fitted modes")[1], found.fitted[:, 1])
    assert_array_equal(line(right, "residual")[1], (found.record.values - found.fitted)[:, 1])


def test_budget_shows_shares_and_factors(plan):
    _, share, factor = plots.budget(plan).axes
    order = [plan.record.channels.index(label.get_text()) for label in share.get_yticklabels()]
    assert_allclose([bar.get_width() for bar in share.patches], 100 * plan.share[order])
    assert_allclose(line(factor, "cheapest plan")[0], (plan.sigma / plan.present_sigma)[order])


def test_modes_say_what_their_intervals_cover(found, tmp_path):
    plots.report(found, tmp_path)
    text = Page(tmp_path).text
    frequency, damping = re.findall(r"leading mode is at (\S+) ± \S+ Hz, with damping (\S+) ±", text)[0]
    assert (float(frequency), float(damping)) == pytest.approx((0.5, 4.77), rel=0.01)
    assert "Damping is above 3% at 0.5 Hz" in text
    assert "under white sensor noise" in text and "Read with care." in text

    plots.report(replace(found, frequency=np.zeros(0)), tmp_path)
    assert "No oscillation stands out" in Page(tmp_path).text
    assert figures(tmp_path) == {"timeline.png", "record.png", "spectrum.png", "stabilization.png"}
