"""The same columns mean the same in every format."""

import numpy as np
import pandas as pd
import pytest

ROW = np.arange(120)
SECONDS = ROW / 30
VALUES = np.round(np.random.default_rng(0).normal([1.0, 60.0], 0.01, (120, 2)), 6)
SIGNALS = {"V": VALUES[:, 0], "F": VALUES[:, 1]}


def assert_whole(record, dt=1 / 30):
    np.testing.assert_array_equal(record.values[:, -2:], VALUES)
    assert (record.dt, record.starts) == (dt, (0,))


@pytest.mark.parametrize(
    "decoy", [{"T": 0.3 * SECONDS}, {"Ts": 3 * SECONDS}, {"date": np.sin(SECONDS)}, {"ms": np.cos(SECONDS)}]
)
def test_a_decoy_stays_a_signal(decoy, read_any):
    record = read_any(decoy | {"t": SECONDS} | SIGNALS)
    assert_whole(record)
    assert (record.channels, record.warnings) == ((*decoy, "V", "F"), ())


def test_an_option_makes_a_ramp_a_signal(read_any):
    columns = {"T": 20 + 0.3 * SECONDS} | SIGNALS
    assert "--time none" in read_any(columns).warnings[0]
    assert_whole(read_any(columns, channels="T,V,F"), None)
    assert read_any(columns, inputs="T").channels == ("V", "F", "T")


def test_stamps_in_text(read_any):
    dates = pd.Timestamp("2024-12-31 23:59:58") + pd.to_timedelta(np.round(SECONDS, 3), "s")
    assert_whole(read_any({"stamp": dates.strftime("%I:%M:%S.%f %p")} | SIGNALS))


@pytest.mark.parametrize("names", [("SOC", "FRACSEC"), ("sec", "nsec")])
def test_seconds_and_their_fraction(names, read_any):
    clock = dict(zip(names, (1_700_000_000 + ROW // 30, np.round(ROW % 30 / 30 * 1e9)), strict=True))
    record = read_any(clock | SIGNALS)
    assert_whole(record)
    assert (record.channels, record.warnings) == (("V", "F"), ())


@pytest.mark.parametrize("states", [("Good", "Bad"), ("", "Bad"), (192, 0)])
def test_a_status_that_changes(states, read_any):
    record = read_any({"t": SECONDS} | SIGNALS | {"Quality": [states[int(k > 80)] for k in ROW]})
    assert_whole(record)
    assert "'Quality' changes" in record.warnings[0]


@pytest.mark.parametrize("by", ["Time", "what"])
@pytest.mark.parametrize("points", ["ab", (7, 9)])
def test_a_long_table_is_known_by_its_levels(by, points, read_any):
    parts = (
        pd.DataFrame({"Time": SECONDS, "what": p, "y": v}) for p, v in zip(points, VALUES.T, strict=True)
    )
    assert_whole(read_any(pd.concat(parts).sort_values(by, kind="stable")))


def test_runs_named_in_words(read_any):
    record = read_any({"group": [f"r{k // 40}" for k in ROW]} | SIGNALS, runs="group")
    np.testing.assert_array_equal(record.segments, VALUES.reshape(3, 40, 2))


def test_a_counter_shows_a_dropout_wherever_it_stands(read_any):
    record = read_any(pd.DataFrame(SIGNALS | {"sample": ROW}).drop(index=range(50, 60)))
    assert (record.starts, record.time[50]) == ((0, 50), 60)
