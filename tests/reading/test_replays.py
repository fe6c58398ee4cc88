"""Rows that repeat exactly, and the typed fields that say what reading found."""

import numpy as np
import pandas
import pytest

import koopjax
from koopjax._io.coerce import as_record
from koopjax._storage import codec

NOISE = np.random.default_rng(0).normal(size=(1200, 2))


def read(values, **columns):
    table = {"time": np.arange(len(values)) / 30, "a": values[:, 0], "b": values[:, 1]}
    return koopjax.read(pandas.DataFrame(table | columns))


@pytest.mark.parametrize(
    "values",
    [
        np.tile(NOISE[:300], (4, 1)),
        np.tile(NOISE[:300], (2, 1))[:450],
        np.vstack([NOISE[1000:], np.tile(NOISE[:300], (4, 1))]),
        np.tile(NOISE[:300].round(1), (4, 1)),
    ],
    ids=["whole loops", "half a repeat", "after a lead-in", "rounded"],
)
def test_a_replayed_loop_is_measured_and_warned_of(values):
    for record in (read(values), as_record(values)):
        assert record.repeats_every == 300
        assert len(record.warnings) == 1


def test_noise_sinusoids_and_a_signal_at_rest_are_no_replay():
    phase = 2 * np.pi * 0.7 * np.arange(1200) / 30
    sinusoids = np.column_stack([np.sin(phase), np.cos(phase) + np.sin(3 * phase)])
    decayed = sinusoids * np.exp(-phase / 10)[:, None]
    for values in (NOISE, NOISE.round(), sinusoids.round(5), decayed.round(2)):
        assert as_record(values).repeats_every == 0


def test_runs_are_told_from_dropouts():
    assert read(NOISE, run=np.arange(1200) // 400).has_runs
    assert read(NOISE, time=np.arange(1200) % 400 / 30).has_runs
    assert as_record([NOISE[:600], NOISE[600:]]).has_runs
    dropout = read(NOISE, time=(np.arange(1200) + 5 * (np.arange(1200) >= 600)) / 30)
    assert (dropout.starts, dropout.has_runs) == ((0, 600), False)


def test_a_record_stored_without_the_field_is_known_to_have_runs():
    arrays = {}
    stored = codec.encode(read(NOISE, time=np.arange(1200) % 400 / 30), arrays)
    del stored["has_runs"], stored["repeats_every"]
    stored["warnings"] = ["The time restarts 2 times over stamps already used."]
    assert codec.decode(koopjax.Record, stored, arrays).has_runs
    assert not codec.decode(koopjax.Record, stored | {"warnings": []}, arrays).has_runs
