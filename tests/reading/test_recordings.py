"""Public recordings, read with no editing."""

import numpy as np
import pytest

import koopjax
from koopjax._cli.inspection import describe
from koopjax._noise.sigma import resolve_sigma


@pytest.mark.parametrize(
    ("name", "rate", "rows", "channels", "segments"),
    [
        ("isone/voltage.csv", 30, 5400, 22, 1),
        ("kundur/ch2_fig14.csv", 60, 601, 4, 1),
        ("naspi/Case1_BusVolAng.txt", 30, 2539, 58, 11),
        ("naspi/Case1_BusVolMag.txt", 30, 2539, 58, 11),
        ("oge/Sample WAN-OGE.csv", 30, 11170, 6, 12),
        ("lbnl/B90_raw_data.csv", 120, 162, 21, 1),
        ("export_50hz/10002.xls", 25, 6000, 28, 1),
        ("powerworld/bus_freq.csv", 30, 1801, 132, 1),
        ("dsi/PSDScase_Ex2AngFrq.mat", 18.46, 536, 34, 3),
        ("comtrade/sample_ascii.cfg", 1200, 40, 4, 1),
        ("comtrade/sample_ascii.cff", 1200, 40, 4, 1),
        ("comtrade/sample_iso8859-1.cfg", 1200, 40, 4, 1),
        ("comtrade/sample_bin.cfg", 15360, 5, 4, 1),
        ("comtrade/sample_float32.cff", 100, 301, 1, 1),
        ("comtrade_devices/1.cfg", 2404.4, 5316, 4, 1),
        ("comtrade_devices/3.cfg", 800.2, 1360, 24, 1),
        ("comtrade_devices/4.CFG", 600, 2399, 6, 1),
    ],
)
def test_recording(name, rate, rows, channels, segments, recordings):
    record = koopjax.read(recordings / name)
    assert 1 / record.dt == pytest.approx(rate, rel=1e-4)
    assert (*record.values.shape, len(record.starts)) == (rows, channels, segments)
    assert np.isfinite(record.values).all()
    assert describe(record, "FILE").splitlines()[-1].startswith("  koopjax ")


@pytest.mark.slow
def test_isone_matlab_file_agrees_with_its_csv(recordings):
    record = koopjax.read(recordings / "isone/case3row.mat", window="60:120")
    plain = koopjax.read(recordings / "isone/voltage.csv", window="60:120")
    assert sum("duplicate" in why for why in record.dropped.values()) == 43
    kept = np.isin(np.round(30 * plain.time), np.round(30 * record.time))
    ours = record.values[:, record.channels.index("Sub:2:Ln:2 VM")]
    np.testing.assert_allclose(ours, plain.values[kept, plain.channels.index("Sub:2:Ln:2")])
    units = np.array(record.units)
    assert record.values[:, units == "HZ"].min() > 59
    assert max(np.abs(np.diff(part[:, units == "DEG"], axis=0)).max() for part in record.segments) <= 180


def test_kundur_needs_only_the_variable(recordings):
    path = recordings / "kundur/sbtranpma1.mat"
    with pytest.raises(koopjax.InputError, match=r"mac_spd.*--variable"):
        koopjax.read(path)
    record = koopjax.read(path, variable="mac_spd", window="1:")
    assert (record.values.shape, record.dt, record.starts) == ((901, 4), 0.01, (0,))


def test_polynomial_residual_of_ambient_voltage_is_mostly_dynamics(recordings):
    record = koopjax.read(recordings / "isone/voltage.csv", window="0:50")
    polynomial = resolve_sigma(record, "polynomial")
    assert 5 < np.median(polynomial.sigma / resolve_sigma(record, None).sigma) < 8
    assert "far from white" in " ".join(polynomial.warnings)
