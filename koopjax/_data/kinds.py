"""What a column's name and unit say about it."""

import re

_ANGLE_UNITS = {
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "°", "º"), "deg"),
    **dict.fromkeys(("rad", "rads", "radian", "radians"), "rad"),
}
SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("day", "days"), 86400.0),
}
_OTHER_UNIT = re.compile(
    r"[kmμ]?(v|a|w|va|var|hz|ohm|amps?|volts?)(rms|/s|/sec)?|p\.?u\.?|rad/s|deg/s|rpm|°[cf]|%|-"
)
_TIME_WORDS = frozenset(
    {
        "time",
        "times",
        "timestamp",
        "timestamps",
        "stamp",
        "datetime",
        "date",
        "tout",
        "tvec",
        "tstamp",
        "datenum",
    }
    | {"zeit", "zeitstempel", "datum", "uhrzeit", "temps", "tiempo", "tempo", "hora", "fecha", "tid", "tijd"}
    | {"czas", "время", "时间", "時間", "時刻"}
)
_TIME_QUALIFIERS = frozenset(
    {"utc", "gmt", "gps", "local", "unix", "posix", "epoch", "elapsed", "relative", "rel", "absolute", "abs"}
    | {
        "sample",
        "sim",
        "simulation",
        "pmu",
        "in",
        "of",
        "and",
        "since",
        "start",
        "excel",
        "serial",
        "vector",
        "vec",
    }
)
_NOT_SIGNALS = {
    "a status or flag column": r"status|stat|flags?|quality|digitals?|dig|qual",
    "an ID column": r"id|idcode|timecode|uid|uuid",
    "a counter": r"index|idx|counter|count|seq|sequence|row|frame|sample",
}


def words(label: str) -> list[str]:
    """The lower-case words of a name, split at punctuation, digits and camelCase."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).casefold())


def is_unit(text: str) -> bool:
    unit = text.strip("[]() ").casefold()
    return unit in _ANGLE_UNITS or unit in SECONDS or bool(_OTHER_UNIT.fullmatch(unit))


def unit_in(name: str) -> str:
    """The unit that ends a name, as in "V1 [kV]", "f (Hz)" or "angle_deg"."""
    if match := re.search(r"\[([^\[\]]+)\]$", name):
        return match[1].strip() if not match[1].isdigit() else ""
    if (match := re.search(r"\(([^()]+)\)$", name)) and is_unit(match[1]):
        return match[1].strip()
    match = re.search(r"[_ /](deg|degrees|rad|radians|hz|kv|mw|mvar|pu)$", name, re.IGNORECASE)
    return match[1] if match else ""


def angle_unit(unit: str) -> str:
    """ "deg" or "rad" for any spelling of them, otherwise empty."""
    return _ANGLE_UNITS.get(unit.casefold(), "")


def names_angle(label: str) -> bool:
    found = words(label)
    if {"mag", "magnitude", "speed", "spd", "velocity", "freq", "frequency", "rms"} & set(found):
        return False
    return any(
        re.fullmatch(r"[vi]?(ang|angle|angles|angl)|theta|phi|[vi]pha|[vi]pa|θ|φ", word) for word in found
    )


def names_rocof(label: str, unit: str = "") -> bool:
    return unit.casefold().endswith(("hz/s", "hz/sec")) or bool(
        re.search(r"df\W?dt|rocof|dfreq", label.casefold())
    )


def names_frequency(label: str, unit: str = "") -> bool:
    named = any(word in ("f", "hz", "frq") or word.startswith("freq") for word in words(label))
    return not names_rocof(label, unit) and (unit.casefold() == "hz" or (named and not unit))


def names_bookkeeping(label: str) -> str:
    """What a column is, if its name marks it as something other than a measurement."""
    found = words(label)
    for kind, pattern in _NOT_SIGNALS.items():
        if any(re.fullmatch(pattern, word) for word in found):
            return kind
    return "an ID column" if re.fullmatch(r"(pmu|term|device|station)id", "".join(found)) else ""


def names_time(name: str, unit: str = "") -> bool:
    """Whether a name says time and little else: "Time (s)" does, "Time quality" and "Trip time" do not."""
    found = words(re.sub(r"[\[(].*", "", name))
    if unit and unit.casefold() not in SECONDS and is_unit(unit):
        return False
    if found in (["t"], ["ts"], ["tt"], ["soc"]) or (
        len(found) == 1 and len(found[0]) > 1 and found[0] in SECONDS
    ):
        return not re.search(r"\d", name) and found[0] not in ("min", "us", "day", "days", "hr")
    rest = [word for word in found if word not in SECONDS and word not in _TIME_QUALIFIERS]
    if rest == ["t"]:
        return not re.search(r"\d", name)
    return all(word in _TIME_WORDS for word in rest) and bool(
        rest or {"utc", "epoch", "elapsed"} & set(found)
    )
