"""What kind of column a name or a unit suggests: a time, an angle, a status, a run's label and so on.

Each `names_...` function answers from the words alone. Its callers weigh that against the values.
"""

import re
from enum import StrEnum
from functools import lru_cache


class Bookkeeping(StrEnum):
    """A column that is not a measurement. Each value is the reason that is given for leaving it out."""

    STATUS = "a status or flag column"
    IDENTITY = "an ID column"
    COUNTER = "a counter"


# The length of each unit of time in seconds, under every accepted spelling.
SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("day", "days"), 86400.0),
}
# The mean month of the Gregorian calendar, in seconds.
MEAN_MONTH = 365.2425 / 12 * SECONDS["day"]
_ANGLE_UNITS = {
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "°", "º"), "deg"),
    **dict.fromkeys(("rad", "rads", "radian", "radians"), "rad"),
}
_OTHER_UNIT = re.compile(
    r"[kmμ]?(v|a|w|va|var|hz|ohm|amps?|volts?)(rms|/s|/sec)?|p\.?u\.?|rad/s|deg/s|rpm|°[cf]|%|-"
)
# In a name these may be no unit at all: "day time", "US time", "min time".
_AMBIGUOUS_UNITS = frozenset({"day", "hour", "hr", "h", "min", "minute", "second", "us", "s"})
# Phrases that mention a unit of time but do not give the column's own: "24h", "10min", "day 2", "first hour".
_NOT_OWN_UNIT = re.compile(
    r"(?<![a-z0-9])(12|24) ?h(ou)?r?s?\b|(?<=\d)[a-z]+|(day|hour)[ _]?\d|(first|last|next|this)[ _]?[a-z]+",
    re.IGNORECASE,
)
# Words that follow a unit in a name such as "seconds since midnight".
_ORIGIN_WORDS = ("of", "since", "from", "after")

_TIME_WORDS = frozenset(
    {"time", "times", "timestamp", "timestamps", "stamp", "datetime", "date", "tout", "tvec", "tstamp"}
    | {"datenum", "zeit", "zeitstempel", "datum", "uhrzeit", "temps", "tiempo", "tempo", "hora", "fecha"}
    | {"tid", "tijd", "czas", "время", "时间", "時間", "時刻", "hhmmss", "hhmm"}
)
# Words that may stand beside a word for time without changing what the column is.
_TIME_QUALIFIERS = frozenset(
    {"utc", "gmt", "gps", "local", "unix", "posix", "epoch", "elapsed", "relative", "rel", "absolute", "abs"}
    | {"week", "midnight", "boot", "from", "after", "the", "wall", "clock", "system", "sys", "device"}
    | {"sample", "sim", "simulation", "pmu", "in", "of", "and", "since", "start", "excel", "serial"}
    | {"vector", "vec"}
)
# Abbreviations for time that are also used for signals. SOC is a second of century or a state of charge.
_TIME_ABBREVIATIONS = (("t",), ("ts",), ("tt",), ("soc",))

_BOOKKEEPING_WORDS = {
    Bookkeeping.STATUS: r"\w*status\w*|stat|statword|\w*flags?|\w*quality|digitals?|dig|qual",
    Bookkeeping.IDENTITY: r"id|idcode|timecode|uid|uuid|(pmu|term|device|station|point|tag|signal)id",
    Bookkeeping.COUNTER: r"index|idx|counter|count|seq|sequence|row|frame|sample",
}
_POSSIBLE_STATUS_WORD = re.compile(
    r"state|(in)?valid(ity)?|err|error|alarm|health|(un)?sync|(un)?lock(ed)?|q[cf]|sts|ok"
    r"|[dt]q|condition|breaker|brk|cb|qualit[äé]t?|güte|zustand|calidad|estado|état"
)
_RUN_NAME = re.compile(
    r"(episode|ep|run|trial|experiment|trajectory|traj|rollout|shot|scenario|case|reali[sz]ation|replicate"
    r"|repetition|rep|segment|test|simulation|sim|batch|session|sweep|record(ing)?|seq(uence)?)s?"
    r"(id|no|nr|num|number|index|idx|name|label)?"
)
_POINT_NAME = re.compile(
    r"(point|tag|signal|channel|chan|ch|variable|var|measurement|sensor|device|pmu|bus|station|substation|node"
    r"|term|terminal|key|metric|field|quantity|parameter|item|series|meter|historian|ppa|source)+"
    r"(id|no|nr|num|number|name|code|type)?|id|idcode|uid|uuid|name"
)
_STEP_NAME = re.compile(r"(dt|ts|tstep|timestep|delta[tx]|sampl(e|ing)(time|period|interval))(s|sec)?")
_RATE_NAME = re.compile(r"(fs|fps|srate|(sample|sampling|frame|reporting|data)(rate|freq|frequency))(hz)?")
_QUANTITY_WORD = re.compile(
    r"temp|temperature|torque|speed|volt(age|s)?|current|power|energy|charge|pressure|position|distance|level"
)
_ANGLE_WORD = re.compile(r"[vi]?(ang|angle|angles|angl)|theta|phi|[vi]pha|[vi]pa|θ|φ")
_NOT_ANGLE_WORDS = frozenset({"mag", "magnitude", "speed", "spd", "velocity", "freq", "frequency", "rms"})
_CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z])(?=[A-Z])")


