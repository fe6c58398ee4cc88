"""What a fit says of itself, in the terminal, in a notebook and at the top of its report."""

from typing import TYPE_CHECKING

import numpy as np

from .._text import columns, percent, to_spread, with_spread
from .fit_tables import excludes_zero
from .verdict import AGREES, DISAGREES, UNDECIDED

if TYPE_CHECKING:
    from .fit import Fit

_MODES_SHOWN = 6
# A doubtful oscillation is still shown if it holds this share of the motion, since the user will see it.
_PROMINENT = 0.05
_CHANNELS_NAMED = 4


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def oscillations(fit: "Fit") -> np.ndarray:
    """Return the index of the upper member of each complex pair, from the most energy to the least."""
    upper = np.flatnonzero(fit.eigenvalues.imag > 0)
    return upper[np.argsort(-fit.energy[upper], kind="stable")]


def _shown(fit: "Fit") -> np.ndarray:
    candidates = oscillations(fit)
    return candidates[fit.reliable[candidates] | (2 * fit.energy[candidates] >= _PROMINENT)][:_MODES_SHOWN]


def frequency_unit(fit: "Fit") -> str:
    return "cycles a row" if fit.record.dt is None else "Hz"


def _plus_minus(value: float, interval: np.ndarray, whole_range: float) -> str:
    """Return the value with the longer side of its interval, or a word if that spans half of the range."""
    if interval[1] - interval[0] >= whole_range / 2:
        return f"{value:.3g}, not determined"
    return with_spread(value, max(interval[1] - value, value - interval[0]))


def _frequency(fit: "Fit", index: int) -> str:
    return _plus_minus(fit.frequency[index], fit.frequency_interval[index], 0.5 / (fit.record.dt or 1))


def _damping(fit: "Fit", index: int) -> str:
    return _plus_minus(100 * fit.damping[index], 100 * fit.damping_interval[index], 200)


def headline(fit: "Fit") -> str:
    """Return the answer in one sentence."""
    if not fit.rank and fit.inputs is not None:
        return (
            "Nothing in this record, beyond what follows the inputs at once, stands above the sensor noise."
        )
    if not fit.rank:
        return "Nothing in this record stands above the sensor noise, so there is no operator to report."
    found = oscillations(fit)
    reliable = found[fit.reliable[found]]
    if fit.delays_needed is not None and not reliable.size:
        return f"This fit cannot hold the record's dynamics. Try --delays {fit.delays_needed}."
    if not found.size:
        return "The operator has no oscillating mode: all its eigenvalues are real."
    if not reliable.size:
        return f"The operator has {_count(len(found), 'oscillating mode')}, but none is reliable."
    first = reliable[0]
    which = "Its one reliable oscillation"
    if len(reliable) > 1:
        which = f"The strongest of its {len(reliable)} reliable oscillations"
    growth = " It is growing." if fit.damping_interval[first, 1] < 0 else ""
    frequency = f"{_frequency(fit, first)} {frequency_unit(fit)}"
    return f"{which} is at {frequency}, with {_damping(fit, first)}% damping.{growth}"


def meaning(fit: "Fit") -> str:
    """Return what the intervals are for."""
    level = f"± is a {100 * fit.settings['level']:g}% interval"
    if not fit.settings["process_noise"]:
        return (
            f"{level} for the fit that perfect sensors would have given. It covers the sensors' errors alone."
        )
    if fit.state_space.has_process_noise:
        return (
            f"{level} for the system's true value. It covers sensor noise and process noise (random forces)."
        )
    return (
        f"{level} for the system's true value. It covers sensor noise; the record shows no process noise "
        "(random forces)."
    )


def mode_rows(fit: "Fit", indices: np.ndarray | None = None) -> list[list[str]]:
    """Return the table of oscillations as text, under its headings."""
    rows = [
        [
            f"frequency ({frequency_unit(fit)})",
            "damping (%)",
            "uncorrected (%)",
            "error: sensors, process",
            "share of motion",
            "reliable",
        ]
    ]
    for index in _shown(fit) if indices is None else indices:
        of_process = round(100 * fit.process_share.damping[index])
        reach = 100 * np.ptp(fit.damping_interval[index]) / 2
        rows.append(
            [
                _frequency(fit, index),
                _damping(fit, index),
                to_spread(100 * fit.uncorrected_damping[index], min(reach, 1)),
                f"{100 - of_process}%, {of_process}%",
                percent(min(2 * fit.energy[index], 1)),
                "yes" if fit.reliable[index] else f"no: {fit.doubts[index]}",
            ]
        )
    return rows


