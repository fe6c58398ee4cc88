"""The report's quick renderer draws what matplotlib's own `savefig` would."""

import io

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from koopjax._report.figures import style
from koopjax._report.render import DPI, render

pytestmark = pytest.mark.filterwarnings("error")


def panel(axes, kind):
    axes.plot([1, 30, 900], [3.0, 1.0, 2.0] * np.array(1e-9 if kind == "factor" else 1))
    axes.set(xlabel="time (s)", ylabel="two\nlines")
    style.title(axes, "a title")
    if kind == "log":
        style.log_axis(axes, "x", [1, 900])
    elif kind == "names":
        axes.set_xticks([1, 400, 900], ["$a_$", "Напряжение", "c"], rotation=90, size=6)
        axes.get_xticklabels()[1].set_color("red")
    elif kind == "inverted":
        axes.invert_yaxis()
        axes.grid(axis="y")
    elif kind == "bare":
        axes.set_yticks([])
        axes.tick_params(labelbottom=False)
    elif kind == "minor":
        axes.minorticks_on()
    elif kind == "right":
        axes.yaxis.tick_right()


def figure_of(kind):
    figure, panels = style.grid(1, 1, 1.8, 2.5)
    panel(panels[0, 0], kind)
    return style.finish(figure)


@pytest.mark.parametrize("kind", ["plain", "log", "names", "inverted", "bare", "factor", "minor", "right"])
def test_it_lays_out_and_draws_as_matplotlib_does(kind):
    quick = figure_of(kind)
    image = Image.open(io.BytesIO(render(quick, ["png"])["png"]))
    assert image.info["dpi"] == pytest.approx((DPI, DPI), abs=0.02)

    usual = figure_of(kind)
    usual.set_dpi(DPI)
    canvas = FigureCanvasAgg(usual)
    canvas.draw()
    # The layouts agree to within a pixel and a half, and at the same place the panels have the same pixels.
    np.testing.assert_allclose(quick.axes[0].bbox.extents, usual.axes[0].bbox.extents, atol=1.5)
    usual.set_layout_engine(None)
    usual.axes[0].set_position(quick.axes[0].get_position())
    canvas.draw()
    difference = np.abs(np.asarray(image, int) - np.asarray(canvas.buffer_rgba(), int))
    assert difference.max() <= 32
