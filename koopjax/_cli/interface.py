"""The flags of each command, which are also the keys of studies. Defaults live with the functions."""

from typing import Any, NamedTuple

from .._errors import InputError
from .._options import FIELDS


class Flag(NamedTuple):
    name: str
    kind: str  # "number", "switch", "text", or "any" for what the function parses itself
    placeholder: str
    help: str

    @property
    def spelling(self) -> str:
        return "--" + self.name.replace("_", "-")

    def convert(self, value: Any) -> Any:
        """A value from a flag or a study, as the function takes it."""
        wanted = {"switch": bool, "text": str}.get(self.kind, object)
        if not isinstance(value, wanted):
            raise InputError(
                f"{self.name} must be {'text' if wanted is str else 'true or false'}, not {value!r}."
            )
        if self.kind != "number" or not isinstance(value, str):
            return value
        for parse in (int, float):
            try:
                return parse(value)
            except ValueError:
                continue
        return value  # a word such as "auto"; the function refuses any other


def _switch(name: str, text: str) -> Flag:
    return Flag(name, "switch", "", text)


def _shared(name: str) -> Flag:
    """An option of `validate`, which `_options` defines."""
    about = FIELDS[name].metadata
    return Flag(name, about["kind"], about["placeholder"], about["help"])


def _group(title: str) -> tuple[Flag, ...]:
    return tuple(_shared(name) for name, field in FIELDS.items() if field.metadata["group"] == title)


READING = (
    Flag("channels", "any", "PATTERN,...", "names, globs or indices (default: all that hold measurements)"),
    Flag("window", "any", "START:END", "the seconds to use; either side may be left out"),
    Flag("dt", "any", "SECONDS", "the time between rows, such as 0.02 or 1/30"),
    Flag("variable", "text", "NAME", "the sheet or arrays to read, where a file holds several"),
    Flag("reference", "any", "CHANNEL", "an angle to subtract from the other angles"),
    Flag("time", "any", "COLUMN", "the time column, or none"),
    Flag("time_unit", "text", "UNIT", "of a numeric time column: s, ms, us, ns, min, h or day"),
    Flag("decimal", "text", "MARK", "point or comma, where the file leaves it in doubt"),
    Flag("time_axis", "number", "AXIS", "the axis of an array that is time, from 0 (default: guessed)"),
    Flag("runs", "any", "COLUMN", "the column that tells separate runs apart, or none"),
    Flag("inputs", "any", "PATTERN,...", "the channels that drive the system: names, globs or indices"),
)

_SIGMA = Flag(
    "sigma",
    "any",
    "S[,S...]",
    "the noise's standard deviation: one, one a channel, NAME=S pairs, 0.1%, tve:1%, or the estimate "
    "difference (default), polynomial[:ORDER] or steady:START:END",
)
_SENSORS = (_SIGMA, *_group("sensors"))
_SEED = Flag("seed", "number", "K", "the random seed (default 0)")
_LEVEL = Flag("level", "number", "P", "the probability that an interval holds the truth (default 0.95)")
_MODAL = (
    Flag("delays", "number", "D", "time-shifted copies of the record (default: chosen)"),
    Flag("rank", "number", "R", "the number of eigenvalues (default: chosen)"),
)

