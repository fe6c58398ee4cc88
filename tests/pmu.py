"""The recording that the command-line tests use."""

import numpy as np


def write_pmu(folder):
    """Two minutes of four voltages at 30 Hz: quiet until 60 s, then modes at 0.55 Hz and 1.1 Hz."""
    rng, time = np.random.default_rng(0), np.arange(3600) / 30
    after = np.maximum(time - 60, 0)[:, None]
    waves = np.exp(after * 2 * np.pi * np.array([0.55, 1.1]) * (1j - np.array([0.04, 0.025])))
    shapes = np.array([[1, 0.8j, -0.7, -0.9j], [0.4j, -0.5, 0.6j, 0.3]])
    values = 230 + np.arange(4) + (after > 0) * (waves @ shapes).real + 0.01 * rng.normal(size=(3600, 4))
    table = np.column_stack([time, values])
    np.savetxt(folder / "pmu.csv", table, "%.5f", ",", header="time,V1,V2,V3,V4", comments="")
