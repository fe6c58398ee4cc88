import jax
import numpy as np
from scipy.linalg import block_diag

from koopjax._dmd.whitening import WhiteningTransform
from koopjax._montecarlo.checkpoint import State
from koopjax._montecarlo.migration import centre_without_variance, recentre
from koopjax._montecarlo.moments import summarize
from koopjax._montecarlo.statistics import STATISTICS, Batch
from koopjax._montecarlo.statistics.eigenvalues import Row


def test_recentring_gives_the_moments_that_the_new_centre_would_have_had():
    """The real eigenvalue is the largest at one centre and the smallest at the other, so they reorder."""
    generator = np.random.default_rng(0)
    basis = np.eye(3) + 0.3 * generator.normal(size=(3, 3))
    pair = [[0.48, 0.64], [-0.64, 0.48]]
    old, new = (basis @ block_diag(pair, real) @ np.linalg.inv(basis) for real in (0.801, 0.799))
    new += 1e-4 * generator.normal(size=(3, 3))
    operators = old + 1e-3 * generator.normal(size=(50, 3, 3))

    @jax.jit
    def measure_from(mean):
        identity = jax.numpy.eye(3)
        centre = centre_without_variance(
            WhiteningTransform(mean, identity, identity, mean, identity, identity)
        )
        batch = Batch(operators - mean, centre, "lapack", "cpu")
        found = {name: kind.prepare(centre).evaluate(batch) for name, kind in STATISTICS.items()}
        accumulator = {name: summarize(each.values, np.ones(50, bool)) for name, each in found.items()}
        return centre, accumulator, {name: each.kept for name, each in found.items() if each.kept is not None}

    with jax.enable_x64():
        old_centre, accumulator, draws = jax.device_get(measure_from(old))
        new_centre, expected, expected_draws = jax.device_get(measure_from(new))
    assert old_centre.eigen.values[0].imag == new_centre.eigen.values[2].imag == 0
    moved = recentre(State(50, accumulator, (draws,)), old_centre, new_centre)

    for name, kept in expected_draws.items():
        np.testing.assert_allclose(moved.joined_draws()[name], kept, atol=1e-12)
        np.testing.assert_allclose(moved.accumulator[name].mean, expected[name].mean, atol=1e-12)
    rows = [row for row in Row if row is not Row.PRODUCT]
    found = moved.accumulator["eigenvalues"].second
    np.testing.assert_allclose(found[rows], expected["eigenvalues"].second[rows], rtol=1e-8, atol=1e-25)
    # An eigenvector's phase is aligned with the centre's, so these agree only to second order.
    vectors = moved.accumulator["eigenvectors"]
    np.testing.assert_allclose(vectors.mean, expected["eigenvectors"].mean, atol=1e-6)
    np.testing.assert_allclose(
        vectors.second.sum(axis=0), expected["eigenvectors"].second.sum(axis=0), rtol=1e-2
    )
