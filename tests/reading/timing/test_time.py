"""Finding the time, its unit and its step, and splitting where it breaks."""

import numpy as np
import pandas as pd
import pytest

import koopjax
from koopjax import InputError

SECONDS = np.arange(900) / 30
# Across midnight and the end of a month, on dates that read either way round.
DATES = pd.Timestamp("2024-01-31 23:59:50") + pd.to_timedelta(np.round(SECONDS, 3), "s")
EARLY = DATES + pd.Timedelta(days=2)
EPOCH = 1_700_000_000


def rows_of(record):
    return record.values[:, 0].astype(int)


def assert_no_pair_skips(record, place):
    """Each pair of the record is one step on the true grid, where row k was at `place[k]`."""
    for segment in record.segments:
        assert (np.diff(place[segment[:, 0].astype(int)]) == 1).all()


CLOCKS = {
    "seconds": {"Time": SECONDS},
    "float32": {"t": (SECONDS + 3000).astype(np.float32)},
    "milliseconds": {"Time (ms)": np.round(1e3 * SECONDS)},
    "unlabelled milliseconds": {"time": np.round(1e3 * SECONDS)},
    "minutes": {"time_min": SECONDS / 60},
    "seconds of the day": {"Time": np.round(43200 + SECONDS, 3)},
    "unknown name": {"Aika": np.round(SECONDS, 3)},
    "after a row number": {"n": np.arange(900), "": SECONDS},
    "epoch seconds": {"timestamp": np.round(EPOCH + SECONDS, 3)},
    "epoch milliseconds": {"timestamp": np.round(1e3 * (EPOCH + SECONDS)).astype(int)},
    "epoch microseconds": {"utc": np.round(1e6 * (EPOCH + SECONDS)).astype(int)},
    "epoch nanoseconds": {"": 10**9 * EPOCH + np.round(1e9 * SECONDS).astype(int)},
    "ticks": {"Time": 638 * 10**15 + np.round(1e7 * SECONDS).astype(int)},
    "serial": {"Time": 45000.5 + SECONDS / 86400},
    "serial of ten decimals": {"Time": np.round(45000.5 + SECONDS / 86400, 10)},
    "datenum": {"Time": 739000.5 + SECONDS / 86400},
    "serial date and day fraction": {"Date": np.full(900, 45000), "Time": 0.5 + SECONDS / 86400},
    "iso": {"when": DATES.strftime("%Y-%m-%dT%H:%M:%S.%fZ")},
    "zone": {"when": DATES.strftime("%Y-%m-%d %H:%M:%S.%f+05:30")},
    "compact": {"when": DATES.strftime("%Y%m%dT%H%M%S.%f")},
    "day first": {"when": EARLY.strftime("%d.%m.%Y %H:%M:%S,%f")},
    "month first": {"when": EARLY.strftime("%m/%d/%y %I:%M:%S.%f %p")},
    "month name": {"when": DATES.strftime("%d-%b-%Y %H:%M:%S.%f")},
    "long date": {"when": DATES.strftime("%B %d, %Y %H:%M:%S.%f")},
    "time of day": {"when": DATES.strftime("%H:%M:%S.%f")},
    "minutes and seconds": {"when": DATES.strftime("%M:%S.%f")},
    "duration": {"when": pd.to_timedelta(SECONDS, "s").astype(str)},
    "date and time": {"Date": DATES.strftime("%Y/%m/%d"), "Time": DATES.strftime("%H:%M:%S.%f")},
    "date and elapsed": {"Date": DATES.strftime("%Y/%m/%d"), "Time": SECONDS},
    "clock and elapsed": {"Clock": DATES.strftime("%H:%M:%S"), "Elapsed": SECONDS},
    "milliseconds apart": {"Time": DATES.strftime("%F %T"), "ms": DATES.microsecond // 1000},
    "soc and fracsec": {
        "SOC": EPOCH + np.arange(900) // 30,
        "FRACSEC": np.round(np.arange(900) % 30 / 30 * 2**24),
    },
    "calendar": {
        **{part: getattr(DATES, part) for part in ("year", "month", "day", "hour", "minute")},
        "second": DATES.second + DATES.microsecond / 1e6,
    },
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_time_in_any_form(clock, read_text):
    frame = pd.DataFrame({**CLOCKS[clock], "V": np.random.default_rng(0).normal(size=900)})
    record = read_text(frame.drop(index=[500, 501]).to_csv(index=False))
    assert (record.channels, record.starts, len(record.values)) == (("V",), (0, 500), 898)
    assert record.dt == pytest.approx(1 / 30, rel=1e-5)
    np.testing.assert_allclose(record.time - record.time[0], np.delete(SECONDS, [500, 501]), atol=1e-3)
    assert "Time was read from" in " ".join(record.notes + record.warnings)


def test_one_name_over_a_spaced_date_and_time(read_text):
    rows = (f"{date:%F %T.%f} {np.sin(k)}\n" for k, date in enumerate(DATES))
    record = read_text("Time V\n" + "".join(rows))
    assert (record.channels, record.dt, record.starts) == (("V",), 1 / 30, (0,))


@pytest.mark.parametrize("rounding", [np.round, np.floor])
@pytest.mark.parametrize(
    ("rate", "digits"),
    [
        (30, 3),
        (29.97, 3),
        (120, 3),
        (240, 3),
        (30, 2),
        (60, 2),
        (80, 2),
        (120, 2),
        (25, 1),
        (30, 1),
        (12, 1),
        (23.7, 1),
        (50, 0),
    ],
)
def test_rounded_stamps_give_the_rate(rate, digits, rounding, read_times):
    record = read_times(rounding((0.0137 + np.arange(6000) / rate) * 10**digits) / 10**digits)
    assert 1 / record.dt == pytest.approx(rate, rel=1e-4)
    assert (record.starts, len(record.values)) == ((0,), 6000)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("rate", "digits"), [(30, 3), (100, 2), (50, 2), (60, 2), (25, 1), (30, 1), (30, 0)])
def test_no_pair_spans_a_lost_sample(rate, digits, seed, read_times):
    rng = np.random.default_rng(seed)
    lost = [*rng.integers(100, 5900, 6), *range(3000, 3000 + rng.integers(2, 200))]
    place = np.delete(np.arange(6000), lost)
    record = read_times(np.round(0.0137 + place / rate, digits))
    assert_no_pair_skips(record, place)
    assert 1 / record.dt == pytest.approx(rate, rel=1e-4)
    assert len(record.values) > 0.95 * len(place)


def test_jittered_stamps(read_times):
    place = np.delete(np.arange(3000), [700, 2000])
    record = read_times((place + np.random.default_rng(0).uniform(-0.15, 0.15, len(place))) / 50)
    assert (record.dt, record.starts) == (0.02, (0, 700, 1999))


@pytest.mark.parametrize(
    "order",
    [
        np.arange(900)[::-1],
        np.random.default_rng(0).permutation(900),
        np.r_[:10, 11, 10, 12:900],
        np.r_[450:900, :450],
        np.r_[:500, 400:900],
        np.r_[:10, 9:900],
        np.repeat(np.arange(900), 2),
    ],
    ids=["reversed", "shuffled", "swapped", "halves", "overlap", "one copy", "all twice"],
)
def test_unordered_and_copied_rows(order):
    frame = pd.DataFrame({"Time": np.round(SECONDS, 3), "V": np.random.default_rng(0).normal(size=900)})
    record = koopjax.read(frame.iloc[order])
    np.testing.assert_array_equal(record.values[:, 0], frame["V"])
    assert (record.dt, record.starts) == (1 / 30, (0,))
    assert any(word in " ".join(record.notes) for word in ("reversed", "sorted", "same time"))


def test_repeated_stamp_at_an_event_splits(read_times):
    record = read_times(SECONDS[np.r_[:31, 30:900]])
    assert (record.starts, len(record.values)) == ((0, 31), 901)
    assert "1 repeated stamp, the first at 1 s" in " ".join(record.notes)


def test_restarted_clock_keeps_runs_apart(read_times):
    record = read_times(np.tile(SECONDS, 3))
    assert (record.dt, record.starts) == (1 / 30, (0, 900, 1800))
    np.testing.assert_array_equal(rows_of(record), np.arange(2700))
    assert (np.diff(record.time) > 0).all()


def test_unlabelled_devices_in_turn_are_refused():
    values = np.tile([230.0, 400.0], 900) + np.random.default_rng(0).normal(size=1800)
    with pytest.raises(InputError, match="one column for each device"):
        koopjax.read(pd.DataFrame({"Time": np.repeat(SECONDS, 2), "V": values}))


def test_two_rates(read_times):
    time = np.r_[np.arange(1000) / 100, 10 + np.arange(300) / 30]
    whole = read_times(time)
    assert (whole.dt, len(whole.values)) == (0.01, 1001)
    assert "usable" in whole.warnings[0]
    assert read_times(time, window="10:").dt == 1 / 30


@pytest.mark.parametrize(
    "steps",
    [
        np.random.default_rng(0).exponential(0.01, 900),
        np.random.default_rng(0).uniform(0.005, 0.015, 900),
    ],
)
def test_uneven_stamps_that_the_signal_contradicts_are_refused(steps, read_times):
    with pytest.raises(InputError, match=r"uneven.*--time none"):
        read_times(np.cumsum(steps))
    assert read_times(np.cumsum(steps), time="none", dt="1/100").channels == ("V",)


def test_doubtful_unit_warns_and_can_be_given(read_times):
    time = 20 * np.arange(100)
    assert "milliseconds (assumed" in read_times(time).warnings[0]
    given = read_times(time, time_unit="s")
    assert (given.dt, given.warnings) == (20, ())


def test_given_dt_overrides_and_still_splits(read_times):
    record = read_times(np.delete(np.arange(100), 50), dt="0.02", window="0.5:")
    assert (record.dt, record.starts, rows_of(record)[0]) == (0.02, (0, 25), 25)
    assert "replaces" in record.warnings[-1]


@pytest.mark.parametrize(
    "signal", [np.exp(-np.arange(200) / 900), 1 - np.exp(-np.arange(200) / 900), np.sin(np.arange(200) / 300)]
)
def test_slow_signal_is_not_time(signal):
    record = koopjax.read(pd.DataFrame(np.column_stack([signal, np.cos(np.arange(200))])))
    assert (record.dt, len(record.channels)) == (None, 2)
    assert "--dt" in record.notes[0]


def test_temperature_is_not_time():
    frame = pd.DataFrame({"T": np.round(20 + np.random.default_rng(0).normal(size=200), 1)})
    assert koopjax.read(frame).channels == ("T",)


def test_named_time_column(table):
    frame = table.rename(columns={"Time": "k"})[["V", "P", "Freq", "k"]]
    assert koopjax.read(frame, time="k").dt == koopjax.read(frame, time="3").dt == 1 / 30


@pytest.mark.parametrize(
    ("window", "first", "count"),
    [("10:20", 300, 300), ((10, 20), 300, 300), ("25:", 750, 150), ((None, 1), 0, 30)],
)
def test_window(window, first, count, read_times):
    record = read_times(np.round(SECONDS, 3), window=window)
    np.testing.assert_array_equal(rows_of(record), first + np.arange(count))
    assert record.time[0] == pytest.approx(first / 30, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"window": "40:50"}, "runs from 0 to 29.9"),
        ({"window": "5"}, "START:END"),
        ({"window": "5:2"}, "start before"),
        ({"dt": "fast"}, "--dt"),
        ({"dt": 0}, "above 0"),
        ({"time": "Tme"}, "Did you mean 'Time'"),
        ({"time_unit": "fortnight"}, "--time-unit"),
        ({"decimal": "dot"}, "--decimal"),
    ],
)
def test_bad_option(options, cause, read_times):
    with pytest.raises(InputError, match=cause):
        read_times(SECONDS, **options)