@lru_cache(maxsize=8192)
def words(label: str) -> tuple[str, ...]:
    """Return the lower-case words of a name, split at punctuation, digits and camelCase."""
    return tuple(re.findall(r"[^\W\d_]+", _CAMEL_CASE_BOUNDARY.sub(" ", label).casefold()))


def letters(name: str) -> str:
    """Return the words of a name run together, so that "Run ID" and "run_id" are the same."""
    return "".join(words(name))


def _words_before_brackets(label: str) -> tuple[str, ...]:
    return words(re.sub(r"[\[(].*", "", label))


def is_unit(text: str) -> bool:
    """Return whether the text, with or without brackets, is a known unit."""
    unit = text.strip("[]() ").casefold()
    return unit in _ANGLE_UNITS or unit in SECONDS or bool(_OTHER_UNIT.fullmatch(unit))


def angle_unit(unit: str) -> str:
    """Return "deg" or "rad" for any spelling of those units, and otherwise an empty string."""
    return _ANGLE_UNITS.get(unit.casefold(), "")


def unit_in(name: str) -> str:
    """Return the unit that ends a name, as in "V1 [kV]", "f (Hz)" or "angle_deg", or an empty string."""
    if match := re.search(r"\[([^\[\]]+)\]$", name):
        text = match[1].strip()
        # Square brackets hold any unit, but also the names of buses, as in "ANGL 1 [NORTH 500]".
        looks_like_place = re.search(r"^[\d.]+$|\d\d|[A-Z]{4}|\w{3} \w{3}|^\d+ ", text)
        return text if is_unit(text) or not looks_like_place else ""
    if (match := re.search(r"\(([^()]+)\)$", name)) and is_unit(match[1]):
        return match[1].strip()
    match = re.search(r"[_ /](deg|degrees|rad|radians|hz|kv|mw|mvar|pu)$", name, re.IGNORECASE)
    # After the name of an angle, "500 kV" describes the bus.
    return match[1] if match and (angle_unit(match[1]) or not names_angle(name)) else ""


def time_unit_in(label: str) -> float | None:
    """Return the seconds in the unit that a name gives, as "time_ms" does and "TimeOfDay" does not."""
    found = words(_NOT_OWN_UNIT.sub("", label))
    for index, word in reversed(list(enumerate(found))):
        # In "seconds of day", the day is the origin and not the unit.
        if word not in SECONDS or {"of", "since", "per"} & set(found[:index]):
            continue
        following = found[index + 1 :]
        if word not in _AMBIGUOUS_UNITS or not following or following[0] in (*_ORIGIN_WORDS, "utc"):
            return SECONDS[word]
    return None


def names_angle(label: str) -> bool:
    """Return whether a name is that of a phase angle."""
    # Brackets often hold the name of a bus, so the words before them are asked first.
    for found in (_words_before_brackets(label), words(label)):
        if _NOT_ANGLE_WORDS.intersection(found):
            return False
        if any(map(_ANGLE_WORD.fullmatch, found)):
            return True
    return False


