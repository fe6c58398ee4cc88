"""Recognizing koopjax's files by their content, where no ledger lists them.

That is the case in folders of release 1, and in copies made without hidden files. From release 2 on, a
summary holds the digest of each of its tables and arrays, whatever their names. Release 1 stored no digests
of tables, so its headings and figures are listed here. Those lists are complete and never grow.
"""

import base64
import hashlib
import json
import re
import zipfile
import zlib
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

# Release 1 wrote a folder's tables, or its report, at one moment, so a file that is much newer was edited.
# Copying the folder may spread the times a little.
_SAME_MOMENT_SECONDS = 600
_OPENING_BYTES = 512  # covers the fixed opening of a summary or a checkpoint
_PAGE_OPENING_BYTES = 4096  # covers a report's page as far as its title

_CHECKPOINT_OPENING = rb'PK.{28}header\.npy.*\{"format": \d+, "study": '
_SUMMARY_OPENING = rb'\{\n "format": \d+,\n "kind": "\w+",\n "record": '
_PAGE_OPENING = rb"<!DOCTYPE html>\n.*Content-Security-Policy.*?<title>[^<]* \xc2\xb7 koopjax</title>\n"
_PAGE_ENDING = b"</main>\n</body>\n</html>"

_HEADINGS_OF_RELEASE_1 = {
    "elements.csv": rb"(\w+,){0,2}from,to,operator,empirical_mean,[\w,]+,(analytic|published)_ratio",
    "eigenvalues.csv": rb"(\w+,){0,2}eigenvalue,empirical_real,[\w,]+,damping_reliable",
    "eigenvectors.csv": rb"(\w+,){0,2}feature,eigenvalue,right_real,[\w,]+,left_analytic_variance",
    "levels.csv": rb"(\w+,){1,2}sampler,samples,failed,[\w,]+_worst",
    "modes.csv": rb"mode,frequency,frequency_low,[\w,]+,widening,flags(,verdict)?",
    "shapes.csv": rb"mode,channel,amplitude,[\w,]+,phase_degrees_high",
    "channels.csv": rb"channel,sigma,misfit",
    "budget.csv": rb"channel,share,present_sigma,sigma,costs,min_sigma,max_sigma",
}
_FIGURES_OF_RELEASE_1 = (
    *("agreement", "densities", "variances", "convergence", "record"),
    *("eigenvalues", "eigenvalue_densities", "eigenvalue_moments", "eigenvectors"),
    *("sweep", "sweep_lengths", "sweep_modes", "damping", "shapes", "budget"),
)
# Matplotlib's files as the report sets them up: with none of the dates and credits that it adds by default.
# In a PNG, the chunk that gives 200 dots an inch is then followed directly by the image.
_IS_BARE_FIGURE: dict[str, Callable[[bytes], bool]] = {
    ".png": lambda data: data[37:45] == b"pHYs\0\0\x1e\xc2" and data[58:62] == b"IDAT",
    ".pdf": lambda data: b"/Creator (Matplotlib" in data and b"/CreationDate" not in data,
    ".svg": lambda data: b"<dc:title>Matplotlib" in data and b"<dc:date>" not in data,
}


def digest(path: Path) -> str:
    """Return the file's SHA-256 in hexadecimal."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _opening(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(_OPENING_BYTES)


def is_checkpoint(path: Path) -> bool:
    """Return whether the file begins as a koopjax checkpoint does."""
    return re.match(_CHECKPOINT_OPENING, _opening(path), re.DOTALL) is not None


def opens_as_summary(path: Path) -> bool:
    """Return whether the file begins as the `summary.json` of a result does, of whatever kind."""
    return re.match(_SUMMARY_OPENING, _opening(path)) is not None


def is_damaged(path: Path) -> bool:
    """Return whether an archive or a summary is past reading, which nobody's edit would make it."""
    try:
        if path.name == "checkpoint.npz" or (path.suffix == ".npz" and _opening(path)[:2] in (b"", b"PK")):
            with zipfile.ZipFile(path) as archive:
                return archive.testzip() is not None
        if path.name == "summary.json" and opens_as_summary(path):
            json.loads(path.read_bytes())
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError):
        return True
    return False


class FolderFingerprints:
    """Recognizes a folder's files: the summary vouches for arrays and tables, and the page for figures."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @cached_property
    def _summary(self) -> dict[str, Any]:
        """The content of the folder's summary, or nothing if it is missing, damaged or another program's."""
        path = self._folder / "summary.json"
        try:
            return json.loads(path.read_bytes()) if path.is_file() and opens_as_summary(path) else {}
        except ValueError:
            return {}

    @cached_property
    def _page(self) -> bytes:
        """The content of the folder's report, or nothing if it is missing or another program's."""
        path = self._folder / "report.html"
        content = path.read_bytes() if path.is_file() else b""
        return content if re.match(_PAGE_OPENING, content[:_PAGE_OPENING_BYTES], re.DOTALL) else b""

    def recognizes(self, name: str) -> bool:
        """Return whether the file of this name is as koopjax wrote it."""
        path = self._folder / name
        if name == "summary.json":
            return opens_as_summary(path)
        if name == "arrays.npz":
            if not self._summary:
                return False
            return digest(path) == self._summary.get("arrays_hash") or is_damaged(path)
        if name == "report.html":
            figures = filter(Path.is_file, self._folder.glob("figures/*.png"))
            return self._page.endswith(_PAGE_ENDING) and _written_with(path, *figures)
        return self._recognizes_table(path) if path.suffix == ".csv" else self._recognizes_figure(path)

    def _recognizes_table(self, path: Path) -> bool:
        if (digests := self._summary.get("table_hashes")) is not None:
            return digest(path) == digests.get(path.name)
        if path.name not in self._summary.get("tables", ()) or path.name not in _HEADINGS_OF_RELEASE_1:
            return False
        unquoted = re.sub(rb'"[^"]*"', b"", path.read_bytes())  # names may hold commas and line breaks
        heading, *rows = unquoted.split(b"\r\n")
        return (
            re.fullmatch(_HEADINGS_OF_RELEASE_1[path.name], heading) is not None
            and rows[-1:] == [b""]
            and all(row.count(b",") == heading.count(b",") for row in rows[:-1])
            and _written_with(path, self._folder / "summary.json")
        )

    def _recognizes_figure(self, path: Path) -> bool:
        if self._page:
            is_expected = f'<figure id="{path.stem}">'.encode() in self._page
        else:  # the user deleted the page
            is_expected = bool(self._summary) and path.stem in _FIGURES_OF_RELEASE_1
        if not is_expected or path.suffix not in _IS_BARE_FIGURE:
            return False
        if path.suffix == ".png" and self._page:  # the page embeds each PNG whole
            return b"base64," + base64.b64encode(path.read_bytes()) + b'"' in self._page
        companions = [self._folder / "report.html"] if self._page else []
        return _IS_BARE_FIGURE[path.suffix](path.read_bytes()) and _written_with(path, *companions)


def _written_with(path: Path, *companions: Path) -> bool:
    """Return whether the file is hardly newer than the files that were written along with it."""
    if not companions:
        return True
    newest = max(companion.stat().st_mtime for companion in companions)
    return path.stat().st_mtime <= newest + _SAME_MOMENT_SECONDS
