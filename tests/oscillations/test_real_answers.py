"""Public recordings whose modes are known, with no option but the window."""

import pytest

import koopjax


@pytest.mark.parametrize(
    ("name", "window", "frequency", "tolerance"),
    [
        ("isone/voltage.csv", "60:120", 1.135, 0.01),
        ("naspi/Case1_BusVolMag.txt", "45:", 0.82, 0.005),
        ("naspi/Case1_BusVolAng.txt", "45:", 0.82, 0.005),
    ],
)
def test_a_sustained_oscillation_leads(name, window, frequency, tolerance, recordings):
    found = koopjax.modes(koopjax.read(recordings / name, window=window), min_damping=0.03)
    assert found.frequency[0] == pytest.approx(frequency, abs=tolerance)
    assert found.verdicts[0] == "below" and "misfit" in found.warnings[0]


def test_two_area_ringdown(recordings):
    record = koopjax.read(recordings / "kundur/sbtranpma1.mat", variable="mac_spd", window="1:")
    found = koopjax.modes(record, min_damping=0.03)
    assert found.frequency[0] == pytest.approx(0.5495, abs=0.005)
    assert found.damping[0] == pytest.approx(0.0341, abs=0.003)
    assert found.verdicts[0] == "above"


def test_ambient_data_gets_no_verdict(recordings):
    found = koopjax.modes(koopjax.read(recordings / "isone/voltage.csv", window="0:50"), min_damping=0.03)
    assert found.flagged.all() and set(found.verdicts) == {"undecided"}
