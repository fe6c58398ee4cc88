"""Inputs, sources and mode shapes in tables, figures and the page, on records of any width."""

from dataclasses import replace

import numpy as np
import pytest
from pages import Page

import koopjax
from koopjax import InputError, plots
from koopjax._report.pages.validation_tables import tables
from koopjax._results.estimates import Estimate, Inputs, Sources

pytestmark = pytest.mark.filterwarnings("error")


def on_a_grid(result, shape):
    """The result as if of a truncated fit to a field. Mode k is a wave whose largest entry is its last."""
    width = int(np.prod(shape))
    values = np.random.default_rng(0).normal(size=(20, width))
    record = koopjax.Record(
        values, 0.01, tuple(map("x{}".format, range(width))), ("",) * width, np.arange(20)
    )
    waves = np.linspace(1, 2, width) * np.exp(1j * np.outer([1, 2, 3, 4], np.arange(1 - width, 1)))
    shapes = Estimate(mean=3j * waves.reshape(4, *shape), variance=np.full((4, *shape), 0.36))
    record = replace(record, shape=shape if len(shape) > 1 else ())
    return replace(result, record=record, sigma=np.ones(width), shapes=shapes), waves / 2


def test_a_grid_is_drawn_as_pictures_with_its_uncertainty(validation):
    result, waves = on_a_grid(validation, (5, 7))
    real, imaginary, spread = (axes.images[0].get_array() for axes in plots.shapes(result, [2]).axes)
    np.testing.assert_allclose(real + 1j * imaginary, waves[2].reshape(5, 7), atol=1e-12)
    np.testing.assert_allclose(spread, 0.1)


@pytest.mark.parametrize(("shape", "picture"), [((4, 3, 6), (4, 6)), ((1, 30), None), ((6,), None)])
def test_a_volume_is_cut_and_a_row_of_channels_is_a_profile(validation, shape, picture):
    figure = plots.shapes(on_a_grid(validation, shape)[0], [0])
    figure.draw_without_rendering()
    assert [image.get_array().shape for image in figure.axes[0].images] == ([picture] if picture else [])
    assert figure.axes[0].has_data()


def test_the_modes_of_a_grid_are_pictures_too(found):
    wider = {
        name: np.repeat(getattr(found, name), 3, 1) for name in ("shape", "shape_interval", "phase_interval")
    }
    result = replace(found, record=replace(found.record, shape=(2, 3)), **wider)
    picture = plots.shapes(result).axes[0].images[0].get_array()
    np.testing.assert_allclose(picture[:, 0], found.shape[0].real)


def test_shapes_need_a_rank(validation):
    with pytest.raises(InputError, match="with a rank"):
        plots.shapes(validation)


def test_nothing_lists_the_channels_of_a_wide_record(validation, tmp_path):
    result, _ = on_a_grid(replace(validation, published=None, draws=validation.draws[:1]), (110, 100))
    result.save(tmp_path)
    loaded = koopjax.load(tmp_path)
    plots.report(loaded, tmp_path)
    texts = [repr(loaded), loaded._repr_html_(), Page(tmp_path).text]
    texts += [path.read_text() for path in tmp_path.iterdir() if path.suffix in (".csv", ".json")]
    assert max(map(len, texts)) < 20_000
    assert "110 × 100" in Page(tmp_path).parts and (tmp_path / "figures" / "shapes.png").exists()
    frame = loaded.frames()["shapes"].set_index(["eigenvalue", "channel"])
    assert frame.loc[(2, "x205"), "real"] == result.shapes.mean[1, 2, 5].real


def test_inputs_and_sources_reach_the_tables(validation):
    noise, tails, gain, offset = np.multiply.outer([0.5, -0.25, 0.75, 0], validation.analytic.variance)
    parts = {name: getattr(validation, name) for name in ("operator", "empirical", "analytic")}
    result = replace(
        validation,
        inputs=Inputs(names=("a", "b", "c", "d"), **parts),
        sources=Sources(noise=noise, tails=tails, gain=gain, offset=offset),
    )
    frames = result.frames()
    shown = {table.heading: table.columns for table in tables(result)}
    assert frames["inputs"].loc[6, ["from", "to", "operator"]].tolist() == [
        "b",
        "[red]",
        result.operator[1, 2],
    ]
    np.testing.assert_array_equal(frames["elements"]["variance_from_gain"], gain.ravel())
    assert shown["Input matrix B"]["element"][6] == "b → [red]"
    assert {name: cells[0] for name, cells in shown["Variance by source"].items()}.items() >= {
        ("tails", "-25.0%"),
        ("gain", "75.0%"),
    }
    assert list(shown["Variance by source"]) == ["element", "sd", "noise", "tails", "gain"]
