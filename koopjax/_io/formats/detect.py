"""Tell a file's format from its first bytes, since extensions often mislead, and call its loader."""

import codecs
import gzip
import io
import re
import zipfile
from enum import StrEnum
from pathlib import Path
from typing import IO

from ..._errors import InputError
from .. import limits
from ..options import ReadOptions
from ..table import Log, NamedArrays, Table
from . import comtrade, frames, hdf5, matlab, netcdf, numpy_files, workbook
from .text import delimited
from .text.decoding import check_is_text


class _Format(StrEnum):
    """A kind of file. Each value is how an error message names it."""

    GZIP = "gzip"
    ZIP = "zip"
    EXCEL = "Excel"
    NUMPY = "NumPy"
    MATLAB = "MATLAB"
    HDF5 = "HDF5"
    NETCDF_CLASSIC = "netCDF"
    PARQUET = "Parquet"
    COMTRADE = "COMTRADE"
    TEXT = "text"


# The bytes that are examined to tell the format, and those that are read at a time from a stream.
_HEAD_BYTES = 2**20
_BLOCK_BYTES = 2**22
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    b"\x1f\x8b": _Format.GZIP,
    b"PK\x03\x04": _Format.ZIP,
    b"\xd0\xcf\x11\xe0": _Format.EXCEL,
    b"\x93NUMPY": _Format.NUMPY,
    b"PAR1": _Format.PARQUET,
    b"CDF\x01": _Format.NETCDF_CLASSIC,
    b"CDF\x02": _Format.NETCDF_CLASSIC,
    _HDF5_SIGNATURE: _Format.HDF5,
}
# The openings of files that are recognised but not read, and what to tell the user.
_REFUSALS = {
    rb"\x80[\x02-\x05]": "The file is a pickle, which koopjax never loads. Save it as Parquet, CSV or .npz.",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": (
        "The file is compressed, and not with gzip. Unpack it, and give the recording inside."
    ),
    rb'\s*(\{\s*"|\[\s*(\{|\[\s*-?\d))': "The file is JSON, which koopjax does not read. Export it as CSV.",
    rb"(?i)\s*<(\?xml|!doctype|html|table)": (
        "The file is HTML or XML, whatever its name says. Download it again if it is a web page, or save "
        "it as CSV or .xlsx."
    ),
    rb"version https://git-lfs": "The file is a Git LFS pointer, not the data. Fetch them with git lfs pull.",
    rb"CDF\x05": "The file is netCDF in the CDF-5 layout, which koopjax does not read. Save it as netCDF-4.",
}
_NO_CONFIGURATION = "If it is COMTRADE, put its .cfg, which holds the scaling and the rate, beside it."
# Deflate cannot shrink data more than 1032-fold. The size that a truncated gzip file states is arbitrary,
# so it is believed only in this range of ratios, where unpacking in order to see would be slow.
_CREDIBLE_GZIP_RATIOS = (500, 1032)


def _detect_format(head: bytes, path: Path) -> _Format:
    suffix = path.suffix.lower()
    if suffix in (".cfg", ".cff") or (suffix == ".dat" and comtrade.sibling(path, ".cfg")):
        return _Format.COMTRADE
    # MATLAB v7.3 is HDF5 after a header of 512 bytes, and v4 has no signature.
    if head[512:520] == _HDF5_SIGNATURE:
        return _Format.HDF5
    has_matlab_header = head.startswith(b"MATLAB") and b"MAT-file" in head[:32]
    if has_matlab_header or (suffix == ".mat" and b"\0" in head[:128]):
        return _Format.MATLAB
    for pattern, refusal in _REFUSALS.items():
        if re.match(pattern, head.removeprefix(codecs.BOM_UTF8)[:256]):
            raise InputError(refusal)
    return next((found for mark, found in _SIGNATURES.items() if head.startswith(mark)), _Format.TEXT)


