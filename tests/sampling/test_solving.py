"""The search for each realization's leading subspace, in a batch where the iteration often fails."""

import jax
import numpy as np
import pytest

from koopjax._sampling.solving import solvers_for


@pytest.mark.parametrize(("platform", "order"), [("cpu", 12), ("gpu", 12), ("gpu", 36)])
def test_every_realization_gets_its_own_leading_subspace(platform, order):
    rank = 3
    eigenvalues = np.linspace(2, 1, order)
    noise = np.random.default_rng(0).normal(size=(21, order, order))
    # The smallest changes are far below the gaps, and the largest far above them.
    changes = (noise + noise.mT) * np.random.default_rng(1).permutation(np.geomspace(1e-6, 1, 21))[
        :, None, None
    ]

    def find(change):
        return solvers_for(platform).subspace(eigenvalues, lambda vectors: change @ vectors, rank)

    with jax.enable_x64():
        spans, converged = jax.device_get(jax.jit(jax.vmap(find))(changes))
    assert converged.all()
    others = np.linalg.eigh(np.diag(eigenvalues) + changes).eigenvectors[:, :, :-rank]
    assert np.abs(others.mT @ np.linalg.qr(spans).Q).max() < 1e-3
