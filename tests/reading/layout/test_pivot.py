"""Long tables, and devices with clocks of their own."""

import numpy as np
import pandas as pd
import pytest
from scipy import io

import koopjax

SECONDS = np.arange(300) / 30
VALUES = np.array([230.0, 60.0, 400.0]) + np.random.default_rng(0).normal(0, 0.01, (300, 3))
DATES = pd.Timestamp("2024-03-04 23:59:55") + pd.to_timedelta(np.round(SECONDS, 3), "s")
CLOCKS = {"dates": DATES.strftime("%F %T.%f"), "seconds": SECONDS, "ms": np.round(1e3 * (1.7e9 + SECONDS))}
ORDERS = {
    "by point": lambda long: long,
    "by time": lambda long: long.sort_index(kind="stable"),
    "newest first": lambda long: long.sort_index(ascending=False),
    "each newest first": lambda long: long[::-1],
    "shuffled": lambda long: long.sample(frac=1, random_state=0),
}


def long_table(key, points, time=SECONDS):
    parts = (
        pd.DataFrame({key: point, "Time": time, "Value": VALUES[:, i]}) for i, point in enumerate(points)
    )
    return pd.concat(parts)


def by_name(record, names):
    assert set(record.channels) == set(names)
    return record.values[:, [record.channels.index(name) for name in names]]


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize(
    ("key", "points"), [("PointID", [11, 12, 40]), ("Messstelle", ["a.V", "a.F", "b.V"])]
)
def test_long_table_however_sorted(order, clock, key, points, read_text):
    record = read_text(ORDERS[order](long_table(key, points, CLOCKS[clock])).to_csv(index=False))
    np.testing.assert_array_equal(by_name(record, list(map(str, points))), VALUES)
    assert (record.dt, record.starts, record.warnings) == (1 / 30, (0,), ())


def test_descriptions_units_and_quality(read_text):
    long = long_table("Tag", ["V1", "F", "V2"]).sort_index(kind="stable").reset_index(drop=True)
    long = long.assign(ID=[7, 8, 9] * 300, Unit=["kV", "Hz", "kV"] * 300, Quality="Good")
    long.loc[31, "Quality"] = "Bad"
    record = read_text(long.drop(index=300).to_csv())
    assert (record.channels, record.units, record.starts) == (("V1", "F", "V2"), ("kV", "Hz", "kV"), (0, 100))
    assert any("'F Quality' changes" in warning for warning in record.warnings)


@pytest.mark.parametrize("order", ORDERS)
def test_devices_with_several_quantities(order):
    parts = [
        pd.DataFrame({"t": SECONDS, "PMU": k, "V": VALUES[:, k], "P": VALUES[:, k] ** 2}) for k in (0, 1)
    ]
    record = koopjax.read(ORDERS[order](pd.concat(parts)))
    np.testing.assert_array_equal(by_name(record, ["0 V", "1 V", "0 P", "1 P"])[:, :2], VALUES[:, :2])


def test_two_keys():
    long = long_table("Station", "aab").assign(Quantity=np.repeat(["V", "F", "V"], 300))
    np.testing.assert_array_equal(by_name(koopjax.read(long), ["a V", "a F", "b V"]), VALUES)


@pytest.mark.parametrize("order", ["by point", "by time"])
def test_coarse_stamps(order):
    record = koopjax.read(ORDERS[order](long_table("Tag", "abc", np.floor(10 * SECONDS + 0.01) / 10)))
    np.testing.assert_array_equal(by_name(record, "abc"), VALUES)
    assert record.dt == pytest.approx(1 / 30)


def test_points_polled_in_turn_and_a_slow_one():
    long = long_table("Tag", "abc")
    long["Time"] += np.repeat([0, 0.004, 0], 300)
    record = koopjax.read(long[(long["Tag"] != "c") | (long.index % 30 == 0)].sort_values("Time"))
    np.testing.assert_array_equal(by_name(record, "ab"), VALUES[:, :2])
    assert record.dropped == {"c": "sampled at another rate"}
    assert any("simultaneous" in warning for warning in record.warnings)


