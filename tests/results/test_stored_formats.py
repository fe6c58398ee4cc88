"""Files that users may hold. They are never rewritten: a new format gets a folder of its own."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import koopjax

STORED = Path(__file__).parent / "format_1"
KINDS = {f"format_1/{kind}": kind for kind in ("validate", "sweep", "modes", "budget")} | {
    "format_2/sensors": "validate",
    "format_2/wide": "validate",
    "format_2/sweep": "sweep",
    "format_2/modes": "modes",
    "format_2/budget": "budget",
    "format_3/fit": "fit",
    "format_3/track": "track",
    "format_3_forecast": "forecast",
}


@pytest.mark.parametrize("name", KINDS)
def test_a_stored_result_opens_whole(name, tmp_path):
    folder = STORED.parent / name
    result = koopjax.load(folder)
    assert result.kind == KINDS[name]
    result.save(tmp_path)
    with np.load(folder / "arrays.npz") as before, np.load(tmp_path / "arrays.npz") as after:
        for array in before:
            np.testing.assert_array_equal(after[array], before[array])


@pytest.mark.slow
def test_a_stored_checkpoint_goes_on_with_the_same_random_numbers(tmp_path):
    folder = shutil.copytree(STORED / "validate", tmp_path / "run")
    record = koopjax.load(folder).record
    options = {"samples": 40, "eigenvectors": True}
    resumed = koopjax.validate(record, 0.01, checkpoint=folder, **options)
    assert "20 realizations came from the checkpoint." in resumed.notes
    whole = koopjax.validate(record, 0.01, **options)
    # The normals are float32, and their last bit may differ between machines.
    np.testing.assert_allclose(resumed.empirical.variance, whole.empirical.variance, rtol=1e-4)
