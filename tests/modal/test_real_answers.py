"""Public recordings whose modes are known, with no option but the window, or with none."""

import pytest

import koopjax

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "window", "frequency", "tolerance"),
    [
        ("isone/voltage.csv", "60:120", 1.135, 0.005),
        ("isone/voltage.csv", None, 1.135, 0.005),
        ("naspi/Case1_BusVolMag.txt", "45:", 0.82, 0.005),
        ("naspi/Case1_BusVolMag.txt", None, 0.82, 0.005),
        ("naspi/Case1_BusVolAng.txt", None, 0.82, 0.005),
    ],
)
def test_a_sustained_oscillation_leads(name, window, frequency, tolerance, recordings):
    found = koopjax.modes(koopjax.read(recordings / name, window=window), min_damping=0.03)
    assert found.frequency[0] == pytest.approx(frequency, abs=tolerance)
    assert (found.model, found.flags[0], found.verdicts[0]) == ("stochastic", ("sustained",), "below")


def test_the_ringdown_model_can_be_forced_and_warns(recordings):
    record = koopjax.read(recordings / "naspi/Case1_BusVolMag.txt", window="45:")
    found = koopjax.modes(record, min_damping=0.03, model="ringdown")
    assert found.frequency[0] == pytest.approx(0.82, abs=0.005)
    assert found.verdicts[0] == "below" and found.widening[0] > 10 and "misfit" in " ".join(found.warnings)


@pytest.mark.parametrize("window", ["1:", None])
def test_two_area_ringdown(window, recordings):
    record = koopjax.read(recordings / "kundur/sbtranpma1.mat", variable="mac_spd", window=window)
    found = koopjax.modes(record, min_damping=0.03)
    assert found.frequency[0] == pytest.approx(0.5495, abs=0.005)
    assert found.damping[0] == pytest.approx(0.0341, abs=0.003)
    assert found.verdicts[0] == "above"


def test_a_short_ambient_record_raises_no_alarm_in_the_band_of_swings(recordings):
    record = koopjax.read(recordings / "isone/voltage.csv", window="0:50")
    assert "below" not in koopjax.modes(record, min_damping=0.03, band=(0.1, 1)).verdicts


def test_the_iso_ne_event_has_its_start_end_and_peak(recordings):
    found = koopjax.modes(koopjax.read(recordings / "isone/voltage.csv"))
    start, end = found.forced_span[0]
    assert 40 < start < 60 and 110 < end < 135 and 75 < found.peak_time[0] < 95
    assert found.peak_amplitude[0].max() == pytest.approx(0.96, rel=0.05)


def test_the_onset_of_the_iso_ne_event_leads_and_grows(recordings):
    found = koopjax.modes(koopjax.read(recordings / "isone/voltage.csv", window="0:65"), min_damping=0.03)
    assert found.frequency[0] == pytest.approx(1.14, abs=0.02) and found.verdicts[0] == "below"
    assert "growing" in found.flags[0] and "is growing" in str(found).splitlines()[0]
