"""Files that users may hold. They are never rewritten: a new format gets a folder of its own."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import koopjax

STORED = Path(__file__).parent / "format_1"


@pytest.mark.parametrize("kind", ["validate", "sweep", "modes", "budget"])
def test_a_stored_result_opens_whole(kind, tmp_path):
    result = koopjax.load(STORED / kind)
    assert result.kind == kind
    result.save(tmp_path)
    with np.load(STORED / kind / "arrays.npz") as before, np.load(tmp_path / "arrays.npz") as after:
        for name in before:
            np.testing.assert_array_equal(after[name], before[name])


def test_a_stored_checkpoint_goes_on_with_the_same_random_numbers(tmp_path):
    folder = shutil.copytree(STORED / "validate", tmp_path / "run")
    record, options = koopjax.load(folder).record, {"samples": 40, "eigenvectors": True}
    resumed = koopjax.validate(record, 0.01, checkpoint=folder, **options)
    assert "20 realizations came from the checkpoint." in resumed.notes
    whole = koopjax.validate(record, 0.01, **options)
    # The normals are float32, and their last bit may differ between machines.
    np.testing.assert_allclose(resumed.empirical.variance, whole.empirical.variance, rtol=1e-4)
