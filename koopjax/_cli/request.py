"""What SOURCE stands for: a data file, a TOML study, or the name of a shipped study."""

import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from .._errors import InputError, suggest
from .._text import listing
from .interface import COMMANDS

_PACKAGE = Path(__file__).parents[1]
_AXES = ("scales", "sigmas", "snr")


class Request(NamedTuple):
    name: str
    file: Path | None
    simulation: str | None
    options: dict[str, Any]
    unused: tuple[str, ...] = ()  # the study's keys that belong to other commands


def shipped() -> dict[str, Path]:
    """The studies of `configs/`, which a wheel carries inside the package."""
    folder = _PACKAGE / "_studies" if (_PACKAGE / "_studies").is_dir() else _PACKAGE.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _keys(path: Path) -> dict[str, Any]:
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot be read: {error.strerror}. Check the path.") from error
    except UnicodeDecodeError as error:
        raise InputError("The file is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"Not valid TOML: {error}. Write one `key = value` a line, with text in quotes "
            "(single quotes for a path with backslashes)."
        ) from error
    known = ["source", "simulate", *dict.fromkeys(name for c in COMMANDS.values() for name in c.options)]
    keys = {}
    for key, value in table.items():
        if (name := key.replace("-", "_")) not in known:
            flat = "Studies have no sections: put every key at the top."
            raise InputError(
                f"Unknown key {key!r}. {flat if isinstance(value, dict) else suggest(name, known)}"
            )
        if name in keys:
            raise InputError(f"{name} is given twice. Keep one.")
        keys[name] = value
    return keys


def _study(path: Path, command: str) -> Request:
    keys, options = _keys(path), COMMANDS[command].options
    file, simulation = keys.pop("source", None), keys.pop("simulate", None)
    if (file is None) == (simulation is None) or not isinstance(file or simulation, str):
        raise InputError('A study needs one of source = "FILE" and simulate = "three_bus".')
    used = {name: options[name].convert(value) for name, value in keys.items() if name in options}
    if "out" in used:
        used["out"] = str(path.parent / Path(used["out"]).expanduser())
    where = None if file is None else path.parent / Path(file).expanduser()
    return Request(path.stem, where, simulation, used, tuple(name for name in keys if name not in options))


def resolve(source: str, command: str, flags: dict[str, Any]) -> Request:
    """Flags override the study."""
    path, studies = Path(source), shipped()
    if not path.is_file() and source in studies:
        path = studies[source]
    if path.suffix.lower() != ".toml":
        if not path.exists() and not path.suffix:
            raise InputError(f"There is no file or study {source!r}. Studies: {listing(studies, 20)}.")
        return Request(path.name.partition(".")[0] or "record", path, None, flags)
    try:
        study = _study(path, command)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    # A flag that sets the sweep's levels replaces the study's way of setting them.
    replaced = [*_AXES] if flags.keys() & {*_AXES} else []
    replaced += ["sigma"] if flags.keys() & {"sigmas", "snr"} else []
    kept = {name: value for name, value in study.options.items() if name not in replaced}
    return study._replace(options=kept | flags)
