"""`koopjax report`: the report of a saved result, drawn again."""

from pathlib import Path

from ..._progress import stage
from ..._text import printable
from ..command import Argument, Command, Invocation
from ..flags import FIGURES


def _run(invocation: Invocation) -> int:
    from ..._results.load import load
    from ..._storage.lock import claim
    from ..analysis import briefing
    from ..outputs import figure_formats
    from ..watcher import showing_progress

    folder = Path(invocation.argument)
    formats = figure_formats(invocation.flags.get("figures", "png"))
    with showing_progress(), stage("redrawing"):
        result = load(folder)
        from ..._report.write import write_report

        with claim(folder):
            write_report(result, folder, formats)
    print(printable(f"{briefing(result.record, result.warnings)}\nWrote {folder / 'report.html'}"))
    return 0


COMMAND = Command(
    name="report",
    summary="Draw the report of a saved run, without computing it again.",
    description=(
        "Draw report.html and its figures from the results in a folder, without computing them again. Use "
        "it after --no-report, or to get the figures as PDF or SVG files."
    ),
    examples=("koopjax report out/event", "koopjax report out/event --figures pdf,svg"),
    argument=Argument("DIR", "the folder of a finished run"),
    groups={"output": (FIGURES,)},
    run=_run,
)