_MODEL = Flag("model", "text", "M", "auto (default), ringdown or stochastic")
_BAND = Flag("band", "any", "LOW:HIGH", "the frequencies to search, in Hz")
_RESAMPLING = (
    Flag("samples", "number", "N", "records in a Monte Carlo of the intervals (default 0)"),
    _SEED,
)
HOSTS = (
    Flag("coordinator", "text", "HOST:PORT", "where process 0 listens (default under SLURM: detected)"),
    Flag("processes", "number", "N", "the number of processes; 1 ignores SLURM"),
    Flag("process_id", "number", "K", "this process's number, from 0"),
)
_LEVELS = (
    Flag("scales", "any", "LEVELS", "factors on sigma: a list A,B,C, or FIRST:LAST:COUNT in even ratios"),
    Flag("sigmas", "any", "LEVELS", "standard deviations, likewise"),
    Flag("snr", "any", "LEVELS", "signal-to-noise ratios in dB; a range has even steps"),
    Flag("lengths", "any", "LEVELS", "numbers of rows, as a second axis"),
)
_TARGET = (
    Flag("half_width", "number", "W", "the wanted ±: a ratio for damping (0.003 is 0.3 points), or Hz"),
    Flag("target", "text", "T", "damping (default), frequency, or operator for elements of K"),
    Flag("near", "number", "HZ", "aim at the mode nearest this frequency (default: the leading mode)"),
    Flag("elements", "any", "I:J,...", "the elements of K, by index from 0 or by channel (default: all)"),
    Flag("costs", "any", "C,...", "the relative price of each channel's sensor"),
    Flag("min_sigma", "any", "S[,S...]", "the best sensors to be had"),
    Flag("max_sigma", "any", "S[,S...]", "the worst sensors to be allowed"),
    _LEVEL,
    Flag("samples", "number", "N", "records in the confirming Monte Carlo; 0 skips it"),
    _SEED,
)
_MIN_DAMPING = Flag("min_damping", "number", "Z", "judge each mode against this ratio (0.03 is 3%)")
_FIGURES = Flag("figures", "any", "FORMAT,...", "pdf or svg files of the figures, beside the PNG ones")
_WRITING = (
    Flag("out", "text", "DIR", "the folder for the results (default: one under out/ for this study)"),
    _switch("overwrite", "replace another study's results in that folder"),
    _switch("report", "write report.html and its figures (default on)"),
    _FIGURES,
)
OUTPUT = (*_WRITING, _switch("strict", "exit with 1 if the analytic theory and the Monte Carlo disagree"))


class Command(NamedTuple):
    help: str
    groups: dict[str, tuple[Flag, ...]]
    argument: tuple[str, str] | None = ("SOURCE", "a data file, a TOML study, or one of: {studies}")

    @property
    def options(self) -> dict[str, Flag]:
        return {option.name: option for group in self.groups.values() for option in group}


_RUN = {
    "sensors": _SENSORS,
    "fit": _group("fit"),
    "Monte Carlo": _group("Monte Carlo"),
    "reading": READING,
    "output": OUTPUT,
    "machine": _group("machine"),
    "several hosts": HOSTS,
}
COMMANDS = {
    "validate": Command("compare the theories' variance of K with a Monte Carlo", _RUN),
    "sweep": Command("validate over a range of noise levels", {"levels": _LEVELS, **_RUN}),
    "modes": Command(
        "find frequency and damping, with intervals, in one noisy record",
        {
            "fit": (_SIGMA, _MODEL, _BAND, _MIN_DAMPING, _LEVEL, *_MODAL, *_RESAMPLING),
            "reading": READING,
            "output": _WRITING,
        },
    ),
    "budget": Command(
        "find the sensor accuracy that a wanted interval needs",
        {
            "target": _TARGET,
            "sensors": _SENSORS,
            "fit": (_MODEL, *_MODAL, _shared("dictionary")),
            "reading": READING,
            "output": OUTPUT,
        },
    ),
    "inspect": Command("show how a file is understood", {"reading": READING}),
    "report": Command(
        "redraw the report of a saved run", {"output": (_FIGURES,)}, ("DIR", "the folder of a finished run")
    ),
    "example": Command(
        "write a synthetic PMU recording, and print its true modes",
        {"output": (Flag("out", "text", "FILE", "the CSV file to write (default pmu.csv)"), _SEED)},
        ("KIND", "ringdown (a disturbance at 60 s) or ambient (random loads alone)"),
    ),
    "check": Command(
        "compare this machine's device with the CPU, and time it", {"machine": (_shared("device"),)}, None
    ),
}
