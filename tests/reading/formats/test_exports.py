"""Layouts and stamps that particular programs write, and files that only look like recordings."""

import bz2
import json

import numpy as np
import pandas as pd
import pytest

import koopjax
from koopjax import InputError

SECONDS = np.arange(300) / 30
VALUES = np.round(230 + np.random.default_rng(0).normal(size=(300, 3)), 3)


def frame(values=VALUES, **first):
    return pd.DataFrame({**first, **{f"V{i}": column for i, column in enumerate(values.T)}})


def check(record, values=VALUES, dt=1 / 30):
    np.testing.assert_array_equal(record.values, values)
    assert (record.dt, record.starts) == (pytest.approx(dt, rel=1e-4), (0,))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y%m%d%H%M%S.%f",
        "%Y%m%d%H%M%S%f",
        "%Y%m%d_%H%M%S.%f",
        "%Y%m%dT%H%M%S.%f",
        "%Y-%m-%d %H.%M.%S.%f",
        "%Y-%m-%d-%H-%M-%S-%f",
        "%Y年%m月%d日 %H:%M:%S.%f",
    ],
)
def test_stamps_without_colons(spelling, read_text):
    dates = pd.Timestamp("2024-03-31 23:59:55") + pd.to_timedelta(SECONDS, "s")
    check(read_text(frame(Time=dates.strftime(spelling).str[:-3]).to_csv(index=False)))


def test_compact_stamps_held_as_numbers():
    dates = pd.Timestamp("2024-03-31 23:59:55") + pd.to_timedelta(SECONDS, "s")
    check(koopjax.read(frame(Time=dates.strftime("%Y%m%d%H%M%S.%f").astype(float))))


def test_units_inside_cells(read_text):
    table = frame(Time=[f"{1000 * t:.3f} ms" for t in SECONDS]).assign(V0=[f"{v}kV" for v in VALUES[:, 0]])
    record = read_text(table.to_csv(index=False))
    check(record)
    assert record.units == ("kV", "", "")


def test_mixed_units_are_not_stripped(read_text):
    mixed = [f"{v} {'kV' if row % 2 else 'V'}" for row, v in enumerate(VALUES[:, 0])]
    assert read_text(frame(Time=SECONDS).assign(V0=mixed).to_csv(index=False)).dropped == {"V0": "text"}


@pytest.mark.parametrize("has_names", [True, False])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_channels_in_rows(has_names, suffix, tmp_path):
    path, turned = tmp_path / f"pmu.{suffix}", frame(Time=np.round(SECONDS, 6)).T
    (turned.to_csv if suffix == "csv" else turned.to_excel)(path, header=False, index=has_names)
    record = koopjax.read(path)
    check(record)
    assert record.channels[0] == ("V0" if has_names else "x0")
    assert "each row was taken as a channel" in record.warnings[0]


@pytest.mark.parametrize("has_names", [True, False])
def test_short_record_of_many_channels_is_not_turned(has_names, read_text):
    values = VALUES.reshape(10, 90)
    check(read_text(frame(values, Time=SECONDS[:10]).to_csv(index=False, header=has_names)), values)


def test_numbered_channels_before_the_time(read_text):
    record = read_text(pd.DataFrame(VALUES, columns=[101, 102, 7]).assign(Time=SECONDS).to_csv(index=False))
    check(record)
    assert record.channels == ("101", "102", "7")


@pytest.mark.parametrize("has_names", [True, False])
def test_whole_numbers_under_numbered_names(has_names, read_text):
    counts = np.round(100 * VALUES)
    text = pd.DataFrame(counts.astype(int)).to_csv(index=False, header=has_names)
    check(read_text(text, dt="1/30"), counts)


def test_printed_frame_keeps_its_names(read_text):
    record = read_text(frame(Time=SECONDS).to_string())
    check(record)
    assert record.channels == ("V0", "V1", "V2")


@pytest.mark.parametrize("line", ["Setting: {}\n", "# gain {}\n"])
def test_long_preamble(line, read_text):
    values = np.tile(VALUES, (5, 1))
    text = frame(values, Time=np.arange(1500) / 30).to_csv(index=False)
    check(read_text("".join(map(line.format, range(500))) + text), values)


def test_a_time_column_for_each_channel():
    check(koopjax.read(frame(t1=SECONDS, t2=SECONDS, t3=SECONDS)))
    record = koopjax.read(frame(**{"Time": SECONDS, "Time.1": SECONDS + 5}))
    check(record)
    assert "stamps of 'Time.1' differ" in record.warnings[0]


@pytest.mark.parametrize("as_dates", [True, False])
@pytest.mark.parametrize("row", [0, 100])
def test_unset_clock_does_not_move_the_origin(row, as_dates):
    stamps = np.where(np.arange(300) == row, 0, 1.7e9 + SECONDS)
    record = koopjax.read(frame(Time=pd.to_datetime(stamps, unit="s") if as_dates else stamps))
    np.testing.assert_array_equal(record.values, np.delete(VALUES, row, axis=0))
    assert record.time[-1] < 10


def test_stamps_cut_to_minutes(read_times):
    dates = pd.Timestamp("2024-03-14 10:00:50") + pd.to_timedelta(np.arange(4000) / 30, "s")
    stamps = dates.strftime("%m/%d/%Y %H:%M")
    assert read_times(stamps).dt == pytest.approx(1 / 30, rel=1e-4)
    with pytest.raises(InputError, match=r"only two values.*--time none with --dt"):
        read_times(stamps[:900])


def test_ramp_taken_for_time_is_flagged():
    assert "--time none" in koopjax.read(frame(x=SECONDS)).warnings[0]


def test_frozen_rows_are_flagged_unless_at_rest():
    frozen, resting = VALUES.copy(), VALUES.copy()
    frozen[100:110], resting[:30] = frozen[99], resting[0]
    assert "stands still for 10 rows" in koopjax.read(frame(frozen, Time=SECONDS)).warnings[0]
    assert not koopjax.read(frame(resting, Time=SECONDS)).warnings


@pytest.mark.parametrize("stated", [{"fs_hz": 30}, {"sampling_frequency": 30}, {"SampleTime": 1 / 30}])
def test_stated_rate(stated, tmp_path):
    np.savez(tmp_path / "pmu.npz", values=VALUES, **stated)
    check(koopjax.read(tmp_path / "pmu.npz"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (json.dumps(VALUES.tolist(), indent=1), "JSON"),
        (frame().to_json(orient="records", lines=True), "JSON"),
        (frame().to_html(), "HTML"),
        (bz2.compress(frame().to_csv().encode()), "Unpack"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 12\n", "git lfs pull"),
        (b"\1\0\0\0" + bytes(range(32)), r"\.cfg"),
    ],
    ids=["json", "json lines", "html", "bzip2", "lfs", "comtrade"],
)
def test_other_formats_are_named(content, cause, read_text):
    with pytest.raises(InputError, match=cause):
        read_text(content, "pmu.dat")


def test_comtrade_text_without_its_configuration(read_text):
    text = "".join(f"{row + 1},{833 * row},{round(100 * v)}\n" for row, v in enumerate(VALUES[:, 0]))
    assert ".cfg" in read_text(text, "relay.dat").warnings[0]
