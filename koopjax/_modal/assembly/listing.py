"""The stochastic model's terms as the fields of a result, with what matters first."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ..._io.record import Record
from ..._results.modes import ARTEFACTS, HEAVY_DAMPING
from ..ringdown.intervals import Estimate, frequency_and_damping
from ..stochastic.terms import Term
from .shared import faint, verdicts

_UNRESOLVED = 4.0


def _shapes(terms: list[Term], width: int, quantile: float) -> dict[str, np.ndarray]:
    """Inputs have no part in a shape, and get 0."""
    phasors, (errors, relative) = np.zeros((len(terms), width), complex), np.zeros((2, len(terms), width))
    for k, term in enumerate(terms):
        own = slice(len(term.phasor))
        phasors[k, own], errors[k, own], relative[k, own] = term.phasor, term.phasor_errors, term.shape_errors
    return shape_fields(phasors, errors, relative, quantile)


def shape_fields(
    phasors: np.ndarray, errors: np.ndarray, relative: np.ndarray, quantile: float
) -> dict[str, Any]:
    """From modes × channels of phasors, their errors, and their errors once divided by the largest."""
    amplitude = np.abs(phasors)
    top = np.arange(len(phasors)), amplitude.argmax(axis=1)
    shape = phasors / np.where(phasors[top] == 0, 1, phasors[top])[:, None]
    shape[top], relative[top] = 1, 0
    turn = np.minimum(relative / np.maximum(np.abs(shape), 1e-100), np.pi / quantile)
    return {
        "amplitude": amplitude,
        "amplitude_interval": Estimate(amplitude, errors).interval(quantile, 0),
        "shape": shape,
        "shape_interval": Estimate(np.abs(shape), relative).interval(quantile, 0),
        "phase_interval": Estimate(np.angle(shape), turn).interval(quantile),
    }


def _ordered(terms: list[Term], spread: np.ndarray, rows: int) -> list[Term]:
    def place(term: Term) -> tuple[bool, bool, float]:
        rate, error = abs(term.exponent.real), np.sqrt(term.covariance[0, 0])
        vague = rate > HEAVY_DAMPING * abs(term.exponent) or ("unresolved" in term.flags and error > rate / 3)
        # Weighted by frequency, so that drift does not lift every slow term to the top.
        height = term.power(spread) * np.sqrt(term.exponent.imag) / (rate + 2 / rows)
        # Terms that cannot be told apart partly cancel, and so each looks larger than it is.
        height /= _UNRESOLVED if "unresolved" in term.flags else 1
        return bool(ARTEFACTS & set(term.flags)), vague, -height

    shares = np.reshape(
        [t.mean_square * np.abs(t.phasor / spread) ** 2 for t in terms], (len(terms), len(spread))
    )
    marks = faint(shares, np.array([bool({"slow", "unresolved"} & set(t.flags)) for t in terms], bool))
    terms = [replace(t, flags=t.flags + ("faint",) * int(mark)) for t, mark in zip(terms, marks, strict=True)]
    return sorted(terms, key=place)


def listed(
    record: Record, terms: list[Term], spread: np.ndarray, settings: dict[str, Any]
) -> tuple[list[Term], dict[str, Any]]:
    """The modes in the order of the result, and its fields about them. Onsets are rows of the record."""
    dt, quantile = settings["dt"], float(special.ndtri((1 + settings["level"]) / 2))
    # Beyond a damping of 1/√2 there is no resonance. Such poles only shape the background.
    pairs = _ordered([t for t in terms if t.exponent.imag > abs(t.exponent.real)], spread, len(record.values))
    decays = sorted((t for t in terms if not t.exponent.imag and not t.flags), key=lambda t: t.exponent.real)
    points, covariance = np.zeros((len(pairs), 2)), np.zeros((len(pairs), 2, 2))
    for k, term in enumerate(pairs):
        (points[k],), (jacobian,) = frequency_and_damping(np.array([term.exponent]), dt)
        covariance[k] = jacobian @ term.covariance @ jacobian.T
    frequency, damping = (Estimate(points[:, i], np.sqrt(covariance[:, i, i])) for i in range(2))
    rates = Estimate(
        *np.reshape([(t.exponent.real, t.covariance[0, 0] ** 0.5) for t in decays], (-1, 2)).T / dt
    )
    flags = tuple(term.flags for term in pairs)
    powers = np.array([term.power(spread) for term in pairs])
    if not all(slow := ["slow" in marks for marks in flags]):
        powers[slow] = 0
    shares = powers / max(powers.sum(), 1e-300)
    # Each power has twice the relative error of its phasors, and the others' errors move a share too.
    doubt = (
        2
        * shares
        * [np.linalg.norm(t.phasor_errors / spread) / np.linalg.norm(t.phasor / spread) for t in pairs]
    )
    energy = Estimate(shares, np.linalg.norm((np.eye(len(pairs)) - shares[:, None]) * doubt, axis=1))
    return pairs, {
        **_shapes(pairs, len(record.channels), quantile),
        "frequency": frequency.value,
        "damping": damping.value,
        "frequency_interval": frequency.interval(quantile, 0, 0.5 / dt),
        "damping_interval": damping.interval(quantile, -1, 1),
        "covariance": covariance,
        "onset": record.time[[term.onset for term in pairs]],
        "energy": shares,
        "energy_interval": energy.interval(quantile, 0, 1),
        "flags": flags,
        "widening": np.ones(len(pairs)),
        "verdicts": verdicts(damping.interval(quantile), flags, settings["min_damping"]),
        "rates": rates.value,
        "rate_interval": rates.interval(quantile),
        "level": settings["level"],
        "min_damping": settings["min_damping"],
    }
