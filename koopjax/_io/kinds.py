"""What a column's name and unit say about it."""

import re
from functools import lru_cache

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
    {"time", "times", "timestamp", "timestamps", "stamp", "datetime", "date", "tout", "tvec", "tstamp"}
    | {"datenum", "zeit", "zeitstempel", "datum", "uhrzeit", "temps", "tiempo", "tempo", "hora", "fecha"}
    | {"tid", "tijd", "czas", "время", "时间", "時間", "時刻"}
)
_TIME_QUALIFIERS = frozenset(
    {"utc", "gmt", "gps", "local", "unix", "posix", "epoch", "elapsed", "relative", "rel", "absolute", "abs"}
    | {"week", "midnight", "boot", "from", "after", "the", "wall", "clock", "system", "sys", "device"}
    | {"sample", "sim", "simulation", "pmu", "in", "of", "and", "since", "start", "excel", "serial"}
    | {"vector", "vec"}
)
STATUS, IDENTITY, COUNTER = "a status or flag column", "an ID column", "a counter"
_NOT_SIGNALS = {
    STATUS: r"\w*status\w*|stat|statword|\w*flags?|\w*quality|digitals?|dig|qual",
    IDENTITY: r"id|idcode|timecode|uid|uuid|(pmu|term|device|station|point|tag|signal)id",
    COUNTER: r"index|idx|counter|count|seq|sequence|row|frame|sample",
}
_MAYBE_STATUS = re.compile(
    r"state|(in)?valid(ity)?|err|error|alarm|health|(un)?sync|(un)?lock(ed)?|q[cf]|sts|ok"
    r"|[dt]q|condition|breaker|brk|cb|qualit[äé]t?|güte|zustand|calidad|estado|état"
)
_RUN = re.compile(
    r"(episode|ep|run|trial|experiment|trajectory|traj|rollout|shot|scenario|case|reali[sz]ation|replicate"
    r"|repetition|rep|segment|test|simulation|sim|batch|session|sweep|record(ing)?|seq(uence)?)s?"
    r"(id|no|nr|num|number|index|idx|name|label)?"
)
_POINT = re.compile(
    r"(point|tag|signal|channel|chan|ch|variable|var|measurement|sensor|device|pmu|bus|station|substation|node"
    r"|term|terminal|key|metric|field|quantity|parameter|item|series|meter|historian|ppa|source)+"
    r"(id|no|nr|num|number|name|code|type)?|id|idcode|uid|uuid|name"
)
_STEP = re.compile(r"(dt|ts|tstep|timestep|delta[tx]|sampl(e|ing)(time|period|interval))(s|sec)?")
_RATE = re.compile(r"(fs|fps|srate|(sample|sampling|frame|reporting|data)(rate|freq|frequency))(hz)?")
_QUANTITY = re.compile(
    r"temp|temperature|torque|speed|volt(age|s)?|current|power|energy|charge|pressure|position|distance|level"
)
# As words these may be no unit at all: "day time", "US time", "min time".
_AMBIGUOUS_UNITS = frozenset({"day", "hour", "hr", "h", "min", "minute", "second", "us", "s"})
_NO_UNIT = re.compile(  # "24h", "10min", "day 2", "first hour"
    r"(?<![a-z0-9])(12|24) ?h(ou)?r?s?\b|(?<=\d)[a-z]+|(day|hour)[ _]?\d|(first|last|next|this)[ _]?[a-z]+",
    re.IGNORECASE,
)


@lru_cache(maxsize=8192)
def words(label: str) -> tuple[str, ...]:
    """The lower-case words of a name, split at punctuation, digits and camelCase."""
    return tuple(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).casefold()))


def _outside_brackets(label: str) -> tuple[str, ...]:
    return words(re.sub(r"[\[(].*", "", label))


def is_unit(text: str) -> bool:
    unit = text.strip("[]() ").casefold()
    return unit in _ANGLE_UNITS or unit in SECONDS or bool(_OTHER_UNIT.fullmatch(unit))


def unit_in(name: str) -> str:
    """The unit that ends a name, as in "V1 [kV]", "f (Hz)" or "angle_deg", but not "ANGL 1 [NORTH 500]"."""
    if match := re.search(r"\[([^\[\]]+)\]$", name):
        text = match[1].strip()
        is_label = re.search(r"^[\d.]+$|\d\d|[A-Z]{4}|\w{3} \w{3}|^\d+ ", text)
        return text if is_unit(text) or not is_label else ""
    if (match := re.search(r"\(([^()]+)\)$", name)) and is_unit(match[1]):
        return match[1].strip()
    match = re.search(r"[_ /](deg|degrees|rad|radians|hz|kv|mw|mvar|pu)$", name, re.IGNORECASE)
    # After an angle's name, "500 kV" is the bus.
    return match[1] if match and (angle_unit(match[1]) or not names_angle(name)) else ""


