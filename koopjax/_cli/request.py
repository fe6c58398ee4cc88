"""Working out what SOURCE stands for: a data file, a TOML study, or the name of a shipped study."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from .._errors import InputError, check_choice, suggest
from .._progress import stage
from .._text import listing
from .command import Invocation
from .flags import OptionValues

if TYPE_CHECKING:
    from .._io.record import Record

_PACKAGE = Path(__file__).parents[1]
# The three ways to give a sweep's noise levels. The last two set sigma by themselves.
_LEVEL_OPTIONS = frozenset({"scales", "sigmas", "snr"})
_ABSOLUTE_LEVEL_OPTIONS = frozenset({"sigmas", "snr"})


class Request(NamedTuple):
    """A record to analyse, and the options for it.

    Attributes:
        name: A short name for the study, which begins the name of its default folder.
        file: The data file, or None if the record is simulated.
        simulation: The name of the simulated system, or None.
        options: The study's options, overridden by the flags.
        unused: The study's keys that only other commands take.
    """

    name: str
    file: Path | None
    simulation: str | None
    options: OptionValues
    unused: tuple[str, ...] = ()

    def read(self, reading: OptionValues) -> "Record":
        """Read or simulate the record, under the given reading options."""
        from .._io.read import read, select

        if self.file is not None:
            with stage(f"reading {self.file.name}"):
                return read(self.file, **reading)

        from .._examples.simulate import SYSTEMS

        # The analysis itself picks the inputs out of a simulated record.
        selection = {name: value for name, value in reading.items() if name != "inputs"}
        for name in selection:
            if name not in ("channels", "window"):
                raise InputError(f"{name} applies to data files, and this record is simulated. Leave it out.")
        simulate = SYSTEMS[check_choice("simulation", self.simulation, SYSTEMS)]
        with stage("simulating"):
            return select(simulate(), **selection)


def shipped() -> dict[str, Path]:
    """Return the studies of `configs/` by name. A wheel carries them inside the package, as `_studies`."""
    folder = _PACKAGE / "_studies"
    if not folder.is_dir():
        folder = _PACKAGE.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _read_toml(path: Path) -> OptionValues:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot be read: {error.strerror}. Check the path.") from error
    except UnicodeDecodeError as error:
        raise InputError("The file is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"Not valid TOML: {error}. Write one `key = value` a line, with text in quotes "
            "(single quotes for a path with backslashes)."
        ) from error


def _checked_keys(table: OptionValues, known: Sequence[str]) -> OptionValues:
    """Return a study's entries with underscores for the hyphens in their keys. Refuse an unknown key."""
    entries = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in known:
            is_section = isinstance(value, dict)
            remedy = (
                "Studies have no sections: put every key at the top." if is_section else suggest(name, known)
            )
            raise InputError(f"Unknown key {key!r}. {remedy}")
        if name in entries:
            raise InputError(f"{name} is given twice. Keep one.")
        entries[name] = value
    return entries


def _read_study(path: Path, invocation: Invocation) -> Request:
    """Read a TOML study. The paths in it are relative to its own folder."""
    entries = _checked_keys(_read_toml(path), ["source", "simulate", *invocation.study_keys])
    source = entries.pop("source", None)
    simulation = entries.pop("simulate", None)
    if (source is None) == (simulation is None) or not isinstance(source or simulation, str):
        raise InputError('A study needs one of source = "FILE" and simulate = "three_bus".')
    flags = invocation.command.options
    options = {name: flags[name].convert(value) for name, value in entries.items() if name in flags}
    if "out" in options:
        options["out"] = str(path.parent / Path(str(options["out"])).expanduser())
    file = None if source is None else path.parent / Path(source).expanduser()
    unused = tuple(name for name in entries if name not in flags)
    return Request(path.stem, file, simulation, options, unused)


def _overridden(study: OptionValues, flags: OptionValues) -> OptionValues:
    """Return the study's options under the flags. A flag for a sweep's levels replaces the study's levels."""
    replaced: set[str] = set()
    if flags.keys() & _LEVEL_OPTIONS:
        replaced |= _LEVEL_OPTIONS
    if flags.keys() & _ABSOLUTE_LEVEL_OPTIONS:
        replaced.add("sigma")
    return {name: value for name, value in study.items() if name not in replaced} | flags


def resolve(invocation: Invocation) -> Request:
    """Return the record and the options that a command line asks for."""
    source = invocation.argument
    path = Path(source)
    studies = shipped()
    if not path.is_file() and source in studies:
        path = studies[source]
    if path.suffix.lower() != ".toml":
        if not path.exists() and not path.suffix:
            names = listing(studies, len(studies))
            raise InputError(f"There is no file or study {source!r}. The shipped studies are {names}.")
        return Request(path.name.partition(".")[0] or "record", path, None, invocation.flags)
    try:
        study = _read_study(path, invocation)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    return study._replace(options=_overridden(study.options, invocation.flags))
