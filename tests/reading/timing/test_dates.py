"""Clocks that are written as digits, and dates that step by months."""

import numpy as np
import pandas as pd
import pytest

import koopjax

MONTH = 365.2425 / 12 * 86400


def hhmmss(seconds):
    seconds = np.round(seconds % 86400, 3)
    return seconds // 3600 * 10_000 + seconds % 3600 // 60 * 100 + seconds % 60


@pytest.mark.parametrize("start", [10 * 3600 + 59 * 60 + 50, 86400 - 20, 9 * 3600 + 45])
@pytest.mark.parametrize(("dt", "scale"), [(0.04, 1), (1, 1), (10, 1), (60, 1), (0.02, 100), (0.02, 1000)])
def test_a_clock_of_digits_is_a_time_of_day(start, dt, scale, read_times):
    seconds = dt * np.delete(np.arange(1200), [100, 101])
    record = read_times(np.round(scale * hhmmss(start + seconds), 3))
    assert (record.dt, record.starts) == (dt, (0, 100))
    np.testing.assert_allclose(record.time, seconds, atol=1e-6)


def test_a_name_may_say_hours_and_minutes():
    digits = hhmmss(9 * 3600 + 300 * np.arange(100)) / 100
    assert koopjax.read(pd.DataFrame({"Time (hhmm)": digits, "V": np.sin(np.arange(100))})).dt == 300


@pytest.mark.parametrize(
    "seconds", [np.r_[:60, 100:160], np.r_[:10, 100:110, 200:210], np.arange(101_500, 101_700)]
)
def test_elapsed_seconds_are_not_taken_for_digits(seconds, read_times):
    np.testing.assert_allclose(read_times(seconds).time, seconds)


@pytest.mark.parametrize(
    "form", ["%Y-%m", "%Y/%m", "%YM%m", "%m/%Y", "%b %Y", "%B %Y", "%F", "%m/%d/%Y", "%d.%m.%Y"]
)
def test_monthly_dates(form, read_text):
    dates = pd.date_range("1968-01", periods=60, freq="MS").delete(40)
    table = pd.DataFrame({"Month": dates.strftime(form), "rain": np.sin(np.arange(59))})
    record = read_text(table.to_csv(index=False))
    assert (record.dt, record.starts) == (pytest.approx(MONTH, rel=1e-9), (0, 40))
    np.testing.assert_array_equal(record.values[:, 0], table["rain"])


@pytest.mark.parametrize(
    ("index", "dt"),
    [
        (pd.date_range("1990", periods=40, freq="ME"), MONTH),
        (pd.period_range("1990", periods=40, freq="M"), MONTH),
        (pd.period_range("1990", periods=40, freq="Q"), 3 * MONTH),
        (pd.date_range("1990", periods=40, freq="YS"), 12 * MONTH),
        (pd.date_range("1990", periods=40, freq="28D"), 28 * 86400),
    ],
)
def test_calendar_steps_in_an_index(index, dt):
    record = koopjax.read(pd.DataFrame({"rain": np.sin(np.arange(40))}, index=index))
    assert (record.dt, record.starts, len(record.values)) == (pytest.approx(dt, rel=1e-9), (0,), 40)


MONTHS = pd.date_range("1990", periods=40, freq="MS")


@pytest.mark.parametrize("name", ["Month", "Date", "time"])
@pytest.mark.parametrize(
    ("numbers", "dt"),
    [
        (MONTHS.strftime("%Y%m").astype(int), MONTH),
        (MONTHS.strftime("%Y%m%d").astype(int), MONTH),
        ((MONTHS - pd.Timestamp("1899-12-30")).days, MONTH),
        (pd.date_range("1999-12-10", periods=40).strftime("%Y%m%d").astype(int), 86400),
    ],
    ids=["yyyymm", "yyyymmdd", "serial", "daily"],
)
def test_dates_written_as_whole_numbers(name, numbers, dt):
    record = koopjax.read(pd.DataFrame({name: numbers, "rain": np.sin(np.arange(40))}))
    assert (record.dt, record.starts, record.channels) == (pytest.approx(dt, rel=1e-9), (0,), ("rain",))


def test_a_numeric_date_beside_a_clock_of_digits():
    seconds = 86400 - 30 + np.arange(600) / 10
    table = {"Date": 20240131 + 70 * (seconds >= 86400), "Time": hhmmss(seconds), "V": np.sin(seconds)}
    record = koopjax.read(pd.DataFrame(table))
    assert (record.dt, record.starts, record.channels) == (0.1, (0,), ("V",))
