"""A file's format, told from its first bytes, since extensions often lie."""

import codecs
import gzip
import io
import re
import zipfile
from pathlib import Path
from typing import IO

from ..._errors import InputError
from ..options import Request
from ..table import Log, Table, check_size
from . import comtrade as relay
from . import containers, frames, hdf5, workbook
from .containers import Variables
from .text import delimited
from .text.decoding import check_text

_HEAD = 2**20
_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    b"\x1f\x8b": "gzip",
    b"PK\x03\x04": "zip",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"\x93NUMPY": "NumPy",
    b"PAR1": "Parquet",
    _HDF5: "HDF5",
}
_REFUSED = {
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": (
        "The file is compressed, and not with gzip. Unpack it, and give the recording inside."
    ),
    rb'\s*(\{\s*"|\[\s*(\{|\[\s*-?\d))': "The file is JSON, which koopjax does not read. Export it as CSV.",
    rb"(?i)\s*<(\?xml|!doctype|html|table)": (
        "The file is HTML or XML, whatever its name says. Download it again if it is a web page, or save "
        "it as CSV or .xlsx."
    ),
    rb"version https://git-lfs": "The file is a Git LFS pointer, not the data. Fetch them with git lfs pull.",
}
_NO_CONFIG = "If it is COMTRADE, put its .cfg, which holds the scaling and the rate, beside it."


def _format(head: bytes, path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix in (".cfg", ".cff") or (suffix == ".dat" and relay.sibling(path, ".cfg")):
        return "COMTRADE"
    if head[512:520] == _HDF5:
        return "HDF5"
    if (head.startswith(b"MATLAB") and b"MAT-file" in head[:32]) or (
        suffix == ".mat" and b"\0" in head[:128]
    ):
        return "MATLAB"
    if head[:1] == b"\x80" and head[1:2] in b"\x02\x03\x04\x05":
        raise InputError("The file is a pickle, which koopjax never loads. Save it as Parquet, CSV or .npz.")
    for pattern, refusal in _REFUSED.items():
        if re.match(pattern, head.removeprefix(codecs.BOM_UTF8)[:256]):
            raise InputError(refusal)
    return next((name for mark, name in _SIGNATURES.items() if head.startswith(mark)), "text")


def _unpacked(file: IO[bytes], path: Path) -> IO[bytes]:
    file.seek(-4, io.SEEK_END)
    stated = int.from_bytes(file.read(4), "little")
    # The stated size is arbitrary in a truncated file, and deflate cannot shrink more than 1032-fold.
    if 500 * file.tell() < stated <= 1032 * file.tell():
        check_size(stated)
    file.seek(0)
    content = io.BytesIO()
    with gzip.open(file) as stream:
        while block := stream.read(16 * _HEAD):
            if not content.tell() and _format(block, path) == "text":
                check_text(block)
            content.write(block)
            check_size(content.tell())
    content.seek(0)
    return content


def _load(file: IO[bytes], path: Path, asked: Request, log: Log, depth: int = 0) -> Table | Variables:
    head = file.read(_HEAD)
    file.seek(0)
    if not head:
        raise InputError("The file is empty. Export the recording again.")
    kind = _format(head, path)
    if depth > 1:
        raise InputError("The file is an archive inside an archive. Unpack it first.")
    try:
        if kind == "gzip":
            return _load(_unpacked(file, Path(path.stem)), Path(path.stem), asked, log, depth + 1)
        if kind == "zip":
            archive = zipfile.ZipFile(file)
            members = [member.filename for member in archive.infolist() if not member.is_dir()]
            check_size(sum(member.file_size for member in archive.infolist()))
            if all(name.endswith(".npy") for name in members):
                return containers.load_npz(archive, log)
            if not {"[Content_Types].xml", "mimetype"} & set(members):
                raise InputError("The file is a zip archive. Unpack it, and give the recording inside.")
            file.seek(0)
            kind = "Excel"
        if kind == "Excel":
            return workbook.load(file, asked, log)
        loaders = {"NumPy": containers.load_npy, "MATLAB": containers.load_mat, "HDF5": hdf5.load}
        if kind in loaders:
            return loaders[kind](file)
        if asked.variable is not None:
            raise InputError("The file holds one table, so --variable does not apply. Use --channels.")
        if kind == "COMTRADE":
            if depth:
                raise InputError("Compressed COMTRADE files are not read. Unpack them first.")
            if asked.time_axis:
                raise InputError("COMTRADE has a row for each sample, so --time-axis does not apply.")
            return relay.load(path, log)
        if kind == "Parquet":
            return frames.load_parquet(file, asked, log)
        if path.suffix.lower() == ".dat":
            if head.startswith(b"\1\0\0\0"):
                raise InputError(f"The file is binary, with no description of its layout. {_NO_CONFIG}")
            if re.match(rb" *0*1,[-\d, ]+\r?\n *0*2,[-\d, ]+\r?\n", head):
                log.warnings.append(f"The file was read as plain numbers. {_NO_CONFIG}")
        check_text(head)
        return delimited.load(file, asked, log)
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:
        # The parsers share no error type, and a damaged file can raise nearly any.
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"The file cannot be read as {kind}: it is truncated or damaged ({detail}). "
            "Copy or export it again."
        ) from error


def load(path: Path, asked: Request, log: Log) -> Table | Variables:
    """The file's table, or its named arrays."""
    try:
        if not path.is_file():
            what = (
                "This is a folder"
                if path.is_dir()
                else "This is not a regular file"
                if path.exists()
                else "There is no such file"
            )
            raise InputError(f"{what}. Give the path of a recording.")
        check_size(path.stat().st_size)
        with path.open("rb") as file:
            return _load(file, path, asked, log)
    except OSError as error:
        raise InputError(
            f"The file cannot be opened ({error.strerror}). Check its path and permissions."
        ) from error
    except MemoryError:
        raise InputError("The file is too large for the free memory. Export a shorter stretch.") from None
