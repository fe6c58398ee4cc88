"""Runs that were begun in each format. Never rewrite them.

Each folder has the checkpoint of a run that was stopped after 16 of 48 realizations. Beside it are the
record and what that release found when it was left to finish.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import koopjax

FORMAT_1 = {
    "delays": {"delays": 2},
    "rank": {"delays": 3, "rank": 2, "estimator": "total-least-squares", "detrend": "mean"},
    "polynomial": {"dictionary": "polynomial:2"},
    "quadratic": {"dictionary": "quadratic"},
    "wide": {"rank": 2},
}
FORMAT_2 = {
    "short": {},
    "sensors": {"delays": 3, "rank": 2, "inputs": [2], "noise_filter": "ar:0.5", "gain": 0.01},
    "quadratic": {"dictionary": "quadratic"},
    "wide": {"rank": 2},
    "tails": {"distribution": "student:6"},
}
RUNS = {f"format_1_stopped/{name}": (fit, "direct") for name, fit in FORMAT_1.items()} | {
    f"format_2/{name}": (fit, "direct" if name == "tails" else "compressed") for name, fit in FORMAT_2.items()
}


@pytest.mark.slow
@pytest.mark.parametrize("run", RUNS)
def test_a_run_goes_on_with_the_sampler_that_began_it(run, tmp_path):
    folder, (fit, sampler) = Path(__file__).parent / run, RUNS[run]
    shutil.copy(folder / "checkpoint.npz", tmp_path)
    with np.load(folder / "unbroken.npz") as stored:
        expected = dict(stored)
    result = koopjax.validate(expected["values"], 0.02, samples=48, checkpoint=tmp_path, **fit)
    assert "16 realizations came from the checkpoint." in result.notes
    assert result.sampler == sampler

    # The normals are float32, and their last bit may differ between machines.
    spectrum = result.eigenvalues.empirical
    for prefix, found in (("", result.empirical), ("eigenvalue_", spectrum)):
        mean, variance = expected[f"{prefix}mean"], expected[f"{prefix}variance"]
        assert np.all(np.abs(found.mean - mean) <= 1e-4 * np.sqrt(variance) + 1e-12)
        np.testing.assert_allclose(found.variance, variance, rtol=1e-4, atol=1e-24)
    assert np.all(
        np.abs(result.draws[-3:] - expected["last_draws"]) <= 1e-4 * np.sqrt(expected["variance"]) + 1e-12
    )