def time_unit_in(label: str) -> float | None:
    """Seconds in the unit that a name gives: "time_ms" and "seconds of day" do, "TimeOfDay" does not."""
    found = words(_NO_UNIT.sub("", label))
    for index, word in reversed(list(enumerate(found))):
        if word not in SECONDS or {"of", "since", "per"} & set(found[:index]):
            continue
        rest = found[index + 1 :]
        if word not in _AMBIGUOUS_UNITS or not rest or rest[0] in ("of", "since", "from", "after", "utc"):
            return SECONDS[word]
    return None


def angle_unit(unit: str) -> str:
    """ "deg" or "rad" for any spelling of them, otherwise empty."""
    return _ANGLE_UNITS.get(unit.casefold(), "")


def names_angle(label: str) -> bool:
    # Brackets often hold a bus's name, so what stands before them speaks first.
    for found in (_outside_brackets(label), words(label)):
        if {"mag", "magnitude", "speed", "spd", "velocity", "freq", "frequency", "rms"} & set(found):
            return False
        if any(re.fullmatch(r"[vi]?(ang|angle|angles|angl)|theta|phi|[vi]pha|[vi]pa|θ|φ", w) for w in found):
            return True
    return False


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
    return ""


def may_name_status(label: str) -> bool:
    """Words that a signal may bear too, so that the values have to agree."""
    return any(map(_MAYBE_STATUS.fullmatch, words(label)))


def names_step(name: str) -> bool:
    """Whether a lone number of this name is the time between samples."""
    return bool(_STEP.fullmatch("".join(words(name))))


def names_rate(name: str) -> bool:
    return bool(_RATE.fullmatch("".join(words(name))))


def names_run(name: str) -> bool:
    return bool(_RUN.fullmatch("".join(words(name)))) and not re.search(r"\d", name)


def names_point(name: str) -> bool:
    """Whether a column would say which measurement a row holds, as in a historian's table."""
    return bool(_POINT.fullmatch("".join(words(name))))


def names_quantity(name: str, unit: str = "") -> bool:
    """Whether a name or a unit is that of something measured, which no clock is."""
    if unit:
        return unit.casefold() not in SECONDS
    return names_angle(name) or any(map(_QUANTITY.fullmatch, words(name)))


def mentions_time(name: str) -> bool:
    """Whether a name may be that of one clock among several: "t2", "PMU 1 time"."""
    return any(word in _TIME_WORDS or word == "t" for word in words(name))


def beside_time(name: str) -> str:
    """What tells one clock's name from another's: "2" in "t2", and "pmu" in "pmu_time"."""
    parts = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    return "".join(part for part in parts if part not in _TIME_WORDS and part != "t")


def names_time_plainly(name: str, unit: str = "") -> bool:
    """Whether a name can hardly mean anything but time. "T" may be a torque, and "SOC" a battery's charge."""
    found = _outside_brackets(name)
    is_letters = found in (("t",), ("ts",), ("tt",), ("soc",), ("tempo",))
    return names_time(name, unit) and (not is_letters or unit.casefold() in SECONDS)


def names_time(name: str, unit: str = "") -> bool:
    """Whether a name says time and little else: "Time (s)" does, "Time quality" and "Trip time" do not."""
    found = _outside_brackets(name)
    if unit and unit.casefold() not in SECONDS and is_unit(unit):
        return False
    if found in (("t",), ("ts",), ("tt",), ("soc",)) or (
        len(found) == 1 and len(found[0]) > 1 and found[0] in SECONDS
    ):
        return not re.search(r"\d", name) and found[0] not in ("min", "us", "day", "days", "hr")
    rest = [word for word in found if word not in SECONDS and word not in _TIME_QUALIFIERS]
    if rest == ["t"]:
        return not re.search(r"\d", name)
    if not rest:
        counts_from = len(found) > 2 and found[0] in SECONDS and found[1] in ("of", "since", "from", "after")
        return counts_from or bool({"utc", "epoch", "elapsed"} & set(found))
    # A row of kinds under the names joins a "T" to "Time".
    return rest[0] in _TIME_WORDS and all(word in _TIME_WORDS or word == "t" for word in rest)
