"""Which columns are kept, dropouts, angles, and the text of `inspect`."""

import numpy as np
import pandas as pd
import pytest

import koopjax
from koopjax import InputError
from koopjax._cli.inspection import describe
from koopjax._io.read import select
from koopjax._noise.sigma import resolve_sigma


@pytest.fixture
def cluttered(table):
    row = np.arange(60)
    return table.assign(
        Status=row // 50 * 64,
        PMU_ID=7,
        n=row % 30,
        Breaker=row // 30,
        Alarm=row > 9,
        Base=230.5,
        Copy=table["V"],
        Site="North",
    )


def test_columns_that_are_not_signals_are_listed(cluttered, read_text):
    record = read_text(cluttered.to_csv(index=False))
    assert record.channels == ("V", "Freq", "P")
    assert record.dropped == {
        "Status": "a status or flag column",
        "PMU_ID": "an ID column",
        "n": "a counter",
        "Breaker": "true/false (only 0 and 1)",
        "Alarm": "true/false",
        "Base": "constant (230.5)",
        "Copy": "a duplicate of 'V'",
        "Site": "text",
    }
    assert "'Status' changes" in record.warnings[0]


def test_measurement_with_a_bookkeeping_name_is_kept(table):
    assert koopjax.read(table.rename(columns={"P": "Id"})).channels == ("V", "Freq", "Id")


@pytest.mark.parametrize(
    ("channels", "names"),
    [
        ("P,V", ("P", "V")),
        ("b*, 0", ("Breaker", "Base", "V")),
        ([2, "Alarm"], ("P", "Alarm")),
        ("V,Copy", ("V", "Copy")),
        (1, ("Freq",)),
    ],
)
def test_explicit_channels_override(channels, names, cluttered):
    record = koopjax.read(cluttered, channels=channels)
    assert record.channels == names
    np.testing.assert_array_equal(record.values, cluttered[list(names)].to_numpy(float))


def test_awkward_names_can_be_chosen(table):
    table.columns = ["Time", "V [kV]", "a,b", "0"]
    for channels, name in [
        ("V [kV]", "V [kV]"),
        ("*[kV]", "V [kV]"),
        ("v", "V [kV]"),
        ("a,b", "a,b"),
        ("0", "0"),
    ]:
        assert koopjax.read(table, channels=channels).channels == (name,)


@pytest.mark.parametrize(
    ("channels", "cause"),
    [("Frq", "Did you mean 'Freq'"), ("40", "0 to 10"), ("Site", "text"), ([], "empty"), ([1.5], "indices")],
)
def test_bad_channels(channels, cause, cluttered):
    with pytest.raises(InputError, match=cause):
        koopjax.read(cluttered, channels=channels)


def test_decisions_are_made_inside_the_window(table):
    table.loc[:39, "V"] = np.nan
    table.loc[40:, "P"] = 2.5
    whole, late = koopjax.read(table), koopjax.read(table, window="1.34:")
    assert (whole.dropped, len(whole.values)) == ({"V": "mostly missing (67%)"}, 60)
    assert late.dropped == {"P": "constant (2.5)"}


def test_channels_with_no_row_in_common(table):
    table.loc[:29, "V"] = np.nan
    table.loc[30:, "P"] = np.nan
    record = koopjax.read(table)
    assert len(record.values) >= 30
    with pytest.raises(InputError, match="no snapshot pair"):
        koopjax.read(table, channels="V,P")


def test_outage_of_all_channels_drops_none(table):
    table.iloc[10:50, 1:] = np.nan
    record = koopjax.read(table)
    assert (record.dropped, record.starts) == ({}, (0, 10))


@pytest.mark.parametrize("channels", [None, "V"])
def test_zero_frequency_is_a_dropout(channels, table):
    table.loc[20:22, ["Freq", "V"]] = 0
    record = koopjax.read(table, channels=channels)
    assert (record.starts, len(record.values)) == ((0, 20), 57)


def test_other_zeros_are_data(table):
    table["Freq"] -= 60
    table.loc[20, ["Freq", "P", "V"]] = 0
    record = koopjax.read(table)
    assert len(record.values) == 60
    assert "'V' falls to exactly 0" in record.warnings[0]


