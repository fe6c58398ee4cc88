"""Every option, once, for both the command line and TOML studies. Defaults live with the functions."""

from typing import Any, NamedTuple

from .._errors import InputError


class Option(NamedTuple):
    name: str
    kind: str  # "number", "switch", "text", or "any" for what the function parses itself
    placeholder: str
    help: str

    @property
    def flag(self) -> str:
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


def _switch(name: str, text: str) -> Option:
    return Option(name, "switch", "", text)


READING = (
    Option("channels", "any", "PATTERN,...", "names, globs or indices (default: all that hold measurements)"),
    Option("window", "any", "START:END", "the seconds to use; either side may be left out"),
    Option("dt", "any", "SECONDS", "the time between rows, such as 0.02 or 1/30"),
    Option("variable", "text", "NAME", "the sheet or arrays to read, where a file holds several"),
    Option("reference", "any", "CHANNEL", "an angle to subtract from the other angles"),
    Option("time", "any", "COLUMN", "the time column, or none"),
    Option("time_unit", "text", "UNIT", "of a numeric time column: s, ms, us, ns, min, h or day"),
    Option("decimal", "text", "MARK", "point or comma, where the file leaves it in doubt"),
    Option("time_axis", "number", "AXIS", "the axis of an array that is time, from 0 (default: guessed)"),
    Option("runs", "any", "COLUMN", "the column that tells separate runs apart, or none"),
    Option("inputs", "any", "PATTERN,...", "the channels that drive the system: names, globs or indices"),
)

_SIGMA = Option(
    "sigma",
    "any",
    "S[,S...]",
    "the noise's standard deviation: one, one a channel, NAME=S pairs, 0.1%, tve:1%, or the estimate "
    "difference (default), polynomial[:ORDER] or steady:START:END",
)
_SEED = Option("seed", "number", "K", "the random seed (default 0)")
_DICTIONARY = Option("dictionary", "text", "D", "identity (default), quadratic or polynomial:DEGREE")
_NOISE = Option("noise", "text", "M", "sensor (default: X and Y share one draw) or independent (the paper's)")
_LEVEL = Option("level", "number", "P", "the probability that an interval holds the truth (default 0.95)")
_MODAL = (
    Option("delays", "number", "D", "time-shifted copies of the record (default: chosen)"),
    Option("rank", "number", "R", "the number of eigenvalues (default: chosen)"),
)

_MODEL = Option("model", "text", "M", "auto (default), ringdown or stochastic")
_BAND = Option("band", "any", "LOW:HIGH", "the frequencies to search, in Hz")
_RESAMPLING = (
    Option("samples", "number", "N", "records in a Monte Carlo of the intervals (default 0)"),
    _SEED,
)
_SENSORS = (
    Option("noise_filter", "any", "F", "ar:RHO, pmu:M, pmu:P, estimate, or FIR taps (default: white noise)"),
    Option(
        "distribution", "text", "D", "gaussian (default), laplace, uniform, student:DF, outliers:SHARE:SIZE"
    ),
    Option("gain", "any", "S[,S...]", "the standard deviation of each channel's gain error"),
    Option("offset", "any", "S[,S...]", "the standard deviation of each channel's offset"),
)

