"""Load netCDF files with xarray, which applies their scale, offset and fill value (the CF conventions)."""

from __future__ import annotations

import re
import warnings
from typing import IO, TYPE_CHECKING, Literal

import numpy as np

from .. import kinds
from ..limits import check_rows, check_size
from ..options import ReadOptions
from ..table import NamedArrays

if TYPE_CHECKING:
    import h5py
    import xarray

# The netCDF library leaves one of these attributes, and so does any writer that packs values in its way.
_NETCDF_ATTRIBUTES = frozenset(
    {"_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates", "scale_factor", "add_offset", "_FillValue"}
)
_TIME_UNITS = re.compile(r"\s*([a-z]+)\s+since\s", re.IGNORECASE)
_SECONDS = kinds.SECONDS | {
    **dict.fromkeys(("d",), kinds.SECONDS["day"]),
    **dict.fromkeys(("month", "months"), kinds.MEAN_MONTH),
    **dict.fromkeys(("year", "years"), 12 * kinds.MEAN_MONTH),
}


def follows_conventions(root: h5py.File) -> bool:
    """Return whether an HDF5 file is netCDF, or packs its values as netCDF does."""

    def is_marked(_: str, node: h5py.HLObject) -> bool | None:
        # Any result but None ends the visit.
        return True if _NETCDF_ATTRIBUTES.intersection(node.attrs) else None

    return bool(is_marked("", root) or root.visititems(is_marked))


def _decode_time(variable: xarray.Variable, seconds_per_unit: float) -> np.ndarray:
    """Return a time with units such as "hours since 2020-01-01" as dates, or else as elapsed time."""
    from xarray.coders import CFDatetimeCoder

    try:
        return CFDatetimeCoder(use_cftime=False).decode(variable).to_numpy()
    except (ValueError, OverflowError):
        # NumPy has no such calendar, unit or year, but only the differences matter.
        counts = variable.to_numpy().astype(float)
        microseconds = (counts - np.fmin.reduce(counts, axis=None)) * seconds_per_unit * 1e6
        return np.round(microseconds).astype("timedelta64[us]")


def _add_group(contents: NamedArrays, prefix: str, dataset: xarray.Dataset) -> None:
    """Add a group's data and times to `contents`, with the labels that can name a matrix's columns."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    for key, variable in dataset.variables.items():
        name = f"{prefix}{key}"
        unit = str(variable.attrs.get("units", ""))
        since = _TIME_UNITS.match(unit)
        is_axis = key in dataset.coords
        if key in bounds:
            continue
        if since and since[1].lower() in _SECONDS:
            contents.arrays[name] = _decode_time(variable, _SECONDS[since[1].lower()])
        elif is_axis and variable.dtype.kind in "USO":
            contents.arrays[f"{name}_names"] = variable.to_numpy()
        elif not is_axis or kinds.mentions_time(str(key)) or unit.casefold() in kinds.SECONDS:
            contents.arrays[name] = variable.to_numpy()
            contents.units[name] = unit


def load(file: IO[bytes], engine: Literal["scipy", "h5netcdf"], options: ReadOptions) -> NamedArrays:
    """Return the variables of a file. The engine is "scipy" for classic netCDF, and "h5netcdf" for version 4.

    Coordinates other than time, such as latitude, are left out.
    """
    import xarray

    file.seek(0)
    contents = NamedArrays({})
    with warnings.catch_warnings(action="ignore"):
        if engine == "scipy":
            groups = {"/": xarray.open_dataset(file, engine=engine, decode_times=False)}
        else:
            groups = xarray.open_groups(file, engine=engine, decode_times=False, phony_dims="sort")
        try:
            variables = [variable for dataset in groups.values() for variable in dataset.variables.values()]
            check_size(sum(8 * variable.size for variable in variables))
            if options.takes_every_row:
                check_rows(max((size for variable in variables for size in variable.shape), default=0))
            for path, dataset in groups.items():
                _add_group(contents, "".join(f"{part}." for part in path.split("/") if part), dataset)
        finally:
            for dataset in groups.values():
                dataset.close()
    return contents
