"""A small system with a known operator, and a `Fit` that holds it, so that tests need not compile `fit`."""

import dataclasses

import numpy as np
from scipy import linalg

from koopjax._io.coerce import as_record
from koopjax._io.inputs import with_inputs
from koopjax._results.base import origin
from koopjax._results.fit import Fit, StateSpace

DT = 0.1
DYNAMICS = linalg.expm(np.array([[-0.015, 0.3], [-0.3, -0.015]]))
OBSERVATION = np.array([[1.0, 0.0, 0.6], [0.0, 1.0, -0.8]])
CONTROL = np.array([[0.0, 0.2]])


def simulate(seed, rows, *, forces, sigma, kick=0.0, inputs=None, dynamics=DYNAMICS):
    """Return readings, with any inputs as a last column."""
    generator = np.random.default_rng(seed)
    states = forces * generator.normal(size=(rows, 2))
    states[0] += [kick, 0]
    if inputs is not None:
        states[1:] += inputs[:-1] @ CONTROL
    for row in range(1, rows):
        states[row] += states[row - 1] @ dynamics
    readings = states @ OBSERVATION + sigma * generator.normal(size=(rows, 3))
    return readings if inputs is None else np.hstack([readings, inputs])


def known_fit(values, *, trend="mean", spread=0.0, forced=True, dynamics=DYNAMICS, reliable=True):
    """Return a fit with the true coefficients, and only those other fields that a forecast reads."""
    record = as_record(values, DT)
    inputs = record.values.shape[1] - 3
    record, _ = with_inputs(record, [3] if inputs else None)
    coefficients = np.hstack([dynamics, OBSERVATION])
    if inputs:
        coefficients = np.vstack([np.pad(CONTROL, ((0, 0), (0, 3))), coefficients])
    space = StateSpace(
        coefficients=coefficients,
        draws=coefficients + spread * np.random.default_rng(0).normal(size=(256, *coefficients.shape)),
        input_map=np.eye(inputs),
        state_map=np.linalg.pinv(OBSERVATION),
        noise_loadings=np.eye(3 + inputs),
        noise_correlation=np.ones((3 + inputs, 1)),
        trend=trend,
        trend_starts=record.starts,
        has_process_noise=forced,
    )
    required = (field for field in dataclasses.fields(Fit) if field.default is dataclasses.MISSING)
    settings = {"delays": 1, "dictionary": "identity", "process_noise": True, "level": 0.95, "device": "cpu"}
    return Fit(
        **{field.name: None for field in required}
        | origin(record)
        | {
            "settings": settings,
            "rank": 2,
            "eigenvalues": np.linalg.eigvals(dynamics),
            "doubts": ("" if reliable else "noise",) * 2,
            "damping_interval": np.array([[-1.0, 1.0]] * 2),
            "state_space": space,
        }
    )