_FIT = (
    _SIGMA,
    _NOISE,
    _DICTIONARY,
    Option(
        "estimator",
        "text",
        "E",
        "least-squares (default), total-least-squares, forward-backward or noise-corrected",
    ),
    Option("delays", "number", "D", "time-shifted copies of the features (default 1: the features alone)"),
    Option("rank", "number", "R", "truncate to a number of directions, an energy share below 1, or auto"),
    Option("detrend", "text", "T", "none (default), mean or linear, for each segment"),
)
_MONTE_CARLO = (
    Option("samples", "number", "N", "realizations (default 20,000; with --precision the cap, default 1e7)"),
    Option("precision", "number", "E", "draw until every variance has this relative standard error"),
    _SEED,
    Option("sampler", "text", "S", "auto (default), compressed or direct"),
    Option("tolerance", "number", "T", "the relative error that a theory is allowed (default 0.1)"),
    _switch("eigenvalues", "follow each realization's eigenvalues (default on)"),
    _switch("eigenvectors", "follow its eigenvectors too (default off)"),
)
_DEVICE = Option("device", "text", "KIND", "auto (default), cpu or gpu")
_MACHINE = (
    _DEVICE,
    Option("dtype", "text", "TYPE", "float64 (default), or float32 for the work of each realization"),
    Option("eigensolver", "text", "S", "auto (default), jax or lapack"),
    Option("memory", "number", "SIZE", "the memory budget, such as 2GB (default: half of the device's)"),
)
HOSTS = (
    Option("coordinator", "text", "HOST:PORT", "where process 0 listens (default under SLURM: detected)"),
    Option("processes", "number", "N", "the number of processes; 1 ignores SLURM"),
    Option("process_id", "number", "K", "this process's number, from 0"),
)
_LEVELS = (
    Option("scales", "any", "LEVELS", "factors on sigma: a list A,B,C, or FIRST:LAST:COUNT in even ratios"),
    Option("sigmas", "any", "LEVELS", "standard deviations, likewise"),
    Option("snr", "any", "LEVELS", "signal-to-noise ratios in dB; a range has even steps"),
    Option("lengths", "any", "LEVELS", "numbers of rows, as a second axis"),
)
_TARGET = (
    Option("half_width", "number", "W", "the wanted ±: a ratio for damping (0.003 is 0.3 points), or Hz"),
    Option("target", "text", "T", "damping (default), frequency, or operator for elements of K"),
    Option("near", "number", "HZ", "aim at the mode nearest this frequency (default: the leading mode)"),
    Option("elements", "any", "I:J,...", "the elements of K, by index from 0 or by channel (default: all)"),
    Option("costs", "any", "C,...", "the relative price of each channel's sensor"),
    Option("min_sigma", "any", "S[,S...]", "the best sensors to be had"),
    Option("max_sigma", "any", "S[,S...]", "the worst sensors to be allowed"),
    _LEVEL,
    Option("samples", "number", "N", "records in the confirming Monte Carlo; 0 skips it"),
    _SEED,
)
_MIN_DAMPING = Option("min_damping", "number", "Z", "judge each mode against this ratio (0.03 is 3%)")
_FIGURES = Option("figures", "any", "FORMAT,...", "pdf or svg files of the figures, beside the PNG ones")
_WRITING = (
    Option("out", "text", "DIR", "the folder for the results (default: one under out/ for this study)"),
    _switch("overwrite", "replace another study's results in that folder"),
    _switch("report", "write report.html and its figures (default on)"),
    _FIGURES,
)
_JUDGED = (*_WRITING, _switch("strict", "exit with 1 if the analytic theory and the Monte Carlo disagree"))
OUTPUT = _JUDGED


class Command(NamedTuple):
    help: str
    groups: dict[str, tuple[Option, ...]]
    argument: tuple[str, str] | None = ("SOURCE", "a data file, a TOML study, or one of: {studies}")

    @property
    def options(self) -> dict[str, Option]:
        return {option.name: option for group in self.groups.values() for option in group}


_RUN = {
    "fit": _FIT,
    "Monte Carlo": _MONTE_CARLO,
    "reading": READING,
    "output": _JUDGED,
    "machine": _MACHINE,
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
            "fit": (_SIGMA, *_SENSORS, _MODEL, *_MODAL, _DICTIONARY, _NOISE),
            "reading": READING,
            "output": _JUDGED,
        },
    ),
    "inspect": Command("show how a file is understood", {"reading": READING}),
    "report": Command(
        "redraw the report of a saved run", {"output": (_FIGURES,)}, ("DIR", "the folder of a finished run")
    ),
    "check": Command(
        "compare this machine's device with the CPU, and time it", {"machine": (_DEVICE,)}, None
    ),
}
