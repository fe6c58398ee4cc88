"""The experiment in plain NumPy, and comparisons whose tolerances come from the sampling error."""

import numpy as np
from scipy import linalg, stats

PAPER_SIGMA = np.sqrt([0.39745, 0.0026435, 0.5936, 0.23668])
FALSE_ALARM = 1e-4  # for each comparison of whole arrays


def ringdown(rows=301, channels=3, seed=0):
    """Damped oscillations and an offset, mixed into every channel."""
    rng, t = np.random.default_rng(seed), np.arange(rows)[:, None]
    waves = np.exp(t * (-0.003 + 0.17j * np.arange(1, channels // 2 + 1)))
    states = np.hstack([waves.real, waves.imag, np.ones((rows, channels % 2))])
    return states @ (np.eye(channels) + 0.3 * rng.normal(size=(channels, channels)))


def lift(values, dictionary):
    return np.hstack([values, values**2]) if dictionary == "quadratic" else values


def least_squares(x, y):
    q, r = np.linalg.qr(x)
    return linalg.solve_triangular(r, q.T @ y)


def loop(segments, sigma, samples, *, dictionary="identity", noise="sensor", solve=least_squares, clean=None):
    """Realizations of K. `sigma` is a vector or a covariance; `clean` is applied to each segment."""
    segments = segments if isinstance(segments, list) else [segments]
    rng, clean, n = np.random.default_rng(1), clean or (lambda part: part), segments[0].shape[1]
    covariance = sigma if np.ndim(sigma) == 2 else np.diag(np.broadcast_to(sigma, n) ** 2)
    if noise == "independent" and dictionary == "quadratic":
        covariance = linalg.block_diag(covariance, 3 * covariance**2)
    root = np.linalg.cholesky(covariance).T if np.ndim(sigma) == 2 else np.sqrt(covariance)

    def draw(part):
        return rng.standard_normal((len(part), len(root))) @ root

    found = []
    for _ in range(samples):
        if noise == "sensor":
            xs = ys = [lift(clean(part + draw(part)), dictionary) for part in segments]
        else:
            xs, ys = ([lift(clean(part), dictionary) + draw(part) for part in segments] for _ in "xy")
        found.append(solve(np.vstack([x[:-1] for x in xs]), np.vstack([y[1:] for y in ys])))
    return np.array(found)


def critical(count):
    return stats.norm.isf(FALSE_ALARM / (2 * count))


def assert_same_law(result, draws):
    """The Monte Carlo of `result` has the mean, variance and distribution of these independent draws."""
    found, count = result.empirical, len(draws)
    varies = found.variance > 0
    np.testing.assert_allclose(found.mean[~varies], draws.mean(axis=0)[~varies], atol=1e-9)
    ours, theirs, z = result.draws[:, varies], draws[:, varies], critical(varies.sum())
    variance = theirs.var(axis=0, ddof=1)
    error = np.sqrt(variance / count + found.variance[varies] / result.samples)
    assert np.abs((found.mean[varies] - theirs.mean(axis=0)) / error).max() < z
    error = np.hypot(found.variance_error[varies], np.sqrt((stats.kurtosis(theirs) + 2) / count))
    assert np.abs(np.log(found.variance[varies] / variance) / error).max() < z
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue.min() > FALSE_ALARM / varies.sum()


def assert_within(theory, measured, error, allowed):
    """Every ratio is within `allowed` of 1, beyond the relative standard error `error`."""
    excess = np.abs(theory / measured - 1) - critical(np.size(theory)) * error
    assert excess.max() < allowed


def assert_theory_holds(result, allowed=0.05):
    found = result.empirical
    assert_within(result.analytic.variance, found.variance, found.variance_error, allowed)
