"""The three terms of the Gram matrix's covariance, against the exact ones from dense matrices."""

import numpy as np
import pytest
from reference import stirred
from scipy import linalg

from koopjax._dmd.gram.features import describe_features
from koopjax._dmd.model import Model
from koopjax._dmd.snapshots import padded_to, snapshots
from koopjax._noise.distribution import Laplace
from koopjax._noise.layout import Sensors
from koopjax._runtime.compiling import run_compiled
from koopjax._theory.gram import covariance_of
from koopjax._theory.gram.propagation import LINEAR, QUADRATIC, TAILS

ROWS = 60
DELAYS = 2
VALUES = stirred(ROWS, 2)
SIGMA = np.array([0.1, 0.3])


def variance_terms(model, data, sigma, gradient):
    """`gradient` is in the record's own coordinates."""
    features = describe_features(model, data, sigma)
    backward = np.eye(model.delays + 1)[:, None, :, None] * features.backward[:, None]
    backward = backward.reshape(gradient.shape)
    covariance = covariance_of(model, features, data)
    projection = covariance.project(backward @ gradient @ backward.T)
    return covariance.covariance(projection, projection)


@pytest.mark.parametrize("taps", [[1.0], [0.8, 0.6]], ids=["white", "filtered"])
def test_each_term_is_exact_for_additive_noise(taps):
    coloured = len(taps) > 1
    model = Model(delays=DELAYS, distribution=Laplace(), coloured=coloured)
    sensors = Sensors(np.array([taps]), np.zeros(2, int)) if coloured else None
    data = padded_to(snapshots(model, VALUES, [0], sensors), 64, 64 - DELAYS)
    gradient = np.random.default_rng(0).normal(size=(6, 6))
    found = np.asarray(run_compiled(variance_terms, (model,), (data, SIGMA, gradient), work=0))

    # ⟨W, G⟩ is a quadratic form in the flattened record, and the noise is a linear map of white sources.
    form = np.zeros((2 * ROWS, 2 * ROWS))
    for t in range(ROWS - DELAYS):
        form[2 * t : 2 * t + 6, 2 * t : 2 * t + 6] += (gradient + gradient.T) / 2
    mixing = np.kron(linalg.convolution_matrix(taps, ROWS + len(taps) - 1, "valid"), np.diag(SIGMA))
    on_sources = mixing.T @ form @ mixing
    np.testing.assert_allclose(found[LINEAR], np.sum((2 * VALUES.ravel() @ form @ mixing) ** 2), rtol=1e-9)
    np.testing.assert_allclose(found[QUADRATIC], 2 * np.sum(on_sources**2), rtol=1e-9)
    # Under a filter, the term of the tails neglects the record's ends.
    allowed = len(taps) / ROWS if coloured else 1e-9
    np.testing.assert_allclose(found[TAILS], 3 * np.sum(np.diag(on_sources) ** 2), rtol=allowed)
