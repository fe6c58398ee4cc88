"""A record that holds the pulse which excites it gives the system's modes, and no others unflagged."""

import numpy as np
import pytest
from scipy import signal

import koopjax

TIME = np.arange(1200) / 30
MODES = np.array([[1.0, 0.003], [1.3, 0.006]])


def excited(centre, width, sigma):
    pulse = np.exp(-(((TIME - centre) / width) ** 2)) * np.cos(2 * np.pi * 1.1 * (TIME - centre))
    values = pulse + sigma * np.random.default_rng(0).standard_normal(len(TIME))
    for frequency, damping in MODES:
        eigenvalue = np.exp(2 * np.pi * frequency * (1j - damping / np.sqrt(1 - damping**2)) / 30)
        values += signal.lfilter([0.04], [1, -eigenvalue], pulse).real
    return values


@pytest.mark.parametrize(
    ("centre", "width", "sigma", "model"),
    [(5, 1, 0, "auto"), (18, 1.2, 1e-3, "auto"), (1.5, 1, 1e-4, "auto"), (5, 1, 1e-4, "ringdown")],
)
def test_only_the_true_modes_are_unflagged_and_they_lead(centre, width, sigma, model):
    found = koopjax.modes(excited(centre, width, sigma), 1 / 30, model=model)
    assert np.flatnonzero(~found.flagged).tolist() == [0, 1]
    errors = np.abs(np.column_stack([found.frequency, found.damping])[:2] - MODES)
    assert (errors < 4 * np.sqrt(found.covariance[:2].diagonal(axis1=1, axis2=2))).all()
    assert (errors < 0.1 * MODES[:, 1:] * [3, 1]).all()
    assert found.energy[:2].sum() > 0.99


def test_amplitudes_refer_to_the_end_of_the_pulse():
    values = excited(18, 1.2, 1e-3)
    found = koopjax.modes(values, 1 / 30)
    fitted = np.isfinite(found.fitted[:, 0])
    assert 18 + 3 * 1.2 < found.onset[0] == TIME[fitted][0] < 26
    assert found.amplitude.sum() == pytest.approx(np.abs(values[fitted]).max(), rel=0.1)
