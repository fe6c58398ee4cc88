"""Knowing our files by their content, where no ledger lists them: in folders of release 1, and in copies."""

import base64
import hashlib
import json
import re
import zipfile
import zlib
from functools import cached_property
from pathlib import Path
from typing import Any

# Release 1 wrote a folder's tables, or its report, at one moment. A copy may spread that a little.
_SAME_MOMENT = 600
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
_BARE_FIGURES = {
    ".png": lambda data: data[37:45] == b"pHYs\0\0\x1e\xc2" and data[58:62] == b"IDAT",
    ".pdf": lambda data: b"/Creator (Matplotlib" in data and b"/CreationDate" not in data,
    ".svg": lambda data: b"<dc:title>Matplotlib" in data and b"<dc:date>" not in data,
}


def digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _head(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(512)


def is_checkpoint(path: Path) -> bool:
    return re.match(rb'PK.{28}header\.npy.*\{"format": \d+, "study": ', _head(path), re.DOTALL) is not None


def opens_as_summary(path: Path) -> bool:
    return re.match(rb'\{\n "format": \d+,\n "kind": "[a-z]+",\n "record": ', _head(path)) is not None


def is_damaged(path: Path) -> bool:
    """Whether an archive or a summary of ours is past reading, which no one's edit would make it."""
    try:
        if path.name == "checkpoint.npz" or (path.suffix == ".npz" and _head(path)[:2] in (b"", b"PK")):
            with zipfile.ZipFile(path) as archive:
                return archive.testzip() is not None
        if path.name == "summary.json" and opens_as_summary(path):
            json.loads(path.read_bytes())
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError):
        return True
    return False


class Traits:
    """The summary vouches for the arrays and tables, and the page for the figures."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @cached_property
    def _summary(self) -> dict[str, Any]:
        path = self._folder / "summary.json"
        try:
            return json.loads(path.read_bytes()) if path.is_file() and opens_as_summary(path) else {}
        except ValueError:
            return {}

    @cached_property
    def _page(self) -> bytes:
        path = self._folder / "report.html"
        opening = rb"<!DOCTYPE html>\n.*Content-Security-Policy.*?<title>[^<]* \xc2\xb7 koopjax</title>\n"
        content = path.read_bytes() if path.is_file() else b""
        return content if re.match(opening, content[:4096], re.DOTALL) else b""

    def recognise(self, name: str) -> bool:
        path = self._folder / name
        if name == "summary.json":
            return opens_as_summary(path)
        if name == "arrays.npz":
            return bool(self._summary) and (
                digest(path) == self._summary.get("arrays_hash") or is_damaged(path)
            )
        if name == "report.html":
            figures = filter(Path.is_file, self._folder.glob("figures/*.png"))
            return self._page.endswith(b"</main>\n</body>\n</html>") and _written_with(path, *figures)
        return self._table(path) if path.suffix == ".csv" else self._figure(path)

    def _table(self, path: Path) -> bool:
        if (hashes := self._summary.get("table_hashes")) is not None:
            return digest(path) == hashes.get(path.name)
        if path.name not in self._summary.get("tables", ()) or path.name not in _HEADINGS_OF_RELEASE_1:
            return False
        # Quoted names may hold commas and line breaks.
        heading, *rows = re.sub(rb'"[^"]*"', b"", path.read_bytes()).split(b"\r\n")
        return (
            re.fullmatch(_HEADINGS_OF_RELEASE_1[path.name], heading) is not None
            and rows[-1:] == [b""]
            and all(row.count(b",") == heading.count(b",") for row in rows[:-1])
            and _written_with(path, self._folder / "summary.json")
        )

    def _figure(self, path: Path) -> bool:
        if self._page:
            expected = f'<figure id="{path.stem}">'.encode() in self._page
        else:  # the user deleted it
            expected = bool(self._summary) and path.stem in _FIGURES_OF_RELEASE_1
        if not expected or path.suffix not in _BARE_FIGURES:
            return False
        if path.suffix == ".png" and self._page:
            return b"base64," + base64.b64encode(path.read_bytes()) + b'"' in self._page
        page = [self._folder / "report.html"] if self._page else []
        return _BARE_FIGURES[path.suffix](path.read_bytes()) and _written_with(path, *page)


def _written_with(path: Path, *others: Path) -> bool:
    return not others or path.stat().st_mtime <= max(o.stat().st_mtime for o in others) + _SAME_MOMENT
