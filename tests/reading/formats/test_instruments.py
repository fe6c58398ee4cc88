"""COMTRADE's stamps, digital channels and slips; LabVIEW; and MATLAB v7.3 beside v7."""

import struct

import h5py
import numpy as np
import pytest
from scipy import io

import koopjax

COUNTS = np.random.default_rng(0).integers(-3000, 3000, (90, 2))
MICROSECONDS = np.round(np.arange(90) / 30 * 1e6).astype(int)
CONFIG = """S,D,1999
3,2A,1D
1,V,,,kV,0.5,0,0,-32767,32767,1,1,P
2,F,,,Hz,0.5,0,0,-32767,32767,1,1,P
1,Trip,,,0
60
1
30,90
04/03/2024,12:00:00.000000
04/03/2024,12:00:00.000000
ASCII
1
"""


@pytest.fixture
def read_relay(tmp_path):
    def read(config=CONFIG, stamps=MICROSECONDS, trip=90):
        rows = [(k + 1, stamps[k], *COUNTS[k], int(k >= trip)) for k in range(90)]
        is_binary = "BINARY" in config
        lines = (
            struct.pack("<IIhhH", *r) if is_binary else f"{','.join(map(str, r))}\n".encode() for r in rows
        )
        (tmp_path / "a.dat").write_bytes(b"".join(lines))
        (tmp_path / "a.cfg").write_text(config)
        record = koopjax.read(tmp_path / "a.cfg")
        np.testing.assert_array_equal(record.values, COUNTS / 2)
        assert record.dt == 1 / 30
        return record

    return read


@pytest.mark.parametrize(
    ("right", "slip"),
    [
        ("04/03/2024", "03/25/2024"),
        ("04/03/2024", "2024-03-04"),
        ("12:00:00.000000", "24:00:60"),
        ("\n60\n", "\n60 Hz\n"),
        ("-32767,32767,1,1,P", ",,,,"),
        ("S,D,1999", "North, bay 2,D,1999"),
        ("Trip,,,0", "Trip,,,open"),
        ("ASCII\n1\n", "ASCII\n"),
    ],
)
def test_a_slip_in_an_unused_field_costs_nothing(right, slip, read_relay):
    assert not read_relay(CONFIG.replace(right, slip)).warnings


@pytest.mark.parametrize("kind", ["ASCII", "BINARY"])
@pytest.mark.parametrize("jump", [33333, 2_000_000])
def test_jump_in_the_stamps_splits(kind, jump, read_relay):
    stamps = MICROSECONDS + jump * (np.arange(90) >= 40)
    assert read_relay(CONFIG.replace("ASCII", kind), stamps).starts == (0, 40)


@pytest.mark.parametrize("stamps", [[0] * 90, [""] * 90, (MICROSECONDS - 10**6) % 2**32])
def test_absent_or_wrapping_stamps_do_not(stamps, read_relay):
    record = read_relay(stamps=stamps)
    assert (record.starts, record.warnings) == ((0,), ())


def test_stamps_against_the_rate(read_relay):
    assert "--dt" in read_relay(stamps=MICROSECONDS // 2).warnings[0]


def test_digital_channel_and_skew(read_relay):
    record = read_relay(CONFIG.replace("Hz,0.5,0,0", "Hz,0.5,0,250"), trip=50)
    assert "'Trip' changes" in record.warnings[0]
    assert "skew of up to 250 µs for 'F'" in " ".join(record.notes)


@pytest.mark.parametrize(("between", "mark"), [("\t", "."), ("\t", ","), (",", ".")])
@pytest.mark.parametrize("has_time", [False, True])
def test_labview(between, mark, has_time, read_text):
    block = "Channels|2||\nY_Unit_Label|Volts|Hz|\nDelta_X|0.033333|0.033333|\n"
    block += "***End_of_Header***|||\nX_Value|V|F|Comment\n"
    rows = [
        f"{f'{k / 30:.6f}' * has_time}|{v / 2}|{f / 2}{'|start' * (k == 0)}\n"
        for k, (v, f) in enumerate(COUNTS)
    ]
    text = f"LabVIEW Measurement|\nDate|2024/03/04\n***End_of_Header***|\n|\n{block}{''.join(rows)}"
    record = read_text(text.replace(".", mark).replace("|", between), "a.lvm")
    np.testing.assert_array_equal(record.values, COUNTS / 2)
    assert (record.dt, record.units, record.warnings) == (1 / 30, ("Volts", "Hz"), ())


def test_short_last_value_is_kept(read_text):
    rows = "".join(f"{k / 30:.6f};{0.87 - 1e-6 * k:.6f}\n" for k in range(300))
    for last in (1.0, 0):
        assert read_text(f"time;u\n{rows}10.000000;{last}").values[-1, 0] == last


@pytest.mark.parametrize("holder", ["struct", "cell"])
def test_v73_reads_as_v7_does(holder, tmp_path):
    time, signals = np.arange(90)[:, None] / 30, [COUNTS[:, :1] / 2, COUNTS[:, 1:] / 2]
    held = np.empty((1, 2), [("values", object)] if holder == "struct" else object)
    held[0, 0], held[0, 1] = [(signal,) if holder == "struct" else signal for signal in signals]
    io.savemat(tmp_path / "old.mat", {"out": {"time": time, "signals": held}})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        for name, array in {"out/time": time, "#refs#/a": signals[0], "#refs#/b": signals[1]}.items():
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
        links = np.array([[file["#refs#/a"].ref], [file["#refs#/b"].ref]], h5py.ref_dtype)
        node = file.create_dataset("out/signals/values" if holder == "struct" else "out/signals", data=links)
        if holder == "cell":
            node.attrs["MATLAB_class"] = np.bytes_("cell")
    old, new = koopjax.read(tmp_path / "old.mat"), koopjax.read(tmp_path / "new.mat")
    np.testing.assert_array_equal(new.values, COUNTS / 2)
    assert (new.channels, new.dt) == (old.channels, 1 / 30)


def test_a_last_value_that_may_be_cut_is_kept_with_a_warning(read_text):
    rows = "".join(f"{k / 30:.4f},{60 + 0.01 * (k % 3):.2f}\n" for k in range(100))
    record = read_text(f"time,f\n{rows}3.3333,6")
    assert (record.values[-1, 0], len(record.warnings)) == (6, 1)
