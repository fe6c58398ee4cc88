import numpy as np
import pytest

from koopjax import Record


@pytest.fixture
def make():
    """A record of these values. A name may carry its unit after a slash."""

    def record(values, names=None, rate=30, **fields):
        values = np.asarray(values, float).reshape(len(values), -1)
        parts = [name.partition("/") for name in names or (f"x{k}" for k in range(values.shape[1]))]
        channels, units = tuple(part[0] for part in parts), tuple(part[2] for part in parts)
        return Record(
            values, rate and 1 / rate, channels, units, np.arange(len(values)) / (rate or 1), **fields
        )

    return record
