"""Clues about the time are weighed together: values outrank names, and options outrank both."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import io

import koopjax

SECONDS = np.arange(300) / 30
SIGNAL = np.sin(np.pi * SECONDS) + np.random.default_rng(0).normal(0, 0.01, 300)
UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0, "h": 3600.0}
DECOYS = {
    "SOC": lambda t: 80 - 0.01 * t,
    "soc": lambda t: 20 + 0.5 * t,
    "T": lambda t: 20 + 0.3 * t,
    "T [°C]": lambda t: 0.3 * t,
    "Ts": lambda t: 20 + np.sin(t),
    "t": lambda t: 5 + np.cos(t),
    "Trip time": lambda t: 0.2 + 0.01 * np.cos(3 * t),
    "tempo": lambda t: 120 + np.sin(2 * t),
    "distance": lambda t: 2.5 * t,
}


@pytest.mark.parametrize(
    "seed", [*range(40), 87, 178, 236, 786, 1220]
)  # the last have a rare second step size
def test_any_quantum_unit_decoy_and_dropout(seed):
    rng = np.random.default_rng(seed)
    rate, unit = rng.choice([7.3, 10, 25, 30, 50, 60, 120, 960]), rng.choice(list(UNITS))
    lost = [
        np.arange(at, at + rng.integers(1, 40))
        for at in rng.permutation(np.arange(100, 1400, 100))[: seed % 4]
    ]
    place = np.delete(np.arange(1500), np.concatenate([np.zeros(0, int), *lost]))
    quantum = 10 ** rng.uniform(-3, -0.6) / rate
    stamps = quantum * np.round((rng.uniform(0, 100) + place / rate) / quantum)
    columns = {f"time [{unit}]": stamps / UNITS[unit], "row": place + rng.uniform(0.1, 0.9, len(place))}
    columns |= {
        name: DECOYS[name](place / rate) for name in map(str, rng.choice(list(DECOYS), 2, replace=False))
    }
    record = koopjax.read(pd.DataFrame(columns)[rng.permutation(list(columns))])
    # Each stamp is off by at most half a quantum, over a stretch of at least 60 rows.
    assert record.dt * rate == pytest.approx(1, abs=max(quantum * rate / 60, 1e-5))
    assert set(record.channels) == set(list(columns)[1:])
    np.testing.assert_array_equal(record.values[:, record.channels.index("row")].astype(int), place)
    assert record.starts == (0, *(np.flatnonzero(np.diff(place) > 1) + 1))


@pytest.mark.parametrize(
    ("start", "rate"), [(0, 30), (3600, 60), (43200, 30), (86000, 30), (40000, 50), (100, 4800)]
)
def test_single_precision_stamps(start, rate, read_times):
    record = read_times((start + np.arange(3000) / rate).astype(np.float32))
    assert (1 / record.dt, record.starts) == (pytest.approx(rate, rel=1e-4), (0,))


@pytest.mark.parametrize(
    "name",
    ["TimeOfDay", "time_of_day", "Day time", "seconds of day", "Time (24h)", "US time", "time of the hour"],
)
def test_a_word_in_a_name_is_no_unit(name):
    assert koopjax.read(pd.DataFrame({name: np.round(43200 + SECONDS, 6), "V": SIGNAL})).dt == 1 / 30


def test_header_and_values_in_conflict():
    frame = pd.DataFrame({"time [ms]": SECONDS, "V": SIGNAL})
    assert "--time-unit" in koopjax.read(frame).warnings[0]
    given = koopjax.read(frame, time_unit="s")
    assert (given.dt, given.warnings) == (1 / 30, ())


@pytest.mark.parametrize("decoy", ["SOC", "soc", "T", "Ts", "tempo"])
@pytest.mark.parametrize("clock", ["time", "t"])
def test_decoy_among_arrays(decoy, clock, tmp_path):
    io.savemat(tmp_path / "a.mat", {decoy: DECOYS[decoy](SECONDS), clock: SECONDS, "w": SIGNAL})
    record = koopjax.read(tmp_path / "a.mat")
    assert (record.dt, record.channels) == (1 / 30, (decoy, "w"))


def test_time_option_among_arrays(tmp_path):
    np.savez(tmp_path / "a.npz", time=SECONDS, k=2 * SECONDS, w=SIGNAL)
    assert koopjax.read(tmp_path / "a.npz", time="k").dt == 1 / 15
    assert koopjax.read(tmp_path / "a.npz", time="none").dt is None


@pytest.mark.parametrize(("rate", "mark", "first"), [(30, ":", 0), (25, ";", 0), (60, ":", 1), (120, ":", 0)])
def test_last_field_counts_frames(rate, mark, first, read_text):
    rows = (f"12:00:{k // rate:02}{mark}{k % rate + first:02},{np.sin(k)}\n" for k in range(7, 600))
    record = read_text("time,V\n" + "".join(rows))
    assert (record.dt, record.starts, record.channels) == (1 / rate, (0,), ("V",))


@pytest.mark.parametrize("base", [30, 1000, 10**6, 2**20, 2**24, 2**24 - 1, 720720])
@pytest.mark.parametrize("name", ["FRACSEC", "Fraction of second", "ticks"])
def test_fraction_in_any_base(base, name):
    frame = {"SOC": 1_700_000_000 + np.arange(300) // 30, name: np.round(np.arange(300) % 30 / 30 * base)}
    record = koopjax.read(pd.DataFrame(frame | {"V": SIGNAL}))
    assert (record.dt, record.starts, record.channels) == (pytest.approx(1 / 30), (0,), ("V",))
    assert not record.warnings


@pytest.mark.parametrize("stated", [{"Ts": 5e-5, "fs": 30}, {"fs": 20000, "dt": 1 / 30}])
def test_conflicting_steps_are_named(stated, tmp_path):
    np.savez(tmp_path / "a.npz", y=SIGNAL, **stated)
    record = koopjax.read(tmp_path / "a.npz")
    assert record.dt == 1 / 30
    assert all(word in record.warnings[0] for word in (*stated, "--dt"))
    assert not koopjax.read(tmp_path / "a.npz", dt=0.1).warnings


@pytest.mark.parametrize(
    "line", ["# dt = 0.033333", "Sample rate: 30 Hz", "Sampling interval (ms),33.33", "% fs=30"]
)
def test_step_stated_above_the_table(line, read_text):
    frame = pd.DataFrame({"V": SIGNAL, "P": SIGNAL**2, "Q": SIGNAL**3})
    assert read_text(f"{line}\n{frame.to_csv(index=False)}").dt == 1 / 30


@pytest.mark.parametrize("form", ["sheet", "text", "seconds"])
def test_past_midnight(form, read_text):
    seconds = 86395 + SECONDS
    dates = [datetime.datetime(1899, 12, 31) + datetime.timedelta(seconds=second) for second in seconds]
    cells = {
        "sheet": [f"{date:%T.%f}" if date.year < 1900 else f"{date:%F %T.%f}" for date in dates],
        "text": [f"{date:%T.%f}" for date in dates],
        "seconds": seconds % 86400,
    }
    record = read_text(pd.DataFrame({"Time": cells[form], "V": SIGNAL}).to_csv(index=False))
    assert (record.dt, record.starts) == (1 / 30, (0,))
    np.testing.assert_array_equal(record.values[:, 0], SIGNAL)


@pytest.mark.parametrize(
    ("empty", "between"), [(",", ","), ("", ","), ("", " "), ("NaN,NaN", ","), ("V,P", ",")]
)
@pytest.mark.parametrize("count", [1, 30])
def test_dropout_without_time_splits(empty, between, count, read_text):
    lines = [f"{value}{between}{value**2}" for value in SIGNAL]
    record = read_text("\n".join([f"V{between}P", *lines[:100], *[empty] * count, *lines[100:], "", "", ""]))
    assert (record.starts, record.time[100], len(record.warnings)) == ((0, 100), 100 + count, 1)


def test_double_spaced_rows_are_one_segment(read_text):
    assert read_text("V,P\n\n" + "".join(f"{value},{value**2}\n\n" for value in SIGNAL)).starts == (0,)


def test_window_counts_in_each_run(read_times):
    record = read_times(np.tile(SECONDS[:150], 5), window="1:4")
    assert (len(record.values), record.starts) == (450, (0, 90, 180, 270, 360))


@pytest.mark.parametrize("order", [np.r_[:10, 11, 10, 12:300], np.arange(300)[::-1], np.r_[:10, 9:300]])
def test_rows_are_not_moved_in_silence(order):
    assert "--time none" in koopjax.read(pd.DataFrame({"t": SECONDS, "V": SIGNAL}).iloc[order]).warnings[0]


@pytest.mark.parametrize("rate", [30, 50, 120])
@pytest.mark.parametrize("date", ["", "2024-03-04 "])
def test_milliseconds_without_leading_zeros(rate, date, read_text):
    rows = (f"{date}12:00:{k // rate:02}.{round(k % rate / rate * 1000)},{np.sin(k)}\n" for k in range(600))
    record = read_text("time,V\n" + "".join(rows))
    np.testing.assert_array_equal(record.values[:, 0], np.sin(np.arange(600)))
    assert (record.dt, record.starts) == (1 / rate, (0,))


@pytest.mark.parametrize("date", ["", "2024-03-04 "])
def test_decimals_that_count_frames(date, read_text):
    record = read_text(
        "time,V\n" + "".join(f"{date}12:00:{k // 30:02}.{k % 30:02},{SIGNAL[k]}\n" for k in range(300))
    )
    assert (record.dt, record.starts) == (1 / 30, (0,))
    assert "count frames" in record.warnings[0]


def test_the_first_date_stands_past_midnight():
    clock = pd.to_datetime(86395 + SECONDS, unit="s").strftime("%T.%f")
    record = koopjax.read(pd.DataFrame({"Date": "2024-03-04", "Time": clock, "V": SIGNAL}))
    np.testing.assert_array_equal(record.segments, [SIGNAL[:, None]])


@pytest.mark.parametrize("name", ["Time (day 1)", "Time_day2", "time_first_hour"])
def test_a_numbered_day_is_no_unit(name):
    assert koopjax.read(pd.DataFrame({name: np.arange(300) / 2, "V": SIGNAL})).dt == 0.5


def test_windows_ticks(read_times):
    assert read_times(1.33e17 + 1e7 * SECONDS).dt == 1 / 30


@pytest.mark.parametrize("beside", [{"dt": 33.333}, {"time": np.arange(300)}])
def test_a_rate_explains_milliseconds_and_sample_numbers(beside, tmp_path):
    np.savez(tmp_path / "a.npz", y=SIGNAL, fs=30, **beside)
    record = koopjax.read(tmp_path / "a.npz")
    assert record.dt == 1 / 30
    assert "--dt" in record.warnings[0]