def names_rocof(label: str, unit: str = "") -> bool:
    """Return whether a name or a unit is that of a rate of change of frequency (ROCOF)."""
    has_unit = unit.casefold().endswith(("hz/s", "hz/sec"))
    return has_unit or bool(re.search(r"df\W?dt|rocof|dfreq", label.casefold()))


def names_frequency(label: str, unit: str = "") -> bool:
    """Return whether a name or a unit is that of a frequency."""
    is_named = any(word in ("f", "hz", "frq") or word.startswith("freq") for word in words(label))
    return not names_rocof(label, unit) and (unit.casefold() == "hz" or (is_named and not unit))


def names_quantity(name: str, unit: str = "") -> bool:
    """Return whether a name or a unit is that of something measured, and so not of a clock."""
    if unit:
        return unit.casefold() not in SECONDS
    return names_angle(name) or any(map(_QUANTITY_WORD.fullmatch, words(name)))


def names_bookkeeping(label: str) -> Bookkeeping | None:
    """Return what a column is, if its name marks it as something other than a measurement."""
    for kind, pattern in _BOOKKEEPING_WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words(label)):
            return kind
    return None


def names_status(label: str) -> bool:
    """Return whether a name is plainly that of a status."""
    return names_bookkeeping(label) is Bookkeeping.STATUS


def may_name_status(label: str) -> bool:
    """Return whether a name has a word that suits a status and a signal alike, such as "state"."""
    return any(map(_POSSIBLE_STATUS_WORD.fullmatch, words(label)))


def names_step(name: str) -> bool:
    """Return whether a single number of this name is the time between samples."""
    return bool(_STEP_NAME.fullmatch(letters(name)))


def names_rate(name: str) -> bool:
    """Return whether a single number of this name is the sampling rate."""
    return bool(_RATE_NAME.fullmatch(letters(name)))


def names_run(name: str) -> bool:
    """Return whether a column of this name labels runs. A numbered name, such as "run1", is a signal's."""
    return bool(_RUN_NAME.fullmatch(letters(name))) and not re.search(r"\d", name)


def names_point(name: str) -> bool:
    """Return whether a column of this name says which measurement a row holds, as in a long table."""
    return bool(_POINT_NAME.fullmatch(letters(name)))


def mentions_time(name: str) -> bool:
    """Return whether a name may be that of one clock among several, such as "t2" or "PMU 1 time"."""
    return any(word in _TIME_WORDS or word == "t" for word in words(name))


def clock_tag(name: str) -> str:
    """Return what tells one clock's name from another's: "2" in "t2", and "pmu" in "pmu_time"."""
    parts = re.findall(r"[^\W\d_]+|\d+", _CAMEL_CASE_BOUNDARY.sub(" ", name).casefold())
    return "".join(part for part in parts if part not in _TIME_WORDS and part != "t")


def names_time(name: str, unit: str = "") -> bool:
    """Return whether a name says time and little else, as "Time (s)" does and "Trip time" does not."""
    if unit and unit.casefold() not in SECONDS and is_unit(unit):
        return False
    found = _words_before_brackets(name)
    is_numbered = bool(re.search(r"\d", name))
    is_bare_unit = len(found) == 1 and len(found[0]) > 1 and found[0] in SECONDS
    if found in _TIME_ABBREVIATIONS or is_bare_unit:
        return not is_numbered and found[0] not in ("min", "us", "day", "days", "hr")
    core = [word for word in found if word not in SECONDS and word not in _TIME_QUALIFIERS]
    if core == ["t"]:
        return not is_numbered
    if not core:
        counts_from_origin = len(found) > 2 and found[0] in SECONDS and found[1] in _ORIGIN_WORDS
        return counts_from_origin or bool({"utc", "epoch", "elapsed"} & set(found))
    # A second header row may join a "T" to "Time".
    return core[0] in _TIME_WORDS and all(word in _TIME_WORDS or word == "t" for word in core)


def names_time_plainly(name: str, unit: str = "") -> bool:
    """Return whether a name can hardly mean anything but time. "T" may be a torque, so it does not."""
    has_other_meanings = _words_before_brackets(name) in (*_TIME_ABBREVIATIONS, ("tempo",))
    return names_time(name, unit) and (not has_other_meanings or unit.casefold() in SECONDS)