def _check_line_count(stream: IO[bytes] | gzip.GzipFile, head: bytes, size: int) -> None:
    """Refuse text of `size` bytes with more lines than the limit on rows, holding only a block at a time."""
    # The lines are counted only if those of the head suggest that there may be half as many as the limit.
    if 2 * head.count(b"\n") * size < limits.MAX_ROWS * len(head):
        return
    # A double-spaced file has two lines for each row.
    lines_per_row = 2 if 3 * len(re.findall(rb"\n\r*\n", head)) > head.count(b"\n") else 1
    lines = -delimited.MAX_PREAMBLE_LINES
    stream.seek(0)
    while block := stream.read(_BLOCK_BYTES):
        lines += block.count(b"\n")
        limits.check_rows(lines // lines_per_row)
        limits.check_size(stream.tell())
    stream.seek(0)


def _unpack_gzip(file: IO[bytes], path: Path, options: ReadOptions) -> IO[bytes]:
    """Return the contents of a gzip file, refusing as early as possible what cannot be read."""
    file.seek(-4, io.SEEK_END)
    stated_size = int.from_bytes(file.read(4), "little")
    lowest, highest = _CREDIBLE_GZIP_RATIOS
    if lowest * file.tell() < stated_size <= highest * file.tell():
        limits.check_size(stated_size)
    file.seek(0)
    contents = io.BytesIO()
    with gzip.GzipFile(fileobj=file) as stream:
        head = stream.read(_HEAD_BYTES)
        if head and _detect_format(head, path) is _Format.TEXT:
            check_is_text(head)
            if options.window is None:
                _check_line_count(stream, head, stated_size)
        stream.seek(0)
        while block := stream.read(_BLOCK_BYTES):
            contents.write(block)
            limits.check_size(contents.tell())
    contents.seek(0)
    return contents


def _load_zip(file: IO[bytes], options: ReadOptions, log: Log) -> Table | NamedArrays:
    """Load a .npz file or a workbook, both of which are zip archives."""
    archive = zipfile.ZipFile(file)
    limits.check_size(sum(member.file_size for member in archive.infolist()))
    members = [member.filename for member in archive.infolist() if not member.is_dir()]
    if all(name.endswith(".npy") for name in members):
        return numpy_files.load_npz(archive, options, log)
    if not {"[Content_Types].xml", "mimetype"} & set(members):
        raise InputError("The file is a zip archive. Unpack it, and give the recording inside.")
    file.seek(0)
    return workbook.load(file, options, log)


def _load_hdf5(file: IO[bytes], options: ReadOptions, log: Log) -> Table | NamedArrays:
    """Load netCDF-4, MATLAB v7.3 or plain HDF5."""
    import h5py

    with h5py.File(file, "r") as root:
        if netcdf.follows_conventions(root):
            hdf5.check_safe_to_load(root)
            return netcdf.load(file, "h5netcdf", options)
        if "#subsystem#" in root:
            hdf5.check_safe_to_load(root)
            if contents := matlab.load_objects(file, options, log):
                return contents
        return hdf5.load(root, options)


def _load_text(file: IO[bytes], head: bytes, path: Path, options: ReadOptions, log: Log) -> Table:
    if path.suffix.lower() == ".dat":
        # COMTRADE data start with the sample numbers 1 and 2.
        if head.startswith(b"\1\0\0\0"):
            raise InputError(f"The file is binary, with no description of its layout. {_NO_CONFIGURATION}")
        if re.match(rb" *0*1,[-\d, ]+\r?\n *0*2,[-\d, ]+\r?\n", head):
            log.warnings.append(f"The file was read as plain numbers. {_NO_CONFIGURATION}")
    check_is_text(head)
    if options.window is None:
        _check_line_count(file, head, file.seek(0, io.SEEK_END))
    return delimited.load(file, options, log)


def _load_stream(
    file: IO[bytes], path: Path, options: ReadOptions, log: Log, is_unpacked: bool = False
) -> Table | NamedArrays:
    """Load an open file. `is_unpacked` says that it is the contents of a gzip file."""
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    if not head:
        raise InputError("The file is empty. Export the recording again.")
    found = _detect_format(head, path)
    if found in (_Format.COMTRADE, _Format.PARQUET, _Format.TEXT) and options.variable is not None:
        raise InputError("The file holds one table, so --variable does not apply. Use --channels.")
    try:
        match found:
            case _Format.GZIP if is_unpacked:
                raise InputError("The file is an archive inside an archive. Unpack it first.")
            case _Format.GZIP:
                inner = Path(path.stem)
                return _load_stream(_unpack_gzip(file, inner, options), inner, options, log, is_unpacked=True)
            case _Format.ZIP:
                return _load_zip(file, options, log)
            case _Format.EXCEL:
                return workbook.load(file, options, log)
            case _Format.NUMPY:
                return numpy_files.load_npy(file, options)
            case _Format.MATLAB:
                return matlab.load(file, options, log)
            case _Format.HDF5:
                return _load_hdf5(file, options, log)
            case _Format.NETCDF_CLASSIC:
                return netcdf.load(file, "scipy", options)
            case _Format.PARQUET:
                return frames.load_parquet(file, options, log)
            case _Format.COMTRADE if is_unpacked:
                raise InputError("Compressed COMTRADE files are not read. Unpack them first.")
            case _Format.COMTRADE:
                return comtrade.load(path, options, log)
            case _Format.TEXT:
                return _load_text(file, head, path, options, log)
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:
        # The parsers share no type of error, and a damaged file can raise nearly any.
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"The file cannot be read as {found}: it is truncated or damaged ({detail}). "
            "Copy or export it again."
        ) from error


def _check_is_file(path: Path) -> None:
    if path.is_dir():
        raise InputError("This is a folder. Give the path of a recording.")
    if not path.exists():
        raise InputError("There is no such file. Give the path of a recording.")
    if not path.is_file():
        raise InputError("This is not a regular file. Give the path of a recording.")


def load(path: Path, options: ReadOptions, log: Log) -> Table | NamedArrays:
    """Return the file's table, or its named arrays."""
    try:
        _check_is_file(path)
        limits.check_size(path.stat().st_size)
        with path.open("rb") as file:
            return _load_stream(file, path, options, log)
    except OSError as error:
        raise InputError(
            f"The file cannot be opened ({error.strerror}). Check its path and permissions."
        ) from error
    except MemoryError:
        raise InputError("The file is too large for the free memory. Export a shorter stretch.") from None
