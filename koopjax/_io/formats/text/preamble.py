"""The sampling step that the lines above a table state, and LabVIEW's header blocks."""

import re
from collections.abc import Iterable

from ... import kinds

_STATEMENT = re.compile(
    r"([^\W\d][\w .-]{0,24}?)\s*(?:[\[(](\w+)[\])])?[\s:=,;\"]+"
    r"(\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?)(?: ?([^\W\d][\w/]*))?"
)
_HERTZ = {
    "hz": 1.0,
    "khz": 1e3,
    "mhz": 1e6,
    "fps": 1.0,
    "sps": 1.0,
    "s/s": 1.0,
    "ks/s": 1e3,
    "samples/s": 1.0,
}
LABVIEW = b"LabVIEW Measurement"
_END = "***End_of_Header***"


def _as_printed(step: float, text: str) -> float:
    """0.033333 stands for 1/30 if that prints so."""
    digits = len(re.sub(r"[eE].*|\D", "", text).lstrip("0"))
    whole = 1 / max(round(1 / step), 1)
    return whole if digits > 1 and float(f"{whole:.{digits}g}") == float(f"{step:.{digits}g}") else step


def stated_steps(lines: Iterable[str]) -> dict[str, float]:
    """Each step in seconds that lines such as "Sample rate: 30 Hz" or "dt = 20 ms" give, by its name."""
    steps = {}
    for line in lines:
        for name, before, text, after in _STATEMENT.findall(line[:300]):
            value, unit = float(text.replace(",", ".")), (before or after)
            if not 1e-30 < value < 1e30:
                continue
            if kinds.names_rate(name) and (not unit or unit.casefold() in _HERTZ):
                steps[name] = 1 / (value * (1e-3 if unit == "mHz" else _HERTZ.get(unit.casefold(), 1.0)))
            elif kinds.names_step(name) and (not unit or unit.casefold() in kinds.SECONDS):
                steps[name] = _as_printed(value * kinds.SECONDS.get(unit.casefold(), 1.0), text)
    return steps


def from_labview(data: bytes) -> tuple[bytes, dict[str, float]]:
    """A .lvm file as a plain table, and its steps. An empty row stands where a new block begins."""
    lines = data.decode().splitlines()
    delimiter = lines[0][len(LABVIEW) :][:1] or "\t"
    settings: dict[str, list[str]] = {}
    header: list[list[str]] = []
    rows: list[list[str]] = []
    is_data = False
    for line in lines:
        key, *rest = fields = line.split(delimiter)
        if key == "X_Value":
            header, is_data = header or [fields[:-1] if fields[-1] == "Comment" else fields], True
        elif key in ("Channels", "Notes", _END) or not is_data:
            rows += [[]] * is_data
            is_data = False
            settings.setdefault(key, rest)
        elif line.strip():
            rows.append(fields)
    if not header or not rows:
        return data, {}
    names = header[0]
    units = ["", *settings.get("Y_Unit_Label", []), *[""] * len(names)]
    shown = [i for i, name in enumerate(names) if name != "X_Value" or "".join(rows[0][i : i + 1]).strip()]
    top = [
        "Time [s]" if n == "X_Value" else f"{n} [{u}]" if u else n for n, u in zip(names, units, strict=False)
    ]
    table = ("\t".join([*row, *[""] * len(names)][i] for i in shown) for row in [top, *rows])
    deltas = [] if 0 in shown else dict.fromkeys(filter(None, settings.get("Delta_X", [])))
    steps = {
        f"Delta_X {text}": step for text in deltas for step in stated_steps([f"Delta_X={text}"]).values()
    }
    return "\n".join([*table, ""]).encode(), steps
