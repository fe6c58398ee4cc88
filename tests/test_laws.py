import doctest
import math

import numpy as np
import pytest
from scipy import integrate, stats

from koopjax import InputError, laws
from koopjax.laws import MarchenkoPastur, haar, haar_entry_cdf

LAWS = [MarchenkoPastur(), MarchenkoPastur(2.5, 0.3), MarchenkoPastur(1e-3, 0.99), MarchenkoPastur(4.0, 0.01)]
each_law = pytest.mark.parametrize("law", LAWS, ids=str)


def expect(law, function, upto=None):
    """By adaptive quadrature over √x, where the density is bounded."""
    low, high = np.sqrt([law.support[0], law.support[1] if upto is None else upto])
    return integrate.quad(lambda s: function(s * s) * 2 * s * law.pdf(s * s), low, high, epsabs=0, limit=200)[
        0
    ]


@each_law
def test_cdf_is_the_integral_of_the_density(law):
    x = np.linspace(*law.support, 7)[1:]
    np.testing.assert_allclose(law.cdf(x), [expect(law, lambda _: 1, upto) for upto in x], atol=1e-8)


@each_law
def test_outside_the_support(law):
    x = [-np.inf, -1.0, 0.0, 2 * law.support[1], np.inf, np.nan]
    np.testing.assert_array_equal(law.pdf(x), [0, 0, 0, 0, 0, np.nan])
    np.testing.assert_array_equal(law.cdf(x), [0, 0, 0, 1, 1, np.nan])
    np.testing.assert_allclose(law.quantile([0, 1]), law.support)


@each_law
def test_quantile_inverts_cdf(law):
    q = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])
    np.testing.assert_allclose(law.cdf(law.quantile(q)), q, atol=1e-13)


@each_law
def test_moments(law):
    for k in (-0.25, 0, 0.5, 1.5):
        assert law.moment(k) == pytest.approx(expect(law, lambda x, k=k: x**k), rel=1e-7, abs=0)
    for k in (1, 2, 3, 4, 20):
        narayana = sum(math.comb(k, j) * math.comb(k - 1, j) / (j + 1) * law.ratio**j for j in range(k))
        assert law.moment(k) == pytest.approx(narayana * law.variance**k, rel=1e-12, abs=0)
    inverse = math.inf if law.ratio == 1 else 1 / (law.variance * (1 - law.ratio))
    assert law.moment(-1) == pytest.approx(inverse)


@each_law
def test_samples_follow_the_law(law):
    draws = law.sample((500, 400), seed=1)
    assert draws.shape == (500, 400)
    assert stats.kstest(draws.ravel(), law.cdf).pvalue > 1e-3
    np.testing.assert_array_equal(law.sample(5, seed=2), law.sample(5, seed=2))
    assert law.sample(5, seed=2)[0] != law.sample(5, seed=3)[0]


@pytest.mark.parametrize("columns", [200, 600])
def test_wishart_eigenvalues_follow_the_law(columns):
    g = np.random.default_rng(0).normal(scale=3.0, size=(5, 200, columns))
    values = np.linalg.eigvalsh(g @ g.mT / columns).ravel()
    # Eigenvalues repel, so their distribution function is off by about 1/p, less than for independent draws.
    assert stats.kstest(values, MarchenkoPastur(9.0, 200 / columns).cdf).statistic < 3 / 200


@each_law
@pytest.mark.parametrize("size", [1, 8, 512])
def test_ordered_moments_match_simulation(law, size):
    count = 2000
    roots = np.sort(np.sqrt(law.sample((count, size), seed=4)))[:, ::-1]
    powers = roots[..., None] ** np.arange(1, 5)
    moments = law.ordered_root_moments(size)
    assert np.all(np.abs(powers.mean(axis=0) - moments) < 5 * powers.std(axis=0) / math.sqrt(count))
    np.testing.assert_allclose(moments.mean(axis=0), [law.moment(k / 2) for k in range(1, 5)], rtol=1e-10)


@pytest.mark.parametrize(("size", "rank"), [(8, 0), (8, 7), (512, 0), (512, 200), (512, 511)])
def test_ordered_density_and_moments_match_the_beta_law(size, rank):
    law, beta = MarchenkoPastur(2.0), stats.beta(size - rank, rank + 1)
    x = np.linspace(*np.sqrt(law.quantile(beta.ppf([1e-14, 1 - 1e-14]))), 4001)
    density = law.ordered_root_pdf(x, size)[rank]
    area = integrate.cumulative_simpson(density, x=x, initial=0)
    np.testing.assert_allclose(area, beta.cdf(law.cdf(x * x)), atol=1e-4)
    moments = [integrate.simpson(density * x**k, x=x) for k in range(1, 5)]
    np.testing.assert_allclose(law.ordered_root_moments(size)[rank], moments, rtol=1e-4)


@each_law
def test_ordered_densities_average_to_the_density_of_a_root(law):
    x = np.linspace(-1, 1.2, 41) * math.sqrt(law.support[1])
    expected = np.where(x > 0, 2 * x * law.pdf(x * x), 0)
    np.testing.assert_allclose(law.ordered_root_pdf(x, 6).mean(axis=0), expected, rtol=1e-12)


def test_haar_matches_scipy():
    ours, theirs = haar(4, 4000, seed=1), stats.ortho_group.rvs(4, size=4000, random_state=2)
    np.testing.assert_allclose(ours @ ours.mT, np.broadcast_to(np.eye(4), ours.shape), atol=1e-14)
    for statistic in (np.linalg.trace, lambda q: q[:, 0, 0], lambda q: q[:, 3, 3] * q[:, 1, 2]):
        assert stats.ks_2samp(statistic(ours), statistic(theirs)).pvalue > 1e-3
    assert stats.binomtest(int((np.linalg.det(ours) > 0).sum()), 4000).pvalue > 1e-3
    assert stats.kstest(ours[:, 0, 0], lambda x: haar_entry_cdf(x, 4)).pvalue > 1e-3


@pytest.mark.parametrize("size", [2, 3, 4, 5, 8, 49, 512])
def test_haar_entry_is_a_scaled_beta(size):
    x = np.linspace(-1.2, 1.2, 97)
    expected = stats.beta.cdf((x + 1) / 2, (size - 1) / 2, (size - 1) / 2)
    np.testing.assert_allclose(haar_entry_cdf(x, size), expected, atol=1e-8 if size == 2 else 1e-13)


def test_haar_of_size_one_is_a_sign():
    assert set(haar(1, 50).ravel()) == {-1.0, 1.0}
    np.testing.assert_array_equal(haar_entry_cdf([-2, -1, 0, 1], 1), [0, 0.5, 0.5, 1])


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: MarchenkoPastur(0.0), "variance"),
        (lambda: MarchenkoPastur(np.nan), "variance"),
        (lambda: MarchenkoPastur(ratio=2), "transpose"),
        (lambda: MarchenkoPastur().quantile(1.5), "probabilities"),
        (lambda: MarchenkoPastur().pdf("one"), "real"),
        (lambda: MarchenkoPastur().cdf([1j]), "real"),
        (lambda: MarchenkoPastur().sample(-1), "shape"),
        (lambda: MarchenkoPastur().ordered_root_moments(0), "size"),
        (lambda: haar(2.5, 3), "size"),
        (lambda: haar(2, 3, seed=-1), "seed"),
    ],
)
def test_bad_input(call, word):
    with pytest.raises(InputError, match=word):
        call()


def test_docstring_examples():
    result = doctest.testmod(laws)
    assert result.attempted and not result.failed
