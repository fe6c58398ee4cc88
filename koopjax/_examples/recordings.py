"""Recordings to try koopjax on: a small linear grid with known modes, as PMUs would report it.

Two machines swing against a large system. With δ their angles from the operating point and u the loads,

    M δ'' + D δ' + S δ = −u

Four buses lie along the line between them. Their voltages follow the angles and, through the machines'
stabilizers, the speeds.
"""

import math
from typing import NamedTuple

import numpy as np

from .._errors import check_choice
from .._io.record import Record

KINDS = ("ringdown", "ambient")
_RATE, _EVENT = 30, 60
_INERTIA = np.array([26.0, 9.0]) / (2 * math.pi * 60)  # 2H / ω, per unit
_FRICTION = np.array([0.01607, 0.0093])
_STIFFNESS = np.array([[1.5148, -0.6524], [-0.6524, 0.9024]])
_LOAD_NOISE, _KICK = 0.0006, np.array([0.0, 0.0, 0.03, 0.3])  # per unit in a step; rad/s
# Each channel: unit, steady value, sigma, decimals, and its response to (δ1, δ2, δ1', δ2').
_DEGREES, _HERTZ = 180 / math.pi, 1 / (2 * math.pi)
_CHANNELS = {
    "V1": ("kV", 230.0, 0.01, 4, [-45, 5, 4, 0]),
    "V2": ("kV", 231.0, 0.01, 4, [-10, -15, 9, -1]),
    "V3": ("kV", 232.0, 0.01, 4, [30, -25, -2, 1]),
    "V4": ("kV", 233.0, 0.01, 4, [5, -10, -3, 4]),
    "angle1": ("deg", 12.0, 0.01, 4, [0.7 * _DEGREES, 0.1 * _DEGREES, 0, 0]),
    "angle4": ("deg", 21.0, 0.01, 4, [0.2 * _DEGREES, 0.75 * _DEGREES, 0, 0]),
    "F1": ("Hz", 60.0, 0.0003, 5, [0, 0, 0.7 * _HERTZ, 0.1 * _HERTZ]),
    "F4": ("Hz", 60.0, 0.0003, 5, [0, 0, 0.2 * _HERTZ, 0.75 * _HERTZ]),
}


class Example(NamedTuple):
    """A synthetic recording and the truth about it.

    Attributes:
        record: The samples, rounded as `text` has them.
        frequency: Of each mode, in Hz, from the lowest.
        damping: Of each mode, as a ratio.
        sigma: The white sensor noise of each channel.
        event: When the disturbance, half a second of lost load, ends and the grid rings freely. Or None.
    """

    record: Record
    frequency: np.ndarray
    damping: np.ndarray
    sigma: np.ndarray
    event: float | None

    @property
    def text(self) -> str:
        """The recording as CSV, under a comment that says what it is."""
        record = self.record
        modes = " and ".join(
            f"{hertz:.4f} Hz at {100 * ratio:.2f}%"
            for hertz, ratio in zip(self.frequency, self.damping, strict=True)
        )
        row = ",".join(["%.5f", *(f"%.{channel[3]}f" for channel in _CHANNELS.values())])
        lines = [
            f"# {record.notes[0]} True modes (frequency and damping): {modes}.",
            ",".join(["time", *record.channels]),
            ",".join(["s", *record.units]),
            *(row % tuple(values) for values in np.column_stack([record.time, record.values])),
        ]
        return "\n".join(lines) + "\n"


def example(kind: str, seed: int = 0) -> Example:
    """Two minutes with a disturbance at 60 s ("ringdown"), or ten of random loads alone ("ambient")."""
    rings = check_choice("example", kind, KINDS) == "ringdown"
    rows, settling, generator = _RATE * (120 if rings else 600), _RATE * 60, np.random.default_rng(seed)
    swing = -np.hstack([_STIFFNESS, np.diag(_FRICTION)]) / _INERTIA[:, None]
    rates, shapes = np.linalg.eig(np.vstack([np.eye(2, 4, 2), swing]))
    step = (shapes * np.exp(rates / _RATE) @ np.linalg.inv(shapes)).real
    pushes = np.zeros((settling + rows, 4))
    pushes[:, 2:] = _LOAD_NOISE * generator.normal(size=(len(pushes), 2)) / _INERTIA / _RATE
    pulse, end = np.hanning(_RATE // 2), settling + _RATE * _EVENT + 1
    pushes[end - len(pulse) : end] += rings * np.outer(pulse / pulse.sum(), _KICK)
    states = pushes.copy()
    for k in range(1, len(states)):
        states[k] += step @ states[k - 1]

    units, level, sigma, decimals, response = zip(*_CHANNELS.values(), strict=True)
    values = (
        level + states[settling:] @ np.transpose(response) + sigma * generator.normal(size=(rows, len(sigma)))
    )
    values = np.rint(values * 10.0 ** np.array(decimals)) / 10.0 ** np.array(decimals)
    note = f"Synthetic {kind} record of a simulated two-machine grid. It holds no measured data."
    record = Record(values, 1 / _RATE, tuple(_CHANNELS), units, np.arange(rows) / _RATE, notes=(note,))
    modes = rates[np.argsort(rates.imag)[2:]]
    event = float(_EVENT) if rings else None
    return Example(record, modes.imag / (2 * math.pi), -modes.real / np.abs(modes), np.array(sigma), event)
