"""From the settings of a budget to the quantity that it aims at."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._errors import InputError, check_between, check_whole
from .._io.record import Record
from .._modal.assembly.choose import check_record, find
from .._modal.assembly.shared import Found
from .._modal.ringdown.fit import inverse
from .._modal.ringdown.identify import Ringdown, deviations, identify
from .._modal.stamps import evened
from .._operator import sensing
from .._options import Options
from .._text import listing
from .driven_target import DrivenTarget
from .targets import ModeTarget, OperatorTarget


class Aim(NamedTuple):
    target: ModeTarget | DrivenTarget | OperatorTarget
    subject: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    today: float | None = None  # the present half-width, where the target's own model may not give it
    model: str = ""


def aim_at_mode(record: Record, settings: dict[str, Any]) -> Aim:
    defaults = {"elements": None, "dictionary": "identity", "noise": "sensor", "distribution": "gaussian"}
    defaults |= dict.fromkeys(("noise_filter", "gain", "offset"))
    for name, default in defaults.items():
        if not isinstance(settings[name], type(default)) or settings[name] != default:
            raise InputError(
                f"{name} applies to the target 'operator' only. Leave it out, or choose that target."
            )
    near = None if settings["near"] is None else check_between("near, in Hz,", settings["near"], 0)
    options = {name: settings[name] for name in ("delays", "rank")}
    check_record(record, settings["model"])
    whole = find(evened(record), {**settings, "min_damping": None, "band": None})
    found, model = whole.result, whole.model
    if not len(found.frequency):
        raise InputError("No oscillation stands out from the noise. Choose a window that holds one.")
    k = 0 if near is None else int(np.abs(found.frequency - near).argmin())
    if near is not None and abs(found.frequency[k] - near) > 0.2 * near:
        known = ", ".join(f"{frequency:.3g}" for frequency in found.frequency[:6])
        raise InputError(f"No mode is within 20% of {near:g} Hz. Set near to one of {known}.")
    warnings = found.warnings
    if found.flags[k]:
        warnings += (
            f"This mode is flagged {listing(found.flags[k])} by modes. Better sensors may not cure that.",
        )
    subject = f"the {settings['target']} of the {found.frequency[k]:.4g} Hz mode"
    if found.model == "stochastic":
        return _aim_at_driven(whole, k, settings, subject, warnings)
    pole, notes = whole.parts[k], found.notes
    present = model.whitening.scale
    today = _half_width(record, model, pole, settings)
    if (simpler := _as_seen_by_looser_sensors(record, model, pole, settings)).fit.rank < model.fit.rank:
        model = simpler
        notes += (
            f"Sensors as loose as the target allows support rank {model.fit.rank}, so the budget uses that.",
        )
    # Poles that describe misfit are not all significant by themselves, so a new search would not find
    # the model that the theory is about.
    held = "misfit" in found.flags[k]
    if settings["samples"] != 0:
        how = "with the number of modes held" if held else "from scratch"
        notes += (f"The Monte Carlo adds noise to the fitted record and fits it again, {how}.",)
    target = ModeTarget(record, model, pole, settings["target"], present, None if held else options)
    return Aim(target, subject, notes, warnings, today, "ringdown")


def _aim_at_driven(
    found: Found, k: int, settings: dict[str, Any], subject: str, warnings: tuple[str, ...]
) -> Aim:
    if not found.result.sigma.all():
        raise InputError(
            "A budget prices sensors against today's, so it needs a sigma above 0 on every channel."
        )
    notes = tuple(note for note in found.result.notes if not note.startswith("Sigma plays no part"))
    notes += (
        "The budget takes the mode alone, under its random forces, the sensors' noise and a background that "
        "accounts for the rest of today's interval. The Monte Carlo simulates the whole model.",
    )
    return Aim(DrivenTarget(found, k, settings["target"]), subject, notes, warnings, model="stochastic")


def _half_width(record: Record, model: Ringdown, pole: complex, settings: dict[str, Any]) -> float:
    target = ModeTarget(record, model, pole, settings["target"], model.whitening.scale, None)
    variance = target.gradient @ inverse(model.fit.information()) @ target.gradient
    return float(special.ndtri((1 + settings["level"]) / 2) * np.sqrt(variance))


def _as_seen_by_looser_sensors(
    record: Record, model: Ringdown, pole: complex, settings: dict[str, Any]
) -> Ringdown:
    """A clean record shows faint poles that noisier sensors would neither see nor pay for in variance."""
    for _ in range(0 if settings["rank"] else 3):
        scale = settings["half_width"] / _half_width(record, model, pole, settings)
        if scale < 2:
            break
        weights = dataclasses.replace(model.whitening, scale=model.whitening.scale * scale)
        trial = identify(record, weights.sigma, delays=settings["delays"])
        if np.abs(trial.fit.poles - pole).min(initial=np.inf) > 1 / trial.fit.longest:
            break
        model = trial
    return model


def aim_at_operator(record: Record, settings: dict[str, Any]) -> Aim:
    if settings["near"] is not None:
        raise InputError("near chooses a mode. For the target 'operator', give elements instead.")
    if settings["model"] != "auto":
        raise InputError("model chooses how a mode is fitted. For the target 'operator', leave it out.")
    sensors = {name: settings[name] for name in ("noise", "noise_filter", "distribution", "gain", "offset")}
    noise = sensing.noise_of(record, settings["sigma"], Options(**sensors))
    if not deviations(noise.sigma).all():
        raise InputError(
            "A budget prices sensors against today's, so it needs a sigma above 0 on every channel."
        )
    # A total vector error in sigma may have added to the gain and the offset.
    options = sensors | {"gain": noise.gain, "offset": noise.offset}
    options |= {name: settings[name] for name in ("dictionary", "delays", "rank")}
    target = OperatorTarget(record, noise.sigma, {k: v for k, v in options.items() if v is not None})
    subject = "the widest element of K"
    if settings["elements"] is not None:
        plain = settings["dictionary"] == "identity" and target.size == len(record.channels)
        pairs = _pairs(settings["elements"], target.size, record.channels if plain else ())
        target.elements = np.array([row * target.size + column for row, column in pairs])
        subject = (
            "K[{}, {}]".format(*pairs[0]) if len(pairs) == 1 else f"the widest of {len(pairs)} elements of K"
        )
    return Aim(target, subject, noise.notes, noise.warnings)


def _pairs(elements: Any, size: int, names: tuple[str, ...]) -> list[tuple[int, int]]:
    def indices(item: Any) -> Any:
        if isinstance(item, list | tuple):
            return [indices(part) for part in item]
        if not isinstance(item, str):
            return item
        if (text := item.strip()) in names:
            return names.index(text)
        # A name may hold colons of its own.
        for row in names:
            if text.startswith(f"{row}:") and text[len(row) + 1 :] in names:
                return indices([row, text[len(row) + 1 :]])
        return indices(text.split(":")) if ":" in text else int(text)

    try:
        single = isinstance(elements, str)
        table = np.atleast_2d(indices(elements.split(",") if single else list(elements)))
        if single and ":" not in elements:
            raise ValueError(elements)
    except (TypeError, ValueError):
        table = np.zeros((0, 0))
    if table.shape[1:] != (2,):
        raise InputError(
            f"elements must be (row, column) pairs of indices or names, as in 0:1,2:2, not {elements!r:.80}."
        )
    name = "Each row and column in elements"
    pairs = (
        (check_whole(name, i, 0, size - 1), check_whole(name, j, 0, size - 1)) for i, j in table.tolist()
    )
    return list(dict.fromkeys(pairs))
