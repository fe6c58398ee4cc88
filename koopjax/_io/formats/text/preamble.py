"""Read the sampling step that the lines above a table state, and the header blocks of LabVIEW files."""

import re
from collections.abc import Iterable

from ... import kinds

# The groups are: a name, a unit in brackets, a number, and a unit after it.
_STATEMENT = re.compile(
    r"([^\W\d][\w .-]{0,24}?)\s*(?:[\[(](\w+)[\])])?[\s:=,;\"]+"
    r"(\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?)(?: ?([^\W\d][\w/]*))?"
)
# A statement stands near the start of its line, and the pattern is slow on long text.
_SEARCHED_CHARACTERS = 300
_HERTZ = {
    **dict.fromkeys(("", "hz", "fps", "sps", "s/s", "samples/s"), 1.0),
    **dict.fromkeys(("khz", "ks/s"), 1e3),
    "mhz": 1e6,
}
LABVIEW_SIGNATURE = b"LabVIEW Measurement"
_LABVIEW_HEADER_KEYS = ("Channels", "Notes", "***End_of_Header***")


def _unrounded(step: float, text: str) -> float:
    """Return the step of a whole rate if it would print as `text` does, as 1/30 prints as 0.033333."""
    digits = len(re.sub(r"[eE].*|\D", "", text).lstrip("0"))
    exact = 1 / max(round(1 / step), 1)
    return exact if digits > 1 and float(f"{exact:.{digits}g}") == float(f"{step:.{digits}g}") else step


def stated_steps(lines: Iterable[str]) -> dict[str, float]:
    """Return each step in seconds that lines such as "Sample rate: 30 Hz" or "dt = 20 ms" give, by name."""
    steps = {}
    for line in lines:
        for name, unit_before, text, unit_after in _STATEMENT.findall(line[:_SEARCHED_CHARACTERS]):
            value = float(text.replace(",", "."))
            unit = unit_before or unit_after
            if not 1e-30 < value < 1e30:
                continue
            if kinds.names_rate(name) and unit.casefold() in _HERTZ:
                hertz = 1e-3 if unit == "mHz" else _HERTZ[unit.casefold()]
                steps[name] = 1 / (value * hertz)
            elif kinds.names_step(name) and (not unit or unit.casefold() in kinds.SECONDS):
                steps[name] = _unrounded(value * kinds.SECONDS.get(unit.casefold(), 1.0), text)
    return steps


def _labview_heading(name: str, unit: str) -> str:
    if name == "X_Value":
        return "Time [s]"
    return f"{name} [{unit}]" if unit else name


def labview_as_table(data: bytes) -> tuple[bytes, dict[str, float]]:
    """Return a .lvm file as a plain tab-separated table, and the steps that it states.

    The file is a series of blocks, each with a header. An empty row stands where a new block begins.
    """
    lines = data.decode().splitlines()
    delimiter = lines[0][len(LABVIEW_SIGNATURE) :][:1] or "\t"
    settings: dict[str, list[str]] = {}
    names: list[str] = []
    rows: list[list[str]] = []
    is_in_data = False
    for line in lines:
        fields = line.split(delimiter)
        if fields[0] == "X_Value":
            names = names or (fields[:-1] if fields[-1] == "Comment" else fields)
            is_in_data = True
        elif fields[0] in _LABVIEW_HEADER_KEYS or not is_in_data:
            if is_in_data:
                rows.append([])
            is_in_data = False
            settings.setdefault(fields[0], fields[1:])
        elif line.strip():
            rows.append(fields)
    if not names or not rows:
        return data, {}
    padding = [""] * len(names)
    units = ["", *settings.get("Y_Unit_Label", []), *padding]
    header = list(map(_labview_heading, names, units))
    # A time column may be left empty, and then the header's Delta_X gives the step.
    first_row = [*rows[0], *padding]
    kept = [at for at, name in enumerate(names) if name != "X_Value" or first_row[at].strip()]
    table = ["\t".join([*row, *padding][at] for at in kept) for row in [header, *rows]]
    steps: dict[str, float] = {}
    if 0 not in kept:
        for text in filter(None, settings.get("Delta_X", [])):
            steps |= {f"Delta_X {text}": step for step in stated_steps([f"Delta_X={text}"]).values()}
    return "\n".join([*table, ""]).encode(), steps
