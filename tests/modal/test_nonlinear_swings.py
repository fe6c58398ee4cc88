"""A swing whose frequency depends on its amplitude is one oscillation, and two linear modes stay two."""

import numpy as np
import pytest
from modal.ringdowns import wave
from scipy.integrate import solve_ivp

import koopjax
from koopjax._results.mode_flags import DOUBTS


def rotor(frequency, damping, angle, seconds, load_angle):
    """A machine's speed and angle under the swing equation. At a load angle of 0 it is a pendulum."""
    natural = 2 * np.pi * frequency

    def motion(_, state):
        torque = (np.sin(state[0] + load_angle) - np.sin(load_angle)) / np.cos(load_angle)
        return [state[1], -2 * damping * natural * state[1] - natural**2 * torque]

    time = np.arange(30 * seconds) / 30
    angles, speeds = solve_ivp(motion, (0, seconds), [angle, 0], "DOP853", time, rtol=1e-9, atol=1e-11).y
    return np.column_stack([speeds / natural, angles])


def with_noise(values, sigma):
    return values + sigma * np.random.default_rng(0).standard_normal(values.shape)


@pytest.mark.parametrize(
    ("frequency", "damping", "angle", "seconds", "load_angle", "channels", "sigma"),
    [
        (1.1, 0.01, 0.6, 15, 0.5, 1, 1e-3),
        (0.6, 0.02, 0.6, 25, 0.4, 2, 1e-3),
        (0.9, 0.001, 0.25, 100, 0, 1, 2e-3),
    ],
)
def test_a_swing_is_one_mode(frequency, damping, angle, seconds, load_angle, channels, sigma):
    values = rotor(frequency, damping, angle, seconds, load_angle)[:, :channels]
    found = koopjax.modes(with_noise(values, sigma), 1 / 30, min_damping=0.03)
    assert [DOUBTS.isdisjoint(flags) for flags in found.flags] == [True] + [False] * (len(found.flags) - 1)
    assert found.flags[0] == ("modulated",) and found.verdicts[0] == "below"
    assert found.damping[0] == pytest.approx(damping, rel=0.03)
    assert found.amplitude[0, 0] == pytest.approx(np.abs(values[:, 0]).max(), rel=0.1)
    # The swing starts slower and ends nearer its linear frequency, and the interval spans its course.
    crossings = np.flatnonzero(np.diff(np.sign(values[:, 0])) > 0)
    low, high = found.frequency_interval[0]
    assert low < 30 / np.diff(crossings).mean() < high < 1.01 * frequency


@pytest.mark.parametrize(("frequency", "damping"), [(1.03, 0.02), (1.0, 0.05)])
def test_two_linear_modes_in_one_channel_stay_two(frequency, damping):
    time = np.arange(600) / 30
    values = wave(time, 1, 0.015, [1]) + wave(time, frequency, damping, [0.8j])
    found = koopjax.modes(with_noise(values, 1e-4), 1 / 30)
    assert found.flags == ((), ())
    np.testing.assert_allclose(found.damping, [0.015, damping], rtol=5e-3)
