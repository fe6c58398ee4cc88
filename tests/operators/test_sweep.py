import numpy as np
import pandas as pd
import pytest
from reference import PAPER_SIGMA, ringdown

import koopjax

VALUES = ringdown()
SIGMA = np.array([0.1, 0.05, 0.2])
COVARIANCE = np.diag(SIGMA**2) + 0.001


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "second"),
    [
        ({"sigma": SIGMA, "scales": "0.01:1:3"}, 0.1 * SIGMA),
        ({"sigma": COVARIANCE, "scales": [1, 0.5]}, 0.25 * COVARIANCE),
        ({"sigmas": [0.3, 0.02]}, 0.02),
        ({"sigmas": [2 * SIGMA, SIGMA]}, SIGMA),
        ({"snr": "0:40:3"}, VALUES.std(axis=0) / 10),
    ],
)
def test_a_level_equals_validate(levels, second):
    swept = koopjax.sweep(VALUES, samples=500, seed=3, **levels)
    single = koopjax.validate(VALUES, second, samples=500, seed=3)
    for name in ("empirical", "analytic", "published"):
        for field in ("mean", "variance"):
            found, expected = (getattr(getattr(result, name), field) for result in (swept, single))
            np.testing.assert_allclose(found[1], expected, rtol=1e-7)
    np.testing.assert_allclose(swept.eigenvalues.empirical.mean[1], single.eigenvalues.empirical.mean)
    assert swept.verdicts["analytic"][1].outcome == single.verdicts["analytic"].outcome


def test_levels_share_their_random_numbers():
    swept = koopjax.sweep(VALUES, sigmas=[1e-8, 1e-7], samples=500)
    ratios = swept.empirical.variance / swept.analytic.variance
    # Independent draws would differ by √(4/500), which is 9%.
    np.testing.assert_allclose(ratios[0], ratios[1], rtol=1e-3)
    assert np.abs(ratios - 1).max() > 0.01


def test_lengths_are_a_second_axis_of_the_tidy_table(tmp_path):
    swept = koopjax.sweep(VALUES, 0.1, scales=[0.1, 1, 2], lengths=[150, 301], samples=500)
    short = koopjax.validate(VALUES[:150], 0.2, samples=500)
    np.testing.assert_allclose(swept.empirical.variance[2, 0], short.empirical.variance, rtol=1e-9)
    swept.save(tmp_path)
    table = pd.read_csv(tmp_path / "elements.csv").set_index(["scale", "rows", "from", "to"])
    assert len(table) == 3 * 2 * 9
    assert table.index.is_unique
    assert table.empirical_variance[2, 150, "x0", "x1"] == pytest.approx(short.empirical.variance[0, 1])


@pytest.mark.slow
def test_it_states_where_each_theory_holds(three_bus):
    swept = koopjax.sweep(three_bus, PAPER_SIGMA, scales="1e-4:1e4:5", noise="independent", samples=40_000)
    assert swept.holds("analytic") == [(1e-4, 1e4)]
    assert swept.holds("published") == [pytest.approx((100, 1e4))]
    assert "The published theory holds for scale 100 to 1e+04." in repr(swept)
