"""Runs that were begun in each format. Never rewrite them.

Each folder has the checkpoint of a run that was stopped after 16 of 48 realizations. Beside it are the
record and what that release found when it was left to finish.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from reference import critical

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
FORMAT_3 = {
    "delays": {"delays": 8, "rank": 2, "eigenvectors": True},
    "independent": {"delays": 2, "noise": "independent", "sampler": "direct"},
}
RUNS = {
    f"{folder}/{name}": options
    for folder, runs in (("format_1_stopped", FORMAT_1), ("format_2", FORMAT_2), ("format_3", FORMAT_3))
    for name, options in runs.items()
}


@pytest.mark.slow
@pytest.mark.parametrize("run", RUNS)
def test_a_run_keeps_its_stored_realizations_and_goes_on(run, tmp_path):
    folder = Path(__file__).parent / run
    shutil.copy(folder / "checkpoint.npz", tmp_path)
    with np.load(folder / "unbroken.npz") as stored:
        unbroken = dict(stored)
    with np.load(folder / "checkpoint.npz") as stored:
        stored_deviations = stored["0_draws_deviations"]
        stored_eigenvalues = stored["0_draws_eigenvalues"]

    def validate(samples, **options):
        return koopjax.validate(unbroken["values"], 0.02, samples=samples, **RUNS[run], **options)

    # The first step rewrites the checkpoint in today's format, which must not be migrated again.
    assert "16 realizations came from the checkpoint." in validate(32, checkpoint=tmp_path).notes
    result = validate(48, checkpoint=tmp_path)
    draws = result.draws
    spread = draws.std(axis=0) + 1e-9

    # The stored realizations are kept. Their eigenvalues were stored whole, so they show the old centre.
    centres = draws[:16] - stored_deviations[:, -draws.shape[1] :]
    assert (np.ptp(centres, axis=0) < 1e-6 * spread).all()
    for found in (np.linalg.eigvals(draws[:16]), result.eigenvalue_draws[:16]):
        assert np.abs(found[:, :, None] - stored_eigenvalues[:, None]).min(axis=1).max() < 1e-10
    # The rest are today's own.
    assert (np.abs(draws[16:] - validate(48).draws[16:]) < 1e-4 * spread).all()

    # The moments are those of all 48.
    spectrum = result.eigenvalues.empirical
    for estimate, values in ((result.empirical, draws), (spectrum, result.eigenvalue_draws)):
        np.testing.assert_allclose(estimate.mean, values.mean(axis=0), atol=1e-11)
        np.testing.assert_allclose(estimate.variance, values.var(axis=0, ddof=1), rtol=1e-6, atol=1e-24)
    exponents = np.log(result.eigenvalue_draws)
    np.testing.assert_allclose(
        spectrum.damping, np.mean(-exponents.real / np.abs(exponents), axis=0), atol=1e-4
    )
    # They agree with what the old version found when it was left to finish.
    error = np.sqrt(2 * unbroken["variance"] / 48) + 1e-9
    assert (np.abs(result.empirical.mean - unbroken["mean"]) < critical(error.size) * error).all()