def test_long_table_of_runs():
    long = long_table("Tag", "abc")
    record = koopjax.read(pd.concat([long.assign(trial=1), long.assign(trial=2, Value=long["Value"] + 1)]))
    np.testing.assert_array_equal(record.segments, [VALUES, VALUES + 1])


@pytest.mark.parametrize("stamps", [SECONDS, np.floor(SECONDS)])
def test_a_flickering_state_is_no_point(stamps):
    mode = np.random.default_rng(0).choice(["auto", "hand"], 300)
    assert koopjax.read(pd.DataFrame({"Time": stamps, "Mode": mode, "V": VALUES[:, 0]})).channels == ("V",)


@pytest.mark.parametrize("form", ["structs", "suffixes", "columns", "dates"])
@pytest.mark.parametrize("rows", [300, 280])
def test_two_clocks_are_aligned(form, rows, tmp_path):
    late, first, second = 2.5 + SECONDS[:rows], VALUES[:, 0], VALUES[:rows, 1]
    path = tmp_path / ("a.mat" if form in ("structs", "suffixes") else "a.csv")
    if form == "structs":
        io.savemat(path, {"a": {"time": SECONDS, "v": first}, "b": {"time": late, "v": second}})
    elif form == "suffixes":
        io.savemat(path, {"t1": SECONDS, "t2": late, "v1": first, "v2": second})
    else:
        clocks = (SECONDS, late) if form == "columns" else (DATES, DATES[:rows] + pd.Timedelta("2.5s"))
        columns = map(pd.Series, (clocks[0], first, clocks[1], second))
        pd.concat(columns, axis=1).to_csv(path, header=["Time", "V", "Time", "F"], index=False)
    record = koopjax.read(path)
    np.testing.assert_array_equal(record.values, np.column_stack([first[75:], second[:225]]))
    assert record.dt == 1 / 30
    assert "common span" in record.warnings[0]


def test_clocks_with_no_common_span(tmp_path):
    np.savez(tmp_path / "a.npz", t1=SECONDS, t2=SECONDS + 60, v1=VALUES[:, 0], v2=VALUES[:, 1])
    with pytest.raises(koopjax.InputError, match="no span in common"):
        koopjax.read(tmp_path / "a.npz")
    np.testing.assert_array_equal(koopjax.read(tmp_path / "a.npz", time="t1").values, VALUES[:, :2])


@pytest.mark.parametrize("key", ["PointID", "k"])
def test_point_numbers_are_no_fraction_of_a_second(key):
    long = long_table(key, [1, 2, 3], 1_700_000_000 + np.arange(300)).sort_index(kind="stable")
    record = koopjax.read(long)
    np.testing.assert_array_equal(record.values, VALUES)
    assert record.dt == 1


@pytest.mark.parametrize("order", ["by point", "by time"])
def test_long_table_without_time(order):
    record = koopjax.read(ORDERS[order](long_table("Tag", "abc")).drop(columns="Time").reset_index(drop=True))
    np.testing.assert_array_equal(record.values, VALUES)
    assert "no time" in record.warnings[0]


def test_a_rounded_signal_under_coarse_stamps_is_no_point():
    power = np.round(3 * np.sin(SECONDS) + VALUES[:, 1] * 100)
    frame = pd.DataFrame({"Time": np.floor(10 * SECONDS + 0.01) / 10, "P": power, "Q": power + VALUES[:, 0]})
    assert koopjax.read(frame).channels == ("P", "Q")


def test_clocks_of_no_known_owner_warn(tmp_path):
    np.savez(tmp_path / "a.npz", t1=SECONDS, t2=SECONDS + 2.5, V=VALUES[:, 0], F=VALUES[:, 1])
    assert "'t2' differ" in koopjax.read(tmp_path / "a.npz").warnings[0]


@pytest.mark.parametrize("between", [",", ";", "\t"])
def test_mostly_words_beside_a_stamp_with_a_space(between, read_text):
    long = long_table("Tag", "abc", DATES.strftime("%d-%b-%y %T.%f")).assign(Status="Good", Doubt=False)
    long = long[["Time", "Tag", "Value", "Status", "Doubt"]]
    np.testing.assert_array_equal(read_text(long.to_csv(index=False, sep=between)).values, VALUES)
