"""Phasors in real and imaginary parts, of a grid that is off its nominal frequency."""

import numpy as np
import pandas as pd
import pytest
from modal.ringdowns import wave

import koopjax

TIME = np.arange(750) / 30
SIGMA = 2e-4


def table(names, slip=-0.04):
    swing = wave(TIME, 0.6, 0.05, [0.01, -0.004j, 0.03, -0.02])
    phasors = ([1.02, 0.98] + swing[:, :2]) * np.exp(1j * (2 * np.pi * slip * TIME[:, None] + swing[:, 2:]))
    values = np.ascontiguousarray(phasors).view(float)
    values += SIGMA * np.random.default_rng(0).standard_normal(values.shape)
    return pd.DataFrame({"time": TIME, **dict(zip(names, values.T, strict=True))})


@pytest.mark.parametrize("sigma", [None, SIGMA])
@pytest.mark.parametrize(
    "names", ["V1_re V1_im V2_re V2_im", "V1r V1i V2r V2i", "Real_V1 Imag_V1 Real_V2 Imag_V2"]
)
def test_named_phasors_are_converted(names, sigma):
    found = koopjax.modes(table(names.split()), sigma=sigma)
    assert found.record.channels == ("V1 magnitude", "V1 angle", "V2 magnitude", "V2 angle")
    assert found.flags[0] == () and found.flagged[1:].all() and not found.warnings
    assert abs(found.frequency[0] - 0.6) < np.ptp(found.frequency_interval[0]) < 1e-3
    assert abs(found.damping[0] - 0.05) < np.ptp(found.damping_interval[0]) < 1e-3
    np.testing.assert_allclose(
        found.amplitude[0], [0.01, np.degrees(0.03), 0.004, np.degrees(0.02)], rtol=0.02
    )
    np.testing.assert_allclose(found.misfit, 1, atol=0.1)


def test_the_unit_of_the_parts_goes_to_the_magnitude_alone():
    record = koopjax.modes(table(["A Re (kV)", "A Im (kV)", "B Re (kV)", "B Im (kV)"])).record
    assert record.channels[:2] == ("A magnitude", "A angle") and record.units[:2] == ("kV", "deg")


def test_unnamed_phasors_are_left_alone_and_the_cause_is_named():
    found = koopjax.modes(table("abcd"))
    assert found.record.channels == tuple("abcd") and "phasor that rotates at 0.04 Hz" in found.warnings[0]


def test_phasors_that_do_not_turn_are_left_alone():
    found = koopjax.modes(table(["V1_re", "V1_im", "V2_re", "V2_im"], slip=0))
    assert found.record.channels[0] == "V1_re" and not found.warnings
    assert found.frequency[0] == pytest.approx(0.6, abs=1e-3)
