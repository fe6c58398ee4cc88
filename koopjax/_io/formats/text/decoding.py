"""Text in any encoding as UTF-8."""

import codecs
import io
import re
from typing import IO

import numpy as np

from ...._errors import InputError
from ...table import WIDE, Log

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEAD = 2**16
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp866", "cp932", "gb18030", "cp949", "big5"]
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 digits still show as a zero in every other byte.
    even, odd = head[0:4096:2], head[1:4096:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and others.count(0) < 0.1 * len(others):
            return encoding
    return None


def check_text(head: bytes) -> None:
    """Refuse a file that is not a text table, from its first bytes."""
    if not _wide_encoding(head) and len(_CONTROLS.findall(head[:8192])) > len(head[:8192]) // 200:
        raise InputError(
            "The file is binary, in no format that koopjax reads. Export it as CSV, Excel, MATLAB, NumPy, "
            "Parquet or COMTRADE."
        )
    if sum(map(head[: 2**18].count, b",;| \t")) < WIDE:
        check_first_line(head)


def check_first_line(head: bytes) -> None:
    if len(head) >= 2**20 and b"\n" not in head and b"\r" not in head:
        raise InputError(
            "The file's first line is over a megabyte long, which only a plain table of numbers may be. Save "
            "it with one row a sample, or as .npy."
        )


def _code_page(data: bytes) -> str:
    lines = b"\n".join(line for line in data[: 2**18].splitlines() if not line.isascii())[:8192]
    text = lines.decode(errors="replace")
    if sum(not char.isascii() for char in text) >= 2 * text.count("\ufffd") > 0:
        return "utf-8"  # with stray bytes
    # Detection is unreliable on a few lone signs and accents (°, µ, é), which are nearly always Western.
    if re.search(rb"[\x80-\xff]{3}", lines):
        from charset_normalizer import from_bytes

        if best := from_bytes(lines, cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return "cp1252"


def to_utf8(data: bytes, log: Log) -> bytes:
    """`data` in UTF-8, with no byte-order mark and a line feed in every line end."""
    if encoding := _wide_encoding(data[:4096]):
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
            encoding = _code_page(data)
            data = data.decode(encoding, errors="replace").encode()
            log.notes.append(f"The text is not valid UTF-8 and was read as {encoding}. Names may look wrong.")
    if b"\0" in data:
        raise InputError(
            "The file holds zero bytes among its text: it is binary or damaged. Export it again."
        )
    if re.search(rb"\r(?![\r\n]|\Z)", data[: 2**20]):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x1a")  # the end-of-file mark of DOS


def read_utf8(file: IO[bytes], log: Log) -> memoryview:
    """The whole file as `to_utf8` gives it. Megabytes of plain digits are not copied on the way."""
    raw = np.empty(file.seek(0, io.SEEK_END), np.int8)
    file.seek(0)
    raw = raw[: file.readinto(raw.data)]  # type: ignore[attr-defined]
    if len(raw) > _HEAD and raw[_HEAD:].min() > 0 and raw[-1] != 0x1A:
        head = raw[:_HEAD].tobytes()
        if head.endswith(text := to_utf8(head, Log())):
            return raw[_HEAD - len(text) :].view(np.uint8).data
    return memoryview(to_utf8(raw.tobytes(), log))
