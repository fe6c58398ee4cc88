"""COMTRADE's markers for missing values, which differ by revision, and records without a rate."""

import numpy as np
import pytest

import koopjax

COUNTS = np.random.default_rng(0).integers(19_000, 21_000, 60)


@pytest.fixture
def read_ascii(tmp_path):
    def read(revision, cell, rates="1\n30,60", counts=COUNTS, largest=32767, stamp="333333"):
        (tmp_path / "a.cfg").write_text(
            f"S,D{revision}\n1,1A,0D\n1,V,,,kV,0.5,0,0,0,{largest},1,1,P\n60\n{rates}\n"
            "01/02/2020,00:00:00.000000\n01/02/2020,00:00:00.000000\nASCII\n1\n"
        )
        rows = [f"{k + 1},{round(k / 30 * 1e6)},{count}\n" for k, count in enumerate(counts)]
        rows[10] = f"11,{stamp},{cell}\n"
        (tmp_path / "a.dat").write_text("".join(rows))
        return koopjax.read(tmp_path / "a.cfg")

    return read


@pytest.mark.parametrize(
    ("revision", "marker"),
    [("", "999999"), (",1991", "999999"), ("", ""), (",1999", "99999"), (",1999", "099999"), (",2013", "")],
)
def test_the_revisions_marker_is_missing(revision, marker, read_ascii):
    record = read_ascii(revision, marker)
    np.testing.assert_array_equal(record.values[:, 0], np.delete(COUNTS, 10) / 2)
    assert record.starts == (0, 10)


@pytest.mark.parametrize(("revision", "value"), [("", 99999), (",2013", 99999), (",2013", 999999)])
def test_another_revisions_marker_is_data(revision, value, read_ascii):
    assert read_ascii(revision, value).values[10, 0] == value / 2


def test_an_older_marker_far_outside_the_stated_range_is_missing(read_ascii):
    assert read_ascii(",2013", 99999, counts=COUNTS - 20_000, largest=2047).starts == (0, 10)
    assert read_ascii(",2013", 99999, counts=COUNTS - 20_000, largest=10**6).values[10, 0] == 99999 / 2


@pytest.mark.parametrize("rates", ["0\n0,60", "1\n0,60", "1\n0.000,60", "2\n0,30\n0,60"])
def test_a_rate_of_zero_leaves_the_time_to_the_stamps(rates, read_ascii):
    record = read_ascii(",1999", COUNTS[10], rates)
    assert (record.dt, record.starts, len(record.values)) == (1 / 30, (0,), 60)
    with pytest.raises(koopjax.InputError, match="rate of 0"):
        read_ascii(",1999", COUNTS[10], rates, stamp="")
