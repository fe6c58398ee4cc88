"""Simulated records for the shipped studies."""

from collections.abc import Callable, Sequence
from math import cos, radians, sin

import numpy as np

from .._io.record import Record

THREE_BUS_LOAD = 10.9  # Q1, just below the first Hopf bifurcation


def three_bus_rates(state: Sequence[float], load: float = THREE_BUS_LOAD) -> list[float]:
    """The time derivative of (δm, ω, δ, V) in the three-bus system of Dobson and Chiang."""
    rotor, speed, angle, voltage = state
    k_pw, k_pv, k_qw, k_qv, k_qv2, lag, p0, q0 = 0.4, 0.3, -0.03, -2.8, 2.1, 8.5, 0.6, 1.3
    e0, y0, theta0, em, ym, theta_m = 2.5, 8.0, radians(-12), 1.0, 5.0, radians(-5)
    mechanical, friction, inertia = 1.0, 0.05, 0.3

    grid, machine = e0 * y0 * voltage, em * ym * voltage
    active = -grid * sin(angle + theta0) - machine * sin(angle - rotor + theta_m)
    active += (y0 * sin(theta0) + ym * sin(theta_m)) * voltage**2 - p0
    reactive = grid * cos(angle + theta0) + machine * cos(angle - rotor + theta_m)
    reactive -= (y0 * cos(theta0) + ym * cos(theta_m)) * voltage**2 + q0 + load

    torque = (
        mechanical - friction * speed + machine * sin(angle - rotor - theta_m) + em**2 * ym * sin(theta_m)
    )
    drift = (reactive - k_qv2 * voltage**2 - k_qv * voltage) / k_qw
    return [speed, torque / inertia, drift, (active - k_pw * drift - k_pv * voltage) / (lag * k_pv)]


def _record(
    values: np.ndarray, dt: float, channels: list[str], units: list[str], name: str, note: str
) -> Record:
    time = np.arange(len(values)) * dt
    return Record(values, dt, tuple(channels), tuple(units), time, source=name, notes=(note,))


def three_bus() -> Record:
    # Runge–Kutta at 1 ms resolves the fastest mode (−164/s) and is quicker than importing SciPy's solvers.
    substeps, step = 10, 1e-3
    state, rows = [0.3, 1.0, 0.2, 0.97], []

    def ahead(slope: list[float], time: float) -> list[float]:
        return [x + time * rate for x, rate in zip(state, slope, strict=True)]

    for k in range(1000 * substeps + 1):
        if k % substeps == 0:
            rows.append(state)
        a = three_bus_rates(state)
        b = three_bus_rates(ahead(a, step / 2))
        c = three_bus_rates(ahead(b, step / 2))
        d = three_bus_rates(ahead(c, step))
        state = ahead([w + 2 * (x + y) + z for w, x, y, z in zip(a, b, c, d, strict=True)], step / 6)
    note = f"The record is a simulation of Dobson and Chiang's three-bus system at Q1 = {THREE_BUS_LOAD}."
    names, units = ["delta_m", "omega", "delta", "V"], ["rad", "rad/s", "rad", "pu"]
    return _record(np.array(rows), substeps * step, names, units, "three_bus", note)


def zero_signal() -> Record:
    names = [f"x{k}" for k in range(4)]
    return _record(np.zeros((1001, 4)), 0.01, names, [""] * 4, "zero_signal", "The record is all zeros.")


def synthetic_field() -> Record:
    """Ten steady minutes of 12 voltage magnitudes and angles at 100 Hz: drift, three weak modes, noise."""
    generator = np.random.default_rng(0)
    time = np.arange(60_001) * 0.01
    drift = np.polynomial.legendre.legvander(time / 300 - 1, 4) @ generator.normal(size=(5, 24))
    phases = 2 * np.pi * np.outer(time, [0.27, 0.63, 1.1])
    swings = np.hstack([np.sin(phases), np.cos(phases)]) @ generator.normal(size=(6, 24))
    sensors = generator.normal(size=drift.shape) * generator.uniform(0.7, 1.4, 24)
    level = np.concatenate([generator.uniform(7.5, 7.8, 12), generator.uniform(-30, 30, 12)])
    values = level + np.repeat([0.004, 0.02], 12) * (drift + 0.2 * swings + sensors)
    names = [f"{kind}{k}" for kind in ("V", "angle") for k in range(1, 13)]
    note = "The record is synthetic. It has the size of the paper's field record, and no measured data."
    return _record(values, 0.01, names, ["kV"] * 12 + ["deg"] * 12, "synthetic_field", note)


SYSTEMS: dict[str, Callable[[], Record]] = {
    "three_bus": three_bus,
    "zero_signal": zero_signal,
    "synthetic_field": synthetic_field,
}
