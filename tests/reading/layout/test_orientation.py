"""Which axis is time, and grids and very wide tables."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import io

import koopjax
from koopjax._cli.inspection import describe
from koopjax._io.coerce import as_record
from koopjax._io.summary import what_was_read

FIELD = np.sin(0.6 * np.arange(60)[:, None] + np.linspace(0, 7, 160))
GRID = FIELD.reshape(60, 10, 16)


@pytest.fixture
def read_array(tmp_path):
    def read(array, **options):
        np.save(tmp_path / "a.npy", array)
        return koopjax.read(tmp_path / "a.npy", **options)

    return read


@pytest.mark.parametrize("array", [FIELD, FIELD.T, np.tile(FIELD, 20) + np.arange(3200), GRID])
def test_a_guessed_axis_is_a_warning(array, read_array):
    assert "--time-axis" in read_array(array).warnings[0]


@pytest.mark.parametrize("shape", [(3000, 40), (300, 3), (3, 300)])
def test_a_plainly_long_axis_is_none(shape, read_array):
    record = read_array(np.random.default_rng(0).normal(size=shape))
    assert (len(record.values), record.warnings) == (max(shape), ())


@pytest.mark.parametrize(("array", "axis"), [(FIELD, 0), (FIELD.T, 1), (FIELD.T, -1)])
def test_time_axis_in_every_format(array, axis, read_array, tmp_path):
    np.savetxt(tmp_path / "a.csv", array, delimiter=",")
    io.savemat(tmp_path / "a.mat", {"x": array})
    sources = (tmp_path / "a.csv", tmp_path / "a.mat", pd.DataFrame(array))
    for record in (read_array(array, time_axis=axis), *(koopjax.read(s, time_axis=axis) for s in sources)):
        np.testing.assert_array_equal(record.values, FIELD)
        assert not record.warnings


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_grid(axis, read_array, tmp_path):
    stored = np.moveaxis(GRID, 0, axis)
    np.savez(tmp_path / "a.npz", field=stored, t=np.arange(60) / 20)
    for record in (read_array(stored, time_axis=axis), koopjax.read(tmp_path / "a.npz"), as_record(GRID)):
        np.testing.assert_array_equal(record.values, FIELD)
        assert (record.shape, record.warnings) == ((10, 16), ())


def test_grid_keeps_still_and_masked_cells(read_array):
    grid = GRID.copy()
    grid[:, 0], grid[:, 5, 5], grid[20, 3, 3] = 1.0, np.nan, -9999
    record = read_array(grid, time_axis=0)
    assert (record.shape, record.starts, record.values.shape) == ((10, 16), (0, 20), (59, 160))
    assert "'x85'" in record.warnings[0]


def test_grid_with_an_input(tmp_path):
    np.savez(tmp_path / "a.npz", field=GRID, u=np.arange(60) // 7 % 2)
    record = koopjax.read(tmp_path / "a.npz", inputs="u")
    assert (record.shape, record.inputs, record.channels[-1]) == ((10, 16), 1, "u")
    assert any("--inputs" in warning for warning in koopjax.read(tmp_path / "a.npz").warnings)


def test_wide_table_is_cleaned_as_a_narrow_one(monkeypatch):
    values = np.random.default_rng(0).normal(size=(60, 5000))
    values[:, 100], values[:, 200], values[5:, 300], values[30, 400] = 2.0, values[:, 50], np.nan, np.inf
    values[:, 500] = (9.5 * np.arange(60) + 180) % 360 - 180
    frame = pd.DataFrame(values).add_prefix("p")
    frame.insert(0, "time", np.arange(60) / 20)
    frame["u"], frame["state"] = np.arange(60) // 7 % 2, "fine"
    wide = koopjax.read(frame)
    monkeypatch.setattr("koopjax._io.formats.frames.WIDE_COLUMNS", 10**6)
    narrow = koopjax.read(frame)
    np.testing.assert_array_equal(wide.values, narrow.values)
    assert (wide.channels, wide.starts, wide.dt) == (narrow.channels, (0, 30), 0.05)
    assert list(wide.dropped) == list(narrow.dropped) == ["p100", "p200", "p300", "u", "state"]
    assert wide.switches.names == ("u",)


def test_wide_record_takes_little_memory_and_few_words(tmp_path):
    values = np.random.default_rng(0).normal(size=(100, 50_000))
    values[:, 1000:9000] = 0
    np.save(tmp_path / "a.npy", values)
    tracemalloc.start()
    record = koopjax.read(tmp_path / "a.npy", time_axis=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * values.nbytes
    assert "42,000 channels" in what_was_read(record)
    assert len(what_was_read(record)) < 500
    assert len(describe(record, "a.npy").splitlines()) < 150


@pytest.mark.parametrize("axis", [2, "rows", 0.5])
def test_bad_axis(axis, read_array):
    with pytest.raises(koopjax.InputError, match="--time-axis"):
        read_array(FIELD, time_axis=axis)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["bare", "named", "dated", "turned", "decimal comma"])
def test_wide_text_takes_little_memory(layout, tmp_path):
    values = np.random.default_rng(0).normal(size=(24, 5000)).round(6)
    frame, path = pd.DataFrame(values).add_prefix("p"), tmp_path / "a.csv"
    if layout in ("named", "dated", "decimal comma"):
        seconds = np.arange(24) / 20
        frame.insert(0, "time", pd.to_datetime(seconds + 1e9, unit="s") if layout == "dated" else seconds)
        frame.iloc[10, 77] = np.nan
        values = np.delete(values, 10, axis=0)
    marks = {"sep": ";", "decimal": ","} if layout == "decimal comma" else {}
    frame.to_csv(path, header="time" in frame, index=False, **marks)
    tracemalloc.start()
    record = koopjax.read(path, time_axis=0 if layout == "bare" else None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(record.values, values.T if layout == "turned" else values)
    assert record.dt == (0.05 if "time" in frame else None)
    assert ("--time-axis 0" in " ".join(record.warnings)) == (layout == "turned")
    assert peak < 10 * values.nbytes


def test_lines_of_megabytes(tmp_path):
    values = np.random.default_rng(0).normal(size=(3, 50_000))
    np.savetxt(tmp_path / "a.txt", values, header="dt = 0.05")
    record = koopjax.read(tmp_path / "a.txt", time_axis=1)
    np.testing.assert_array_equal(record.values, values.T)
    assert record.dt == 0.05


def test_a_matrix_of_inputs_by_its_name(tmp_path):
    io.savemat(tmp_path / "a.mat", {"X": FIELD[:, :3].T, "U": FIELD[:, 50:52].T})
    record = koopjax.read(tmp_path / "a.mat", inputs="U")
    assert (record.channels[3:], record.inputs) == (("U_0", "U_1"), 2)


@pytest.mark.parametrize("index", [False, True])
def test_numbers_over_wide_text_are_its_names(index, read_text):
    values = np.random.default_rng(0).normal(size=(8, 4200)).round(3)
    np.testing.assert_array_equal(read_text(pd.DataFrame(values).to_csv(index=index)).values, values)
