"""Arrays, lists of records and snapshot pairs."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

from koopjax import InputError, Record
from koopjax._io.coerce import as_record

VALUES = np.arange(12.0).reshape(6, 2)


@pytest.mark.parametrize(
    "data",
    [VALUES, VALUES.tolist(), list(VALUES), VALUES.astype(int), VALUES.astype(object), np.ma.array(VALUES)],
)
def test_array_is_taken_as_it_is(data):
    record = as_record(data, dt=0.5)
    np.testing.assert_array_equal(record.values, VALUES, strict=True)
    assert (record.channels, record.time[-1]) == (("x0", "x1"), 2.5)


def test_jax_vector_is_one_channel():
    assert as_record(jnp.ones(5)).values.shape == (5, 1)


def test_frame_is_read(table):
    assert as_record(table).dt == 1 / 30


def test_dt_overrides():
    record = as_record(as_record(VALUES, 0.5), dt=2)
    assert (record.dt, record.time[1]) == (2, 2)


def test_separate_records_stay_apart():
    record = as_record([VALUES, Record.from_pairs(VALUES[:2], VALUES[4:], dt=0.1), VALUES[:3]])
    assert (record.starts, record.dt) == ((0, 6, 8, 10), 0.1)
    assert (np.diff(record.time) > 0).all()


def test_pairs_are_chained_where_they_share_a_sample():
    np.testing.assert_array_equal(Record.from_pairs(VALUES[:-1], VALUES[1:]).values, VALUES)
    record = Record.from_pairs([1, 2, 5, 8], [2, 3, 6, 9])
    assert [segment.ravel().tolist() for segment in record.segments] == [[1, 2, 3], [5, 6], [8, 9]]
    with pytest.raises(InputError, match="one shape"):
        Record.from_pairs(VALUES, VALUES[1:])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.where(VALUES == 7, np.nan, VALUES), "row 3, column 1"),
        (np.ma.masked_equal(VALUES, 7), "masked"),
        (VALUES * 1j, "complex"),
        ([["a", "b"]], "numbers"),
        ([[1, 2], [3]], "one length"),
        (None, "numbers"),
        ([], "empty"),
        (np.broadcast_to(1.0, (150, 2000, 2000)), "limit is 1,048,576"),
        (list(np.ma.masked_equal(VALUES, 7)), "masked"),
        ([[1.0, np.ma.masked], [2.0, 3.0]], "masked"),
        ([VALUES, list(np.ma.masked_equal(VALUES, 7))], "masked"),
        ("pmu.csv", "koopjax.read"),
        ((VALUES, VALUES), r"from_pairs.*list"),
        ([VALUES, VALUES[:, :1]], "same channels"),
        ([as_record(VALUES, 0.1), as_record(VALUES, 0.2)], "one sampling step"),
        (dataclasses.replace(as_record(VALUES), values=VALUES[:3]), "do not match"),
        (dataclasses.replace(as_record(VALUES), starts=(0, 9)), "starts"),
    ],
)
def test_bad_data(data, cause):
    with pytest.raises(InputError, match=cause):
        as_record(data)


@pytest.mark.parametrize("seed", range(5))
def test_shuffled_pairs_share_the_same_samples(seed):
    rng = np.random.default_rng(seed)
    runs = [rng.normal(size=(length, 2)) for length in (40, 2, 17)]
    x, y = np.concatenate([run[:-1] for run in runs]), np.concatenate([run[1:] for run in runs])
    order = rng.permutation(len(x))
    record = Record.from_pairs(x[order], y[order])
    for found, run in zip(sorted(record.segments, key=len), sorted(runs, key=len), strict=True):
        np.testing.assert_array_equal(found, run)
    assert not record.warnings
    assert "repeat" in Record.from_pairs(np.tile(x, (2, 1)), np.tile(y, (2, 1))).warnings[0]


@pytest.mark.parametrize("seed", range(5))
def test_shuffled_pairs_of_rounded_samples_form_one_chain(seed):
    rng = np.random.default_rng(seed)
    values = np.vstack([[99, 99], rng.integers(0, 6, (300, 2))]).astype(float)
    pairs = np.hstack([values[:-1], values[1:]])
    record = Record.from_pairs(*np.hsplit(rng.permutation(pairs), 2))
    assert record.starts == (0,)
    assert sorted(np.hstack([record.values[:-1], record.values[1:]]).tolist()) == sorted(pairs.tolist())


def test_jitter_follows_the_rows_through_a_join_and_a_new_dt(read_times):
    stamps = np.arange(200) / 30 + np.random.default_rng(0).uniform(-1e-3, 1e-3, 200)
    uneven, even = read_times(stamps), read_times(np.arange(50) / 30)
    np.testing.assert_allclose(uneven.time + uneven.jitter, stamps, atol=1e-12)
    joined = as_record([even, uneven], dt=2 / 30)
    np.testing.assert_allclose(joined.jitter, np.append(np.zeros(50), 2 * uneven.jitter))


def test_each_pair_keeps_its_input_through_chaining():
    rng = np.random.default_rng(0)
    runs = [rng.normal(size=(length, 2)) for length in (30, 2, 9)]
    x = np.concatenate([run[:-1] for run in runs])
    y = np.concatenate([run[1:] for run in runs])
    u = rng.normal(size=len(x))
    order = rng.permutation(len(x))
    record = Record.from_pairs(x[order], y[order], inputs=u[order])
    assert (record.channels, record.inputs, len(record.starts)) == (("x0", "x1", "u0"), 1, 3)
    triples = np.concatenate([np.hstack([part[:-1], part[1:, :2]]) for part in record.segments])
    assert sorted(triples.tolist()) == sorted(np.column_stack([x, u, y]).tolist())


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: Record.from_pairs(x, x, x), "inputs=U"),
        (lambda x: Record.from_pairs(x, x, inputs=x[1:]), "each of the 200 pairs"),
        (lambda x: as_record(x, x), r"shape \(200, 2\)"),
    ],
)
def test_a_misplaced_array_is_described_and_not_printed(call, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        call(np.arange(400.0).reshape(200, 2))
    assert len(str(refusal.value)) < 160
