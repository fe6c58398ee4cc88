"""Records of very many channels, which are fitted through their components from 1,001 on."""

import numpy as np
import pytest
from modal.ringdowns import wave

import koopjax
from koopjax import plots

TIME = np.arange(150) / 30


def noise(shape, sigma):
    return sigma * np.random.default_rng(0).standard_normal(shape)


def two_waves(rows, channels, sigma):
    place = np.linspace(0, 1, channels)
    values = wave(TIME[:rows], 3, 0.03, np.exp(9j * place)) + wave(TIME[:rows], 7, 0.02, np.cos(20 * place))
    return values + noise((rows, channels), sigma)


def test_a_field_gives_its_modes_as_pictures_with_pointwise_intervals():
    y, x = np.mgrid[:40, :60]
    shape = np.exp(0.3j * x - ((y - 20) / 12) ** 2)
    found = koopjax.modes(wave(TIME[:150], 1.5, 0.02, shape) + noise((150, 40, 60), 0.05), 1 / 30)
    assert found.shape.shape == (1, 40, 60) and found.amplitude_interval.shape == (1, 40, 60, 2)
    assert abs(found.damping[0] - 0.02) < np.ptp(found.damping_interval[0]) < 1e-3
    low, high = np.moveaxis(found.amplitude_interval[0], -1, 0)
    held = (low <= np.abs(shape)) & (np.abs(shape) <= high)
    assert held.mean() == pytest.approx(0.95, abs=4 * np.sqrt(0.05 * 0.95 / held.size))
    pictures = [image for axes in plots.shapes(found).axes for image in axes.images]
    assert pictures and all(image.get_array().shape == (40, 60) for image in pictures)
    assert len(str(found)) < 2000


@pytest.mark.parametrize("factor", [0.1, 1, 3])
def test_a_given_sigma_counts_the_same_on_both_sides_of_the_limit(factor):
    values = two_waves(60, 1001, 0.05)
    direct, reduced = (koopjax.modes(values[:, :width], 1 / 30, 0.05 * factor) for width in (1000, 1001))
    assert reduced.flags[:2] == direct.flags[:2] == ((("misfit",) if factor < 1 else ()),) * 2
    assert bool(reduced.warnings) == bool(direct.warnings) == (factor < 1)
    np.testing.assert_array_equal(reduced.sigma, 0.05 * factor)
    assert np.median(reduced.misfit) == pytest.approx(1 / factor, rel=0.1)
    np.testing.assert_allclose(reduced.energy[:2], direct.energy[:2], atol=0.01)
    if factor >= 1:  # under a misfit, each width rests on a median of a few Fourier bins
        widths = (np.ptp(found.damping_interval, axis=1) for found in (reduced, direct))
        np.testing.assert_allclose(*widths, rtol=0.05)


@pytest.mark.parametrize("channels", [700, 1500])
def test_few_rows_of_many_channels_give_no_false_misfit(channels):
    found = koopjax.modes(two_waves(26, channels, 0.005), 1 / 30)
    assert found.flags == ((), ()) and not found.warnings
    assert (np.abs(found.damping - [0.03, 0.02]) < np.ptp(found.damping_interval, axis=1)).all()
    np.testing.assert_allclose(found.sigma, 0.005, rtol=0.1)
