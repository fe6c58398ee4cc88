"""A file with too many rows is refused before it is parsed, unless a window takes part of it."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import io

import koopjax
from koopjax._io import limits

TABLE = pd.DataFrame({"time": np.arange(6000) / 50, "V": np.round(np.sin(np.arange(6000)), 6)})
WRITERS = {
    "a.csv": lambda path: TABLE.to_csv(path, index=False),
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(TABLE.to_csv(index=False).encode())),
    "a.npy": lambda path: np.save(path, TABLE.to_numpy()),
    "a.mat": lambda path: io.savemat(path, {"x": TABLE.to_numpy()}),
    "a.parquet": TABLE.to_parquet,
}


@pytest.mark.parametrize("name", WRITERS)
def test_too_many_rows(name, tmp_path, monkeypatch):
    WRITERS[name](tmp_path / name)
    monkeypatch.setattr(limits, "MAX_ROWS", 6000)
    assert len(koopjax.read(tmp_path / name).values) == 6000
    monkeypatch.setattr(limits, "MAX_ROWS", 3000)
    assert len(koopjax.read(tmp_path / name, window="0:20").values) == 1000
    # The check on the loaded table is disabled, so only the loader's own can refuse.
    monkeypatch.setattr("koopjax._io.read.check_rows", lambda rows: None)
    with pytest.raises(koopjax.InputError, match=r"more than 3,000 rows.*--window"):
        koopjax.read(tmp_path / name)
