"""Convert text in any encoding to UTF-8, and refuse what is not text."""

import codecs
import io
import re
from typing import IO

import numpy as np

from ...._errors import InputError
from ...limits import WIDE_COLUMNS
from ...table import Log

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp866", "cp932", "gb18030", "cp949", "big5"]
_CONTROL_BYTES = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_DOS_END_OF_FILE = 0x1A
# The bytes that are examined to tell an encoding, and those searched for samples of it and for delimiters.
_PROBE_BYTES = 8192
_SEARCHED_BYTES = 2**18
# About a tenth of random bytes are control characters. Text with a stray one has far fewer than this share.
_MAX_CONTROL_SHARE = 0.005
# Without a byte-order mark, a table in UTF-16 has a zero in most of every other byte, and few elsewhere.
_MIN_ZERO_SHARE = 0.7
_MAX_STRAY_ZERO_SHARE = 0.1
# Only the first bytes of a file, which hold its header, are converted if the rest is ASCII.
_HEADER_BYTES = 2**16
LONGEST_LINE_BYTES = 2**20


def _utf16_or_32(head: bytes) -> str | None:
    """Return the encoding if the text is UTF-16 or UTF-32, and otherwise None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even = head[0:_PROBE_BYTES:2]
    odd = head[1:_PROBE_BYTES:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > _MIN_ZERO_SHARE * len(high) and low.count(0) < _MAX_STRAY_ZERO_SHARE * len(low):
            return encoding
    return None


def check_first_line(head: bytes) -> None:
    """Refuse text whose first line is too long for anything but the path for very wide tables."""
    if len(head) >= LONGEST_LINE_BYTES and b"\n" not in head and b"\r" not in head:
        raise InputError(
            "The file's first line is over a megabyte long, which only a plain table of numbers may be. Save "
            "it with one row a sample, or as .npy."
        )


def check_is_text(head: bytes) -> None:
    """Refuse a file that is not a table of text, judging by its first bytes."""
    probe = head[:_PROBE_BYTES]
    if not _utf16_or_32(head) and len(_CONTROL_BYTES.findall(probe)) > _MAX_CONTROL_SHARE * len(probe):
        raise InputError(
            "The file is binary, in no format that koopjax reads. Export it as CSV, Excel, MATLAB, NumPy, "
            "netCDF, Parquet or COMTRADE."
        )
    delimiters = sum(map(head[:_SEARCHED_BYTES].count, b",;| \t"))
    if delimiters < WIDE_COLUMNS:
        check_first_line(head)


def _guess_encoding(data: bytes) -> str:
    """Return the likeliest encoding of text that is not valid UTF-8."""
    lines = data[:_SEARCHED_BYTES].splitlines()
    sample = b"\n".join(line for line in lines if not line.isascii())[:_PROBE_BYTES]
    as_utf8 = sample.decode(errors="replace")
    invalid = as_utf8.count("\ufffd")
    if sum(not character.isascii() for character in as_utf8) >= 2 * invalid > 0:
        return "utf-8"  # with stray bytes
    # Detection is unreliable on a few lone signs and accents (°, µ, é), which are nearly always Western.
    if re.search(rb"[\x80-\xff]{3}", sample):
        from charset_normalizer import from_bytes

        if best := from_bytes(sample, cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return "cp1252"


def to_utf8(data: bytes, log: Log) -> bytes:
    """Return the text in UTF-8, with no byte-order mark, and with a line feed in every line ending."""
    if encoding := _utf16_or_32(data[:_PROBE_BYTES]):
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise InputError(
                f"The {encoding.upper()} text is cut off or damaged. Copy the file again."
            ) from None
    if not data.isascii():
        data = data.replace(codecs.BOM_UTF8, b"")
        try:
            data.decode()
        except UnicodeDecodeError:
            encoding = _guess_encoding(data)
            data = data.decode(encoding, errors="replace").encode()
            log.notes.append(f"The text is not valid UTF-8 and was read as {encoding}. Names may look wrong.")
    if b"\0" in data:
        raise InputError(
            "The file holds zero bytes among its text: it is binary or damaged. Export it again."
        )
    if re.search(rb"\r(?![\r\n]|\Z)", data[:LONGEST_LINE_BYTES]):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(bytes([_DOS_END_OF_FILE]))


def read_utf8(file: IO[bytes], log: Log) -> memoryview:
    """Return the whole file as `to_utf8` gives it, without copying a large body of plain ASCII."""
    # As signed bytes, ASCII text is positive.
    raw = np.empty(file.seek(0, io.SEEK_END), np.int8)
    file.seek(0)
    raw = raw[: file.readinto(raw.data)]  # type: ignore[attr-defined]
    if len(raw) > _HEADER_BYTES and raw[_HEADER_BYTES:].min() > 0 and raw[-1] != _DOS_END_OF_FILE:
        header = raw[:_HEADER_BYTES].tobytes()
        converted = to_utf8(header, Log())
        if header.endswith(converted):  # at most a byte-order mark was removed
            return raw[_HEADER_BYTES - len(converted) :].view(np.uint8).data
    return memoryview(to_utf8(raw.tobytes(), log))
