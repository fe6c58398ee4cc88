"""Statuses, inputs, signs, angles and names."""

import numpy as np
import pandas as pd
import pytest

import koopjax
from koopjax._io.coerce import as_record
from koopjax._io.inputs import with_inputs

ON = np.arange(60) // 7 % 2


@pytest.mark.parametrize("name", ["Status", "STAT", "Quality", "DataValid", "PMU state"])
@pytest.mark.parametrize(
    "states",
    [("Good", "Bad"), ("OK", "Suspect"), ("0x0000", "0x8000"), (0, 8192), (True, False), ("", "Bad"), (1, 0)],
)
@pytest.mark.parametrize("channels", [None, "V"])
def test_a_changing_status_warns(name, states, channels, table, read_text):
    record = read_text(table.assign(**{name: [states[k] for k in ON]}).to_csv(index=False), channels=channels)
    assert name in record.dropped
    assert any(f"{name!r} changes" in warning for warning in record.warnings)
    assert not read_text(table.assign(**{name: states[0]}).to_csv(index=False)).warnings


def test_words_under_any_name_are_a_status(table):
    assert "'Güte' changes" in koopjax.read(table.assign(Güte=np.where(ON, "gut", "gestört"))).warnings[0]


@pytest.mark.parametrize("switch", [ON, ON > 0, np.where(ON, "on", "off")])
@pytest.mark.parametrize("inputs", ["u", ["u"], "u*", 0])
def test_a_switch_is_an_input_by_every_route(switch, inputs, table, read_text):
    table.insert(1, "u", switch)
    table.loc[20, "V"] = np.nan
    plain = koopjax.read(table)
    assert "--inputs" in plain.warnings[-1]
    for record in (
        read_text(table.to_csv(index=False), inputs=inputs),
        koopjax.read(table, inputs=inputs, channels="V,Freq,P"),
        with_inputs(plain, inputs)[0],
        with_inputs(koopjax.read(table, inputs=inputs), inputs)[0],
    ):
        assert (record.channels, record.inputs, record.dropped) == (("V", "Freq", "P", "u"), 1, {})
        np.testing.assert_array_equal(record.values[:, -1], np.delete(ON, 20))
        assert "--inputs" not in " ".join(record.warnings)


def test_input_of_an_array():
    record, count = with_inputs(as_record(np.column_stack([ON, np.arange(60.0)])), 0)
    assert (record.channels, count) == (("x1", "x0"), 1)


@pytest.mark.parametrize(
    ("inputs", "cause"), [("*", "every channel"), ("note", "holds text"), ("w", "nothing matches")]
)
def test_bad_inputs(inputs, cause, table):
    with pytest.raises(koopjax.InputError, match=cause):
        koopjax.read(table.assign(note="fine"), inputs=inputs)


@pytest.mark.parametrize("form", ["{}-", "({})", "{} -", "−{}", "–{}", "- {}", "{}- MW"])
def test_minus_however_written(form, table, read_text):
    record = read_text(table.assign(V=[form.format(value) for value in table["V"]]).to_csv(index=False))
    np.testing.assert_array_equal(record.values[:, 0], -table["V"])


@pytest.mark.parametrize(
    "name",
    [
        "ANGL {} [NORTH 500.00]",
        "Angle {} [north]",
        "ANGL {} [A]",
        "Bus {} [Ely]",
        "phase {} (rad)",
        "theta{} 500 kV",
        "Bus {} [KV]",
    ],
)
def test_values_show_an_angle_whatever_its_label(name):
    angles = np.array([170.0, 150.0]) + np.arange(300)[:, None] * [0.7, 0.9]
    frame = pd.DataFrame((angles + 180) % 360 - 180, columns=[name.format(1), name.format(2)])
    frame.insert(0, "time", np.arange(300) / 30)
    record = koopjax.read(frame)
    np.testing.assert_allclose(record.values, angles)
    assert bool(record.warnings) == ("rad" in name or "KV" in name)
    np.testing.assert_allclose(koopjax.read(frame, reference=0).values[:, 0], angles[:, 1] - angles[:, 0])


def test_control_characters_leave_the_names(table):
    table.columns = ["Time", "V\x1b[2J", "F\x07", "P [\x9bW]"]
    record = koopjax.read(table, channels=["V\x1b[2J", "F*", 2])
    by_hand = koopjax.Record(record.values, None, ("a\n", "b\x00", "c"), ("\x1b", "", ""), record.time)
    for each in (record, as_record(by_hand)):
        assert "".join(each.channels + each.units + each.columns).isprintable()
    assert record.channels[:2] == ("V\\x1b[2J", "F\\x07")
