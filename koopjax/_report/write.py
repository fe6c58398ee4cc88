"""One self-contained page, and its figures as files."""

import base64
import io
import os
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from .._errors import check_choice
from .._progress import stage
from .._results.base import Result
from .._storage.files import Content, check_free, write_files
from .._storage.ownership import REPORT_FILES
from .._text import printable
from .figures.needs import NothingToDraw, expect
from .pages import budget, modes, sweep, validation
from .parts import TONES
from .provenance import provenance, subtitle

FORMATS = ("png", "pdf", "svg")
_PAGES = {"validate": validation.PAGE, "sweep": sweep.PAGE, "modes": modes.PAGE, "budget": budget.PAGE}
_DPI = 200
# Without dates, a redrawn figure differs only if its content does.
_METADATA: dict[str, Any] = {"png": {"Software": None}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}


def _render(figure: Figure, formats: Sequence[str]) -> dict[str, bytes]:
    # Laying out costs more than drawing, and `savefig` would repeat it for every format.
    if (engine := figure.get_layout_engine()) is not None:
        figure.set_dpi(_DPI)  # text is a little wider at some resolutions than at others
        engine.execute(figure)
        figure.set_layout_engine(None)
    rendered = {}
    for kind in formats:
        stream = io.BytesIO()
        figure.savefig(stream, format=kind, dpi=_DPI, metadata=_METADATA[kind])
        rendered[kind] = stream.getvalue()
    return rendered


def _page(result: Result, pictures: list[dict[str, Any]], missing: dict[str, list[str]]) -> bytes:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["text"] = printable
    template = environment.from_string((files(__package__) / "report.html.j2").read_text("utf-8"))
    page = _PAGES[result.kind]
    return template.render(
        heading=page.heading,
        subtitle=subtitle(result),
        findings=page.findings(result),
        warnings=result.warnings,
        notes=result.notes,
        pictures=pictures,
        missing=missing,
        tables=page.tables(result),
        provenance=provenance(result, page),
        tones=TONES,
    ).encode()


def _formats(asked: Sequence[str]) -> list[str]:
    asked = asked.split(",") if isinstance(asked, str) else asked
    return list(dict.fromkeys(["png", *(check_choice("figure format", kind, FORMATS) for kind in asked)]))


def file_names(kind: str, formats: Sequence[str], result: Result | None = None) -> list[str]:
    """What the report of this result will write, or that of any result of its kind may."""
    entries = [entry for entry in _PAGES[kind].gallery if result is None or entry.applies(result)]
    return ["report.html", *(f"figures/{e.name}.{suffix}" for e in entries for suffix in _formats(formats))]


def write_report(result: Result, folder: str | os.PathLike[str], formats: Sequence[str] = ("png",)) -> None:
    """Write `report.html`, which works offline and by itself, and `figures/NAME.png` into a folder.

    `formats` may add "pdf" and "svg". Figures that an earlier report left there, and that this one does
    not rewrite, are removed. A file that koopjax did not write, or that has changed since, is never
    replaced or removed: if the report needs its name, `InputError` is raised and nothing is written.
    """
    expect(result, Result)
    formats = _formats(formats)
    check_free(Path(folder), file_names(result.kind, formats, result))
    entries = [entry for entry in _PAGES[result.kind].gallery if entry.applies(result)]
    contents: dict[str, Content] = {}
    pictures, missing = [], dict[str, list[str]]()
    with stage("drawing the report", len(entries) + 1, remedy="--no-report") as advance:
        for done, entry in enumerate(entries):
            advance(done)
            try:
                figure = entry.draw(result)
            except NothingToDraw as reason:
                missing.setdefault(str(reason), []).append(entry.heading)
                continue
            rendered = _render(figure, formats)
            contents |= {f"figures/{entry.name}.{kind}": data for kind, data in rendered.items()}
            data = base64.b64encode(rendered["png"]).decode()
            pictures.append({**entry._asdict(), "data": data, "width": round(125 * figure.get_figwidth())})
        advance(len(entries))
        contents["report.html"] = _page(result, pictures, missing)
        write_files(Path(folder), contents, REPORT_FILES)
