"""Binary formats, and the property that a table reads back the same from any form."""

import gzip
import pickle
import struct

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import koopjax
from koopjax import InputError


def write_text(frame, path, rng):
    delimiter, decimal = [(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ".")][
        rng.integers(6)
    ]
    text = frame.to_csv(
        index=False,
        sep=delimiter,
        decimal=decimal,
        na_rep=rng.choice(["NaN", "NA", "null"]),
        lineterminator=rng.choice(["\n", "\r\n"]),
    )
    text = rng.choice(["", "Export\n", "# one\n# two\n\n"]) + text + rng.choice(["", "\n\n"])
    data = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    path.write_bytes(gzip.compress(data) if rng.random() < 0.3 else data)


def write_mat(frame, path, rng):
    values = frame.to_numpy()
    layouts = [
        {"data": values, "names": np.array(frame.columns, dtype=object)},
        {"run": {"t": values[:, 0], "y": values[:, 1:].T, "labels": list(frame.columns[1:])}},
    ]
    savemat(path, layouts[rng.integers(2)], do_compression=bool(rng.integers(2)))


def write_mat73(frame, path, rng):
    """The layout of MATLAB's -v7.3: a 512-byte header, transposed arrays, and cells as references."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("data", data=frame.to_numpy().T).attrs["MATLAB_class"] = np.bytes_("double")
        names = file.create_dataset("names", (frame.shape[1], 1), h5py.ref_dtype)
        names.attrs["MATLAB_class"] = np.bytes_("cell")
        for index, name in enumerate(frame.columns):
            text = file.create_dataset(f"#refs#/{index}", data=np.array([[ord(c)] for c in name], np.uint16))
            text.attrs["MATLAB_class"] = np.bytes_("char")
            names[index, 0] = text.ref
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "pmu.txt": write_text,
    "pmu.csv": write_text,
    "pmu.xlsx": lambda frame, path, rng: frame.to_excel(
        path, index=False, startrow=rng.integers(3), startcol=rng.integers(3)
    ),
    "pmu.mat": write_mat,
    "pmu73.mat": write_mat73,
    "pmu.npy": lambda frame, path, rng: np.save(path, frame.to_records(index=False)),
    "pmu.npz": lambda frame, path, rng: np.savez(path, **frame),
    "pmu.parquet": lambda frame, path, rng: (
        frame.set_index("time") if rng.integers(2) else frame
    ).to_parquet(path),
}


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("name", WRITERS)
def test_table_reads_back_the_same(name, seed, tmp_path):
    rng = np.random.default_rng([seed, list(WRITERS).index(name)])
    rows, width, rate = rng.integers(60, 200), rng.integers(2, 7), rng.choice([10, 25, 30, 50, 60, 120])
    values = (rng.normal(size=(rows, width)) + rng.normal(0, 20, width)) * 10.0 ** rng.integers(-7, 7, width)
    names = [f"Süd{index}" for index in range(width)]
    frame = pd.DataFrame(values, columns=names)
    frame.insert(0, "time", np.round(np.arange(rows) / rate, rng.choice([3, 6, 12])))
    hole, gap = rng.integers(5, 20), rng.integers(30, 50)
    frame.iloc[hole, rng.integers(width) + 1] = np.nan
    WRITERS[name](frame.drop(index=[gap, gap + 1]), tmp_path / name, rng)

    record = koopjax.read(tmp_path / name)
    assert (record.channels, record.dt, record.starts) == (tuple(names), 1 / rate, (0, hole, gap - 1))
    # openpyxl writes 16 digits.
    expected = np.delete(values, [hole, gap, gap + 1], axis=0)
    np.testing.assert_allclose(record.values, expected, rtol=1e-15 if name.endswith("xlsx") else 0)


@pytest.mark.parametrize("name", list(WRITERS)[2:])
@pytest.mark.parametrize("share", [0.02, 0.5, 0.95])
def test_truncated_file_is_refused(name, share, table, tmp_path):
    path = tmp_path / name
    WRITERS[name](table.rename(columns=str.lower), path, np.random.default_rng(0))
    data = path.read_bytes()
    path.write_bytes(data[: int(share * len(data))])
    with pytest.raises(InputError, match="truncated"):
        koopjax.read(path)


def test_sheets(table, tmp_path):
    path = tmp_path / "pmu.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["a test"], "version": [2]}).to_excel(book, sheet_name="Notes")
        table.to_excel(book, sheet_name="First", index=False)
    assert koopjax.read(path).channels == ("V", "Freq", "P")
    with pd.ExcelWriter(path, mode="a") as book:
        table[["Time", "P"]].to_excel(book, sheet_name="Second", index=False)
    with pytest.raises(InputError, match=r"'First', 'Second'.*--variable"):
        koopjax.read(path)
    assert koopjax.read(path, variable="Second").channels == ("P",)
    with pytest.raises(InputError, match="Did you mean 'Second'"):
        koopjax.read(path, variable="Secnd")


def test_workbook_dates_across_midnight(table, tmp_path):
    table["Time"] = pd.date_range("2024-03-04 23:59:59", periods=60, freq="40ms")
    table.to_excel(tmp_path / "pmu.xlsx", index=False)
    record = koopjax.read(tmp_path / "pmu.xlsx")
    assert (record.dt, record.starts, len(record.values)) == (0.04, (0,), 60)


def test_several_arrays_ask_for_a_variable(tmp_path):
    speed, angle = np.random.default_rng(0).normal(size=(2, 3, 50))
    path = tmp_path / "run.mat"
    savemat(path, {"t": np.arange(50) / 100, "speed": speed, "angle": angle, "v": speed + 1j * angle})
    with pytest.raises(InputError, match=r"speed \(3 × 50\).*--variable"):
        koopjax.read(path)
    record = koopjax.read(path, variable="speed,angle")
    np.testing.assert_array_equal(record.values, np.vstack([speed, angle]).T)
    assert (record.dt, record.channels[3]) == (0.01, "angle_0")
    phasors = koopjax.read(path, variable="v").values
    np.testing.assert_allclose(phasors[:, 0] * np.exp(1j * phasors[:, 1]), speed[0] + 1j * angle[0])


def test_plain_array_and_stated_rate(tmp_path):
    values = np.random.default_rng(0).normal(size=(50, 3))
    np.save(tmp_path / "a.npy", values.T)
    record = koopjax.read(tmp_path / "a.npy")
    np.testing.assert_array_equal(record.values, values)
    assert (record.dt, record.channels) == (None, ("x0", "x1", "x2"))
    np.savez(tmp_path / "a.npz", x=values, fs=50)
    assert koopjax.read(tmp_path / "a.npz").dt == 0.02


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones((9, 2), complex), "complex"),
        (np.ones((2, 1100, 1000), np.int8), "limit is 1,048,576"),
        (np.ones((0, 2)), "no numeric array"),
    ],
)
def test_unusable_array(array, cause, tmp_path):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=cause):
        koopjax.read(tmp_path / "a.npy")


def test_huge_declared_shape_is_refused_before_allocating(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 9)}
        )
    with pytest.raises(InputError, match="too large"):
        koopjax.read(tmp_path / "a.npy")


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([{"a": 1}, None], dtype=object)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", objects)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "a.npz", "a.pkl"):
        with pytest.raises(InputError, match="pickle"):
            koopjax.read(tmp_path / name)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-31 01:59:59", periods=60, freq="20ms", tz="Europe/Berlin"),
        pd.timedelta_range(0, periods=60, freq="20ms"),
        pd.Index(np.arange(60) / 50),
        pd.Index(np.arange(60) * 20, name="time_ms"),
    ],
)
def test_frame_with_time_as_its_index(index, table):
    frame = table.drop(columns="Time").set_index(index).convert_dtypes()
    record = koopjax.read(frame)
    assert (record.dt, record.starts, record.channels) == (0.02, (0,), ("V", "Freq", "P"))


def test_frame_splits_where_rows_were_removed(table):
    assert koopjax.read(table.drop(columns="Time", index=[10, 11])).starts == (0, 10)


def test_frame_is_not_changed(table):
    table.loc[9, "Freq"] = 0
    before = table.copy()
    koopjax.read(table).values[:] = 0
    pd.testing.assert_frame_equal(table, before)


def comtrade_parts(kind, counts):
    config = (
        "Süd,relay,1999\n3,2A,1D\n1,VA,A,,kV,0.5,1,0,-32767,32767,1,1,P\n2,IA,A,,A,2,0,0,-32767,32767,1,1,P\n"
        f"1,trip,,,0\n50\n1\n1000,{len(counts)}\n01/02/2024,10:00:00.000000\n01/02/2024,10:00:00.000000\n{kind}\n1\n"
    )
    if kind == "ASCII":
        rows = [
            f"{k + 1},{1000 * k}, {a}, {b},0\r\n".replace("-32768", "99999").encode()
            for k, (a, b) in enumerate(counts)
        ]
    else:
        rows = [struct.pack("<IIhhH", k + 1, 1000 * k, a, b, 0) for k, (a, b) in enumerate(counts)]
    return config.encode("latin-1"), b"".join(rows)


@pytest.mark.parametrize("kind", ["ASCII", "BINARY"])
def test_comtrade(kind, tmp_path):
    counts = np.random.default_rng(0).integers(-3000, 3000, (40, 2))
    counts[10, 1] = -32768
    config, data = comtrade_parts(kind, counts)
    (tmp_path / "a.CFG").write_bytes(config)
    with pytest.raises(InputError, match=r"a\.dat"):
        koopjax.read(tmp_path / "a.CFG")
    (tmp_path / "a.dat").write_bytes(data)
    joined = b"--- file type: CFG ---\r\n%b--- file type: DAT %b ---\r\n%b" % (config, kind.encode(), data)
    (tmp_path / "b.cff").write_bytes(joined)
    for name in ("a.CFG", "a.dat", "b.cff"):
        record = koopjax.read(tmp_path / name)
        np.testing.assert_array_equal(record.values, np.delete(counts * [0.5, 2] + [1, 0], 10, axis=0))
        assert (record.dt, record.starts, record.units) == (0.001, (0, 10), ("kV", "A"))
        assert record.dropped == {"trip": "true/false"}
    (tmp_path / "a.dat").write_bytes(data[:-30])
    with pytest.raises(InputError, match="truncated"):
        koopjax.read(tmp_path / "a.CFG")


def test_channels_may_name_one_of_several_arrays(tmp_path):
    speed, angle = np.random.default_rng(0).normal(size=(2, 50, 3))
    np.savez(tmp_path / "run.npz", speed=speed, angle=angle)
    np.testing.assert_array_equal(koopjax.read(tmp_path / "run.npz", channels="speed").values, speed)
    for other in ("voltage", "0", None):
        with pytest.raises(koopjax.InputError, match="several arrays"):
            koopjax.read(tmp_path / "run.npz", channels=other)
