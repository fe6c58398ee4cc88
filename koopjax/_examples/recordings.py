"""Recordings to try koopjax on: a small linear grid with known modes, as its sensors would report it.

Two machines swing against a large system. With δ their angles from the operating point and u the loads,

    M δ'' + D δ' + S δ = −u

The state is (δ1, δ2, δ1', δ2'). Four buses lie along the line between the machines. Their voltages follow
the angles and, through the machines' stabilizers, the speeds.
"""

import math
from typing import NamedTuple

import numpy as np

from .._errors import check_choice
from .._io.record import Record

KINDS = ("ringdown", "ambient")

_RATE = 30  # frames a second
_DURATION_SECONDS = {"ringdown": 120, "ambient": 600}
# The simulation runs this long before the record starts, so that the record is stationary.
_SETTLING_SECONDS = 60
_EVENT_SECONDS = 60

# The matrices M (as 2H / ω), D and S of the swing equation, in per unit. M and D are diagonal.
_INERTIA = np.array([26.0, 9.0]) / (2 * math.pi * 60)
_FRICTION = np.array([0.01607, 0.0093])
_STIFFNESS = np.array([[1.5148, -0.6524], [-0.6524, 0.9024]])
# The standard deviation of each load in one frame, in per unit.
_LOAD_NOISE = 0.0006
# What the disturbance adds to the state in all. The speeds are in rad/s.
_KICK = np.array([0.0, 0.0, 0.03, 0.3])

_DEGREES_PER_RADIAN = 180 / math.pi
_HERTZ_PER_RADIAN_A_SECOND = 1 / (2 * math.pi)


class _Channel(NamedTuple):
    """One measured quantity.

    Attributes:
        unit: Its unit.
        level: Its value at the operating point.
        sigma: The standard deviation of its sensor's noise.
        decimals: The decimals to which it is rounded.
        response: Its change for a unit change of each element of the state.
    """

    unit: str
    level: float
    sigma: float
    decimals: int
    response: np.ndarray


_CHANNELS = {
    "V1": _Channel("kV", 230.0, 0.01, 4, np.array([-45, 5, 4, 0])),
    "V2": _Channel("kV", 231.0, 0.01, 4, np.array([-10, -15, 9, -1])),
    "V3": _Channel("kV", 232.0, 0.01, 4, np.array([30, -25, -2, 1])),
    "V4": _Channel("kV", 233.0, 0.01, 4, np.array([5, -10, -3, 4])),
    "angle1": _Channel("deg", 12.0, 0.01, 4, np.array([0.7, 0.1, 0, 0]) * _DEGREES_PER_RADIAN),
    "angle4": _Channel("deg", 21.0, 0.01, 4, np.array([0.2, 0.75, 0, 0]) * _DEGREES_PER_RADIAN),
    "F1": _Channel("Hz", 60.0, 0.0003, 5, np.array([0, 0, 0.7, 0.1]) * _HERTZ_PER_RADIAN_A_SECOND),
    "F4": _Channel("Hz", 60.0, 0.0003, 5, np.array([0, 0, 0.2, 0.75]) * _HERTZ_PER_RADIAN_A_SECOND),
}


class Example(NamedTuple):
    """A synthetic recording and the truth about it.

    Attributes:
        record: The samples, rounded as `text` has them.
        frequency: Each mode's frequency in Hz, from the lowest.
        damping: Each mode's damping ratio.
        sigma: The standard deviation of each channel's white sensor noise.
        event: When the disturbance, half a second of lost load, ends and the grid rings freely. It is None
            for an ambient record.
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
        row_format = ",".join(["%.5f", *(f"%.{channel.decimals}f" for channel in _CHANNELS.values())])
        lines = [
            f"# {record.notes[0]} True modes (frequency and damping): {modes}.",
            ",".join(["time", *record.channels]),
            ",".join(["s", *record.units]),
            *(row_format % tuple(row) for row in np.column_stack([record.time, record.values])),
        ]
        return "\n".join(lines) + "\n"


def _simulate(
    transition: np.ndarray, rows: int, has_event: bool, generator: np.random.Generator
) -> np.ndarray:
    """Return the states of x[k] = transition · x[k − 1] + push[k], after the settling time."""
    settling = _RATE * _SETTLING_SECONDS
    states = np.zeros((settling + rows, 4))
    states[:, 2:] = _LOAD_NOISE * generator.normal(size=(len(states), 2)) / _INERTIA / _RATE
    if has_event:
        pulse = np.hanning(_RATE // 2)
        end = settling + _RATE * _EVENT_SECONDS + 1
        states[end - len(pulse) : end] += np.outer(pulse / pulse.sum(), _KICK)
    for k in range(1, len(states)):
        states[k] += transition @ states[k - 1]
    return states[settling:]


def _measure(states: np.ndarray, sigma: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Return the channels' values, with sensor noise and rounded."""
    channels = _CHANNELS.values()
    levels = np.array([channel.level for channel in channels])
    responses = np.array([channel.response for channel in channels])
    values = levels + states @ responses.T + sigma * generator.normal(size=(len(states), len(sigma)))
    scale = 10.0 ** np.array([channel.decimals for channel in channels])
    return np.rint(values * scale) / scale


def example(kind: str, seed: int = 0) -> Example:
    """Return two minutes with a disturbance at 60 s ("ringdown"), or ten of random loads ("ambient")."""
    has_event = check_choice("example", kind, KINDS) == "ringdown"
    rows = _RATE * _DURATION_SECONDS[kind]
    generator = np.random.default_rng(seed)
    accelerations = -np.hstack([_STIFFNESS, np.diag(_FRICTION)]) / _INERTIA[:, None]
    state_matrix = np.vstack([np.eye(2, 4, 2), accelerations])
    eigenvalues, eigenvectors = np.linalg.eig(state_matrix)
    transition = (eigenvectors * np.exp(eigenvalues / _RATE) @ np.linalg.inv(eigenvectors)).real

    sigma = np.array([channel.sigma for channel in _CHANNELS.values()])
    record = Record(
        values=_measure(_simulate(transition, rows, has_event, generator), sigma, generator),
        dt=1 / _RATE,
        channels=tuple(_CHANNELS),
        units=tuple(channel.unit for channel in _CHANNELS.values()),
        time=np.arange(rows) / _RATE,
        notes=(f"Synthetic {kind} record of a simulated two-machine grid. It holds no measured data.",),
    )
    # Each mode is a conjugate pair, of which the member with the positive frequency is kept.
    poles = eigenvalues[np.argsort(eigenvalues.imag)[2:]]
    return Example(
        record=record,
        frequency=poles.imag / (2 * math.pi),
        damping=-poles.real / np.abs(poles),
        sigma=sigma,
        event=float(_EVENT_SECONDS) if has_event else None,
    )