def wrapped(angle, turn, low=-0.5):
    return (angle - low * turn) % turn + low * turn


@pytest.mark.parametrize("name", ["VoltageAng", "x"])
@pytest.mark.parametrize(
    ("turn", "unit", "low"), [(360, "deg", -0.5), (360, "deg", 0), (2 * np.pi, "rad", -0.5)]
)
def test_angles_are_unwrapped(name, turn, unit, low, table):
    angle = turn * (0.1 + 0.04 * np.arange(60) + 0.001 * table["P"])
    record = koopjax.read(table.assign(**{name: wrapped(angle, turn, low)}))
    np.testing.assert_allclose(record.values[:, 3], angle)
    assert record.units[3] == unit


@pytest.mark.parametrize(
    "signal",
    [np.random.default_rng(0).uniform(-3.1, 3.1, 60), np.repeat([-170.5, 150.5], 30) + np.sin(np.arange(60))],
)
def test_other_jumps_are_left_alone(signal, table):
    np.testing.assert_array_equal(koopjax.read(table.assign(x=signal)).values[:, 3], signal)


def test_reference_angle(table):
    drift = 25.0 * np.arange(60) + table["P"]
    apart = 30 + np.sin(np.arange(60))
    frame = pd.DataFrame(
        {
            "Time": table["Time"],
            "V": table["V"],
            "a [deg]": wrapped(drift, 360),
            "b [deg]": wrapped(drift + apart, 360),
            "c [rad]": np.radians(wrapped(drift - apart, 360)),
        }
    ).drop(index=range(20, 26))
    record = koopjax.read(frame, reference="a")
    expected = np.column_stack([table["V"], apart, -np.radians(apart)])
    np.testing.assert_allclose(record.values, expected[frame.index])
    assert record.dropped == {"a [deg]": "the reference angle"}
    # Each difference holds two sensors' errors, one of them shared.
    own = 0.01 / np.sqrt(2) * np.array([180 / np.pi, 1])
    np.testing.assert_allclose(
        resolve_sigma(record, "tve:1%").sigma[1:, 1:], np.diag(own**2) + np.outer(own, own)
    )
    with pytest.raises(InputError, match="not an angle"):
        koopjax.read(frame, reference="V")


def test_select_keeps_segments(table):
    record = select(koopjax.read(table.drop(index=[10, 40])), channels="P,0", window="0.5:")
    assert (record.channels, record.starts) == (("P", "V"), (0, 25))
    np.testing.assert_array_equal(record.values, table.drop(index=40).loc[15:, ["P", "V"]])


def test_description(cluttered, read_text):
    frame = cluttered.drop(index=[30]).rename(columns={"P": "P\x1b[2J"})
    text = describe(read_text(frame.to_csv(index=False)), "pmu.csv --window 0:")
    for part in (
        "30 Hz",
        "57 snapshot pairs",
        "a duplicate of 'V'",
        "1 gap",
        "difference",
        "polynomial",
        "steady:",
    ):
        assert part in text
    assert "\x1b" not in text
    assert text.endswith("koopjax validate pmu.csv --window 0:")


def test_description_of_a_wide_record_suggests_a_rank():
    record = koopjax.read(pd.DataFrame(np.random.default_rng(0).normal(size=(13, 20))))
    assert describe(record, "pmu.csv").endswith("koopjax validate pmu.csv --rank 3")


def test_angle_with_no_telling_name_is_unwrapped_through_a_fault():
    time = np.arange(900) / 30
    angle = 170 + 20 * time + 100 * (time > 10) + np.random.default_rng(0).normal(0, 0.05, 900)
    record = koopjax.read(pd.DataFrame({"Time": time, "Bus 7": (angle + 180) % 360 - 180}))
    np.testing.assert_allclose(record.values[:, 0], angle)


@pytest.mark.parametrize(("sigma", "cause"), [("1%", "is an angle"), ("0,01", "decimal comma")])
def test_sigma_that_would_be_misread_is_refused(sigma, cause, table):
    record = koopjax.read(table.rename(columns={"P": "Angle"}), channels="V,Angle")
    with pytest.raises(InputError, match=cause):
        resolve_sigma(record, sigma)
