import jax
import numpy as np

from koopjax.linalg import _elementary as elementary

RNG = np.random.default_rng(0)


def test_log_is_numpys_to_rounding():
    near_one = 1 + RNG.normal(size=5000) * 10 ** RNG.uniform(-15, -1, 5000)
    x = np.concatenate([10 ** RNG.uniform(-300, 300, 5000), RNG.uniform(0.1, 3, 5000), near_one, [1, 2]])
    with jax.enable_x64():
        np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=1e-15)
        assert np.isnan(jax.jit(elementary.log)(np.array([0, -1, np.nan]))).all()


def test_arctan2_is_numpys_to_rounding():
    y, x = RNG.normal(size=(2, 10_000)) * 10 ** RNG.integers(-8, 2, (2, 10_000)).astype(float)
    y, x = np.append(np.abs(y), [0, 0, 1, 1, np.nan]), np.append(x, [1, -1, 0, 1, np.nan])
    with jax.enable_x64():
        np.testing.assert_allclose(jax.jit(elementary.arctan2)(y, x), np.arctan2(y, x), rtol=1e-15)
