"""Writing a result's report: one self-contained page, and its figures as files."""

import base64
import os
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import jinja2

from .._errors import check_choice
from .._progress import stage
from .._results.base import Result
from .._storage.files import Content, check_free, write_files
from .._storage.ownership import REPORT_FILES
from .._text import printable
from .figures.needs import NothingToDraw, expect
from .parts import TONES, Entry, Page
from .provenance import provenance
from .render import render

# The module in `pages` for each kind of result. A new kind needs one line here.
_PAGES = {
    "fit": "fit",
    "forecast": "forecast",
    "validate": "validation",
    "sweep": "sweep",
    "modes": "modes",
    "track": "track",
    "budget": "budget",
}

FORMATS = ("png", "pdf", "svg")
# At this scale a full-width figure fills the page's column.
_CSS_PIXELS_PER_INCH = 125


class _Picture(NamedTuple):
    """A figure as the page embeds it: its PNG file in base 64, and its width in CSS pixels."""

    entry: Entry
    data: str
    width: int


def _page_of(kind: str) -> Page:
    return import_module(f".pages.{_PAGES[kind]}", __package__).PAGE


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["text"] = printable
    return environment.from_string((files(__package__) / "report.html.j2").read_text("utf-8"))


def prepare(kind: str) -> None:
    """Do the part of a report's work that needs no result: import its page, and compile the template."""
    _page_of(kind)
    _template()


def _html(result: Result, pictures: list[_Picture], not_drawn: dict[str, list[str]]) -> bytes:
    """Fill in the template. `not_drawn` holds the headings of the missing figures, by the reason."""
    page = _page_of(result.kind)
    return (
        _template()
        .render(
            heading=page.heading,
            subtitle=result._title(),
            findings=page.findings(result),
            warnings=result.warnings,
            pictures=pictures,
            not_drawn=not_drawn,
            tables=page.tables(result),
            terms=page.terms,
            notes=[*result._method_notes(), *result.notes],
            provenance=provenance(result, page),
            tones=TONES,
        )
        .encode()
    )


def _with_png(formats: Sequence[str]) -> list[str]:
    """Return the checked formats after "png", which the page always needs."""
    asked = formats.split(",") if isinstance(formats, str) else formats
    return list(dict.fromkeys(["png", *(check_choice("figure format", kind, FORMATS) for kind in asked)]))


def _file_names(entries: Sequence[Entry], formats: Sequence[str]) -> list[str]:
    return ["report.html", *(f"figures/{entry.name}.{kind}" for entry in entries for kind in formats)]


def file_names(kind: str, formats: Sequence[str]) -> list[str]:
    """Return the files that the report of any result of this kind may write."""
    return _file_names(_page_of(kind).gallery, _with_png(formats))


def write_report(result: Result, folder: str | os.PathLike[str], formats: Sequence[str] = ("png",)) -> None:
    """Write `report.html`, which works offline and by itself, and `figures/NAME.png` into a folder.

    `formats` may add "pdf" and "svg". Figures that an earlier report left there, and that this one does
    not rewrite, are removed. A file that koopjax did not write, or that has changed since, is never
    replaced or removed: if the report needs its name, `InputError` is raised and nothing is written.
    """
    expect(result, Result)
    formats = _with_png(formats)
    entries = [entry for entry in _page_of(result.kind).gallery if entry.applies(result)]
    check_free(Path(folder), _file_names(entries, formats))
    contents: dict[str, Content] = {}
    pictures = []
    not_drawn: dict[str, list[str]] = {}
    with stage("drawing the report", len(entries) + 1, remedy="--no-report") as advance:
        for done, entry in enumerate(entries):
            advance(done)
            try:
                figure = entry.draw(result)
            except NothingToDraw as reason:
                not_drawn.setdefault(str(reason), []).append(entry.heading)
                continue
            rendered = render(figure, formats)
            contents |= {f"figures/{entry.name}.{kind}": data for kind, data in rendered.items()}
            width = round(_CSS_PIXELS_PER_INCH * figure.get_figwidth())
            pictures.append(_Picture(entry, base64.b64encode(rendered["png"]).decode(), width))
        advance(len(entries))
        contents["report.html"] = _html(result, pictures, not_drawn)
        write_files(Path(folder), contents, REPORT_FILES)
