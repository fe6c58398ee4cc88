"""What the figures draw is what the result holds."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pages import line

from koopjax import InputError, plots
from koopjax._report.figures.style import ellipse
from koopjax._report.figures.sweep import _follow_modes

pytestmark = pytest.mark.filterwarnings("error")


def test_agreement_has_a_point_for_each_element(validation):
    axes = plots.agreement(validation).axes[0]
    for name in ("analytic", "published"):
        x, y = line(axes, name)
        assert_array_equal(x, validation.empirical.variance.ravel())
        assert_array_equal(y, getattr(validation, name).variance.ravel())
        assert axes.get_ylim()[0] < y.min() <= y.max() < axes.get_ylim()[1]


def test_heat_maps_hold_the_variances_and_ratios(validation):
    images = [axes.images[0] for axes in plots.variances(validation).axes[:6]]
    measured = validation.empirical.variance
    theories = [validation.analytic.variance, validation.published.variance]
    ratios = [values / measured for values in (validation.empirical.mean_square_error, *theories)]
    for image, expected in zip(images, [measured, *theories, *ratios], strict=True):
        assert_allclose(image.get_array(), expected)
    assert images[4].norm(1.0) == pytest.approx(0.5)


def test_the_analytic_density_traces_the_histogram(validation):
    (axes,) = plots.densities(validation, [("$a_$", 2)]).axes
    heights, edges, _ = axes.patches[0].get_data()
    assert axes.get_title() == "$a_$ → [red]"
    assert np.sum(heights * np.diff(edges)) == pytest.approx(1, abs=1e-3)
    assert_allclose(np.interp((edges[1:] + edges[:-1]) / 2, *line(axes, "analytic")), heights, atol=0.05)
    widening = np.sqrt(validation.published.variance / validation.empirical.variance)[1, 2]
    assert line(axes, "published")[1].max() == pytest.approx(1 / np.sqrt(2 * np.pi) / widening, rel=0.01)


def inside(patch, points):
    return np.mean(np.hypot(*patch.get_patch_transform().inverted().transform(points).T) < 1)


def test_a_tilted_ellipse_holds_its_share():
    covariance = np.array([[4, -1.8], [-1.8, 1]])
    points = np.random.default_rng(0).multivariate_normal([1, 2], covariance, 20_000)
    assert inside(ellipse((1, 2), covariance, 0.8), points) == pytest.approx(0.8, abs=0.01)


def test_the_ellipse_of_the_oscillating_pair_holds_its_cloud(validation):
    panels = plots.eigenvalues(validation).axes
    drawn = line(panels[0], "Monte Carlo")[0]
    assert_array_equal(drawn, validation.eigenvalue_draws.real.ravel()[: len(drawn)])
    assert np.ptp(panels[1].get_xlim()) < 0.1
    (close,) = [axes for axes in panels if axes.get_title().endswith("j")]
    assert inside(close.patches[0], close.lines[0].get_xydata()) == pytest.approx(0.95, abs=0.015)


def test_moments_are_the_results_and_the_laws(validation):
    law = validation._spectral_draws.law.ordered_root_moments(4)
    for k, axes in enumerate(plots.eigenvalue_moments(validation).axes):
        assert_array_equal(line(axes, "Re λ, Monte Carlo")[1], validation.eigenvalues.ordered_moments[:, k])
        assert_array_equal(line(axes, "Marchenko–Pastur (published)")[1], law[:, k])


def test_eigenvectors_cluster_and_haar_samples_do_not(validation):
    right, left, haar = (
        axes.lines[0].get_xydata().std(axis=0) for axes in plots.eigenvectors(validation).axes
    )
    assert max(*right, *left) < 0.05 < 0.2 < min(haar)


def test_convergence_shows_the_errors_and_the_wanted_precision(validation):
    (axes,) = plots.convergence(replace(validation, settings=validation.settings | {"precision": 0.02})).axes
    assert_array_equal(line(axes, "Monte Carlo"), validation.convergence.T)
    assert line(axes, "wanted precision")[1][0] == 0.02


def test_a_sweep_is_drawn_by_rising_level_and_keeps_a_level_of_zero(swept):
    spread, bias, _, close = plots.sweep(swept).axes
    x, y = line(spread, "Monte Carlo")
    assert_array_equal(x, [0, 1, 10])
    assert spread.get_xlim()[0] < 0
    assert np.isnan(y[0]) and y[1] in swept.empirical.variance[2] and y[2] in swept.empirical.variance[0]
    assert bias.lines[0].get_ydata()[2] == np.abs(swept.empirical.bias[0]).max()
    assert close.lines[0].get_ydata()[1] == swept.verdicts["analytic"][2].lowest


def test_a_sweep_follows_the_oscillating_mode(swept):
    frequency, damping, _ = plots.sweep_modes(swept).axes
    law = swept.eigenvalues.analytic
    at = [1, 2, 0], law.mean.imag.argmax(axis=1)[[1, 2, 0]]
    assert_array_equal(line(frequency, "analytic, ±2 sd")[1], law.frequency[at])
    assert_allclose(line(damping, "analytic, ±2 sd")[1], 100 * law.damping[at])


def test_a_mode_that_noise_destroys_is_not_drawn_as_its_neighbour():
    quiet = [0.96 + 0.2j, 0.96 - 0.2j, 0.95 + 0.1j, 0.95 - 0.1j]
    noisy = [0.9 + 0.2j, 0.9 - 0.2j, 0.5, 0.1]
    assert _follow_modes(np.array([quiet, noisy]), quietest_first=True).tolist() == [[0, 0], [2, 2]]
    assert _follow_modes(np.array([noisy, quiet]), quietest_first=False).tolist() == [[0, 0], [2, 2]]


@pytest.mark.parametrize(("stored", "order"), [({"polynomial_order": 3}, 3), ({}, 9)])
def test_the_record_shows_the_polynomial_that_sigma_came_from(validation, stored, order):
    result = replace(validation, settings=validation.settings | stored)
    time, trend = line(plots.record(result, [0]).axes[0], f"polynomial trend, order {order}")
    expected = np.polynomial.Legendre.fit(time, result.record.values[:, 0], order)(time)
    assert_allclose(trend, expected, atol=1e-9)


def test_refusals_give_the_remedy(validation, swept, found):
    refusals = {
        "koopjax.modes, not that of validate": lambda: plots.damping(validation),
        "not a str.*koopjax.load": lambda: plots.record("results"),
        "eigenvalues=True": lambda: plots.eigenvectors(replace(validation, eigenvalues=None)),
        "Did you mean '=1": lambda: plots.record(validation, ["=1+2"]),
        r"\(row, column\) pairs": lambda: plots.densities(validation, (0, 1)),
        "from -4 to 3": lambda: plots.densities(validation, [(0, 4)]),
        "1 to 16": lambda: plots.shapes(found, []),
        "with lengths": lambda: plots.sweep(swept, level=0),
        "only one of them": lambda: plots.sweep(swept, level=0, length=0),
    }
    for message, call in refusals.items():
        with pytest.raises(InputError, match=message):
            call()
