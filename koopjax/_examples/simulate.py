"""The simulated records that the shipped studies name in place of a file."""

from collections.abc import Callable, Sequence
from math import cos, radians, sin

import numpy as np

from .._io.record import Record

# Every record is sampled at 100 Hz.
_DT = 0.01

# The three-bus system of Dobson and Chiang: a machine and an infinite bus feed a load with a motor. The
# names are the model's usual symbols. The load draws
#     P = P0 + K_PW δ' + K_PV (V + T V')        Q = Q0 + Q1 + K_QW δ' + K_QV V + K_QV2 V²
_K_PW = 0.4
_K_PV = 0.3
_K_QW = -0.03
_K_QV = -2.8
_K_QV2 = 2.1
_T = 8.5
_P0 = 0.6
_Q0 = 1.3
# The reactive load Q1, just below the first Hopf bifurcation.
THREE_BUS_LOAD = 10.9
# The voltage of the infinite bus, and the admittance of its line with its angle.
_E0 = 2.5
_Y0 = 8.0
_THETA0 = radians(-12)
# The same for the machine, and its mechanics.
_EM = 1.0
_YM = 5.0
_THETAM = radians(-5)
_MECHANICAL_POWER = 1.0
_FRICTION = 0.05
_INERTIA = 0.3
_INITIAL_STATE = (0.3, 1.0, 0.2, 0.97)
# A step of 1 ms resolves the fastest mode, which decays at 164 per second.
_SOLVER_STEP = 1e-3


def three_bus_rates(state: Sequence[float], load: float = THREE_BUS_LOAD) -> list[float]:
    """Return the time derivative of (δm, ω, δ, V): the rotor's angle and speed, and the load's voltage."""
    rotor_angle, speed, angle, voltage = state
    from_grid = _E0 * _Y0 * voltage
    from_machine = _EM * _YM * voltage
    # The power that the network delivers to the load, less the load's constant part.
    active = -from_grid * sin(angle + _THETA0) - from_machine * sin(angle - rotor_angle + _THETAM)
    active += (_Y0 * sin(_THETA0) + _YM * sin(_THETAM)) * voltage**2 - _P0
    reactive = from_grid * cos(angle + _THETA0) + from_machine * cos(angle - rotor_angle + _THETAM)
    reactive -= (_Y0 * cos(_THETA0) + _YM * cos(_THETAM)) * voltage**2 + _Q0 + load

    torque = _MECHANICAL_POWER - _FRICTION * speed
    torque += from_machine * sin(angle - rotor_angle - _THETAM)
    torque += _EM**2 * _YM * sin(_THETAM)
    angle_rate = (reactive - _K_QV2 * voltage**2 - _K_QV * voltage) / _K_QW
    voltage_rate = (active - _K_PW * angle_rate - _K_PV * voltage) / (_T * _K_PV)
    return [speed, torque / _INERTIA, angle_rate, voltage_rate]


def _runge_kutta_step(state: list[float], step: float) -> list[float]:
    """Return the three-bus state one classical Runge–Kutta step later, without importing SciPy's solvers."""

    def advanced(rates: list[float], duration: float) -> list[float]:
        return [value + duration * rate for value, rate in zip(state, rates, strict=True)]

    k1 = three_bus_rates(state)
    k2 = three_bus_rates(advanced(k1, step / 2))
    k3 = three_bus_rates(advanced(k2, step / 2))
    k4 = three_bus_rates(advanced(k3, step))
    return advanced([a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)], step / 6)


def _record(values: np.ndarray, channels: list[str], units: list[str], name: str, note: str) -> Record:
    time = np.arange(len(values)) * _DT
    return Record(values, _DT, tuple(channels), tuple(units), time, source=name, notes=(note,))


def three_bus() -> Record:
    """Return ten seconds of the three-bus system, without noise."""
    rows = [list(_INITIAL_STATE)]
    for _ in range(1000):
        state = rows[-1]
        for _ in range(round(_DT / _SOLVER_STEP)):
            state = _runge_kutta_step(state, _SOLVER_STEP)
        rows.append(state)
    note = f"The record is a simulation of Dobson and Chiang's three-bus system at Q1 = {THREE_BUS_LOAD}."
    names = ["delta_m", "omega", "delta", "V"]
    return _record(np.array(rows), names, ["rad", "rad/s", "rad", "pu"], "three_bus", note)


def zero_signal() -> Record:
    """Return a record of zeros, of the three-bus record's size, so that a study sees only its noise."""
    names = [f"x{index}" for index in range(4)]
    return _record(np.zeros((1001, 4)), names, [""] * 4, "zero_signal", "The record is all zeros.")


def synthetic_field() -> Record:
    """Return ten steady minutes of 12 voltage magnitudes and angles: drift, three weak modes and noise."""
    generator = np.random.default_rng(0)
    time = np.arange(60_001) * _DT
    drift = np.polynomial.legendre.legvander(time / 300 - 1, 4) @ generator.normal(size=(5, 24))
    phases = 2 * np.pi * np.outer(time, [0.27, 0.63, 1.1])
    swings = np.hstack([np.sin(phases), np.cos(phases)]) @ generator.normal(size=(6, 24))
    noise = generator.normal(size=drift.shape) * generator.uniform(0.7, 1.4, 24)
    levels = np.concatenate([generator.uniform(7.5, 7.8, 12), generator.uniform(-30, 30, 12)])
    scales = np.repeat([0.004, 0.02], 12)
    values = levels + scales * (drift + 0.2 * swings + noise)
    names = [f"{kind}{bus}" for kind in ("V", "angle") for bus in range(1, 13)]
    note = "The record is synthetic. It has the size of the paper's field record, and no measured data."
    return _record(values, names, ["kV"] * 12 + ["deg"] * 12, "synthetic_field", note)


SYSTEMS: dict[str, Callable[[], Record]] = {
    "three_bus": three_bus,
    "zero_signal": zero_signal,
    "synthetic_field": synthetic_field,
}
