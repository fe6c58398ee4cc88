"""The experiment in plain NumPy, and comparisons whose tolerances come from the sampling error."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, signal, stats

PAPER_SIGMA = np.sqrt([0.39745, 0.0026435, 0.5936, 0.23668])
FALSE_ALARM = 1e-4  # for each comparison of whole arrays
ROUNDING = 1e-24  # a variance below this is that of a constant


def ringdown(rows=301, channels=3, seed=0):
    """Damped oscillations and an offset, mixed into every channel."""
    rng, t = np.random.default_rng(seed), np.arange(rows)[:, None]
    waves = np.exp(t * (-0.003 + 0.17j * np.arange(1, channels // 2 + 1)))
    states = np.hstack([waves.real, waves.imag, np.ones((rows, channels % 2))])
    return states @ (np.eye(channels) + 0.3 * rng.normal(size=(channels, channels)))


def stirred(rows=301, channels=3, seed=0):
    """A ringdown with some motion in every direction, as a real record has."""
    return ringdown(rows, channels, seed) + 0.05 * np.random.default_rng(seed + 5).normal(
        size=(rows, channels)
    )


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


def unit_variates(distribution, rng, shape):
    kind, *numbers = distribution.split(":")
    if kind == "student":
        freedom = float(numbers[0])
        return rng.standard_t(freedom, shape) * np.sqrt(1 - 2 / freedom)
    if kind == "outliers":
        share, size = map(float, numbers)
        scale = np.where(rng.random(shape) < share, size, 1) / np.sqrt(1 - share + share * size**2)
        return scale * rng.standard_normal(shape)
    if kind == "laplace":
        return rng.laplace(0, 0.5**0.5, shape)
    return rng.uniform(-(3**0.5), 3**0.5, shape) if kind == "uniform" else rng.standard_normal(shape)


def impulse_response(name):
    """Taps of unit norm, and the source's samples for each row. A PMU is class M at 30 frames a second."""
    kind, _, rest = name.partition(":")
    if kind == "pmu":
        taps = np.sinc(4 * 5.02 / 960 * np.arange(-153, 154)) * np.hamming(307)
        taps = np.convolve(taps, [1, 0, -1]) if rest == "M:frequency" else taps
    elif kind == "ar":
        taps = float(rest) ** np.arange(np.log(1e-6) // np.log(abs(float(rest))))
    else:
        taps = np.array(rest.split(",") if kind == "fir" else [1], float)
    return taps / np.linalg.norm(taps), 32 if kind == "pmu" else 1


class Sensors:
    """Each reads (1 + gain error) × signal + offset + noise. A lone number spares the channels in `exact`."""

    def __init__(
        self, channels, exact, sigma, noise_filter="white", distribution="gaussian", gain=0, offset=0
    ):
        def root(size):
            if np.ndim(size) < 2:
                return np.asarray(size) if np.ndim(size) else size * ~np.isin(np.arange(channels), exact)
            # The symmetric root of the correlations says which source is whose, if they are not Gaussian.
            deviation = np.sqrt(np.diag(size))
            return linalg.sqrtm(size / np.outer(deviation, deviation)) * deviation

        self.root, self.gain, self.offset = map(root, (sigma, gain, offset))
        self.distribution, names = distribution, np.broadcast_to(noise_filter, channels)
        self.filters = [(names == name, *impulse_response(str(name))) for name in np.unique(names)]

    @staticmethod
    def scaled(unit, root):
        return unit * root if root.ndim == 1 else unit @ root

    def noise(self, rng, rows):
        """Stationary from its first row on."""
        unit = np.empty((rows, len(self.root)))
        for chosen, taps, step in self.filters:
            lead = -(-len(taps) // step) if len(taps) > 1 else 0
            source = unit_variates(self.distribution, rng, (step * (lead + rows), chosen.sum()))
            unit[:, chosen] = (
                signal.upfirdn(taps, source, down=step, axis=0)[lead:][:rows] if lead else source
            )
        return self.scaled(unit, self.root)

    def read(self, rng, segments):
        """One calibration serves all segments, and each has noise of its own."""
        gain, offset = (
            self.scaled(rng.standard_normal(len(root)), root) for root in (self.gain, self.offset)
        )
        return [(1 + gain) * part + offset + self.noise(rng, len(part)) for part in segments]

    def covariance(self, lag):
        correlation, root = np.empty(len(self.root)), np.diag(self.root) if self.root.ndim == 1 else self.root
        for chosen, taps, step in self.filters:
            later = taps[step * abs(lag) :]
            correlation[chosen] = later @ taps[: len(later)]
        return root.T * correlation @ root


def features(values, dictionary):
    if not dictionary.startswith("polynomial"):
        return lift(values, dictionary)
    degrees, channels = range(int(dictionary.split(":")[1]) + 1), range(values.shape[1])
    terms = (term for k in degrees for term in itertools.combinations_with_replacement(channels, k))
    return np.stack([values[:, list(term)].prod(axis=1) for term in terms], axis=1)


def estimate(estimator, a, y, noise):
    """From the regressors a = [X, U]. `noise` is the mean Gram matrix of the noise on [a, y]."""
    (k, p), joint = (a.shape[1], y.shape[1]), np.hstack([a, y])
    if estimator == "least-squares":
        return np.linalg.lstsq(a, y)[0]
    if estimator == "forward-backward":
        x, u = a[:, :p], a[:, p:]
        own_x, own_y = (part - u @ np.linalg.lstsq(u, part)[0] for part in (x, y))
        forward, backward = least_squares(own_x, own_y), least_squares(own_y, own_x)
        state = forward @ np.linalg.inv(linalg.sqrtm(backward @ forward)).real
        return np.vstack([state, np.linalg.lstsq(u, y - x @ state)[0]])
    gram = joint.T @ joint
    if estimator == "noise-corrected":
        return np.linalg.solve((gram - noise)[:k, :k], (gram - noise)[:k, k:])
    # Total least squares: the p relations among the columns that hold best, for the noise in each.
    metric = linalg.block_diag(noise[:k, :k], noise[k:, k:])
    metric += np.diag(1e-6 * metric.max() * (np.diag(metric) == 0))  # a constant stands in both X and Y
    relations = linalg.eigh(gram, gram + metric)[1][:, :p]
    return -relations[:k] @ np.linalg.inv(relations[k:])


class Fitted(NamedTuple):
    operator: np.ndarray  # K, and below it the input matrix
    loadings: np.ndarray | None  # with a rank, the regression of the channels on the fit's coordinates


class Experiment:
    """Any fit under any sensor errors. The options are those of `validate`, with `inputs` as indices."""

    def __init__(self, segments, sigma, *, dictionary="identity", estimator="least-squares", delays=1,
                 rank=None, inputs=(), detrend="none", noise="sensor", **errors):  # fmt: skip
        self.segments = segments if isinstance(segments, list) else [segments]
        self.dictionary, self.estimator, self.delays, self.rank = dictionary, estimator, delays, rank
        self.inputs, self.detrend, self.shared = list(inputs), detrend, noise == "sensor"
        self.sensors = Sensors(self.segments[0].shape[1], self.inputs, sigma, **errors)
        self.clean = [self.detrended(part) for part in self.segments]
        self.rows = [self.lifted(part) for part in self.clean]
        x = self.snapshots(self.rows, self.rows)[0]
        self.noise = None
        if estimator in ("total-least-squares", "noise-corrected"):
            self.noise = len(x) * self.noise_of_a_pair()
        if rank:
            basis = np.linalg.svd(x, full_matrices=False).Vh[:rank].T
            self.basis = basis * np.sign(basis[np.abs(basis).argmax(axis=0), np.arange(rank)])
        self.observed = self.fit(self.rows, self.rows)

    def detrended(self, part):
        if self.detrend == "none":
            return part
        trend = np.vander(np.linspace(-1, 1, len(part)), 1 + (self.detrend == "linear"))
        return part - trend @ (trend.T @ part / np.sum(trend**2, axis=0)[:, None])

    def lifted(self, part):
        """The features of the state, and then the inputs."""
        return np.hstack(
            [features(np.delete(part, self.inputs, axis=1), self.dictionary), part[:, self.inputs]]
        )

    def snapshots(self, now, later):
        """X, U and Y, each with its delayed copies side by side, oldest first."""
        p, d = now[0].shape[1] - len(self.inputs), self.delays

        def delayed(parts, columns, step):
            shifts = range(step, step + d)
            return np.vstack(
                [np.hstack([part[k : len(part) - d + k, columns] for k in shifts]) for part in parts]
            )

        return delayed(now, slice(p), 0), delayed(now, slice(p, None), 0), delayed(later, slice(p), 1)

    def noise_of_a_pair(self):
        """The covariance of the noise on a row of [X, U, Y]: to first order, and on average over rows."""
        values, d, f = np.vstack(self.clean), self.delays, self.rows[0].shape[1]
        if self.dictionary == "identity" and not self.inputs:
            lags = [self.sensors.covariance(k) for k in range(d + 1)]
        else:
            slopes = np.stack(
                [self.lifted(values + 1e-20j * e).imag / 1e-20 for e in np.eye(values.shape[1])], 1
            )
            lags = [
                np.mean(slopes[: len(values) - k].mT @ self.sensors.covariance(k) @ slopes[k:], axis=0)
                for k in range(d + 1)
            ]
        whole = np.block(
            [[lags[b - a] if b >= a else lags[a - b].T for b in range(d + 1)] for a in range(d + 1)]
        )
        place = np.arange(len(whole)).reshape(d + 1, f)
        chosen = np.hstack(self.snapshots([place], [place + (0 if self.shared else len(whole))]))[0]
        return linalg.block_diag(whole, whole)[np.ix_(chosen, chosen)]

    def fit(self, now, later):
        (x, u, y), noise, loadings = self.snapshots(now, later), self.noise, None
        if self.rank:
            # This copy's own leading directions, in the coordinates that match the record's.
            span = np.linalg.svd(x, full_matrices=False).Vh[: self.rank].T
            span = span @ np.linalg.inv(self.basis.T @ span)
            channels, x, y = x[:, : x.shape[1] // self.delays], x @ span, y @ span
            loadings = least_squares(x, channels)
            if noise is not None:
                into = linalg.block_diag(span, np.eye(u.shape[1]), span)
                noise = into.T @ noise @ into
        return Fitted(estimate(self.estimator, np.hstack([x, u]), y, noise), loadings)

    def apart(self, rng):
        """The paper's noise, for X or for Y. It is not detrended, and a square gets the variance 3σ⁴."""
        if self.dictionary != "quadratic":
            return [self.lifted(part + self.sensors.noise(rng, len(part))) for part in self.clean]
        sigma = self.sensors.root
        return [
            part + rng.standard_normal(part.shape) * np.r_[sigma, 3**0.5 * sigma**2] for part in self.rows
        ]

    def realization(self, rng):
        if not self.shared:
            return self.fit(self.apart(rng), self.apart(rng))
        rows = [self.lifted(self.detrended(part)) for part in self.sensors.read(rng, self.segments)]
        return self.fit(rows, rows)

    def run(self, samples):
        rng = np.random.default_rng(1)
        return Fitted(*map(np.array, zip(*(self.realization(rng) for _ in range(samples)), strict=True)))


def matched(values, centres):
    """The order that lays these eigenvalues on `centres`."""
    return optimize.linear_sum_assignment(np.abs(centres[:, None] - values) ** 2)[1]


def critical(count):
    return stats.norm.isf(FALSE_ALARM / (2 * count))


def assert_same_law(result, draws):
    """The Monte Carlo of `result` has the mean, variance and distribution of these independent draws."""
    found, count = result.empirical, len(draws)
    varies = found.variance > ROUNDING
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
    assert excess.max() < allowed, f"ratios from {np.min(theory / measured)} to {np.max(theory / measured)}"


def assert_theory_holds(result, allowed=0.05):
    found = result.empirical
    assert_within(result.analytic.variance, found.variance, found.variance_error, allowed)


def assert_same_moments(mean, variance, error, samples, draws):
    """A Monte Carlo's moments are those of `draws`. `error` is the relative standard error of `variance`."""
    z, spread = critical(mean.size), np.abs(draws - draws.mean(axis=0)) ** 2
    theirs = spread.sum(axis=0) / (len(draws) - 1)
    assert (np.abs(mean - draws.mean(axis=0)) / np.sqrt(theirs / len(draws) + variance / samples)).max() < z
    error = np.hypot(error, spread.std(axis=0) / theirs / np.sqrt(len(draws)))
    assert (np.abs(np.log(variance / theirs)) / error).max() < z


def eigenvalue_error(result):
    """The relative standard error of each eigenvalue's variance, by the Monte Carlo's own draws."""
    spread = np.abs(result.eigenvalue_draws - result.eigenvalues.empirical.mean) ** 2
    return spread.std(axis=0) / np.maximum(spread.mean(axis=0), 1e-300) / np.sqrt(result.samples)


def assert_matches_loop(result, experiment, samples=4000):
    """In the fit to the record, and in the law of K, of the input matrix and of the reliable eigenvalues."""
    fits = experiment.run(samples)
    p, draws, observed = len(result.operator), fits.operator, experiment.observed.operator
    assert result.failed == 0
    # Both sides cut an AR filter's taps short, which shows where the estimator uses the noise's covariance.
    atol = 1e-7 * np.abs(observed).max() + (0 if experiment.noise is None else 1e-3 * draws.std(axis=0).min())
    np.testing.assert_allclose(result.operator, observed[:p], atol=atol)
    assert_same_law(result, draws[:, :p])
    if experiment.inputs:
        found = result.inputs.empirical
        np.testing.assert_allclose(result.inputs.operator, observed[p:], atol=1e-7 * np.abs(observed).max())
        varies, draws_of_b = found.variance > ROUNDING, draws[:, p:]
        np.testing.assert_allclose(found.mean[~varies], draws_of_b.mean(axis=0)[~varies], atol=1e-9)
        parts = (part[varies] for part in (found.mean, found.variance, found.variance_error))
        assert_same_moments(*parts, result.samples, draws_of_b[:, varies])
    spectrum = result.eigenvalues
    found = spectrum.empirical
    if (kept := spectrum.reliable & (found.variance > ROUNDING)).any():
        values = np.array([row[matched(row, found.mean)] for row in np.linalg.eigvals(draws[:, :p])])
        parts = (part[kept] for part in (found.mean, found.variance, eigenvalue_error(result)))
        assert_same_moments(*parts, result.samples, values[:, kept])
    return fits


def assert_theory_matches(result, allowed=0.05):
    """On every element of K and of the input matrix that varies, and within 10% on reliable eigenvalues."""
    for part in filter(None, (result, result.inputs)):
        found, theory = part.empirical, part.analytic.variance
        varies = found.variance > ROUNDING
        assert np.all(theory[~varies] < ROUNDING)
        assert_within(theory[varies], found.variance[varies], found.variance_error[varies], allowed)
    if (spectrum := result.eigenvalues) is None:
        return
    if (kept := spectrum.reliable & (spectrum.empirical.variance > ROUNDING)).any():
        variances = (law.variance[kept] for law in (spectrum.analytic, spectrum.empirical))
        assert_within(*variances, eigenvalue_error(result)[kept], 0.1)
