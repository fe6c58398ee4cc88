import numpy as np
import pandas as pd
import pytest
from scipy import io

import koopjax


@pytest.fixture
def table():
    """Two seconds at 30 Hz, with few enough digits that any format holds them exactly."""
    noise = np.random.default_rng(0).normal(size=(3, 60))
    return pd.DataFrame(
        {
            "Time": np.round(np.arange(60) / 30, 3),
            "V": np.round(1230 + noise[0], 2),
            "Freq": np.round(60 + 0.01 * noise[1], 4),
            "P": np.round(noise[2], 3),
        }
    )


@pytest.fixture
def read_text(tmp_path):
    """Write text or bytes to a file and read it."""

    def read(content, name="pmu.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return koopjax.read(path, **options)

    return read


@pytest.fixture(params=["frame", "csv", "mat", "npz", "parquet", "xlsx"])
def read_any(request, tmp_path):
    """Save columns in each format, as one vector each where it holds arrays, and read them."""

    def read(columns, **options):
        frame, path = pd.DataFrame(columns).reset_index(drop=True), tmp_path / f"a.{request.param}"
        text = object if request.param == "mat" else str
        arrays = {name: c.to_numpy(None if c.dtype.kind in "fiub" else text) for name, c in frame.items()}
        {
            "frame": lambda: None,
            "csv": lambda: frame.to_csv(path, index=False),
            "mat": lambda: io.savemat(path, arrays),
            "npz": lambda: np.savez(path, **arrays),
            "parquet": lambda: frame.to_parquet(path),
            "xlsx": lambda: frame.to_excel(path, index=False),
        }[request.param]()
        return koopjax.read(frame if request.param == "frame" else path, **options)

    return read


@pytest.fixture
def read_times():
    """Read time stamps beside one noisy channel, whose whole part is the row's number."""

    def read(stamps, **options):
        signal = np.arange(len(stamps)) + np.random.default_rng(1).uniform(0.1, 0.9, len(stamps))
        return koopjax.read(pd.DataFrame({"Time": stamps, "V": signal}), **options)

    return read