def doubts_explained(fit: "Fit", indices: np.ndarray) -> list[str]:
    """Return a sentence for each doubt that these eigenvalues have."""
    reasons = {fit.doubts[index]: fit.reasons[index] for index in indices if fit.doubts[index]}
    return [
        f'A mode marked "{doubt}" is not reliable, because {reason}.' for doubt, reason in reasons.items()
    ]


def about_operator(fit: "Fit") -> str:
    """Return K's size, and how much of it the record determines."""
    size = f"K is {len(fit.operator)} × {len(fit.operator)}"
    if fit.basis is not None:
        size += f", in the {fit.rank} strongest of the record's {len(fit.basis):,} directions"
    if not np.isfinite(fit.operator_interval).all():
        return f"{size}. The record does not determine its elements."
    significant = int(excludes_zero(fit.operator_interval).sum())
    low, high = np.moveaxis(fit.operator_interval, -1, 0)
    # The margin keeps the rounding of an exact fit from counting.
    margin = 1e-9 * np.abs(fit.operator).max()
    biased = int(
        np.sum((fit.uncorrected_operator < low - margin) | (fit.uncorrected_operator > high + margin))
    )
    return (
        f"{size}. Of its {_count(fit.operator.size, 'element')}, {significant:,} differ significantly from "
        f"zero, and plain least squares puts {biased:,} outside their intervals."
    )


def describe(fit: "Fit") -> str:
    """Return the findings: the answer, the oscillations, and then K."""
    paragraphs = [fit._title(), headline(fit)]
    if not fit.rank:
        return "\n\n".join(paragraphs)
    shown = _shown(fit)
    lines = [meaning(fit)]
    if shown.size:
        paragraphs.append(columns(mode_rows(fit)))
        lines.append(
            '"Uncorrected" is the damping by plain least squares. "Error" splits the variance of the damping.'
        )
        lines += doubts_explained(fit, shown)
    paragraphs.append("\n".join(lines))

    left_out = {
        "weak or doubtful oscillation": len(oscillations(fit)) - len(shown),
        "real eigenvalue": int(np.sum(fit.eigenvalues.imag == 0)),
    }
    lines = [f"{about_operator(fit)} See elements.csv."]
    if fit.inputs is not None:
        lines.append("The input matrix B is in inputs.csv.")
    if counts := [_count(number, noun) for noun, number in left_out.items() if number]:
        lines.append(f"Not shown: {' and '.join(counts)}. See eigenvalues.csv.")
    return "\n\n".join([*paragraphs, "\n".join(lines)])


def method_notes(fit: "Fit") -> list[str]:
    """Return how sigma and the intervals were found."""
    outputs = len(fit.record.channels) - fit.record.inputs
    named = ", ".join(
        f"{name!r} {sigma:.3g}"
        for name, sigma in zip(fit.record.channels[:outputs][:_CHANNELS_NAMED], fit.sigma, strict=False)
    )
    rest = "; the others are in channels.csv" if outputs > _CHANNELS_NAMED else ""
    origin = "as stated" if fit.sigma_source == "stated" else "estimated from the record"
    notes = [f"Sensor noise (sigma), {origin}: {named}{rest}."]
    if not fit.rank:
        return notes
    verdict = fit.verdicts["analytic"]
    outcomes = {
        AGREES: "The analytic variance of K agrees with theirs",
        DISAGREES: "The analytic variance of K disagrees with theirs",
        UNDECIDED: "They are too few to tell whether the analytic variance of K agrees with theirs",
    }
    comparison = ""
    if verdict.outcome in outcomes:
        comparison = f" {outcomes[verdict.outcome]} (ratio {verdict.ratios})."
    if verdict.outcome == DISAGREES:
        comparison += f" {verdict.reason}"
    notes.append(
        f"The intervals come from {fit.samples:,} simulated records ({fit.sampler} sampler, {fit.device})."
        f"{comparison}"
    )
    return notes
