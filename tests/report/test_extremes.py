"""Results that are large, tiny, or short of something."""

import dataclasses
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.text import Text

import koopjax
from koopjax import plots
from koopjax._report.figures.names import labels
from koopjax._report.figures.record import trace
from koopjax._report.pages.validation_tables import tables

pytestmark = pytest.mark.filterwarnings("error")


def mapped(value, change):
    """A part of a result, with `change` applied to each of its arrays."""
    if dataclasses.is_dataclass(value):
        return replace(value, **{name: mapped(part, change) for name, part in vars(value).items()})
    return change(value) if isinstance(value, np.ndarray) else value


def resized(result, p):
    keep = np.arange(p) % 4
    parts = {name: getattr(result, name) for name in ("operator", "empirical", "analytic", "draws")}
    parts = {name: mapped(part, lambda a: a[..., keep[:, None], keep]) for name, part in parts.items()}
    return replace(
        result, **parts, published=None, eigenvalues=None, features=tuple(f"f{k}" for k in range(p))
    )


def words(figure):
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.findobj(Text)]


def test_a_large_operator_shows_its_worst_and_typical_elements(validation):
    large = resized(replace(validation, draws=validation.draws[:200]), 48)
    large.analytic.variance[40, 7] *= 3
    titles = [axes.get_title() for axes in plots.densities(large).axes]
    assert titles[0] == "worst for analytic:\nf40 → f7"
    assert len(set(titles)) == 8 and titles[-1].startswith("typical")
    assert len(plots.variances(large).axes[0].get_yticks()) == 24
    assert tables(large)[0].columns["element"][0] == "f40 → f7"


def test_one_feature(validation):
    single = resized(validation, 1)
    assert "f0 → f0" in words(plots.densities(single))
    drawn = [line.get_label() for line in plots.agreement(single).axes[0].lines]
    assert drawn == ["analytic", "theory = Monte Carlo"]


def test_an_infinite_published_variance_is_masked(validation):
    variance = validation.published.variance.copy()
    variance[0] = np.inf
    result = replace(validation, published=replace(validation.published, variance=variance))
    assert plots.variances(result).axes[2].images[0].get_array().mask.sum(axis=1).tolist() == [4, 0, 0, 0]
    assert any(text.startswith("sd ×∞") for text in words(plots.densities(result, [(0, 0)])))
    assert [len(axes.lines) for axes in plots.eigenvalue_densities(result).axes] == [0] * 8


def test_a_million_rows_keep_their_spikes_and_gaps():
    values = np.sin(np.arange(1_000_000) / 1e4)
    time = np.arange(1_000_000.0)
    values[[123_457, 900_001]] = 9, -7
    time[500_000:] += 1e5
    x, y = trace(koopjax.Record(values[:, None], None, ("a",), ("",), time, (0, 500_000)), values)
    assert len(x) < 2000
    assert (x[np.nanargmax(y)], np.nanmax(y), np.nanmin(y)) == (123_457, 9, -7)
    (gap,) = np.flatnonzero(np.isnan(y))
    assert (x[gap - 1], x[gap + 1]) == (499_999, 600_000)


def test_many_channels_show_the_extremes_in_samples(validation):
    values = np.random.default_rng(0).normal(size=(200, 150))
    values[:, [17, 90]] *= 10, 0.1
    wide = koopjax.Record(
        values, None, tuple(f"c{k}" for k in range(150)), ("",) * 150, np.arange(200), (0, 80)
    )
    figure = plots.record(replace(validation, record=wide, sigma=0.5 + 3.5 * np.eye(150)))
    assert {"c17 (most signal)", "c90 (least signal)", "sample"} <= set(words(figure))
    assert figure.axes[1].lines[1].get_ydata()[0] == 4


def test_names_that_are_cut_or_undrawable_stay_distinct(validation):
    names = ("x" * 50 + "1" + "y" * 50, "x" * 50 + "2" + "y" * 50, "电压 \U00013000", "Напряжение\x1b")
    short = labels(names, 20)
    assert len(set(short)) == 4 and max(map(len, short)) <= 20
    assert short[3] == "Напряжение\\x1b"
    assert set(labels(names, 14)) <= set(words(plots.variances(replace(validation, features=names))))


def reshaped(swept, points, **fields):
    """A sweep whose points are these of another."""
    names = ("sigma", "operator", "empirical", "analytic", "published", "eigenvalues", "samples", "failed")
    parts = {name: mapped(getattr(swept, name), lambda array: array[points]) for name in names}
    verdicts = {name: tuple(found[k] for k in points.flat) for name, found in swept.verdicts.items()}
    return replace(swept, **parts, verdicts=verdicts, **fields)


def test_a_sweep_of_lengths_is_cut_along_either_axis(swept):
    both = reshaped(
        swept, np.array([[0, 2], [2, 0]]), levels=np.array([1.0, 2]), lengths=np.array([900, 300])
    )
    largest = np.abs(swept.empirical.bias).max(axis=(1, 2))
    assert plots.sweep(both).axes[1].lines[0].get_xydata().tolist() == [[1, largest[0]], [2, largest[2]]]
    against_rows = plots.sweep(both, level=1).axes[1].lines[0].get_xydata()
    assert against_rows.tolist() == [[300, largest[0]], [900, largest[2]]]


@pytest.mark.parametrize("point", [0, 1])
def test_a_sweep_of_one_level(swept, point):
    single = reshaped(swept, np.array([point]), levels=swept.levels[[point]])
    assert f"{swept.levels[point]:g}" in words(plots.sweep(single))
    assert ("does not vary" in words(plots.sweep_modes(single))) == (swept.levels[point] == 0)
