import functools

import jax
import numpy as np
import pytest

from koopjax._montecarlo.moments import merge, summarize


@pytest.mark.parametrize("seed", range(5))
def test_any_split_gives_the_moments_of_the_finite_draws(seed):
    rng = np.random.default_rng(seed)
    draws = 1e6 + rng.exponential(size=(400, 3))
    draws[rng.integers(400, size=5), rng.integers(3, size=5)] = [np.nan, np.inf, -np.inf, np.nan, np.nan]
    part_of = rng.choice([0, 2, 3], 400, p=[0.9, 0.09, 0.01])
    with jax.enable_x64():
        found = functools.reduce(
            merge, (jax.device_get(summarize(draws, part_of == k)) for k in (1, 4, 0, 2, 3))
        )
    good = draws[np.isfinite(draws).all(axis=1)] - 1e6
    assert found.count == len(good)
    np.testing.assert_allclose(found.mean - 1e6, good.mean(axis=0), rtol=1e-8)
    for power, total in enumerate(found[2:], 2):
        np.testing.assert_allclose(total, ((good - good.mean(axis=0)) ** power).sum(axis=0), rtol=1e-7)
