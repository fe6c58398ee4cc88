"""netCDF: packed values, time units, coordinates and groups."""

import h5py
import numpy as np
import pytest
import xarray

import koopjax

LEVEL = np.round(15 + np.random.default_rng(0).normal(size=(48, 3)), 3)
PACKING = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 15.0, "_FillValue": -32000}


def dataset(units="hours since 2020-01-01", **time_attributes):
    level = LEVEL.copy()
    level[20, 1] = np.nan
    return xarray.Dataset(
        {"level": (("time", "station"), level, {"units": "m"})},
        {
            "time": ("time", np.arange(48.0), {"units": units, **time_attributes}),
            "station": ["north", "mid", "south"],
            "lat": ("station", [51.0, 52.5, 50.2]),
        },
    )


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize("order", [("time", "station"), ("station", "time")])
def test_packed_values_are_unpacked(engine, order, tmp_path):
    dataset().transpose(*order).to_netcdf(tmp_path / "a.nc", engine=engine, encoding={"level": PACKING})
    record = koopjax.read(tmp_path / "a.nc")
    np.testing.assert_allclose(record.values, np.delete(LEVEL, 20, axis=0), atol=1e-9)
    assert (record.dt, record.starts) == (3600, (0, 20))
    assert (record.channels, record.units) == (("north", "mid", "south"), ("m",) * 3)


@pytest.mark.parametrize(
    ("units", "calendar", "dt"),
    [
        ("days since 1850-1-1 0:0:0", "noleap", 86400),
        ("hours since 1-1-1 00:00:0.0", "standard", 3600),
        ("months since 1990-01-01", "360_day", 365.2425 / 12 * 86400),
        ("milliseconds since 2024-03-04T12:00:00Z", "standard", 1e-3),
        ("minutes", "standard", 60),
    ],
)
def test_time_units(units, calendar, dt, tmp_path):
    dataset(units, calendar=calendar).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert koopjax.read(tmp_path / "a.nc").dt == pytest.approx(dt, rel=1e-9)


def test_a_masked_grid_in_a_group(tmp_path):
    field = np.random.default_rng(1).normal(size=(48, 4, 5))
    field[:, 0, 0] = np.nan
    axes = {"lat": np.arange(4.0), "lon": np.arange(5.0), "time": dataset()["time"]}
    grid = xarray.Dataset({"sst": (("time", "lat", "lon"), field)}, axes)
    grid.to_netcdf(tmp_path / "a.nc", engine="h5netcdf", group="ocean")
    record = koopjax.read(tmp_path / "a.nc")
    assert (record.shape, record.dt) == ((4, 5), 3600)
    np.testing.assert_array_equal(record.values, np.nan_to_num(field).reshape(48, -1))


def test_a_huge_or_linked_variable_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "huge.nc", "w") as file:
        file.create_dataset("x", (10**6, 10**4), "i2", chunks=(100, 100)).attrs["scale_factor"] = 0.1
    with pytest.raises(koopjax.InputError, match="too large"):
        koopjax.read(tmp_path / "huge.nc")
    with h5py.File(tmp_path / "linked.nc", "w") as file:
        file.attrs["_NCProperties"] = "version=2"
        file["x"] = h5py.ExternalLink(tmp_path / "huge.nc", "x")
    with pytest.raises(koopjax.InputError, match="other files"):
        koopjax.read(tmp_path / "linked.nc")
